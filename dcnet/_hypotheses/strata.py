"""Sets of pairs whose histories could change places if one side's nodes were alike.

The nodes under test are *own*, and the nodes at the pairs' far ends are *partners*. A stratum
lists own nodes whose pairs with one partner have the same covariates and risk set, or else
nearly the same rate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array, Window
from dcnet._base.timeline import position_in, starts_run
from dcnet._pairs.design import PairDesign

# Up to this many pairs, each partner has its own lists. Beyond, partners of one type share theirs.
_MAX_LISTED_PAIRS = 1_000_000
# Pairs with equal covariates form the strata if that leaves this many in each, on average.
_LEAST_MEAN_SIZE = 4
_BLOCK = 8


@dataclass(frozen=True)
class Strata:
    """Entries sorted by `stratum`, each with its own `node` and its pair's `slot`.

    `of_pairs` gives the entries of the pairs that were asked for. In `exact` strata all entries
    have the same rate, whatever gamma is.
    """

    stratum: Array
    node: Array
    slot: Array
    of_pairs: Array
    exact: bool


def _kinds(design: PairDesign, window: Window) -> Array:
    """Number the slots by their course of covariates and risk; -1 for those never at risk."""
    pieces = design.pieces
    # A generic mixture tells different courses apart.
    key = np.exp(np.sqrt(np.arange(2, 2 + len(pieces.z)) / np.pi) % 1 @ pieces.z) * pieces.weight
    if design.varies:
        start, stop = (np.exp((x - window[0]) / (window[1] - window[0])) for x in pieces.bounds())
        key *= stop - start
    key = pieces.owner.sum(key)
    order = np.argsort(key)
    kinds = np.empty(len(key), dtype=np.int64)
    kinds[order] = np.cumsum(np.diff(key[order], prepend=0) > 1e-9 * key[order])
    return kinds - 1


def find_strata(
    design: PairDesign,
    window: Window,
    side: int,
    pairs: tuple[Array, Array],
    rates: Callable[[], Array],
    levels: Array,
) -> Strata:
    """Sort the pairs at risk. `pairs` has own nodes and partners; `rates` gives one a slot.

    Own nodes of different `levels` never share a stratum.
    """
    index, kinds = design.index, _kinds(design, window)
    n_own, n_partners = index.shape[side], index.shape[1 - side]
    types = (index.sender_types, index.receiver_types)[1 - side]

    def in_order(own: Array, partner: Array) -> tuple[Array, Array]:
        return (partner, own) if side else (own, partner)

    if n_own * n_partners <= _MAX_LISTED_PAIRS or types.codes is None:
        column, node = np.divmod(np.arange(n_own * n_partners), n_own)
        slot, of_pairs = index.slots(*in_order(node, column)), pairs[1] * n_own + pairs[0]
    else:
        column, node = np.divmod(np.arange(n_own * types.size), n_own)
        slot = index.cells(*in_order(node, np.unique(types.codes, return_index=True)[1][column]))
        apart = np.flatnonzero(index.own(kinds) != kinds[index.exception_cells])
        own, partner = (ends[apart] for ends in in_order(*index.exception_nodes))  # type: ignore[arg-type]
        position = position_in(index.n_cells + apart, index.slots(*in_order(*pairs)))
        of_pairs = np.where(position < 0, types[pairs[1]] * n_own + pairs[0], len(node) + position)
        column, node = np.append(column, types.size + partner), np.append(node, own)
        slot = np.append(slot, index.n_cells + apart)

    column = column * (levels.max() + 1) + levels[node]
    order = np.flatnonzero(kinds[slot] >= 0)
    order = order[np.argsort(column[order] * len(kinds) + kinds[slot[order]], kind="stable")]
    column = column[order]
    opens, sizes = starts_run(column, kinds[slot[order]]), np.bincount(column)
    n_kinds = np.bincount(column, opens)
    mixed = np.flatnonzero((n_kinds > np.maximum(sizes / _LEAST_MEAN_SIZE, 2))[column])
    if len(mixed):
        by_kind = np.zeros(len(kinds) + 1)
        by_kind[kinds] = rates()  # rounding must not order the pairs of one kind
        order[mixed] = order[mixed][np.lexsort((by_kind[kinds[slot[order[mixed]]]], column[mixed]))]
        rank, size = mixed - (np.cumsum(sizes) - sizes)[column[mixed]], sizes[column[mixed]]
        opens[mixed] = starts_run(column[mixed], rank * np.maximum(size // _BLOCK, 1) // size)
    place = np.full(len(node), -1)
    place[order] = np.arange(len(order))
    return Strata(np.cumsum(opens) - 1, node[order], slot[order], place[of_pairs], not len(mixed))
