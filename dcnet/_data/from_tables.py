"""From the user's tables to one checked network."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few, suggestion
from dcnet._data.attributes import (
    NodeTable,
    colouring_columns,
    node_ids,
    read_nodes,
    refuse_row_numbers,
)
from dcnet._data.dyads import DyadTable, fill_values, read_dyads
from dcnet._data.events import EventTable, read_events
from dcnet._data.marks import read_marked
from dcnet._data.meaning import Ledger
from dcnet._data.members import Pairs, as_shares, id_codes, in_groups, require_one_time
from dcnet._data.network import Attributes, EventLog, Labels, Network, Options
from dcnet._data.risk import RiskSet
from dcnet._data.roles import assign_roles
from dcnet._data.selection import Selector
from dcnet._data.timing import Spells, Timing, has_spells
from dcnet._time.dates import TimeCode
from dcnet._time.lags import Lag, Name, column_of
from dcnet._values.columns import column, require_name
from dcnet._values.frames import require_frame
from dcnet._values.ids import absent_ids, distinct_ids, find_ids, gather_ids

_COUNTS = "counts="
_Sides = tuple[NodeTable, NodeTable]


@dataclass(frozen=True)
class Tables:
    """The user's tables, with the names of their special columns. The subset is `chosen`.

    Events that were made from a table of members keep those `pairs`.
    """

    events: pd.DataFrame
    nodes: tuple[pd.DataFrame, pd.DataFrame] | None
    dyads: pd.DataFrame | None
    chosen: Array
    selector: Selector
    columns: tuple[Any, Any, Any] = ("sender", "receiver", "time")
    node: Any = "node"
    counts: Any = None
    spells: Spells = None
    time_step: Any = "auto"
    code: TimeCode = TimeCode()  # noqa: RUF009
    groups: Any = None
    pairs: Pairs | None = None

    @classmethod
    def of(
        cls,
        events: Any,
        nodes: Any,
        dyads: Any,
        subset: Any,
        options: Options,
        scope: Mapping[str, Any],
        **names: Any,
    ) -> Tables:
        """Check the kinds of the tables. `scope` has the user's variables."""
        keywords = dict(zip(("sender", "receiver", "time"), names["columns"], strict=True))
        for keyword, name in (keywords | {x: names[x] for x in ("node", "groups")}).items():
            require_name(keyword, name)
        if isinstance(events, Pairs):
            events, names["pairs"] = events.events, events
        if isinstance(nodes, tuple | list):
            if options.one_mode or len(nodes) != 2:
                raise InputError(
                    "nodes must be one DataFrame; a (senders, receivers) pair of them needs "
                    'network="bipartite".'
                )
            # One object for both sides would stand for a single table.
            nodes = tuple(require_frame(side, "nodes").copy(deep=False) for side in nodes)
        elif nodes is not None:
            nodes = (require_frame(nodes, "nodes"),) * 2
        events = require_frame(events, "events")
        if not pd.api.types.is_hashable(counts := names["counts"]):
            events, names["counts"] = _with_counts(events, counts), _COUNTS
        selector = Selector(events, names["columns"][2], names["code"], scope)
        chosen = np.full(len(events), subset is None)
        if subset is not None:
            chosen[rows := selector.positions(subset)] = True
            if len(again := rows[pd.Index(rows).duplicated()]):  # labels may name a row twice
                events = pd.concat([events, events.iloc[again]])
                chosen = np.append(chosen, chosen[again])
                selector = replace(selector, events=events)
        dyads = None if dyads is None else require_frame(dyads, "dyads")
        tables = cls(events, nodes, dyads, chosen, selector, **names)
        if options.risk_set == "dyads" and dyads is None:
            raise InputError('risk_set="dyads" needs the table of pairs at risk: pass dyads=.')
        if tables.spells is not None:
            tables._check_spells()
        return tables

    def _check_spells(self) -> None:
        spells = self.spells
        if not isinstance(spells, tuple | list) or len(spells) != 2:
            raise InputError(f"spells={spells!r} must name two columns, (start, stop).")
        for name in spells:
            require_name("spells", name)
        tables = [table for table in (*(self.nodes or ()), self.dyads) if table is not None]
        if not any(has_spells(table, spells) for table in tables):
            names = [name for table in tables for name in table.columns]
            raise InputError(
                f"Neither nodes nor dyads has the columns spells={spells!r}."
                f"{suggestion(spells[0], names)} Add them to the table that changes in time."
            )

    @cached_property
    def spare_dyads(self) -> Array:
        """If the dyads repeat the events row for row, those outside the subset may be flawed."""
        assert self.dyads is not None
        dyads, events = self.dyads, self.events
        repeats = not self.chosen.all() and all(
            name in dyads.columns
            and dyads[name].reset_index(drop=True).equals(events[name].reset_index(drop=True))
            for name in self.columns
        )
        return ~self.chosen if repeats else np.zeros(len(self.dyads), dtype=bool)

    def formula_columns(self) -> dict[str, list[str]]:
        """The columns that a formula can name, by their source."""
        senders, receivers = self.nodes or (None, None)
        sources = {"sender": senders, "receiver": receivers, "dyad": self.dyads}
        names = {
            source: [] if table is None else [c for c in table.columns if isinstance(c, str)]
            for source, table in (*sources.items(), ("event", self.events))
        }
        names["dyad"] = [name for name in names["dyad"] if name not in self.columns[:2]]
        return names


