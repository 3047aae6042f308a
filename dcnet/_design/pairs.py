"""The covariates of all pairs, as a table of node types plus a list of exceptions.

Every pair reads one *slot*. The first slots are the cells of the sender-type by receiver-type
table. Each exception, a pair that differs from its cell, has a slot of its own after them. The
last slot is empty. A slot holds *pieces*: spans of time with constant covariates. A pair is at
risk exactly during its slot's pieces.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array, Window
from dcnet._data.timeline import Timeline, expand_ranges, position_in


@dataclass(frozen=True)
class Groups:
    """A map from items to `size` groups. Without `codes`, item k is group k."""

    codes: Array | None
    size: int

    @classmethod
    def of(cls, codes: Array, size: int) -> Groups:
        """Groups that cost nothing if the codes are 0, 1, 2, ..."""
        identity = len(codes) == size and np.array_equal(codes, np.arange(size))
        return cls(None if identity else codes, size)

    def __len__(self) -> int:
        return self.size if self.codes is None else len(self.codes)

    def __getitem__(self, items: Array) -> Array:
        return items if self.codes is None else self.codes[items]

    def listed(self) -> Array:
        """The group of each item."""
        return np.arange(self.size) if self.codes is None else self.codes

    def sum(self, values: Array) -> Array:
        """Sum the last axis within groups. The result may be `values` itself."""
        if self.codes is None:
            return values
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.size).astype(float, copy=False)
        sums = np.empty((len(values), self.size))
        for k, row in enumerate(values):
            sums[k] = np.bincount(self.codes, row, self.size)
        return sums

    def spread(self, values: Array) -> Array:
        """Give each item its group's value. The result may be `values` itself."""
        return values if self.codes is None else gather(values, self.codes)


def gather(values: Array, index: Array) -> Array:
    """Index the last axis with valid positions; skipping the bounds check doubles the speed."""
    return values.take(index, axis=-1, mode="clip")


@dataclass(frozen=True)
class Pieces:
    """Covariates `z`, terms by pieces, sorted by the slot that owns them.

    `weight` multiplies a piece's exposure: 0 takes it out of the risk set, and an offset
    is its logarithm. `span` holds the
    positions in `breaks` of each piece's start and stop. A design that is fixed in time has no
    spans and exactly one piece a slot.
    """

    z: Array
    weight: Array
    owner: Groups
    span: Array | None = None
    breaks: Array | None = None

    @cached_property
    def _first(self) -> Array:
        return np.searchsorted(self.owner.listed(), np.arange(self.owner.size + 1))

    def of_slots(self, slots: Array) -> tuple[Pieces, Array]:
        """The pieces of the given slots, owned by position in `slots`, and their indices here."""
        if self.span is None:
            owner, index, span = Groups(None, len(slots)), slots, None
        else:
            codes, index = expand_ranges(self._first[slots], self._first[slots + 1])
            owner, span = Groups(codes, len(slots)), self.span[:, index]
        return Pieces(gather(self.z, index), self.weight[index], owner, span, self.breaks), index

    def within(self, span: Window) -> Pieces:
        """The pieces that reach into a span of time, or all if that would save little."""
        if self.span is None or self.breaks is None:
            return self
        first = np.searchsorted(self.breaks, span[0], "right")
        stop = np.searchsorted(self.breaks, span[1])
        kept = np.flatnonzero((self.span[1] >= first) & (self.span[0] < stop))
        if len(kept) > 0.8 * len(self.weight):
            return self
        owner = Groups(self.owner[kept], self.owner.size)
        return Pieces(
            gather(self.z, kept), self.weight[kept], owner, gather(self.span, kept), self.breaks
        )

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
        start, stop = self.bounds()
        return self.weight * ((start <= time) & (time < stop))


@dataclass(frozen=True)
class PairIndex:
    """Which slot each pair reads.

    `exceptions` holds sorted keys ``sender * n_receivers + receiver``. In a one-mode network
    both sides have the same types, and the exceptions include all self-pairs and each other's
    reverses.
    """

    sender_types: Groups
    receiver_types: Groups
    exceptions: Array
    one_mode: bool

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of senders and of receivers."""
        return len(self.sender_types), len(self.receiver_types)

    @property
    def n_cells(self) -> int:
        return self.sender_types.size * self.receiver_types.size

    @property
    def n_slots(self) -> int:
        return self.n_cells + len(self.exceptions) + 1

    @cached_property
    def exception_nodes(self) -> tuple[Groups, Groups]:
        """The sender and the receiver of each exception."""
        senders, receivers = np.divmod(self.exceptions, self.shape[1])
        return Groups.of(senders, self.shape[0]), Groups.of(receivers, self.shape[1])

    @cached_property
    def exception_cells(self) -> Array:
        """The cell that each exception would read if it were none."""
        return self.cells(*(side.listed() for side in self.exception_nodes))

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
        by_type = self.sender_types.sum(u), self.receiver_types.sum(v)
        np.multiply(by_type[0][:, None], by_type[1], out=self.table(totals))
        senders, receivers = self.exception_nodes
        np.multiply(senders.spread(u), receivers.spread(v), out=self.own(totals))
        np.subtract.at(totals, self.exception_cells, self.own(totals).copy())
        totals[-1] = 0
        return totals

    def pair_counts(self) -> Array:
        """The number of pairs in each slot."""
        return self.slot_totals(np.ones(self.shape[0]), np.ones(self.shape[1]))

    def slot_sums(self, by_sender_type: Array, by_receiver_type: Array) -> Array:
        """For each slot, its sender type's value plus its receiver type's."""
        sums = np.zeros(self.n_slots)
        np.add(by_sender_type[:, None], by_receiver_type, out=self.table(sums))
        self.own(sums)[:] = sums[self.exception_cells]
        return sums


@dataclass(frozen=True)
class PairDesign:
    """The covariates and the risk set of all pairs at all times."""

    index: PairIndex
    pieces: Pieces

    @property
    def varies(self) -> bool:
        """Whether the covariates or the risk set change in time."""
        return self.pieces.span is not None

    def within(self, span: Window) -> PairDesign:
        """The design for work that gives no weight to times outside the span."""
        pieces = self.pieces.within(span)
        return self if pieces is self.pieces else PairDesign(self.index, pieces)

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
        index = replace(old, sender_types=sender_types, receiver_types=receiver_types)
        cells = (rows[:, None] * old.receiver_types.size + columns).ravel()
        pieces, source = self.pieces.of_slots(np.append(cells, np.arange(old.n_cells, old.n_slots)))
        weight = pieces.weight * (pieces.owner.spread(index.pair_counts()) > 0)
        return PairDesign(index, replace(pieces, weight=weight)), source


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
