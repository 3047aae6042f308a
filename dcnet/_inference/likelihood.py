"""Log-likelihoods: of a static fit on its own events, and of any fit on dyads that it never saw."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups
from dcnet._base.parallel import Workers
from dcnet._estimation.cell_fits import fitted_cells
from dcnet._estimation.forecast import Forecast, forecast
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Control
from dcnet._fitting.spec import Spec
from dcnet._fitting.tick_system import TickSystem
from dcnet._fitting.tied.stack import Ties
from dcnet._pairs.design import PairDesign
from dcnet._variance.influence import UnitInfluences
from dcnet._variance.tally import ByGroups, Tally
from dcnet._variance.units import Units, listed_dyads, sets_of_events


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood at the estimates, and the number of free parameters."""

    value: float
    n_params: int


def static_likelihood(sample: Sample, spec: Spec) -> Likelihood:
    """That of the Poisson process or, with steps, of the counts by pair and step."""
    events, whole = sample.events, Interval.whole(sample.axis)
    fit = solve_local(sample, sample.local(whole), None, spec)
    rates = fit.of_events(events, sample.z) * sample.event_weights() * sample.directions(events)
    if isinstance(system := fit.point.system, TickSystem):
        # Cox's partial likelihood, with each baseline spread evenly over the window
        rates = (
            fit.point.of_events(events, sample.z)
            * sample.event_weights()
            * sample.directions(events)
        )
        level = sample.totals[0][events.sender] if spec.baseline == "sender" else events.total
        rates *= level / (whole.length * system.totals[system.rates.risk.of_events])
    value = events.weighted(np.log(rates)).sum() - events.total
    if sample.axis.stepped:
        keys = [sample.pair_keys(events.sender, events.receiver), events.time]
        counts = pd.Series(events.weighted(np.ones(len(events)))).groupby(keys).sum()
        value -= special.gammaln(counts + 1).sum()
    n_effects = replace(sample, effects=system.effects).n_effects
    if sample.ties:  # they leave only how much more a node sends than it receives, if that
        has_direction = sample.ties == "dyad" and bool(sample.sides) and not sample.undirected
        n_nodes = np.count_nonzero(sum(sample.totals)) if has_direction else 1
        n_effects = len(Ties.of(sample)) + int(n_nodes) - 1
    return Likelihood(float(value) if fit.converged else np.nan, n_effects + sample.n_terms)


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


def _part(sample: Sample, design: PairDesign, pieces: Array, events: Array) -> Sample:
    """The sample with only the marked pieces at risk, and their events."""
    design = replace(design, pieces=replace(design.pieces, weight=design.pieces.weight * pieces))
    return replace(sample.with_events(events), design=design)


def _fold_scores(
    sample: Sample, numbers: range, spec: Spec, folds: Folds, keys: Array, baseline: str
) -> Iterator[tuple[Array, Array, Forecast]]:
    design = sample.design.refine(folds.senders, folds.receivers)
    of_pieces, of_keys = folds.of_pieces(design), folds.of_pairs(*np.divmod(keys, sample.shape[1]))
    of_events = folds.of_pairs(sample.events.sender, sample.events.receiver)
    for fold in numbers:
        training = _part(sample, design, of_pieces != fold, of_events != fold)
        held_out = _part(sample, design, of_pieces == fold, rows := of_events == fold)
        cells = [Interval.whole(sample.axis)] if spec.is_static else fitted_cells(training, spec)
        listed = of_keys == fold
        yield rows, listed, forecast(training, held_out, cells, spec, keys[listed], baseline)


@dataclass(frozen=True)
class HeldOut:
    """The held-out log-likelihood, and the units' influences on it. It omits `n_failed` fits."""

    total: float
    n_failed: int
    tally: type[Tally]
    units: list[tuple[Units, UnitInfluences]]

    def difference_error(self, other: HeldOut, sample: Sample) -> float:
        """The standard error of its difference from another fit's, on the same events."""
        tally = max(self, other, key=lambda x: len(x.tally.kinds)).tally(sample, 1)
        for (units, own), (_, others) in zip(self.units, other.units, strict=True):
            tally.add(units, own + others.mapped(np.negative))
        variance = tally.matrix()[0, 0] - (self.total - other.total) ** 2 / sample.n_dyads
        return float(np.sqrt(max(variance, 0)))


def held_out_likelihood(workers: Workers, spec: Spec, folds: Folds, baseline: str) -> HeldOut:
    """Refit without each fold, at the same bandwidths and uncorrected, and score that fold."""
    spec = replace(spec, method="profile", bias_correction=False, control=Control(tol=1e-3))
    sample: Sample = workers.shared
    of_events = sample.dyad_keys(sample.events.sender, sample.events.receiver)
    keys, weights = listed_dyads(sample, of_events)
    logs, means = np.zeros((1, len(of_events))), np.zeros((1, len(keys)))
    parts = workers.map(
        _fold_scores, range(folds.count), "Held-out fits", spec, folds, keys, baseline
    )
    for rows, listed, found in parts:
        logs[0, rows], means[0, listed] = found.logs, found.by_dyad
    sums = Groups(np.searchsorted(keys, of_events), len(keys)).sum(logs)
    units = [(Units("dyad", weights), UnitInfluences(sums, means))]
    for kind, unit in sets_of_events(sample, slice(0, len(of_events)), ByGroups.kinds):
        units.append((kind, UnitInfluences(unit.sum(logs))))
    return HeldOut(
        logs.sum() - sum(found.expected for _, _, found in parts),
        sum(found.n_failed for _, _, found in parts),
        ByGroups if spec.by_groups else Tally,
        units,
    )
