"""Everything that a model, a fit and one set of coefficients hold. Saving writes these."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._design.build import Terms
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.lasting.correction import PLACEBO_CELLS, Memory
from dcnet._estimation.lasting.fit import JointFit
from dcnet._estimation.lasting.record import Lasting
from dcnet._estimation.node_effects import NodeEstimates
from dcnet._estimation.pooled import Pooled
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._formula.evaluator import Evaluator
from dcnet._inference.likelihood import Likelihood
from dcnet._inference.mixing import Mixing
from dcnet._record.description import Description
from dcnet._simulation.feedback import Feedback
from dcnet._simulation.placebo import Placebo
from dcnet._simulation.stand_ins import at_event_times


@dataclass(frozen=True)
class ModelRecord:
    """`sample` is None once the data are removed; `feedback` is None without history terms.

    `fingerprints` has, for each column of dyads, a short hash of its value in each piece. The
    `evaluator` of a formula with no history terms codes changed covariates. If saving lost a
    function that Cox's design needs, that design is `saved_for_cox`.
    """

    description: Description
    sample: Sample | None
    feedback: Feedback | None
    fingerprints: dict[str, Array] = field(default_factory=dict)
    evaluator: Evaluator | None = None
    saved_for_cox: tuple[Sample, Feedback] | None = None

    def require_sample(self, purpose: str) -> Sample:
        if self.sample is None:
            raise InputError(
                f"{purpose} needs the events, which remove_data() discarded. Fit the model "
                "again, or save with remove_data=False."
            )
        return self.sample

    def sample_for(self, purpose: str, baseline: str) -> Sample:
        sample = self.require_sample(purpose)
        return sample if baseline == "smooth" or self.feedback is None else self._for_cox[0]

    def feedback_for(self, baseline: str) -> Feedback | None:
        """The one whose settings are those of the pieces of `sample_for`."""
        return self.feedback if baseline == "smooth" or self.feedback is None else self._for_cox[1]

    def memory_for(self, baseline: str) -> Memory | None:
        """What corrects history terms beside pair effects. It does no work until it draws."""
        if (feedback := self.feedback_for(baseline)) is None:
            return None
        given = self.sample_for("A placebo", baseline), feedback, self.description.options, baseline
        placebo = cache(partial(Placebo.of, *given, usual=PLACEBO_CELLS))
        return Memory(feedback.history_terms, lambda rng: placebo().draw_unlike(rng))

    @cached_property
    def _for_cox(self) -> tuple[Sample, Feedback]:
        assert self.sample is not None and self.feedback is not None
        options = self.description.options
        return self.saved_for_cox or at_event_times(self.sample, self.feedback, options)

    def without_data(self) -> ModelRecord:
        return ModelRecord(replace(self.description, node_columns={}), None, None)


@dataclass(frozen=True)
class PooledMixing:
    """The pooled mixing of one attribute, with the levels of the senders and of the receivers."""

    levels: list[list[object]]
    blocks: Mixing


@dataclass
class Derived:
    """The parts of a fit that are computed once, on demand. They are saved, and outlive the data.

    `node_effects` has the default effects of each side, 0 for senders and 1 for receivers. The
    `joint` fit, and the `sample` that holds its results, are not saved.
    """

    pooled: Pooled | None = None
    band_maxima: Array | None = None
    baseline: Array | None = None
    likelihood: Likelihood | None = None
    mixing: dict[str, PooledMixing] = field(default_factory=dict)
    method_notes: list[str] | None = None
    node_effects: dict[int, NodeEstimates] = field(default_factory=dict)
    joint: JointFit | None = None
    sample: Sample | None = None


@dataclass(frozen=True)
class FitRecord:
    """The estimates at the times `grid`. `rule` names what chose the bandwidths.

    There is something `lasting` if the fit has constant terms or pair effects.
    """

    model: ModelRecord
    spec: Spec
    rule: str
    grid: Array
    estimates: Estimates
    derived: Derived = field(default_factory=Derived)
    lasting: Lasting | None = None

    def free_sample(self, purpose: str) -> Sample:
        """The model's own sample, under the fit's baseline."""
        return self.model.sample_for(purpose, self.spec.baseline)

    def sample(self, purpose: str) -> Sample:
        """The same as fits at single times read it: with what lasts held fixed."""
        sample = self.free_sample(purpose)
        if self.has_failed:
            raise InputError(
                f"{purpose} needs the fit over all times, which did not converge. Fit again with a "
                "larger maxiter or a wider bandwidth."
            )
        if self.lasting is not None and self.derived.sample is None:
            self.derived.sample = self.lasting.apply(sample)
        return self.derived.sample or sample

    @property
    def has_failed(self) -> bool:
        return self.lasting is not None and not self.lasting.converged


@dataclass(frozen=True)
class PointRecord:
    """One value a term, with the header and the notes of its summary.

    `heading` names its column beside other fits.
    """

    estimates: Estimates
    terms: Terms
    title: str
    heading: str
    facts: dict[str, str]
    notes: list[str]
    nobs: int
    cov_type: str
    likelihood: Likelihood | None


Record = ModelRecord | FitRecord | PointRecord
