"""The instants at which Cox's baseline is free, and the pairs at risk at each of them.

A *tick* holds the events between two breaks of the design or, if each sender has its own baseline,
one sender's. Their pairs at risk are the same, so one effect serves them as well as one each.
Cells that last for the whole window stay a table. Every other piece becomes a *span*, a range of
ticks, and an exception cancels its cell by a span of negative weight. So a sum over the pairs at
every tick is a running sum, at the cost of pieces plus events.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import gather
from dcnet._base.memory import require_memory
from dcnet._base.ranges import NodeChanges, Ranges
from dcnet._base.timeline import distinct, expand_ranges
from dcnet._data.network import EventLog
from dcnet._fitting.degree_ticks import NodeSpells, TickDegrees
from dcnet._pairs.degrees import Degrees, ListedPieces, require_parts
from dcnet._pairs.design import PairDesign
from dcnet._pairs.pieces import Pieces


@dataclass(frozen=True)
class Ticks:
    """Sorted `keys`: the position of the break before, after a sender's code if `by_sender`."""

    breaks: Array
    by_sender: bool
    keys: Array

    @classmethod
    def of(cls, design: PairDesign, events: EventLog, by_sender: bool) -> Ticks:
        breaks = design.pieces.breaks
        empty = cls(
            np.array([-np.inf, np.inf]) if breaks is None else breaks, by_sender, np.empty(0)
        )
        return replace(empty, keys=distinct(empty._keys(events.sender, empty._ranks(events))))

    def __len__(self) -> int:
        return len(self.keys)

    def _ranks(self, events: EventLog) -> Array:
        return np.searchsorted(self.breaks[1:-1], events.time, "right")

    def _keys(self, senders: Array, ranks: Array) -> Array:
        return ranks + senders.astype(np.int64) * len(self.breaks) if self.by_sender else ranks

    @cached_property
    def _common_positions(self) -> Array:
        return np.append(0, np.cumsum(np.bincount(self.keys, minlength=len(self.breaks))))

    def _positions(self, senders: Array, ranks: Array) -> Array:
        if self.by_sender:
            return np.searchsorted(self.keys, self._keys(senders, ranks))
        return gather(self._common_positions, ranks)

    @cached_property
    def sender(self) -> Array:
        return self.keys // len(self.breaks)

    @cached_property
    def start(self) -> Array:
        return self.breaks[self.keys % len(self.breaks)]

    def of_events(self, events: EventLog) -> Array:
        return self._positions(events.sender, self._ranks(events))

    def ranges(self, senders: Array, pieces: Pieces) -> Ranges:
        """The ticks in each piece. There is a sender for each of the pieces' owners."""
        senders = pieces.owner.spread(senders)
        span = np.outer([0, 1], np.ones(len(senders), int)) if pieces.span is None else pieces.span
        return Ranges(
            self._positions(senders, span[0]), self._positions(senders, span[1]), len(self)
        )

    def read(self, degrees: Degrees) -> TickDegrees:
        size = len(self.breaks)
        return TickDegrees.of(degrees, self.keys % size, size, self.by_sender)

    def pair_sums(
        self, senders: Array, pieces: Pieces, gamma: Array, weights: Array
    ) -> tuple[Array, Array]:
        """`TickDegrees.pair_sums` for the pieces of `PairDesign.listed`, if those have degrees."""
        assert isinstance(pieces, ListedPieces)
        ranges = self.ranges(senders, pieces)
        return self.read(pieces.degrees).pair_sums(pieces, ranges, gamma, weights)

    def masses(self, senders: Array, pieces: Pieces, gamma: Array, jumps: Array) -> Array:
        """The sum of ``exp(z'gamma)`` times the jumps, for each listed pair."""
        if isinstance(pieces, ListedPieces):
            return self.pair_sums(senders, pieces, gamma, jumps[None])[0][0]
        return pieces.masses(gamma, self.ranges(senders, pieces).within(jumps) * pieces.weight)


