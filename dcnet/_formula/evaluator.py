"""Evaluating a fitted formula again, at values that the data may never have shown."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, first_few
from dcnet._formula.coding import Column
from dcnet._formula.expressions import Evaluated, Rows, run
from dcnet._formula.factors import evaluate
from dcnet._formula.parse import Formula


@dataclass(frozen=True)
class Lookup:
    """The column ``values[rows]``, which is expanded only where it is read."""

    values: Any
    rows: Array

    def __getitem__(self, chosen: Any) -> Any:
        return self.values[self.rows[chosen]]


@dataclass(frozen=True)
class Evaluator:
    """A formula with what it learnt from the data.

    `population` holds the rows on which it was evaluated, and a *setting* is one of them. `learnt`
    has the population's values of some factors. `lost_names` are functions and data of the user's
    that did not survive saving.
    """

    formula: Formula
    population: Rows
    levels: tuple[tuple[str, ...] | None, ...]
    columns: tuple[Column, ...]
    learnt: dict[int, Array]
    lost_names: tuple[str, ...]

    def settings(self, pieces: Array) -> Array:
        """The setting of each of these pieces of the design."""
        return pieces

    def factors(self, settings: Array, changed: Mapping[int, Any]) -> list[Evaluated]:
        """The factors' values in settings whose `changed` variables have these values instead."""
        new = self.population.take(settings, np.zeros(len(settings)))
        new.values.update(changed)
        return [
            self._evaluate(position, settings, new, bool(changed.keys() & set(factor.variables)))
            for position, factor in enumerate(self.formula.factors)
        ]

    def coded(self, factors: list[Evaluated]) -> Array:
        """The user's covariates, terms by rows; NaN where a factor has no value that is known."""
        undefined = np.logical_or.reduce([factor.undefined() for factor in factors])
        z = np.array([column.values(factors) for column in self.columns], dtype=float)
        z = z.reshape(len(self.columns), len(undefined))
        z[:, undefined] = np.nan
        return z

    @cached_property
    def _lessons(self) -> dict[int, tuple[Rows, Evaluated, Array]]:
        return {}

    def _lesson(self, position: int) -> tuple[Rows, Evaluated, Array]:
        """For a factor that may learn: its distinct rows, their values, and each setting's row."""
        if position not in self._lessons:
            factor = self.formula.factors[position]
            values = {k: self.population.values[k][:] for k in factor.variables}
            rows, codes = Rows(values, self.population.weights).merged()
            self._lessons[position] = rows, evaluate(self.formula, factor, rows), codes
        return self._lessons[position]

    def _evaluate(self, position: int, settings: Array, new: Rows, is_changed: bool) -> Evaluated:
        factor, levels = self.formula.factors[position], self.levels[position]
        if position in self.learnt and not is_changed:
            return Evaluated(self.learnt[position][settings], levels)
        if lost := [x for x in self.lost_names if re.search(rf"\b{x}\b", factor.code)]:
            raise InputError(
                f"This needs the formula's {first_few(lost)}, which a saved fit cannot "
                "hold. Fit the model again where they are defined."
            )
        rows = Rows({k: new.values[k] for k in factor.variables}, new.weights)
        if factor.row_wise:
            return _with_levels(run(self.formula, factor, rows), levels)
        known, before, codes = self._lesson(position)
        if not is_changed:
            return _with_levels(before[codes[settings]], levels)
        result = _with_levels(run(self.formula, factor, known.joined(rows)), levels)
        again, before = result[: len(known.weights)], _with_levels(before, levels)
        if levels is None:
            is_kept = again.agrees_with(before)
        else:
            is_kept = bool(((again.data == before.data) | again.undefined()).all())
        if not is_kept:
            raise InputError(
                f"{factor.name!r} learns from the data, and new values change what it learnt, as "
                "when they leave the data's range. Give its bounds or knots as numbers, or cap "
                "its values with np.minimum."
            )
        return result[len(known.weights) :]


def _with_levels(result: Evaluated, levels: tuple[str, ...] | None) -> Evaluated:
    """Categories coded by the fit's levels."""
    if levels is None:
        return result
    codes = pd.Index(levels).get_indexer([str(level) for level in result.levels or ()])
    return Evaluated(np.append(codes, -1)[result.data], levels)
