"""From a model and its checked options to the record of a fit."""

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.estimates import Estimates, estimate_path
from dcnet._estimation.lasting.fit import JointFit
from dcnet._estimation.lasting.path import lasting_path
from dcnet._fitting.spec import Spec
from dcnet._record.records import Derived, FitRecord, ModelRecord


def fit_record(
    model: ModelRecord, spec: Spec, rule: str, grid: Array, constant: Array, workers: Workers
) -> tuple[FitRecord, Workers]:
    """Estimate at the times `grid`. The workers that come back share the record's sample."""
    sample = workers.shared
    if not sample.ties and (spec.is_static or not constant.any()):
        estimates = Estimates.stack(workers.map(estimate_path, grid, "Fitting", spec))
        return FitRecord(model, spec, rule, grid, estimates), workers
    has_one_step = sample.axis.stepped and len(sample.axis.steps) == 1
    constant = constant | np.isinf(spec.h_coef) | has_one_step
    joint = JointFit(workers, spec, constant, model.memory_for(spec.baseline))
    lasting = joint.lasting(float(sample.axis.step_at(grid)[0]))
    derived = Derived(pooled=joint.pooled) if lasting.constant.all() else Derived(joint=joint)
    derived.sample = lasting.apply(sample)
    workers = Workers(derived.sample, workers.n_jobs, workers.progress)
    estimates = lasting_path(workers, grid, spec, lasting, joint.influences(workers.shared))
    return FitRecord(model, spec, rule, grid, estimates, derived, lasting), workers
