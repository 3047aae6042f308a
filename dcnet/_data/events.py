"""Checking the events table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted
from dcnet._data.axis import Axis
from dcnet._data.clock import Clock
from dcnet._data.columns import column, event_counts, missing_error, unusable
from dcnet._data.dates import typed_times
from dcnet._data.ids import absent_ids, code_ids
from dcnet._data.network import EventLog, Labels, Options
from dcnet._data.time_step import with_step


@dataclass(frozen=True)
class EventColumns:
    """Complete rows whose nodes are not coded yet. `binned` times were finer than their steps."""

    sender: pd.Series
    receiver: pd.Series
    time: Array
    count: Array | None
    clock: Clock
    binned: bool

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
    events: pd.DataFrame,
    names: tuple[Any, Any, Any],
    counts: Any,
    time_step: Any,
    options: Options,
    notes: list[str],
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
        count = event_counts(column(events, counts, "events", "counts"), counts, options.amounts)
        gaps[counts] = ~np.isfinite(count)
    for name, gap in gaps.items():
        if options.missing == "raise" and gap.any():
            raise missing_error(name, "events", events.index[gap])
    keep = ~np.logical_or.reduce(list(gaps.values()))
    if not keep.all():
        notes.append(f"Dropped {counted((~keep).sum(), 'row')} of events with missing values.")
    if count is not None:
        count = count[keep]
    if not keep.any() or (count is not None and not count.any()):
        raise InputError("There are no events to fit. Check the table, subset= and counts=.")
    if not keep.all():
        sender, receiver, time = sender[keep], receiver[keep], time[keep]
    clock = Clock.of(time)
    times = clock.to_floats(time, "time")
    clock, binned = with_step(clock, times, time_step), False
    if clock.step is not None:
        positions = clock.in_steps(times)
        values, times = pd.unique(positions), np.floor(positions) + 0.5
        binned = bool(np.abs(values - clock.nameable_step(values)).max() > 1e-9)
    return EventColumns(sender, receiver, times, count, clock, binned)


def drop_self_loops(log: EventLog, options: Options, notes: list[str]) -> EventLog:
    """Remove events from a node to itself, unless they are kept."""
    if not options.drops_loops or not (loops := log.sender == log.receiver).any():
        return log
    if count := log[loops].size:
        notes.append(
            f'Dropped {counted(count, "self-loop")}; self_loops="keep" puts them in the model.'
        )
    return log[~loops]


def read_pairs(pairs: pd.DataFrame, labels: Labels, axis: Axis) -> EventLog:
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
        axis.step_at(labels.clock.inside(time, axis.limits, f"Column {names[2]!r} of pairs")),
    )
