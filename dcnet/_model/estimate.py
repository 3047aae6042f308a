"""From a model and its checked options to the record of a fit."""

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.estimates import Estimates, estimate_path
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
    joint = model.joint_fit(workers, spec, constant | np.isinf(spec.h_coef))
    lasting = joint.lasting(float(sample.axis.step_at(grid)[0]))
    workers = Workers(lasting.apply(sample), workers.n_jobs, workers.progress)
    estimates = lasting_path(workers, grid, spec, lasting, joint.influences(workers.shared))
    derived = Derived(pooled=joint.pooled) if lasting.constant.all() else Derived(joint=joint)
    return FitRecord(model, spec, rule, grid, estimates, derived, lasting), workers
