"""Checking the events table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few
from dcnet._data.meaning import Ledger, read_counting, row_sizes
from dcnet._data.network import EventLog, Labels, Options
from dcnet._time.axis import Axis
from dcnet._time.clock import Clock
from dcnet._time.dates import TimeCode, digit_dates_note
from dcnet._time.time_step import with_step
from dcnet._values.columns import column, event_counts, holds_numbers, missing_error, unusable
from dcnet._values.ids import absent_ids, code_ids

_LARGEST_TIME = 1e100


@dataclass(frozen=True)
class EventColumns:
    """Complete rows whose nodes are not coded yet. `binned` times were finer than their steps."""

    sender: pd.Series
    receiver: pd.Series
    time: Array
    count: Array | None
    clock: Clock
    binned: bool
    counting: str

    def coded(self, sender: Array, receiver: Array) -> EventLog:
        """The events in order of time, under the given node codes."""
        log = EventLog(sender, receiver, self.time, self.count)
        if (self.time[1:] >= self.time[:-1]).all():
            return EventLog(sender, receiver, self.time.copy(), self.count)
        return log[np.argsort(self.time)]


def select_rows(events: pd.DataFrame, subset: Any, names: Mapping[str, Any]) -> Array:
    """The positions that a query, a mask or index labels select. A query finds @x in `names`."""
    positions = pd.Series(np.arange(len(events)), events.index)
    if isinstance(subset, str):
        return np.flatnonzero(matching_rows(events, subset, "subset", names))
    try:
        if not (callable(subset) or isinstance(subset, slice) or np.ndim(subset) == 1):
            raise TypeError(f"it is {subset!r:.40}")
        if callable(subset):
            subset = subset(events)
        is_aligned = not isinstance(subset, slice) and len(subset) == len(events) > 2
        if is_aligned and holds_numbers(marks := pd.Series(subset)) and marks.isin([0, 1]).all():
            subset = marks == 1 if isinstance(subset, pd.Series) else (marks == 1).to_numpy()
        return positions.loc[subset].to_numpy()
    except (KeyError, IndexError, ValueError, TypeError, pd.errors.IndexingError) as error:
        raise InputError(
            f"subset does not select rows of events ({error}). Pass a query such as "
            "'year > 2000', one True or False for each row, or index labels."
        ) from error


def matching_rows(
    events: pd.DataFrame, query: str, keyword: str, names: Mapping[str, Any]
) -> Array:
    """Mark the rows for which a pandas query holds."""
    own = {name: names[name] for name in re.findall(r"@(\w+)", query) if name in names}
    try:
        marks = events.eval(query, engine="python", local_dict=own, global_dict={})
        if not (isinstance(marks, pd.Series) and marks.dropna().isin([0, 1]).all()):
            raise TypeError("it does not give True or False for each row")
    except Exception as error:  # the query is the user's code
        raise InputError(
            f"{keyword}={query!r} cannot be evaluated: {error}. The events' columns are "
            f"{first_few(list(events.columns), 10)}; write it as \"kind == 'call'\"."
        ) from error
    return (marks == 1).to_numpy(dtype=bool, na_value=False)


def read_events(
    events: pd.DataFrame,
    names: tuple[Any, Any, Any],
    counts: Any,
    time_step: Any,
    options: Options,
    ledger: Ledger,
    code: TimeCode,
) -> EventColumns:
    """Check the sender, receiver, time and counts columns."""
    sender, receiver, time = (
        column(events, name, "events", keyword)
        for name, keyword in zip(names, ("sender", "receiver", "time"), strict=True)
    )
    if len(set(names)) < 3:
        raise InputError(f"sender, receiver and time must be three columns; got {names}.")
    label = f"Column {names[2]!r} of events"
    time = code.read(time, label, strict=True)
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
        ledger.notes.append(
            f"Dropped {counted((~keep).sum(), 'row')} of events with missing values."
        )
    if count is not None:
        count = count[keep]
    if not keep.any() or (count is not None and not count.any()):
        raise InputError("There are no events to fit. Check the table, subset= and counts=.")
    if not keep.all():
        sender, receiver, time = sender[keep], receiver[keep], time[keep]
    ledger.notes += filter(None, [digit_dates_note(time, label)])
    clock = Clock.of(time, code)
    times = clock.to_floats(time, "time")
    if not np.abs(times).max() < _LARGEST_TIME:
        raise InputError(f"{label} holds {time.max()}, which is no real time. Correct its row.")
    counting = read_counting(count, options.amounts, ledger)
    n_events = len(times) if (sizes := row_sizes(count, counting)) is None else sizes.sum()
    clock, binned = with_step(clock, times, n_events, time_step), False
    if isinstance(time_step, str) and time_step == "auto":
        steps = "continuous time" if clock.step is None else f"steps of {clock.describe_step()}"
        ledger.guess("time_step", steps)
    if clock.step is not None:
        positions = clock.in_steps(times)
        values, times = pd.unique(positions), np.floor(positions) + 0.5
        binned = bool(np.abs(values - clock.nameable_step(values)).max() > 1e-9)
    return EventColumns(sender, receiver, times, count, clock, binned, counting)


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
