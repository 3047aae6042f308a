"""Choosing the time that is observed."""

from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted
from dcnet._base.timeline import distinct
from dcnet._data.events import EventTable
from dcnet._data.meaning import Ledger, comes_in_waves, row_sizes, skips_empty_steps
from dcnet._data.network import Network, Options
from dcnet._data.risk import RiskSet
from dcnet._time.axis import Axis
from dcnet._time.clock import Clock
from dcnet._time.steps import MAX_STEPS


def refuse_irregular_waves(network: Network) -> None:
    """Events bunched on a few instants cannot be set against exposure that runs on between them."""
    log, counting = network.events, network.counting
    if not network.axis.stepped and comes_in_waves(log.time, row_sizes(log.count, counting)):
        raise InputError(
            "The events come in waves with no regular step, and the covariates or the risk set "
            "change in time. Pass a time_step= that keeps the waves apart, or number them 1, 2, "
            "3. time_step=None takes them as instants, which can bias the result."
        )


def _bounds(window: Any, clock: Clock, ends: Array) -> Array:
    """The window as floats, with the data's `ends` where it is open. A period lasts to its end."""
    if window is None:
        return ends
    if isinstance(window, str) or not pd.api.types.is_list_like(window) or len(window) != 2:
        raise InputError(f"window={window!r} must be a pair, (start, stop).")
    start, stop = window
    bounds = [
        own if given is None else clock.to_floats(given, "window")[0]
        for own, given in zip(ends, (start, stop), strict=True)
    ]
    if isinstance(stop, pd.Period):
        end = clock.to_floats(stop + 1, "window")[0]
        bounds[1] = end if clock.step is None else max(bounds[1], np.ceil(end - 1e-6) - 1)
    return np.array(bounds)


def _with_values(bounds: Array, risk: RiskSet, clock: Clock) -> Array:
    """Move the bounds in from a time at which a lag has no value for any pair."""
    start, stop = bounds
    for blind in (spans for table in risk.lagged for spans in table.blind):
        start = blind.stop[(blind.start <= start) & (start < blind.stop)].max(initial=start)
        if len(last := blind.start[(blind.start <= stop) & (stop <= blind.stop)]):
            is_after = clock.step is not None and stop in blind.stop
            stop = stop if is_after else clock.nameable_step(last - (clock.step is not None))[0]
    return np.array([start, stop])


def _whole_steps(table: EventTable, shown: Array, bounds: Array) -> Axis | None:
    """The steps from bound to bound, less one on which a bound falls and which is not `shown`."""
    assert table.clock.step is not None
    steps = np.floor(bounds)
    is_empty = ~np.isin(steps + 0.5, shown)
    first, last = steps[0] + is_empty[0], steps[1] - is_empty[1]
    if table.binned:  # part of the first step's events would lie before the window
        first = max(first, table.clock.step.first_from(bounds[:1])[0])
    if not 0 <= last - first <= 10 * MAX_STEPS:
        return None
    limits = float(min(bounds[0], first)), float(max(bounds[1], last + 1 - 1e-6))
    return Axis((float(first), float(last + 1)), limits, np.ones(int(last - first) + 1, dtype=bool))


def _unobserved(
    steps: Array, table: EventTable, used: Array, is_panel: bool, options: Options, ledger: Ledger
) -> Array:
    """Mark the steps that were not observed, among those with no row in use."""
    rows, sizes = table.has_place, row_sizes(table.count, table.counting)
    times, chosen = table.time[rows], table.chosen[rows]
    idle = ~np.isin(steps, distinct(table.time[used]))
    if not idle.any():
        return idle
    emptied = idle & np.isin(steps, distinct(times))
    empty = idle & ~emptied & (steps > times.min()) & (steps < times.max())
    if options.empty_steps is not None:
        return (empty | emptied) & (options.empty_steps == "unobserved") | (emptied & is_panel)
    if table.binned:
        return emptied & is_panel
    own = None if sizes is None else sizes[rows]
    if empty.any():
        empty &= skips_empty_steps(times, own, int(empty.sum()), ledger)
    if is_panel or not emptied.any():
        return empty | emptied
    if not comes_in_waves(times, own):
        return empty
    # Busy steps of an event list go whole only if they have no values, or the subset is of steps.
    unchosen = emptied & ~np.isin(steps, times[chosen])
    if unchosen.any():
        of_steps = not np.isin(distinct(times[chosen]), times[~chosen]).any()
        others = None if own is None else own[chosen]
        doubt = (not of_steps and comes_in_waves(times[chosen], others)) * (
            'The other steps are busy. If subset= is to skip these, pass empty_steps="unobserved".'
        )
        state = f"outside the subset {'not ' * of_steps}observed"
        ledger.guess("empty_steps", f"{counted(unchosen.sum(), 'step')} {state}", doubt)
        emptied &= ~unchosen | of_steps
    return empty | emptied


def observed_axis(
    table: EventTable, used: Array, window: Any, is_panel: bool, risk: RiskSet, ledger: Ledger
) -> Axis:
    """The time observed. By default it spans the `used` rows, those with a count of zero too."""
    if not used.any():
        raise InputError(f"No events are left to fit. {' '.join(ledger.notes)}")
    clock, times, axis = table.clock, table.time[used], None
    ends = times.min(), times.max()
    bounds = _bounds(window, clock, clock.nameable_step(np.array(ends)))
    bounds = _with_values(bounds, risk, clock)
    if np.isfinite(bounds).all() and clock.step is not None:
        axis = _whole_steps(table, times if is_panel else table.time[table.has_place], bounds)
    elif np.isfinite(bounds).all() and bounds[1] > bounds[0]:
        return Axis.continuous((float(bounds[0]), float(bounds[1])))
    if axis is None:
        span = f"they run from {clock.describe_window(ends)}"
        cause = f"window={window!r} does not suit the events ({span})"
        raise InputError(
            f"{'All events share one time' if window is None else cause}, so the window has no "
            "finite, positive length, or millions of steps. Pass window=(start, stop) with start "
            "before stop, or time_step= for a single step."
        )
    observed = ~_unobserved(axis.steps, table, used, is_panel, risk.options, ledger)
    for lagged in risk.lagged:
        observed &= ~lagged.is_blind(axis.steps)
    if not observed.any():
        return axis
    # Skipped steps at either end are simply outside the window.
    first, stop = observed.argmax(), len(observed) - observed[::-1].argmax()
    span_of_steps = float(axis.window[0] + first), float(axis.window[0] + stop)
    return Axis(span_of_steps, axis.limits, observed[first:stop])
