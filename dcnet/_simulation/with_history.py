"""Events drawn one by one from a fit whose history terms feed on them."""

import bisect
import heapq
import math
from typing import Any

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._data.network import EventLog
from dcnet._estimation.cell_fits import cell_fits, fitted_cells
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Solution
from dcnet._fitting.spec import Spec
from dcnet._history.counts import Lookback
from dcnet._history.decay import FAINTEST
from dcnet._history.paths import Pair
from dcnet._pairs.design import PairDesign
from dcnet._simulation.feedback import Feedback
from dcnet._simulation.from_fit import UNSOLVED, draw_cell
from dcnet._simulation.on_clock import Chooser, Keep
from dcnet._simulation.past import CANDIDATE, DUE, DUST, HISTORY, REFRESH, Past, defined

_MAX_GROWTH = 20
# A count that fades is held for this many half-lives, and rounded to this share of a halving.
_HELD, _ROUNDED = 1 / 8, 1 / 32


def _hold(count: float, lookback: Lookback) -> tuple[float, float]:
    """A fading count's value in the middle of a short time, and that time's length."""
    assert lookback.half_life is not None and lookback.levels is not None
    below = bisect.bisect_left(lookback.levels, count * (1 - DUST)) - 1
    if below < 0:
        return max(lookback.levels[0] * DUST, FAINTEST), math.inf
    finer = 2 if below >= len(lookback.levels) - 2 else 1  # the rate may be steep at the top
    usual, grain = _HELD / finer if count > 64 * lookback.levels[0] else 1, _ROUNDED / finer**2
    length = lookback.half_life * min(usual, math.log2(count / lookback.levels[below]))
    if lookback.stepped:
        length = math.ceil(length)
    power = math.log2(count) - (length - lookback.stepped) / 2 / lookback.half_life
    rounded = 2 ** (round(power / grain) * grain)
    is_across = bisect.bisect_left(lookback.levels, rounded) - 1 != below
    return 2**power if is_across else rounded, length


def _hold_age(start: float, now: float, lookback: Lookback) -> tuple[float, float]:
    """The age in the middle between its two levels, and the time at which it reaches the next."""
    assert lookback.levels is not None
    origin, levels = start - lookback.stepped, lookback.levels
    k = min(bisect.bisect_right(levels, now, key=lambda age: origin + age), len(levels) - 1)
    below = levels[k - 1] if k else lookback.stepped
    return (below + levels[k] - lookback.stepped) / 2, origin + levels[k]


