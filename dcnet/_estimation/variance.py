"""The sandwich covariance at one time, by events or by dyads, without listing the pairs."""

from __future__ import annotations

import itertools

import numpy as np

from dcnet._design.algebra import Rates, blocks, inner_products
from dcnet._design.pairs import Groups, PairIndex, gather
from dcnet._design.projection import reciprocal
from dcnet._estimation.influence import Field, Influence
from dcnet._estimation.sample import Local, Sample
from dcnet._typing import Array

_TILE = 128


def sandwich(
    sample: Sample, local: Local, zt: Array, influence: Influence, rates: Rates, cov_type: str
) -> Array:
    """The covariance by events or by dyads.

    With S a dyad's summed influences and m their fitted mean, the sum of (S - m)(S - m)' is
    expanded, so that only m m' involves the dyads that have no event.
    """
    events, index = local.events, rates.design.index
    influences = np.empty(zt.shape)
    for block in blocks(len(events), len(zt)):
        influences[:, block] = influence.of_events(
            zt[:, block], local.weights[block], events.time[block]
        )
    if cov_type == "events":
        return inner_products(influences, influences, events.count)

    parts = influence.mean_parts(rates.design.pieces, rates)
    totals = events.weighted(influences)
    covariance = inner_products(totals, totals)
    covariance += repeat_products(totals, *sample.repeats.within(local.rows))
    forward, backward = sample.slots(index, local.rows)
    for matrix, field in parts:
        cross = np.zeros(covariance.shape)
        for block in blocks(len(events), len(zt)):
            i, j = events.sender[block], events.receiver[block]
            if sample.design.varies:
                means = field.at(i, j, forward[block])
            else:  # the pair's Zt is the event's own
                means = zt[:, block] * (field.effects(i, j) * gather(field.mass, forward[block]))
            if index.one_mode:
                means += field.at(j, i, backward[block])
            cross += inner_products(means, totals[:, block])
        covariance -= matrix @ cross + (matrix @ cross).T
    for (left, first), (right, second) in itertools.combinations_with_replacement(parts, 2):
        squares = left @ _dyad_products(index, first, second) @ right.T
        covariance += squares if first is second else squares + squares.T
    return (covariance + covariance.T) / 2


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
