"""The sandwich variance of contrasts of node effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._estimation.coefficients import Coefficients
from dcnet._estimation.snapshot import Snapshot
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._fitting.system import NodeSystem
from dcnet._variance.clusters import Covariance
from dcnet._variance.units import Tally, Units

# With more directions than this, the scores' covariance is formed once as a dense matrix.
FEW_DIRECTIONS = 32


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


class NodeScores:
    """Each unit's contribution to the node equations at one time, units by node effects."""

    def __init__(self, scores: sparse.csr_matrix) -> None:
        self.scores = scores

    @classmethod
    def of(cls, sample: Sample, snapshot: Snapshot, units: list[Units], spec: Spec) -> NodeScores:
        assert snapshot.nodes is not None
        n_senders, both_ways = sample.shape[0], len(units[0].pieces) == 2
        weighting = snapshot.local.weighting
        residuals = np.hstack(
            [block.residuals(weighting, snapshot.nodes, spec.small_sample) for block in units]
        )
        i, j = (np.concatenate([getattr(block, end) for block in units]) for end in "ij")
        columns = [i, n_senders + j, j, n_senders + i][: 2 + 2 * both_ways]
        values = residuals[[0, 0, 1, 1][: len(columns)]]
        starts = np.arange(len(i) + 1) * len(columns)
        entries = values.T.ravel(), np.column_stack(columns).ravel(), starts
        return cls(sparse.csr_matrix(entries, (len(i), sum(sample.shape))))

    @cached_property
    def _covariance(self) -> Array:
        return (self.scores.T @ self.scores).toarray()

    def variances(self, directions: Array) -> Array:
        """The variance of the scores along each direction."""
        if len(directions) > FEW_DIRECTIONS:
            return np.einsum("kn,kn->k", directions @ self._covariance, directions)
        return np.array([np.sum((self.scores @ direction) ** 2) for direction in directions])

    def contrast_variances(self, contrasts: Contrasts) -> Array:
        """The same along sparse-plus-common directions, with no dense matrix."""
        own, common = self.scores @ contrasts.own.T, self.scores @ contrasts.common
        squares = np.asarray(own.multiply(own).sum(axis=0)).ravel()
        return squares + 2 * (own.T @ common) + common @ common

    def fourth_powers(self, contrasts: Contrasts) -> Array:
        """The sum of the units' fourth powers along the same directions."""
        own, common = (self.scores @ contrasts.own.T).tocoo(), self.scores @ contrasts.common
        squares = common * common
        whole, alone = np.square(own.data + common[own.row]), squares[own.row]
        return np.bincount(own.col, whole**2 - alone**2, own.shape[1]) + squares @ squares

    def with_coefficients(
        self, sample: Sample, units: list[Units], spec: Spec, found: Coefficients
    ) -> tuple[Array, Covariance]:
        """The scores' covariance with the coefficients, and the coefficients' own."""
        small_sample, by_nodes = spec.small_sample, spec.cov_type == "node"
        influence, rates = found.influence, found.rates
        tally = Tally(sample, sample.n_terms, by_nodes, [(np.eye(sample.n_terms), influence)])
        influences = [
            tally.add_errors(block, block.errors(influence, small_sample, rates)) * block.scale
            for block in units
        ]
        return self.scores.T @ np.hstack(influences).T, tally.covariance(small_sample, by_nodes)
