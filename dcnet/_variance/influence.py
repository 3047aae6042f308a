"""How each event moves the coefficients at one time, and what a pair is expected to add."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import gather, reciprocal
from dcnet._fitting.effects import Absorbed, Fitted
from dcnet._fitting.kernels import Kernel, Weighting
from dcnet._fitting.leverage import Leverage, Shares
from dcnet._fitting.solver import Solution
from dcnet._fitting.tick_system import Clock
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.pieces import ONE_USE, Pieces
from dcnet._pairs.rates import Rates


@dataclass(frozen=True)
class UnitInfluences:
    """What units add to some quantities, quantities by units: their events' sums, and its mean."""

    sums: Array
    means: Array | None = None
    leverage: Leverage | None = None

    def __radd__(self, nothing: object) -> UnitInfluences:
        return self

    def __add__(self, other: UnitInfluences) -> UnitInfluences:
        means = None if self.means is None or other.means is None else self.means + other.means
        leverage = self.leverage and other.leverage and self.leverage + other.leverage
        return UnitInfluences(self.sums + other.sums, means, leverage)

    def mapped(self, linear: Callable[[Array], Array]) -> UnitInfluences:
        """The influences on linear functions of the quantities."""
        means = None if self.means is None else linear(self.means)
        return UnitInfluences(linear(self.sums), means, self.leverage)

    @classmethod
    def stack(cls, parts: Sequence[UnitInfluences]) -> UnitInfluences:
        """The quantities of several fits that share their coefficients, one below the other."""
        means = [part.means for part in parts if part.means is not None]
        leverage = sum(part.leverage for part in parts if part.leverage) or None
        return cls(
            np.vstack([x.sums for x in parts]), np.vstack(means) if means else None, leverage
        )

    def settled(self) -> UnitInfluences:
        """The same residuals, with the leverage worked into the sums."""
        return UnitInfluences(
            self.residuals + (0 if self.means is None else self.means), self.means
        )

    @cached_property
    def residuals(self) -> Array:
        """The sums less their means, corrected for any leverage."""
        residuals = self.sums if self.means is None else self.sums - self.means
        return residuals if self.leverage is None else residuals * self.leverage.inflation()


@dataclass(frozen=True)
class Field:
    """The sum of ``mu * Zt`` over a pair's pieces.

    `mass` and `first` are the rate without the effects, and z times it, by slot. The slots are
    those of `index`, if they are not the pairs' own.
    """

    mass: Array
    first: Array
    fitted: Fitted
    absorbed: Absorbed
    index: PairIndex | None = None

    def at(self, i: Array, j: Array, slots: Array | None) -> tuple[Array, Array]:
        """The values of pairs, terms by pairs, and their mu. Without slots, pair k reads slot k."""
        mass = self.mass if slots is None else gather(self.mass, slots)
        values, factors = self.absorbed.of_pairs(i, j), self.fitted.factors(i, j)
        values *= mass
        np.subtract(self.first if slots is None else gather(self.first, slots), values, out=values)
        if self.index is not None and self.index.presence is not None and slots is not None:
            factors *= self.index.overlaps(i, j, slots)
        values *= factors
        factors *= mass
        return values, factors


class Direction(NamedTuple):
    """One direction of some dyads, with the `Influence.mean_parts` that its slots refer to."""

    senders: Array
    receivers: Array
    slots: Array | None
    parts: list[tuple[Array, Field]]


@dataclass(frozen=True)
class Influence:
    """An event's influence is ``(k * plain + l * corrected) @ Zt``.

    k is the weighting and l its local quadratic form. `inverse` is one over the information about
    gamma, for leverage. This holds nothing of the size of the events or the table.
    """

    weighting: Weighting
    fitted: Fitted
    absorbed: Absorbed
    shares: Shares
    inverse: Array
    plain: Array
    corrected: Array | None = None

    @classmethod
    def at(cls, solution: Solution, weighting: Weighting, inverse: Array) -> Influence:
        """The influence ``k * inverse @ Zt`` at a solution."""
        point = solution.point
        absorbed = point.system.absorbed(solution.projection)
        return cls(weighting, point.bare(), absorbed, point.system.shares(), inverse, inverse)

    @property
    def clock(self) -> Clock | None:
        return self.absorbed if isinstance(self.absorbed, Clock) else None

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

    def mean_parts(self, source: Pieces | PairDesign) -> list[tuple[Array, Field]]:
        """Matrices and fields whose products sum to a pair's expected influence.

        The source is a design, or the pieces of listed pairs.
        """
        design = source if isinstance(source, PairDesign) else None
        pieces = source.pieces if isinstance(source, PairDesign) else source
        pieces = pieces.within(self.weighting.needs, ONE_USE if self.corrected is None else 0.8)
        weightings, fields = [self.weighting], []
        if self.corrected is not None and pieces.span is not None:
            assert isinstance(self.weighting, Kernel)
            weightings.append(self.weighting.corrected)
        for weighting in weightings:
            mass, first = weighting.moments(pieces, self.fitted.gamma)
            index = weighting.design(design).index if design else None
            fields.append(Field(mass, first, self.fitted, self.absorbed, index))
        return self._parts(fields)

    def listed_parts(self, senders: Array, pieces: Pieces) -> list[tuple[Array, Field]]:
        """The same for listed pairs, under any baseline."""
        if (clock := self.clock) is None:
            return self.mean_parts(pieces)
        moments = clock.moments(senders, pieces, self.fitted.gamma)
        return self._parts([Field(mass, first, self.fitted, clock) for mass, first in moments])

    def fitted_parts(self, rates: Sequence[Rates]) -> list[tuple[Array, Field]]:
        """The same from the fitted rates: under the kernel and, if it differs, the correction."""
        return self._parts(
            [
                Field(
                    x.matrix.values, x.z_matrix.values, self.fitted, self.absorbed, x.design.index
                )
                for x in rates
            ]
        )

    def _parts(self, fields: list[Field]) -> list[tuple[Array, Field]]:
        """The two weightings agree over the whole window, so pairs that are fixed need only one."""
        if self.corrected is None:
            return [(self.plain, fields[0])]
        if len(fields) == 1:
            return [(self.plain + self.corrected, fields[0])]
        return [(self.plain, fields[0]), (self.corrected, fields[1])]

    def of_units(
        self, sums: Array, directions: Sequence[Direction], with_leverage: bool
    ) -> UnitInfluences:
        """Join the units' summed influences with the means, and leverage, of any directions."""
        if not directions:
            return UnitInfluences(sums)
        fields: list[Array] = []
        leverage = None
        for i, j, slots, parts in directions:
            for k, (_, field) in enumerate(parts):
                values, mass = field.at(i, j, slots)
                if k < len(fields):
                    fields[k] += values
                else:
                    fields.append(values)
                if with_leverage and k == 0:
                    leverage = leverage + self.shares.leverage(i, j, mass)
        if leverage is not None:
            information = np.einsum("kn,kn->n", self.inverse @ fields[0], fields[0])
            leverage = replace(leverage, terms=information * reciprocal(leverage.mass))
        means = parts[0][0] @ fields[0]
        if len(parts) > 1:
            means += parts[1][0] @ fields[1]
        return UnitInfluences(sums, means, leverage)
