"""A random two-group covariate on real networks, where it can have no effect."""

import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd

import dcnet
from tests.studies.runner import percent


@functools.cache
def _network(name):
    folder = Path(os.environ["DCNET_DATA"]) / name
    events = pd.read_csv(next(folder.glob("events.csv*")), parse_dates=["time"])
    return events[events["time"] >= "2000-01-01"], pd.read_csv(folder / "nodes.csv")


def placebo_fit(rng, name):
    events, nodes = _network(name)
    nodes = nodes.assign(g=rng.permutation(np.arange(len(nodes)) % 2))
    model = dcnet.DCCoxNetwork.from_formula("~ same(g)", events, nodes)
    res = model.fit(5)
    poisson = model.fit(1, res.bandwidth, cov_type="events")
    return {
        "pooled": res.pooled().pvalues <= 0.05,
        "curve": res.pvalues <= 0.05,
        "events": poisson.pvalues <= 0.05,
    }


def placebo(run):
    rows = []
    for name in ("football", "enron"):
        found = run(placebo_fit, name, runs=200)
        shares = ["start", "1/4", "middle", "3/4", "stop"]
        curve = {share: percent(found["curve"][:, k]) for k, share in enumerate(shares)}
        rows.append(
            {"data": name, "pooled()": percent(found["pooled"])}
            | curve
            | {'middle, cov_type="events"': percent(found["events"])}
        )
    return rows
