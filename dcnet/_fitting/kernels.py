"""Weights over time: kernels normalised on the window, and plain intervals."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from dcnet._base.aliases import Array, Window
from dcnet._base.groups import gather
from dcnet._fitting.degree_rates import listed_moments, rates_at
from dcnet._pairs.degrees import ListedPieces
from dcnet._pairs.design import PairDesign
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.rates import Rates
from dcnet._time.axis import Axis

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)


class Gaussian:
    """The normal density up to a constant. Beyond `reach` lies 2e-9 of its mass."""

    reach = 6.0
    spread = 1.0

    def density(self, x: Array) -> Array:
        values = x * x
        values *= -0.5
        return np.exp(values, out=values)

    def integral(self, x: Array, power: int) -> Array:
        """The integral of ``u**power * density(u)`` from 0 to x, for powers up to 2."""
        if power == 1:
            return -np.expm1(-0.5 * x * x)
        mass = math.sqrt(math.pi / 2) * special.erf(x / math.sqrt(2))
        return mass if power == 0 else mass - x * self.density(x)

    def moments(self, x: Array, factors: Array) -> Array:
        """The sum of the integrals for the powers 0, 1 and 2, times these factors."""
        odd = factors[1] * self.integral(x, 1) - factors[2] * x * self.density(x)
        return (factors[0] + factors[2]) * self.integral(x, 0) + odd


class Polynomial:
    """A density on [-1, 1], up to a constant, that is a polynomial in ``abs(x)``."""

    reach = 1.0

    def __init__(self, *coefficients: float) -> None:
        self.coefficients = np.array(coefficients)
        one = np.array(1.0)
        self.spread = math.sqrt(self.integral(one, 2) / self.integral(one, 0))

    def density(self, x: Array) -> Array:
        return np.polynomial.polynomial.polyval(np.minimum(np.abs(x), 1), self.coefficients)

    def integral(self, x: Array, power: int) -> Array:
        """The integral of ``u**power * density(u)`` from 0 to x."""
        x = np.clip(x, -1, 1)
        scaled = self.coefficients / (power + 1 + np.arange(len(self.coefficients)))
        return x ** (power + 1) * np.polynomial.polynomial.polyval(np.abs(x), scaled)

    def moments(self, x: Array, factors: Array) -> Array:
        """The sum of the integrals for the powers 0, 1 and 2, times these factors."""
        return np.sum([c * self.integral(x, power) for power, c in enumerate(factors)], axis=0)


SHAPES: dict[str, Gaussian | Polynomial] = {
    "gaussian": Gaussian(),
    "epanechnikov": Polynomial(1, 0, -1),
    "biweight": Polynomial(1, 0, -2, 0, 1),
    "triangular": Polynomial(1, -1),
    "uniform": Polynomial(1),
}


class Weighting:
    """A weight over time whose integral on the window is one."""

    support: Window
    needs: Window
    """The span of time in which a fit with this weighting needs the design."""
    roughness: float
    """The integral of the squared weight. A weighted count over it is an effective count."""

    def rows(self, times: Array) -> slice:
        """The sorted times that have weight."""
        first = int(np.searchsorted(times, self.support[0], "left"))
        return slice(first, int(np.searchsorted(times, self.support[1], "right")))

    def reaches(self, times: Array) -> Array:
        """Mark the times that have weight."""
        return (times >= self.support[0]) & (times <= self.support[1])

    def weights(self, times: Array) -> Array:
        """The weights of times within the support."""
        raise NotImplementedError

    def cumulative(self, times: Array) -> Array:
        """The integral of the weight up to each time, plus a constant."""
        raise NotImplementedError

    def design(self, design: PairDesign) -> PairDesign:
        """The design for sums over pairs under this weight."""
        return design.weighted(self._at_breaks)

    def rates(self, design: PairDesign, gamma: Array) -> Rates:
        """The mean rates under this weight, without the effects."""
        return rates_at(self.design(design), self.exposure(design.pieces), gamma)

    def masses(self, pieces: Pieces, gamma: Array) -> Array:
        """The integral of the weight times ``exp(z'gamma)`` for each slot or listed pair."""
        if isinstance(pieces, ListedPieces):
            return self.moments(pieces, gamma)[0]
        return pieces.masses(gamma, self.exposure(pieces))

    def moments(self, pieces: Pieces, gamma: Array) -> tuple[Array, Array]:
        """The same, and the same times z."""
        if isinstance(pieces, ListedPieces):
            return listed_moments(pieces, gamma, self._at_breaks(np.asarray(pieces.breaks)))
        return pieces.moments(gamma, self.exposure(pieces))

    def exposure(self, pieces: Pieces) -> Array:
        """The integral of the weight over each piece."""
        if pieces.span is None or pieces.breaks is None:
            return pieces.weight
        if 2 * len(pieces.weight) < len(pieces.breaks) / 4:  # a few pairs of a large network
            start, stop = self.cumulative(gather(pieces.breaks, pieces.span).ravel()).reshape(2, -1)
            return (stop - start) * pieces.weight
        reached = self._at_breaks(pieces.breaks)
        exposure = gather(reached, pieces.span[1])
        exposure -= gather(reached, pieces.span[0])
        exposure *= pieces.weight
        return exposure

    def _at_breaks(self, breaks: Array) -> Array:
        """The integral at sorted times. It stays level from the first beyond its reach."""
        first, stop = np.searchsorted(breaks, self.needs)
        first, stop = max(first - 1, 0), min(stop + 1, len(breaks))
        reached = np.empty(len(breaks))
        reached[first:stop] = self.cumulative(breaks[first:stop])
        reached[:first], reached[stop:] = reached[first], reached[stop - 1]
        return reached


class Interval(Weighting):
    """Equal weight over [start, stop), and at the stop too if that ends the window."""

    def __init__(self, start: float, stop: float, axis: Axis) -> None:
        self.start, self.stop, self.axis, window = start, stop, axis, axis.window
        self.needs = start, stop
        self._first, last = axis.elapsed(np.array(self.needs, dtype=float))
        self.length = float(last - self._first)
        self.roughness = 1 / self.length if self.length else np.inf
        # An event on a border stays on its side when a change of units rounds the border.
        slack = 1e-9 * (window[1] - window[0])
        self.support = (
            start - slack,
            stop if stop >= window[1] else np.nextafter(stop - slack, -np.inf),
        )

    @classmethod
    def whole(cls, axis: Axis) -> Interval:
        return cls(*axis.window, axis)

    def weights(self, times: Array) -> Array:
        return np.full(len(times), self.roughness)

    def cumulative(self, times: Array) -> Array:
        return (
            self.axis.elapsed(np.clip(times, self.start, self.stop)) - self._first
        ) * self.roughness


def intervals(edges: Array, axis: Axis) -> list[Interval]:
    """The intervals between consecutive edges."""
    return [Interval(start, stop, axis) for start, stop in itertools.pairwise(edges)]


@dataclass(frozen=True)
class Kernel(Weighting):
    """A kernel at one time."""

    name: str
    time: float
    width: float
    axis: Axis

    @cached_property
    def support(self) -> Window:  # type: ignore[override]
        reach = SHAPES[self.name].reach * self.width * (1 + 1e-9)
        return self.time - reach, self.time + reach

    @property
    def needs(self) -> Window:  # type: ignore[override]
        # The fit also stands for the short cell of time around it.
        cell = max(np.ptp(self.axis.window) / 100, self.axis.stepped)
        return min(self.support[0], self.time - cell), max(self.support[1], self.time + cell)

    def _scaled(self, times: Array) -> Array:
        x = times - self.time
        x *= 1 / self.width
        return x

    @cached_property
    def _quadrature(self) -> tuple[Array, Array, Array]:
        """Points, their weights and the density there, on each side of the time."""
        shape = SHAPES[self.name]
        limit = 9.0 if self.name == "gaussian" else 1.0
        ends = np.clip(self._scaled(np.array(self.axis.window)), -limit, limit)[:, None]
        x = (ends * (_NODES + 1) / 2).ravel()
        return x, (np.abs(ends) * _NODE_WEIGHTS / 2).ravel(), shape.density(x)

    @cached_property
    def _mass(self) -> float:
        _, weights, density = self._quadrature
        return float(weights @ density)

    @cached_property
    def roughness(self) -> float:  # type: ignore[override]
        _, weights, density = self._quadrature
        return float(weights @ density**2) / (self._mass**2 * self.width)

    @cached_property
    def _quadratic(self) -> Array:
        """The coefficients that give the kernel unit mass and no first or second moment."""
        x, weights, density = self._quadrature
        unit = np.abs(x).max() or 1.0
        terms = min(int((density > 1e-3 * density.max()).sum()), 3)  # few steps fix no curve
        powers = np.vander(x / unit, terms, increasing=True)
        moments = (powers.T * (weights * density / self._mass)) @ powers
        found = np.linalg.solve(moments, np.eye(terms)[0]) / unit ** np.arange(terms)
        return np.pad(found, (0, 3 - terms))

    @cached_property
    def correction_noise(self) -> float:
        """The variance of the local quadratic fit over that of the plain one."""
        x, weights, density = self._quadrature
        factor = np.polynomial.polynomial.polyval(x, self._quadratic)
        return float(weights @ (density * factor) ** 2 / (weights @ density**2))

    @property
    def edge_discount(self) -> float:
        """What an event is worth to the corrected fit, against one far from the window's ends."""
        return min(1.0, _interior_noise(self.name) / self.correction_noise)

    def weights(self, times: Array) -> Array:
        weights = SHAPES[self.name].density(self._scaled(times))
        weights *= 1 / (self._mass * self.width)
        return weights

    def correction(self, times: Array) -> Array:
        """The factor that turns the weights into those of a local quadratic fit."""
        x = self._scaled(times)
        constant, linear, square = self._quadratic
        factor = x * square
        factor += linear
        factor *= x
        factor += constant
        return factor

    def cumulative(self, times: Array) -> Array:
        return SHAPES[self.name].integral(self._scaled(times), 0) / self._mass

    @property
    def corrected(self) -> Weighting:
        return _LocalQuadratic(self)

    def corrected_cumulative(self, times: Array) -> Array:
        return SHAPES[self.name].moments(self._scaled(times), self._quadratic / self._mass)


class _LocalQuadratic(Weighting):
    """A kernel times its correction."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.support, self.needs = kernel, kernel.support, kernel.needs

    def weights(self, times: Array) -> Array:
        return self.kernel.weights(times) * self.kernel.correction(times)

    def cumulative(self, times: Array) -> Array:
        return self.kernel.corrected_cumulative(times)


class StepKernel(Kernel):
    """A kernel that gives each whole step, events and exposure alike, the weight of its middle."""

    @cached_property
    def _steps(self) -> Array:
        return self.axis.steps[self.rows(self.axis.steps)]

    @property
    def needs(self) -> Window:  # type: ignore[override]
        start, stop = super().needs
        return start - 0.5, stop + 0.5

    @cached_property
    def _quadrature(self) -> tuple[Array, Array, Array]:
        x = self._scaled(self._steps)
        return x, np.full(len(x), 1 / self.width), SHAPES[self.name].density(x)

    def _reached(self, weights: Array, times: Array) -> Array:
        return np.append(0, np.cumsum(weights))[np.searchsorted(self._steps, times)]

    def cumulative(self, times: Array) -> Array:
        return self._reached(self.weights(self._steps), times)

    def corrected_cumulative(self, times: Array) -> Array:
        return self._reached(self.corrected.weights(self._steps), times)


@cache
def _interior_noise(name: str) -> float:
    return Kernel(name, 0.0, 1.0, Axis.continuous((-10.0, 10.0))).correction_noise


def weighting_at(name: str, time: float, width: float, axis: Axis) -> Weighting:
    """The kernel at a time. An infinite width weights all alike; one below a step, one step."""
    if np.isinf(width):
        return Interval.whole(axis)
    time = float(axis.step_at(np.array(time)))
    if axis.fits_alone(width):
        return Interval(time - 0.5, time + 0.5, axis)
    return (StepKernel if axis.stepped else Kernel)(name, time, width, axis)