def _with_counts(events: pd.DataFrame, counts: Any) -> pd.DataFrame:
    is_column = getattr(counts, "ndim", 1) == 1 and not isinstance(counts, Set | Mapping)
    if not is_column or len(counts) != len(events):
        raise InputError("counts must name a column of events, or have one value for each row.")
    if isinstance(counts, pd.Series) and not counts.index.equals(events.index):
        raise InputError("counts has another index than events. Add it to them, and pass its name.")
    is_foreign = type(counts).__module__.startswith(("polars", "pyarrow"))
    return events.assign(**{_COUNTS: np.asarray(counts) if is_foreign else counts})


def read_network(
    tables: Tables,
    used: Mapping[str, Collection[Name]],
    options: Options,
    window: Any,
    dyad_fill: Any,
    history: Collection[tuple[Any, str | None]],
    ledger: Ledger,
) -> Network:
    """Check and code the tables. `used` lists the formula's columns by source.

    `history` has the (weight, where) of each history term.
    """
    notes, chosen, frame = ledger.notes, tables.chosen, tables.events
    counts, groups, time_step = tables.counts, tables.groups, tables.time_step
    if tables.pairs:
        for weight, where in history:
            tables.pairs.check_marks(weight, where)
    table = read_events(
        frame, tables.columns, counts, chosen, time_step, tables.code, options, ledger, groups
    )
    marks = {
        key: None if key[1] is None else tables.selector.matching(key[1], "where")
        for key in history
        if key != (None, None)
    }
    named = np.any([chosen & table.complete, *(x for x in marks.values() if x is not None)], axis=0)
    timing = Timing(tables.spells, tables.columns[2], table, options, notes)
    if table.clock.step and any(isinstance(x, Lag) for names in used.values() for x in names):
        steps = table.clock.describe_step()
        ledger.guess("time_step", f"steps of {steps}, which k in lag() and lead() counts")
    sides = _read_sides(tables, table, named, timing, used, options)
    labels = Labels(sides[0].labels, sides[1].labels, table.clock, tables.columns)
    log, lost_nodes = _code_events(table, sides, labels, options, tables.pairs)
    group = None if groups is None else id_codes(frame[groups])
    if group is not None and tables.pairs and tables.pairs.fractional:
        log = replace(log, count=as_shares(log, group, chosen, options))
    spells = sides[0].attributes.timeline, sides[1].attributes.timeline
    risk = RiskSet(options, len(labels.receivers), spells, (sides[0].gaps, sides[1].gaps))
    risk = replace(risk, lagged=(sides[0].lagged, sides[1].lagged))
    is_filled, fill = dyad_fill is not None, fill_values(dyad_fill, used["dyad"])
    listed = _read_dyads(
        tables, table, log, sides, used["dyad"], is_filled, timing, options, labels
    )
    if listed is not None:
        lacking = listed.lacking if listed.lacking.any() else None
        risk = replace(
            risk,
            dyads=Attributes(listed.timeline, {}, lacking).in_whole_steps(table.clock),
            exhaustive=options.risk_set == "dyads" or not is_filled,
            n_dated_rows=len(listed.table) * listed.is_dated,
            lagged=(*risk.lagged, listed.lagged),
        )
    reads_history = any(where is None for _, where in history)
    roles = assign_roles(table, log, lost_nodes, risk, window, reads_history, labels, ledger)
    check_size(len(labels.senders), len(labels.receivers), options)
    dyads = None
    if listed is not None:
        times = table.clock.nameable_step(np.nan_to_num(log.time))
        keys, left_out = np.where(table.has_place, risk.keys(log), -1), ~chosen & roles.is_panel
        barred = listed.barred(keys, times, left_out, counts, options.missing, notes)
        dyads = listed.attributes(barred, fill).in_whole_steps(table.clock)
    if tables.nodes is None and options.effects != "both" and not roles.is_panel:
        ends = (table.sender, log.sender), (table.receiver, log.receiver)
        if len(ids := gather_ids([own[(code < 0) & table.complete] for own, code in ends])):
            notes.append(
                f"Left out {counted(len(ids), 'node')} with no event in the subset "
                f"({first_few(ids)}); nodes= keeps them at risk."
            )
    marked = None
    if marks:
        marked = read_marked(frame, table, log, roles, marks, counts, sides, labels, options, notes)
    events, earlier = roles.split(log)
    if group is not None:
        rows = roles.modelled
        require_one_time(frame[groups][rows], group[rows], log.time[rows])
        events = in_groups(log[rows], group[rows], len(labels.receivers), options)
    return Network(
        events=events,
        earlier=earlier,
        senders=sides[0].attributes,
        receivers=sides[1].attributes,
        dyads=dyads,
        dyad_fill=fill,
        axis=roles.axis,
        options=options,
        labels=labels,
        counting=table.counting,
        node_columns=colouring_columns(sides[:1] if options.one_mode else sides),
        changing=sides[0].changing + sides[1].changing,
        marked=marked,
        excluded=roles.excluded,
    )


