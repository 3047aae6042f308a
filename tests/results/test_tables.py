"""The layout and the statsmodels manners of the results."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.base.model import Model
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import dcnet
from dcnet import DCCoxNetwork
from tests.networks import allow_thin, assert_same_fit, dated, main_design, make_events, make_nodes

NODES, EVENTS = make_nodes(), dated(make_events())
TERMS = ["same(group)", "absdiff(level)"]


@pytest.fixture(scope="module")
def res():
    return DCCoxNetwork.from_formula("~ " + " + ".join(TERMS), EVENTS, NODES).fit(
        bandwidth=("200D", "150D")
    )


def test_tables(res):
    assert isinstance(res.model, Model)
    assert list(res.times[[0, -1]]) == [EVENTS["time"].min(), EVENTS["time"].max()]
    assert res.params.shape == res.n_eff.shape == (50, 2)
    assert res.bandwidth._asdict() == {"nodes": pd.Timedelta("200D"), "coef": pd.Timedelta("150D")}
    pd.testing.assert_frame_equal(res.params, res.params_raw - res.bias)
    np.testing.assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.params / res.bse), res.df))
    limits = res.conf_int(0.1)
    assert list(limits) == [(term, end) for term in TERMS for end in ("lower", "upper")]
    np.testing.assert_allclose(
        limits[TERMS[1], "upper"], (res.params + stats.t.ppf(0.95, res.df) * res.bse)[TERMS[1]]
    )
    t = res.times[7]
    np.testing.assert_allclose(np.diag(res.cov_params().loc[t]), res.bse.loc[t] ** 2)
    row = res.summary_frame(0.1).set_index(["time", "term"]).loc[t, TERMS[1]]
    assert (row["estimate"], row["lower"]) == (
        res.params.loc[t, TERMS[1]],
        limits.loc[t, (TERMS[1], "lower")],
    )


def test_editing_a_table_does_not_edit_the_results(res):
    table, before = res.params, res.params.iloc[0, 0]
    table.iloc[0, 0] = 99
    assert res.params.iloc[0, 0] == before


def test_at_solves_exactly(res):
    point, refit = res.at("2002-02-02"), res.model.fit(["2002-02-02"], res.bandwidth)
    np.testing.assert_allclose(point.params, refit.params.iloc[0], atol=1e-8)
    np.testing.assert_allclose(
        point.conf_int().to_numpy().ravel(), refit.conf_int().iloc[0], atol=1e-7
    )
    contrast = np.array([1, -1])
    spread = np.sqrt(contrast @ point.cov_params() @ contrast)
    assert point.t_test(f"{TERMS[0]} = {TERMS[1]}").tvalue == pytest.approx(
        contrast @ point.params / spread
    )
    wald = point.params @ np.linalg.solve(point.cov_params(), point.params)
    assert point.wald_test(np.eye(2)).statistic == pytest.approx(wald)
    assert point.wald_test(np.eye(2)).pvalue == pytest.approx(point.f_test(np.eye(2)).pvalue)
    np.testing.assert_allclose(point.t_test(np.eye(2)).pvalue, point.pvalues)
    assert point.f_test(np.eye(2)[1:]).pvalue == pytest.approx(point.pvalues.iloc[1], rel=1e-4)
    assert "Coefficients at 2002-02-02" in str(point.summary())


def test_summary_col(res):
    other = DCCoxNetwork.from_formula("~ same(group)", EVENTS, NODES, effects="none").fit(2)
    table = summary_col(
        [res.pooled(), other.pooled(), res.at("2002-01-01")],
        stars=True,
        info_dict={"N": lambda r: r.nobs},
    )
    assert f"{other.pooled().params.iloc[0]:.4f}***" in str(table)
    assert f"({res.pooled().bse.iloc[1]:.4f})" in str(table)


def test_pooled_does_not_depend_on_the_times(res):
    pd.testing.assert_series_equal(
        res.model.fit(1, res.bandwidth).pooled().params, res.pooled().params
    )


def test_node_effects_and_baseline_give_the_rate(res):
    t = res.times[20]
    alpha, beta = (res.node_effects(side).loc[t, "estimate"] for side in ("sender", "receiver"))
    assert np.exp(alpha).mean() == pytest.approx(1)
    rate = res.baseline[t] * np.exp(alpha[0] + beta[3] + res.params.loc[t] @ [1, 1])
    predicted = res.predict(
        pd.DataFrame({"sender": 0, "receiver": [3, 0], "time": t}, index=["a", "b"])
    )
    assert predicted.to_dict() == pytest.approx({"a": rate, "b": 0})


def test_summary(res):
    summary = res.summary(times=["2002-01-01"])
    text = summary.as_text()
    assert isinstance(summary, Summary)
    for expected in (
        "1,500",
        "200 days",
        "150 days",
        "profile",
        "dyad",
        "2002-01-01",
        f"{res.pooled().params.iloc[0]:.4f}",
    ):
        assert expected in text
    assert f"({res.at('2002-01-01').bse.iloc[0]:.3f})" in text
    assert max(map(len, text.splitlines())) <= 100
    assert res._repr_html_().startswith("<table")


def test_names_stay_text_in_every_format():
    nodes = NODES.assign(
        group=NODES["group"].map({"a": "<b>&", "b": "$x_1^{", "c": "50%~\\"}),
        node=[f"=A{k}" for k in range(12)],
    )
    events = EVENTS.assign(
        sender="=A" + EVENTS["sender"].astype(str), receiver="=A" + EVENTS["receiver"].astype(str)
    )
    res = DCCoxNetwork.from_formula("~ group_i:group_j", events, nodes).fit(2, "300D")
    summary = res.summary()
    assert "<b>" not in summary.as_html() and "&lt;b&gt;&amp;" in summary.as_html()
    assert r"\$x\_1\textasciicircum{}\{" in summary.as_latex()
    assert r"50\%\textasciitilde{}\textbackslash{}" in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(res.gof().summary().as_csv())) for cell in row]
    assert any(cell.startswith("'=A") for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)


def test_node_effects_alone():
    res = DCCoxNetwork.from_formula("~ 1", EVENTS).fit(3)
    assert res.params.shape == (3, 0)
    assert res.conf_int(simultaneous=True).shape == (3, 0)
    assert res.summary_frame().empty and res.cov_params().empty and res.pooled().params.empty
    assert res.node_effects()["std_err"].gt(0).all()
    assert list(res.test_trend(n_boot=9).parts.index) == ["nodes"]
    assert "no terms" in str(res.summary())


def test_the_papers_bandwidths():
    model = DCCoxNetwork.from_formula("~ 1", make_events().eval("time = 10 * time"), window=(0, 10))
    assert model.fit(1, method="paper").bandwidth == pytest.approx((12**-0.1, 0.15 * 12**-0.2))
    assert model.fit(1, "paper").bandwidth == model.fit(1, method="paper").bandwidth


@allow_thin
@pytest.mark.parametrize("rule", ["auto", "cv"])
def test_chosen_bandwidths_follow_the_data(rule):
    rng = np.random.default_rng(0)
    waving, flat = main_design(40, rng), main_design(40, rng)
    flat.alpha, flat.beta, flat.gamma = flat.alpha(0), flat.beta(0), [0.2, 0.2]
    narrow, wide = (truth.model(rng).fit(1, rule).bandwidth for truth in (waving, flat))
    assert narrow.coef <= narrow.nodes < 0.13 < 0.2 < wide.nodes


def test_auto_respects_the_time_resolution():
    years = make_events(m=20_000).assign(time=lambda frame: (frame["time"] ** 3 * 5).round())
    assert min(DCCoxNetwork.from_formula("~ same(group)", years, NODES).fit(1).bandwidth) >= 1


def test_a_huge_finite_bandwidth_is_nearly_static(res):
    huge, static = (res.model.fit(2, h, bias_correction=False) for h in ("100000D", np.inf))
    assert_same_fit(huge, static, 1e-4)


def test_the_collaboration_data_recover_their_stated_curve():
    data = dcnet.datasets.load_collaboration()
    assert data.description.startswith("Simulated")
    res = DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes).fit(9)
    truth = 0.8 + 0.5 * np.cos(np.pi * np.linspace(0, 1, 9))
    assert ((res.params.iloc[:, 0] - truth).abs() < 3.5 * res.bse.iloc[:, 0]).all()
    assert res.bse.max().iloc[0] < 0.2
