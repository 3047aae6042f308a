"""The default trend and heterogeneity tests, whose unit is a dyad's whole history."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import dcnet
from dcnet import InputError
from dcnet._hypotheses import strata
from dcnet._hypotheses.cosines import trend_statistic
from tests.networks import allow_thin, make_events, make_nodes, model_of
from tests.oracle import Explicit, all_pairs, pair_table

pytestmark = allow_thin
N = 30
NODES = make_nodes(N).assign(group=np.array(list("aaaaabbbcc"))[np.arange(N) % 10])
SAME = np.equal.outer(*[NODES["group"].to_numpy(dtype=object)] * 2)


def draw(alpha=1.0, gamma=0.5, seed=0):
    """Events from sender effects and a coefficient that may be functions of time."""

    def at(value, t):
        return value(t) if callable(value) else value

    return dcnet.simulate(
        lambda t: np.zeros(N) + at(alpha, t), np.zeros(N), lambda t: [at(gamma, t)], SAME, rng=seed
    )


def strongest(z):
    """The statistic of some standardised contrasts, from scipy's distributions."""
    return stats.norm.isf(stats.chi2.sf(np.cumsum(z**2), np.arange(len(z)) + 1).min() / 2)


def cosines(shares, count):
    waves = np.cos(np.pi * np.outer(np.arange(count) + 1, np.cumsum(shares) - shares / 2))
    return waves - (waves @ shares)[:, None]


def test_the_statistic_is_the_smallest_chi_square_tail():
    z = np.random.default_rng(0).normal(0, 3, (4, 50))
    for count in range(1, 5):
        np.testing.assert_allclose(trend_statistic(z[:count]), [strongest(x) for x in z[:count].T])
    assert trend_statistic(np.array([[100.0]])) == pytest.approx(100)


def test_the_coefficient_statistic_equals_a_glm_score_test():
    events, nodes, pairs, count = make_events(m=3000), make_nodes(), all_pairs(12), 5
    table = pair_table(nodes, pairs)
    explicit = Explicit.fixed(pairs, np.transpose([table.group_i == table.group_j]), events)
    y = np.zeros((count, 132))
    np.add.at(y, ((events["time"] * count).astype(int), explicit.event_row), 1)
    x = np.hstack(
        [np.tile(explicit.z, (count, 1)), np.kron(np.eye(count), explicit.dummies[:, 1:])]
    )
    mu = sm.GLM(y.ravel(), x, sm.families.Poisson()).fit(tol=1e-12).mu.reshape(y.shape)
    zt = np.array([explicit.residualised(row)[0][:, 0] for row in mu])
    information = (mu * zt**2).sum(axis=1)
    by_pair = cosines(information / information.sum(), 4) @ (zt * (y - mu))
    by_dyad = np.array([np.bincount(explicit.dyad, row) for row in by_pair])
    left = 1
    for ends in pairs:
        shares = mu / (mu @ np.eye(12)[ends])[:, ends]
        kept = (np.bincount(explicit.dyad, x.sum(axis=0)) for x in (mu * (1 - shares), mu))
        left = left * np.divide(*kept)
    z = by_dyad.sum(axis=1) / np.sqrt((by_dyad**2 / left).sum(axis=1))

    res = model_of("~ same(group)", events, nodes).fit(1, 0.3)
    test = res.test_trend("coef", (np.arange(count) + 0.5) / count, n_boot=9)
    assert test.statistic == pytest.approx(strongest(z), abs=1e-4)


def test_the_node_statistic_equals_its_definition():
    events, count = make_events(), 8
    weights = cosines(np.full(count, 1 / count), 3)[:, (events["time"] * count).astype(int)]
    by_pair = pd.DataFrame(weights.T).groupby([events["sender"], events["receiver"]])
    by_pair = by_pair.sum().div(np.sqrt(by_pair.size()), axis=0)
    details = model_of("~ 1", events).fit(1, 0.3).test_trend(n_boot=9).details
    for side in ("sender", "receiver"):
        z = by_pair.groupby(side).sum() / np.sqrt((by_pair**2).groupby(side).sum())
        found = details[details["kind"] == side].sort_values("name")["statistic"]
        np.testing.assert_allclose(found, [strongest(row) for row in z.to_numpy()], rtol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"effects": "sender"}, {"effects": "none"}, {"network": "undirected"}]
)
@pytest.mark.parametrize("extra", ["", " + absdiff(x)"])
def test_the_verdict_on_a_cross_is_free_of_the_reference_level(options, extra):
    events, found = draw(0, lambda t: 0.5 + 0.2 * t), []
    for coding in ("Treatment('a')", "Treatment('c')", "Sum"):
        formula = f"~ C(group_i, {coding}):C(group_j, {coding}){extra}"
        res = model_of(formula, events, NODES, **options).fit(1, 0.2)
        found.append(res.test_trend("coef", rng=0))
        assert coding == "Sum" or set(res.params) <= set(found[-1].details["name"])
    np.testing.assert_allclose([test.statistic for test in found], found[0].statistic, rtol=1e-4)
    np.testing.assert_allclose([test.pvalue for test in found], found[0].pvalue, atol=0.05)