def check_size(n_senders: int, n_receivers: int, options: Options) -> None:
    """Refuse a network that is too small for the model."""
    total = n_senders if options.one_mode else n_senders + n_receivers
    if total < 3:
        raise InputError(
            f"The network has {counted(total, 'node')}; the model needs at least three nodes. "
            "Check the sender and receiver columns."
        )


def _read_sides(
    tables: Tables,
    events: EventTable,
    named: Array,
    timing: Timing,
    used: Mapping[str, Collection[Name]],
    options: Options,
) -> _Sides:
    """Without a table of nodes, they are those of the dyads and of the `named` rows of events."""
    ends = events.sender, events.receiver

    def read(table: pd.DataFrame, names: Collection[Name], side: int) -> NodeTable:
        rows = events.has_place if timing.has_times(table) else slice(0)
        seen = ends[side][rows], events.time[rows]
        return read_nodes(table, tables.node, names, seen, timing, options.missing)

    both = sorted({*used["sender"], *used["receiver"]}, key=str)
    mentions = [[ids if named.all() else ids[named]] for ids in ends]
    if tables.dyads is not None:
        for k, keyword in enumerate(("sender", "receiver")):
            ids = column(tables.dyads, tables.columns[k], "dyads", keyword)
            mentions[k].append(ids[~tables.spare_dyads])
    for table, own in zip(tables.nodes or (), mentions, strict=False):
        every = mentions[0] + mentions[1] if options.one_mode else own
        refuse_row_numbers(table, tables.node, set(map(column_of, both)), every)
    if tables.nodes is None:
        groups = [mentions[0] + mentions[1]] if options.one_mode else mentions
        frames = [pd.DataFrame({tables.node: gather_ids(group)}) for group in groups]
    elif not options.one_mode and tables.nodes[0] is tables.nodes[1]:
        frames = _split_sides(tables.nodes[0], tables.node, mentions, timing.notes)
    else:
        frames = list(tables.nodes)
    if options.one_mode:
        side = read(frames[0], both, 0)
        return side, side
    return read(frames[0], used["sender"], 0), read(frames[1], used["receiver"], 1)


