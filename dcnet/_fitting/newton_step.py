"""One Newton step, solved no more precisely than the next point can use.

The *size* of a step is the root mean square by which it moves the fitted log rates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._fitting.effects import BySide, Fitted, Margins
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.system import NodeSystem, Projection
from dcnet._pairs.rates import Rates

# The finest projection must still tell a direction with no information from one with a little.
_ROUGHEST, _FINEST = 0.1, 1e-12
# A system is solved again if its step turns out to need this many times the precision.
_SLACK = 3.0
# In log rates: a step that changes little, and a node's move beyond Newton's reach.
_SMALL_STEP, _FAR = 0.2, 0.5
_FAR_SHARE = 0.25


@dataclass(frozen=True)
class Precision:
    """What a step of this `size` needs, on the way to a step below `tol`.

    The information is what the effects leave of the covariates' squares: at least `share` of them.
    """

    tol: float
    size: float = 0.05
    share: float = 0.2

    @property
    def _error(self) -> float:
        """Newton's own relative error, or one that still leaves the next step below `tol`."""
        return min(max(self.size / 2, self.tol / (10 * self.size)), _ROUGHEST)

    @property
    def of_nodes(self) -> float:
        """The last step is tight, as a small residual can hide a network's weakest link."""
        if self.size > self.tol:
            return self._error
        return float(np.clip(1e-3 * self.tol / (self.size or self.tol), 1e-4, _ROUGHEST))

    @property
    def of_projection(self) -> float:
        """The last projection is part of the result."""
        return max((self._error if self.size > self.tol else self.tol) * self.share, _FINEST)

    def next(self) -> Precision:
        """A forecast for the step after this one."""
        return replace(self, size=self.size * min(max(self.size, self._error), 1))


@dataclass(frozen=True)
class Step:
    """A step in gamma, and the `own` one of log u and log v, which also move against gamma."""

    gamma: Array
    own: BySide
    needed: Precision
    was_cut: bool = False
    projection: Projection | None = None

    @classmethod
    def of_nodes(
        cls, system: NodeSystem, margins: Margins, scores: BySide, precision: Precision
    ) -> Step:
        """The step while gamma is held."""
        guess = None
        while True:
            a, b = system.solve(scores[0][None], scores[1][None], guess, precision.of_nodes)
            needed = replace(precision, size=_size(scores[0] @ a[0] + scores[1] @ b[0], margins))
            if np.isnan(needed.size) or precision.of_nodes <= _SLACK * needed.of_nodes:
                return cls(np.zeros(len(margins.z)), (a[0], b[0]), needed)
            precision, guess = needed, system.guess(a, b)

    @classmethod
    def of_all(
        cls,
        system: NodeSystem,
        rates: Rates,
        margins: Margins,
        scores: BySide,
        precision: Precision,
        free: Array,
        guess: Array | None,
        radius: float,
    ) -> Step:
        """The node effects' own step and the projection of the covariates share one solve."""
        moments, n_terms = system.z_moments(rates), len(free)
        if guess is not None:
            guess = np.vstack([guess, np.zeros(guess.shape[1])])
        stacks = [np.vstack(pair) for pair in zip(moments[0], scores, strict=True)]
        tolerance = np.full(n_terms + 1, np.inf)
        while True:
            wanted = np.append(np.full(n_terms, precision.of_projection), precision.of_nodes)
            tolerance = np.minimum(tolerance, wanted)
            a, b = system.solve(stacks[0], stacks[1], guess, tolerance)
            projection = Projection.from_solution(a[:-1], b[:-1], moments)
            if not np.isfinite(projection.information).all():
                return cls(np.zeros(n_terms), (a[-1], b[-1]), replace(precision, size=np.nan))
            explained = a @ scores[0] + b @ scores[1]
            spectrum = Spectrum(projection.information, margins.total, free)
            gamma, decrement, was_cut = spectrum.step(
                margins.z - projection.totals - explained[:-1], radius
            )
            size = _size(decrement + explained[-1], margins)
            needed = Precision(precision.tol, size, _share_left(spectrum, projection.squares))
            wanted = np.append(np.full(n_terms, needed.of_projection), needed.of_nodes)
            if not (tolerance > _SLACK * wanted).any():
                return cls(gamma, (a[-1], b[-1]), needed, was_cut, projection)
            precision, guess = needed, system.guess(a, b)

    @cached_property
    def largest(self) -> float:
        """The largest own change in a node effect."""
        return max(np.abs(own).max() for own in self.own)

    @property
    def is_small(self) -> bool:
        """Whether it leaves every pair's rate nearly as it is."""
        return bool(np.abs(self.gamma).sum() + self.largest < _SMALL_STEP)

    def is_mostly_far(self, scores: BySide, margins: Margins) -> bool:
        """Whether much of it is for nodes so far from their solution that they will miss it."""
        if self.largest < _FAR:
            return False
        gains = (x @ (own * (np.abs(own) > _FAR)) for x, own in zip(scores, self.own, strict=True))
        return bool(sum(gains) > _FAR_SHARE * self.needed.size**2 * margins.total)

    def taken(self, point: Fitted, length: float) -> Fitted:
        gamma, moves = length * self.gamma, [length * own for own in self.own]
        if length * self.largest > 1:
            # A thin node far from its solution asks for the ratio that it lacks, not its log.
            for move in moves:
                far = np.flatnonzero(np.abs(move) > 1)
                move[far] = np.sign(move[far]) * (1 + np.log(np.abs(move[far])))
        if self.projection is not None:
            moves = [moves[0] - gamma @ self.projection.a, moves[1] - gamma @ self.projection.b]
        u, v = (
            x * np.exp(move) if move.any() else x
            for x, move in zip((point.u, point.v), moves, strict=True)
        )
        return Fitted(point.gamma + gamma, u, v)


def projected(
    system: NodeSystem, rates: Rates, guess: Array | None, tol: float, free: Array
) -> Projection:
    """The projection at a point that is within `tol` of its solution."""
    moments, precision = system.z_moments(rates), Precision(tol, 0.0)
    while True:
        a, b = system.solve(*moments[0], guess, precision.of_projection)
        projection = Projection.from_solution(a, b, moments)
        if not np.isfinite(projection.information).all():
            return projection
        spectrum = Spectrum(projection.information, system.rows.sum(), free)
        needed = replace(precision, share=_share_left(spectrum, projection.squares))
        if precision.of_projection <= _SLACK * needed.of_projection:
            return projection
        precision, guess = needed, system.guess(a, b)


def _share_left(spectrum: Spectrum, squares: Array) -> float:
    """The least share of the covariates' squares that is information, in any direction."""
    shares = spectrum.values * reciprocal(np.diag(squares) @ spectrum.vectors**2)
    return max(float(shares.min(initial=1)), 0.0)


def _size(decrement: float, margins: Margins) -> float:
    return (
        float(np.sqrt(np.maximum(decrement, 0) / margins.total)) if decrement < np.inf else np.nan
    )
