"""Checking the events table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._data.meaning import Ledger, read_counting, row_sizes
from dcnet._data.network import EventLog, Labels, Options
from dcnet._time.axis import Axis
from dcnet._time.clock import Clock
from dcnet._time.dates import TimeCode, digit_dates_note
from dcnet._time.time_step import with_step
from dcnet._values.columns import as_floats, column, event_counts, missing_error, unusable
from dcnet._values.ids import absent_ids, code_ids

_LARGEST_TIME = 1e100


@dataclass(frozen=True)
class EventTable:
    """Every row of the table, with its nodes not coded yet, and NaN for what is missing.

    `chosen` marks the rows of the subset, `has_place` those with both ids and a time, and
    `complete` those that also have any count. `binned` times were finer than their steps.
    """

    sender: pd.Series
    receiver: pd.Series
    time: Array
    count: Array | None
    chosen: Array
    has_place: Array
    complete: Array
    clock: Clock
    binned: bool
    counting: str


def _typed_times(time: pd.Series, chosen: Array, code: TimeCode, label: str) -> pd.Series:
    """The times of all rows, unless some outside the subset cannot be read."""
    try:
        return code.read(time, label, strict=True)
    except InputError:
        if chosen.all():
            raise
        return code.read(time.where(chosen), label, strict=True)


def _counts(values: pd.Series, chosen: Array, amounts: bool | None) -> Array:
    """Outside the subset, what is no count is taken as missing."""
    counts = np.empty(len(values))
    counts[chosen] = event_counts(values[chosen], values.name, amounts)
    others = as_floats(pd.to_numeric(values[~chosen].astype(object), errors="coerce"))
    counts[~chosen] = np.where(others >= 0, others, np.nan)
    return counts


def read_events(
    events: pd.DataFrame,
    names: tuple[Any, Any, Any],
    counts: Any,
    chosen: Array,
    time_step: Any,
    code: TimeCode,
    options: Options,
    ledger: Ledger,
    groups: Any = None,
) -> EventTable:
    """Check the sender, receiver, time and counts columns. The whole table shows the step."""
    sender, receiver, time = (
        column(events, name, "events", keyword)
        for name, keyword in zip(names, ("sender", "receiver", "time"), strict=True)
    )
    if len(set(names)) < 3:
        raise InputError(f"sender, receiver and time must be three columns; got {names}.")
    label = f"Column {names[2]!r} of events"
    time = _typed_times(time, chosen, code, label)
    gaps = {names[0]: absent_ids(sender), names[1]: absent_ids(receiver), names[2]: unusable(time)}
    has_place, count = ~np.logical_or.reduce(list(gaps.values())), None
    if counts is not None:
        count = _counts(column(events, counts, "events", "counts"), chosen, options.amounts)
        gaps[counts] = ~np.isfinite(count)
    if groups is not None:
        absent = absent_ids(column(events, groups, "events", "groups"))
        gaps[groups] = gaps.get(groups, False) | (absent & chosen)
    for name, gap in gaps.items():
        if options.missing == "raise" and (gap & chosen).any():
            raise missing_error(name, "events", events.index[gap & chosen])
    complete = ~np.logical_or.reduce(list(gaps.values()))
    known = None if count is None else count[chosen & complete]
    if not (chosen & complete if known is None else known).any():
        raise InputError("There are no events to fit. Check the table, subset= and counts=.")
    counting = read_counting(known, options.amounts, ledger)
    time = time if has_place.all() else time[has_place]
    ledger.notes += filter(None, [digit_dates_note(time, label)])
    clock = Clock.of(time, code)
    times = np.full(len(events), np.nan)
    times[has_place] = clock.to_floats(time, "time")
    if (unreal := has_place & ~(np.abs(times) < _LARGEST_TIME)).any():
        if (unreal & chosen).any():
            raise InputError(f"{label} holds {time.max()}, which is no real time. Correct its row.")
        times[unreal], has_place, complete = np.nan, has_place & ~unreal, complete & ~unreal
    sizes = row_sizes(count, counting)
    n_events = has_place.sum() if sizes is None else sizes[has_place].sum()
    clock, binned = with_step(clock, times[has_place], n_events, time_step), False
    if isinstance(time_step, str) and time_step == "auto":
        steps = "continuous time" if clock.step is None else f"steps of {clock.describe_step()}"
        ledger.guess("time_step", steps)
    if clock.step is not None:
        positions = clock.in_steps(times)
        values, times = pd.unique(positions[has_place]), np.floor(positions) + 0.5
        binned = bool(np.abs(values - clock.nameable_step(values)).max() > 1e-9)
    return EventTable(
        sender, receiver, times, count, chosen, has_place, complete, clock, binned, counting
    )


def read_pairs(pairs: pd.DataFrame, labels: Labels, axis: Axis, table: str = "pairs") -> EventLog:
    """Code pairs and times that a fit is asked about, in their given order."""
    names, standard = labels.columns, ("sender", "receiver", "time")
    if set(standard) <= set(pairs) and not set(names) <= set(pairs):
        names = standard
    sender, receiver, time = (column(pairs, name, table) for name in names)
    remedy = "The model has effects only for the nodes that it was fitted to."
    return EventLog(
        code_ids(sender, labels.senders, f"Column {names[0]!r} of {table}", remedy),
        code_ids(receiver, labels.receivers, f"Column {names[1]!r} of {table}", remedy),
        axis.step_at(labels.clock.inside(time, axis.limits, f"Column {names[2]!r} of {table}")),
    )
