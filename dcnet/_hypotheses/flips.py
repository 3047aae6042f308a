"""The nodes' contrasts over time, and their draws under a random sign for each unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups
from dcnet._base.timeline import distinct
from dcnet._hypotheses.cosines import largest_statistic, random_signs
from dcnet._hypotheses.maxima import precision_of
from dcnet._pairs.rates import blocks

# Contributions are on the scale of single events, so a smaller sum of squares is rounding error.
_NO_VARIANCE = 1e-6


@dataclass(frozen=True)
class Flips:
    """The units' standardised contributions `to` each node's contrasts, and to the `level`'s.

    An *item* is a node or, last, the level. Rows run over the contrasts of each item in turn.
    `to` leaves the level's rows empty, as every unit adds to those.

    Units that meet in a dyad may depend on each other. Their contributions there are the rows of
    `meeting`, which `owners` sums by contrast. Each draw estimates that variance afresh.
    """

    to: sparse.csc_matrix
    level: Array
    is_known: Array
    meeting: sparse.csr_matrix
    owners: sparse.csr_matrix

    @property
    def n_units(self) -> int:
        return self.level.shape[1]

    def standardised(self, signs: Array) -> Array:
        """Contrasts by items by draws."""
        z, order = self.to @ signs, len(self.level)
        z[-order:] = sum(self.level[:, part] @ signs[part] for part in blocks(len(signs), 8))
        if self.meeting.shape[0]:
            own = self.owners @ (self.meeting.power(2) @ np.ones(len(signs), np.float32))
            z /= np.sqrt(
                1 + np.maximum(self.owners @ (self.meeting @ signs) ** 2 - own[:, None], 0)
            )
        return z.reshape(-1, order, signs.shape[1]).swapaxes(0, 1)

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        return largest_statistic(self.standardised(random_signs(rng, self.n_units, count)))

    @classmethod
    def of(
        cls, ends: list[Array], n_nodes: int, values: Array, net: Array, unit: Array, dyad: Array
    ) -> Flips:
        """Each atom adds its `values` to the nodes at its `ends`, and its `net` to the level."""
        order, n_units = len(values), unit.max() + 1
        to = _to_nodes(ends, n_nodes + 1, values, Groups(unit, n_units))
        level, squares = Groups(unit, n_units).sum(net), np.zeros(to.shape[0])
        for part in blocks(to.nnz):
            np.add.at(squares, to.indices[part], np.square(to.data[part], dtype=float))
        squares[-order:] = np.einsum("cu,cu->c", level, level)
        precision = precision_of(squares * (squares > _NO_VARIANCE)).astype(np.float32)
        for part in blocks(to.nnz):
            to.data[part] *= precision[to.indices[part]]
        level = level.astype(np.float32) * precision[-order:, None]

        units_of_dyads = np.bincount(distinct(dyad * n_units + unit) // n_units)
        meets = np.flatnonzero(units_of_dyads[dyad] > 1)
        items = np.array([*(end[meets] for end in ends), np.full(len(meets), n_nodes)])
        owner = items[:, None] * order + np.arange(order)[:, None]
        entries = np.array([*[values[:, meets]] * len(ends), net[:, meets]]) * precision[owner]
        keys, rows = np.unique((dyad[meets] * len(squares) + owner).ravel(), return_inverse=True)
        where = rows, np.broadcast_to(unit[meets], owner.shape).ravel()
        meeting = sparse.csr_matrix((entries.ravel(), where), (len(keys), n_units))
        marks = np.ones(len(keys), np.float32), (keys % len(squares), np.arange(len(keys)))
        owners = sparse.csr_matrix(marks, (len(squares), len(keys)))
        return cls(to, level, precision.reshape(-1, order).max(axis=1) > 0, meeting, owners)


def _to_nodes(ends: list[Array], n_items: int, values: Array, units: Groups) -> sparse.csc_matrix:
    """The sum of each unit's values at each node's contrasts."""
    order, by_unit = len(values), np.argsort(units.listed(), kind="stable")
    rows = np.empty((len(by_unit), len(ends), order), np.int32)
    entries = np.empty(rows.shape, np.float32)
    entries[:] = values.T[by_unit, None]
    for k, end in enumerate(ends):
        rows[:, k] = end[by_unit, None].astype(np.int32) * order + np.arange(order, dtype=np.int32)
    firsts = np.append(0, np.cumsum(np.bincount(units.listed()))) * (len(ends) * order)
    to = sparse.csc_matrix((entries.ravel(), rows.ravel(), firsts), (n_items * order, units.size))
    to.sum_duplicates()
    return to
