"""Constant coefficients beside node effects that vary in time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.bandwidth import STEP_ALONE, is_rich_panel
from dcnet._estimation.coefficients import (
    Moments,
    dyad_information,
    effective_counts,
    rest_on_one_dyad,
)
from dcnet._estimation.estimates import Estimates, estimate_path
from dcnet._estimation.shared_fit import SharedFit, fit_shared
from dcnet._fitting.kernels import Weighting, weighting_at
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import MIN_TERM_EVENTS, Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._variance.influence import Influence
from dcnet._variance.units import Tally, list_units

_MAX_KERNELS = 200
_MAX_STEPS = 1000


def pooling_kernels(sample: Sample, spec: Spec) -> list[Weighting]:
    """Kernels at the middles of equal cells, each at most two standard deviations long.

    Steps that are fitted alone, or that make up a rich panel, are each one weighting.
    """
    axis, width = sample.axis, spec.h_nodes if spec.method == "paper" else spec.h_coef
    by_step = axis.fits_alone(width) and len(axis.steps) <= _MAX_STEPS
    if by_step or (np.isfinite(width) and is_rich_panel(sample)):
        return [weighting_at(spec.kernel, t, STEP_ALONE, axis) for t in axis.steps]
    width = max(width, sample.length / (2 * spec.spread * _MAX_KERNELS))
    count = max(1, math.ceil(sample.length / (2 * spec.spread * width) - 1e-6))
    if count == 1:
        width = np.inf
    return [weighting_at(spec.kernel, t, width, axis) for t in axis.middles(count)]


@dataclass(frozen=True)
class Pooled:
    """The estimates, and the standard errors that clustering by nodes would give (or NaN)."""

    estimates: Estimates
    node_bse: Array


def estimate_pooled(workers: Workers, sample: Sample, spec: Spec) -> Pooled:
    """Maximise the sum of the kernels' likelihoods, each with its own node effects."""
    kernels = pooling_kernels(sample, spec)
    if len(kernels) == 1 or sample.n_terms == 0:
        static = replace(spec, h_nodes=np.inf, h_coef=np.inf, method="profile")
        own, by_nodes = (
            next(estimate_path(sample, np.array(sample.window[:1]), replace(static, cov_type=kind)))
            for kind in (spec.cov_type, "node")
        )
        return Pooled(own, by_nodes.bse)
    kernels = [kernel for kernel in kernels if sample.local(kernel).margins.total > 0]
    fit = fit_shared(workers, kernels, spec, np.ones(sample.n_terms, dtype=bool))
    if fit is None:
        lacking = Estimates.lacking(sample.n_terms, False)
        return Pooled(lacking, lacking.bse)
    return _describe(sample, spec, fit)


def _tally(sample: Sample, influences: list[Influence], cov_type: str, small_sample: bool) -> Tally:
    fits = [(np.eye(sample.n_terms), influence) for influence in influences]
    tally = Tally(sample, sample.n_terms, cov_type != "events", fits)
    for units in list_units(sample, cov_type):
        each = (units.errors(influence, small_sample) for influence in influences)
        tally.add_errors(units, sum(each, next(each)))
    return tally


def _describe(sample: Sample, spec: Spec, fit: SharedFit) -> Pooled:
    gamma, total = fit.gammas[0], sum(part.total for part in fit.parts)
    spectrum = Spectrum(np.sum([part.information for part in fit.parts], axis=0), total)
    inverse = spectrum.inverse
    influences = [replace(part.influence, plain=inverse, inverse=inverse) for part in fit.parts]
    tally = _tally(sample, influences, "dyad", spec.small_sample)
    by_nodes = tally.covariance(spec.small_sample, by_nodes=True)
    if spec.cov_type == "events":
        tally = _tally(sample, influences, "events", False)
    covariance = tally.covariance(spec.small_sample, spec.cov_type == "node")
    moments = Moments()
    by_dyad = np.zeros((sample.n_terms, sample.repeats.n_dyads))
    for influence in influences:
        local = sample.local(influence.weighting)
        zt = influence.residualise(local.events, sample.z[:, local.rows])
        moments.add(
            spectrum.inverse @ zt, local.events.weighted(local.weights), sample.counted(local)
        )
        by_dyad += dyad_information(sample, local, zt, spectrum.inverse)
    n_eff = effective_counts(moments, spectrum) * sample.events.total / total
    fragile = rest_on_one_dyad(by_dyad, moments) & (spec.cov_type != "events")
    raw = np.where(n_eff < MIN_TERM_EVENTS, np.nan, gamma)
    own, other = (
        Estimates.of(sample, raw, gamma, one, n_eff, fragile) for one in (covariance, by_nodes)
    )
    return Pooled(own, other.bse)
