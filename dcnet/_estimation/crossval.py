"""Bandwidths by likelihood cross-validation, in folds of whole dyads."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._base.timeline import starts_run
from dcnet._estimation.bandwidth import narrowest_bandwidth
from dcnet._estimation.forecast import forecast
from dcnet._fitting.kernels import intervals
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Control
from dcnet._fitting.spec import Spec

_N_FOLDS = 5
_N_CELLS = 50
_TOLERANCE = 1e-2  # the step that follows leaves about its square
_STEP = 2**-0.5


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
    if spec.by_groups and (teams := sample.teams):  # a team's other dyads would give it away
        firsts = np.flatnonzero(starts_run(teams.group))
        mixed = np.add.reduceat(mixed * starts_run(teams.part), firsts)[teams.group]
    assigned = (mixed * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)) % np.uint64(_N_FOLDS)
    cells = intervals(sample.axis.edges(_N_CELLS), sample.axis)
    for fold in folds:
        training, held_out = (sample.with_events(x) for x in (assigned != fold, assigned == fold))
        found = forecast(
            training, held_out, cells, spec, np.empty(0, dtype=np.int64), spec.baseline
        )
        # Every pair stays at risk, so the rates are those of the training share of the dyads.
        yield found.logs.sum() - found.expected / (_N_FOLDS - 1)
