"""Untidy input that must give the result of clean input, or a result and one warning."""

import copy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import CollinearityWarning, ValueWarning

from dcnet import DCCoxNetwork
from tests.networks import assert_same_fit, dated, make_dyads, make_events, make_nodes

NODES = make_nodes().assign(flag=np.arange(12) % 2 == 0)
EVENTS = make_events().assign(time=lambda frame: (frame["time"] * 1000).round())
FORMULA = "~ group_i:group_j + absdiff(level) + flag_i:flag_j + level_i:x_j"


def fit(events=EVENTS, nodes=NODES, formula=FORMULA, bandwidth=300, **options):
    """Fit, and check that the caller's frames stay as they were."""
    before = copy.deepcopy((events, nodes))
    res = DCCoxNetwork.from_formula(formula, events, nodes, **options).fit(4, bandwidth)
    for frame, original in zip((events, nodes), before, strict=True):
        pd.testing.assert_frame_equal(frame, original)
    return res


@pytest.fixture(scope="module")
def clean():
    return fit()


def test_any_index(clean):
    events = EVENTS.set_axis(np.arange(len(EVENTS)) % 7)
    assert_same_fit(fit(events, NODES.set_axis(list("aabbccddeeff"))), clean)
    assert_same_fit(fit(events.set_axis(events.index.astype(str)), NODES.set_index("node")), clean)


ID_FORMS = {
    "integer": lambda ids: ids,
    "text": lambda ids: ids.astype(str),
    "float": lambda ids: ids.astype(float),
    "float text": lambda ids: ids.astype(float).astype(str),
    "categorical": lambda ids: ids.astype(str).astype("category"),
    "nullable": lambda ids: ids.astype("Int64"),
    "arrow": lambda ids: ids.astype("uint8[pyarrow]"),
    "mixed": lambda ids: ids.astype(object).where(ids % 2 == 0, ids.astype(str)),
}


@pytest.mark.parametrize("in_nodes", ["integer", "text", "float", "categorical"])
@pytest.mark.parametrize("in_events", ID_FORMS)
def test_ids(clean, in_events, in_nodes):
    nodes = NODES.assign(node=ID_FORMS[in_nodes](NODES["node"]))
    res = fit(EVENTS.assign(sender=ID_FORMS[in_events](EVENTS["sender"])), nodes)
    assert_same_fit(res, clean)
    assert list(res.node_effects(nodes=[7]).index.unique("node")) == [nodes["node"][7]]


def test_ids_with_leading_zeros_stay_apart(clean):
    names = np.array(["007", "7", "07", *"abcdefghi"])
    events = EVENTS.assign(sender=names[EVENTS["sender"]], receiver=names[EVENTS["receiver"]])
    assert_same_fit(fit(events, NODES.assign(node=names)), clean)


