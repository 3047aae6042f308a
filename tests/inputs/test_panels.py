"""Panels, amounts and offsets, against statsmodels' GLM on the explicit rows."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dcnet
from dcnet import DCCoxNetwork, InputError
from dcnet._cli import main
from tests.networks import allow_thin, trade_panel
from tests.oracle import independent_columns

pytestmark = allow_thin
FORMULA = "~ fta + np.log(dist)"
PANEL = trade_panel(12, 5, np.random.default_rng(0))
FULL = trade_panel(12, 5, np.random.default_rng(1), kept=1, mean_count=3)


def model(table=PANEL, formula=FORMULA, **options):
    options = {"dyads": table, "time": "year", "counts": "trade", "risk_set": "dyads"} | options
    return DCCoxNetwork.from_formula(formula, table, **options)


def glm(rows, z=None, offset=None, by="year"):
    """Poisson regression with node-year dummies, and errors clustered by dyad."""
    z = np.column_stack([rows["fta"], np.log(rows["dist"])] if z is None else z)
    groups = [rows.groupby([end, by]).ngroup() for end in ("sender", "receiver")]
    dummies = np.hstack([pd.get_dummies(group).to_numpy(float) for group in groups])
    dyad = np.sort(rows[["sender", "receiver"]], axis=1) @ [1000, 1]
    x = np.hstack([z, dummies[:, independent_columns(dummies)]])
    fit = sm.GLM(rows["trade"].to_numpy(), x, sm.families.Poisson(), offset=offset).fit(
        tol=1e-11, cov_type="cluster", cov_kwds={"groups": dyad, "use_correction": False}
    )
    return fit.params[: z.shape[1]], fit.bse[: z.shape[1]], fit.mu


def assert_equal(point, wanted):
    np.testing.assert_allclose(point.params, wanted[0], atol=1e-6)
    np.testing.assert_allclose(point.bse, wanted[1], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kept", [0.85, 0.6])
def test_each_step_and_the_default_pooled_fit_equal_the_glm(seed, kept):
    table = trade_panel(14, 4, np.random.default_rng(seed), kept)
    res = model(table).fit("steps", 0.5, small_sample=False)
    assert list(res.times) == [2000, 2001, 2002, 2003]
    for year, rows in table.groupby("year"):
        assert_equal(res.at(year), glm(rows))
    assert_equal(model(table).fit(small_sample=False).pooled(), glm(table))
    np.testing.assert_allclose(res.pooled().params, model(table).fit().pooled().params)


def test_a_few_pairs_of_many_nodes():
    table = trade_panel(40, 3, np.random.default_rng(0), 1)
    table = table[(table["sender"] - table["receiver"]) % 40 < 9]
    assert_equal(model(table).fit(small_sample=False).pooled(), glm(table))


@pytest.mark.parametrize("years", [[1986, 1990, 1994, 1998, 2002], [2000, 2001, 2004, 2011, 2013]])
def test_every_fourth_year_and_irregular_waves(years):
    table = FULL.assign(year=np.array(years)[FULL["year"] - 2000])
    panel = model(table, risk_set="all")
    res = panel.fit(small_sample=False)
    assert panel.window == (years[0], years[-1]) and res.params.shape == (50, 2)
    assert list(panel.fit("steps").times) == years
    assert res.params.notna().all().all()
    assert_equal(res.pooled(), glm(table))
    assert_equal(
        panel.fit(1, np.inf, small_sample=False).pooled(), glm(table.assign(all=1), by="all")
    )
    assert ("not observed" in str(res.summary())) == (years[0] == 2000)
    assert set(res.simulate(0)["year"]) == set(years)
    rows = table[table["year"] == years[2]]
    np.testing.assert_allclose(res.predict(rows, per_step=True), glm(rows)[2], rtol=1e-5)


def test_waves_with_no_step_say_what_to_pass():
    table = FULL.assign(year=np.sqrt(FULL["year"] - 1999))
    with pytest.raises(InputError, match=r"no step\. Pass time_step="):
        model(table)
    nodes = pd.DataFrame({"node": range(13), "start": [None] * 12 + [1.5]})
    with pytest.raises(InputError, match="waves with no regular step"):
        model(table, "~ 1", nodes=nodes, spells=("start", None), dyads=None, risk_set="all")
    assert_equal(model(table, time_step=0.1).fit(small_sample=False).pooled(), glm(FULL))


@pytest.mark.parametrize("bandwidth", ["auto", "cv", 1.5])
@pytest.mark.parametrize("sparse", [False, True])
def test_nothing_depends_on_the_unit_of_amounts(bandwidth, sparse):
    table = PANEL
    if sparse:
        table = trade_panel(15, 12, np.random.default_rng(0))
        table["trade"] *= np.random.default_rng(1).random(len(table)) < 0.15
    first, *others = (
        model(table.assign(trade=table["trade"] * unit)).fit(5, bandwidth)
        for unit in (1, 1e-9, 1e9)
    )
    for res, unit in zip(others, (1e-9, 1e9), strict=True):
        assert res.bandwidth == pytest.approx(first.bandwidth, rel=1e-4)
        for member in (
            lambda r: r.summary_frame(),
            lambda r: r.pooled().conf_int(),
            lambda r: r.node_effects(),
            lambda r: r.test_trend(n_boot=19, rng=0).parts,
            lambda r: r.test_heterogeneity(n_boot=19, rng=0).parts,
        ):
            pd.testing.assert_frame_equal(member(res), member(first), rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(res.baseline / unit, first.baseline, rtol=1e-3)


def test_whole_dollars_are_amounts_too():
    dollars = PANEL.assign(trade=(PANEL["trade"] * 1e6).round())
    np.testing.assert_allclose(model(dollars).fit(3).n_eff, model().fit(3).n_eff, rtol=1e-5)
    as_events, as_amounts = (model(FULL, amounts=flag).fit(3, 0.5).n_eff for flag in (None, True))
    assert (as_amounts < as_events).all().all()


def test_what_needs_whole_events_says_so():
    res = model().fit(3)
    for call in (
        res.simulate,
        lambda: model().fit(cov_type="events"),
        lambda: model().fit(method="paper"),
    ):
        with pytest.raises(InputError, match="needs whole events"):
            call()
    gof = res.gof()
    assert np.isnan(gof.dispersion) and "needs whole events" in gof.verdict
    np.testing.assert_allclose(
        gof.senders.loc[2004].T, [PANEL.groupby("sender")["trade"].sum()] * 2, 1e-6
    )
    with pytest.raises(InputError, match="whole numbers"):
        model(amounts=False)


@pytest.mark.parametrize("formula", [FORMULA, "~ 1"])
def test_an_absent_pair_year_is_an_error_by_default(formula):
    with pytest.raises(InputError, match='risk_set="dyads"'):
        model(formula=formula, risk_set="all")
    with pytest.raises(InputError, match="within one step"):
        model(pd.concat([PANEL, PANEL[:1]]), formula)


def test_rows_that_are_missing_or_not_chosen_are_no_zeros():
    chosen = PANEL["tariff"] > 0.2
    wanted = glm(PANEL[chosen])
    assert_equal(model(subset=chosen).fit(small_sample=False).pooled(), wanted)
    with pytest.warns(UserWarning, match="missing values"):
        gaps = model(PANEL.assign(trade=PANEL["trade"].where(chosen)), missing="drop")
    assert_equal(gaps.fit(small_sample=False).pooled(), wanted)


def test_rows_of_zero_define_nodes_and_the_window():
    table = FULL.assign(trade=FULL["trade"] * (FULL["year"] < 2004))
    table.loc[(table["sender"] == 11) | (table["receiver"] == 11), "trade"] = 0
    res = model(table, "~ 1", dyads=None, risk_set="all").fit("steps")
    assert res.model.window == (2000, 2004)
    assert res.node_effects().index.levels[1].tolist() == list(range(12))


def test_a_panel_of_nodes():
    rng = np.random.default_rng(0)
    nodes = pd.MultiIndex.from_product([range(12), range(2000, 2005)], names=["node", "year"])
    bloc = pd.Series(rng.integers(2, size=60), nodes, name="bloc")
    ends = [
        bloc.loc[list(zip(FULL[end], FULL["year"], strict=True))].to_numpy()
        for end in FULL.columns[:2]
    ]
    panel = model(FULL, "~ same(bloc)", nodes=bloc.reset_index(), dyads=None, risk_set="all")
    assert_equal(panel.fit(small_sample=False).pooled(), glm(FULL, [ends[0] == ends[1]]))


def test_an_offset_has_the_coefficient_one():
    res = model(formula="~ fta + offset(-np.log(dist)) + offset(tariff)").fit(small_sample=False)
    offset = (PANEL["tariff"] - np.log(PANEL["dist"])).to_numpy()
    assert_equal(res.pooled(), glm(PANEL, [PANEL["fta"]], offset))
    first = (PANEL["year"] == 2000).to_numpy()
    wanted = glm(PANEL[first], [PANEL["fta"][first]], offset[first])[2]
    np.testing.assert_allclose(res.predict(PANEL[first]), wanted, rtol=1e-5)


def test_an_offset_of_nodes_in_continuous_time():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=15), np.arange(15) % 2
    exog = np.dstack([g[:, None] == g, -abs(x[:, None] - x)])
    events = dcnet.simulate(np.full(15, 3), np.zeros(15), [0.5, 1], exog, rng=rng)
    fitted = DCCoxNetwork.from_formula("~ same(g) + offset(-absdiff(x))", events, {"g": g, "x": x})
    i, j = np.nonzero(1 - np.eye(15))
    counts = np.histogram2d(events["sender"], events["receiver"], [np.arange(16)] * 2)[0]
    rows = pd.DataFrame({"sender": i, "receiver": j, "year": 0, "trade": counts[i, j]})
    res = fitted.fit(1, np.inf, small_sample=False)
    assert_equal(res.pooled(), glm(rows, [exog[i, j, 0]], exog[i, j, 1]))
    assert not res.gof().overdispersed
    assert fitted.fit(1, "cv").bandwidth.nodes > 0.1


@pytest.mark.parametrize(
    "term", ["offset(tariff):fta", "I(2 * offset(tariff))", "offset(inertia(1))", "offset(dist)"]
)
def test_offsets_that_make_no_sense(term):
    with pytest.raises(InputError, match="offset"):
        model(formula=f"~ fta + {term}")


def test_saving_figures_and_the_command(tmp_path, capsys):
    res, file = model(formula="~ fta + offset(tariff)").fit(), io.BytesIO()
    res.save(file)
    loaded = dcnet.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_series_equal(loaded.predict(PANEL), res.predict(PANEL))
    res.report(tmp_path / "report.html", n_boot=19)
    assert "Not available" not in (tmp_path / "report.html").read_text()
    FULL.to_csv(path := str(tmp_path / "panel.csv"), index=False)
    arguments = ["fit", path, "--dyads", path, "--formula", FORMULA, "--time", "year"]
    assert main([*arguments, "--counts", "trade", "--times", "steps", "--time-step", "1"]) == 0
    assert "each step alone" in capsys.readouterr().out
    assert main([*arguments, "--time-step", "none"]) == 1
