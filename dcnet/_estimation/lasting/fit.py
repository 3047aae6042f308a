"""Finding what lasts, with or without pair effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.curves import Joint
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.lasting.census import census
from dcnet._estimation.lasting.correction import Correction, Memory
from dcnet._estimation.lasting.joint import TiedJoint
from dcnet._estimation.lasting.record import Lasting
from dcnet._estimation.pooled import Pooled, SharedTerms, estimate_pooled, fitted_kernels
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._variance.tied import TiedVariance


@dataclass(frozen=True)
class JointFit:
    """The fit over all times in which the `constant` terms have one coefficient each.

    The workers share the model's own sample.
    """

    workers: Workers
    spec: Spec
    constant: Array
    memory: Memory | None = None

    @property
    def _sample(self) -> Sample:
        return self.workers.shared

    @cached_property
    def _found(self) -> TiedJoint | SharedTerms | None:
        kernels = fitted_kernels(self._sample, self.spec)
        if self._sample.ties:
            return TiedJoint.of(self._sample, kernels, self.spec, self.constant)
        return SharedTerms.of(self.workers, kernels, self.spec, self.constant)

    @cached_property
    def _correction(self) -> Correction | None:
        found, spec = self._found, self.spec
        if not (isinstance(found, TiedJoint) and spec.bias_correction):
            return None
        has_estimates = not (self.constant & found.lost).all()
        return (
            Correction.of(found.fit, found.weightings, spec, self.memory) if has_estimates else None
        )

    @cached_property
    def pooled(self) -> Pooled:
        """The estimates of the constant terms."""
        found, p = self._found, len(self.constant)
        if isinstance(found, SharedTerms):
            return found.describe()
        if found is None or not self.constant.any():
            lacking = Estimates.lacking(p, found is not None)
            return Pooled(lacking, lacking.bse, lacking.bse)
        estimates, node_bse = found.estimates(self._correction)
        return Pooled(estimates.with_absorbed(self._sample, self.spec), node_bse, np.zeros(p))

    def lasting(self, origin: float) -> Lasting:
        found, fixed, nothing = self._found, self.pooled.estimates, np.zeros_like(self.constant)
        gamma = np.zeros(len(nothing)) if found is None else found.fit.gammas[0]
        held = np.where(self.constant, gamma, np.nan)
        lasting = Lasting(self.constant, held, fixed, origin, nothing, None, None, {})
        if not isinstance(found, TiedJoint):
            return lasting
        return replace(
            lasting,
            levelless=found.levelless,
            factors=found.factors,
            correction=self._correction,
            census=census(found.fit),
        )

    def influences(self, sample: Sample) -> Joint:
        """What this fit adds to local fits of the sample that holds its results."""
        if isinstance(found := self._found, TiedJoint):
            return TiedVariance(found.fit, sample)
        return () if found is None else found.influences


def pooled_fit(workers: Workers, spec: Spec, memory: Memory | None = None) -> Pooled:
    """The fit with all terms constant, beside any pair effects."""
    if not (sample := workers.shared).ties:
        return estimate_pooled(workers, sample, spec)
    return JointFit(workers, spec, np.ones(sample.n_terms, dtype=bool), memory).pooled
