"""Mixing, activity, node changes, tests of whole terms, likelihoods and comparisons."""

import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import dcnet
from dcnet import DCCoxNetwork, InputError
from dcnet._cli.options import make_parser
from dcnet._presentation.panels import OFFSCREEN
from tests.networks import allow_thin, make_events, make_nodes, model_of, remstats
from tests.oracle import balanced_mixing

NODES, EVENTS = make_nodes(), make_events(m=3000)
GROUPS = np.arange(12) % 3
COUNTS = pd.crosstab(EVENTS["sender"], EVENTS["receiver"]).to_numpy()
CROSS = "~ C(group_i, Treatment('{0}')):C(group_j, Treatment('{0}'))"


@pytest.fixture(scope="module")
def res():
    return model_of("~ group_i:group_j + absdiff(x)", EVENTS, NODES).fit(4, 0.2)


@pytest.mark.parametrize("network", ["directed", "undirected"])
@pytest.mark.parametrize("formula", ["~ group_i:group_j", "~ same(group)", "~ 1"])
def test_static_mixing_is_row_and_column_balancing(formula, network):
    table = model_of(formula, EVENTS, NODES, network=network).fit(1, np.inf).mixing("group", True)
    counts = COUNTS + COUNTS.T * (network == "undirected")
    np.testing.assert_allclose(
        table["estimate"], balanced_mixing([counts], GROUPS).ravel(), atol=1e-6
    )
    np.testing.assert_allclose(table["ratio"], np.exp(table["estimate"]))
    assert list(table.index) == [(i, j) for i in "abc" for j in "abc"]


def test_no_answer_depends_on_the_reference_level():
    first, second = (model_of(CROSS.format(level), EVENTS, NODES).fit(3) for level in "ac")
    assert first.bandwidth == pytest.approx(second.bandwidth)
    for answer in (
        lambda r: r.mixing("group"),
        lambda r: r.mixing("group", pooled=True),
        lambda r: r.node_effects(normalize="activity"),
        lambda r: r.node_changes(0.2, 0.8, "receiver"),
        lambda r: r.test_heterogeneity(n_boot=19, rng=0).parts,
    ):
        pd.testing.assert_frame_equal(answer(first), answer(second), atol=1e-5)


@allow_thin
def test_mixing_is_thin_only_in_its_own_cell():
    rare = (GROUPS[EVENTS["sender"]] == 0) & (GROUPS[EVENTS["receiver"]] == 0)
    fit = model_of("~ group_i:group_j", EVENTS[~rare], NODES).fit(2, 0.3)
    thin = fit.mixing("group")["estimate"].isna()
    assert fit.params.isna().all().all()
    assert list(thin[thin].index) == [(0, "a", "a"), (1, "a", "a")]


def test_mixing_names_the_columns_that_it_can_use(res):
    with pytest.raises(InputError, match="Did you mean 'group'"):
        res.mixing("grup")


def test_activity_and_its_change_follow_the_smoothed_counts(res):
    def activity(time):
        weights = np.exp(-(((EVENTS["time"] - time) / 0.2) ** 2) / 2)
        totals = weights.groupby(EVENTS["sender"]).sum()
        return np.log(totals / totals.mean())

    found = res.node_effects(normalize="activity")["estimate"]
    np.testing.assert_allclose(found[0.0], activity(0), atol=1e-6)
    changes = res.node_changes(0.2, 0.9)
    assert changes["estimate"].is_monotonic_decreasing
    np.testing.assert_allclose(
        changes["estimate"].sort_index(), activity(0.9) - activity(0.2), atol=1e-6
    )
    with pytest.raises(InputError, match="two different times"):
        res.node_changes(0.5, 0.5)


def test_a_term_is_tested_as_a_whole(res):
    pooled = res.pooled()
    table, own = pooled.wald_test_terms().table, pooled.params.index[:4]
    assert table["df_constraint"].to_dict() == {"group_i:group_j": 4, "absdiff(x)": 1}
    wanted = pooled.params[own] @ np.linalg.solve(
        pooled.cov_params().loc[own, own], pooled.params[own]
    )
    assert table["statistic"].iloc[0] == pytest.approx(wanted)
    assert table["pvalue"].iloc[1] == pytest.approx(pooled.pvalues["absdiff(x)"])


@pytest.mark.parametrize(("effects", "n_params"), [("none", 4), ("both", 22)])
def test_the_likelihood_is_that_of_the_reference(effects, n_params):
    events, nodes, rows = remstats("events", "nodes", "coefficients")
    rows = rows.query("tool == 'glm' and likelihood == 'exact' and node_effects == @effects")
    formula = "~ same(group) + inertia(10) + reciprocity(10)"
    model = DCCoxNetwork.from_formula(formula, events, nodes, window=(0, None), effects=effects)
    fit, loglik = model.fit(1, np.inf), rows["loglik"].iloc[0]
    np.testing.assert_allclose(fit.params.iloc[0], rows["coef"][-3:], atol=1e-6)
    assert fit.llf == fit.pooled().llf == pytest.approx(loglik, abs=1e-6)
    assert fit.aic == pytest.approx(2 * n_params - 2 * loglik)
    assert fit.bic == pytest.approx(np.log(400) * n_params - 2 * loglik)


