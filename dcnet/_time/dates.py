"""Giving times their type, when they arrive as text, as Python objects or as coded numbers."""

import contextlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from dcnet._base.errors import InputError, check_option, first_few
from dcnet._time.date_text import parse_by_pattern, parse_dates
from dcnet._values.columns import as_floats, holds_numbers, require_plain

_SECONDS = {"D": 86_400, "h": 3600, "m": 60, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_DIGIT_DATES = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Unix seconds from 1985 to 2039.
_UNIX = 4.7e8, 2.2e9
_LAST_SECOND = 9.2e9


@dataclass(frozen=True)
class TimeCode:
    """How the user says that dates are written: a strptime `pattern`, or a `unit` since 1970."""

    pattern: str | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        if self.unit is not None:
            check_option("time_unit", self.unit, tuple(_SECONDS))
        if self.pattern is not None and not (isinstance(self.pattern, str) and "%" in self.pattern):
            raise InputError(
                f"time_format={self.pattern!r} is no strptime pattern. Write it as '%d/%m/%Y'."
            )
        if self.pattern and self.unit:
            raise InputError("Pass time_format= or time_unit=, not both.")

    def read(self, values: pd.Series, label: str, strict: bool) -> pd.Series:
        """Typed times. Unless `strict`, they may also be written in the usual ways."""
        require_plain(values, label)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object)
        is_coded = holds_numbers(values) or types.infer_dtype(values.dropna()) == "string"
        if self.pattern and is_coded and values.notna().any():
            codes, text = _distinct_text(values)
            text = text.str.removesuffix(".0") if holds_numbers(values) else text
            parsed = parse_by_pattern(text, self.pattern, label)
            if parsed.notna().all():
                return _spread(parsed, codes, values)
            if strict or parsed.notna().any():
                raise InputError(
                    f"{label} has values that do not match time_format={self.pattern!r}: "
                    f"{first_few(text[parsed.isna()].to_numpy())}. Correct them or the pattern."
                )
        times = typed_times(values, label)
        if self.unit and holds_numbers(times):
            return _since_1970(times, self.unit, label)
        return times


def _since_1970(numbers: pd.Series, unit: str, label: str) -> pd.Series:
    seconds = as_floats(numbers) * _SECONDS[unit]
    known = np.isfinite(seconds)
    if (far := known & (np.abs(seconds) > _LAST_SECOND)).any():
        raise InputError(
            f"{label} holds {first_few(numbers[far].to_numpy(), 3)}, centuries from 1970 under "
            f"time_unit={unit!r}. Choose a finer unit, such as 'ms'."
        )
    if unit == "ns" and numbers.dtype.kind in "iu":
        return pd.to_datetime(numbers, unit="ns")
    whole, part = np.divmod(np.where(known, seconds, 0), 1)
    ticks = whole.astype(np.int64) * 10**6 + np.round(part * 1e6).astype(np.int64)
    return pd.Series(ticks.view("M8[us]"), numbers.index).where(known)


def digit_dates_note(times: pd.Series, label: str) -> str:
    """Say so if numbers such as 20200131 could all be dates."""
    if not holds_numbers(times):
        return ""
    first = as_floats(times[:1000])
    digits = len(f"{first[0]:.0f}")
    years = first / 10.0 ** (digits - 4)
    has_years = ((years > 1800) & (years < 2100)).all()
    if digits not in _DIGIT_DATES or (first % 1).any() or not has_years:
        return ""
    text, pattern = pd.Series(times.unique()).map("{:.0f}".format), _DIGIT_DATES[digits]
    if pd.to_datetime(text, format=pattern, errors="coerce").isna().any():
        return ""
    return (
        f"{label} looks like dates, such as {text[0]}, but was taken as plain numbers, which "
        f"distorts the time between them. If they are dates, pass time_format={pattern!r}."
    )


def unix_note(first: float, last: float) -> str:
    """Say so if plain numbers between these two look like Unix time."""
    for unit in ("s", "ms", "us", "ns"):
        start, stop = first * _SECONDS[unit], last * _SECONDS[unit]
        if _UNIX[0] < start <= stop < _UNIX[1]:
            day = np.datetime64(int(start), "s").astype("M8[D]")
            return (
                f'The times look like Unix time, from {day}. With time_unit="{unit}", results have '
                'dates and widths may be lengths such as "90D".'
            )
    return ""


def typed_times(values: pd.Series, label: str) -> pd.Series:
    """Return times as numbers, datetimes, timedeltas or periods. Missing ones stay missing."""
    if isinstance(values.dtype, pd.ArrowDtype) and not holds_numbers(values):
        values = values.astype(object)
    if holds_numbers(values) or values.dtype.kind in "mM" or values.isna().all():
        return values
    if isinstance(values.dtype, pd.PeriodDtype):
        return _checked_periods(values, label)
    kind = types.infer_dtype(values.dropna())
    if kind == "period" and len({x.freqstr for x in values.dropna().unique()}) == 1:
        return _checked_periods(pd.Series(pd.PeriodIndex(values), index=values.index), label)
    with contextlib.suppress(ValueError):  # text settles mixed zones, and dates beyond pandas 2
        if kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(values)
        if kind in ("date", "datetime", "datetime64"):
            return pd.to_datetime(values)
    codes, text = _distinct_text(values)
    return _spread(_parse_text(text, label), codes, values)


def _checked_periods(periods: pd.Series, label: str) -> pd.Series:
    try:
        pd.PeriodIndex([periods.min(), periods.max()]).to_timestamp()
    except pd.errors.OutOfBoundsDatetime as error:
        raise InputError(
            f"{label} has periods from {periods.min()} to {periods.max()}, and pandas 2 gives "
            "periods a date only from 1678 to 2261. Pass them as text, or upgrade pandas."
        ) from error
    return periods


def _distinct_text(values: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """The texts that are not blank, and each value's position among them, or -1."""
    codes, distinct = pd.factorize(values)
    text = pd.Series(distinct).astype(str).str.strip().astype(object)
    given = (text != "").to_numpy()
    positions = np.append(np.where(given, np.cumsum(given) - 1, -1), -1)
    return positions[codes], text[given].reset_index(drop=True)


def _spread(parsed: pd.Series, codes: np.ndarray, values: pd.Series) -> pd.Series:
    return parsed.reindex(codes).set_axis(values.index)


def _parse_text(text: pd.Series, label: str) -> pd.Series:
    numeric = pd.to_numeric(text, errors="coerce").notna()
    if numeric.all():
        return pd.to_numeric(text)
    if numeric.any():
        odd = text[numeric] if numeric.mean() < 0.5 else text[~numeric]
        raise InputError(
            f"{label} mixes numbers with text; the odd ones are {first_few(odd.to_numpy())}. "
            "Write all times as numbers or all as dates such as 2020-04-03."
        )
    if text[:1].str.match(r"-?\d+ days?\b").all():
        with contextlib.suppress(ValueError):
            return pd.to_timedelta(text)
    return parse_dates(text, label)
