"""The sum over all dyads of the products of their expected influences, without listing them."""

import itertools

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups
from dcnet._fitting.system import reciprocal
from dcnet._pairs.design import PairIndex
from dcnet._pairs.rates import PairMatrix, blocks, inner_products
from dcnet._variance.influence import Field
from dcnet._variance.units import MAX_LISTED_DYADS

_TILE = 128
_SAMPLED_PAIRS = 100_000


def mean_products(index: PairIndex, parts: list[tuple[Array, Field]]) -> Array:
    """The sum of m m' over all dyads."""
    products = np.zeros((len(parts[0][0]),) * 2)
    for (left, first), (right, second) in itertools.combinations_with_replacement(parts, 2):
        squares = left @ _dyad_products(index, first, second) @ right.T
        products += squares if first is second else squares + squares.T
    return products


def _dyad_products(index: PairIndex, first: Field, second: Field) -> Array:
    """The sum over dyads of f g', where each adds up its field over both directions."""
    if index.presence is not None and not index.presence.has_one_end:
        is_large = index.shape[0] * index.shape[1] > 2 * MAX_LISTED_DYADS
        products = (_sampled_products if is_large else _dense_products)(index, first, second)
    elif index.presence is None and all(types.codes is None for types in index.types):
        products = _dense_products(index, first, second)
    else:
        one_way = _table_products if index.presence is None else _running_products
        products = one_way(index, first, second, reverse=False)
        if index.one_mode:
            products += one_way(index, first, second, reverse=True)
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
    """The table's share of that sum, pair by pair in tiles."""

    def tile(field: Field, rows: slice, columns: slice) -> Array:
        if index.presence is not None:
            i, j = np.mgrid[rows, columns]
            values = field.at(i.ravel(), j.ravel(), index.cells(i, j).ravel())
            return values.reshape(-1, *i.shape)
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


def _sampled_products(index: PairIndex, first: Field, second: Field) -> Array:
    """The same from a fixed sample of pairs, in which busy nodes come as often as they matter."""
    mass = PairMatrix(first.index or index, first.mass)
    totals = first.u * mass.row_sums(first.v), first.v * mass.column_sums(first.u)
    ends, weights = [], np.full(_SAMPLED_PAIRS, 1 / _SAMPLED_PAIRS)
    rng = np.random.default_rng(0)
    for sums in totals:
        chances = sums**2 / (sums @ sums)
        draws = (np.arange(_SAMPLED_PAIRS) + 0.5) / _SAMPLED_PAIRS
        ends.append(rng.permutation(np.searchsorted(np.cumsum(chances)[:-1], draws)))
        weights *= reciprocal(chances[ends[-1]])
    i, j = ends
    other = second.at(i, j, index.cells(i, j))
    if index.one_mode:
        other += second.at(j, i, index.cells(j, i))
    return inner_products(first.at(i, j, index.cells(i, j)), other, weights)


def _running_products(index: PairIndex, first: Field, second: Field, reverse: bool) -> Array:
    """As `_table_products`, if nodes only enter or only leave: two overlaps then make one."""
    assert first.index and first.index.presence and second.index and second.index.presence
    presence = first.index.presence.times(second.index.presence)
    plain = PairIndex(*index.types, np.empty(0, dtype=np.int64), False, presence)
    mass, other_mass = index.table(first.mass), index.table(second.mass)
    table, other_table = index.table(first.first), index.table(second.first)
    u, a, v, b = second.u, second.a, second.v, second.b
    if reverse:
        other_mass, other_table, (u, a, v, b) = (
            other_mass.T,
            other_table.swapaxes(1, 2),
            (v, b, u, a),
        )
    u, v = first.u * u, first.v * v

    def matrix(values: Array) -> PairMatrix:
        flat = values.reshape(*values.shape[:-2], -1)
        return PairMatrix(plain, np.concatenate([flat, flat[..., :1] * 0], axis=-1))

    left, right, both = (
        matrix(table * other_mass),
        matrix(mass * other_table),
        matrix(mass * other_mass),
    )
    products = np.einsum("kab,lab,ab->kl", table, other_table, plain.table_totals(u, v))
    products -= (u * left.row_sums(v)) @ a.T + (v * left.column_sums(u)) @ b.T
    rows = right.row_sums(v) - a * both.row_sums(v) - both.row_sums(v * b)
    columns = right.column_sums(u) - b * both.column_sums(u) - both.column_sums(u * a)
    return products - first.a @ (u * rows).T - first.b @ (v * columns).T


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
