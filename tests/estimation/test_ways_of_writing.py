"""Results do not depend on how the data are written down, or on what was asked for."""

import numpy as np
import pandas as pd
import pytest

from dcnet import DCCoxNetwork
from tests.networks import allow_thin, make_events, make_nodes

pytestmark = [allow_thin, pytest.mark.parametrize("kind", ["continuous", "steps", "undirected"])]
FORMULA = "~ group_i:group_j + absdiff(x)"
N = 12


def network(kind):
    """Rows with a count `y`, their nodes, and the model's options."""
    seed = len(kind)
    events = make_events(N, 1200, seed)
    events["y"] = np.random.default_rng(seed).geometric(0.6, len(events))
    if kind == "steps":
        events["time"] = (20 * events["time"]).astype(int)
    return events, make_nodes(N, seed), {"network": kind} if kind == "undirected" else {}


def fit(events, nodes, options, formula=FORMULA, times=3, **changes):
    options = {"counts": "y"} | options | changes
    return DCCoxNetwork.from_formula(formula, events, nodes, **options).fit(times)


def numbers(res, ids=range(N), time_unit=1):
    """Everything to compare, with nodes in the order of `ids`."""
    shown, pooled = ["estimate", "std_err"], res.pooled()
    found = {
        "bandwidth": np.array(res.bandwidth) / time_unit,
        "params": res.params,
        "bse": res.bse,
        "pooled": [pooled.params, pooled.bse],
        "mixing": res.mixing("group")[shown],
        "pooled mixing": res.mixing("group", pooled=True)[shown],
    }
    for side in ("sender", "receiver"):
        effects = res.node_effects(side, normalize="activity")[shown]
        found[side] = [effects.xs(node, level=1) for node in ids]
    return found


def assert_same(first, second, names=None):
    for name in names or first:
        assert np.isfinite(np.asarray(first[name])).mean() > 0.8, name
        np.testing.assert_allclose(second[name], first[name], 1e-5, 1e-6, err_msg=name)


@pytest.mark.parametrize("formula", [FORMULA, "~ same(group) + np.log1p(reciprocity(2))"])
def test_repeated_rows_or_counts(kind, formula):
    events, nodes, options = network(kind)
    formula = formula if kind == "steps" else formula.replace("(2)", "(0.02)")
    repeated = events.loc[events.index.repeat(events["y"])]
    assert_same(
        numbers(fit(events, nodes, options, formula)),
        numbers(fit(repeated, nodes, options, formula, counts=None)),
    )


def test_the_order_of_rows(kind):
    events, nodes, options = network(kind)
    shuffled = (table.sample(frac=1, random_state=0) for table in (events, nodes))
    assert_same(numbers(fit(events, nodes, options)), numbers(fit(*shuffled, options)))


@pytest.mark.parametrize("spelling", [lambda k: f"n{k}", lambda k: 2**53 + k], ids=["text", "huge"])
def test_ids(kind, spelling):
    events, nodes, options = network(kind)
    ids = np.array([spelling(k) for k in np.random.default_rng(0).permutation(N)])
    renamed = events.assign(sender=ids[events["sender"]], receiver=ids[events["receiver"]])
    assert_same(
        numbers(fit(events, nodes, options)),
        numbers(fit(renamed, nodes.assign(node=ids).sort_values("node"), options), ids),
    )


@pytest.mark.parametrize(("unit", "origin"), [(7, 1990), (86_400, 10**6)])
def test_the_unit_of_time(kind, unit, origin):
    events, nodes, options = network(kind)
    moved = events.assign(time=origin + unit * events["time"])
    assert_same(
        numbers(fit(events, nodes, options)), numbers(fit(moved, nodes, options), time_unit=unit)
    )


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_unit_of_amounts(kind, unit):
    events, nodes, options = network(kind)
    amounts = events["y"] * np.random.default_rng(0).gamma(2, 1, len(events))
    first, second = (
        numbers(fit(events.assign(y=amounts * x), nodes, options, amounts=True)) for x in (1, unit)
    )
    assert_same(first, second)


def test_the_reference_level(kind):
    events, nodes, options = network(kind)
    formula = "~ C(group_i, Treatment('{0}')):C(group_j, Treatment('{0}')) + absdiff(x)"
    fits = [fit(events, nodes, options, formula.format(level)) for level in "ac"]
    first, second = map(numbers, fits)
    assert_same(first, second, ["bandwidth", "mixing", "pooled mixing", "sender", "receiver"])
    term = "absdiff(x)"
    first, second = (
        {"curve": [x.params[term], x.bse[term]], "pooled": x.pooled().conf_int().loc[term]}
        for x in fits
    )
    assert_same(first, second)


def test_which_times_and_nodes_were_asked_for(kind):
    events, nodes, options = network(kind)
    many = fit(events, nodes, options, times=9)
    time = many.times[5]
    one = fit(events, nodes, options, times=[time])
    assert_same(numbers(many), numbers(one), ["bandwidth", "pooled", "pooled mixing"])
    assert_same(
        {"point": [many.params.loc[time], many.bse.loc[time]]},
        {"point": [one.params.iloc[0], one.bse.iloc[0]]},
    )
    close = {"check_exact": False, "rtol": 1e-5, "atol": 1e-6}
    pd.testing.assert_frame_equal(*(x.mixing("group").loc[time] for x in (many, one)), **close)
    for normalize in ("rate", "activity", "center", "reference"):
        every = many.node_effects(normalize=normalize).loc[time].loc[[7, 2]]
        two = one.node_effects(nodes=[7, 2], normalize=normalize).loc[time].loc[[7, 2]]
        pd.testing.assert_frame_equal(every, two, **close)
