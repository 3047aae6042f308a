"""The sandwich covariance at one time, without listing the pairs of a large network."""

import itertools
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._design.algebra import Rates, blocks, inner_products
from dcnet._design.pairs import Groups, PairIndex, gather
from dcnet._design.projection import reciprocal
from dcnet._estimation.clusters import Concentration, Covariance, NodeSums, fourth_powers
from dcnet._estimation.influence import Direction, Field, Influence
from dcnet._estimation.sample import Local, Sample

_TILE = 128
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
    rates: Rates,
    cov_type: str,
    small_sample: bool,
) -> Covariance:
    """The covariance by events, by dyads or by nodes.

    With S a dyad's summed influences and m their fitted mean, it is the sum of (S - m)(S - m)'.
    The dyads that have no event need only m m', and its sum over all dyads comes from the table.
    """
    events, index, p = local.events, rates.design.index, len(zt)
    influences = np.empty(zt.shape)
    for block in blocks(len(events), p):
        influences[:, block] = influence.of_events(
            zt[:, block], local.weights[block], events.time[block]
        )
    if cov_type == "events":
        return Covariance.of(inner_products(influences, influences, events.count))

    sums, parts = events.weighted(influences), influence.mean_parts(rates.design.pieces, rates)
    lists_all = small_sample and sample.n_dyads <= MAX_CORRECTED_DYADS
    if lists_all:
        listed, covariance = _all_dyads(sample, local, index, sums), np.zeros((p, p))
    else:
        first_of_dyad = _merge_repeats(sample, local, sums)
        covariance = _mean_products(index, parts)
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
        nodes.subtract_means(rates.design, influence, np.eye(p))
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


def _mean_products(index: PairIndex, parts: list[tuple[Array, Field]]) -> Array:
    """The sum of m m' over all dyads."""
    products = np.zeros((len(parts[0][0]),) * 2)
    for (left, first), (right, second) in itertools.combinations_with_replacement(parts, 2):
        squares = left @ _dyad_products(index, first, second) @ right.T
        products += squares if first is second else squares + squares.T
    return products


def repeat_products(values: Array, positions: Array, clusters: Array) -> Array:
    """The sum of the products of different items in the same cluster."""
    repeated = gather(values, positions)
    sums = Groups(clusters, int(clusters.max(initial=-1)) + 1).sum(repeated)
    return inner_products(sums, sums) - inner_products(repeated, repeated)


def _dyad_products(index: PairIndex, first: Field, second: Field) -> Array:
    """The sum over dyads of f g', where each adds up its field over both directions."""
    if index.sender_types.codes is None and index.receiver_types.codes is None:
        products = _dense_products(index, first, second)
    else:
        products = _table_products(index, first, second, reverse=False)
        if index.one_mode:
            products += _table_products(index, first, second, reverse=True)
    senders, receivers = (side.listed() for side in index.exception_nodes)
    own = np.arange(index.n_cells, index.n_slots - 1)
    true = second.at(senders, receivers, own)
    tabled = second.at(senders, receivers, index.exception_cells)
    if index.one_mode:
        true += second.at(receivers, senders, index.exception_reverses)
        tabled += second.at(receivers, senders, index.cells(receivers, senders))
    products += inner_products(first.at(senders, receivers, own), true)
    products -= inner_products(first.at(senders, receivers, index.exception_cells), tabled)
    return products


def _dense_products(index: PairIndex, first: Field, second: Field) -> Array:
    """The table's share of that sum when each node is its own type, tile by tile."""

    def tile(field: Field, rows: slice, columns: slice) -> Array:
        values = field.a[:, rows, None] + field.b[:, None, columns]
        values *= index.table(field.mass)[rows, columns]
        np.subtract(index.table(field.first)[:, rows, columns], values, out=values)
        values *= field.u[rows, None] * field.v[columns]
        return values

    def dyads(field: Field, rows: slice, columns: slice) -> Array:
        values = tile(field, rows, columns)
        if index.one_mode:
            values += tile(field, columns, rows).swapaxes(1, 2)
        return values.reshape(len(values), -1)

    products = np.zeros((len(first.a), len(first.a)))
    for rows, columns in itertools.product(*(blocks(n, budget=_TILE) for n in index.shape)):
        if not index.one_mode or rows.start <= columns.start:
            left = dyads(first, rows, columns)
            right = left if second is first else dyads(second, rows, columns)
            products += inner_products(left, right) / (1 + (index.one_mode and rows == columns))
    return products


def _table_products(index: PairIndex, first: Field, second: Field, reverse: bool) -> Array:
    """The sum of ``first(i, j) second(i, j)'``, or with (j, i), if no pair were an exception.

    Each node's projection is split into its type's weighted mean and the rest. The means give a
    sum over cells, the rests a sum over nodes, and their cross terms vanish.
    """
    mass, other_mass = index.table(first.mass), index.table(second.mass)
    table, other_table = index.table(first.first), index.table(second.first)
    other = second.u, second.a, second.v, second.b
    if reverse:
        other_mass, other_table = other_mass.T, other_table.swapaxes(1, 2)
        other = second.v, second.b, second.u, second.a
    rows = _Side(index.sender_types, first.u * other[0], first.a, other[1])
    columns = _Side(index.receiver_types, first.v * other[2], first.b, other[3])
    products = np.zeros((len(table), len(table)))
    for block in blocks(len(mass), mass.shape[1] * len(table), smallest=1):
        left = table[:, block] - mass[block] * (
            rows.means[0][:, block, None] + columns.means[0][:, None]
        )
        right = left
        if reverse or second is not first:
            offsets = rows.means[1][:, block, None] + columns.means[1][:, None]
            right = other_table[:, block] - other_mass[block] * offsets
        left = left * (rows.totals[block, None] * columns.totals)
        products += left.reshape(len(table), -1) @ right.reshape(len(table), -1).T
    squares = mass * other_mass
    return products + rows.within(squares @ columns.totals) + columns.within(rows.totals @ squares)


class _Side:
    """Two stacks of node values, with their weighted means by type."""

    def __init__(self, types: Groups, weights: Array, first: Array, second: Array) -> None:
        self.types, self.weights, self.values = types, weights, (first, second)
        self.totals = types.sum(weights)
        per_total = reciprocal(self.totals)
        self.means = [types.sum(values * weights) * per_total for values in self.values]

    def within(self, by_type: Array) -> Array:
        """The weighted sum of products of the deviations from the means."""
        first, second = (
            x - self.types.spread(m) for x, m in zip(self.values, self.means, strict=True)
        )
        return inner_products(first, second, self.weights * self.types.spread(by_type))
