"""The trend and heterogeneity tests, and simultaneous bands."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcnet
from dcnet import DCCoxNetwork
from dcnet._hypotheses.maxima import gaps_by_node, largest_gaps
from tests.networks import allow_thin, make_events, make_nodes
from tests.oracle import Explicit, all_pairs, pair_table

NODES, EVENTS = make_nodes(), make_events()
TIMES = [0.2, 0.4, 0.8]
TABLE = pair_table(NODES, all_pairs(12))
EXPLICIT = Explicit.fixed(all_pairs(12), np.transpose([TABLE.group_i == TABLE.group_j]), EVENTS)
MODEL = DCCoxNetwork.from_formula("~ same(group)", EVENTS, NODES, window=(0, 1))


@given(st.integers(0, 10_000), st.integers(2, 40))
def test_the_pareto_front_finds_the_largest_gap(seed, n):
    rng = np.random.default_rng(seed)
    values, variances = rng.normal(size=(n, 5)).round(1), rng.lognormal(size=n).round(1) + 0.1
    gaps = np.abs(values[:, None] - values) / np.sqrt(variances[:, None] + variances)[..., None]
    np.testing.assert_allclose(largest_gaps(values, variances), gaps.max(axis=(0, 1)))
    np.testing.assert_allclose(abs(gaps_by_node(values[:, 0], variances)), gaps[..., 0].max(axis=1))


@pytest.mark.parametrize("cov_type", ["dyad", "events"])
def test_the_band_uses_the_covariance_across_times(cov_type):
    influences = np.hstack([EXPLICIT.coefficients(t, 0.15, cov_type=cov_type)[1] for t in TIMES])
    draws = np.random.default_rng(1).multivariate_normal(
        np.zeros(3), influences.T @ influences, 100_000
    )
    res = MODEL.fit(TIMES, 0.15, cov_type=cov_type, small_sample=False)
    half = (res.conf_int(simultaneous=True).iloc[:, 1] - res.params.iloc[:, 0]) / res.bse.iloc[:, 0]
    np.testing.assert_allclose(
        half,
        np.quantile((abs(draws) / np.linalg.norm(influences, axis=0)).max(axis=1), 0.95),
        atol=0.08,
    )


def test_the_papers_four_statistics():
    res = MODEL.fit(TIMES, (0.15, 0.1), method="paper")
    frames = [res.node_effects(side, normalize="reference") for side in ("sender", "receiver")]
    eta, sigma = (
        np.hstack([f[name].to_numpy().reshape(3, -1) for f in frames])[:, :-1]
        for name in ("estimate", "std_err")
    )
    gamma, psi = res.params.to_numpy(), res.bse.to_numpy()

    def largest_change(x, se):
        return max(
            np.max(abs(x[s] - x[t]) / np.hypot(se[s], se[t]))
            for s, t in itertools.combinations(range(3), 2)
        )

    trend = res.test_trend(times=TIMES, n_boot=4000, rng=0)
    np.testing.assert_allclose(
        trend.parts["statistic"],
        [largest_change(gamma, psi), largest_change(eta, sigma)],
        rtol=1e-6,
    )

    # D_alpha and D_beta, with their multiplier draws, over all pairs of nodes.
    multipliers = np.random.default_rng(1).normal(size=(132, 4000))[EXPLICIT.event_row]
    for side, columns, n in (("sender", slice(0, 12), 12), ("receiver", slice(12, 23), 11)):
        observed, drawn = 0, 0
        for t, effects in zip(TIMES, eta[:, columns], strict=True):
            shares = (np.eye(12)[EVENTS[side]] * EXPLICIT.data(t, 0.15)[1][:, None])[:, :n]
            shares /= shares.sum(axis=0)
            variances, errors = (shares**2).sum(axis=0), shares.T @ multipliers
            spread = np.sqrt(variances[:, None] + variances)
            observed = max(observed, np.max(abs(effects[:, None] - effects) / spread))
            drawn = np.maximum(
                drawn, (abs(errors[:, None] - errors) / spread[..., None]).max(axis=(0, 1))
            )
        test = res.test_heterogeneity(side, TIMES, n_boot=4000, rng=0)
        assert test.statistic == pytest.approx(observed)
        assert "multiplier" in str(test)
        assert test.critical_value(0.1) == pytest.approx(np.quantile(drawn, 0.9), rel=0.04)


@pytest.mark.parametrize(
    ("network", "effects", "side", "null"),
    [
        ("directed", "both", "sender", "receiver"),
        ("directed", "both", "receiver", "sender"),
        ("directed", "sender", "sender", "none"),
        ("directed", "sender", "receiver", "sender"),
        ("directed", "receiver", "receiver", "none"),
        ("directed", "none", "sender", "none"),
        ("undirected", "both", "sender", "none"),
    ],
)
def test_poisson_heterogeneity_compares_counts_with_the_glm_of_its_null(
    network, effects, side, null
):
    # These covariates' means differ by node, so the null depends on keeping them as coded.
    nodes, undirected = NODES.assign(group=NODES["node"] < 3), network == "undirected"
    pairs = all_pairs(12, undirected=undirected)
    table = pair_table(nodes, pairs)
    z = np.transpose([table.group_i == table.group_j, abs(table.x_i - table.x_j)])
    explicit = Explicit.fixed(pairs, z, EVENTS, effects=null, network=network)
    fit = explicit.solve(0.5, np.inf)
    ends = pairs if undirected else [pairs[side == "receiver"]]
    observed, expected = (sum(np.bincount(e, x, 12) for e in ends) for x in (fit.y, fit.mu))
    deviance = 2 * (observed * np.log(observed / expected) - observed + expected)

    model = DCCoxNetwork.from_formula(
        "~ same(group) + absdiff(x)", EVENTS, nodes, window=(0, 1), effects=effects, network=network
    )
    details = (
        model.fit(bandwidth=np.inf, cov_type="events")
        .test_heterogeneity(side, n_boot=19, rng=0)
        .details
    )
    np.testing.assert_allclose(
        details.sort_values("name")["statistic"],
        np.sqrt(deviance / (1 - expected / expected.sum())),
        atol=1e-5,
    )


def test_the_result_is_coherent_and_reproducible():
    res = MODEL.fit(2, 0.15)
    first, second, other = (
        res.test_trend(n_boot=199, rng=seed) for seed in (5, np.random.default_rng(5), 6)
    )
    pd.testing.assert_frame_equal(first.details, second.details)
    assert first.critical_value() != other.critical_value()
    assert first.pvalue == min(1, 2 * first.parts["pvalue"].min()) == first.details["pvalue"].min()
    assert (200 * first.parts["pvalue"]).round(9).mod(1).eq(0).all()
    for alpha in (0.001, 0.01, 0.05, 0.5):
        assert (first.statistic > first.critical_value(alpha)) == (first.pvalue <= alpha)
    assert "constant over time" in first.null_hypothesis
    assert "any dependence within a pair" in str(first)
    assert ("not rejected" in str(first)) == (first.pvalue > 0.05)


@allow_thin
@pytest.mark.parametrize("method", ["profile", "paper"])
def test_the_details_name_the_cause_and_its_time(method):
    n, rng = 30, np.random.default_rng(0)
    exog, surges = rng.normal(size=(n, n, 2)), np.arange(n) == 7
    events = dcnet.simulate(
        lambda t: 1 + 2.5 * surges * (t > 0.7), np.zeros(n), lambda t: [0.2, t], exog, rng=rng
    )
    res = DCCoxNetwork(events, exog, window=(0, 1)).fit(1, 0.07, method=method)
    trend, heterogeneity = res.test_trend(rng=0), res.test_heterogeneity("sender", rng=0)
    strongest = trend.details.groupby("part").first()
    assert strongest["name"].to_dict() == {"coef": "x2", "nodes": 7}
    assert strongest.loc["coef", "time"] < 0.35 and strongest.loc["coef", "other_time"] > 0.65
    assert strongest["direction"].tolist() == ["rises", "rises"] and "rises" in str(trend)
    assert heterogeneity.details.set_index("name").loc[7, "direction"] == "above"
    assert 7 in heterogeneity.details["name"][:2].tolist()
    assert max(trend.pvalue, heterogeneity.pvalue) < 0.05
    assert res.test_trend("coef", terms="x1", rng=0).details["name"].tolist() == ["x1"]


@allow_thin
@pytest.mark.parametrize("method", ["profile", "paper"])
@pytest.mark.parametrize("effects", ["both", "sender", "receiver", "none"])
def test_every_effects_with_thin_and_silent_nodes(effects, method):
    model = DCCoxNetwork.from_formula(
        "~ same(group)", make_events(30, 400), make_nodes(32), effects=effects
    )
    res = model.fit(1, (0.12, 0.1), method=method)
    trend = res.test_trend(n_boot=49, rng=0)
    if (effects, method) == ("none", "paper"):
        assert list(trend.parts.index) == ["coef"]
        with pytest.raises(dcnet.InputError, match="has none"):
            res.test_heterogeneity()
        return
    heterogeneity = res.test_heterogeneity(n_boot=49, rng=0)
    assert list(heterogeneity.parts.index) == (
        [effects] if effects in ("sender", "receiver") else ["sender", "receiver"]
    )
    assert (
        np.isfinite(pd.concat([trend.parts, heterogeneity.parts])[["statistic", "pvalue"]])
        .all()
        .all()
    )
    assert list(trend.parts.index) == ["coef", "nodes"]


def test_a_changing_coefficient_is_no_trend_in_the_nodes():
    n = 20
    same = np.equal.outer(np.arange(n) < 6, np.arange(n) < 6)
    pvalues = []
    for seed in range(10):
        events = dcnet.simulate(
            np.linspace(1, 3, n), np.zeros(n), lambda t: [1.5 * t], same, rng=seed
        )
        pvalues.append(
            DCCoxNetwork(events, same, window=(0, 1))
            .fit(1, 0.1)
            .test_trend(n_boot=99, rng=seed)
            .parts["pvalue"]
        )
    pvalues = pd.DataFrame(pvalues)
    assert pvalues["coef"].max() == 0.01
    assert pvalues["nodes"].median() > 0.15


@pytest.mark.parametrize("unit", ["Y", "M"])
@pytest.mark.parametrize("n_steps", [6, 23])
def test_coarse_times_are_no_trend_in_the_nodes(unit, n_steps):
    pvalues = []
    for seed in range(5):
        steps = np.random.default_rng(seed).integers(n_steps, size=20_000)
        events = make_events(m=20_000, seed=seed).assign(
            time=pd.period_range("2000", periods=n_steps, freq=unit)[steps]
        )
        res = DCCoxNetwork.from_formula("~ same(group)", events, NODES).fit(
            1, "100D" if unit == "M" else "800D"
        )
        pvalues.append(res.test_trend("nodes", n_boot=49, rng=seed).pvalue)
    assert np.median(pvalues) > 0.1
