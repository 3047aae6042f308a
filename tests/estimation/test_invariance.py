"""What must not change a result."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcnet import DCCoxNetwork, InputError
from tests.networks import allow_thin, assert_same_fit, make_dyads, make_events, make_nodes
from tests.oracle import all_pairs, pair_table

NODES, EVENTS, DYADS = make_nodes(), make_events(), make_dyads()
FORMULA = "~ same(group) + w + x_i:level_j"
seeds = st.integers(0, 2**32 - 1)
bandwidths = st.sampled_from([0.2, "auto"])


def fit(events=EVENTS, nodes=NODES, dyads=DYADS, formula=FORMULA, **options):
    return DCCoxNetwork.from_formula(formula, events, nodes, dyads=dyads).fit(4, **options)


@given(seeds, bandwidths, st.sampled_from([FORMULA, "~ group_i:group_j"]))
def test_node_order(seed, bandwidth, formula):
    first = fit(bandwidth=bandwidth, formula=formula)
    second = fit(
        nodes=NODES.sample(frac=1, random_state=seed), bandwidth=bandwidth, formula=formula
    )
    assert_same_fit(first, second)
    effects = first.node_effects()
    pd.testing.assert_frame_equal(second.node_effects().loc[effects.index], effects, atol=1e-6)


@given(seeds, bandwidths)
def test_row_order(seed, bandwidth):
    events, dyads = (table.sample(frac=1, random_state=seed) for table in (EVENTS, DYADS))
    assert_same_fit(fit(bandwidth=bandwidth), fit(events, dyads=dyads, bandwidth=bandwidth))


@allow_thin
@given(st.floats(-6, 8), st.floats(-1e3, 1e3), st.sampled_from(["profile", "paper"]), st.booleans())
def test_time_units(log_scale, shift, method, by_default):
    scale = 10**log_scale
    first = fit(
        method=method, bandwidth=None if by_default and method == "profile" else (0.25, 0.2)
    )
    widths = None if by_default and method == "profile" else (0.25 * scale, 0.2 * scale)
    second = fit(
        EVENTS.assign(time=(EVENTS["time"] + shift) * scale), method=method, bandwidth=widths
    )
    assert_same_fit(first, second)
    np.testing.assert_allclose(second.pooled().params, first.pooled().params, atol=1e-6)
    np.testing.assert_allclose(second.baseline * scale, first.baseline, rtol=1e-5)


@given(st.sampled_from([1e-8, -3, 1e8]), st.sampled_from([0, 7, 1e6]), bandwidths)
def test_covariate_scale_and_shift(scale, shift, bandwidth):
    first = fit(bandwidth=bandwidth)
    second = fit(
        nodes=NODES.assign(x=(NODES["x"] + shift) * scale),
        dyads=DYADS.assign(w=(DYADS["w"] + shift) * scale),
        bandwidth=bandwidth,
    )
    np.testing.assert_allclose(
        second.tvalues * [1, np.sign(scale), np.sign(scale)], first.tvalues, atol=1e-5
    )
    np.testing.assert_allclose(second.params * [1, scale, scale], first.params, atol=1e-6)


def test_a_product_of_two_shifted_attributes():
    shifted = fit(nodes=NODES.assign(level=NODES["level"] + 1e6), formula="~ level_i:level_j")
    assert_same_fit(shifted, fit(formula="~ level_i:level_j"))


def test_cross_validation_does_not_depend_on_node_order():
    found = [
        fit(nodes=nodes, formula="~ same(group)", bandwidth="cv").bandwidth
        for nodes in (NODES, NODES[::-1])
    ]
    assert found[0] == found[1]


@pytest.mark.parametrize(
    "term",
    [
        "center(level_i):center(level_j)",
        "standardize(level_i * level_j)",
        "scale(np.abs(level_i - level_j), ddof=1)",
        "I((level_i - level_i.mean()) * (level_j / level_j.std()))",
        "I((level_i * level_j > (level_i * level_j).median()) * 1.0)",
        "I((level_i * level_j > np.percentile(level_i * level_j, 70)) * 1.0)",
        "I((level_i * level_j).rank() / len(level_i))",
        "bs((1 + level_i) * (1 + level_j), df=4)",
        "cr(level_i * level_j, df=3, constraints='center')",
        "C(np.abs(level_i - level_j), Sum)",
    ],
)
@allow_thin
def test_compression_changes_nothing(term):
    n = 13
    nodes, events = (
        make_nodes(n).assign(level=[0, 0, 0, 0, 0, 1, 1, 1, 2, 3, 3, 5, 5]),
        make_events(n, 3000),
    )
    full = patsy.dmatrix(term, pair_table(nodes, all_pairs(n)), return_type="dataframe").iloc[:, 1:]
    exog = np.zeros((n, n, full.shape[1]))
    exog[all_pairs(n)] = full
    compressed = DCCoxNetwork.from_formula(f"~ {term}", events, nodes, effects="none")
    assert compressed.exog_names == list(full)
    assert_same_fit(
        compressed.fit(2, np.inf), DCCoxNetwork(events, exog, effects="none").fit(2, np.inf)
    )


def test_a_type_with_one_node_has_no_pair_with_itself():
    res = fit(formula="~ np.log(absdiff(x))")
    distance = np.abs(np.subtract.outer(*[NODES["x"].to_numpy()] * 2)) + np.eye(len(NODES))
    assert_same_fit(res, DCCoxNetwork(EVENTS, np.log(distance)).fit(4))


def test_an_expression_that_depends_on_row_order_is_refused():
    with pytest.raises(InputError, match="order of the pairs"):
        DCCoxNetwork.from_formula("~ I(level_i.cumsum() * level_j)", EVENTS, NODES)