def _split_sides(
    nodes: pd.DataFrame, node: Any, mentions: list[list[pd.Series]], notes: list[str]
) -> list[pd.DataFrame]:
    """Divide one table of bipartite nodes by the side on which each appears."""
    ids = node_ids(nodes, node)
    listed = distinct_ids(ids)
    position = find_ids(ids, listed)
    sends, receives = (
        np.isin(position, find_ids(pd.Series(gather_ids(group)), listed)) for group in mentions
    )
    if (both := sends & receives).any():
        raise InputError(
            f"Nodes {first_few(ids[both].unique())} both send and receive, so one table cannot "
            "give their side of a bipartite network. Pass nodes=(senders, receivers), or use "
            'network="directed".'
        )
    if len(idle := ids[~sends & ~receives].unique()):
        notes.append(
            f"Left out {counted(len(idle), 'node')} with no event to show their side "
            f"({first_few(idle)}); nodes=(senders, receivers) keeps them."
        )
    return [nodes[sends], nodes[receives]]


def _code_events(
    table: EventTable, sides: _Sides, labels: Labels, options: Options, pairs: Pairs | None
) -> tuple[EventLog, list[tuple[Array, str, str]]]:
    """Code every row. With that come the rows whose nodes are lost, the reason and a note."""
    needed = table.chosen & table.complete & (True if table.count is None else table.count > 0)
    ends, strict = (table.sender, table.receiver), needed & (options.missing == "raise")
    (i, no_sender), (j, no_receiver) = (
        side.encode(ids, pairs.source if pairs else f"Column {name!r} of events", strict)
        for side, ids, name in zip(sides, ends, labels.columns, strict=False)
    )
    ids = gather_ids([ends[0][no_sender & needed], ends[1][no_receiver & needed]])
    note = f"Dropped {{}} of {counted(len(ids), 'id')} not in nodes ({first_few(ids)})."
    lost = [(no_sender | no_receiver, "for ids not in nodes", note)]
    dropped = [x for side in sides[: 2 - options.one_mode] for x in side.listed[side.code < 0]]
    note = (
        f"Dropped {counted(len(dropped), 'node')} with missing attributes ({first_few(dropped)}) "
        "and their {}."
    )
    log = EventLog(i, j, table.time, table.count)
    return log, [*lost, ((i < 0) | (j < 0), "for missing covariates", note)]


def _read_dyads(
    tables: Tables,
    events: EventTable,
    log: EventLog,
    sides: _Sides,
    used: Collection[Name],
    is_filled: bool,
    timing: Timing,
    options: Options,
    labels: Labels,
) -> DyadTable | None:
    """The dyads, unless they say nothing that the model needs."""
    if (dyads := tables.dyads) is None:
        return None
    spare, codes, lost = tables.spare_dyads, [], np.zeros(len(dyads), dtype=bool)
    ends = events.sender, events.receiver
    for name, side, own in zip(labels.columns, sides, ends, strict=False):
        ids, strict = dyads[name], options.missing == "raise"
        if strict and (absent := absent_ids(ids) & ~spare).any():
            raise InputError(
                f"Column {name!r} of dyads is missing in rows {first_few(dyads.index[absent])}. "
                "Give each row both ids, or remove it."
            )
        # An id that the events have only outside the subset need not be a node.
        needed = ~spare
        if not events.chosen.all():
            is_unused = ~events.chosen & ~own.isin(own[events.chosen].unique()) & events.has_place
            unused = distinct_ids(own[is_unused])
            needed &= find_ids(ids, unused) < 0 if len(unused) else True
        found, unknown = side.encode(ids, f"Column {name!r} of dyads", strict & needed)
        codes.append(found)
        lost |= unknown & needed
    if lost.any():
        timing.notes.append(
            f"Dropped {counted(lost.sum(), 'row')} of dyads with ids that are not in nodes."
        )
    happened = events.has_place & options.has_pairs(log.sender, log.receiver)
    happened &= True if log.count is None else log.count > 0
    pairs, dated = (codes[0], codes[1]), log[happened & timing.has_times(dyads)]
    table = read_dyads(dyads, pairs, spare, used, dated, is_filled, timing, options, labels)
    return table if used or options.risk_set == "dyads" or table.is_dated else None
