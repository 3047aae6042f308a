"""How each event moves the coefficients at one time, and what a pair is expected to add."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcnet._data.network import EventLog
from dcnet._design.algebra import Rates
from dcnet._design.pairs import Pieces, gather
from dcnet._estimation.kernels import Kernel, Weighting
from dcnet._typing import Array


@dataclass(frozen=True)
class Field:
    """The sum of ``mu * Zt`` over a pair's pieces: ``u v (first - mass * (a + b))``.

    `mass` and `first` are the rate without node effects, and z times it, by slot.
    """

    mass: Array
    first: Array
    u: Array
    v: Array
    a: Array
    b: Array

    def at(self, senders: Array, receivers: Array, slots: Array | None) -> Array:
        """The values of pairs, terms by pairs. Without slots, pair k reads slot k."""
        values = gather(self.a, senders)
        values += gather(self.b, receivers)
        values *= self.mass if slots is None else gather(self.mass, slots)
        np.subtract(self.first if slots is None else gather(self.first, slots), values, out=values)
        values *= self.effects(senders, receivers)
        return values

    def effects(self, senders: Array, receivers: Array) -> Array:
        """``u[i] * v[j]`` of pairs."""
        effects = gather(self.u, senders)
        effects *= gather(self.v, receivers)
        return effects


@dataclass(frozen=True)
class Influence:
    """An event's influence is ``(k * plain + l * corrected) @ Zt``.

    k is the weighting, l its local quadratic form and ``Zt = z - a[:, i] - b[:, j]``. `gamma`,
    `u` and `v` give the fitted rates. This holds nothing of the size of the events or the table.
    """

    weighting: Weighting
    gamma: Array
    u: Array
    v: Array
    a: Array
    b: Array
    plain: Array
    corrected: Array | None = None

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

    def field(self, mass: Array, first: Array) -> Field:
        return Field(mass, first, self.u, self.v, self.a, self.b)

    def mean_parts(self, pieces: Pieces, rates: Rates | None = None) -> list[tuple[Array, Field]]:
        """Matrices and fields whose products sum to a pair's expected influence.

        The two weightings agree over the whole window, so only pairs that change in time need
        both. `rates` are the fitted ones for these pieces, if they are at hand.
        """
        if rates is not None:
            field = self.field(rates.matrix.values, rates.z_matrix.values)
        else:
            field = self.weighted_field(pieces, self.weighting.exposure(pieces))
        if self.corrected is None:
            return [(self.plain, field)]
        if pieces.span is None:
            return [(self.plain + self.corrected, field)]
        assert isinstance(self.weighting, Kernel)
        second = self.weighted_field(pieces, self.weighting.corrected_exposure(pieces))
        return [(self.plain, field), (self.corrected, second)]

    def weighted_field(self, pieces: Pieces, exposure: Array) -> Field:
        """The field of pieces with the given exposures."""
        rates = np.exp(self.gamma @ pieces.z) * exposure
        return self.field(pieces.owner.sum(rates), pieces.owner.sum(pieces.z * rates))
