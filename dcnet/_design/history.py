"""History terms as step functions of time, listed only where they are not zero."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Window
from dcnet._base.errors import InputError
from dcnet._data.clock import Clock
from dcnet._data.network import EventLog, Options
from dcnet._data.timeline import Timeline, distinct, expand_ranges, snapped, starts_run
from dcnet._data.widths import in_months
from dcnet._memory import require_memory

_COLUMNS = ("sender", "receiver", "time")
# For a pair (i, j) and a third node k: whether k receives in its edge with i, and with j.
TRIADS = {
    "transitivity": (True, False),
    "cycles": (False, True),
    "shared_senders": (False, False),
    "shared_receivers": (True, True),
}


@dataclass(frozen=True)
class Steps:
    """A count for each pair. Each row's value holds over (start, stop]."""

    timeline: Timeline
    value: Array

    def at(self, keys: Array, times: Array | None, just_before: bool) -> Array:
        """The count at the times, or just after them."""
        return np.append(self.value, 0.0)[self.timeline.row_at(keys, times, just_before)]


@dataclass(frozen=True)
class Lookback:
    """How long an event counts. In steps, it counts for `width` whole later ones.

    Where the calendar makes that number vary, `stops` has the end for an event in each step.
    """

    width: float
    stepped: bool = False
    stops: Array | None = None

    @classmethod
    def of(cls, value: Any, label: str, clock: Clock, window: Window) -> Lookback:
        width, step = clock.to_width(value, label), clock.step
        if step is None:
            return cls(width)
        # "30D" means one month, whatever that month's length.
        whole = float(np.floor(width + (0.5 if step.unit == "month" else 1e-6)))
        if whole < 1:
            raise InputError(
                f"{label}={value!r} is shorter than the data's step of {clock.describe_step()}, so "
                "it would see nothing. Look back at least one step."
            )
        months = in_months(value)
        if not months or months % 1 or clock.kind != "date" or step.unit == "month":
            return cls(whole, True)
        steps = np.arange(window[1] + 1)
        labels = replace(clock, period=None).to_index(steps).tz_localize(None)
        first_seen = clock.to_floats(labels - pd.DateOffset(months=int(months)), label)
        return cls(whole, True, np.searchsorted(first_seen, steps + 1e-9).astype(float))

    def spans(self, times: Array) -> tuple[Array, Array]:
        """From when until when the events at these times count."""
        start = np.floor(times) + 1 if self.stepped else times
        return start, start + self.width if self.stops is None else self.stops[times.astype(int)]


def history_steps(
    logs: tuple[EventLog, EventLog], kind: str, lookback: Lookback, n: int, options: Options
) -> Steps:
    """The count of the given kind over the recent past.

    `logs` has the events before the window and those in it; `n` counts the receivers.
    """
    if kind != "inertia" and not options.one_mode:
        raise InputError(
            f"{kind}() needs nodes that both send and receive, so a bipartite network does not "
            "define it. Use inertia()."
        )
    sender, receiver, time = (np.append(*(getattr(x, name) for x in logs)) for name in _COLUMNS)
    count = np.append(*(log.weighted(np.ones(len(log))) for log in logs))
    time, expiry = lookback.spans(time)
    expiry = snapped(expiry, time)
    rows, i, j = np.arange(len(time)), sender, receiver
    if options.undirected:
        rows, i, j = np.append(rows, rows[i != j]), np.append(i, j[i != j]), np.append(j, i[i != j])
    if kind == "reciprocity":
        i, j = j, i
    edges = _count_spans(i * n + j, time[rows], expiry[rows], count[rows])
    return _triads(edges.timeline, kind, n, options.drops_loops) if kind in TRIADS else edges


def _count_spans(keys: Array, start: Array, stop: Array, count: Array) -> Steps:
    """How many spans of each key cover each time."""
    keys, times = np.tile(keys, 2), np.append(start, stop)
    order = np.lexsort((times, keys))
    keys, times, changes = keys[order], times[order], np.append(count, -count)[order]
    settled = np.roll(starts_run(keys, times), -1)  # the last change at each key and time
    rows = np.flatnonzero(np.cumsum(np.sign(changes))[settled] > 0)
    if (count % 1).any():  # amounts do not cancel exactly, so each key is summed alone
        level = pd.Series(changes).groupby(keys).cumsum().to_numpy().clip(min=0)
    else:
        level = np.cumsum(changes)
    keys, times, level = keys[settled], times[settled], level[settled]
    return Steps(Timeline(keys[rows], times[rows], times[rows + 1]), level[rows])


def _triads(edges: Timeline, kind: str, n: int, drop_loops: bool) -> Steps:
    """Count the third nodes whose two edges are both recent."""
    begins = starts_run(edges.key)
    begins[1:] |= edges.start[1:] > edges.stop[:-1]
    ends = np.divmod(edges.key[begins], n)
    proper = ends[0] != ends[1]
    sender, receiver = ends[0][proper], ends[1][proper]
    start, stop = edges.start[begins][proper], edges.stop[np.roll(begins, -1)][proper]

    # One integer orders the spans by third node and then by time.
    times = distinct(np.append(start, stop))
    legs = []
    for third_receives in TRIADS[kind]:
        third, outer = (receiver, sender) if third_receives else (sender, receiver)
        opens, closes = (third * len(times) + np.searchsorted(times, t) for t in (start, stop))
        order = np.argsort(opens)
        legs.append((outer[order], opens[order], closes[order]))
    (i, opens_i, closes_i), (j, opens_j, closes_j) = legs

    # Two spans overlap when one of them opens inside the other.
    j_inside = np.searchsorted(opens_j, opens_i), np.searchsorted(opens_j, closes_i)
    i_inside = np.searchsorted(opens_i, opens_j, "right"), np.searchsorted(opens_i, closes_j)
    overlaps = sum(np.maximum(last - first, 0).sum() for first, last in (j_inside, i_inside))
    require_memory(
        overlaps * 400, f"{kind}(), with {overlaps:,} two-step paths,", "Look back less far."
    )
    (left_1, right_1), (right_2, left_2) = expand_ranges(*j_inside), expand_ranges(*i_inside)
    left, right = np.append(left_1, left_2), np.append(right_1, right_2)
    if drop_loops:
        apart = i[left] != j[right]
        left, right = left[apart], right[apart]
    return _count_spans(
        i[left] * n + j[right],
        times[np.maximum(opens_i[left], opens_j[right]) % max(len(times), 1)],
        times[np.minimum(closes_i[left], closes_j[right]) % max(len(times), 1)],
        np.ones(len(left)),
    )
