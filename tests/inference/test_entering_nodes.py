"""The node tests where each node has entry and exit dates of its own."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from dcnet import InputError
from dcnet._hypotheses.maxima import Evidence, LargestDeviance, deviances
from tests.networks import allow_thin, make_events, model_of
from tests.studies.entering import fit_staggered, staggered

pytestmark = allow_thin


@pytest.mark.parametrize("mean", [0.01, 3, 1000])
@pytest.mark.parametrize("dispersion", [0.1, 1, 10])
def test_screening_finds_the_largest_deviance(mean, dispersion):
    rng = np.random.default_rng(0)
    expected = mean * rng.lognormal(size=500)
    scale = 2 / dispersion * (rng.random(500) < 0.9)
    largest = LargestDeviance(expected, scale)
    for counts in rng.poisson(expected, (200, 500)).astype(float):
        assert largest(counts) == pytest.approx(deviances(counts, expected, scale).max(), 1e-12)


def test_a_node_that_enters_just_before_the_last_cell_has_no_trend():
    """Its events are even over its spell, and so nearly all in one of its two cells."""
    late = pd.DataFrame({"sender": 30, "receiver": range(30), "time": np.linspace(0.872, 1, 30)})
    nodes = pd.DataFrame({"node": range(31), "entry": [0] * 30 + [0.87]})
    events = pd.concat([make_events(30, 3000), late])
    res = model_of("~ 1", events, nodes, spells=("entry", None)).fit(1, 0.3)
    details = res.test_trend(n_boot=99, rng=0).details.set_index(["kind", "name"])
    assert np.isnan(details.loc[("sender", 30), "statistic"])
    assert details["statistic"].notna().sum() == 61


def test_memory_does_not_grow_with_the_square_of_the_nodes():
    res = fit_staggered(staggered(10_000, 300_000, 0.6, np.random.default_rng(0), busy=15))
    tracemalloc.start()
    trend = res.test_trend("nodes", n_boot=19, rng=0)
    alike = res.test_heterogeneity("sender", n_boot=19, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2
    assert trend.details["statistic"].notna().sum() > 10_000
    assert alike.pvalue == 0.05
    assert alike.details.loc[0, ["name", "direction"]].tolist() == [0, "above"]


@pytest.mark.parametrize("formula", ["same(group)", "same(group) + np.log1p(transitivity(0.05))"])
@pytest.mark.parametrize("cov_type", ["dyad", "events"])
def test_running_sums_give_what_a_type_for_each_spell_gives(monkeypatch, formula, cov_type):
    tables, found = staggered(30, 10_000, 0.8, np.random.default_rng(0), bursts=False), []
    for cost in (0, np.inf):
        monkeypatch.setattr("dcnet._design.layout._SPELL_COST", cost)
        res = fit_staggered(tables, formula, cov_type=cov_type)
        tests = [res.test_trend("nodes", n_boot=9, relative=x) for x in (False, True)]
        if cov_type == "events":  # the default test's blocks follow how covariates are centred
            tests.append(res.test_heterogeneity(n_boot=9))
        found.append(pd.concat(x.details.set_index(["kind", "name"])["statistic"] for x in tests))
    np.testing.assert_allclose(*map(np.sort, found), atol=1e-4)


def test_shared_lists_expect_each_event_of_the_nodes_that_were_present(monkeypatch):
    """Twelve senders are one block, so a receiver's events go by the time spent with each."""
    monkeypatch.setattr("dcnet._design.layout._SPELL_COST", 0)
    monkeypatch.setattr("dcnet._hypotheses.strata._MAX_LISTED_PAIRS", 0)
    tables = []
    monkeypatch.setattr(Evidence, "of_counts", lambda *x: tables.extend(x[:2]))
    rng = np.random.default_rng(0)
    entries = rng.uniform(0, 0.8, 12), rng.uniform(0, 0.8, 40)
    start = np.maximum.outer(*entries)
    i, j = np.nonzero(rng.random(start.shape) < 0.3)
    events = pd.DataFrame({"sender": i, "receiver": j, "time": rng.uniform(start[i, j], 1)})
    nodes = tuple(pd.DataFrame({"node": range(len(x)), "entry": x}) for x in entries)
    model = model_of("~ 1", events, nodes, spells=("entry", None), network="bipartite")
    with pytest.raises(InputError):  # the evidence went into `tables`
        model.fit(1, np.inf).test_heterogeneity("sender", n_boot=1)
    shares = (1 - start) / (1 - start).sum(axis=0)
    np.testing.assert_allclose(tables[0][-1], np.bincount(i, minlength=12))
    np.testing.assert_allclose(tables[1][-1], shares @ np.bincount(j, minlength=40))
