"""What the joint fit leaves to the fits at single times. It is saved."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.lasting.correction import Correction
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Reason


@dataclass(frozen=True)
class Lasting:
    """`held` has the `constant` terms' standardised coefficients, and `fixed` their estimates.

    `factors` are the pair effects of the design's exceptions. They absorb the level of the
    `levelless` terms, whose curves count from the time `origin`. `census` counts what has left the
    sample, by reason.
    """

    constant: Array
    held: Array
    fixed: Estimates
    origin: float
    levelless: Array
    factors: Array | None
    correction: Correction | None
    census: dict[str, int]

    @property
    def converged(self) -> bool:
        return bool(self.fixed.converged)

    @property
    def changes(self) -> Array:
        """Mark the terms whose curves are changes since the origin."""
        return self.levelless & ~self.constant

    @property
    def absorbed(self) -> Array:
        """Mark the constant terms that the pair effects leave no value."""
        return self.constant & (self.fixed.reason == Reason.TIED)

    def apply(self, sample: Sample) -> Sample:
        return with_lasting(sample, self.held, self.factors)


def with_lasting(sample: Sample, held: Array | None, factors: Array | None) -> Sample:
    """The sample whose local fits hold these coefficients, and these effects of its exceptions."""
    design = sample.design
    if factors is not None:
        by_slot = np.zeros(design.index.n_slots)
        design.index.own(by_slot)[:] = factors
        weight = design.pieces.weight * design.pieces.owner.spread(by_slot)
        design = replace(design, pieces=replace(design.pieces, weight=weight))
    return replace(sample, design=design, held=held)
