"""Log-likelihoods: of a static fit on its own events, and of any fit on dyads that it never saw."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._base.timeline import distinct
from dcnet._estimation.cell_fits import cell_fits, fitted_cells
from dcnet._estimation.crossval import HEDGE
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Control, Solution
from dcnet._fitting.spec import Spec
from dcnet._pairs.design import PairDesign
from dcnet._pairs.rates import PairMatrix, Rates
from dcnet._variance.sandwich import MAX_CORRECTED_DYADS


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood at the estimates, and the number of free parameters."""

    value: float
    n_params: int


def _event_rates(sample: Sample, fit: Solution, rows: slice) -> Array:
    """The rates of some events' pairs, apart from the weights of their pieces."""
    events = sample.events[rows]
    return fit.u[events.sender] * fit.v[events.receiver] * np.exp(fit.gamma @ sample.z[:, rows])


def _pair_weights(sample: Sample) -> Array:
    """Each event's piece weight, for both directions if the network is undirected."""
    events = sample.events
    return sample.event_weights() * (1 + (sample.undirected & (events.sender != events.receiver)))


def static_likelihood(sample: Sample, spec: Spec) -> Likelihood:
    """That of the Poisson process or, with steps, of the counts by pair and step."""
    events = sample.events
    fit = solve_local(sample, sample.local(Interval.whole(sample.axis)), None, spec)
    rates = _event_rates(sample, fit, slice(None)) * _pair_weights(sample)
    value = events.weighted(np.log(rates)).sum() - events.total
    if sample.axis.stepped:
        keys = [sample.pair_keys(events.sender, events.receiver), events.time]
        counts = pd.Series(events.weighted(np.ones(len(events)))).groupby(keys).sum()
        value -= special.gammaln(counts + 1).sum()
    return Likelihood(float(value) if fit.converged else np.nan, sample.n_effects + sample.n_terms)


@dataclass(frozen=True)
class Folds:
    """A dyad's fold is the sum of its nodes' classes, modulo `count`."""

    senders: Array
    receivers: Array
    count: int

    def of_pairs(self, i: Array, j: Array) -> Array:
        return (self.senders[i] + self.receivers[j]) % self.count

    def of_pieces(self, design: PairDesign) -> Array:
        """The fold of each piece, in a design whose types keep to the classes."""
        return design.pieces.owner.spread(self.of_pairs(*design.index.stand_ins()))


@dataclass(frozen=True)
class HeldOut:
    """The held-out log-likelihood: in all, and of each listed dyad. It omits `n_failed` fits."""

    total: float
    by_dyad: Array
    n_failed: int


def _listed_dyads(sample: Sample) -> Array:
    """All dyads of a small network; of a large one, those with events, which carry the error."""
    if sample.n_dyads <= MAX_CORRECTED_DYADS:
        return sample.all_dyad_keys()
    return distinct(sample.dyad_keys(sample.events.sender, sample.events.receiver))


def _part(sample: Sample, design: PairDesign, pieces: Array, events: Array) -> Sample:
    """The sample with only the marked pieces at risk, and their events."""
    design = replace(design, pieces=replace(design.pieces, weight=design.pieces.weight * pieces))
    return replace(sample, events=sample.events[events], z=sample.z[:, events], design=design)


def _fold_scores(sample: Sample, numbers: range, spec: Spec, folds: Folds) -> Iterator[HeldOut]:
    design, keys = sample.design.refine(folds.senders, folds.receivers), _listed_dyads(sample)
    of_pieces = folds.of_pieces(design)
    of_events = folds.of_pairs(sample.events.sender, sample.events.receiver)
    for fold in numbers:
        training = _part(sample, design, of_pieces != fold, of_events != fold)
        held_out = _part(sample, design, of_pieces == fold, of_events == fold)
        listed = np.flatnonzero(folds.of_pairs(*np.divmod(keys, sample.shape[1])) == fold)
        found, by_dyad = _forecast(training, held_out, keys[listed], spec), np.zeros(len(keys))
        by_dyad[listed] = found.by_dyad
        yield replace(found, by_dyad=by_dyad)


def _forecast(training: Sample, held_out: Sample, keys: Array, spec: Spec) -> HeldOut:
    """Score one fold. A small share of a constant rate keeps one surprise from deciding."""
    design, index, events = held_out.design, held_out.design.index, held_out.events
    whole, (i, j) = Interval.whole(training.axis), np.divmod(keys, index.shape[1])

    def time_at_risk(own: PairDesign) -> Array:
        at_risk = replace(own.pieces, weight=1.0 * (own.pieces.weight > 0))
        return own.pieces.owner.sum(whole.exposure(at_risk)) * whole.length

    def n_pairs(own: PairDesign) -> Array:
        return whole.design(own).index.slot_totals(*map(np.ones, index.shape))

    def of_dyads(matrix: PairMatrix, u: Array, v: Array) -> Array:
        parts = (
            u[a] * v[b] * matrix.values[x] * matrix.index.overlaps(a, b, x)
            for a, b, x in directions
        )
        return np.asarray(sum(parts))

    constant = HEDGE * max(training.events.total, 1)
    constant /= time_at_risk(training.design) @ n_pairs(training.design)
    directions = [(i, j, index.slots(i, j)), (j, i, index.reverse_slots(i, j))][
        : 1 + index.one_mode
    ]
    by_slot = constant * time_at_risk(design)
    total = by_slot @ n_pairs(design)
    expected = of_dyads(PairMatrix(whole.design(design).index, by_slot), *map(np.ones, index.shape))
    rates, n_failed = np.zeros(len(events)), 0
    cells = [whole] if spec.is_static else fitted_cells(training, spec)
    for cell, fit, converged in cell_fits(training, cells, spec):
        n_failed += not converged
        if fit is not None:
            rows, own = cell.rows(events.time), cell.design(design.within(cell.needs))
            rates[rows] = _event_rates(held_out, fit, rows)
            exposure = cell.exposure(own.pieces) * ((1 - HEDGE) * cell.length)
            matrix = Rates.at(own, exposure, fit.gamma).matrix
            total += fit.u @ matrix.row_sums(fit.v)
            expected += of_dyads(matrix, fit.u, fit.v)
    both = 1 + (held_out.undirected & (events.sender != events.receiver))
    logs = events.weighted(np.log((1 - HEDGE) * rates * _pair_weights(held_out) + constant * both))
    dyad = np.searchsorted(keys, held_out.dyad_keys(events.sender, events.receiver))
    return HeldOut(logs.sum() - total, np.bincount(dyad, logs, len(keys)) - expected, n_failed)


def held_out_likelihood(workers: Workers, spec: Spec, folds: Folds) -> HeldOut:
    """Refit without each fold, at the same bandwidths and uncorrected, and score that fold."""
    spec = replace(spec, method="profile", bias_correction=False, control=Control(tol=1e-3))
    parts = workers.map(_fold_scores, range(folds.count), "Held-out fits", spec, folds)
    by_dyad = np.sum([part.by_dyad for part in parts], axis=0)
    return HeldOut(sum(x.total for x in parts), by_dyad, sum(x.n_failed for x in parts))
