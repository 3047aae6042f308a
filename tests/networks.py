"""The helpers that build networks, for the tests, the studies and the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dcnet

ONE_MODE_HISTORY = [
    "inertia",
    "reciprocity",
    "transitivity",
    "cycles",
    "shared_senders",
    "shared_receivers",
]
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


def remstats(*names):
    """Tables of a simulated network, with the statistics and fits of the R package remstats."""
    return [pd.read_csv(Path(__file__).parent / "reference/remstats" / f"{x}.csv") for x in names]


def dated(events, days=1000):
    """The events with times in whole seconds from 2001."""
    seconds = (events["time"] * days * 86_400).round()
    return events.assign(time=pd.Timestamp("2001-01-01") + pd.to_timedelta(seconds, unit="s"))


def assert_same_fit(first, second, tolerance=1e-6):
    """Two fits have the same finite estimates and standard errors."""
    assert first.params.notna().all().all()
    np.testing.assert_allclose(first.params, second.params, atol=tolerance)
    np.testing.assert_allclose(first.bse, second.bse, atol=tolerance)


def model_of(formula, events, nodes=None, **options):
    return dcnet.DCCoxNetwork.from_formula(formula, events, nodes, window=(0, 1), **options)


def wave(t):
    return np.sin(2 * np.pi * t) / 3


@dataclass
class Truth:
    """The parameters as functions of time, and the covariates."""

    alpha: Callable
    beta: Callable
    gamma: Callable
    exog: np.ndarray

    def draw(self, rng):
        return dcnet.simulate(self.alpha, self.beta, self.gamma, self.exog, rng=rng)

    def model(self, rng, **options):
        return dcnet.DCCoxNetwork(self.draw(rng), self.exog, window=(0, 1), **options)


def main_design(n, rng):
    """The paper's main design: two normal covariates, and half of the nodes on waves."""
    waving, level = np.arange(1, n + 1) < n / 2, -0.5 * np.log(n)
    not_last = np.arange(n) < n - 1
    return Truth(
        lambda t: level + np.where(waving, 2.5 + np.sin(2 * np.pi * t), 1.5 + t / 2),
        lambda t: (level + np.where(waving, 2.5 + np.cos(2 * np.pi * t), 1.5 + t / 2)) * not_last,
        lambda t: np.full(2, wave(t)),
        rng.normal(size=(n, n, 2)),
    )


def categorical_network(n, n_events, rng):
    """Nodes in 6 groups and 5 levels, with log-normal activity and homophily on both."""
    group, level = rng.integers(6, size=n), rng.integers(5, size=n)
    activity = np.cumsum(rng.lognormal(0, 0.5, (2, n)), axis=1)
    parts, wanted = [], n_events
    while wanted:
        size = min(5 * wanted, 1_000_000)
        i, j = (np.searchsorted(side, rng.random(size) * side[-1]) for side in activity)
        time = rng.random(size)
        log_rate = (0.7 + wave(time)) * (group[i] == group[j]) - 0.2 * abs(level[i] - level[j])
        kept = np.flatnonzero((i != j) & (rng.random(size) < np.exp(log_rate - 1.04)))[:wanted]
        parts.append(pd.DataFrame({"sender": i[kept], "receiver": j[kept], "time": time[kept]}))
        wanted -= len(kept)
    nodes = pd.DataFrame(
        {"node": np.arange(n), "group": np.array(list("abcdef"))[group], "level": level}
    )
    return pd.concat(parts, ignore_index=True), nodes


def entering_network(n, n_events, with_exits, rng):
    """The same, with an `entry` and perhaps an `exit` of each node's own."""
    events, nodes = categorical_network(n, (3 if with_exits else 2) * n_events + 2000, rng)
    entry, stay = rng.uniform(-0.3, 0.6, n), rng.uniform(0.5, 1.2, n) if with_exits else np.inf
    nodes = nodes.assign(entry=entry, exit=np.where(entry + stay < 1, entry + stay, np.nan))
    for end in ("sender", "receiver"):
        own = nodes[["entry", "exit"]].to_numpy()[events[end]]
        events = events[(own[:, 0] <= events["time"]) & ~(events["time"] >= own[:, 1])]
    assert len(events) >= n_events
    return events[:n_events], nodes


