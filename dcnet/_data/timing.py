"""When the rows of a table of nodes or dyads hold."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, first_few
from dcnet._base.timeline import Timeline, distinct, row_codes
from dcnet._data.events import EventTable
from dcnet._data.meaning import comes_in_waves, row_sizes
from dcnet._data.network import Options
from dcnet._time.clock import Clock
from dcnet._time.lags import ALWAYS, Lag, Lagged, Name
from dcnet._time.steps import find_calendar_step
from dcnet._time.time_step import with_step
from dcnet._values.columns import column

Spells = tuple[Any, Any] | None


def has_spells(table: pd.DataFrame, spells: Spells) -> bool:
    """Whether a table has any of the columns that bound rows in time."""
    return any(name in table.columns for name in spells or ())


@dataclass(frozen=True)
class Timing:
    """What says when a table's rows hold: its `spells` columns, or else its `time` column."""

    spells: Spells
    time: Any
    events: EventTable
    options: Options
    notes: list[str]

    @property
    def clock(self) -> Clock:
        return self.events.clock

    def has_times(self, table: pd.DataFrame) -> bool:
        return self.time in table.columns and not has_spells(table, self.spells)

    def dates_single_rows(
        self, table: pd.DataFrame, name: str, keys: Array, events: tuple[Array, Array], omitted: str
    ) -> bool:
        """Whether the time column dates the rows of a table that has one for each key.

        It does unless that is impossible. `events` has the key and the time of each. What the
        table leaves out is `omitted` as an "error", "filled" or "not at risk".
        """
        try:
            times = self.clock.to_floats(table[self.time], "time")
            spans = self._own_spans(table, name) if self.clock.step else (times, times)
        except InputError:  # the column has the name of the times, and nothing else of them
            return False
        first, last = events[1].min(initial=np.inf), events[1].max(initial=-np.inf)
        if not ((spans[1] >= first) & (spans[0] <= last)).any():
            return False
        order = np.lexsort((spans[0], keys))
        is_dated = self.clock.step is not None and not np.isnan(times).any()
        if is_dated and omitted != "filled":
            timeline = Timeline(keys[order], spans[0][order], spans[1][order])
            is_dated = bool((timeline.row_at(*events) >= 0).all())
        if (is_dated or omitted != "error") and first < last:
            self.notes.append(
                f"Each row of {name} holds only at the time in its column {self.time!r}. Drop that "
                "column if the rows hold throughout."
                if is_dated
                else f"Column {self.time!r} of {name} cannot date its rows, so they hold "
                "throughout. Drop it, or give the rows spells=(start, stop)."
            )
        return is_dated

    def _own_spans(self, table: pd.DataFrame, name: str) -> tuple[Array, Array]:
        """The step of each row's time, or all steps of a longer period; NaN if it has no time."""
        clock, label = self.clock, f"Column {self.time!r} of {name}"
        values = column(table, self.time, name)
        if pd.api.types.infer_dtype(values) == "period":
            values = clock.code.read(values, label, strict=False)
        start = clock.to_floats(values, label)
        if isinstance(values.dtype, pd.PeriodDtype):
            stop = clock.to_floats(values + 1, label)
            if clock.step is None or not (stop - start < 1 + 1e-6).any():
                return start, stop
        if clock.step is None:
            raise InputError(
                f"{name} has duplicated rows and the column {self.time!r}, so it is a panel, but "
                "the events' times have no step. Pass time_step=, number irregular waves 1, 2, 3, "
                "or give the rows spells=(start, stop)."
            )
        return np.floor(start), np.floor(start) + 1

    def warn_if_coarser(self, start: Array, stop: Array, name: str, times: Array) -> None:
        """Dates such as the first days of years may be meant for more than one of the steps."""
        clock, steps = self.clock, distinct(start[stop == start + 1])
        if clock.kind != "date" or clock.step is None or clock.step.unit == "plain":
            return
        own = find_calendar_step(clock.step.values(steps)) if len(steps) > 1 else None
        is_coarser = own and own.unit == "month" and own.length > 1.5 * clock.step.length
        if own and is_coarser and not np.isin(np.floor(times), steps).all():
            self.notes.append(
                f"The times of {name} lie {own.describe_months()} apart, but each row holds for "
                f"one step of {clock.describe_step()}. To hold longer, give them as periods "
                "(.dt.to_period) or as spells."
            )

    def spans(
        self, table: pd.DataFrame, name: str, is_dated: bool, may_lack: Array | bool = False
    ) -> tuple[Array, Array]:
        """When each row starts and stops. Only those that `may_lack` a time can have NaN."""
        if is_dated:
            start, stop = self._own_spans(table, name)
            if (absent := ~np.isfinite(start) & np.logical_not(may_lack)).any():
                raise InputError(
                    f"Column {self.time!r} of {name} is missing in rows "
                    f"{first_few(table.index[absent])}. Give each row a time."
                )
            return start, stop
        bounds = [np.full(len(table), -np.inf), np.full(len(table), np.inf)]
        for k, bound in enumerate(self.spells or ()):
            if bound is not None and has_spells(table, self.spells):
                values = column(table, bound, name, "spells")
                times = self.clock.to_floats(values, f"Column {bound!r} of {name}")
                bounds[k] = np.where(np.isnan(times), bounds[k], times)
        if (backwards := bounds[0] >= bounds[1]).any():
            raise InputError(
                f"Rows {first_few(table.index[backwards])} of {name} do not stop after they start "
                f"(columns {self.spells}). A spell is [start, stop); correct or remove them."
            )
        return bounds[0], bounds[1]

    def finer_spans(
        self, table: pd.DataFrame, name: str, keys: Array, used: Collection[Name]
    ) -> tuple[Array, Array] | None:
        """For lags, the table's own steps, if a key has several within one of the events'."""
        lags, clock = [x for x in used if isinstance(x, Lag)], replace(self.clock, period=None)
        if not lags or clock.step is None or self.events.binned:
            return None
        own, label = replace(clock, step=None), f"Column {self.time!r} of {name}"
        times = own.to_floats(table[self.time], label)
        if not (known := np.isfinite(times) & (keys >= 0)).any():
            return None
        keys, steps = keys[known], np.floor(clock.in_steps(times[known]))
        sizes = [len(row_codes([keys, x], len(keys))[1]) for x in (steps, times[known])]
        own = with_step(own, times[known], np.inf, "auto")
        if sizes[0] == sizes[1] or own.step is None:
            return None
        if any(isinstance(k, Real) for lag in lags for _, k in lag.calls):
            self.notes.append(
                f"{name} has steps of {own.describe_step()}, but k in lag() and lead() counts "
                f"those of the events, of {clock.describe_step()}. To leave no doubt, give a "
                'width such as "4Y", or pass time_step=.'
            )
        first, spans = np.floor(own.in_steps(times[known])), np.full((2, len(table)), np.nan)
        spans[:, known] = [clock.to_floats(own.to_index(first + k), label) for k in (0, 1)]
        return spans[0], spans[1]

    def lagged(
        self, rows: Timeline, name: str, gaps: Mapping[Lag, Array], is_dated: bool, is_filled: bool
    ) -> Lagged:
        """Cut a table's rows for its lags. `gaps` marks those that lack each lag's column."""
        if gaps and not rows.varies:
            self.notes.append(
                f"The rows of {name} hold throughout, so {first_few(map(str, gaps), quote=False)} "
                f"equals its column. For change, give {name} the column {self.time!r} or spells."
            )
        filled, times = ALWAYS if is_filled else None, self.events.time
        if gaps and is_filled and is_dated:
            filled = self._covered(rows)
        return Lagged.of(rows, gaps, self.clock, times, is_dated, filled)

    def _covered(self, rows: Timeline) -> Timeline:
        """The time about which dated rows or the events tell anything, even by omission."""
        events, empty_steps = self.events, self.options.empty_steps
        times, sizes = events.time[events.has_place], row_sizes(events.count, events.counting)
        skips = empty_steps == "unobserved"
        if empty_steps is None and not events.binned:
            skips = comes_in_waves(times, None if sizes is None else sizes[events.has_place])
        reach = 0.5 * (self.clock.step is not None)
        start, stop = np.append(rows.start, times - reach), np.append(rows.stop, times + reach)
        if not (skips and reach):
            start, stop = start.min(keepdims=True), stop.max(keepdims=True)
        return Timeline(np.zeros(len(start), dtype=np.int64), start, stop)


def clash_error(timeline: Timeline, table: str, offenders: str, is_dated: bool) -> InputError:
    """The error for rows of one key that hold at the same time."""
    if is_dated:
        return InputError(
            f"{table} has duplicated rows within one step for {offenders}. Keep one row for each "
            "step, or check time_step=."
        )
    if timeline.varies:
        return InputError(
            f"The spells in {table} overlap for {offenders}. "
            "End each row no later than the next one starts."
        )
    return InputError(
        f"{table} has duplicated rows for {offenders}. Keep one row for each, "
        "or, if the rows hold at different times, add the events' time column or pass "
        "spells=(start, stop)."
    )
