"""Evaluating a formula at history counts that the data may never have shown."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, first_few
from dcnet._base.timeline import row_codes, starts_run
from dcnet._data.network import EventLog, Marked, Network, Options
from dcnet._design.build import Evaluation
from dcnet._fitting.sample import Sample
from dcnet._formula.coding import Column
from dcnet._formula.expressions import Evaluated, Rows, run
from dcnet._formula.factors import evaluate
from dcnet._formula.parse import Formula
from dcnet._history.counts import Lookback, Steps, history_steps, source_of
from dcnet._pairs.pieces import Pieces


@dataclass(frozen=True)
class Feedback:
    """What a simulation needs to turn its own history into covariates.

    `population` holds the distinct rows on which the formula was evaluated. `setting` gives, for
    each piece of the design, a row of it that equals the piece in all but history. `widths` has
    the look-back of each history variable, and `earlier` the events before the window. `marked`
    has those that terms with `weight` or `where` read.
    `learnt` has the population's values of the factors that read no history. `lost_names` are
    functions and data of the user's that did not survive saving. The design `is_predictable` if no
    piece that holds at an event's time counts that event; in older saved models it does.
    """

    formula: Formula
    widths: dict[int, Lookback]
    population: Rows
    setting: Array
    levels: tuple[tuple[str, ...] | None, ...]
    columns: tuple[Column, ...]
    earlier: EventLog
    marked: Marked | None
    learnt: dict[int, Array]
    lost_names: tuple[str, ...] = ()
    is_predictable: bool = True

    @classmethod
    def of(cls, evaluation: Evaluation, network: Network) -> Feedback:
        """Compress the rows of a design, whose pieces come first among them."""
        rows, widths, columns = evaluation.rows, evaluation.widths, tuple(evaluation.columns)
        # Only a factor that learns from history needs to know all the counts that there were.
        formula, earlier, marked = evaluation.formula, network.earlier, network.marked
        learners = (x for x in formula.factors if not x.row_wise and widths.keys() & x.variables)
        blank = widths.keys() - {k for factor in learners for k in factor.variables}
        telling = {k: values for k, values in rows.values.items() if k not in blank}
        population, codes = Rows(telling, rows.weights).merged()
        population.values.update({k: np.zeros(len(population.weights)) for k in blank})
        fixed = [values for k, values in population.values.items() if k not in widths]
        settings, first = row_codes(fixed, len(population.weights))
        names = tuple(None if own is None else tuple(map(str, own)) for own in evaluation.levels)
        setting = first[settings][codes[: np.count_nonzero(rows.weights)]]
        source = np.empty(len(population.weights), dtype=np.int64)
        source[codes] = np.arange(len(codes))
        learnt = {k: data[source] for k, data in evaluation.learnt.items()}
        return cls(formula, widths, population, setting, names, columns, earlier, marked, learnt)

    @property
    def fades(self) -> bool:
        """Whether a count fades or an age grows, so that its pieces hold only stand-ins."""
        return any(lookback.levels is not None for lookback in self.widths.values())

    @property
    def history_terms(self) -> Array:
        """Mark the columns that feed on events."""
        formula = self.formula
        return np.array(["history" in formula.sources(x.factors) for x in self.columns], bool)

    def observed(self, sample: Sample, options: Options) -> list[Steps]:
        """Each history variable's counts of the observed events."""
        found, n_receivers = [], sample.shape[1]
        for k, lookback in self.widths.items():
            term = self.formula.variables[k]
            log = source_of(term, (self.earlier, sample.events), self.marked)
            found.append(history_steps(log, term.name, lookback, n_receivers, options))
        return found

    def joined(self, pieces: Pieces, rows: Array | slice = slice(None)) -> tuple[Pieces, Array]:
        """These rows of the design without the cuts that history made, and their settings."""
        assert pieces.span is not None
        setting, (start, stop) = self.setting[rows], pieces.span
        opens = starts_run(pieces.owner.listed(), setting, pieces.weight)
        opens |= start > np.roll(stop, 1)
        span = np.stack([start[opens], stop[np.roll(opens, -1)]])
        return replace(pieces.take(np.flatnonzero(opens)), span=span), setting[opens]

    @cached_property
    def _lessons(self) -> dict[int, tuple[Rows, Evaluated, Array]]:
        """For each other factor that may learn: its distinct rows, their values, and each row's."""
        lessons = {}
        for position, factor in enumerate(self.formula.factors):
            if not factor.row_wise and position not in self.learnt:
                values = {k: self.population.values[k] for k in factor.variables}
                rows, codes = Rows(values, self.population.weights).merged()
                lessons[position] = rows, evaluate(self.formula, factor, rows), codes
        return lessons

    def covariates(self, settings: Array, counts: Array) -> Array:
        """The user's covariates, terms by rows, for settings and their rows of history counts.

        They are NaN where the formula gives no value that the fit knows.
        """
        if lost := [name for name in self.lost_names if self._needs(name)]:
            raise InputError(
                f"This needs the formula's {first_few(lost)}, which a saved fit cannot "
                "hold. Fit the model again where they are defined."
            )
        new = self.population.take(settings, np.zeros(len(counts)))
        new.values.update(zip(self.widths, counts.T.astype(float), strict=True))
        factors = [self._evaluate(position, settings, new) for position in range(len(self.levels))]
        z = np.array([column.values(factors) for column in self.columns])
        z[:, np.logical_or.reduce([factor.undefined() for factor in factors])] = np.nan
        return z

    def _needs(self, name: str) -> bool:
        codes = (x.code for k, x in enumerate(self.formula.factors) if k not in self.learnt)
        return any(re.search(rf"\b{name}\b", code) for code in codes)

    def _evaluate(self, position: int, settings: Array, new: Rows) -> Evaluated:
        factor, levels = self.formula.factors[position], self.levels[position]
        if position in self.learnt:
            return Evaluated(self.learnt[position][settings], levels)
        rows = Rows({k: new.values[k] for k in factor.variables}, new.weights)
        if factor.row_wise:
            result = run(self.formula, factor, rows)
        elif not self.widths.keys() & rows.values.keys():  # format 1 kept no such values
            _, values, codes = self._lessons[position]
            result = values[codes[settings]]
        else:
            known, before, _ = self._lessons[position]
            result = run(self.formula, factor, known.joined(rows))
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
