"""get_prediction() against statsmodels' GLM on explicit pair rows."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import EstimationWarning

import dcnet
from dcnet import DCCoxNetwork, InputError
from dcnet._inference import rate_errors
from tests.networks import (
    allow_thin,
    make_dyads,
    make_events,
    make_nodes,
    model_of,
    team_network,
    trade_panel,
)
from tests.oracle import Explicit, all_pairs, independent_columns
from tests.studies.predictions import true_panel

PLAIN = {"small_sample": False, "bias_correction": False}
NODE_YEARS = "C(sender):C(year) + C(receiver):C(year)"


def panel(mean_count=None, n=9, n_years=3, seed=0):
    table = trade_panel(n, n_years, np.random.default_rng(seed), 0.9, mean_count)
    ends = table[["sender", "receiver"]]
    return table.assign(dyad=ends.min(axis=1) * n + ends.max(axis=1))


def panel_model(formula, table, nodes=None, **options):
    columns = {"dyads": table, "time": "year", "counts": "trade", "risk_set": "dyads"}
    return DCCoxNetwork.from_formula(formula, table, nodes, **columns, **options)


def glm_prediction(formula, table, rows, offset=None, clustered=True):
    x = patsy.dmatrix(formula, table)
    kept = independent_columns(x / np.abs(x).max(axis=0).clip(1e-9))
    groups = {"groups": table.get("dyad"), "use_correction": False}
    errors = {"cov_type": "cluster", "cov_kwds": groups} if clustered else {}
    offsets = [None if offset is None else offset(own).to_numpy() for own in (table, rows)]
    model = sm.GLM(table["trade"], x[:, kept], sm.families.Poisson(), offset=offsets[0])
    new = patsy.build_design_matrices([x.design_info], rows)[0][:, kept]
    fit = model.fit(tol=1e-12, **errors)
    return fit.get_prediction(new, offset=offsets[1], transform=False)


def assert_same_prediction(found, expected):
    for alpha in (0.05, 0.2):
        ours, theirs = found.summary_frame(alpha), expected.summary_frame(alpha)
        assert list(ours.columns) == list(theirs.columns)
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize("mean_count", [None, 6])
def test_a_panel_with_each_year_alone(mean_count):
    table = panel(mean_count).sample(frac=1, random_state=0)
    res = panel_model("~ tariff + np.log(dist)", table).fit(1, bandwidth=0.1, **PLAIN)
    formula = f"{NODE_YEARS} + (tariff + np.log(dist)):C(year)"
    found = res.get_prediction(table)
    assert_same_prediction(found, glm_prediction(formula, table, table))
    assert found.summary_frame().index.equals(table.index)
    assert "partial effect" in str(found) and "held fixed" in repr(found)


def explicit_prediction(explicit, t, h_nodes, h_coef, cov_type):
    """The rates of the oracle's rows, and the errors of their logarithms."""
    params, on_gamma = explicit.coefficients(t, h_coef, cov_type=cov_type)
    fit, dummies = explicit.solve(t, h_nodes, gamma=params), explicit.dummies
    scores = explicit.by_unit(
        dummies[explicit.event_row] * fit.k[:, None], dummies * fit.mu[:, None], cov_type
    )
    inverse = np.linalg.pinv(dummies.T * fit.mu @ dummies, rcond=1e-12, hermitian=True)
    influences = scores @ inverse @ dummies.T + on_gamma @ explicit.residualised(fit.mu)[0].T
    return fit.rates, np.sqrt((influences**2).sum(axis=0))


@pytest.mark.parametrize("cov_type", ["dyad", "events"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"effects": "sender"},
        {"effects": "receiver"},
        {"effects": "none"},
        {"network": "undirected"},
        {"network": "undirected", "self_loops": "keep"},
        {"network": "bipartite"},
    ],
    ids=str,
)
def test_continuous_time_with_two_bandwidths(options, cov_type):
    kind = options.get("network", "directed")
    loops = kind == "bipartite" or "self_loops" in options
    events, nodes = make_events(loops=loops), make_nodes()
    i, j = pairs = all_pairs(12, loops, kind == "undirected")
    z = np.abs(nodes["x"].to_numpy()[i] - nodes["x"].to_numpy()[j])
    z = np.column_stack([i % 3 == j % 3, z])
    effects = options.get("effects", "both")
    explicit = Explicit.fixed(pairs, z, events, effects=effects, network=kind)
    rates, errors = explicit_prediction(explicit, 0.4, 0.3, 0.2, cov_type)
    tables = (nodes, nodes) if kind == "bipartite" else nodes
    model = model_of("~ same(group) + absdiff(x)", events, tables, **options)
    res = model.fit(2, bandwidth=(0.3, 0.2), cov_type=cov_type, small_sample=False)
    found = res.get_prediction(pd.DataFrame({"sender": i, "receiver": j, "time": 0.4}))
    np.testing.assert_allclose(found.predicted_mean, rates, rtol=1e-5)
    np.testing.assert_allclose(found.se_mean, rates * errors, rtol=1e-5)


