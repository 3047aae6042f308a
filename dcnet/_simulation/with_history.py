"""Events drawn one by one from a fit whose history terms feed on them."""

import bisect
import heapq
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.timeline import starts_run
from dcnet._data.network import EventLog
from dcnet._estimation.cell_fits import cell_fits, fitted_cells
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Solution
from dcnet._fitting.spec import Spec
from dcnet._history.counts import Lookback
from dcnet._history.decay import FAINTEST
from dcnet._history.paths import Pair
from dcnet._history.terms import Counter
from dcnet._simulation.feedback import Feedback
from dcnet._simulation.from_fit import UNSOLVED, draw_cell

_MAX_GROWTH = 20
# A count that fades is held for this many half-lives, and rounded to this share of a halving.
_HELD, _ROUNDED = 1 / 8, 1 / 32
# What is left of weights that have cancelled.
_DUST = 1e-9
_CANDIDATE, _DUE, _REFRESH, _HISTORY = range(4)


def _hold(count: float, lookback: Lookback) -> tuple[float, float]:
    """A fading count's value in the middle of a short time, and that time's length."""
    assert lookback.half_life is not None and lookback.levels is not None
    below = bisect.bisect_left(lookback.levels, count * (1 - _DUST)) - 1
    if below < 0:
        return max(lookback.levels[0] * _DUST, FAINTEST), math.inf
    finer = 2 if below >= len(lookback.levels) - 2 else 1  # the rate may be steep at the top
    usual, grain = _HELD / finer if count > 64 * lookback.levels[0] else 1, _ROUNDED / finer**2
    length = lookback.half_life * min(usual, math.log2(count / lookback.levels[below]))
    if lookback.stepped:
        length = math.ceil(length)
    power = math.log2(count) - (length - lookback.stepped) / 2 / lookback.half_life
    rounded = 2 ** (round(power / grain) * grain)
    is_across = bisect.bisect_left(lookback.levels, rounded) - 1 != below
    return 2**power if is_across else rounded, length