def test_a_reference_level_with_one_node_changes_nothing():
    nodes = NODES.assign(group=NODES["group"].where(NODES["node"] > 0, "alone"))
    statistics = []
    for level in ("alone", "b"):
        formula = f"~ C(group_i, Treatment('{level}')):C(group_j, Treatment('{level}'))"
        with pytest.warns(UserWarning, match="dropped"):
            res = model_of(formula, draw(), nodes).fit(1, 0.2)
        statistics.append(res.test_trend("coef", n_boot=9).details["statistic"].dropna())
    np.testing.assert_allclose(*map(np.sort, statistics), atol=1e-4)


def test_a_trend_in_one_term_is_not_blamed_on_a_correlated_one():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(6):
        first = rng.normal(size=(N, N))
        exog = np.dstack([first, first + 0.5 * rng.normal(size=(N, N))]) / 2
        events = dcnet.simulate(np.ones(N), np.zeros(N), lambda t: [2 * t, 0.2], exog, rng=rng)
        res = dcnet.DCCoxNetwork(events, exog, window=(0, 1)).fit(1, 0.1)
        pvalues.append([res.test_trend("coef", terms=x, rng=rng).pvalue for x in ("x1", "x2")])
    assert np.max(pvalues, axis=0)[0] < 0.01 and np.median(pvalues, axis=0)[1] > 0.15


@pytest.mark.parametrize("cov_type", ["dyad", "events"])
@pytest.mark.parametrize("formula", ["~ same(group)", "~ same(group) + I(inertia(0.1) > 0)"])
def test_relative_leaves_the_level_free_and_finds_a_share_that_moves(formula, cov_type):
    def pvalue(alpha, relative, seed=0):
        res = model_of(formula, draw(alpha, seed=seed), NODES).fit(1, 0.1, cov_type=cov_type)
        return res.test_trend("nodes", n_boot=99, rng=seed, relative=relative)

    level = pvalue(lambda t: 1.5 * t, False)
    assert level.pvalue == 0.01
    if cov_type == "dyad":
        assert level.details.loc[0, ["kind", "direction"]].tolist() == ["baseline", "rises"]
    assert np.median([pvalue(lambda t: 1.5 * t, True, seed).pvalue for seed in range(15)]) > 0.15
    share = pvalue(lambda t: 1.5 * t + (np.arange(N) == 4) * (2 - 4 * t), True)
    assert share.pvalue == 0.01 and share.details.loc[0, "name"] == 4


def test_relative_needs_shares_to_test():
    events = draw()
    with pytest.raises(InputError, match="only the level"):
        model_of("~ 1", events, effects="none").fit(1).test_trend(relative=True)
    with pytest.raises(InputError, match="no relative test"):
        model_of("~ 1", events).fit(1, method="paper").test_trend(relative=True)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize(
    "formula",
    ["~ same(group)", "~ same(group) + absdiff(x)", "~ same(group) + ally + inertia(0.1)"],
)
def test_bursts_are_no_heterogeneity_and_a_busy_sender_is(formula, listed, monkeypatch):
    if not listed:
        monkeypatch.setattr(strata, "_MAX_LISTED_PAIRS", 0)
    rng, allies = (
        np.random.default_rng(0),
        pd.DataFrame(np.argwhere(np.eye(N, k=2)), columns=["sender", "receiver"]).assign(ally=1.0),
    )

    def test(alpha):
        events = draw(alpha, 1.0, rng)
        events["n"] = rng.geometric(0.25, len(events))
        model = model_of(formula, events, NODES, counts="n", dyads=allies, dyad_fill=0)
        return model.fit(1, 0.2).test_heterogeneity("sender", n_boot=99, rng=rng)

    assert np.median([test(0.0).pvalue for _ in range(7)]) > 0.15
    busy = test(1.8 * (np.arange(N) == 3))
    assert busy.pvalue == 0.01
    assert busy.details.loc[0, ["name", "direction"]].tolist() == [3, "above"]


def test_given_times_confine_the_tests():
    def late(t):
        return 1 + 1.5 * (t > 0.7) * (np.arange(N) < 3)

    res = model_of("~ same(group)", draw(late, lambda t: 1.5 * (t > 0.7)), NODES).fit(1, 0.05)
    for test in (res.test_trend, res.test_heterogeneity):
        assert test(times=[0.1, 0.3, 0.5], rng=0).pvalue > 0.01 > test(rng=0).pvalue
        assert list(test(times=[0.2, 0.9], rng=0).times) == [0.2, 0.9]
