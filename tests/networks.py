"""Small random networks for tests."""

import numpy as np
import pandas as pd
import pytest

allow_thin = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")


def make_nodes(n=12, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "node": np.arange(n),
            "group": np.array(list("abc"))[np.arange(n) % 3],
            "level": np.arange(n) // 2 % 4,
            "x": rng.normal(size=n),
        }
    )


def make_events(n=12, m=1500, seed=0, loops=False):
    """Events with hubs, homophily on group and a rising rate."""
    rng = np.random.default_rng([seed, 1])
    activity = rng.normal(0, 0.4, (2, n))
    same = np.arange(n)[:, None] % 3 == np.arange(n) % 3
    weights = np.exp(activity[0][:, None] + activity[1] + 0.6 * same)
    if not loops:
        np.fill_diagonal(weights, 0)
    sender, receiver = np.divmod(rng.choice(n * n, m, p=weights.ravel() / weights.sum()), n)
    return pd.DataFrame({"sender": sender, "receiver": receiver, "time": rng.random(m) ** 0.8})


def make_dyads(n=12, seed=0, loops=False):
    sender, receiver = np.nonzero(np.ones((n, n)) - (not loops) * np.eye(n))
    w = np.random.default_rng([seed, 2]).normal(size=len(sender))
    return pd.DataFrame({"sender": sender, "receiver": receiver, "w": w})


def dated(events, days=1000):
    """The events with times in whole seconds from 2001."""
    seconds = (events["time"] * days * 86_400).round()
    return events.assign(time=pd.Timestamp("2001-01-01") + pd.to_timedelta(seconds, unit="s"))


def assert_same_fit(first, second, tolerance=1e-6):
    """Two fits have the same finite estimates and standard errors."""
    assert first.params.notna().all().all()
    np.testing.assert_allclose(first.params, second.params, atol=tolerance)
    np.testing.assert_allclose(first.bse, second.bse, atol=tolerance)
