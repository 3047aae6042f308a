"""Everything that a model, a fit and one set of coefficients hold. Saving writes these."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._design.build import Terms
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.node_effects import NodeEstimates
from dcnet._estimation.pooled import Pooled
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._inference.likelihood import Likelihood
from dcnet._inference.mixing import Mixing
from dcnet._record.description import Description
from dcnet._simulation.feedback import Feedback
from dcnet._simulation.stand_ins import at_event_times


@dataclass(frozen=True)
class ModelRecord:
    """`sample` is None once the data are removed; `feedback` is None without history terms.

    `fingerprints` has, for each column of dyads, a short hash of its value in each piece.
    """

    description: Description
    sample: Sample | None
    feedback: Feedback | None
    fingerprints: dict[str, Array] = field(default_factory=dict)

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

    @cached_property
    def _for_cox(self) -> tuple[Sample, Feedback]:
        assert self.sample is not None and self.feedback is not None
        return at_event_times(self.sample, self.feedback, self.description.options)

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

    `node_effects` has the default effects of each side, 0 for senders and 1 for receivers.
    """

    pooled: Pooled | None = None
    band_maxima: Array | None = None
    baseline: Array | None = None
    likelihood: Likelihood | None = None
    mixing: dict[str, PooledMixing] = field(default_factory=dict)
    method_notes: list[str] | None = None
    node_effects: dict[int, NodeEstimates] = field(default_factory=dict)


@dataclass(frozen=True)
class FitRecord:
    """The estimates at the times `grid`. `rule` names what chose the bandwidths."""

    model: ModelRecord
    spec: Spec
    rule: str
    grid: Array
    estimates: Estimates
    derived: Derived = field(default_factory=Derived)

    def sample(self, purpose: str) -> Sample:
        return self.model.sample_for(purpose, self.spec.baseline)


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
