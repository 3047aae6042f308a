"""The log-likelihood of dyads that a fit never saw."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._estimation.cell_fits import cell_fits
from dcnet._fitting.effects import Fitted
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._pairs.design import PairDesign
from dcnet._pairs.rates import PairMatrix

# The share of a constant rate in each forecast, so that one surprise cannot decide.
_HEDGE = 0.01


@dataclass(frozen=True)
class Forecast:
    """The events' weighted log rates, and the events expected of all dyads and of listed ones.

    It omits `n_failed` fits.
    """

    logs: Array
    expected: float
    by_dyad: Array
    n_failed: int


def _time_at_risk(design: PairDesign, whole: Interval) -> PairMatrix:
    pieces = replace(design.pieces, weight=whole.length * (design.pieces.weight > 0))
    return PairMatrix(whole.design(design).index, pieces.owner.sum(whole.exposure(pieces)))


def forecast(
    training: Sample, held_out: Sample, cells: list[Interval], spec: Spec, keys: Array
) -> Forecast:
    """Score with parameters that are constant within cells. `keys` lists dyads."""
    design, events, whole = held_out.design, held_out.events, Interval.whole(training.axis)
    directions = design.index.directions(*np.divmod(keys, design.index.shape[1]))
    flat = Fitted(np.empty(0), np.ones(training.shape[0]), np.ones(training.shape[1]))
    constant = _HEDGE * max(training.events.total, training.unit)
    constant /= float(flat.total(_time_at_risk(training.design, whole)))

    def expected_by(fit: Fitted, matrix: PairMatrix) -> Array:
        return np.append(fit.total(matrix), sum(fit.of_pairs(matrix, *x) for x in directions))

    expected = constant * expected_by(flat, _time_at_risk(design, whole))
    rates, n_failed = np.zeros(len(events)), 0
    for cell, fit, converged in cell_fits(training, cells, spec):
        n_failed += not converged
        if fit is not None:
            rows, own = cell.rows(events.time), design.within(cell.needs)
            rates[rows] = fit.of_events(events[rows], held_out.z[:, rows])
            matrix = cell.rates(own, fit.gamma).matrix
            expected += (1 - _HEDGE) * cell.length * expected_by(fit, matrix)
    rates = ((1 - _HEDGE) * rates * held_out.event_weights() + constant) * held_out.directions(
        events
    )
    return Forecast(events.weighted(np.log(rates)), expected[0], expected[1:], n_failed)
