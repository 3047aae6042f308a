"""Placebos against models built afresh from their events, and the test of memory."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dcnet import DCCoxNetwork
from dcnet._data.network import EventLog
from dcnet._simulation.placebo import Placebo
from tests.networks import entering_network, make_events, make_nodes, trade_panel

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
    assert len(old.merge(new)) < 0.75 * len(old)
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
