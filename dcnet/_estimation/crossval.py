"""Bandwidths by likelihood cross-validation, in folds of whole dyads."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.bandwidth import narrowest_bandwidth
from dcnet._estimation.cell_fits import cell_rates
from dcnet._estimation.snapshot import snapshots
from dcnet._fitting.kernels import Interval, intervals
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Control
from dcnet._fitting.spec import Spec

_N_FOLDS = 5
_N_CELLS = 50
_TOLERANCE = 1e-2  # the step that follows leaves about its square
_STEP = 2**-0.5
# The share of a constant rate in each forecast, so that one surprise cannot decide.
HEDGE = 0.01


def cross_validated_bandwidths(
    workers: Workers, sample: Sample, spec: Spec, hashes: tuple[Array, Array]
) -> tuple[float, float]:
    """Choose one bandwidth for everything, then a narrower one for the coefficients if it wins.

    `hashes` has a number for each sender and each receiver that does not depend on their order.
    """
    floor = narrowest_bandwidth(sample, spec)
    spec = replace(spec, control=Control(tol=_TOLERANCE))

    def score(h_nodes: float, h_coef: float) -> float:
        trial = replace(
            spec, h_nodes=h_nodes, h_coef=h_coef, method="profile", bias_correction=False
        )
        return sum(workers.map(_fold_scores, range(_N_FOLDS), "Cross-validation", trial, hashes))

    h_nodes = _best(lambda h: score(h, h), max(sample.length / 2 / spec.spread, floor), floor, 2)
    if sample.n_terms == 0:
        return h_nodes, h_nodes
    return h_nodes, _best(lambda h: score(h_nodes, h), h_nodes, floor, 1)


def _best(score: Callable[[float], float], width: float, floor: float, patience: int) -> float:
    """Narrow the width until the score has not improved `patience` times in a row."""
    best, best_score, misses = width, score(width), 0
    while misses < patience and width > floor:
        width = max(width * _STEP, floor)
        misses += 1
        if (value := score(width)) > best_score:
            best, best_score, misses = width, value, 0
    return best


def _fold_scores(
    sample: Sample, folds: range, spec: Spec, hashes: tuple[Array, Array]
) -> Iterator[float]:
    events = sample.events
    mixed = hashes[0][events.sender] + hashes[1][events.receiver]
    assigned = (mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)) % np.uint64(_N_FOLDS)
    for fold in folds:
        training, held_out = (
            replace(sample, events=events[rows], z=sample.z[:, rows])
            for rows in (assigned != fold, assigned == fold)
        )
        yield _forecast_score(training, held_out, spec)


def _forecast_score(training: Sample, held_out: Sample, spec: Spec) -> float:
    """The Poisson log-likelihood of the held-out dyads, with parameters constant within cells."""
    design, axis = training.design, training.axis
    cells, whole = intervals(axis.edges(_N_CELLS), axis), Interval.whole(axis)
    counts = whole.design(design).index.slot_totals(*map(np.ones, training.shape))
    pairs = design.pieces.owner.sum(whole.exposure(design.pieces) * 1.0) @ counts
    constant = max(training.events.total, training.unit) / (pairs * whole.length)
    offsets = held_out.event_weights()
    middles = np.array([(cell.start + cell.stop) / 2 for cell in cells])
    score = 0.0
    for cell, snapshot in zip(cells, snapshots(training, middles, spec), strict=True):
        rows = cell.rows(held_out.events.time)
        events, fit = held_out.events[rows], snapshot.nodes
        rates = np.zeros(len(events))
        if fit is not None:
            rates = (
                fit.u[events.sender]
                * fit.v[events.receiver]
                * np.exp(fit.gamma @ held_out.z[:, rows])
                * offsets[rows]
            )
            matrix = cell_rates(fit.point.rates.design, cell, fit.gamma).matrix
            # The training rates are those of the training share of the dyads.
            expected = fit.u @ matrix.row_sums(fit.v) * cell.length / (_N_FOLDS - 1)
            score -= (1 - HEDGE) * expected
        score += events.weighted(np.log((1 - HEDGE) * rates / constant + HEDGE)).sum()
    return score