START = pd.Timestamp("2001-03-04")
DATES = START + pd.to_timedelta(EVENTS["time"], unit="D")
TIME_FORMS = {
    "Unix seconds": (DATES.astype("M8[s]").astype("int64"), 300 * 86_400, pd.Index),
    "numbers as objects": (EVENTS["time"].astype(object), 300, pd.Index),
    "numbers as text": (EVENTS["time"].astype(str), 300, pd.Index),
    "nullable": (EVENTS["time"].astype("Int32"), 300, pd.Index),
    **{
        unit: (DATES.astype(f"M8[{unit}]"), "300D", pd.DatetimeIndex)
        for unit in ("s", "ms", "us", "ns")
    },
    "zone": (DATES.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"), "300D", pd.DatetimeIndex),
    "arrow": (DATES.astype("timestamp[us][pyarrow]"), pd.Timedelta(days=300), pd.DatetimeIndex),
    "date objects": (DATES.dt.date, np.timedelta64(300, "D"), pd.DatetimeIndex),
    "timedelta": (DATES - START, "300D", pd.TimedeltaIndex),
    "ISO text": (DATES.dt.strftime("%Y-%m-%d"), "7200h", pd.DatetimeIndex),
    "ISO text with offsets": (
        DATES.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin").astype(str),
        "300D",
        pd.DatetimeIndex,
    ),
    "day first": (DATES.dt.strftime("%d/%m/%Y"), "300D", pd.DatetimeIndex),
    "month first": (DATES.dt.strftime("%m/%d/%Y %I:%M %p"), "300D", pd.DatetimeIndex),
    "month names": (DATES.dt.strftime("%d %b %Y").astype("category"), "300D", pd.DatetimeIndex),
}


@pytest.mark.parametrize("form", TIME_FORMS)
def test_kinds_of_time(clean, form):
    times, bandwidth, kind = TIME_FORMS[form]
    res = fit(EVENTS.assign(time=times), bandwidth=bandwidth)
    assert_same_fit(res, clean)
    assert type(res.times) is kind
    pd.testing.assert_series_equal(
        res.at(res.times[1]).params, res.params.iloc[1], check_names=False
    )
    if form == "zone":
        assert res.times[0] == times.min()
        assert str(res.times.tz) == "Europe/Berlin"


def test_periods():
    res = fit(EVENTS.assign(time=DATES.dt.to_period("D")), bandwidth="300D")
    assert isinstance(res.times, pd.PeriodIndex)
    model = DCCoxNetwork.from_formula(FORMULA, EVENTS.assign(time=DATES), NODES)
    assert_same_fit(res, model.fit(res.times.to_timestamp(), "300D"))
    assert res.bandwidth == (pd.Timedelta(days=300),) * 2


def test_rates_are_per_day_with_dates():
    events = make_events()
    pair = pd.DataFrame({"sender": [0], "receiver": [1], "time": [0.5]})
    per_window = fit(events, bandwidth=0.3, window=(0, 1)).predict(pair)
    per_day = fit(dated(events), bandwidth="300D", window=("2001-01-01", "2003-09-28")).predict(
        dated(pair)
    )
    np.testing.assert_allclose(per_day * 1000, per_window, rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["dyad", "events"])
def test_counts_equal_repeated_rows(cov_type):
    events = EVENTS.assign(time=EVENTS["time"].round(-2))
    counted = events.value_counts().rename("n").reset_index()
    counted.loc[len(counted)] = [0, 1, 500, 0]
    first, second = (
        DCCoxNetwork.from_formula(FORMULA, table, NODES, counts=name).fit(4, cov_type=cov_type)
        for table, name in ((events, None), (counted, "n"))
    )
    assert counted["n"].max() > 1
    assert first.nobs == second.nobs == len(events)
    assert_same_fit(first, second)
    np.testing.assert_allclose(first.pooled().bse, second.pooled().bse)
    np.testing.assert_allclose(first.node_effects(), second.node_effects())
    statistics = [res.test_trend(n_boot=9, rng=0).parts["statistic"] for res in (first, second)]
    np.testing.assert_allclose(*statistics)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda nodes: nodes.convert_dtypes(dtype_backend="pyarrow"),
        lambda nodes: nodes.astype(object),
        lambda nodes: nodes.astype({"level": "uint8", "group": "string"}),
        lambda nodes: nodes.assign(group=pd.Categorical(nodes["group"], ["nobody", "a", "b", "c"])),
        lambda nodes: nodes.assign(unused=np.nan, notes=[[1], None] * 6),
    ],
)
def test_attribute_dtypes_and_unused_values(clean, convert):
    res = fit(EVENTS.assign(subject=None), convert(NODES))
    assert list(res.params) == list(clean.params)
    assert_same_fit(res, clean)


def test_awkward_column_names():
    nodes = NODES.rename(columns={"group": "home town", "level": "level_i", "node": "id"})
    events = EVENTS.set_axis(["from", "to", "when"], axis=1)
    formula = '~ Q("home town_i"):Q("home town_j") + absdiff(level_i) + level_i_i:x_j'
    res = fit(events, nodes, formula, sender="from", receiver="to", time="when", node="id")
    assert_same_fit(res, fit(formula="~ group_i:group_j + absdiff(level) + level_i:x_j"))
    assert list(res.simulate(0)) == ["from", "to", "when"]
    assert_same_fit(
        fit(nodes=nodes, formula='~ same(Q("home town"))', node="id"), fit(formula="~ same(group)")
    )


def test_a_dyad_column_named_like_a_helper():
    dyads = make_dyads()
    res = fit(formula="~ distance + distance(x)", dyads=dyads.rename(columns={"w": "distance"}))
    assert_same_fit(res, fit(formula="~ w + absdiff(x)", dyads=dyads))


