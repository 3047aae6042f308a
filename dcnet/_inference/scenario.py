"""What the covariates in the rows of a prediction change."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, first_few
from dcnet._formula.coding import margins_of
from dcnet._formula.evaluator import Evaluator
from dcnet._formula.expressions import Evaluated
from dcnet._formula.parse import SIDES, Variable
from dcnet._time.lags import Lag, column_of
from dcnet._values.columns import as_floats, column, holds_numbers, plain_values, unusable

_SUFFIXES = {side: suffix for suffix, side in SIDES.items()}


@dataclass(frozen=True)
class Scenario:
    """What rows add to their `terms`, in the user's units, and to their `offset`.

    `names` are the columns that differ from the model's values. `doubts` say where such a column
    does less than its name suggests.
    """

    terms: Array
    offset: Array
    names: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @classmethod
    def unchanged(cls, n_terms: int, n_rows: int) -> Scenario:
        return cls(np.zeros((n_terms, n_rows)), np.zeros(n_rows))

    def among(self, rows: Array, n_rows: int) -> Scenario:
        """The same as these rows of a longer table, whose others change nothing."""
        whole = Scenario.unchanged(len(self.terms), n_rows)
        whole.terms[:, rows], whole.offset[rows] = self.terms, self.offset
        return replace(self, terms=whole.terms, offset=whole.offset)


def scenario_of_terms(frame: pd.DataFrame, names: Collection[str], z: Array) -> Scenario:
    """Without a formula, a column that is named as a term replaces its values `z`."""
    found = Scenario.unchanged(*z.shape)
    for change, name, own in zip(found.terms, names, z, strict=True):
        if name in frame.columns:
            change[:] = _beyond_rounding(_numbers(frame, name), own)
    return replace(found, names=tuple(compress(names, map(np.any, found.terms))))


def scenario_of_formula(
    frame: pd.DataFrame,
    evaluator: Evaluator,
    settings: Array,
    counts: Mapping[int, Array],
    effects: str,
    suspect: Collection[str],
) -> Scenario:
    """A column replaces the variable, or else the numeric factor, that has its name.

    `counts` are the rows' history variables. `suspect` columns may differ from the model's.
    """
    formula = evaluator.formula
    labels = {k: _label(x) for k, x in enumerate(formula.variables) if x.source != "history"}
    changed = {}
    for k, name in labels.items():
        if name in frame.columns:
            own = evaluator.population.values[k][settings]
            given = _like(_complete(frame, name), own)
            if (np.asarray(given) != np.asarray(own)).any():
                changed[k] = given
    named = [
        position
        for position, factor in enumerate(formula.factors)
        if factor.name in frame.columns and factor.name not in labels.values()
    ]
    found = Scenario.unchanged(len(evaluator.columns), len(frame))
    moved = {
        labels[k]: {position for position, x in enumerate(formula.factors) if k in x.variables}
        for k in changed
    }
    if changed or named:
        before = evaluator.factors(settings, counts)
        after = evaluator.factors(settings, {**counts, **changed})
        for position in named:
            name = formula.factors[position].name
            given = _as_factor(frame, name, after[position])
            if _beyond_rounding(given.data.T, after[position].data.T).any():
                after[position], moved[name] = given, {position}
        for factor, values in zip(formula.factors, after, strict=True):
            if (undefined := values.undefined()).any():
                raise InputError(
                    f"{factor.name!r} has no finite value, or no level that the fit knows, in rows "
                    f"{first_few(frame.index[undefined])}. Check {first_few(moved)} there."
                )
        found.terms[:] = _beyond_rounding(evaluator.coded(after), evaluator.coded(before))
        for position in formula.offsets:
            found.offset[:] += (after[position].data - before[position].data)[:, 0]
    differing = {*moved, *(x for x in suspect if x not in labels.values())}
    doubts = _absorbed(evaluator, moved, effects) + _unmoved_lags(evaluator, frame, differing)
    return replace(found, names=tuple(moved), doubts=tuple(doubts))


def _label(variable: Variable) -> str:
    """A variable as a formula writes it, such as rta, gdp_i or lag(gdp_i, 2)."""
    name = column_of(variable.name) + _SUFFIXES.get(variable.source, "")
    return str(variable.name._replace(column=name)) if isinstance(variable.name, Lag) else name


def _complete(frame: pd.DataFrame, name: str) -> pd.Series:
    values = column(frame, name, "rows")
    if (lacking := unusable(values)).any():
        raise InputError(
            f"Column {name!r} of rows is missing or infinite in rows "
            f"{first_few(frame.index[lacking])}. Fill in the values, or drop the column to use "
            "the model's."
        )
    return values


def _numbers(frame: pd.DataFrame, name: str) -> Array:
    return np.asarray(_like(_complete(frame, name), np.empty(0)), dtype=float)


def _like(values: pd.Series, own: Any) -> Any:
    """The given values in the type of the model's, so that 1, 1.0 and True are one level."""
    given = np.asarray(plain_values(values))
    if isinstance(own, pd.Categorical):
        codes = own.categories.get_indexer(given)
        if (codes < 0).any():
            raise InputError(
                f"Column {values.name!r} of rows holds {first_few(pd.unique(given[codes < 0]))}, "
                f"which the fit never saw. Use one of {first_few(own.categories)}."
            )
        return pd.Categorical.from_codes(codes, dtype=own.dtype)
    if own.dtype.kind not in "biuf":
        return plain_values(values) if values.dtype.kind in "mM" else given.astype(object)
    if not (given.dtype == bool or holds_numbers(pd.Series(given))):
        raise InputError(
            f"Column {values.name!r} of rows holds values such as {first_few(given[:1])}, where "
            "the model has numbers. Convert it with pd.to_numeric."
        )
    with np.errstate(invalid="ignore"):
        converted = given.astype(own.dtype)
    return converted if (converted == given).all() else as_floats(pd.Series(given))


