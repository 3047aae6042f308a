"""Reading a column at an earlier or a later time, as lag() and lead() do."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.timeline import Timeline, distinct, order_by, snapped
from dcnet._time.clock import Clock
from dcnet._time.widths import in_months

SHIFTS = {"lag": 1, "lead": -1}
ALWAYS = Timeline(np.zeros(1, dtype=np.int64), np.array([-np.inf]), np.array([np.inf]))


class Lag(NamedTuple):
    """A column inside calls of lag() and lead(). Each is a name with its k, the innermost first."""

    column: str
    calls: tuple[tuple[str, Any], ...]

    def __str__(self) -> str:
        text = self.column
        for name, k in self.calls:
            text = f"{name}({text})" if k == 1 else f"{name}({text}, {k!r})"
        return text

    def moved(self, rows: Timeline, clock: Clock, exact: Array, of_steps: bool) -> Timeline:
        """When each row is read, on any `exact` time that it misses by rounding alone.

        Rows `of_steps` must move by whole ones.
        """
        times, codes = np.unique(np.append(rows.start, rows.stop), return_inverse=True)
        if (finite := np.isfinite(times)).any():
            for name, k in self.calls:
                label = f"In {self}, k"
                times[finite] = _moved(times[finite], SHIFTS[name], k, clock, label, of_steps)
            times[finite] = snapped(times[finite], exact)
        return Timeline(rows.key, *np.split(times[codes], 2))


Name = str | Lag


def column_of(name: Name) -> str:
    """The table's own column behind a name."""
    return name.column if isinstance(name, Lag) else name


def _moved(times: Array, sign: int, k: Any, clock: Clock, label: str, of_steps: bool) -> Array:
    step, months = clock.step, in_months(k) if clock.kind == "date" else None
    is_count = step is not None and isinstance(k, Real) and not isinstance(k, np.timedelta64)
    width = float(k) if is_count or k == 0 else clock.to_width(k, label)
    by_month = step is not None and step.unit == "month"
    is_whole = abs(width - round(width)) < 1e-6
    if months and not months % 1 and not (by_month and (is_whole or of_steps)):
        return _by_calendar(times, pd.DateOffset(months=sign * int(months)), clock)
    if step is not None and is_whole:
        return times + sign * round(width)
    if is_count or of_steps:
        raise InputError(
            f"{label}={k!r} is no whole number of the data's steps of {clock.describe_step()}. "
            "Give a number of steps, or choose shorter ones with time_step=."
        )
    if by_month:
        return _by_calendar(times, sign * clock.from_width(width), clock)
    return times + sign * width


def _by_calendar(times: Array, offset: Any, clock: Clock) -> Array:
    dates = replace(clock, period=None).to_index(times).tz_localize(None)
    moved = dates + offset
    if isinstance(offset, pd.DateOffset):  # no day of February is a month after 30 January
        moved = moved.where(moved.day == dates.day, moved.normalize() + pd.Timedelta(days=1))
    return clock.to_floats(moved, "lag")


def _take(rows: Timeline, chosen: Array) -> Timeline:
    return Timeline(rows.key[chosen], rows.start[chosen], rows.stop[chosen])


def n_holding(timeline: Timeline, times: Array) -> Array:
    """The number of rows that hold at each time."""
    begun = np.searchsorted(np.sort(timeline.start), times, "right")
    ended = np.searchsorted(np.sort(timeline.stop), times, "right")
    return np.asarray(begun - ended)


def _in_steps(rows: Timeline, clock: Clock) -> Timeline:
    if clock.step is None:
        return rows
    return Timeline(rows.key, *map(clock.step.first_from, (rows.start, rows.stop)))


