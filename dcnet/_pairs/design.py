"""The covariates of all pairs, as a table of node types plus a list of exceptions.

Every pair reads one *slot*. The first slots are the cells of the sender-type by receiver-type
table. Each exception, a pair that differs from its cell, has a slot of its own after them. The
last slot is empty. A slot holds *pieces*: spans of time with constant covariates. A pair is at
risk exactly during its slot's pieces and, if it reads a cell, while both its nodes are present.
If the design has *degrees*, each node also adds covariates of its own to those of its pairs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcnet._base.aliases import Array, Window
from dcnet._base.groups import Groups, Runs, gather
from dcnet._base.memory import require_memory
from dcnet._base.timeline import distinct, position_in
from dcnet._pairs.degrees import Course, Degrees, ListedPieces
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.presence import Presence

# A network with at most this many pairs for each exception is quicker as a full matrix.
_PAIRS_AN_EXCEPTION, _MOST_FULL_PAIRS = 12, 4_000_000
_FEWER_CHANGES = "Use a width in place of a half-life, a coarser time_step=, or fewer events."
_NO_NODE_TESTS = (
    'Tests of node effects need that. Test the coefficients alone, with test_trend("coef"), or '
    "test the nodes in a fit without those terms."
)


@dataclass(frozen=True)
class PairIndex:
    """Which slot each pair reads.

    `exceptions` holds sorted keys ``sender * n_receivers + receiver``. In a one-mode network
    both sides have the same types, and the exceptions include all self-pairs and each other's
    reverses. With a `presence`, each pair's value in the table counts times its overlap. An
    index under a weight takes what its `unweighted` one has worked out about the exceptions.
    """

    sender_types: Groups
    receiver_types: Groups
    exceptions: Array
    one_mode: bool
    presence: Presence | None = None
    unweighted: PairIndex | None = None

    def under(self, presence: Presence) -> PairIndex:
        """The index with another weight over time."""
        return replace(self, presence=presence, unweighted=self.unweighted or self)

    @property
    def types(self) -> tuple[Groups, Groups]:
        return self.sender_types, self.receiver_types

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of senders and of receivers."""
        return len(self.sender_types), len(self.receiver_types)

    @property
    def n_nodes(self) -> int:
        return self.shape[0] + self.shape[1] * (not self.one_mode)

    @property
    def n_cells(self) -> int:
        return self.sender_types.size * self.receiver_types.size

    @property
    def n_slots(self) -> int:
        return self.n_cells + len(self.exceptions) + 1

    @cached_property
    def exception_nodes(self) -> tuple[Groups, Groups]:
        """The sender and the receiver of each exception."""
        if self.unweighted:
            return self.unweighted.exception_nodes
        senders, receivers = np.divmod(self.exceptions, self.shape[1])
        return Groups.of(senders, self.shape[0]), Groups.of(receivers, self.shape[1])

    @cached_property
    def exception_cells(self) -> Array:
        """The cell that each exception would read if it were none."""
        if self.unweighted:
            return self.unweighted.exception_cells
        return self.cells(*(side.listed() for side in self.exception_nodes))

    @cached_property
    def exception_overlaps(self) -> Array | float:
        """What each exception's cell would count for it."""
        if self.presence is None:
            return 1.0
        return self.presence.overlaps(*(side.listed() for side in self.exception_nodes))

    @cached_property
    def all_slots(self) -> Array | None:
        """The slots as senders by receivers, if exceptions are so many that this is quicker."""
        most = min(_PAIRS_AN_EXCEPTION * len(self.exceptions), _MOST_FULL_PAIRS)
        if self.presence or not self.n_cells < self.shape[0] * self.shape[1] <= most:
            return None
        slots = self.cells(np.arange(self.shape[0])[:, None], np.arange(self.shape[1]))
        slots.flat[self.exceptions] = self.n_cells + np.arange(len(self.exceptions))
        return slots

    @cached_property
    def exception_reverses(self) -> Array:
        """The slot of each exception's reverse."""
        return self.reverse_slots(*(side.listed() for side in self.exception_nodes))

    def cells(self, senders: Array, receivers: Array) -> Array:
        """The table cell of each pair."""
        return (
            self.sender_types[senders] * self.receiver_types.size + self.receiver_types[receivers]
        )

    def stand_ins(self) -> tuple[Array, Array]:
        """A sender and a receiver whose attributes are each slot's."""
        firsts = []
        for types in (self.sender_types, self.receiver_types):
            firsts.append(np.zeros(types.size, dtype=np.int32))
            firsts[-1][types.listed()[::-1]] = np.arange(len(types))[::-1]
        (senders, receivers), own = firsts, [side.listed() for side in self.exception_nodes]
        return (
            np.concatenate([np.repeat(senders, len(receivers)), own[0], [0]], dtype=np.int32),
            np.concatenate([np.tile(receivers, len(senders)), own[1], [0]], dtype=np.int32),
        )

    def slots(self, senders: Array, receivers: Array) -> Array:
        """The slot of each pair."""
        if self.all_slots is not None:
            return gather(self.all_slots.ravel(), senders * self.shape[1] + receivers)
        slots = self.cells(senders, receivers)
        if self.one_mode and len(self.exceptions) == self.shape[0]:
            own = np.flatnonzero(senders == receivers)
            slots[own] = self.n_cells + senders[own]
        elif len(self.exceptions):
            position = position_in(self.exceptions, senders * self.shape[1] + receivers)
            slots = np.where(position < 0, slots, self.n_cells + position)
        return slots

    def reverse_slots(self, senders: Array, receivers: Array) -> Array:
        """The slot of each pair's other direction: the empty slot if it has none."""
        if not self.one_mode:
            return np.full(len(senders), self.n_slots - 1)
        slots = self.slots(receivers, senders)
        slots[senders == receivers] = self.n_slots - 1
        return slots

    def directions(self, i: Array, j: Array) -> list[tuple[Array, Array, Array]]:
        """The senders, receivers and slots of each direction that dyads have."""
        forward = i, j, self.slots(i, j)
        return [forward, (j, i, self.reverse_slots(i, j))] if self.one_mode else [forward]

    def overlaps(self, senders: Array, receivers: Array, slots: Array) -> Array | float:
        """What the values in these slots count for these pairs."""
        if self.presence is None:
            return 1.0
        return np.where(slots < self.n_cells, self.presence.overlaps(senders, receivers), 1)

    def table(self, values: Array) -> Array:
        """View values by slot as the type table."""
        shape = (*values.shape[:-1], self.sender_types.size, self.receiver_types.size)
        return values[..., : self.n_cells].reshape(shape)

    def own(self, values: Array) -> Array:
        """View the exceptions' values among values by slot."""
        return values[..., self.n_cells : -1]

    def slot_totals(self, u: Array, v: Array) -> Array:
        """Sum ``u[i] * v[j]`` over the pairs of each slot."""
        totals = np.empty(self.n_slots)
        self.table_totals(u, v, self.table(totals))
        senders, receivers = self.exception_nodes
        np.multiply(senders.spread(u), receivers.spread(v), out=self.own(totals))
        displaced = self.own(totals) * self.exception_overlaps
        np.subtract.at(totals, self.exception_cells, displaced)
        totals[-1] = 0
        return totals

    def table_totals(self, u: Array, v: Array, out: Array | None = None) -> Array:
        """The same for each cell, if no pair were an exception."""
        if self.presence is not None:
            return np.positive(self.presence.totals(self.types, u, v), out=out)
        return np.multiply(self.sender_types.sum(u)[:, None], self.receiver_types.sum(v), out=out)

    def pair_counts(self) -> Array:
        """The number of pairs in each slot, whether or not they are ever present together."""
        index = replace(self, presence=None) if self.presence else self
        return index.slot_totals(np.ones(self.shape[0]), np.ones(self.shape[1]))

    def slot_sums(self, by_sender_type: Array, by_receiver_type: Array) -> Array:
        """For each slot, its sender type's value plus its receiver type's."""
        sums = np.zeros(self.n_slots)
        np.add(by_sender_type[:, None], by_receiver_type, out=self.table(sums))
        self.own(sums)[:] = sums[self.exception_cells]
        return sums


