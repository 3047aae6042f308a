"""Constant coefficients beside node effects that vary in time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcnet._design.algebra import inner_products
from dcnet._estimation.coefficients import (
    dyad_information,
    effective_counts,
    influence_at,
    leverage_moments,
    rest_on_one_dyad,
)
from dcnet._estimation.estimates import Estimates, estimate_path
from dcnet._estimation.influence import Influence
from dcnet._estimation.kernels import Weighting, cell_middles, weighting_at
from dcnet._estimation.sample import Sample
from dcnet._estimation.snapshot import solve_local
from dcnet._estimation.solver import FIRST_RADIUS, Start
from dcnet._estimation.spec import MIN_TERM_EVENTS, Spec
from dcnet._estimation.spectrum import Spectrum
from dcnet._estimation.units import list_units
from dcnet._parallel import Workers
from dcnet._typing import Array

_MAX_KERNELS = 200
_NO_NODES = np.zeros(2, dtype=np.int64)


def pooling_kernels(sample: Sample, spec: Spec) -> list[Weighting]:
    """Kernels at the middles of equal cells, each at most two standard deviations long."""
    width = spec.h_nodes if spec.method == "paper" else spec.h_coef
    width = max(width, sample.length / (2 * spec.spread * _MAX_KERNELS))
    count = max(1, math.ceil(sample.length / (2 * spec.spread * width) - 1e-6))
    if count == 1:
        width = np.inf
    return [
        weighting_at(spec.kernel, t, width, sample.window)
        for t in cell_middles(sample.window, count)
    ]


@dataclass(frozen=True)
class _Profiled:
    """One kernel's likelihood at a given gamma, with its node effects solved."""

    objective: float
    score: Array
    information: Array
    total: float
    influence: Influence
    inflow: Array | None


def _profile(
    sample: Sample, items: list[tuple[Weighting, Array | None]], gamma: Array, spec: Spec
) -> Iterator[_Profiled]:
    for weighting, inflow in items:
        local = sample.local(weighting)
        solution = solve_local(sample, local, Start(gamma, inflow), spec, hold_gamma=True)
        point, projection = solution.point, solution.projection
        margins, system = local.margins, point.system
        score = margins.z - point.rates.z_matrix.row_sums(point.v) @ point.u
        score -= projection.a @ (margins.rows - system.rows)
        score -= projection.b @ (margins.columns - system.columns)
        yield _Profiled(
            point.objective if solution.converged else -np.inf,
            score,
            projection.information,
            margins.total,
            influence_at(solution, local, np.eye(len(gamma))),
            solution.start().inflow,
        )


def estimate_pooled(workers: Workers, sample: Sample, spec: Spec) -> Estimates:
    """Maximise the sum of the kernels' likelihoods, each with its own node effects."""
    kernels = pooling_kernels(sample, spec)
    if len(kernels) == 1 or sample.n_terms == 0:
        static = replace(spec, h_nodes=np.inf, h_coef=np.inf, method="profile")
        return next(estimate_path(sample, np.array(sample.window[:1]), static))
    kernels = [kernel for kernel in kernels if sample.local(kernel).margins.total > 0]

    def profile(gamma: Array, inflows: list[Array | None]) -> list[_Profiled]:
        with np.errstate(all="ignore"):
            items = list(zip(kernels, inflows, strict=True))
            return workers.map(_profile, items, "Pooling", gamma, spec)

    gamma, radius = np.zeros(sample.n_terms), FIRST_RADIUS
    parts = profile(gamma, [None] * len(kernels))
    total = sum(part.total for part in parts)
    for _ in range(spec.control.maxiter):
        objective = sum(part.objective for part in parts)
        if not np.isfinite(objective):
            break
        spectrum = Spectrum(np.sum([part.information for part in parts], axis=0), total)
        step, decrement, was_cut = spectrum.step(
            np.sum([part.score for part in parts], axis=0), radius
        )
        if decrement <= spec.control.tol**2 * total:
            return _describe(sample, spec, gamma + step, spectrum, parts)
        trial = profile(gamma + step, [part.inflow for part in parts])
        if sum(part.objective for part in trial) >= objective - 1e-11 * (abs(objective) + total):
            gamma, parts, radius = gamma + step, trial, radius * (1 + was_cut)
        else:
            radius = np.abs(step @ spectrum.vectors).max() / 2
    return Estimates.lacking(sample.n_terms, False, _NO_NODES)


def _describe(
    sample: Sample, spec: Spec, gamma: Array, spectrum: Spectrum, parts: list[_Profiled]
) -> Estimates:
    influences = [replace(part.influence, plain=spectrum.inverse) for part in parts]
    cov = np.zeros(spectrum.inverse.shape)
    for units in list_units(sample, spec.cov_type):
        sums = np.sum([units.influences(influence) for influence in influences], axis=0)
        cov += inner_products(sums, sums)
    moments = np.zeros((2, sample.n_terms))
    by_dyad = np.zeros((sample.n_terms, sample.repeats.n_dyads))
    for influence in influences:
        local = sample.local(influence.weighting)
        zt = influence.residualise(local.events, sample.z[:, local.rows])
        moments += leverage_moments(spectrum.inverse @ zt, local.events.weighted(local.weights))
        by_dyad += dyad_information(sample, local, zt, spectrum.inverse)
    n_eff = (
        effective_counts(moments, spectrum)
        * sample.events.total
        / sum(part.total for part in parts)
    )
    fragile = rest_on_one_dyad(by_dyad, moments) & (spec.cov_type == "dyad")
    raw = np.where(n_eff < MIN_TERM_EVENTS, np.nan, gamma)
    return Estimates.of(sample, raw, gamma, cov, n_eff, fragile, _NO_NODES)
