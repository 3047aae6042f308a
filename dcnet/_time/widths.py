"""Reading lengths of time."""

import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError
from dcnet._time.steps import DAYS_A_MONTH

_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_ISO_MONTHS = re.compile(r"P(?=\d)(?:(\d+)Y)?(?:(\d+)M)?")
_IN_MONTHS = re.compile(rf"({_NUMBER})? ?([MQY])[SE]?,? ?")
# Each unit under the one name that every release of pandas reads without a warning.
_UNITS = {
    "Y": r"(?i:y|yrs?|years?)",
    "Q": r"(?i:quarters?)",
    "M": r"(?i:mos?|months?)",
    "W": r"(?i:w|wks?|weeks?)",
    "D": r"(?i:d|days?)",
    "h": r"(?i:h|hrs?|hours?)",
    "min": r"(?i:mins?|minutes?)",
    "s": r"(?i:s|secs?|seconds?)",
}
# pandas reads almost any text: it drops commas and spaces, and takes P6M for six minutes.
_FIXED = re.compile(
    rf"\s*-?(?:{_NUMBER} ?[A-Za-z\u00b5]+(?:,? +)?)+(?:\d\d:\d\d:\d\d(?:\.\d+)?)?\s*"
    rf"|P(?=\w)(?:\d+W)?(?:\d+D)?(?:T(?:\d+H)?(?:\d+M)?(?:{_NUMBER}S)?)?"
)


def _normalised(text: str) -> str:
    """One spelling for each unit: "26 Weeks" becomes "26 W". ISO 8601 stays as it is."""

    def short(word: re.Match[str]) -> str:
        return next((k for k, names in _UNITS.items() if re.fullmatch(names, word[0])), word[0])

    text = " ".join(text.split())
    return text if text.startswith("P") else re.sub("[A-Za-z]+", short, text)


def in_months(value: Any) -> float | None:
    """The months in a width such as "3M", "1Y" or "2 years"; None for any other value."""
    if isinstance(value, pd.DateOffset) and value.kwds and set(value.kwds) <= {"months", "years"}:
        return value.n * (value.kwds.get("months", 0) + 12 * value.kwds.get("years", 0))
    if not isinstance(value, str):
        return None
    if found := _ISO_MONTHS.fullmatch(text := _normalised(value)):
        return 12 * int(found[1] or 0) + int(found[2] or 0)
    parts = _IN_MONTHS.findall(text)
    if not parts or _IN_MONTHS.sub("", text) or not all(count for count, _ in parts[1:]):
        return None
    return sum(float(count or 1) * {"M": 1, "Q": 3, "Y": 12}[unit] for count, unit in parts)


def fixed_width(value: Any, kind: str, label: str) -> float:
    """A positive length in days, or in the units of numeric times. Infinity is allowed.

    Months and years have their mean length.
    """
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)
    if is_number and (kind == "number" or np.isinf(value)):
        width = float(value)
    elif kind == "number":
        raise InputError(
            f"{label}={value!r} is not a number, and the events' times are. "
            "Give it as a number in their units, or make them dates with time_unit= or "
            "time_format=."
        )
    elif is_number or (isinstance(value, str) and not any(map(str.isalpha, value))):
        raise InputError(
            f"{label}={value!r} has no unit, and the events' times are {kind}s. "
            "Write it as '90D', '12h' or a pd.Timedelta."
        )
    elif isinstance(value, str) and (found := re.fullmatch(rf"\s*({_NUMBER}) ?M\s*", value)):
        raise InputError(
            f"{label}={value!r} could be months or minutes, as the times have no calendar step. "
            f"Write '{found[1]} months' or '{found[1]} minutes'."
        )
    elif (months := in_months(value)) is not None:
        width = months * DAYS_A_MONTH
    else:
        width = _in_days(value, label)
    if not width > 0:
        raise InputError(f"{label}={value!r} must be positive.")
    return width


def _in_days(value: Any, label: str) -> float:
    try:
        given = value
        if isinstance(value, str):
            given = _normalised(value)
            given = f"1{given}" if given in _UNITS else given
            if not _FIXED.fullmatch(given):
                raise ValueError(value)
        return pd.Timedelta(given) / pd.Timedelta(days=1)
    except (OverflowError, pd.errors.OutOfBoundsTimedelta) as error:
        raise InputError(
            f"{label}={value!r} is longer than pandas can hold. Shorten it, or pass np.inf."
        ) from error
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{label}={value!r} is not a fixed length of time. Write it as '90D', '12h', "
            "'26 weeks', '6 months' or a pd.Timedelta."
        ) from error
