"""The rates under a weight over time, if the nodes' degrees add to the covariates.

Such a weight is a common baseline with a tick between each two breaks, whose jump is the weight
there. So the sums over all pairs are those of Cox's baseline.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather, reciprocal
from dcnet._base.ranges import multiplied
from dcnet._fitting.tick_rates import TickRates
from dcnet._fitting.ticks import RiskSets, Ticks
from dcnet._pairs.degrees import ListedPieces
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.rates import PairMatrix, Rates, inner_products


def rates_at(design: PairDesign, exposure: Array, gamma: Array) -> Rates:
    """The rates of a weighted design, whose pieces have these exposures."""
    if design.degrees is None:
        return Rates.at(design, exposure, gamma)
    if "ticks" not in design.memo:
        design.memo["ticks"] = _Weighted.of(design)
    return _DegreeRates(design, exposure, gamma)


def listed_moments(pieces: ListedPieces, gamma: Array, reached: Array) -> tuple[Array, Array]:
    """`Pieces.moments` under a weight, of which `reached` has the integral up to each break."""
    ticks, weights = _as_ticks(np.asarray(pieces.breaks), reached)
    (mass,), first = ticks.pair_sums(pieces.ends[0], pieces, gamma, weights[None])
    return mass, first


def _as_ticks(breaks: Array, reached: Array) -> tuple[Ticks, Array]:
    felt = np.flatnonzero(weights := np.diff(reached))
    return Ticks(breaks, False, felt), weights[felt]


@dataclass(frozen=True)
class _Weighted:
    """A weight as ticks, with each span's `exposure` and the `exception` that it belongs to."""

    risk: RiskSets
    weights: Array
    exposure: Array
    exception: Groups

    @classmethod
    def of(cls, design: PairDesign) -> _Weighted:
        assert design.degrees is not None and design.degrees.reached is not None
        ticks, weights = _as_ticks(np.asarray(design.pieces.breaks), design.degrees.reached)
        # The design keeps this, so a copy avoids a circle that would outlive the fit.
        risk, index = RiskSets.at(replace(design), ticks, np.empty(0, dtype=int)), design.index
        keys = risk.ends[0].astype(np.int64) * index.shape[1] + risk.ends[1]
        exception = Groups(np.searchsorted(index.exceptions, keys), len(index.exceptions))
        return cls(risk, weights, risk.spans.within(weights), exception)


class _DegreeRates(Rates):
    """`by_piece` and the matrix's `values` leave out the nodes' factors; all sums have them."""

    def __init__(self, design: PairDesign, exposure: Array, gamma: Array) -> None:
        self.design, self.weighted = design, design.memo["ticks"]
        self.plain = Rates.at(design.without_degrees(), exposure, gamma)
        self.ticks, self.gamma = TickRates(self.weighted.risk, gamma), gamma
        self.masses = self.ticks.of_spans * self.weighted.exposure

    @property
    def by_piece(self) -> Array:  # type: ignore[override]
        return self.plain.by_piece

    @cached_property
    def matrix(self) -> PairMatrix:
        own, values = self.design.index, self.plain.matrix.values
        index = _RatedIndex(
            *own.types,
            own.exceptions,
            own.one_mode,
            own.presence,
            own.unweighted or own,
            ticks=self.ticks,
            weights=self.weighted.weights,
            gamma=self.gamma,
            values=values,
        )
        return _Matrix(index, self.masses, self.weighted.exception)

    @cached_property
    def z_matrix(self) -> PairMatrix:
        return _ZMatrix(self.ticks, self.weighted.weights, self.masses)

    def z_squares(self, u: Array, v: Array) -> Array:
        ticks, z = self.ticks, self.ticks.risk.z
        squares = inner_products(z, z, self.masses * ticks.at_ends(0, u) * ticks.at_ends(1, v))
        return squares + ticks.table_z_squares(self.weighted.weights, u, v)


@dataclass(frozen=True, kw_only=True)
class _RatedIndex(PairIndex):
    """An index in which the nodes' factors are part of what a slot's `values` count for a pair."""

    ticks: TickRates = field(repr=False)
    weights: Array
    gamma: Array
    values: Array

    def table_totals(self, u: Array, v: Array, out: Array | None = None) -> Array:
        return np.positive(self.ticks.table_totals(self.weights, u, v), out=out)

    def overlaps(self, senders: Array, receivers: Array, slots: Array) -> Array:
        risk = self.ticks.risk
        pieces = risk.design.listed(senders, receivers, slots)
        (mass,), _ = risk.ticks.pair_sums(senders, pieces, self.gamma, self.weights[None])
        return mass * reciprocal(gather(self.values, slots))


class _Matrix(PairMatrix):
    """The table's sums, put right by the exceptions' spans, which have these `masses`."""

    index: _RatedIndex

    def __init__(self, index: _RatedIndex, masses: Array, exception: Groups) -> None:
        super().__init__(index, index.values)
        self.excess = exception.sum(masses)
        self.displaced = exception.sum(np.maximum(-masses, 0))
        felt = np.flatnonzero(self.excess)
        ends = tuple(side[felt] for side in index.exception_nodes)
        matrix = sparse.coo_matrix((self.excess[felt], ends), index.shape)
        self.matrices = matrix, matrix.T

    def _sums(self, side: int, weights: Array) -> Array:
        ticks, matrix = self.index.ticks, self.matrices[side]
        sums = ticks.table_margins(side, ticks.table, self.index.weights, weights)
        return sums + multiplied(matrix, weights)


class _ZMatrix(PairMatrix):
    """The same times each covariate. It has no values by slot."""

    def __init__(self, ticks: TickRates, weights: Array, masses: Array) -> None:
        self.ticks, self.weights, self.masses = ticks, weights, masses

    def _sums(self, side: int, weights: Array) -> Array:
        ticks = self.ticks
        sums = ticks.by_node(side, ticks.risk.z * (self.masses * ticks.at_ends(1 - side, weights)))
        return sums + ticks.table_z_margins(side, self.weights, weights)
