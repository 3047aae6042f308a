"""The checked, coded form of the user's tables."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dcnet._data.clock import Clock
from dcnet._data.timeline import Timeline
from dcnet._errors import InputError, check_option, first_few
from dcnet._typing import Array, Window


@dataclass(frozen=True)
class Options:
    """The choices that shape a model."""

    network: str = "directed"
    effects: str = "both"
    self_loops: str = "drop"
    risk_set: str = "all"
    missing: str = "raise"

    def __post_init__(self) -> None:
        check_option("network", self.network, ("directed", "undirected", "bipartite"))
        check_option("effects", self.effects, ("both", "sender", "receiver", "none"))
        check_option("self_loops", self.self_loops, ("drop", "keep"))
        check_option("risk_set", self.risk_set, ("all", "dyads"))
        check_option("missing", self.missing, ("raise", "drop"))
        if self.undirected and self.effects in ("sender", "receiver"):
            raise InputError(
                f"effects={self.effects!r} needs a direction, and the network is undirected. "
                'Use effects="both" for one effect a node, or "none".'
            )

    @property
    def undirected(self) -> bool:
        return self.network == "undirected"

    @property
    def one_mode(self) -> bool:
        """Whether senders and receivers are the same nodes."""
        return self.network != "bipartite"

    @property
    def drops_loops(self) -> bool:
        return self.one_mode and self.self_loops == "drop"


@dataclass(frozen=True)
class Attributes:
    """Rows of values for nodes or pairs. `barred` rows take their pair out of the risk set."""

    timeline: Timeline
    values: dict[str, Any] = field(default_factory=dict)
    barred: Array | None = None

    @classmethod
    def bare(cls, n_nodes: int) -> Attributes:
        """Nodes that are always present and have no attributes."""
        return cls(
            Timeline(np.arange(n_nodes), np.full(n_nodes, -np.inf), np.full(n_nodes, np.inf))
        )


@dataclass(frozen=True)
class EventLog:
    """Coded events in order of time. `count` is None when each row is one event."""

    sender: Array
    receiver: Array
    time: Array
    count: Array | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> EventLog:
        count = None if self.count is None else self.count[rows]
        return EventLog(self.sender[rows], self.receiver[rows], self.time[rows], count)

    @property
    def total(self) -> int:
        """The number of events."""
        return len(self) if self.count is None else int(self.count.sum())

    def weighted(self, weights: Array) -> Array:
        """Multiply one value a row by the row's count."""
        return weights if self.count is None else weights * self.count


@dataclass(frozen=True)
class Labels:
    """What maps codes back to the user's names."""

    senders: pd.Index
    receivers: pd.Index
    clock: Clock
    columns: tuple[Any, Any, Any] = ("sender", "receiver", "time")

    def name_pairs(self, senders: Array, receivers: Array) -> str:
        """Name the first few pairs."""
        names = [
            f"({first_few([self.senders[i], self.receivers[j]])})"
            for i, j in zip(senders[:5], receivers[:5], strict=True)
        ]
        rest = len(senders) - len(names)
        return ", ".join(names) + (f" and {rest:,} more" if rest else "")


@dataclass(frozen=True)
class Network:
    """Everything that a design is built from.

    `events` lie in the window and `earlier` before it. A dyad's key is
    ``sender * n_receivers + receiver``. `notes` say what was left out. `node_columns` has the
    attributes that can colour a figure, for the senders and, if bipartite, then the receivers.
    """

    events: EventLog
    earlier: EventLog
    senders: Attributes
    receivers: Attributes
    dyads: Attributes | None
    dyad_fill: dict[str, Any] | None
    window: Window
    options: Options
    labels: Labels
    notes: tuple[str, ...] = ()
    node_columns: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of senders and of receivers."""
        return len(self.labels.senders), len(self.labels.receivers)
