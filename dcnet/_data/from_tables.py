"""From the user's tables to one checked network."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError, counted, first_few, suggestion
from dcnet._data.attributes import (
    NodeTable,
    Spells,
    Timing,
    colouring_columns,
    fill_values,
    has_spells,
    node_ids,
    read_dyads,
    read_nodes,
    refuse_row_numbers,
)
from dcnet._data.events import EventColumns, drop_self_loops, read_events, select_rows
from dcnet._data.marks import WholeTable, read_marked
from dcnet._data.meaning import Ledger
from dcnet._data.network import Attributes, EventLog, Labels, Network, Options
from dcnet._data.window import cut_to_window
from dcnet._time.dates import TimeCode
from dcnet._values.columns import column, require_name
from dcnet._values.frames import require_frame
from dcnet._values.ids import distinct_ids, find_ids, gather_ids

_COUNTS = "counts="


@dataclass(frozen=True)
class Tables:
    """The user's tables, with the names of their special columns."""

    events: pd.DataFrame
    nodes: tuple[pd.DataFrame, pd.DataFrame] | None
    dyads: pd.DataFrame | None
    whole: WholeTable
    columns: tuple[Any, Any, Any] = ("sender", "receiver", "time")
    node: Any = "node"
    counts: Any = None
    spells: Spells = None
    time_step: Any = "auto"
    code: TimeCode = TimeCode()  # noqa: RUF009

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
        keywords = zip(
            ("sender", "receiver", "time", "node"), (*names["columns"], names["node"]), strict=True
        )
        for keyword, name in keywords:
            require_name(keyword, name)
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
        is_both = dyads is events and subset is not None and names["spells"] is None
        events = require_frame(events, "events")
        if not pd.api.types.is_hashable(counts := names["counts"]):
            events, names["counts"] = _with_counts(events, counts), _COUNTS
        whole = WholeTable(events, np.full(len(events), subset is None), scope)
        if subset is not None:
            whole.chosen[rows := select_rows(events, subset, scope)] = True
            events = events.iloc[rows]
        dyads = None if dyads is None else require_frame(dyads, "dyads")
        keys = [name for name in names["columns"][:2] if name in events.columns]
        if is_both and keys and dyads.duplicated(keys).any():
            dyads = events  # or the rows that a panel's subset leaves out would count as zeros
        tables = cls(events, nodes, dyads, whole, **names)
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
    if (
        getattr(counts, "ndim", 1) != 1
        or isinstance(counts, Set | Mapping)
        or len(counts) != len(events)
    ):
        raise InputError("counts must name a column of events, or have one value for each row.")
    if isinstance(counts, pd.Series) and not counts.index.equals(events.index):
        raise InputError("counts has another index than events. Add it to them, and pass its name.")
    return events.assign(**{_COUNTS: counts})


