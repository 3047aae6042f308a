"""Reading dates from text. The column as a whole settles the order of fields and the century."""

import contextlib
import datetime
import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet._base.errors import InputError, first_few, warn

_PLAIN_ISO = r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?"
_DAY_AND_MONTH = r"^((?:[^\W\d]+\.?,? )?)(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?!\d)"
_SHORT_YEAR = (
    r"(?<!\d)(\d{1,2}[ /.-]?[^\W\d]{3,}\.?[ /.-]?|[^\W\d]{3,}\.? \d{1,2}, )(\d{2})(?![\d:])"
)
# The names of zones that e-mail headers may use, with their hours from UTC.
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONED = (
    r"^(.*?(?:\d:\d\d(?::\d\d)?|T\d{4,6})(?:[.,]\d+)?(?: ?[AaPp][Mm])?) ?"
    r"(?:(?:GMT|UTC?)?([+-])(\d\d?):?(\d\d)?(?: [A-Z]{2,5})?|(?![AP]M)([A-Z]{1,5}))( \d{4})?$"
)
_MOST_FORMATS = 5
_USUAL_FIRST_YEAR = 1969


def parse_dates(text: pd.Series, label: str) -> pd.Series:
    """Dates from distinct, stripped texts."""
    if text.str.fullmatch(_PLAIN_ISO).all():
        with contextlib.suppress(ValueError):
            return pd.to_datetime(text, format="ISO8601")
    local, minutes = _split_zones(text, label)
    parsed = _parse(local.where(local.str.match(r"\d{4}")), "ISO8601")
    if parsed.isna().any():
        parsed = _parse_local_forms(local, label)
    if parsed.isna().any():
        raise InputError(
            f"{label} holds values that are not times: "
            f"{first_few(text[parsed.isna()].to_numpy())}. "
            "Use numbers or dates such as 2020-04-03, or give their pattern as time_format=."
        )
    if minutes is None:
        return parsed
    offset = float(minutes.iloc[0]) if minutes.nunique() == 1 else 0
    parsed = (parsed - minutes.to_numpy().astype("m8[m]")).dt.tz_localize("UTC")
    return parsed.dt.tz_convert(datetime.timezone(datetime.timedelta(minutes=offset)))


