"""A fit's record with its workers: what computes the parts that are not stored."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from dcnet._base.aliases import Array
from dcnet._base.errors import warn
from dcnet._base.parallel import Workers
from dcnet._estimation.activity import activity_path
from dcnet._estimation.curves import Joint
from dcnet._estimation.estimates import Estimates, estimate_path
from dcnet._estimation.lasting.fit import JointFit, pooled_fit
from dcnet._estimation.lasting.path import lasting_path
from dcnet._estimation.node_effects import NodeEstimates, Request, baseline_path, node_effect_path
from dcnet._estimation.pooled import Pooled
from dcnet._fitting.sample import Sample
from dcnet._inference.bands import band_maxima
from dcnet._inference.likelihood import Likelihood, static_likelihood
from dcnet._inference.mixing import Mixing, pooled_mixing
from dcnet._record.description import Description
from dcnet._record.records import FitRecord, PointRecord, PooledMixing
from dcnet._variance.tally import TALLIES
from dcnet._variance.units import lists_every_dyad
from dcnet._views import notes, problems
from dcnet._views.blocks import blocks_of, crossed_attributes
from dcnet._views.lasting import lasting_notes

_ALL_POOLED = (
    "The pooled fit holds every term constant, so it differs from the fit's own constant terms. "
    "at() has those."
)


@dataclass(frozen=True)
class Fit:
    """`pool` has the workers that `fit` was given; a loaded fit has none."""

    record: FitRecord
    pool: Workers | None = None

    @property
    def description(self) -> Description:
        return self.record.model.description

    def workers(self, purpose: str) -> Workers:
        return self.workers_on(self.record.sample(purpose))

    def workers_on(self, sample: Sample) -> Workers:
        """The same workers, sharing another sample."""
        if self.pool is None:
            return Workers(sample)
        pool = self.pool
        return pool if sample is pool.shared else Workers(sample, pool.n_jobs, pool.progress)

    def free_workers(self, purpose: str) -> Workers:
        """Those for work that fits every parameter anew."""
        return self.workers_on(self.record.free_sample(purpose))

    def joint(self, purpose: str) -> Joint:
        """What the fit over all times, if there is one, adds to the errors at single times."""
        record, derived = self.record, self.record.derived
        if record.lasting is None or record.lasting.constant.all():
            return ()
        if derived.joint is None:
            workers = self.free_workers(purpose)
            derived.joint = JointFit(workers, record.spec, record.lasting.constant)
        return derived.joint.influences(record.sample(purpose))

    def band_maxima(self) -> Array:
        record, derived = self.record, self.record.derived
        if derived.band_maxima is None:
            derived.band_maxima = band_maxima(
                self.workers("A band"),
                record.grid,
                record.spec,
                record.lasting,
                self.joint("A band"),
            )
        return derived.band_maxima

    def pooled(self, warns: bool = False) -> Pooled:
        derived = self.record.derived
        if derived.pooled is None:
            workers, spec = self.free_workers("pooled()"), self.record.spec
            derived.pooled = pooled_fit(workers, spec, self.record.model.memory_for(spec.baseline))
            found = derived.pooled.estimates
            for problem in (
                problems.pooled_problems(self.description, derived.pooled) if warns else ()
            ):
                warn(problem, EstimationWarning if found.converged else ConvergenceWarning)
        return derived.pooled

    @property
    def holds_some(self) -> bool:
        """Whether the fit has constant terms beside others that vary."""
        lasting = self.record.lasting
        return lasting is not None and 0 < int(lasting.constant.sum()) < len(lasting.constant)

    def overall(self) -> Estimates:
        """One value for each term: the fit's own constants if it has some, or else the pooled."""
        lasting = self.record.lasting
        return lasting.fixed if lasting is not None and self.holds_some else self.pooled().estimates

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
            solved = np.isfinite(gammas).all(axis=1) & (record.lasting is None)
            known = dict(zip(sample.axis.step_at(record.grid)[solved], gammas[solved], strict=True))
            path = workers.map(node_effect_path, *arguments, known)
        found = NodeEstimates.stack(path)
        return kept.setdefault(side, found) if is_default else found

    def estimates_at(self, time: float) -> Estimates:
        """A stored row if there is one, or else a new solution."""
        record, axis = self.record, self.description.axis
        gaps = np.abs(axis.step_at(record.grid) - axis.step_at(np.array(time)))
        if gaps.min() <= 1e-9 * np.ptp(axis.window) or record.spec.is_static or record.has_failed:
            return record.estimates[int(gaps.argmin())]
        purpose, times = "A time that is not one of `times`", np.array([time])
        if record.lasting is None:
            found = Estimates.stack(list(estimate_path(record.sample(purpose), times, record.spec)))
        else:
            workers, joint = self.workers(purpose), self.joint(purpose)
            found = lasting_path(workers, times, record.spec, record.lasting, joint)
        problems.warn_about(self.description, record.spec, times, found)
        return found[0]

    def facts(self) -> dict[str, str]:
        return notes.header_facts(self.description, self.record.spec, self.record.rule)

    def notes(self, about_estimates: list[str]) -> list[str]:
        """All notes, around those about some estimates."""
        every = [*notes.design_notes(self.description), *lasting_notes(self.record)]
        every += [*about_estimates, *self.method_notes()]
        return [note for note in every if note]

    def mixing_workers(self) -> Workers:
        self.description.refuse_ties(
            "mixing()",
            "they absorb how much groups meet. The curves of a c_i:c_j term show how that changes",
        )
        workers = self.free_workers("mixing()")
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
        if self.description.options.ties:
            return {}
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
        has_one = (
            record.spec.is_static and self.description.has_whole_events and not record.has_failed
        )
        if record.derived.likelihood is None and has_one and sample is not None:
            absorbed = 0 if record.lasting is None else int(record.lasting.absorbed.sum())
            found = static_likelihood(record.sample("llf"), record.spec)
            record.derived.likelihood = replace(found, n_params=found.n_params - absorbed)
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
        about += [_ALL_POOLED] * self.holds_some
        return self.point(
            pooled.estimates, "Pooled coefficients (constant over time)", "Pooled", about
        )

    def without_data(self) -> Fit:
        """The fit with everything derived that can be, and no events."""
        record = self.record
        if record.model.sample is not None:
            self.pooled(), self.method_notes()
        if record.model.sample is not None and not record.has_failed:
            self.band_maxima(), self.baseline()
            self.crossed_mixing(), self.likelihood()
            for side in record.model.sample.sides:
                self.node_effects(Request(side, np.arange(record.model.sample.shape[side])))
        derived = replace(record.derived, joint=None, sample=None)
        return Fit(replace(record, model=record.model.without_data(), derived=derived))