@dataclass(frozen=True)
class RiskSets:
    """The pairs at risk at the `ticks`, of which `of_events` has each event's.

    A span has two `ends`; one beyond a side's nodes stands for all nodes of a type. The table's
    covariates and weights are by cell.
    """

    design: PairDesign
    ticks: Ticks
    of_events: Array
    spans: Ranges
    ends: Array
    z: Array
    weight: Array
    table_z: Array
    table_weight: Array

    @classmethod
    def of(cls, design: PairDesign, events: EventLog, by_sender: bool) -> RiskSets:
        ticks = Ticks.of(design, events, by_sender)
        return cls.at(design, ticks, ticks.of_events(events))

    @classmethod
    def at(cls, design: PairDesign, ticks: Ticks, of_events: Array) -> RiskSets:
        index = design.index
        cells = design.pieces.of_slots(np.arange(index.n_cells))[0]
        start, stop = cells.bounds()
        lasts = (start <= ticks.start.min()) & (stop > ticks.start.max())
        table_z, table_weight = (
            np.zeros((len(cells.values), index.n_cells)),
            np.zeros(index.n_cells),
        )
        own = np.flatnonzero(lasts)
        table_z[:, cells.owner[own]] = cells.z_of(own)
        table_weight[cells.owner[own]] = cells.weight[own]

        parts = _exception_spans(design.without_degrees(), ticks, table_z, table_weight)
        if not lasts.all():
            i, j, pieces = _moving_cells(design, cells.take(np.flatnonzero(~lasts)), ticks)
            parts.append(_spans(i, j, pieces, ticks.ranges(i, pieces), pieces.weight))
        codes, z, weight = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
        if design.degrees is not None:
            assert lasts.all(), "degrees need cells that are constant"
            codes, z, weight = _with_degrees(ticks.read(design.degrees), codes, z, weight)
        spans = Ranges(codes[0], codes[1], len(ticks))
        return cls(design, ticks, of_events, spans, codes[2:], z, weight, table_z, table_weight)

    def of_rows(self, rows: slice) -> RiskSets:
        """Those of some of the events."""
        is_kept = np.zeros(len(self.ticks), dtype=bool)
        is_kept[self.of_events[rows]] = True
        rank = np.append(0, np.cumsum(is_kept))
        lo, hi = gather(rank, self.spans.lo), gather(rank, self.spans.hi)
        own = np.flatnonzero(hi > lo)
        return replace(
            self,
            ticks=replace(self.ticks, keys=self.ticks.keys[is_kept]),
            of_events=rank[self.of_events[rows]],
            spans=Ranges(lo[own], hi[own], int(rank[-1])),
            ends=gather(self.ends, own).astype(np.intp),
            z=gather(self.z, own),
            weight=self.weight[own],
        )

    def changes(self, side: int) -> NodeChanges:
        """Where the spans open and close, by their ends on one side."""
        if side not in self._changes:
            self._changes[side] = NodeChanges(self.spans, self.ends[side])
        return self._changes[side]

    @cached_property
    def _changes(self) -> dict[int, NodeChanges]:
        return {}

    @cached_property
    def degrees(self) -> TickDegrees | None:
        return None if self.design.degrees is None else self.ticks.read(self.design.degrees)

    @cached_property
    def node_spells(self) -> list[NodeSpells]:
        assert self.degrees is not None
        types, count = self.design.index.types, self.degrees.count
        n_types = max(own.size for own in types)
        require_memory(
            8.0 * n_types * count * (3 * len(self.z) + 12),
            f"Following popularity() or activity() for {n_types:,} distinct kinds of node",
            "Round or bin continuous attributes, or use a coarser time_step=.",
        )
        return [NodeSpells(*x, count) for x in zip(self.degrees.degrees.sides, types, strict=True)]

    @cached_property
    def sender_pieces(self) -> Array:
        """The piece of the degrees that each tick's sender is in."""
        assert self.degrees is not None
        return self.degrees.degrees.sides[0].piece_at(self.ticks.sender, self.degrees.gap)

    @cached_property
    def gaps(self) -> tuple[Array, int, list[Ranges]]:
        """Each tick's gap between dates of entry or exit, their number, and each side's spells.

        The spells are ranges among types by gaps. With degrees, `node_spells` has them.
        """
        if self.degrees is not None:
            return self.degrees.gap, self.degrees.count, []
        index, gap, count = self.design.index, np.zeros(len(self.ticks), dtype=np.intp), 1
        spells = [np.array([[0], [1]])] * 2
        if (presence := index.presence) is not None:
            dates, gap = np.unique(
                np.searchsorted(presence.dates, self.ticks.start, "right"), return_inverse=True
            )
            spells = [
                np.searchsorted(dates, x, "right") for x in (presence.senders, presence.receivers)
            ]
            count = len(dates)
        spells = [x + types.listed() * count for x, types in zip(spells, index.types, strict=True)]
        return (
            gap,
            count,
            [
                Ranges(x[0], x[1], types.size * count, True)
                for x, types in zip(spells, index.types, strict=True)
            ],
        )


