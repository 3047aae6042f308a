"""The bias that thin pairs bring: a jackknife over dyads, and placebos for history terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._fitting.kernels import Weighting
from dcnet._fitting.ranks import event_ranks
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Control
from dcnet._fitting.spec import Spec
from dcnet._fitting.tied.solver import TiedFit, solve_tied
from dcnet._fitting.tied.stack import Stack

FOLDS, PLACEBOS = 10, 4
# More cells leave a placebo more of the memory, which shrinks the estimate. In a single one, it
# would lose the receivers' drift too, and a sparse network's drift would pass for memory.
PLACEBO_CELLS = 3
_TOLERANCE, _LINEAR_PRECISION = 1e-5, 1e-5
# A fold moves an estimate by a third of its error. This many errors mean that it went to infinity.
_WILD_MOVE = 2.5
# So did a placebo's estimate, if it kept less than this share of its information.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Memory:
    """The history `terms`, and what draws a sample with the same ties and no memory, if any."""

    terms: Array
    draw: Callable[[np.random.Generator], Sample | None]


@dataclass(frozen=True)
class Bias:
    """By term: the bias, the `variance` of its estimate, and the largest move of a fold."""

    bias: Array
    swing: Array
    of_placebos: Array
    variance: Array

    def is_unstable(self, errors: Array) -> Array:
        return ~np.isfinite(self.bias) | (self.swing > _WILD_MOVE * errors)

    def widening(self, errors: Array) -> Array:
        """The factor on each error. A placebo is taken to vary at least as much as the data."""
        return np.sqrt(
            1 + np.fmax(self.variance * reciprocal(errors**2), self.of_placebos / PLACEBOS)
        )


@dataclass(frozen=True)
class Correction:
    """Standardised refits, each with a row of terms for each of the times `knots`.

    `moves` are the folds' changes, and `bends` what is not linear in those. The `placebos` serve
    the `history` terms. A failed refit is NaN.
    """

    knots: Array
    moves: Array
    bends: Array
    placebos: Array
    history: Array

    @classmethod
    def of(
        cls, fit: TiedFit, weightings: Sequence[Weighting], spec: Spec, memory: Memory | None
    ) -> Correction:
        control = replace(spec.control, tol=max(spec.control.tol, _TOLERANCE))
        sample, history = fit.system.stack.sample, np.zeros(fit.gammas.shape[1], bool)
        moves, bends, placebos = (
            np.zeros((n, *fit.gammas.shape)) for n in (FOLDS, FOLDS, PLACEBOS)
        )
        if memory is not None:
            rng = np.random.default_rng(0)  # the same data always give the same numbers
            for refit in placebos:
                if (drawn := memory.draw(rng)) is None:
                    placebos[:], history = np.nan, memory.terms
                    break
                refit[:] = _placebo(fit, drawn, weightings, spec, control)
                # A placebo keeps each sender's own activity, so that term is like any covariate.
                history |= memory.terms & ~np.isclose(_sums(drawn), _sums(sample), 1e-9, 1e-9)
        if not history.all():
            moves, bends = _jackknife(fit, control)
        knots = np.array([getattr(x, "time", sum(x.needs) / 2) for x in weightings])
        refits = [moves, bends, placebos]
        if fit.system.stack.is_disjoint and np.isfinite(spec.h_coef):
            refits = [_smoothed(x, knots, sample, spec) for x in refits]
        return cls(knots, refits[0], refits[1], refits[2], history)

    def _refits(self, time: float) -> list[Array]:
        position = np.interp(time, self.knots, np.arange(len(self.knots)))
        below, above = int(np.floor(position + 1e-9)), int(np.ceil(position - 1e-9))
        return [
            x[:, below] + (position - below) * (x[:, above] - x[:, below])
            for x in (self.moves, self.bends, self.placebos)
        ]

    def at(self, time: float, origin: float, changes: Array) -> Bias:
        """That of the estimates at a time, or for those marked of their change since the origin."""
        moves, bends, placebos = (
            now - np.where(changes, then, 0)
            for now, then in zip(self._refits(time), self._refits(origin), strict=True)
        )
        return Bias(
            np.where(self.history, placebos.mean(axis=0), (FOLDS - 1) * moves.mean(axis=0)),
            np.abs(moves).max(axis=0) * ~self.history,
            self.history,
            np.where(
                self.history,
                placebos.var(axis=0, ddof=1) / PLACEBOS,
                (FOLDS - 1) ** 2 * bends.var(axis=0, ddof=1) / FOLDS,
            ),
        )


def _smoothed(refits: Array, steps: Array, sample: Sample, spec: Spec) -> Array:
    """A panel's refits have a value for each step. A curve that smooths those must smooth these."""
    smoothed = np.empty(refits.shape)
    for k, step in enumerate(steps):
        kernel = spec.for_coefficients(step, sample.axis)
        weights = kernel.weights(steps[rows := kernel.rows(steps)])
        smoothed[:, k] = np.average(refits[:, rows], axis=1, weights=weights)
    return smoothed


def _sums(sample: Sample) -> Array:
    """Each of the user's terms, summed over the events."""
    events = sample.events
    z = sample.z + sample.scaling.offsets(events.sender, events.receiver)
    return events.weighted(z).sum(axis=1)


def _jackknife(fit: TiedFit, control: Control) -> tuple[Array, Array]:
    """The moves without each tenth of the dyads, and their bends. A node loses a tenth of its own.

    Self-pairs stay: a node has one however large the network, so they are no sample of partners.
    """
    system, stack, ties = fit.system, fit.system.stack, fit.system.stack.ties
    fold = np.empty(len(ties), dtype=int)
    fold[ties.of_events.listed()] = np.add(*event_ranks(stack.sample.events, stack.sample)) % FOLDS
    fold[ties.dyad.spread(ties.is_loop)] = -1
    moves, linear = np.zeros((2, FOLDS, *fit.gammas.shape))
    for k in range(FOLDS):
        omitted = ties.of_events.spread(fold == k)
        found = None if omitted.all() else solve_tied(stack, control, fit.coordinates, ~omitted)
        moves[k] = np.nan if found is None else found.gammas - fit.gammas
        score = system.margins(1.0 * stack.tie.spread(fold == k)[None]) - stack.events.T @ omitted
        goal = _LINEAR_PRECISION * (score * fit.precondition(score)).sum(axis=1)
        step = system.solve(score, fit.precondition, goal)[0]
        linear[k] = step[stack.coordinates.terms] * FOLDS / (FOLDS - 1)
    # The linear parts cancel, but for what the self-pairs pull, and that is no bias.
    return moves - linear.mean(axis=0) * ties.is_loop.any(), moves - linear


def _placebo(
    fit: TiedFit, sample: Sample, weightings: Sequence[Weighting], spec: Spec, control: Control
) -> Array:
    own = fit.system.stack
    shared, omitted = own.coordinates.shared, own.coordinates.omitted
    stack = Stack.of(sample, weightings, spec.baseline, shared, own.shares, omitted)
    start = np.zeros(stack.size)
    start[: own.coordinates.size] = fit.coordinates[: own.coordinates.size]
    if (found := solve_tied(stack, control, start)) is None:
        return fit.gammas * np.nan
    is_finite = found.system.term_information() > _LEAST_SHARE * fit.system.term_information()
    return np.where(is_finite, found.gammas, np.nan)
