"""The heterogeneity test: each partner's pair histories are dealt out again within strata.

A *hand* is one partner's pairs in one stratum. A draw moves every hand round its stratum's list
by a random number of places, which costs no more than the pairs that have events.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import gather, reciprocal
from dcnet._base.parallel import Workers
from dcnet._base.timeline import expand_ranges, order_by, starts_run
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._hypotheses.cells import Cells
from dcnet._hypotheses.maxima import Evidence, LargestDeviance, draw_maxima
from dcnet._hypotheses.null_fits import at_rest, fits_if_alike, with_common_effect
from dcnet._hypotheses.strata import Strata, find_strata, for_listing
from dcnet._pairs.design import PairIndex
from dcnet._pairs.rates import blocks

_DRAWS_A_PASS = 4


@dataclass(frozen=True)
class _Deal:
    """Values that lie at `place` in `members`, where each stratum's list stands twice in a row.

    They are sorted by hand, so that one stratum's nodes stay in the cache. `expected` and `scale`
    are as `deviances` takes them, cells by nodes, with a last row for all cells together. `row`
    is where each value's cell starts in those. Memory sets the pace, so the integers are narrow.
    """

    values: Array
    place: Array
    row: Array
    hand: Array
    hand_sizes: Array
    members: Array
    expected: Array
    scale: Array

    @functools.cached_property
    def _largest(self) -> LargestDeviance:
        return LargestDeviance(self.expected.ravel(), self.scale.ravel())

    def sums(self, shifts: list[Array]) -> Iterator[Array]:
        """For each set of shifts, each node's values in each cell, and in all of them."""
        targets = np.empty((len(shifts), len(self.values)), dtype=self.row.dtype)
        for block in blocks(len(self.values)):
            hand = self.hand[block].astype(np.intp)
            for own, out in zip(shifts, targets, strict=True):
                places = gather(own, hand)
                places += self.place[block]
                np.add(gather(self.members, places), self.row[block], out=out[block])
        for own in targets:
            sums = np.bincount(own, self.values, self.expected.size).reshape(self.expected.shape)
            sums[:-1].sum(axis=0, out=sums[-1])
            yield sums

    def _shifts(self, rng: np.random.Generator) -> Array:
        shares = rng.random(len(self.hand_sizes))
        return np.multiply(shares, self.hand_sizes, out=shares).astype(self.place.dtype)

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        maxima: list[float] = []
        while left := count - len(maxima):
            shifts = [self._shifts(rng) for _ in range(min(left, _DRAWS_A_PASS))]
            maxima += [self._largest(sums.ravel()) for sums in self.sums(shifts)]
        return np.sqrt(np.maximum(maxima, 0))


@dataclass(frozen=True)
class _Hands:
    """Each hand's `stratum`, its `partner` and its `size`, and the hand of each pair."""

    stratum: Array
    partner: Array
    size: Array
    of_pairs: Array

    @classmethod
    def of(cls, strata: Strata, partner: Array) -> Self:
        n_partners = partner.max() + 1
        keys = strata.stratum[strata.of_pairs] * n_partners + partner
        keys, of_pairs = np.unique(keys, return_inverse=True)
        stratum, partner = np.divmod(keys, n_partners)
        return cls(stratum, partner, np.bincount(strata.stratum)[stratum], of_pairs)


def _tamed(counts: Array, hand: Array, hand_sizes: Array) -> Array:
    """A factor for each pair that keeps a few bursty ones from drowning the others.

    It is near one for Poisson counts. Counts beyond their range grow only by their logarithm,
    and a hand that still varies more than Poisson counts would is weighted down.
    """
    mean = np.bincount(hand, counts) / hand_sizes
    limit = (2 + mean + 3 * np.sqrt(mean))[hand]
    values = np.minimum(counts, limit) * (1 + np.log(np.maximum(counts / limit, 1)))
    sums = np.bincount(hand, values)
    dispersion = np.bincount(hand, values**2) * reciprocal(sums) - sums / hand_sizes
    return values * reciprocal(counts) / np.maximum(dispersion, 1)[hand]


