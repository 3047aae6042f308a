"""Compressing the pairs into types, exceptions and pieces, before any covariate is computed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Window
from dcnet._base.errors import InputError, counted
from dcnet._base.groups import Groups, Runs
from dcnet._base.memory import require_memory
from dcnet._base.timeline import Timeline, distinct, order_by, position_in, row_codes, starts_run
from dcnet._data.network import Attributes, Network
from dcnet._history.counts import Steps
from dcnet._history.decay import Fading, subdivide
from dcnet._history.stretches import cut_spans
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.presence import Presence

# A dyad table that lists this share of the pairs is cheaper as a table than as exceptions.
_DENSE_SHARE = 0.25
# One number of a running sum over dates costs about as much as this many cells of a table.
_SPELL_COST = 4
# A degree's change costs a number for each type at every product, or one for each node at every
# Newton step. With this many nodes of each type, the first is cheaper.
_NODES_A_TYPE = 8


@dataclass(frozen=True)
class Sources:
    """For some pairs at some times: their rows in the three tables, and their history counts.

    A dyad row of -1 means the fill value.
    """

    sender: Array
    receiver: Array
    dyad: Array | None
    history: dict[int, Array]

    def take(self, rows: Array) -> Sources:
        dyad = None if self.dyad is None else self.dyad[rows]
        history = {k: counts[rows] for k, counts in self.history.items()}
        return Sources(self.sender[rows], self.receiver[rows], dyad, history)

    def followed_by(self, other: Sources) -> Sources:
        dyad = None if self.dyad is None else np.append(self.dyad, other.dyad)  # type: ignore[arg-type]
        history = {k: np.append(counts, other.history[k]) for k, counts in self.history.items()}
        sender = np.append(self.sender, other.sender)
        return Sources(sender, np.append(self.receiver, other.receiver), dyad, history)


@dataclass(frozen=True)
class Layout:
    """The slots and pieces of a design.

    `sources` has a row for each piece at risk, which `at_risk` marks, and then, if the design
    changes in time, one for each event. `weights` counts the pairs behind each row, by their
    share of the window; events count nothing. Last come rows for the nodes' own pieces, if the
    design has degrees. `courses` has each side's nodes and bounds of those.
    """

    index: PairIndex
    pieces: Pieces
    at_risk: Array
    sources: Sources
    weights: Array
    courses: tuple[tuple[Array, Array], ...] = ()

    def design(self, z: Array, rest: Array, of_degrees: Array) -> tuple[PairDesign, Array]:
        """The design and the events' covariates, from those of the pieces and of the other rows."""
        design = PairDesign(self.index, self.pieces.with_z(z))
        if not self.courses:
            return design, rest
        terms = np.flatnonzero(of_degrees)
        sizes = np.cumsum([len(nodes) for nodes, _ in self.courses[::-1]])
        event_z, *of_sides = np.hsplit(rest, rest.shape[1] - sizes[::-1])
        sides = [
            (*own, x[terms] - z[terms, :1]) for own, x in zip(self.courses, of_sides, strict=True)
        ]
        return design.with_degrees(sides, terms), event_z.copy()

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes + self.sources.sender.nbytes + self.sources.receiver.nbytes


def require_room(
    index: PairIndex, n_pieces: int, n_terms: int, n_events: int, held: int = 0
) -> None:
    """Refuse a design that building and fitting cannot hold; `held` bytes are in place already."""
    require_memory(
        8.0 * (n_pieces * (3 * n_terms + 6) + n_events * (2 * n_terms + 4)),
        f"This design, with {index.sender_types.size:,} by {index.receiver_types.size:,} distinct "
        f"kinds of node, {counted(len(index.exceptions), 'exception')} and "
        f"{counted(n_events, 'event')},",
        "Nodes with equal attributes and spells share one row of the design, so round or bin "
        "continuous attributes and spell dates, or use fewer terms.",
        held,
    )


