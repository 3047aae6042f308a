"""Splitting dates as text into their fields, so that no part of a text goes unexplained.

A text's *shape* is the text with 0 for each digit. A column has few shapes, and texts of one shape
have their fields in the same places. General parsers are no help: they skip what they do not
understand, and choose the order of day and month for each value apart.
"""

import collections
import re
from collections.abc import Callable

import numpy as np
import pandas as pd


def _numbered(names: str, first: int) -> dict[str, int]:
    """Each name, and each abbreviation of three letters or more."""
    listed = enumerate(names.split(), first)
    return {name[:end]: k for k, name in listed for end in range(3, len(name) + 1)}


_MONTHS = _numbered(
    "january february march april may june july august september october november december", 1
)
_WEEKDAYS = _numbered("monday tuesday wednesday thursday friday saturday sunday", 0)
# The names of zones that e-mail headers may use, with their hours from UTC.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# The fields that words give. A zone with no sure meaning is infinitely far from UTC.
_WORDS: dict[str, Callable[[str], float]] = {
    "month_name": _MONTHS.__getitem__,
    "weekday": _WEEKDAYS.__getitem__,
    "half_day": {"a": 0, "p": 12}.__getitem__,
    "sign": {"+": 1, "-": -1}.__getitem__,
    "zone": lambda name: _ZONES.get(name, np.inf),
    "dot": len,
}
_FIELDS = ["year", "short_year", "quarter", "month", "day", "first", "second_number", *_WORDS]
_FIELDS += ["hour", "minute", "second", "fraction", "offset_hours", "offset_minutes"]

_SHAPE = str.maketrans(
    "123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ\t\n\u00a0\u2009\u202f\u2212",
    "000000000abcdefghijklmnopqrstuvwxyz     -",
)
# A part that has been explained is overwritten with tabs, which no shape holds.
_TAKEN = "\t"

_HALF_DAY = r" *(?P<half_day>[ap])\.? ?m(?![a-y])\.?"
_SECOND = r"(?P<second>00?)(?:[.,](?P<fraction>0+))?"
_CLOCKS = (
    rf"(?<![0.:/h])(?<!00,)(?P<hour>00?)(?:\.(?P<minute>00)(?:\.{_SECOND})?)?{_HALF_DAY}",
    r"(?<!0)(?P<hour>00?)h(?:(?P<minute>00)m(?:(?P<second>00)s)?)?(?!0)",
    rf"(?<!0)(?P<hour>00?)[:h](?P<minute>00?)(?::{_SECOND})?(?![0:])(?:{_HALF_DAY})?",
    r"(?:(?<=^0000-00-00[t ])|(?<=^00000000[t _]))"
    r"(?P<hour>00)(?:(?P<minute>00)(?:(?P<second>00)(?:[.,](?P<fraction>0+))?)?)?(?![0.])",
)
_NAME = rf"(?!(?:{'|'.join([*_MONTHS, *_WEEKDAYS])}|on|[ap]m)(?![a-z]))[a-z]{{1,5}}(?![a-z])"
_AFTER_CLOCK, _COMMENT = r"(?:(?<=\t) *|(?<=0000) +)", r"(?: *\([^()]*\))?"
_OFFSETS = (
    rf"{_AFTER_CLOCK}(?:gmt|utc?)? ?(?P<sign>[+-])(?P<offset_hours>00?)"
    rf"(?::?(?P<offset_minutes>00))?(?: {_NAME})?{_COMMENT}(?![^ ,])",
    rf"{_AFTER_CLOCK}(?P<zone>{_NAME}){_COMMENT}(?=$|,? )(?![ ,]*\t)",
    rf"{_AFTER_CLOCK}\((?P<zone>{_NAME})\)$",
)
_WEEKDAY = rf"\(?\b(?P<weekday>{'|'.join(_WEEKDAYS)})\b\.?\)?"

