"""What is known about a model apart from its data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from dcnet._data.axis import Axis
from dcnet._data.network import Labels, Options
from dcnet._design.build import Terms
from dcnet._errors import InputError
from dcnet._typing import Array, Window


@dataclass(frozen=True)
class Description:
    """The names, options and size of a model. `notes` say what its input lost.

    `node_columns` are the attributes that can colour a figure; `first_attribute` is the first
    of them that the formula uses. `counting` is "events", "amounts", or "either" for whole
    numbers so large that they may be amounts.
    """

    formula: str | None
    terms: Terms
    labels: Labels
    options: Options
    axis: Axis
    n_events: int
    counting: str
    notes: tuple[str, ...]
    node_columns: dict[str, Any]
    first_attribute: str | None

    @property
    def window(self) -> Window:
        return self.axis.window

    def require_events(self, purpose: str, remedy: str) -> None:
        """Refuse what has no meaning for amounts."""
        if self.counting == "amounts":
            raise InputError(f"{purpose} needs whole events, and counts= holds amounts. {remedy}")

    def label(self, times: Array) -> pd.Index:
        """Internal times in the user's kind, each as the label of its step if there are steps."""
        clock = self.labels.clock
        return clock.to_index(clock.nameable_step(self.axis.step_at(times)))

    @property
    def side_names(self) -> tuple[str, str]:
        """What to call senders and receivers."""
        return ("node", "node") if self.options.undirected else ("sender", "receiver")

    def name_time(self, time: float) -> str:
        """A time for a reader."""
        return self.labels.clock.describe(time, self.window)
