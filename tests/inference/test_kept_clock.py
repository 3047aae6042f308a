"""Simulations that keep the observed clock draw each pair in proportion to its rate then."""

import numpy as np
import pandas as pd
import pytest

from dcnet import DCCoxNetwork, InputError
from dcnet._simulation.from_fit import draw_from_fit
from dcnet._simulation.with_history import draw_with_history
from tests.estimation.test_ages_and_degrees import Brute
from tests.networks import allow_thin, entering_network, make_events, make_nodes

pytestmark = allow_thin
N = 6
FIRST = make_events(N, 300).assign(time=lambda x: (x["time"] * 300).round())
REPLIES = FIRST.rename(columns={"sender": "receiver", "receiver": "sender"})
EVENTS = pd.concat([FIRST, REPLIES.assign(time=REPLIES["time"] + 1 + REPLIES.index % 2)])
EVENTS = EVENTS.sort_values("time", ignore_index=True)


def draw(res, keep, seed=0):
    record, rng = res.record, np.random.default_rng(seed)
    if record.model.feedback is None:
        return draw_from_fit(res._fit.workers("test"), record.model.sample, record.spec, rng, keep)
    return draw_with_history(record.model.sample, record.spec, record.model.feedback, rng, keep)[0]


def assert_drawn_by(rates, log, keep, features):
    """Each feature's sum over the drawn pairs is near its mean. Both are events by i by j."""
    if keep == "senders":
        rates = rates * (np.arange(rates.shape[1]) == log.sender[:, None])[:, :, None]
    chances = rates / rates.sum(axis=(1, 2), keepdims=True)
    drawn = np.arange(len(log)), log.sender, log.receiver
    assert (chances[drawn] > 0).all()
    for x in features:
        x = x - (x * chances).sum(axis=(1, 2), keepdims=True)
        assert abs(x[drawn].sum()) < 3.7 * np.sqrt((x**2 * chances).sum()) + 1e-9


HISTORIES = {
    "I(reciprocity(2) > 0)": lambda x: x.received <= 2,
    "np.log1p(reciprocity(half_life=1))": lambda x: np.log1p(
        (x.from_j * x.to_i * np.exp2(-x.age)).sum(axis=1)
    ),
    "np.exp(-since_received() / 2)": lambda x: np.exp(-x.received / 2),
    "np.log1p(activity(2))": lambda x: np.log1p(x.count(x.from_i, 2)),
    "I(since_sent() <= 2)": lambda x: np.minimum(x.sent, x.received) <= 2,
}


@pytest.mark.parametrize(
    ("term", "keep", "options"),
    [
        (0, "times", {}),
        (0, "senders", {"time_step": 1}),
        (1, "senders", {}),
        (1, "times", {"time_step": 1}),
        (2, "senders", {}),
        (2, "times", {"time_step": 1}),
        (3, "times", {}),
        (4, "times", {"network": "undirected"}),
    ],
)
def test_history_feeds_on_the_new_events(term, keep, options):
    formula, brute = list(HISTORIES.items())[term]
    options = {"time_step": None, "effects": "none"} | options
    res = DCCoxNetwork.from_formula(f"same(group) + {formula}", EVENTS, make_nodes(N), **options)
    res = res.fit(1, np.inf)
    log, observed = draw(res, keep), res.record.model.sample.events
    np.testing.assert_array_equal(log.time, observed.time)
    assert (log.sender == observed.sender).all() == (keep == "senders")
    new = pd.DataFrame(
        {"sender": log.sender, "receiver": log.receiver, "time": log.time, "size": 1}
    )
    k, i, j = np.indices((len(log), N, N))
    z = 1.0 * brute(Brute(i.ravel(), j.ravel(), log.time[k.ravel()], new)).reshape(k.shape)
    gamma, same = res.params.iloc[0], i % 3 == j % 3
    rates = np.exp(gamma["same(group)"] * same + gamma.drop("same(group)").item() * z) * (i != j)
    assert_drawn_by(rates, log, keep, [z, same])


@pytest.mark.parametrize("keep", ["times", "senders"])
def test_node_effects_spells_and_counts_without_history(keep):
    events, nodes = entering_network(12, 150, True, np.random.default_rng(0))
    res = DCCoxNetwork.from_formula(
        "same(group)",
        events.assign(n=20),
        nodes,
        spells=("entry", "exit"),
        counts="n",
        time_step=None,
    ).fit(1, np.inf)
    log, observed = draw(res, keep), res.record.model.sample.events
    np.testing.assert_array_equal(log.time, observed.time.repeat(20))
    k, i, j = np.indices((len(observed), 12, 12))
    pairs = pd.DataFrame(
        {"sender": i.ravel(), "receiver": j.ravel(), "time": observed.time[k.ravel()]}
    )
    rates = res.predict(pairs).to_numpy().reshape(k.shape).repeat(20, axis=0)
    assert_drawn_by(rates, log, keep, [x[0] == node for x in (i, j) for node in range(12)])


def test_an_undirected_network_has_no_senders_to_keep():
    res = DCCoxNetwork.from_formula("~ 1", EVENTS, network="undirected").fit(1, np.inf)
    with pytest.raises(InputError, match="no senders to keep"):
        draw(res, "senders")
