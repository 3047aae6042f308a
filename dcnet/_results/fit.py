"""A fit's record with its workers: what computes the parts that are not stored."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from dcnet._base.aliases import Array
from dcnet._base.errors import warn
from dcnet._base.parallel import Workers
from dcnet._estimation.activity import activity_path
from dcnet._estimation.estimates import Estimates, estimate_path
from dcnet._estimation.node_effects import NodeEstimates, Request, baseline_path, node_effect_path
from dcnet._estimation.pooled import Pooled, estimate_pooled
from dcnet._inference.bands import band_maxima
from dcnet._inference.likelihood import Likelihood, static_likelihood
from dcnet._inference.mixing import Mixing, pooled_mixing
from dcnet._record.description import Description
from dcnet._record.records import FitRecord, PointRecord, PooledMixing
from dcnet._variance.tally import TALLIES
from dcnet._variance.units import lists_every_dyad
from dcnet._views import notes, problems
from dcnet._views.blocks import blocks_of, crossed_attributes


@dataclass(frozen=True)
class Fit:
    """`pool` has the workers that `fit` was given; a loaded fit has none."""

    record: FitRecord
    pool: Workers | None = None

    @property
    def description(self) -> Description:
        return self.record.model.description

    def workers(self, purpose: str) -> Workers:
        return self.pool or Workers(self.record.sample(purpose))

    def band_maxima(self) -> Array:
        record, derived = self.record, self.record.derived
        if derived.band_maxima is None:
            workers = self.workers("A band")
            derived.band_maxima = band_maxima(workers, workers.shared, record.grid, record.spec)
        return derived.band_maxima

    def pooled(self, warns: bool = False) -> Pooled:
        derived = self.record.derived
        if derived.pooled is None:
            workers = self.workers("pooled()")
            derived.pooled = estimate_pooled(workers, workers.shared, self.record.spec)
            found = derived.pooled.estimates
            for problem in (
                problems.pooled_problems(self.description, derived.pooled) if warns else ()
            ):
                warn(problem, EstimationWarning if found.converged else ConvergenceWarning)
        return derived.pooled

    def baseline(self) -> Array:
        record, derived = self.record, self.record.derived
        if derived.baseline is None:
            rates = self.workers("baseline").map(
                baseline_path, record.grid, "Baseline", record.spec
            )
            derived.baseline = np.array(rates)
        return derived.baseline

    def method_notes(self) -> list[str]:
        record, derived = self.record, self.record.derived
        if derived.method_notes is None:
            sample = record.model.require_sample("summary()")
            derived.method_notes = notes.method_notes(self.description, record.spec, sample)
        return derived.method_notes

    def node_effects(self, request: Request) -> NodeEstimates:
        """The effects at the fit's times. The default ones, of all nodes, are kept."""
        record, side, kept = self.record, request.side, self.record.derived.node_effects
        all_nodes = np.arange(len(self.description.nodes(side)))
        is_default = request.normalize == "rate" and np.array_equal(request.nodes, all_nodes)
        if request.normalize == "rate" and side in kept and (is_default or not record.model.sample):
            return kept[side][..., request.nodes]
        workers = self.workers(f"node_effects(normalize={request.normalize!r})")
        arguments, sample = (record.grid, "Node effects", record.spec, request), workers.shared
        if request.normalize == "activity":
            path = workers.map(activity_path, *arguments)
        else:
            gammas = record.estimates.raw * sample.scaling.scale
            solved = np.isfinite(gammas).all(axis=1)
            known = dict(zip(sample.axis.step_at(record.grid)[solved], gammas[solved], strict=True))
            path = workers.map(node_effect_path, *arguments, known)
        found = NodeEstimates.stack(path)
        return kept.setdefault(side, found) if is_default else found

    def estimates_at(self, time: float) -> Estimates:
        """A stored row if there is one, or else a new solution."""
        record, axis = self.record, self.description.axis
        gaps = np.abs(axis.step_at(record.grid) - axis.step_at(np.array(time)))
        if gaps.min() <= 1e-9 * np.ptp(axis.window) or record.spec.is_static:
            return record.estimates[int(gaps.argmin())]
        sample = record.sample("A time that is not one of `times`")
        times = np.array([time])
        found = next(estimate_path(sample, times, record.spec))
        problems.warn_about(self.description, record.spec, times, Estimates.stack([found]))
        return found

    def facts(self) -> dict[str, str]:
        return notes.header_facts(self.description, self.record.spec, self.record.rule)

    def notes(self, about_estimates: list[str]) -> list[str]:
        """All notes, around those about some estimates."""
        every = [*notes.design_notes(self.description), *about_estimates, *self.method_notes()]
        return [note for note in every if note]

    def mixing_workers(self) -> Workers:
        workers = self.workers("mixing()")
        if TALLIES[self.record.spec.cov_type].reads_ends and not lists_every_dyad(workers.shared):
            warn(
                'With cov_type="node" and this many nodes, the errors of mixing() are approximate, '
                'and can be a third too large. Those of cov_type="dyad" are not.',
                EstimationWarning,
            )
        return workers

    def pooled_mixing(self, attribute: str) -> PooledMixing:
        kept = self.record.derived.mixing
        if not isinstance(attribute, str) or attribute not in kept:
            workers = self.mixing_workers()
            blocks, levels = blocks_of(self.description, attribute)
            if (
                found := pooled_mixing(workers, workers.shared, self.record.spec.smooth, blocks)
            ) is None:
                warn("The pooled mixing did not converge, so it is NaN.", ConvergenceWarning)
                found = Mixing.unknown(blocks.size)
            kept[attribute] = PooledMixing(levels, found)
        return kept[attribute]

    def crossed_mixing(self) -> dict[str, PooledMixing]:
        """The pooled mixing of the attributes that the formula crosses, as far as it can be had."""
        if self.record.model.sample is None:
            used = {
                x
                for cross in self.description.terms.crosses
                for x in self.description.terms.attributes[cross.interactions[0]]
            }
            return {name: x for name, x in self.record.derived.mixing.items() if name in used}
        return {name: self.pooled_mixing(name) for name in crossed_attributes(self.description)}

    def likelihood(self) -> Likelihood | None:
        record, sample = self.record, self.record.model.sample
        has_one = record.spec.is_static and self.description.has_whole_events
        if record.derived.likelihood is None and has_one and sample is not None:
            record.derived.likelihood = static_likelihood(record.sample("llf"), record.spec)
        return record.derived.likelihood

    def point(
        self, estimates: Estimates, title: str, heading: str, notes: list[str]
    ) -> PointRecord:
        return PointRecord(
            estimates,
            self.description.terms,
            title,
            heading,
            self.facts(),
            self.notes(notes),
            self.description.n_events,
            self.record.spec.cov_type,
            self.likelihood(),
        )

    def pooled_point(self, warns: bool = False) -> PointRecord:
        pooled = self.pooled(warns)
        about = problems.pooled_notes(self.description, self.record.spec, pooled)
        return self.point(
            pooled.estimates, "Pooled coefficients (constant over time)", "Pooled", about
        )

    def without_data(self) -> Fit:
        """The fit with everything derived that can be, and no events."""
        record = self.record
        if record.model.sample is not None:
            self.pooled(), self.band_maxima(), self.baseline(), self.method_notes()
            self.crossed_mixing(), self.likelihood()
            for side in record.model.sample.sides:
                self.node_effects(Request(side, np.arange(record.model.sample.shape[side])))
        return Fit(replace(record, model=record.model.without_data()))
