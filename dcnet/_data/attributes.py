"""Checking the table of nodes."""

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few
from dcnet._base.timeline import Timeline, distinct, starts_run
from dcnet._data.network import Attributes
from dcnet._data.timing import Timing, clash_error
from dcnet._time.lags import Lag, Lagged, Name, column_of
from dcnet._values.columns import (
    as_floats,
    column,
    holds_numbers,
    missing_error,
    plain_values,
    unusable,
)
from dcnet._values.ids import absent_ids, code_ids, distinct_ids, find_ids, gather_ids

_ID_NAMES = ("node", "nodes", "node_id", "id")
_MAX_COLOURED_LEVELS = 300


@dataclass(frozen=True)
class NodeTable:
    """One side's nodes. `listed` has every id given, and `code` its number, or -1 if dropped.

    `first_rows` has the first row of each node that is kept. `changing` names the columns in
    which some node has several values. `gaps` has the rows that kept nodes lost to missing values.
    `lagged` has all rows as lag() reads them.
    """

    listed: pd.Index
    code: Array
    attributes: Attributes
    first_rows: pd.DataFrame
    changing: tuple[str, ...]
    gaps: Timeline | None
    lagged: Lagged

    @property
    def labels(self) -> pd.Index:
        return self.listed[self.code >= 0].rename("node")

    def encode(self, ids: pd.Series, source: str, needed: Array | bool) -> tuple[Array, Array]:
        """Code the ids of another table, and mark unknown ones, which are errors if `needed`."""
        found = find_ids(ids, self.listed)
        if ((unknown := found < 0) & needed).any():
            remedy = 'Add them to nodes, name the id column with node=, or pass missing="drop".'
            code_ids(ids[unknown & needed], self.listed, source, remedy)
        return found if (self.code >= 0).all() else np.append(self.code, -1)[found], unknown


def _ids_are_the_index(nodes: pd.DataFrame, node: Any) -> bool:
    return node not in nodes.columns and node in ("node", nodes.index.name)


def refuse_row_numbers(
    nodes: pd.DataFrame, node: Any, used: Collection[str], mentions: list[pd.Series]
) -> None:
    """Row numbers are no ids if a column that the formula does not use would serve as well."""
    rows = pd.RangeIndex(len(nodes))
    if not (_ids_are_the_index(nodes, node) and nodes.index.equals(rows)):
        return
    for name, values in nodes.items():
        is_named = str(name).strip().lower() in _ID_NAMES
        if not is_named and (name in used or not _could_be_ids(values, mentions)):
            continue
        if list(values) != list(rows):
            raise InputError(
                f"nodes has no column 'node', and its index only numbers the rows. Did you mean "
                f"{name!r}? Pass node={name!r}, or add a column 'node'."
            )


def _could_be_ids(values: pd.Series, mentions: list[pd.Series]) -> bool:
    if not values.map(pd.api.types.is_scalar).all() or not values.is_unique or values.hasnans:
        return False
    mentioned = pd.Series(gather_ids(mentions))
    own, numbered = (find_ids(mentioned, x) >= 0 for x in (pd.Index(values), values.index))
    return bool(own.any() and own.sum() >= numbered.sum())


def node_ids(nodes: pd.DataFrame, node: Any) -> pd.Series:
    """The id column of a node table or, without it, the index."""
    if _ids_are_the_index(nodes, node):
        ids = pd.Series(nodes.index.to_flat_index())
    else:
        ids = column(nodes, node, "nodes", "node")
    if (absent := absent_ids(ids)).any():
        raise InputError(
            f"Column {node!r} of nodes has no id in rows {first_few(nodes.index[absent])}. "
            "Give each row an id, or remove it."
        )
    return ids


