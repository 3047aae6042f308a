"""When each node has any pair at risk."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.timeline import starts_run
from dcnet._fitting.kernels import Weighting
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.rates import PairMatrix


def pair_counts(
    index: PairIndex, pieces: Pieces, marks: Array, side: int, partners: Array
) -> Array:
    """For each node of a side, the number of its marked pieces with the marked partners."""
    matrix = PairMatrix(index, pieces.owner.sum(1.0 * marks))
    return (matrix.column_sums if side else matrix.row_sums)(1.0 * partners)


class TimeAtRisk:
    """Spans of time in which each node of a side has a pair throughout its own spell, or never."""

    def __init__(self, design: PairDesign, side: int) -> None:
        self.design, self.side, pieces = design, side, design.pieces
        self.spells = [np.tile([[-np.inf], [np.inf]], n) for n in design.index.shape]
        if (presence := design.index.presence) is not None:
            self.spells = [presence.dates[own] for own in (presence.senders, presence.receivers)]
        if pieces.span is None or pieces.breaks is None:
            partners = np.ones(design.index.shape[1 - side])
            counts = pair_counts(design.index, pieces, pieces.weight > 0, side, partners)
            self.spans = [(-np.inf, np.inf, counts > 0.5)]
            return
        # A change of covariates alone does not end a pair's time at risk.
        used = np.flatnonzero(pieces.weight > 0)
        opens, (start, stop) = starts_run(pieces.owner[used]), pieces.span[:, used]
        opens[1:] |= start[1:] > stop[:-1]
        joined = np.array([start[opens], stop[np.roll(opens, -1)]])
        self.spans = list(
            self._split(replace(pieces.take(used[opens]), span=joined), pieces.breaks)
        )

    def _split(self, pieces: Pieces, dates: Array) -> Iterator[tuple[float, float, Array]]:
        """Halve a span until each node that has a pair in it has one that lasts."""
        first, last, index = dates[0], dates[-1], self.design.index
        pieces = pieces.within((first, last), 1)
        (start, stop), (entry, leaving) = pieces.bounds(), self.spells[1 - self.side]
        index = replace(index, presence=None)
        lasts = (start <= first) & (stop >= last), (entry <= first) & (leaving >= last)
        touches = (start < last) & (stop > first), (entry < last) & (leaving > first)
        always, ever = (
            pair_counts(index, pieces, a, self.side, b) > 0.5 for a, b in (lasts, touches)
        )
        entry, leaving = self.spells[self.side]
        if len(dates) <= 2 or not (ever & ~always & (entry < last) & (leaving > first)).any():
            yield first, last, always
        else:
            yield from self._split(pieces, dates[: len(dates) // 2 + 1])
            yield from self._split(pieces, dates[len(dates) // 2 :])

    def share(self, weighting: Weighting) -> Array:
        """The share of the weight during which each node is at risk."""
        share = np.zeros(self.design.index.shape[self.side])
        for start, stop, marks in self.spans:
            if not self.design.varies:
                return 1.0 * marks
            if start < weighting.needs[1] and stop > weighting.needs[0]:
                entry, leaving = map(weighting.cumulative, self.spells[self.side].clip(start, stop))
                share += (leaving - entry) * marks
        return share