def replying_network(n, n_events, rng):
    """The same as a categorical one, but two in five events soon repeat or answer another."""
    events, nodes = categorical_network(n, int(0.6 * n_events), rng)
    later = events.sample(n_events - len(events), replace=True, random_state=rng)
    ends = rng.permuted(later[["sender", "receiver"]].to_numpy(), axis=1)
    time = (later["time"] + rng.exponential(0.01, len(later))) % 1
    later = later.assign(sender=ends[:, 0], receiver=ends[:, 1], time=time)
    return pd.concat([events, later], ignore_index=True), nodes


AGREEMENT = 0.4


def trade_panel(n, n_years, rng, kept=0.85, mean_count=None):
    """Pair-years with node-year shocks, a dyad frailty and zeros; a share `kept` of the rows.

    `trade` is an amount or, with `mean_count`, a Poisson count. `fta` switches on once.
    """
    i, j, year = (axis.ravel() for axis in np.indices((n, n, n_years)))

    def symmetric(values):
        return values[np.minimum(i, j), np.maximum(i, j)]

    fta = year >= symmetric(rng.integers(-n_years // 2, 2 * n_years, (n, n)))
    dist, tariff = symmetric(rng.lognormal(7, 0.6, (n, n))), rng.random(len(i))
    effects = rng.normal(0, 0.7, (2, n, 1)) + rng.normal(0, 0.3, (2, n, n_years))
    mean = np.exp(effects[0][i, year] + effects[1][j, year] + AGREEMENT * fta - 0.8 * np.log(dist))
    mean *= symmetric(rng.gamma(5, 1 / 5, (n, n))) / mean.mean()
    if mean_count is None:
        trade = 1e3 * mean * rng.gamma(2, 0.5, len(i)) * (rng.random(len(i)) < 0.8)
    else:
        trade = rng.poisson(mean_count * mean)
    columns = {"sender": i, "receiver": j, "year": 2000 + year, "trade": trade}
    table = pd.DataFrame(columns | {"fta": 1 * fta, "dist": dist, "tariff": tariff})
    return table[(i != j) & (rng.random(len(i)) < kept)].reset_index(drop=True)


def team_network(n, n_teams, rng, gamma=lambda t: 0.8 + 0 * t, spread=0.8):
    """Teams of 2 to 30, with heavy-tailed sizes, in which same(g) has the coefficient gamma(t).

    A team draws its members by their activity: from one of three unequal classes, or from all.
    """
    g, activity = rng.choice(3, n, p=[0.6, 0.3, 0.1]), rng.lognormal(0, spread, n)
    squares = (np.bincount(g, activity, 3) / activity.sum()) ** 2
    time, possible = rng.random(n_teams), np.arange(2, 31)
    odds = np.expm1(gamma(time)) * squares.sum()
    pools = np.where(
        rng.random(n_teams) < odds / (1 + odds),
        rng.choice(3, n_teams, p=squares / squares.sum()),
        -1,
    )
    sizes = rng.choice(possible, n_teams, p=possible**-2.5 / (possible**-2.5).sum())
    group = np.repeat(np.arange(n_teams), sizes)
    member = np.empty(len(group), dtype=int)
    for pool in np.unique(pools):
        chances, rows = activity * ((g == pool) | (pool < 0)), pools[group] == pool
        member[rows] = rng.choice(n, rows.sum(), p=chances / chances.sum())
    members = pd.DataFrame({"group": group, "member": member, "time": time[group]})
    return members, pd.DataFrame({"node": np.arange(n), "g": g})
