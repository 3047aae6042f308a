"""Each node's events in cells of time, and what a null hypothesis expects there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcnet._data.timeline import distinct
from dcnet._design.identify import Scaling
from dcnet._estimation.kernels import Interval
from dcnet._estimation.sample import Margins, Sample
from dcnet._estimation.snapshot import solve_local
from dcnet._estimation.solver import Problem, Solution, Start, solve
from dcnet._estimation.spec import Spec
from dcnet._typing import Array

_MAX_TIME_STEPS = 10_000
_MAX_ROUNDS = 20
_SHARE_TOLERANCE = 1e-3


def side_counts(sample: Sample, cell: Interval, sums: tuple[Array, Array], side: int) -> Array:
    """Turn a cell's row and column rates into one side's counts; side -1 is the total."""
    if side < 0:
        return np.array([sums[0].sum()]) / cell.roughness
    return (sums[0] + sums[1] if sample.undirected else sums[side]) / cell.roughness


def observed_counts(sample: Sample, cells: list[Interval], side: int) -> Array:
    """The events of each node, cells by nodes."""
    margins = [sample.local(cell).margins for cell in cells]
    counts = [
        side_counts(sample, c, (m.rows, m.columns), side)
        for c, m in zip(cells, margins, strict=True)
    ]
    return np.round(counts).astype(np.int64)


def _fitted(solution: Solution) -> tuple[Array, Array]:
    return solution.point.system.rows, solution.point.system.columns


def _with_offsets(sample: Sample, sender: Array, receiver: Array) -> Sample:
    """The sample with these offsets added back to its covariates, which are scaled afresh.

    Covariates are stored less the offsets that free node effects absorb. A null that restricts
    those effects needs them back, or a node in a large group would look too busy.
    """
    scaling, events = sample.scaling, sample.events
    added = Scaling(scaling.scale, sender, receiver)
    design = added.shifted(sample.design, 1)
    size = np.abs(design.pieces.z).max(axis=1, initial=1.0, keepdims=True)
    design.pieces.z[:] /= size
    left = (scaling.sender - sender) / size, (scaling.receiver - receiver) / size
    return replace(
        sample,
        z=(sample.z + added.offsets(events.sender, events.receiver)) / size,
        design=design,
        scaling=Scaling(scaling.scale * size.ravel(), *left),
    )


def _with_common_effect(sample: Sample, side: int) -> Sample:
    """The sample under a model in which the side's nodes share one effect."""
    other, scaling, effects = 1 - side, sample.scaling, "none"
    offsets = [x - x.mean(axis=1, keepdims=True) for x in (scaling.sender, scaling.receiver)]
    if other in sample.sides and not sample.undirected:
        offsets[other][:] = 0
        effects = ("sender", "receiver")[other]
    return replace(_with_offsets(sample, *offsets), effects=effects)


def expected_if_alike(
    sample: Sample, cells: list[Interval], spec: Spec, side: int
) -> Iterator[Array]:
    """Each cell's counts if the side's nodes share one effect; NaN if that fit fails."""
    null, start = _with_common_effect(sample, side), None
    for cell in cells:
        local = null.local(cell)
        if local.margins.total == 0:
            yield np.zeros(sample.shape[side])
        elif (solution := solve_local(null, local, start, spec)).converged:
            start = solution.start()
            yield side_counts(sample, cell, _fitted(solution), side)
        else:
            yield np.full(sample.shape[side], np.nan)


def _time_steps(sample: Sample) -> Array | None:
    """All times that the events could have had, if those are coarse and regular, as years are."""
    times = distinct(sample.events.time)
    gaps = np.diff(times)
    if len(gaps) == 0 or gaps.min() < sample.length / _MAX_TIME_STEPS:
        return None
    step = gaps[gaps < 1.2 * gaps.min()].mean()  # months differ by a tenth
    counts = np.round(gaps / step)
    if (np.abs(gaps / step - counts) > 0.15).any():
        return None
    room = np.array([times[0] - sample.window[0], sample.window[1] - times[-1]])
    before, after = np.maximum(np.ceil(room / step - 0.01) - 1, 0)
    known = np.cumsum(np.concatenate([[-before, before], counts, [after]]))
    ends = np.concatenate([[times[0] - before * step], times, [times[-1] + after * step]])
    return np.interp(np.arange(known[0], known[-1] + 1), known, ends)


def _time_densities(sample: Sample, cells: list[Interval]) -> Array:
    """Each cell's share of the possible times over its share of the window."""
    steps = _time_steps(sample)
    if steps is None:
        return np.ones(len(cells))
    return np.array([cell.reaches(steps).mean() * cell.roughness * sample.length for cell in cells])


def expected_if_constant(
    sample: Sample, cells: list[Interval], spec: Spec, sides: tuple[int, ...]
) -> list[Array] | None:
    """Each side's counts, cells by nodes, if node effects are constant and gamma is not.

    Starting from the static fit, it refits each cell's gamma and the node effects in turn.
    None if a fit fails.
    """
    design, scaling = sample.design, sample.scaling
    whole = sample.local(Interval(*sample.window, sample.window))
    nodes = solve_local(sample, whole, None, spec)
    static = np.exp(nodes.gamma @ design.pieces.z)

    # A change in gamma acts on the user's covariates: centred ones would move the node effects.
    uncentred = _with_offsets(sample, scaling.sender, scaling.receiver)
    margins = [uncentred.local(cell).margins for cell in cells]
    changes = np.zeros((len(cells), sample.n_terms))
    shares, densities = None, _time_densities(sample, cells)
    for _ in range(_MAX_ROUNDS):
        if not nodes.converged:
            return None
        exposure, fitted = np.zeros(len(static)), []
        for k, cell in enumerate(cells):
            within = static * densities[k] * cell.exposure(design.pieces)
            # A cell with no events still needs a scale for the solver's tolerance.
            target = Margins(whole.margins.rows, whole.margins.columns, margins[k].z)
            problem = Problem(uncentred.design, within, target, "fixed", given=(nodes.u, nodes.v))
            solution = solve(problem, Start(changes[k]), replace(spec.control, tol=1e-5))
            if not solution.converged:
                return None
            changes[k] = solution.gamma
            exposure += solution.point.rates.by_piece * (cell.stop - cell.start) / sample.length
            fitted.append(_fitted(solution))
        expected = [
            np.array([side_counts(sample, c, f, side) for c, f in zip(cells, fitted, strict=True)])
            for side in sides
        ]
        previous, shares = (
            shares,
            np.hstack([x / np.maximum(x.sum(axis=0), 1e-300) for x in expected]),
        )
        if sample.n_terms == 0 or (
            previous is not None and np.abs(shares - previous).max() * len(cells) < _SHARE_TOLERANCE
        ):
            break
        problem = Problem(design, exposure, whole.margins, sample.effects, hold_gamma=True)
        nodes = solve(problem, Start(np.zeros(sample.n_terms)), spec.control)
    return expected