class _Process(Past):
    """Pairs with no history fire from bulk draws. Each other pair keeps an exponential clock."""

    def __init__(self, sample: Sample, feedback: Feedback, rng: np.random.Generator) -> None:
        super().__init__(sample, feedback, rng, sample.window[0])
        self.clock: dict[Pair, int] = {}  # the ticket of each pair's one valid entry in the queue
        self.spans: dict[Pair, tuple[list[float], ...]] = {}
        self.covariates: dict[tuple[float, ...], Array] = {}
        self.fit: Solution | None = None
        pieces = sample.design.pieces.with_z(self.blank_z(feedback.setting))
        self.without_history = sample.scaling.shifted(PairDesign(sample.design.index, pieces), -1)
        formula = feedback.formula
        n_ages = (sum(formula.variables[k].grows for k in x.variables) for x in formula.factors)
        self.compares_ages = any(count > 1 for count in n_ages)

    def _held(self, pair: Pair, now: float) -> tuple[list[float], float]:
        """The counts to hold from now on, and until when."""
        counts, until, origins = list(self._fade(pair, now)), math.inf, {}
        for term, lookback in enumerate(self.lookbacks):
            if lookback.half_life is not None and counts[term] > 0:
                counts[term], length = _hold(counts[term], lookback)
                until = min(until, self.faded_until[pair] + length)
            elif lookback.grows and counts[term] > -math.inf:
                origins[term] = counts[term] - lookback.stepped / 2
                counts[term], stop = _hold_age(counts[term], now, lookback)
                until = min(until, stop)
            elif lookback.grows:
                counts[term] = math.inf
        # Ages that meet in one expression must be those of one instant.
        for term, origin in origins.items() if self.compares_ages else ():
            counts[term] = (self.faded_until[pair] + until) / 2 - origin
        return counts, until

    def _spans_of(self, pair: Pair) -> tuple[list[float], ...]:
        if pair not in self.spans:
            design = self.sample.design.without_degrees()
            i, j = np.array(pair)[:, None]
            pieces, rows = design.of_pairs(i, j, design.index.slots(i, j))
            pieces, setting = self.feedback.joined(pieces, rows)
            columns = *pieces.bounds(), setting, pieces.weight
            self.spans[pair] = tuple(values.tolist() for values in columns)
        return self.spans[pair]

    def _z(self, setting: int, counts: list[float]) -> Array:
        if (setting, *counts) not in self.covariates:
            rows = np.array([counts])
            if self.compares_ages:  # these never recur
                self.covariates.clear()
            elif all(factor.row_wise for factor in self.feedback.formula.factors):
                # Those that are likely to come next.
                steps = np.arange(-4, 9)[:, None, None] * np.eye(len(counts))
                fades = np.array([lookback.half_life is not None for lookback in self.lookbacks])
                whole = [lookback.levels is None for lookback in self.lookbacks]
                near = np.maximum(rows + steps.reshape(-1, len(counts)) * whole, 0)
                if fades.any():
                    with np.errstate(divide="ignore"):
                        powers = np.round(np.log2(rows) / _ROUNDED) - np.arange(64)[:, None]
                    near = np.vstack([near, np.where(fades, 2 ** (powers * _ROUNDED), rows)])
                rows = np.vstack([near, rows])
            z = self.feedback.covariates(np.full(len(rows), setting), rows).T
            for row, own in zip(rows.tolist(), z / self.sample.scaling.scale, strict=True):
                self.covariates[setting, *row] = own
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
                defined(z)
            rate = math.exp(min(log_rate, 600)) * weights[k]
            rate *= 1 + (self.sample.undirected and pair[0] != pair[1])
            change = min(stops[k], max(held_until, math.nextafter(now, math.inf)))
            due = now + self.rng.exponential() / rate if rate > 0 else math.inf
        if min(change, due) < until:
            self.clock[pair] = self._push(min(change, due), DUE if due < change else REFRESH, pair)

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
            columns = drawn.sender.tolist(), drawn.receiver.tolist(), drawn.time.tolist()
            for i, j, time in zip(*columns, strict=True):
                self._push(time, CANDIDATE, self._key(i, j))
        for pair in self.history:
            self._wind(pair, cell.start, cell.stop)
        limit = _MAX_GROWTH * self.sample.events.total + 1000
        while self.queue and self.queue[0][0] < cell.stop:
            now, ticket, action, pair, (term, count) = heapq.heappop(self.queue)
            if action == HISTORY:
                changed = self._count(term, pair, count, now)
            elif pair in self.history if action == CANDIDATE else self.clock.get(pair) != ticket:
                continue
            else:
                if action != REFRESH and self.sample.axis.observes(now):
                    self.happen(*pair, now)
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
            z = self._z(setting, self._held(pair, now)[0]) - self.blank_z(np.array([setting]))[:, 0]
            added += np.nan_to_num(z * self.fit.gamma)
        worst = int(np.where(feedback.history_terms, added, -np.inf).argmax())
        column, formula = feedback.columns[worst], feedback.formula
        term = next(x for x in formula.read_by(column.factors) if x.source == "history")
        count = f"{term.name}(w)"
        bounded = f"I({count} > 0) or np.minimum({count}, 5)"
        return InputError(
            f"The fitted process explodes: it passed {_MAX_GROWTH} times the observed events, as "
            f"each one raises the rate of the next through {column.name}, whose coefficient is "
            f"{self.fit.gamma[worst] / self.sample.scaling.scale[worst]:.3g}. Refit with that "
            f"count bounded, as in {f'I({term.name}() < 1)' if term.grows else bounded}."
        )


def draw_with_history(
    sample: Sample,
    spec: Spec,
    feedback: Feedback,
    rng: np.random.Generator,
    keep: Keep | None = None,
) -> tuple[EventLog, dict[Any, Array]]:
    """Draw the events of the whole window, with the columns that `weight` and `where` name.

    Events before the window, and those outside the subset, stay as they were observed. So
    do the times, or the times and their senders, if `keep` says so.
    """
    process = Chooser(sample, keep, rng, feedback) if keep else _Process(sample, feedback, rng)
    past = process.past if isinstance(process, Chooser) else process
    for cell, fit, converged in cell_fits(sample, fitted_cells(sample, spec), spec):
        if not converged:
            raise InputError(UNSOLVED)
        process.run(cell, fit)
    assert past is not None
    return past.drawn()
