"""The map between the user's kind of time and the floats used inside."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Window
from dcnet._base.errors import InputError, counted, first_few
from dcnet._time.dates import TimeCode
from dcnet._time.steps import DAYS_A_MONTH, Step
from dcnet._time.widths import fixed_width, in_months
from dcnet._time.zones import in_zone, zone_name
from dcnet._values.columns import as_floats

_TICKS_PER_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_RENAMED = {"H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_RENAMED |= dict.fromkeys("AY", pd.Period("2000", "Y").freqstr[0])  # pandas 2.1 calls a year A
# Tables often end an open spell in the year 9999.
_NEVER = (9000 - 1970) * 365
_DAYS_OF_NANOSECONDS = 100_000
_KIND_NAMES = {"number": "numbers", "date": "dates", "duration": "durations"}


def _kind_of(times: pd.Series) -> str:
    if times.dtype.kind == "M" or isinstance(times.dtype, pd.PeriodDtype):
        return "date"
    return "duration" if times.dtype.kind == "m" else "number"


def _frequency(name: str) -> str:
    """A frequency as this release of pandas spells it, from the spelling of any."""
    return re.sub(r"^(\d*)([A-Z])(?![A-Za-z])", lambda x: x[1] + _RENAMED.get(x[2], x[2]), name)


@dataclass(frozen=True)
class Clock:
    """Numbers stay as they are; dates and durations become days since `origin`.

    `origin` counts seconds from 1970 (UTC) or from zero duration. It lies near the first event,
    so that floats keep the data's resolution. `period` is a frequency, for Period input. With a
    `step`, the floats count steps instead. Every time that the user gives may be in the `code`.
    """

    kind: str = "number"
    origin: int = 0
    unit: str = "us"
    zone: str | None = None
    period: str | None = None
    step: Step | None = None
    code: TimeCode = TimeCode()  # noqa: RUF009

    @classmethod
    def of(cls, times: pd.Series, code: TimeCode) -> Clock:
        """The clock for complete, typed event times."""
        kind = _kind_of(times)
        if kind == "number":
            return cls()
        period = None
        if isinstance(times.dtype, pd.PeriodDtype):
            period, times = times.array.freqstr, times.dt.start_time
        unit = times.dt.unit
        origin = int(times.array.asi8.min()) // (_TICKS_PER_DAY[unit] // 86_400)
        zone = None if getattr(times.dtype, "tz", None) is None else zone_name(times)
        return cls(kind, origin, "ns" if unit == "ns" else "us", zone, period, code=code)

    def to_floats(self, values: Any, label: str) -> Array:
        """Convert a column, a list or one time. Missing times become NaN."""
        return self.in_steps(self._continuous(values, label))

    def in_steps(self, times: Array) -> Array:
        """Move times from the continuous scale to the clock's own."""
        if self.step is None:
            return times
        codes, values = pd.factorize(times, use_na_sentinel=False)
        finite = np.isfinite(values)
        own = values[finite] if self.step.unit == "plain" else self.wall_days(values[finite])
        values[finite] = self.step.positions(own)
        return values[codes]

    def wall_days(self, days: Array) -> Array:
        """Dates on the continuous scale as days since 1970 on the local clock."""
        stamps = self._stamps(days, "us").tz_localize(None)
        whole, rest = np.divmod(stamps.asi8, _TICKS_PER_DAY["us"])
        return whole + rest / _TICKS_PER_DAY["us"]

    def _continuous(self, values: Any, label: str) -> Array:
        if not isinstance(values, pd.Series):
            listed = values if pd.api.types.is_list_like(values) else [values]
            values = pd.Series(listed if getattr(listed, "ndim", 0) == 1 else list(listed))
        is_text = self.kind != "number" and pd.api.types.infer_dtype(values) == "string"
        if is_text and self.kind == "duration":
            parsed = pd.to_timedelta(values, errors="coerce")
            values = parsed if parsed.notna().equals(values.notna()) else values
        elif is_text and not self.code.unit:
            values = values.str.replace(r"^(\d{4})$", r"\1-01-01", regex=True)
        times = self.code.read(values, label, strict=False)
        absent = times.isna().to_numpy()
        if absent.all():
            return np.full(len(times), np.nan)
        if _kind_of(times) != self.kind:
            raise InputError(
                f"{label} holds {_KIND_NAMES[_kind_of(times)]} "
                f"({first_few(list(values[~absent][:3]))}) but the events' times are "
                f"{_KIND_NAMES[self.kind]}. Use the same kind of time in both."
            )
        if self.kind == "number":
            return as_floats(times)
        if isinstance(times.dtype, pd.PeriodDtype):
            times = times.dt.start_time
        never = np.zeros(len(times), dtype=bool)
        if self.kind == "date":
            never = times.array.asi8 // _TICKS_PER_DAY[times.dt.unit] >= _NEVER
            times = self._in_own_zone(times.mask(never) if never.any() else times, label)
        per_day = _TICKS_PER_DAY[times.dt.unit]
        ticks = np.where(absent | never, 0, times.array.asi8)
        seconds, fraction = np.divmod(ticks, per_day // 86_400)
        days = (seconds - self.origin) / 86_400 + fraction / per_day
        return np.select([absent, never], [np.nan, np.inf], days)

    def _in_own_zone(self, times: pd.Series, label: str) -> pd.Series:
        if times.dt.tz is None:
            return pd.Series(in_zone(pd.DatetimeIndex(times), self.zone))
        if self.zone is None:
            raise InputError(
                f"{label} has a time zone and the events' times have none. "
                "Remove it with .tz_localize(None), or give the events a zone."
            )
        return times

    def to_index(self, floats: Any) -> pd.Index:
        """Label floats in the user's kind of time."""
        floats = np.asarray(floats, dtype=float)
        if self.step is not None:
            floats = self.step.values(floats)
        if self.kind == "number":
            return pd.Index(self._numbers(floats), name="time")
        if self.step is None or self.step.unit == "plain":
            index = self._stamps(floats, self.unit)
        else:
            ticks = np.round(floats * _TICKS_PER_DAY["ms"]).astype(np.int64)
            index = pd.DatetimeIndex(ticks.view("M8[ms]"), name="time").as_unit(self.unit)
            index = in_zone(index, self.zone)
        return index if self.period is None else index.to_period(_frequency(self.period))

    def _numbers(self, floats: Array) -> Array:
        """Whole steps, such as years, are integers, unless a time lies within one."""
        if self.step is None:
            return floats
        values = np.append(floats, [self.step.origin, self.step.size])
        is_whole = (np.abs(values) < 2**53).all() and not (values % 1).any()
        return floats.astype(np.int64) if is_whole else floats

    def _stamps(self, floats: Array, unit: str) -> pd.Index:
        per_day = _TICKS_PER_DAY[unit]
        ticks = np.round(floats * per_day)
        if unit == "ns" and np.abs(floats).max(initial=0) > 10:
            ticks = np.round(floats * (per_day // 1000)).astype(np.int64) * 1000  # beyond floats
        ticks = ticks.astype(np.int64) + self.origin * (per_day // 86_400)
        if self.kind == "duration":
            return pd.TimedeltaIndex(ticks.view(f"m8[{unit}]"), name="time")
        index = pd.DatetimeIndex(ticks.view(f"M8[{unit}]"), name="time")
        return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)

    def nameable_step(self, times: Array) -> Array:
        """Move times to the label of their step, if there are steps."""
        return times if self.step is None else self.step.labels(np.floor(times))

    def ends(self, window: Window) -> Array:
        """The window's start and stop, or the labels of its first and last steps."""
        return self.nameable_step(np.array(window) - [0, 1e-3 * (self.step is not None)])

    def grid(self, window: Window, count: int) -> Array:
        """Evenly spaced times, ends included; one time is the middle."""
        first, last = self.ends(window)
        times = np.linspace(first, last, count) if count > 1 else np.array([(first + last) / 2])
        return np.unique(self.nameable(times, window))

    def nameable(self, times: Array, window: Window) -> Array:
        """Move times to where a label can name them: with periods, to their starts."""
        if self.period is None:
            return times
        return np.unique(np.clip(self.to_floats(self.to_index(times), "times"), *window))

    def inside(self, values: Any, window: Window, label: str) -> Array:
        """Convert times that must lie in the window."""
        times = self.to_floats(values, label)
        slack = 1e-9 * (window[1] - window[0]) * (self.step is None)
        outside = ~((times >= window[0] - slack) & (times <= window[1] + slack))
        if outside.any():
            shown = [self.describe(t, window) if np.isfinite(t) else t for t in times[outside][:5]]
            raise InputError(
                f"{label} must lie in the window, {self.describe_window(window)}; got "
                f"{first_few(shown, quote=False)}. Choose times inside it, or widen window=."
            )
        return np.clip(times, *window)

    def step_lengths(self, times: Array) -> Array:
        """The days, or units of time, in one unit of the floats at each time."""
        if self.step is None:
            return np.ones(len(times))
        return self.step.values(np.floor(times) + 1) - self.step.values(np.floor(times))

    def to_width(self, value: Any, label: str) -> float:
        """Convert a positive length of time; infinity is allowed."""
        if self.step is None:
            return fixed_width(value, self.kind, label)
        if months := in_months(value):
            if self.kind != "number":
                return months * DAYS_A_MONTH / self.step.length
            if 1000 <= self.step.origin <= 3000:  # the numbers are years
                return months / 12 / self.step.length
        return fixed_width(value, self.kind, label) / self.step.length

    def from_width(self, width: float) -> Any:
        """A length of time in the user's units."""
        width *= self.step.length if self.step else 1
        if self.kind == "number" or np.isinf(width):
            return float(width)
        unit: Any = self.unit if width < _DAYS_OF_NANOSECONDS else "us"
        return pd.Timedelta(np.timedelta64(round(width * _TICKS_PER_DAY[unit]), unit))

    def describe_width(self, width: float) -> str:
        """A length of time for a reader."""
        width *= self.step.length if self.step else 1
        if self.kind == "number" or np.isinf(width):
            return f"{width:.4g}"
        for unit, per_day in (("day", 1), ("hour", 24), ("minute", 1440)):
            if abs(width * per_day - 1) < 1e-9:
                return counted(1, unit)
            if width * per_day >= 2:
                return f"{width * per_day:.4g} {unit}s"
        return f"{width * 86_400:.4g} seconds"

    def describe_step(self) -> str:
        """The step for a reader."""
        assert self.step is not None
        return self.step.describe_months() if self.step.unit == "month" else self.describe_width(1)

    def describe(self, time: float, window: Window) -> str:
        """A time, or its step, for a reader: as precise as the window's length calls for."""
        length = (window[1] - window[0]) * (self.step.length if self.step else 1)
        label = self.to_index(self.nameable_step(np.array([time])))[0]
        if self.kind == "number" and self.step is not None:
            return f"{label:.10g}"
        if self.kind == "number":
            digits = 4 + max(0, int(np.log10(max(abs(time), length) / (length or 1) or 1)))
            whole = len(str(int(abs(time))))
            return f"{time:.{max(digits, whole)}g}"
        if self.period is not None or length < 1 / 1440:
            return str(label)
        if self.kind == "duration":
            return str(label.round("s"))
        if length > 60 or (self.step is not None and self.step.unit != "plain"):
            return label.strftime("%Y-%m-%d")
        return label.strftime("%Y-%m-%d %H:%M" if length > 0.25 else "%Y-%m-%d %H:%M:%S")

    def describe_window(self, window: Window) -> str:
        """The window for a reader."""
        return " to ".join(self.describe(end, window) for end in self.ends(window))
