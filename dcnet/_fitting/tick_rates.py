"""Sums over the pairs at risk at each tick, and their reverse."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._base.ranges import Ranges
from dcnet._fitting.degree_ticks import RatedSpells
from dcnet._fitting.ticks import RiskSets
from dcnet._pairs.rates import Rates, inner_products


class TickRates(Rates):
    """``exp(z'gamma)`` of the spans and of the table, and its sums over the pairs at each tick.

    Values for nodes or ticks may come as a stack, one argument at a time. With degrees, the nodes'
    `spells` multiply their values by factors that change in time.
    """

    def __init__(self, risk: RiskSets, gamma: Array) -> None:
        self.risk, self.design, self.index = risk, risk.design, risk.design.index
        self.of_spans = np.exp(gamma @ risk.z) * risk.weight
        self.table = self.index.table(np.exp(gamma @ risk.table_z) * risk.table_weight)
        self.sizes = [
            max(n, risk.ends[side].max(initial=0) + 1) for side, n in enumerate(self.index.shape)
        ]
        self.spells: list[Ranges] | list[RatedSpells] = risk.gaps[2]
        if risk.degrees is not None:
            self.spells = [RatedSpells.at(x, gamma) for x in risk.node_spells]
        self.known: dict[int, tuple[Array, Array]] = {}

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
        if self.index.presence is None:
            return self.index.types[side].sum(values)[..., None]
        # The effects are asked for again with every product.
        if (known := self.known.get(side)) and known[0] is values:
            return known[1]
        shape = *values.shape[:-1], self.index.types[side].size, self.risk.gaps[1]
        sums = self.spells[side].covering(values).reshape(shape)
        if values.ndim == 1:
            self.known[side] = values, sums
        return sums

    @cached_property
    def _rows(self) -> Groups:
        """Each tick's place among the senders' types by gaps."""
        (gap, count, _), types = self.risk.gaps, self.index.sender_types
        return Groups(types[self.risk.ticks.sender] * count + gap, types.size * count)

    @cached_property
    def _gaps(self) -> Groups:
        return Groups.of(*self.risk.gaps[:2])

    def _of_senders(self, u: Array) -> Array:
        """The value of each tick's sender."""
        values = gather(u, self.risk.ticks.sender)
        if isinstance(spells := self.spells[0], RatedSpells):
            values *= gather(spells.factors, self.risk.sender_pieces)
        return values

    def table_sums(self, table: Array, u: Array, v: Array) -> Array:
        """The table's share of the sum of ``rate * u[i] * v[j]`` at each tick."""
        rows = table @ self.present(1, v)
        if self.risk.ticks.by_sender:
            by_tick = self._rows.spread(rows.reshape(*rows.shape[:-2], -1))
            return by_tick * self._of_senders(u)
        return self._gaps.spread((self.present(0, u) * rows).sum(axis=-2))

    def acting(self, weights: Array, u: Array) -> Array:
        """The sum of ``weights * u`` over the ticks and their senders, types by gaps."""
        if self.risk.ticks.by_sender:
            sums = self._rows.sum(weights * self._of_senders(u))
            return sums.reshape(*sums.shape[:-1], -1, self._gaps.size)
        return self.present(0, u) * self._gaps.sum(weights)[..., None, :]

    def table_margins(self, side: int, table: Array, weights: Array, others: Array) -> Array:
        """Each node's sum of the table, times the others' values, over the weighted ticks."""
        if side == 1:
            sums = table.swapaxes(-1, -2) @ self.acting(weights, others)
        elif self.risk.ticks.by_sender:
            by_tick = self.table_sums(table, np.ones(self.index.shape[0]), others) * weights
            return Groups(self.risk.ticks.sender, self.index.shape[0]).sum(by_tick)
        else:
            sums = table @ self.present(1, others) * self._gaps.sum(weights)[..., None, :]
        if self.index.presence is None:
            return self.index.types[side].spread(sums[..., 0])
        size = sums.shape[-2] * sums.shape[-1]
        return self.spells[side].within(sums.reshape(*sums.shape[:-2], size))

    def table_totals(self, weights: Array, u: Array, v: Array) -> Array:
        """The sum of ``u[i] * v[j]`` in each cell, over the weighted ticks."""
        return self.acting(weights, u) @ self.present(1, v).T

    @cached_property
    def _z_tables(self) -> Array:
        return self.index.table(self.risk.table_z) * self.table

    @property
    def _rated(self) -> list[RatedSpells]:
        return [x for x in self.spells if isinstance(x, RatedSpells)]

    def times(self, side: int, values: Array) -> TickRates:
        """The rates whose table counts times a value for each of a side's pieces."""
        other = copy.copy(self)
        other.spells = [x.times(values) if k == side else x for k, x in enumerate(self._rated)]
        other.known = {k: known for k, known in self.known.items() if k != side}
        return other

    @property
    def _added(self) -> list[tuple[int, int, Array]]:
        """What the nodes add to the table's covariates: the term, the side and its values."""
        return [
            (term, side, z)
            for side, x in enumerate(self._rated)
            for term, z in zip(x.spells.course.terms, x.spells.course.z, strict=True)
        ]

    def table_z_sums(self, u: Array, v: Array) -> Array:
        """The `table_sums` of the rates times each covariate."""
        sums = self.table_sums(self._z_tables, u, v)
        for term, side, z in self._added:
            sums[term] += self.times(side, z).table_sums(self.table, u, v)
        return sums

    def table_z_margins(self, side: int, weights: Array, others: Array) -> Array:
        """Their `table_margins`."""
        sums = self.table_margins(side, self._z_tables, weights, others)
        for term, own, z in self._added:
            sums[term] += self.times(own, z).table_margins(side, self.table, weights, others)
        return sums

    def table_z_squares(self, weights: Array, u: Array, v: Array) -> Array:
        """The table's share of the sum of ``mu * z z'`` over the weighted ticks."""

        def cells(rates: TickRates) -> Array:
            return (rates.table_totals(weights, u, v) * self.table).ravel()

        table_z, added = self.risk.table_z, self._added
        squares, half = inner_products(table_z, table_z, cells(self)), np.zeros((len(table_z),) * 2)
        for k, (term, side, z) in enumerate(added):
            once = self.times(side, z)
            half[term] += table_z @ cells(once)
            for m, (other, own, values) in enumerate(added[: k + 1]):
                half[term, other] += cells(once.times(own, values)).sum() / (1 + (m == k))
        return squares + half + half.T
