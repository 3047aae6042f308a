"""Checking the events table and cutting it to the window."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._data.clock import Clock
from dcnet._data.columns import column, event_counts, missing_error, unusable
from dcnet._data.dates import typed_times
from dcnet._data.ids import absent_ids, code_ids
from dcnet._data.network import EventLog, Labels, Options
from dcnet._errors import InputError, counted
from dcnet._typing import Array, Window


@dataclass(frozen=True)
class EventColumns:
    """Complete events whose nodes are not coded yet."""

    sender: pd.Series
    receiver: pd.Series
    time: Array
    count: Array | None
    clock: Clock

    def coded(self, sender: Array, receiver: Array) -> EventLog:
        """The events in order of time, under the given node codes."""
        log = EventLog(sender, receiver, self.time, self.count)
        if (self.time[1:] >= self.time[:-1]).all():
            return EventLog(sender, receiver, self.time.copy(), self.count)
        return log[np.argsort(self.time)]


def select_rows(events: pd.DataFrame, subset: Any) -> pd.DataFrame:
    """Apply `subset`: a boolean mask, or index labels."""
    if subset is None:
        return events
    try:
        return events.loc[subset]
    except (KeyError, IndexError, ValueError, TypeError, pd.errors.IndexingError) as error:
        raise InputError(
            f"subset does not select rows of events ({error}). "
            "Pass one True or False for each row, or index labels."
        ) from error


def read_events(
    events: pd.DataFrame, names: tuple[Any, Any, Any], counts: Any, missing: str, notes: list[str]
) -> EventColumns:
    """Check the sender, receiver, time and counts columns."""
    sender, receiver, time = (
        column(events, name, "events", keyword)
        for name, keyword in zip(names, ("sender", "receiver", "time"), strict=True)
    )
    if len(set(names)) < 3:
        raise InputError(f"sender, receiver and time must be three columns; got {names}.")
    time = typed_times(time, f"Column {names[2]!r} of events")
    gaps = {names[0]: absent_ids(sender), names[1]: absent_ids(receiver), names[2]: unusable(time)}
    count = None
    if counts is not None:
        count = event_counts(column(events, counts, "events", "counts"), counts)
        gaps[counts] = ~np.isfinite(count)
    for name, gap in gaps.items():
        if missing == "raise" and gap.any():
            raise missing_error(name, "events", events.index[gap])
    keep = ~np.logical_or.reduce(list(gaps.values()))
    if not keep.all():
        notes.append(f"Dropped {counted((~keep).sum(), 'row')} of events with missing values.")
    if count is not None:
        keep &= count > 0
        count = count[keep]
    if not keep.any():
        raise InputError("There are no events to fit. Check the table, subset= and counts=.")
    if not keep.all():
        sender, receiver, time = sender[keep], receiver[keep], time[keep]
    clock = Clock.of(time)
    return EventColumns(sender, receiver, clock.to_floats(time, "time"), count, clock)


def drop_self_loops(log: EventLog, options: Options, notes: list[str]) -> EventLog:
    """Remove events from a node to itself, unless they are kept."""
    if not options.drops_loops or not (loops := log.sender == log.receiver).any():
        return log
    notes.append(
        f"Dropped {counted(log[loops].total, 'self-loop')}; "
        'self_loops="keep" puts them in the model.'
    )
    return log[~loops]


def cut_to_window(
    log: EventLog, window: Any, clock: Clock, notes: list[str]
) -> tuple[EventLog, EventLog, Window]:
    """Split off the events in the window and those before it."""
    if len(log) == 0:
        raise InputError(f"No events are left to fit. {' '.join(notes)}")
    ends = [log.time[0], log.time[-1]]
    if window is not None:
        if isinstance(window, str) or not pd.api.types.is_list_like(window) or len(window) != 2:
            raise InputError(f"window={window!r} must be a pair, (start, stop).")
        for k, end in enumerate(window):
            if end is not None:
                ends[k] = clock.to_floats(end, "window")[0]
    start, stop = float(ends[0]), float(ends[1])
    if not (np.isfinite(stop - start) and stop > start):
        cause = "All events share one time" if window is None else f"window={window!r}"
        raise InputError(
            f"{cause}, so the window has no finite, positive length. "
            "Pass window=(start, stop) with start before stop."
        )
    first, last = np.searchsorted(log.time, start), np.searchsorted(log.time, stop, "right")
    inside = log[first:last]
    if len(inside) == 0:
        span = clock.describe_window((log.time[0], log.time[-1]))
        raise InputError(f"There are no events in window={window!r}; they run from {span}.")
    if len(inside) < len(log):
        notes.append(
            f"Left out {counted(log.total - inside.total, 'event')} outside the window; "
            "earlier ones still feed history terms."
        )
    return inside, log[:first], (start, stop)


def read_pairs(pairs: pd.DataFrame, labels: Labels, window: Window) -> EventLog:
    """Code pairs and times that a fit is asked about, in their given order."""
    standard = "sender", "receiver", "time"
    names = (
        standard
        if set(standard) <= set(pairs) and not set(labels.columns) <= set(pairs)
        else labels.columns
    )
    sender, receiver, time = (column(pairs, name, "pairs") for name in names)
    remedy = "The model has effects only for the nodes that it was fitted to."
    return EventLog(
        code_ids(sender, labels.senders, f"Column {names[0]!r} of pairs", remedy),
        code_ids(receiver, labels.receivers, f"Column {names[1]!r} of pairs", remedy),
        labels.clock.inside(time, window, f"Column {names[2]!r} of pairs"),
    )
