"""Reading dates from text. The column as a whole settles the order of fields and the century."""

import contextlib
import datetime
import re
import warnings

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError, first_few, warn
from dcnet._time.date_fields import date_fields

_PLAIN_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_USUAL_FIRST_YEAR = 1969
_WIDEST_OFFSET = 16 * 60
_YEARS_OF_NANOSECONDS = 1678, 2261
_PARSES_TO_NANOSECONDS = pd.to_datetime(["2000-01-01"]).unit == "ns"  # as pandas 2 does


def parse_dates(text: pd.Series, label: str) -> pd.Series:
    """Dates from distinct, stripped texts."""
    if text.str.fullmatch(_PLAIN_ISO).all():
        with contextlib.suppress(ValueError):
            return pd.to_datetime(text, format="ISO8601")
    fields = date_fields(text)
    _require_times(text, fields["year"].notna() | fields["short_year"].notna(), label)
    parsed = _with_clocks(_days(fields, text, label), fields, text, label)
    if (minutes := _minutes_east(fields, text, label)) is None:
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
    parsed = _with_far_dates(parsed, text, pattern)
    if "%p" in pattern and "%H" in pattern:  # strptime then reads am and pm, and ignores them
        meant = parse_by_pattern(text, pattern.replace("%H", "%I"), label)
        if (differs := meant.notna() & (meant != parsed)).any():
            raise InputError(
                f"time_format={pattern!r} ignores the am or pm of {text[differs].iloc[0]!r} in "
                f"{label}. Write the hour as %I."
            )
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


def _with_far_dates(parsed: pd.Series, text: pd.Series, pattern: str) -> pd.Series:
    """Add the dates outside 1677 to 2262, which pandas 2 does not parse."""
    far = {}
    for row, one in text[parsed.isna()].items():
        with contextlib.suppress(ValueError):
            time = datetime.datetime.strptime(one, pattern)
            east = np.timedelta64(time.utcoffset() or datetime.timedelta())
            far[row] = np.datetime64(time.replace(tzinfo=None), "us") - east
    if not far:
        return parsed
    times = parsed.dt.tz_localize(None).to_numpy().astype("M8[us]")
    times[text.index.get_indexer(list(far))] = list(far.values())
    return pd.Series(times, text.index).dt.tz_localize(parsed.dt.tz)


def _require_times(text: pd.Series, is_time: pd.Series, label: str) -> None:
    if not is_time.all():
        raise InputError(
            f"{label} holds values that are not times: {first_few(text[~is_time].to_numpy())}. "
            "Use numbers or dates such as 2020-04-03, or give their pattern as time_format=."
        )


def _days(fields: pd.DataFrame, text: pd.Series, label: str) -> np.ndarray:
    """The dates without their clock times."""
    _check_year_is_last(fields, text, label)
    order = ["first", "second_number"][:: 1 if _is_day_first(fields, text, label) else -1]
    day = fields["day"].fillna(fields[order[0]]).fillna(1)
    month = fields["month"].fillna(fields["month_name"]).fillna(fields[order[1]])
    month, year = month.fillna(3 * fields["quarter"] - 2), fields["year"]
    if len(short := fields["short_year"].dropna()):
        year = year.fillna(_full_years(short.astype(int), label))
    months = (12 * (year - 1970) + month - 1).to_numpy(np.int64).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).to_numpy(np.int64)
    exists = (year > 0) & month.between(1, 12) & (days.astype("M8[M]") == months)
    _require_times(text, exists, label)
    weekday = (days.astype(np.int64) + 3) % 7  # 1970 began on a Thursday
    if (wrong := fields["weekday"].notna() & (fields["weekday"] != weekday)).any():
        raise InputError(
            f"{label} has {text[wrong].iloc[0]!r}, but {days[wrong][0]} was another day of the "
            "week. Correct it, or give the pattern as time_format=."
        )
    return days


