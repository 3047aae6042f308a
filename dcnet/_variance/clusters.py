"""Adding up the dyads' influences into a covariance by dyads or by nodes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups
from dcnet._fitting.system import reciprocal
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.rates import PairMatrix, inner_products
from dcnet._variance.influence import Influence
from dcnet._variance.leverage import effective_df


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, and the degrees of freedom of each variance."""

    matrix: Array
    df: Array

    @classmethod
    def of(cls, matrix: Array, fourth: Array | None = None) -> Covariance:
        """With the units' sums of fourth powers, or else with normal quantiles."""
        if fourth is None:
            return cls(matrix, np.full(len(matrix), np.inf))
        return cls(matrix, effective_df(np.diag(matrix), fourth))


def fourth_powers(values: Array) -> Array:
    """The sum of each row's fourth powers."""
    squares = values * values
    return np.einsum("kn,kn->k", squares, squares)


class Concentration:
    """How few dyads carry each variance, going by their residuals and by their fitted means.

    The residuals of a few dyads can all be small by chance; their means still show the risk.
    """

    def __init__(self, width: int) -> None:
        self.fourth, self.expected, self.expected_squares = np.zeros((3, width))

    def add(self, residuals: Array, means: Array, mass: Array, weight: Array | None = None) -> None:
        """Add dyads that each stand for `weight` others, or for themselves."""
        self.fourth += fourth_powers(residuals if weight is None else residuals * weight**0.25)
        variances = means * means * reciprocal(mass)
        weighted = variances if weight is None else variances * weight
        self.expected += weighted.sum(axis=1)
        self.expected_squares += np.einsum("kn,kn->k", weighted, variances)

    def covariance(self, matrix: Array) -> Covariance:
        by_means = effective_df(self.expected, self.expected_squares)
        return Covariance(matrix, np.minimum(Covariance.of(matrix, self.fourth).df, by_means))


class NodeSums:
    """Values of dyads summed at both of their nodes. A self-pair counts once, in `loops`."""

    def __init__(self, index: PairIndex, width: int) -> None:
        self.one_mode = index.one_mode
        self.first_receiver = 0 if index.one_mode else index.shape[0]
        self.size = self.first_receiver + index.shape[1]
        self.proper, self.loops = np.zeros((2, width, self.size))

    def add(self, i: Array, j: Array, values: Array) -> None:
        """Add the values of the dyads (i, j)."""
        j = j + self.first_receiver
        if (is_loop := i == j).any():
            self.loops += Groups(i[is_loop], self.size).sum(values[:, is_loop])
            values = values * ~is_loop
        self.proper += Groups(i, self.size).sum(values) + Groups(j, self.size).sum(values)

    def subtract_means(self, design: PairDesign, influence: Influence, mixing: Array) -> None:
        """Take off `mixing` times the expected influence of all pairs, without listing them."""
        index, u, v, a, b = design.index, influence.u, influence.v, influence.a, influence.b
        for matrix, field in influence.mean_parts(design):
            mass, first = (PairMatrix(field.index or index, x) for x in (field.mass, field.first))
            rows = u * (first.row_sums(v) - a * mass.row_sums(v) - mass.row_sums(v * b))
            columns = v * (first.column_sums(u) - b * mass.column_sums(u) - mass.column_sums(u * a))
            self.proper[:, : len(u)] -= mixing @ matrix @ rows
            self.proper[:, self.first_receiver :] -= mixing @ matrix @ columns
            if self.one_mode:
                nodes = np.arange(self.size)
                loops = mixing @ matrix @ field.at(nodes, nodes, index.slots(nodes, nodes))
                self.proper += 2 * loops
                self.loops -= loops

    def covariance(self, by_dyads: Covariance) -> Covariance:
        """The covariance if dyads that share a node are dependent; no variance falls."""
        totals, dyads = self.proper + self.loops, by_dyads.matrix
        # The products of different dyads at one node. Each dyad's own square was counted twice.
        shared = inner_products(totals, totals) + inner_products(self.loops, self.loops) - 2 * dyads
        added = np.maximum(np.diag(shared), 0)
        variances = np.diag(dyads) + added
        unit = np.sqrt(np.where(variances > 0, variances, 1))
        values, vectors = np.linalg.eigh(shared / np.outer(unit, unit))
        shared = vectors * np.maximum(values, 0) @ vectors.T
        scale = np.sqrt(added * reciprocal(np.diag(shared)))
        matrix = dyads + shared * np.outer(scale, scale)
        if np.isinf(by_dyads.df).all():
            return Covariance.of(matrix)
        # Satterthwaite's rule for the dyads' part plus the nodes' part. Each dyad is in two nodes'
        # sums, so those count as half as many independent ones.
        of_nodes = effective_df((totals * totals).sum(axis=1), fourth_powers(totals)) / 2
        spread = np.diag(dyads) * by_dyads.df**-0.5 + added * of_nodes**-0.5
        return Covariance.of(matrix, 2 * spread**2)
