"""What summaries, verdicts, figures and the report say is true of the fit, and hides nothing."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from dcnet import DCCoxNetwork, InputError
from dcnet._presentation import plot_gof
from dcnet._presentation.panels import OFFSCREEN
from dcnet._results.findings import hypothesis_findings, mixing_findings, ratio_findings
from dcnet._results.hypothesis import NetworkTestResults, Part
from tests.networks import allow_thin, make_events, make_nodes, model_of, trade_panel

pytestmark = allow_thin
NODES, EVENTS = make_nodes(), make_events()


@pytest.fixture(scope="module")
def res():
    return model_of("~ group_i:group_j + absdiff(x)", EVENTS, NODES).fit(3, 0.3)


def panel(n_years, **options):
    table = trade_panel(12, n_years, np.random.default_rng(0), kept=1)
    return DCCoxNetwork.from_formula(
        "~ tariff", table, dyads=table, time="year", counts="trade", **options
    )


def words(figure):
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize(
    ("formula", "offered"),
    [("~ 1", True), ("~ I(reciprocity(0.1) > 0)", True), ("~ np.log1p(inertia(0.1))", False)],
)
def test_gof_offers_inertia_only_to_a_formula_without_it(formula, offered):
    events = make_events(m=300)
    gof = model_of(formula, events.loc[events.index.repeat(6)]).fit(1, np.inf).gof()
    assert gof.overdispersed and ("np.log1p(inertia(w))" in gof.verdict) == offered


def test_counts_that_are_fitted_exactly_have_no_ranking():
    res = panel(4).fit("steps")
    assert (res.gof().largest_gaps()["gap"] == 0).all()
    assert "fitted exactly" in str(res.gof()) and "Largest gaps" not in str(res.gof())
    assert res.plot_gof(fig=OFFSCREEN).axes[0].get_legend() is None
    gaps = panel(4, effects="sender").fit("steps").gof().largest_gaps()
    assert ((gaps["gap"] == 0) == (gaps["side"] == "sender")).all()


def test_a_refusal_to_simulate_names_the_term_and_its_remedy_works():
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.2, 1, (12, 12)) * (1 - np.eye(12))
    i, j = np.divmod(rng.choice(144, 800, p=rates.ravel() / rates.sum()), 12)
    events = pd.DataFrame({"sender": i, "receiver": j, "time": rng.integers(60, size=800)})

    def draw(term):
        formula = f"~ same(group) + I(reciprocity(5) > 0) + {term}"
        res = DCCoxNetwork.from_formula(formula, events, NODES, effects="none").fit(1, np.inf)
        return res.params[term].iloc[0], lambda: [len(res.simulate(k)) for k in range(5)]

    coefficient, explode = draw("np.log1p(inertia(5))")
    named = f"np.log1p(inertia(5)), whose coefficient is {coefficient:.3g}"
    with pytest.raises(InputError, match=re.escape(named)):
        explode()
    assert max(draw("np.minimum(inertia(5), 5)")[1]()) < 20 * len(events)


@pytest.mark.parametrize(
    ("n_years", "times", "shown"), [(6, None, 6), (12, "steps", 12), (13, "steps", 5), (6, 3, 3)]
)
def test_a_summary_shows_every_step_or_says_how_many(n_years, times, shown):
    summary = panel(n_years).fit(times).summary()
    tables = [table for table in summary.tables if "(standard errors)" in table.title]
    assert sum(len(table[0]) - 1 for table in tables) == shown
    assert (f"{shown} of {n_years} steps" in summary.extra_txt) == (shown < n_years)
    assert max(map(len, str(summary).splitlines())) <= 100


@pytest.mark.parametrize("label", ["np.log1p(reciprocity(half_life=30))", "a_$b" * 30])
def test_latex_keeps_a_label_beside_its_numbers(res, label):
    point = res.pooled()
    rows = point.summary(rename={"absdiff(x)": label}).as_latex().split(r"\\")
    (row,) = (row for row in rows if f"& {point.params['absdiff(x)']:.4f} &" in row)
    assert re.sub(r"([_$])", r"\\\1", label) in row.replace(r"\allowbreak{}", "")


@pytest.mark.parametrize(("statistic", "verdict"), [(96.5, "rejected"), (92.5, "not rejected")])
def test_a_finding_quotes_the_test_of_its_own_part(statistic, verdict):
    def part(name, value):
        row = {"part": name, "kind": "term", "name": "x", "statistic": value, "direction": "rises"}
        details = pd.DataFrame([row | {"time": 0, "other_time": 1}])
        return Part(name, f"{name} is constant", details, np.arange(1.0, 100))

    parts = [part("coef", statistic), part("nodes", 10)]
    alone, both = (NetworkTestResults("Trend", x, pd.Index([0, 1]), []) for x in (parts[:1], parts))
    ending = ": x rises." if verdict == "rejected" else "."
    wanted = f"That coef is constant is {verdict} (p = {alone.pvalue:g}){ending}"
    assert hypothesis_findings(both)[0] == wanted


def test_findings_count_what_they_leave_out():
    ratios = pd.DataFrame(1.0, list("abcdefghijk"), ["ratio", "ratio_lower", "ratio_upper"])
    ratios.iloc[0] = np.nan
    assert "3 terms not described" in ratio_findings(ratios)[8]
    assert len(ratio_findings(ratios[1:9])) == 8
    blocks = ratios[:4].set_axis(pd.MultiIndex.from_product([["a", "b"]] * 2, names=["i", "j"]))
    assert mixing_findings("g", blocks)[0].endswith("b 1, a no estimate.")


def test_labels_name_fits_or_terms(res):
    def labelled(labels, **options):
        return words(res.plot(labels=labels, fig=OFFSCREEN, **options))

    assert "Main fit, 95% pointwise band" in labelled("Main fit")
    assert {"A, 95% pointwise band", "other fit"} <= labelled("A", compare=res)
    found = labelled({"absdiff(x)": "$ apart", "b : c": "B to C", "group_i:group_j": "Groups"})
    assert {r"\$ apart", "B to C", "estimate, 95% pointwise band"} <= found
    assert any(text.startswith("Groups") for text in found) and "absdiff(x)" not in found
    for wrong in ({"absdif": "x"}, ["a", "b", "c"]):
        with pytest.raises(InputError, match="labels"):
            labelled(wrong)


def test_the_network_has_no_lines_but_edges_and_names_a_step_once():
    res = panel(3).fit("steps")
    axes = res.plot_network(fig=OFFSCREEN).axes
    assert [ax.get_title() for ax in axes] == ["2000", "2001", "2002"]
    assert res.plot_network(periods=1, fig=OFFSCREEN).axes[0].get_title() == "2000 to 2002"
    assert not axes[0].lines and not any(getattr(x, "arrow_patch", None) for x in axes[0].texts)


def test_figures_say_what_they_leave_out(monkeypatch):
    names = np.array([f"{'a long name ' * 3}{k}" for k in range(16)])
    events = make_events(16).assign(
        sender=lambda e: names[e["sender"]], receiver=lambda e: names[e["receiver"]]
    )
    res = model_of("~ 1", events).fit(1, np.inf)
    found = words(res.plot_network(pd.Series(names[1:], names[1:]), 1, fig=OFFSCREEN))
    busiest = pd.concat([events["sender"], events["receiver"]]).value_counts().index[0]
    assert {"3 other levels, or missing", f"A: a long nam...{busiest[-10:]}"} <= found
    monkeypatch.setattr(plot_gof, "_MAX_LINES", 5)
    assert "the 5 busiest senders" in words(res.plot_gof(fig=OFFSCREEN))
