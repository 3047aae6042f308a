"""History terms as step functions of time, listed only where they are not zero."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Window
from dcnet._base.errors import InputError
from dcnet._base.memory import require_memory
from dcnet._base.timeline import Timeline, distinct, expand_ranges, order_by, snapped, starts_run
from dcnet._data.network import EventLog, Marked, Options
from dcnet._history.decay import FAINTEST, Fading, fading_lasts
from dcnet._history.paths import Links, count_spans
from dcnet._history.terms import ALL_TERMS
from dcnet._time.axis import Axis
from dcnet._time.clock import Clock
from dcnet._time.widths import in_months

# After this many half-lives, what came before the first event is mostly forgotten.
_MEMORY = 3
_SHORTEST_HALF_LIFE = 0.1
_BYTES_A_PIECE = 250


def just_after(times: Array) -> Array:
    """The next instants. A piece that starts there is not yet in force at the time itself."""
    return times + np.spacing(np.clip(np.abs(times), 1e-100, 1e300))


@dataclass(frozen=True)
class Steps:
    """A count for each pair. Each row's value holds over (start, stop], or fades from its start.

    In steps it holds over [start, stop), as it starts with the step after its event. The rows
    belong to pairs or, with a `side`, to their senders or receivers. `n` counts the receivers.
    """

    timeline: Timeline
    value: Array
    lookback: Lookback
    side: int | None = None
    n: int = 0

    def _own(self, keys: Array) -> Array:
        if self.side is None:
            return keys
        return np.where(keys < 0, -1, divmod(keys, self.n)[self.side])

    def of_nodes(self, n_nodes: int) -> Array:
        """The key of one pair of each node, for a count that has a side."""
        return np.arange(n_nodes) * (1 if self.side else self.n)

    def rows_at(self, keys: Array, times: Array, just_before: bool = True) -> Array:
        """The rows that hold for the pairs at the times, or just after them; -1 if none."""
        just_before &= not self.lookback.stepped
        return self.timeline.row_at(self._own(keys), times, just_before)

    def at(self, keys: Array, times: Array, just_before: bool = True) -> Array:
        """The count at the times, or just after them."""
        return self.of_rows(self.rows_at(keys, times, just_before), times)

    def _ages(self, rows: Array, times: Array) -> Array:
        now = np.floor(times) if self.lookback.stepped else times
        return np.maximum(now - self.timeline.start[rows], 0)

    def of_rows(self, rows: Array, times: Array) -> Array:
        """What the rows' counts are at the times, if no other event comes."""
        lookback = self.lookback
        if lookback.grows:
            ages = lookback.tied(self._ages(rows, times) + lookback.stepped, times)
            return np.where(rows < 0, np.inf, ages)
        counts = np.append(self.value, 0.0)[rows]
        if lookback.half_life is None:
            return counts
        fade = 2 ** (-self._ages(rows, times) / lookback.half_life)
        return np.maximum(counts * fade, FAINTEST * (rows >= 0))

    def lasts(self, rows: Array, times: Array) -> Array:
        """For how long from the times one value may stand in for those counts."""
        levels, half_life = self.lookback.levels, self.lookback.half_life
        if levels is None:
            return np.full(len(rows), np.inf)
        values = self.of_rows(rows, times)
        if half_life is not None:
            return fading_lasts(Fading(values, half_life, levels), self._ages(rows, times))
        # An age right at a level may be at the edge of a bin, and so stands alone.
        k = np.minimum(np.searchsorted(levels, values), len(levels) - 1)
        left = levels[k] - values - _slack(levels[k], times)
        return np.where(rows < 0, np.inf, np.minimum(left, np.diff(levels, prepend=0)[k] / 3))

    def cuts(self, keys: Array, axis: Axis, instants: Array | None = None) -> tuple[Array, Array]:
        """Where the pairs' rows change: positions in `keys`, and times.

        Given the `instants` that have events, an age is cut at its levels too.
        """
        line = self.timeline
        owner, time = line.cuts(owners := distinct(line.key))
        owner, time = owners[owner], time if axis.stepped else just_after(time)
        if instants is not None and self.lookback.grows:
            rows, later = self._at_levels(axis, instants)
            owner, time = np.append(owner, line.key[rows]), np.append(time, later)
        order = np.argsort(owner, kind="stable")
        first, stop = (np.searchsorted(owner[order], self._own(keys), x) for x in ("left", "right"))
        require_pieces(int((stop - first).sum()), self.side)
        position, rows = expand_ranges(first, stop)
        return position, time[order][rows]

    def _at_levels(self, axis: Axis, instants: Array) -> tuple[Array, Array]:
        """The rows whose ages reach a level, and when."""
        ages = np.asarray(self.lookback.levels) - axis.stepped
        start, stop = self.timeline.start, np.minimum(self.timeline.stop, axis.window[1])
        last = np.searchsorted(ages, stop - start + _slack(stop - start, stop), "right")
        require_pieces(int(last.sum()), None)
        rows, level = expand_ranges(0 * last, last)
        time = snapped(start[rows] + ages[level], instants)
        # An event right at the edge of a bin gets a piece for its one instant. The window's last
        # instant is read just before it.
        is_tied = np.isin(time, instants)
        time[is_tied] = np.minimum(time[is_tied], np.nextafter(axis.window[1], -np.inf))
        return np.append(rows, rows[is_tied]), np.append(time, just_after(time[is_tied]))