def _check_year_is_last(fields: pd.DataFrame, text: pd.Series, label: str) -> None:
    """In 20/03/04 the year is last by custom, unless that number varies as a day would."""
    short = fields[fields["short_year"].notna()]
    leading, year = short["first"].fillna(short["day"]), short["short_year"]
    if short.empty or not year.between(1, 31).all() or (short["second_number"] > 12).any():
        return
    is_named, spread = short["first"].isna().all(), np.ptp(year)
    is_like_a_day = spread > max(11, 2 * np.ptp(leading))
    if is_named and not text[short.index].str.match(r"\d\d\W?[A-Za-z]").all():
        return
    doubt = f"{label} has dates such as {first_few(text[short.index].to_numpy(), 3)} whose year"
    if is_like_a_day and not is_named and short["dot"].isna().all():
        raise InputError(
            f"{doubt} could come first or last. Pass time_format='%y/%m/%d', or the pattern that "
            "is right."
        )
    if is_like_a_day or (spread > np.ptp(leading) and not is_named):
        warn(f"{doubt} was taken to come last. Settle it with time_format=.")


def _is_day_first(fields: pd.DataFrame, text: pd.Series, label: str) -> bool:
    first, second = fields["first"], fields["second_number"]
    day_first, month_first, matters = first > 12, second > 12, (first - second).abs() > 0
    if day_first.any() and month_first.any():
        raise InputError(
            f"{label} has the day first in {text[day_first].iloc[0]!r} and the month first in "
            f"{text[month_first].iloc[0]!r}. Write all dates as year-month-day."
        )
    if matters.any() and not (day_first.any() or month_first.any()):
        raise InputError(
            f"{label} has dates such as {first_few(text[matters].to_numpy(), 3)} that "
            "could be day/month or month/day. Pass time_format='%d/%m/%Y', or the pattern that "
            "is right, or write them as year-month-day."
        )
    return bool(day_first.any())


def _with_clocks(days: np.ndarray, fields: pd.DataFrame, text: pd.Series, label: str) -> pd.Series:
    hour, minute, second, nanoseconds = (
        fields[name].fillna(0) for name in ("hour", "minute", "second", "fraction")
    )
    half = fields["half_day"]
    clashes = ((half == 0) & (hour > 12)) | ((half == 12) & ~hour.between(1, 23))
    seconds = 3600 * (hour % 12 + half).fillna(hour) + 60 * minute + second
    _require_times(text, ~clashes & (minute < 60) & (second <= 60) & (seconds <= 86_400), label)
    years = days.astype("M8[Y]").astype(np.int64) + 1970
    is_fine = _PARSES_TO_NANOSECONDS or (nanoseconds % 1000).any()
    is_fine &= (np.clip(years, *_YEARS_OF_NANOSECONDS) == years).all()
    clocks = (seconds * 1e9 + nanoseconds).to_numpy(np.int64).astype("m8[ns]")
    return pd.Series(days + (clocks if is_fine else clocks.astype("m8[us]")), text.index)


def _minutes_east(fields: pd.DataFrame, text: pd.Series, label: str) -> pd.Series | None:
    """The offsets from UTC, if the times have any."""
    size = 60 * fields["offset_hours"] + fields["offset_minutes"].fillna(0)
    minutes = (fields["sign"] * size).fillna(60 * fields["zone"])
    if not (zoned := minutes.notna()).any():
        return None
    if (unknown := (minutes.abs() > _WIDEST_OFFSET) | (fields["offset_minutes"] > 59)).any():
        raise InputError(
            f"{label} has a zone with no sure meaning in {text[unknown].iloc[0]!r}. Write it as an "
            "offset, such as +0100."
        )
    if not zoned.all():
        raise InputError(
            f"{label} mixes times with and without a zone, such as {text[zoned].iloc[0]!r} and "
            f"{text[~zoned].iloc[0]!r}. Give every time a zone, or none."
        )
    return minutes.astype(np.int64)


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
            "the century is wrong, write the years in full."
        )
    return full
