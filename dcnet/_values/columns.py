"""Finding columns, and reducing pandas' many dtypes to the few that formulas handle."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few, suggestion

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal"}


def require_name(keyword: str, name: Any) -> None:
    """Refuse values where the name of a column belongs."""
    if not types.is_hashable(name) or name is pd.NA:
        raise InputError(
            f"{keyword}= takes the name of a column, not a {type(name).__name__}. Add the values "
            "to the table, and pass their name."
        )


def column(table: pd.DataFrame, name: Any, table_name: str, keyword: str = "") -> pd.Series:
    """Return a column that must exist exactly once; `keyword` is the argument that names it."""
    if name not in table.columns:
        remedy = f"name the right one with {keyword}=" if keyword else "add or rename one"
        raise InputError(
            f"{table_name} has no column {name!r}.{suggestion(name, table.columns)} Its columns "
            f"are {first_few(list(table.columns), 10)}; {remedy}."
        )
    values = table[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"{table_name} has several columns named {name!r}. Rename all but one.")
    return require_plain(values, f"Column {name!r} of {table_name}")


def require_plain(values: pd.Series, label: str) -> pd.Series:
    """Refuse cells that hold several values, or complex numbers."""
    is_mixed = values.dtype == object and types.infer_dtype(values).startswith(("mixed", "unknown"))
    if values.dtype.kind == "c" or (is_mixed and not all(map(types.is_hashable, values))):
        odd = next(x for x in values if isinstance(x, complex) or not types.is_hashable(x))
        raise InputError(
            f"{label} holds {type(odd).__name__} values, such as {odd!r:.40}. Give each row one "
            "plain value; DataFrame.explode() makes a row for each item of a list."
        )
    return values


def holds_numbers(values: pd.Series) -> bool:
    """Whether the values are numbers, whatever dtype stores them."""
    if values.dtype == object:
        return types.infer_dtype(values, skipna=True) in _NUMBER_KINDS
    return types.is_numeric_dtype(values.dtype) and not types.is_bool_dtype(values.dtype)


def as_floats(values: pd.Series) -> Array:
    """Numbers as floats, with NaN for whatever marks a missing one."""
    return values.to_numpy(dtype=float, na_value=np.nan)


def unusable(values: pd.Series) -> Array:
    """Mark missing and infinite values."""
    if holds_numbers(values) and types.infer_dtype(values) != "integer":
        return ~np.isfinite(as_floats(values))
    return values.isna().to_numpy()


def missing_error(name: Any, table_name: str, offenders: Any, what: str = "row") -> InputError:
    """The error for missing or infinite values at the given rows, nodes or pairs."""
    return InputError(
        f"Column {name!r} of {table_name} is missing or infinite for "
        f"{counted(len(offenders), what)}: {first_few(offenders)}. "
        'Fill in the values, or pass missing="drop" to leave them out.'
    )


def plain_values(values: pd.Series) -> Array | pd.Categorical:
    """Complete values as bool, int64, float64, object or a Categorical of the levels in use."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array.remove_unused_categories()
    kind = types.infer_dtype(values)
    if kind == "boolean":
        return values.to_numpy(dtype=bool)
    if kind == "integer":
        fits = len(values) == 0 or -(2**63) <= int(values.min()) <= int(values.max()) < 2**63
        return values.to_numpy(dtype=np.int64 if fits else object)
    if holds_numbers(values):
        return as_floats(values)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.array  # numpy has no zones, and objects have no .dt
    if values.dtype.kind in "mM":
        return values.to_numpy()
    return values.to_numpy(dtype=object)


def event_counts(values: pd.Series, name: Any, amounts: bool | None) -> Array:
    """How many events, or how large an amount, each row stands for; NaN where that is missing."""
    numbers = values if holds_numbers(values) else values.astype(object)
    counts = as_floats(pd.to_numeric(numbers, errors="coerce"))
    fits = (counts >= 0) & ((counts == np.round(counts)) | (amounts is not False))
    if (bad := ~unusable(values) & ~fits).any():
        wanted = "whole numbers" if amounts is False else "counts or amounts"
        raise InputError(
            f"Column {name!r} of events holds {first_few(values[bad].unique())}. "
            f"Use {wanted} of 0 or more."
        )
    return counts


def fingerprint(values: Any) -> Array:
    """Sixteen bits for each value, which tell whether a later one differs."""
    array = np.asarray(values)
    if types.infer_dtype(array, skipna=True) in (*_NUMBER_KINDS, "boolean"):
        array = as_floats(pd.Series(array)) + 0.0
    elif array.dtype != object:
        array = array.astype(str).astype(object)
    return pd.util.hash_array(array).astype(np.uint16)
