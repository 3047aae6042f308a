"""Small seeded versions of the Monte Carlo studies.

With so few runs the bounds are wide, and catch only a broken method. docs/validation.md has the
precise figures.
"""

import numpy as np
import pytest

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


@pytest.mark.parametrize("design", DESIGNS)
def test_default_intervals_cover(design):
    found = run(defaults.coverage_fit, design, runs=8)
    assert np.nanmean(found["covered"]) > 0.82
    assert "sender" not in found or 0.89 < found["sender"].mean() < 0.98


def test_the_default_tests_keep_their_size_with_thin_nodes():
    found = run(hypotheses.thin_fit, 10, runs=15)
    assert (
        np.mean([rejected for name, rejected in found.items() if name.startswith("default")]) < 0.17
    )


@pytest.mark.parametrize("network", unbalanced.NETWORKS)
def test_unequal_covariates_are_no_heterogeneity(network):
    found = run(unbalanced.unbalanced_fit, network, runs=6)
    assert np.mean(list(found.values())) < 0.25


def test_the_default_tests_have_power():
    assert run(hypotheses.outlier_fit, 100, 0.9, runs=2)["default sender"].all()
    found = run(hypotheses.trend_fit, 100, 0.6, 0.3, runs=2)
    assert found["default nodes"].all() and found["default coef"].all()


def test_an_indicator_biases_the_paper_method():
    found = run(departures.indicator_fit, runs=20)
    assert found["paper error"].mean() < -0.04
    assert abs(found["profile, h=0.06 error"].mean()) < 0.03
    assert "| exact | with S |" in markdown(departures.approximate_inverse(None))


@pytest.mark.parametrize(
    ("name", "formula", "construction"),
    [
        ("football", "~ x_i:x_j", "shuffled"),
        ("hospital", "~ x_i:x_j", "rotated"),
        ("enron", "~ same(x)", "rotated"),
        ("enron", "~ 1", "dealt"),
        ("hospital", "~ same(x)", "dealt"),
    ],
)
def test_true_nulls_on_real_networks_are_seldom_rejected(real_data, name, formula, construction):
    real_data(name)
    for test, pvalues in run(real.size_fit, name, formula, construction, runs=10).items():
        assert (pvalues <= 0.05).sum() <= 3, test
        assert np.median(pvalues) > 0.15, test


@pytest.mark.parametrize("density", steps.DENSITIES)
def test_a_switching_covariate_is_covered_in_steps(density):
    found = run(steps.switching_fit, 10, density, runs=12)
    assert np.nanmean(found["intervals"]) > 0.85 and found["`pooled()`"].mean() > 0.7
    assert found["trend test size"].mean() < 0.3


def test_a_planted_trend_is_found(real_data):
    real_data("hospital")
    assert run(real.power_fit, "hospital", runs=6)["rejected"].sum() >= 5


def test_the_correction_restores_coverage_on_enron(real_data):
    real_data("enron")
    found = run(real.planted_fit, "enron", 8, runs=12)
    corrected = np.nanmean(found["intervals"])
    assert corrected > max(0.88, np.nanmean(found["intervals, `small_sample=False`"]))
    assert (found["NaN"] == found["NaN, `small_sample=False`"]).all()


@pytest.mark.parametrize("network", dependent.NETWORKS)
def test_node_errors_cover_where_dyad_errors_do_not(network):
    found = run(dependent.dependent_fit, network, runs=10)
    assert found["node", "intervals"].mean() > max(0.8, found["dyad", "intervals"].mean())
    assert found["dyad", "summary advises node"].mean() > 0.5
    assert not found["node", "summary advises node"].any()


def test_mixing_and_node_changes_are_covered_in_bursts():
    for answer, covered in run(questions.questions_fit, "~ g_i:g_j", runs=8).items():
        assert np.nanmean(covered) > 0.82, answer


def test_a_fading_reciprocity_is_covered():
    assert np.nanmean(run(fading.fading_fit, 0.05, runs=8)["reciprocity"]) > 0.82