def _spans(lines: Sequence[Timeline]) -> Timeline:
    """The spans between each key's successive starts and stops."""
    keys = np.concatenate([x.key for x in lines for _ in range(2)])
    times = np.concatenate([bound for x in lines for bound in (x.start, x.stop)])
    order = order_by(keys, times)
    keys, times = keys[order], times[order]
    first = np.flatnonzero((keys[1:] == keys[:-1]) & (times[1:] > times[:-1]))
    return Timeline(keys[first], times[first], times[first + 1])


def _spans_without(these: Timeline, those: Timeline) -> Timeline:
    """When one of these rows holds, and none of those. All spans have the key 0."""
    edges = distinct(np.concatenate([these.start, these.stop, those.start, those.stop]))
    marks = (n_holding(these, edges) > 0) & (n_holding(those, edges) == 0)
    changes = edges[np.diff(marks, prepend=False)]
    return Timeline(np.zeros(len(changes) // 2, dtype=np.int64), changes[::2], changes[1::2])


@dataclass(frozen=True)
class Lagged:
    """A table's rows, cut wherever a lag begins to read another.

    For each piece of the `timeline`, `own` has the row that holds then and `sources` the row that
    each lag reads, or -1 for the fill value. A `blank` piece has a lag with no value. While the
    table is `blind`, all are blank.
    """

    timeline: Timeline
    own: Array
    sources: dict[Lag, Array]
    blank: Array
    blind: tuple[Timeline, ...] = ()

    @classmethod
    def of(
        cls,
        rows: Timeline,
        gaps: Mapping[Lag, Array],
        clock: Clock,
        event_times: Array,
        is_dated: bool,
        filled: Timeline | None = None,
    ) -> Lagged:
        """`gaps` marks the rows that lack each lag's column.

        Over the spans that are `filled`, a key with no row has the fill value.
        """
        if not gaps:
            return cls(rows, np.arange(len(rows.key)), {}, np.zeros(len(rows.key), dtype=bool))
        exact = np.concatenate([rows.start, rows.stop, event_times])
        exact = distinct(exact[np.isfinite(exact)])
        of_steps = is_dated and clock.step is not None and (rows.stop == rows.start + 1).all()

        def moved(lag: Lag, line: Timeline) -> Timeline:
            return _in_steps(lag.moved(line, clock, exact, bool(of_steps)), clock)

        lines = [_in_steps(rows, clock), *(moved(lag, rows) for lag in gaps)]
        pieces = _spans(lines)
        found = np.array([line.row_at(pieces.key, pieces.start) for line in lines])
        kept = found[0] >= 0 if filled is None else found.max(axis=0) >= 0
        pieces, (own, *sources) = _take(pieces, kept), found[:, kept]
        lacks = [np.append(x, filled is None) for x in gaps.values()]
        blank = np.any([x[source] for x, source in zip(lacks, sources, strict=True)], axis=0)
        if filled is None:
            blind = [_spans_without(_take(pieces, blank), _take(pieces, ~blank))]
        else:
            blind = [_spans_without(ALWAYS, moved(lag, filled)) for lag in gaps]
        return cls(pieces, own, dict(zip(gaps, sources, strict=True)), blank, tuple(blind))

    def part(self, timeline: Timeline, chosen: Array) -> Lagged:
        """The chosen pieces, which make this timeline."""
        sources = {lag: rows[chosen] for lag, rows in self.sources.items()}
        return Lagged(timeline, self.own[chosen], sources, self.blank[chosen], self.blind)

    def rows_for(self, name: Name) -> Array:
        """The row that each piece reads a column from."""
        return self.sources[name] if isinstance(name, Lag) else self.own

    def lacks(self, keys: Array, times: Array) -> Array:
        """Mark the keys that have a lag with no value at their times."""
        if not self.sources:
            return np.zeros(len(keys), dtype=bool)
        return (_take(self.timeline, self.blank).row_at(keys, times) >= 0) | self.is_blind(times)

    def is_blind(self, times: Array) -> Array:
        """Mark the times at which some lag has no value for any key."""
        return sum((n_holding(x, times) for x in self.blind), np.zeros(len(times))) > 0
