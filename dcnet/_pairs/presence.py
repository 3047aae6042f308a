"""Nodes that enter and leave.

A pair is at risk while both its nodes are present, so sums over pairs are running sums over dates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather


@dataclass(frozen=True)
class Presence:
    """Each sender's and each receiver's entry and exit, as positions in the sorted `dates`.

    The first and last dates are the window's ends. `reached` has the integral of some weight
    over time up to each date; the *overlap* of two nodes is its integral while both are present.
    """

    dates: Array
    senders: Array
    receivers: Array
    reached: Array | None = None

    def weighted(self, reached: Array) -> Presence:
        return Presence(self.dates, self.senders, self.receivers, reached)

    def spells(self, side: int) -> Array:
        """The times at which the senders (0) or the receivers (1) enter and leave."""
        return self.dates[(self.senders, self.receivers)[side]]

    def spans(self, i: Array, j: Array) -> Array:
        """The positions of the dates between which pairs are at risk; equal if they never are."""
        own, other = gather(self.senders, i), gather(self.receivers, j)
        np.maximum(own[0], other[0], out=own[0])
        np.minimum(own[1], other[1], out=own[1])
        np.maximum(own[0], own[1], out=own[1])
        return own

    def holds(self, i: Array, j: Array, times: Array) -> Array:
        """Mark the pairs whose nodes are both present at their times."""
        start, stop = gather(self.dates, self.spans(i, j))
        return (start <= times) & (times < stop)

    def overlaps(self, i: Array, j: Array) -> Array:
        assert self.reached is not None, "the pairs' overlaps need a weight over time"
        start, stop = gather(self.reached, self.spans(i, j))
        return stop - start

    @cached_property
    def has_one_end(self) -> bool:
        """Whether no node leaves, or none enters, so that an overlap hangs on a single date."""
        both = np.hstack([self.senders, self.receivers])
        return bool((both[0] == 0).all() or (both[1] == len(self.dates) - 1).all())

    def times(self, other: Presence) -> Presence:
        """The presence whose overlaps are the products of both ones', if it `has_one_end`."""
        assert self.reached is not None and other.reached is not None
        if not (self.senders[0].any() or self.receivers[0].any()):
            return self.weighted(
                (self.reached - self.reached[0]) * (other.reached - other.reached[0])
            )
        return self.weighted(
            (self.reached - self.reached[-1]) * (other.reached[-1] - other.reached)
        )

    @cached_property
    def _felt(self) -> tuple[Array, Array, Array]:
        """The weights of the gaps between dates that have any, and both sides' spans among them."""
        assert self.reached is not None, "sums over pairs need a weight over time"
        weights = np.diff(self.reached)
        felt = np.flatnonzero(weights)
        first, stop = (felt[0], felt[-1] + 1) if len(felt) else (0, 1)
        senders, receivers = (
            np.clip(x, first, stop) - first for x in (self.senders, self.receivers)
        )
        return weights[first:stop], senders, receivers

    def _changes(self, side: int, types: Groups) -> sparse.csc_matrix:
        """Types and dates by nodes: 1 where a node enters, and -1 where it leaves."""
        known = self._known_changes.get(side)
        if known is None or known[0] is not types:
            spans, size = self._felt[1 + side], len(self._felt[0]) + 1
            nodes = np.flatnonzero(is_felt := spans[0] < spans[1])
            rows = (gather(spans, nodes) + types[nodes] * size).T.ravel()
            entries = np.tile([1.0, -1.0], len(nodes)), rows, np.append(0, 2 * np.cumsum(is_felt))
            known = types, sparse.csc_matrix(entries, (types.size * size, len(types)))
            self._known_changes[side] = known
        return known[1]

    @cached_property
    def _known_changes(self) -> dict[int, tuple[Groups, sparse.csc_matrix]]:
        return {}

    def _by_date(self, side: int, types: Groups, values: Array) -> Array:
        """The sum of the values of those present, types by gaps between dates."""
        changes = (self._changes(side, types) @ values).reshape(types.size, -1)
        return np.cumsum(changes, axis=1, out=changes)[:, :-1]

    def sums(self, side: int, types: tuple[Groups, Groups], tables: Array, values: Array) -> Array:
        """For each table, each of a side's nodes' sum of table * overlap * the others' values.

        Each table has the side's own types in rows.
        """
        weights, present = self._felt[0], self._by_date(1 - side, types[1 - side], values)
        running = np.empty((len(present), len(weights) + 1))
        running[:, 0] = 0
        np.cumsum(np.multiply(present, -weights, out=present), axis=1, out=running[:, 1:])
        # Each node takes the difference of the running sums at its two dates.
        reader = self._changes(side, types[side]).T
        sums = [reader @ (table @ running).ravel() for table in tables]
        return np.reshape(sums, (len(tables), len(types[side])))

    def totals(self, types: tuple[Groups, Groups], u: Array, v: Array) -> Array:
        """The sum of ``u[i] * v[j] * overlap`` over the pairs of each two types."""
        return self._by_date(0, types[0], u) * self._felt[0] @ self._by_date(1, types[1], v).T
