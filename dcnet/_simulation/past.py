"""The history of a simulation, as its events enter the terms' memories and leave them."""

import heapq
import itertools
import math
from typing import Any

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.memory import require_memory
from dcnet._data.network import EventLog
from dcnet._fitting.sample import Sample
from dcnet._history.decay import FAINTEST
from dcnet._history.paths import Pair
from dcnet._history.terms import Counter
from dcnet._simulation.feedback import Feedback

# What is left of weights that have cancelled.
DUST = 1e-9
_BYTES_A_PAIR = 1000
CANDIDATE, DUE, REFRESH, HISTORY = range(4)


def defined(z: Array) -> Array:
    """Covariates of a simulated history, which must all have values."""
    if np.isnan(z).any():
        raise InputError(
            "The simulated history reached a count for which the formula has no value or no "
            "fitted level. Use a term that covers every count, such as np.log1p(inertia(w)), "
            "or give never=."
        )
    return z


class Past:
    """The counts of the pairs that have any, and a queue of what is to happen from `origin` on.

    In place of the time since the last event, a pair keeps the time from which that counts.
    """

    def __init__(
        self, sample: Sample, feedback: Feedback, rng: np.random.Generator, origin: float
    ) -> None:
        assert len(feedback.setting) == len(sample.design.pieces.weight), "not its feedback"
        self.sample, self.feedback, self.rng, self.origin = sample, feedback, rng, origin
        self.terms = [feedback.formula.variables[k] for k in feedback.widths]
        if sample.design.degrees is not None:
            require_memory(
                _BYTES_A_PAIR * sample.shape[0] * sample.shape[1],
                "Simulating popularity() or activity(), which follows every pair,",
                "Simulate from a fit without those terms, or with fewer nodes.",
            )
        self.lookbacks = list(feedback.widths.values())
        self.counters = [Counter(term.name, sample.shape) for term in self.terms]
        self.blank = [-math.inf if term.grows else 0.0 for term in self.terms]
        self.history: dict[Pair, list[float]] = {}
        self.faded_until: dict[Pair, float] = {}
        self.queue: list[tuple[float, int, int, Pair, tuple[int, float]]] = []
        self.tickets = itertools.count()
        self.events: list[tuple[int, int, float, int]] = []
        if (marked := feedback.marked) is not None:
            self.models = np.flatnonzero(marked.modelled)
            self.reached = np.cumsum(marked.log.weighted(np.ones(len(marked.log)))[self.models])
        for term, variable in enumerate(self.terms):
            given = feedback.earlier
            if variable.marks is not None and marked is not None:
                given = marked.source(variable.marks, ~marked.modelled)
            columns = given.sender, given.receiver, given.time, given.weighted(np.ones(len(given)))
            for i, j, time, count in zip(*(x.tolist() for x in columns), strict=True):
                self._remember(term, (i, j), time, count)

    def blank_z(self, setting: Array) -> Array:
        """The scaled covariates of pieces with these settings, for pairs with no history."""
        settings, of_piece = np.unique(setting, return_inverse=True)
        z = self.feedback.covariates(settings, np.tile(np.abs(self.blank), (len(settings), 1)))
        return defined(z)[:, of_piece] / self.sample.scaling.scale[:, None]

    def _push(
        self, time: float, action: int, pair: Pair, detail: tuple[int, float] = (0, 0)
    ) -> int:
        ticket = next(self.tickets)
        heapq.heappush(self.queue, (time, ticket, action, pair, detail))
        return ticket

    def _key(self, i: int, j: int) -> Pair:
        return (j, i) if self.sample.undirected and j < i else (i, j)

    def _fade(self, pair: Pair, now: float) -> list[float]:
        """Bring a pair's counts up to the time, or to the start of its step."""
        now = math.floor(now) if self.sample.axis.stepped else now
        counts = self.history.setdefault(pair, self.blank.copy())
        age, self.faded_until[pair] = now - self.faded_until.get(pair, now), now
        for term, lookback in enumerate(self.lookbacks):
            if lookback.half_life is not None and counts[term] > 0:
                counts[term] = max(counts[term] * 2 ** (-age / lookback.half_life), FAINTEST)
        return counts

    def _count(self, term: int, pair: Pair, count: float, now: float) -> set[Pair]:
        """Add events to one term's memory, or take them out, and return the pairs that changed."""
        changed, grows = set(), self.lookbacks[term].grows
        for edge in {pair, pair[::-1]} if self.sample.undirected else (pair,):
            for target, change in self.counters[term].changes(*edge, count):
                if target == self._key(*target):
                    counts = self._fade(target, now)
                    total = counts[term] + change
                    counts[term] = (
                        max(counts[term], change) if grows else total * (total > -change * DUST)
                    )
                    changed.add(target)
        for target in changed:
            if self.history[target] == self.blank:
                del self.history[target]
        return changed

    def _remember(self, term: int, pair: Pair, time: float, count: float) -> None:
        lookback = self.lookbacks[term]
        start, stop = map(float, lookback.spans(np.array(time)))
        if count > 0 and stop > self.origin:
            now = max(start, self.origin)
            age = now - start + lookback.stepped
            left = count * 2 ** (-age / (lookback.half_life or math.inf))
            self._push(now, HISTORY, pair, (term, start if lookback.grows else left))
            if stop < math.inf:
                self._push(stop, HISTORY, pair, (term, -count))

    def happen(self, i: int, j: int, now: float) -> None:
        """Record an event. It takes the weight and type of an observed one, drawn at random."""
        row, marked, pair = -1, self.feedback.marked, self._key(i, j)
        if marked is not None:
            row = self.models[np.searchsorted(self.reached, self.rng.random() * self.reached[-1])]
        self.events.append((*pair, now, row))
        for term, variable in enumerate(self.terms):
            factor = marked.factors[variable.marks][row] if marked and variable.marks else 1
            self._remember(term, pair, now, factor)

    def before(self, now: float, senders: set[int] | None) -> tuple[EventLog, Array]:
        """Advance to just before a time: the pairs with history, and their rows of exact counts."""
        # An event that leaves at this time, but for rounding, still counts.
        slack = 8 * math.ulp(max(map(abs, self.sample.window)))
        while self.queue and self.queue[0][0] < now - slack:
            time, _, _, pair, (term, count) = heapq.heappop(self.queue)
            self._count(term, pair, count, time)
        pairs = [pair for pair in self.history if senders is None or pair[0] in senders]
        counts = np.array([self.history[pair] for pair in pairs]).reshape(-1, len(self.terms))
        start = np.floor(now) if self.sample.axis.stepped else np.array(now)
        for own, lookback in zip(counts.T, self.lookbacks, strict=True):
            if lookback.half_life is not None:
                ages = start - np.array([self.faded_until[pair] for pair in pairs])
                own[:] = np.maximum(own * 2 ** (-ages / lookback.half_life), FAINTEST * (own > 0))
            elif lookback.grows:
                own[:] = lookback.tied(start - own + lookback.stepped, start)
        i, j = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        if self.sample.undirected:
            i, j, counts = (
                np.concatenate([x, y[i != j]]) for x, y in ((i, j), (j, i), (counts, counts))
            )
        return EventLog(i, j, np.full(len(i), now)), counts

    def drawn(self) -> tuple[EventLog, dict[Any, Array]]:
        """The events so far, with the columns that `weight` and `where` name."""
        table = np.array(self.events).reshape(-1, 4)
        sender, receiver, rows = table[:, [0, 1, 3]].T.astype(np.int64)
        columns = self.feedback.marked.columns if self.feedback.marked else {}
        return EventLog(sender, receiver, table[:, 2]), {k: x[rows] for k, x in columns.items()}
