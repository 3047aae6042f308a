"""What a fit reports about the coefficients, in the user's units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.arrays import Arrays
from dcnet._estimation.snapshot import snapshots
from dcnet._fitting.sample import Local, Sample
from dcnet._fitting.spec import FEW_DYADS, MIN_NODE_EVENTS, MIN_TERM_EVENTS, Reason, Spec
from dcnet._fitting.tick_system import absorbed_terms
from dcnet._variance.tally import Covariance

# Per event, a variance below this is the rounding error of a perfect fit.
_NO_VARIANCE = 1e-10


@dataclass(frozen=True)
class Estimates(Arrays):
    """Arrays by term, for one fit or, with a leading axis, for many times.

    Thin terms are NaN, for a `reason`. `fragile` marks terms whose dyad variance rests on one dyad.
    `thin_nodes` counts the thin ones among the `n_nodes` node effects at risk. `df` is infinite
    where quantiles are normal, and `joint_df` is that of a test of the column's whole term.
    """

    raw: Array
    params: Array
    cov: Array
    df: Array
    n_eff: Array
    fragile: Array
    converged: Array
    joint_df: Array
    reason: Array
    thin_nodes: Array | int = 0
    n_nodes: Array | int = 0

    @classmethod
    def of(
        cls,
        sample: Sample,
        raw: Array,
        params: Array,
        covariance: Covariance,
        n_eff: Array,
        fragile: Array,
        reason: Array | None = None,
    ) -> Estimates:
        """Convert from standardised units; `raw` is NaN already where it must be."""
        reported = n_eff >= MIN_TERM_EVENTS
        per_unit = np.where(reported, 1 / sample.scaling.scale, np.nan)
        for_cov = np.where(np.diag(covariance.matrix) * n_eff > _NO_VARIANCE, per_unit, np.nan)
        return cls(
            raw / sample.scaling.scale,
            np.where(reported, params / sample.scaling.scale, np.nan),
            covariance.matrix * np.outer(for_cov, for_cov),
            np.where(np.isnan(for_cov), np.nan, covariance.df),
            n_eff,
            fragile & reported,
            np.array(True),
            joint_df=covariance.joint_df,
            reason=Reason.FEW_EVENTS * ~reported if reason is None else reason,
        )

    @classmethod
    def lacking(cls, n_terms: int, converged: bool) -> Estimates:
        """No estimates: there are no events, or the solver failed."""
        empty, cov = np.full(n_terms, np.nan), np.full((n_terms, n_terms), np.nan)
        n_eff = np.zeros(n_terms) if converged else empty
        return cls(
            empty,
            empty,
            cov,
            empty,
            n_eff,
            np.zeros(n_terms, bool),
            np.array(converged),
            joint_df=empty,
            reason=np.full(n_terms, Reason.FEW_EVENTS * converged),
        )

    def with_absorbed(self, sample: Sample, spec: Spec) -> Estimates:
        """With the true reason for the terms that no events could tell from Cox's baseline."""
        if not (spec.has_ticks and (self.n_eff == 0).any()):
            return self
        if (key := ("absorbed", spec.baseline)) not in sample.memo:
            sample.memo[key] = absorbed_terms(sample.risk_sets(spec.baseline), sample.effects)
        return replace(self, reason=np.where(sample.memo[key], Reason.ABSORBED, self.reason))

    @property
    def bse(self) -> Array:
        return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def thin(self) -> Array:
        return self.n_eff < MIN_TERM_EVENTS

    @property
    def few_dyads(self) -> Array:
        return self.df < FEW_DYADS


def thin_nodes(sample: Sample, local: Local, time: float) -> tuple[int, int]:
    """How many of the node effects at risk are thin, and how many there are."""
    counts, at_risk = sample.node_counts(local), sample.at_risk(time)
    present = np.concatenate([[], *(counts[side][at_risk[side]] for side in sample.sides)])
    return int((present < MIN_NODE_EVENTS).sum()), len(present)


def estimate_path(sample: Sample, times: Array, spec: Spec) -> Iterator[Estimates]:
    """Estimate the coefficients and their covariance at each time."""
    cov, estimates, time = None, None, None
    for snapshot in snapshots(sample, times, spec, with_nodes=False):
        if estimates is not None and snapshot.time == time:  # the same step again
            yield estimates
            continue
        time = snapshot.time
        found, converged = snapshot.coefficients, snapshot.converged
        n_thin, n_nodes = thin_nodes(sample, snapshot.local, time)
        del snapshot  # frees the node effects' table before the covariance needs room
        if found is None or not converged:
            estimates = Estimates.lacking(sample.n_terms, converged)
        else:
            if cov is None or not spec.is_static:
                tally = found.tally(sample, spec)
                cov = found.covariance(tally) if sample.n_terms else tally.covariance()
            fragile = found.fragile & (not spec.is_poisson)
            estimates = Estimates.of(
                sample, found.raw, found.params, cov, found.n_eff, fragile, found.reason
            )
            estimates = estimates.with_absorbed(sample, spec)
        del found
        yield (estimates := replace(estimates, thin_nodes=n_thin, n_nodes=n_nodes))
