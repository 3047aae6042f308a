"""The absorbed effects, as the rest of the package sees them.

A solution gives three small records: the `Fitted` rates, what the effects have `Absorbed` of some
covariates, and the `Shares` behind their leverage. Other code asks those about events and pairs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import gather
from dcnet._data.network import EventLog
from dcnet._pairs.design import PairIndex
from dcnet._pairs.rates import PairMatrix
from dcnet._pairs.scaling import Scaling

BySide = tuple[Array, Array]


@dataclass(frozen=True)
class Margins:
    """The weighted sums of events that a fit must reproduce."""

    rows: Array
    columns: Array
    z: Array

    @cached_property
    def total(self) -> float:
        return float(self.rows.sum())


@dataclass(frozen=True)
class Fitted:
    """The rates ``mu = u[i] * v[j] * exp(z'gamma)``. A `matrix` holds them without u and v."""

    gamma: Array
    u: Array
    v: Array

    def bare(self) -> Fitted:
        """These three arrays alone, which are cheap to keep."""
        return Fitted(self.gamma, self.u, self.v)

    def scaled(self, side: int, factors: Array) -> Fitted:
        """With the effects of the senders (0) or the receivers (1) times these factors."""
        return Fitted(self.gamma, self.u * factors ** (1 - side), self.v * factors**side)

    def factors(self, i: Array, j: Array) -> Array:
        """What the effects multiply the rates of the pairs (i, j) by."""
        factors = gather(self.u, i)
        factors *= gather(self.v, j)
        return factors

    def of_events(self, events: EventLog, z: Array) -> Array:
        """The rates at which events happened, apart from any offset."""
        return self.factors(events.sender, events.receiver) * np.exp(self.gamma @ z)

    def of_pairs(self, matrix: PairMatrix, i: Array, j: Array, slots: Array) -> Array:
        """The rates of pairs that read these slots."""
        return (
            gather(matrix.values, slots) * matrix.index.overlaps(i, j, slots) * self.factors(i, j)
        )

    def by_slot(self, index: PairIndex) -> Array:
        """The summed factors of each slot's pairs."""
        return index.slot_totals(self.u, self.v)

    def exposures(self, matrix: PairMatrix) -> BySide:
        """Each sender's and each receiver's total rate, without its own effect."""
        return matrix.row_sums(self.v), matrix.column_sums(self.u)

    def margins(self, matrix: PairMatrix) -> BySide:
        """The same with it."""
        rows, columns = self.exposures(matrix)
        return self.u * rows, self.v * columns

    def total(self, matrix: PairMatrix) -> Array:
        return matrix.row_sums(self.v) @ self.u

    def logs(self, scaling: Scaling) -> BySide:
        """alpha and beta for the user's covariates, up to a shift between them."""
        with np.errstate(divide="ignore"):
            return (
                np.log(self.u) - self.gamma @ scaling.sender,
                np.log(self.v) - self.gamma @ scaling.receiver,
            )


@dataclass(frozen=True)
class Absorbed:
    """Some covariates' fit on the effects, terms by nodes. What is left of Z is called Zt."""

    a: Array
    b: Array

    def of_pairs(self, i: Array, j: Array) -> Array:
        values = gather(self.a, i)
        values += gather(self.b, j)
        return values

    def residualise(self, events: EventLog, z: Array) -> Array:
        """Zt of the events."""
        fitted = self.of_pairs(events.sender, events.receiver)
        return np.subtract(z, fitted, out=fitted)

    def against(self, sums: BySide) -> Array:
        """The sum over pairs of this fit times a quantity, given that quantity's margins."""
        return self.a @ sums[0].T + self.b @ sums[1].T

    def left_margins(self, fitted: Fitted, matrix: PairMatrix, z_margins: BySide) -> BySide:
        """The margins of ``mu * Zt``, given those of ``mu * Z``."""
        u, v, a, b = fitted.u, fitted.v, self.a, self.b
        return (
            z_margins[0] - u * (a * matrix.row_sums(v) + matrix.row_sums(v * b)),
            z_margins[1] - v * (b * matrix.column_sums(u) + matrix.column_sums(u * a)),
        )
