"""The node tests where each node has entry and exit dates of its own."""

import numpy as np
import pandas as pd

from tests.networks import model_of
from tests.studies.defaults import N_BOOT
from tests.studies.runner import percent


def staggered(n, n_pairs, stay, rng, busy=1.0, bursts=True):
    """Equal senders but for node 0, which is `busy` times as active; unequal receivers.

    Nodes stay about `stay`, and node 0 for the window's second half. Nothing changes in time.
    """
    group, entry = rng.integers(3, size=n), rng.uniform(-min(stay, 0.5), 0.9, n)
    exit_ = entry + stay * rng.uniform(0.5, 1.5, n)
    entry[0], exit_[0] = 0.5, np.inf
    sending, receiving = np.append(busy, np.ones(n - 1)), rng.lognormal(0, 0.7, n)
    i, j = (rng.choice(n, n_pairs, p=x / x.sum()) for x in (sending, receiving))
    time = rng.random(n_pairs)
    kept = (np.maximum(entry[i], entry[j]) < time) & (time < np.minimum(exit_[i], exit_[j]))
    kept &= (i != j) & (rng.random(n_pairs) < np.where(group[i] == group[j], 1, 0.4))
    count = rng.geometric(0.5 if bursts else 1, n_pairs)
    events = pd.DataFrame({"sender": i, "receiver": j, "time": time, "count": count})[kept]
    nodes = {"group": group, "entry": entry, "exit": np.where(exit_ < 1, exit_, np.nan)}
    return events, pd.DataFrame({"node": np.arange(n)} | nodes)


def fit_staggered(tables, formula="same(group)", **options):
    model = model_of(formula, *tables, spells=("entry", "exit"), counts="count")
    return model.fit(1, 0.3, baseline="smooth", **options)


def entering_fit(rng, n_pairs, stay):
    res = fit_staggered(staggered(1200, n_pairs, stay, rng))
    options = {"n_boot": N_BOOT, "rng": rng}
    return {
        "trend test size": res.test_trend("nodes", **options).pvalue <= 0.05,
        "heterogeneity test size": res.test_heterogeneity("sender", **options).pvalue <= 0.05,
    }


def entering(run):
    return [
        {"mean stay": stay} | {k: percent(x) for k, x in run(entering_fit, n_pairs, stay).items()}
        for n_pairs, stay in ((60_000, 0.6), (300_000, 0.15))
    ]
