"""Checking the tables of nodes and of dyads."""

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few
from dcnet._base.timeline import Timeline, distinct, starts_run
from dcnet._data.network import Attributes, Labels, Options
from dcnet._time.clock import Clock
from dcnet._values.columns import (
    as_floats,
    column,
    holds_numbers,
    missing_error,
    plain_values,
    unusable,
)
from dcnet._values.ids import absent_ids, code_ids, distinct_ids, find_ids, gather_ids

Spells = tuple[Any, Any] | None

_ID_NAMES = ("node", "nodes", "node_id", "id")
_MAX_COLOURED_LEVELS = 300


@dataclass(frozen=True)
class NodeTable:
    """One side's nodes. `listed` has every id given, and `code` its number, or -1 if dropped.

    `first_rows` has the first row of each node that is kept. `changing` names the columns in
    which some node has several values.
    """

    listed: pd.Index
    code: Array
    attributes: Attributes
    first_rows: pd.DataFrame
    changing: tuple[str, ...]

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


def has_spells(table: pd.DataFrame | None, spells: Spells) -> bool:
    """Whether a table has any of the columns that bound rows in time."""
    return table is not None and any(name in table.columns for name in spells or ())


@dataclass(frozen=True)
class Timing:
    """What says when a table's rows hold: its `spells` columns, or else its `time` column."""

    spells: Spells
    time: Any
    clock: Clock

    def is_panel(self, table: pd.DataFrame, keys: Array) -> bool:
        """Whether each row holds for one step: the table has times, and repeats its keys."""
        if has_spells(table, self.spells) or self.time not in table.columns:
            return False
        return len(distinct(keys)) < len(keys)


def _panel_spans(table: pd.DataFrame, name: str, timing: Timing) -> tuple[Array, Array]:
    label = f"Column {timing.time!r} of {name}"
    if timing.clock.step is None:
        raise InputError(
            f"{name} has duplicated rows and the column {timing.time!r}, so it is a panel, but the "
            "events' times have no step. Pass time_step=, number irregular waves 1, 2, 3, or "
            "give the rows spells=(start, stop)."
        )
    steps = np.floor(timing.clock.to_floats(column(table, timing.time, name), label))
    if (absent := ~np.isfinite(steps)).any():
        raise InputError(
            f"{label} is missing in rows {first_few(table.index[absent])}. Give each row a time."
        )
    return steps, steps + 1


def _spans(table: pd.DataFrame, name: str, timing: Timing, is_panel: bool) -> tuple[Array, Array]:
    if is_panel:
        return _panel_spans(table, name, timing)
    spells, clock = timing.spells, timing.clock
    bounds = [np.full(len(table), -np.inf), np.full(len(table), np.inf)]
    if spells is not None and has_spells(table, spells):
        for k, bound in enumerate(spells):
            if bound is not None:
                values = column(table, bound, name, "spells")
                times = clock.to_floats(values, f"Column {bound!r} of {name}")
                bounds[k] = np.where(np.isnan(times), bounds[k], times)
    if (backwards := bounds[0] >= bounds[1]).any():
        raise InputError(
            f"Rows {first_few(table.index[backwards])} of {name} do not stop after they start "
            f"(columns {spells}). A spell is [start, stop); correct or remove them."
        )
    return bounds[0], bounds[1]


def _clash_error(timeline: Timeline, table: str, offenders: str, is_panel: bool) -> InputError:
    if is_panel:
        return InputError(
            f"{table} has duplicated rows within one step for {offenders}. Keep one row for each "
            "step, or check time_step=."
        )
    if timeline.varies:
        return InputError(
            f"The spells in {table} overlap for {offenders}. "
            "End each row no later than the next one starts."
        )
    return InputError(
        f"{table} has duplicated rows for {offenders}. Keep one row for each, "
        "or, if the rows hold at different times, add the events' time column or pass "
        "spells=(start, stop)."
    )


def read_nodes(
    nodes: pd.DataFrame, node: Any, used: Collection[str], timing: Timing, missing: str
) -> NodeTable:
    """Check one side's nodes and keep the attributes that the formula uses."""
    ids = node_ids(nodes, node)
    listed = distinct_ids(ids)
    position = find_ids(ids, listed)
    is_panel = timing.is_panel(nodes, position)
    start, stop = _spans(nodes, "nodes", timing, is_panel)
    order = np.lexsort((start, position))
    timeline = Timeline(position[order], start[order], stop[order])
    if len(clash := timeline.clashes()):
        raise _clash_error(
            timeline, "nodes", first_few(listed[np.unique(timeline.key[clash])]), is_panel
        )
    complete = np.ones(len(listed), dtype=bool)
    for name in used:
        gaps = np.unique(position[unusable(column(nodes, name, "nodes"))])
        if len(gaps) and missing == "raise":
            raise missing_error(name, "nodes", listed[gaps], "node")
        complete[gaps] = False
    code = np.where(complete, np.cumsum(complete) - 1, -1)
    rows = order[complete[position[order]]]
    if len(rows) == 0:
        raise InputError("nodes has no complete row. Check the table and the formula's columns.")
    values = {name: plain_values(nodes[name].iloc[rows]) for name in used}
    timeline = Timeline(code[position[rows]], start[rows], stop[rows])
    first_rows = nodes.iloc[rows[starts_run(timeline.key)]].drop(columns=[node], errors="ignore")
    changing: tuple[str, ...] = ()
    if len(later := np.flatnonzero(~starts_run(timeline.key))):
        now, before = (
            nodes.iloc[rows[later - k]].astype(str).fillna("").to_numpy() for k in (0, 1)
        )
        changing = tuple(map(str, nodes.columns[(now != before).any(axis=0)]))
    attributes = Attributes(timeline, values).in_whole_steps(timing.clock)
    return NodeTable(listed, code, attributes, first_rows, changing)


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


