"""How much more than chance each two groups meet: the log of observed over expected events.

A *block* is the pairs from one group to another. The expected events come from the model
without the terms that use the groups, with everything else refitted.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._base.parallel import Workers
from dcnet._estimation.pooled import pooling_kernels
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.kernels import Kernel, Weighting
from dcnet._fitting.sample import Local, Sample
from dcnet._fitting.solver import Solution, Start
from dcnet._fitting.spec import MIN_TERM_EVENTS, Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.system import reciprocal
from dcnet._pairs.rates import PairMatrix
from dcnet._variance.leverage import Leverage
from dcnet._variance.units import Errors, Tally, Units, list_units

_BALANCING_ROUNDS = 30


@dataclass(frozen=True)
class Mixing:
    """Arrays by block, receivers' groups fastest, perhaps with a leading axis of times."""

    estimate: Array
    std_err: Array
    df: Array
    n_eff: Array

    @classmethod
    def unknown(cls, size: int) -> Mixing:
        return cls(*np.full((4, size), np.nan))

    @classmethod
    def stack(cls, parts: list[Mixing]) -> Mixing:
        return cls(*(np.array([getattr(part, f.name) for part in parts]) for f in fields(cls)))


@dataclass(frozen=True)
class Blocks:
    """The group of each sender and each receiver, and the terms that do not use them."""

    senders: Groups
    receivers: Groups
    kept: Array

    @property
    def size(self) -> int:
        return self.senders.size * self.receivers.size

    def of_pairs(self, i: Array, j: Array) -> Groups:
        return Groups(self.senders[i] * self.receivers.size + self.receivers[j], self.size)

    def row_sums(self, matrix: PairMatrix, v: Array) -> Array:
        """Each sender's sum over each group of receivers."""
        return matrix.row_sums(v * self.receivers.marks.T)

    def column_sums(self, matrix: PairMatrix, u: Array) -> Array:
        return matrix.column_sums(u * self.senders.marks.T)

    def totals(self, matrix: PairMatrix, u: Array, v: Array) -> Array:
        return self.senders.sum(u * self.row_sums(matrix, v)).T.ravel()


@dataclass(frozen=True)
class _Part:
    """One weighting's share. An event adds ``a[:, i] + b[:, j] + slopes @ z`` to `expected`.

    Residuals come from the full fit at `gamma`, balanced to u, v and the blocks' `factors`.
    """

    weighting: Weighting
    observed: Array
    counted: Array
    expected: Array
    a: Array
    b: Array
    slopes: Array
    gamma: Array
    u: Array
    v: Array
    factors: Array
    per_row: Array
    per_column: Array


def _regress_blocks(blocks: Blocks, null: Solution) -> tuple[Array, Array, Array]:
    """The blocks' indicators, fitted on the node effects and the terms of the null."""
    point, projection = null.point, null.projection
    matrix, z_matrix, u, v = point.rates.matrix, point.rates.z_matrix, point.u, point.v
    rows = blocks.senders.marks.T[:, None] * (u * blocks.row_sums(matrix, v))
    columns = (v * blocks.column_sums(matrix, u))[:, None] * blocks.receivers.marks.T
    rows, columns = rows.reshape(blocks.size, -1), columns.reshape(blocks.size, -1)
    a, b = point.system.solve(rows, columns, tolerance=1e-8)
    cross = -(rows @ projection.a.T + columns @ projection.b.T)
    for k, values in enumerate(z_matrix.values):
        cross[:, k] += blocks.totals(PairMatrix(matrix.index, values), u, v)
    slopes = cross @ Spectrum(projection.information, point.system.rows.sum()).inverse
    return a - slopes @ projection.a, b - slopes @ projection.b, slopes


def _balance(
    sample: Sample, blocks: Blocks, full: Solution, local: Local, observed: Array
) -> tuple[Array, Array, Array]:
    """Scale the fitted rates until they also give the blocks' observed events."""
    matrix, u, v = full.point.rates.matrix, full.point.u, full.point.v
    factors = np.ones((blocks.senders.size, blocks.receivers.size))
    for _ in range(_BALANCING_ROUNDS):
        previous = factors
        factors = (observed * reciprocal(blocks.totals(matrix, u, v))).reshape(factors.shape)
        if np.abs(factors - previous).ravel() @ observed <= 1e-4 * factors.ravel() @ observed:
            break
        if sample.effects in ("both", "sender"):
            sums = blocks.row_sums(matrix, v) * blocks.senders.spread(factors.T)
            u = local.margins.rows * reciprocal(sums.sum(axis=0))
        if sample.effects in ("both", "receiver"):
            sums = blocks.column_sums(matrix, u) * blocks.receivers.spread(factors)
            v = local.margins.columns * reciprocal(sums.sum(axis=0))
    return u, v, factors.ravel()


def _symmetric(sample: Sample, blocks: Blocks, values: Array) -> Array:
    """Average each block with its mirror image, if the network is undirected."""
    if not sample.undirected:
        return values
    return (values + values[np.arange(blocks.size).reshape(blocks.senders.size, -1).T.ravel()]) / 2


