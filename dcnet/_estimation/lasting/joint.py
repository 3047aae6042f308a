"""The joint fit with pair effects, and the estimates of its constant terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.lasting.census import level_spectrum, redundant_terms
from dcnet._estimation.lasting.correction import Bias, Correction
from dcnet._estimation.lasting.record import with_lasting
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.kernels import Interval, Weighting
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Start
from dcnet._fitting.spec import MIN_TERM_EVENTS, Reason, Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.tied.solver import TiedFit, solve_tied
from dcnet._fitting.tied.stack import Stack
from dcnet._pairs.rates import inner_products
from dcnet._variance.freedom import whitenings
from dcnet._variance.tally import ByNodes, Covariance, tally_for
from dcnet._variance.tied import TiedVariance


def relative_to_nodes(sample: Sample, factors: Array, gamma: Array, spec: Spec) -> Array:
    """The pair effects, with as much moved to the nodes as gives those their share of the events.

    The fit leaves that split open, and no rate depends on it.
    """
    tied = with_lasting(sample, None, factors)
    local = tied.local(Interval.whole(sample.axis))
    static = solve_local(tied, local, Start(gamma), spec.smooth, hold_gamma=True)
    if not static.converged:
        return factors
    i, j = (side.listed() for side in sample.design.index.exception_nodes)
    factors = factors * static.factors(i, j)
    for side, nodes in enumerate((i, j)):
        if sample.effects in ("both", ("sender", "receiver")[side]):
            factors = factors * reciprocal(sample.totals[side])[nodes]
    return factors / factors[factors > 0].mean()


@dataclass(frozen=True)
class TiedJoint:
    """A converged fit over the `weightings`.

    The effects absorb a shift of the `levelless` terms. Of shared terms that shift together, the
    last is omitted, and the others count from it. What is still `lost` has no estimate.
    """

    fit: TiedFit
    weightings: Sequence[Weighting]
    spec: Spec
    levelless: Array
    lost: Array

    @classmethod
    def of(
        cls,
        sample: Sample,
        weightings: Sequence[Weighting],
        spec: Spec,
        shared: Array,
    ) -> TiedJoint | None:
        shares = np.ones(len(weightings))
        stack = partial(Stack.of, sample, weightings, spec.baseline, shared, shares)
        if (fit := solve_tied(stack(), spec.control)) is None:
            return None
        levels, total = level_spectrum(fit), fit.system.mass.sum()
        omitted = redundant_terms(levels, shared, total)
        lost = omitted | Spectrum(levels.information, total, ~omitted).lost_terms
        if (levels.lost_terms & ~lost).any():
            fit = solve_tied(stack(omitted), spec.control)
        return cls(fit, weightings, spec, levels.lost_terms, lost) if fit else None

    @property
    def _stack(self) -> Stack:
        return self.fit.system.stack

    @cached_property
    def factors(self) -> Array:
        """The effect of each exception of the design."""
        factors = self._stack.ties.of_exceptions.spread(self.fit.factors)
        gamma = np.median(self.fit.gammas, axis=0)
        return relative_to_nodes(self._stack.sample, factors, gamma, self.spec)

    def estimates(self, correction: Correction | None) -> tuple[Estimates, Array]:
        """Those of the shared terms, and their errors if clustered by nodes."""
        sample, spec, shared = self._stack.sample, self.spec, self._stack.coordinates.shared
        variance, p = TiedVariance(self.fit, sample), sample.n_terms
        found = variance.influences((), np.diag(1.0 * (shared & ~self.lost)))
        n_eff = variance.effective_counts(found)
        found = replace(found, values=found.values * (n_eff >= MIN_TERM_EVENTS)[:, None])
        whitened = whitenings(
            sample.joint, inner_products(found.values, found.values), n_eff >= MIN_TERM_EVENTS
        )
        tallies = tally_for(sample, spec, p, whitened), ByNodes(sample, p)
        for unit in variance.units(found, {"dyad", *tallies[0].kinds}, spec.small_sample):
            for tally in tallies:
                tally.add(*unit)
        estimates = replace(
            Estimates.lacking(p, True),
            raw=np.where(n_eff < MIN_TERM_EVENTS, np.nan, self.fit.gammas[0]),
            params=self.fit.gammas[0],
            n_eff=n_eff,
            fragile=variance.rests_on_one_dyad(found) & (not spec.is_poisson),
            reason=np.where(self.lost, Reason.TIED, Reason.FEW_EVENTS * (n_eff < MIN_TERM_EVENTS)),
        )
        bias = correction.at(0.0, 0.0, np.zeros(p, bool)) if correction else None
        own, by_nodes = (completed(sample, estimates, x.covariance(), bias) for x in tallies)
        return own, by_nodes.bse


def completed(
    sample: Sample, found: Estimates, covariance: Covariance, bias: Bias | None
) -> Estimates:
    """Standardised estimates with their errors and any correction, in the user's units."""
    params, n_eff, reason = found.params, found.n_eff, found.reason
    if bias is not None:
        errors = np.sqrt(np.diag(covariance.matrix))
        is_unstable = bias.is_unstable(errors) & (n_eff >= MIN_TERM_EVENTS)
        reason, n_eff = np.where(is_unstable, Reason.UNSTABLE, reason), n_eff * ~is_unstable
        params, factors = params - bias.bias, bias.widening(errors)
        covariance = replace(covariance, matrix=covariance.matrix * np.outer(factors, factors))
    estimates = Estimates.of(sample, found.raw, params, covariance, n_eff, found.fragile, reason)
    return replace(
        estimates, converged=found.converged, thin_nodes=found.thin_nodes, n_nodes=found.n_nodes
    )