def lay_out(
    network: Network, history: dict[int, Steps], dense: bool = False, additive: bool = False
) -> Layout:
    """Find the types, exceptions and pieces. `dense` makes each node its own type.

    If the nodes' own histories are `additive`, they may get pieces of their own.
    """
    dyads, (n_senders, n_receivers) = network.dyads, network.shape
    risk_set = network.options.risk_set
    listed_only = dyads is not None and (risk_set == "dyads" or network.dyad_fill is None)
    if listed_only and risk_set == "all":
        _require_every_pair(network)
    if dyads is not None and not dense:
        dense = starts_run(dyads.timeline.key).sum() >= _DENSE_SHARE * n_senders * n_receivers
    tied = network.tied_pairs
    has_table = not (dense or listed_only) and tied is None
    has_degrees = additive and has_table and _suits_degrees(network)
    # Otherwise a node's history sets it apart from its type, unless only listed pairs are at risk.
    of_pairs = {k: steps for k, steps in history.items() if steps.side is None}
    dense |= len(of_pairs) < len(history) and risk_set == "all" and not has_degrees
    dense &= tied is None
    presence = _presence(network, has_degrees) if has_table and not dense else None

    def types(nodes: Attributes, n: int) -> Groups:
        if dense:
            return Groups(None, n)
        if risk_set == "dyads" or tied is not None:
            return Groups(np.zeros(n, dtype=np.int64), 1)
        return _types(nodes, None if presence else network.window)

    sender_types = types(network.senders, n_senders)
    one_mode = network.options.one_mode
    receiver_types = sender_types if one_mode else types(network.receivers, n_receivers)
    keys = [x[starts_run(x)] for x in (steps.timeline.key for steps in of_pairs.values())]
    if dyads is not None and not dense:
        keys.append(dyads.timeline.key)
    if network.excluded is not None and not dense:
        keys.append(network.excluded.key)
    exceptions = np.concatenate([np.empty(0, dtype=np.int64), *(keys if tied is None else [tied])])
    if one_mode:
        reverses = exceptions % n_senders * n_senders + exceptions // n_senders
        exceptions = np.concatenate([exceptions, reverses, np.arange(n_senders) * (n_senders + 1)])
    index = PairIndex(sender_types, receiver_types, distinct(exceptions), one_mode, presence)
    n_rows = [len(nodes.timeline.key) for nodes in (network.senders, network.receivers)]
    spells_a_pair = n_rows[0] / n_senders + n_rows[1] / n_receivers - 1
    require_room(index, int(index.n_slots * spells_a_pair), 1, len(network.events))
    layout = _Pieces(
        network, index, of_pairs if has_degrees else history, dense, listed_only
    ).lay_out()
    return _with_courses(layout, network, history) if has_degrees else layout


def _suits_degrees(network: Network) -> bool:
    """Whether cells are constant and few. Amounts need squares of pairs' rates: no sums."""
    sides = zip((network.senders, network.receivers), network.shape, strict=True)
    return network.counting == "events" and all(
        len(nodes.timeline.key) == n
        and _NODES_A_TYPE * _types(nodes, None).size <= max(network.shape)
        for nodes, n in sides
    )


def _with_courses(layout: Layout, network: Network, history: dict[int, Steps]) -> Layout:
    """Add the nodes' pieces, as copies of the first row. In all other pieces, degrees are zero."""
    events, presence, n_rows = network.events, layout.index.presence, len(layout.weights)
    assert presence is not None
    keys, counts = events.sender * network.shape[1] + events.receiver, {}
    for k, steps in history.items():
        if steps.side is None:  # a pair whose history has faded then follows its cell again
            counts[k] = steps.lookback.settled(layout.sources.history[k])
        else:
            counts[k] = np.append(np.zeros(len(layout.at_risk)), steps.at(keys, events.time))
    sources, courses = replace(layout.sources, history=counts), []
    for side, n in enumerate(network.shape):
        own = {k: steps for k, steps in history.items() if steps.side == side}
        nodes, start, stop, values = cut_spans(
            [*own.values()],
            [steps.of_nodes(n) for steps in own.values()],
            presence.spells(side),
            network.axis,
            distinct(events.time),
        )
        rows = sources.take(np.zeros(len(nodes), dtype=np.intp))
        rows.history.update(zip(own, values, strict=True))
        sources = sources.followed_by(rows)
        courses.append((nodes, np.stack([start, stop])))
    weights = np.pad(layout.weights, (0, len(sources.sender) - n_rows))
    return replace(layout, sources=sources, weights=weights, courses=tuple(courses))


