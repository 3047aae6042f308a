"""Whole coefficient curves, with the influences behind each of their times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.snapshot import snapshots
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._variance.influence import Influence, UnitInfluences
from dcnet._variance.tally import tally_for
from dcnet._variance.units import list_units, unlisted_means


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


def covariances_over_time(sample: Sample, influences: list[Influence], spec: Spec) -> Array:
    """For each term, the covariance of its estimates across fits, in standardised units."""
    n_fits, p, plain = len(influences), sample.n_terms, replace(spec, small_sample=False)
    tallies = []
    for term in np.eye(p):
        fits = unlisted_means(sample, (np.outer(fit, term) for fit in np.eye(n_fits)), influences)
        tallies.append(tally_for(sample, plain, n_fits, fits=fits))
    for block in list_units(sample, tallies[0].kinds, 2 * n_fits * p):
        found = UnitInfluences.stack(
            [block.influences(x, spec.small_sample).settled() for x in influences]
        )
        for k, tally in enumerate(tallies):
            tally.add(block.units, found.mapped(itemgetter(slice(k, None, p))))
    return np.array([tally.covariance().matrix for tally in tallies])


def _coefficients(
    sample: Sample, times: Array, spec: Spec
) -> Iterator[tuple[Array, Influence] | None]:
    for snapshot in snapshots(sample, times, spec, with_nodes=False):
        found = snapshot.coefficients
        if found is None or not snapshot.converged:
            yield None
        else:
            yield np.where(found.thin, np.nan, found.params), found.influence
