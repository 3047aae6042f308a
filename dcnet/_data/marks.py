"""The events behind history terms that weight them, or keep only some."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Window
from dcnet._base.errors import InputError, counted, first_few
from dcnet._data.attributes import NodeTable
from dcnet._data.events import matching_rows
from dcnet._data.network import EventLog, Labels, Marked, Options
from dcnet._values.columns import as_floats, column, event_counts, holds_numbers, missing_error
from dcnet._values.ids import absent_ids


@dataclass(frozen=True)
class WholeTable:
    """All events, with those that `subset` chose marked. `scope` has the user's variables."""

    events: pd.DataFrame
    chosen: Array
    scope: Mapping[str, Any]

    def factor(self, weight: Any, where: str | None, counts: Array) -> Array:
        """What one event of each row adds to a history term. `where` looks beyond the subset."""
        counted_rows = self.chosen
        if where is not None:
            counted_rows = matching_rows(self.events, where, "where", self.scope)
        if weight is None:
            return 1.0 * counted_rows
        values = column(self.events, weight, "events", "weight")
        numbers = as_floats(values) if holds_numbers(values) or values.dtype.kind == "b" else None
        if numbers is None or (numbers[counted_rows] < 0).any():
            odd = values if numbers is None else values[numbers < 0]
            raise InputError(
                f"weight={weight!r} holds {first_few(odd.unique(), 3)}. Weights are numbers "
                "of 0 or more; give other kinds of event a term of their own with where=."
            )
        return np.where(counted_rows & (counts != 0), numbers, 0)


def read_marked(
    whole: WholeTable,
    wanted: Collection[tuple[Any, str | None]],
    counts: Any,
    sides: tuple[NodeTable, NodeTable],
    labels: Labels,
    window: Window,
    options: Options,
    notes: list[str],
) -> Marked:
    """Code the rows that are modelled, or that feed any of the wanted (weight, where) pairs."""
    table, (*ends, time_name) = whole.events, labels.columns
    count = np.ones(len(table))
    if counts is not None:
        count = event_counts(column(table, counts, "events"), counts, options.amounts)
    factors = {key: whole.factor(*key, count) for key in wanted}
    rows = np.flatnonzero(
        (whole.chosen | np.any([x != 0 for x in factors.values()], axis=0)) & (count != 0)
    )
    table, count, chosen = table.iloc[rows], count[rows], whole.chosen[rows]
    time = labels.clock.to_floats(table[time_name], f"Column {time_name!r} of events")
    time = time if labels.clock.step is None else np.floor(time) + 0.5
    gaps = {name: absent_ids(table[name]) for name in ends}
    gaps |= {time_name: ~np.isfinite(time), counts: ~np.isfinite(count)}
    # The model's own incomplete rows are reported already.
    lost = np.any(list(gaps.values()), axis=0)
    reported = lost & chosen
    gaps |= {key[0]: ~np.isfinite(x[rows]) for key, x in factors.items() if key[0] is not None}
    for name, gap in gaps.items():
        if options.missing == "raise" and gap.any():
            raise missing_error(name, "events", table.index[gap])
    (sender, no_sender), (receiver, no_receiver) = (
        side.encode(table[name], f"Column {name!r} of events", options.missing == "raise")
        for side, name in zip(sides, ends, strict=True)
    )
    unread = np.any(list(gaps.values()), axis=0) | ((no_sender | no_receiver) & ~chosen)
    if n_unread := (unread & ~reported).sum():
        notes.append(f"History terms skip {counted(n_unread, 'row')} with missing values or ids.")
    kept = (
        ~lost & (sender >= 0) & (receiver >= 0) & ((sender != receiver) | (not options.drops_loops))
    )
    order = np.flatnonzero(kept)[np.argsort(time[kept], kind="stable")]
    words = {
        word for _, where in wanted for word in re.findall(r"(?<=`)[^`]+(?=`)|\w+", where or "")
    }
    names = (words | {weight for weight, _ in wanted}) - {*labels.columns, counts}
    return Marked(
        EventLog(sender, receiver, time, count)[order],
        (chosen & (time >= window[0]) & (time <= window[1]))[order],
        {key: np.nan_to_num(x[rows[order]], posinf=0) for key, x in factors.items()},
        {name: table[name].to_numpy()[order] for name in table.columns.unique() if name in names},
    )
