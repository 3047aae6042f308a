"""Sums over the pairs at risk at each tick, and their reverse."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._fitting.ticks import RiskSets
from dcnet._pairs.rates import Rates, inner_products


class TickRates(Rates):
    """``exp(z'gamma)`` of the spans and of the table, and its sums over the pairs at each tick.

    Values for nodes or ticks may come as a stack, one argument at a time.
    """

    def __init__(self, risk: RiskSets, gamma: Array) -> None:
        self.risk, self.design, self.index = risk, risk.design, risk.design.index
        self.of_spans = np.exp(gamma @ risk.z) * risk.weight
        self.table = self.index.table(np.exp(gamma @ risk.table_z) * risk.table_weight)
        self.sizes = [
            max(n, risk.ends[side].max(initial=0) + 1) for side, n in enumerate(self.index.shape)
        ]
        self._present: dict[int, tuple[Array, Array]] = {}

    @property
    def is_fixed(self) -> bool:
        return False

    def extended(self, side: int, values: Array) -> Array:
        """Values of nodes, and their sums by type as far as spans end there."""
        if self.sizes[side] == values.shape[-1]:
            return values
        both = np.concatenate([values, self.index.types[side].sum(values)], axis=-1)
        return both[..., : self.sizes[side]]

    def at_nodes(self, side: int, sums: Array) -> Array:
        """Hand sums at the spans' ends to the nodes."""
        types, n = self.index.types[side], self.index.shape[side]
        if sums.shape[-1] == n:
            return sums
        padding = [(0, 0)] * (sums.ndim - 1) + [(0, n + types.size - sums.shape[-1])]
        return sums[..., :n] + types.spread(np.pad(sums[..., n:], padding))

    def by_node(self, side: int, values: Array) -> Array:
        return self.at_nodes(side, Groups(self.risk.ends[side], self.sizes[side]).sum(values))

    def at_ends(self, side: int, values: Array) -> Array:
        return gather(self.extended(side, values), self.risk.ends[side])

    def pair_matrix(self, weights: Array) -> sparse.coo_matrix:
        """The spans' rates, summed over the weighted ticks."""
        values = self.of_spans * self.risk.spans.within(weights)
        return sparse.coo_matrix((values, tuple(self.risk.ends)), self.sizes)

    def present(self, side: int, values: Array) -> Array:
        """The sum of the values of the nodes that are present, types by gaps."""
        _, count, spells = self.risk.gaps
        if self.index.presence is None:
            return self.index.types[side].sum(values)[..., None]
        # The effects are asked for again with every product.
        if (known := self._present.get(side)) and known[0] is values:
            return known[1]
        sums = spells[side].covering(values).reshape(*values.shape[:-1], -1, count)
        if values.ndim == 1:
            self._present[side] = values, sums
        return sums

    @cached_property
    def _rows(self) -> Groups:
        """Each tick's place among the senders' types by gaps."""
        gap, count, spells = self.risk.gaps
        return Groups(self.index.sender_types[self.risk.ticks.sender] * count + gap, spells[0].size)

    def table_sums(self, table: Array, u: Array, v: Array) -> Array:
        """The table's share of the sum of ``rate * u[i] * v[j]`` at each tick."""
        rows = table @ self.present(1, v)
        if self.risk.ticks.by_sender:
            by_tick = self._rows.spread(rows.reshape(*rows.shape[:-2], -1))
            return by_tick * gather(u, self.risk.ticks.sender)
        return gather((self.present(0, u) * rows).sum(axis=-2), self.risk.gaps[0])

    def acting(self, weights: Array, u: Array) -> Array:
        """The sum of ``weights * u`` over the ticks and their senders, types by gaps."""
        gap, count, _ = self.risk.gaps
        if self.risk.ticks.by_sender:
            sums = self._rows.sum(weights * gather(u, self.risk.ticks.sender))
            return sums.reshape(*sums.shape[:-1], -1, count)
        return self.present(0, u) * Groups(gap, count).sum(weights)[..., None, :]

    def table_margins(self, side: int, table: Array, weights: Array, others: Array) -> Array:
        """Each node's sum of the table, times the others' values, over the weighted ticks."""
        gap, count, spells = self.risk.gaps
        if side == 1:
            sums = table.swapaxes(-1, -2) @ self.acting(weights, others)
        elif self.risk.ticks.by_sender:
            by_tick = self.table_sums(table, np.ones(self.index.shape[0]), others) * weights
            return Groups(self.risk.ticks.sender, self.index.shape[0]).sum(by_tick)
        else:
            sums = table @ self.present(1, others) * Groups(gap, count).sum(weights)[..., None, :]
        if self.index.presence is None:
            return self.index.types[side].spread(sums[..., 0])
        return spells[side].within(sums.reshape(*sums.shape[:-2], -1))

    def table_totals(self, weights: Array, u: Array, v: Array) -> Array:
        """The sum of ``u[i] * v[j]`` in each cell, over the weighted ticks."""
        return self.acting(weights, u) @ self.present(1, v).T

    @cached_property
    def _z_tables(self) -> Array:
        return self.index.table(self.risk.table_z) * self.table

    def table_z_sums(self, u: Array, v: Array) -> Array:
        """The `table_sums` of the rates times each covariate."""
        return self.table_sums(self._z_tables, u, v)

    def table_z_margins(self, side: int, weights: Array, others: Array) -> Array:
        """Their `table_margins`."""
        return self.table_margins(side, self._z_tables, weights, others)

    def table_z_squares(self, weights: Array, u: Array, v: Array) -> Array:
        """The table's share of the sum of ``mu * z z'`` over the weighted ticks."""
        cells = (self.table_totals(weights, u, v) * self.table).ravel()
        return inner_products(self.risk.table_z, self.risk.table_z, cells)
