"""Pair effects: planted effects on real networks, simulated trade panels, and history terms."""

import numpy as np
import pandas as pd

import dcnet
from tests.studies.constructions import planted, real_network, shuffled
from tests.studies.defaults import N_BOOT
from tests.studies.memory import lasting_ties
from tests.studies.runner import covers, curve_covers, number, percent

RUNS, HISTORY_RUNS = 200, 100
STEP, RTA = 0.7, 0.5
NETWORKS = ("football", "hospital", "enron")
PANELS = [(30, 3), (30, 20), (60, 8), (100, 3), (100, 10)]
HISTORY = "~ np.log1p(inertia(0.05)) + np.log1p(reciprocity(0.05))"


def with_treaties(data, rng, effect=STEP):
    """Half the dyads sign a treaty at a random time. Events without one are thinned.

    Real pairs drift, but not with the treaties, so the coefficient is `effect` at all times.
    """
    n, events = len(data.nodes), data.events
    i, j = np.triu_indices(n, 1)
    signs = rng.random(len(i)) < 0.5
    i, j, start = i[signs], j[signs], rng.uniform(0.1, 0.9, signs.sum())
    since = np.full((n, n), np.inf)
    since[i, j] = since[j, i] = start
    holds = events["time"] >= since[events["sender"], events["receiver"]]
    kept = events[holds | (rng.random(len(events)) < np.exp(-effect))]
    dyads = pd.DataFrame({"sender": i, "receiver": j, "start": start, "treaty": 1.0})
    if data.network == "directed":
        dyads = pd.concat([dyads, dyads.assign(sender=j, receiver=i)])
    return dcnet.DCCoxNetwork.from_formula(
        "~ treaty",
        kept,
        data.nodes,
        dyads=dyads,
        dyad_fill=0,
        spells=("start", None),
        window=(0, 1),
        network=data.network,
        time_step=None,
        pair_effects=True,
    )


def trade_panel(rng, n, n_years):
    """Unequal countries, lasting and passing shocks, zeros, and treaties among close pairs.

    With 60 countries there are domestic sales too, and the pair effects are symmetric.
    """
    size = rng.normal(0, 1.2, n)[:, None] + np.cumsum(rng.normal(0, 0.15, (2, n, n_years)), axis=2)
    close, luck = (np.triu(x, 1) + np.triu(x, 1).T for x in rng.normal(size=(2, n, n)))
    start = np.triu(rng.integers(0, n_years, (n, n)), 1)
    rta = (close + luck > 0.7)[..., None] & (np.arange(n_years) >= (start + start.T)[..., None])
    mean = np.exp(size[0][:, None] + size[1] + (close + 5 * np.eye(n))[..., None] + RTA * rta)
    shock = rng.normal(size=mean.shape)
    for year in range(1, n_years):
        shock[..., year] = 0.6 * shock[..., year - 1] + 0.8 * shock[..., year]
    # Small flows are noisier, and the smallest are often zero.
    spread, chance = 0.2 + 0.6 / (1 + mean / 5), 1 - np.exp(-10 * mean)
    flow = (
        mean * np.exp(spread * shock - spread**2 / 2) * (rng.random(mean.shape) < chance) / chance
    )
    i, j, year = np.indices(mean.shape).reshape(3, -1)
    rows = {"sender": i, "receiver": j, "time": 2000 + year}
    table = pd.DataFrame(rows | {"trade": flow.ravel(), "rta": 1.0 * rta.ravel()})
    table = table if n == 60 else table[i != j]
    options = {"self_loops": "keep", "pair_effects": "symmetric"} if n == 60 else {}
    return dcnet.DCCoxNetwork.from_formula(
        "~ rta", table, dyads=table, counts="trade", **{"pair_effects": True} | options
    )


def _figures(model, truth, rng, time):
    res = model.fit(1, constant=True)
    plain = model.fit(1, res.bandwidth, constant=True, bias_correction=False, small_sample=False)
    curve = model.fit([time], res.bandwidth).conf_int().iloc[0]
    found = {}
    for name, point in (("", res.pooled()), (", uncorrected", plain.pooled())):
        lower, upper = point.conf_int().iloc[0]
        found |= {f"mean{name}": point.params.iloc[0], f"covers{name}": covers(lower, truth, upper)}
    return found | {
        "curve covers": covers(curve.iloc[0], truth, curve.iloc[1]),
        "trend test rejects": res.test_trend("coef", n_boot=N_BOOT, rng=rng).pvalue <= 0.05,
    }


def _row(found):
    return {name: (number if "mean" in name else percent)(x) for name, x in found.items()}


def treaty_fit(rng, name):
    return _figures(with_treaties(real_network(name, rng), rng), STEP, rng, 0.5)


def real_ties(run):
    return [{"network": name} | _row(run(treaty_fit, name, runs=RUNS)) for name in NETWORKS]


def _falling(t):
    return 0.5 + 0.4 * np.cos(np.pi * t)


def fixed_term_fit(rng, name):
    """Groups are fixed in time, so the curves are changes since the first of the times."""
    data, times = real_network(name, rng), np.array([0.1, 0.5, 0.9])
    model = planted(data, rng, 3, _falling).model("~ same(g)", pair_effects=True)
    res, truth = model.fit(times), (_falling(times) - _falling(times[0]))[:, None]
    plain = model.fit(times, res.bandwidth, bias_correction=False, small_sample=False)
    null = planted(data, rng, 3, lambda t: 0.5).model("~ C(g_i):C(g_j)", pair_effects=True)
    trend = null.fit(1, res.bandwidth, constant=True, bias_correction=False).test_trend
    return {
        "change covers": curve_covers(res, truth)[1:],
        "change covers, uncorrected": curve_covers(plain, truth)[1:],
        "trend test of `g_i:g_j` rejects": trend("coef", n_boot=N_BOOT, rng=rng).pvalue <= 0.05,
    }


def real_fixed_terms(run):
    return [{"network": x} | _row(run(fixed_term_fit, x, runs=RUNS)) for x in NETWORKS]


def panel_fit(rng, n, n_years):
    return _figures(trade_panel(rng, n, n_years), RTA, rng, 2000 + n_years // 2)


def trade_panels(run):
    return [
        {"countries": n, "years": n_years} | _row(run(panel_fit, n, n_years, runs=RUNS))
        for n, n_years in PANELS
    ]


def _history_figures(model, truth):
    point = model.fit(1, constant=True).pooled()
    limits = point.conf_int()
    return {
        "raw": point.params_raw,
        "corrected": point.params,
        "covers": covers(limits[0], truth, limits[1]),
    }


def _history_row(found):
    return {
        name: ", ".join((percent if name == "covers" else number)(x) for x in values.T)
        for name, values in found.items()
    }


def no_memory_fit(rng, name):
    data = shuffled(real_network(name, rng), rng)
    formula = HISTORY if data.network == "directed" else HISTORY.split(" + ")[0]
    return _history_figures(data.model(formula, pair_effects=True), 0)


def real_tied_history(run):
    return [
        {"network": name} | _history_row(run(no_memory_fit, name, runs=HISTORY_RUNS))
        for name in NETWORKS
    ]


def memory_fit(rng, n, truth):
    return _history_figures(lasting_ties(n, truth, rng).model(HISTORY, pair_effects=True), truth)


def tied_history(run):
    return [
        {"nodes": n, "truth": "{}, {}".format(*truth)}
        | _history_row(run(memory_fit, n, truth, runs=HISTORY_RUNS))
        for n in (50, 300)
        for truth in ((0, 0), (0.4, 0.3))
    ]
