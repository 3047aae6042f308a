"""Placebos against models built afresh from their events, and the test of memory."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tools.sm_exceptions import EstimationWarning

from dcnet import DCCoxNetwork
from dcnet._data.network import EventLog
from dcnet._inference.memory import net_of_others
from dcnet._simulation.placebo import Placebo
from tests.networks import entering_network, make_events, make_nodes, trade_panel
from tests.studies.memory import KINDS, lasting_ties, pvalues

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
BOTH = "~ np.log1p(inertia(0.05)) + np.log1p(reciprocity(0.05))"


def placebo_of(model, baseline="smooth", cells=None):
    record = model.record
    sample, feedback = record.sample_for("", baseline), record.feedback_for(baseline)
    return Placebo.of(sample, feedback, record.description.options, baseline, cells)


def as_frame(events):
    columns = {"sender": events.sender, "receiver": events.receiver, "time": events.time}
    return pd.DataFrame(columns | {"count": events.weighted(np.ones(len(events)))})


def in_user_units(sample, pairs):
    """The pairs' weights and covariates, which are zero where they are not at risk."""
    piece, scaling = sample.piece_at(pairs), sample.scaling
    z = sample.design.pieces.z_of(piece) + scaling.offsets(pairs.sender, pairs.receiver)
    return np.vstack([sample.design.pieces.weight[piece], z * scaling.scale[:, None]]) * (
        piece >= 0
    )


def assert_same_sample(drawn, built):
    rng, (n, m) = np.random.default_rng(0), drawn.shape
    times = np.append(drawn.axis.step_at(rng.uniform(*drawn.window, 4000)), drawn.events.time)
    pairs = EventLog(rng.integers(n, size=len(times)), rng.integers(m, size=len(times)), times)
    np.testing.assert_allclose(in_user_units(drawn, pairs), in_user_units(built, pairs), atol=1e-9)
    tables = []
    for sample in (drawn, built):
        events, scaling = sample.events, sample.scaling
        z = (sample.z + scaling.offsets(events.sender, events.receiver)) * scaling.scale[:, None]
        table = as_frame(events).join(pd.DataFrame(z.T))
        sums = {name: "sum" if name == "count" else "mean" for name in table.columns[3:]}
        tables.append(table.groupby(["time", "sender", "receiver"]).agg(sums))
    pd.testing.assert_frame_equal(*tables, atol=1e-9)


def with_spells(events):
    rng = np.random.default_rng(1)
    nodes = make_nodes().assign(start=rng.uniform(-0.3, 0.4, 12), stop=rng.uniform(0.6, 1.3, 12))
    for end in ("sender", "receiver"):
        own = nodes.iloc[events[end]]
        events = events[events["time"].between(own["start"].to_numpy(), own["stop"].to_numpy())]
    return {"data": events, "nodes": nodes, "spells": ("start", "stop")}


def with_dyads(events):
    i, j = np.nonzero(1 - np.eye(12))
    early = pd.DataFrame({"sender": i, "receiver": j, "start": 0.0, "stop": 0.15 + i * j / 200})
    dyads = pd.concat([early, early.assign(start=early["stop"], stop=2.0)], ignore_index=True)
    dyads["w"] = np.random.default_rng(1).normal(size=len(dyads))
    return {"dyads": dyads, "spells": ("start", "stop")}


def entering(events):
    events, nodes = entering_network(400, 1500, True, np.random.default_rng(0))
    return {"data": events, "nodes": nodes, "spells": ("entry", "exit")}


