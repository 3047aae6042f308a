"""The rates and the normal equations once a free baseline at each tick is profiled out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather, reciprocal
from dcnet._base.ranges import NodeRanges, Ranges, multiplied
from dcnet._data.network import EventLog
from dcnet._fitting.effects import Absorbed, BySide, Margins
from dcnet._fitting.leverage import Shares
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.system import NodeSystem, Projection
from dcnet._fitting.tick_equations import (
    LARGE_SHARE,
    Linear,
    TickEquations,
    linked_inverse,
    mean_flow_inverse,
)
from dcnet._fitting.tick_rates import TickRates
from dcnet._fitting.ticks import RiskSets, Ticks
from dcnet._pairs.degrees import ListedPieces
from dcnet._pairs.pieces import ONE_USE, Pieces
from dcnet._pairs.rates import Rates, inner_products

# Up to this many nodes times ticks and spans, forming the matrix beats iterating.
_DIRECT_WORK = 100_000
# An inverse repays itself while the nodes' cube is within this many times the ticks and spans.
_INVERSE_WORK = 1000
# A rate this many times a tick's usual total costs a rough product six of its digits.
_ROUGH_RATIO = 1e4


class _Side:
    """One side's sums at each tick, and their reverse, given the other side's effects.

    `rough` sums are quicker, and serve the products of the equations.
    """

    def __init__(self, rates: TickRates, side: int, others: Array) -> None:
        self.rates, self.side, self.others = rates, side, others
        self.factors = rates.of_spans * rates.at_ends(1 - side, others)

    @cached_property
    def _stacked(self) -> NodeRanges:
        risk, side = self.rates.risk, self.side
        return NodeRanges(risk.changes(side), self.factors, self.rates.sizes[side])

    def by_tick(self, values: Array, rough: bool = False) -> Array:
        rates, ends = self.rates, (self.others, values) if self.side else (values, self.others)
        if not rough:
            sums = rates.risk.spans.covering(self.factors * rates.at_ends(self.side, values))
        else:
            sums = self._stacked.covering(rates.extended(self.side, values))
        return sums + rates.table_sums(rates.table, *ends)

    def by_node(self, weights: Array, rough: bool = False) -> Array:
        rates, side = self.rates, self.side
        if not rough:
            sums = rates.by_node(side, self.factors * rates.risk.spans.within(weights))
        else:
            sums = rates.at_nodes(side, self._stacked.within(weights))
        return sums + rates.table_margins(side, rates.table, weights, self.others)


@dataclass(frozen=True)
class Clock(Absorbed):
    """The fitted baseline's jump at each tick, and what it absorbs there beside the nodes.

    `correction` is the local quadratic's mean factor at each tick.
    """

    ticks: Ticks
    jumps: Array
    at_ticks: Array
    correction: Array | None = None

    def residualise(self, events: EventLog, z: Array) -> Array:
        return super().residualise(events, z) - gather(self.at_ticks, self.ticks.of_events(events))

    def moments(self, senders: Array, pieces: Pieces, gamma: Array) -> list[BySide]:
        """`Pieces.moments`, less what is absorbed, under the jumps and any corrected ones."""
        both = [self.jumps, *([] if self.correction is None else [self.jumps * self.correction])]
        if isinstance(pieces, ListedPieces):
            weights = (np.vstack([jumps, self.at_ticks * jumps]) for jumps in both)
            sums = (self.ticks.pair_sums(senders, pieces, gamma, x) for x in weights)
            return [(masses[0], first - masses[1:]) for masses, first in sums]
        ranges, found = self._ranges(senders, pieces), []
        if np.count_nonzero(has_ticks := ranges.hi > ranges.lo) < ONE_USE * 2 * len(has_ticks):
            pieces = pieces.take(rows := np.flatnonzero(has_ticks))
            ranges = Ranges(gather(ranges.lo, rows), gather(ranges.hi, rows), ranges.size)
        z, rates, owner = pieces.z, pieces.factors(gamma) * pieces.weight, pieces.owner
        for jumps in both:
            exposure = ranges.within(jumps)
            first = z * exposure
            first -= ranges.within(self.at_ticks * jumps)
            first *= rates
            found.append((owner.sum(rates * exposure), owner.sum(first)))
        return found

    def _ranges(self, senders: Array, pieces: Pieces) -> Ranges:
        """`Ticks.ranges`. Many fits read the same pieces, so the ticks are sought among those."""
        ticks = self.ticks
        if not ticks.by_sender or pieces.span is None:
            return ticks.ranges(senders, pieces)
        keys, places = pieces.sorted_ends(senders)
        passed = np.searchsorted(keys, ticks.keys, "right")
        before = np.repeat(np.arange(len(ticks) + 1), np.diff(passed, prepend=0, append=len(keys)))
        return Ranges(gather(before, places[0]), gather(before, places[1]), len(ticks))


class TickSystem(NodeSystem):
    """The normal equations of the node effects, net of the ticks, which have these `counts`.

    Under a baseline for each sender, the senders' effects are among the ticks' and stay at one.
    """

    def __init__(
        self,
        rates: TickRates,
        counts: Array,
        u: Array,
        v: Array,
        effects: str,
        receivers: _Side | None = None,
    ) -> None:
        self.rates, self.counts, self.u, self.v = rates, counts, u, v
        ticks, self.effects = rates.risk.ticks, effects
        self.precondition: Linear | None = None
        self.free = [side for side in (0, 1) if effects in ("both", ("sender", "receiver")[side])]
        self.sides = {1: receivers or _Side(rates, 1, u)}
        self.totals = self.sides[1].by_tick(v)
        self.jumps = counts * reciprocal(self.totals)
        if ticks.by_sender:
            self.free, self.effects = (
                self.free[-1:] * (1 in self.free),
                "both" if 1 in self.free else "sender",
            )

    @cached_property
    def inflow(self) -> Array:  # type: ignore[override]
        return self.sides[1].by_node(self.jumps)

    @cached_property
    def outflow(self) -> Array:
        if self.rates.risk.ticks.by_sender:
            return Groups(self.rates.risk.ticks.sender, len(self.u)).sum(self.counts)
        self.sides[0] = _Side(self.rates, 0, self.v)
        return self.sides[0].by_node(self.jumps)

    def balanced_to(self, margins: Margins) -> TickSystem:
        """The system after one scaling of the free effects to their margins."""
        system, rates, counts = self, self.rates, self.counts
        if 0 in self.free:
            system = TickSystem(
                rates, counts, margins.rows * reciprocal(self.outflow), self.v, self.effects
            )
        if 1 in self.free:
            v = margins.columns * reciprocal(system.inflow)
            system = TickSystem(rates, counts, system.u, v / v.max(), self.effects, system.sides[1])
        return system.with_margins()

    def with_margins(self) -> TickSystem:
        self.rows, self.columns = self.u * self.outflow, self.v * self.inflow
        self.per_row, self.per_column = reciprocal(self.rows), reciprocal(self.columns)
        return self

    @cached_property
    def _factors(self) -> Array:
        return self.rates.of_spans * self.rates.at_ends(0, self.u) * self.rates.at_ends(1, self.v)

    @cached_property
    def z_means(self) -> Array:
        """The covariates' mean at each tick."""
        sums = self.rates.risk.spans.covering(self.rates.risk.z * self._factors)
        sums += self.rates.table_z_sums(self.u, self.v)
        return sums * self._per_total

    def z_moments(self, rates: Rates, factor: Array | float = 1.0) -> tuple[BySide, Array, Array]:
        """About the ticks' means, with the jumps times a factor; for the free sides only."""
        rates, risk, jumps, effects = (
            self.rates,
            self.rates.risk,
            self.jumps * factor,
            (self.u, self.v),
        )
        exposure = risk.spans.within(jumps)
        margins = [np.zeros((len(risk.z), len(own))) for own in effects]
        if self.free and len(risk.z):
            for side in self.free:
                masses = self.sides[side].factors * exposure
                sums = rates.table_z_margins(side, jumps, effects[1 - side])
                sums += np.array([rates.by_node(side, z * masses) for z in risk.z])
                sums -= self.sides[side].by_node(jumps * self.z_means, self._may_be_rough)
                margins[side] = effects[side] * sums
        squares = inner_products(risk.z, risk.z, self._factors * exposure)
        squares += rates.table_z_squares(jumps, self.u, self.v)
        squares -= inner_products(self.z_means, self.z_means, self.counts * factor)
        return (margins[0], margins[1]), squares, self.z_means @ (self.counts * factor)

    def _means(self, values: dict[int, Array]) -> Array:
        """The mean at each tick of values of the free sides' nodes."""
        effects, rough = (self.u, self.v), self._may_be_rough
        sums = (self.sides[side].by_tick(x * effects[side], rough) for side, x in values.items())
        return sum(sums, next(sums, 0.0)) * self._per_total

    @cached_property
    def _per_total(self) -> Array:
        return reciprocal(self.totals)

    @cached_property
    def _may_be_rough(self) -> bool:
        """A plain running sum leaves the rounding error of the largest rate at all later ticks."""
        largest = np.abs(self._factors).max(initial=0) * self.jumps.sum() / self.counts.sum()
        return self.rates.risk.spans.listed is not None or largest <= _ROUGH_RATIO

    def _split(self, stacked: Array) -> list[Array]:
        n = len(self.u)
        return [stacked] if len(self.free) == 1 else [stacked[:, :n], stacked[:, n:]]

    def _diagonal_of(self, side: int) -> Array:
        """Nearly the equations' diagonal. A pair that dominates its ticks lowers it."""
        risk, totals = self.rates.risk, (self.rows, self.columns)[side]
        squares = self._factors**2 * risk.spans.within(self.jumps * self._per_total)
        own = Groups(risk.ends[side], len(totals) + self.rates.index.types[side].size).sum(
            squares * (risk.weight > 0)
        )
        return np.maximum(totals - own[: len(totals)], 1e-4 * totals)

    def _multiplier(self, jumps: Array) -> Callable[[Array], Array]:
        """What multiplies the free sides' values, side by side, by the equations' matrix."""
        rates, effects = self.rates, (self.u, self.v)
        flows = [self.outflow, self.inflow]
        for side in self.free if jumps is not self.jumps else ():
            flows[side] = self.sides[side].by_node(jumps)
        pairs = rates.pair_matrix(jumps) if len(self.free) == 2 else None
        matrices = pairs, None if pairs is None else pairs.T
        diagonals, rough = [flow * (1 + 1e-13) for flow in flows], self._may_be_rough

        def multiply(stacked: Array) -> Array:
            values = dict(zip(self.free, self._split(stacked), strict=True))
            weights, sums = jumps * self._means(values), []
            for side, own in values.items():
                total = diagonals[side] * own
                total -= self.sides[side].by_node(weights, rough)
                if (matrix := matrices[side]) is not None:
                    others = values[1 - side] * effects[1 - side]
                    total += rates.at_nodes(
                        side, multiplied(matrix, rates.extended(1 - side, others))
                    )
                    total += rates.table_margins(side, rates.table, jumps, others)
                sums.append(np.multiply(total, effects[side], out=total))
            return np.hstack(sums) if len(sums) > 1 else sums[0]

        return multiply

    def solve(
        self,
        for_senders: Array,
        for_receivers: Array,
        start: Array | None = None,
        tolerance: float | Array = 1e-10,
    ) -> tuple[Array, Array]:
        found = [np.zeros(for_senders.shape), np.zeros(for_receivers.shape)]
        if not (self.free and len(for_senders)):
            return found[0], found[1]
        target = np.hstack([(for_senders, for_receivers)[side] for side in self.free])
        is_small = target.shape[1] * self._work <= _DIRECT_WORK
        totals = [(self.rows, self.columns)[side] for side in self.free]
        equations = TickEquations(self._multiplier(self.jumps), totals)
        if (solved := equations.directly(target) if is_small else None) is None:
            start = start if start is not None and start.shape == target.shape else None
            self.precondition = self.precondition or self._preconditioner()
            solved = equations.iteratively(target, self.precondition, start, tolerance)
        for side, own in zip(self.free, self._split(solved), strict=True):
            found[side] = own
        return found[0], found[1]

    def guess(self, a: Array, b: Array) -> Array:
        return np.hstack([a, b]) if len(self.free) == 2 else a if self.free == [0] else b

    @property
    def _work(self) -> int:
        return len(self.counts) + len(self.rates.of_spans)

    def borrow(self, other: NodeSystem) -> None:
        assert isinstance(other, TickSystem)
        self.precondition = other.precondition

    def _preconditioner(self) -> Linear:
        """Among few nodes, an inverse that knows their communities; otherwise the diagonal."""
        index, risk = self.rates.index, self.rates.risk
        if (
            self.effects == "both"
            and (len(self.free) == 2 or risk.ticks.by_sender)
            and index.presence is None
            and max(index.shape) ** 3 <= _INVERSE_WORK * self._work
        ):
            return mean_flow_inverse(self._mean_flow(), 0 in self.free)
        diagonal = np.concatenate([self._diagonal_of(side) for side in self.free])
        if not risk.ticks.by_sender or (listed := risk.spans.listed) is None:
            return partial(np.multiply, reciprocal(diagonal))
        is_pair = (risk.weight > 0) & (risk.ends[1] < len(self.v))
        shares = gather(self._factors * is_pair, listed.col) * gather(self._per_total, listed.row)
        large = np.flatnonzero(shares > LARGE_SHARE)
        ticks, nodes = listed.row[large], risk.ends[1][listed.col[large]]
        return linked_inverse(diagonal, ticks, nodes, shares[large] * np.sqrt(self.counts[ticks]))

    def _mean_flow(self) -> Array:
        """The pairs' fitted events at all ticks, senders by receivers."""
        rates, ticks, (senders, receivers) = (
            self.rates,
            self.rates.risk.ticks,
            self.rates.index.types,
        )
        flow = rates.at_nodes(0, rates.at_nodes(1, rates.pair_matrix(self.jumps).toarray()).T).T
        exposure = np.full(len(self.u), self.jumps.sum())
        if ticks.by_sender:
            exposure = Groups(ticks.sender, len(self.u)).sum(self.jumps)
        flow += receivers.spread(senders.spread(rates.table.T).T) * exposure[:, None]
        return flow * self.u[:, None] * self.v

    def absorbed(self, projection: Absorbed) -> Clock:
        fits = {side: (projection.a, projection.b)[side] for side in self.free}
        at_ticks = self.z_means - self._means(fits)
        return Clock(projection.a, projection.b, self.rates.risk.ticks, self.jumps, at_ticks)

    def shares(self, of_amounts: bool = False) -> Shares:
        return super().shares()

    def information(self, absorbed: Absorbed, factor: Array) -> Array:
        """The sum of ``mu * Zt Zt'``, with the jumps times a factor."""
        margins, squares, _ = self.z_moments(self.rates, factor)
        squares = squares - absorbed.against(margins) - absorbed.against(margins).T
        if not self.free:
            return squares
        fits = np.hstack([(absorbed.a, absorbed.b)[side] for side in self.free])
        return squares + fits @ self._multiplier(self.jumps * factor)(fits).T


def absorbed_terms(risk: RiskSets, effects: str) -> Array:
    """Mark the terms that the ticks and the nodes absorb between them."""
    rates, counts = TickRates(risk, np.zeros(len(risk.z))), np.ones(len(risk.ticks))
    u, v = (np.ones(n) for n in risk.design.index.shape)
    system = TickSystem(rates, counts, u, v, effects).with_margins()
    return Spectrum(Projection.of(rates, system).information, counts.sum()).lost_terms
