"""lag() and lead() against the same columns shifted by hand."""

import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import dcnet
from dcnet import DCCoxNetwork, InputError
from tests.networks import allow_thin, dated, make_dyads, make_events, make_nodes, trade_panel

pytestmark = allow_thin
PAIR, UNLAGGED = ["sender", "receiver"], "with no value for a lag or lead"


def panel(kept=1.0, step=1):
    table = trade_panel(9, 7, np.random.default_rng(0), kept, mean_count=8)
    return table.assign(year=2000 + step * (table["year"] - 2000))


def yearly_nodes():
    node, year = (x.ravel() for x in np.indices((9, 7)))
    gdp = np.random.default_rng(1).lognormal(size=len(node))
    return pd.DataFrame({"node": node, "year": 2000 + year, "gdp": gdp})


def shifted(table, keys, column, by):
    """The column as it was `by` earlier, or NaN where the table has no such row."""
    earlier = table.assign(year=table["year"] + by).set_index([*keys, "year"])[column]
    return earlier.reindex(pd.MultiIndex.from_frame(table[[*keys, "year"]])).to_numpy()


def fit(formula, table, nodes=None, **options):
    options = {"dyads": table, "time": "year", "counts": "trade"} | options
    options.setdefault("risk_set", "all" if "dyad_fill" in options else "dyads")
    return DCCoxNetwork.from_formula(formula, table, nodes, **options).fit(3, bandwidth=np.inf)


def assert_same(found, expected):
    assert found.nobs == expected.nobs and found.model.window == expected.model.window
    assert np.isfinite(expected.params).all().all()
    np.testing.assert_allclose(found.params, expected.params, atol=1e-7)
    np.testing.assert_allclose(found.bse, expected.bse, atol=1e-7)


@pytest.mark.parametrize("kept", [1.0, 0.85])
@pytest.mark.parametrize(
    ("term", "step", "by"),
    [
        ("lag(tariff)", 1, 1),
        ("lag(tariff, 2)", 1, 2),
        ("lead(tariff, k=1)", 1, -1),
        ("lag(tariff)", 4, 4),
        ("lag(lead(tariff), 3)", 1, 2),
        ("np.log(lag(np.exp(tariff)))", 1, 1),
    ],
)
def test_a_panels_own_column(term, step, by, kept):
    table = panel(kept, step)
    by_hand = table.assign(x=shifted(table, PAIR, "tariff", by)).dropna()
    found = fit(f"~ fta + {term}", table.sample(frac=1, random_state=0))
    assert_same(found, fit("~ fta + x", by_hand))
    lost = len(table) - len(by_hand)
    assert found.record.model.description.rows[UNLAGGED] == lost
    assert f"{lost} {UNLAGGED}" in " ".join(found.summary().as_text().split())


@pytest.mark.parametrize("kind", ["date", "period"])
def test_a_width_equals_its_steps(kind):
    table = panel()
    dates = pd.to_datetime(table["year"].astype(str))
    on_dates = table.assign(year=dates if kind == "date" else dates.dt.to_period("Y"))
    found, expected = fit("~ lag(tariff, '2Y')", on_dates), fit("~ lag(tariff, 2)", table)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-7)


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("np.log(lag(gdp_i)):tariff", "np.log(old_i):tariff"),
        ("lag(np.log(gdp_i) * np.log(gdp_j))", "I(np.log(old_i) * np.log(old_j))"),
        ("absdiff(lag(gdp)) + absdiff(gdp)", "absdiff(old) + absdiff(gdp)"),
        ("lag(absdiff(gdp))", "absdiff(old)"),
    ],
)
def test_columns_of_nodes(term, plain):
    table, nodes = panel(), yearly_nodes()
    by_hand = nodes.assign(old=shifted(nodes, ["node"], "gdp", 1)).dropna()
    expected = fit(f"~ {plain}", table.query("year > 2000"), by_hand)
    assert_same(fit(f"~ {term}", table, nodes), expected)


def test_a_balanced_panel_needs_no_risk_set():
    assert_same(fit("~ lead(tariff)", panel(), risk_set="all"), fit("~ lead(tariff)", panel()))


def test_a_missing_year_is_not_bridged():
    table = panel().query("year != 2003")
    by_hand = table.assign(x=shifted(table, PAIR, "tariff", 1)).dropna()
    assert set(by_hand["year"]) == {2001, 2002, 2005, 2006}
    assert_same(fit("~ lag(tariff)", table), fit("~ x", by_hand))


