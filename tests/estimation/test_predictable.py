"""The piece that holds at an event's time has the history of the instant before, for every pair."""

import numpy as np
import pandas as pd
import pytest

from dcnet import DCCoxNetwork
from dcnet._data.network import EventLog
from tests.networks import allow_thin, make_events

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
