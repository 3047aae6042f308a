"""Which rows count: subsets, missing values, dated tables and comparisons."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import dcnet
from dcnet import DCCoxNetwork, InputError
from tests.inputs.test_random_rows import KEYS, N_NODES, cells
from tests.networks import allow_thin, assert_same_fit, make_events, make_nodes
from tests.oracle import independent_columns, poisson

pytestmark = [allow_thin, pytest.mark.filterwarnings("ignore:(Left out|Dropped)")]
RNG = np.random.default_rng(0)
PANEL = cells(RNG, 6, False)
PANEL["y"] = RNG.poisson(np.exp(1.2 + 0.5 * PANEL["x"]))
PAIRS = PANEL.drop_duplicates(KEYS[:2])[[*KEYS[:2], "fixed"]]
LAG = "np.log1p(inertia(1))"


def fit(formula="~ x", data=PANEL, **options):
    options = {"dyads": data, "counts": "y"} | options
    return DCCoxNetwork.from_formula(formula, data, **options).fit(1, np.inf)


def assert_glm(res, rows, *names, undirected=False):
    sender, receiver = (np.eye(N_NODES)[rows[end]] for end in KEYS[:2])
    ends = sender + receiver if undirected else np.hstack([sender, receiver])
    x = np.column_stack([rows[list(names or "x")], ends[:, independent_columns(ends)]])
    wanted = poisson(rows["y"].to_numpy(float), x, np.zeros(len(x)))
    np.testing.assert_allclose(res.params.iloc[0], wanted[: len(names or "x")], atol=1e-6)


def lagged(rows):
    return rows.assign(lag=np.log1p(rows.groupby(KEYS[:2])["y"].shift())).query("time > 2000")


def summary(res):
    return " ".join(str(res.summary()).split())


def test_the_summary_accounts_for_every_row():
    loops = pd.DataFrame({"sender": 1, "receiver": 1, "time": [2001, 2002], "y": 1, "u": 0, "x": 0})
    rows = pd.concat([PANEL, loops], ignore_index=True)
    rows.loc[[1, 2], ["y", "u"]], rows.loc[[7, 8, 9], ["x", "u"]] = [np.nan, 0], [np.nan, 0]
    res = fit(data=rows, subset="u < 0.8", missing="drop", window=(2001, 2005))
    chosen = rows.query("u < 0.8 and sender != receiver")
    used, n_early = chosen.dropna().query("time > 2000"), (chosen["time"] == 2000).sum()
    n_out = (rows["u"] >= 0.8).sum()
    assert_glm(res, used)
    assert (
        f"Rows of data: 338 given, {len(used)} used. Left out: {n_out} by subset=, "
        f"2 for missing values, 2 as self-loops, 3 for missing covariates, {n_early} outside the"
    ) in summary(res)
    assert "a panel, whose left-out rows are not at risk (rows=)" in summary(res)
    assert np.isfinite(res.pooled().bse).all() and len(res.simulate(0))


def test_the_keyword_settles_what_the_tables_do_not_show():
    rows = PANEL[(PANEL["y"] > 0) | (PANEL["u"] < 0.3)]
    options = {"formula": "~ fixed", "data": rows, "dyads": PAIRS, "subset": "x < 1"}
    with pytest.raises(InputError, match=r'rows="panel".*rows="events"'):
        fit(**options)
    left_out = rows.query("x >= 1").index
    assert_glm(fit(**options, rows="panel"), PANEL.drop(left_out), "fixed")
    assert_glm(
        fit(**options, rows="events"), PANEL.assign(y=PANEL["y"] * (PANEL["x"] < 1)), "fixed"
    )
    assert_glm(fit(**options | {"subset": "time > 2001"}), PANEL.query("time > 2001"), "fixed")
    positive = PANEL.query("y > 0")
    with pytest.raises(InputError, match="looks like a panel"):
        fit(**options | {"data": positive})
    with pytest.warns(ValueWarning, match="close call.*no zeros"):
        fit(**options | {"data": pd.concat([positive, positive[::3]])})
    with pytest.raises(InputError, match="needs times in steps"):
        fit("~ 1", make_events(), dyads=None, counts=None, rows="panel")


def test_a_panel_row_with_no_time_is_no_zero():
    rows = PANEL.assign(time=PANEL["time"].mask(PANEL.index == 3))
    with pytest.raises(InputError, match="missing ids or times"):
        fit("~ fixed", rows, dyads=PAIRS, missing="drop")
    assert_glm(fit(data=rows, missing="drop", risk_set="dyads"), rows.dropna())


@pytest.mark.parametrize("order", [1, -1])
def test_rows_outside_the_subset_may_be_flawed(order):
    bad = PANEL["u"] > 0.8
    rows = PANEL.assign(x=PANEL["x"].mask(bad), y=PANEL["y"].mask(bad, -99))
    assert_glm(fit(data=rows, dyads=rows[::order], subset="y >= 0"), PANEL[~bad])
    inside = "sender < 7 and receiver < 7"
    res = fit(dyads=PANEL[::order], nodes=make_nodes()[:7], subset=inside)
    assert_glm(res, PANEL.query(inside))


def test_a_subset_picks_one_product_and_its_history():
    other = PANEL.assign(x=-PANEL["x"], y=PANEL["y"] + 3, product="b")
    rows = pd.concat([other, PANEL.assign(product="a")])
    res = fit(f"~ x + {LAG}", rows, subset="product == 'a'", window=(2001, None))
    assert_glm(res, lagged(PANEL), "x", "lag")


def test_rows_that_leave_a_panel_still_feed_history():
    kept, options = PANEL["u"] < 0.75, {"formula": f"~ x + {LAG}", "window": (2001, 2005)}
    wanted = lagged(PANEL).query("u < 0.75"), "x", "lag"
    assert_glm(fit(subset=kept, **options), *wanted)
    res = fit(data=PANEL.assign(x=PANEL["x"].where(kept)), missing="drop", **options)
    assert_glm(res, *wanted)
    assert res.predict(wanted[0], per_step=True).sum() == pytest.approx(res.nobs)
    with pytest.warns(ValueWarning, match="missing counts as zero"):
        fit(data=PANEL.assign(y=PANEL["y"].where(kept)), missing="drop", **options)


def test_a_subset_on_time_warns_of_the_history_that_it_cuts():
    options = {"formula": "~ np.log1p(inertia(0.2))", "dyads": None, "counts": None}
    with pytest.warns(ValueWarning, match="do not feed history.*window="):
        fit(data=make_events(), subset="time > 0.5", **options)
    fit(data=make_events(), subset="index % 2 == 1", **options)


def test_a_step_emptied_by_the_subset():
    events = PANEL.loc[PANEL.index.repeat(PANEL["y"]), KEYS].reset_index(drop=True)
    options = {"data": events, "dyads": PANEL.drop(columns="y"), "counts": None}
    assert_glm(fit(subset="time != 2003", **options), PANEL.query("time != 2003"))
    with pytest.warns(ValueWarning, match="close call.*empty_steps="):
        res = fit(subset="time != 2003 and sender != receiver + 1", **options)
    kept = PANEL.eval("time != 2003 and sender != receiver + 1")
    assert_glm(res, PANEL.assign(y=PANEL["y"] * kept))


def test_a_node_leaves_only_in_the_steps_of_its_missing_values():
    bloc = np.random.default_rng(1).integers(2, size=(N_NODES, 6)).astype(float)
    bloc[2, 3] = np.nan
    nodes = pd.DataFrame(bloc, columns=range(2000, 2006)).melt(var_name="time", ignore_index=False)
    gap = (
        bloc[PANEL["sender"], PANEL["time"] - 2000] - bloc[PANEL["receiver"], PANEL["time"] - 2000]
    )
    res = fit("~ absdiff(value)", nodes=nodes.reset_index(names="node"), dyads=None, missing="drop")
    assert_glm(res, PANEL.assign(x=abs(gap)).dropna())


@pytest.mark.parametrize("flaw", ["y", "x", "absent"])
def test_an_undirected_panel_that_lacks_a_direction(flaw):
    up = PANEL.query("sender < receiver")
    down = up.assign(sender=up["receiver"], receiver=up["sender"], y=up["y"].to_numpy()[::-1])
    wanted, kept = up.assign(y=up["y"] + down["y"]), up["u"] < 0.8
    down = down[kept] if flaw == "absent" else down.assign(**{flaw: down[flaw].where(kept)})
    options = {"data": pd.concat([up, down]), "network": "undirected"}
    assert_glm(fit(missing="drop", **options), wanted[kept], undirected=True)
    with pytest.raises(InputError, match="missing"):
        fit(**options)


def test_a_time_column_dates_rows_whether_or_not_a_pair_repeats():
    visits = PANEL.sample(frac=1, random_state=0).drop_duplicates(KEYS[:2])[KEYS].assign(visit=1)
    with pytest.warns(ValueWarning, match="holds only at the time in its column 'time'"):
        res = fit("~ visit", dyads=visits, dyad_fill=0)
    assert_glm(res, PANEL.merge(visits, how="left").fillna(0), "visit")
    # Without a fill these rows could not cover the window, so their times are a leftover.
    assert_glm(fit("~ fixed", dyads=PANEL.drop_duplicates(KEYS[:2])), PANEL, "fixed")


def test_a_period_holds_for_all_its_steps():
    months = pd.period_range("2000-10", periods=6, freq="M")
    rows = PANEL.assign(time=months[PANEL["time"] - 2000])
    rows["x"] = 1 * (rows["fixed"] > rows["time"].dt.year - 2000.5)
    yearly = rows.query("x == 1").assign(time=rows["time"].dt.asfreq("Y")).drop_duplicates(KEYS)
    assert_glm(fit(data=rows, dyads=yearly[[*KEYS, "x"]], dyad_fill=0), rows)
    assert_glm(fit(data=rows, window=(None, pd.Period("2000", "Y"))), rows[PANEL["time"] < 2003])
    with pytest.warns(ValueWarning, match="1 year apart.*periods"):
        starts = yearly[[*KEYS, "x"]].assign(time=yearly["time"].dt.start_time)
        fit(data=rows, dyads=starts, dyad_fill=0)


@pytest.mark.parametrize(
    ("pattern", "window"),
    [
        ("200{}-01-01", ("2002", "2005")),
        ("200{}-01-01", ("2002-12-31", "2005-12-31")),
        ("200{}-12-31", ("2002", "2005")),
        ("2020-0{}-15 12:00", ("2020-02", "2020-05")),
        ("2020-01-0{} 12:00", ("2020-01-02", "2020-01-05")),
    ],
)
def test_the_window_holds_the_steps_at_its_bounds_however_they_are_dated(pattern, window):
    rows = PANEL.assign(time=pd.to_datetime((PANEL["time"] - 1999).map(pattern.format)))
    res = fit(data=rows, window=window)
    assert_glm(res, PANEL.query("2001 <= time <= 2004"))
    assert res.model.window == tuple(rows["time"].iloc[[1, 4]])


@pytest.mark.parametrize(
    "query",
    [
        "time >= '03/03/2020'",
        "'02/03/2020' < `time` <= @last & y >= 0",
        "time.between('2020-03-03', @last)",
        "time not in ['3/1/2020', '03/02/2020']",
    ],
)
def test_a_subset_compares_dates_as_dates(query):
    rows = PANEL.assign(time=(PANEL["time"] - 1999).map("03/0{}/2020".format))
    res = fit(data=rows, time_format="%d/%m/%Y", subset=query, eval_env={"last": "01/12/2020"})
    assert_glm(res, PANEL.query("time >= 2002"))


def test_masks_of_other_libraries():
    polars, pyarrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    marks = [None if u > 0.9 else u < 0.7 for u in PANEL["u"]]
    for mask in (polars.Series(marks), pyarrow.array(marks), pd.Series(marks, dtype="boolean")):
        assert_glm(
            fit(subset=mask, counts=polars.Series(PANEL["y"].tolist())), PANEL.query("u < 0.7")
        )


def test_nodes_that_the_subset_leaves_out_are_named_where_they_matter():
    options = {"data": make_events(), "dyads": None, "counts": None, "effects": "sender"}
    options |= {"formula": "~ 1", "subset": "sender < 11 and receiver < 11"}
    with pytest.warns(ValueWarning, match=r"1 node with no event in the subset \(11\)"):
        res = fit(**options)
    assert_same_fit(res, fit(nodes=make_nodes()[:11], **options))


def test_nothing_in_a_formula_is_ignored_or_applied_twice():
    with pytest.raises(InputError, match=r"write '\+ offset\(-\(fixed\)\)'"):
        fit("~ x - offset(fixed)")
    with pytest.warns(ValueWarning, match="'fixed' is not in the formula"):
        fit("~ x - fixed")
    assert_glm(fit("~ x * fixed - x:fixed - 1"), PANEL, "x", "fixed")
    for counts in ("y", PANEL["y"]):
        res = fit("~ np.log1p(inertia(1, weight='y'))", counts=counts, window=(2001, None))
        assert_glm(res, lagged(PANEL), "lag")


def test_only_fits_of_one_outcome_are_compared():
    gappy = PANEL.assign(u=PANEL["u"].mask(PANEL.index == PANEL["y"].idxmin()))
    others = {
        "risk sets": fit("~ x + u", gappy, missing="drop"),
        "units: amounts": fit(amounts=True),
        "events": fit(data=PANEL.assign(y=PANEL["y"].to_numpy()[::-1])),
    }
    for cause, other in others.items():
        with pytest.raises(InputError, match=f"different {cause}"):
            dcnet.compare({"a": fit(), "b": other})
    alike = (
        fit(subset="time > 2000 and u < 0.8"),
        fit(data=PANEL.query("time > 2000 and u < 0.8"), risk_set="dyads"),
    )
    assert dcnet.compare(dict(enumerate(alike)))["difference"].abs().max() < 1e-6
