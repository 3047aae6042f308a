"""The cells of time in which the tests count events."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.timeline import distinct, starts_run
from dcnet._fitting.kernels import Interval, intervals
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec

FEWEST_CELLS, _MOST_CELLS = 8, 24


def resolving_count(sample: Sample, spec: Spec, width: float, fewest: int = FEWEST_CELLS) -> int:
    """How many cells resolve a kernel of this width: each about two standard deviations."""
    wanted = spec.cell_count(sample.axis, max(width, sample.length / 1000))
    return min(max(wanted, fewest), _MOST_CELLS)


@dataclass(frozen=True)
class Cells:
    """Intervals in order that do not overlap, and the time that stands for each."""

    intervals: list[Interval]
    times: Array

    @classmethod
    def equal(cls, sample: Sample, count: int) -> Cells:
        """Cells of equal length."""
        return cls(intervals(sample.axis.edges(count), sample.axis), sample.axis.middles(count))

    @classmethod
    def equally_busy(cls, sample: Sample, count: int) -> Cells:
        """Cells with about equal numbers of events; fewer, if many events share their time."""
        events = sample.events
        first = np.flatnonzero(starts_run(events.time))
        times = events.time[first]
        counts = np.add.reduceat(
            np.ones(len(events)) if sample.amounts else events.weighted(np.ones(len(events))), first
        )
        rank = (np.cumsum(counts) - counts / 2) / counts.sum()
        opens = np.flatnonzero(starts_run((rank * count).astype(int)))
        middles = (opens + np.append(opens[1:], len(times)) - 1) // 2
        borders = sample.axis.border((times[opens[1:] - 1] + times[opens[1:]]) / 2)
        edges = distinct(np.append(borders, sample.window))
        return cls(intervals(edges, sample.axis), times[middles])

    @classmethod
    def around(cls, sample: Sample, spec: Spec, times: Array, width: float) -> Cells:
        """What is nearest to each time, within two standard deviations of its kernel."""
        axis, times = sample.axis, distinct(sample.axis.step_at(times))
        edges = np.sort(np.append((times[1:] + times[:-1]) / 2, sample.window))
        reach = 0.5 if axis.fits_alone(width) else 2 * spec.spread * width
        starts, stops = np.maximum(edges[:-1], times - reach), np.minimum(edges[1:], times + reach)
        spans = zip(axis.border(starts), axis.border(stops), strict=True)
        return cls([Interval(*span, axis) for span in spans], times)

    def __len__(self) -> int:
        return len(self.intervals)

    @property
    def lengths(self) -> Array:
        return np.array([cell.length for cell in self.intervals])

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
