"""The heterogeneity test: each partner's pair histories are dealt out again within strata.

A *hand* is one partner's pairs in one stratum. A draw moves every hand round its stratum's list
by a random number of places, which costs no more than the pairs that have events.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import gather, reciprocal
from dcnet._base.parallel import Workers
from dcnet._base.timeline import starts_run
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._hypotheses.cells import Cells
from dcnet._hypotheses.maxima import Evidence, deviances, draw_maxima
from dcnet._hypotheses.null_fits import at_rest, fits_if_alike, with_common_effect
from dcnet._hypotheses.strata import Strata, find_strata
from dcnet._pairs.rates import blocks


@dataclass(frozen=True)
class _Deal:
    """Values that lie at `place` in `members`, where each stratum's list stands twice in a row.

    They are sorted by hand, so that one stratum's nodes stay in the cache. `expected` and `scale`
    are as `deviances` takes them, cells by nodes, with a last row for all cells together.
    """

    values: Array
    place: Array
    cell: Array
    hand: Array
    hand_sizes: Array
    members: Array
    expected: Array
    scale: Array

    def sums(self, shifts: Array) -> Array:
        """Each node's values in each cell, and in all of them."""
        targets, n_cells = np.empty(len(self.values), dtype=np.intp), len(self.expected) - 1
        for block in blocks(len(targets)):
            places = gather(shifts, self.hand[block])
            places += self.place[block]
            np.add(gather(self.members, places) * n_cells, self.cell[block], out=targets[block])
        sums = np.empty(self.expected.shape)
        sums[:-1] = np.bincount(targets, self.values, sums[:-1].size).reshape(-1, n_cells).T
        sums[-1] = sums[:-1].sum(axis=0)
        return sums

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        maxima = np.empty(count)
        for k in range(count):
            shifts = (rng.random(len(self.hand_sizes)) * self.hand_sizes).astype(np.intp)
            rows = zip(self.sums(shifts), self.expected, self.scale, strict=True)
            maxima[k] = max(deviances(*row).max() for row in rows)
        return np.sqrt(np.maximum(maxima, 0))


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
    strata: Strata, partner: Array, counts: sparse.csr_matrix, n_nodes: int, wanted: Array
) -> tuple[_Deal, Array]:
    """Lay out the pairs' counts, cells by pairs; also give each stratum's mean value by cell."""
    sizes, stratum = np.bincount(strata.stratum), strata.stratum[strata.of_pairs]
    keys, hand = np.unique(stratum * (partner.max() + 1) + partner, return_inverse=True)
    of_hand = keys // (partner.max() + 1)
    hand_sizes = sizes[of_hand]
    totals = np.asarray(counts.sum(axis=0)).ravel()
    factor = _tamed(totals, hand, hand_sizes)
    cell, pair = np.repeat(np.arange(counts.shape[0]), np.diff(counts.indptr)), counts.indices
    values = counts.data * factor[pair]

    means, expected, variance = [], [], []
    rows = [(hand[pair[a:b]], values[a:b]) for a, b in itertools.pairwise(counts.indptr)]
    for own, x in [*rows, (hand, totals * factor)]:
        mean, square = (np.bincount(own, x**k, len(keys)) / hand_sizes for k in (1, 2))
        spread = (square - mean**2) * (hand_sizes > 1)
        means.append(np.bincount(of_hand, mean, len(sizes)))
        spreads = np.bincount(of_hand, spread, len(sizes))
        expected.append(np.bincount(strata.node, means[-1][strata.stratum], n_nodes))
        variance.append(np.bincount(strata.node, spreads[strata.stratum], n_nodes))
    varies = np.array(variance) > 1e-9 * np.square(expected)
    scale = 2 * np.array(expected) * reciprocal(np.array(variance)) * varies * wanted[:, None]

    place = np.arange(len(strata.node)) + (np.cumsum(sizes) - sizes)[strata.stratum]
    members = np.empty(2 * len(place), dtype=np.int32)
    members[place] = members[place + sizes[strata.stratum]] = strata.node
    order = np.argsort(hand[pair], kind="stable")
    pair, cell = pair[order], cell[order].astype(np.int32)
    deal = _Deal(
        values[order],
        place[strata.of_pairs[pair]],
        cell,
        hand[pair],
        hand_sizes,
        members,
        np.array(expected),
        scale,
    )
    return deal, np.array(means[:-1])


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
    if history.any() or not strata.exact:
        failed |= np.isnan(gammas()).any(axis=1)
    counts = sparse.csr_matrix((weights * ~failed[cell], (cell, pair)), (len(cells), len(keys)))
    wanted = np.append(np.full(len(cells), len(cells) > 1 or not whole_window), whole_window)
    deal, means = _deal(strata, partner, counts, n_nodes, wanted)

    expected = deal.expected.copy()
    if not strata.exact:  # rates still differ a little within a stratum
        sizes = np.bincount(strata.stratum)
        for k, mean in enumerate(means):
            own_mass = mass(k)[strata.slot]
            per_mass = mean * sizes * reciprocal(np.bincount(strata.stratum, own_mass))
            expected[k] = np.bincount(strata.node, per_mass[strata.stratum] * own_mass, n_nodes)
        expected[-1] = expected[:-1].sum(axis=0)
    observed = deal.sums(np.zeros(len(deal.hand_sizes), dtype=np.intp))
    draws = draw_maxima(workers, deal, len(deal.values), n_boot, rng)
    omitted = n_cells - len(cells) + int(failed.sum())
    times, sides = np.append(cells.times, np.nan), np.full(n_nodes, side)
    return Evidence.of_counts(
        observed, expected, deal.scale, times, sides, np.arange(n_nodes), draws, omitted
    )
