"""Influences under pair effects, through which every event moves the estimates at every time.

An estimate's gradient in the joint fit's parameters is carried back to the events by one solve.
A tie's fitted total equals its events, so no dyad without events adds anything.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._fitting.leverage import LEAST_LEFT
from dcnet._fitting.sample import Sample
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.tied.solver import TiedFit
from dcnet._fitting.tied.stack import Stack
from dcnet._fitting.tied.system import RIDGE
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.rates import blocks, inner_products
from dcnet._variance.influence import Influence, UnitInfluences
from dcnet._variance.units import Units, sets_of_events

# Solves cut their squared residual by this factor. Only a panel's errors have others to match.
_PRECISION, _SCORE_PRECISION, _PANEL_PRECISION = 1e-5, 1e-7, 1e-11
# A quantity that keeps less than this share of its variance is absorbed by the pair effects.
_LEAST_SHARE = 1e-4
# So is one with more than this gradient in a direction that has no information.
_UNMET_GRADIENT = 0.03
# The numbers that are kept of local fits, and that one solve may hold for each of its arrays.
_KEPT_NUMBERS, _SOLVED_NUMBERS = 2e7, 400_000


@dataclass(frozen=True)
class EventInfluences:
    """Quantities by events; and by ties, the mean that their sums keep.

    A quantity that is not `supported` has its information in pairs and times with no events.
    """

    values: Array
    centres: Array
    supported: Array

    def informed(self) -> EventInfluences:
        """With nothing for the quantities that are not supported."""
        kept = self.supported[:, None]
        return EventInfluences(self.values * kept, self.centres * kept, self.supported)


@dataclass(frozen=True)
class TiedVariance:
    """`sample` has the effects of the joint `fit` in its weights."""

    fit: TiedFit
    sample: Sample
    _kept: dict[int, tuple[Influence, Array, Array, Array]] = field(default_factory=dict)

    @property
    def _stack(self) -> Stack:
        return self.fit.system.stack

    @cached_property
    def _pieces(self) -> Pieces:
        index = self.sample.design.index
        return self.sample.design.pieces.of_slots(index.n_cells + np.arange(len(index.exceptions)))[
            0
        ]

    @cached_property
    def _counts(self) -> Array:
        return self.sample.events.weighted(np.ones(len(self.sample.events)))

    def _local(self, influence: Influence) -> tuple[Array, Array, Array]:
        """A local fit's influences by event, and by tie their mean and minus their gradient."""
        if id(influence) not in self._kept:
            ties, sample = self._stack.ties, self.sample
            events = sample.events[rows := influence.weighting.rows(sample.events.time)]
            zt = influence.absorbed.residualise(events, sample.z[:, rows])
            weights = events.weighted(influence.weighting.weights(events.time))
            values = influence.of_events(zt, weights, events.time)
            parts = influence.listed_parts(ties.ends[0], self._pieces)
            fields = [ties.of_exceptions.sum(x.at(*ties.ends, None)[0]) for _, x in parts]
            means = sum(matrix @ x for (matrix, _), x in zip(parts, fields, strict=True))
            # The kernel's own field sums to zero at each node, as a gradient must.
            slopes = (
                influence.plain if influence.corrected is None else influence.corrected
            ) @ fields[0]
            room = _KEPT_NUMBERS // (len(zt) * (len(sample.events) + 2 * len(ties)))
            if len(self._kept) > max(room, 1):
                self._kept.popitem()
            self._kept[id(influence)] = influence, values, np.asarray(means), slopes
        return self._kept[id(influence)][1:]

    def influences(
        self, parts: Sequence[tuple[Array, Influence]], direct: Array
    ) -> EventInfluences:
        """Those on each matrix times its local fit, plus `direct` times the shared terms."""
        stack, times = self._stack, self.sample.events.time
        values = np.zeros((len(direct), len(times)))
        centres, on_ties = np.zeros((2, len(direct), len(stack.ties)))
        for matrix, influence in parts:
            own, means, slopes = self._local(influence)
            used = np.flatnonzero(matrix.any(axis=1))
            values[used, influence.weighting.rows(times)] += matrix[used] @ own
            centres[used] += matrix[used] @ (means - slopes)
            on_ties[used] -= matrix[used] @ slopes
        energy, local = np.zeros(len(direct)), self._variance(values)
        precision = _PANEL_PRECISION if stack.is_disjoint else _PRECISION
        for rows in self._batches(len(direct)):
            target = np.zeros((len(direct[rows]), stack.size))
            target[:, stack.coordinates.terms[0]] = direct[rows]
            solved = self._carry(values[rows], target, on_ties[rows], precision)
            if parts:
                # Local fits have checked their own events, and lean a little on ties that fade.
                # What the ridge must take of a coefficient's gradient, no data can.
                unmet = (RIDGE * self.fit.system.diagonal * solved)[:, stack.coordinates.terms]
                energy[rows] = np.where(np.abs(unmet).sum(axis=(1, 2)) > _UNMET_GRADIENT, np.inf, 0)
            else:
                per_event = stack.event_weights.sum() / self._counts.sum()
                energy[rows] = (solved * target).sum(axis=1) * per_event
        # All three are variances under Poisson noise; the energy is part of the model's.
        supported = self._variance(values) > np.maximum(0.01 * energy, _LEAST_SHARE * local)
        return EventInfluences(values, centres, supported)

    def scores(self, mixing: Array, cell: Array, sizes: Array) -> EventInfluences:
        """The events' scores for further covariates, net of all that the fit has estimated.

        Under weighting k those are ``mixing[k] @ z``. Each event has its `cell`, or -1. A score is
        supported unless the fit absorbs its variance, which would else be about `sizes`.
        """
        stack, system = self._stack, self.fit.system
        values = np.zeros((mixing.shape[1], len(cell)))
        for k, matrix in enumerate(mixing):
            values[:, cell == k] = matrix @ self.sample.z[:, cell == k]
        values *= stack.event_weights
        for rows in self._batches(len(values)):
            parts = zip(mixing[:, rows], stack.weightings, strict=True)
            of_rows = np.hstack([matrix @ stack.z[:, own] for matrix, own in parts])
            on_ties = -stack.tie.sum(of_rows * system.mass)
            self._carry(values[rows], -system.margins(of_rows), on_ties, _SCORE_PRECISION)
        centres = np.zeros((len(values), len(stack.ties)))
        return EventInfluences(values, centres, self._variance(values) > _LEAST_SHARE * sizes)

    def _variance(self, values: Array) -> Array:
        return values**2 @ (1 / self._counts)

    def _batches(self, count: int) -> list[slice]:
        return blocks(count, budget=max(_SOLVED_NUMBERS // len(self._stack.weight), 1))

    def _carry(self, values: Array, target: Array, on_ties: Array, precision: float) -> Array:
        """Add to `values` how events move quantities with these gradients; return the solution."""
        stack, system, precondition = self._stack, self.fit.system, self.fit.precondition
        alone = on_ties * system.per_tie
        target -= system.margins(stack.tie.spread(alone))
        size = (target * precondition(target)).sum(axis=1) + (on_ties * alone).sum(axis=1)
        solved = system.solve(target, precondition, precision * size)
        values += (stack.events @ solved.T).T
        values += (
            stack.ties.of_events.spread(alone - system.tie_means(solved)) * stack.event_weights
        )
        return solved

    def effective_counts(self, found: EventInfluences) -> Array:
        """The number of equally influential events that would inform each quantity as well."""
        squares = (found.values / self._counts) ** 2
        counted = np.ones(len(self._counts)) if self.sample.amounts else self._counts
        return (squares @ counted) ** 2 * reciprocal(squares**2 @ counted) * found.supported

    def _by_dyad(self, of_events: Array) -> Array:
        return self._stack.ties.dyad.sum(self._stack.ties.of_events.sum(of_events))

    def rests_on_one_dyad(self, found: EventInfluences) -> Array:
        """Mark the quantities that get most of their information from one dyad."""
        by_dyad = self._by_dyad(found.values**2 / self._counts)
        return by_dyad.max(axis=1) > by_dyad.sum(axis=1) / 2

    @cached_property
    def _odds(self) -> Array:
        """For each dyad, the sum of h / (1 - h) over its leverages h on its nodes' effects."""
        stack, mass = self._stack, self.fit.system.mass
        dyad, totals = stack.ties.dyad, self.fit.system.margins()
        per_mass, odds = reciprocal(dyad.sum(stack.tie.sum(mass))), np.zeros(dyad.size)
        for nodes in stack.sides:
            shares = mass * nodes.spread(reciprocal(totals))
            odds += _odds(dyad.sum(stack.tie.sum(mass * shares)) * per_mass)
        if stack.ranges is not None and stack.by_sender:
            rates, jumps = self.fit.system.rates, self.fit.system.jumps
            squares = rates**2 * stack.ranges.within(jumps**2 * reciprocal(totals[-len(jumps) :]))
            odds += _odds(dyad.sum(stack.tie.sum(squares)) * per_mass)
        return odds

    def _powers(self, for_scores: bool) -> Array | float:
        """The power of one less its leverage by which each dyad's residual falls short.

        That is the root for Poisson noise, and the whole where a few large flows make the noise.
        In a test's scores a self-pair gets less, as its residual mostly repeats its node's others.
        """
        has_flows = self.sample.amounts or self.sample.rich_panel
        return np.where(self._stack.ties.is_loop & for_scores, 0.75, 1.0) if has_flows else 0.5

    def units(
        self,
        found: EventInfluences,
        kinds: Collection[str],
        with_leverage: bool,
        with_terms: bool = True,
    ) -> Iterator[tuple[Units, UnitInfluences, Array | None]]:
        """Each kind of unit with its residuals, and the dyads with their spread under the model.

        `with_terms` counts the dyads' leverage on the quantities, beside that on the effects.
        """
        ties, sample, values = self._stack.ties, self.sample, found.values
        for units, unit in sets_of_events(sample, slice(0, len(sample.events)), kinds):
            yield units, UnitInfluences(unit.sum(values)), None
        if "dyad" not in kinds:
            return
        residuals, spread = self._by_dyad(values) - ties.dyad.sum(found.centres), None
        if with_leverage:
            roots = values / np.sqrt(self._counts)
            variances = self._by_dyad(roots * roots)
            roots *= np.sqrt(reciprocal(variances.sum(axis=1)))[:, None]
            inverse = Spectrum(inner_products(roots, roots), 1).inverse
            on_terms = self._by_dyad(np.einsum("kn,kn->n", inverse @ roots, roots))
            left = np.maximum(1 / (1 + self._odds + _odds(on_terms) * with_terms), LEAST_LEFT)
            residuals *= left ** -self._powers(not with_terms)
            spread = np.copysign(np.sqrt(variances), residuals)
        units = Units("dyad", None, *np.divmod(ties.dyad_keys, sample.shape[1]))
        yield units, UnitInfluences(residuals), spread


def _odds(leverage: Array) -> Array:
    return leverage / np.maximum(1 - leverage, LEAST_LEFT)