class _Process:
    """Pairs with no history fire from bulk draws. Each other pair keeps an exponential clock."""

    def __init__(self, sample: Sample, feedback: Feedback, rng: np.random.Generator) -> None:
        self.sample, self.feedback, self.rng = sample, feedback, rng
        self.terms = [feedback.formula.variables[k] for k in feedback.widths]
        self.lookbacks = list(feedback.widths.values())
        self.counters = [Counter(term.name) for term in self.terms]
        self.history: dict[Pair, list[float]] = {}
        self.faded_until: dict[Pair, float] = {}
        self.clock: dict[Pair, int] = {}  # the ticket of each pair's one valid entry in the queue
        self.queue: list[tuple[float, int, int, Pair, tuple[int, float]]] = []
        self.tickets = itertools.count()
        self.spans: dict[Pair, tuple[list[float], ...]] = {}
        self.covariates: dict[tuple[float, ...], Array] = {}
        self.events: list[tuple[int, int, float, int]] = []
        self.fit: Solution | None = None

        pieces, scaling = sample.design.pieces, sample.scaling
        settings, of_piece = np.unique(feedback.setting, return_inverse=True)
        z = feedback.covariates(settings, np.zeros((len(settings), len(self.counters))))
        z = self._defined(z)[:, of_piece] / scaling.scale[:, None]
        self.without_history = scaling.shifted(replace(sample.design, pieces=pieces.with_z(z)), -1)
        self.models = np.empty(0, dtype=np.int64)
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

    @staticmethod
    def _defined(z: Array) -> Array:
        if np.isnan(z).any():
            raise InputError(
                "The simulated history reached a count for which the formula has no value or no "
                "fitted level. Use a term that covers every count, such as np.log1p(inertia(w))."
            )
        return z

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
        counts = self.history.setdefault(pair, [0] * len(self.terms))
        age, self.faded_until[pair] = now - self.faded_until.get(pair, now), now
        for term, lookback in enumerate(self.lookbacks):
            if lookback.half_life is not None and counts[term] > 0:
                counts[term] = max(counts[term] * 2 ** (-age / lookback.half_life), FAINTEST)
        return counts

    def _count(self, term: int, pair: Pair, count: float, now: float) -> set[Pair]:
        """Add events to one term's memory, or take them out, and return the pairs that changed."""
        changed = set()
        for edge in {pair, pair[::-1]} if self.sample.undirected else (pair,):
            for target, change in self.counters[term].changes(*edge, count):
                if target == self._key(*target):
                    counts = self._fade(target, now)
                    counts[term] += change
                    counts[term] *= counts[term] > -change * _DUST
                    changed.add(target)
        for target in changed:
            if not any(self.history[target]):
                del self.history[target]
        return changed

    def _remember(self, term: int, pair: Pair, time: float, count: float) -> None:
        lookback = self.lookbacks[term]
        start, stop = map(float, lookback.spans(np.array(time)))
        if count > 0 and stop > self.sample.window[0]:
            now = max(start, self.sample.window[0])
            age = now - start + lookback.stepped
            self._push(
                now, _HISTORY, pair, (term, count * 2 ** (-age / (lookback.half_life or math.inf)))
            )
            if stop < math.inf:
                self._push(stop, _HISTORY, pair, (term, -count))

    def _happen(self, pair: Pair, now: float) -> None:
        """Record an event. It takes the weight and type of an observed one, drawn at random."""
        row, marked = -1, self.feedback.marked
        if marked is not None:
            row = self.models[np.searchsorted(self.reached, self.rng.random() * self.reached[-1])]
        self.events.append((*pair, now, row))
        for term, variable in enumerate(self.terms):
            factor = marked.factors[variable.marks][row] if marked and variable.marks else 1
            self._remember(term, pair, now, factor)

    def _held(self, pair: Pair, now: float) -> tuple[list[float], float]:
        """The counts to hold from now on, and until when."""
        counts, until = list(self._fade(pair, now)), math.inf
        for term, lookback in enumerate(self.lookbacks):
            if lookback.half_life is not None and counts[term] > 0:
                counts[term], length = _hold(counts[term], lookback)
                until = min(until, self.faded_until[pair] + length)
        return counts, until

    def _spans_of(self, pair: Pair) -> tuple[list[float], ...]:
        if pair not in self.spans:
            design = self.sample.design
            i, j = np.array(pair)[:, None]
            pieces, rows = design.of_pairs(i, j, design.index.slots(i, j))
            (start, stop), setting, weight = (
                pieces.bounds(),
                self.feedback.setting[rows],
                pieces.weight,
            )
            # The observed history cut these pieces, and matters no more.
            opens = starts_run(setting, weight) | (start > np.roll(stop, 1))
            columns = start[opens], stop[np.roll(opens, -1)], setting[opens], weight[opens]
            self.spans[pair] = tuple(values.tolist() for values in columns)
        return self.spans[pair]

    def _z(self, setting: int, counts: list[float]) -> Array:
        if (setting, *counts) not in self.covariates:
            rows = np.array([counts])
            if all(factor.row_wise for factor in self.feedback.formula.factors):
                # Those that are likely to come next.
                steps = np.arange(-4, 9)[:, None, None] * np.eye(len(counts))
                fades = np.array([lookback.half_life is not None for lookback in self.lookbacks])
                near = np.maximum(rows + steps.reshape(-1, len(counts)) * ~fades, 0)
                if fades.any():
                    with np.errstate(divide="ignore"):
                        powers = np.round(np.log2(rows) / _ROUNDED) - np.arange(64)[:, None]
                    near = np.vstack([near, np.where(fades, 2 ** (powers * _ROUNDED), rows)])
                rows = np.vstack([near, rows])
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
            counts, held_until = self._held(pair, now)
            z = self._z(int(settings[k]), counts)
            log_rate = self.logs[0][pair[0]] + self.logs[1][pair[1]] + float(z @ self.fit.gamma)
            if math.isnan(log_rate):
                self._defined(z)
            rate = math.exp(min(log_rate, 600)) * weights[k]
            rate *= 1 + (self.sample.undirected and pair[0] != pair[1])
            change = min(stops[k], max(held_until, math.nextafter(now, math.inf)))
            due = now + self.rng.exponential() / rate if rate > 0 else math.inf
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
                changed = self._count(term, pair, count, now)
            elif pair in self.history if action == _CANDIDATE else self.clock.get(pair) != ticket:
                continue
            elif action == _REFRESH or not self.sample.axis.observes(now):
                changed = {pair}
            else:
                self._happen(pair, now)
                changed = {pair}
            for target in sorted(changed):
                self._wind(target, now, cell.stop)
            if len(self.events) > limit:
                raise self._explosion(now)

    def _explosion(self, now: float) -> InputError:
        """Blame the term whose history adds most to the log rates of the latest events' pairs."""
        assert self.fit is not None
        feedback, added = self.feedback, np.zeros(len(self.fit.gamma))
        for pair in {event[:2] for event in self.events[-100:]} & self.history.keys():
            _, stops, settings, _ = self._spans_of(pair)
            setting = int(settings[min(bisect.bisect_right(stops, now), len(stops) - 1)])
            z = self._z(setting, self._fade(pair, now)) - self._z(setting, [0] * len(self.terms))
            added += np.nan_to_num(z * self.fit.gamma)
        worst = int(np.where(feedback.history_terms, added, -np.inf).argmax())
        column, formula = feedback.columns[worst], feedback.formula
        read = (k for position in column.factors for k in formula.factors[position].variables)
        count = next(f"{formula.variables[k].name}(w)" for k in read if k in feedback.widths)
        return InputError(
            f"The fitted process explodes: it passed {_MAX_GROWTH} times the observed events, as "
            f"each one raises the rate of the next through {column.name}, whose coefficient is "
            f"{self.fit.gamma[worst] / self.sample.scaling.scale[worst]:.3g}. Refit with that "
            f"count bounded, as in I({count} > 0) or np.minimum({count}, 5)."
        )


def draw_with_history(
    sample: Sample, spec: Spec, feedback: Feedback, rng: np.random.Generator
) -> tuple[EventLog, dict[Any, Array]]:
    """Draw the events of the whole window, with the columns that `weight` and `where` name.

    Events before the window, and those outside the subset, stay as they were observed.
    """
    process = _Process(sample, feedback, rng)
    for cell, fit, converged in cell_fits(sample, fitted_cells(sample, spec), spec):
        if not converged:
            raise InputError(UNSOLVED)
        process.run(cell, fit)
    table = np.array(process.events).reshape(-1, 4)
    sender, receiver, rows = table[:, [0, 1, 3]].T.astype(np.int64)
    columns = feedback.marked.columns if feedback.marked else {}
    return EventLog(sender, receiver, table[:, 2]), {k: x[rows] for k, x in columns.items()}
