"""What is known about a model apart from its data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dcnet._data.network import Labels, Options
from dcnet._design.build import Terms
from dcnet._typing import Window


@dataclass(frozen=True)
class Description:
    """The names, options and size of a model. `notes` say what its input lost.

    `node_columns` are the attributes that can colour a figure; `first_attribute` is the first
    of them that the formula uses.
    """

    formula: str | None
    terms: Terms
    labels: Labels
    options: Options
    window: Window
    n_events: int
    notes: tuple[str, ...]
    node_columns: dict[str, Any]
    first_attribute: str | None

    @property
    def side_names(self) -> tuple[str, str]:
        """What to call senders and receivers."""
        return ("node", "node") if self.options.undirected else ("sender", "receiver")

    def name_time(self, time: float) -> str:
        """A time for a reader."""
        return self.labels.clock.describe(time, self.window)
