"""Giving a clock its step, from the `time_step` argument and the events' times."""

from dataclasses import replace
from typing import Any

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.timeline import distinct
from dcnet._time.clock import Clock
from dcnet._time.steps import MAX_STEPS, Step, find_calendar_step, find_plain_step, given_step
from dcnet._time.widths import fixed_width, in_months

_MILLISECONDS_A_DAY = 86_400_000
_FIRST_MONDAY = 4.0


def _found_step(clock: Clock, values: Array, n_events: float) -> Step | None:
    if not 2 <= len(values) <= MAX_STEPS:
        return None
    if clock.kind == "date" and (step := find_calendar_step(clock.wall_days(values))):
        return step
    if n_events == len(values) and clock.period is None:
        return None
    if clock.kind == "number":
        return find_plain_step(values)
    ticks = values * _MILLISECONDS_A_DAY
    if np.abs(ticks - np.round(ticks)).max() > 5e-4:
        return None
    step = find_plain_step(values, _MILLISECONDS_A_DAY)
    # Clock times are often rounded, so a few ties among them show no steps.
    is_rounded = step and step.size < 1 and n_events <= 2 * len(values) and clock.period is None
    return None if is_rounded else step


def _chosen_step(clock: Clock, values: Array, time_step: Any) -> Step:
    months = in_months(time_step) if clock.kind == "date" else None
    size = months or fixed_width(time_step, clock.kind, "time_step")
    if np.isinf(size) or (months and months % 1):
        raise InputError(f"time_step={time_step!r} must be finite, and months must be whole.")
    if clock.kind != "date":
        return given_step("plain", size, values, None, 0.0)
    wall = clock.wall_days(values)
    if months:
        return given_step("month", size, wall, _found_step(clock, values, np.inf), 0.0)
    if size % 1:
        return given_step("plain", size, values, None, float(values[0] - wall[0] % 1))
    return given_step("day", size, wall, None, _FIRST_MONDAY if size % 7 == 0 else wall[0] // 1)


def with_step(clock: Clock, times: Array, n_events: float, time_step: Any) -> Clock:
    """The clock with the step that is given or found. `times` are on its continuous scale."""
    if time_step is None:
        return clock
    values = distinct(times)
    if isinstance(time_step, str) and time_step == "auto":
        return replace(clock, step=_found_step(clock, values, n_events))
    step = _chosen_step(clock, values, time_step)
    if (count := np.ptp(values) / step.length) > MAX_STEPS:
        raise InputError(
            f"time_step={time_step!r} cuts the events into {count:,.0f} steps. Choose a longer "
            "one, or time_step=None for continuous time."
        )
    return replace(clock, step=step)
