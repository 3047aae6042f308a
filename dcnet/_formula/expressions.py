"""Running one expression of a formula on rows of values."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.timeline import row_codes
from dcnet._formula.helpers import STATIC_HELPERS
from dcnet._formula.parse import STANDARD_NAMES, Factor, Formula
from dcnet._formula.weighted import weighted_series, weighted_transforms

_MAY_OVERFLOW = re.compile(r"[-+*]|(?<![\w.])(?!_helper\(|[IC]\()[\w.]+\(|\]\.\w+\(")
_MAKES_TEXT = re.compile(r"\b(str|repr|format|astype)\b|\bf['\"]")


@dataclass(frozen=True)
class Rows:
    """Values of variables, by position in the formula. Row k stands for ``weights[k]`` pairs."""

    values: dict[int, Any]
    weights: Array

    def take(self, rows: Array, weights: Array) -> Rows:
        """The given rows, with new weights."""
        return Rows({k: values[rows] for k, values in self.values.items()}, weights)

    def joined(self, other: Rows) -> Rows:
        """These rows, and then the others."""
        values = {k: _joined(own, other.values[k]) for k, own in self.values.items()}
        return Rows(values, np.append(self.weights, other.weights))

    def merged(self) -> tuple[Rows, Array]:
        """The distinct rows, and which of them each row is."""
        codes, first = row_codes(self.values.values(), len(self.weights))
        return self.take(first, np.bincount(codes, self.weights)), codes


def _joined(first: Any, second: Any) -> Any:
    if isinstance(first, pd.Categorical) and first.dtype == second.dtype:
        return pd.Categorical.from_codes(np.append(first.codes, second.codes), dtype=first.dtype)
    if isinstance(first.dtype, pd.DatetimeTZDtype) and first.dtype == second.dtype:
        return pd.DatetimeIndex(first).append(pd.DatetimeIndex(second)).array
    return np.append(np.asarray(first), np.asarray(second))


@dataclass(frozen=True)
class Evaluated:
    """A factor's values: numbers, rows by columns, or codes into `levels` (-1 if missing)."""

    data: Array
    levels: tuple[Any, ...] | None = None
    contrast: Any = None

    def __getitem__(self, rows: Any) -> Evaluated:
        return replace(self, data=self.data[rows])

    def undefined(self) -> Array:
        """Mark the rows with missing or infinite values."""
        return np.asarray(self.data < 0 if self.data.ndim == 1 else ~np.isfinite(self.data).all(1))

    def agrees_with(self, other: Evaluated) -> bool:
        """Whether both hold the same values, up to rounding."""
        if self.data.shape != other.data.shape or self.levels != other.levels:
            return False
        size = np.abs(self.data[np.isfinite(self.data)]).max(initial=0)
        return np.allclose(self.data, other.data, rtol=0, atol=1e-9 * size, equal_nan=True)


def run(formula: Formula, factor: Factor, rows: Rows) -> Evaluated:
    """Run the factor's code on the rows as they are. Integers cannot overflow."""
    integers = {k: x for k, x in rows.values.items() if x.dtype.kind == "i"}
    if not integers or not _MAY_OVERFLOW.search(factor.code) or _MAKES_TEXT.search(factor.code):
        return _run(formula, factor, rows)
    floats = replace(rows, values=rows.values | {k: x.astype(float) for k, x in integers.items()})
    try:
        safe = _run(formula, factor, floats)
    except InputError:  # indices and bit operations need integers
        return _run(formula, factor, rows)
    try:
        exact = _run(formula, factor, rows)
    except InputError:
        return safe
    is_rounded = any(np.abs(x).max(initial=0) > 2**53 for x in integers.values())
    return exact if exact.agrees_with(safe) or (is_rounded and "*" not in factor.code) else safe


