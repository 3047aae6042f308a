"""The checked, coded form of the user's tables."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Window
from dcnet._base.errors import InputError, check_flag, check_option, first_few
from dcnet._base.timeline import Timeline, distinct, starts_run
from dcnet._time.axis import Axis
from dcnet._time.clock import Clock
from dcnet._time.lags import Name


@dataclass(frozen=True)
class Options:
    """The choices that shape a model."""

    network: str = "directed"
    effects: str = "both"
    self_loops: str = "drop"
    risk_set: str = "all"
    missing: str = "raise"
    amounts: bool | None = None
    empty_steps: str | None = None
    rich_panel: bool | None = None
    rows: str | None = None
    pair_effects: bool | str = False

    def __post_init__(self) -> None:
        check_option("network", self.network, ("directed", "undirected", "bipartite"))
        check_option("effects", self.effects, ("both", "sender", "receiver", "none"))
        check_option("self_loops", self.self_loops, ("drop", "keep"))
        check_option("risk_set", self.risk_set, ("all", "dyads"))
        check_option("missing", self.missing, ("raise", "drop"))
        if self.rows is not None:
            check_option("rows", self.rows, ("events", "panel"))
        if self.empty_steps is not None:
            check_option("empty_steps", self.empty_steps, ("observed", "unobserved"))
        for keyword, flag in (("amounts", self.amounts), ("rich_panel", self.rich_panel)):
            if flag is not None:
                check_flag(keyword, flag)
        if isinstance(self.pair_effects, str):
            if self.pair_effects != "symmetric":
                raise InputError(
                    f'pair_effects={self.pair_effects!r} must be True, False or "symmetric".'
                )
            if not self.one_mode:
                raise InputError(
                    'pair_effects="symmetric" joins the two directions of a pair, and a bipartite '
                    "network has only one. Use pair_effects=True."
                )
        else:
            object.__setattr__(self, "pair_effects", check_flag("pair_effects", self.pair_effects))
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
    def ties(self) -> str | None:
        """What shares a pair effect: a "pair", or both pairs of a "dyad"."""
        is_symmetric = self.undirected or self.pair_effects == "symmetric"
        return ("dyad" if is_symmetric else "pair") if self.pair_effects else None

    @property
    def drops_loops(self) -> bool:
        return self.one_mode and self.self_loops == "drop"

    def has_pairs(self, i: Array, j: Array) -> Array:
        """Mark the coded pairs that the network has: both nodes known, and no dropped loop."""
        return (i >= 0) & (j >= 0) & ((i != j) | (not self.drops_loops))


def pair_keys(i: Array, j: Array, n_receivers: int, undirected: bool) -> Array:
    """A key for each pair, the same in both directions if `undirected`; -1 with a code of -1."""
    if undirected:
        i, j = np.minimum(i, j), np.maximum(i, j)
    return np.where((i < 0) | (j < 0), -1, i * n_receivers + j)


@dataclass(frozen=True)
class Attributes:
    """Rows of values for nodes or pairs. `barred` rows take their pair out of the risk set."""

    timeline: Timeline
    values: dict[Name, Any] = field(default_factory=dict)
    barred: Array | None = None

    @classmethod
    def bare(cls, n_nodes: int) -> Attributes:
        """Nodes that are always present and have no attributes."""
        forever = np.full(n_nodes, np.inf)
        return cls(Timeline(np.arange(n_nodes), -forever, forever))

    def in_whole_steps(self, clock: Clock) -> Attributes:
        """Let each row hold for the steps whose labels it covers, and join equal neighbours."""
        if clock.step is None or not self.timeline.varies:
            return self
        key = self.timeline.key
        start, stop = (clock.step.first_from(x) for x in (self.timeline.start, self.timeline.stop))
        flags = [] if self.barred is None else [self.barred]
        opens = starts_run(key, *self.values.values(), *flags)
        opens[1:] |= start[1:] > stop[:-1]
        return Attributes(
            Timeline(key[opens], start[opens], stop[np.roll(opens, -1)]),
            {name: values[opens] for name, values in self.values.items()},
            None if self.barred is None else self.barred[opens],
        )


@dataclass(frozen=True)
class EventLog:
    """Coded events in order of time. `count` is None when each row is one event.

    Events with a `group` are sorted by it within a time, and by dyad within the group.
    """

    sender: Array
    receiver: Array
    time: Array
    count: Array | None = None
    group: Array | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> EventLog:
        count, group = (x if x is None else x[rows] for x in (self.count, self.group))
        return EventLog(self.sender[rows], self.receiver[rows], self.time[rows], count, group)

    def followed_by(self, other: EventLog) -> EventLog:
        """These events and the others, in order of time."""
        return EventLog(
            np.append(self.sender, other.sender),
            np.append(self.receiver, other.receiver),
            np.append(self.time, other.time),
            np.concatenate([own.weighted(np.ones(len(own))) for own in (self, other)]),
        ).in_order()

    def in_order(self) -> EventLog:
        """The events in order of time."""
        return self if (self.time[1:] >= self.time[:-1]).all() else self[np.argsort(self.time)]

    @property
    def total(self) -> float:
        """The number of events, or the sum of the amounts."""
        return len(self) if self.count is None else float(self.count.sum())

    @property
    def whole(self) -> bool:
        """Whether all counts are whole numbers."""
        return self.count is None or not (self.count % 1).any()

    @property
    def size(self) -> int:
        """The number of events for a message: with fractional amounts, the rows that have any."""
        return int(self.total if self.whole else np.count_nonzero(np.asarray(self.count)))

    def weighted(self, weights: Array) -> Array:
        """Multiply one value a row by the row's count."""
        return weights if self.count is None else weights * self.count


