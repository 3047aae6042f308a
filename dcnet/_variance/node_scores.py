"""The sandwich variance of contrasts of node effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, reciprocal
from dcnet._fitting.kernels import Weighting
from dcnet._fitting.leverage import Leverage
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Solution
from dcnet._fitting.spec import Spec
from dcnet._fitting.system import NodeSystem
from dcnet._pairs.rates import Rates
from dcnet._variance.influence import Influence
from dcnet._variance.tally import Covariance, tally_for
from dcnet._variance.units import Listed, unlisted_means

# Beyond this, a residual is rounding error or the noise of other units.
_MOST_INFLATION = 20


@dataclass(frozen=True)
class Contrasts:
    """Contrast k is row k of `own` plus `common`, over the senders and then the receivers."""

    own: sparse.csr_matrix
    common: Array

    def apply(self, values: Array) -> Array:
        """The contrasts of values whose first axis runs over the node effects."""
        return self.own @ values + self.common @ values

    def solved(self, system: NodeSystem) -> Array:
        """The inverse of the nodes' information times each contrast, contrasts by node effects."""
        n_senders, directions = len(system.rows), np.empty(self.own.shape)
        step = max(1, 2_000_000 // (self.own.shape[1] + system.matrix.index.exceptions.size))
        total = system.rows.sum()  # the solver expects targets in the units of the counts
        for first in range(0, len(directions), step):
            targets = (self.own[first : first + step].toarray() + self.common) * total
            parts = system.solve(targets[:, :n_senders], targets[:, n_senders:], tolerance=1e-7)
            directions[first : first + step] = np.hstack(parts) / total
        return directions


def _jackknife(leverage: Leverage) -> Array:
    """One over the share of a unit's own noise that its residual keeps.

    The noise of an amount grows with its size, so the residual of one that dominates its nodes,
    as domestic sales do, is little else than that share. The odds of the two leverages add.
    """
    shares = (x * reciprocal(leverage.mass) for x in (leverage.rows, leverage.columns))
    odds = sum(share / np.maximum(1 - share, 1 / _MOST_INFLATION) for share in shares)
    return np.minimum(1 + odds, _MOST_INFLATION)


def inflation_for(sample: Sample) -> Callable[[Leverage], Array]:
    """The correction of residuals for a fitted rate, which a single dyad can dominate."""
    return _jackknife if sample.amounts else Leverage.inflation


def _scores(
    block: Listed,
    weighting: Weighting,
    solution: Solution,
    with_leverage: bool,
    inflation: Callable[[Leverage], Array],
) -> sparse.csr_matrix:
    """Each unit's weighted counts at the senders and the receivers, less any fitted means."""
    matrix, size = solution.point.rates.matrix, block.unit.size
    (n_senders, n_receivers), directions = matrix.index.shape, block.slots(matrix.index)
    events = block.events[rows := weighting.rows(block.events.time)]
    unit, counts = block.unit.listed()[rows], events.weighted(weighting.weights(events.time))
    shape = size, n_senders + n_receivers
    if not directions:
        where = np.tile(unit, 2), np.append(events.sender, n_senders + events.receiver)
        return sparse.csr_matrix((np.tile(counts, 2), where), shape)
    unit = unit + size * (events.sender != block.units.i[unit])
    sums = Groups(unit, len(directions) * size).sum(counts).reshape(-1, size)
    means, leverage = np.array([solution.of_pairs(matrix, *one) for one in directions]), None
    if with_leverage:
        shares = solution.point.system.shares()
        for (i, j, _), mass in zip(directions, means, strict=True):
            leverage = leverage + shares.leverage(i, j, mass)
    residuals = (sums - means) * (1 if leverage is None else inflation(leverage))
    values = np.repeat(residuals.T, 2, axis=1)
    columns = np.column_stack([end for i, j, _ in directions for end in (i, n_senders + j)])
    starts = np.arange(size + 1) * columns.shape[1]
    return sparse.csr_matrix((values.ravel(), columns.ravel(), starts), shape)


@dataclass(frozen=True)
class NodeScores:
    """Each unit's contribution to the node equations, units by node effects, and its weight."""

    scores: sparse.csr_matrix
    weights: Array
    skews: Array

    @classmethod
    def of(
        cls,
        units: Sequence[Listed],
        weighting: Weighting,
        solution: Solution,
        with_leverage: bool,
        inflation: Callable[[Leverage], Array] = Leverage.inflation,
    ) -> NodeScores:
        scores = [_scores(block, weighting, solution, with_leverage, inflation) for block in units]
        weights = [
            np.ones(x.unit.size) if x.units.weights is None else x.units.weights for x in units
        ]
        skews = np.repeat([x.units.skew for x in units], [x.unit.size for x in units])
        return cls(sparse.vstack(scores, "csr"), np.concatenate(weights), skews)

    def with_coefficients(
        self,
        sample: Sample,
        spec: Spec,
        units: Sequence[Listed],
        influence: Influence,
        rates: Sequence[Rates],
    ) -> tuple[Array, Covariance]:
        """The scores' covariance with the coefficients, and the coefficients' own."""
        fits, residuals = unlisted_means(sample, [np.eye(sample.n_terms)], [influence]), []
        tally = tally_for(sample, spec, sample.n_terms, fits=fits)
        for block in units:
            influences = block.influences(influence, spec.small_sample, rates)
            tally.add(block.units, influences)
            residuals.append(influences.residuals)
        return self.scores.T @ (np.hstack(residuals) * self.weights).T, tally.covariance()

    @cached_property
    def _covariance(self) -> sparse.csr_matrix:
        return self.scores.T @ (sparse.diags(self.weights) @ self.scores)

    def _are_few(self, directions: Array) -> bool:
        """Whether passing each over the scores is cheaper than their full covariance."""
        return len(directions) < directions.shape[1] ** 2 / max(self.scores.nnz, 1) + 32

    def products(self, directions: Array) -> Array:
        """The covariance of the scores along the directions."""
        if self._are_few(directions):
            moved = [self.scores.T @ (self.weights * (self.scores @ x)) for x in directions]
            return np.array(moved) @ directions.T
        return directions @ self._covariance.toarray() @ directions.T

    def variances(self, directions: Array) -> Array:
        """The variance of the scores along each direction."""
        if self._are_few(directions):
            return np.array([(self.scores @ x) ** 2 @ self.weights for x in directions])
        return np.einsum("kn,kn->k", directions @ self._covariance.toarray(), directions)

    def moments(self, contrasts: Contrasts) -> tuple[Array, Array]:
        """The units' summed squares and fourth powers along sparse-plus-common directions."""
        own, common = (self.scores @ contrasts.own.T).tocoo(), self.scores @ contrasts.common
        whole, squares = np.square(own.data + common[own.row]), common * common
        alone, skewed = squares[own.row], self.weights * self.skews
        second, fourth = (
            np.bincount(own.col, change * weights[own.row], own.shape[1]) + everywhere @ weights
            for change, everywhere, weights in (
                (whole - alone, squares, self.weights),
                (whole**2 - alone**2, squares**2, skewed),
            )
        )
        return second, fourth
