"""The piece that holds at an event's time has the history of the instant before, for every pair."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dcnet import DCCoxNetwork, load
from dcnet._data.network import EventLog
from dcnet._simulation.stand_ins import at_event_times
from tests.networks import allow_thin, entering_network, make_events

pytestmark = [allow_thin, pytest.mark.filterwarnings("ignore:Left out")]
N = 6
# Ties, expiries that fall on events, and events at both ends of the window and before it.
EVENTS = make_events(N, 300).assign(time=lambda x: (x["time"] * 64).round() / 8 - 2)
NODES = pd.DataFrame(
    {
        "node": np.tile(np.arange(N), 2),
        "start": np.append(np.full(N, -9), np.arange(N) / 2),
        "stop": np.append(np.arange(N) / 2, np.full(N, 9)),
        "x": np.arange(2 * N) ** 2 % 7,
    }
)


def model(formula, window=None, events=EVENTS, **options):
    options = {"window": window, "effects": "none", "time_step": None} | options
    return DCCoxNetwork.from_formula(formula, events, NODES, spells=("start", "stop"), **options)


def in_pieces(sample, pairs):
    """The user's covariates in the pieces that hold for the pairs at their times."""
    z = sample.design.pieces.z_of(sample.piece_at(pairs))
    return (z + sample.scaling.offsets(pairs.sender, pairs.receiver)) * sample.scaling.scale[
        :, None
    ]


def all_pairs(times, n=N):
    i, j = np.nonzero(1 - np.eye(n))
    return EventLog(np.tile(i, len(times)), np.tile(j, len(times)), np.repeat(times, len(i)))


def ages(pairs, events=EVENTS):
    """Pairs by events: the age of each earlier event of the pair, and infinity for the others."""
    age = pairs.time[:, None] - events["time"].to_numpy()
    is_own = pairs.sender[:, None] == events["sender"].to_numpy()
    is_own &= pairs.receiver[:, None] == events["receiver"].to_numpy()
    return np.where(is_own & (age > 0), age, np.inf)


@pytest.mark.parametrize("window", [None, (0, 4), (-1.5, -0.5), (0.5, 2.25)])
def test_every_pair_has_the_history_before_and_the_attributes_from_then_on(window):
    sample = model("inertia(0.5) + x_j + transitivity(0.25)", window).record.sample
    pairs = all_pairs(np.unique(sample.events.time))
    found = in_pieces(sample, pairs)
    np.testing.assert_allclose(found[0], (ages(pairs) <= 0.5).sum(axis=1), atol=1e-9)
    row = pairs.receiver + N * (pairs.time >= pairs.receiver / 2)
    np.testing.assert_allclose(found[1], NODES["x"].to_numpy()[row], atol=1e-9)
    own = sample.design.pieces.z_of(sample.piece_at(sample.events))
    np.testing.assert_allclose(own, sample.z, atol=1e-12)


def test_a_fading_piece_does_not_count_its_event():
    sample = model("I(inertia(half_life=1) > 0)").record.sample
    pairs = all_pairs(np.unique(sample.events.time))
    wanted = np.isfinite(ages(pairs)).any(axis=1)
    np.testing.assert_allclose(in_pieces(sample, pairs)[0], wanted, atol=1e-9)


def bursty_events(rng, function, gamma, n_sittings=200):
    """Senders act in sittings of six, and choose by `function` of the ages of each pair's events.

    Also returns the exact covariates of all pairs: events by terms by pairs.
    """
    days = rng.integers(50, size=n_sittings) + rng.uniform(0.35, 0.7, n_sittings)
    times = (days[:, None] + rng.lognormal(-6.5, 1.2, (n_sittings, 6)).cumsum(axis=1)).ravel()
    senders = np.repeat(rng.integers(N, size=n_sittings), 6)[np.argsort(times)]
    past, receivers, exact = np.full((N, N, 200), -np.inf), [], []
    for time, i in zip(np.sort(times), senders, strict=True):
        own = function(time - past)
        z = np.stack([own, own.T])
        odds = np.exp(gamma @ z[:, i]) * (np.arange(N) != i)
        receivers.append(j := rng.choice(N, p=odds / odds.sum()))
        exact.append(z[:, ~np.eye(N, dtype=bool)])
        past[i, j] = np.append(time, past[i, j, :-1])
    events = pd.DataFrame({"sender": senders, "receiver": receivers, "time": np.sort(times)})
    return events, np.array(exact)


