"""The published procedure: node equations at one bandwidth, coefficient equations at another."""

from dataclasses import replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import gather
from dcnet._estimation.coefficients import Coefficients
from dcnet._fitting.effects import Margins
from dcnet._fitting.sample import Local, Sample
from dcnet._fitting.solver import Control, Problem, Solution, Start, solve


def paper_bandwidths(sample: Sample) -> tuple[float, float]:
    """The rule of thumb behind the paper's tables, for nodes and for coefficients."""
    n = max(sample.shape)
    return 0.1 * n ** (-1 / 10) * sample.length, 0.015 * n ** (-1 / 5) * sample.length


def solve_paper(
    sample: Sample, nodes: Local, coef: Local, start: Start | None, control: Control
) -> Solution:
    """Solve the two-bandwidth equations.

    They are the one-bandwidth equations with another target for the sum of ``mu * Z``. If
    the design changes in time, that target depends on the solution, and is iterated.
    """
    design = nodes.weighting.design(sample.design)
    exposure = nodes.weighting.exposure(design.pieces)
    wanted = _uncentred(sample, coef.margins) - _offset_sums(sample, nodes.margins)
    gap = np.zeros(sample.n_terms)
    for _ in range(control.maxiter):
        margins = replace(nodes.margins, z=wanted - gap)
        solution = solve(Problem(design, exposure, margins, sample.effects), start, control)
        if not (solution.converged and sample.design.varies):
            return solution
        fitted = [_uncentred(sample, _fitted(solution, local)) for local in (coef, nodes)]
        previous, gap, start = gap, fitted[0] - fitted[1], solution.start()
        if np.abs(gap - previous).max(initial=0) <= 0.01 * control.tol * margins.total:
            return solution
    return replace(solution, converged=False)


def _offset_sums(sample: Sample, margins: Margins) -> Array:
    return sample.scaling.sender @ margins.rows + sample.scaling.receiver @ margins.columns


def _uncentred(sample: Sample, margins: Margins) -> Array:
    return margins.z + _offset_sums(sample, margins)


def _fitted(solution: Solution, local: Local) -> Margins:
    rates = local.weighting.rates(solution.point.rates.design, solution.gamma)
    rows, columns = solution.margins(rates.matrix)
    return Margins(rows, columns, solution.total(rates.z_matrix))


def with_incidental_bias(
    sample: Sample, coefficients: Coefficients, nodes: Local, h_nodes: float
) -> Coefficients:
    """Subtract the paper's b-hat, which is stated for a window of length one."""
    events, system = nodes.events, coefficients.solution.point.system
    per_count = gather(system.per_row, events.sender), gather(system.per_column, events.receiver)
    weights = events.weighted(nodes.weights**2) * sum(per_count[side] for side in sample.sides)
    z = sample.z[:, nodes.rows] + sample.scaling.offsets(events.sender, events.receiver)
    share = h_nodes / sample.length if np.isfinite(h_nodes) else 0.0
    return replace(
        coefficients, correction=-share / 2 * coefficients.solution.spectrum.inverse @ (z @ weights)
    )
