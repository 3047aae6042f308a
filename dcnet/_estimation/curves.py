"""Whole coefficient curves, with the influences behind each of their times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.snapshot import snapshots
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._variance.influence import Influence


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
