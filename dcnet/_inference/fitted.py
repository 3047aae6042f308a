"""The fitted rates over the whole window, constant within short cells of time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcnet._data.timeline import distinct
from dcnet._design.algebra import Rates
from dcnet._design.pairs import PairDesign
from dcnet._estimation.kernels import Interval, intervals
from dcnet._estimation.sample import Sample
from dcnet._estimation.snapshot import snapshots
from dcnet._estimation.solver import Solution
from dcnet._estimation.spec import Spec
from dcnet._inference.null_fits import side_counts
from dcnet._parallel import Workers
from dcnet._typing import Array

REPORTED_TIMES = 50
_MOST_CELLS_A_TIME = 4


def fitted_cells(sample: Sample, spec: Spec) -> list[Interval]:
    """Between 50 and 200 cells, each within half a kernel's standard deviation if possible.

    Steps that are fitted alone are each one cell.
    """
    axis = sample.axis
    if axis.fits_alone(min(spec.h_nodes, spec.h_coef)):
        return [Interval(step - 0.5, step + 0.5, axis) for step in axis.steps]
    wanted = 2 * sample.length / (spec.spread * min(spec.h_nodes, spec.h_coef) * REPORTED_TIMES)
    count = REPORTED_TIMES * min(max(math.ceil(wanted - 1e-6), 1), _MOST_CELLS_A_TIME)
    return intervals(axis.edges(count), axis)


def cell_fits(
    sample: Sample, cells: list[Interval], spec: Spec
) -> Iterator[tuple[Interval, Solution | None, bool]]:
    """Each cell, the fit at its middle, if it has one, and whether the solver converged."""
    middles = np.array([(cell.start + cell.stop) / 2 for cell in cells])
    for cell, snapshot in zip(cells, snapshots(sample, middles, spec), strict=True):
        yield cell, snapshot.nodes, snapshot.converged


def cell_rates(design: PairDesign, cell: Interval, gamma: Array) -> Rates:
    """The mean rates over a cell, without node effects."""
    return Rates.at(design, cell.exposure(design.pieces), gamma)


@dataclass(frozen=True)
class FitCheck:
    """Cumulative counts at `times` for each side, and the spread of the pairs' total counts.

    `dispersion_error` is the dispersion's standard error if the counts are Poisson.
    """

    times: Array
    observed: tuple[Array, ...]
    fitted: tuple[Array, ...]
    dispersion: float
    dispersion_error: float
    frailty_variance: float
    n_failed: int


def _cell_counts(
    sample: Sample, cells: list[Interval], spec: Spec, pairs: tuple[Array, Array]
) -> Iterator[tuple[list[Array], bool]]:
    """For each cell: observed, then fitted counts by sender and receiver; fitted ones by pair."""
    pieces = sample.design.pieces.of_slots(sample.design.index.slots(*pairs))[0]
    for cell, fit, converged in cell_fits(sample, cells, spec):
        margins = sample.local(cell).margins
        fitted, by_pair = (
            (np.zeros(sample.shape[0]), np.zeros(sample.shape[1])),
            np.zeros(len(pairs[0])),
        )
        if fit is not None:
            matrix = cell_rates(fit.point.rates.design, cell, fit.gamma).matrix
            fitted = fit.u * matrix.row_sums(fit.v), fit.v * matrix.column_sums(fit.u)
            by_pair = pieces.owner.sum(np.exp(fit.gamma @ pieces.z) * cell.exposure(pieces))
            by_pair *= fit.u[pairs[0]] * fit.v[pairs[1]] / cell.roughness
        both = (margins.rows, margins.columns), fitted
        yield (
            [side_counts(sample, cell, sums, side) for sums in both for side in (0, 1)] + [by_pair],
            converged,
        )


def check_fit(workers: Workers, sample: Sample, spec: Spec, whole_events: bool) -> FitCheck:
    """Compare observed with fitted counts by node and, if they count events, by pair."""
    events, n_receivers = sample.events, sample.shape[1]
    keys = events.sender * n_receivers + events.receiver
    if sample.undirected:
        keys = sample.dyad_keys(events.sender, events.receiver)
    listed = distinct(keys)
    observed = np.bincount(np.searchsorted(listed, keys), events.count).astype(float)
    pairs = np.divmod(listed, n_receivers)
    cells = fitted_cells(sample, spec)
    shown = distinct(-(-np.arange(1, REPORTED_TIMES + 1) * len(cells) // REPORTED_TIMES))
    running: list[Array] = [np.zeros(1)] * 5
    reported, n_failed = [], 0
    for k, (counts, converged) in enumerate(
        workers.stream(_cell_counts, cells, "Fitted counts", spec, pairs), 1
    ):
        running = [total + part for total, part in zip(running, counts, strict=True)]
        n_failed += not converged
        if k in shown:
            reported.append(running[:4])
    curves = tuple(np.array(parts) for parts in zip(*reported, strict=True))

    fitted, total = running[4], running[2].sum()
    if sample.undirected:
        fitted, total = fitted * (1 + (pairs[0] != pairs[1])), total / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        frailty = np.where(observed > 1, observed * (observed - 1) / fitted, 0).sum() / total - 1
    times = sample.axis.step_at(
        np.array([cells[k - 1].stop for k in shown]) - 0.5 * sample.axis.stepped
    )
    spread = _dispersion(sample, pairs, observed, fitted)
    if not whole_events:
        spread, frailty = (np.nan, np.nan), np.nan
    return FitCheck(times, curves[:2], curves[2:], *spread, float(frailty), n_failed)


def _dispersion(
    sample: Sample, pairs: tuple[Array, Array], observed: Array, fitted: Array
) -> tuple[float, float]:
    """The pairs' summed variances over their summed means, and its error under Poisson noise.

    The mean of ``y (y - mu)`` is the variance of y, so pairs with no event need no place in it.
    """
    left = np.ones(len(observed))
    for side in (0, 1) if sample.undirected and sample.sides else sample.sides:
        left *= np.maximum(1 - fitted / sample.totals[side][pairs[side]], 0)
    n_effects = sum(np.count_nonzero(sample.totals[side]) for side in sample.sides)
    # A term takes as much freedom as one more node effect.
    freedom = observed @ left - sample.n_terms * (observed @ (1 - left)) / max(n_effects, 1)
    if freedom < 1:
        return np.nan, np.nan
    error = np.sqrt(2 * (observed * fitted) @ left) / freedom
    return max(float(observed @ (observed - fitted) / freedom), 0.0), float(error)