def _as_factor(frame: pd.DataFrame, name: str, own: Evaluated) -> Evaluated:
    if own.levels == ("False", "True"):
        given = _numbers(frame, name)
        return replace(own, data=np.where(np.isin(given, (0, 1)), given, -1).astype(int))
    if own.levels is not None or own.data.shape[1] != 1:
        raise InputError(
            f"Column {name!r} of rows is named as a term that is not one number. Give the "
            "columns that the term reads instead."
        )
    return Evaluated(_numbers(frame, name)[:, None])


def _beyond_rounding(new: Array, old: Array) -> Array:
    """The differences. One that is only rounding must not ask for a thin term's coefficient."""
    size = np.abs(old).max(axis=-1, keepdims=True, initial=0)
    return np.where(np.abs(new - old) <= 1e-12 * size, 0.0, new - old)


def _absorbed(evaluator: Evaluator, moved: Mapping[str, set[int]], effects: str) -> list[str]:
    """Name the changed columns that a term or a main effect reads which has no coefficient."""
    formula = evaluator.formula
    kept = {frozenset(k for k, _ in parts) for x in evaluator.columns for parts in x.products}
    every = [*formula.terms, *margins_of(formula, evaluator.levels, effects)]
    lost = {k for term in every if frozenset(term) not in kept for k in term}
    names = [name for name, factors in moved.items() if factors & lost]
    return [
        f"Some or all of the effect of {first_few(names)} was absorbed or dropped. That part "
        "stays as it was fitted, and what is left can depend on the reference level."
    ] * bool(names)


def _unmoved_lags(evaluator: Evaluator, frame: pd.DataFrame, differing: set[str]) -> list[str]:
    """Name the lags of changed columns that the rows do not give."""
    formula, names = evaluator.formula, []
    for k, variable in enumerate(formula.variables):
        if isinstance(variable.name, Lag):
            given = [_label(variable), *(x.name for x in formula.factors if k in x.variables)]
            plain = _label(variable._replace(name=variable.name.column))
            names += given[:1] * (plain in differing and not any(x in frame.columns for x in given))
    return [
        f"{first_few(names)} kept the model's values, as a changed column moves no lag or lead. "
        "To change one, add a column of that name."
    ] * bool(names)
