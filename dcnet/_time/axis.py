"""The time that a model observes, as the estimators count it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array, Window


@dataclass(frozen=True)
class Axis:
    """A window of continuous time, or of whole steps.

    Step k is the span [k, k + 1), and its events lie at its middle. `observed` has a flag for
    each step of the window; it is None in continuous time. `limits` bound the times that may be
    asked about.
    """

    window: Window
    limits: Window
    observed: Array | None = None

    @classmethod
    def continuous(cls, window: Window) -> Axis:
        return cls(window, window)

    @property
    def stepped(self) -> bool:
        return self.observed is not None

    @cached_property
    def steps(self) -> Array:
        """The middles of the observed steps."""
        assert self.observed is not None
        return self.window[0] + np.flatnonzero(self.observed) + 0.5

    def step_at(self, times: Array) -> Array:
        """The middle of the last observed step that began by each time, or the time itself."""
        if not self.stepped:
            return times
        return self.steps[np.maximum(np.searchsorted(self.steps, times + 0.5, "right") - 1, 0)]

    def observes(self, time: float) -> bool:
        """Whether a time in the window is observed."""
        return self.observed is None or bool(self.observed[int(time - self.window[0])])

    def covers(self, times: Array) -> Array:
        """Mark the times, which with steps are their middles, that are observed."""
        inside = (times >= self.window[0]) & (times <= self.window[1])
        return np.isin(times, self.steps) if self.stepped else inside

    def fits_alone(self, width: float) -> bool:
        """Whether a bandwidth is below one step, and so takes each step alone."""
        return self.stepped and width < 1 - 1e-6

    def elapsed(self, times: Array) -> Array:
        """The observed time up to each time, plus a constant."""
        if self.observed is None or len(self.steps) == len(self.observed):
            return times
        whole = np.searchsorted(self.steps, np.floor(times))
        return whole + times % 1 * (self.step_at(times) == np.floor(times) + 0.5)

    def draw(self, start: Array, stop: Array, rng: np.random.Generator) -> Array:
        """An observed instant in each span."""
        times = rng.uniform(self.elapsed(start), self.elapsed(stop))
        if self.observed is None or len(self.steps) == len(self.observed):
            return times
        return self.steps[np.minimum(times.astype(int), len(self.steps) - 1)] + times % 1 - 0.5

    def border(self, times: Array) -> Array:
        """The nearest times at which a cell may begin or end."""
        return np.floor(times + 0.5) if self.stepped else times

    def edges(self, count: int) -> Array:
        """The edges of equal cells of the observed time; fewer, if there are fewer steps."""
        if not self.stepped:
            return np.linspace(*self.window, count + 1)
        count = min(count, len(self.steps))
        firsts = self.steps[np.arange(1, count) * len(self.steps) // count] - 0.5
        return np.concatenate([self.window[:1], firsts, self.window[1:]])

    def middles(self, count: int) -> Array:
        """The middles of those cells."""
        edges = self.edges(count)
        return self.step_at((edges[1:] + edges[:-1]) / 2)