def read_dyads(
    dyads: pd.DataFrame,
    sides: tuple[NodeTable, NodeTable],
    used: Collection[str],
    timing: Timing,
    counts: Any,
    options: Options,
    labels: Labels,
    notes: list[str],
) -> tuple[Attributes, bool]:
    """Check the dyads and keep the covariates that the formula uses; say if they are a panel."""
    codes = []
    for name, keyword, side in zip(labels.columns, ("sender", "receiver"), sides, strict=False):
        ids = column(dyads, name, "dyads", keyword)
        if (absent := absent_ids(ids)).any():
            raise InputError(
                f"Column {name!r} of dyads is missing in rows {first_few(dyads.index[absent])}. "
                "Give each row both ids, or remove it."
            )
        codes.append(side.encode(ids, f"Column {name!r} of dyads", options.missing == "raise"))
    (i, no_sender), (j, no_receiver) = codes
    if n_unknown := (no_sender | no_receiver).sum():
        notes.append(
            f"Dropped {counted(n_unknown, 'row')} of dyads with ids that are not in nodes."
        )
    rows = np.flatnonzero((i >= 0) & (j >= 0) & ((i != j) | (not options.drops_loops)))
    if len(rows) == 0:
        raise InputError("dyads lists no pair of the network. Add its rows, or leave it out.")
    is_panel = timing.is_panel(dyads, (i * len(labels.receivers) + j)[rows])
    start, stop = _spans(dyads, "dyads", timing, is_panel)
    barred = np.zeros(len(dyads), dtype=bool)
    # An unknown count is not a count of zero.
    for name in [*used, *[counts] * (is_panel and counts in dyads.columns)]:
        gaps = rows[unusable(column(dyads, name, "dyads"))[rows]]
        if len(gaps) == len(rows) or (len(gaps) and options.missing == "raise"):
            raise missing_error(name, "dyads", dyads.index[gaps])
        barred[gaps] = True
    if barred.any():
        notes.append(
            f"Dropped {counted(barred.sum(), 'row')} of dyads with missing values, as not at risk."
        )
    i, j = i[rows], j[rows]
    if options.undirected:
        rows, i, j = _both_orders(dyads[list(used)], rows, i, j, start, stop)
    n_receivers = len(labels.receivers)
    order = np.lexsort((start[rows], i * n_receivers + j))
    rows = rows[order]
    timeline = Timeline((i * n_receivers + j)[order], start[rows], stop[rows])
    if len(clash := timeline.clashes()):
        pairs = np.divmod(np.unique(timeline.key[clash]), n_receivers)
        raise _clash_error(timeline, "dyads", labels.name_pairs(*pairs), is_panel)
    # Barred rows never reach the formula; they borrow a complete row's values.
    source = np.where(barred[rows], rows[np.argmin(barred[rows])], rows)
    values = {name: plain_values(dyads[name].iloc[source]) for name in used}
    attributes = Attributes(timeline, values, barred[rows] if barred.any() else None)
    return attributes.in_whole_steps(timing.clock), is_panel


def _both_orders(
    values: pd.DataFrame, rows: Array, i: Array, j: Array, start: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """Add each row's mirror image, unless the table already has it with equal values."""
    content = [start[rows], stop[rows], *(pd.factorize(values[name])[0][rows] for name in values)]
    given = pd.MultiIndex.from_arrays([i, j, *content])
    lacking = ~pd.MultiIndex.from_arrays([j, i, *content]).isin(given)
    return np.append(rows, rows[lacking]), np.append(i, j[lacking]), np.append(j, i[lacking])


def fill_values(dyad_fill: Any, used: Collection[str]) -> dict[str, Any] | None:
    """The value of each used covariate for pairs that the dyads omit."""
    if dyad_fill is None:
        return None
    fill = {
        name: dyad_fill.get(name) if isinstance(dyad_fill, dict) else dyad_fill for name in used
    }
    for name, value in fill.items():
        if not pd.api.types.is_scalar(value) or unusable(pd.Series([value]))[0]:
            raise InputError(
                f"dyad_fill gives {value!r} for {name!r}. Pass one finite value, "
                "or a dictionary with one for each dyads column in the formula."
            )
    return {name: getattr(value, "item", lambda v=value: v)() for name, value in fill.items()}
