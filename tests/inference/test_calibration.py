"""Small seeded versions of the Monte Carlo studies.

Rates are held to binomial bounds, for each design and pooled over a study's designs. A design's own
bound catches a method that is broken there, and the pooled one a smaller fault that all share.
docs/validation.md has the precise figures.
"""

import numpy as np
from scipy import stats

from tests.networks import make_events, make_nodes, model_of
from tests.report import markdown
from tests.studies import (
    defaults,
    departures,
    dependent,
    fading,
    hypotheses,
    published,
    questions,
    real,
    steps,
    unbalanced,
)
from tests.studies.coverage_designs import DESIGNS
from tests.studies.runner import Runner, integrated


def run(function, *arguments, runs):
    return Runner(runs, n_jobs=1, progress=False)(function, *arguments)


# The chance that a right method breaks one side of one bound.
CHANCE = 0.005


def assert_rare(errors, label, rate=0.05, together=1, two_sided=False, chance=CHANCE):
    """Misses or rejections are as rare as they claim. So many `together` count as one trial."""
    errors = np.concatenate([np.ravel(x) for x in errors])
    trials = np.isfinite(errors).sum() // together
    assert np.isfinite(errors).mean() > 0.8, f"{label}: too few estimates"
    least, most = stats.binom.ppf([chance * two_sided, 1 - chance], trials, rate) / trials
    assert least <= np.nanmean(errors) <= most, label


def bursts_fit(rng):
    """A network so small that many runs are cheap. Only same(group) has an effect."""
    events = make_events(24, 1500, int(rng.integers(2**32)))
    events = events.loc[events.index.repeat(rng.geometric(1 / 2, len(events)))]
    model = model_of("~ same(group) + absdiff(level) + absdiff(x)", events, make_nodes(24))
    res, truth = model.fit([0.2, 0.5, 0.8], 0.1), np.array([0.6, 0, 0])
    found = {
        name: 2 * stats.t.sf(np.abs(x.params - truth) / x.bse, x.df)
        for name, x in (("curves", res), ("pooled", res.pooled()))
    }
    return found | {"trend": res.test_trend("coef", n_boot=99, rng=rng).pvalue}


def test_pvalues_are_uniform_in_bursts():
    """The higher levels have the most power against errors that are too small, or too large."""
    for name, pvalues in run(bursts_fit, runs=100).items():
        for level in (0.05, 0.2, 0.5):
            # The nine comparisons read the same runs, and share one chance.
            assert_rare([pvalues <= level], (name, level), level, two_sided=True, chance=CHANCE / 9)


def test_the_paper_method_gives_the_published_lengths():
    found = run(published.paper_fit, 100, runs=12)
    lengths = np.nanmean(found["length"][:, list(published.TABLE_2_TIMES.values())], axis=0).T
    np.testing.assert_allclose(lengths[:4], published.TABLE_2_LENGTH[100][:4], rtol=0.25)
    assert found["covered"].mean() > 0.88


def test_ignoring_degree_is_biased():
    found = run(published.comparison_fit, "1", runs=4)
    assert found["default, no node effects error"].mean() > 0.3
    assert abs(found["default, full error"].mean()) < 0.15


def test_the_default_is_more_accurate_than_the_paper():
    assert integrated(run(defaults.accuracy_fit, 100, runs=10)["gamma"] ** 2).mean() < 0.003


def test_default_intervals_cover():
    found = {design: run(defaults.coverage_fit, design, runs=8) for design in DESIGNS}
    for design, own in found.items():
        assert_rare([1 - own["covered"]], design)
        for side in {"sender", "receiver"} & own.keys():
            # A node's times overlap, and the nodes share their normalisation.
            assert_rare([1 - own[side]], (design, side), together=5, two_sided=True)
    assert_rare([1 - own["covered"] for own in found.values()], "all", together=2, two_sided=True)


def test_the_default_tests_keep_their_size_with_thin_nodes():
    found = run(hypotheses.thin_fit, 10, runs=15)
    assert_rare([x for name, x in found.items() if name.startswith("default")], "thin")


