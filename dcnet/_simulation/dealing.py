"""Dealing the times of events out again, within long cells of time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.timeline import distinct, order_by, row_codes, starts_run
from dcnet._data.network import EventLog
from dcnet._fitting.ranks import event_ranks
from dcnet._fitting.sample import Sample

# Rounds of swaps, where not every order of a sender's events is as likely.
_SWEEPS = 25
# The share of swaps that are tried. Trying all would keep a hand's parity, or let them clash.
_TRIED = 0.6


def weights_at(sample: Sample, pairs: EventLog) -> Array:
    """Each pair's weight at its time, which holds any offset; zero if it is not at risk then."""
    piece = sample.piece_at(pairs)
    return np.where(piece < 0, 0.0, sample.design.pieces.weight[piece])


@dataclass(frozen=True)
class BySender:
    """Each sender's times in a cell are permuted among its *acts*: its events, or its groups.

    An act with several senders, or with no direction, belongs to its busiest node. Acts are
    numbered by `hand`, which is a sender in a cell. An act is `uneven` if the weight of one of its
    pairs changes in the cell, by an offset or by leaving the risk set. Such hands swap by
    Metropolis's rule.

    In steps, an act is a `pair`'s total in a step. It swaps only with an equal count, and never
    into a step that its pair has already. So 0/1 data stay so, and bursts within a step stay whole.
    """

    sample: Sample
    events: EventLog
    act: Array
    time: Array
    hand: Array
    uneven: Array
    pair: Array | None

    @classmethod
    def of(cls, sample: Sample, events: EventLog, marks: list[Array], edges: Array) -> BySender:
        """`sample` has the risk set. The `marks` tell apart events that are otherwise alike."""
        i, j = event_ranks(events, sample)
        sizes, pair = events.weighted(np.ones(len(events))), None
        act = np.arange(len(events)) if events.group is None else events.group
        if sample.axis.stepped and events.group is None:
            act, first = row_codes([i, j, events.time], len(events))
            pair = row_codes([i[first], j[first]], len(first))[0]
        owner, time = np.zeros(act.max() + 1, dtype=np.int64), np.zeros(act.max() + 1)
        np.maximum.at(owner, act, i)
        time[act] = events.time
        # An event on a border stays on its side when a change of units rounds the border.
        cell = np.searchsorted(edges[1:-1] - 1e-9 * sample.length, time, "right")
        hand = owner * len(edges) + cell
        if pair is not None and not sample.amounts:
            totals, kind = np.unique(np.bincount(act, sizes), return_inverse=True)
            hand = hand * len(totals) + kind
        uneven = np.bincount(act, ~_is_even(sample, events, edges, cell[act])) > 0
        # An order that neither the rows nor the ids decide.
        rows = np.lexsort((*marks, sizes, j, i))
        content = np.zeros(len(owner), dtype=np.int64)
        np.add.at(content, act[rows], np.arange(len(rows)))
        order = np.lexsort((content, time, hand))
        act, pair = np.argsort(order)[act], None if pair is None else pair[order]
        return cls(sample, events, act, time[order], hand[order], uneven[order], pair)

    def times(self, rng: np.random.Generator) -> Array:
        """A new time for each event."""
        return self.onward(rng).time[self.act]

    def onward(self, rng: np.random.Generator) -> BySender:
        """The dealer after one deal. Its deals and the data are alike even if swaps mix slowly."""
        time = self.time[order_by(self.hand, rng.random(len(self.hand)))]
        is_bound = np.isin(self.hand, distinct(self.hand[self.uneven])) | (self.pair is not None)
        if is_bound.any():
            time[is_bound] = self._swapped(np.flatnonzero(is_bound), rng)
        return replace(self, time=time)

    def _swapped(self, acts: Array, rng: np.random.Generator) -> Array:
        rows = np.flatnonzero(self.uneven[self.act])
        events, act = self.events[rows], np.searchsorted(acts, self.act[rows])
        time, hand = self.time[acts], self.hand[acts]
        sizes = np.ones(len(rows)) if self.sample.amounts else events.weighted(np.ones(len(rows)))

        def odds(times: Array) -> Array:
            if len(rows) == 0:
                return np.zeros(len(acts))
            weights = weights_at(self.sample, replace(events, time=times[act]))
            with np.errstate(divide="ignore"):
                return np.bincount(act, sizes * np.log(weights), len(acts))

        place = np.arange(len(hand)) - np.searchsorted(hand, hand)
        first = np.flatnonzero((place[:-1] % 2 == 0) & (hand[1:] == hand[:-1]))
        now = odds(time)
        for _ in range(_SWEEPS):
            order = order_by(hand, rng.random(len(hand)))
            tried = first[rng.random(len(first)) < _TRIED]
            a, b, trial = order[tried], order[tried + 1], time.copy()
            trial[a], trial[b] = time[b], time[a]
            then = odds(trial)
            is_taken = now[a] + now[b] - then[a] - then[b] < rng.exponential(size=len(a))
            if self.pair is not None:
                is_taken &= _have_room(self.pair, time - self.sample.window[0], a, b)
            taken = np.append(a[is_taken], b[is_taken])
            time[taken], now[taken] = trial[taken], then[taken]
        return time


def _is_even(sample: Sample, events: EventLog, edges: Array, cell: Array) -> Array:
    """Mark the events whose pair has one weight throughout their cell."""
    slots = sample.design.index.slots(events.sender, events.receiver)
    pieces = sample.design.listed(events.sender, events.receiver, slots)
    row, (start, stop) = pieces.owner.listed(), pieces.bounds()
    opens = starts_run(row, pieces.weight) | (start > np.roll(stop, 1))
    row, start, stop = row[opens], start[opens], stop[np.roll(opens, -1)]
    covers = (start <= edges[cell[row]]) & (stop >= edges[cell[row] + 1])
    return np.bincount(row[covers], minlength=len(events)) > 0


def _have_room(pair: Array, time: Array, a: Array, b: Array) -> Array:
    """Mark the swaps whose old and new places nothing else holds or wants.

    The way back meets the same rule, so no order is favoured.
    """
    step = time.astype(np.int64)
    first = pair * (step.max() + 1)
    moves = np.flatnonzero((pair[a] != pair[b]) & (step[a] != step[b]))
    movers, partners = np.append(a[moves], b[moves]), np.append(b[moves], a[moves])
    places = pd.factorize(np.append(first + step, first[movers] + step[partners]))[0]
    is_alone = np.bincount(places)[places] == 1
    has_room = np.ones(len(a), dtype=bool)
    has_room[moves] = (is_alone[movers] & is_alone[len(pair) :]).reshape(2, -1).all(axis=0)
    return has_room


@dataclass(frozen=True)
class ByStep:
    """The steps of a cell are permuted whole. A rich panel's cells are totals, not single events.

    A pair that is not at risk in its new step follows the permutation on until it is.
    """

    sample: Sample
    events: EventLog
    edges: Array

    def times(self, rng: np.random.Generator) -> Array:
        """A new time for each event."""
        steps = self.sample.axis.steps
        following = steps[order_by(np.searchsorted(self.edges, steps), rng.random(len(steps)))]
        time, rows = self.events.time.copy(), np.arange(len(self.events))
        while len(rows):
            time[rows] = following[np.searchsorted(steps, time[rows])]
            is_barred = self.sample.piece_at(replace(self.events[rows], time=time[rows])) < 0
            rows = rows[is_barred & (time[rows] != self.events.time[rows])]
        return time
