"""The size and power of the tests, by both methods on the same networks."""

import numpy as np

from tests.networks import Truth, wave
from tests.studies.defaults import N_BOOT
from tests.studies.runner import percent

METHODS = {"paper": {"method": "paper"}, "default": {}, "events": {"cov_type": "events"}}
RUNS = {100: 200, 200: 100}
TRENDS = {100: [(0, 0), (0.3, 0.15), (0.6, 0.3)], 200: [(0, 0), (0.3, 0.15)]}
OUTLIERS = {100: [0, 0.3, 0.9], 200: [0, 0.3]}


def _rejections(model, rng, tests, methods=tuple(METHODS)):
    """Whether each part of the given tests rejects at 5%, by method."""
    found, bandwidth = {}, None
    for name in methods:
        res = model.fit(1, bandwidth if name == "events" else None, **METHODS[name])
        bandwidth = res.bandwidth
        for test, which in tests:
            if (name, which) == ("events", "all"):
                which = "nodes"  # the coefficients' test is that of the default
            parts = getattr(res, test)(which, n_boot=N_BOOT, rng=rng).parts
            found |= {f"{name} {part}": p <= 0.05 for part, p in parts["pvalue"].items()}
    return found


def trend_fit(rng, n, c1, c2):
    def effect(t):
        return np.full(n, -0.5 * np.log(n) + 2.5 + c1 * np.sin(2 * np.pi * t))

    not_last = np.arange(n) < n - 1
    truth = Truth(
        effect, lambda t: effect(t) * not_last, lambda t: c2 * wave(t), rng.normal(size=(n, n))
    )
    return _rejections(truth.model(rng), rng, [("test_trend", "all")])


def outlier_fit(rng, n, c):
    last = np.arange(n) == n - 1
    truth = Truth(
        lambda t: t / 2 + c * last, lambda t: t / 2 * ~last, wave, rng.normal(size=(n, n))
    )
    return _rejections(truth.model(rng), rng, [("test_heterogeneity", "sender")])


def _row(found, parts):
    return {
        f"{part}, {name}": percent(found[f"{name} {part}"])
        for part in parts
        for name in METHODS
        if f"{name} {part}" in found
    }


def trend(run):
    return [
        {"n": n, "c1": c1, "c2": c2}
        | _row(run(trend_fit, n, c1, c2, runs=RUNS[n]), ["nodes", "coef"])
        for n, levels in TRENDS.items()
        for c1, c2 in levels
    ]


def heterogeneity(run):
    return [
        {"n": n, "c": c} | _row(run(outlier_fit, n, c, runs=RUNS[n]), ["sender"])
        for n, levels in OUTLIERS.items()
        for c in levels
    ]


def small_fit(rng, change):
    """Twelve nodes, of which one sender's effect moves from -change to change."""
    moves = np.arange(12) == 0
    truth = Truth(lambda t: 2 + change * (2 * t - 1) * moves, np.zeros(12), None, None)
    model, found = truth.model(rng), {}
    for name in ("default", "events"):
        res = model.fit(1, 0.1, **METHODS[name])
        for relative in (False, True):
            test = res.test_trend(n_boot=N_BOOT, rng=rng, relative=relative)
            found[name + ", relative" * relative] = test.pvalue <= 0.05
    return found


def small_network(run):
    return [
        {"change": change} | {k: percent(x) for k, x in run(small_fit, change, runs=200).items()}
        for change in (0, 1)
    ]


def _constant_network(rng, events_a_node, sigmas, n=100):
    """Constant log-normal node effects, and a constant effect of a same-group indicator."""
    group = np.arange(n) % 2
    same = group[:, None] == group
    alpha, beta = (rng.normal(0, sigma, n) for sigma in sigmas)
    rates = np.exp(alpha[:, None] + beta + 0.5 * same) * (1 - np.eye(n))
    alpha += np.log(events_a_node * n / rates.sum())
    return Truth(alpha, beta, [0.5], same).model(rng)


def thin_fit(rng, events_a_node):
    tests = [("test_trend", "all"), ("test_heterogeneity", "all")]
    model = _constant_network(rng, events_a_node, (0, 0))
    found = _rejections(model, rng, tests, ["default"])
    return found | _rejections(
        model, rng, [("test_trend", "nodes"), ("test_heterogeneity", "sender")], ["paper"]
    )


def hub_fit(rng, events_a_node):
    """Each test gets log-normal activity on every side that its null leaves free."""
    cases = {
        (1.5, 1.5): ("test_trend", "all"),
        (0, 1.5): ("test_heterogeneity", "sender"),
        (1.5, 0): ("test_heterogeneity", "receiver"),
    }
    found = {}
    for sigmas, test in cases.items():
        found |= _rejections(
            _constant_network(rng, events_a_node, sigmas), rng, [test], ["default"]
        )
    return found


def size(run):
    cases = {
        "40 events a node": run(thin_fit, 40),
        "10 events a node": run(thin_fit, 10),
        "log-normal activity, 40 events a node": run(hub_fit, 40),
    }
    columns = {
        "coefficient trend": "default coef",
        "node trend": "default nodes",
        "senders": "default sender",
        "receivers": "default receiver",
        "node trend, paper": "paper nodes",
        "senders, paper": "paper sender",
    }
    return [
        {"network": name}
        | {title: percent(found[key]) if key in found else "" for title, key in columns.items()}
        for name, found in cases.items()
    ]
