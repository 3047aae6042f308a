"""Constant coefficients beside node effects that vary in time."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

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
from dcnet._estimation.directions import net_of
from dcnet._estimation.estimates import Estimates, estimate_path
from dcnet._estimation.shared_fit import SharedFit, fit_shared
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.kernels import Interval, Kernel, Weighting, weighting_at
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import MIN_TERM_EVENTS, Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._time.axis import Axis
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


def _hats(kernels: list[Weighting], axis: Axis) -> list[Weighting]:
    """Triangular kernels at the same times, each of which reaches to its neighbours'."""
    times = np.array([kernel.time for kernel in kernels if isinstance(kernel, Kernel)])
    if len(times) < len(kernels):
        return kernels
    gaps = np.diff([2 * axis.window[0] - times[0], *times, 2 * axis.window[1] - times[-1]])
    widths = np.maximum(gaps[:-1], gaps[1:])
    return [weighting_at("triangular", *x, axis) for x in zip(times, widths, strict=True)]


def fitted_kernels(sample: Sample, spec: Spec) -> list[Weighting]:
    """Those of them that have events.

    Pair effects join all kernels into one problem, which long tails would make much larger.
    """
    kernels, times = pooling_kernels(sample, spec), sample.events.time
    kernels = _hats(kernels, sample.axis) if sample.ties else kernels
    return [kernel for kernel in kernels if kernel.weights(times[kernel.rows(times)]).any()]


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
    if len(pooling_kernels(sample, spec)) == 1 or sample.n_terms == 0:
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
    every = np.ones(sample.n_terms, dtype=bool)
    if (fit := SharedTerms.of(workers, fitted_kernels(sample, spec), spec, every)) is None:
        lacking = Estimates.lacking(sample.n_terms, False)
        return Pooled(lacking, lacking.bse, lacking.bse)
    return fit.describe()


def _bias(sample: Sample, influences: list[Influence]) -> Array:
    blocks = list_units(sample, ["dyad"], most=MAX_CORRECTED_DYADS) if sample.has_history else ()
    return (
        sum(own_event_bias(sample, x, y) for x in blocks for y in influences) / sample.scaling.scale
    )


@dataclass(frozen=True)
class SharedTerms:
    """A fit over several kernels in which the terms marked `shared` have one coefficient."""

    sample: Sample
    spec: Spec
    fit: SharedFit
    shared: Array

    @classmethod
    def of(
        cls, workers: Workers, kernels: list[Weighting], spec: Spec, shared: Array
    ) -> SharedTerms | None:
        fit = fit_shared(workers, kernels, spec, shared)
        return cls(workers.shared, spec, fit, shared) if fit else None

    @cached_property
    def _net(self) -> list[Array]:
        """For each kernel, the shared terms less their regression on its own."""
        own, free = np.diag(1.0 * self.shared), np.flatnonzero(~self.shared)
        return [net_of(own, free, part.information, part.total) for part in self.fit.parts]

    @cached_property
    def _spectrum(self) -> Spectrum:
        parts = self.fit.parts
        each = [net @ x.information @ net.T for net, x in zip(self._net, parts, strict=True)]
        return Spectrum(np.sum(each, axis=0), sum(part.total for part in parts), self.shared)

    @cached_property
    def influences(self) -> list[Influence]:
        """Each kernel's, on the shared coefficients."""
        inverse = self._spectrum.inverse
        return [
            replace(part.influence, plain=inverse @ net, inverse=net.T @ inverse @ net)
            for net, part in zip(self._net, self.fit.parts, strict=True)
        ]

    def describe(self) -> Pooled:
        sample, spec, influences, p = self.sample, self.spec, self.influences, len(self.shared)
        gamma, total = self.fit.gammas[0], sum(part.total for part in self.fit.parts)
        moments, by_dyad = Moments(), np.zeros((p, sample.repeats.n_dyads))
        for influence in influences:
            local = sample.local(influence.weighting)
            zt = influence.absorbed.residualise(local.events, sample.z[:, local.rows])
            weights = local.events.weighted(local.weights)
            moments.add(influence.plain @ zt, weights, sample.counted(local))
            by_dyad += dyad_information(sample, local, zt, influence.plain)
        n_eff = effective_counts(moments, self._spectrum) * sample.events.total / total
        fragile = rest_on_one_dyad(by_dyad, moments) & (not spec.is_poisson)
        raw = np.where(n_eff < MIN_TERM_EVENTS, np.nan, gamma)
        fits = unlisted_means(sample, itertools.repeat(np.eye(p)), influences)
        whitened = whitenings(sample.joint, self._spectrum.inverse, n_eff >= MIN_TERM_EVENTS)
        tallies = tally_for(sample, spec, p, whitened, fits), ByNodes(sample, p, fits=fits)
        for block in list_units(sample, {kind for tally in tallies for kind in tally.kinds}):
            each = (block.influences(influence, spec.small_sample) for influence in influences)
            found = sum(each, next(each))
            for tally in tallies:
                tally.add(block.units, found)
        own, other = (
            Estimates.of(sample, raw, gamma, x.covariance(), n_eff, fragile) for x in tallies
        )
        bias = _bias(sample, influences) / own.bse
        return Pooled(own.with_absorbed(sample, spec), other.bse, bias)
