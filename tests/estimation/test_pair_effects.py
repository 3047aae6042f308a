"""Pair effects and constant terms in panels, against a GLM with a dummy for every effect."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import dcnet
from tests.oracle import independent_columns

PLAIN = {"bandwidth": 0.5, "times": "steps", "bias_correction": False, "small_sample": False}
YEARS = [2000, 2001, 2002, 2003]


def panel(seed=0, n=12, level=1.5, undirected=False):
    rng = np.random.default_rng(seed)
    i, j, year = np.indices((n, n, len(YEARS))).reshape(3, -1)
    ties, far = rng.normal(size=(2, n, n))
    nodes = rng.normal(0, 0.5, (2, n, len(YEARS)))
    table = pd.DataFrame({"sender": i, "receiver": j, "time": 2000 + year, "far": far[i, j]})
    table["x"], table["w"] = (
        rng.normal(size=len(i)),
        1.0 * (year >= rng.integers(6, size=(n, n))[i, j]),
    )
    log = level + ties[i, j] + nodes[0, i, year] + nodes[1, j, year]
    log += 0.3 * table["x"] + 0.5 * table["w"] - 0.1 * year * table["far"]
    table["y"] = rng.poisson(np.exp(log))
    return table[i < j if undirected else i != j].reset_index(drop=True)


def model_of(table, formula, **options):
    options = {"pair_effects": True, "rich_panel": True, "amounts": False} | options
    return dcnet.DCCoxNetwork.from_formula(formula, table, dyads=table, counts="y", **options)


def dummies(*keys):
    codes = pd.MultiIndex.from_arrays(keys).factorize()[0]
    return np.eye(codes.max() + 1)[codes]


def effects_of(table, pair_effects=True, network="directed", effects="both"):
    i, j, time = (table[name].to_numpy() for name in ("sender", "receiver", "time"))
    ends = np.hsplit(dummies(np.append(i, j), np.tile(time, 2)).T, 2)
    sides = {"both": [x.T for x in ends], "sender": [ends[0].T], "receiver": [ends[1].T]}
    parts = [sum(sides["both"])] if network == "undirected" else sides.get(effects, [dummies(time)])
    pair = (np.minimum(i, j), np.maximum(i, j)) if pair_effects == "symmetric" else (i, j)
    return np.hstack([*parts, dummies(*pair)] if pair_effects else parts)


def separated(x, y):
    """The rows with no event whose rate some direction takes to zero, by a linear programme."""
    zero, k = x[y == 0], x.shape[1]
    found = optimize.linprog(
        np.append(np.zeros(k), -np.ones(len(zero))),
        np.hstack([zero, np.eye(len(zero))]),
        np.zeros(len(zero)),
        np.hstack([x[y > 0], np.zeros(((y > 0).sum(), len(zero)))]),
        np.zeros((y > 0).sum()),
        [(None, None)] * k + [(0, 1)] * len(zero),
    )
    marked = np.zeros(len(y), bool)
    marked[y == 0] = found.x[k:] > 0.5
    return marked


def glm(table, constant, varying=(), changes=(), cluster=True, **options):
    """The coefficients by name, or by (name, year), and their covariance."""
    columns = {name: table[name] for name in constant}
    for name in (*varying, *changes):
        years = YEARS[name in changes :]
        columns |= {(name, year): table[name] * (table["time"] == year) for year in years}
    z, absorbed = np.column_stack(list(columns.values())), effects_of(table, **options)
    kept = ~separated(absorbed, table["y"].to_numpy())
    table, z, absorbed = table[kept], z[kept], absorbed[kept]
    x = np.hstack([z, absorbed[:, independent_columns(absorbed)]])
    ends = table[["sender", "receiver"]].to_numpy()
    ends = ends if options.get("network") == "bipartite" else np.sort(ends, axis=1)
    errors = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": ends @ [100, 1], "use_correction": False},
    }
    fit = sm.GLM(table["y"].to_numpy(), x, sm.families.Poisson()).fit(
        tol=1e-12, **errors if cluster else {}
    )
    own, names = slice(z.shape[1]), pd.Index(list(columns), tupleize_cols=False)
    return pd.Series(fit.params[own], names), pd.DataFrame(fit.cov_params()[own, own], names, names)


def assert_same(res, params, cov, tolerance=1e-6):
    for k, key in enumerate(params.index):
        name, year = key if isinstance(key, tuple) else (key, YEARS[1])
        assert res.params.loc[year, name] == pytest.approx(params.iloc[k], abs=tolerance)
        assert res.bse.loc[year, name] == pytest.approx(cov.iloc[k, k] ** 0.5, rel=100 * tolerance)


KINDS = [
    {},
    {"pair_effects": "symmetric"},
    {"pair_effects": False},
    {"network": "undirected"},
    {"network": "bipartite", "risk_set": "dyads"},
    {"effects": "sender"},
    {"effects": "receiver", "pair_effects": "symmetric"},
    {"effects": "none"},
]


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_constant_and_varying_terms_equal_the_glm(options):
    table = panel(undirected=options.get("network") == "undirected")
    res = model_of(table, "~ x + w", **options).fit(constant="w", **PLAIN)
    params, cov = glm(table, ["w"], ["x"], **{k: x for k, x in options.items() if k != "risk_set"})
    assert_same(res, params, cov)
    assert res.cov_params().loc[(2001, "x"), "w"] == pytest.approx(cov.iloc[2, 0], rel=1e-3)
    change = res.coef_changes(2001, 2003)
    assert change.loc["x", "estimate"] == pytest.approx(params.iloc[4] - params.iloc[2], abs=1e-6)
    variance = cov.iloc[2, 2] + cov.iloc[4, 4] - 2 * cov.iloc[2, 4]
    assert change.loc["x", "std_err"] == pytest.approx(variance**0.5, rel=1e-4)
    assert change.loc["w", ["estimate", "std_err"]].tolist() == [0, 0]


def test_changes_need_nothing_that_lasts():
    table = panel()
    change = model_of(table, "~ x", pair_effects=False).fit(**PLAIN).coef_changes(2000, 2002)
    params, cov = glm(table, [], ["x"], pair_effects=False)
    contrast = np.array([-1, 0, 1, 0])
    expected = contrast @ params, np.sqrt(contrast @ cov.to_numpy() @ contrast)
    assert_allclose(change.loc["x", ["estimate", "std_err"]], expected, rtol=1e-5)


@pytest.mark.parametrize("baseline", ["smooth", "common", "sender"])
def test_a_fixed_term_keeps_its_change(baseline):
    table = panel(1)
    res = model_of(table, "~ x + w + far").fit(constant=["x"], baseline=baseline, **PLAIN)
    assert_same(res, *glm(table, ["x"], ["w"], ["far"]))
    assert res.params["far"].iloc[0] == res.bse["far"].iloc[0] == 0
    assert "far, change since 2000" in str(res.summary())
    assert res.summary_frame()["meaning"][:3].tolist() == ["level", "level", "change since 2000"]
    assert res.plot("far").axes[0].get_title() == "far, change since 2000"
    assert res.test_trend("coef", terms="far", rng=0).pvalue < 0.05
    band, pointwise = res.conf_int(simultaneous=True), res.conf_int()
    assert (band["far"]["upper"] > pointwise["far"]["upper"]).tolist() == [False, True, True, True]
    assert band["x"].equals(pointwise["x"])


def test_a_level_that_only_the_effects_together_absorb_is_lost():
    table = panel(2)
    table["mixed"] = table["far"] + np.sin(table["sender"] * table["time"])
    res = model_of(table, "~ mixed").fit(**PLAIN)
    assert_same(res, *glm(table, [], [], ["mixed"]))


def test_a_constant_term_that_is_absorbed_has_no_number():
    with pytest.warns(EstimationWarning, match=r"'far'.* absorbed by the pair effects"):
        res = model_of(table := panel(), "~ far + w").fit(constant=True, **PLAIN)
    assert res.params["far"].isna().all() and res.params_raw["far"].isna().all()
    assert_same(res, *glm(table, ["w"]))
    assert "far absorbed" in " ".join(str(res.summary()).split())


def test_a_change_that_no_pair_spans_has_no_number():
    table = panel()
    table = table[(table["time"] < 2002) == ((table["sender"] + table["receiver"]) % 3 == 0)]
    with pytest.warns(EstimationWarning, match="absorbed by the pair effects at 2 of 4"):
        res = model_of(table, "~ far", risk_set="dyads").fit(**PLAIN)
    assert res.params["far"].isna().tolist() == [False, False, True, True]


def test_terms_by_year_count_from_the_last():
    table = panel().eval("year = time")
    with pytest.warns(EstimationWarning, match=r"\[2003\]'\) are absorbed"):
        res = model_of(table, "~ w + far:C(year)").fit(constant=True, **PLAIN)
    params = glm(table, ["w"], [], ["far"])[0].to_numpy()
    expected = np.r_[params[0], np.r_[0, params[1:3]] - params[3], np.nan]
    assert_allclose(res.params.iloc[0], expected, atol=1e-6)
    assert "count from it" in " ".join(str(res.summary()).split())


def test_a_failed_joint_fit_gives_no_rates():
    with pytest.warns(ConvergenceWarning):
        res = model_of(table := panel(), "~ x").fit(2, maxiter=1)
    assert res.params.isna().all().all() and "did not converge" in str(res.summary())
    with pytest.raises(dcnet.InputError, match="larger maxiter"):
        res.predict(table)


def test_nodes_with_one_partner_identify_nothing():
    table = panel().query("receiver == (sender + 1) % 12")
    with pytest.raises(dcnet.InputError, match="No term of the formula is identified"):
        model_of(table, "~ x", risk_set="dyads", effects="sender")


@pytest.mark.parametrize("seed", range(3))
def test_thin_panels_count_what_leaves_them(seed):
    table = panel(seed, n=16, level=-3.0)
    res = model_of(table, "~ x").fit(constant=True, **PLAIN)
    assert_same(res, *glm(table, ["x"]), tolerance=1e-4)
    totals = table.groupby(["sender", "receiver"])["y"].transform("sum")
    rest = table[totals > 0]
    is_separated = separated(effects_of(rest), rest["y"].to_numpy())
    rest, n_rows = rest[~is_separated], (~is_separated).sum()
    while (alone := (x := effects_of(rest))[:, x.sum(axis=0) == 1].any(axis=1)).any():
        rest = rest[~alone]
    text = " ".join(str(res.summary()).split())
    assert f"{(totals == 0).sum() // 4} pairs with no event; {n_rows - len(rest)} singleton" in text
    assert f"; {is_separated.sum()} separated row" in text


def test_the_correction_is_the_jackknife_over_dyads():
    table = panel(3, n=10)
    res = model_of(table, "~ x + w").fit("steps", 0.5, constant=True)
    totals = sum(table.groupby(end)["y"].sum() for end in ("sender", "receiver"))
    assert totals.is_unique
    rank = totals.rank().to_numpy(int) - 1
    fold = (rank[table["sender"]] + rank[table["receiver"]]) % 10
    whole, parts = (
        glm(table, ["x", "w"])[0],
        [glm(table[fold != k], ["x", "w"])[0] for k in range(10)],
    )
    assert_allclose(res.params_raw.iloc[0], whole, atol=1e-7)
    assert_allclose(res.params.iloc[0], 10 * whole - 9 * np.mean(parts, axis=0), atol=1e-5)
    assert res.pooled().params.equals(res.params.iloc[0].rename(None))


def test_a_smoothed_curve_has_a_smoothed_correction():
    model = model_of(panel(3), "~ x")
    alone, wide = (model.fit("steps", width) for width in (0.5, 1e6))
    assert alone.bias["x"].std() > 1e-4
    assert_allclose(wide.record.lasting.correction.moves.std(axis=1), 0, atol=1e-9)


def test_results_do_not_depend_on_how_the_table_is_written():
    table = panel(4)
    names = np.random.default_rng(0).permutation(12)
    other = table.sample(frac=1, random_state=0).assign(
        sender=lambda x: names[x["sender"]],
        receiver=lambda x: names[x["receiver"]],
        y=lambda x: x["y"] / 1000,
        x=lambda x: x["x"] + 50,
    )
    first, second = (
        model_of(x, "~ x + w + far", amounts=True).fit("steps", constant="w")
        for x in (table, other)
    )
    assert_allclose(first.params, second.params, atol=1e-6)
    assert_allclose(first.bse, second.bse, rtol=1e-5)


@pytest.mark.parametrize("pair_effects", [True, False])
def test_a_saved_fit_keeps_what_lasts(pair_effects):
    table = panel()
    res = model_of(table, "~ w + far", pair_effects=pair_effects).fit(2, constant="w")
    files = io.BytesIO(), io.BytesIO()
    res.save(files[0]), res.save(files[1], remove_data=True)
    whole, bare = (dcnet.load(io.BytesIO(file.getvalue())) for file in files)
    assert str(whole.summary()) == str(bare.summary()) == str(res.summary())
    assert_allclose(whole.at(2001).bse, res.at(2001).bse, rtol=1e-9)
    assert_allclose(whole.predict(table), res.predict(table), rtol=1e-9)
    assert bare.conf_int(simultaneous=True).equals(res.conf_int(simultaneous=True))


def test_fitted_values_reproduce_every_pair():
    table = panel()
    res = model_of(table, "~ x + far").fit(constant="x", **PLAIN)
    sums = (
        table.assign(fitted=res.predict(table, per_step=True)).groupby(["sender", "receiver"]).sum()
    )
    assert_allclose(sums["fitted"], sums["y"], atol=1e-4)
    assert np.isnan(res.gof().dispersion) and "Pair effects" in res.gof().verdict


@pytest.mark.parametrize("pair_effects", [True, "symmetric"])
def test_the_static_likelihood_is_the_glms(pair_effects):
    table = panel(level=3)
    res = model_of(table, "~ x", pair_effects=pair_effects).fit(1, np.inf)
    absorbed = effects_of(table.assign(time=0), pair_effects)
    x = np.column_stack([table["x"], absorbed[:, independent_columns(absorbed)]])
    fit = sm.GLM(table["y"], x, sm.families.Poisson()).fit(tol=1e-12)
    assert_allclose([res.llf, res.aic], [fit.llf, fit.aic], rtol=1e-8)


def test_what_has_no_meaning_is_refused():
    model = model_of(table := panel(), "~ x + far")
    res = model.fit(2)
    for work in (
        lambda: res.mixing("group"),
        res.test_heterogeneity,
        lambda: dcnet.compare({"a": res, "b": res}),
        lambda: model.fit(bandwidth="cv"),
        lambda: model.fit(method="paper"),
        lambda: res.get_prediction(table[:3].assign(far=9.0)),
    ):
        with pytest.raises(dcnet.InputError, match="pair effects"):
            work()
    with pytest.raises(dcnet.InputError, match=r"not a term.*'far'"):
        model.fit(constant=["fra"])
    with pytest.raises(dcnet.InputError, match="constant=3"):
        model.fit(constant=3)
