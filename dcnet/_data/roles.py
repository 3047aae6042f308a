"""What each row of the events table does, decided once and on the whole table.

A row may be an outcome, say that its pair is at risk, feed history terms, and show that its step
was observed. A *cell* is a pair in one step. A *panel* has a row for every cell at risk, so a cell
leaves the risk set with its rows. An *event list* has rows only for what happened, so it does not.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few
from dcnet._base.timeline import Timeline, distinct, row_codes
from dcnet._data.events import EventTable
from dcnet._data.meaning import Ledger
from dcnet._data.network import Attributes, EventLog, Labels, Options, pair_keys
from dcnet._data.risk import RiskSet
from dcnet._data.window import observed_axis
from dcnet._time.axis import Axis

# A list with no zero that fills this share of the cells may be a panel that omits its zeros.
_NEARLY_FULL = 0.5
# Early rows were left out for their time, if chance would leave them all out this rarely.
_CHANCE = 1e-3


@dataclass(frozen=True)
class Roles:
    """Masks of the table's rows, what they leave of the risk set, and the time that they show.

    `modelled` rows are outcomes above zero. Those that `feed` history terms include them.
    `excluded` has the cells of a panel that are not at risk, by their pairs' keys.
    """

    modelled: Array
    feed: Array
    excluded: Timeline | None
    axis: Axis
    is_panel: bool

    def split(self, log: EventLog) -> tuple[EventLog, EventLog]:
        """The events to model, and those that only feed history terms."""
        others = self.feed & ~self.modelled & (log.time <= self.axis.window[1])
        return log[self.modelled].in_order(), log[others].in_order()


class _Sample:
    """The rows that are still in use. It counts the others by the first reason that they left."""

    def __init__(self, log: EventLog, ledger: Ledger) -> None:
        self.log, self.ledger, self.used = log, ledger, np.ones(len(log), dtype=bool)
        ledger.rows["given"] = len(log)

    def leave(self, rows: Array, reason: str, note: str = "", noun: str = "event") -> None:
        """Take rows out. Any events among them are worth the `note`, which gets their number."""
        if not (rows := rows & self.used).any():
            return
        self.used = self.used & ~rows
        self.ledger.rows[reason] = self.ledger.rows.get(reason, 0) + int(rows.sum())
        if note and (size := rows.sum() if noun == "row" else self.log[rows].size):
            self.ledger.notes.append(note.replace("{}", counted(size, noun), 1))


@dataclass(frozen=True)
class _Cells:
    """The cell of each row; rows with none share the last number. `first` has each cell's first."""

    codes: Array
    first: Array

    @classmethod
    def of(cls, log: EventLog, placed: Array, risk: RiskSet) -> _Cells:
        rows = np.flatnonzero(placed)
        own, first = row_codes([risk.keys(log)[rows], log.time[rows]], len(rows))
        codes = np.full(len(log), len(first))
        codes[rows] = own
        return cls(codes, rows[first])

    def count(self, rows: Array) -> Array:
        """How many of the marked rows each cell has."""
        return np.bincount(self.codes[rows], minlength=len(self.first) + 1)[:-1]

    def spread(self, cells: Array) -> Array:
        """Mark the rows of the marked cells."""
        return np.append(cells, False)[self.codes]


