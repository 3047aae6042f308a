"""Inference on whole coefficient curves: their influences, and simultaneous bands."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.influence import Influence
from dcnet._estimation.sample import Sample
from dcnet._estimation.snapshot import snapshots
from dcnet._estimation.spec import Spec
from dcnet._estimation.units import covariances_over_time
from dcnet._inference.maxima import normal_draws, precision_of

_BAND_DRAWS = 5000


@dataclass(frozen=True)
class Curves:
    """The times that have a fit, by position, with its estimates (NaN if thin) and influence."""

    positions: Array
    params: Array
    influences: list[Influence]

    @classmethod
    def at(cls, workers: Workers, times: Array, spec: Spec) -> Curves:
        found = workers.map(_coefficients, times, "Influences", spec)
        positions = np.flatnonzero([one is not None for one in found])
        usable = [one for one in found if one is not None]
        return cls(positions, np.array([one[0] for one in usable]), [one[1] for one in usable])


def _coefficients(
    sample: Sample, times: Array, spec: Spec
) -> Iterator[tuple[Array, Influence] | None]:
    for snapshot in snapshots(sample, times, spec, with_nodes=False):
        found = snapshot.coefficients
        if found is None or not snapshot.converged:
            yield None
        else:
            yield np.where(found.thin, np.nan, found.params), found.influence


def band_maxima(workers: Workers, sample: Sample, times: Array, spec: Spec) -> Array:
    """For each term, draws of its largest standardised error over the times.

    The draws are fixed, so the same fit always has the same band.
    """
    curves = Curves.at(workers, times[:1] if spec.is_static else times, spec)
    maxima = np.zeros((sample.n_terms, _BAND_DRAWS), dtype=np.float32)
    if len(curves.positions) < 2:
        return maxima
    covariances = covariances_over_time(sample, curves.influences, spec)
    for row, covariance, params in zip(maxima, covariances, curves.params.T, strict=True):
        known = np.isfinite(params)
        if known.sum() > 1:
            covariance = covariance[np.ix_(known, known)]
            draws = normal_draws(covariance, _BAND_DRAWS, np.random.default_rng(0))
            row[:] = (np.abs(draws) * precision_of(np.diag(covariance))).max(axis=1)
    return maxima
