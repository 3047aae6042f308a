"""What the node tests need where nodes enter and leave on dates of their own.

Pairs that read one cell of the table are then at risk for different times. A slot for each
distinct spell would cost nodes squared, so only the pairs that a test lists get one.
"""

from dataclasses import replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.timeline import distinct, row_codes
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.pieces import Pieces

# Types tell spells apart as long as the table, and its running sums over dates, stay this small.
_MOST_TYPES, _MOST_RUNNING_SUMS = 1000, 20_000_000


def spell_ranks(spans: Array) -> Array:
    """Number the distinct spells so that neighbours have nearly the same entry and exit."""
    entry, exit_ = spans.astype(np.int64)
    woven = np.zeros(len(entry), dtype=np.int64)
    for bit in range(int(exit_.max()).bit_length()):  # Morton's order
        woven |= (2 * (entry >> bit & 1) + (exit_ >> bit & 1)) << 2 * bit
    return np.unique(woven, return_inverse=True)[1]


def n_kinds_of_node(index: PairIndex, side: int) -> int:
    """How many types a side would have if those told spells apart."""
    if (presence := index.presence) is None:
        return index.types[side].size
    spans = (presence.senders, presence.receivers)[side]
    return len(row_codes([index.types[side].listed(), *spans], index.shape[side])[1])


def courses(design: PairDesign, i: Array, j: Array) -> tuple[Pieces, Array]:
    """A slot for each slot and spell that these pairs have, then an empty one; and each pair's."""
    index, slots = design.index, design.index.slots(i, j)
    spans = () if index.presence is None else index.presence.spans(i, j)
    codes, first = row_codes([slots, *spans], len(slots))
    ends = np.append(i[first], 0), np.append(j[first], 0)
    return design.of_pairs(*ends, np.append(slots[first], index.n_slots - 1))[0], codes


def with_own_slots(design: PairDesign, keys: Array) -> tuple[PairDesign, Array]:
    """The same design with these pairs as exceptions, and its pieces' old indices.

    The pairs that stay in a cell have equal spells or, in a large network, the nearest ones.
    """
    old, presence = design.index, design.index.presence
    assert presence is not None and design.pieces.span is not None
    most, classes = min(_MOST_TYPES, _MOST_RUNNING_SUMS // len(presence.dates)), []
    for side, spans in enumerate((presence.senders, presence.receivers)):
        ranks = spell_ranks(spans)
        if n_kinds_of_node(old, side) > most:
            ranks = ranks * max(most // old.types[side].size, 1) // (ranks.max() + 1)
        classes.append(ranks)
    index = replace(design.refine(*classes).index, exceptions=distinct(np.r_[old.exceptions, keys]))
    i, j = index.stand_ins()
    i, j = i.astype(np.int64), j.astype(np.int64)
    slots = np.where(np.arange(len(i)) < index.n_cells, old.cells(i, j), old.slots(i, j))
    slots[-1] = old.n_slots - 1
    pieces, rows = design.of_pairs(i, j, slots)
    uncut = design.pieces.span[:, rows]
    span = np.where(pieces.owner.listed() < index.n_cells, uncut, np.asarray(pieces.span))
    return PairDesign(index, replace(pieces, span=span)), rows
