"""The events behind history terms that weight them, or keep only some."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few
from dcnet._data.attributes import NodeTable
from dcnet._data.events import EventTable
from dcnet._data.network import EventLog, Labels, Marked, Options
from dcnet._data.roles import Roles
from dcnet._values.columns import as_floats, column, holds_numbers, missing_error, unusable
from dcnet._values.ids import absent_ids


def _factor(frame: pd.DataFrame, weight: Any, rows: Array, counts: Array | None) -> Array:
    """What one event of each of the marked rows adds to a history term."""
    if weight is None:
        return 1.0 * rows
    values = column(frame, weight, "events", "weight")
    numbers = as_floats(values) if holds_numbers(values) or values.dtype.kind == "b" else None
    if numbers is None or (numbers[rows] < 0).any():
        odd = values if numbers is None else values[numbers < 0]
        raise InputError(
            f"weight={weight!r} holds {first_few(odd.unique(), 3)}. Weights are numbers "
            "of 0 or more; give other kinds of event a term of their own with where=."
        )
    if counts is not None and np.array_equal(numbers[rows], counts[rows], equal_nan=True):
        return 1.0 * rows  # the term adds up the counts already
    return np.where(rows, numbers, 0)


def read_marked(
    frame: pd.DataFrame,
    table: EventTable,
    log: EventLog,
    roles: Roles,
    wanted: Mapping[tuple[Any, str | None], Array | None],
    counts: Any,
    sides: tuple[NodeTable, NodeTable],
    labels: Labels,
    options: Options,
    notes: list[str],
) -> Marked:
    """The rows that feed any term. `wanted` has the rows that each (weight, where) matches."""
    log = replace(log, count=log.weighted(np.ones(len(log))))
    factors = {}
    for key, own in wanted.items():
        matched = roles.feed if own is None else own & (log.count != 0)
        factors[key] = _factor(frame, key[0], matched, table.count)
    feeds = np.any([x != 0 for x in factors.values()], axis=0)
    lacking = np.any([~np.isfinite(x) for x in factors.values()], axis=0)
    unknown = (log.sender < 0) | (log.receiver < 0)
    if options.missing == "raise":
        weights = [weight for weight, _ in wanted if weight is not None]
        gaps = {name: absent_ids(frame[name]) for name in labels.columns[:2]}
        gaps |= {labels.columns[2]: np.isnan(log.time), counts: ~table.complete}
        for name, gap in (gaps | {x: lacking & unusable(frame[x]) for x in weights}).items():
            if (gap & feeds).any():
                raise missing_error(name, "events", frame.index[gap & feeds])
        for side, name in zip(sides, labels.columns, strict=False):
            side.encode(frame[name][feeds & unknown], f"Column {name!r} of events", True)
    # The subset's own incomplete rows are reported already.
    lost = ~table.complete | unknown
    if count := (feeds & np.where(lost, ~table.chosen, lacking)).sum():
        notes.append(f"History terms skip {counted(count, 'row')} with missing values or ids.")
    is_usable = table.complete & options.has_pairs(log.sender, log.receiver)
    rows = np.flatnonzero((roles.feed | feeds) & is_usable)
    rows = rows[np.argsort(log.time[rows], kind="stable")]
    words = {
        word for _, where in wanted for word in re.findall(r"(?<=`)[^`]+(?=`)|\w+", where or "")
    }
    names = (words | {weight for weight, _ in wanted}) - {*labels.columns, counts}
    return Marked(
        log[rows],
        roles.modelled[rows],
        {key: np.nan_to_num(x[rows], posinf=0) for key, x in factors.items()},
        {name: frame[name].to_numpy()[rows] for name in frame.columns.unique() if name in names},
    )
