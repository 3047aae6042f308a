"""Sums over ranges of positions, and their reverse, by running sums."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._base.timeline import starts_run


def _running(weights: Array) -> Array:
    """The sum before each position of the last axis, and then the whole sum."""
    running = np.empty((*weights.shape[:-1], weights.shape[-1] + 1), np.result_type(weights, float))
    running[..., 0] = 0
    np.cumsum(weights, axis=-1, out=running[..., 1:])
    return running


def _in_two(values: Array) -> Array:
    """Parts on a grid so coarse that their sums are exact, and the small rest.

    As the two halves of a complex number, both are summed in the time of one.
    """
    large, parts = 4 * np.abs(values).sum(axis=-1, keepdims=True), np.empty(values.shape, complex)
    np.subtract(values + large, large, out=parts.real)
    np.subtract(values, parts.real, out=parts.imag)
    return parts


@dataclass(frozen=True)
class Ranges:
    """Ranges [lo, hi) among `size` positions.

    Rates can differ a billionfold, and a plain running sum would lose the small ones. `rough`
    sums are plain.
    """

    lo: Array
    hi: Array
    size: int
    rough: bool = False

    def within(self, weights: Array) -> Array:
        """For each range, the sum of its positions' weights."""
        found = np.empty((*weights.shape[:-1], len(self.lo)))
        for row, out in zip(*np.atleast_2d(weights, found), strict=True):
            running = _running(row if self.rough else _in_two(row))
            if self.rough:
                np.subtract(gather(running, self.hi), gather(running, self.lo), out=out)
            else:
                sums = gather(running, self.hi)
                sums -= gather(running, self.lo)
                np.add(sums.real, sums.imag, out=out)
        return found

    def covering(self, values: Array) -> Array:
        """For each position, the sum of the values of the ranges that hold it."""
        found = np.empty((*values.shape[:-1], self.size))
        for row, out in zip(*np.atleast_2d(values, found), strict=True):
            parts = row.astype(float, copy=False) if self.rough else _in_two(row)
            changes = np.zeros(self.size + 1, parts.dtype)
            np.add.at(changes, self.lo, parts)
            np.subtract.at(changes, self.hi, parts)
            if self.rough:
                np.cumsum(changes[:-1], out=out)
            else:
                sums = np.cumsum(changes[:-1])
                np.add(sums.real, sums.imag, out=out)
        return found


class NodeChanges:
    """The distinct positions and nodes at which ranges, each with a node, open or close."""

    def __init__(self, ranges: Ranges, nodes: Array) -> None:
        self.size, n_nodes = ranges.size, int(nodes.max(initial=0)) + 1
        keys = np.append(ranges.lo, ranges.hi).astype(np.int64) * n_nodes + np.tile(nodes, 2)
        order = np.argsort(keys, kind="stable")
        is_new, codes = starts_run(keys := gather(keys, order)), np.empty(len(keys), np.intp)
        codes[order] = np.cumsum(is_new) - 1
        self.where = tuple(x.astype(np.int32) for x in np.divmod(keys[is_new], n_nodes))
        self.opening, self.closing = (Groups(x, len(self.where[0])) for x in np.split(codes, 2))


class NodeRanges:
    """The two sums of `Ranges`, rough and quick, for ranges that each have a node and a factor."""

    def __init__(self, changes: NodeChanges, factors: Array, n_nodes: int) -> None:
        values = changes.opening.sum(factors) - changes.closing.sum(factors)
        self.changes = sparse.coo_matrix((values, changes.where), (changes.size + 1, n_nodes))
        self.reader = sparse.coo_matrix((-values, changes.where[::-1]), self.changes.shape[::-1])

    def within(self, weights: Array) -> Array:
        return multiplied(self.reader, _running(weights))

    def covering(self, values: Array) -> Array:
        changes = multiplied(self.changes, values)
        return np.cumsum(changes, axis=-1, out=changes)[..., :-1]


def multiplied(matrix: sparse.spmatrix, stack: Array) -> Array:
    """The matrix times each vector of a stack. A few long ones are quicker one at a time."""
    if 100 * len(stack) > matrix.nnz:
        return (matrix @ stack.T).T
    found = np.empty((len(stack), matrix.shape[0]))
    for vector, out in zip(stack, found, strict=True):
        out[:] = matrix @ vector
    return found
