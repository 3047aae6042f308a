"""Inference on whole coefficient curves: simultaneous bands and the trend test."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcnet._design.pairs import Groups
from dcnet._estimation.influence import Influence
from dcnet._estimation.sample import Sample
from dcnet._estimation.snapshot import snapshots
from dcnet._estimation.spec import Spec
from dcnet._estimation.units import joint_covariance
from dcnet._inference.maxima import (
    Evidence,
    largest_change,
    largest_changes,
    normal_draws,
    precision_of,
)
from dcnet._parallel import Workers
from dcnet._typing import Array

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
    for snapshot in snapshots(sample, times, spec, polish=False):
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
    covariances = joint_covariance(sample, curves.influences, spec.cov_type, by_term=True)
    for row, covariance, params in zip(maxima, covariances, curves.params.T, strict=True):
        known = np.isfinite(params)
        if known.sum() > 1:
            covariance = covariance[np.ix_(known, known)]
            draws = normal_draws(covariance, _BAND_DRAWS, np.random.default_rng(0))
            row[:] = (np.abs(draws) * precision_of(np.diag(covariance))).max(axis=1)
    return maxima


def coefficient_trend(
    workers: Workers,
    sample: Sample,
    times: Array,
    spec: Spec,
    terms: Array,
    n_boot: int,
    rng: np.random.Generator,
) -> Evidence | None:
    """The largest standardised change of a term between two times. None without two fits."""
    curves = Curves.at(workers, times, spec)
    n_times = len(curves.positions)
    if n_times < 2:
        return None
    covariance = joint_covariance(sample, curves.influences, spec.cov_type, by_term=False)
    entries = terms * n_times + np.arange(n_times)[:, None]  # times by terms
    first, second = (entries[k] for k in np.triu_indices(n_times, 1))
    variance = separate = covariance[first, first] + covariance[second, second]
    if spec.method == "paper":
        covariance = _multiplier_covariance(sample, curves.influences)
    else:
        variance = separate - 2 * covariance[first, second]
    params = curves.params.T.ravel()
    usable = np.isfinite(params[first] + params[second]) & (variance > 1e-10 * separate)
    precision = precision_of(variance * usable)
    statistic, when = largest_change(params[entries], precision)
    draws = normal_draws(covariance[np.ix_(entries.ravel(), entries.ravel())], n_boot, rng)
    maxima = largest_changes(draws.T.reshape(*entries.shape, -1), precision)
    sides = np.full(len(terms), -1)
    return Evidence(statistic, curves.positions[when], sides, terms, maxima, len(times) - n_times)


def _multiplier_covariance(sample: Sample, influences: list[Influence]) -> Array:
    """Given the data, the paper's draws, one normal multiplier a pair, have this covariance."""
    pairs = sample.ordered_pairs
    sums = np.empty((sample.n_terms, len(influences), pairs.size))
    for k, influence in enumerate(influences):
        local = sample.local(influence.weighting)
        zt = influence.residualise(local.events, sample.z[:, local.rows])
        values = influence.of_events(zt, local.events.weighted(local.weights), local.events.time)
        sums[:, k] = Groups(pairs.listed()[local.rows], pairs.size).sum(values)
    rows = sums.reshape(-1, pairs.size)
    return rows @ rows.T
