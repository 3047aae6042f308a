"""The independent units of the sandwich, listed one by one, for sums that span several fits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._base.timeline import distinct, position_in
from dcnet._data.network import EventLog
from dcnet._fitting.kernels import Weighting
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Solution
from dcnet._fitting.spec import Spec
from dcnet._pairs.design import PairIndex
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.rates import Rates, blocks, inner_products
from dcnet._variance.clusters import Concentration, Covariance, NodeSums
from dcnet._variance.influence import Direction, Influence
from dcnet._variance.leverage import Leverage

# All dyads are listed up to 2,000 nodes. Beyond that, the ordinary ones with no event are
# represented by a fixed random sample; they are the dyads that contribute least.
MAX_LISTED_DYADS = 2_001_000
SAMPLED_DYADS = 250_000


@dataclass(frozen=True)
class Errors:
    """Units' summed influences and their fitted means, terms by units, and their leverage."""

    sums: Array
    means: Array
    leverage: Leverage | None

    def __add__(self, other: Errors) -> Errors:
        leverage = self.leverage and other.leverage and self.leverage + other.leverage
        return Errors(self.sums + other.sums, self.means + other.means, leverage)

    def residuals(self) -> Array:
        """The sums less their means, corrected for any leverage."""
        residuals = self.sums - self.means
        if self.leverage is not None:
            residuals *= self.leverage.inflation()
        return residuals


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

    def weigh(self, weighting: Weighting) -> tuple[Array, EventLog, Array]:
        """The block's events that have weight: their rows, themselves, and their weights."""
        rows = np.flatnonzero(weighting.reaches(self.events.time))
        events = self.events[rows]
        return rows, events, events.weighted(weighting.weights(events.time))

    def directions(self) -> Iterator[tuple[Array, Array, Pieces]]:
        """The senders, receivers and pieces of each direction."""
        return zip((self.i, self.j), (self.j, self.i), self.pieces, strict=False)

    def _slots(self, index: PairIndex) -> Iterator[tuple[Array, Array, Array]]:
        """The senders, receivers and slots of each direction."""
        for (i, j, _), find in zip(
            self.directions(), (index.slots, index.reverse_slots), strict=False
        ):
            yield i, j, find(self.i, self.j)

    def errors(
        self, influence: Influence, with_leverage: bool, rates: Sequence[Rates] = ()
    ) -> Errors:
        """Each unit's influence on one fit. Its `rates`, if at hand, save work on the pieces."""
        rows, events, weights = self.weigh(influence.weighting)
        zt = influence.residualise(events, gather(self.z, rows))
        sums = Groups(self.unit[rows], len(self.i)).sum(
            influence.of_events(zt, weights, events.time)
        )
        if not self.pieces:
            return Errors(sums, np.zeros(sums.shape), None)
        if rates and rates[0].design.varies and rates[0].design.index.all_slots is not None:
            parts = influence.fitted_parts(rates)
            directions = [Direction(*own, parts) for own in self._slots(rates[0].design.index)]
        else:
            directions = [
                Direction(senders, receivers, None, influence.mean_parts(pieces))
                for senders, receivers, pieces in self.directions()
            ]
        return Errors(sums, *influence.of_dyads(directions, with_leverage))

    def residuals(self, weighting: Weighting, solution: Solution, small_sample: bool) -> Array:
        """Each unit's weighted count less its fitted mean: from i to j, and from j to i."""
        rows, events, weights = self.weigh(weighting)
        unit = self.unit[rows]
        position = unit + len(self.i) * (events.sender != self.i[unit])
        counts = Groups(position, 2 * len(self.i)).sum(weights).reshape(2, -1)
        per_row, per_column = solution.point.system.per_fitted_total()
        matrix, leverages = solution.point.rates.matrix, []
        for row, (senders, receivers, slots) in zip(
            counts, self._slots(matrix.index), strict=False
        ):
            mass = gather(matrix.values, slots) * matrix.index.overlaps(senders, receivers, slots)
            mass *= gather(solution.u, senders) * gather(solution.v, receivers)
            row -= mass
            if small_sample:
                leverages.append(Leverage.of_pairs(mass, per_row[senders], per_column[receivers]))
        if leverages:
            counts *= sum(leverages[1:], leverages[0]).inflation()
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
    order = sample.by_dyad
    event_keys = event_keys[order]
    keys, scale = _dyads(sample, event_keys)
    for block in blocks(len(keys), budget=budget):
        own = keys[block]
        i, j = np.divmod(own, index.shape[1])
        rows = slice(
            np.searchsorted(event_keys, own[0]), np.searchsorted(event_keys, own[-1], "right")
        )
        slots = [index.slots(i, j), index.reverse_slots(i, j)][: 1 + index.one_mode]
        ends = zip((i, j), (j, i), slots, strict=False)
        pieces = tuple(sample.design.of_pairs(*direction)[0] for direction in ends)
        unit = np.searchsorted(own, event_keys[rows])
        yield Units(
            i, j, scale[block], events[order[rows]], gather(sample.z, order[rows]), unit, pieces
        )


