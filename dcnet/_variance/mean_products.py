"""The sum over all dyads of the products of their expected influences, without listing them."""

import itertools
from collections.abc import Iterator

import numpy as np

from dcnet._base.aliases import Array
from dcnet._fitting.effects import Absorbed, Fitted
from dcnet._fitting.sample import Sample
from dcnet._pairs.design import PairIndex
from dcnet._pairs.rates import PairMatrix, blocks, inner_products
from dcnet._variance.influence import Field
from dcnet._variance.units import drawn_dyads, lists_every_dyad

_TILE, _SAMPLED_PAIRS = 128, 100_000

Parts = list[tuple[Array, Field]]


def mean_products(sample: Sample, index: PairIndex, parts: Parts) -> Array:
    """The sum of m m' over all dyads: as the table has them, and then the exceptions put right."""
    products = np.zeros((len(parts[0][0]),) * 2)

    def of_pairs(i: Array, j: Array, slots: Array) -> Array:
        return np.asarray(sum(matrix @ field.at(i, j, slots)[0] for matrix, field in parts))

    def tabled(i: Array, j: Array) -> Array:
        return of_pairs(i, j, index.cells(i, j))

    if index.presence is None and all(types.codes is None for types in index.types):
        for rows, columns in itertools.product(*(blocks(n, budget=_TILE) for n in index.shape)):
            if not index.one_mode or rows.start <= columns.start:
                each = (x @ _tile(index, field, rows, columns) for x, field in parts)
                means = sum(each, next(each))
                products += inner_products(means, means) / (
                    1 + (index.one_mode and rows == columns)
                )
    elif index.presence is None or index.presence.has_one_end:
        for (left, first), (right, second) in itertools.combinations_with_replacement(parts, 2):
            squares = left @ sum(_table_products(index, first, second)) @ right.T
            products += squares if first is second else squares + squares.T
    else:  # the product of two overlaps is no running sum
        keys, weights = _some_dyads(sample, parts[0][1])
        for block in blocks(len(keys), len(products)):
            i, j = np.divmod(keys[block], index.shape[1])
            means, own = tabled(i, j), weights[block]
            if index.one_mode:
                means, own = means + tabled(j, i), own / (1 + (i == j))
            products += inner_products(means, means, own)
    for block in blocks(len(index.exceptions), len(products)):
        i, j = (side.listed()[block] for side in index.exception_nodes)
        true, table = (
            of_pairs(i, j, index.n_cells + np.arange(block.start, block.stop)),
            tabled(i, j),
        )
        products += inner_products(true, true) - inner_products(table, table)
        if index.one_mode:
            products += inner_products(true, of_pairs(j, i, index.exception_reverses[block]))
            products -= inner_products(table, tabled(j, i))
    return products


def _tile(index: PairIndex, field: Field, rows: slice, columns: slice) -> Array:
    """The values of a rectangle of dyads, if each node is a type of its own."""
    tiles, fitted, absorbed = [], field.fitted, field.absorbed
    for i, j in [(rows, columns), (columns, rows)][: 1 + index.one_mode]:
        values = absorbed.a[:, i, None] + absorbed.b[:, None, j]
        values *= index.table(field.mass)[i, j]
        np.subtract(index.table(field.first)[:, i, j], values, out=values)
        values *= fitted.u[i, None] * fitted.v[j]
        tiles.append(values)
    if index.one_mode:
        tiles[0] += tiles[1].swapaxes(1, 2)
    return tiles[0].reshape(len(values), -1)


def _some_dyads(sample: Sample, field: Field) -> tuple[Array, Array]:
    """All dyads, or a sample in which busy nodes come as often as they matter, with weights."""
    if lists_every_dyad(sample):
        return sample.all_dyad_keys(), np.ones(sample.n_dyads)
    assert field.index is not None
    rows, columns = field.fitted.margins(PairMatrix(field.index, field.mass))
    return drawn_dyads(sample, (rows**2, columns**2), _SAMPLED_PAIRS)


def _table_products(index: PairIndex, first: Field, second: Field) -> Iterator[Array]:
    """The sums of ``first(i, j) second(i, j)'``, and with (j, i), if no pair were an exception.

    If nodes only enter or only leave, the product of two overlaps is again an overlap.
    """
    presence = None
    if first.index and first.index.presence and second.index and second.index.presence:
        presence = first.index.presence.times(second.index.presence)
    plain = PairIndex(*index.types, np.empty(0, dtype=np.int64), False, presence)

    def matrix(left: Array, right: Array) -> PairMatrix:
        values = np.zeros((*np.broadcast_shapes(left.shape, right.shape)[:-2], plain.n_slots))
        np.multiply(left, right, out=plain.table(values))
        return PairMatrix(plain, values)

    fitted, absorbed = first.fitted, first.absorbed
    mass, table = index.table(first.mass), index.table(first.first)
    other_mass, other_table = index.table(second.mass), index.table(second.first)
    other, both = absorbed, Fitted(fitted.gamma, fitted.u**2, fitted.v**2)
    for _ in range(1 + index.one_mode):
        weighted = table * plain.table_totals(both.u, both.v)
        products = np.tensordot(weighted, other_table, ((1, 2), (1, 2)))
        products -= other.against(both.margins(matrix(table, other_mass))).T
        z_margins = both.margins(matrix(mass, other_table))
        yield products - absorbed.against(
            other.left_margins(both, matrix(mass, other_mass), z_margins)
        )
        if index.one_mode:
            other_mass, other_table = other_mass.T, other_table.swapaxes(1, 2)
            other = Absorbed(absorbed.b, absorbed.a)
            both = Fitted(fitted.gamma, fitted.u * fitted.v, fitted.u * fitted.v)
