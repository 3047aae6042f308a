"""The events and the design, as the estimators read them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dcnet._base.aliases import Array, Window
from dcnet._base.groups import Groups
from dcnet._base.timeline import starts_run
from dcnet._data.network import EventLog
from dcnet._fitting.at_risk import pair_counts
from dcnet._fitting.effects import Margins
from dcnet._fitting.kernels import Weighting
from dcnet._fitting.teams import Teams
from dcnet._fitting.ticks import RiskSets
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.scaling import Scaling
from dcnet._time.axis import Axis


@dataclass(frozen=True)
class Local:
    """The events within a weighting's reach. `weights` are for one event of each row.

    `noise` is the variance that one effective event adds to a weighted sum.
    """

    weighting: Weighting
    rows: slice
    events: EventLog
    weights: Array
    margins: Margins
    noise: float


@dataclass(frozen=True)
class Repeats:
    """The events whose dyad has others: their rows, in order, and their dyad's number."""

    rows: Array
    dyad: Array
    n_dyads: int

    def within(self, rows: slice) -> tuple[Array, Array]:
        """Those among the rows: their positions there, and their dyads, numbered from zero."""
        first, stop = np.searchsorted(self.rows, [rows.start, rows.stop])
        return self.rows[first:stop] - rows.start, self.dyad[first:stop]


@dataclass(frozen=True)
class AllDyads:
    """Every dyad (i, j), with or without events, and the position of each event's among them."""

    i: Array
    j: Array
    of_events: Array


