"""What is known about a model apart from its data."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Names, Times, Window
from dcnet._base.errors import InputError, check_count, first_few, suggestion
from dcnet._data.meaning import Meaning
from dcnet._data.network import Labels, Options
from dcnet._design.build import Terms
from dcnet._time.axis import Axis

_MAX_TIMES = 1_000_000


@dataclass(frozen=True)
class Description:
    """The names, options and size of a model. `notes` say what its input lost.

    `node_columns` are the attributes that can colour a figure; `first_attribute` is the first
    of them that the formula uses. Attributes that are `changing` in time have their first values in
    `node_columns`. `rows` counts the rows of events that were "given", and those that left for
    each reason; it is empty for a fit that was saved without them. With pair effects, `n_pairs` are
    those that could have had events.
    """

    formula: str | None
    terms: Terms
    labels: Labels
    options: Options
    axis: Axis
    n_events: int
    meaning: Meaning
    notes: tuple[str, ...]
    node_columns: dict[str, Any]
    first_attribute: str | None
    changing: tuple[str, ...]
    rows: dict[str, int]
    n_pairs: int = 0

    @property
    def window(self) -> Window:
        return self.axis.window

    @property
    def counting(self) -> str:
        return self.meaning.counting

    @property
    def has_whole_events(self) -> bool:
        return self.counting != "amounts" and not self.meaning.fractional

    def require_events(self, purpose: str, remedy: str) -> None:
        """Refuse what has no meaning for amounts, or for shares of an event."""
        if self.meaning.fractional:
            raise InputError(
                f'{purpose} needs whole events, and weights="fractional" gives shares of them. '
                'Build the model with weights="whole", or do without it.'
            )
        if self.counting == "amounts":
            raise InputError(f"{purpose} needs whole events, and counts= holds amounts. {remedy}")

    def refuse_ties(self, purpose: str, cause: str) -> None:
        """Refuse what has no meaning beside pair effects."""
        if self.options.ties:
            raise InputError(
                f"{purpose} cannot be used with pair effects: {cause}. Or build the model with "
                "pair_effects=False."
            )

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

    def nodes(self, side: int) -> pd.Index:
        """The ids of the senders (0) or of the receivers (1)."""
        return (self.labels.senders, self.labels.receivers)[side]

    def step_lengths(self, times: Array) -> Array:
        """What turns a rate on the internal scale into one per day, or per unit of time."""
        return self.labels.clock.step_lengths(self.axis.step_at(times))

    def resolve_times(self, times: Times) -> Array:
        """Sorted, distinct times from a count, from "steps" or from the times themselves."""
        clock, axis, window = self.labels.clock, self.axis, self.window
        if isinstance(times, str) and times == "steps":
            if not axis.stepped:
                raise InputError('times="steps" needs times in steps. Pass time_step=, or a count.')
            return clock.nameable_step(axis.steps)
        if isinstance(times, numbers.Integral) and not isinstance(times, np.timedelta64):
            if check_count("times", times) > _MAX_TIMES:
                raise InputError(
                    f"times={times} asks for that many fits. For one time, write [{times}]."
                )
            return clock.grid(window, int(times))
        if len(given := clock.inside(times, axis.limits, "times")) == 0:
            raise InputError("times is empty. Give at least one time, or a count.")
        return np.unique(clock.nameable(given, axis.limits))

    def term_positions(self, terms: Names | None) -> Array:
        """The positions of named columns, or of all columns of a named term."""
        names, cells = self.terms.names, self.terms.cells
        if terms is None:
            return np.arange(len(names))
        positions = []
        for wanted in [terms] if isinstance(terms, str) else terms:
            found = [
                k
                for k, name in enumerate(names)
                if wanted in (name, cells.get(name, [None])[0], self.terms.groups[k])
            ]
            if not found:
                raise InputError(
                    f"{wanted!r} is not a term of the fit.{suggestion(wanted, names)} "
                    f"The terms are {first_few(names)}."
                )
            positions += found
        if not positions:
            raise InputError("terms is empty. Name at least one term, or leave it out for all.")
        return np.array(list(dict.fromkeys(positions)))