def partial_likelihood(z, chosen, at_risk):
    """Cox's estimate and its errors, by Newton's method."""
    gamma = np.zeros(z.shape[1])
    for _ in range(15):
        odds = np.exp(gamma @ z) * at_risk
        odds /= odds.sum(axis=1, keepdims=True)
        centred = z - (z * odds[:, None]).sum(axis=2, keepdims=True)
        cov = np.linalg.inv(np.einsum("tkp,tlp,tp->kl", centred, centred, odds))
        step = cov @ centred[np.arange(len(z)), :, chosen].sum(axis=0)
        gamma += step / max(1, np.abs(step).max())
    return gamma, np.sqrt(np.diag(cov))


def fading(half_life):
    return lambda age: np.log1p(np.exp2(-age / half_life).sum(axis=2))


@pytest.mark.parametrize(
    ("term", "function", "gamma"),
    [
        ("np.log1p({0}(half_life=0.007))", fading(0.007), 1),
        ("np.log1p({0}(half_life=0.5))", fading(0.5), 1),
        ("np.exp(-{1}() / 0.04)", lambda age: np.exp(-age[..., 0] / 0.04), 1),
        ("np.log({1}(never=60))", lambda age: np.log(np.minimum(age[..., 0], 60)), -0.2),
    ],
)
def test_stand_ins_move_a_partial_likelihood_by_under_a_tenth_of_an_error(term, function, gamma):
    events, exact = bursty_events(np.random.default_rng(0), function, np.full(2, gamma))
    names = ("inertia", "since_sent"), ("reciprocity", "since_received")
    formula = " + ".join(term.format(*x) for x in names)
    record = DCCoxNetwork.from_formula(formula, events, effects="none").record
    sample = at_event_times(record.sample, record.feedback, record.description.options)[0]
    pairs = all_pairs(sample.events.time)
    found = in_pieces(sample, pairs).reshape(2, len(events), -1).swapaxes(0, 1)
    is_sender = pairs.sender.reshape(len(events), -1) == sample.events.sender[:, None]
    is_receiver = pairs.receiver.reshape(len(events), -1) == sample.events.receiver[:, None]
    chosen = (is_sender & is_receiver).argmax(axis=1)
    for at_risk in (True, is_sender):
        wanted, error = partial_likelihood(exact, chosen, at_risk)
        assert (np.abs(partial_likelihood(found, chosen, at_risk)[0] - wanted) < 0.1 * error).all()
    np.testing.assert_array_equal(
        sample.design.pieces.z_of(sample.piece_at(sample.events)), sample.z
    )


@pytest.mark.parametrize("window", [None, (0, 4), (0.5, 2.25)])
def test_stand_ins_keep_counts_attributes_and_bins_exact(window):
    formula = "I(1 * (since_sent() <= 0.25)) + inertia(0.5) + x_j + popularity(1)"
    record = model(formula, window).record
    sample, feedback = at_event_times(record.sample, record.feedback, record.description.options)
    pairs = all_pairs(np.unique(sample.events.time))
    found = in_pieces(sample, pairs)
    np.testing.assert_allclose(found[0], ages(pairs).min(axis=1) <= 0.25, atol=1e-9)
    np.testing.assert_allclose(found, in_pieces(record.sample, pairs), atol=1e-9)
    np.testing.assert_array_equal(
        feedback.setting[sample.piece_at(pairs)],
        record.feedback.setting[record.sample.piece_at(pairs)],
    )


def test_stand_ins_keep_the_risk_set_of_many_entries_and_exits():
    events, nodes = entering_network(400, 600, True, np.random.default_rng(0))
    formula = "same(group) + I(1 * (reciprocity(half_life=0.1) + inertia(0.2) > 0))"
    record = DCCoxNetwork.from_formula(formula, events, nodes, spells=("entry", "exit")).record
    assert record.sample.design.index.presence is not None
    sample = at_event_times(record.sample, record.feedback, record.description.options)[0]
    pairs = all_pairs(sample.events.time[[0, 300, -1]], 400)
    at_risk = record.sample.piece_at(pairs) >= 0
    np.testing.assert_array_equal(sample.piece_at(pairs) >= 0, at_risk)
    found, wanted = (in_pieces(x, pairs[at_risk]) for x in (sample, record.sample))
    np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize("version", [1, 2])
def test_older_models_are_not_predictable_until_their_pieces_are_made_anew(version):
    saved = load(Path(__file__).parents[1] / "saved" / f"format_{version}" / "thin_history.pkl")
    record = pickle.loads(pickle.dumps(saved)).record.model
    assert not record.feedback.is_predictable
    sample, feedback = at_event_times(record.sample, record.feedback, record.description.options)
    assert feedback.is_predictable
    np.testing.assert_allclose(sample.z, record.sample.z, atol=1e-9)
    assert pickle.loads(pickle.dumps(model("inertia(1)"))).record.feedback.is_predictable
