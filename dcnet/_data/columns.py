"""Finding columns, and reducing pandas' many dtypes to the few that formulas handle."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few, suggestion

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal"}


def require_frame(table: Any, name: str) -> pd.DataFrame:
    """Return the table as a DataFrame."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, dict):
        return pd.DataFrame(table)
    raise InputError(
        f"{name} must be a pandas DataFrame, not {type(table).__name__}. "
        "dcnet.read_table(path) makes one from a file."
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
    if holds_numbers(values) and values.dtype.kind not in "iu":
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
        return values.to_numpy(dtype=np.int64)
    if holds_numbers(values):
        return as_floats(values)
    if values.dtype.kind in "mM":
        return values.to_numpy()
    return values.to_numpy(dtype=object)


def event_counts(values: pd.Series, name: Any, amounts: bool | None) -> Array:
    """How many events, or how large an amount, each row stands for; NaN where that is missing."""
    numbers = values if holds_numbers(values) else values.astype(object)
    counts = as_floats(pd.to_numeric(numbers, errors="coerce"))
    bad = ~unusable(values) & ~(
        (counts >= 0) & ((counts == np.round(counts)) | (amounts is not False))
    )
    if bad.any():
        wanted = "whole numbers" if amounts is False else "counts or amounts"
        raise InputError(
            f"Column {name!r} of events holds {first_few(values[bad].unique())}. "
            f"Use {wanted} of 0 or more."
        )
    return counts
