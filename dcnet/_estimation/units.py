"""The independent units of the sandwich, listed one by one, for sums that span several fits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcnet._data.network import EventLog
from dcnet._data.timeline import distinct, position_in
from dcnet._design.algebra import blocks
from dcnet._design.pairs import Groups, Pieces, gather
from dcnet._estimation.influence import Influence
from dcnet._estimation.kernels import Weighting
from dcnet._estimation.sample import Sample
from dcnet._estimation.solver import Solution
from dcnet._typing import Array

# All dyads are listed up to 2,000 nodes. Beyond that, the ordinary ones with no event are
# represented by a fixed random sample; they are the dyads that contribute least.
MAX_LISTED_DYADS = 2_001_000
SAMPLED_DYADS = 250_000


@dataclass(frozen=True)
class Units:
    """A block of dyads (i, j) or of events. Each contribution is multiplied by `scale`.

    `unit` gives the position of each of the block's events. `pieces` has the dyads' pieces in
    each direction; for events it is empty.
    """

    i: Array
    j: Array
    scale: Array
    events: EventLog
    z: Array
    unit: Array
    pieces: tuple[Pieces, ...]

    def _weigh(self, weighting: Weighting) -> tuple[Array, EventLog, Array]:
        rows = np.flatnonzero(weighting.reaches(self.events.time))
        events = self.events[rows]
        return rows, events, events.weighted(weighting.weights(events.time))

    def _directions(self) -> Iterator[tuple[Array, Array, Pieces]]:
        return zip((self.i, self.j), (self.j, self.i), self.pieces, strict=False)

    def influences(self, influence: Influence) -> Array:
        """Each unit's influence less its fitted mean, terms by units."""
        rows, events, weights = self._weigh(influence.weighting)
        zt = influence.residualise(events, gather(self.z, rows))
        sums = Groups(self.unit[rows], len(self.i)).sum(
            influence.of_events(zt, weights, events.time)
        )
        for senders, receivers, pieces in self._directions():
            for matrix, field in influence.mean_parts(pieces):
                sums -= matrix @ field.at(senders, receivers, None)
        return sums * self.scale

    def residuals(self, weighting: Weighting, solution: Solution) -> Array:
        """Each unit's weighted count less its fitted mean: from i to j, and from j to i."""
        rows, events, weights = self._weigh(weighting)
        unit = self.unit[rows]
        position = unit + len(self.i) * (events.sender != self.i[unit])
        counts = Groups(position, 2 * len(self.i)).sum(weights).reshape(2, -1)
        for row, (senders, receivers, pieces) in zip(counts, self._directions(), strict=False):
            rates = np.exp(solution.gamma @ pieces.z) * weighting.exposure(pieces)
            row -= solution.u[senders] * solution.v[receivers] * pieces.owner.sum(rates)
        return counts * self.scale


def list_units(sample: Sample, cov_type: str, width: int = 1) -> Iterator[Units]:
    """The units in blocks that leave room for `width` numbers each."""
    events, index = sample.events, sample.design.index
    budget = min(max(4_000_000 // max(width, 1), 512), 32_768)
    if cov_type == "events":
        for block in blocks(len(events), budget=budget):
            part = events[block]
            scale = part.weighted(np.ones(len(part))) ** -0.5
            yield Units(
                part.sender,
                part.receiver,
                scale,
                part,
                sample.z[:, block],
                np.arange(len(part)),
                (),
            )
        return
    event_keys = sample.dyad_keys(events.sender, events.receiver)
    order = np.argsort(event_keys)
    event_keys = event_keys[order]
    keys, scale = _dyads(sample, event_keys)
    for block in blocks(len(keys), budget=budget):
        own = keys[block]
        i, j = np.divmod(own, index.shape[1])
        rows = slice(
            np.searchsorted(event_keys, own[0]), np.searchsorted(event_keys, own[-1], "right")
        )
        slots = [index.slots(i, j), index.reverse_slots(i, j)][: 1 + index.one_mode]
        pieces = tuple(sample.design.pieces.of_slots(wanted)[0] for wanted in slots)
        unit = np.searchsorted(own, event_keys[rows])
        yield Units(
            i, j, scale[block], events[order[rows]], gather(sample.z, order[rows]), unit, pieces
        )


def _dyads(sample: Sample, event_keys: Array) -> tuple[Array, Array]:
    """Sorted dyad keys, and the square root of the number of dyads that each stands for."""
    index, (n_senders, n_receivers) = sample.design.index, sample.shape
    n_dyads = n_senders * (n_senders + 1) // 2 if index.one_mode else n_senders * n_receivers
    if n_dyads <= MAX_LISTED_DYADS:
        keys = np.arange(n_senders * n_receivers)
        if index.one_mode:
            keys = np.concatenate(
                [keys[i * (n_senders + 1) : (i + 1) * n_senders] for i in range(n_senders)]
            )
        return keys, np.ones(len(keys))
    exceptions = sample.dyad_keys(*(side.listed() for side in index.exception_nodes))
    special = distinct(np.append(event_keys, exceptions))
    rng = np.random.default_rng(0)
    drawn = distinct(sample.dyad_keys(*(rng.integers(n, size=SAMPLED_DYADS) for n in sample.shape)))
    drawn = drawn[position_in(special, drawn) < 0]
    keys = np.sort(np.append(special, drawn))
    each = np.sqrt((n_dyads - len(special)) / max(len(drawn), 1))
    return keys, np.where(position_in(drawn, keys) < 0, 1.0, each)


def joint_covariance(
    sample: Sample, influences: Sequence[Influence], cov_type: str, by_term: bool
) -> Array:
    """The covariance of the coefficients across fits, in standardised units.

    Its rows and columns run over (term, fit). With `by_term` it is a stack of each term's own.
    """
    n_fits, p = len(influences), sample.n_terms
    shape = (p, n_fits, n_fits) if by_term else (p * n_fits, p * n_fits)
    covariance = np.zeros(shape)
    for units in list_units(sample, cov_type, n_fits * p):
        values = np.stack([units.influences(influence) for influence in influences], axis=1)
        values = values.reshape(*shape[:-1], -1)
        covariance += values @ values.swapaxes(-1, -2)
    return covariance
