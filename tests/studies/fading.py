"""Coverage for a reciprocity that fades. The events are drawn exactly, by thinning."""

import numpy as np
import pandas as pd

from tests.networks import model_of
from tests.studies.runner import covers, curve_covers, percent

GROUPS = np.repeat([0, 1, 2], [25, 10, 5])
HOMOPHILY, RECIPROCITY = 0.6, 0.8
HALF_LIVES = (0.005, 0.05)
TIMES = np.linspace(0, 1, 5)


def answering_events(rng, half_life, start=-0.3):
    """Between a dyad's events its rates only fall, so the present rates bound the coming ones."""
    i, j = np.triu_indices(len(GROUPS), 1)
    ends, effects = np.array([i, j]), rng.normal(0, 0.4, (2, len(GROUPS)))
    base = np.exp(effects[0][ends] + effects[1][ends[::-1]] + HOMOPHILY * (GROUPS[i] == GROUPS[j]))
    now, counts, found = np.full(len(i), start), np.zeros(base.shape), []
    while (now < 1).any():
        bound = (base * (1 + counts[::-1]) ** RECIPROCITY).sum(axis=0)
        wait = rng.exponential(1 / bound)
        now, counts = now + wait, counts * 2 ** (-wait / half_life)
        reached = np.cumsum(base * (1 + counts[::-1]) ** RECIPROCITY, axis=0)
        direction = (rng.random(len(i)) * bound > reached).sum(axis=0)
        dyads = np.flatnonzero((direction < 2) & (now < 1))
        own = direction[dyads]
        counts[own, dyads] += 1
        found.append(
            pd.DataFrame(
                {"sender": ends[own, dyads], "receiver": ends[1 - own, dyads], "time": now[dyads]}
            )
        )
    return pd.concat(found, ignore_index=True)


def fading_fit(rng, half_life):
    formula = f"~ same(g) + np.log1p(reciprocity(half_life={half_life}))"
    res = model_of(formula, answering_events(rng, half_life), pd.DataFrame({"g": GROUPS})).fit(
        TIMES, baseline="smooth"
    )
    truth, limits = np.array([HOMOPHILY, RECIPROCITY]), res.pooled().conf_int()
    covered = np.where(res.params.notna(), curve_covers(res, truth), np.nan)
    return {
        "reciprocity": covered[:, 1],
        "its `pooled()`": covers(limits[0], truth, limits[1])[1],
        "`same(g)`": covered[:, 0],
        "NaN": res.params.isna(),
    }


def fading(run):
    return [
        {"half-life": half_life} | {k: percent(x) for k, x in run(fading_fit, half_life).items()}
        for half_life in HALF_LIVES
    ]
