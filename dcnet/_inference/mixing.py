"""How much more than chance each two groups meet: the log of observed over expected events.

A *block* is the pairs from one group to another. The expected events come from the model
without the terms that use the groups, with everything else refitted.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.arrays import Arrays
from dcnet._base.groups import Groups, reciprocal
from dcnet._base.parallel import Workers
from dcnet._estimation.pooled import pooling_kernels
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.effects import Absorbed, BySide, Fitted
from dcnet._fitting.kernels import Kernel, Weighting
from dcnet._fitting.leverage import Shares
from dcnet._fitting.sample import Local, Sample
from dcnet._fitting.solver import Solution, Start
from dcnet._fitting.spec import MIN_TERM_EVENTS, Spec
from dcnet._pairs.rates import PairMatrix
from dcnet._variance.influence import UnitInfluences
from dcnet._variance.tally import tally_for
from dcnet._variance.units import Listed, list_units

_BALANCING_ROUNDS = 30


@dataclass(frozen=True)
class Mixing(Arrays):
    """Arrays by block, receivers' groups fastest, perhaps with a leading axis of times."""

    estimate: Array
    std_err: Array
    df: Array
    n_eff: Array

    @classmethod
    def unknown(cls, size: int) -> Mixing:
        estimate, std_err, df, n_eff = np.full((4, size), np.nan)
        return cls(estimate, std_err, df, n_eff)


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

    def margins(self, fitted: Fitted, matrix: PairMatrix) -> BySide:
        """Each sender's total with each group of receivers, and each receiver's with senders'."""
        return self._rows(fitted, matrix), fitted.v * matrix.column_sums(
            fitted.u * self.senders.marks.T
        )

    def _rows(self, fitted: Fitted, matrix: PairMatrix) -> Array:
        return fitted.u * matrix.row_sums(fitted.v * self.receivers.marks.T)

    def totals(self, fitted: Fitted, matrix: PairMatrix) -> Array:
        return self.senders.sum(self._rows(fitted, matrix)).T.ravel()


@dataclass(frozen=True)
class _Part:
    """One weighting's share. An event adds what is `absorbed`, and ``slopes @ z``, to `expected`.

    `drift` is what the null expects of the smoothing correction. Residuals come from the full fit,
    `balanced` together with the blocks' `factors`.
    """

    weighting: Weighting
    observed: Array
    counted: Array
    expected: Array
    drift: Array
    absorbed: Absorbed
    slopes: Array
    balanced: Fitted
    factors: Array
    shares: Shares


def _regress_blocks(blocks: Blocks, null: Solution) -> tuple[Absorbed, Array]:
    """The blocks' indicators, fitted on the node effects and the terms of the null."""
    point, projection, matrix = null.point, null.projection, null.point.rates.matrix
    rows, columns = blocks.margins(point, matrix)
    rows = (blocks.senders.marks.T[:, None] * rows).reshape(blocks.size, -1)
    columns = (columns[:, None] * blocks.receivers.marks.T).reshape(blocks.size, -1)
    a, b = point.system.solve(rows, columns, tolerance=1e-8)
    cross = -projection.against((rows, columns)).T
    for k, marks in enumerate(blocks.receivers.marks.T):
        sums = point.u * point.rates.z_matrix.row_sums(point.v * marks)
        cross[k :: blocks.receivers.size] += blocks.senders.sum(sums).T
    slopes = cross @ null.spectrum.inverse
    return Absorbed(a - slopes @ projection.a, b - slopes @ projection.b), slopes


def _drift(
    blocks: Blocks, null: Solution, kernel: Kernel, absorbed: Absorbed, slopes: Array
) -> Array:
    """The blocks' corrected totals less their regression's. Only a fixed design makes that zero."""
    rates = kernel.corrected.rates(null.point.rates.design, null.gamma)
    explained = absorbed.against(null.margins(rates.matrix)) + slopes @ null.total(rates.z_matrix)
    return blocks.totals(null, rates.matrix) - explained


def _balance(
    sample: Sample, blocks: Blocks, full: Solution, local: Local, observed: Array
) -> tuple[Fitted, Array]:
    """Scale the fitted rates until they also give the blocks' observed events."""
    matrix, fitted = full.point.rates.matrix, full.point.bare()
    factors, targets = np.ones(blocks.size), (local.margins.rows, local.margins.columns)
    for _ in range(_BALANCING_ROUNDS):
        previous, factors = factors, observed * reciprocal(blocks.totals(fitted, matrix))
        if np.abs(factors - previous) @ observed <= 1e-4 * factors @ observed:
            break
        table = factors.reshape(blocks.senders.size, -1)
        by_node = blocks.senders.spread(table.T), blocks.receivers.spread(table)
        for side in (0, 1) if sample.effects == "both" else sample.sides:
            sums = (blocks.margins(fitted, matrix)[side] * by_node[side]).sum(axis=0)
            fitted = fitted.scaled(side, targets[side] * reciprocal(sums))
    return fitted, factors


def _symmetric(sample: Sample, blocks: Blocks, values: Array) -> Array:
    """Average each block with its mirror image, if the network is undirected."""
    if not sample.undirected:
        return values
    return (values + values[np.arange(blocks.size).reshape(blocks.senders.size, -1).T.ravel()]) / 2


