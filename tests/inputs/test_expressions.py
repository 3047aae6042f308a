"""Formulas against patsy on explicit pairs, and arguments of every ordinary type."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import patsy
import polars
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet import DCCoxNetwork, InputError
from tests.networks import allow_thin, assert_same_fit, make_dyads, make_events, make_nodes

EVENTS, DYADS = make_events(), make_dyads()
NODES = make_nodes().assign(x=[1.0, 1, 1, 1, 1, 2, 2, 2, 3, 5, 8, 9], group=list("aaabbc") * 2)
SENDERS, RECEIVERS = DYADS["sender"].to_numpy(), DYADS["receiver"].to_numpy()
PAIRS = pd.concat(
    [
        NODES.iloc[k].add_suffix(end).reset_index(drop=True)
        for k, end in ((SENDERS, "_i"), (RECEIVERS, "_j"))
    ],
    axis=1,
)


def static(formula, events=EVENTS, nodes=NODES, **options):
    return DCCoxNetwork.from_formula(formula, events, nodes, eval_env=1, **options).fit(1, np.inf)


def from_values(values, **options):
    exog = np.zeros((12, 12, values.shape[1]))
    exog[SENDERS, RECEIVERS] = values
    return DCCoxNetwork(EVENTS, exog, **options).fit(1, np.inf)


OPERANDS = [
    "x_i",
    "(x_i * x_j)",
    "x_i.where(x_i > 1)",
    "x_j.drop_duplicates()",
    "x_i[x_j > 2]",
    "x_i.groupby(group_j).mean()",
    "center(x_i * x_j).abs()",
]
STATISTICS = [
    "{}.mean()",
    "{}.std(ddof=0)",
    "np.var({})",
    "{}.sum()",
    "{}.median()",
    "np.median({}.dropna())",
    "{}.quantile(0.8)",
    "{}.quantile(0.7, interpolation='lower')",
    "{}.count()",
    "{}.rank().max()",
    "{}.sem()",
    "(x_i @ x_j + {}.max())",
]


@settings(max_examples=60)
@given(operand=st.sampled_from(OPERANDS), statistic=st.sampled_from(STATISTICS))
def test_statistics_are_those_of_the_full_table(operand, statistic):
    formula = f"~ I(x_i * x_j / {statistic.format(operand)})"
    wanted = from_values(np.asarray(patsy.dmatrix(formula, PAIRS))[:, 1:])
    np.testing.assert_allclose(static(formula).params, wanted.params, rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "standardize(x_i * x_j)",
        "bs(x_i * x_j, df=4)",
        "C(group_i, Poly, levels=['a', 'b', 'unused', 'c'])",
    ],
)
@allow_thin
@pytest.mark.filterwarnings("ignore:Some terms were dropped")
def test_transforms_are_patsys(term):
    wanted = from_values(np.asarray(patsy.dmatrix(term, PAIRS))[:, 1:], effects="none")
    assert_same_fit(static(term, effects="none"), wanted)


@pytest.mark.parametrize("term", ["I(gdp_i * gdp_j / 1e22)", "I(np.square(gdp_i - gdp_j) / 1e22)"])
def test_integers_do_not_overflow(term):
    gdp = NODES["x"] * 1e11
    assert_same_fit(*(static(term, nodes=NODES.assign(gdp=x)) for x in (gdp.astype(np.int64), gdp)))


def test_powers_of_a_year_are_identified():
    dyads = DYADS.assign(year=np.random.default_rng(0).integers(1996, 2021, len(DYADS)))
    raw, centred = (
        static(f"~ I({x}) + I({x}**2) + I({x}**3)", dyads=dyads) for x in ("year", "(year - 2008)")
    )
    for name in ("params", "bse"):
        assert getattr(raw, name).iloc[0, 2] == pytest.approx(
            getattr(centred, name).iloc[0, 2], rel=5e-3
        )


def test_a_helper_has_one_transform_for_both_sides():
    options = {"nodes": (NODES, NODES.assign(x=NODES["x"] + 3)), "network": "bipartite"}
    assert_same_fit(static("absdiff(center(x))", **options), static("absdiff(x)", **options))


def test_a_vector_from_outside_is_refused_and_a_lookup_is_not():
    v, size = DYADS["w"] > 0, pd.Series({"a": 1.0, "b": 2, "c": 4})
    with pytest.raises(InputError, match="order of the pairs"):
        static("I(w * v)", dyads=DYADS)
    wanted = static("absdiff(s)", nodes=NODES.assign(s=NODES["group"].map(size)))
    assert_same_fit(static("absdiff(group.map(size))"), wanted)
    assert len(v) == len(PAIRS)


def test_habits_from_r():
    with pytest.warns(ValueWarning, match=r"\^ on numbers .* \*\*"):
        static("I((level_i - level_j)^2)")
    with pytest.warns(ValueWarning, match="no fixed effects"):
        static("level_i | level_j")
    with pytest.raises(InputError, match=r"no \| for fixed effects"):
        static("same(group) | sender + receiver")
    C = 1.0
    assert static("C((x_i > 2) | (x_j > 2))").params.shape == (C, C)


@allow_thin
def test_simulate_and_predict_use_what_the_fit_learnt():
    cut = [np.median(PAIRS["x_i"] * PAIRS["x_j"])]
    terms = "np.median(x_i * x_j)", "cut[0]", cut[0]
    *fits, plain = [
        DCCoxNetwork.from_formula(
            f"I(x_i * x_j > {x}) + I(inertia(0.02) > 0)", EVENTS, NODES, eval_env={"cut": cut}
        ).fit(1, np.inf)
        for x in terms
    ]
    cut[0] = 100
    for res in fits:
        pd.testing.assert_frame_equal(res.simulate(0), plain.simulate(0))


def test_predict_says_when_it_does_not_read_a_covariate():
    res, pairs = static("w", dyads=DYADS), DYADS.assign(time=0.5)
    with pytest.warns(ValueWarning, match="not the values of 'w'"):
        changed = res.predict(pairs.assign(w=0))
    pd.testing.assert_series_equal(changed, res.predict(pairs))
    assert res.predict({"sender": 0, "receiver": 1, "time": 0.5})[0] == changed[0]


def test_subsets():
    late, start = EVENTS["time"] > 0.5, 0.5
    wanted = static("same(group)", EVENTS[late])
    for subset in (f"time > {start}", "time > @start", late.astype(int), late.to_numpy() * 1.0):
        assert_same_fit(static("same(group)", subset=subset), wanted)
    with pytest.raises(InputError, match="subset='tim > 0' cannot be evaluated"):
        static("same(group)", subset="tim > 0")


def test_unknown_ids_can_be_dropped():
    known = EVENTS.query("sender < 11 and receiver < 11")
    with pytest.warns(
        ValueWarning, match=f"Dropped {1500 - len(known)} events of 1 id not in nodes"
    ):
        found = static("same(group)", nodes=NODES[:11], missing="drop")
    assert_same_fit(found, static("same(group)", known, NODES[:11]))


def test_row_numbers_are_not_taken_for_a_column_of_ids():
    nodes = NODES.rename(columns={"node": "actor"})[::-1].reset_index(drop=True)
    with pytest.raises(InputError, match="Pass node='actor'"):
        static("same(group)", nodes=nodes)


@pytest.mark.parametrize(("first", "dtype"), [(2**63, "uint64"), (2**70, object)])
def test_ids_beyond_64_bits(first, dtype):
    ids = np.array([first + k for k in range(12)], dtype)
    events = EVENTS.assign(sender=ids[EVENTS["sender"]], receiver=ids[EVENTS["receiver"]])
    for nodes in (NODES.assign(node=ids), None):
        assert list(static("~ 1", events, nodes).node_effects().index.unique("node")) == list(ids)


@pytest.mark.parametrize(
    "convert", [polars.from_pandas, pyarrow.table, lambda x: polars.from_pandas(x).lazy()]
)
def test_tables_of_other_libraries(convert):
    found = static("same(group) + w", convert(EVENTS), convert(NODES), dyads=convert(DYADS))
    assert_same_fit(found, static("same(group) + w", dyads=DYADS))


FEW = EVENTS[:200]
VALUES = [
    *(None, True, 0, -1, 2, 0.3, np.nan, np.inf, "", "time", "x", "3D", "%Y", "s", b"x", pd.NA),
    *([], [0.2, 0.8], ("x", None), ["a", "b"], [[1, 2], [3, 4]], {"a": 1}, {1, 2}, range(3), len),
    *(np.ones(200), np.ones((2, 2)), np.array(1.0), FEW["time"], FEW, NODES, (NODES, NODES), DYADS),
    *(
        pd.Timestamp("2020-01-01"),
        pd.Timedelta("1D"),
        pd.DataFrame(),
        FEW.assign(sender=[[1]] * 200),
    ),
]
MODEL_KEYWORDS = "formula data nodes dyads dyad_fill sender time node counts window "
MODEL_KEYWORDS += "network spells subset missing eval_env"
MODEL_KEYWORDS += " time_step amounts time_format time_unit rows empty_steps rich_panel"
FIT_KEYWORDS = [
    "times",
    "bandwidth",
    "kernel",
    "cov_type",
    "maxiter",
    "tol",
    "progress",
    "small_sample",
]


def attempt(changes):
    given = {
        "formula": "~ same(group)",
        "data": FEW,
        "nodes": NODES,
        "times": 1,
        "bandwidth": 0.5,
    } | changes
    for_fit = {name: given.pop(name) for name in FIT_KEYWORDS if name in given}
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert DCCoxNetwork.from_formula(**given).fit(**for_fit).nobs > 0
        return True
    return False


@pytest.mark.parametrize("keyword", [*MODEL_KEYWORDS.split(), *FIT_KEYWORDS])
def test_any_one_argument_gives_a_fit_or_an_input_error(keyword):
    usual = {"formula": "~ 1", "data": FEW, "network": "directed", "missing": "drop"}
    usual |= {"kernel": "gaussian", "maxiter": 50, "time": "time", "sender": "sender"}
    usual |= {"node": "node", "eval_env": {}}
    values = [*VALUES, usual.get(keyword)]
    assert sum(attempt({keyword: value}) for value in values) > 0, "every value was refused"


@settings(max_examples=150)
@given(
    st.dictionaries(
        st.sampled_from([*MODEL_KEYWORDS.split(), *FIT_KEYWORDS]),
        st.sampled_from(range(len(VALUES))),
        min_size=2,
        max_size=3,
    )
)
def test_any_mix_of_arguments_gives_a_fit_or_an_input_error(chosen):
    attempt({keyword: VALUES[k] for keyword, k in chosen.items()})