def _slack(ages: Array, times: Array) -> Array:
    """How far rounding may have moved ages that are differences of times."""
    return 8 * np.spacing(np.minimum(np.abs(times) + ages, 1e300))


def require_pieces(count: int, side: int | None) -> None:
    """Refuse a history that is too large. `side` is that of the term at fault."""
    require_memory(
        _BYTES_A_PIECE * count,
        f"The history, in {count:,} pieces,",
        "Use a width or bins in place of a smooth transform, or fewer events."
        if side is None
        else "With popularity() or activity(), each event changes all pairs of a node. That is "
        "cheap only if they are terms of their own, with no interaction and no transform that "
        "learns from the data, for counts of events between nodes of few kinds that stay the same. "
        'Or use fewer events, a coarser time_step=, a width for a half-life, or risk_set="dyads".',
    )


@dataclass(frozen=True)
class Lookback:
    """How long an event counts. In steps, it counts for `width` whole later ones.

    Where the calendar makes that number vary, `stops` has the end for an event in each step.
    With a `half_life` it counts for ever, less and less; see `decay` for the `levels`. The
    time since the last event has `levels` alone: the ages at which its pieces end.
    """

    width: float
    stepped: bool = False
    stops: Array | None = None
    half_life: float | None = None
    levels: Array | None = None

    @classmethod
    def of(cls, term: Any, clock: Clock, window: Window) -> Lookback:
        """That of a formula's history variable, in the clock's units."""
        value, label, step = term.width, f"The width of {term.name}(), w", clock.step
        if term.grows:
            return cls(np.inf, step is not None, levels=np.array([np.inf]))
        if term.half_life is not None:
            half_life = clock.to_width(term.half_life, f"In {term.name}(), half_life")
            if step is not None and half_life < _SHORTEST_HALF_LIFE:
                raise InputError(
                    f"half_life={term.half_life!r} is far shorter than the data's step of "
                    f"{clock.describe_step()}, so {term.name}() would see nothing. Lengthen it."
                )
            return cls(np.inf, step is not None, None, half_life if half_life < np.inf else None)
        width = np.inf if value is None else clock.to_width(value, label)
        if step is None:
            return cls(width)
        # "30D" means one month, whatever that month's length.
        whole = float(np.floor(width + (0.5 if step.unit == "month" else 1e-6)))
        if whole < 1:
            raise InputError(
                f"{label}={value!r} is shorter than the data's step of {clock.describe_step()}, so "
                "it would see nothing. Look back at least one step."
            )
        months = in_months(value)
        if not months or months % 1 or clock.kind != "date" or step.unit == "month":
            return cls(whole, True)
        steps = np.arange(window[1] + 1)
        labels = replace(clock, period=None).to_index(steps).tz_localize(None)
        first_seen = clock.to_floats(labels - pd.DateOffset(months=int(months)), label)
        return cls(whole, True, np.searchsorted(first_seen, steps + 1e-9).astype(float))

    def spans(self, times: Array) -> tuple[Array, Array]:
        """From when until when the events at these times count."""
        start = np.floor(times) + 1 if self.stepped else times
        if self.stops is None:
            return start, start + self.width
        return start, self.stops[np.clip(times, 0, len(self.stops) - 1).astype(int)]

    @property
    def grows(self) -> bool:
        return self.half_life is None and self.levels is not None

    def tied(self, ages: Array, times: Array) -> Array:
        """Move ages that miss a level by the rounding of their times alone onto it."""
        assert self.levels is not None
        slack = _slack(ages, times)
        nearest = self.levels.take(np.searchsorted(self.levels, ages - slack), mode="clip")
        return np.where(np.abs(nearest - ages) <= slack, nearest, ages)

    def settled(self, counts: Array) -> Array:
        """Make the fading counts below the lowest level all alike, as the formula sees them."""
        if self.half_life is None or self.levels is None:
            return counts
        return np.where(counts < self.levels[0], np.minimum(counts, FAINTEST), counts)

    @property
    def memory(self) -> float:
        """How far back the past matters."""
        return self.width if self.half_life is None else _MEMORY * self.half_life


