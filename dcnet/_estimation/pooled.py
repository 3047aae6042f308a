"""Constant coefficients beside node effects that vary in time."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.bandwidth import STEP_ALONE
from dcnet._estimation.coefficients import (
    Moments,
    dyad_information,
    effective_counts,
    rest_on_one_dyad,
)
from dcnet._estimation.estimates import Estimates, estimate_path
from dcnet._estimation.shared_fit import SharedFit, fit_shared
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.kernels import Interval, Weighting, weighting_at
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import MIN_TERM_EVENTS, Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._variance.freedom import whitenings
from dcnet._variance.influence import Influence
from dcnet._variance.own_events import own_event_bias
from dcnet._variance.sandwich import MAX_CORRECTED_DYADS
from dcnet._variance.tally import ByNodes, tally_for
from dcnet._variance.units import list_units, unlisted_means


def pooling_kernels(sample: Sample, spec: Spec) -> list[Weighting]:
    """Kernels at the middles of equal cells, each at most two standard deviations long.

    Steps that are fitted alone, or that make up a rich panel, are each one weighting.
    """
    axis, width = sample.axis, spec.h_nodes if spec.method == "paper" else spec.h_coef
    if axis.fits_alone(width) or (np.isfinite(width) and sample.rich_panel):
        return [weighting_at(spec.kernel, t, STEP_ALONE, axis) for t in axis.steps]
    count = spec.cell_count(axis, width)
    if count == 1:
        width = np.inf
    return [weighting_at(spec.kernel, t, width, axis) for t in axis.middles(count)]


@dataclass(frozen=True)
class Pooled:
    """The estimates, and the standard errors that clustering by nodes would give (or NaN).

    `own_event_bias` is the bias that history terms get from thin nodes, in standard errors.
    """

    estimates: Estimates
    node_bse: Array
    own_event_bias: Array


def estimate_pooled(workers: Workers, sample: Sample, spec: Spec) -> Pooled:
    """Maximise the sum of the kernels' likelihoods, each with its own node effects."""
    kernels = pooling_kernels(sample, spec)
    if len(kernels) == 1 or sample.n_terms == 0:
        static = replace(spec, h_nodes=np.inf, h_coef=np.inf, method="profile")
        own, by_nodes = (
            next(estimate_path(sample, np.array(sample.window[:1]), replace(static, cov_type=kind)))
            for kind in (spec.cov_type, "node")
        )
        bias = np.zeros(sample.n_terms)
        if sample.has_history:
            one = solve_local(
                sample, sample.local(whole := Interval.whole(sample.axis)), None, spec
            )
            bias = (
                _bias(sample, [Influence.at(one, whole, one.spectrum.inverse)])
                if one.converged
                else bias
            )
        return Pooled(own, by_nodes.bse, bias / own.bse)
    kernels = [kernel for kernel in kernels if sample.local(kernel).margins.total > 0]
    fit = fit_shared(workers, kernels, spec, np.ones(sample.n_terms, dtype=bool))
    if fit is None:
        lacking = Estimates.lacking(sample.n_terms, False)
        return Pooled(lacking, lacking.bse, lacking.bse)
    return _describe(sample, spec, fit)


def _bias(sample: Sample, influences: list[Influence]) -> Array:
    blocks = list_units(sample, ["dyad"], most=MAX_CORRECTED_DYADS) if sample.has_history else ()
    return (
        sum(own_event_bias(sample, x, y) for x in blocks for y in influences) / sample.scaling.scale
    )


def _describe(sample: Sample, spec: Spec, fit: SharedFit) -> Pooled:
    gamma, total = fit.gammas[0], sum(part.total for part in fit.parts)
    spectrum = Spectrum(np.sum([part.information for part in fit.parts], axis=0), total)
    inverse, p = spectrum.inverse, sample.n_terms
    influences = [replace(part.influence, plain=inverse, inverse=inverse) for part in fit.parts]
    moments = Moments()
    by_dyad = np.zeros((sample.n_terms, sample.repeats.n_dyads))
    for influence in influences:
        local = sample.local(influence.weighting)
        zt = influence.absorbed.residualise(local.events, sample.z[:, local.rows])
        moments.add(
            spectrum.inverse @ zt, local.events.weighted(local.weights), sample.counted(local)
        )
        by_dyad += dyad_information(sample, local, zt, spectrum.inverse)
    n_eff = effective_counts(moments, spectrum) * sample.events.total / total
    fragile = rest_on_one_dyad(by_dyad, moments) & (not spec.is_poisson)
    raw = np.where(n_eff < MIN_TERM_EVENTS, np.nan, gamma)
    fits = unlisted_means(sample, itertools.repeat(np.eye(p)), influences)
    whitened = whitenings(sample.joint, inverse, n_eff >= MIN_TERM_EVENTS)
    tallies = tally_for(sample, spec, p, whitened, fits), ByNodes(sample, p, fits=fits)
    for block in list_units(sample, {kind for tally in tallies for kind in tally.kinds}):
        each = (block.influences(influence, spec.small_sample) for influence in influences)
        found = sum(each, next(each))
        for tally in tallies:
            tally.add(block.units, found)
    own, other = (Estimates.of(sample, raw, gamma, x.covariance(), n_eff, fragile) for x in tallies)
    return Pooled(own.with_absorbed(sample, spec), other.bse, _bias(sample, influences) / own.bse)