def in_steps(events):
    events = events.assign(time=events["time"] * 30 // 1).query("time != 11")
    return {"data": events, "window": (0, 29), "time_step": 1, "empty_steps": "unobserved"}


CASES = {
    "plain": (BOTH + " + same(group) * inertia(0.1) + absdiff(level)", {}),
    "earlier": (BOTH, {"window": (0.3, 1)}),
    "undirected": ("~ inertia(0.1) + transitivity(0.02)", {"network": "undirected"}),
    "bipartite": ("~ four_cycles(0.05)", {"network": "bipartite", "nodes": None}),
    "closure": ("~ transitivity(0.02) + cycles(0.03) + same(group)", {}),
    "degrees": ("~ np.log1p(popularity(0.02)) + activity(0.01) + inertia(0.1)", {}),
    "ages": ("~ pd.cut(since_sent(), [0, 0.01, 0.1, np.inf]) + reciprocity(0.1)", {}),
    "fading": ("~ np.log1p(inertia(half_life=0.05))", {}),
    "spells": (BOTH + " + transitivity(0.05)", with_spells),
    "presence": (BOTH + " + transitivity(0.3) + same(group)", entering),
    "offsets": (BOTH + " + w + offset(w / 2)", with_dyads),
    "steps": ("~ inertia(2) + transitivity(1)", in_steps),
    "pair effects": (BOTH + " + transitivity(0.05)", {"pair_effects": True}),
}


@pytest.mark.parametrize("baseline", ["smooth", "common"])
@pytest.mark.parametrize("case", CASES)
def test_a_placebo_is_the_model_of_its_events(case, baseline):
    (formula, more), events = CASES[case], make_events(m=400)
    options = {"data": events, "nodes": make_nodes(), "window": (0, 1), "time_step": None}
    options |= more(events) if callable(more) else more
    model = DCCoxNetwork.from_formula(formula, **options)
    drawn = placebo_of(model, baseline).draw(np.random.default_rng(0))
    old, new = as_frame(model.record.sample.events), as_frame(drawn.events)
    assert len(old.merge(new.drop_duplicates())) < 0.75 * len(old)
    for kept in (["sender", "receiver"], ["time"] if drawn.undirected else ["sender", "time"]):
        assert (
            old.value_counts(kept, sort=False)
            .sort_index()
            .equals(new.value_counts(kept, sort=False).sort_index())
        )
    earlier = options["data"].query(f"time < {options['window'][0]}")
    new = new.assign(time=new["time"] - 0.5 * drawn.axis.stepped)
    built = DCCoxNetwork.from_formula(formula, **options | {"data": pd.concat([earlier, new])})
    assert_same_sample(drawn, built.record.sample_for("", baseline))


def test_marks_and_counts_move_with_their_events():
    rng = np.random.default_rng(0)
    events = make_events(m=500).assign(n=rng.integers(1, 4, 500), kind=rng.integers(2, size=500))
    events = events.assign(size=events["sender"] + 2.0 * events["receiver"])
    formula = "~ inertia(0.1, weight='size') + reciprocity(0.1, where='kind == 1')"
    options = {"counts": "n", "subset": "kind == 0", "window": (0, 1)}
    model = DCCoxNetwork.from_formula(formula, events, **options)
    drawn = placebo_of(model).draw(rng)
    new = as_frame(drawn.events).eval("n = count\nkind = 0\nsize = sender + 2.0 * receiver")
    for kept in (["sender", "receiver"], ["sender", "time"]):
        assert (
            new.groupby(kept)["n"].sum() == events.query("kind == 0").groupby(kept)["n"].sum()
        ).all()
    again = pd.concat([events.query("kind == 1"), new], ignore_index=True)
    assert_same_sample(drawn, DCCoxNetwork.from_formula(formula, again, **options).record.sample)


def test_a_message_moves_whole():
    events = make_events(m=900).assign(time=lambda x: x["time"].round(2))
    events = events.assign(message=events.groupby(["sender", "time"]).ngroup())
    model = DCCoxNetwork.from_formula(BOTH, events, groups="message", time_step=None)
    old, new = model.record.sample.events, placebo_of(model).draw(np.random.default_rng(0)).events

    def messages(log, *columns):
        return sorted(
            map(
                sorted,
                (x.to_numpy().tolist() for _, x in as_frame(log)[[*columns]].groupby(log.group)),
            )
        )

    assert messages(old, "sender", "receiver") == messages(new, "sender", "receiver")
    assert messages(old, "receiver", "time") != messages(new, "receiver", "time")
    clocks = [
        {tuple(row) for x in messages(log, "sender", "time") for row in x} for log in (old, new)
    ]
    assert clocks[0] == clocks[1] and as_frame(new).groupby(new.group)["time"].nunique().max() == 1


def test_a_rich_panel_moves_whole_steps_among_those_at_risk():
    table = trade_panel(10, 8, np.random.default_rng(0))
    options = {"time": "year", "counts": "trade", "dyads": table}
    model = DCCoxNetwork.from_formula(
        "~ fta + np.log1p(inertia(1))", table, **options, risk_set="dyads"
    )
    drawn = placebo_of(model).draw(np.random.default_rng(0))
    old, new = as_frame(model.record.sample.events), as_frame(drawn.events)
    assert (drawn.piece_at(drawn.events) >= 0).all() and len(old.merge(new)) < 0.6 * len(old)
    assert not new.duplicated(["sender", "receiver", "time"]).any()
    assert len(old.merge(new, on=["sender", "receiver", "count"])) == len(old)


@pytest.mark.parametrize("network", ["directed", "undirected"])
def test_a_draw_depends_on_neither_ids_nor_rows(network):
    rng = np.random.default_rng(0)
    events, ids = make_events(m=300).assign(time=lambda x: x["time"].round(2)), rng.permutation(12)
    other = events.assign(sender=ids[events["sender"]], receiver=ids[events["receiver"]])
    other = other.value_counts().reset_index().sample(frac=1, random_state=0)
    found = []
    for table, counts, names in ((events, None, ids), (other, "count", np.arange(12))):
        model = DCCoxNetwork.from_formula(
            "~ inertia(0.1)", table, counts=counts, network=network, time_step=None
        )
        drawn = as_frame(placebo_of(model).draw(np.random.default_rng(1)).events)
        ends = names[drawn[["sender", "receiver"]].to_numpy()]
        ends = np.sort(ends, axis=1) if network == "undirected" else ends
        found.append(drawn.groupby([*ends.T, "time"])["count"].sum())
    pd.testing.assert_series_equal(*found)


def test_orders_are_as_likely_as_offsets_and_the_risk_set_make_them():
    """Node 0 sends once each to 1, 2 and 3. Node 3 enters late, and an offset favours 1 early."""
    events = pd.DataFrame({"sender": [0, 0, 0, 1], "receiver": [1, 2, 3, 2], "time": [1, 3, 5, 2]})
    i, j = np.nonzero(1 - np.eye(4))
    dyads = pd.DataFrame({"sender": i, "receiver": j, "start": 2.0 * (j == 3), "stop": 9, "w": 0.0})
    dyads.loc[0, "start"], dyads.loc[len(dyads)] = 2, (0, 1, 0, 2, np.log(3))
    options = {
        "spells": ("start", "stop"),
        "risk_set": "dyads",
        "window": (0, 6),
        "time_step": None,
    }
    model = DCCoxNetwork.from_formula("~ inertia(1) + offset(w)", events, dyads=dyads, **options)
    placebo, rng = placebo_of(model, cells=1), np.random.default_rng(0)
    sent = placebo.events.sender == 0
    seen = pd.Series([tuple(placebo.dealer.times(rng)[sent]) for _ in range(120)]).value_counts()
    odds = {(1, 3, 5): 3, (1, 5, 3): 3, (3, 1, 5): 1, (5, 1, 3): 1}
    assert set(seen.index) == set(odds)
    assert stats.chisquare([seen[x] for x in odds], [15 * x for x in odds.values()]).pvalue > 0.001


def test_steps_are_dealt_evenly_among_the_tables_with_their_margins():
    """Node 0 has two, one and one partners in three steps, and its count of 5 has no equal."""
    events = pd.DataFrame({"receiver": [1, 2, 1, 3, 4], "time": [0, 0, 1, 2, 1], "sender": 0})
    events = pd.concat([events, events[4:].assign(sender=2)]).assign(n=[1, 1, 1, 1, 5, 1])
    options = {"counts": "n", "time_step": 1, "rich_panel": False, "effects": "none"}
    model = DCCoxNetwork.from_formula("~ inertia(1)", events, **options)
    placebo, rng = placebo_of(model, cells=1), np.random.default_rng(0)
    receivers, sent = placebo.events.receiver, placebo.events.sender == 0
    seen = pd.Series(
        frozenset(zip(receivers[sent], placebo.dealer.times(rng)[sent] // 1, strict=True))
        for _ in range(150)
    ).value_counts()
    orders = itertools.permutations([0, 0, 1, 2])
    tables = {frozenset([*zip([1, 2, 1, 3], x, strict=True), (4, 1)]) for x in orders}
    assert set(seen.index) == {table for table in tables if len(table) == 5}
    assert stats.chisquare(seen).pvalue > 0.001


def test_each_row_is_judged_by_the_others():
    rows = np.random.default_rng(0).normal(size=(12, 3)) @ [[1, 2, 0], [0, 1, 5], [0, 0, 9]]
    net = net_of_others(rows, np.tile(np.eye(3), (12, 1, 1)))
    for k in range(3):
        fit = sm.OLS(rows[:, k], sm.add_constant(np.delete(rows, k, axis=1))).fit()
        studentised = fit.get_influence().resid_studentized_external
        np.testing.assert_allclose(net[:, k], studentised * np.sqrt(11 / 8), atol=5e-3)


def test_a_huge_effect_does_not_spill_over():
    rng, flagged, alike = np.random.default_rng(0), [], np.tile(np.eye(2), (100, 1, 1))
    for _ in range(200):
        rows = rng.normal(size=(100, 2))
        rows[0, 0] += 200
        flagged.append(np.abs(net_of_others(rows @ [[1, 1], [0, 1]], alike)[0]) > 2)
    assert np.mean(flagged, axis=0)[1] < 0.1


@pytest.fixture(scope="module")
def remembering():
    """Inertia is 0.7 and reciprocity 0."""
    return lasting_ties(30, (0.7, 0), np.random.default_rng(0), n_dyads=400)


def static(model, **options):
    return model.fit(1, np.inf, **options)


def test_memory_is_found_and_given_to_its_term(remembering):
    res = static(remembering.model(BOTH + " + same(x)"), baseline="sender")
    test = res.test_memory(99, rng=0)
    details = test.details.set_index("name")
    assert list(details.index) == list(res.params.columns[res.params.columns != "same(x)"])
    assert test.pvalue == 0.01 and test.statistic > test.critical_value(0.01)
    assert details["pvalue"].iloc[0] == 0.01 < details["pvalue"].iloc[1]
    assert details["direction"].iloc[0] == "above" and details["excess"].iloc[0] > 0
    np.testing.assert_allclose(details["estimate"], res.pooled().params[details.index])
    np.testing.assert_allclose(details["excess"], details["estimate"] - details["placebo"])
    text = " ".join(str(test.summary()).split())
    assert "the order does not matter" in text and f"{details['placebo'].iloc[0]:.3f}" in text
    assert len(test.times) == 10 and len(res.test_memory(9, rng=0, cells=3).times) == 3


def test_bursts_of_one_direction_are_not_taken_for_reciprocity():
    """Each pair's events come in bursts of ten, which only chance brings near the reverse's."""
    rng, (i, j), found = np.random.default_rng(0), np.nonzero(1 - np.eye(10)), []
    for _ in range(20):
        time = rng.random((4, 90)) + rng.normal(0, 0.002, (10, 4, 90))
        events = pd.DataFrame({"sender": np.tile(i, 40), "receiver": np.tile(j, 40)})
        model = DCCoxNetwork.from_formula(BOTH, events.assign(time=time.ravel() % 1))
        found.append(pvalues(model, 19, rng)[1] <= 0.05)
    inertia, reciprocity = np.sum(found, axis=0)
    assert inertia == 20 and reciprocity <= 3


def test_lasting_ties_are_not_taken_for_memory():
    data = lasting_ties(30, (0, 0), np.random.default_rng(0), n_dyads=150)
    res = data.model(BOTH).fit(1, 0.3)
    test = res.test_memory(99, rng=0)
    assert (res.pooled().pvalues < 0.001).all() and test.pvalue > 0.05
    assert (test.details["excess"].abs() < 0.25 * test.details["estimate"]).all()


def test_the_pvalues_depend_on_the_events_alone(remembering):
    first = static(remembering.model(BOTH)).test_memory(19, rng=0)
    overall, by_term = pvalues(remembering.model(BOTH), 19, np.random.default_rng(0))
    assert (overall, *by_term) == (first.pvalue, *first.details["pvalue"])
    events, ids = remembering.events, np.random.default_rng(0).permutation(30)
    other = events.assign(sender=ids[events["sender"]], receiver=ids[events["receiver"]])
    other = other.assign(time=7 * other["time"])[::-1]
    fits = [
        static(remembering.model(BOTH), baseline="common"),
        remembering.model(BOTH, effects="sender").fit(1, 0.4),
        static(remembering.model(BOTH, pair_effects=True)),
        static(DCCoxNetwork.from_formula(BOTH.replace("0.05", "0.35"), other, window=(0, 7))),
    ]
    for res in fits:
        found = res.test_memory(19, rng=0).details
        np.testing.assert_allclose(found["statistic"], first.details["statistic"])
    np.testing.assert_allclose(found["placebo"], first.details["placebo"], rtol=1e-5)


@pytest.mark.parametrize("case", ["undirected", "bipartite", "ages", "fading", "offsets", *KINDS])
def test_every_kind_of_data_is_tested(case):
    if case in KINDS:
        model = KINDS[case](np.random.default_rng(0))
    else:
        (formula, more), events = CASES[case], make_events(m=400)
        options = {"data": events, "nodes": make_nodes(), "window": (0, 1), "time_step": None}
        options |= more(events) if callable(more) else more
        model = DCCoxNetwork.from_formula(formula, **options)
    baseline = "smooth" if model.record.sample.rich_panel else "common"
    test = static(model, baseline=baseline).test_memory(19, rng=0)
    assert np.isfinite(test.details[["excess", "pvalue"]]).all(axis=None)
    assert test.statistic < 4, "these data have no memory"
    assert any("also changes 'w'" in note for note in test.notes) == (case == "offsets")


@pytest.mark.parametrize("network", ["directed", "undirected"])
@pytest.mark.parametrize("carried", [0, 0.5])
def test_a_rich_panel_tells_memory_from_growth(network, carried):
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(20, 1)
    shocks, pace, tables = rng.normal(size=len(i)), rng.normal(0.2, 0.2, 20), []
    tie = rng.normal(size=len(i))
    for year in range(12):
        shocks = carried * shocks + rng.normal(0, 0.5, len(i))
        trade = np.exp(tie + (pace[i] + pace[j]) * year / 2 + shocks * (year > 0))
        tables.append(pd.DataFrame({"sender": i, "receiver": j, "time": year, "trade": trade}))
    options = {"counts": "trade", "network": network, "window": (1, 11), "rich_panel": True}
    model = DCCoxNetwork.from_formula("~ np.log1p(inertia(1))", pd.concat(tables), **options)
    test = static(model).test_memory(39, rng=0)
    assert "order of the steps" in test.null_hypothesis
    assert (test.pvalue <= 0.05) == (carried > 0)


def test_what_cannot_be_tested_is_said(remembering):
    with pytest.raises(ValueError, match="this fit has none"):
        static(remembering.model("~ same(x)")).test_memory()
    with pytest.raises(ValueError, match=r"No placebo changes .*activity"):
        static(remembering.model("~ activity(0.05)")).test_memory(9)
    res = static(remembering.model("~ activity(0.05) + np.log1p(inertia(0.05))"))
    with pytest.warns(EstimationWarning, match="no p-value for .*activity"):
        test = res.test_memory(19, rng=0)
    assert test.details["pvalue"].isna().tolist() == [False, True] and "activity" in str(test)
    with pytest.warns(EstimationWarning, match="Few events can move"):
        res.test_memory(9, rng=0, cells=200)
    with pytest.raises(ValueError, match="cells"):
        res.test_memory(cells=0)
    res.remove_data()
    with pytest.raises(ValueError, match=r"test_memory\(\) needs the events"):
        res.test_memory()