def _with_degrees(read: TickDegrees, codes: Array, z: Array, weight: Array) -> tuple[Array, ...]:
    """Cut the exceptions' spans where their nodes change."""
    span, ends, sides = codes[:2].astype(np.intp), codes[2:], read.degrees.moving
    require_parts(
        int(read.n_parts(ends, span, sides).sum()),
        len(z),
        "Following the pairs that have a history or a row of their own",
        "Give the pairs' own history terms a short width, and use widths in place of half-lives.",
    )
    rows, span, z = read.cut(ends, span, z, sides)
    return np.vstack([span, gather(ends, rows)], dtype=np.int32), z, weight[rows]


def _spans(i: Array, j: Array, pieces: Pieces, ranges: Ranges, weight: Array) -> tuple[Array, ...]:
    """The ranges and ends, covariates and weights of those pieces that count at any tick."""
    rows = np.flatnonzero((ranges.hi > ranges.lo) & (weight != 0))
    codes = ranges.lo[rows], ranges.hi[rows], i[pieces.owner[rows]], j[pieces.owner[rows]]
    return np.array(codes, np.int32), pieces.z_of(rows), 1.0 * weight[rows]


def _exception_spans(
    design: PairDesign, ticks: Ticks, table_z: Array, table_weight: Array
) -> list[tuple[Array, ...]]:
    """The exceptions' own pieces and their cells', except while the two are equal."""
    index = design.index
    i, j = (side.listed() for side in index.exception_nodes)
    own = design.pieces.of_slots(index.n_cells + np.arange(len(i)))[0]
    tabled = design.of_pairs(i, j, index.exception_cells)[0]
    cells, ranges, whole = (
        own.owner.spread(index.exception_cells),
        ticks.ranges(i, own),
        ticks.ranges(i, tabled),
    )
    is_equal = (own.weight == table_weight[cells]) & (own.z == gather(table_z, cells)).all(axis=0)
    equal = np.flatnonzero(is_equal & (own.weight > 0))
    # Cutting those out of the cell's range leaves ranges whose ends pair up in order.
    rows = np.append(np.arange(len(whole.lo)), tabled.owner.firsts[own.owner[equal]])
    lo, hi = (
        np.sort(rows * (whole.size + 1) + np.append(a, b[equal])) % (whole.size + 1)
        for a, b in ((whole.lo, ranges.hi), (whole.hi, ranges.lo))
    )
    left = tabled.take(np.sort(rows))
    return [
        _spans(i, j, own, ranges, own.weight * ~is_equal),
        _spans(i, j, left, Ranges(lo, hi, whole.size), -1.0 * left.weight),
    ]


def _moving_cells(design: PairDesign, cells: Pieces, ticks: Ticks) -> tuple[Array, Array, Pieces]:
    """The ends and pieces of cells that change; for each sender, if each has its own ticks."""
    index = design.index
    rows, columns = np.divmod(np.arange(index.n_cells), index.receiver_types.size)
    if not ticks.by_sender:
        return index.shape[0] + rows, index.shape[1] + columns, cells
    senders = distinct(ticks.sender)
    first = index.sender_types[senders] * index.receiver_types.size
    n_pieces = (
        cells.owner.firsts[first + index.receiver_types.size] - cells.owner.firsts[first]
    ).sum()
    require_memory(
        16.0 * n_pieces * (len(cells.values) + 5),
        "A baseline for each sender, beside attributes that change in time,",
        'Use baseline="common", or fewer distinct attributes and dates.',
    )
    sender, slots = expand_ranges(first, first + index.receiver_types.size)
    return senders[sender], index.shape[1] + columns[slots], cells.of_slots(slots)[0]
