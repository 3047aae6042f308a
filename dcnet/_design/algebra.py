"""Sums over all pairs at the cost of nodes, types and exceptions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._design.pairs import PairDesign, PairIndex, gather

# Up to this many rows, products row by row beat BLAS's matrix product.
_FEW_ROWS = 3


class PairMatrix:
    """A senders-by-receivers matrix, or a stack of them, given by one value a slot.

    A single matrix multiplies a vector or a stack of vectors; a stack multiplies one vector.
    """

    def __init__(self, index: PairIndex, values: Array) -> None:
        self.index = index
        self.values = values
        self.table = index.table(values)
        self.displaced = gather(values, index.exception_cells)
        self.excess = index.own(values) - self.displaced

    def row_sums(self, weights: Array) -> Array:
        """For each sender i, the sum over j of ``M[i, j] * weights[j]``."""
        index = self.index
        senders, receivers = index.exception_nodes
        by_type = index.receiver_types.sum(weights)
        sums = _times(by_type, self.table.swapaxes(-1, -2))
        sums = index.sender_types.spread(sums)
        sums += senders.sum(self.excess * receivers.spread(weights))
        return sums

    def column_sums(self, weights: Array) -> Array:
        """For each receiver j, the sum over i of ``weights[i] * M[i, j]``."""
        index = self.index
        senders, receivers = index.exception_nodes
        sums = index.receiver_types.spread(_times(index.sender_types.sum(weights), self.table))
        sums += receivers.sum(self.excess * senders.spread(weights))
        return sums


def _times(vectors: Array, table: Array) -> Array:
    if vectors.ndim == 2 and len(vectors) <= _FEW_ROWS:
        return np.matmul(vectors[:, None], table)[:, 0]
    return vectors @ table


@dataclass(frozen=True)
class Rates:
    """The pairs' exposures times ``exp(z'gamma)``; `by_piece` has one value a piece."""

    design: PairDesign
    by_piece: Array

    @classmethod
    def at(cls, design: PairDesign, exposure: Array, gamma: Array) -> Rates:
        """Evaluate the rates for given exposures of the pieces."""
        by_piece = np.empty(len(exposure))
        for block in blocks(len(exposure)):
            part = np.matmul(gamma, design.pieces.z[:, block], out=by_piece[block])
            np.exp(part, out=part)
            part *= exposure[block]
        return cls(design, by_piece)

    @cached_property
    def matrix(self) -> PairMatrix:
        """The rate of each pair when its node effects are zero."""
        return PairMatrix(self.design.index, self.design.pieces.owner.sum(self.by_piece))

    @cached_property
    def _z_by_piece(self) -> Array:
        return self.design.pieces.z * self.by_piece

    @cached_property
    def z_matrix(self) -> PairMatrix:
        """The same, times each covariate."""
        return PairMatrix(self.design.index, self.design.pieces.owner.sum(self._z_by_piece))

    def z_margins(self, u: Array, v: Array) -> tuple[Array, Array]:
        """The row sums and column sums of ``mu * z``, terms by nodes."""
        return u * self.z_matrix.row_sums(v), v * self.z_matrix.column_sums(u)

    def z_squares(self, u: Array, v: Array) -> Array:
        """The sum of ``mu * z z'`` over all pairs."""
        pieces = self.design.pieces
        totals = pieces.owner.spread(self.design.index.slot_totals(u, v))
        return inner_products(self._z_by_piece, pieces.z, totals)


def inner_products(left: Array, right: Array, weights: Array | None = None) -> Array:
    """``(left * weights) @ right.T`` for a few long rows, in blocks that stay in the cache."""
    if weights is not None:
        products = np.zeros((len(left), len(right)))
        for block in blocks(left.shape[1], len(left)):
            products += inner_products(left[:, block] * weights[block], right[:, block])
        return products
    if len(left) > _FEW_ROWS:
        return left @ right.T
    return np.matmul(left[:, None, None], right[:, :, None])[..., 0, 0]


def blocks(length: int, width: int = 1, budget: int = 32_768, smallest: int = 2048) -> list[slice]:
    """Cut a range into slices of about `budget` numbers, at `width` numbers an item."""
    step = max(budget // max(width, 1), min(budget, smallest))
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]