@dataclass(frozen=True)
class PairDesign:
    """The covariates and the risk set of all pairs at all times.

    With `degrees`, the index has a presence, and each cell is one piece.
    """

    index: PairIndex
    pieces: Pieces
    degrees: Degrees | None = None

    @cached_property
    def memo(self) -> dict[str, Any]:
        """What the rates at different coefficients can share."""
        return {}

    def with_terms(self, kept: Array) -> PairDesign:
        """The design with only the marked terms."""
        pieces = replace(self.pieces, values=self.pieces.values[kept])
        return PairDesign(self.index, pieces, self.degrees and self.degrees.with_terms(kept))

    def without_degrees(self) -> PairDesign:
        return PairDesign(self.index, self.pieces)

    def with_degrees(self, sides: Sequence[tuple[Array, Array, Array]], terms: Array) -> PairDesign:
        """The design with each side's pieces: their nodes, bounds, and what they add to `terms`."""
        old = np.asarray(self.pieces.breaks)
        breaks = distinct(np.concatenate([old, *(bounds.ravel() for _, bounds, _ in sides)]))
        span = gather(np.searchsorted(breaks, old), np.asarray(self.pieces.span))
        courses = []
        for (nodes, bounds, z), n in zip(sides, self.index.shape, strict=True):
            adds = z.any(axis=1)
            courses.append(
                Course(Runs(nodes, n), np.searchsorted(breaks, bounds), terms[adds], z[adds])
            )
        pieces = replace(self.pieces, span=span, breaks=breaks)
        return PairDesign(self.index, pieces, Degrees(tuple(courses)))

    @property
    def varies(self) -> bool:
        """Whether the covariates or the risk set change in time."""
        return self.pieces.span is not None

    def within(self, span: Window) -> PairDesign:
        """The design for work that gives no weight to times outside the span."""
        pieces = self.pieces.within(span)
        return self if pieces is self.pieces else replace(self, pieces=pieces)

    def weighted(self, cumulative: Callable[[Array], Array]) -> PairDesign:
        """The design for sums under a weight over time, given as its integral up to each time."""
        if (presence := self.index.presence) is None:
            return self
        index = self.index.under(presence.weighted(cumulative(presence.dates)))
        if self.degrees is None:
            return PairDesign(index, self.pieces)
        reached = cumulative(np.asarray(self.pieces.breaks))
        return PairDesign(index, self.pieces, replace(self.degrees, reached=reached))

    def at(self, time: float) -> tuple[PairDesign, Array]:
        """The design for sums at one instant, and each piece's weight then."""
        return self.weighted(lambda dates: 1.0 * (dates > time)), self.pieces.holding_at(time)

    def of_pairs(
        self, senders: Array, receivers: Array, slots: Array, remedy: str = _FEWER_CHANGES
    ) -> tuple[Pieces, Array]:
        """The pieces, with all covariates, of pairs that read these slots; and their rows here."""
        pieces, rows = self._while_present(senders, receivers, slots)
        if self.degrees is None:
            return pieces, rows
        listed = ListedPieces.of(pieces, self.degrees, np.stack([senders, receivers]))
        pieces, own = listed.explicit(f"Listing {len(slots):,} pairs", remedy)
        return pieces, rows[own]

    def listed(self, senders: Array, receivers: Array, slots: Array) -> Pieces:
        """The same for sums over time, which need not cut them where their nodes change."""
        pieces = self._while_present(senders, receivers, slots)[0]
        if self.degrees is None:
            return pieces
        return ListedPieces.of(pieces, self.degrees, np.stack([senders, receivers]))

    def _while_present(
        self, senders: Array, receivers: Array, slots: Array
    ) -> tuple[Pieces, Array]:
        pieces, rows = self.pieces.of_slots(slots)
        if (presence := self.index.presence) is None or pieces.span is None:
            return pieces, rows
        # The dates are among the breaks. An exception's pieces are cut already.
        positions = np.searchsorted(np.asarray(pieces.breaks), presence.dates)
        spans = pieces.owner.spread(gather(positions, presence.spans(senders, receivers)))
        np.maximum(spans[0], pieces.span[0], out=spans[0])
        np.maximum(np.minimum(spans[1], pieces.span[1], out=spans[1]), spans[0], out=spans[1])
        return replace(pieces, span=spans), rows

    def with_spells_as_types(self) -> PairDesign:
        """The same design without a presence, at the cost of a type for each distinct spell.

        With degrees, each node is a type.
        """
        if (presence := self.index.presence) is None:
            return self
        spells = (
            np.arange(x.shape[1])
            if self.degrees
            else np.unique(x, axis=1, return_inverse=True)[1].ravel()
            for x in (presence.senders, presence.receivers)
        )
        (senders, rows), (receivers, columns) = map(_split_by, self.index.types, spells)
        require_memory(
            100.0 * senders.size * receivers.size * (len(self.pieces.z) + 2),
            f"This, with {senders.size:,} by {receivers.size:,} distinct kinds of node,",
            _NO_NODE_TESTS
            if self.degrees
            else "It takes each entry and exit date apart, so round those dates.",
        )
        index = PairIndex(senders, receivers, self.index.exceptions, self.index.one_mode)
        cells = (rows[:, None] * self.index.receiver_types.size + columns).ravel()
        slots = np.append(cells, np.arange(self.index.n_cells, self.index.n_slots))
        pieces = self.of_pairs(*index.stand_ins(), slots, _NO_NODE_TESTS)[0]
        assert pieces.span is not None
        is_used = (pieces.owner.spread(index.pair_counts()) > 0) & (pieces.span[1] > pieces.span[0])
        pieces = pieces.take(np.flatnonzero(is_used))
        return PairDesign(index, pieces.compact() if self.degrees else pieces)

    def isolate(self, senders: Array, receivers: Array) -> tuple[PairDesign, Array]:
        """The same design with these nodes as types of their own, and its pieces' old indices.

        An exception between two such nodes is no longer subtracted from a table sum.
        """
        old = self.index
        if old.one_mode:
            senders = receivers = np.union1d(senders, receivers)
        return self._with_types(
            _split_off(old.sender_types, senders), _split_off(old.receiver_types, receivers)
        )

    def refine(self, senders: Array, receivers: Array) -> PairDesign:
        """The same design with types that also tell these classes of nodes apart."""
        old = self.index
        return self._with_types(
            _split_by(old.sender_types, senders), _split_by(old.receiver_types, receivers)
        )[0]

    def _with_types(
        self, senders: tuple[Groups, Array], receivers: tuple[Groups, Array]
    ) -> tuple[PairDesign, Array]:
        old, (sender_types, rows), (receiver_types, columns) = self.index, senders, receivers
        index = PairIndex(sender_types, receiver_types, old.exceptions, old.one_mode, old.presence)
        cells = (rows[:, None] * old.receiver_types.size + columns).ravel()
        pieces, source = self.pieces.of_slots(np.append(cells, np.arange(old.n_cells, old.n_slots)))
        weight = pieces.weight * (pieces.owner.spread(index.pair_counts()) > 0)
        return PairDesign(index, replace(pieces, weight=weight), self.degrees), source


def _split_off(types: Groups, nodes: Array) -> tuple[Groups, Array]:
    """Give nodes new types; also return the old type behind each type."""
    nodes = np.unique(nodes)
    codes = types.listed().copy()
    parents = np.append(np.arange(types.size), codes[nodes])
    codes[nodes] = types.size + np.arange(len(nodes))
    return Groups(codes, len(parents)), parents


def _split_by(types: Groups, classes: Array) -> tuple[Groups, Array]:
    """Split the types by class; also return the old type behind each type."""
    keys, codes = np.unique(types.listed() * (classes.max() + 1) + classes, return_inverse=True)
    return Groups.of(codes, len(keys)), keys // (classes.max() + 1)
