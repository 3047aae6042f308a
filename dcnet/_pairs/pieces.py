"""Spans of time with constant covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array, Window
from dcnet._base.groups import Runs, gather
from dcnet._base.timeline import Timeline, expand_ranges, row_codes

# For a single pass over the pieces, selecting some pays only below this share of them.
ONE_USE = 0.35
# Sharing values pays among this many pieces, if the distinct ones are under this share.
_MANY_PIECES, _FEW_KINDS = 5000, 0.6


@dataclass(frozen=True)
class Pieces:
    """Pieces, sorted by the slot that owns them. `values` has their covariates, terms by pieces.

    Many pieces of history hold the same few values. Then `values` has each once, and `kinds` says
    which a piece holds.

    `weight` multiplies a piece's exposure: 0 takes it out of the risk set, and an offset is its
    logarithm. `span` holds the positions in `breaks` of each piece's start and stop. A design that
    is fixed in time has no spans and exactly one piece a slot.
    """

    values: Array
    weight: Array
    owner: Runs
    span: Array | None = None
    breaks: Array | None = None
    kinds: Array | None = None

    @property
    def z(self) -> Array:
        """The covariates, terms by pieces."""
        return self.values if self.kinds is None else gather(self.values, self.kinds)

    def z_of(self, rows: Array) -> Array:
        return self.values[:, rows if self.kinds is None else self.kinds[rows]]

    def factors(self, gamma: Array) -> Array:
        """``exp(z'gamma)`` of each piece."""
        factors = np.exp(np.dot(gamma, self.values))
        return factors if self.kinds is None else gather(factors, self.kinds)

    def with_z(self, z: Array) -> Pieces:
        return replace(self, values=z, kinds=None)

    def compact(self) -> Pieces:
        """The same pieces, with equal values shared if that pays."""
        if self.span is None or len(self.weight) < _MANY_PIECES or not len(self.values):
            return self
        some = self.z[:, :: len(self.weight) // (20 * _MANY_PIECES) + 1]
        if len(row_codes(some, some.shape[1])[1]) > 0.8 * some.shape[1]:
            return self
        kinds, first = row_codes(self.z, len(self.weight))
        if len(first) > _FEW_KINDS * len(kinds):
            return self
        return replace(self, values=self.z_of(first), kinds=kinds.astype(np.int32))

    def by_kind(self, exposure: Array) -> sparse.csr_matrix:
        """Each slot's exposure at each of the shared values."""
        shape = self.owner.size, self.values.shape[1]
        return sparse.csr_matrix(
            (exposure.astype(float, copy=False), self.kinds, self.owner.firsts), shape
        )

    def masses(self, gamma: Array, exposure: Array) -> Array:
        """The sum of ``exposure * exp(z'gamma)`` in each slot."""
        if self.kinds is not None:
            return self.by_kind(exposure) @ np.exp(np.dot(gamma, self.values))
        return self.owner.sum(np.exp(np.dot(gamma, self.values)) * exposure)

    def moments(self, gamma: Array, exposure: Array) -> tuple[Array, Array]:
        """The same, and the same times z."""
        rates = np.exp(np.dot(gamma, self.values))
        if self.kinds is not None:
            sums = self.by_kind(exposure) @ np.vstack([rates, self.values * rates]).T
            sums = np.ascontiguousarray(sums.T)
            return sums[0], sums[1:]
        rates *= exposure
        return self.owner.sum(rates), self.owner.sum(self.values * rates)

    def of_slots(self, slots: Array) -> tuple[Pieces, Array]:
        """The pieces of the given slots, owned by position in `slots`, and their indices here."""
        if self.span is None:
            return self._taken(slots, Runs(None, len(slots))), slots
        codes, rows = expand_ranges(self.owner.firsts[slots], self.owner.firsts[slots + 1])
        return self._taken(rows, Runs.of(codes, len(slots))), rows

    def within(self, span: Window, share: float = 0.8) -> Pieces:
        """The pieces that reach into a span of time, or all if those are over the given share."""
        if self.span is None or self.breaks is None:
            return self
        first = int(np.searchsorted(self.breaks, span[0], "right"))
        stop = int(np.searchsorted(self.breaks, span[1]))
        reaches = (self.span[1] >= first) & (self.span[0] < stop)
        if np.count_nonzero(reaches) > share * len(self.weight):
            return self
        return self.take(np.flatnonzero(reaches))

    def take(self, rows: Array) -> Pieces:
        """Some of the pieces of a design that changes in time, in their order."""
        return self._taken(rows, self.owner.take(rows))

    def _taken(self, rows: Array, owner: Runs) -> Pieces:
        span = None if self.span is None else gather(self.span, rows)
        weight = gather(self.weight, rows)
        if self.kinds is None:
            return Pieces(gather(self.values, rows), weight, owner, span, self.breaks)
        kinds, values = gather(self.kinds, rows), self.values
        if 8 * values.shape[1] > len(rows):  # those that are no longer held would cost time
            is_held = np.zeros(values.shape[1], dtype=bool)
            is_held[kinds := kinds.astype(np.intp)] = True
            kinds = gather(np.cumsum(is_held, dtype=np.int32) - 1, kinds)
            values = gather(values, np.flatnonzero(is_held))
        return Pieces(values, weight, owner, span, self.breaks, kinds)

    def sorted_ends(self, groups: Array) -> tuple[Array, Array]:
        """The distinct keys ``group * breaks + position`` of starts and stops, and their places.

        `groups` has a code for each owner. The answer for the last ones is kept.
        """
        assert self.span is not None and self.breaks is not None
        if not self._sorted_ends or self._sorted_ends[0] is not groups:
            keys = self.span + self.owner.spread(groups).astype(np.int64) * len(self.breaks)
            keys, places = np.unique(keys.ravel(), return_inverse=True)
            self._sorted_ends[:] = groups, keys, places.astype(np.int32).reshape(2, -1)
        return self._sorted_ends[1], self._sorted_ends[2]

    @cached_property
    def _sorted_ends(self) -> list[Array]:
        return []

    @cached_property
    def timeline(self) -> Timeline:
        """The pieces as rows whose key is their slot."""
        return Timeline(self.owner.listed(), *self.bounds())

    def bounds(self) -> tuple[Array, Array]:
        """The start and stop of each piece."""
        if self.span is None or self.breaks is None:
            return np.full(len(self.weight), -np.inf), np.full(len(self.weight), np.inf)
        return self.breaks[self.span[0]], self.breaks[self.span[1]]

    def holding_at(self, time: float) -> Array:
        """Each piece's weight at an instant."""
        if self.span is None or self.breaks is None:
            return self.weight
        passed = int(np.searchsorted(self.breaks, time, "right"))
        return self.weight * ((self.span[0] < passed) & (self.span[1] >= passed))