def test_unequal_covariates_are_no_heterogeneity():
    found = {name: run(unbalanced.unbalanced_fit, name, runs=6) for name in unbalanced.NETWORKS}
    for network, own in found.items():
        assert_rare(own.values(), network)
    for test in ("coefficient trend", "node trend", "senders", "receivers"):
        assert_rare([own[test] for own in found.values() if test in own], test)
    assert_rare([x for own in found.values() for x in own.values()], "all")


def test_the_default_tests_have_power():
    assert run(hypotheses.outlier_fit, 100, 0.9, runs=2)["default sender"].all()
    found = run(hypotheses.trend_fit, 100, 0.6, 0.3, runs=2)
    assert found["default nodes"].all() and found["default coef"].all()


def test_an_indicator_biases_the_paper_method():
    found = run(departures.indicator_fit, runs=20)
    assert found["paper error"].mean() < -0.04
    assert abs(found["profile, h=0.06 error"].mean()) < 0.03
    assert "| exact | with S |" in markdown(departures.approximate_inverse(None))


REAL_NULLS = [
    ("football", "~ x_i:x_j", "shuffled"),
    ("hospital", "~ x_i:x_j", "rotated"),
    ("enron", "~ same(x)", "rotated"),
    ("enron", "~ 1", "dealt"),
    ("hospital", "~ same(x)", "dealt"),
]


def test_true_nulls_on_real_networks_are_seldom_rejected(real_data):
    every = []
    for null in REAL_NULLS:
        real_data(null[0])
        for test, pvalues in run(real.size_fit, *null, runs=10).items():
            assert_rare([pvalues <= 0.05], (*null, test))
            assert np.median(pvalues) > 0.15, (*null, test)
            every.append(pvalues)
    for level in (0.05, 0.2, 0.5):
        assert_rare([pvalues <= level for pvalues in every], level, level, two_sided=True)


def test_a_switching_covariate_is_covered_in_steps():
    found = {x: run(steps.switching_fit, 10, x, runs=30) for x in steps.DENSITIES}
    for group in [*([density] for density in found), list(found)]:
        assert_rare([1 - found[x]["intervals"] for x in group], group)
        assert_rare([1 - found[x]["`pooled()`"] for x in group], group)
        assert_rare([found[x]["trend test size"] for x in group], group)


def test_a_planted_trend_is_found(real_data):
    real_data("hospital")
    assert run(real.power_fit, "hospital", runs=6)["rejected"].sum() >= 5


def test_the_correction_restores_coverage_on_enron(real_data):
    real_data("enron")
    found = run(real.planted_fit, "enron", 8, runs=12)
    corrected = np.nanmean(found["intervals"])
    assert corrected > max(0.88, np.nanmean(found["intervals, `small_sample=False`"]))
    assert (found["NaN"] == found["NaN, `small_sample=False`"]).all()


def test_node_errors_cover_where_dyad_errors_do_not():
    found = {name: run(dependent.dependent_fit, name, runs=10) for name in dependent.NETWORKS}
    for network, own in found.items():
        assert own["node", "intervals"].mean() > max(0.8, own["dyad", "intervals"].mean()), network
        assert own["dyad", "summary advises node"].mean() > 0.5, network
        assert not own["node", "summary advises node"].any(), network
    # A sender's taste lasts, so it moves all the times of a run.
    assert_rare([1 - x["node", "intervals"] for x in found.values()], "intervals", together=2)
    for name in ("band", "`pooled()`"):
        assert_rare([1 - x["node", name] for x in found.values()], name)
    assert_rare([x["node", "trend test size"] for x in found.values()], "trend")


def test_mixing_and_node_changes_are_covered_in_bursts():
    for answer, covered in run(questions.questions_fit, "~ g_i:g_j", runs=8).items():
        # The nine blocks have four free contrasts.
        assert_rare([1 - covered], answer, together=2 if "`mixing`" in answer else 1)


def test_a_fading_reciprocity_is_covered():
    found = run(fading.fading_fit, 0.05, runs=24)
    assert_rare([1 - found["reciprocity"]], "reciprocity")
    assert_rare([1 - found[name] for name in ("reciprocity", "its `pooled()`", "`same(g)`")], "all")
