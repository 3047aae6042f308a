"""Solving the node effects' equations, net of the ticks."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._base.timeline import expand_ranges
from dcnet._fitting.system import conjugate_gradients, scaled_system

Linear = Callable[[Array], Array]

# Nodes with this share of one tick are linked; a link of this correlation slows the iterations.
LARGE_SHARE = _STRONG_LINK = 0.05


class TickEquations:
    """Equations given by a `product`, for the nodes of one or two sides, which have these totals.

    The ticks hold each side's level, so the eigenvalue of that level is set to one.
    """

    def __init__(self, product: Linear, totals: Sequence[Array]) -> None:
        self.product, self.totals = product, np.maximum(np.concatenate(totals), 0)
        self.marks = np.repeat(np.eye(len(totals)), [len(x) for x in totals], axis=1)
        self.levels = self.marks * self.totals
        self.levels /= np.sqrt(self.levels.sum(axis=1, keepdims=True))

    def _multiply(self, values: Array) -> Array:
        image = self.product(values)
        image += np.dot(values @ self.levels.T, self.levels)
        return image

    def directly(self, target: Array) -> Array | None:
        root = np.sqrt(reciprocal(self.totals))
        matrix = self._multiply(np.diag(root)) * root + np.diag(root == 0)
        try:
            return np.linalg.solve(matrix, (target * root).T).T * root
        except np.linalg.LinAlgError:
            return None

    def iteratively(
        self, target: Array, precondition: Linear, start: Array | None, tolerance: float | Array
    ) -> Array:
        size = np.square(target) @ reciprocal(self.totals)
        goal = np.maximum(tolerance**2 * size, 1e-26 * self.totals.sum())
        if start is not None:
            start = start - np.dot(start @ self.levels.T / self.levels.sum(axis=1), self.marks)
        return conjugate_gradients(self._multiply, precondition, target, start, goal)


def mean_flow_inverse(flow: Array, with_senders: bool) -> Linear:
    """The equations' inverse if the pairs had the shares of this flow at every tick."""
    root, system = scaled_system(np.maximum(flow, 0, out=flow).copy(), 1e-7)
    inverse = root[:, None] * np.linalg.inv(system) * root
    if with_senders:
        per_row = reciprocal(flow.sum(axis=1))
        mixed = -(shares := flow * per_row[:, None]) @ inverse
        inverse = np.block([[np.diag(per_row) - mixed @ shares.T, mixed], [mixed.T, inverse]])
    return lambda residual: residual @ inverse


def linked_inverse(diagonal: Array, ticks: Array, nodes: Array, shares: Array) -> Linear:
    """The inverse of the diagonal and of the strongest links between nodes that share ticks.

    `shares` are those of some nodes at some ticks, times the roots of the ticks' counts. Only a
    forest of links is kept, as its factors are no larger than itself.
    """
    order = np.argsort(ticks)
    ticks, nodes, shares = ticks[order], nodes[order], shares[order]
    first, second = expand_ranges(np.arange(len(ticks)) + 1, np.searchsorted(ticks, ticks, "right"))
    i, j, links = nodes[first], nodes[second], shares[first] * shares[second]
    is_strong = (links**2 > _STRONG_LINK**2 * diagonal[i] * diagonal[j]) & (i != j)
    per_diagonal = reciprocal(diagonal)
    is_strong &= np.minimum(per_diagonal[i], per_diagonal[j]) > 0
    if not is_strong.any():
        return lambda residual: residual * per_diagonal
    linked, ends = np.unique(np.sort([i, j], axis=0)[:, is_strong].ravel(), return_inverse=True)
    shape, own = (len(linked),) * 2, np.arange(len(linked))
    graph = sparse.csr_matrix((-links[is_strong], tuple(ends.reshape(2, -1))), shape)
    forest = csgraph.minimum_spanning_tree(graph).tocoo()
    rows, columns = np.append(forest.row, forest.col), np.append(forest.col, forest.row)
    # A diagonal that outweighs its links keeps the matrix definite.
    least = -1.001 * np.bincount(rows, values := np.tile(forest.data, 2), len(linked))
    values = np.append(values, np.maximum(diagonal[linked], least))
    matrix = sparse.csc_matrix((values, (np.append(rows, own), np.append(columns, own))), shape)
    factors = linalg.splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def inverse(residual: Array) -> Array:
        guess = residual * per_diagonal
        guess[:, linked] = factors.solve(residual[:, linked].T).T
        return guess

    return inverse