def read_nodes(
    nodes: pd.DataFrame,
    node: Any,
    used: Collection[Name],
    events: tuple[pd.Series, Array],
    timing: Timing,
    missing: str,
) -> NodeTable:
    """Check one side's nodes and keep the attributes that the formula uses.

    `events` has this side's ids in the events, and their times.
    """
    ids = node_ids(nodes, node)
    listed = distinct_ids(ids)
    position = find_ids(ids, listed)
    is_dated = timing.has_times(nodes)
    if is_dated and len(listed) == len(nodes):
        codes = find_ids(events[0], listed)
        is_dated = timing.time not in used and timing.dates_single_rows(
            nodes, "nodes", position, (codes[codes >= 0], events[1][codes >= 0]), "error"
        )
    start, stop = timing.spans(nodes, "nodes", is_dated)
    if is_dated:
        start, stop = timing.finer_spans(nodes, "nodes", position, used) or (start, stop)
    order = np.lexsort((start, position))
    timeline = Timeline(position[order], start[order], stop[order])
    if len(clash := timeline.clashes()):
        names = first_few(listed[np.unique(timeline.key[clash])])
        raise clash_error(timeline, "nodes", names, is_dated)
    absent = {name: unusable(column(nodes, column_of(name), "nodes"))[order] for name in used}
    lags = {name: absent.pop(name) for name in used if isinstance(name, Lag)}
    lagged = timing.lagged(timeline, "nodes", lags, is_dated, False)
    pieces, lacking = lagged.timeline, np.zeros(len(lagged.own), dtype=bool)
    for name, gap in absent.items():
        lacking |= gap[lagged.own] & ~lagged.blank
        if lacking.any() and missing == "raise":
            raise missing_error(name, "nodes", listed[np.unique(pieces.key[lacking])], "node")
    whole = ~lacking & ~lagged.blank
    kept = np.bincount(pieces.key[whole], minlength=len(listed)) > 0
    code = np.where(kept, np.cumsum(kept) - 1, -1)

    def coded(chosen: Array) -> Timeline:
        return Timeline(code[pieces.key[chosen]], pieces.start[chosen], pieces.stop[chosen])

    rows, gaps, stays = order[lagged.own[whole]], None, kept[pieces.key]
    if (lost := lacking & stays).any():
        gaps = Attributes(coded(lost)).in_whole_steps(timing.clock).timeline
        count = len(distinct(lagged.own[lost]))
        timing.notes.append(
            f"Dropped {counted(count, 'row')} of nodes with missing values, as not at risk."
        )
    if len(rows) == 0:
        cause = f" None has a value for {first_few(map(str, lags), quote=False)}." * bool(lags)
        raise InputError(
            f"nodes has no complete row.{cause} Check the table and the formula's columns."
        )
    values = {
        name: plain_values(nodes[column_of(name)].iloc[order[lagged.rows_for(name)[whole]]])
        for name in used
    }
    timeline, lagged = coded(whole), lagged.part(coded(stays), stays)
    first_rows = nodes.iloc[rows[starts_run(timeline.key)]].drop(columns=[node], errors="ignore")
    changing: tuple[str, ...] = ()
    if len(later := np.flatnonzero(~starts_run(timeline.key))):
        now, before = (
            nodes.iloc[rows[later - k]].astype(str).fillna("").to_numpy() for k in (0, 1)
        )
        changing = tuple(map(str, nodes.columns[(now != before).any(axis=0)]))
    attributes = Attributes(timeline, values).in_whole_steps(timing.clock)
    return NodeTable(listed, code, attributes, first_rows, changing, gaps, lagged)


def colouring_columns(sides: Sequence[NodeTable]) -> dict[str, Any]:
    """The attributes that are numbers or have few levels, for the sides one after the other."""
    frames = [side.first_rows.loc[:, ~side.first_rows.columns.duplicated()] for side in sides]
    columns: dict[str, Any] = {}
    for name in dict.fromkeys(name for frame in frames for name in frame):
        parts = [
            frame[name] if name in frame else pd.Series([None] * len(frame)) for frame in frames
        ]
        values = parts[0] if len(parts) == 1 else pd.concat([part.astype(object) for part in parts])
        if holds_numbers(values):
            columns[str(name)] = as_floats(values)
            continue
        with contextlib.suppress(TypeError):  # cells such as lists
            codes, levels = pd.factorize(values)
            names = pd.Index([str(level) for level in levels[: _MAX_COLOURED_LEVELS + 1]])
            if len(levels) <= _MAX_COLOURED_LEVELS and names.is_unique:
                columns[str(name)] = pd.Categorical.from_codes(codes, names)
    return columns
