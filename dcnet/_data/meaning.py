"""What the tables are taken to mean where they do not say, and the rules that guess it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import counted
from dcnet._base.timeline import distinct, starts_run
from dcnet._data.network import EventLog, Network, pair_keys

# Whole numbers that average this much are taken for amounts.
_LARGE_COUNT = 1000
# If nine in ten of the times with any row have this many events, the data come in waves.
_WAVE_EVENTS = 20
# A panel is rich if its median step has this many pairs with events for each node.
_RICH_PAIRS = 3
# A value within this factor of its threshold is a close call.
_CLOSE = 1.05


@dataclass(frozen=True)
class Meaning:
    """How the data were read. The steps themselves are in the clock and the axis.

    `counting` is "events", "amounts", or "either" for whole numbers so large that they were taken
    for amounts. In a `rich_panel`, each step can carry node effects of its own. `guesses` has, for
    each keyword that the user left open, what was taken. Events are `fractional` if those of one of
    the `n_groups` share its count; they are still no amounts.
    """

    counting: str
    rich_panel: bool
    guesses: dict[str, str]
    n_groups: int
    fractional: bool


@dataclass
class Ledger:
    """What reading the tables has to tell the user. The `notes` also become a warning.

    `rows` counts the rows of events that were "given", and those that left for each reason. If
    they are the pairs of groups, it also counts the "members".
    """

    notes: list[str] = field(default_factory=list)
    guesses: dict[str, str] = field(default_factory=dict)
    rows: dict[str, int] = field(default_factory=dict)

    def guess(self, keyword: str, reading: str, doubt: str = "") -> None:
        """Record a guess, with the `doubt` that makes it a close call."""
        self.guesses[keyword] = reading
        if doubt:
            self.notes.append(f"A close call, read as: {reading}. {doubt}")


def _is_close(value: float, threshold: float) -> bool:
    return bool(threshold / _CLOSE <= value <= threshold * _CLOSE)


def read_counting(counts: Array | None, amounts: bool | None, ledger: Ledger) -> str:
    """Whether known counts are "events", "amounts" or "either"."""
    if amounts is not None or counts is None:
        return "amounts" if amounts else "events"
    if (counts % 1).any():
        ledger.guess("amounts", "amounts")
        return "amounts"
    mean = counts.sum() / np.count_nonzero(counts)
    doubt = _is_close(mean, _LARGE_COUNT) * (
        f"The positive counts average {mean:,.0f}, and from {_LARGE_COUNT:,} on they are taken for "
        "amounts, which changes the default bandwidth. Pass amounts=True or amounts=False."
    )
    ledger.guess("amounts", "amounts" if mean >= _LARGE_COUNT else "counts of events", doubt)
    return "either" if mean >= _LARGE_COUNT else "events"


def row_sizes(counts: Array | None, counting: str) -> Array | None:
    """The rows that each would be if every event had its own; None if that is always one."""
    return None if counts is None or counting != "events" else np.fmax(counts, 1)


def _quiet_size(times: Array, sizes: Array | None) -> float:
    """The size that nine in ten of the distinct times reach; 0 if there is only one."""
    totals = np.bincount(pd.factorize(times)[0], sizes)
    return float(np.quantile(totals, 0.1)) if len(totals) > 1 else 0.0


def comes_in_waves(times: Array, sizes: Array | None) -> bool:
    """Whether there are several distinct times, and nearly all are busy."""
    return _quiet_size(times, sizes) >= _WAVE_EVENTS


def skips_empty_steps(times: Array, sizes: Array | None, n_empty: int, ledger: Ledger) -> bool:
    """Guess whether steps with no rows, between times with some, were not observed."""
    size = _quiet_size(times, sizes)
    doubt = _is_close(size, _WAVE_EVENTS) * (
        f"Nine in ten of the other steps have {size:.0f} events or more; from {_WAVE_EVENTS} on, "
        'an empty step is taken as not observed. Pass empty_steps="observed" or "unobserved".'
    )
    state = "not observed" if size >= _WAVE_EVENTS else "observed"
    ledger.guess("empty_steps", f"{counted(n_empty, 'empty step')} {state}", doubt)
    return size >= _WAVE_EVENTS


def _pairs_a_node(events: EventLog, undirected: bool) -> float:
    """The ordered pairs with events in the median step, for each node with events."""
    i, j = events.sender, events.receiver
    sides = [np.append(i, j)] if undirected else [i, j]
    n_nodes = max(np.count_nonzero(np.bincount(side)) for side in sides)
    n = int(max(i.max(), j.max())) + 1
    steps = np.cumsum(starts_run(events.time)) - 1
    cells = distinct(steps * n**2 + pair_keys(i, j, n, undirected))
    n_pairs = np.diff(np.searchsorted(cells, np.arange(steps[-1] + 2) * n**2))
    return float(np.median(n_pairs) * (1 + undirected) / n_nodes)


def read_meaning(network: Network, varies: bool, ledger: Ledger) -> Meaning:
    """Make the last guess, which matters for amounts and where the design `varies` in time."""
    is_rich, axis = network.options.rich_panel, network.axis
    if is_rich is None and axis.stepped:
        pairs = _pairs_a_node(network.events, network.options.undirected)
        matters = (varies or network.counting != "events") and len(axis.steps) > 1
        doubt = (matters and _is_close(pairs, _RICH_PAIRS)) * (
            f"The median step has {pairs:.2f} pairs with events for each node, and from "
            f"{_RICH_PAIRS} on pooled() gives each step its own node effects. Pass "
            "rich_panel=True or rich_panel=False."
        )
        is_rich = pairs >= _RICH_PAIRS
        ledger.guess("rich_panel", "a rich panel" if is_rich else "no rich panel", doubt)
    events = network.events
    n_groups = 0 if events.group is None else int(events.group[-1]) + 1
    fractional = network.counting != "amounts" and not events.whole
    return Meaning(network.counting, bool(is_rich), ledger.guesses, n_groups, fractional)
