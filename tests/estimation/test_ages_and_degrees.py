"""The time since the last event, and nodes' recent degrees, against brute force."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from dcnet import DCCoxNetwork, InputError
from dcnet._data.network import EventLog
from dcnet._simulation.stand_ins import at_event_times
from tests.estimation.test_predictable import in_pieces
from tests.networks import allow_thin, make_events, make_nodes

pytestmark = [allow_thin, pytest.mark.filterwarnings("ignore:Left out")]
N, HOURS = 6, 240
# Whole hours, so that ages often fall right on the edges of bins.
EVENTS = make_events(N, 400).sort_values("time", ignore_index=True)
EVENTS = EVENTS.assign(time=(EVENTS["time"] * HOURS).round(), size=EVENTS.index % 3 + 1)
DATED = EVENTS.assign(time=pd.Timestamp("2001-01-01") + pd.to_timedelta(EVENTS["time"], unit="h"))
I, J = np.nonzero(1 - np.eye(N))  # noqa: E741


def model(formula, events=EVENTS, **options):
    options = {"effects": "none", "time_step": None, "eval_env": {}} | options
    return DCCoxNetwork.from_formula(formula, events, **options)


class Brute:
    """The terms for pairs (i, j) at times t, in hours."""

    def __init__(self, i, j, t, events=EVENTS):
        age = t[:, None] - events["time"].to_numpy()
        self.age, self.size = np.where(age > 0, age, np.inf), events["size"].to_numpy()
        ends = events["sender"].to_numpy(), events["receiver"].to_numpy()
        self.from_i, self.to_i, self.from_j, self.to_j = (
            x[:, None] == end for x in (i, j) for end in ends
        )
        self.sent, self.received = (
            self.since(self.from_i & self.to_j),
            self.since(self.from_j & self.to_i),
        )

    def since(self, chosen):
        return np.where(chosen, self.age, np.inf).min(axis=1)

    def count(self, chosen, width):
        return (chosen * (self.age <= width)).sum(axis=1)


def on_grid(times):
    return np.tile(I, len(times)), np.tile(J, len(times)), np.repeat(times, len(I))


# A test writes "* hour" in the units of its times.
EXACT = {
    "I(since_sent() < 5 * hour)": lambda x: [x.sent < 5],
    "I(since_received() <= 7 * hour)": lambda x: [x.received <= 7],
    "pd.cut(since_sent(), [0, 3 * hour, 24 * hour, np.inf])": lambda x: [
        (x.sent > 3) & (x.sent <= 24),
        x.sent > 24,
    ],
    "I(since_sent() < since_received())": lambda x: [x.sent < x.received],
    "I((since_sent() < 9 * hour) & (since_received() < 12 * hour))": lambda x: [
        (x.sent < 9) & (x.received < 12)
    ],
    "I(since_sent(never=0, where='size == 1') > 12 * hour)": lambda x: [
        np.nan_to_num(x.since(x.from_i & x.to_j & (x.size == 1)), posinf=0) > 12
    ],
    "popularity(3 * hour) + activity(6 * hour, weight='size')": lambda x: [
        x.count(x.to_j, 3),
        x.count(x.from_i * x.size, 6),
    ],
}


def glm(covariates, times, exposure, events=EVENTS, effects=False):
    """A Poisson fit on all pairs at the times, with the events as rows of no exposure."""
    grids = on_grid(times), tuple(events[x].to_numpy() for x in ("sender", "receiver", "time"))
    x = [
        np.column_stack(
            [*covariates(Brute(*grid)), np.ones(len(grid[0]))]
            + [grid[k] == node for k in (0, 1) for node in range(1, N * effects)]
        )
        for grid in grids
    ]
    exposures = np.append(np.full(len(x[0]), exposure), np.full(len(x[1]), 1e-9))
    counts = np.append(np.zeros(len(x[0])), np.ones(len(x[1])))
    fit = sm.GLM(counts, np.vstack(x), sm.families.Poisson(), exposure=exposures)
    return fit.fit(np.zeros(x[0].shape[1]), method="newton", disp=False)


@pytest.mark.parametrize("formula", EXACT)
@pytest.mark.parametrize("kind", ["numbers", "dates", "steps"])
def test_bins_and_degrees_are_exact(formula, kind):
    typed = formula.replace("* hour", "* 1" if kind == "numbers" else "/ 24")
    if kind != "numbers":
        typed = typed.replace("(3 / 24", "('3h'").replace("(6 / 24", "('6h'")
    found = model(
        typed, EVENTS if kind == "numbers" else DATED, time_step="1h" if kind == "steps" else None
    )
    record, hours = found.record, np.unique(EVENTS["time"])
    wanted = np.array(EXACT[formula](Brute(*on_grid(hours))), dtype=float)
    pairs = EventLog(*on_grid(np.unique(record.sample.events.time)))
    for_cox = at_event_times(record.sample, record.feedback, record.description.options)[0]
    for sample in (record.sample, for_cox):
        np.testing.assert_allclose(in_pieces(sample, pairs), wanted, atol=1e-9)

    res = pickle.loads(pickle.dumps(found.fit(1, np.inf, small_sample=False)))
    times = (
        np.arange(hours[0], hours[-1] + 1)
        if kind == "steps"
        else np.arange(hours[0], hours[-1]) + 0.5
    )
    gamma = res.params.iloc[0].to_numpy()
    np.testing.assert_allclose(gamma, glm(EXACT[formula], times, 1).params[: len(gamma)], atol=1e-5)
    events = EVENTS if kind == "numbers" else DATED
    own = np.array(EXACT[formula](Brute(*(EVENTS[x].to_numpy() for x in list(EVENTS)[:3]))))
    rest = np.log(res.predict(events.iloc[::5, :3])) - gamma @ own[:, ::5]
    assert np.ptp(rest) < 1e-6


SMOOTH = {
    "np.exp(-since_sent() / 7)": lambda x: [np.exp(-x.sent / 7)],
    "np.log1p(since_received(never=300))": lambda x: [np.log1p(np.minimum(x.received, 300))],
    "np.minimum(since_sent(), 20) + np.log1p(inertia(half_life=9))": lambda x: [
        np.minimum(x.sent, 20),
        np.log1p((x.from_i * x.to_j * np.exp2(-x.age / 9)).sum(axis=1)),
    ],
    "np.log1p(popularity(half_life=4))": lambda x: [
        np.log1p((x.to_j * np.exp2(-x.age / 4)).sum(axis=1))
    ],
}


@pytest.mark.parametrize("formula", SMOOTH)
@pytest.mark.parametrize("time_step", [None, 1])
def test_smooth_transforms_are_within_a_tenth_of_an_error(formula, time_step):
    res = model(formula, time_step=time_step).fit(1, np.inf, small_sample=False)
    first, last = EVENTS["time"].agg(["min", "max"])
    times = np.arange(first, last + 1) if time_step else np.arange(first, last, 0.25) + 0.125
    wanted, size = glm(SMOOTH[formula], times, time_step or 0.25), res.params.shape[1]
    assert (np.abs(res.params.iloc[0] - wanted.params[:size]) < 0.1 * wanted.bse[:size]).all()


def test_a_simulation_knows_who_spoke_last():
    pairs = EVENTS.assign(
        sender=EVENTS["receiver"], receiver=EVENTS["sender"], time=EVENTS["time"] + 0.5
    )
    formula = "I(since_received() < since_sent())"
    res = model(formula, pd.concat([EVENTS[:150], pairs[:150]])).fit(1, np.inf)
    refit = model(formula, res.simulate(0)).fit(1, np.inf)
    assert (np.abs(refit.params - res.params.to_numpy()) < 3.5 * refit.bse).all().all()
    assert (refit.params > 5 * refit.bse).all().all()


def test_node_effects_absorb_an_attribute_but_no_degree():
    with pytest.warns(Warning, match="Absorbed by the node effects: 'x_j'"):
        found = model(
            "x_j + popularity(3) + activity(6, weight='size')", nodes=make_nodes(N), effects="both"
        )
    times = np.arange(*EVENTS["time"].agg(["min", "max"])) + 0.5
    wanted = glm(list(EXACT.values())[-1], times, 1, effects=True).params[:2]
    np.testing.assert_allclose(
        found.fit(1, np.inf, small_sample=False).params.iloc[0], wanted, atol=1e-5
    )


@pytest.mark.parametrize(
    "options", [{"network": "undirected"}, {"network": "bipartite"}, {"risk_set": "dyads"}]
)
def test_other_kinds_of_network(options):
    undirected = options.get("network") == "undirected"
    events = EVENTS if undirected else EVENTS.query("sender < 2 and receiver > 2")
    i, j, t = on_grid(np.unique(events["time"]))
    i, j, t = (x[undirected | (i < 2) & (j > 2)] for x in (i, j, t))
    if "risk_set" in options:
        options = options | {
            "dyads": events[["sender", "receiver"]].drop_duplicates(),
            "nodes": make_nodes(N),
        }
    formula = "I(1 * (since_sent() < 5)) + I(activity(9) + popularity(9))"
    found, x = model(formula, events, **options), Brute(i, j, t, events)
    wanted = [x.sent < 5, x.count(x.from_i, 9) + x.count(x.to_j, 9)]
    if undirected:
        wanted = [
            wanted[0] | (x.received < 5),
            wanted[1] + x.count(x.to_i, 9) + x.count(x.from_j, 9),
        ]
    pairs = EventLog(i, found.record.description.labels.receivers.get_indexer(j), t)
    np.testing.assert_allclose(in_pieces(found.record.sample, pairs), wanted, atol=1e-9)


@pytest.mark.parametrize("name", ["since_sent", "since_received", "popularity", "activity"])
def test_a_users_own_name_wins(name):
    nodes = make_nodes(N).assign(**{name: np.arange(N) % 4})
    dyads = pd.DataFrame({"sender": I, "receiver": J, name: np.abs(I % 4 - J % 4)})
    found = [
        model(f"absdiff({name})", nodes=nodes),
        model(name, dyads=dyads),
        model(
            f"{name}(node_i, node_j)", nodes=nodes, eval_env={name: lambda i, j: abs(i % 4 - j % 4)}
        ),
    ]
    assert all(x.record.feedback is None for x in found)
    assert np.ptp([x.fit(1, np.inf).params.iloc[0, 0] for x in found]) < 1e-9


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("np.log1p(since_sent())", "give it a value with never="),
        ("pd.cut(since_sent(), [0, 1, 7])", "bins run from 0 to np.inf"),
        ("since_sent(7)", "takes no width"),
        ("since_sent(never='30D')", "must be a number"),
        ("since_sent(half_life=3)", "It takes never"),
        ("popularity(never=3)", "no keyword 'never'"),
        ("np.floor(100 * since_sent(never=0))", "fewer bins"),
    ],
)
def test_errors(term, message):
    with pytest.raises(InputError, match=message):
        model(term)
