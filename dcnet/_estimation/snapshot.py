"""The whole fit at one time, by either method."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._estimation.coefficients import Coefficients, describe
from dcnet._estimation.paper import solve_paper, with_incidental_bias
from dcnet._fitting.sample import Local, Sample
from dcnet._fitting.solver import Problem, Solution, Start, solve
from dcnet._fitting.spec import Spec


@dataclass(frozen=True)
class Snapshot:
    """`nodes` has the reported node effects. A part is None if it has no events or failed."""

    time: float
    local: Local
    coefficients: Coefficients | None
    nodes: Solution | None
    converged: bool

    def log_effects(self, sample: Sample) -> tuple[Array, Array]:
        """alpha and beta for the user's covariates, up to a shift between them."""
        assert self.nodes is not None
        alpha, beta = self.nodes.logs(sample.scaling)
        if sample.undirected:
            alpha = beta = (alpha + beta + np.log(2)) / 2
        return alpha, beta


def snapshots(
    sample: Sample,
    times: Array,
    spec: Spec,
    with_nodes: bool = True,
    known: Mapping[float, Array] | None = None,
) -> Iterator[Snapshot]:
    """Fit at each time, starting from the one before. `with_nodes=False` may leave those out.

    `known` has the raw coefficients at some of the times, which saves steps.
    """
    start, snapshot = None, None
    for time in sample.axis.step_at(times):
        if snapshot is not None and (spec.is_static or time == snapshot.time):
            yield replace(snapshot, time=time)
            continue
        del snapshot  # its tables can be large
        if known and time in known and sample.design.varies:
            start = replace(start, gamma=known[time], is_near=True) if start else None
        if spec.method == "paper":
            snapshot, start = _paper(sample, float(time), spec, start)
        else:
            snapshot, start = _profile(sample, float(time), spec, start, with_nodes)
        yield snapshot


def solve_local(
    sample: Sample, local: Local, start: Start | None, spec: Spec, hold_gamma: bool = False
) -> Solution:
    """Solve the equations of one weighting."""
    if spec.has_ticks:
        risk = sample.risk_sets(spec.baseline).of_rows(local.rows)
        counts = np.bincount(risk.of_events, local.events.weighted(local.weights))
        problem = Problem(
            sample.design,
            counts,
            local.margins,
            sample.effects,
            hold_gamma,
            risk=risk,
            held=sample.held,
        )
        return solve(problem, start, spec.control)
    design = local.weighting.design(sample.design.within(local.weighting.needs))
    problem = Problem(
        design,
        local.weighting.exposure(design.pieces),
        local.margins,
        sample.effects,
        hold_gamma,
        held=sample.held,
    )
    return solve(problem, start, spec.control)


def _both_locals(sample: Sample, time: float, spec: Spec) -> tuple[Local, Local]:
    nodes = sample.local(spec.for_nodes(time, sample.axis))
    if spec.h_coef == spec.h_nodes:
        return nodes, nodes
    return nodes, sample.local(spec.for_coefficients(time, sample.axis))


def _profile(
    sample: Sample, time: float, spec: Spec, start: Start | None, with_nodes: bool
) -> tuple[Snapshot, Start | None]:
    for_nodes, for_coef = _both_locals(sample, time, spec)
    if sample.n_terms == 0:
        for_coef = for_nodes
    if min(for_coef.margins.total, for_nodes.margins.total) == 0:
        return Snapshot(time, for_nodes, None, None, True), None
    first = solve_local(sample, for_coef, start, spec)
    if not first.converged:
        return Snapshot(time, for_nodes, None, None, False), None
    coefficients = describe(sample, for_coef, first, spec.bias_correction)
    start, nodes = first.start(), first
    if not with_nodes:
        return Snapshot(time, for_nodes, coefficients, None, True), start
    if spec.has_ticks or for_nodes is not for_coef or coefficients.correction.any():
        held = Start(coefficients.for_nodes(spec), start.inflow)
        nodes = solve_local(sample, for_nodes, held, spec.smooth, True)
    return Snapshot(
        time, for_nodes, coefficients, nodes if nodes.converged else None, nodes.converged
    ), start


def _paper(
    sample: Sample, time: float, spec: Spec, start: Start | None
) -> tuple[Snapshot, Start | None]:
    for_nodes, for_coef = _both_locals(sample, time, spec)
    if for_nodes.margins.total == 0:
        return Snapshot(time, for_nodes, None, None, True), None
    solution = solve_paper(sample, for_nodes, for_coef, start, spec.control)
    if not solution.converged:
        return Snapshot(time, for_nodes, None, None, False), None
    coefficients = describe(sample, for_coef, solution, smoothing_bias=False)
    if spec.bias_correction:
        coefficients = with_incidental_bias(sample, coefficients, for_nodes, spec.h_nodes)
    return Snapshot(time, for_nodes, coefficients, solution, True), solution.start()