@dataclass(frozen=True)
class Marked:
    """The events that history terms with `weight` or `where` read, and which are `modelled`.

    For each (weight, where), `factors` has what one event of each row adds to the term. `columns`
    has the values of the columns that they name.
    """

    log: EventLog
    modelled: Array
    factors: dict[tuple[Any, str | None], Array]
    columns: dict[Any, Array]

    def source(self, key: tuple[Any, str | None], rows: Array | bool = True) -> EventLog:
        """The marked rows that feed a term, with what each adds as its count."""
        log = replace(self.log, count=self.log.weighted(self.factors[key]))
        return log[(self.factors[key] > 0) & rows]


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

    `events` are modelled. The `earlier` ones only feed history terms: they lie before the window,
    or are not at risk. Pairs are not at risk while they are `excluded`. A dyad's key is
    ``sender * n_receivers + receiver``. `counting` is as in `Meaning`. `node_columns` has the
    attributes that can colour a figure, for the senders and, if bipartite, then the receivers.
    Those that are `changing` in time have their first values there.
    """

    events: EventLog
    earlier: EventLog
    senders: Attributes
    receivers: Attributes
    axis: Axis
    options: Options
    labels: Labels
    counting: str
    dyads: Attributes | None = None
    dyad_fill: dict[Name, Any] | None = None
    node_columns: dict[str, Any] = field(default_factory=dict)
    changing: tuple[str, ...] = ()
    marked: Marked | None = None
    excluded: Timeline | None = None

    def __post_init__(self) -> None:
        if self.options.rich_panel and not self.axis.stepped:
            raise InputError("rich_panel=True needs times in steps. Pass time_step=, or omit it.")

    @property
    def window(self) -> Window:
        return self.axis.window

    @cached_property
    def tied_pairs(self) -> Array | None:
        """With pair effects, the sorted keys of the pairs whose effect has events.

        Any other effect is minus infinity, which takes its pairs out of the risk set.
        """
        if self.options.ties is None:
            return None
        i, j, n = self.events.sender, self.events.receiver, self.shape[1]
        return distinct(
            np.append(i * n + j, j * n + i) if self.options.ties == "dyad" else i * n + j
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of senders and of receivers."""
        return len(self.labels.senders), len(self.labels.receivers)
