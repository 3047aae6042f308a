"""Networks in which pairs that share a node are dependent. same(g) has a constant coefficient."""

import numpy as np
import pandas as pd

import dcnet
from tests.networks import model_of
from tests.studies.defaults import N_BOOT
from tests.studies.runner import covers, curve_covers, percent

GAMMA = 0.7
SHARES = [0.5, 0.3, 0.2]


def _groups(n):
    return np.repeat(np.arange(len(SHARES)), np.multiply(SHARES, n).round().astype(int))


def messages(rng, n=60):
    """Each message goes to one group, and there to each member with probability one half."""
    g, activity = _groups(n), rng.lognormal(0, 0.5, n)
    counts = rng.poisson(4 * activity[:, None] * np.exp(GAMMA * (g[:, None] == np.unique(g))))
    sender, group = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(SHARES))
    message, receiver = np.nonzero((g == group[:, None]) & (rng.random((len(group), n)) < 0.5))
    time = rng.random(len(group))[message]
    events = pd.DataFrame({"sender": sender[message], "receiver": receiver, "time": time})
    return events.query("sender != receiver"), g


def tastes(rng, n=100):
    """Each sender's rate within its own group has a gamma-distributed factor with mean one."""
    g = _groups(n)
    log_rates = (g[:, None] == g) * (GAMMA + np.log(rng.gamma(4, 1 / 4, (n, 1))))
    return dcnet.simulate(rng.normal(0, 0.5, n), rng.normal(0, 0.5, n), [1], log_rates, rng=rng), g


NETWORKS = {"messages to several people": messages, "senders with their own taste": tastes}
RUNS = dict(zip(NETWORKS, (600, 200), strict=True))


def dependent_fit(rng, network):
    events, g = NETWORKS[network](rng)
    model, found, bandwidth = model_of("~ same(g)", events, pd.DataFrame({"g": g})), {}, None
    for cov_type in ("dyad", "node"):
        res = model.fit(5, bandwidth, cov_type=cov_type)
        limits, bandwidth = res.pooled().conf_int(), res.bandwidth
        found[cov_type] = {
            "intervals": curve_covers(res, GAMMA),
            "band": curve_covers(res, GAMMA, simultaneous=True).all(),
            "`pooled()`": covers(limits[0], GAMMA, limits[1]),
            "trend test size": res.test_trend("coef", n_boot=N_BOOT, rng=rng).pvalue <= 0.05,
            "summary advises node": 'cov_type="node"' in " ".join(str(res.summary()).split()),
        }
    return {(cov_type, k): x for cov_type, own in found.items() for k, x in own.items()}


def dependent(run):
    rows = []
    for network in NETWORKS:
        found = run(dependent_fit, network, runs=RUNS[network])
        for cov_type in ("dyad", "node"):
            cells = {k: percent(x) for (own, k), x in found.items() if own == cov_type}
            rows.append({"network": network, "cov_type": cov_type} | cells)
    return rows