def parse_by_pattern(text: pd.Series, pattern: str, label: str) -> pd.Series:
    """Dates from distinct texts and a strptime pattern; NaT where they do not match."""
    try:
        parsed = pd.to_datetime(text, format=pattern, errors="coerce", utc="%z" in pattern.lower())
    except (ValueError, re.error) as error:
        raise InputError(
            f"time_format={pattern!r} is no strptime pattern ({error}). Write it as '%d/%m/%Y'."
        ) from error
    if "%z" in pattern and parsed.notna().any():
        with contextlib.suppress(ValueError, AttributeError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # several offsets stay in UTC
            parsed = parsed.dt.tz_convert(pd.to_datetime(text, format=pattern).dt.tz)
    if "%y" in pattern and parsed.notna().any():
        years = parsed.dt.year.dropna().astype(int)
        shifts = _full_years(years % 100, label) - years
        for shift, rows in shifts.groupby(shifts):
            parsed.loc[rows.index] += pd.DateOffset(years=int(shift))
    return parsed


def _parse(text: pd.Series, pattern: str) -> pd.Series:
    """As UTC, so that a zone that was not recognised raises no error of its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(text, format=pattern, errors="coerce", utc=True).dt.tz_localize(None)


def _split_zones(text: pd.Series, label: str) -> tuple[pd.Series, pd.Series | None]:
    """The local times, and their minutes east of UTC. dateutil would turn GMT+9 into -9."""
    text = text.str.replace(r"\s*\([^()]*\)$", "", regex=True).str.replace(r"\s+", " ", regex=True)
    parts = text.str.extract(_ZONED)
    zoned = parts[0].notna()
    if not zoned.any():
        return text, None
    if not zoned.all():
        raise InputError(
            f"{label} mixes times with and without a zone, such as {text[zoned].iloc[0]!r} and "
            f"{text[~zoned].iloc[0]!r}. Give every time a zone, or none."
        )
    size = 60 * parts[2].astype(float) + parts[3].astype(float).fillna(0)
    minutes = size.where(parts[1] == "+", -size).fillna(60 * parts[4].map(_ZONES).astype(float))
    if (unknown := ~(minutes.abs() < 24 * 60)).any():
        raise InputError(
            f"{label} has a zone with no sure meaning in {text[unknown].iloc[0]!r}. Write it as an "
            "offset, such as +0100."
        )
    return parts[0] + parts[5].fillna(""), minutes.astype(np.int64)


def _parse_local_forms(text: pd.Series, label: str) -> pd.Series:
    text = _with_full_years(_in_iso_order(text, label), label)
    # A lone clock time or month name would silently get today's date.
    left = text[text.str.contains(r"(?<!\d)\d{4}") & ~text.str.fullmatch(r"\d{9,}")]
    parts: list[pd.Series] = []
    while len(left):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pattern = guess_datetime_format(left.iloc[0]) if len(parts) < _MOST_FORMATS else None
        is_sound = pattern and "%Y" in pattern and "%Y-%d" not in pattern
        parts.append(_parse(left, pattern if pattern and is_sound else "mixed").dropna())
        left = left.drop(parts[-1].index) if is_sound else left[:0]
    found = [part for part in parts if len(part)]
    return (pd.concat(found) if found else _parse(text[:0], "mixed")).reindex(text.index)


def _in_iso_order(text: pd.Series, label: str) -> pd.Series:
    """Rewrite dates of three numbers as year-month-day."""
    fields = text.str.extract(_DAY_AND_MONTH).dropna()
    if fields.empty:
        return text
    given, (first, second, year) = text[fields.index], (fields[k].astype(int) for k in (1, 2, 3))
    day_first, month_first = first > 12, second > 12
    is_short = fields[3].str.len() == 2
    could_lead = is_short.all() and year.between(1, 31).all() and not month_first.any()
    if could_lead and np.ptp(year) > max(11, 2 * np.ptp(first)) and "." not in given.iloc[0][:8]:
        raise InputError(
            f"{label} has dates such as {first_few(given.to_numpy(), 3)} whose year could come "
            "first or last. Pass time_format='%y/%m/%d', or the pattern that is right."
        )
    if day_first.any() and month_first.any():
        raise InputError(
            f"{label} has the day first in {given[day_first].iloc[0]!r} and the month first in "
            f"{given[month_first].iloc[0]!r}. Write all dates as year-month-day."
        )
    if (first != second).any() and not (day_first.any() or month_first.any()):
        raise InputError(
            f"{label} has dates such as {first_few(given[first != second].to_numpy(), 3)} that "
            "could be day/month or month/day. Pass time_format='%d/%m/%Y', or the pattern that "
            "is right, or write them as year-month-day."
        )
    if is_short.any():
        year[is_short] = _full_years(year[is_short], label)
    month, day = (second, first) if day_first.any() else (first, second)
    rest = given.str.replace(_DAY_AND_MONTH + ",?", "", regex=True)
    written = year.astype(str) + "-" + month.astype(str) + "-" + day.astype(str) + rest
    # An impossible month must not be read as a day.
    return written.where(month <= 12, "").reindex(text.index).fillna(text)


def _with_full_years(text: pd.Series, label: str) -> pd.Series:
    short = text[~text.str.contains(r"\d{4}")].str.extract(_SHORT_YEAR)[1].dropna()
    if short.empty:
        return text
    full = dict(zip(short, _full_years(short.astype(int), label), strict=True))
    written = text[short.index].str.replace(
        _SHORT_YEAR, lambda found: f"{found[1]}{full[found[2]]}", n=1, regex=True
    )
    return written.reindex(text.index).fillna(text)


def _full_years(short: pd.Series, label: str) -> pd.Series:
    """The shortest run of years with these last digits, as late as can be without the future."""
    now, seen = datetime.date.today().year, np.unique(short)
    latest = np.sort(now - (now - seen) % 100)
    gaps = np.diff(latest, append=latest[0] + 100)
    last = latest[-1] if 2 * gaps[-1] >= gaps.max() else latest[np.argmax(gaps)]
    full = last - (last - short) % 100
    if full.min() < _USUAL_FIRST_YEAR:
        warn(
            f"{label} has two-digit years, which were read as {full.min()} to {full.max()}. If "
            "the century is wrong, write the years in full.",
            ValueWarning,
        )
    return full
