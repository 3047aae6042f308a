"""The nodes' contrasts over time, and their draws under a random sign for each unit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups
from dcnet._base.timeline import distinct
from dcnet._hypotheses.cosines import largest_statistic, random_bits, signs_of
from dcnet._hypotheses.maxima import precision_of
from dcnet._pairs.rates import blocks

# Contributions are on the scale of single events, so a smaller sum of squares is rounding error.
_NO_VARIANCE = 1e-6
# The signs of this many units stay in the cache.
_UNITS_A_SHEET = 4096


@dataclass(frozen=True)
class _Sheet:
    """Some `nodes` with about equally many `units`, padded with `values` of zero.

    Reading each unit's few bits is far quicker than adding its signs to nodes all over the memory.
    """

    nodes: Array
    units: Array
    values: Array


@dataclass(frozen=True)
class Flips:
    """The units' standardised contributions to the nodes' contrasts, and to the `level`'s.

    An *item* is a node or, last, the level. Rows run over the contrasts of each item in turn.

    Units that meet in a dyad may depend on each other. Their contributions there are the rows of
    `meeting`, which `owners` sums by contrast. Each draw estimates that variance afresh.
    """

    sheets: list[_Sheet]
    level: Array
    is_known: Array
    meeting: sparse.csr_matrix
    owners: sparse.csr_matrix

    @property
    def n_units(self) -> int:
        return self.level.shape[1]

    def standardised(self, bits: Array, count: int) -> Array:
        """Contrasts by items by draws, for the units' packed signs."""
        z = np.zeros((len(self.is_known), len(self.level), 8 * bits.shape[1]), np.float32)
        for sheet in self.sheets:
            z[sheet.nodes] = sheet.values @ signs_of(bits.take(sheet.units, axis=0, mode="clip"))
        for part in blocks(self.n_units, budget=_UNITS_A_SHEET):
            z[-1] += self.level[:, part] @ signs_of(bits[part])
        if self.meeting.shape[0]:
            own = self.owners @ (self.meeting.power(2) @ np.ones(self.n_units, np.float32))
            excess = self.owners @ (self.meeting @ signs_of(bits)) ** 2 - own[:, None]
            z /= np.sqrt(1 + np.maximum(excess, 0)).reshape(z.shape)
        return z[..., :count].swapaxes(0, 1)

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        return largest_statistic(self.standardised(random_bits(rng, self.n_units, count), count))

    @classmethod
    def of(
        cls, ends: list[Array], n_nodes: int, values: Array, net: Array, unit: Array, dyad: Array
    ) -> Flips:
        """Each atom adds its `values` to the nodes at its `ends`, and its `net` to the level."""
        order, n_units = len(values), unit.max() + 1
        sheets = list(_sheets(ends, n_nodes, values, Groups(unit, n_units)))
        level, squares = Groups(unit, n_units).sum(net), np.zeros((n_nodes + 1, order))
        for sheet in sheets:
            squares[sheet.nodes] = np.square(sheet.values, dtype=float).sum(axis=2)
        squares[-1] = np.einsum("cu,cu->c", level, level)
        by_item = precision_of(squares * (squares > _NO_VARIANCE)).astype(np.float32)
        for sheet in sheets:
            sheet.values[:] *= by_item[sheet.nodes, :, None]
        level, precision = level.astype(np.float32) * by_item[-1, :, None], by_item.ravel()

        units_of_dyads = np.bincount(distinct(dyad * n_units + unit) // n_units)
        meets = np.flatnonzero(units_of_dyads[dyad] > 1)
        items = np.array([*(end[meets] for end in ends), np.full(len(meets), n_nodes)])
        owner = items[:, None] * order + np.arange(order)[:, None]
        entries = np.array([*[values[:, meets]] * len(ends), net[:, meets]]) * precision[owner]
        keys, rows = np.unique((dyad[meets] * len(precision) + owner).ravel(), return_inverse=True)
        where = rows, np.broadcast_to(unit[meets], owner.shape).ravel()
        meeting = sparse.csr_matrix((entries.ravel(), where), (len(keys), n_units))
        marks = np.ones(len(keys), np.float32), (keys % len(precision), np.arange(len(keys)))
        owners = sparse.csr_matrix(marks, (len(precision), len(keys)))
        return cls(sheets, level, by_item.max(axis=1) > 0, meeting, owners)


def _sheets(ends: list[Array], n_nodes: int, values: Array, units: Groups) -> Iterator[_Sheet]:
    """The sum of each unit's values at each node's contrasts."""
    if not ends:
        return
    where = (
        np.concatenate(ends, dtype=np.int32),
        np.tile(units.listed().astype(np.int32), len(ends)),
    )
    sums = []
    for row in values:  # all contrasts have the same entries
        to = sparse.csr_matrix((np.tile(row, len(ends)), where), (n_nodes, units.size))
        sums.append(to.data)
    sizes = np.diff(to.indptr)
    left = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    while len(left):
        places = np.arange(sizes[left[0]])
        nodes, left = np.split(left, [max(_UNITS_A_SHEET // len(places), 1)])
        is_real = places < sizes[nodes, None]
        entries = (to.indptr[nodes, None] + places) * is_real
        yield _Sheet(nodes, to.indices[entries], np.stack([x[entries] * is_real for x in sums], 1))
