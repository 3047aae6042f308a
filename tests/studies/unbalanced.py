"""The size of the default tests where covariates alone make some nodes busier.

Node effects are constant and alike, and gamma is constant, so every null holds.
"""

import numpy as np
import pandas as pd

import dcnet
from tests.networks import model_of
from tests.studies.coverage_designs import MEMORY, N
from tests.studies.defaults import N_BOOT
from tests.studies.runner import percent

NODES = pd.DataFrame(
    {
        "g": np.where(np.arange(N) % 5 == 0, "small", "large"),
        "c": np.array(list("aaaaaabbbc"))[np.arange(N) % 10],
        "x": -np.log(np.arange(1, N + 1) / N),
    }
)
SAME = np.equal.outer(*[np.arange(N) % 5 == 0] * 2)


def _events(rng, log_rates):
    """About 40 events a sender, at rates in proportion to exp(log_rates)."""
    senders, receivers = log_rates.shape
    level = np.log(40 * senders / np.exp(log_rates).sum())
    return dcnet.simulate(np.full(senders, level), np.zeros(receivers), [1], log_rates, rng=rng)


def groups(rng):
    return model_of("~ same(g)", _events(rng, 1.0 * SAME), NODES)


def interaction(rng):
    b, c = (NODES["c"] == level for level in "bc")
    return model_of("~ c_i:c_j", _events(rng, 1.0 * np.outer(b, b) + 1.5 * np.outer(c, c)), NODES)


def distance(rng):
    x = NODES["x"].to_numpy()
    return model_of("~ absdiff(x)", _events(rng, -0.5 * abs(x[:, None] - x)), NODES)


def undirected(rng):
    events = _events(rng, 1.0 * SAME).query("sender < receiver")
    return model_of("~ same(g)", events, NODES, network="undirected")


def bipartite(rng):
    events = _events(rng, 1.0 * SAME[:, : N // 2])
    return model_of("~ same(g)", events, (NODES, NODES[: N // 2]), network="bipartite")


def entry(rng):
    events, start = _events(rng, 1.0 * SAME), np.array([0, 0.25, 0.55])[np.arange(N) % 3]
    present = events["time"] >= np.maximum(start[events["sender"]], start[events["receiver"]])
    nodes = NODES.assign(start=start, stop=1.0)
    return model_of("~ same(g)", events[present], nodes, spells=("start", "stop"))


def reciprocity(rng):
    """Half of the events are dropped, unless the other direction has a recent one."""
    events, last, keep = _events(rng, 1.0 * SAME), {}, []
    for i, j, t in events.itertuples(index=False):
        keep.append(t - last.get((j, i), -np.inf) <= MEMORY or rng.random() < 0.5)
        if keep[-1]:
            last[i, j] = t
    return model_of(f"~ same(g) + I(reciprocity({MEMORY}) > 0)", events[keep], NODES)


NETWORKS = {
    "groups of 20 and 80": groups,
    "interaction of 10, 30 and 60": interaction,
    "distance on a skewed attribute": distance,
    "undirected": undirected,
    "bipartite": bipartite,
    "nodes that enter late": entry,
    "reciprocity": reciprocity,
}


def unbalanced_fit(rng, network):
    res = NETWORKS[network](rng).fit(1, baseline="smooth")
    trend = res.test_trend(n_boot=N_BOOT, rng=rng).parts["pvalue"]
    sides = res.test_heterogeneity(n_boot=N_BOOT, rng=rng).parts["pvalue"]
    found = {"coefficient trend": trend["coef"], "node trend": trend["nodes"]}
    found |= dict(zip(("senders", "receivers"), sides, strict=False))
    return {name: pvalue <= 0.05 for name, pvalue in found.items()}


def unbalanced(run):
    rows = []
    for network in NETWORKS:
        cells = {name: percent(x) for name, x in run(unbalanced_fit, network).items()}
        rows.append({"network": network} | cells | {"receivers": cells.get("receivers", "")})
    return rows