def source_of(term: Any, logs: tuple[EventLog, EventLog], marked: Marked | None) -> EventLog:
    """The events that feed a term. `logs` has those before the window and those in it."""
    if term.marks is None or marked is None:
        return logs[0].followed_by(logs[1])
    return marked.source(term.marks)


def history_steps(log: EventLog, name: str, lookback: Lookback, n: int, options: Options) -> Steps:
    """The named term's count over the past. `n` counts the receivers."""
    if options.network not in (term := ALL_TERMS[name]).networks:
        defined = (f"{other}()" for other, x in ALL_TERMS.items() if options.network in x.networks)
        raise InputError(
            f"This {options.network} network does not define {name}(); only "
            f"{' and '.join(term.networks)} ones do. Use one of {', '.join(defined)}."
        )
    time, expiry = lookback.spans(log.time)
    expiry, count = snapped(expiry, time), log.weighted(np.ones(len(log)))
    rows, i, j = np.arange(len(time)), log.sender, log.receiver
    if options.undirected:
        rows, i, j = np.append(rows, rows[i != j]), np.append(i, j[i != j]), np.append(j, i[i != j])
    if term.backwards:
        i, j = j, i
    keys = i * n + j if term.side is None else (i, j)[term.side]
    if lookback.half_life is not None or term.grows:
        edges, counts = _faded_counts(keys, time[rows], count[rows], lookback)
    else:
        edges, counts = count_spans(keys, time[rows], expiry[rows], count[rows])
    if term.closure is not None:
        paths, counts = term.closure.paths(Links.of(edges, n), name, options.drops_loops)
        edges, counts = count_spans(paths.i * n + paths.j, paths.start, paths.stop, counts)
    return Steps(edges, counts, lookback, term.side, n)


def _faded_counts(
    keys: Array, start: Array, count: Array, lookback: Lookback
) -> tuple[Timeline, Array]:
    """The count just after each event. In steps, that is one step later."""
    half_life = lookback.half_life or np.inf
    order = order_by(keys, start)
    firsts = np.flatnonzero(starts_run(keys[order], start[order]))
    keys, start = keys[order[firsts]], start[order[firsts]]
    level = np.add.reduceat(count[order], firsts)
    is_first = starts_run(keys)
    kept = np.exp2(-np.maximum(np.diff(start, prepend=0), 0) / half_life) * ~is_first
    # Each round doubles the number of earlier events that a level holds.
    reach = 1
    while kept.any():
        level[reach:] += kept[reach:] * level[:-reach]
        kept[reach:] = kept[reach:] * kept[:-reach]
        reach *= 2
    stop = np.where(np.roll(is_first, -1), np.inf, np.roll(start, -1))
    level *= 2 ** (-lookback.stepped / half_life)
    return Timeline(keys, start, stop), level
