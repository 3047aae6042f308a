"""The cells of time in which the tests count events."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dcnet._data.timeline import distinct, starts_run
from dcnet._estimation.kernels import Interval, cell_edges, intervals
from dcnet._estimation.sample import Sample
from dcnet._estimation.spec import Spec
from dcnet._typing import Array

FEWEST_CELLS, _MOST_CELLS = 8, 24


def resolving_count(sample: Sample, spec: Spec, width: float, fewest: int = FEWEST_CELLS) -> int:
    """How many cells resolve a kernel of this width: each about two standard deviations."""
    wanted = math.ceil(sample.length / (2 * spec.spread * width) - 1e-6)
    return min(max(wanted, fewest), _MOST_CELLS)


@dataclass(frozen=True)
class Cells:
    """Intervals in order that do not overlap, and the time that stands for each."""

    intervals: list[Interval]
    times: Array

    @classmethod
    def equal(cls, sample: Sample, count: int) -> Cells:
        """Cells of equal length."""
        edges = cell_edges(sample.window, count)
        return cls(intervals(edges, sample.window), (edges[1:] + edges[:-1]) / 2)

    @classmethod
    def equally_busy(cls, sample: Sample, count: int) -> Cells:
        """Cells with about equal numbers of events; fewer, if many events share their time."""
        events = sample.events
        first = np.flatnonzero(starts_run(events.time))
        times = events.time[first]
        counts = np.add.reduceat(events.weighted(np.ones(len(events))), first)
        rank = (np.cumsum(counts) - counts / 2) / counts.sum()
        opens = np.flatnonzero(starts_run((rank * count).astype(int)))
        middles = (opens + np.append(opens[1:], len(times)) - 1) // 2
        borders = (times[opens[1:] - 1] + times[opens[1:]]) / 2
        edges = distinct(np.append(borders, sample.window))
        return cls(intervals(edges, sample.window), times[middles])

    @classmethod
    def around(cls, sample: Sample, spec: Spec, times: Array, width: float) -> Cells:
        """What is nearest to each time, within two standard deviations of its kernel."""
        edges = np.sort(np.append((times[1:] + times[:-1]) / 2, sample.window))
        reach = 2 * spec.spread * width
        spans = np.maximum(edges[:-1], times - reach), np.minimum(edges[1:], times + reach)
        return cls([Interval(*span, sample.window) for span in zip(*spans, strict=True)], times)

    def __len__(self) -> int:
        return len(self.intervals)

    @property
    def lengths(self) -> Array:
        return np.array([cell.stop - cell.start for cell in self.intervals])

    def take(self, wanted: Array) -> Cells:
        """The marked cells."""
        return Cells([self.intervals[k] for k in np.flatnonzero(wanted)], self.times[wanted])

    def of_events(self, times: Array) -> Array:
        """The cell of each sorted time, or -1."""
        codes = np.full(len(times), -1)
        for k, cell in enumerate(self.intervals):
            codes[cell.rows(times)] = k
        return codes

    def with_events(self, sample: Sample) -> Cells:
        """The cells that have any event."""
        rows = [cell.rows(sample.events.time) for cell in self.intervals]
        return self.take(np.array([row.stop > row.start for row in rows]))
