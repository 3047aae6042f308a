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
from dcnet._hypotheses.spells import n_kinds_of_node, spell_ranks
from dcnet._pairs.design import PairDesign
from dcnet._pairs.pieces import Pieces

# Up to this many pairs, each partner has its own lists. Beyond, partners of one type share theirs.
# If the lists are still longer, so do partners that differ only in their spells.
_MAX_LISTED_PAIRS = 1_000_000
# Pairs with equal covariates form the strata if that leaves this many in each, on average.
_LEAST_MEAN_SIZE = 4
_BLOCK = 8
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Strata:
    """Entries sorted by `stratum`, each with its own `node` and its pair's `slot`.

    `of_pairs` gives the entries of the pairs that were asked for. In a stratum that `is_block`
    the rates are only close. In any other they are equal, whatever gamma is.
    """

    stratum: Array
    node: Array
    slot: Array
    of_pairs: Array
    is_block: Array


def for_listing(design: PairDesign, side: int) -> PairDesign:
    """The design with a type for each spell, if the partners of each can have their own lists."""
    n_entries = design.index.shape[side] * n_kinds_of_node(design.index, 1 - side)
    return design.with_spells_as_types() if n_entries <= _MAX_LISTED_PAIRS else design


def _course_keys(pieces: Pieces, window: Window) -> Array:
    """A generic mixture that tells the slots' courses of covariates and risk apart."""
    key = np.exp(np.sqrt(np.arange(2, 2 + len(pieces.z)) / np.pi) % 1 @ pieces.z) * pieces.weight
    if pieces.span is not None:
        start, stop = (np.exp((x - window[0]) / (window[1] - window[0])) for x in pieces.bounds())
        key *= stop - start
    return pieces.owner.sum(key)


def _kinds(key: Array) -> Array:
    """Number the slots by their course; -1 for those never at risk."""
    order = np.argsort(key)
    kinds = np.empty(len(key), dtype=np.int64)
    kinds[order] = np.cumsum(np.diff(key[order], prepend=0) > _ROUNDING * key[order])
    return kinds - 1


def _set_apart(design: PairDesign, window: Window, key: Array) -> Array:
    """The exceptions whose course is not the one that their cell would give them."""
    index = design.index
    senders, receivers = (ends.listed() for ends in index.exception_nodes)
    usual = _course_keys(design.of_pairs(senders, receivers, index.exception_cells)[0], window)
    return np.flatnonzero(np.abs(index.own(key) - usual) > _ROUNDING * usual)


def _with_spells(design: PairDesign, side: int, kind: Array, node: Array, slot: Array) -> Array:
    """Split the entries' kinds by the own node's spell, with the nearest spells in a row."""
    if (presence := design.index.presence) is None:
        return kind
    spans, in_table = (presence.senders, presence.receivers)[side], slot < design.index.n_cells
    at_risk, ranks = (kind >= 0) & (spans[0] < spans[1])[node], spell_ranks(spans)
    split = np.unique(kind * len(ranks) + ranks[node] * in_table, return_inverse=True)[1]
    return np.where(at_risk, split, -1)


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
    index, kinds = design.index, _kinds(key := _course_keys(design.pieces, window))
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
        apart = _set_apart(design, window, key)
        own, partner = (ends[apart] for ends in in_order(*index.exception_nodes))  # type: ignore[arg-type]
        position = position_in(index.n_cells + apart, index.slots(*in_order(*pairs)))
        of_pairs = np.where(position < 0, types[pairs[1]] * n_own + pairs[0], len(node) + position)
        column, node = np.append(column, types.size + partner), np.append(node, own)
        slot = np.append(slot, index.n_cells + apart)

    column = column * (levels.max() + 1) + levels[node]
    kind = _with_spells(design, side, kinds[slot], node, slot)
    order = np.flatnonzero(kind >= 0)
    order = order[np.argsort(column[order] * (kind.max() + 1) + kind[order], kind="stable")]
    column = column[order]
    opens, sizes = starts_run(column, kind[order]), np.bincount(column)
    n_kinds = np.bincount(column, opens)
    is_mixed = (n_kinds > np.maximum(sizes / _LEAST_MEAN_SIZE, 2))[column]
    if len(mixed := np.flatnonzero(is_mixed)):
        by_kind = np.zeros(len(kinds) + 1)
        by_kind[kinds] = rates()  # rounding must not order the pairs of one kind
        order[mixed] = order[mixed][np.lexsort((by_kind[kinds[slot[order[mixed]]]], column[mixed]))]
        rank, size = mixed - (np.cumsum(sizes) - sizes)[column[mixed]], sizes[column[mixed]]
        opens[mixed] = starts_run(column[mixed], rank * np.maximum(size // _BLOCK, 1) // size)
    place = np.full(len(node), -1)
    place[order] = np.arange(len(order))
    return Strata(np.cumsum(opens) - 1, node[order], slot[order], place[of_pairs], is_mixed[opens])