def read_network(
    tables: Tables,
    used: Mapping[str, Collection[str]],
    options: Options,
    window: Any,
    dyad_fill: Any,
    marks: Collection[tuple[Any, str | None]],
    ledger: Ledger,
) -> Network:
    """Check and code the tables. `used` lists the formula's columns by source.

    `marks` has the (weight, where) of each history term that has either.
    """
    notes = ledger.notes
    events = read_events(
        tables.events, tables.columns, tables.counts, tables.time_step, options, ledger, tables.code
    )
    timing = Timing(tables.spells, tables.columns[2], events.clock)
    sides = _read_sides(tables, events, timing, used, marks, options, notes)
    labels = Labels(sides[0].labels, sides[1].labels, events.clock, tables.columns)
    log = _code_events(events, sides, labels, options, notes)
    log = drop_self_loops(log, options, notes)
    dyads = None
    if tables.dyads is not None:
        dyads, is_panel = read_dyads(
            tables.dyads, sides, used["dyad"], timing, tables.counts, options, labels, notes
        )
        log = _drop_barred(log, dyads, len(labels.receivers), notes)
        if not used["dyad"] and options.risk_set == "all" and not is_panel:
            dyads = None
    seen = cut_to_window(log, window, events, options, ledger)
    check_size(len(labels.senders), len(labels.receivers), options)
    marked = None
    if marks:
        marked = read_marked(
            tables.whole, marks, tables.counts, sides, labels, seen.axis.window, options, notes
        )
    fill = fill_values(dyad_fill, used["dyad"])
    shown = colouring_columns(sides[:1] if options.one_mode else sides)
    return Network(
        events=seen.events,
        earlier=seen.earlier,
        senders=sides[0].attributes,
        receivers=sides[1].attributes,
        dyads=dyads,
        dyad_fill=fill,
        axis=seen.axis,
        options=options,
        labels=labels,
        counting=events.counting,
        node_columns=shown,
        changing=sides[0].changing + sides[1].changing,
        marked=marked,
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
    events: EventColumns,
    timing: Timing,
    used: Mapping[str, Collection[str]],
    marks: Collection[tuple[Any, str | None]],
    options: Options,
    notes: list[str],
) -> tuple[NodeTable, NodeTable]:
    def read(table: pd.DataFrame, names: Collection[str]) -> NodeTable:
        return read_nodes(table, tables.node, names, timing, options.missing)

    mentions = [[events.sender], [events.receiver]]
    for where in filter(None, (where for _, where in marks)):
        rows = tables.whole.factor(None, where, np.ones(1)) > 0
        for own, name in zip(mentions, tables.columns, strict=False):
            own.append(tables.whole.events[name][rows])
    if tables.dyads is not None:
        for k, keyword in enumerate(("sender", "receiver")):
            mentions[k].append(column(tables.dyads, tables.columns[k], "dyads", keyword))
    for table, own in zip(tables.nodes or (), mentions, strict=False):
        every = mentions[0] + mentions[1] if options.one_mode else own
        refuse_row_numbers(table, tables.node, {*used["sender"], *used["receiver"]}, every)
    if tables.nodes is None:
        groups = [mentions[0] + mentions[1]] if options.one_mode else mentions
        frames = [pd.DataFrame({tables.node: gather_ids(group)}) for group in groups]
    elif not options.one_mode and tables.nodes[0] is tables.nodes[1]:
        frames = _split_sides(tables.nodes[0], tables.node, mentions, notes)
    else:
        frames = list(tables.nodes)
    if options.one_mode:
        side = read(frames[0], sorted({*used["sender"], *used["receiver"]}))
        return side, side
    return read(frames[0], used["sender"]), read(frames[1], used["receiver"])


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
    events: EventColumns,
    sides: tuple[NodeTable, NodeTable],
    labels: Labels,
    options: Options,
    notes: list[str],
) -> EventLog:
    counted_rows = (
        np.ones(len(events.time), dtype=bool) if events.count is None else events.count > 0
    )
    ends = events.sender, events.receiver
    codes, unknown = zip(
        *(
            side.encode(
                ids, f"Column {name!r} of events", counted_rows & (options.missing == "raise")
            )
            for side, ids, name in zip(sides, ends, labels.columns, strict=False)
        ),
        strict=True,
    )
    log, n_strays = events.coded(*codes), 0
    if (strays := (unknown[0] | unknown[1]) & counted_rows).any():
        n_strays = EventLog(codes[0], codes[1], events.time, events.count)[strays].size
        ids = gather_ids([own[marks & strays] for own, marks in zip(ends, unknown, strict=True)])
        notes.append(
            f"Dropped {counted(n_strays, 'event')} of {counted(len(ids), 'id')} not in nodes "
            f"({first_few(ids)})."
        )
    keep = (log.sender >= 0) & (log.receiver >= 0)
    distinct_sides = sides[:1] if options.one_mode else sides
    if dropped := [label for side in distinct_sides for label in side.listed[side.code < 0]]:
        notes.append(
            f"Dropped {counted(len(dropped), 'node')} with missing attributes "
            f"({first_few(dropped)}) and their {counted(log[~keep].size - n_strays, 'event')}."
        )
    return log if keep.all() else log[keep]


def _drop_barred(log: EventLog, dyads: Attributes, n_receivers: int, notes: list[str]) -> EventLog:
    if dyads.barred is None:
        return log
    row = dyads.timeline.row_at(log.sender * n_receivers + log.receiver, log.time)
    barred = (row >= 0) & dyads.barred[row]
    notes.append(f"Dropped their {counted(log[barred].size, 'event')}.")
    return log[~barred]