def test_great_circle_gives_kilometres():
    nodes = NODES.assign(lat=NODES["x"] * 30, lon=20.0)
    by_helper = fit(nodes=nodes, formula="~ I(great_circle(lat, lon) / 111.19508)")
    assert_same_fit(by_helper, fit(nodes=nodes, formula="~ absdiff(lat)"))
    on_equator = fit(
        nodes=nodes.assign(lon=nodes["lat"], lat=0),
        formula="~ I(great_circle(lat, lon) / 111.19508)",
    )
    assert_same_fit(on_equator, by_helper)


def test_the_callers_names():
    def gap(first, second):
        return np.abs(first - second)

    factor = 2  # noqa: F841
    model = DCCoxNetwork.from_formula("~ I(factor * gap(level_i, level_j))", EVENTS, NODES)
    np.testing.assert_allclose(2 * model.fit(4, 300).params, fit(formula="~ absdiff(level)").params)


def test_names_at_a_scripts_top_level():
    script = (
        "import dcnet\n"
        "data = dcnet.datasets.load_collaboration()\n"
        "def alike(a, b): return 1.0 * (a == b)\n"
        "formula = '~ alike(continent_i, continent_j)'\n"
        "print(dcnet.DCCoxNetwork.from_formula(formula, data.events, data.nodes).exog_names)"
    )
    assert "alike(continent_i" in subprocess.check_output([sys.executable, "-c", script], text=True)


def warned_once(category, message, **arguments):
    with pytest.warns(category, match=message) as caught:
        res = fit(**arguments)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    return res


def test_self_loops_are_dropped_and_counted(clean):
    loops = pd.DataFrame({"sender": [1, 2], "receiver": [1, 2], "time": [5.0, 2000]})
    res = warned_once(ValueWarning, "Dropped 2 self-loops", events=pd.concat([EVENTS, loops]))
    assert_same_fit(res, clean)
    assert "Dropped 2 self-loops" in str(res.summary())


def test_events_outside_the_window_are_counted():
    inside = EVENTS["time"].between(100, 900)
    res = warned_once(ValueWarning, f"Left out {(~inside).sum()} events", window=(100, 900))
    assert_same_fit(res, fit(window=(100, 900), subset=inside))


def test_absorbed_and_collinear_terms_are_named():
    formula = (
        "~ x_i + same(group) + I(1e8 * (x_i - x_j)) "
        "+ I(3 - 2 * same(group) + level_j) + absdiff(level)"
    )
    message = r"Absorbed.*'x_i', 'I\(1e8.*Collinear.*'I\(3 - 2"
    assert_same_fit(
        warned_once(CollinearityWarning, message, formula=formula),
        fit(formula="~ same(group) + absdiff(level)"),
    )


@pytest.mark.parametrize(("effects", "kept"), [("sender", "x_j"), ("receiver", "x_i")])
def test_what_is_absorbed_depends_on_the_effects(effects, kept):
    assert list(
        warned_once(CollinearityWarning, "Absorbed", formula="~ x_i + x_j", effects=effects).params
    ) == [kept]


@pytest.mark.parametrize(("effects", "n_terms"), [("both", 4), ("sender", 6), ("none", 8)])
def test_an_interaction_keeps_its_contrasts_under_any_effects(effects, n_terms):
    names = list(fit(formula="~ group_i:group_j", effects=effects).params)
    assert len(names) == n_terms
    assert names[-4:] == [f"group_i[T.{a}]:group_j[T.{b}]" for b in "bc" for a in "bc"]


def test_missing_drop_removes_a_node_with_its_events():
    nodes, events = NODES.assign(x=NODES["x"].mask(NODES["node"] == 4)), EVENTS.copy()
    events.loc[0, "time"] = np.nan
    involved = ((EVENTS["sender"] == 4) | (EVENTS["receiver"] == 4))[1:]
    message = rf"Dropped 1 row of events.*1 node .* \(4\) and their {involved.sum()} events"
    res = warned_once(ValueWarning, message, events=events, nodes=nodes, missing="drop")
    assert_same_fit(res, fit(EVENTS[1:][~involved], NODES.drop(index=4)))


def test_missing_drop_removes_a_dyad_from_the_risk_set():
    dyads = make_dyads()
    holed = dyads.assign(w=dyads["w"].mask(dyads.index == 0))
    res = warned_once(
        ValueWarning, "Dropped 1 row of dyads", formula="~ w", dyads=holed, missing="drop"
    )
    others = EVENTS.query("not (sender == 0 and receiver == 1)")
    assert_same_fit(res, fit(others, formula="~ w", dyads=dyads[1:], risk_set="dyads"))
