"""Evaluating a formula at history counts that the data may never have shown."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, first_few
from dcnet._data.network import EventLog
from dcnet._design.build import Evaluation
from dcnet._design.coding import Column
from dcnet._design.factors import Evaluated, Rows, row_codes, run
from dcnet._design.formula import Formula
from dcnet._design.history import Lookback


@dataclass(frozen=True)
class Feedback:
    """What a simulation needs to turn its own history into covariates.

    `population` holds the distinct rows on which the formula was evaluated. `setting` gives, for
    each piece of the design, a row of it that equals the piece in all but history. `widths` has
    the look-back of each history variable, and `earlier` the events before the window.
    `lost_names` are functions and data of the user's that did not survive saving.
    """

    formula: Formula
    widths: dict[int, Lookback]
    population: Rows
    setting: Array
    levels: tuple[tuple[str, ...] | None, ...]
    columns: tuple[Column, ...]
    earlier: EventLog
    lost_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, evaluation: Evaluation, earlier: EventLog) -> Feedback:
        """Compress the rows of a design, whose pieces come first among them."""
        rows, widths, columns = evaluation.rows, evaluation.widths, tuple(evaluation.columns)
        population, codes = rows.merged()
        fixed = [values for k, values in population.values.items() if k not in widths]
        settings, first = row_codes(fixed, len(population.weights))
        names = tuple(None if own is None else tuple(map(str, own)) for own in evaluation.levels)
        setting = first[settings][codes[: np.count_nonzero(rows.weights)]]
        return cls(evaluation.formula, widths, population, setting, names, columns, earlier)

    @property
    def history_terms(self) -> Array:
        """Mark the columns that feed on events."""
        feeds = [
            bool(self.widths.keys() & set(factor.variables)) for factor in self.formula.factors
        ]
        return np.array([any(feeds[k] for k in c.factors) for c in self.columns], bool)

    @cached_property
    def _lessons(self) -> dict[int, tuple[Rows, Evaluated]]:
        """For each factor that may learn from its rows: those rows, and its values there."""
        lessons = {}
        for position, factor in enumerate(self.formula.factors):
            if not factor.row_wise:
                values = {k: self.population.values[k] for k in factor.variables}
                rows = Rows(values, self.population.weights).merged()[0]
                lessons[position] = rows, run(self.formula, factor, rows)
        return lessons

    def covariates(self, settings: Array, counts: Array) -> Array:
        """The user's covariates, terms by rows, for settings and their rows of history counts.

        They are NaN where the formula gives no value that the fit knows.
        """
        if self.lost_names:
            raise InputError(
                f"This needs the formula's {first_few(self.lost_names)}, which a saved fit cannot "
                "hold. Fit the model again where they are defined."
            )
        new = self.population.take(settings, np.zeros(len(counts)))
        new.values.update(zip(self.widths, counts.T.astype(float), strict=True))
        factors = [self._evaluate(position, new) for position in range(len(self.levels))]
        z = np.array([column.values(factors) for column in self.columns])
        z[:, np.logical_or.reduce([factor.undefined() for factor in factors])] = np.nan
        return z

    def _evaluate(self, position: int, new: Rows) -> Evaluated:
        factor, levels = self.formula.factors[position], self.levels[position]
        rows = Rows({k: new.values[k] for k in factor.variables}, new.weights)
        if factor.row_wise:
            result = run(self.formula, factor, rows)
        else:
            known, before = self._lessons[position]
            joined = {k: _joined(known.values[k], values) for k, values in rows.values.items()}
            result = run(self.formula, factor, Rows(joined, np.append(known.weights, new.weights)))
            if levels is None and not result[: len(known.weights)].agrees_with(before):
                raise InputError(
                    f"{factor.name!r} learns from the data, and the simulated history left their "
                    "range. Give its bounds or knots as numbers, or cap the count with np.minimum."
                )
            result = result[len(known.weights) :]
        if levels is None:
            return result
        codes = pd.Index(levels).get_indexer([str(level) for level in result.levels or ()])
        return Evaluated(np.append(codes, -1)[result.data], levels)


def _joined(first: Any, second: Any) -> Any:
    if isinstance(first, pd.Categorical):
        return pd.Categorical.from_codes(np.append(first.codes, second.codes), dtype=first.dtype)
    return np.append(first, second)
