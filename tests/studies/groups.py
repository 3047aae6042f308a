"""Size, power and coverage where events come in groups: papers, messages and simulated teams."""

import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd

from dcnet import DCCoxNetwork
from tests.networks import team_network
from tests.oracle import balanced_mixing
from tests.studies.constructions import real_network
from tests.studies.defaults import N_BOOT
from tests.studies.questions import START, STOP, _covered
from tests.studies.runner import covers, curve_covers, percent

RUNS = 200
TIMES = np.linspace(0, 1, 5)
TESTS = {
    "coefficient trend": ("test_trend", {"which": "coef"}),
    "relative node trend": ("test_trend", {"which": "nodes", "relative": True}),
    "node trend": ("test_trend", {"which": "nodes"}),
    "senders alike": ("test_heterogeneity", {"which": "sender"}),
}
REAL_CASES = [
    ("authors", "~ same(country)"),
    ("authors", "~ continent_i:continent_j"),
    ("countries, with a lead", "~ continent_i:continent_j"),
    ("Enron's messages", "~ same(x)"),
]


@functools.cache
def _papers():
    folder = Path(os.environ["DCNET_DATA"]) / "papers"
    nodes = pd.read_csv(folder / "nodes.csv").fillna("unknown")
    return pd.read_csv(folder / "members.csv").join(nodes.set_index("node"), "member"), nodes


def _dealt_times(table, rng):
    """Deal the times out again among whole groups."""
    times = table.groupby("group")["time"].first()
    dealt = pd.Series(rng.permutation(times.to_numpy()), times.index)
    return table.assign(time=table["group"].map(dealt))


def _real_model(rng, case, formula, alike):
    """With `alike`, senders are drawn afresh, each with the same chance."""
    if case == "Enron's messages":
        data = real_network("enron", rng)
        events = data.events.assign(group=data.events.groupby(["sender", "time"]).ngroup())
        if alike:
            senders = rng.integers(len(data.nodes), size=len(events))[events["group"]]
            events = events.assign(sender=senders).query("sender != receiver")
        options = {"groups": "group", "window": (0, 1), "time_step": None}
        return DCCoxNetwork.from_formula(formula, _dealt_times(events, rng), data.nodes, **options)
    (members, nodes), options = _papers(), {}
    drawn = np.full(len(members), alike)
    if case != "authors":
        members, options = members.assign(member=members["country"]), {"lead": "position == 1"}
        nodes = nodes.groupby("country")[["continent"]].first().rename_axis("node").reset_index()
        drawn &= members["position"] == 1
    members = members.assign(
        member=members["member"].mask(drawn, rng.choice(nodes["node"], len(members)))
    )
    return DCCoxNetwork.from_groups(formula, _dealt_times(members, rng), nodes, **options)


def _rejects(res, tests, rng):
    return {
        test: getattr(res, TESTS[test][0])(**TESTS[test][1], n_boot=N_BOOT, rng=rng).pvalue <= 0.05
        for test in tests
    }


def real_groups_fit(rng, case, formula):
    res, alike = (_real_model(rng, case, formula, flag) for flag in (False, True))
    found = _rejects(res := res.fit(1), ["coefficient trend", "relative node trend"], rng)
    return found | _rejects(alike.fit(1, res.bandwidth), ["senders alike"], rng)


def real_groups(run):
    return [
        {"data": case, "formula": f"`{formula}`"}
        | {k: percent(x) for k, x in run(real_groups_fit, case, formula, runs=RUNS).items()}
        for case, formula in REAL_CASES
    ]


def _team_model(rng, n, n_teams, weights, **design):
    members, nodes = team_network(n, n_teams, rng, **design)
    return DCCoxNetwork.from_groups("~ same(g)", members, nodes, window=(0, 1), weights=weights)


def _true_mixing(alike):
    g = np.asarray(alike.record.model.description.node_columns["g"], dtype=int)
    return balanced_mixing([np.exp(0.8 * (g[:, None] == g)) * (1 - np.eye(len(g)))], g).ravel()


def teams_fit(rng, n, n_teams, weights):
    model = _team_model(rng, n, n_teams, weights)
    res = model.fit(TIMES)
    by_dyads, limits = model.fit(TIMES, res.bandwidth, cov_type="dyad"), res.pooled().conf_int()
    alike = _team_model(rng, n, n_teams, weights, spread=0).fit(1, res.bandwidth)
    moving = _team_model(rng, n, n_teams, weights, gamma=lambda t: 0.8 + 0.5 * np.cos(np.pi * t))
    return {
        "intervals": curve_covers(res, 0.8),
        "band": curve_covers(res, 0.8, simultaneous=True).all(),
        "`pooled()`": covers(limits[0], 0.8, limits[1]),
        "`mixing`": _covered(alike.mixing("g"), _true_mixing(alike)),
        "`node_changes`": _covered(res.node_changes(START, STOP), 0),
        "intervals by dyads": curve_covers(by_dyads, 0.8),
        **_rejects(res, list(TESTS)[:3], rng),
        **_rejects(alike, ["senders alike"], rng),
        "power": _rejects(moving.fit(1, res.bandwidth), ["coefficient trend"], rng).popitem()[1],
    }


def teams(run):
    return [
        {"nodes": n, "teams": n_teams, "weights": weights}
        | {k: percent(x) for k, x in run(teams_fit, n, n_teams, weights, runs=RUNS).items()}
        for n, n_teams, weights in (
            (100, 2000, "whole"),
            (400, 1500, "whole"),
            (100, 2000, "fractional"),
        )
    ]
