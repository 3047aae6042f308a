"""The map between the user's kind of time and the floats used inside."""

from __future__ import annotations

import datetime
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._data.columns import as_floats
from dcnet._data.dates import typed_times
from dcnet._errors import InputError, first_few
from dcnet._typing import Array, Window

_DAY = pd.Timedelta(days=1)
_TICKS_PER_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_KIND_NAMES = {"number": "numbers", "date": "dates", "duration": "durations"}


def _kind_of(times: pd.Series) -> str:
    if times.dtype.kind == "M" or isinstance(times.dtype, pd.PeriodDtype):
        return "date"
    return "duration" if times.dtype.kind == "m" else "number"


def _zone_name(zone: Any) -> str:
    """A name that pandas turns back into the zone."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return str(name)
    offset = zone.utcoffset(None)
    return str(datetime.timezone(offset)) if offset else "UTC"


@dataclass(frozen=True)
class Clock:
    """Numbers stay as they are; dates and durations become days since `origin`.

    `origin` counts seconds from 1970 (UTC) or from zero duration. It lies near the first event,
    so that floats keep the data's resolution. `period` is a frequency, for Period input.
    """

    kind: str = "number"
    origin: int = 0
    unit: str = "us"
    zone: str | None = None
    period: str | None = None

    @classmethod
    def of(cls, times: pd.Series) -> Clock:
        """The clock for complete, typed event times."""
        kind = _kind_of(times)
        if kind == "number":
            return cls()
        period = None
        if isinstance(times.dtype, pd.PeriodDtype):
            period, times = times.array.freqstr, times.dt.start_time
        unit = times.dt.unit
        origin = int(times.array.asi8.min()) // (_TICKS_PER_DAY[unit] // 86_400)
        zone = getattr(times.dtype, "tz", None)
        name = None if zone is None else _zone_name(zone)
        return cls(kind, origin, "ns" if unit == "ns" else "us", name, period)

    def to_floats(self, values: Any, label: str) -> Array:
        """Convert a column, a list or one time. Missing times become NaN."""
        if not isinstance(values, pd.Series):
            listed = values if pd.api.types.is_list_like(values) else [values]
            values = pd.Series(listed if hasattr(listed, "dtype") else list(listed))
        if self.kind == "duration" and pd.api.types.infer_dtype(values) == "string":
            parsed = pd.to_timedelta(values, errors="coerce")
            values = parsed if parsed.notna().equals(values.notna()) else values
        if self.kind == "date" and pd.api.types.infer_dtype(values) == "string":
            values = values.str.replace(r"^(\d{4})$", r"\1-01-01", regex=True)
        times = typed_times(values, label)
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
        if self.kind == "date":
            times = self._in_own_zone(times, label)
        per_day = _TICKS_PER_DAY[times.dt.unit]
        ticks = np.where(absent, 0, times.array.asi8)
        seconds, fraction = np.divmod(ticks, per_day // 86_400)
        return np.where(absent, np.nan, (seconds - self.origin) / 86_400 + fraction / per_day)

    def _in_own_zone(self, times: pd.Series, label: str) -> pd.Series:
        if times.dt.tz is None:
            return times if self.zone is None else times.dt.tz_localize(self.zone)
        if self.zone is None:
            raise InputError(
                f"{label} has a time zone and the events' times have none. "
                "Remove it with .tz_localize(None), or give the events a zone."
            )
        return times

    def to_index(self, floats: Any) -> pd.Index:
        """Label floats in the user's kind of time."""
        floats = np.asarray(floats, dtype=float)
        if self.kind == "number":
            return pd.Index(floats, name="time")
        per_day = _TICKS_PER_DAY[self.unit]
        ticks = np.round(floats * per_day)
        if self.unit == "ns" and np.abs(floats).max(initial=0) > 10:
            ticks = np.round(floats * (per_day // 1000)).astype(np.int64) * 1000  # beyond floats
        ticks = ticks.astype(np.int64) + self.origin * (per_day // 86_400)
        if self.kind == "duration":
            return pd.TimedeltaIndex(ticks.view(f"m8[{self.unit}]"), name="time")
        index = pd.DatetimeIndex(ticks.view(f"M8[{self.unit}]"), name="time")
        if self.zone is not None:
            index = index.tz_localize("UTC").tz_convert(self.zone)
        return index if self.period is None else index.to_period(self.period)

    def grid(self, window: Window, count: int) -> Array:
        """Evenly spaced times, ends included; one time is the middle."""
        times = np.linspace(*window, count) if count > 1 else np.array([sum(window) / 2])
        return self.nameable(times, window)

    def nameable(self, times: Array, window: Window) -> Array:
        """Move times to where a label can name them: with periods, to their starts."""
        if self.period is None:
            return times
        return np.unique(np.clip(self.to_floats(self.to_index(times), "times"), *window))

    def inside(self, values: Any, window: Window, label: str) -> Array:
        """Convert times that must lie in the window."""
        times = self.to_floats(values, label)
        slack = 1e-9 * (window[1] - window[0])
        outside = ~((times >= window[0] - slack) & (times <= window[1] + slack))
        if outside.any():
            shown = [self.describe(t, window) if np.isfinite(t) else t for t in times[outside][:5]]
            raise InputError(
                f"{label} must lie in the window, {self.describe_window(window)}; got "
                f"{first_few(shown, quote=False)}. Choose times inside it, or "
                "widen window=."
            )
        return np.clip(times, *window)

    def to_width(self, value: Any, label: str) -> float:
        """Convert a positive length of time; infinity is allowed."""
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)
        if is_number and (self.kind == "number" or np.isinf(value)):
            width = float(value)
        elif self.kind == "number":
            raise InputError(
                f"{label}={value!r} is not a number, and the events' times are. "
                "Give it as a number in their units, or convert the times to dates."
            )
        elif is_number or (isinstance(value, str) and not any(map(str.isalpha, value))):
            raise InputError(
                f"{label}={value!r} has no unit, and the events' times are "
                f"{_KIND_NAMES[self.kind]}. Write it as '90D', '12h' or a pd.Timedelta."
            )
        else:
            try:
                width = pd.Timedelta(value) / _DAY
            except (ValueError, TypeError) as error:
                raise InputError(
                    f"{label}={value!r} is not a fixed length of time. Write it as '90D', '12h' "
                    "or a pd.Timedelta; give months and years in days."
                ) from error
        if not width > 0:
            raise InputError(f"{label}={value!r} must be positive.")
        return width

    def from_width(self, width: float) -> Any:
        """A length of time in the user's units."""
        if self.kind == "number" or np.isinf(width):
            return float(width)
        return pd.Timedelta(round(width * _TICKS_PER_DAY[self.unit]), self.unit)

    def describe_width(self, width: float) -> str:
        """A length of time for a reader."""
        if self.kind == "number" or np.isinf(width):
            return f"{width:.4g}"
        for unit, per_day in (("days", 1), ("hours", 24), ("minutes", 1440)):
            if width * per_day >= 2:
                return f"{width * per_day:.4g} {unit}"
        return f"{width * 86_400:.4g} seconds"

    def describe(self, time: float, window: Window) -> str:
        """A time for a reader, as precise as the window's length calls for."""
        length = window[1] - window[0]
        if self.kind == "number":
            digits = 4 + max(0, int(np.log10(max(abs(time), length) / (length or 1) or 1)))
            whole = len(str(int(abs(time))))
            return f"{time:.{max(digits, whole)}g}"
        label = self.to_index([time])[0]
        if self.period is not None or length < 1 / 1440:
            return str(label)
        if self.kind == "duration":
            return str(label.round("s"))
        if length > 60:
            return label.strftime("%Y-%m-%d")
        return label.strftime("%Y-%m-%d %H:%M" if length > 0.25 else "%Y-%m-%d %H:%M:%S")

    def describe_window(self, window: Window) -> str:
        """The window for a reader."""
        return " to ".join(self.describe(end, window) for end in window)