def test_a_row_does_not_depend_on_the_others(monkeypatch):
    res = model_of("~ same(group)", make_events(), make_nodes()).fit(2, bandwidth=0.3)
    rows = make_dyads()[["sender", "receiver"]].assign(time=np.resize([0.2, 0.7, 0.7], 132))
    whole = res.get_prediction(rows).summary_frame()
    np.testing.assert_allclose(whole["mean"], res.predict(rows), rtol=1e-12)
    few = rows.iloc[[40, 3, 40, 131]]
    np.testing.assert_allclose(res.get_prediction(few).summary_frame(), whole.loc[few.index], 1e-5)
    monkeypatch.setattr(rate_errors, "_BLOCK_SIZE", 200)
    np.testing.assert_allclose(res.get_prediction(rows).summary_frame(), whole, rtol=1e-5)
    assert res.get_prediction(rows[:0]).conf_int().shape == (0, 2)


def test_groups_of_nodes_that_never_meet():
    first, second = panel(seed=1), panel(seed=2)
    second[["sender", "receiver", "dyad"]] += [9, 9, 100]
    table = pd.concat([first, second], ignore_index=True)
    res = panel_model("~ tariff", table).fit(1, bandwidth=np.inf, **PLAIN)
    expected = glm_prediction("C(sender) + C(receiver) + tariff", table, table)
    assert_same_prediction(res.get_prediction(table), expected)


@pytest.mark.parametrize("baseline", ["common", "sender"])
def test_coxs_baseline_changes_nothing_with_fixed_covariates(baseline):
    model, rows = model_of("~ same(group)", make_events(), make_nodes()), make_events()[:20]
    cox, smooth = (
        model.fit(1, bandwidth=np.inf, baseline=x, **PLAIN).get_prediction(rows)
        for x in (baseline, "smooth")
    )
    assert_same_prediction(cox, smooth)


@pytest.mark.parametrize("baseline", ["smooth", "common", "sender"])
def test_a_change_beside_history_follows_the_reported_coefficients(baseline):
    events, dyads = make_events(m=600), make_dyads()
    term = "np.log1p(inertia(0.1))"
    model = model_of(f"~ w + {term} + w:{term}", events, dyads=dyads)
    res = model.fit([0.5], bandwidth=0.3, baseline=baseline)
    rows = dyads[:30].assign(time=0.6)
    recent = events.query("0.5 <= time < 0.6").value_counts(["sender", "receiver"])
    counts = recent.reindex(pd.MultiIndex.from_frame(rows[["sender", "receiver"]]), fill_value=0)
    params = res.at(0.6).params
    slopes = params["w"] + params[f"w:{term}"] * np.log1p(counts.to_numpy())
    found = res.get_prediction(rows.assign(w=rows["w"] + 2))
    np.testing.assert_allclose(found.predicted_mean, res.predict(rows) * np.exp(2 * slopes))
    assert (found.se_mean > 0).all()


def test_arrays_change_by_the_terms_names():
    z = np.random.default_rng(0).normal(size=(12, 12, 1))
    res = DCCoxNetwork(make_events().to_numpy(), z, exog_names=["w"]).fit(1, bandwidth=np.inf)
    rows = pd.DataFrame({"sender": [0, 4], "receiver": [1, 2], "time": 0.5})
    found = res.get_prediction(rows.assign(w=z[[0, 4], [1, 2], 0] + [0, 3]))
    ratios = np.exp(res.params["w"].iloc[0] * np.array([0, 3]))
    np.testing.assert_allclose(found.predicted_mean, res.predict(rows) * ratios)


def test_a_step_of_several_years():
    table = panel().assign(year=lambda x: 4 * x["year"])
    res = panel_model("~ tariff", table).fit(1)
    rate, step = (res.get_prediction(table, per_step=x).summary_frame() for x in (False, True))
    np.testing.assert_allclose(4 * rate, step)


@allow_thin
@pytest.mark.filterwarnings("ignore:.*of one member")
def test_errors_by_groups_and_by_nodes_are_wider():
    members, nodes = team_network(15, 400, np.random.default_rng(0))
    model = DCCoxNetwork.from_groups("~ same(g)", members.drop_duplicates(), nodes)
    i, j = all_pairs(15, undirected=True)
    rows = pd.DataFrame({"sender": i, "receiver": j, "time": 0.5})
    errors = {
        x: model.fit(1, bandwidth=np.inf, cov_type=x).get_prediction(rows).se_mean
        for x in ("dyad", "group", "node")
    }
    assert np.median(errors["group"] / errors["dyad"]) > 1.3
    assert (errors["node"] >= errors["dyad"] * (1 - 1e-9)).all()


