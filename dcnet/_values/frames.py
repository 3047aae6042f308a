"""Other libraries' tables as pandas frames, with every digit of their integers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError


def require_frame(table: Any, name: str) -> pd.DataFrame:
    """Return a pandas, polars or Arrow table, or a dictionary of columns, as a DataFrame."""
    if isinstance(table, pd.DataFrame):
        return table
    library, kind = type(table).__module__.partition(".")[0], type(table).__name__
    if library == "polars" and kind in ("DataFrame", "LazyFrame"):
        table = table.lazy().collect()
        try:
            return from_arrow(table.to_arrow())
        except ImportError:  # without pyarrow
            columns = {x.name: pd.Series(x.to_list(), dtype=object) for x in table.get_columns()}
            return pd.DataFrame({label: typed_objects(x) for label, x in columns.items()})
    if library == "pyarrow" and kind in ("Table", "RecordBatch"):
        return from_arrow(table)
    if isinstance(table, Mapping):
        is_one_row = name == "pairs" and all(map(pd.api.types.is_scalar, table.values()))
        try:
            return pd.DataFrame(dict(table), index=[0] if is_one_row else None)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{name} must map each column's name to its values, all equally many ({error})."
            ) from error
    raise InputError(
        f"{name} must be a pandas DataFrame, or a polars or Arrow table, not {kind}. "
        "dcnet.read_table(path) makes one from a file."
    )


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table, with any named index that pandas stored in it as columns."""
    import pyarrow

    frame = table.to_pandas(integer_object_nulls=True)
    for field in table.schema:
        is_open = field.name in frame.columns and frame.dtypes.get(field.name) == np.dtype(object)
        if pyarrow.types.is_integer(field.type) and is_open is True:
            frame[field.name] = typed_objects(frame[field.name])
    names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(names) if names else frame
    # An index with no name may hold the ids. One that still has a name repeats a column.
    return frame if None in frame.index.names else frame.reset_index(drop=True)


def typed_objects(column: pd.Series) -> pd.Series:
    """Give Python objects their dtype. Beside missing values, only small integers turn float."""
    kind = pd.api.types.infer_dtype(column.dropna())
    if column.isna().any() and kind == "boolean":
        return column.astype("boolean")
    if kind == "integer":
        low, high = min(column.dropna()), max(column.dropna())
        dtype = "Int64" if low >= -(2**63) and high < 2**63 else "UInt64"
        if dtype == "UInt64" and (low < 0 or high >= 2**64):
            return column
        if not column.isna().any():
            return column.astype(dtype.lower())
        if max(high, -low) > 2**53:
            values = [None if pd.isna(x) else int(x) for x in column]
            return pd.Series(pd.array(values, dtype), column.index)
    is_float = kind in ("integer", "mixed-integer-float", "floating", "empty")
    return column.astype(float) if is_float else column.infer_objects()
