"""Simultaneous bands for whole coefficient curves."""

from __future__ import annotations

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.curves import Curves, covariances_over_time
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._hypotheses.maxima import normal_draws, precision_of

_BAND_DRAWS = 5000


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