def assign_roles(
    table: EventTable,
    log: EventLog,
    lost_nodes: list[tuple[Array, str, str]],
    risk: RiskSet,
    window: Any,
    reads_history: bool,
    labels: Labels,
    ledger: Ledger,
) -> Roles:
    """`log` has every row of the table, with -1 for a node that is not in the network.

    `lost_nodes` has such rows, with the reason and the note for them.
    """
    options, chosen, sample = risk.options, table.chosen, _Sample(log, ledger)
    loops = (log.sender == log.receiver) & options.drops_loops
    placed = options.has_pairs(log.sender, log.receiver) & ~np.isnan(log.time)
    sample.leave(~chosen, "by subset=")
    note = "Dropped {} of events with missing values."
    sample.leave(~table.complete, "for missing values", note, "row")
    for rows, reason, note in lost_nodes:
        sample.leave(rows, reason, note)
    note = 'Dropped {}; self_loops="keep" puts them in the model.'
    sample.leave(loops, "as self-loops", note, "self-loop")
    sample.leave(unlagged := risk.lacks_lags(log), "with no value for a lag or lead")
    if not sample.used.any() and unlagged.any():
        names = {str(lag): None for table in risk.lagged for lag in table.sources}
        unit = f" One step is {labels.clock.describe_step()}." if labels.clock.step else ""
        raise InputError(
            f"No row of events has a value for {first_few(names, quote=False)}.{unit} Choose a k "
            "that leads to a time which the table has; a gap is not bridged."
        )
    note = "Dropped {} with missing covariates; they still feed history terms."
    sample.leave(risk.lacks_values(log), "for missing covariates", note)

    kind, cells, share = _read_kind(table, log, placed, risk)
    is_panel, feed = kind != "events", chosen & placed & table.complete
    if cells is not None and is_panel:
        n_chosen = cells.count(chosen)
        unknown = cells.count(chosen & ~table.complete) > 0
        note = "Dropped {} that share a pair and step with a missing count."
        sample.leave(cells.spread(unknown), "for missing values", note)
        # A subset that takes part of a cell, such as one product, says what the outcome is.
        if not (n_chosen * cells.count(~chosen)).any():
            feed = placed & table.complete
    axis = observed_axis(table, sample.used, window, is_panel, risk, ledger)
    outside = ~((log.time >= axis.window[0]) & (log.time <= axis.window[1]))
    note = "Left out {} outside the window; earlier ones still feed history terms."
    sample.leave(outside, "outside the window", note)

    excluded = None
    if cells is not None:
        if kind == "panel" and options.undirected:
            _leave_single_directions(sample, cells, options, labels)
        emptied = log[cells.first[cells.count(sample.used) == 0]]
        at_risk = axis.covers(emptied.time) & risk.holds(emptied) & ~risk.lacks_values(emptied)
        emptied = emptied[at_risk & ~risk.lacks_lags(emptied)]
        n_unplaced = int((chosen & ~table.has_place).sum()) * (share < 1)
        _report_kind(kind, share, emptied, n_unplaced, options, labels, ledger)
        if is_panel and len(emptied):
            excluded = _timeline(emptied, options, labels)
    positive = np.True_ if log.count is None else log.count > 0
    if log.count is not None and (zeros := sample.used & ~positive).any():
        sample.leave(zeros & ~risk.holds(log), "as zeros outside the risk set")
    if not (modelled := sample.used & positive).any():
        span = labels.clock.describe_window((np.nanmin(log.time), np.nanmax(log.time)))
        raise InputError(f"There are no events in window={window!r}; they run from {span}.")
    if reads_history:
        ledger.notes += _history_notes(table, placed, feed, is_panel)
    return Roles(modelled, feed & positive, excluded, axis, is_panel)


def _read_kind(
    table: EventTable, log: EventLog, placed: Array, risk: RiskSet
) -> tuple[str | None, _Cells | None, float]:
    """Whether the table is a "panel" or "events", or None if it does not show.

    With that come its cells, if they can matter, and the share of those at risk that have rows.
    """
    kind, times = risk.options.rows, log.time[placed]
    has_cells = table.clock.step is not None or (len(times) > 0 and np.ptp(times) == 0)
    if kind == "panel" and not has_cells:
        raise InputError('rows="panel" needs times in steps. Pass time_step=, or rows="events".')
    if kind == "events" or not has_cells or (kind is None and table.count is None):
        return "events", None, 0.0
    if (table.chosen & table.complete).all() and not risk.options.undirected:
        return "events", None, 0.0  # nothing is left out, so both readings agree
    cells = _Cells.of(log, placed, risk)
    listed = log[cells.first]
    sizes = 1 + (risk.options.undirected & (listed.sender != listed.receiver))
    share = sizes[risk.holds(listed)].sum() / max(risk.size(distinct(times)), 1)
    if kind is None:
        has_zeros, n_rows = (log.count == 0).any(), cells.count(placed)  # type: ignore[union-attr]
        n_rows = n_rows[listed.sender != listed.receiver] if risk.options.one_mode else n_rows
        matches_dyads = risk.n_dated_rows == len(log)
        is_even = len(distinct(n_rows)) == 1 or matches_dyads
        if share >= 1 and (has_zeros or is_even):
            kind = "panel"
        elif not (has_zeros or matches_dyads or (is_even and share >= _NEARLY_FULL)):
            kind = "events"
    return kind, cells, float(share)


