"""The user's labels, columns and constants as builtins and plain numpy arrays."""

import datetime
import decimal
import importlib
import types
import uuid
from typing import Any

import numpy as np
import pandas as pd

from dcnet._time.zones import zone_name

# Kinds of value that are rebuilt from their text. Subclasses come before their bases.
_FROM_TEXT: dict[str, tuple[type, Any]] = {
    "datetime": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}

State = dict[str, Any]

EVENT_FIELDS = "sender receiver time count group"


def fields_of(source: Any, names: str) -> State:
    values = {name: getattr(source, name) for name in names.split()}
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}


class NotPlain(TypeError):
    """A value that has no form in builtins."""


def pack(value: Any, strict: bool = False) -> Any:
    """One value. What has no plain form becomes its text, or with `strict` an error."""
    if isinstance(value, np.generic):
        value = pd.Index([value])[0] if value.dtype.kind in "mM" else value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, tuple | list):
        kind = "tuple" if isinstance(value, tuple) else "list"
        return {"kind": kind, "value": [pack(item, strict) for item in value]}
    if isinstance(value, dict):
        return {"kind": "dict", "value": [pack(item, strict) for item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return {"kind": "array", "value": np.array(value)}
    if isinstance(value, types.ModuleType) and value.__name__ in (
        "numpy",
        "pandas",
        "math",
        "patsy",
    ):
        return {"kind": "module", "value": value.__name__}
    if isinstance(value, np.ufunc) and hasattr(np, value.__name__):
        return {"kind": "ufunc", "value": value.__name__}
    for kind, (cls, _) in _FROM_TEXT.items():
        if isinstance(value, cls):
            return {"kind": kind, "value": str(value)}
    if strict:
        raise NotPlain
    return str(value)


def unpack(packed: Any) -> Any:
    """The reverse of `pack`."""
    if not isinstance(packed, dict):
        return packed
    kind, value = packed["kind"], packed["value"]
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind][1](value)
    if kind in ("tuple", "list", "dict"):
        return {"tuple": tuple, "list": list, "dict": dict}[kind](map(unpack, value))
    if kind == "module":
        return importlib.import_module(value)
    return getattr(np, value) if kind == "ufunc" else value


def pack_column(values: Any) -> dict[str, Any]:
    """An array, an index or a Categorical."""
    if isinstance(values, pd.Categorical):
        levels = pack_column(values.categories)
        return {"codes": np.array(values.codes), "levels": levels, "ordered": bool(values.ordered)}
    if isinstance(values, pd.arrays.DatetimeArray) and values.tz is not None:
        return {"array": np.asarray(values.tz_convert(None)), "zone": zone_name(pd.Series(values))}
    array = np.asarray(values)
    return (
        {"objects": [pack(item) for item in array]} if array.dtype == object else {"array": array}
    )


def unpack_column(packed: dict[str, Any]) -> Any:
    """The reverse of `pack_column`; an index comes back as an array."""
    if "codes" in packed:
        return pd.Categorical.from_codes(
            packed["codes"], unpack_column(packed["levels"]), packed["ordered"]
        )
    if "objects" in packed:
        return np.fromiter(map(unpack, packed["objects"]), object, len(packed["objects"]))
    if "zone" in packed:
        return pd.DatetimeIndex(packed["array"], tz="UTC").tz_convert(packed["zone"]).array
    return packed["array"]