def test_a_missing_value_takes_only_the_row_that_reads_it():
    table = panel()
    table.loc[table.index[::11], "tariff"] = np.nan
    by_hand = table.assign(x=shifted(table, PAIR, "tariff", 1)).dropna(subset="x")
    assert_same(fit("~ lag(tariff)", table), fit("~ x", by_hand))


@pytest.mark.parametrize(
    "choice", [{"subset": "year % 2 == 0"}, {"subset": "year > 2002"}, {"window": (2003, 2005)}]
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_the_sample_does_not_change_a_lag(choice):
    table = panel()
    by_hand = table.assign(x=shifted(table, PAIR, "tariff", 1)).dropna()
    assert_same(fit("~ lag(tariff)", table, **choice), fit("~ x", by_hand, **choice))


def test_an_undirected_panel():
    table = panel().query("sender < receiver")
    by_hand = table.assign(x=shifted(table, PAIR, "tariff", 1)).dropna()
    turned = table.copy()
    turned.loc[table["year"] % 2 == 0, PAIR] = table[PAIR[::-1]].set_axis(PAIR, axis=1)
    options = {"network": "undirected"}
    assert_same(fit("~ lag(tariff)", turned, **options), fit("~ x", by_hand, **options))


def test_pairs_that_sparse_dyads_omit_have_the_fill_value():
    table = panel()
    by_hand = table.assign(x=shifted(table, PAIR, "fta", 1)).dropna()
    sparse = table.query("fta == 1")[[*PAIR, "year", "fta"]]
    assert_same(fit("~ lag(fta)", table, dyads=sparse, dyad_fill=0), fit("~ x", by_hand))


def test_spells_in_continuous_time_move_by_the_width():
    events, dyads = dated(make_events()), make_dyads()
    day = pd.Timestamp("2001-01-01") + pd.to_timedelta(300 + 50 * dyads["w"].round(1), unit="D")
    spells = dyads.assign(on=1, start=day, stop=day + pd.Timedelta(days=200)).query("w > -0.5")
    later = spells.assign(**{x: spells[x] + pd.Timedelta(days=90) for x in ("start", "stop")})

    def run(formula, table):
        options = {"dyads": table, "dyad_fill": 0, "spells": ("start", "stop")}
        return DCCoxNetwork.from_formula(formula, events, **options).fit(1, bandwidth=np.inf)

    assert_same(run("~ lag(on, '90D')", spells), run("~ on", later))


def test_a_users_own_lag_wins():
    table = panel()

    def lag(x):
        return x**2

    own = fit("~ lag(tariff)", table, eval_env={"lag": lag})
    assert_same(own, fit("~ I(tariff ** 2)", table))
    assert_same(fit("~ lag", table.assign(lag=table["tariff"])), fit("~ tariff", table))


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("history", ["", " + np.log1p(inertia(1))"])
def test_saving_and_predicting(history):
    table = panel()
    by_hand = table.assign(x=shifted(table, PAIR, "tariff", 1))
    found = fit(f"~ lag(tariff){history}", table)
    expected = fit(f"~ x{history}", by_hand.fillna(0), window=(2001, 2006))
    found.save(file := io.BytesIO())
    loaded = dcnet.load(io.BytesIO(file.getvalue()))
    rows = table.query("year > 2000")
    np.testing.assert_allclose(loaded.predict(rows), expected.predict(rows), rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(tariff, -1)", "not negative"),
        ("lag(tariff, 1, 2)", "takes a column"),
        ("lag(3)", "takes a column"),
        ("lag(tariff, 0.5)", "no whole number"),
        ("lag(tariff, 20)", "No row of events has a value"),
        ("lag(inertia(1))", "not a history term"),
    ],
)
def test_errors(term, message):
    with pytest.raises(InputError, match=message):
        fit(f"~ {term}", panel())


def test_a_column_that_never_changes_gets_a_note():
    with pytest.warns(ValueWarning, match="hold throughout"):
        DCCoxNetwork.from_formula("~ absdiff(lag(x, 0.1))", make_events(), make_nodes())


def test_trade_in_every_fourth_year(real_data):
    (flows,) = real_data("trade", "flows")
    flows = flows.rename(columns={"exporter": "sender", "importer": "receiver"})
    flows = flows[flows[PAIR].max(axis=1) < "G"]
    by_hand = flows.assign(x=flows.sort_values("year").groupby(PAIR)["rta"].shift(4)).dropna()
    options = {"subset": "year % 4 == 2", "self_loops": "keep"}
    assert_same(fit("~ rta + lag(rta, 4)", flows, **options), fit("~ rta + x", by_hand, **options))
