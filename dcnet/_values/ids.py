"""Matching node ids across tables that store them differently."""

import unicodedata
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few, suggestion
from dcnet._values.columns import plain_values, unusable


def spelling(label: Any) -> str:
    """An id as text, the same for 7, 7.0 and "7"."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return unicodedata.normalize("NFC", str(label)).strip()


def hashed(labels: pd.Index) -> Array:
    """A number for each id that does not depend on the ids' order or dtype."""
    return pd.util.hash_array(np.array([spelling(label) for label in labels], dtype=object))


def _number(label: Any) -> Decimal | None:
    try:
        value = Decimal(spelling(label))
    except InvalidOperation:
        return None
    return value if value.is_finite() else None


def absent_ids(ids: pd.Series) -> Array:
    """Mark missing, infinite and blank ids."""
    absent = unusable(ids)
    if ids.dtype.kind in "iuf":
        return absent
    blank = [label for label in ids.dropna().unique() if spelling(label) == ""]
    return absent | ids.isin(blank).to_numpy() if blank else absent


def distinct_ids(ids: pd.Series) -> pd.Index:
    """The ids in order of first appearance."""
    return pd.Index(np.asarray(plain_values(ids.drop_duplicates())), tupleize_cols=False)


def gather_ids(columns: list[pd.Series]) -> pd.Index:
    """The sorted ids that any of the columns holds."""
    found = [distinct_ids(ids[~absent_ids(ids)]) for ids in columns]
    if len({x.dtype for x in found}) > 1 and any(x.dtype == object for x in found):
        found = [x.astype(object) for x in found]
    labels = found[0].append(found[1:]).unique()
    if labels.dtype == object:
        labels = labels[~labels.map(spelling).duplicated()]
    try:
        return labels.sort_values()
    except TypeError:
        return labels[np.argsort(labels.map(spelling))]


def find_ids(ids: pd.Series, labels: pd.Index) -> Array:
    """The position of each id among the labels, or -1."""
    if ids.dtype.kind == labels.dtype.kind == "i" and not ids.hasnans:
        return labels.get_indexer(ids.to_numpy(dtype=np.int64))
    codes, distinct = pd.factorize(ids)
    distinct = np.asarray(distinct, dtype=object)
    found = labels.astype(object).get_indexer(pd.Index(distinct, dtype=object))
    if (found < 0).any():
        by_text = {spelling(label): position for position, label in enumerate(labels)}
        by_number: dict[Decimal | None, list[int]] = {}
        for position, label in enumerate(labels):
            by_number.setdefault(_number(label), []).append(position)
        by_number.pop(None, None)
        for k in np.flatnonzero(found < 0):
            found[k] = by_text.get(spelling(distinct[k]), -1)
            equal = by_number.get(_number(distinct[k]), [])
            if found[k] < 0 and len(equal) == 1 and _may_differ(distinct[k], labels[equal[0]]):
                found[k] = equal[0]
    return np.append(found, -1)[codes]


def _may_differ(first: Any, second: Any) -> bool:
    """Whether two spellings of a number can be one id: "007" and "7" as text are two."""
    both_text = isinstance(first, str) and isinstance(second, str)
    return not both_text or first.removesuffix(".0") == second.removesuffix(".0")


def code_ids(ids: pd.Series, labels: pd.Index, source: str, remedy: str) -> Array:
    """The position of each id among the labels; an unknown id is an error."""
    codes = find_ids(ids, labels)
    if (codes < 0).any():
        unknown = list(ids[codes < 0].unique())
        hint = suggestion(unknown[0], labels[:5000]) if isinstance(unknown[0], str) else ""
        raise InputError(
            f"{source} has {counted(len(unknown), 'id')} not in nodes: "
            f"{first_few(unknown)}.{hint} {remedy}"
        )
    return codes
