"""Fits with fixed covariates equal statsmodels' Poisson GLM and the dense sandwich."""

import numpy as np
import pandas as pd
import patsy
import pytest

from dcnet import DCCoxNetwork
from dcnet._estimation import node_effects
from dcnet._variance import units
from tests.networks import allow_thin, assert_same_fit, make_dyads, make_events, make_nodes
from tests.oracle import DENSITIES, Explicit, all_pairs, pair_table

N = 12
NODES, EVENTS, DYADS = make_nodes(), make_events(), make_dyads()
PAIRS = all_pairs(N)
TABLE = pair_table(NODES, PAIRS).assign(w=DYADS["w"])
COVARIATES = {
    "~ same(group) + absdiff(level)": [
        TABLE.group_i == TABLE.group_j,
        abs(TABLE.level_i - TABLE.level_j),
    ],
    "~ x_i:x_j + distance(x, level)": [
        TABLE.x_i * TABLE.x_j,
        np.hypot(TABLE.x_i - TABLE.x_j, TABLE.level_i - TABLE.level_j),
    ],
    "~ w + same(group)": [TABLE.w, TABLE.group_i == TABLE.group_j],
}
FIRST = next(iter(COVARIATES))


def both(formula=FIRST, effects="both"):
    model = DCCoxNetwork.from_formula(
        formula, EVENTS, NODES, dyads=DYADS, window=(0, 1), effects=effects
    )
    return model, Explicit.fixed(PAIRS, np.transpose(COVARIATES[formula]), EVENTS, effects=effects)


@pytest.mark.parametrize("effects", ["both", "sender", "receiver", "none"])
@pytest.mark.parametrize("formula", COVARIATES)
def test_estimates_predictions_and_pooled(formula, effects):
    model, explicit = both(formula, effects)
    res = model.fit([0.05, 0.6], 0.17, bias_correction=False, small_sample=False)
    for t in res.times:
        fit = explicit.solve(t, 0.17)
        np.testing.assert_allclose(res.params_raw.loc[t], fit.gamma, atol=1e-7)
        pairs = pd.DataFrame({"sender": PAIRS[0], "receiver": PAIRS[1], "time": t})
        np.testing.assert_allclose(res.predict(pairs), fit.rates, rtol=1e-6)
    params, cov = explicit.pooled([1 / 6, 3 / 6, 5 / 6], 0.17)
    np.testing.assert_allclose(res.pooled().params, params, atol=1e-7)
    np.testing.assert_allclose(res.pooled().cov_params(), cov, rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["dyad", "events"])
@pytest.mark.parametrize("kernel", DENSITIES)
def test_correction_and_covariance(kernel, cov_type):
    model, explicit = both()
    res = model.fit([0, 0.45, 0.95], 0.3, kernel, cov_type=cov_type, small_sample=False)
    for t in res.times:
        params, influences = explicit.coefficients(t, 0.3, kernel, cov_type)
        np.testing.assert_allclose(res.params.loc[t], params, atol=1e-6)
        np.testing.assert_allclose(res.cov_params().loc[t], influences.T @ influences, rtol=1e-5)


def test_static_model_is_the_plain_glm():
    model, explicit = both("~ w + same(group)")
    res = model.fit(3, np.inf, small_sample=False)
    params, influences = explicit.coefficients(0.5, np.inf)
    np.testing.assert_allclose(res.params, [params] * 3, atol=1e-8)
    np.testing.assert_allclose(res.pooled().cov_params(), influences.T @ influences, rtol=1e-6)
    assert (res.bias == 0).all().all()


def test_interaction_is_patsys_block():
    full = patsy.dmatrix("C(group_i, Treatment('b')) * group_j", TABLE, return_type="dataframe")
    block = full.filter(like=":")
    model = DCCoxNetwork.from_formula(
        "~ C(group_i, Treatment('b')):group_j", EVENTS, NODES, window=(0, 1)
    )
    res = model.fit([0.5], 0.2)
    assert list(res.params) == list(block)
    np.testing.assert_allclose(
        res.params_raw.loc[0.5],
        Explicit.fixed(PAIRS, block, EVENTS).solve(0.5, 0.2).gamma,
        atol=1e-7,
    )
    assert "b for group_i; a for group_j" in str(res.summary())


def test_kept_self_loops():
    events, pairs = make_events(loops=True), all_pairs(N, loops=True)
    table = pair_table(NODES, pairs)
    explicit = Explicit.fixed(pairs, np.transpose([table.group_i == table.group_j]), events)
    res = DCCoxNetwork.from_formula(
        "~ same(group)", events, NODES, window=(0, 1), self_loops="keep"
    ).fit([0.3], 0.2, small_sample=False)
    params, influences = explicit.coefficients(0.3, 0.2)
    np.testing.assert_allclose(res.params.loc[0.3], params, atol=1e-7)
    np.testing.assert_allclose(res.cov_params(), influences.T @ influences, rtol=1e-6)


def test_arrays_equal_the_formula():
    exog = np.full((N, N, 2), np.nan)
    exog[PAIRS] = np.transpose(COVARIATES[FIRST])
    from_arrays = DCCoxNetwork(EVENTS.to_numpy(), exog, exog_names=["a", "b"], window=(0, 1))
    assert from_arrays.exog_names == ["a", "b"]
    assert_same_fit(from_arrays.fit(4, 0.2), both()[0].fit(4, 0.2))


