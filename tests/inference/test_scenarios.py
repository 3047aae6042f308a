"""get_prediction() on rows with changed covariates."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

from dcnet import DCCoxNetworkResults, InputError
from tests.inference.test_prediction import (
    NODE_YEARS,
    PLAIN,
    assert_same_prediction,
    glm_prediction,
    panel,
    panel_model,
)
from tests.networks import allow_thin, make_events, make_nodes, model_of

pytestmark = allow_thin
NODES = "C(sender) + C(receiver)"
ROWS = pd.DataFrame({"sender": [0, 4, 7], "receiver": [3, 2, 1], "time": 0.5})


def static(model):
    return model.fit(1, bandwidth=np.inf, **PLAIN)


def ratios(res, rows, **changes):
    before, after = (res.get_prediction(x).predicted_mean for x in (rows, rows.assign(**changes)))
    return after / before


def test_a_changed_panel_with_each_year_alone():
    table = panel()
    res = panel_model("~ tariff + np.log(dist)", table).fit(1, bandwidth=0.1, **PLAIN)
    rows = table.assign(tariff=0, dist=table["dist"] * np.resize([1, 2], len(table)))
    found = res.get_prediction(rows)
    formula = f"{NODE_YEARS} + (tariff + np.log(dist)):C(year)"
    assert_same_prediction(found, glm_prediction(formula, table, rows))
    assert "The rows change 'tariff', 'dist'" in found.notes[0]


@pytest.mark.parametrize(
    "terms",
    [
        "fta * np.log(dist) + tariff",
        "C(fta):tariff",
        "standardize(tariff):fta + I(center(tariff) ** 2)",
        "bs(tariff, knots=[0.5], lower_bound=0, upper_bound=1) + fta",
    ],
)
def test_terms_follow_their_columns_also_in_a_saved_fit(terms):
    table = panel()
    res = pickle.loads(pickle.dumps(static(panel_model(f"~ {terms}", table))))
    rows = table.assign(fta=1.0 - table["fta"], tariff=table["tariff"] / 2)
    expected = glm_prediction(f"{NODES} + {terms}", table, rows)
    assert_same_prediction(res.get_prediction(rows.drop(columns="dist")), expected)


def test_an_offset():
    table = panel()
    res, rows = static(panel_model("~ fta + offset(-np.log(dist))", table)), table.assign(dist=900)
    expected = glm_prediction(f"{NODES} + fta", table, rows, lambda x: -np.log(x["dist"]))
    assert_same_prediction(res.get_prediction(rows), expected)


@pytest.mark.parametrize("network", ["directed", "undirected"])
def test_attributes_of_nodes_and_whole_terms(network):
    nodes = make_nodes().astype({"group": "category"})
    res = static(model_of("~ same(group) + absdiff(x)", make_events(), nodes, network=network))
    (same, gap), x = res.params.iloc[0], nodes["x"].to_numpy()
    was_same, (own, other) = np.array([1, 0, 1]), (x[ROWS[end]] for end in ("sender", "receiver"))
    for changes, expected in [
        ({"group_i": "c"}, same * (np.array([0, 1, 0]) - was_same)),
        ({"x_i": 5}, gap * (np.abs(5 - other) - np.abs(own - other))),
        ({"same(group)": 0}, -same * was_same),
    ]:
        np.testing.assert_allclose(ratios(res, ROWS, **changes), np.exp(expected))
    for changes, message in [
        ({"group_i": "z"}, "never saw"),
        ({"x_i": "far"}, "has numbers"),
        ({"x_j": np.nan}, "missing or infinite"),
    ]:
        with pytest.raises(InputError, match=message):
            res.get_prediction(ROWS.assign(**changes))


def test_a_lag_has_a_column_of_its_own():
    table = panel(n_years=4)
    res, rows = static(panel_model("~ lag(tariff)", table)), table.query("year > 2000")
    rows = rows[res.predict(rows) > 0]
    low, high = (ratios(res, rows, **{"lag(tariff)": x}) for x in (0, 1))
    np.testing.assert_allclose(high / low, np.exp(res.params.iloc[0, 0]))
    with pytest.warns(ValueWarning, match="moves no lag"):
        np.testing.assert_allclose(ratios(res, rows, tariff=0), 1)


@pytest.mark.filterwarnings("ignore:Some terms were dropped")
@pytest.mark.parametrize(
    ("formula", "changes"),
    [("~ same(group) + x_i", {"x_i": 3}), ("~ group_i:group_j", {"group_j": "b"})],
)
def test_a_change_that_the_node_effects_would_take_up(formula, changes):
    res = static(model_of(formula, make_events(), make_nodes()))
    with pytest.warns(ValueWarning, match="was absorbed"):
        res.get_prediction(ROWS.assign(**changes))


def test_a_term_with_no_estimate_at_the_time():
    table = panel(n=12).assign(fta=lambda x: x["fta"] * (x["year"] > 2000))
    res = panel_model("~ tariff + fta", table).fit(1, bandwidth=0.1)
    assert np.isfinite(res.get_prediction(table).se_mean).all()
    with pytest.warns(EstimationWarning, match="a changed term has no estimate"):
        found = res.get_prediction(table.assign(fta=1))
    assert (np.isnan(found.predicted_mean) == (table["year"] == 2000)).all()


@pytest.mark.parametrize(
    ("term", "value", "message"),
    [
        ("np.log(tariff)", 0, "no finite value"),
        ("C(np.round(tariff))", 7, "no level that the fit knows"),
        ("I(tariff / tariff.max())", 7, "learns from the data"),
    ],
)
def test_values_that_the_fit_cannot_evaluate(term, value, message):
    table = panel(n_years=1).drop(columns="year")
    events = make_events(9)
    events = events.merge(table[["sender", "receiver"]])
    res = static(model_of(f"~ {term}", events, dyads=table, risk_set="dyads"))
    with pytest.raises(InputError, match=message):
        res.get_prediction(table.assign(time=0.5, tariff=value))


def test_a_fit_that_was_saved_without_the_values():
    table = panel()
    record = static(panel_model("~ tariff", table)).record
    res = DCCoxNetworkResults(replace(record, model=replace(record.model, evaluator=None)))
    assert (res.get_prediction(table).se_mean > 0).all()
    with pytest.raises(InputError, match="saved without"):
        res.get_prediction(table.assign(tariff=0))
