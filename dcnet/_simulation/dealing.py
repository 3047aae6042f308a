"""Dealing the times of events out again, within long cells of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.timeline import distinct, order_by, starts_run
from dcnet._data.network import EventLog
from dcnet._fitting.sample import Sample

# Rounds of swaps, where not every order of a sender's events is as likely.
_SWEEPS = 30


def _odds(sample: Sample, events: EventLog, times: Array) -> Array:
    """The logarithm of each pair's weight at a time; minus infinity if it is not at risk then."""
    piece = sample.piece_at(EventLog(events.sender, events.receiver, times))
    weight = np.append(sample.design.pieces.weight.astype(float), 0)[piece]
    return np.log(weight, out=np.full(len(times), -np.inf), where=weight > 0)


@dataclass(frozen=True)
class BySender:
    """Each sender's times in a cell are permuted among its *acts*: its events, or its groups.

    An act with several senders, or with no direction, belongs to its busiest node. Acts are
    numbered by `hand`, which is a sender in a cell. The `bound` acts are in a hand in which some
    pair's weight changes, by an offset or by leaving the risk set. They swap by Metropolis's rule.
    """

    sample: Sample
    events: EventLog
    act: Array
    time: Array
    hand: Array
    bound: Array

    @classmethod
    def of(cls, sample: Sample, events: EventLog, marks: list[Array], edges: Array) -> BySender:
        """`sample` has the risk set. The `marks` tell apart events that are otherwise alike."""
        i, j = _ranks(events, sample)
        act = np.arange(len(events)) if events.group is None else events.group
        owner, time = np.zeros(act.max() + 1, dtype=np.int64), np.zeros(act.max() + 1)
        np.maximum.at(owner, act, i)
        time[act] = events.time
        hand = owner * len(edges) + np.searchsorted(edges[1:-1], time, "right")
        # An order that neither the rows nor the ids decide.
        rows = np.lexsort((*marks, events.weighted(np.ones(len(act))), j, i))
        content = np.zeros(len(owner), dtype=np.int64)
        np.add.at(content, act[rows], np.arange(len(rows)))
        order = np.lexsort((content, time, hand))
        act, time, hand = np.argsort(order)[act], time[order], hand[order]

        slots = sample.design.index.slots(events.sender, events.receiver)
        pieces = sample.design.of_pairs(events.sender, events.receiver, slots)[0]
        row, (start, stop) = pieces.owner.listed(), pieces.bounds()
        opens = starts_run(row, pieces.weight) | (start > np.roll(stop, 1))
        row, start, stop = row[opens], start[opens], stop[np.roll(opens, -1)]
        cell = hand[act[row]] % len(edges)
        is_free = np.zeros(len(events), dtype=bool)
        is_free[row[(start <= edges[cell]) & (stop >= edges[cell + 1])]] = True
        bound = np.flatnonzero(np.isin(hand, distinct(hand[act[~is_free]])))
        return cls(sample, events, act, time, hand, bound)

    def times(self, rng: np.random.Generator) -> Array:
        """A new time for each event."""
        time = self.time[order_by(self.hand, rng.random(len(self.hand)))]
        if len(self.bound):
            time[self.bound] = self._swapped(rng)
        return time[self.act]

    def _swapped(self, rng: np.random.Generator) -> Array:
        rows = np.flatnonzero(np.isin(self.act, self.bound))
        events, act = self.events[rows], np.searchsorted(self.bound, self.act[rows])
        time, hand = self.time[self.bound], self.hand[self.bound]
        sizes = np.ones(len(rows)) if self.sample.amounts else events.weighted(np.ones(len(rows)))

        def odds(times: Array) -> Array:
            return np.bincount(act, sizes * _odds(self.sample, events, times[act]))

        place = np.arange(len(hand)) - np.searchsorted(hand, hand)
        first = np.flatnonzero((place[:-1] % 2 == 0) & (hand[1:] == hand[:-1]))
        now = odds(time)
        for _ in range(_SWEEPS):
            a, b = order_by(hand, rng.random(len(hand)))[[first, first + 1],]
            trial = time.copy()
            trial[a], trial[b] = time[b], time[a]
            then = odds(trial)
            # Barker's form of the rule: a swap that is always taken would keep a hand's parity.
            is_taken = then[a] + then[b] - now[a] - now[b] > rng.logistic(size=len(a))
            taken = np.append(a[is_taken], b[is_taken])
            time[taken], now[taken] = trial[taken], then[taken]
        return time


def _ranks(events: EventLog, sample: Sample) -> tuple[Array, Array]:
    """Each event's nodes, numbered from the quietest. With no direction, the busier comes first."""
    offset = 0 if sample.design.index.one_mode else sample.shape[0]
    ends = np.stack([events.sender, events.receiver + offset])
    totals, instant = np.bincount(ends.ravel()), np.cumsum(starts_run(events.time))
    traits = [np.tile(instant**2.0 % 65521, 2), np.tile(instant, 2), totals[ends[::-1]].ravel()]
    if not sample.undirected:
        traits.insert(0, np.append(instant, 0 * instant))
    order = np.lexsort([*(np.bincount(ends.ravel(), x) for x in traits), totals])
    i, j = np.argsort(order)[ends]
    return (np.maximum(i, j), np.minimum(i, j)) if sample.undirected else (i, j)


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
            is_barred = np.isinf(_odds(self.sample, self.events[rows], time[rows]))
            rows = rows[is_barred & (time[rows] != self.events.time[rows])]
        return time