def _presence(network: Network, is_needed: bool) -> Presence | None:
    """The nodes' entries and exits, if each has one spell and types for those would cost more."""
    sides, window = (network.senders, network.receivers), network.window
    lines = [nodes.timeline for nodes in sides]
    varies = is_needed or any(x.varies for x in lines)
    if not varies or tuple(len(x.key) for x in lines) != network.shape:
        return None
    spans = [np.clip([x.start, x.stop], *window) for x in lines]
    dates = distinct(np.concatenate([window, *(x.ravel() for x in spans)]))
    kinds, spells = ([_types(nodes, own).size for nodes in sides] for own in (None, window))
    cost = _SPELL_COST * (max(kinds) * len(dates) + sum(network.shape) + 5000)
    if spells[0] * spells[1] < cost and not is_needed:
        return None
    return Presence(dates, np.searchsorted(dates, spans[0]), np.searchsorted(dates, spans[1]))


def _types(nodes: Attributes, window: Window | None) -> Groups:
    """Nodes are of one type if they hold equal attributes, and in a window over equal spells."""
    timeline = nodes.timeline
    spans = [
        np.clip(t, *window) for t in (timeline.start, timeline.stop) if window and timeline.varies
    ]
    codes = row_codes([*nodes.values.values(), *spans], len(timeline.key))[0]
    first_rows = np.flatnonzero(starts_run(timeline.key))
    if len(first_rows) < len(codes):
        courses = [course.tobytes() for course in np.split(codes, first_rows[1:])]
        codes = pd.factorize(np.array(courses, dtype=object))[0]
    return Groups.of(codes, int(codes.max()) + 1)


def _require_every_pair(network: Network) -> None:
    assert network.dyads is not None
    listed, (n_senders, n_receivers) = distinct(network.dyads.timeline.key), network.shape
    lacking = n_senders * (n_receivers - network.options.drops_loops) - len(listed)
    has_spells = network.senders.timeline.varies or network.receivers.timeline.varies
    if lacking == 0 or has_spells or network.excluded is not None:
        return  # then only the pieces can tell which pairs are needed
    keys = np.arange(min(len(listed) + n_senders + 5, n_senders * n_receivers))
    i, j = np.divmod(np.setdiff1d(keys, listed), n_receivers)
    proper = network.options.has_pairs(i, j)
    raise _omission_error(network, i[proper][:5], j[proper][:5], lacking)


def _omission_error(network: Network, i: Array, j: Array, count: int) -> InputError:
    return InputError(
        f"dyads gives no value for {counted(count, 'pair')} at risk, for all or part of the "
        f"window, such as {network.labels.name_pairs(i[:5], j[:5])}. Add their rows, pass "
        'dyad_fill= with the value for omitted pairs, or risk_set="dyads" to leave them out.'
    )


