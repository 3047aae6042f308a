"""The designs of the coverage studies. Each gives a model, its true gamma and its node effects.

All take their node effects from the paper's main design.
"""

import numpy as np
import pandas as pd

import dcnet
from tests.networks import main_design, model_of

N = 100
MEMORY = 0.1


def _groups(rng, levels, n=N):
    return pd.DataFrame({"g": rng.permutation(np.arange(n) % levels)}).astype(str)


def _same(nodes):
    return np.equal.outer(*[nodes["g"].to_numpy(dtype=object)] * 2)


def normal(rng, curve):
    truth = main_design(N, rng)
    truth.gamma = lambda t: np.full(2, curve(t))
    return truth.model(rng), truth.gamma, truth


def indicator(rng, curve, frailty=None):
    truth, nodes = main_design(N, rng), _groups(rng, 2)
    offset = np.zeros((N, N))
    if frailty:
        offset = np.triu(np.log(rng.gamma(1 / frailty, frailty, (N, N))), 1)
    exog = np.dstack([_same(nodes), offset + offset.T])
    events = dcnet.simulate(truth.alpha, truth.beta, lambda t: [curve(t), 1], exog, rng=rng)
    return model_of("~ same(g)", events, nodes), lambda t: [curve(t)], truth


def frailty(rng, curve):
    return indicator(rng, curve, frailty=2)


def interaction(rng, curve):
    truth, nodes = main_design(N, rng), _groups(rng, 3)
    marks = [nodes["g"] == level for level in "12"]
    exog = np.dstack([np.outer(sender, receiver) for receiver in marks for sender in marks])

    def gamma(t):
        return curve(t) * np.array([1, -1, 0.5, 1])

    events = dcnet.simulate(truth.alpha, truth.beta, gamma, exog, rng=rng)
    return model_of("~ g_i:g_j", events, nodes), gamma, truth


def _candidates(rng, truth, ceiling):
    """Events at the node effects' rates times exp(ceiling), with a log threshold for thinning."""
    events = dcnet.simulate(lambda t: truth.alpha(t) + ceiling, truth.beta, rng=rng)
    return events, ceiling - rng.exponential(size=len(events))


def switching(rng, curve):
    """Each node changes group once, at one of five times."""
    truth, first, switch = main_design(N, rng), rng.integers(2, size=N), rng.integers(1, 6, N) / 6
    events, threshold = _candidates(rng, truth, 0.5)
    groups = [
        first[events[end]] ^ (events["time"] >= switch[events[end]])
        for end in ("sender", "receiver")
    ]
    events = events[threshold < curve(events["time"]) * (groups[0] == groups[1])]
    spells = [
        pd.DataFrame({"g": first, "stop": switch}),
        pd.DataFrame({"g": 1 - first, "start": switch}),
    ]
    return (
        model_of("~ same(g)", events, pd.concat(spells), spells=("start", "stop")),
        lambda t: [curve(t)],
        truth,
    )


def reciprocity(rng, curve):
    """A pair's rate changes while the other direction has a recent event."""
    truth, last, keep = main_design(N, rng), {}, []
    events, threshold = _candidates(rng, truth, 0.9)
    for i, j, t, needed in zip(
        events["sender"], events["receiver"], events["time"], threshold, strict=True
    ):
        keep.append(needed < (0 if t - last.get((j, i), -np.inf) > MEMORY else 0.5 + curve(t)))
        if keep[-1]:
            last[i, j] = t
    model = model_of(f"~ I(reciprocity({MEMORY}) > 0)", events[keep], pd.DataFrame(index=range(N)))
    return model, lambda t: [0.5 + curve(t)], truth


def undirected(rng, curve):
    truth, nodes = main_design(N, rng), _groups(rng, 2)
    events = dcnet.simulate(truth.alpha, truth.alpha, curve, _same(nodes), rng=rng)
    events = events[events["sender"] < events["receiver"]]
    return model_of("~ same(g)", events, nodes, network="undirected"), lambda t: [curve(t)], truth


def bipartite(rng, curve):
    """100 senders and every other one of the receivers."""
    truth, senders, receivers = main_design(N, rng), _groups(rng, 2), _groups(rng, 2, N // 2)
    same = np.equal.outer(
        senders["g"].to_numpy(dtype=object), receivers["g"].to_numpy(dtype=object)
    )
    events = dcnet.simulate(truth.alpha, lambda t: truth.beta(t)[::2], curve, same, rng=rng)
    return (
        model_of("~ same(g)", events, (senders, receivers), network="bipartite"),
        lambda t: [curve(t)],
        truth,
    )


FIXED = {
    "normal covariates": normal,
    "same-group indicator": indicator,
    "three-level interaction": interaction,
    "indicator, dyad frailty": frailty,
}
EXTENDED = {
    "groups that switch": switching,
    "reciprocity": reciprocity,
    "undirected": undirected,
    "bipartite": bipartite,
}
DESIGNS = FIXED | EXTENDED
