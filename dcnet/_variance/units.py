"""The units of the sandwich, in blocks: dyads with their pieces, or sets of events."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._base.timeline import distinct, position_in
from dcnet._data.network import EventLog
from dcnet._fitting.sample import Sample
from dcnet._pairs.design import PairIndex
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.rates import Rates, blocks
from dcnet._variance.influence import Direction, Influence, UnitInfluences

# All dyads are listed up to 2,000 nodes. Beyond that, the ordinary ones with no event are
# represented by a fixed random sample; they are the dyads that contribute least.
MAX_LISTED_DYADS = 2_001_000
SAMPLED_DYADS = 250_000


@dataclass(frozen=True)
class Units:
    """A block of units of one `kind`, each of which stands for `weights` units, or for one.

    Dyads are (i, j).
    """

    kind: str
    weights: Array | None = None
    i: Array = field(default_factory=partial(np.empty, 0, int))
    j: Array = field(default_factory=partial(np.empty, 0, int))

    @property
    def skew(self) -> int:
        """The weight of a unit's fourth power in the degrees of freedom.

        A large team pushes an estimate one way only. By the Edgeworth expansion of a t statistic,
        it is then worth one degree of freedom, where a unit that may push either way is worth two.
        """
        return {"team": 2, "part": 0}.get(self.kind, 1)


@dataclass(frozen=True)
class Listed:
    """Units with their events in order of time, and for dyads their pieces in each direction."""

    units: Units
    events: EventLog
    z: Array
    unit: Groups
    pieces: tuple[Pieces, ...] = ()

    def sum(self, rows: slice, values: Array) -> Array:
        """Add up values of some of the events by unit."""
        return Groups(self.unit.listed()[rows], self.unit.size).sum(values)

    def directions(self) -> Iterator[tuple[Array, Array, Pieces]]:
        """The senders, receivers and pieces of each direction."""
        ends = self.units.i, self.units.j
        return zip(ends, ends[::-1], self.pieces, strict=False)

    def slots(self, index: PairIndex) -> list[tuple[Array, Array, Array]]:
        """The senders, receivers and slots of each direction."""
        return index.directions(self.units.i, self.units.j) if self.pieces else []

    def influences(
        self, influence: Influence, with_leverage: bool, rates: Sequence[Rates] = ()
    ) -> UnitInfluences:
        """Each unit's influence on one fit. Its `rates`, if at hand, save work on the pieces."""
        events = self.events[rows := influence.weighting.rows(self.events.time)]
        zt = influence.absorbed.residualise(events, self.z[:, rows])
        weights = events.weighted(influence.weighting.weights(events.time))
        sums = self.sum(rows, influence.of_events(zt, weights, events.time))
        if with_leverage and self.units.kind == "team":
            return UnitInfluences(sums, None, influence.shares.of_teams(self.sum(rows, weights)))
        if rates and rates[0].design.varies and rates[0].design.index.all_slots is not None:
            parts = influence.fitted_parts(rates)
            directions = [
                Direction(i, j, x, parts) for i, j, x in self.slots(rates[0].design.index)
            ]
        else:
            directions = [
                Direction(i, j, None, influence.listed_parts(i, pieces))
                for i, j, pieces in self.directions()
            ]
        return influence.of_units(sums, directions, with_leverage)


def sets_of_events(
    sample: Sample, rows: slice, kinds: Collection[str]
) -> Iterator[tuple[Units, Groups]]:
    """The units of those kinds that need no fitted mean, and the unit of each of these events."""
    if "event" in kinds:  # a row holds the sum of its events
        events = sample.events[rows]
        weights = None if events.count is None else 1 / events.count
        yield Units("event", weights), Groups(None, len(events))
    if "team" in kinds and (teams := sample.teams) is not None:
        # The parts count against their teams, as the dyads have their squares already.
        for kind, codes, sign in (("team", teams.group, 1), ("part", teams.part, -1)):
            unit, weights = teams.units(codes, rows)
            yield Units(kind, sign * weights), unit


