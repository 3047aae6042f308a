"""How often the intervals of get_prediction() cover the true rates."""

import numpy as np
import pandas as pd

from dcnet import DCCoxNetwork
from tests.studies.runner import percent

N_NODES, N_YEARS, EFFECT = 20, 8, 0.4
KINDS = ("counts", "amounts", "amounts, mostly domestic", "events")


def true_panel(rng, has_ties, has_domestic):
    """Pair-years with their true `mean`. Domestic sales are about five times a node's exports."""
    i, j, t = (axis.ravel() for axis in np.indices((N_NODES, N_NODES, N_YEARS)))
    effects = rng.normal(0, 0.6, (2, N_NODES, 1)) + 0.03 * np.arange(N_YEARS)
    ties = rng.normal(0, 0.6, (N_NODES, N_NODES))[i, j] * has_ties + 5.0 * (i == j)
    fta = (t >= rng.integers(-3, 2 * N_YEARS, (N_NODES, N_NODES))[i, j]) & (i != j)
    mean = 6 * np.exp(effects[0][i, t] + effects[1][j, t] + ties + EFFECT * fta)
    columns = {"sender": i, "receiver": j, "time": t, "fta": 1 * fta, "home": 1 * (i == j)}
    return pd.DataFrame(columns | {"mean": mean})[(i != j) | has_domestic]


def predictions_fit(rng, kind, has_ties):
    has_domestic = "domestic" in kind
    table = true_panel(rng, has_ties, has_domestic)
    rows, options = table.query("time == 4"), {"pair_effects": has_ties}
    if kind == "events":
        events = table.loc[table.index.repeat(rng.poisson(table["mean"])), table.columns[:3]]
        events["time"] += rng.random(len(events))
        dyads = table.assign(start=table["time"], stop=table["time"] + 1).drop(columns="time")
        options |= {"dyads": dyads, "spells": ("start", "stop"), "window": (0, N_YEARS)}
        res = DCCoxNetwork.from_formula("~ fta", events, **options).fit([4.5])
        rows = rows.assign(time=4.5)
    else:
        noise = rng.gamma(8, 1 / 8, len(table))
        y = rng.poisson(table["mean"]) if kind == "counts" else table["mean"] * noise
        options |= {"dyads": table, "counts": "y", "self_loops": "keep" if has_domestic else "drop"}
        formula = "~ fta" + " + home" * (has_domestic and not has_ties)
        res = DCCoxNetwork.from_formula(formula, table.assign(y=y), **options).fit([4])
    shares = {}
    for name, fta in (("observed rows", rows["fta"]), ("`fta` reversed", 1 - rows["fta"])):
        truth = rows["mean"] * np.exp(EFFECT * (fta - rows["fta"]))
        lower, upper = res.get_prediction(rows.assign(fta=fta)).conf_int().T
        shares[name] = ((lower < truth) & (truth < upper))[np.isfinite(lower)].mean()
    return shares


def predictions(run):
    return [
        {"data": kind, "pair effects": "yes" if has_ties else "no"}
        | {k: percent(x) for k, x in run(predictions_fit, kind, has_ties, runs=100).items()}
        for has_ties in (False, True)
        for kind in KINDS
    ]