def _parts(
    sample: Sample, weightings: list[Weighting], spec: Spec, blocks: Blocks
) -> Iterator[_Part | None]:
    """None where there are no events, or a fit fails."""
    reduced = sample.with_terms(blocks.kept)
    starts: list[Start | None] = [None, None]
    for weighting in weightings:
        local = sample.local(weighting)
        if local.margins.total == 0:
            yield None
            continue
        without = replace(local, margins=replace(local.margins, z=local.margins.z[blocks.kept]))
        full, null = (
            solve_local(*problem, start, spec)
            for problem, start in zip([(sample, local), (reduced, without)], starts, strict=True)
        )
        if not (full.converged and null.converged):
            yield None
            continue
        starts, events = [full.start(), null.start()], local.events
        observed, counted = (
            _symmetric(sample, blocks, blocks.of_pairs(events.sender, events.receiver).sum(weights))
            for weights in (events.weighted(local.weights), sample.counted(local))
        )
        yield _Part(
            weighting,
            observed,
            counted,
            blocks.totals(null.point.rates.matrix, null.u, null.v),
            *_regress_blocks(blocks, null),
            full.point.gamma,
            *_balance(sample, blocks, full, local, observed),
            *full.point.system.per_fitted_total(),
        )


def _errors(
    units: Units, blocks: Blocks, part: _Part, totals: tuple[Array, Array], corrects: bool
) -> Errors:
    """The units' influences on the log ratios, given one over the observed and expected totals."""
    (per_observed, per_expected), weighting = totals, part.weighting
    kernel = weighting if corrects and isinstance(weighting, Kernel) else None

    def influence(i: Array, j: Array, mass: Array, first: Array) -> Array:
        values = (gather(part.a, i) + gather(part.b, j)) * mass + part.slopes @ first[blocks.kept]
        values *= -per_expected[:, None]
        own = blocks.of_pairs(i, j).listed()
        values[own, np.arange(len(i))] += mass * per_observed[own]
        return values

    rows, events, weights = units.weigh(weighting)
    weights = weights * (1 if kernel is None else kernel.correction(events.time))
    of_events = influence(events.sender, events.receiver, weights, gather(units.z, rows) * weights)
    sums = Groups(units.unit[rows], len(units.i)).sum(of_events)
    means, leverage = np.zeros(sums.shape), None
    for i, j, all_pieces in units.directions():
        pieces, own = all_pieces.within(weighting.needs), blocks.of_pairs(i, j)
        rates = np.exp(part.gamma @ pieces.z) * pieces.owner.spread(
            part.u[i] * part.v[j] * own.spread(part.factors)
        )
        mass = pieces.owner.sum(rates * weighting.exposure(pieces))
        rates *= (weighting.exposure if kernel is None else kernel.corrected_exposure)(pieces)
        means += influence(i, j, pieces.owner.sum(rates), pieces.owner.sum(pieces.z * rates))
        one = Leverage.of_pairs(mass, part.per_row[i], part.per_column[j])
        one = replace(one, terms=mass * own.spread(per_observed))
        leverage = one if leverage is None else leverage + one
    return Errors(sums, means, leverage)


def _mixing(
    sample: Sample, spec: Spec, blocks: Blocks, parts: list[_Part], per_event: float, corrects: bool
) -> Mixing:
    """Join the parts. `per_event` turns their weighted counts into effective ones."""
    if not parts:
        return replace(Mixing.unknown(blocks.size), n_eff=np.zeros(blocks.size))
    observed, counted, expected = (
        np.sum([getattr(part, name) for part in parts], axis=0)
        for name in ("observed", "counted", "expected")
    )
    n_eff = counted * per_event
    if sample.undirected:  # a block between two groups shares its events with its mirror image
        n_eff *= 2 - np.eye(blocks.senders.size).ravel()
    known = (n_eff >= MIN_TERM_EVENTS - 1e-9) & (expected > 0)
    totals = reciprocal(observed) * known, reciprocal(expected) * known
    tally = Tally(sample, blocks.size, spec.cov_type == "node")
    estimate = np.log(np.where(known, observed * totals[1], np.nan))
    for units in list_units(sample, spec.cov_type, 8 * blocks.size):
        each = (_errors(units, blocks, part, totals, corrects) for part in parts)
        errors = sum(each, next(each))
        sums, means = (_symmetric(sample, blocks, x) for x in (errors.sums, errors.means))
        estimate += corrects * sums.sum(axis=1)
        tally.add_errors(units, Errors(sums, means, errors.leverage if spec.small_sample else None))
    covariance = tally.covariance(spec.small_sample, spec.cov_type == "node")
    std_err, df = np.where(known, [np.sqrt(np.diag(covariance.matrix)), covariance.df], np.nan)
    return Mixing(estimate, std_err, df, n_eff)


def mixing_path(
    sample: Sample, times: Array, spec: Spec, blocks: Blocks
) -> Iterator[Mixing | None]:
    """The mixing at each time; None where the solver fails."""
    weightings = [spec.for_coefficients(time, sample.axis) for time in times]
    for weighting, part in zip(weightings, _parts(sample, weightings, spec, blocks), strict=True):
        if part is None and sample.local(weighting).margins.total > 0:
            yield None
            continue
        kernel = weighting if spec.bias_correction and isinstance(weighting, Kernel) else None
        per_event = (1 if kernel is None else kernel.edge_discount) / weighting.roughness
        yield _mixing(sample, spec, blocks, [part] if part else [], per_event, kernel is not None)


def pooled_mixing(workers: Workers, sample: Sample, spec: Spec, blocks: Blocks) -> Mixing | None:
    """The mixing over the kernels of the pooled fit; None if the solver fails."""
    kernels = [k for k in pooling_kernels(sample, spec) if sample.local(k).margins.total > 0]
    parts = [part for part in workers.map(_parts, kernels, "Mixing", spec, blocks) if part]
    if len(parts) < len(kernels):
        return None
    per_event = sample.events.total / sample.unit / sum(part.counted.sum() for part in parts)
    return _mixing(sample, spec, blocks, parts, per_event, False)
