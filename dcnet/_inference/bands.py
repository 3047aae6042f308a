"""Simultaneous bands for whole coefficient curves."""

from __future__ import annotations

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.curves import Curves, Joint
from dcnet._estimation.lasting.record import Lasting
from dcnet._fitting.spec import Spec
from dcnet._hypotheses.maxima import normal_draws, precision_of

_BAND_DRAWS = 5000


def band_maxima(
    workers: Workers, times: Array, spec: Spec, lasting: Lasting | None, joint: Joint
) -> Array:
    """For each term, draws of its largest standardised error over the times.

    The draws are fixed, so the same fit always has the same band.
    """
    n_terms = workers.shared.n_terms
    maxima = np.zeros((n_terms, _BAND_DRAWS), dtype=np.float32)
    terms = np.arange(n_terms) if lasting is None else np.flatnonzero(~lasting.constant)
    if spec.is_static or not len(terms):
        return maxima
    curves = Curves.at(workers, times, spec, joint)
    covariances = curves.over_time(terms, None if lasting is None else lasting.changes)
    for term, covariance in zip(terms, covariances, strict=True):
        if (known := np.diag(covariance) > 0).sum() > 1:
            covariance = covariance[np.ix_(known, known)]
            draws = normal_draws(covariance, _BAND_DRAWS, np.random.default_rng(0))
            maxima[term] = (np.abs(draws) * precision_of(np.diag(covariance))).max(axis=1)
    return maxima