def _parts(
    sample: Sample, weightings: list[Weighting], spec: Spec, blocks: Blocks, corrects: bool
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
        (absorbed, slopes), drift = _regress_blocks(blocks, null), np.zeros(blocks.size)
        if corrects and isinstance(weighting, Kernel) and sample.design.varies:
            drift = _drift(blocks, null, weighting, absorbed, slopes)
        balanced, factors = _balance(sample, blocks, full, local, observed)
        expected, shares = blocks.totals(null, null.point.rates.matrix), full.point.system.shares()
        yield _Part(
            weighting,
            observed,
            counted,
            expected,
            drift,
            absorbed,
            slopes,
            balanced,
            factors,
            shares,
        )


def _influences(
    block: Listed, blocks: Blocks, part: _Part, totals: tuple[Array, Array], corrects: bool
) -> UnitInfluences:
    """The units' influences on the log ratios, given one over the observed and expected totals."""
    (per_observed, per_expected), plain = totals, part.weighting
    weighting = plain.corrected if corrects and isinstance(plain, Kernel) else plain

    lowered = -per_expected[:, None]
    absorbed = Absorbed(part.absorbed.a * lowered, part.absorbed.b * lowered)

    def influence(i: Array, j: Array, mass: Array, first: Array) -> Array:
        """`first` has the mass times each term that the null keeps."""
        values = absorbed.of_pairs(i, j)
        values *= mass
        if len(first):
            values += (part.slopes * lowered) @ first
        own = blocks.of_pairs(i, j).listed()
        values[own, np.arange(len(i))] += mass * per_observed[own]
        return values

    events = block.events[rows := plain.rows(block.events.time)]
    weights = events.weighted(weighting.weights(events.time))
    sums = block.sum(
        rows,
        influence(events.sender, events.receiver, weights, block.z[blocks.kept, rows] * weights),
    )
    if block.units.kind == "team":
        mass = block.sum(rows, events.weighted(plain.weights(events.time)))
        return UnitInfluences(sums, None, part.shares.of_teams(mass))
    means, leverage, gamma = np.zeros(sums.shape), None, part.balanced.gamma
    for i, j, all_pieces in block.directions():
        pieces, own = all_pieces.within(plain.needs), blocks.of_pairs(i, j)
        factors = part.balanced.factors(i, j) * own.spread(part.factors)
        if blocks.kept.any():
            mass, first = weighting.moments(pieces, gamma)
            means += influence(i, j, mass * factors, first[blocks.kept] * factors)
        else:
            means += influence(i, j, weighting.masses(pieces, gamma) * factors, np.empty(0))
        mass = plain.masses(pieces, gamma) * factors
        one = replace(part.shares.leverage(i, j, mass), terms=mass * own.spread(per_observed))
        leverage = leverage + one
    return UnitInfluences(sums, means, leverage)


def _mixing(
    sample: Sample, spec: Spec, blocks: Blocks, parts: list[_Part], per_event: float, corrects: bool
) -> Mixing:
    """Join the parts. `per_event` turns their weighted counts into effective ones."""
    if not parts:
        return replace(Mixing.unknown(blocks.size), n_eff=np.zeros(blocks.size))
    observed, counted, expected, drift = np.sum(
        [(part.observed, part.counted, part.expected, part.drift) for part in parts], axis=0
    )
    n_eff = counted * per_event
    if sample.undirected:  # a block between two groups shares its events with its mirror image
        n_eff *= 2 - np.eye(blocks.senders.size).ravel()
    known = (n_eff >= MIN_TERM_EVENTS - 1e-9) & (expected > 0)
    totals = reciprocal(observed) * known, reciprocal(expected) * known
    tally = tally_for(sample, spec, blocks.size)
    estimate = np.log(np.where(known, observed * totals[1], np.nan)) - drift * totals[1]
    for block in list_units(sample, tally.kinds, 32 * blocks.size):
        each = (_influences(block, blocks, part, totals, corrects) for part in parts)
        found = sum(each, next(each)).mapped(partial(_symmetric, sample, blocks))
        estimate += (corrects and block.units.kind == tally.kinds[0]) * found.sums.sum(axis=1)
        tally.add(block.units, found if spec.small_sample else replace(found, leverage=None))
    covariance = tally.covariance()
    std_err, df = np.where(known, [np.sqrt(np.diag(covariance.matrix)), covariance.df], np.nan)
    return Mixing(estimate, std_err, df, n_eff)


def mixing_path(
    sample: Sample, times: Array, spec: Spec, blocks: Blocks
) -> Iterator[Mixing | None]:
    """The mixing at each time; None where the solver fails."""
    weightings = [spec.for_coefficients(time, sample.axis) for time in times]
    for weighting, part in zip(
        weightings, _parts(sample, weightings, spec, blocks, spec.bias_correction), strict=True
    ):
        if part is None and sample.local(weighting).margins.total > 0:
            yield None
            continue
        kernel = weighting if spec.bias_correction and isinstance(weighting, Kernel) else None
        per_event = (1 if kernel is None else kernel.edge_discount) / weighting.roughness
        yield _mixing(sample, spec, blocks, [part] if part else [], per_event, kernel is not None)


def pooled_mixing(workers: Workers, sample: Sample, spec: Spec, blocks: Blocks) -> Mixing | None:
    """The mixing over the kernels of the pooled fit; None if the solver fails."""
    kernels = [k for k in pooling_kernels(sample, spec) if sample.local(k).margins.total > 0]
    parts = [part for part in workers.map(_parts, kernels, "Mixing", spec, blocks, False) if part]
    if len(parts) < len(kernels):
        return None
    per_event = sample.events.total / sample.unit / sum(part.counted.sum() for part in parts)
    return _mixing(sample, spec, blocks, parts, per_event, False)
