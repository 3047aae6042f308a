"""Whole coefficient curves, with the influences behind each of their times."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._base.parallel import Workers
from dcnet._estimation.estimates import Estimates, thin_nodes
from dcnet._estimation.snapshot import snapshots
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._variance.influence import Influence, UnitInfluences
from dcnet._variance.tally import Covariance, Tally, tally_for
from dcnet._variance.tied import TiedVariance
from dcnet._variance.units import list_units, unlisted_means

# What a fit over all times adds: the influences of its weightings, or the pair effects'.
Joint = Sequence[Influence] | TiedVariance


@dataclass(frozen=True)
class Reading:
    """One time's estimates in standardised units, still without errors.

    `through` is their derivative in the coefficients that the fit holds.
    """

    estimates: Estimates
    influence: Influence | None
    through: Array


def _readings(sample: Sample, times: Array, spec: Spec) -> Iterator[Reading]:
    p = sample.n_terms
    for snapshot in snapshots(sample, times, spec, with_nodes=False):
        found, through = snapshot.coefficients, np.eye(p)
        estimates = Estimates.lacking(p, snapshot.converged)
        if found is None or not snapshot.converged:
            found = None
        else:
            through -= found.solution.spectrum.inverse @ found.solution.spectrum.information
            estimates = replace(
                estimates,
                raw=found.raw,
                params=np.where(found.thin, np.nan, found.params),
                n_eff=found.n_eff,
                fragile=found.fragile & (not spec.is_poisson),
                reason=found.reason,
            )
        n_thin, n_nodes = thin_nodes(sample, snapshot.local, snapshot.time)
        through *= sample.held is not None and np.isfinite(sample.held)
        estimates = replace(estimates, thin_nodes=n_thin, n_nodes=n_nodes)
        yield Reading(estimates, found.influence if found else None, through)


@dataclass(frozen=True)
class Curves:
    """The fits at some times. A *contrast* is a matrix over all their terms, time after time."""

    sample: Sample
    spec: Spec
    readings: list[Reading]
    joint: Joint = ()

    @classmethod
    def at(cls, workers: Workers, times: Array, spec: Spec, joint: Joint = ()) -> Curves:
        return cls(workers.shared, spec, workers.map(_readings, times, "Fitting", spec), joint)

    @cached_property
    def estimates(self) -> Estimates:
        return Estimates.stack([reading.estimates for reading in self.readings])

    def contrast(self, terms: Array, times: Array | int) -> sparse.csr_matrix:
        """A row for each term at its time."""
        p, (terms, times) = self.sample.n_terms, np.broadcast_arrays(terms, times)
        return sparse.identity(len(self.readings) * p, format="csr")[times * p + terms]

    def _parts(self, contrast: sparse.csr_matrix) -> tuple[list[tuple[Array, Influence]], Array]:
        """A contrast as matrices of local fits, and as one of the held coefficients."""
        p, parts = self.sample.n_terms, []
        direct = np.zeros((contrast.shape[0], p))
        for k in np.unique(contrast.indices // p):
            matrix, reading = contrast[:, k * p : (k + 1) * p].toarray(), self.readings[k]
            direct += matrix @ reading.through
            if reading.influence is not None:
                parts.append((matrix, reading.influence))
        return parts, direct

    def covariances(
        self, contrasts: Sequence[sparse.csr_matrix], whitened: Sequence[Sequence[Array]] = ()
    ) -> list[tuple[Covariance, Array]]:
        """Each contrast's covariance, and the most effective events that its rows can claim.

        `whitened` has, for each, the terms that need joint degrees of freedom.
        """
        tallies = [
            tally_for(self.sample, self.spec, x.shape[0], whitened[k] if whitened else ())
            for k, x in enumerate(contrasts)
        ]
        if isinstance(self.joint, TiedVariance):
            counts = []
            for tally, contrast in zip(tallies, contrasts, strict=True):
                found = self.joint.influences(*self._parts(contrast))
                for unit in self.joint.units(found, tally.kinds, self.spec.small_sample):
                    tally.add(*unit)
                counts.append(self.joint.effective_counts(found))
        else:
            self._add_listed(tallies, contrasts, self.joint)
            counts = [np.full(x.shape[0], np.inf) for x in contrasts]
        return [(x.covariance(), count) for x, count in zip(tallies, counts, strict=True)]

    def _add_listed(
        self,
        tallies: Sequence[Tally],
        contrasts: Sequence[sparse.csr_matrix],
        joint: Sequence[Influence],
    ) -> None:
        sample, p, small_sample = self.sample, self.sample.n_terms, self.spec.small_sample
        fitted = [k for k, x in enumerate(self.readings) if x.influence is not None]
        columns, matrices = (np.array(fitted, int)[:, None] * p + np.arange(p)).ravel(), []
        for tally, contrast in zip(tallies, contrasts, strict=True):
            parts, direct = self._parts(contrast)
            parts += [(direct, influence) for influence in joint]
            tally.fits = unlisted_means(sample, (x for x, _ in parts), (x for _, x in parts))
            both = [contrast[:, columns], sparse.csr_matrix(direct[:, : p * bool(joint)])]
            matrices.append(sparse.hstack(both, format="csr"))
        local = [x.influence for x in self.readings if x.influence is not None]
        if not (local or joint):
            return
        for block in list_units(sample, tallies[0].kinds, 3 * (len(columns) + p)):
            each = [block.influences(influence, small_sample) for influence in local]
            if shared := sum(block.influences(influence, small_sample) for influence in joint):
                each.append(shared)
            found = UnitInfluences.stack([x.settled() for x in each])
            spreads = [
                x.means * np.sqrt(reciprocal(x.leverage.mass))
                for x in each
                if x.leverage is not None and x.means is not None
            ]
            spread = np.vstack(spreads) if spreads else None
            for tally, matrix in zip(tallies, matrices, strict=True):
                own = None if spread is None else abs(matrix) @ spread
                tally.add(block.units, found.mapped(matrix.dot), own)

    def over_time(self, terms: Array, origins: Array | None = None) -> Array:
        """For each term, the covariance of its estimates across the times.

        Those marked in `origins` count from their estimate at the first time.
        """
        times, contrasts = np.arange(len(self.readings)), []
        for term in terms:
            contrast = self.contrast(term, times)
            known = np.isfinite(self.estimates.params[:, term])
            if origins is not None and origins[term]:
                contrast, known = contrast - self.contrast(term, 0 * times), known & known[0]
            contrasts.append(sparse.diags(1.0 * known) @ contrast)
        return np.array([found.matrix for found, _ in self.covariances(contrasts)])
