"""The leverage correction, its degrees of freedom, and errors clustered by node."""

import numpy as np
import pytest
from scipy import stats

from dcnet import DCCoxNetwork, InputError
from dcnet._variance import sandwich as variance
from dcnet._variance import units
from tests.networks import allow_thin, make_events, make_nodes, model_of
from tests.oracle import Explicit, all_pairs, pair_table
from tests.studies.dependent import messages

FORMULA = "~ same(group) + absdiff(level)"


def both(n=12, m=1500, loops=False, **options):
    nodes, events, pairs = make_nodes(n), make_events(n, m, loops=loops), all_pairs(n, loops)
    table = pair_table(nodes, pairs)
    z = np.transpose([table.group_i == table.group_j, abs(table.level_i - table.level_j)])
    model = model_of(FORMULA, events, nodes, self_loops="keep" if loops else "drop", **options)
    return model, Explicit.fixed(pairs, z, events, **options)


@pytest.mark.parametrize("effects", ["both", "sender", "receiver", "none"])
def test_errors_and_degrees_of_freedom_equal_the_dense_ones(effects):
    model, explicit = both(effects=effects)
    res = model.fit([0.4], 0.2)
    params, plain = explicit.coefficients(0.4, 0.2)
    influences = plain * explicit.inflation(explicit.solve(0.4, 0.2))[:, None]
    squares = (influences**2).sum(axis=0)
    df = 2 * squares**2 / (influences**4).sum(axis=0)
    np.testing.assert_allclose(res.cov_params(), influences.T @ influences, rtol=1e-5)
    np.testing.assert_allclose(res.df.loc[0.4], df, rtol=1e-5)
    np.testing.assert_allclose(
        res.at(0.4).conf_int()[1], params + stats.t.ppf(0.975, df) * np.sqrt(squares), atol=1e-6
    )
    assert np.isinf(model.fit([0.4], 0.2, small_sample=False).df).all().all()


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("effects", ["both", "none"])
@pytest.mark.parametrize("loops", [False, True])
def test_node_clustering_sums_over_all_dyads_that_share_a_node(loops, effects, small_sample):
    model, explicit = both(loops=loops, effects=effects)
    for t in (0.2, 0.7):
        influences = explicit.coefficients(t, 0.1)[1]
        if small_sample:
            influences *= explicit.inflation(explicit.solve(t, 0.1))[:, None]
        res = model.fit([t], 0.1, cov_type="node", small_sample=small_sample)
        np.testing.assert_allclose(res.bse.loc[t] ** 2, explicit.node_variances(influences), 1e-5)
        assert np.linalg.eigvalsh(res.cov_params()).min() > 0


@allow_thin
def test_node_clustering_on_enron(real_data):
    events, nodes = real_data("enron")
    model = DCCoxNetwork.from_formula("~ same(department)", events.query("time >= '2000'"), nodes)
    errors = [
        model.fit(1, np.inf, cov_type=cov_type, small_sample=False).bse.iloc[0, 0]
        for cov_type in ("dyad", "node")
    ]
    np.testing.assert_allclose(errors, [0.124, 0.215], atol=0.002)
    assert "1.7 times as large" in " ".join(str(model.fit(1, np.inf).summary()).split())


@allow_thin
@pytest.mark.parametrize("cov_type", ["dyad", "node"])
def test_the_shortcuts_for_large_networks_are_close(monkeypatch, cov_type):
    events, g = messages(np.random.default_rng(0), 200)
    model = model_of("~ same(g)", events.iloc[::8], {"g": g}, effects="receiver")

    def errors():
        res = model.fit([0.5], 0.15, cov_type=cov_type)
        return res.bse.iloc[0, 0], res.pooled().bse.iloc[0]

    exact = errors()
    monkeypatch.setattr(variance, "MAX_CORRECTED_DYADS", 0)
    monkeypatch.setattr(units, "MAX_LISTED_DYADS", 0)
    monkeypatch.setattr(units, "SAMPLED_DYADS", 10_000)
    assert errors() != exact
    np.testing.assert_allclose(errors(), exact, rtol=0.01)


@allow_thin
def test_very_sparse_networks_skip_a_negligible_correction(monkeypatch):
    rng, n = np.random.default_rng(0), 30_000
    events = {end: rng.integers(n, size=300_000) for end in ("sender", "receiver")}
    events["time"] = rng.random(300_000)
    model = model_of("~ same(group)", events, make_nodes(n), self_loops="keep")
    quick = model.fit([0.5], 0.2).bse
    monkeypatch.setattr(variance, "_NEGLIGIBLE_MEANS", 0)
    assert 0 < abs(model.fit([0.5], 0.2).bse / quick - 1).iloc[0, 0] < 1e-3


@allow_thin
def test_an_estimate_on_a_handful_of_dyads_is_flagged():
    events = make_events(m=3000)
    dyads = {"sender": [0, 2, 4], "receiver": [1, 3, 5], "rare": 1.0}
    res = model_of("~ rare", events, dyads=dyads, dyad_fill=0).fit(3, 0.3)
    assert res.summary_frame()["few_dyads"].all() and res.pooled().df.iloc[0] < 10
    assert "handful of dyads" in str(res.summary())
    assert not both()[0].fit(3, 0.3).summary_frame()["few_dyads"].any()


def test_node_effects_and_bands_widen():
    model = both()[0]
    new, old = (model.fit(5, 0.15, small_sample=flag) for flag in (True, False))
    effects = new.node_effects()
    assert (effects["std_err"] > old.node_effects()["std_err"]).all()
    assert effects["df"].between(2, 60).all()
    np.testing.assert_allclose(
        effects["upper"] - effects["estimate"],
        stats.t.ppf(0.975, effects["df"]) * effects["std_err"],
    )
    widths = [res.summary_frame(simultaneous=True).eval("upper - lower") for res in (new, old)]
    assert (widths[0] > widths[1]).all()
    assert (new.pooled().bse > old.pooled().bse).all()


def test_bad_options():
    model = both()[0]
    with pytest.raises(InputError, match="small_sample='yes' must be True or False"):
        model.fit(small_sample="yes")
    with pytest.raises(InputError, match='no definition for cov_type="node"'):
        model.fit(method="paper", cov_type="node")
