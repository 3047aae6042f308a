"""The data frames of R's files. rdata parses them, and only the chosen frame is converted."""

import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError, first_few, warn
from dcnet._files.unpack import Source

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_PLAIN_CLASSES = {"AsIs", "character", "numeric", "integer", "logical", "matrix", "array", "ts"}


def read_r(source: Source, name: str | None) -> pd.DataFrame:
    """The frame of that name, or the only one that lies least deep in lists."""
    from rdata import parser

    lazy = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": _deferred_text}
    data = source.read()
    try:
        kind = ".rda" if data.startswith(b"RD") else ".rds"
        parsed = parser.parse_data(data, altrep_constructor_dict=lazy, extension=kind)
    except (NotImplementedError, KeyError) as error:
        raise InputError(
            f"{source.name} holds a kind of R object that cannot be read ({error}). Save the data "
            "frame alone, with saveRDS()."
        ) from error
    frames = dict(_Object(parsed.object, parsed.extra.encoding or "utf-8").frames(()))
    found = [path for path in frames if name in (None, "$".join(path), *path[-1:]) or not path]
    found = [path for path in found if len(path) == min(map(len, found))]
    listed = first_few(["$".join(path) for path in frames])
    if len(found) != 1:
        raise InputError(
            f"{source.name} is an R file with the data frames {listed}. Name one with sheet=."
            if frames
            else f"{source.name} is an R file with no data frame. Save as.data.frame() of it."
        )
    if name is None and len(frames) > 1:
        warn(f"Read only {found[0][-1]!r} of {listed} in {source.name}. Choose with sheet=.")
    frame, columns = frames[found[0]], {}
    rows = frame.attributes["row.names"].values()
    is_counted = len(rows) == 2 and np.ma.is_masked(rows)  # R writes NA and the count
    index = pd.RangeIndex(1, abs(int(rows[1])) + 1) if is_counted else pd.Index(rows)
    for key, column in frame.items().items():
        if (values := _column(column, f"Column {key!r} of {source.name}", len(index))) is not None:
            columns[key] = values
    if list(frame.items()) != (names := frame.get("names")):
        warn(f"{source.name} repeats or lacks names in {first_few(names, 10)}. They got numbers.")
    return pd.DataFrame(columns, index)


def _deferred_text(state: Any) -> Any:
    """What as.character() makes of numbers. rdata writes NA as "nan", and integers as 1e+05."""
    from rdata import parser

    numbers = state.value[0].value.tolist()
    state.value[0].value = np.ma.filled(state.value[0].value, 0)
    info, texts = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for text, number in zip(texts, numbers, strict=True):
        text.value = b"%d" % number if isinstance(number, int) else text.value
        text.value = None if pd.isna(number) else text.value
    return info, texts


class _Object:
    """One parsed object, with nothing inside it converted until it is asked for."""

    def __init__(self, parsed: Any, encoding: str):
        self.parsed, self.encoding = parsed.referenced_object or parsed, encoding
        self.kind, tagged = self.parsed.info.type.name, self.parsed.attributes
        self.attributes = _Object(tagged, encoding).items() if tagged else {}

    def get(self, attribute: str) -> list[Any]:
        return list(self.attributes[attribute].values()) if attribute in self.attributes else []

    def text(self, char: Any) -> str | None:
        encoding = "latin-1" if char.info.gp & 4 else "utf-8" if char.info.gp & 8 else self.encoding
        return None if char.value is None else char.value.decode(encoding)

    def values(self) -> Any:
        value = self.parsed.value
        return np.array(list(map(self.text, value)), object) if self.kind == "STR" else value

    def floats(self) -> Any:
        return np.ma.filled(np.ma.asarray(self.values(), dtype=float), np.nan)

    def items(self) -> "dict[str, _Object]":
        """The members of a list. A name that is repeated or absent gets the member's number."""
        pairs, link, members = [], self.parsed, {}
        if self.kind == "VEC":
            pairs = list(zip(self.get("names") or [""] * len(link.value), link.value, strict=True))
        while link.info.type.name == "LIST":
            tag = link.tag and self.text((link.tag.referenced_object or link.tag).value)
            pairs, link = [*pairs, (tag, link.value[0])], link.value[1]
        for k, (name, member) in enumerate(pairs, 1):
            key = name if name and name not in members else f"{name or 'unnamed'}_{k}"
            members[key] = _Object(member, self.encoding)
        return members

    def frames(self, path: tuple[str, ...]) -> "Iterator[tuple[tuple[str, ...], _Object]]":
        if "data.frame" in self.get("class"):
            yield path, self
        else:
            for name, member in self.items().items():
                yield from member.frames((*path, name))


def _column(column: _Object, label: str, length: int) -> Any:
    classes = column.get("class")
    if "POSIXt" in classes or "POSIXct" in classes:
        return _times(column, label)
    if column.kind not in ("LGL", "INT", "REAL", "STR") or len(values := column.values()) != length:
        kind = first_few(classes) or ("matrix" if column.get("dim") else "list or complex")
        warn(f"{label} was left out: R's class {kind} has no plain value for each row.")
        return None
    if "factor" in classes:
        levels = pd.Index([None, *column.get("levels")], dtype=object)
        named = levels[np.ma.filled(values, 0)]
        return pd.Categorical(named, list(levels.dropna().unique()), "ordered" in classes)
    if "Date" in classes:
        return np.datetime64(0, "us") + _lengths(column.floats() * 86_400)
    if "difftime" in classes:
        return _lengths(column.floats() * _SECONDS[column.get("units")[0]])
    if "integer64" in classes:  # bit64 stores its integers in the bits of doubles
        integers = np.asarray(values, dtype=float).view(np.int64)
        return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
    if unknown := [name for name in classes if name not in _PLAIN_CLASSES]:
        warn(f"{label} has R's class {unknown[0]!r}. Its bare values were read; check them.")
    dtype = {"LGL": "boolean", "INT": "Int32", "STR": "string"}.get(column.kind)
    return column.floats() if dtype is None else pd.array(values.tolist(), dtype)


def _lengths(seconds: Any) -> Any:
    return np.round(np.where(np.isfinite(seconds), seconds, np.nan) * 1e6).astype("m8[us]")


def _times(column: _Object, label: str) -> Any:
    zone = next((x for x in column.get("tzone")[:1] if x in zoneinfo.available_timezones()), None)
    if column.kind == "VEC":  # POSIXlt has the fields of the local clock
        x = {name: field.floats() for name, field in column.items().items() if name != "zone"}
        months = np.datetime64(0, "M") + (12 * (x["year"] - 70) + x["mon"]).astype("m8[M]")
        seconds = 86_400 * (x["mday"] - 1) + 3600 * x["hour"] + 60 * x["min"] + x["sec"]
        local = pd.DatetimeIndex(months + _lengths(seconds))
        is_summer = np.broadcast_to(x["isdst"] != 0, len(local))
        return local.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward").array
    times = pd.DatetimeIndex(np.datetime64(0, "us") + _lengths(column.floats()))
    if zone is None:
        warn(
            f"{label} names no known time zone, so its clock is UTC and may not be the one that R "
            'showed. Use .dt.tz_localize("UTC").dt.tz_convert() with the zone of the data.'
        )
    return (times.tz_localize("UTC").tz_convert(zone) if zone else times).array
