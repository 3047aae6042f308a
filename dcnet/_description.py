"""What is known about a model apart from its data."""

from __future__ import annotations

from dataclasses import dataclass

from dcnet._data.network import Labels, Options
from dcnet._design.build import Terms
from dcnet._typing import Window


@dataclass(frozen=True)
class Description:
    """The names, options and size of a model. `notes` say what its input lost."""

    formula: str | None
    terms: Terms
    labels: Labels
    options: Options
    window: Window
    n_events: int
    notes: tuple[str, ...]

    @property
    def side_names(self) -> tuple[str, str]:
        """What to call senders and receivers."""
        return ("node", "node") if self.options.undirected else ("sender", "receiver")

    def name_time(self, time: float) -> str:
        """A time for a reader."""
        return self.labels.clock.describe(time, self.window)
