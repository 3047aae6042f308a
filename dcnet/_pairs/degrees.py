"""Covariates that a node adds to all its pairs, such as its recent degree.

A pair's covariates are its slot's, plus its sender's and its receiver's. So a node's part is a
factor on its effect that changes in time, and an event costs one piece, not one for each pair.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Runs, gather
from dcnet._base.memory import require_memory
from dcnet._base.timeline import expand_ranges
from dcnet._pairs.pieces import Pieces


@dataclass(frozen=True)
class Course:
    """One side's pieces, which cover each node's spell in order.

    `span` has their starts and stops among some positions. They add `z` to the columns `terms`.
    """

    nodes: Runs
    span: Array
    terms: Array
    z: Array

    def with_terms(self, kept: Array) -> Course:
        own = kept[self.terms]
        return replace(self, terms=(np.cumsum(kept) - 1)[self.terms[own]], z=self.z[own])

    def among(self, positions: Array) -> Course:
        """The course with each position moved to a new one, without the pieces that vanish."""
        span = gather(positions, self.span)
        own = np.flatnonzero(span[1] > span[0])
        return Course(self.nodes.take(own), gather(span, own), self.terms, gather(self.z, own))

    @cached_property
    def _starts(self) -> Array:
        return _packed(self.nodes.listed(), self.span[0])

    def piece_at(self, nodes: Array, positions: Array) -> Array:
        """The last piece that has begun at positions within the nodes' spells."""
        return np.searchsorted(self._starts, _packed(nodes, positions), "right") - 1

    def meeting(self, nodes: Array, span: Array) -> tuple[Array, Array]:
        """The first piece that each span meets, and the one after the last."""
        first = np.maximum(self.piece_at(nodes, span[0]), self.nodes.firsts[nodes])
        return first, np.where(span[1] > span[0], self.piece_at(nodes, span[1] - 1) + 1, first)

    def cut(self, nodes: Array, span: Array, z: Array) -> tuple[Array, Array, Array]:
        """Cut spans where their nodes change: each part's row, its span, and its covariates."""
        rows, own = expand_ranges(*self.meeting(nodes, span))
        span, limits, z = gather(span, rows), gather(self.span, own), gather(z, rows)
        np.maximum(span[0], limits[0], out=span[0])
        np.maximum(np.minimum(span[1], limits[1]), span[0], out=span[1])
        self.add_to(z, own)
        return rows, span, z

    def add_to(self, z: Array, pieces: Array) -> None:
        for term, values in zip(self.terms, self.z, strict=True):
            z[term] += gather(values, pieces)


def _packed(nodes: Array, positions: Array) -> Array:
    return (nodes.astype(np.int64, copy=False) << 32) + positions


@dataclass(frozen=True)
class Degrees:
    """The senders' and the receivers' courses among the breaks of a design's pieces.

    `reached` has the integral of some weight over time up to each break.
    """

    sides: tuple[Course, ...]
    reached: Array | None = None

    def with_terms(self, kept: Array) -> Degrees:
        return replace(self, sides=tuple(side.with_terms(kept) for side in self.sides))

    def among(self, positions: Array) -> Degrees:
        return Degrees(tuple(side.among(positions) for side in self.sides))

    @property
    def moving(self) -> list[int]:
        """The sides that add anything."""
        return [k for k, side in enumerate(self.sides) if len(side.terms)]

    def n_parts(self, ends: Array, span: Array, sides: list[int]) -> Array:
        """At most how many parts these sides make of each span of the pairs `ends`."""
        count = np.ones(span.shape[1], dtype=np.int64)
        for side in sides:
            first, stop = self.sides[side].meeting(ends[side], span)
            count += stop - first - 1
        return np.maximum(count, 0)

    def cut(
        self, ends: Array, span: Array, z: Array, sides: list[int]
    ) -> tuple[Array, Array, Array]:
        """`Course.cut` by each of these sides."""
        rows = np.arange(span.shape[1])
        for side in sides:
            own, span, z = self.sides[side].cut(gather(ends[side], rows), span, z)
            rows = gather(rows, own)
        return rows, span, z

    def added_at(self, ends: Array, positions: Array, n_terms: int) -> Array:
        """What their nodes add to pairs that are at risk at these positions."""
        z = np.zeros((n_terms, len(positions)))
        for side in self.moving:
            self.sides[side].add_to(z, self.sides[side].piece_at(ends[side], positions))
        return z


@dataclass(frozen=True)
class ListedPieces(Pieces):
    """The pieces of the pairs `ends`, to which their nodes' `degrees` are yet to be added."""

    degrees: Degrees = field(kw_only=True)
    ends: Array = field(kw_only=True)

    @classmethod
    def of(cls, pieces: Pieces, degrees: Degrees, ends: Array) -> ListedPieces:
        own = pieces.values, pieces.weight, pieces.owner, pieces.span, pieces.breaks, pieces.kinds
        return cls(*own, degrees=degrees, ends=ends)

    def take(self, rows: Array) -> ListedPieces:
        return self.of(super().take(rows), self.degrees, self.ends)

    def masses(self, gamma: Array, exposure: Array) -> NoReturn:
        raise TypeError("an exposure for each piece would miss the nodes' changes within it")

    moments = masses

    def explicit(self, what: str, remedy: str) -> tuple[Pieces, Array]:
        """Pieces that hold all covariates, and the row here of each."""
        assert self.span is not None
        ends, sides = self.owner.spread(self.ends), self.degrees.moving
        count = int(self.degrees.n_parts(ends, self.span, sides).sum())
        require_parts(count, len(self.values), what, remedy)
        rows, span, z = self.degrees.cut(ends, self.span, self.z, sides)
        return Pieces(z, self.weight[rows], self.owner.take(rows), span, self.breaks), rows


def require_parts(count: int, n_terms: int, what: str, remedy: str) -> None:
    """Refuse to cut pairs' pieces into too many parts."""
    require_memory(
        8.0 * count * (3 * n_terms + 12),
        f"{what} at each change of popularity() or activity(), in {count:,} pieces,",
        remedy,
    )
