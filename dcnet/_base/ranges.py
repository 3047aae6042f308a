"""Sums over ranges of positions, and their reverse: by running sums, unless all are short."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import gather
from dcnet._base.timeline import expand_ranges, order_of, starts_run

# Listing costs no more than running sums, up to this many entries for each range and position.
_SHORT = 3
_HANDS = 4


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

    @cached_property
    def listed(self) -> sparse.coo_matrix | None:
        """Positions by ranges, 1 where a range holds one; if the ranges are short."""
        if (self.hi - self.lo).sum(dtype=np.int64) > _SHORT * (len(self.lo) + self.size):
            return None
        owner, positions = expand_ranges(self.lo, self.hi)
        entries = np.ones(len(owner)), (positions, owner)
        return sparse.coo_matrix(entries, (self.size, len(self.lo)))

    @cached_property
    def _reader(self) -> sparse.coo_matrix | None:
        return None if self.listed is None else self.listed.T

    def within(self, weights: Array) -> Array:
        """For each range, the sum of its positions' weights."""
        if self._reader is not None:
            return multiplied(self._reader, weights)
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
        if self.listed is not None:
            return multiplied(self.listed, values)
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
    """The entries of a matrix of positions by nodes, for ranges that each have a node.

    Short ranges are `listed` position by position. Otherwise the entries are where they open and
    close, and a running sum does the rest.
    """

    def __init__(self, ranges: Ranges, nodes: Array) -> None:
        self.listed = ranges.listed is not None
        self.size, n_nodes = ranges.size + (not self.listed), int(nodes.max(initial=0)) + 1
        if ranges.listed is not None:
            owner, positions = ranges.listed.col, ranges.listed.row
        else:
            owner, positions = np.tile(np.arange(len(nodes)), 2), np.append(ranges.lo, ranges.hi)
        keys = positions.astype(np.int64) * n_nodes + gather(nodes, owner)
        order = order_of(keys)
        is_new = starts_run(keys := gather(keys, order))
        # Additions to one place wait for each other, so neighbouring entries are dealt apart.
        count = np.count_nonzero(is_new)
        dealt = np.concatenate([np.arange(k, count, _HANDS) for k in range(_HANDS)])
        places = np.empty(count, np.int64)
        places[dealt] = keys[is_new]
        self.where = tuple(x.astype(np.int32) for x in np.divmod(places, n_nodes))
        signs = np.ones(len(keys)) if self.listed else 1.0 - 2 * (order >= len(nodes))
        entries = gather(dealt, np.cumsum(is_new) - 1), gather(owner, order)
        self.of_ranges = sparse.coo_matrix((signs, entries), (count, len(nodes)))


class NodeRanges:
    """The two sums of `Ranges`, rough and quick, for ranges that each have a node and a factor."""

    def __init__(self, changes: NodeChanges, factors: Array, n_nodes: int) -> None:
        self.listed, values = changes.listed, multiplied(changes.of_ranges, factors)
        self.matrix = sparse.coo_matrix((values, changes.where), (changes.size, n_nodes))
        signed = values if self.listed else -values
        self.reader = sparse.coo_matrix((signed, changes.where[::-1]), (n_nodes, changes.size))

    def within(self, weights: Array) -> Array:
        return multiplied(self.reader, weights if self.listed else _running(weights))

    def covering(self, values: Array) -> Array:
        sums = multiplied(self.matrix, values)
        return sums if self.listed else np.cumsum(sums, axis=-1, out=sums)[..., :-1]


def multiplied(matrix: sparse.spmatrix, vectors: Array) -> Array:
    """The matrix times a vector, or each of a stack. A few long ones are quicker one at a time."""
    if vectors.ndim == 1:
        return np.atleast_1d(matrix @ vectors)
    if len(vectors) == 1:
        return multiplied(matrix, vectors[0])[None]
    if 100 * len(vectors) > matrix.nnz and len(vectors):
        return (matrix @ vectors.T).T
    found = np.empty((len(vectors), matrix.shape[0]))
    for vector, out in zip(vectors, found, strict=True):
        out[:] = matrix @ vector
    return found
