"""Reading times that arrive as text or as Python objects."""

import contextlib

import pandas as pd
from pandas.api import types

from dcnet._base.errors import InputError, first_few
from dcnet._data.columns import holds_numbers

_DAY_AND_MONTH = r"^(\d{1,2})[/.-](\d{1,2})[/.-](?:\d{4}|\d{2})(?!\d)"
_PLAIN_ISO = r"\d{4}-\d\d-\d\d([T ][\d:.]+)?"
_HAS_YEAR = r"\d{4}|\d{1,2}[ /.-][^\W\d]{3,}[ /.-]\d{2}"
_OFFSET = r"\d:\d\d(?:[.,]\d+)?\s*(Z|UTC|[+-]\d\d(?::?\d\d)?)$"


def typed_times(values: pd.Series, label: str) -> pd.Series:
    """Return times as numbers, datetimes, timedeltas or periods. Missing ones stay missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if isinstance(values.dtype, pd.ArrowDtype) and not holds_numbers(values):
        values = values.astype(object)
    if holds_numbers(values) or values.dtype.kind in "mM":
        return values
    if isinstance(values.dtype, pd.PeriodDtype) or values.isna().all():
        return values
    kind = types.infer_dtype(values.dropna())
    if kind == "period":
        return pd.Series(pd.PeriodIndex(values), index=values.index)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values)
    if kind in ("date", "datetime", "datetime64"):
        try:
            return pd.to_datetime(values)
        except ValueError:
            pass  # mixed zones, which their text settles
    text = values.astype("string").str.strip().replace("", pd.NA).astype(object)
    return _parse_text(text.where(text.notna(), None), label)


def _parse_text(text: pd.Series, label: str) -> pd.Series:
    given = pd.Series(text.dropna().unique(), dtype=object)
    if given.str.fullmatch(_PLAIN_ISO).all():
        with contextlib.suppress(ValueError):
            return pd.to_datetime(text, format="ISO8601")
    numeric = pd.to_numeric(given, errors="coerce").notna()
    if numeric.all():
        return pd.to_numeric(text)
    if numeric.any():
        odd = given[numeric] if numeric.mean() < 0.5 else given[~numeric]
        raise InputError(
            f"{label} mixes numbers with text; the odd ones are {first_few(odd.to_numpy())}. "
            "Write all times as numbers or all as dates such as 2020-04-03."
        )
    if given.str.match(r"-?\d+ days?\b").all():
        return pd.to_timedelta(text)
    offsets = given.str.extract(_OFFSET)[0]
    if offsets.notna().any() and offsets.isna().any():
        raise InputError(
            f"{label} mixes times with and without a zone, such as "
            f"{given[offsets.notna()].iloc[0]!r} and {given[offsets.isna()].iloc[0]!r}. "
            "Give every time a zone, or none."
        )
    utc = offsets.nunique() > 1
    parsed = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=utc)
    if (parsed.isna() & text.notna()).any():
        parsed = _parse_local_forms(text, given, label, utc)
    failed = parsed.isna() & text.notna()
    if failed.any():
        raise InputError(
            f"{label} holds values that are not times: {first_few(text[failed].unique())}. "
            "Use numbers or dates such as 2020-04-03."
        )
    return parsed


def _parse_local_forms(text: pd.Series, given: pd.Series, label: str, utc: bool) -> pd.Series:
    fields = given.str.extract(_DAY_AND_MONTH).astype(float)
    by_number = fields[0].notna()
    day_first, month_first = fields[0] > 12, fields[1] > 12
    if day_first.any() and month_first.any():
        raise InputError(
            f"{label} has the day first in {given[day_first].iloc[0]!r} and the month first in "
            f"{given[month_first].iloc[0]!r}. Write all dates as year-month-day."
        )
    open_order = by_number & (fields[0] != fields[1])
    if open_order.any() and not (day_first.any() or month_first.any()):
        raise InputError(
            f"{label} has dates such as {first_few(given[open_order].to_numpy(), 3)} that could "
            "be day/month or month/day. Write them as year-month-day, or convert them with "
            "pd.to_datetime(..., dayfirst=True) or dayfirst=False."
        )
    # A lone clock time or month name would silently get today's date.
    complete = by_number | given.str.contains(_HAS_YEAR)
    ordered = given
    if day_first.any():
        ordered = given.str.replace(r"^(\d{1,2})[/.-](\d{1,2})[/.-]", r"\2/\1/", regex=True)
    parsed = pd.to_datetime(ordered.where(complete), format="mixed", errors="coerce", utc=utc)
    return pd.Series(parsed.set_axis(given).reindex(text).array, index=text.index)
