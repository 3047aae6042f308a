"""What pair effects add to the errors of fitted rates.

Local fits take those effects for known. Each is estimated from its tie's events alone, so it
follows their total, and it absorbs the tie's mean covariates. Both corrections are exact if the
pairs keep their shares of the events over time, and close otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, reciprocal
from dcnet._base.timeline import distinct
from dcnet._data.network import EventLog
from dcnet._estimation.cell_fits import cell_fits
from dcnet._fitting.effects import Absorbed
from dcnet._fitting.kernels import intervals
from dcnet._fitting.leverage import Leverage
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Solution
from dcnet._fitting.spec import Spec
from dcnet._variance.node_scores import inflation_for

# A tie's noise is judged from this many cells of time, or from as many steps as there are.
_N_CELLS = 30


@dataclass(frozen=True)
class TieErrors:
    """For the pairs at risk, by sorted `keys`: each one's `tie`, and the ties' mean covariates.

    `variance` is that of each tie's effect and `fourth` its sum of fourth powers. If `is_poisson`,
    the variance is one over the tie's events.
    """

    keys: Array
    n_receivers: int
    tie: Groups
    mean_z: Array
    variance: Array
    fourth: Array
    is_poisson: bool

    @classmethod
    def of(cls, sample: Sample, spec: Spec) -> TieErrors:
        events, n = sample.events, sample.shape[1]
        keys = events.sender * n + events.receiver
        if sample.ties == "dyad":
            keys = np.append(keys, events.receiver * n + events.sender)
        i, j = np.divmod(keys := distinct(keys), n)
        listed, codes = np.unique(
            sample.dyad_keys(i, j) if sample.ties == "dyad" else keys, return_inverse=True
        )
        tie = Groups(codes, len(listed))
        of_events = codes[np.searchsorted(keys, events.sender * n + events.receiver)]
        counts, by_tie = events.weighted(np.ones(len(events))), Groups(of_events, tie.size)
        totals = by_tie.sum(counts)
        mean_z = by_tie.sum(sample.z * counts) / totals
        variance = by_tie.sum(counts**2 if sample.amounts else counts) / totals**2
        fourth = np.zeros(tie.size)
        if not spec.is_poisson:
            squares, fourth = _residual_powers(sample, spec, (i, j), tie, of_events)
            variance = np.where(squares > 0, squares / totals**2, variance)
        return cls(keys, n, tie, mean_z, variance, fourth / totals**4, spec.is_poisson)

    def _ties_of(self, pairs: EventLog) -> Array:
        keys = pairs.sender * self.n_receivers + pairs.receiver
        return self.tie.listed()[np.searchsorted(self.keys, keys)]

    def _local_rates(self, solution: Solution) -> tuple[Array, Array, Array]:
        """The pairs at risk, and their weighted rates."""
        matrix, (i, j) = solution.point.rates.matrix, np.divmod(self.keys, self.n_receivers)
        return i, j, solution.point.of_pairs(matrix, i, j, matrix.index.slots(i, j))

    def absorbed(self, solution: Solution, pairs: EventLog) -> Array:
        """What the pairs' own effects absorb of their covariates, beyond the node effects."""
        (i, j, rates), system = self._local_rates(solution), solution.point.system
        weighted = self.tie.spread(self.mean_z) * rates
        margins = Groups(i, len(system.rows)).sum(weighted), Groups(j, len(system.v)).sum(weighted)
        by_nodes = Absorbed(*system.solve(*margins))
        return by_nodes.residualise(pairs, self.mean_z[:, self._ties_of(pairs)])

    def variances(self, solution: Solution, pairs: EventLog) -> tuple[Array, Array]:
        """What the pairs' own effects add to the variance, and to the sum of fourth powers."""
        ties, variance = self._ties_of(pairs), self.variance
        if self.is_poisson:  # the node effects' errors have the rest, which residuals would lack
            variance = (
                variance
                / _leverage(solution, self.tie, *self._local_rates(solution)).inflation() ** 2
            )
        return variance[ties], self.fourth[ties]


def _leverage(solution: Solution, tie: Groups, i: Array, j: Array, rates: Array) -> Leverage:
    """How far the node effects follow each tie."""
    leverage = solution.point.system.shares().leverage(i, j, rates)
    return Leverage(*(tie.sum(x) for x in (leverage.mass, leverage.rows, leverage.columns)))


def _residual_powers(
    sample: Sample, spec: Spec, ends: tuple[Array, Array], tie: Groups, of_events: Array
) -> tuple[Array, Array]:
    """Each tie's summed squares and fourth powers of its residuals in cells of time.

    A dyad's residuals sum to zero, so the sandwich by dyads cannot see this noise.
    """
    axis, pieces, (i, j) = sample.axis, sample.design.pieces, ends
    slots, cells = sample.design.index.slots(i, j), intervals(axis.edges(_N_CELLS), axis)
    is_alone = axis.fits_alone(spec.h_nodes) and len(cells) == len(axis.steps)
    observed, fitted, left = np.zeros((3, len(cells), tie.size))
    for k, (cell, fit, _) in enumerate(cell_fits(sample, cells, spec)):
        if fit is not None:
            rows = cell.rows(sample.events.time)
            counts = sample.events[rows].weighted(np.ones(len(of_events[rows])))
            observed[k] = np.bincount(of_events[rows], counts, tie.size)
            rates = pieces.masses(fit.gamma, cell.exposure(pieces))[slots] * fit.factors(i, j)
            fitted[k] = tie.sum(rates) * counts.sum() * reciprocal(np.asarray(rates.sum()))
            left[k] = (
                inflation_for(sample)(_leverage(fit, tie, i, j, rates)) ** -2 if is_alone else 1
            )
    shares = fitted * reciprocal(fitted.sum(axis=0))
    left *= np.where(shares < 1 - 1e-9, 1 - shares, 0)
    squares = (observed - shares * observed.sum(axis=0)) ** 2 * reciprocal(left)
    return squares.sum(axis=0), (squares**2).sum(axis=0)
