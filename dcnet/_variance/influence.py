"""How each event moves the coefficients at one time, and what a pair is expected to add."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import gather
from dcnet._data.network import EventLog
from dcnet._fitting.kernels import Kernel, Weighting
from dcnet._fitting.system import reciprocal
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.pieces import ONE_USE, Pieces
from dcnet._pairs.rates import Rates
from dcnet._variance.leverage import Leverage


@dataclass(frozen=True)
class Field:
    """The sum of ``mu * Zt`` over a pair's pieces: ``u v (first - mass * (a + b))``.

    `mass` and `first` are the rate without node effects, and z times it, by slot. The slots are
    those of `index`, if they are not the pairs' own.
    """

    mass: Array
    first: Array
    u: Array
    v: Array
    a: Array
    b: Array
    index: PairIndex | None = None

    def at(self, senders: Array, receivers: Array, slots: Array | None) -> Array:
        """The values of pairs, terms by pairs. Without slots, pair k reads slot k."""
        return self.with_mass(senders, receivers, slots)[0]

    def with_mass(
        self, senders: Array, receivers: Array, slots: Array | None
    ) -> tuple[Array, Array]:
        """The same, and each pair's mu."""
        mass = self.mass if slots is None else gather(self.mass, slots)
        values = gather(self.a, senders)
        values += gather(self.b, receivers)
        values *= mass
        np.subtract(self.first if slots is None else gather(self.first, slots), values, out=values)
        effects = gather(self.u, senders)
        effects *= gather(self.v, receivers)
        if self.index is not None and self.index.presence is not None and slots is not None:
            effects *= self.index.overlaps(senders, receivers, slots)
        values *= effects
        effects *= mass
        return values, effects


class Direction(NamedTuple):
    """One direction of some dyads, with the `Influence.mean_parts` that its slots refer to."""

    senders: Array
    receivers: Array
    slots: Array | None
    parts: list[tuple[Array, Field]]


@dataclass(frozen=True)
class Influence:
    """An event's influence is ``(k * plain + l * corrected) @ Zt``.

    k is the weighting, l its local quadratic form and ``Zt = z - a[:, i] - b[:, j]``. `gamma`,
    `u` and `v` give the fitted rates. For leverage, `per_row` and `per_column` are one over the
    totals that the node effects fit, and `inverse` is one over the information about gamma. With
    `crowding`, leverage is `Leverage.for_amounts`. This
    holds nothing of the size of the events or the table.
    """

    weighting: Weighting
    gamma: Array
    u: Array
    v: Array
    a: Array
    b: Array
    per_row: Array
    per_column: Array
    inverse: Array
    plain: Array
    corrected: Array | None = None
    crowding: tuple[Array, Array] | None = None

    def residualise(self, events: EventLog, z: Array) -> Array:
        """Zt of the events."""
        fitted = gather(self.a, events.sender)
        fitted += gather(self.b, events.receiver)
        return np.subtract(z, fitted, out=fitted)

    def of_events(self, zt: Array, weights: Array, times: Array) -> Array:
        """The influences of single events within the weighting's reach."""
        influences = self.plain @ zt
        if self.corrected is not None:
            assert isinstance(self.weighting, Kernel)
            second = self.corrected @ zt
            second *= self.weighting.correction(times)
            influences += second
        influences *= weights
        return influences

    def field(self, mass: Array, first: Array, index: PairIndex | None = None) -> Field:
        return Field(mass, first, self.u, self.v, self.a, self.b, index)

    def mean_parts(self, source: Pieces | PairDesign) -> list[tuple[Array, Field]]:
        """Matrices and fields whose products sum to a pair's expected influence.

        The source is a design, or the pieces of listed pairs.
        """
        weighting, design = self.weighting, source if isinstance(source, PairDesign) else None
        pieces = source.pieces if isinstance(source, PairDesign) else source
        pieces = pieces.within(weighting.needs, 0.8 if self.corrected is not None else ONE_USE)
        moments = pieces.moments(self.gamma, weighting.exposure(pieces))
        fields = [self.field(*moments, weighting.design(design).index if design else None)]
        if self.corrected is not None and pieces.span is not None:
            assert isinstance(weighting, Kernel)
            moments = pieces.moments(self.gamma, weighting.corrected_exposure(pieces))
            index = weighting.corrected_design(design).index if design else None
            fields.append(self.field(*moments, index))
        return self._parts(fields)

    def fitted_parts(self, rates: Sequence[Rates]) -> list[tuple[Array, Field]]:
        """The same from the fitted rates: under the kernel and, if it differs, the correction."""
        return self._parts(
            [self.field(x.matrix.values, x.z_matrix.values, x.design.index) for x in rates]
        )

    def _parts(self, fields: list[Field]) -> list[tuple[Array, Field]]:
        """The two weightings agree over the whole window, so pairs that are fixed need only one."""
        if self.corrected is None:
            return [(self.plain, fields[0])]
        if len(fields) == 1:
            return [(self.plain + self.corrected, fields[0])]
        return [(self.plain, fields[0]), (self.corrected, fields[1])]

    def of_dyads(
        self, directions: Sequence[Direction], with_leverage: bool
    ) -> tuple[Array, Leverage | None]:
        """The expected influences of dyads, terms by dyads, and if asked their leverage."""
        sums: list[Array] = []
        leverage = None
        for senders, receivers, slots, parts in directions:
            for k, (_, field) in enumerate(parts):
                values, mass = field.with_mass(senders, receivers, slots)
                if k < len(sums):
                    sums[k] += values
                else:
                    sums.append(values)
                if with_leverage and k == 0:
                    own = Leverage.of_pairs(
                        mass, gather(self.per_row, senders), gather(self.per_column, receivers)
                    )
                    if self.crowding is not None:
                        own = own.for_amounts(*map(gather, self.crowding, (senders, receivers)))
                    leverage = own if leverage is None else leverage + own
        if leverage is not None:
            information = np.einsum("kn,kn->n", self.inverse @ sums[0], sums[0])
            leverage = replace(leverage, terms=information * reciprocal(leverage.mass))
        means = parts[0][0] @ sums[0]
        if len(parts) > 1:
            means += parts[1][0] @ sums[1]
        return means, leverage
