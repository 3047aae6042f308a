"""The sandwich covariance at one time, without listing the pairs of a large network."""

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._fitting.sample import Local, Sample
from dcnet._pairs.design import PairIndex
from dcnet._pairs.rates import Rates, blocks, inner_products
from dcnet._variance.clusters import Concentration, Covariance, NodeSums, fourth_powers
from dcnet._variance.influence import Direction, Influence
from dcnet._variance.mean_products import mean_products

# Up to this many dyads, those with no event get the leverage correction too.
MAX_CORRECTED_DYADS = 50_000
# Where the fitted means make up less of each variance than this, so does the leverage.
_NEGLIGIBLE_MEANS = 1e-3


@dataclass(frozen=True)
class _Listed:
    """Dyads (i, j), the slots of their two directions, and their events' summed influences."""

    i: Array
    j: Array
    forward: Array
    backward: Array
    sums: Array


def sandwich(
    sample: Sample,
    local: Local,
    zt: Array,
    influence: Influence,
    rates: list[Rates],
    cov_type: str,
    small_sample: bool,
) -> Covariance:
    """The covariance by events, by dyads or by nodes.

    With S a dyad's summed influences and m their fitted mean, it is the sum of (S - m)(S - m)'.
    The dyads that have no event need only m m', and its sum over all dyads comes from the table.
    """
    events, index, p = local.events, rates[0].design.index, len(zt)
    influences = np.empty(zt.shape)
    for block in blocks(len(events), p):
        influences[:, block] = influence.of_events(
            zt[:, block], local.weights[block], events.time[block]
        )
    if cov_type == "events":
        return Covariance.of(inner_products(influences, influences, events.count))

    sums, parts = events.weighted(influences), influence.fitted_parts(rates)
    lists_all = small_sample and sample.n_dyads <= MAX_CORRECTED_DYADS
    if lists_all:
        listed, covariance = _all_dyads(sample, local, index, sums), np.zeros((p, p))
    else:
        first_of_dyad = _merge_repeats(sample, local, sums)
        covariance = mean_products(index, parts)
        if small_sample and cov_type == "dyad":
            squares = inner_products(sums, sums)
            if (np.diag(covariance) < _NEGLIGIBLE_MEANS * np.diag(squares)).all():
                fourth = sum(fourth_powers(sums[:, block]) for block in blocks(len(events), p))
                return Covariance.of(squares - covariance, np.asarray(fourth))
        columns = events.sender, events.receiver, *sample.slots(index, local.rows), sums
        listed = _Listed(*(gather(column, first_of_dyad) for column in columns))

    concentration, nodes = Concentration(p), NodeSums(index, p) if cov_type == "node" else None
    for block in blocks(len(listed.i), p):
        i, j = listed.i[block], listed.j[block]
        directions = [
            Direction(i, j, listed.forward[block], parts),
            Direction(j, i, listed.backward[block], parts),
        ]
        means, leverage = influence.of_dyads(directions[: 1 + index.one_mode], small_sample)
        residuals = listed.sums[:, block] - means
        if leverage is not None:
            residuals *= leverage.inflation()
            concentration.add(residuals, means, leverage.mass)
        covariance += inner_products(residuals, residuals)
        if not lists_all:
            covariance -= inner_products(means, means)
        if nodes is not None:
            nodes.add(i, j, residuals if lists_all else residuals + means)
    covariance = (covariance + covariance.T) / 2
    by_dyads = concentration.covariance(covariance) if small_sample else Covariance.of(covariance)
    if nodes is None:
        return by_dyads
    if not lists_all:
        nodes.subtract_means(rates[0].design, influence, np.eye(p))
    return nodes.covariance(by_dyads)


def _all_dyads(sample: Sample, local: Local, index: PairIndex, influences: Array) -> _Listed:
    i, j = sample.all_dyads.i, sample.all_dyads.j
    sums = Groups(sample.all_dyads.of_events[local.rows], len(i)).sum(influences)
    return _Listed(i, j, index.slots(i, j), index.reverse_slots(i, j), sums)


def _merge_repeats(sample: Sample, local: Local, influences: Array) -> Array:
    """Move each dyad's influences onto one of its events, in place, and list those events."""
    positions, dyads = sample.repeats.within(local.rows)
    sums = Groups(dyads, sample.repeats.n_dyads).sum(gather(influences, positions))
    keeper = np.full(sample.repeats.n_dyads, -1)
    keeper[dyads] = positions
    present = np.flatnonzero(keeper >= 0)
    influences[:, positions] = 0
    influences[:, keeper[present]] = gather(sums, present)
    kept = np.ones(influences.shape[1], dtype=bool)
    kept[positions] = False
    kept[keeper[present]] = True
    return np.flatnonzero(kept)


def repeat_products(values: Array, positions: Array, clusters: Array) -> Array:
    """The sum of the products of different items in the same cluster."""
    repeated = gather(values, positions)
    sums = Groups(clusters, int(clusters.max(initial=-1)) + 1).sum(repeated)
    return inner_products(sums, sums) - inner_products(repeated, repeated)
