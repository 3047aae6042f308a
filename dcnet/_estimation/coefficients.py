"""The coefficients at one time: the raw estimate, its correction and its effective counts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcnet._design.algebra import PairMatrix, blocks, inner_products
from dcnet._design.projection import reciprocal
from dcnet._estimation.influence import Influence
from dcnet._estimation.kernels import Kernel
from dcnet._estimation.sample import Local, Sample
from dcnet._estimation.solver import Solution
from dcnet._estimation.spec import MIN_TERM_EVENTS
from dcnet._estimation.spectrum import Spectrum
from dcnet._estimation.variance import covariances
from dcnet._typing import Array


@dataclass(frozen=True)
class Coefficients:
    """Estimates in standardised units. Those of thin terms are numbers here, but mean nothing."""

    local: Local
    solution: Solution
    spectrum: Spectrum
    influence: Influence
    zt: Array
    n_eff: Array
    correction: Array

    @property
    def raw(self) -> Array:
        return self.solution.gamma

    @property
    def thin(self) -> Array:
        return self.n_eff < MIN_TERM_EVENTS

    @property
    def params(self) -> Array:
        """The corrected estimates, with the correction damped where it rests on no events.

        Far in the kernel's tail the correction is large, and would inflate rates that should
        stay near zero. The terms that are reported get it in full.
        """
        correction, thin = self.correction.copy(), self.thin
        if thin.any():
            information = self.spectrum.information[np.ix_(thin, thin)]
            one_event = self.local.weighting.roughness * np.eye(len(information))
            correction[thin] = np.linalg.solve(
                information + one_event, information @ correction[thin]
            )
        return self.raw + correction

    def covariances(
        self, sample: Sample, cov_type: str, influence: Influence | None = None
    ) -> tuple[Array, Array]:
        """The covariance of the chosen type, and the one by events."""
        rates = self.solution.point.rates
        return covariances(
            sample, self.local, self.zt, influence or self.influence, rates, cov_type
        )


def influence_at(solution: Solution, local: Local, plain: Array) -> Influence:
    """The influence ``k * plain @ Zt`` of the local events at a solution."""
    point, projection = solution.point, solution.projection
    return Influence(
        local.weighting, point.gamma, point.u, point.v, projection.a, projection.b, plain
    )


def describe(
    sample: Sample, local: Local, solution: Solution, smoothing_bias: bool
) -> Coefficients:
    """Derive the coefficients' influence and counts, and correct them for smoothing if asked."""
    spectrum = Spectrum(solution.projection.information, solution.point.system.rows.sum())
    inverse = spectrum.inverse
    influence = influence_at(solution, local, inverse)
    kernel = local.weighting if smoothing_bias and isinstance(local.weighting, Kernel) else None
    events, z, p = local.events, sample.z[:, local.rows], sample.n_terms
    weights = events.weighted(local.weights)
    zt, moments = np.empty(z.shape), np.zeros((2, p))
    score, excess = np.zeros(p), np.zeros((p, p))
    for block in blocks(len(events), p):
        zt[:, block] = part = influence.residualise(events[block], z[:, block])
        moments += leverage_moments(inverse @ part, weights[block])
        if kernel is not None:
            quadratic = kernel.correction(events.time[block]) * weights[block]
            score += part @ quadratic
            excess += inner_products(part * (weights[block] - quadratic), part)
    if kernel is not None:
        if sample.design.varies:
            score -= _expected_score(solution, influence, kernel)
        influence = replace(influence, plain=inverse @ excess @ inverse, corrected=inverse)
    n_eff = effective_counts(moments, spectrum) / local.weighting.roughness
    return Coefficients(local, solution, spectrum, influence, zt, n_eff, inverse @ score)


def _expected_score(solution: Solution, influence: Influence, kernel: Kernel) -> Array:
    """The integral of ``l * mu * Zt`` over all pairs."""
    design, u, v = solution.point.rates.design, influence.u, influence.v
    field = influence.weighted_field(design.pieces, kernel.corrected_exposure(design.pieces))
    mass = PairMatrix(design.index, field.mass)
    explained = field.a @ (u * mass.row_sums(v)) + field.b @ (v * mass.column_sums(u))
    return field.first @ design.index.slot_totals(u, v) - explained


def leverage_moments(leverage: Array, weights: Array) -> Array:
    """The weighted sums of the second and fourth powers of ``H^-1 Zt``, which is overwritten."""
    leverage *= leverage
    second = leverage @ weights
    leverage *= leverage
    return np.array([second, leverage @ weights])


def effective_counts(moments: Array, spectrum: Spectrum) -> Array:
    """The weight of equally influential events that would inform each term as well.

    For an indicator of a rare kind of pair, it is the weight of that kind's events. It is zero
    if the term's information lies among pairs that have no events.
    """
    second, fourth = moments
    supported = (second > 0.01 * np.diag(spectrum.inverse)) & ~spectrum.lost_terms
    return second**2 * reciprocal(fourth) * supported
