"""Choosing the time that is observed, and cutting the events to it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted
from dcnet._base.timeline import starts_run
from dcnet._data.events import EventColumns
from dcnet._data.meaning import Ledger, comes_in_waves, row_sizes, skips_empty_steps
from dcnet._data.network import EventLog, Network, Options
from dcnet._time.axis import Axis
from dcnet._time.clock import Clock
from dcnet._time.steps import MAX_STEPS


@dataclass(frozen=True)
class Observed:
    """The events in the window and those before it, none with a count of zero."""

    events: EventLog
    earlier: EventLog
    axis: Axis


def refuse_irregular_waves(network: Network) -> None:
    """Events bunched on a few instants cannot be set against exposure that runs on between them."""
    log = network.events
    if not network.axis.stepped and comes_in_waves(
        log.time, row_sizes(log.count, network.counting)
    ):
        raise InputError(
            "The events come in waves with no regular step, and the covariates or the risk set "
            "change in time. Pass a time_step= that keeps the waves apart, or number them 1, 2, "
            "3. time_step=None takes them as instants, which can bias the result."
        )


def _bounds(window: Any, clock: Clock) -> list[float | None]:
    if window is None:
        return [None, None]
    if isinstance(window, str) or not pd.api.types.is_list_like(window) or len(window) != 2:
        raise InputError(f"window={window!r} must be a pair, (start, stop).")
    return [None if end is None else float(clock.to_floats(end, "window")[0]) for end in window]


def _whole_steps(log: EventLog, bounds: Array, clock: Clock) -> Axis | None:
    """The steps whose labels lie within the bounds, less an empty step on which a bound falls."""
    assert clock.step is not None
    steps = np.floor(bounds)
    is_empty = ~np.isin(steps + 0.5, log.time)
    first = max(clock.step.first_from(bounds[:1])[0], steps[0] + is_empty[0])
    last = steps[1] - (is_empty[1] or bounds[1] < clock.step.labels(steps[1:])[0] - 1e-9)
    if not 0 <= last - first <= 10 * MAX_STEPS:
        return None
    observed = np.ones(int(last - first) + 1, dtype=bool)
    limits = min(bounds[0], first), max(bounds[1], last + 1 - 1e-6)
    return Axis((float(first), float(last + 1)), (float(limits[0]), float(limits[1])), observed)


def _with_gaps(
    axis: Axis, log: EventLog, events: EventColumns, options: Options, ledger: Ledger
) -> Axis:
    """Mark the steps with no rows, between steps with some, if they were not observed."""
    middles = axis.steps
    empty = ~np.isin(middles, log.time[starts_run(log.time)])
    empty &= (middles > log.time[0]) & (middles < log.time[-1])
    skips = options.empty_steps == "unobserved"
    if options.empty_steps is None and empty.any() and not events.binned:
        sizes = row_sizes(log.count, events.counting)
        skips = skips_empty_steps(log.time, sizes, int(empty.sum()), ledger)
    return replace(axis, observed=~empty) if skips else axis


def cut_to_window(
    log: EventLog, window: Any, events: EventColumns, options: Options, ledger: Ledger
) -> Observed:
    """Split the events. Rows with a count of zero still show what was observed.

    Times that were `binned` into steps have no gaps: an empty step is one with no events.
    """
    clock, notes = events.clock, ledger.notes
    if len(log) == 0:
        raise InputError(f"No events are left to fit. {' '.join(notes)}")
    ends = clock.nameable_step(log.time[[0, -1]])
    bounds = np.array(
        [
            own if given is None else given
            for own, given in zip(ends, _bounds(window, clock), strict=True)
        ]
    )
    axis = None
    if np.isfinite(bounds).all() and clock.step is not None:
        axis = _whole_steps(log, bounds, clock)
        axis = axis and _with_gaps(axis, log, events, options, ledger)
    elif np.isfinite(bounds).all() and bounds[1] > bounds[0]:
        axis = Axis.continuous((float(bounds[0]), float(bounds[1])))
    span = f"they run from {clock.describe_window((log.time[0], log.time[-1]))}"
    if axis is None:
        if window is None:
            cause = "All events share one time"
        else:
            cause = f"window={window!r} does not suit the events ({span})"
        raise InputError(
            f"{cause}, so the window has no finite, positive length. "
            "Pass window=(start, stop) with start before stop, or time_step= for a single step."
        )
    if log.count is not None and not log.count.all():
        log = log[log.count > 0]
    start, stop = axis.window
    first, last = np.searchsorted(log.time, start), np.searchsorted(log.time, stop, "right")
    if first == last:
        raise InputError(f"There are no events in window={window!r}; {span}.")
    if last - first < len(log):
        notes.append(
            f"Left out {counted(log.size - log[first:last].size, 'event')} outside the window; "
            "earlier ones still feed history terms."
        )
    return Observed(log[first:last], log[:first], axis)