@allow_thin
def test_rows_without_a_rate_or_an_error_are_counted():
    events = make_events().query("sender != 0 and (sender != 1 or time < 0.2)")
    res = model_of("~ same(group)", events, make_nodes()).fit(2, bandwidth=0.15)
    rows = pd.DataFrame({"sender": [2, 0, 1, 2], "receiver": [2, 3, 3, 3], "time": 0.7})
    with pytest.warns(EstimationWarning, match="no error in 1 row"):
        found = res.get_prediction(rows)
    assert (found.predicted_mean > 0).tolist() == [False, False, True, True]
    assert np.isfinite(found.conf_int()).all(axis=1).tolist() == [False, False, False, True]
    assert "no interval, in 2 rows" in " ".join(found.notes)
    with pytest.raises(InputError, match="rows has no column 'time'"):
        res.get_prediction(rows.drop(columns="time"))
    with pytest.raises(InputError, match="between 0 and 1"):
        found.conf_int(95)


def test_intervals_cover_the_true_rates():
    rng, (i, j) = np.random.default_rng(0), all_pairs(15)
    alpha, beta, z = rng.normal(1.5, 0.4, 15), rng.normal(0, 0.4, 15), rng.normal(size=(15, 15, 1))
    truth, covered = np.exp(alpha[i] + beta[j] + 0.4 * z[i, j, 0]), []
    rows = pd.DataFrame({"sender": i, "receiver": j, "time": 0.5})
    for _ in range(40):
        events = dcnet.simulate(alpha, beta, [0.4], z, rng=rng)
        res = DCCoxNetwork(events, z, window=(0, 1)).fit([0.5], bandwidth=0.2)
        lower, upper = res.get_prediction(rows).conf_int().T
        covered.append((lower < truth) & (truth < upper))
    assert 0.93 < np.mean(covered) < 0.98


@allow_thin
def test_intervals_cover_where_domestic_amounts_dominate():
    rng, covered = np.random.default_rng(0), []
    for _ in range(8):
        table = true_panel(rng, has_ties=False, has_domestic=True)
        table["y"] = table["mean"] * rng.gamma(8, 1 / 8, len(table))
        options = {"dyads": table, "counts": "y", "self_loops": "keep"}
        res = DCCoxNetwork.from_formula("~ fta + home", table, **options).fit([4])
        rows = table.query("time == 4 and home == 1")
        lower, upper = res.get_prediction(rows).conf_int().T
        covered.append((lower < rows["mean"]) & (rows["mean"] < upper))
    assert np.mean(covered) > 0.88


def tied_panel(pair_effects):
    """A panel that is Poisson given its pair effects, each of which has events."""
    rng = np.random.default_rng(0)
    table = true_panel(rng, has_ties=pair_effects is True, has_domestic=False)
    table = table.query("sender < 10 and receiver < 10 and time < 5")
    ends = table[["sender", "receiver"]].to_numpy()
    ends = np.sort(ends, axis=1) if pair_effects == "symmetric" else ends
    return table.assign(
        year=table["time"], trade=rng.poisson(4 * table["mean"]), tie=ends @ [10, 1]
    )


@allow_thin
@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("pair_effects", [True, "symmetric"])
def test_pair_effects_against_pair_dummies(pair_effects, constant):
    table = tied_panel(pair_effects)
    table["tariff"] = np.random.default_rng(1).random(len(table))
    model = panel_model("~ tariff", table, pair_effects=pair_effects)
    res = model.fit("steps", bandwidth=0.1, constant=constant, cov_type="events", **PLAIN)
    formula = f"{NODE_YEARS} + C(tie) + tariff" + ":C(year)" * (not constant)
    found, expected = res.get_prediction(table), glm_prediction(formula, table, table, None, False)
    np.testing.assert_allclose(found.predicted_mean, expected.predicted_mean, rtol=1e-5)
    # The pair effects' part is approximate, and ours are sandwich errors beside the model's.
    ratios = found.se_mean / expected.se_mean
    assert abs(np.median(ratios) - 1) < 0.03 and np.abs(ratios - 1).max() < 0.2


@allow_thin
def test_pair_effects_with_no_events_or_no_level():
    table = tied_panel(True).assign(dist=lambda x: np.sin(x["tie"]))
    table["trade"] *= table["tie"] != 1
    res = panel_model("~ fta + dist + np.log1p(inertia(1))", table, pair_effects=True).fit(
        1, bandwidth=0.1, **PLAIN
    )
    rows = table.query("year == 2")
    found = res.get_prediction(rows)
    assert ((found.predicted_mean == 0) == (rows["tie"] == 1)).all()
    assert (np.isnan(found.se_mean) == (rows["tie"] == 1)).all()
    with pytest.raises(InputError, match="pair effects absorb"):
        res.get_prediction(rows.assign(dist=0))
