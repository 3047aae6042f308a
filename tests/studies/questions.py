"""Coverage of mixing() and node_changes(), and the size of wald_test_terms()."""

from dataclasses import replace

import numpy as np
import pandas as pd

import dcnet
from tests.networks import model_of
from tests.oracle import balanced_mixing
from tests.studies.constructions import real_network, rotated
from tests.studies.runner import percent

GROUPS = np.repeat([0, 1, 2], [36, 18, 6])
TIMES = np.linspace(0, 1, 5)
START, STOP = 0.25, 0.75
FORMULAS = ("~ g_i:g_j", "~ 1")


def _covered(table, truth):
    """NaN where there is no estimate."""
    inside = (table["lower"] <= truth) & (truth <= table["upper"])
    return np.where(table["estimate"].notna(), inside, np.nan)


def _in_bursts(events, rng):
    """Repeat each event, twice on average, within a thousandth of the window."""
    repeated = events.loc[events.index.repeat(rng.geometric(1 / 2, len(events)))]
    return repeated.assign(time=(repeated["time"] + rng.uniform(0, 0.001, len(repeated))) % 1)


def questions_fit(rng, formula):
    n, same = len(GROUPS), GROUPS[:, None] == GROUPS
    level, slope = rng.normal(-0.3, 0.5, (2, n)), rng.normal(0, 0.5, n)

    def alpha(t):
        return level[0] + slope * (t - 0.5)

    def gamma(t):
        return np.array([1 - 0.6 * t])

    def rates(t):
        return np.exp(alpha(t)[:, None] + level[1] + gamma(t) * same) * (1 - np.eye(n))

    def activity(t):
        return np.log(rates(t).sum(axis=1) / rates(t).sum(axis=1).mean())

    events = _in_bursts(dcnet.simulate(alpha, level[1], gamma, 1.0 * same, rng=rng), rng)
    res = model_of(formula, events, pd.DataFrame({"g": GROUPS})).fit(TIMES)
    curves = _covered(
        res.mixing("g"), np.ravel([balanced_mixing([rates(t)], GROUPS) for t in TIMES])
    )
    pooled = balanced_mixing([rates(t) for t in np.linspace(0.025, 0.975, 20)], GROUPS)
    changes = res.node_changes(START, STOP).sort_index()
    return {
        "`mixing`": curves,
        "its rarest block": curves[8::9],
        "`mixing`, pooled": _covered(res.mixing("g", pooled=True), pooled.ravel()),
        "`node_changes`": _covered(changes, activity(STOP) - activity(START)),
    }


def questions(run):
    return [
        {"formula": f"`{formula}`"}
        | {k: percent(x) for k, x in run(questions_fit, formula).items()}
        for formula in FORMULAS
    ]


def real_questions_fit(rng, name):
    data = rotated(real_network(name, rng), rng)
    g = rng.permutation(np.searchsorted([0.4, 0.7, 0.9], np.linspace(0, 1, len(data.nodes))))
    res = replace(data, nodes=data.nodes.assign(g=g.astype(str))).model("~ g_i:g_j").fit(TIMES)
    return {
        "`mixing`": _covered(res.mixing("g"), 0),
        "`mixing`, pooled": _covered(res.mixing("g", pooled=True), 0),
        "`node_changes`": _covered(res.node_changes(START, STOP), 0),
        "size of `wald_test_terms`": res.pooled().wald_test_terms().pvalues[0] <= 0.05,
    }


def real_questions(run):
    return [
        {"network": name} | {k: percent(x) for k, x in run(real_questions_fit, name).items()}
        for name in ("football", "enron", "hospital")
    ]