def _run(formula: Formula, factor: Factor, rows: Rows) -> Evaluated:
    try:
        with np.errstate(all="ignore"):
            result = _typed(eval(factor.code, _names(formula, factor, rows)))
        if len(result.data) != len(rows.weights):
            raise ValueError("it does not give one value for each pair")
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"{factor.name!r} in the formula cannot be evaluated: {str(error).rstrip('.')}. "
            "Check the term and the types of its columns. Values for each node or pair belong in "
            "nodes or dyads."
        ) from error
    return result


def _names(formula: Formula, factor: Factor, rows: Rows) -> dict[str, Any]:
    series: Any = pd.Series
    names = {**STANDARD_NAMES, **formula.names}
    if not factor.row_wise and (rows.weights != 1).any():
        series = weighted_series(rows.weights)
        for name, transform in weighted_transforms(rows.weights, series).items():
            if names[name] is STANDARD_NAMES[name]:
                names[name] = transform

    def helper(name: str, *sides: list[Any]) -> Any:
        return series(STATIC_HELPERS[name][0](*sides), copy=False)

    def both_sides(code: str, twins: dict[int, int]) -> list[list[Any]]:
        """A helper's arguments, with one transform for the senders' and the receivers' values."""
        sides = [
            Rows({k: rows.values[k] for k in twins}, rows.weights),
            Rows({k: rows.values[twin] for k, twin in twins.items()}, rows.weights),
        ]
        both, length = sides[0].joined(sides[1]), len(rows.weights)
        codes, first = row_codes(both.values.values(), 2 * length)
        sent, received = (np.bincount(x, rows.weights, len(first)) for x in np.split(codes, 2))
        if np.allclose(sent, received):
            return [eval(code, _names(formula, factor, side)) for side in sides]
        found = [np.asarray(x) for x in eval(code, _names(formula, factor, both))]
        return [[x[:length] for x in found], [x[length:] for x in found]]

    variables = {k: series(x, dtype=x.dtype, copy=False) for k, x in rows.values.items()}
    return names | {"_v": variables, "_helper": helper, "_both_sides": both_sides}


def bit_operators(formula: Formula, factor: Factor, rows: Rows) -> set[str]:
    """The operators | and ^ that the factor applies to anything but truth values."""
    found = set()
    for node in ast.walk(ast.parse(factor.code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitXor):
            try:
                operands = (replace(factor, code=ast.unparse(x)) for x in (node.left, node.right))
                is_logic = all(_run(formula, x, rows).levels == (False, True) for x in operands)
            except InputError:  # a constant
                is_logic = False
            found |= set() if is_logic else {"|" if isinstance(node.op, ast.BitOr) else "^"}
    return found


def _typed(value: Any) -> Evaluated:
    """Sort a result into numbers and categories, as patsy does."""
    if hasattr(value, "contrast") and hasattr(value, "levels"):  # what C() returns
        return _categorical(value.data, value.levels, value.contrast)
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return _categorical(value, None, None)
    array = np.asarray(value)
    if array.dtype.kind in "iuf":
        return Evaluated(array.astype(float, copy=False).reshape(len(array), -1))
    if array.dtype.kind in "mMc":
        raise ValueError("it gives neither numbers nor categories; use .dt.days, .dt.year or C()")
    return _categorical(array, None, None)


def _categorical(values: Any, levels: Any, contrast: Any) -> Evaluated:
    if levels is None and getattr(values, "dtype", None) == np.dtype(bool):
        return Evaluated(np.asarray(values).astype(np.int8), (False, True), contrast)
    coded = pd.Categorical(values)
    if levels is not None:
        coded = coded.set_categories(list(levels))
    # Other contrasts than the treatment one depend on every level that the user lists.
    is_matrix = np.ndim(contrast) > 0
    is_treatment = contrast is patsy.Treatment or isinstance(contrast, patsy.Treatment)
    if not is_matrix and (levels is None or contrast is None or is_treatment):
        coded = coded.remove_unused_categories()
    return Evaluated(coded.codes, tuple(coded.categories.tolist()), contrast)
