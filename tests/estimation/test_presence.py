"""Running sums over entry and exit dates give what a type for each spell gives."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dcnet
from dcnet import InputError
from tests.networks import allow_thin, entering_network, model_of

pytestmark = allow_thin
CASES = {
    "entries": ("same(group) + absdiff(level)", False, {}),
    "exits": ("same(group)", None, {}),
    "both": ("same(group) + absdiff(level)", True, {}),
    "undirected": ("same(group)", False, {"network": "undirected", "self_loops": "keep"}),
    "bipartite": ("same(group)", True, {"network": "bipartite"}),
    "history": ("same(group) + np.log1p(reciprocity(0.1))", True, {}),
    "sender effects": ("same(group) + center(level_j)", False, {"effects": "sender"}),
    "steps": ("same(group)", True, {"time_step": 0.025}),
}


def both_ways(monkeypatch, case, n=30):
    formula, with_exits, options = CASES[case]
    events, nodes = entering_network(n, 2000, bool(with_exits), np.random.default_rng(1))
    if with_exits is None:
        events, nodes = (
            events.eval("time = 1 - time"),
            nodes.assign(entry=-1, exit=1 - nodes["entry"]),
        )
    if "time_step" in options:
        nodes = nodes.assign(entry=nodes["entry"] - 0.025)
    nodes = (nodes, nodes) if case == "bipartite" else nodes
    for cost in (0, np.inf):
        monkeypatch.setattr("dcnet._design.layout._SPELL_COST", cost)
        model = model_of(formula, events, nodes, spells=("entry", "exit"), **options)
        assert (model.record.sample.design.index.presence is None) == bool(cost)
        yield pickle.loads(pickle.dumps(model))


def assert_close(first, second):
    pd.testing.assert_frame_equal(pd.DataFrame(first), pd.DataFrame(second), atol=2e-5, rtol=2e-5)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "options", [{}, {"small_sample": False, "cov_type": "node", "baseline": "smooth"}]
)
def test_the_same_results(monkeypatch, case, options):
    fits = [model.fit(3, (0.2, 0.15), **options) for model in both_ways(monkeypatch, case)]
    pairs = pd.DataFrame({"sender": range(29), "receiver": range(1, 30), "time": 0.3})
    for answer in (
        lambda r: r.summary_frame(simultaneous=True),
        lambda r: r.pooled().conf_int(),
        lambda r: r.node_effects(),
        lambda r: r.mixing("group", pooled=True),
        lambda r: r.predict(pairs),
    ):
        assert_close(*map(answer, fits))


@pytest.mark.parametrize("case", ["both", "history"])
def test_the_same_analyses(monkeypatch, case):
    models = list(both_ways(monkeypatch, case))
    fits = [model.fit(1, np.inf) for model in models]
    assert_close(*(res.gof().senders for res in fits))
    assert_close(*(model.fit(1, 0.3).test_trend(n_boot=19, rng=0).parts for model in models))
    assert_close(*(res.test_heterogeneity(n_boot=19, rng=0).parts for res in fits))
    assert fits[0].llf == pytest.approx(fits[1].llf)
    assert dcnet.compare(dict(enumerate(fits)))["difference"].abs().max() < 0.01
    assert models[0].fit(1).bandwidth == pytest.approx(models[1].fit(1).bandwidth, rel=1e-3)
    drawn = fits[0].simulate(0)
    assert len(drawn) == pytest.approx(2000, rel=0.1)
    assert (fits[1].predict(drawn) > 0).all()


def test_the_papers_method_and_cross_validation(monkeypatch):
    models = list(both_ways(monkeypatch, "entries"))
    assert_close(*(model.fit(3, (0.2, 0.1), method="paper").summary_frame() for model in models))
    monkeypatch.setattr("dcnet._estimation.crossval._N_CELLS", 5)
    assert models[0].fit(1, "cv").bandwidth == models[1].fit(1, "cv").bandwidth


def test_the_sample_of_a_large_network_is_close(monkeypatch):
    running, typed = both_ways(monkeypatch, "both", 300)
    monkeypatch.setattr("dcnet._variance.units.MAX_LISTED_DYADS", 0)
    found, wanted = (
        model.fit(3, 0.05, small_sample=False, baseline="smooth").bse for model in (running, typed)
    )
    np.testing.assert_allclose(found, wanted, rtol=0.01)


def test_an_event_outside_a_spell_is_refused():
    events, nodes = entering_network(500, 5000, True, np.random.default_rng(0))
    with pytest.raises(InputError, match="outside the risk set"):
        model_of("same(group)", events, nodes.eval("entry = entry + 0.1"), spells=("entry", "exit"))
