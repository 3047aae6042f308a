"""Evaluating a formula's factors so that compressing the pairs changes nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._design.formula import STANDARD_NAMES, Factor, Formula
from dcnet._design.helpers import STATIC_HELPERS
from dcnet._design.weighted import weighted_series, weighted_transforms

# The most rows to which a table is expanded for an expression that cannot take weights.
_MAX_EXPANDED_ROWS = 25_000_000


@dataclass(frozen=True)
class Rows:
    """Values of variables, by position in the formula. Row k stands for ``weights[k]`` pairs."""

    values: dict[int, Any]
    weights: Array

    def take(self, rows: Array, weights: Array) -> Rows:
        """The given rows, with new weights."""
        return Rows({k: values[rows] for k, values in self.values.items()}, weights)

    def merged(self) -> tuple[Rows, Array]:
        """The distinct rows, and which of them each row is."""
        codes, first = row_codes(self.values.values(), len(self.weights))
        return self.take(first, np.bincount(codes, self.weights)), codes


def row_codes(columns: Iterable[Any], length: int) -> tuple[Array, Array]:
    """Number the distinct rows in order of appearance, and find the first row of each."""
    codes = np.zeros(length, dtype=np.int64)
    for values in columns:
        own, levels = pd.factorize(values)
        codes = pd.factorize(codes * len(levels) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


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
        return np.allclose(self.data, other.data, rtol=0, atol=1e-11 * size, equal_nan=True)


def evaluate(formula: Formula, factor: Factor, rows: Rows) -> Evaluated:
    """The values that the factor has on the full table of pairs."""
    if factor.row_wise or (rows.weights == 1).all():
        return run(formula, factor, rows)
    rows, codes = rows.merged()
    result = run(formula, factor, rows)
    if not _respects_weights(lambda probe: run(formula, factor, probe), rows, result):
        result = _run_expanded(formula, factor, rows)
    return result[codes]


def _respects_weights(rerun: Callable[[Rows], Evaluated], rows: Rows, result: Evaluated) -> bool:
    """Whether a heap of weightless copies of an extreme row leaves the values as they were."""
    length = len(rows.weights)
    first_column = result.data.reshape(length, -1)[:, 0]
    weights = np.append(rows.weights, np.zeros(3 * length))
    for extreme in {int(np.argmin(first_column)), int(np.argmax(first_column)), length - 1}:
        heaped = np.append(np.arange(length), np.full(3 * length, extreme))
        try:
            if not rerun(rows.take(heaped, weights)).agrees_with(result[heaped]):
                return False
        except InputError:
            return False
    return True


def _run_expanded(formula: Formula, factor: Factor, rows: Rows) -> Evaluated:
    repeats = np.round(rows.weights).astype(np.int64)
    problem = None
    if repeats.min() < 1 or not np.allclose(repeats, rows.weights, rtol=0, atol=1e-6):
        problem = "the pairs' values change in time"
    elif repeats.sum() > _MAX_EXPANDED_ROWS:
        problem = f"there are {repeats.sum():,} pairs"
    else:
        copies = np.repeat(np.arange(len(repeats)), repeats)
        expanded = run(formula, factor, rows.take(copies, np.ones(len(copies))))
        result = expanded[np.cumsum(repeats) - 1]
        if result[copies].agrees_with(expanded):
            return result
        problem = "it gives equal pairs different values"
    raise InputError(
        f"{factor.name!r} in the formula depends on the whole table of pairs, and {problem}. "
        "Compute it as a column of nodes or dyads, or give its cut points or knots as numbers."
    )


def run(formula: Formula, factor: Factor, rows: Rows) -> Evaluated:
    """Run the factor's code on the rows as they are."""
    series: Any = pd.Series
    names = {**STANDARD_NAMES, **formula.names}
    if not factor.row_wise:
        series = weighted_series(rows.weights)
        for name, transform in weighted_transforms(rows.weights, series).items():
            if names[name] is STANDARD_NAMES[name]:
                names[name] = transform
    names["_v"] = {k: series(v, dtype=v.dtype, copy=False) for k, v in rows.values.items()}
    names["_helper"] = lambda name, *sides: series(STATIC_HELPERS[name][0](*sides), copy=False)
    try:
        with np.errstate(all="ignore"):
            result = _typed(eval(factor.code, names))
        if len(result.data) != len(rows.weights):
            raise ValueError("it does not give one value for each pair")
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"{factor.name!r} in the formula cannot be evaluated: {str(error).rstrip('.')}. "
            "Check the term and the types of its columns."
        ) from error
    return result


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
    if np.ndim(contrast) == 0:  # an explicit matrix needs all of its levels
        coded = coded.remove_unused_categories()
    return Evaluated(coded.codes, tuple(coded.categories.tolist()), contrast)