_YEAR, _ANY_YEAR = "(?P<year>0000)", "(?:(?P<year>0000)|'?(?P<short_year>00))"
_MONTH, _DAY = "(?P<month>00?)", "(?P<day>00?)(?:st|nd|rd|th)?"
_NAMED, _MARK, _GAP = f"(?P<month_name>{'|'.join(_MONTHS)})", r"(?:[-/]|\. ?| )", r"[-/.,\s]"
_WHOLE_DATES = (
    rf"{_YEAR}{_MARK}{_MONTH}{_MARK}{_DAY}",
    rf"{_YEAR}(?P<month>00)(?P<day>00)",
    rf"(?P<first>00?)(?:(?P<dot>\.) ?|[-/ ])(?P<second_number>00?){_MARK}{_ANY_YEAR}",
    rf"{_DAY}(?: of)?{_GAP}*{_NAMED}{_GAP}*{_ANY_YEAR}",
    rf"{_NAMED}{_GAP}*{_DAY}{_GAP}+{_ANY_YEAR}",
    rf"{_YEAR}{_GAP}*{_NAMED}{_GAP}*{_DAY}",
)
_PERIODS = (
    rf"{_YEAR}(?:[-/. ]|-?m){_MONTH}",
    rf"{_MONTH}[-/. ]{_YEAR}",
    rf"{_NAMED}{_GAP}*{_YEAR}",
    rf"{_YEAR}{_GAP}*{_NAMED}",
    rf"{_YEAR}[- ]?q(?P<quarter>0)",
    rf"q(?P<quarter>0)[-/ ]?{_YEAR}",
    rf"(?P<quarter>0)q[- ]?{_YEAR}",
)
_FILLER = r"(?:[-\s,.;@]|\b(?:at|on|the)\b|[t:_](?=\t))*"


def _places(shape: str) -> dict[str, slice] | None:
    """Where each field lies; None unless the fields explain all of the shape."""
    places: dict[str, slice] = {}

    def take(patterns: tuple[str, ...], form: str = "{}") -> bool:
        nonlocal shape
        for pattern in patterns:
            if found := re.search(form.format(pattern), shape):
                places.update({k: slice(*found.span(k)) for k, x in found.groupdict().items() if x})
                shape = shape[: found.start()] + _TAKEN * len(found[0]) + shape[found.end() :]
                return True
        return False

    if has_clock := take(_CLOCKS):
        take(_OFFSETS)
    has_weekday = take((_WEEKDAY,))
    dates = _WHOLE_DATES if has_clock or has_weekday else _WHOLE_DATES + _PERIODS
    return places if take(dates, rf"^(?!-){_FILLER}{{}}{_FILLER}$") else None


def date_fields(text: pd.Series) -> pd.DataFrame:
    """A row of numbers for each text, with NaN for a field that it lacks or if it is no date.

    `first` and `second_number` are a day and a month in unknown order, and `dot` marks a dot
    between them. `fraction` counts nanoseconds, and `half_day` and `zone` count hours.
    """
    texts, by_shape = text.to_numpy(dtype=object), collections.defaultdict(list)
    for row, one in enumerate(texts):
        by_shape[one.translate(_SHAPE)].append(row)
    fields = {name: np.full(len(texts), np.nan) for name in _FIELDS}
    for shape, listed in by_shape.items():
        if "00" not in shape or (places := _places(shape)) is None:
            continue
        rows = np.array(listed)
        characters = texts[rows].astype(f"U{len(shape)}").view(np.int32).reshape(len(rows), -1)
        for name, place in places.items():
            if name in _WORDS:
                fields[name][rows] = _WORDS[name](shape[place])
            else:
                digits = characters[:, place][:, :9] - ord("0")
                highest = 8 if name == "fraction" else digits.shape[1] - 1
                fields[name][rows] = digits @ 10 ** (highest - np.arange(digits.shape[1]))
    return pd.DataFrame(fields, text.index, copy=False)
