"""The solver's shortcuts give the numbers of plain sums and of a far finer tolerance."""

import numpy as np
import pandas as pd
import pytest

from dcnet._base import ranges
from dcnet._base.groups import Groups
from dcnet._base.ranges import NodeChanges, NodeRanges, Ranges
from dcnet._fitting import tick_system
from tests.networks import allow_thin, model_of, replying_network


@pytest.mark.parametrize("longest", [2, 300])
def test_sums_over_ranges_keep_small_values_beside_huge_ones(longest):
    rng = np.random.default_rng(0)
    lo = rng.integers(400, size=500)
    own = Ranges(lo, np.minimum(lo + rng.integers(longest + 1, size=500), 400), 400)
    assert (own.listed is not None) == (longest == 2)
    holds = (own.lo[:, None] <= np.arange(400)) & (np.arange(400) < own.hi[:, None])
    weights, values = rng.random((2, 400)), rng.random((2, 500))
    nodes = rng.integers(7, size=500)
    by_node = NodeRanges(NodeChanges(own, nodes), values[0], 7)
    matrix = (holds.T * values[0]) @ np.eye(7)[nodes]
    np.testing.assert_allclose(by_node.within(weights), weights @ matrix, atol=1e-9)
    np.testing.assert_allclose(by_node.covering(np.eye(7)), matrix.T, atol=1e-9)
    weights[:, 0] = values[:, lo.argmin()] = 1e13
    np.testing.assert_allclose(own.within(weights), weights @ holds.T, 1e-11, 1e-11)
    np.testing.assert_allclose(own.covering(values), values @ holds, 1e-11, 1e-11)


def test_groups_that_come_in_runs_are_summed_like_any():
    rng = np.random.default_rng(0)
    codes, values = np.repeat(rng.integers(5, size=100), 50), rng.random((2, 5000))
    np.testing.assert_allclose(Groups(codes, 6).sum(values), values @ np.eye(6)[codes])
    np.testing.assert_array_equal(Groups(codes, 6).sum(values[0] >= 0), np.bincount(codes, None, 6))


@allow_thin
@pytest.mark.parametrize("short", [0, ranges._SHORT])
def test_rates_that_differ_a_trillionfold_leave_no_trace_of_the_start(short, monkeypatch):
    """Counts of history in a sparse network do that. Plain running sums would show it."""
    events, nodes = replying_network(2000, 8000, np.random.default_rng(0))
    model = model_of("~ same(group) + inertia(0.03) + reciprocity(0.03)", events, nodes)
    with monkeypatch.context() as patch:
        patch.setattr(ranges, "_SHORT", 0)
        patch.setattr(tick_system, "_ROUGH_RATIO", 0)
        exact = model.fit(times=[0.5], bandwidth=0.05, tol=1e-11)
    monkeypatch.setattr(ranges, "_SHORT", short)
    res = model.fit(times=[0.45, 0.5], bandwidth=0.05)
    np.testing.assert_allclose(res.params.loc[[0.5]], exact.params, atol=2e-6)
    np.testing.assert_allclose(res.bse.loc[[0.5]], exact.bse, atol=2e-6)


@allow_thin
@pytest.mark.parametrize(("seed", "bandwidth"), [(1, 0.07), (36, 0.15)])
def test_the_solver_stops_where_classes_almost_never_meet(seed, bandwidth):
    """Coefficients run to infinity. On these two networks, a rougher projection makes it circle."""
    rng = np.random.default_rng(seed)
    n, m = rng.choice([8, 20, 60, 150]), rng.choice([60, 200, 800])
    g = np.append([0, 1, 2], rng.integers(3, size=n)[3:])
    rates = np.outer(*rng.lognormal(0, rng.choice([0.5, 1.5, 2.5]), (2, n)))
    rates *= np.where(g[:, None] == g, 1 - np.eye(n), rng.choice([0.5, 0.02, 0.001]))
    i, j = np.divmod(rng.choice(n * n, m, p=rates.ravel() / rates.sum()), n)
    events = pd.DataFrame({"sender": i, "receiver": j, "time": rng.random(m)})
    nodes = pd.DataFrame({"node": range(n), "g": np.array(list("abc"))[g]})
    res = model_of("~ g_i:g_j", events, nodes).fit(times=4, bandwidth=bandwidth)
    assert res.converged.all() and res.pooled().converged