def _dyads(sample: Sample, event_keys: Array) -> tuple[Array, Array]:
    """Sorted dyad keys, and the square root of the number of dyads that each stands for."""
    index, n_dyads = sample.design.index, sample.n_dyads
    if n_dyads <= MAX_LISTED_DYADS:
        return sample.all_dyad_keys(), np.ones(n_dyads)
    exceptions = sample.dyad_keys(*(side.listed() for side in index.exception_nodes))
    special = distinct(np.append(event_keys, exceptions))
    rng = np.random.default_rng(0)
    drawn = distinct(sample.dyad_keys(*(rng.integers(n, size=SAMPLED_DYADS) for n in sample.shape)))
    drawn = drawn[position_in(special, drawn) < 0]
    keys = np.sort(np.append(special, drawn))
    each = np.sqrt((n_dyads - len(special)) / max(len(drawn), 1))
    return keys, np.where(position_in(drawn, keys) < 0, 1.0, each)


class Tally:
    """Adds up blocks of units into covariances, for quantities that mix several fits.

    They are the sum over `fits` of ``mixing @ influence``. In a large network, the fits make node
    sums exact; without them, the sampled dyads stand for the others there too.
    """

    def __init__(
        self,
        sample: Sample,
        width: int,
        by_nodes: bool,
        fits: Sequence[tuple[Array, Influence]] = (),
    ) -> None:
        self.squares, self.concentration = np.zeros((width, width)), Concentration(width)
        self.nodes = NodeSums(sample.design.index, width) if by_nodes else None
        self.means_taken = bool(fits) and sample.n_dyads > MAX_LISTED_DYADS
        if self.nodes is not None and self.means_taken:
            for mixing, influence in fits:
                self.nodes.subtract_means(sample.design, influence, mixing)

    def add_errors(self, units: Units, errors: Errors) -> Array:
        """Add the units' residuals, with what their degrees of freedom need, and return them."""
        residuals = errors.residuals()
        self.add(units, residuals, errors.means)
        if errors.leverage is not None:
            self.concentration.add(residuals, errors.means, errors.leverage.mass, units.scale**2)
        return residuals

    def add(self, units: Units, residuals: Array, means: Array) -> None:
        scaled = residuals * units.scale
        self.squares += inner_products(scaled, scaled)
        if self.nodes is not None:
            self.nodes.add(
                units.i,
                units.j,
                residuals + means if self.means_taken else residuals * units.scale**2,
            )

    def covariance(self, small_sample: bool, by_nodes: bool) -> Covariance:
        by_units = (self.concentration.covariance if small_sample else Covariance.of)(self.squares)
        return self.nodes.covariance(by_units) if by_nodes and self.nodes else by_units


def covariances_over_time(sample: Sample, influences: Sequence[Influence], spec: Spec) -> Array:
    """For each term, the covariance of its estimates across fits, in standardised units."""
    n_fits, p, by_nodes = len(influences), sample.n_terms, spec.cov_type == "node"
    tallies = []
    for term in np.eye(p):
        mixings = (np.outer(fit, term) for fit in np.eye(n_fits))
        tallies.append(Tally(sample, n_fits, by_nodes, list(zip(mixings, influences, strict=True))))
    for units in list_units(sample, spec.cov_type, 2 * n_fits * p):
        residuals, means = np.empty((2, p, n_fits, len(units.i)))
        for k, influence in enumerate(influences):
            errors = units.errors(influence, spec.small_sample)
            residuals[:, k], means[:, k] = errors.residuals(), errors.means
        for tally, *own in zip(tallies, residuals, means, strict=True):
            tally.add(units, *own)
    return np.array([tally.covariance(False, by_nodes).matrix for tally in tallies])