def test_a_smoothed_fit_says_why_it_has_no_likelihood(res):
    with pytest.raises(AttributeError, match=r"dcnet\.compare"):
        res.aic  # noqa: B018


@pytest.mark.parametrize("seed", range(3))
def test_compare_prefers_the_true_model(seed):
    events, nodes = make_events(30, 4000, seed), make_nodes(30, seed)
    models = {
        "too small": model_of("~ 1", events, nodes),
        "no node effects": model_of("~ same(group)", events, nodes, effects="none"),
        "true": model_of("~ same(group)", events, nodes),
        "too large": model_of("~ same(group) + C(level_i):C(level_j)", events, nodes),
    }
    table = dcnet.compare({name: model.fit(1, 0.3) for name, model in models.items()})
    assert table.index[0] == "true"
    lacking = table.loc[["too small", "no node effects"]]
    assert (lacking["difference"] < -3 * lacking["std_err"]).all()


def test_compare_refuses_fits_of_other_events(res):
    with pytest.raises(InputError, match="different events"):
        dcnet.compare({"all": res, "most": model_of("~ 1", EVENTS[1:], NODES).fit(1, 0.2)})


def test_the_summary_leads_with_mixing_and_takes_new_names(res):
    text = str(res.summary(rename={"absdiff(x)": "Distance"}))
    assert text.index("Pooled mixing by group") < text.index("Pooled coefficients")
    assert "Distance" in text and "absdiff" not in text
    frame = res.summary_frame()
    np.testing.assert_allclose(
        frame[["ratio", "ratio_lower", "ratio_upper"]],
        np.exp(frame[["estimate", "lower", "upper"]]),
    )


def test_tables_of_other_packages(res):
    fits = [res.pooled(), res.at(0.5)]
    assert list(summary_col(fits).tables[0].columns) == ["Pooled", "0.5"]
    table = pytest.importorskip("maketables").ETable(fits).df.to_string()
    for wanted in ("3,000", "Nodes", "Node effects", "dyad", f"{fits[1].params.iloc[-1]:.3f}"):
        assert wanted in table


@pytest.mark.parametrize("bandwidth", [0.3, np.inf])
def test_the_table_of_a_whole_fit_is_that_of_its_pooled_fit(bandwidth):
    maketables = pytest.importorskip("maketables")
    fit = model_of("~ same(group)", EVENTS, NODES).fit(3, bandwidth)
    whole, pooled = (
        maketables.ETable(x, model_stats=["N", "aic"]).df for x in (fit, [fit.pooled()])
    )
    pd.testing.assert_frame_equal(whole, pooled)
    assert f"{fit.pooled().params.iloc[0]:.3f}" in whole.iloc[0, 0]
    if bandwidth == np.inf:
        assert float(whole.iloc[-1, 0].replace(",", "")) == pytest.approx(fit.aic, abs=1)
    # Its reader for statsmodels is left as it was.
    assert maketables.extractors.StatsmodelsExtractor().can_handle(fit.pooled())


def test_the_mixing_figures_show_the_table(res):
    curves = res.plot_mixing(fig=OFFSCREEN).axes
    line = next(line for line in curves[5].lines if line.get_label().startswith("estimate"))
    np.testing.assert_allclose(line.get_ydata(), res.mixing("group")["estimate"][:, "b", "c"])
    image = res.plot_mixing(pooled=True, fig=OFFSCREEN).axes[0].images[0].get_array()
    np.testing.assert_allclose(image.ravel(), res.mixing("group", pooled=True)["estimate"])


@pytest.fixture(scope="module")
def football(real_data):
    formula = CROSS.format("Europe").replace("group", "continent")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = DCCoxNetwork.from_formula(formula, *real_data("football")).fit(9)
        return fit.summary(), [str(warning.message) for warning in caught]


def test_real_output_is_short(football):
    summary, messages = football
    assert max(map(len, str(summary).splitlines())) <= 100
    assert all(len(text) <= 300 and "Thin nodes" not in text for text in messages)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")
def test_the_latex_fits_a_page(football, tmp_path):
    opening = r"\documentclass{article}\usepackage[margin=1in]{geometry}\usepackage{booktabs}"
    page = opening + r"\begin{document}" + football[0].as_latex() + r"\end{document}"
    (tmp_path / "page.tex").write_text(page, "utf-8")
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "page"], cwd=tmp_path, text=True)
    assert "Overfull" not in log


def test_every_option_has_help():
    commands = make_parser()._subparsers._group_actions[0].choices.values()
    assert [a.dest for command in commands for a in command._actions if not a.help] == []
