"""Events drawn one by one from a fit whose history terms feed on them."""

import bisect
import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._data.network import EventLog
from dcnet._design.history import TRIADS
from dcnet._estimation.cell_fits import cell_fits, fitted_cells
from dcnet._estimation.kernels import Interval
from dcnet._estimation.sample import Sample
from dcnet._estimation.solver import Solution
from dcnet._estimation.spec import Spec
from dcnet._simulation.feedback import Feedback
from dcnet._simulation.from_fit import UNSOLVED, draw_cell

Pair = tuple[int, int]

_MAX_GROWTH = 20
_CANDIDATE, _DUE, _REFRESH, _HISTORY = range(4)


class _Counter:
    """Turns events that enter or leave one look-back span into changes of one history term."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.edges: dict[Pair, int] = defaultdict(int)
        self.legs: list[dict[int, set[int]]] = [defaultdict(set), defaultdict(set)]

    def changes(self, sender: int, receiver: int, count: int) -> Iterator[tuple[Pair, int]]:
        if self.kind not in TRIADS:
            yield ((sender, receiver) if self.kind == "inertia" else (receiver, sender)), count
            return
        before = self.edges[sender, receiver]
        self.edges[sender, receiver] += count
        sign = (before + count > 0) - (before > 0)
        if sender == receiver or sign == 0:
            return
        for leg, third_receives in enumerate(TRIADS[self.kind]):
            third, outer = (receiver, sender) if third_receives else (sender, receiver)
            self.legs[leg][third] ^= {outer}
            for other in self.legs[1 - leg][third]:
                yield ((other, outer) if leg else (outer, other)), sign


class _Process:
    """Pairs with no history fire from bulk draws. Each other pair keeps an exponential clock."""

    def __init__(self, sample: Sample, feedback: Feedback, rng: np.random.Generator) -> None:
        self.sample, self.feedback, self.rng = sample, feedback, rng
        self.counters = [_Counter(feedback.formula.variables[k].name) for k in feedback.widths]
        self.history: dict[Pair, list[int]] = {}
        self.clock: dict[Pair, int] = {}  # the ticket of each pair's one valid entry in the queue
        self.queue: list[tuple[float, int, int, Pair, tuple[int, int]]] = []
        self.tickets = itertools.count()
        self.spans: dict[Pair, tuple[list[float], ...]] = {}
        self.covariates: dict[tuple[int, ...], Array] = {}
        self.events: list[tuple[int, int, float]] = []
        self.fit: Solution | None = None

        pieces, scaling = sample.design.pieces, sample.scaling
        self.bounds = pieces.bounds()
        settings, of_piece = np.unique(feedback.setting, return_inverse=True)
        z = feedback.covariates(settings, np.zeros((len(settings), len(self.counters))))
        z = self._defined(z)[:, of_piece] / scaling.scale[:, None]
        self.without_history = scaling.shifted(
            replace(sample.design, pieces=replace(pieces, z=z)), -1
        )
        earlier = feedback.earlier
        counts = earlier.weighted(np.ones(len(earlier))).astype(int)
        for i, j, time, count in zip(
            *(x.tolist() for x in (earlier.sender, earlier.receiver, earlier.time, counts)),
            strict=True,
        ):
            self._remember((i, j), time, count)

    @staticmethod
    def _defined(z: Array) -> Array:
        if np.isnan(z).any():
            raise InputError(
                "The simulated history reached a count for which the formula has no value or no "
                "fitted level. Use a term that covers every count, such as np.log1p(inertia(w))."
            )
        return z

    def _push(self, time: float, action: int, pair: Pair, detail: tuple[int, int] = (0, 0)) -> int:
        ticket = next(self.tickets)
        heapq.heappush(self.queue, (time, ticket, action, pair, detail))
        return ticket

    def _key(self, i: int, j: int) -> Pair:
        return (j, i) if self.sample.undirected and j < i else (i, j)

    def _count(self, term: int, pair: Pair, count: int) -> set[Pair]:
        """Add events to one term's span, or take them out, and return the pairs that changed."""
        changed = set()
        for edge in {pair, pair[::-1]} if self.sample.undirected else (pair,):
            for target, change in self.counters[term].changes(*edge, count):
                if target == self._key(*target):
                    self.history.setdefault(target, [0] * len(self.counters))[term] += change
                    changed.add(target)
        for target in changed:
            if not any(self.history[target]):
                del self.history[target]
        return changed

    def _remember(self, pair: Pair, time: float, count: int) -> set[Pair]:
        changed: set[Pair] = set()
        for term, lookback in enumerate(self.feedback.widths.values()):
            start, stop = map(float, lookback.spans(np.array(time)))
            if stop > self.sample.window[0]:
                if start > max(time, self.sample.window[0]):  # from the next step on
                    self._push(start, _HISTORY, pair, (term, count))
                else:
                    changed |= self._count(term, pair, count)
                self._push(stop, _HISTORY, pair, (term, -count))
        return changed

    def _spans_of(self, pair: Pair) -> tuple[list[float], ...]:
        if pair not in self.spans:
            design = self.sample.design
            rows = design.pieces.of_slots(design.index.slots(*np.array(pair)[:, None]))[1]
            columns = *self.bounds, self.feedback.setting, design.pieces.weight
            self.spans[pair] = tuple(values[rows].tolist() for values in columns)
        return self.spans[pair]

    def _z(self, setting: int, counts: list[int]) -> Array:
        if (setting, *counts) not in self.covariates:
            rows = np.array([counts])
            if all(factor.row_wise for factor in self.feedback.formula.factors):
                steps = np.arange(-4, 9)[:, None, None] * np.eye(len(counts), dtype=int)
                rows = np.maximum(rows + steps.reshape(-1, len(counts)), 0)  # likely to come next
            z = (
                self.feedback.covariates(np.full(len(rows), setting), rows).T
                / self.sample.scaling.scale
            )
            self.covariates.update(
                {(setting, *row): x for row, x in zip(rows.tolist(), z, strict=True)}
            )
        return self.covariates[setting, *counts]

    def _wind(self, pair: Pair, now: float, until: float) -> None:
        """Draw the pair's next event. Its rate is constant until its piece or the cell ends."""
        self.clock.pop(pair, None)
        if pair not in self.history or self.fit is None:
            return
        starts, stops, settings, weights = self._spans_of(pair)
        k = bisect.bisect_right(stops, now)
        if k == len(stops):
            return
        change, due = starts[k], math.inf
        if starts[k] <= now:
            z = self._z(int(settings[k]), self.history[pair])
            log_rate = self.logs[0][pair[0]] + self.logs[1][pair[1]] + float(z @ self.fit.gamma)
            if math.isnan(log_rate):
                self._defined(z)
            rate = math.exp(min(log_rate, 600)) * weights[k]
            rate *= 1 + (self.sample.undirected and pair[0] != pair[1])
            change, due = stops[k], now + self.rng.exponential() / rate if rate > 0 else math.inf
        if min(change, due) < until:
            self.clock[pair] = self._push(
                min(change, due), _DUE if due < change else _REFRESH, pair
            )

    def run(self, cell: Interval, fit: Solution | None) -> None:
        """Advance through one cell of time."""
        self.fit, scaling = fit, self.sample.scaling
        if fit is not None:
            with np.errstate(divide="ignore"):
                self.logs = (
                    np.log(fit.u) - fit.gamma @ scaling.sender,
                    np.log(fit.v) - fit.gamma @ scaling.receiver,
                )
            drawn = draw_cell(self.without_history, cell, fit, self.rng)
            for i, j, time in zip(
                drawn.sender.tolist(), drawn.receiver.tolist(), drawn.time.tolist(), strict=True
            ):
                self._push(time, _CANDIDATE, self._key(i, j))
        for pair in self.history:
            self._wind(pair, cell.start, cell.stop)
        limit = _MAX_GROWTH * self.sample.events.total + 1000
        while self.queue and self.queue[0][0] < cell.stop:
            now, ticket, action, pair, (term, count) = heapq.heappop(self.queue)
            if action == _HISTORY:
                changed = self._count(term, pair, count)
            elif pair in self.history if action == _CANDIDATE else self.clock.get(pair) != ticket:
                continue
            elif action == _REFRESH or not self.sample.axis.observes(now):
                changed = {pair}
            else:
                self.events.append((*pair, now))
                changed = self._remember(pair, now, 1) | {pair}
            for target in sorted(changed):
                self._wind(target, now, cell.stop)
            if len(self.events) > limit:
                raise InputError(
                    f"The fitted process explodes: it passed {_MAX_GROWTH} times the observed "
                    "events, as each one raises the rate of the next. Refit with bounded history "
                    "terms, such as I(inertia(w) > 0) or np.minimum(inertia(w), 5)."
                )


def draw_with_history(
    sample: Sample, spec: Spec, feedback: Feedback, rng: np.random.Generator
) -> EventLog:
    """Draw the events of the whole window, continuing from those observed before it."""
    process = _Process(sample, feedback, rng)
    for cell, fit, converged in cell_fits(sample, fitted_cells(sample, spec), spec):
        if not converged:
            raise InputError(UNSOLVED)
        process.run(cell, fit)
    table = np.array(process.events).reshape(-1, 3)
    return EventLog(table[:, 0].astype(np.int64), table[:, 1].astype(np.int64), table[:, 2])
