"""Steps of time, such as years or days: what they are, and how to find them in a column.

Dates arrive here as *wall days*, the days since 1970 on the local clock, so that a day is one
step whatever the clocks do.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import counted

DAYS_A_MONTH = 365.25 / 12
MAX_STEPS = 1_000_000
# A grid finer than this is taken for steps only if the events fill enough of it.
_FEW_STEPS, _FILLED_SHARE = 10_000, 0.05
_SLACK = 1e-6
_LAST_DAY = -1


def _first_days(months: Array) -> Array:
    return months.astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.int64)


def _months(wall: Array) -> Array:
    """Months since 1970, with the share of the current one that has passed."""
    whole = np.floor(wall + 1e-9).astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64)
    first = _first_days(whole)
    return whole + (wall - first) / (_first_days(whole + 1) - first)


@dataclass(frozen=True)
class Step:
    """Step k begins at ``origin + k * size``, in the `unit` "plain", "day" or "month".

    Plain steps are in the clock's own units. The data name a step of months by its `day` in the
    first month, or by its last day. A fraction of a `day` is the time of day by which they name it.
    """

    unit: str
    size: float
    origin: float
    day: float = 1

    @property
    def length(self) -> float:
        """The mean length, in days or in the times' own units."""
        return self.size * (DAYS_A_MONTH if self.unit == "month" else 1)

    def positions(self, values: Array) -> Array:
        """Finite values, or wall days, as numbers of steps."""
        steps = ((_months(values) if self.unit == "month" else values) - self.origin) / self.size
        slack = _SLACK if self.unit == "plain" else 1e-10
        return np.where(np.abs(steps - np.round(steps)) < slack, np.round(steps), steps)

    def values(self, positions: Array) -> Array:
        """The reverse of `positions`."""
        values = self.origin + positions * self.size
        if self.unit != "month":
            return values
        first = _first_days(np.floor(values))
        return first + values % 1 * (_first_days(np.floor(values) + 1) - first)

    def labels(self, steps: Array) -> Array:
        """The position of the instant by which the data name each step."""
        if self.day == 1:
            return steps
        if self.day == _LAST_DAY:
            return self.positions(self.values(steps + 1) - 1)
        return self.positions(self.values(steps) + self.day - 1)

    def first_from(self, positions: Array) -> Array:
        """The first step whose label is not before each position, which may be infinite."""
        steps, finite = np.floor(positions), np.isfinite(positions)
        steps[finite] += positions[finite] > self.labels(steps[finite]) + 1e-9
        return steps

    def describe_months(self) -> str:
        years, months = divmod(self.size, 12)
        return counted(self.size, "month") if months else counted(years, "year")


def _spacing(values: Array) -> float | None:
    """The widest regular grid that holds some sorted, distinct values."""
    gaps = np.diff(values)
    if (gaps == np.round(gaps)).all() and gaps.max() < 2**53:
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    count = np.round((values[-1] - values[0]) / gaps.min())
    if count > MAX_STEPS:
        return None
    size = float(f"{(values[-1] - values[0]) / count:.15g}")
    steps = (values - values[0]) / size
    return size if np.abs(steps - np.round(steps)).max() < _SLACK else None


def _is_coarse(step: Step, values: Array) -> bool:
    count = np.ptp(step.positions(values[[0, -1]]))
    return bool(count <= MAX_STEPS and (count <= _FEW_STEPS or len(values) > _FILLED_SHARE * count))


def find_plain_step(values: Array, ticks: int = 0) -> Step | None:
    """The step of at least two sorted, distinct numbers, which are whole at `ticks` a unit."""
    size = _spacing(np.round(values * ticks) if ticks else values)
    if size is None:
        return None
    step = Step("plain", size / (ticks or 1), float(values[0]))
    return step if _is_coarse(step, values) else None


def find_calendar_step(wall: Array) -> Step | None:
    """The months or days that at least two sorted, distinct wall days keep to."""
    days = np.round(wall - wall[0])
    if np.abs(wall - wall[0] - days).max() > 1e-9 or not 0 < days[-1] <= MAX_STEPS:
        return None
    months = np.floor(_months(wall))
    day, size = wall - _first_days(months) + 1, _spacing(months) if np.ptp(months) else None
    if size and (wall + 1 == _first_days(months + 1)).all():
        return Step("month", size, float(months[0] + 1 - size), _LAST_DAY)
    if size and np.ptp(day) < 1e-9 and day[0] < 29:
        return Step("month", size, float(months[0]), float(day[0]))
    return _from_midnight(Step("day", _spacing(days) or 1.0, float(wall[0])))


def _from_midnight(step: Step) -> Step:
    """Days that are named by their noon, say, still begin at midnight."""
    if step.unit != "day":
        return step
    return replace(step, origin=step.origin // 1, day=1 + step.origin % 1)


def given_step(unit: str, size: float, values: Array, found: Step | None, zero: float) -> Step:
    """Steps of a chosen size. They start with the values if those keep to them.

    Otherwise they start at `zero` plus a multiple of the size.
    """
    if found is not None and found.unit == unit == "month" and found.size % size == 0:
        shift = (found.size - size) * (found.day == _LAST_DAY)
        return replace(found, size=size, origin=found.origin + shift)
    step = Step(unit, size, float(values[0]))
    if unit != "month" and len(values) > 1 and not (step.positions(values) % 1).any():
        return _from_midnight(step)
    step = replace(step, origin=zero)
    return replace(step, origin=zero + size * float(np.floor(step.positions(values[:1]))[0]))
