"""Reading lengths of time."""

import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError

_MONTHS = re.compile(r"\s*(\d+\.?\d*|\.\d+)?\s*(?:([MQY])[SE]?|(?i:(month|quarter|year)s?))\s*")
_ISO_MONTHS = re.compile(r"P(?=\d)(?:(\d+)Y)?(?:(\d+)M)?")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
# pandas reads almost any text: it drops commas and spaces, and takes P6M for six minutes.
_FIXED = re.compile(
    rf"\s*-?(?:{_NUMBER} ?[A-Za-z\u00b5]+(?:,? +)?)+(?:\d\d:\d\d:\d\d(?:\.\d+)?)?\s*"
    rf"|P(?=\w)(?:\d+W)?(?:\d+D)?(?:T(?:\d+H)?(?:\d+M)?(?:{_NUMBER}S)?)?"
)


def in_months(value: Any) -> float | None:
    """The months in a width such as "3M", "1Y" or "2 years"; None for any other value."""
    if isinstance(value, pd.DateOffset) and value.kwds and set(value.kwds) <= {"months", "years"}:
        return value.n * (value.kwds.get("months", 0) + 12 * value.kwds.get("years", 0))
    if isinstance(value, str) and (found := _ISO_MONTHS.fullmatch(value)):
        return 12 * int(found[1] or 0) + int(found[2] or 0)
    if not isinstance(value, str) or not (found := _MONTHS.fullmatch(value)):
        return None
    return float(found[1] or 1) * {"M": 1, "Q": 3, "Y": 12}[(found[2] or found[3])[0].upper()]


def fixed_width(value: Any, kind: str, label: str) -> float:
    """A positive length in days, or in the units of numeric times. Infinity is allowed."""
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
    else:
        bare_unit = isinstance(value, str) and value in ("W", "D", "h", "min", "s")
        try:
            if isinstance(value, str) and not (bare_unit or _FIXED.fullmatch(value)):
                raise ValueError(value)
            given = f"1{value}" if bare_unit else value
            if isinstance(given, str):  # pandas deprecates some spellings that are clear enough
                given = re.sub(r"^([\d. ]+)([dwHS])$", lambda x: x[1] + x[2].swapcase(), given)
            width = pd.Timedelta(given) / pd.Timedelta(days=1)
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(
                f"{label}={value!r} is not a fixed length of time. Write it as '90D', '12h' or a "
                "pd.Timedelta. Months and years, such as '3M', need times in steps (time_step=)."
            ) from error
    if not width > 0:
        raise InputError(f"{label}={value!r} must be positive.")
    return width
