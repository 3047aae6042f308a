"""The paper's Wald-type maximum statistics, with one normal multiplier a pair."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, reciprocal
from dcnet._base.parallel import Workers
from dcnet._estimation.curves import Curves
from dcnet._estimation.snapshot import snapshots
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import MIN_NODE_EVENTS, Spec
from dcnet._hypotheses.maxima import (
    Evidence,
    draw_maxima,
    gaps_by_node,
    largest_change,
    largest_changes,
    largest_gaps,
    normal_draws,
    precision_of,
)
from dcnet._variance.influence import Influence


@dataclass(frozen=True)
class _Linearised:
    """The effects of one side at one time, as the paper's matrix S treats them.

    Thin nodes have NaN effects. `loadings`, nodes by pairs, turns multipliers into errors.
    `shared` is the covariance with the reference receiver.
    """

    effects: Array
    variances: Array
    loadings: sparse.csr_matrix
    shared: Array


def _linearise(
    sample: Sample, times: Array, spec: Spec, reference: int
) -> Iterator[list[_Linearised] | None]:
    pairs = sample.ordered_pairs
    for snapshot in snapshots(sample, times, spec):
        if snapshot.nodes is None:
            yield None
            continue
        local, system = snapshot.local, snapshot.nodes.point.system
        events, effects = local.events, snapshot.log_effects(sample)
        counts = sample.node_counts(local)
        to_reference = (events.receiver == reference) * local.weights * system.per_column[reference]
        sides = []
        for side, (nodes, totals) in enumerate(
            ((events.sender, system.rows), (events.receiver, system.columns))
        ):
            share = local.weights * reciprocal(totals)[nodes]
            weights, shape = events.weighted(share), (len(totals), pairs.size)
            entries = weights.astype(np.float32), (nodes, pairs.listed()[local.rows])
            sides.append(
                _Linearised(
                    np.where(counts[side] >= MIN_NODE_EVENTS, effects[side], np.nan),
                    np.bincount(nodes, weights * share, len(totals)),
                    sparse.csr_matrix(entries, shape),
                    np.bincount(nodes, weights * to_reference, len(totals)),
                )
            )
        if sample.effects == "receiver":
            sides[1].effects[:] += effects[0][0]
        yield sides


def _fits(
    workers: Workers, sample: Sample, times: Array, spec: Spec, reference: int
) -> tuple[Array, list[list[_Linearised]]]:
    found = workers.map(_linearise, times, "Node effects", spec, reference)
    return np.flatnonzero([one is not None for one in found]), [
        one for one in found if one is not None
    ]


def _multipliers(n_pairs: int, count: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((n_pairs, count), dtype=np.float32)


@dataclass(frozen=True)
class _TrendSampler:
    loadings: list[sparse.csr_matrix]
    reference: int
    signs: Array
    precision: Array

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        multipliers = _multipliers(self.loadings[0].shape[1], count, rng)
        errors = np.array([matrix @ multipliers for matrix in self.loadings])
        if self.signs.any():
            errors += self.signs[:, None] * errors[:, self.reference, None]
        return largest_changes(errors, self.precision)


def trend_reference(sample: Sample, times: Array, spec: Spec) -> int:
    """The last node, as in the paper, or the busiest receiver if the last is thin at any time."""
    last = sample.shape[1] - 1
    for time in times:
        local = sample.local(spec.for_nodes(time, sample.axis))
        if sample.node_counts(local)[1][last] < MIN_NODE_EVENTS:
            return int(np.argmax(sample.totals[1]))
    return last


def paper_node_trend(
    workers: Workers,
    sample: Sample,
    times: Array,
    spec: Spec,
    n_boot: int,
    rng: np.random.Generator,
) -> Evidence | None:
    """The paper's T_eta. None without two fits."""
    reference = trend_reference(sample, times, spec)
    positions, fits = _fits(workers, sample, times, spec, reference)
    if len(fits) < 2:
        return None

    def joined(field: str) -> Array:
        return np.array(
            [np.concatenate([getattr(fit[s], field) for s in sample.sides]) for fit in fits]
        )

    sizes = [sample.shape[side] for side in sample.sides]
    side, item = np.repeat(sample.sides, sizes), np.concatenate([np.arange(n) for n in sizes])
    effects, variances = joined("effects"), joined("variances")
    signs, column = np.zeros(len(side), dtype=np.float32), sample.shape[0] + reference
    if sample.effects == "both":
        signs += 1 - 2 * side
        effects = effects + signs * effects[:, [column]]
        variances = variances + variances[:, [column]] + 2 * signs * joined("shared")
        effects[:, column] = np.nan
    variances[np.isnan(effects)] = np.nan
    first, second = np.triu_indices(len(fits), 1)
    precision = precision_of(variances[first] + variances[second])
    statistic, when, sign = largest_change(effects, precision)
    loadings = [sparse.vstack([fit[s].loadings for s in sample.sides], "csr") for fit in fits]
    sampler = _TrendSampler(loadings, column, signs, precision)
    draws = draw_maxima(workers, sampler, sample.ordered_pairs.size, n_boot, rng)
    return Evidence(
        statistic, times[positions[when]], sign, side, item, draws, len(times) - len(fits)
    )