def _report_kind(
    kind: str | None,
    share: float,
    emptied: EventLog,
    n_unplaced: int,
    options: Options,
    labels: Labels,
    ledger: Ledger,
) -> None:
    """Say how the table was read, or refuse it, if that decides whether any cell is at risk."""
    choice = 'Pass rows="panel" to take them out of the risk set, or rows="events" for zeros.'
    if kind != "events" and n_unplaced:
        raise InputError(
            f"{counted(n_unplaced, 'row')} of events have missing ids or times, so their pairs and "
            "steps cannot leave the risk set. Correct them, list the pairs and steps at risk in "
            'dyads with risk_set="dyads", or pass rows="events" to count them as zeros.'
        )
    if options.rows is not None or len(emptied) == 0:
        return
    lost = f"subset= or missing values leave {counted(len(emptied), 'pair-step')} without a row"
    if kind is None:
        raise InputError(
            f"{lost}, such as {labels.name_pairs(emptied.sender[:3], emptied.receiver[:3])}. The "
            "table looks like a panel, but lacks some of the pairs and steps at risk, as a list of "
            f"events does. {choice}"
        )
    doubt = (kind == "events" and share >= _NEARLY_FULL) * (
        f"The table has no zeros, but rows for {share:.0%} of the pairs and steps, and {lost}. "
        f"{choice}"
    )
    fate = "a panel, whose left-out rows are not at risk"
    ledger.guess("rows", fate if kind == "panel" else "events, whose pairs stay at risk", doubt)


def _leave_single_directions(
    sample: _Sample, cells: _Cells, options: Options, labels: Labels
) -> None:
    """Where an undirected panel adds up two directions, a cell with only one is incomplete."""
    log, used = sample.log, sample.used
    up = cells.count(used & (log.sender < log.receiver)) > 0
    down = cells.count(used & (log.sender > log.receiver)) > 0
    if not ((up & down).any() and (single := up ^ down).any()):
        return
    if options.missing == "raise":
        pairs = log[cells.first[single]]
        raise InputError(
            "This undirected panel has both directions of some pairs, but one is missing, or "
            f"outside the subset, in {counted(len(pairs), 'pair-step')}: "
            f"{labels.name_pairs(pairs.sender, pairs.receiver)}. Add those rows, pass "
            'missing="drop" to leave the pair-steps out, or rows="events" to count them as zeros.'
        )
    note = "Dropped {} whose other direction is missing, as not at risk."
    sample.leave(cells.spread(single), "for a missing direction", note, "row")


def _timeline(cells: EventLog, options: Options, labels: Labels) -> Timeline:
    """Cells as spans of ordered pairs. In continuous time, a cell is the whole window."""
    i, j, time, n = cells.sender, cells.receiver, cells.time, len(labels.receivers)
    keys = pair_keys(i, j, n, False)
    if options.undirected:
        keys, time = np.append(keys, (j * n + i)[i != j]), np.append(time, time[i != j])
    order, reach = np.lexsort((time, keys)), np.inf if labels.clock.step is None else 0.5
    timeline = Timeline(keys[order], time[order] - reach, time[order] + reach)
    return Attributes(timeline).in_whole_steps(labels.clock).timeline


def _history_notes(table: EventTable, placed: Array, feed: Array, is_panel: bool) -> list[str]:
    """Say where history terms see something other than a lag in the whole table would."""
    notes, chosen, time = [], table.chosen, table.time
    early = placed & (time < time[chosen & placed].min())
    is_cut = early.any() and (1 - chosen[placed & ~early].mean()) ** early.sum() < _CHANCE
    if is_cut:
        fate = "As rows of a panel, they still feed" if feed[early].any() else "They do not feed"
        notes.append(
            f"subset= leaves out the {counted(early.sum(), 'earliest row')}. {fate} history "
            "terms. To model a period and keep its past, choose it with window=."
        )
    if is_panel and (count := (placed & ~table.complete).sum()):
        notes.append(f"History terms read {counted(count, 'missing count')} as zero.")
    return notes