def normalised(effects, n, side, normalize):
    """The effects of a side and their gradient, with node 3 as the reference."""
    own, identity = slice(side * n, side * n + n), np.eye(len(effects))
    if normalize == "reference":
        gradient = identity[own] + (1 - 2 * side) * identity[n + 3]
        return gradient @ effects, gradient
    if normalize == "center":
        gradient = identity[own] - identity[own].mean(axis=0)
        return gradient @ effects, gradient
    rates = np.exp(effects[own])
    return effects[own] - np.log(rates.mean()), identity[own] - rates / rates.sum() @ identity[own]


@pytest.mark.parametrize("cov_type", ["dyad", "events"])
@pytest.mark.parametrize("normalize", ["rate", "reference", "center"])
def test_node_effects(normalize, cov_type):
    model, explicit = both()
    res = model.fit([0.4], (0.25, 0.15), cov_type=cov_type, small_sample=False)
    effects, cov = explicit.node_effects(0.4, 0.25, 0.15, cov_type)
    for side, name in enumerate(["sender", "receiver"]):
        found = res.node_effects(
            name, normalize=normalize, reference=3 if normalize == "reference" else None
        )
        estimate, gradient = normalised(effects, N, side, normalize)
        np.testing.assert_allclose(found["estimate"], estimate, atol=1e-6)
        np.testing.assert_allclose(
            found["std_err"] ** 2, np.diag(gradient @ cov @ gradient.T), rtol=1e-5, atol=1e-12
        )
    np.testing.assert_allclose(
        res.baseline, np.exp(effects[:N]).mean() * np.exp(effects[N:]).mean(), rtol=1e-6
    )


@pytest.mark.parametrize("effects", ["sender", "receiver"])
def test_node_effects_of_one_side(effects):
    model, explicit = both(effects=effects)
    res = model.fit([0.4], 0.2, small_sample=False)
    values, cov = explicit.node_effects(0.4, 0.2, 0.2, "dyad")
    estimate, gradient = normalised(values, N, 0, "rate")
    found = res.node_effects(effects)
    np.testing.assert_allclose(found["estimate"], estimate, atol=1e-6)
    np.testing.assert_allclose(
        found["std_err"] ** 2, np.diag(gradient @ cov @ gradient.T), rtol=1e-5
    )
    np.testing.assert_allclose(res.baseline, np.exp(values).mean(), rtol=1e-6)


def test_paper_node_variance_is_the_printed_sandwich():
    res = both()[0].fit([0.5], (0.15, 0.08), method="paper")
    k = both()[1].data(0.5, 0.15)[1]
    scores = np.hstack([np.eye(N)[EVENTS.sender], np.eye(N)[EVENTS.receiver][:, :-1]]) * k[:, None]
    signs = np.append(np.ones(N), -np.ones(N - 1))
    s = np.diag(1 / scores.sum(axis=0)) + np.outer(signs, signs) / k[EVENTS.receiver == N - 1].sum()
    found = [
        res.node_effects(side, normalize="reference")["std_err"] for side in ("sender", "receiver")
    ]
    np.testing.assert_allclose(
        np.concatenate(found)[:-1] ** 2, np.diag(s @ scores.T @ scores @ s), rtol=1e-6
    )


@allow_thin
@pytest.mark.parametrize("cov_type", ["dyad", "events"])
def test_node_errors_on_bikeshare(real_data, cov_type):
    events, nodes = real_data("bikeshare")
    codes = pd.Series(np.arange(len(nodes)), nodes["node"])
    days = (pd.to_datetime(events["time"]) - pd.Timestamp("2014-01-01")) / pd.Timedelta(days=365)
    events = pd.DataFrame(
        {end: codes[events[end]].to_numpy() for end in ("sender", "receiver")} | {"time": days}
    )
    events = events[(events.sender != events.receiver) & ((events.time - 0.6).abs() < 0.2)]
    nodes, pairs = nodes.assign(node=codes.to_numpy()), all_pairs(len(nodes))
    table = pair_table(nodes, pairs)
    explicit = Explicit.fixed(
        pairs, np.transpose([table.city_i == table.city_j]), events, (0.4, 0.8)
    )
    effects, cov = explicit.node_effects(0.6, 0.1, 0.1, cov_type)
    estimate, gradient = normalised(effects, len(nodes), 0, "rate")
    model = DCCoxNetwork.from_formula("~ same(city)", events, nodes, window=(0.4, 0.8))
    found = model.fit([0.6], 0.1, cov_type=cov_type, small_sample=False).node_effects()
    np.testing.assert_allclose(found["estimate"], estimate, atol=1e-5)
    np.testing.assert_allclose(
        found["std_err"], np.sqrt(np.diag(gradient @ cov @ gradient.T)), rtol=0.01
    )


@allow_thin
def test_approximations_for_large_networks_are_close(monkeypatch):
    model = DCCoxNetwork.from_formula(
        FIRST, make_events(400, 30_000), make_nodes(400), window=(0, 1)
    )
    exact = model.fit([0.5], 0.15)
    wanted = exact.node_effects()["std_err"], exact.pooled().bse
    monkeypatch.setattr(node_effects, "MAX_EXACT_NODES", 100)
    monkeypatch.setattr(units, "MAX_LISTED_DYADS", 1000)
    monkeypatch.setattr(units, "SAMPLED_DYADS", 40_000)
    approximate = model.fit([0.5], 0.15)
    errors = (approximate.node_effects()["std_err"] / wanted[0] - 1).abs()
    assert 0 < errors.median() < 0.01
    assert errors.max() < 0.05
    np.testing.assert_allclose(approximate.pooled().bse, wanted[1], rtol=0.01)