def list_units(
    sample: Sample, kinds: Collection[str], width: int = 1, most: int | None = None
) -> Iterator[Listed]:
    """The units of these kinds, in blocks that leave room for `width` numbers each.

    Beyond `most` dyads, as many are drawn to stand for the ordinary ones with no event.
    """
    budget = min(max(4_000_000 // max(width, 1), 512), 32_768)
    if "dyad" in kinds:
        yield from _list_dyads(sample, budget, most)
    for block in blocks(len(sample.events), budget=budget):
        rows = sample.teams.whole(block) if sample.teams else block
        for units, unit in sets_of_events(sample, rows, kinds):
            yield Listed(units, sample.events[rows], sample.z[:, rows], unit)


def _list_dyads(sample: Sample, budget: int, most: int | None) -> Iterator[Listed]:
    events, index, order = sample.events, sample.design.index, sample.by_dyad
    ordered = sample.dyad_keys(events.sender, events.receiver)[order]
    exceptions = sample.dyad_keys(*(side.listed() for side in index.exception_nodes))
    keys, weights = listed_dyads(sample, np.append(ordered, exceptions), most)
    for block in blocks(len(keys), budget=budget):
        own = keys[block]
        i, j = np.divmod(own, index.shape[1])
        rows = np.sort(order[slice(*np.searchsorted(ordered, [own[0], own[-1] + 1]))])
        inside = events[rows]
        unit = np.searchsorted(own, sample.dyad_keys(inside.sender, inside.receiver))
        yield Listed(
            Units("dyad", None if weights is None else weights[block], i, j),
            inside,
            gather(sample.z, rows),
            Groups(unit, len(own)),
            tuple(sample.design.listed(*one) for one in index.directions(i, j)),
        )


def lists_every_dyad(sample: Sample) -> bool:
    return sample.n_dyads <= MAX_LISTED_DYADS


def listed_dyads(
    sample: Sample, special: Array, most: int | None = None
) -> tuple[Array, Array | None]:
    """Sorted keys, the special ones among them, and unless they are all, the dyads' weights."""
    if sample.n_dyads <= (most or MAX_LISTED_DYADS):
        return sample.all_dyad_keys(), None
    special = distinct(special)
    drawn, weights = drawn_dyads(sample, sample.totals, most or SAMPLED_DYADS)
    is_new = position_in(special, drawn) < 0
    order = np.argsort(keys := np.append(special, drawn[is_new]), kind="stable")
    return keys[order], np.append(np.ones(len(special)), weights[is_new])[order]


def drawn_dyads(sample: Sample, sizes: tuple[Array, Array], count: int) -> tuple[Array, Array]:
    """A fixed sample of dyads, drawn by their nodes' `sizes`, and one over their chances."""
    rng, (rows, columns) = np.random.default_rng(0), (x / x.sum() for x in sizes)
    quantiles = (np.arange(count) + 0.5) / count
    ends = (rng.permutation(np.searchsorted(np.cumsum(x)[:-1], quantiles)) for x in (rows, columns))
    i, j = np.divmod(keys := distinct(sample.dyad_keys(*ends)), sample.shape[1])
    chances = rows[i] * columns[j]
    if sample.design.index.one_mode:
        chances += rows[j] * columns[i] * (i != j)
    return keys, -1 / np.expm1(-count * chances)


def unlisted_means(
    sample: Sample, mixings: Iterable[Array], influences: Iterable[Influence]
) -> list[tuple[Array, Influence]]:
    """The `fits` that a tally needs beside `list_units`: none if that lists every dyad.

    Under Cox's baseline or with degrees, the table gives no means, so the drawn dyads must do.
    """
    fits = [(x, y) for x, y in zip(mixings, influences, strict=False) if not y.clock]
    return [] if lists_every_dyad(sample) or sample.design.degrees else fits