def _deal(
    strata: Strata, hands: _Hands, counts: sparse.csr_matrix, n_nodes: int, wanted: Array
) -> _Deal:
    """Lay out the pairs' tamed counts, cells by pairs."""
    sizes, hand, n_cells = np.bincount(strata.stratum), hands.of_pairs, counts.shape[0]
    cell, pair = np.repeat(np.arange(n_cells), np.diff(counts.indptr)), counts.indices
    values, totals = counts.data, np.asarray(counts.sum(axis=0)).ravel()

    expected: list[Array] = []
    variance: list[Array] = []
    rows = [(hand[pair[a:b]], values[a:b]) for a, b in itertools.pairwise(counts.indptr)]
    for own, x in [*rows, (hand, totals)]:
        mean, square = (np.bincount(own, x**k, len(hands.size)) / hands.size for k in (1, 2))
        spread = (square - mean**2) * (hands.size > 1)
        for by_node, by_hand in ((expected, mean), (variance, spread)):
            by_stratum = np.bincount(hands.stratum, by_hand, len(sizes))
            by_node.append(np.bincount(strata.node, by_stratum[strata.stratum], n_nodes))
    varies = np.array(variance) > 1e-9 * np.square(expected)
    scale = 2 * np.array(expected) * reciprocal(np.array(variance)) * varies * wanted[:, None]

    place = np.arange(len(strata.node)) + (np.cumsum(sizes) - sizes)[strata.stratum]
    members = np.empty(2 * len(place), dtype=np.min_scalar_type(n_nodes))
    members[place] = members[place + sizes[strata.stratum]] = strata.node
    order = order_by(hand[pair], np.arange(len(pair)))
    pair, narrow = pair[order], np.int32 if max(len(members), scale.size) < 2**31 else np.int64
    return _Deal(
        values[order],
        place[strata.of_pairs[pair]].astype(narrow),
        (cell[order] * n_nodes).astype(narrow),
        hand[pair].astype(narrow),
        hands.size.astype(float),
        members,
        np.array(expected),
        scale,
    )


def _by_rates(
    strata: Strata, hands: _Hands, totals: Array, index: PairIndex, side: int, mass: Array
) -> Array:
    """What each node gains in one cell if the hands' totals go by rate, and not in equal parts.

    `mass` has each slot's rate, and `index` the pairs' times at risk.
    """
    firsts, gain = np.flatnonzero(starts_run(strata.stratum)), np.zeros(index.shape[side])
    uneven = np.flatnonzero(strata.is_block[hands.stratum] & (totals > 0))
    for block in blocks(len(uneven)):
        own = uneven[block]
        first, size = firsts[hands.stratum[own]], hands.size[own]
        hand, entries = expand_ranges(first, first + size)
        node, slot, partner = strata.node[entries], strata.slot[entries], hands.partner[own][hand]
        i, j = (partner, node) if side else (node, partner)
        rates = mass[slot] * index.overlaps(i, j, slot)
        shares = rates * reciprocal(np.bincount(hand, rates))[hand]
        np.add.at(gain, node, totals[own][hand] * (shares - 1 / size[hand]))
    return gain


def _once_a_group(group: Array, own: Array, partner: Array, totals: Array) -> Array:
    """Mark each node's events with the least busy of its partners in each group.

    A group is then one finding about a node, and a team that lasts stays within one pair. The
    busiest partner would have a large hand, which its own expected count lacks.
    """
    order = np.lexsort((partner, totals[partner], own, group))
    opens, kept = starts_run(group[order], own[order]), np.empty(len(own), dtype=bool)
    kept[order] = partner[order] == partner[order[opens]][np.cumsum(opens) - 1]
    return kept


