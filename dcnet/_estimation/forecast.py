"""The log-likelihood of dyads that a fit never saw."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._estimation.cell_fits import cell_fits
from dcnet._fitting.effects import Fitted
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._fitting.tick_rates import TickRates
from dcnet._fitting.tick_system import TickSystem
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
    training: Sample,
    held_out: Sample,
    cells: list[Interval],
    spec: Spec,
    keys: Array,
    baseline: str,
) -> Forecast:
    """Score with parameters that are constant within cells. `keys` lists dyads.

    The `baseline` says what the score takes as given.
    """
    if baseline != "smooth":
        return _given_ticks(training, held_out, cells, spec, keys, baseline)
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


def _given_ticks(
    training: Sample,
    held_out: Sample,
    cells: list[Interval],
    spec: Spec,
    keys: Array,
    baseline: str,
) -> Forecast:
    """The same for which pair each event falls on, given its time and perhaps its sender."""
    events, design, n_failed = held_out.events, held_out.design, 0
    directions = design.index.directions(*np.divmod(keys, design.index.shape[1]))
    listed = [(i, j, design.listed(i, j, slots)) for i, j, slots in directions]
    chances, by_dyad = np.zeros(len(events)), np.zeros(len(keys))

    def add(fit: Fitted, cell: Interval, share: float) -> None:
        if (rows := cell.rows(events.time)).start == rows.stop:
            return
        risk = held_out.risk_sets(baseline).of_rows(rows)
        if risk.ticks.by_sender:
            fit = Fitted(fit.gamma, flat.u, fit.v)
        counts = np.bincount(risk.of_events, events[rows].count)
        system = TickSystem(TickRates(risk, fit.gamma), counts, fit.u, fit.v, "none")
        rates = fit.of_events(events[rows], held_out.z[:, rows])
        chances[rows] += share * rates * reciprocal(system.totals)[risk.of_events]
        for i, j, pieces in listed:
            masses = risk.ticks.masses(i, pieces.within(cell.needs), fit.gamma, system.jumps)
            by_dyad[:] += share * fit.factors(i, j) * masses

    flat = Fitted(
        np.zeros(held_out.n_terms), np.ones(held_out.shape[0]), np.ones(held_out.shape[1])
    )
    add(flat, Interval.whole(held_out.axis), _HEDGE)
    for cell, fit, converged in cell_fits(training, cells, spec):
        n_failed += not converged
        if fit is not None:
            add(fit, cell, 1 - _HEDGE)
    chances *= held_out.event_weights() * held_out.directions(events)
    return Forecast(events.weighted(np.log(chances)), 0.0, by_dyad, n_failed)
