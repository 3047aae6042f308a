"""Evaluating a formula at history counts that the data may never have shown."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.timeline import row_codes, starts_run
from dcnet._data.network import EventLog, Marked, Network, Options
from dcnet._design.build import Evaluation
from dcnet._fitting.sample import Sample
from dcnet._formula.evaluator import Evaluator
from dcnet._formula.expressions import Rows
from dcnet._history.counts import Lookback, Steps, history_steps, source_of
from dcnet._pairs.pieces import Pieces


@dataclass(frozen=True)
class Feedback(Evaluator):
    """What a simulation needs to turn its own history into covariates.

    `setting` gives, for each piece of the design, a row of the population that equals the piece in
    all but history. `widths` has the look-back of each history variable, and `earlier` the events
    before the window. `marked` has those that terms with `weight` or `where` read. The factors that
    read no history are `learnt`. The design `is_predictable` if no piece that holds at an event's
    time counts that event; in older saved models it does.
    """

    widths: dict[int, Lookback]
    setting: Array
    earlier: EventLog
    marked: Marked | None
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
        setting = first[settings][codes[: np.count_nonzero(rows.weights)]]
        source = np.empty(len(population.weights), dtype=np.int64)
        source[codes] = np.arange(len(codes))
        learnt = {k: data[source] for k, data in evaluation.learnt.items()}
        evaluator = formula, population, evaluation.levels, columns, learnt, ()
        return cls(*evaluator, widths, setting, earlier, marked)

    def settings(self, pieces: Array) -> Array:
        return self.setting[pieces]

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

    def covariates(self, settings: Array, counts: Array) -> Array:
        """The user's covariates, terms by rows, for settings and their rows of history counts.

        They are NaN where the formula gives no value that the fit knows.
        """
        changed = dict(zip(self.widths, counts.T.astype(float), strict=True))
        return self.coded(self.factors(settings, changed))