@dataclass(frozen=True)
class Sample:
    """Events, their standardised covariates `z` (terms by events) and the design.

    An undirected network is fitted as a directed one in which each event counts half in each
    direction. A pair's rate is then the sum of its two directions. Until `history_complete`,
    history terms look back beyond the first event. With `amounts`, a row is one event of a size
    whose unit is arbitrary. `joint` has the columns of each term.

    With `ties`, each "pair" or "dyad" has an effect, and only those with events are at risk. Local
    fits take those effects from the pieces' weights, and keep the `held` coefficients that are
    not NaN.
    """

    events: EventLog
    z: Array
    design: PairDesign
    scaling: Scaling
    axis: Axis
    effects: str
    undirected: bool
    history_complete: float
    amounts: bool
    rich_panel: bool
    joint: tuple[Array, ...]
    ties: str | None = None
    held: Array | None = None

    def __getstate__(self) -> object:
        """Workers get the indices of the events too, so that no task sorts them again."""
        _ = self.repeats, self.event_slots
        return super().__getstate__()

    @property
    def window(self) -> Window:
        return self.axis.window

    @cached_property
    def unit(self) -> float:
        """The size of an average event."""
        return self.events.total / max(len(self.events), 1) if self.amounts else 1.0

    def unit_free(self) -> Sample:
        """The sample with its amounts measured in average events."""
        if not self.amounts:
            return self
        count = self.events.weighted(np.full(len(self.events), 1 / self.unit))
        return replace(self, events=replace(self.events, count=count))

    def counted(self, local: Local) -> Array:
        """Each local row's weight times the number of events that it stands for."""
        return local.weights if self.amounts else local.events.weighted(local.weights)

    @property
    def has_history(self) -> bool:
        return self.history_complete > -np.inf

    @property
    def n_terms(self) -> int:
        return len(self.z)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of senders and of receivers."""
        return self.design.index.shape

    @property
    def length(self) -> float:
        """The length of the window."""
        return self.window[1] - self.window[0]

    @property
    def sides(self) -> tuple[int, ...]:
        """The sides with effects of their own: 0 for senders, 1 for receivers."""
        both = (0,) if self.undirected else (0, 1)
        return {"both": both, "sender": (0,), "receiver": (1,), "none": ()}[self.effects]

    def dyad_keys(self, senders: Array, receivers: Array) -> Array:
        """One key for both directions of a pair."""
        if self.design.index.one_mode:
            senders, receivers = np.minimum(senders, receivers), np.maximum(senders, receivers)
        return senders * self.shape[1] + receivers

    def pair_keys(self, senders: Array, receivers: Array) -> Array:
        """A key for each pair, which has no direction in an undirected network."""
        if self.undirected:
            return self.dyad_keys(senders, receivers)
        return senders * self.shape[1] + receivers

    def directions(self, pairs: EventLog) -> Array:
        """In how many directions each pair's rate counts."""
        return 1 + (self.undirected & (pairs.sender != pairs.receiver))

    def with_events(self, rows: Array) -> Sample:
        return replace(self, events=self.events[rows], z=self.z[:, rows])

    @property
    def n_effects(self) -> int:
        """The number of free node effects, the common level included."""
        return int(sum(np.count_nonzero(self.totals[k]) - 1 for k in self.sides)) + 1

    def with_terms(self, kept: Array) -> Sample:
        """The sample under a model that has only the marked terms."""
        design = self.design.with_terms(kept)
        return replace(
            self,
            z=self.z[kept],
            design=design,
            scaling=self.scaling.take(kept),
            joint=(),
            held=None,
        )

    def with_spells_as_types(self) -> Sample:
        """The sample for work in which all pairs of a slot must be alike."""
        design = self.design.with_spells_as_types()
        return self if design is self.design else replace(self, design=design)

    @property
    def n_dyads(self) -> int:
        n_senders, n_receivers = self.shape
        one_mode = self.design.index.one_mode
        return n_senders * (n_senders + 1) // 2 if one_mode else n_senders * n_receivers

    def all_dyad_keys(self) -> Array:
        """The sorted keys of all dyads, of which there must be few enough to list."""
        listed = np.ones(self.shape, dtype=bool)
        return np.flatnonzero(np.triu(listed) if self.design.index.one_mode else listed)

    @cached_property
    def all_dyads(self) -> AllDyads:
        keys, events = self.all_dyad_keys(), self.events
        of_events = np.searchsorted(keys, self.dyad_keys(events.sender, events.receiver))
        return AllDyads(keys // self.shape[1], keys % self.shape[1], of_events)

    @cached_property
    def by_dyad(self) -> Array:
        """The order of the events by their dyads' keys."""
        return np.argsort(self.dyad_keys(self.events.sender, self.events.receiver))

    @cached_property
    def repeats(self) -> Repeats:
        keys = self.dyad_keys(self.events.sender, self.events.receiver)
        order = self.by_dyad
        first = starts_run(keys[order])
        shared = ~(first & np.roll(first, -1))
        if self.events.count is not None:
            shared |= (self.events.count[order] > 1) | self.amounts
        dyad = np.full(len(keys), -1)
        dyad[order[shared]] = np.cumsum(first[shared]) - 1
        rows = np.flatnonzero(dyad >= 0)
        return Repeats(rows, dyad[rows], int(first[shared].sum()))

    @cached_property
    def teams(self) -> Teams | None:
        if (groups := self.events.group) is None:
            return None
        return Teams.of(groups, self.dyad_keys(self.events.sender, self.events.receiver))

    def team_products(self, side: int) -> tuple[Array, Array, Array]:
        """`Teams.products` of the counts at a side's nodes. Side -1 is one node for all."""
        assert self.teams is not None
        events, rows = self.events, np.arange(len(self.events))
        nodes, counts = (
            (events.sender, events.receiver, rows * 0)[side],
            events.weighted(rows * 0 + 1.0),
        )
        if self.undirected and side >= 0:
            nodes, rows, counts = (
                np.append(events.sender, events.receiver),
                np.tile(rows, 2),
                np.tile(counts, 2),
            )
        return self.teams.products(nodes, rows, counts)

    @cached_property
    def ordered_pairs(self) -> Groups:
        """The events grouped by sender and receiver."""
        keys = self.events.sender * self.shape[1] + self.events.receiver
        listed, codes = np.unique(keys, return_inverse=True)
        return Groups(codes, len(listed))

    @cached_property
    def event_slots(self) -> tuple[Array, Array]:
        """The slot of each event's pair, and of its reverse."""
        ends = self.events.sender, self.events.receiver
        return self.design.index.slots(*ends), self.design.index.reverse_slots(*ends)

    @cached_property
    def memo(self) -> dict[object, Any]:
        """What fits at different times can share."""
        return {}

    def risk_sets(self, baseline: str) -> RiskSets:
        """Those of a "common" baseline, or of one for each "sender"."""
        if baseline not in self.memo:
            self.memo[baseline] = RiskSets.of(self.design, self.events, baseline == "sender")
        return self.memo[baseline]

    def piece_at(self, pairs: EventLog) -> Array:
        """The piece that holds for each pair at its time, or -1 if it is not at risk."""
        pieces, slots = self.design.pieces, self.design.index.slots(pairs.sender, pairs.receiver)
        piece = pieces.timeline.row_at(slots, self.before_end(pairs.time))
        if (presence := self.design.index.presence) is not None:
            piece[~presence.holds(pairs.sender, pairs.receiver, self.before_end(pairs.time))] = -1
        return np.where(pieces.weight[piece] > 0, piece, -1)

    def event_weights(self) -> Array:
        """The weight of each event's piece, which holds any offset."""
        return self.design.pieces.weight[self.piece_at(self.events)]

    def slots(self, index: PairIndex, rows: slice) -> tuple[Array, Array]:
        """The same for some rows, under an index that may have isolated nodes."""
        if index.sender_types is self.design.index.sender_types:
            return self.event_slots[0][rows], self.event_slots[1][rows]
        ends = self.events.sender[rows], self.events.receiver[rows]
        return index.slots(*ends), index.reverse_slots(*ends)

    def node_sums(self, events: EventLog, weights: Array) -> tuple[Array, Array]:
        """Sum weights by sender and by receiver."""
        rows = np.bincount(events.sender, weights, self.shape[0]).astype(float, copy=False)
        columns = np.bincount(events.receiver, weights, self.shape[1]).astype(float, copy=False)
        return ((rows + columns) / 2,) * 2 if self.undirected else (rows, columns)

    def node_counts(self, local: Local) -> tuple[Array, Array]:
        """The effective number of events of each sender and each receiver."""
        rows, columns = local.margins.rows, local.margins.columns
        if self.amounts:
            rows, columns = self.node_sums(local.events, local.weights)
        factor = (1 + self.undirected) / local.weighting.roughness
        return rows * factor, columns * factor

    @cached_property
    def totals(self) -> tuple[Array, Array]:
        """The events of each sender and each receiver in the whole window."""
        sums = self.node_sums(self.events, self.events.weighted(np.ones(len(self.events))))
        return sums[0] * (1 + self.undirected), sums[1] * (1 + self.undirected)

    def local(self, weighting: Weighting) -> Local:
        """Weight the events."""
        rows = weighting.rows(self.events.time)
        events = self.events[rows]
        weights = weighting.weights(events.time)
        sent, received = self.node_sums(events, counted := events.weighted(weights))
        margins = Margins(sent, received, self.z[:, rows] @ counted)
        return Local(weighting, rows, events, weights, margins, weighting.roughness * self.unit)

    def at_risk(self, time: float) -> tuple[Array, Array]:
        """Mark the senders and the receivers that have a pair at risk at the time."""
        if not self.design.varies:
            return self._always_at_risk
        return _with_pairs(*self.design.at(self.before_end(time)))

    def before_end(self, times: Array | float) -> Any:
        """Move the window's last instant into the spans that stop there."""
        return np.minimum(times, np.nextafter(self.window[1], -np.inf))

    @cached_property
    def _always_at_risk(self) -> tuple[Array, Array]:
        return _with_pairs(self.design, self.design.pieces.weight)


def _with_pairs(design: PairDesign, weight: Array) -> tuple[Array, Array]:
    senders, receivers = (
        pair_counts(design.index, design.pieces, weight > 0, side, np.ones(n)) > 0.5
        for side, n in enumerate(design.index.shape[::-1])
    )
    return senders, receivers
