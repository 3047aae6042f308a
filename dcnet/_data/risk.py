"""Which pairs the tables of nodes and dyads put at risk, before any row of events is left out."""

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.timeline import Timeline
from dcnet._data.network import Attributes, EventLog, Options, pair_keys
from dcnet._time.lags import Lagged, n_holding


@dataclass(frozen=True)
class RiskSet:
    """The spells of the senders and of the receivers, and the `gaps` in each side's attributes.

    If `dyads` are `exhaustive`, no other pair is at risk. `n_dated_rows` counts the rows of that
    table if each has a time. `lagged` has the rows of the senders, of the receivers and of any
    dyads as lag() reads them.
    """

    options: Options
    n_receivers: int
    nodes: tuple[Timeline, Timeline]
    gaps: tuple[Timeline | None, Timeline | None] = (None, None)
    dyads: Attributes | None = None
    exhaustive: bool = False
    n_dated_rows: int = 0
    lagged: tuple[Lagged, ...] = ()

    def keys(self, log: EventLog) -> Array:
        return pair_keys(log.sender, log.receiver, self.n_receivers, self.options.undirected)

    def holds(self, log: EventLog) -> Array:
        """Mark the rows whose pairs are at risk at their times, but for any missing covariate."""
        time, found = np.nan_to_num(log.time), np.ones(len(log), dtype=bool)
        for timeline, codes in zip(self.nodes, (log.sender, log.receiver), strict=True):
            if timeline.varies:
                found &= timeline.row_at(codes, time) >= 0
        if self.dyads is not None and self.exhaustive:
            found &= self.dyads.timeline.row_at(self.keys(log), time) >= 0
        return found

    def lacks_values(self, log: EventLog) -> Array:
        """Mark the rows for which a node's or the pair's covariates are missing."""
        found = np.zeros(len(log), dtype=bool)
        for gaps, codes in zip(self.gaps, (log.sender, log.receiver), strict=True):
            if gaps is not None:
                found |= gaps.row_at(codes, np.nan_to_num(log.time)) >= 0
        if self.dyads is not None and self.dyads.barred is not None:
            row = self.dyads.timeline.row_at(self.keys(log), np.nan_to_num(log.time))
            found |= (row >= 0) & self.dyads.barred[row]
        return found

    def lacks_lags(self, log: EventLog) -> Array:
        """Mark the rows for which a lag() or lead() has no value."""
        found = np.zeros(len(log), dtype=bool)
        if any(table.sources for table in self.lagged):
            keys = log.sender, log.receiver, self.keys(log)
            for table, own in zip(self.lagged, keys, strict=False):
                found |= table.lacks(own, np.nan_to_num(log.time))
        return found & ~np.isnan(log.time)

    def size(self, times: Array) -> int:
        """The number of ordered pairs at risk, summed over the times; at most that, with spells."""
        senders, receivers = (n_holding(timeline, times) for timeline in self.nodes)
        sizes = senders * (receivers - self.options.drops_loops)
        if self.dyads is not None and self.exhaustive:
            sizes = np.minimum(sizes, n_holding(self.dyads.timeline, times))
        return int(sizes.sum())
