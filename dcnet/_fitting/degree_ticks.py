"""The nodes' degrees at the ticks, and what they make of single pairs' ranges of ticks."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._base.ranges import NodeChanges, NodeRanges, Ranges
from dcnet._base.timeline import distinct, expand_ranges
from dcnet._pairs.degrees import Course, Degrees, ListedPieces

# Listed pairs are cut into about this many parts at a time.
_PARTS = 65_536


@dataclass(frozen=True)
class TickDegrees:
    """Degrees among the `count` distinct times of some ticks; `gap` has each tick's.

    Unless each sender has its own ticks, those times are the ticks.
    """

    degrees: Degrees
    gap: Array
    count: int
    by_sender: bool

    @classmethod
    def of(cls, degrees: Degrees, ranks: Array, n_breaks: int, by_sender: bool) -> TickDegrees:
        """For ticks that follow the breaks at these positions."""
        positions = np.append(0, np.cumsum(np.bincount(ranks, minlength=n_breaks) > 0))
        return cls(degrees.among(positions), positions[ranks], int(positions[-1]), by_sender)

    def n_parts(self, ends: Array, span: Array, sides: list[int]) -> Array:
        return span[1] - span[0] if self.by_sender else self.degrees.n_parts(ends, span, sides)

    def cut(
        self, ends: Array, span: Array, z: Array, sides: list[int]
    ) -> tuple[Array, Array, Array]:
        """`Degrees.cut` for ranges of ticks. One sender's ticks are few, so each is a part."""
        if not self.by_sender:
            return self.degrees.cut(ends, span, z, sides)
        rows, ticks = expand_ranges(*span)
        added = self.degrees.added_at(gather(ends, rows), gather(self.gap, ticks), len(z))
        return rows, np.stack([ticks, ticks + 1]), added + gather(z, rows)

    def pair_sums(
        self, pieces: ListedPieces, ranges: Ranges, gamma: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Each pair's rate under each row of the ticks' `weights`; z times it under the first.

        The side with more pieces is summed, not cut at, so one side alone costs nothing more.
        """
        used = np.flatnonzero((ranges.hi > ranges.lo) & (pieces.weight != 0))
        span, owner = np.stack([ranges.lo[used], ranges.hi[used]]), pieces.owner.take(used)
        ends, courses, sides = owner.spread(pieces.ends), self.degrees.sides, self.degrees.moving
        running, summed = None, int(len(courses[1].nodes) > len(courses[0].nodes))
        if not self.by_sender:
            running = _Running(courses[summed], gamma, weights)
            sides = [side for side in sides if side != summed]
        by_piece = np.empty((len(weights) + len(gamma), len(used)))
        reached = np.cumsum(self.n_parts(ends, span, sides)) // _PARTS
        edges = np.append(np.searchsorted(reached, distinct(reached)), len(used))
        for block in itertools.starmap(slice, itertools.pairwise(edges)):
            rows, parts, z = self.cut(
                ends[:, block], span[:, block], pieces.z_of(used[block]), sides
            )
            rates = np.exp(gamma @ z)
            if running is None:
                exposure = gather(weights, parts[0])
                z *= exposure[0]
            else:
                exposure, own = np.vsplit(
                    running.within(ends[summed, block][rows], parts), [len(weights)]
                )
                z *= exposure[0]
                z[courses[summed].terms] += own
            firsts = np.searchsorted(rows, np.arange(block.stop - block.start))
            by_piece[:, block] = np.add.reduceat(np.vstack([exposure, z]) * rates, firsts, axis=1)
        sums = owner.sum(by_piece * pieces.weight[used])
        return sums[: len(weights)], sums[len(weights) :]


class NodeSpells:
    """A side's pieces as ranges among its types by the `count` gaps."""

    def __init__(self, course: Course, types: Groups, count: int) -> None:
        self.course = course
        lo, hi = course.span + types[course.nodes.listed()] * count
        self.ranges = Ranges(lo, hi, types.size * count)

    @cached_property
    def changes(self) -> NodeChanges:
        return NodeChanges(self.ranges, self.course.nodes.listed())


@dataclass(frozen=True)
class RatedSpells:
    """The two sums of `Ranges` for values of nodes, times the `factors` of the nodes' pieces.

    Single vectors, which are the likelihood and its gradient, are summed exactly.
    """

    spells: NodeSpells
    factors: Array

    @classmethod
    def at(cls, spells: NodeSpells, gamma: Array) -> RatedSpells:
        return cls(spells, np.exp(gamma[spells.course.terms] @ spells.course.z))

    def times(self, values: Array) -> RatedSpells:
        return RatedSpells(self.spells, self.factors * values)

    @cached_property
    def _stacked(self) -> NodeRanges:
        return NodeRanges(self.spells.changes, self.factors, self.spells.course.nodes.size)

    def covering(self, values: Array) -> Array:
        if values.ndim > 1:
            return self._stacked.covering(values)
        return self.spells.ranges.covering(self.spells.course.nodes.spread(values) * self.factors)

    def within(self, weights: Array) -> Array:
        if weights.ndim > 1:
            return self._stacked.within(weights)
        return self.spells.course.nodes.sum(self.spells.ranges.within(weights) * self.factors)


class _Running:
    """Running sums of a node's factor under each row of weights; z times it under the first."""

    def __init__(self, course: Course, gamma: Array, weights: Array) -> None:
        factors = np.exp(gamma[course.terms] @ course.z)
        rows = np.append(np.arange(len(weights)), np.zeros(len(course.z), dtype=int))
        self.course = course
        self.reached = np.pad(np.cumsum(weights, axis=1), ((0, 0), (1, 0)))[rows]
        self.slopes = np.vstack([np.tile(factors, (len(weights), 1)), course.z * factors])
        start, stop = (gather(self.reached, x) for x in course.span)
        # Each piece's line passes through the sum of all pieces up to its stop.
        self.levels = np.cumsum(self.slopes * (stop - start), axis=1) - self.slopes * stop

    def within(self, nodes: Array, span: Array) -> Array:
        sums = []
        for ticks in span:
            own = self.course.piece_at(nodes, ticks)
            sums.append(gather(self.slopes, own) * gather(self.reached, ticks))
            sums[-1] += gather(self.levels, own)
        return sums[1] - sums[0]
