"""Sums over all pairs at the cost of nodes, types and exceptions."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import gather
from dcnet._base.ranges import multiplied
from dcnet._pairs.design import PairDesign, PairIndex

# Up to this many rows, products row by row beat BLAS's matrix product.
_FEW_ROWS = 3
# With more exceptions than this, a sparse matrix repays building it.
_FEW_EXCEPTIONS = 2000
_TAILS = 1e-8


class PairMatrix:
    """A senders-by-receivers matrix, or a stack of them, given by one value a slot.

    A single matrix multiplies a vector or a stack of vectors; a stack multiplies one vector.
    """

    def __init__(self, index: PairIndex, values: Array) -> None:
        self.index = index
        self.values = values
        self.table = index.table(values)
        self.full = None
        if index.all_slots is not None:
            self.full = gather(values, index.all_slots.ravel()).reshape(
                *values.shape[:-1], *index.shape
            )

    @cached_property
    def displaced(self) -> Array:
        """What the table has in each exception's place."""
        displaced = gather(self.values, self.index.exception_cells)
        return (
            displaced if self.index.presence is None else displaced * self.index.exception_overlaps
        )

    @cached_property
    def excess(self) -> Array:
        return self.index.own(self.values) - self.displaced

    @cached_property
    def _sparse(self) -> list[tuple[sparse.coo_matrix, sparse.coo_matrix]]:
        """The excess and its transpose, for each matrix of the stack."""
        index, matrices = self.index, []
        excess, displaced = np.atleast_2d(self.excess, self.displaced)
        # Most pairs have no history near one time, and differ only by the kernel's cut tails.
        felt = np.flatnonzero(~(np.abs(excess) <= _TAILS * np.abs(displaced)).all(axis=0))
        ends = tuple(gather(side.listed(), felt).astype(np.int32) for side in index.exception_nodes)
        for values in gather(excess, felt):
            matrices.append(sparse.coo_matrix((values, ends), index.shape))
        return [(matrix, matrix.T) for matrix in matrices]

    def row_sums(self, weights: Array) -> Array:
        """For each sender i, the sum over j of ``M[i, j] * weights[j]``."""
        return self._sums(0, weights)

    def column_sums(self, weights: Array) -> Array:
        """For each receiver j, the sum over i of ``weights[i] * M[i, j]``."""
        return self._sums(1, weights)

    def _sums(self, side: int, weights: Array) -> Array:
        index, table = self.index, self.table if self.full is None else self.full
        table = table if side else table.swapaxes(-1, -2)
        if self.full is not None:
            return weights @ table
        shape = (*table.shape[:-2], *weights.shape[:-1], index.shape[side])
        if index.presence is None:
            sums = index.types[side].spread(_times(index.types[1 - side].sum(weights), table))
        else:
            tables = table.swapaxes(-1, -2).reshape(-1, table.shape[-1], table.shape[-2])
            each = [
                index.presence.sums(side, index.types, tables, x) for x in np.atleast_2d(weights)
            ]
            sums = np.reshape(each, shape)
        if len(index.exceptions) > max(*index.shape, _FEW_EXCEPTIONS):
            each = [multiplied(own[side], weights) for own in self._sparse]
            sums += np.reshape(each if len(each) != 1 else each[0], shape)
        else:
            own, other = index.exception_nodes[side], index.exception_nodes[1 - side]
            sums += own.sum(self.excess * other.spread(weights))
        return sums


def _times(vectors: Array, table: Array) -> Array:
    if vectors.ndim == 2 and len(vectors) <= _FEW_ROWS:
        return np.matmul(vectors[:, None], table)[:, 0]
    return vectors @ table


class Rates:
    """The pairs' exposures times ``exp(z'gamma)``; `by_piece` has one value a piece."""

    def __init__(self, design: PairDesign, by_piece: Array) -> None:
        self.design, self.by_piece = design, by_piece

    @classmethod
    def at(cls, design: PairDesign, exposure: Array, gamma: Array) -> Rates:
        """Evaluate the rates for given exposures of the pieces."""
        assert design.degrees is None, "those need `rates_at`"
        if design.pieces.kinds is not None:
            return _SharedRates(design, exposure, np.exp(gamma @ design.pieces.values))
        by_piece = np.empty(len(exposure))
        for block in blocks(len(exposure)):
            part = np.matmul(gamma, design.pieces.z[:, block], out=by_piece[block])
            np.exp(part, out=part)
            part *= exposure[block]
        return cls(design, by_piece)

    @property
    def is_fixed(self) -> bool:
        """Whether every weighting has these rates."""
        return not self.design.varies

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


class _SharedRates(Rates):
    """Rates whose pieces share their values, each of which has its `factor` worked out once."""

    def __init__(self, design: PairDesign, exposure: Array, factors: Array) -> None:
        self.design, self.exposure, self.factors = design, exposure, factors
        self.by_kind = design.pieces.by_kind(exposure)

    @cached_property
    def by_piece(self) -> Array:  # type: ignore[override]
        return self.exposure * self.factors[self.design.pieces.kinds]

    @cached_property
    def _z_by_kind(self) -> Array:
        return self.design.pieces.values * self.factors

    @cached_property
    def matrix(self) -> PairMatrix:
        return PairMatrix(self.design.index, self.by_kind @ self.factors)

    @cached_property
    def z_matrix(self) -> PairMatrix:
        sums = [self.by_kind @ row for row in self._z_by_kind]
        return PairMatrix(self.design.index, np.reshape(sums, (-1, self.design.index.n_slots)))

    def z_squares(self, u: Array, v: Array) -> Array:
        totals, values = self.design.index.slot_totals(u, v), self.design.pieces.values
        return inner_products(self._z_by_kind, values, self.by_kind.T @ totals)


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
