"""History terms as step functions of time, listed only where they are not zero."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Window
from dcnet._base.errors import InputError
from dcnet._base.timeline import Timeline, order_by, snapped, starts_run
from dcnet._data.network import EventLog, Marked, Options
from dcnet._history.decay import FAINTEST
from dcnet._history.paths import Links, count_spans
from dcnet._history.terms import TERMS
from dcnet._time.clock import Clock
from dcnet._time.widths import in_months

# After this many half-lives, what came before the first event is mostly forgotten.
_MEMORY = 3
_SHORTEST_HALF_LIFE = 0.1


def just_after(times: Array) -> Array:
    """The next instants. A piece that starts there is not yet in force at the time itself."""
    return times + np.spacing(np.clip(np.abs(times), 1e-100, 1e300))


@dataclass(frozen=True)
class Steps:
    """A count for each pair. Each row's value holds over (start, stop], or fades from its start.

    In steps it holds over [start, stop), as it starts with the step after its event.
    """

    timeline: Timeline
    value: Array
    lookback: Lookback

    def at(self, keys: Array, times: Array | None, just_before: bool = True) -> Array:
        """The count at the times, or just after them."""
        rows = self.timeline.row_at(keys, times, just_before and not self.lookback.stepped)
        counts = np.append(self.value, 0.0)[rows]
        if self.lookback.half_life is None or times is None:
            return counts
        now = np.floor(times) if self.lookback.stepped else times
        age = np.maximum(now - np.append(self.timeline.start, 0)[rows], 0)
        return np.maximum(counts * 2 ** (-age / self.lookback.half_life), FAINTEST * (rows >= 0))


@dataclass(frozen=True)
class Lookback:
    """How long an event counts. In steps, it counts for `width` whole later ones.

    Where the calendar makes that number vary, `stops` has the end for an event in each step.
    With a `half_life` it counts for ever, less and less; see `decay` for the `levels`.
    """

    width: float
    stepped: bool = False
    stops: Array | None = None
    half_life: float | None = None
    levels: Array | None = None

    @classmethod
    def of(cls, term: Any, clock: Clock, window: Window) -> Lookback:
        """That of a formula's history variable, in the clock's units."""
        value, label, step = term.width, f"The width of {term.name}(), w", clock.step
        if term.half_life is not None:
            half_life = clock.to_width(term.half_life, f"In {term.name}(), half_life")
            if step is not None and half_life < _SHORTEST_HALF_LIFE:
                raise InputError(
                    f"half_life={term.half_life!r} is far shorter than the data's step of "
                    f"{clock.describe_step()}, so {term.name}() would see nothing. Lengthen it."
                )
            return cls(np.inf, step is not None, None, half_life if half_life < np.inf else None)
        width = np.inf if value is None else clock.to_width(value, label)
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
        return start, start + self.width if self.stops is None else self.stops[
            np.clip(times, 0, len(self.stops) - 1).astype(int)
        ]

    @property
    def memory(self) -> float:
        """How far back the past matters."""
        return self.width if self.half_life is None else _MEMORY * self.half_life


def source_of(term: Any, logs: tuple[EventLog, EventLog], marked: Marked | None) -> EventLog:
    """The events that feed a term. `logs` has those before the window and those in it."""
    if term.marks is None or marked is None:
        return logs[0].followed_by(logs[1])
    return marked.source(term.marks)


def history_steps(log: EventLog, name: str, lookback: Lookback, n: int, options: Options) -> Steps:
    """The named term's count over the past. `n` counts the receivers."""
    if options.network not in (term := TERMS[name]).networks:
        defined = (f"{other}()" for other, x in TERMS.items() if options.network in x.networks)
        raise InputError(
            f"This {options.network} network does not define {name}(); only "
            f"{' and '.join(term.networks)} ones do. Use one of {', '.join(defined)}."
        )
    time, expiry = lookback.spans(log.time)
    expiry, count = snapped(expiry, time), log.weighted(np.ones(len(log)))
    rows, i, j = np.arange(len(time)), log.sender, log.receiver
    if options.undirected:
        rows, i, j = np.append(rows, rows[i != j]), np.append(i, j[i != j]), np.append(j, i[i != j])
    if term.backwards:
        i, j = j, i
    if lookback.half_life is not None:
        return _faded_counts(i * n + j, time[rows], count[rows], lookback)
    edges, counts = count_spans(i * n + j, time[rows], expiry[rows], count[rows])
    if term.closure is None:
        return Steps(edges, counts, lookback)
    paths, counts = term.closure.paths(Links.of(edges, n), name, options.drops_loops)
    return Steps(*count_spans(paths.i * n + paths.j, paths.start, paths.stop, counts), lookback)


def _faded_counts(keys: Array, start: Array, count: Array, lookback: Lookback) -> Steps:
    """The count just after each event. In steps, that is one step later."""
    assert lookback.half_life is not None
    order = order_by(keys, start)
    firsts = np.flatnonzero(starts_run(keys[order], start[order]))
    keys, start, level = (
        keys[order][firsts],
        start[order][firsts],
        np.add.reduceat(count[order], firsts),
    )
    is_first = starts_run(keys)
    kept = np.exp2(-np.maximum(np.diff(start, prepend=0), 0) / lookback.half_life) * ~is_first
    # Each round doubles the number of earlier events that a level holds.
    reach = 1
    while kept.any():
        level[reach:] += kept[reach:] * level[:-reach]
        kept[reach:] = kept[reach:] * kept[:-reach]
        reach *= 2
    stop = np.where(np.roll(is_first, -1), np.inf, np.roll(start, -1))
    level *= 2 ** (-lookback.stepped / lookback.half_life)
    return Steps(Timeline(keys, start, stop), level, lookback)