@dataclass(frozen=True)
class _GapSampler:
    loadings: list[sparse.csr_matrix]
    variances: list[Array]

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        multipliers = _multipliers(self.loadings[0].shape[1], count, rng)
        parts = zip(self.loadings, self.variances, strict=True)
        return np.max([largest_gaps(matrix @ multipliers, v) for matrix, v in parts], axis=0)


def paper_heterogeneity(
    workers: Workers,
    sample: Sample,
    times: Array,
    spec: Spec,
    side: int,
    n_boot: int,
    rng: np.random.Generator,
) -> Evidence | None:
    """The paper's D_alpha or D_beta; the latter leaves out the last node, its reference."""
    n = sample.shape[side]
    positions, fits = _fits(workers, sample, times, spec, sample.shape[1] - 1)
    gaps, sampler = np.full((len(times), n), np.nan), _GapSampler([], [])
    for position, fit in zip(positions, fits, strict=True):
        nodes = np.flatnonzero(np.isfinite(fit[side].effects[: n - side]))
        if len(nodes) > 1:
            gaps[position, nodes] = gaps_by_node(
                fit[side].effects[nodes], fit[side].variances[nodes]
            )
            sampler.loadings.append(fit[side].loadings[nodes])
            sampler.variances.append(fit[side].variances[nodes])
    if not sampler.loadings:
        return None
    when = np.nan_to_num(np.abs(gaps), nan=-1).argmax(axis=0)
    gap = gaps[when, np.arange(n)]
    draws = draw_maxima(workers, sampler, sample.ordered_pairs.size, n_boot, rng)
    omitted = len(times) - len(sampler.loadings)
    return Evidence(
        np.abs(gap), times[when][None], np.sign(gap), np.full(n, side), np.arange(n), draws, omitted
    )


def paper_coefficient_trend(
    workers: Workers,
    sample: Sample,
    times: Array,
    spec: Spec,
    terms: Array,
    n_boot: int,
    rng: np.random.Generator,
) -> Evidence | None:
    """The largest standardised change of a term between two times. None without two fits."""
    curves = Curves.at(workers, times, spec)
    positions = np.flatnonzero([x.influence is not None for x in curves.readings])
    n_times, curves = (
        len(positions),
        replace(curves, readings=[curves.readings[k] for k in positions]),
    )
    if n_times < 2:
        return None
    covariances = curves.over_time(terms)
    params, variances = (
        curves.estimates.params[:, terms],
        np.diagonal(covariances, axis1=1, axis2=2).T,
    )
    first, second = np.triu_indices(n_times, 1)
    usable = np.isfinite(params[first] + params[second])
    precision = precision_of((variances[first] + variances[second]) * usable)
    statistic, when, sign = largest_change(params, precision)
    entries = (terms * n_times + np.arange(n_times)[:, None]).ravel()  # times by terms
    influences = [x.influence for x in curves.readings if x.influence is not None]
    covariance = _multiplier_covariance(sample, influences)[np.ix_(entries, entries)]
    draws = normal_draws(covariance, n_boot, rng).T.reshape(*params.shape, -1)
    maxima, sides = largest_changes(draws, precision), np.full(len(terms), -1)
    items, omitted = np.arange(len(terms)), len(times) - n_times
    return Evidence(statistic, times[positions[when]], sign, sides, items, maxima, omitted)


def _multiplier_covariance(sample: Sample, influences: list[Influence]) -> Array:
    """Given the data, the paper's draws, one normal multiplier a pair, have this covariance."""
    pairs = sample.ordered_pairs
    sums = np.empty((sample.n_terms, len(influences), pairs.size))
    for k, influence in enumerate(influences):
        local = sample.local(influence.weighting)
        zt = influence.absorbed.residualise(local.events, sample.z[:, local.rows])
        values = influence.of_events(zt, local.events.weighted(local.weights), local.events.time)
        sums[:, k] = Groups(pairs.listed()[local.rows], pairs.size).sum(values)
    rows = sums.reshape(-1, pairs.size)
    return rows @ rows.T