@dataclass(frozen=True)
class _Pieces:
    """Cuts each slot's time into pieces and finds the table rows behind them."""

    network: Network
    index: PairIndex
    history: dict[int, Steps]
    dyads_in_table: bool
    listed_only: bool

    def lay_out(self) -> Layout:
        network, index = self.network, self.index
        lines = [network.senders.timeline, network.receivers.timeline, *self._pair_timelines]
        varies = bool(self.history or index.presence) or any(timeline.varies for timeline in lines)
        i, j = index.stand_ins()
        pairs = index.pair_counts()
        if index.presence is not None:  # a cell's pairs, by their share of the window
            elapsed = network.axis.elapsed(index.presence.dates)
            whole = index.under(index.presence.weighted((elapsed - elapsed[0]) / np.ptp(elapsed)))
            shares = index.table(whole.slot_totals(*map(np.ones, index.shape)))
            table = index.table(pairs)
            table[:] = shares * (shares > 1e-12 * table) * (table > 0)
        is_cell = np.arange(index.n_slots) < index.n_cells
        if network.options.drops_loops:
            pairs[~is_cell & (i == j)] = 0
        if network.tied_pairs is not None:
            pairs[is_cell] = 0
            index.own(pairs)[position_in(network.tied_pairs, index.exceptions) < 0] = 0
        owner, start, stop = Runs(None, index.n_slots), None, None
        if varies:
            slots, start, stop = self._cut(i, j, is_cell, np.flatnonzero(pairs))
            owner = Runs(slots, index.n_slots)
            i, j, is_cell, pairs = i[slots], j[slots], is_cell[slots], pairs[slots]
        sources, at_risk = self._locate(i, j, start, is_cell, pairs > 0)
        weight = at_risk.astype(np.int8)
        if network.options.undirected:
            weight[~is_cell & (i == j)] *= 2  # a loop has no second direction to share its rate
        sources, weights = sources.take(at_risk), pairs[at_risk]
        events = network.events
        if start is None or stop is None:
            self._require_at_risk(at_risk[index.slots(events.sender, events.receiver)])
            return Layout(index, Pieces(np.empty(0), weight, owner), at_risk, sources, weights)

        start, stop, slots, weight = start[at_risk], stop[at_risk], slots[at_risk], weight[at_risk]
        fading = {}
        for k, steps in self.history.items():
            if (own := steps.lookback).half_life is not None and own.levels is not None:
                fading[k] = Fading(sources.history[k], own.half_life, own.levels)
        if fading:
            parent, start, stop, counts = subdivide(start, stop, [*fading.values()], network.axis)
            seen = np.diff(network.axis.elapsed(np.stack([start, stop])), axis=0)[0] > 0
            parent, start, stop = parent[seen], start[seen], stop[seen]
            sources = sources.take(parent)
            slots, weight, weights = slots[parent], weight[parent], weights[parent]
            sources.history.update({k: x[seen] for k, x in zip(fading, counts, strict=True)})
        self._read_ages(sources, slots, start, stop)
        dates = np.empty(0) if index.presence is None else index.presence.dates
        # Most pieces stop where the next starts.
        apart = np.flatnonzero(stop != np.roll(start, -1))
        breaks, codes = np.unique(np.concatenate([start, stop[apart], dates]), return_inverse=True)
        span = np.stack([codes[: len(start)], np.roll(codes[: len(start)], -1)])
        span[1, apart] = codes[len(start) : len(start) + len(apart)]
        pieces = Pieces(np.empty(0), weight, Runs(slots, index.n_slots), span, breaks)
        no_cell = np.zeros(len(events), dtype=bool)
        of_events, possible = self._locate(
            events.sender, events.receiver, events.time, no_cell, ~no_cell
        )
        self._require_at_risk(possible)
        weights = weights * np.diff(network.axis.elapsed(np.stack([start, stop])), axis=0)[0]
        weights /= np.ptp(network.axis.elapsed(np.array(network.window)))
        weights = np.append(weights, np.zeros(len(events)))
        at_risk = np.ones(len(start), dtype=bool)
        return Layout(index, pieces, at_risk, sources.followed_by(of_events), weights)

    def _read_ages(self, sources: Sources, slots: Array, start: Array, stop: Array) -> None:
        """A time since the last event is that of the piece's middle."""
        for k, steps in self.history.items():
            if steps.lookback.grows:
                keys = np.concatenate([[-1], self.index.exceptions])
                keys = keys[np.maximum(slots + 1 - self.index.n_cells, 0)]
                middle = (start + stop) / 2
                sources.history[k] = steps.of_rows(steps.rows_at(keys, start), middle)
                if self.network.axis.stepped:  # that is the age at the start of the middle's step
                    sources.history[k] += middle % 1 - 0.5

    @property
    def _pair_timelines(self) -> list[Timeline]:
        dyads, excluded = self.network.dyads, self.network.excluded
        return [x for x in (dyads and dyads.timeline, excluded) if isinstance(x, Timeline)]

    def _keys(self, i: Array, j: Array, own_rows: Array) -> Array:
        """The pairs' keys; -1, which matches no row, for those that stand in for a whole cell."""
        return np.where(own_rows, i.astype(np.int64) * self.index.shape[1] + j, -1)

    def _history_keys(self, steps: Steps, i: Array, j: Array, is_cell: Array) -> Array:
        return self._keys(i, j, ~is_cell | (self.dyads_in_table and steps.side is not None))

    def _cut(self, i: Array, j: Array, is_cell: Array, slots: Array) -> tuple[Array, Array, Array]:
        """The slot, start and stop of each stretch in which nothing about a slot changes."""
        network = self.network
        i, j = i[slots], j[slots]
        skipped = is_cell[slots] & (self.index.presence is not None)
        asked = [
            (network.senders.timeline, np.where(skipped, -1, i)),
            (network.receivers.timeline, np.where(skipped, -1, j)),
        ]
        listed = self._keys(i, j, ~is_cell[slots] | self.dyads_in_table)
        asked += [(timeline, listed) for timeline in self._pair_timelines]
        cuts = [(np.arange(len(slots)), np.full(len(slots), end)) for end in network.window]
        changes = [timeline.cuts(wanted) for timeline, wanted in asked if timeline.varies]
        for steps in self.history.values():
            keys = self._history_keys(steps, i, j, is_cell[slots])
            changes.append(steps.cuts(keys, network.axis, distinct(network.events.time)))
        for owner, time in changes:
            inside = (time > network.window[0]) & (time < network.window[1])
            cuts.append((owner[inside], time[inside]))
        owner, time = (np.concatenate(parts) for parts in zip(*cuts, strict=True))
        order = order_by(owner, time)
        owner, time = owner[order], time[order]
        elapsed = network.axis.elapsed(time)
        first = np.flatnonzero((owner[1:] == owner[:-1]) & (elapsed[1:] > elapsed[:-1]))
        return slots[owner[first]], time[first], time[first + 1]

    def _locate(
        self, i: Array, j: Array, times: Array | None, is_cell: Array, wanted: Array
    ) -> tuple[Sources, Array]:
        """The rows behind the pairs at the times, and whether they are at risk then."""
        network = self.network
        sender, receiver = (
            nodes.timeline.row_at(codes, times) if nodes.timeline.varies else codes
            for nodes, codes in ((network.senders, i), (network.receivers, j))
        )
        if self.index.presence is not None:  # then a node's only row has its number
            sender, receiver = np.where(is_cell, i, sender), np.where(is_cell, j, receiver)
        at_risk = wanted & (sender >= 0) & (receiver >= 0)
        dyad = None
        if self._pair_timelines:
            keys = self._keys(i, j, ~is_cell | self.dyads_in_table)
        if network.excluded is not None:
            at_risk &= network.excluded.row_at(keys, times) < 0
        if network.dyads is not None:
            dyad = network.dyads.timeline.row_at(keys, times)
            if self.listed_only:
                if network.options.risk_set == "all":
                    self._require_listed(i, j, at_risk & (dyad < 0), keys)
                at_risk &= dyad >= 0
            if network.dyads.barred is not None:
                at_risk &= ~((dyad >= 0) & network.dyads.barred[dyad])
        history = {
            k: steps.at(self._history_keys(steps, i, j, is_cell), np.asarray(times))
            for k, steps in self.history.items()
        }
        return Sources(sender, receiver, dyad, history), at_risk

    def _require_listed(self, i: Array, j: Array, omitted: Array, keys: Array) -> None:
        if not self.dyads_in_table and (cells := omitted & (keys < 0)).any():
            raise self._unlisted_cell_error(i[cells], j[cells])
        if omitted.any():
            pairs = np.divmod(distinct(keys[omitted]), self.index.shape[1])
            raise _omission_error(self.network, *pairs, len(pairs[0]))

    def _unlisted_cell_error(self, i: Array, j: Array) -> InputError:
        """Name real pairs of the first cell that needs dyad values and has none."""
        index = self.index
        senders, receivers = (
            np.flatnonzero(types.listed() == types[node])[:1000]
            for types, node in ((index.sender_types, i[0]), (index.receiver_types, j[0]))
        )
        i, j = np.repeat(senders, len(receivers)), np.tile(receivers, len(senders))
        in_cell = index.slots(i, j) < index.n_cells
        return _omission_error(self.network, i[in_cell], j[in_cell], int(in_cell.sum()))

    def _require_at_risk(self, possible: Array) -> None:
        if not possible.all():
            network = self.network
            outside = network.events[~possible]
            clock = network.labels.clock
            when = clock.to_index(clock.nameable_step(outside.time[:1]))[0]
            by_step = " (read at each step's own time)" * network.axis.stepped
            raise InputError(
                f"{counted(outside.size, 'event')} lie outside the risk set: "
                f"{network.labels.name_pairs(outside.sender, outside.receiver)}, the first at "
                f"{when}. A pair is at risk only in [start, stop) of its spells{by_step} and, with "
                'risk_set="dyads", only if dyads lists it. Extend the tables or drop the events.'
            )