def heterogeneity(
    workers: Workers,
    sample: Sample,
    cells: Cells,
    spec: Spec,
    side: int,
    history: Array,
    levels: Array,
    n_boot: int,
    rng: np.random.Generator,
    whole_window: bool,
) -> Evidence | None:
    """Test that one side's nodes share one effect in each cell, and perhaps over all of them.

    `history` marks the terms that feed on events. Nodes are compared within their `levels`. None
    if no cell has events.
    """
    null = with_common_effect(sample, side, history)
    n_cells = len(cells)
    cells = cells.with_events(sample)
    design, resting = at_rest(null, history)
    design = for_listing(design, side)

    @functools.cache
    def gammas() -> Array:
        fits = workers.map(fits_if_alike, cells.intervals, "Null fit", spec, side, history)
        return np.array([fit.gamma for fit in fits])

    def mass(k: int) -> Array:
        pieces = design.pieces
        rates = np.exp(np.nan_to_num(gammas()[k]) @ pieces.z) * cells.intervals[k].exposure(pieces)
        return pieces.owner.sum(rates)

    def rates() -> Array:
        return np.asarray(sum(x * reciprocal(x.mean()) for x in map(mass, range(len(cells)))))

    cell = cells.of_events(sample.events.time)
    if not len(cells):
        return None
    rows = np.flatnonzero(cell >= 0)
    events, z, cell = sample.events[rows], null.z[history][:, rows], cell[rows]
    weights = events.weighted(np.ones(len(events)))
    if history.any():
        # An event counts for less by as much as history raised its rate.
        excess = (z - resting[:, None]) * gammas()[:, history].T[:, cell]
        weights = weights * np.nan_to_num(np.exp(-excess.sum(axis=0)))
    own, partner = ((events.sender, events.receiver)[end] for end in (side, 1 - side))
    if sample.undirected:
        own, partner = np.append(own, partner), np.append(partner, own)
        weights, cell, rows = np.tile(weights, 2), np.tile(cell, 2), np.tile(rows, 2)
    if spec.by_groups and sample.teams:
        kept = _once_a_group(sample.teams.group[rows], own, partner, sample.totals[1 - side])
        own, partner, weights, cell = own[kept], partner[kept], weights[kept], cell[kept]
    n_nodes, n_partners = sample.shape[side], sample.shape[1 - side]
    keys, pair = np.unique(own * n_partners + partner, return_inverse=True)
    own, partner = np.divmod(keys, n_partners)
    strata = find_strata(design, sample.window, side, (own, partner), rates, levels)
    failed = np.zeros(len(cells), dtype=bool)
    if history.any() or strata.is_block.any():
        failed |= np.isnan(gammas()).any(axis=1)
    counts = sparse.csr_matrix((weights * ~failed[cell], (cell, pair)), (len(cells), len(keys)))
    wanted = np.append(np.full(len(cells), len(cells) > 1 or not whole_window), whole_window)
    hands = _Hands.of(strata, partner)
    totals = np.asarray(counts.sum(axis=0)).ravel()
    counts.data *= _tamed(totals, hands.of_pairs, hands.size)[counts.indices]
    deal = _deal(strata, hands, counts, n_nodes, wanted)

    expected = deal.expected.copy()
    if strata.is_block.any():
        for k, interval in enumerate(cells.intervals):
            by_hand = np.bincount(
                hands.of_pairs[counts[k].indices], counts[k].data, len(hands.size)
            )
            index = interval.design(design).index
            expected[k] += _by_rates(strata, hands, by_hand, index, side, mass(k))
        expected[-1] = np.maximum(expected[:-1], 0, out=expected[:-1]).sum(axis=0)
    observed = next(deal.sums([np.zeros(len(hands.size), dtype=np.intp)]))
    draws = draw_maxima(workers, deal, len(deal.values), n_boot, rng)
    omitted = n_cells - len(cells) + int(failed.sum())
    times, sides = np.append(cells.times, np.nan), np.full(n_nodes, side)
    return Evidence.of_counts(
        observed, expected, deal.scale, times, sides, np.arange(n_nodes), draws, omitted
    )
