"""The covariance at one time, without listing the dyads of a large network that have no event."""

from collections.abc import Sequence

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._fitting.sample import Local, Sample
from dcnet._pairs.design import PairIndex
from dcnet._pairs.rates import Rates, blocks, inner_products
from dcnet._variance.influence import Direction, Influence, UnitInfluences
from dcnet._variance.mean_products import mean_products
from dcnet._variance.tally import Covariance, Tally
from dcnet._variance.units import Units, list_units, sets_of_events

# Up to this many dyads, those with no event get the leverage correction too.
MAX_CORRECTED_DYADS = 50_000
# Where the fitted means make up less of each variance than this, so does the leverage.
_NEGLIGIBLE_MEANS = 1e-3


def sandwich(
    tally: Tally, local: Local, zt: Array, influence: Influence, rates: Sequence[Rates]
) -> Covariance:
    """Tally the influences of the local events, whose residualised covariates are `zt`."""
    if influence.clock or tally.sample.design.degrees:  # the table does not give the dyads' means
        sample, most = tally.sample, None if tally.reads_ends else max(MAX_CORRECTED_DYADS, 1)
        if (key := (tally.kinds, most)) not in sample.memo:
            sample.memo[key] = list(list_units(sample, tally.kinds, most=most))
        for listed in sample.memo[key]:
            tally.add(listed.units, listed.influences(influence, tally.with_df))
        return tally.covariance()
    events, sums = local.events, np.empty(zt.shape)
    weights = events.weighted(local.weights)
    for block in blocks(len(events), len(zt)):
        sums[:, block] = influence.of_events(zt[:, block], weights[block], events.time[block])
    for units, unit in sets_of_events(tally.sample, local.rows, tally.kinds):
        has_leverage = tally.with_df and units.kind == "team"
        leverage = influence.shares.of_teams(unit.sum(weights)) if has_leverage else None
        tally.add(units, UnitInfluences(unit.sum(sums), None, leverage))
    if "dyad" in tally.kinds:
        _add_dyads(tally, local, sums, influence, rates)
    return tally.covariance()


def _add_dyads(
    tally: Tally, local: Local, sums: Array, influence: Influence, rates: Sequence[Rates]
) -> None:
    """With S a dyad's summed influences and m their fitted mean, add (S - m)(S - m)'.

    The dyads that have no event need only m m', and its sum over all dyads comes from the table.
    """
    sample, index, parts = tally.sample, rates[0].design.index, influence.fitted_parts(rates)
    lists_all = tally.with_df and sample.n_dyads <= MAX_CORRECTED_DYADS
    if lists_all:
        dyads = sample.all_dyads
        ends = index.directions(dyads.i, dyads.j)
        sums = Groups(dyads.of_events[local.rows], len(dyads.i)).sum(sums)
    else:
        kept, products = _merge_repeats(sample, local, sums), mean_products(sample, index, parts)
        negligible = np.diag(products) < _NEGLIGIBLE_MEANS * np.einsum("kn,kn->k", sums, sums)
        if tally.with_df and not tally.reads_ends and negligible.all():
            tally.squares["dyad"] -= products  # the mean of S m' is m m'
            for block in blocks(sums.shape[1], len(sums)):
                tally.add(Units("dyad"), UnitInfluences(sums[:, block]))
            return
        tally.squares["dyad"] += products
        tally.fits = [(np.eye(len(sums)), influence)]
        columns = local.events.sender, local.events.receiver, *sample.slots(index, local.rows)
    for block in blocks(len(dyads.i) if lists_all else len(kept), len(sums)):
        if lists_all:
            own, pairs = sums[:, block], [(i[block], j[block], x[block]) for i, j, x in ends]
        else:
            own, pairs = gather(sums, kept[block]), _directions_of(columns, index, kept[block])
        directions = [Direction(*pair, parts) for pair in pairs]
        found = influence.of_units(own, directions, tally.with_df)
        tally.add(Units("dyad", None, directions[0].senders, directions[0].receivers), found)
        if not lists_all and found.means is not None:
            tally.squares["dyad"] -= inner_products(found.means, found.means)


def _directions_of(
    columns: Sequence[Array], index: PairIndex, kept: Array
) -> list[tuple[Array, Array, Array]]:
    """Both directions of some events, from the senders, receivers and two slots of all."""
    i, j, forward, backward = (gather(column, kept) for column in columns)
    return [(i, j, forward), (j, i, backward)][: 1 + index.one_mode]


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
