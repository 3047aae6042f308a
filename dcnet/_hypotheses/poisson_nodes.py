"""The node tests under Poisson noise: deviance residuals of counts, against draws from the null.

Events are counted in equal cells of time, and a kernel becomes a weight for each cell. Draws
keep the totals that the null leaves free, so the tests hold however thin the nodes are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._base.parallel import Workers
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._hypotheses.cells import Cells, resolving_count
from dcnet._hypotheses.maxima import Evidence, deviances, draw_maxima
from dcnet._hypotheses.null_fits import fit_constant_nodes, fits_if_alike, side_counts
from dcnet._pairs.rates import PairMatrix

FEWEST_CELLS = 10


def _observed(sample: Sample, cells: Cells, side: int) -> Array:
    """The events of each node, cells by nodes."""
    counts = []
    for cell in cells.intervals:
        margins = sample.local(cell).margins
        counts.append(side_counts(sample, cell, (margins.rows, margins.columns), side))
    return np.round(counts)


def _cell_weights(sample: Sample, spec: Spec, times: Array, cells: Cells) -> Array:
    """The kernels' masses, times by cells."""
    edges = np.append([cell.start for cell in cells.intervals], sample.window[1])
    return np.array(
        [np.diff(spec.for_nodes(time, sample.axis).cumulative(edges)) for time in times]
    )


def _with_sum(values: Array, count: int) -> Array:
    return np.column_stack([values, values[:, :count].sum(axis=1)]) if count else values


@dataclass(frozen=True)
class _Null:
    """Multinomial counts, cells by nodes, given each node's total or each cell's.

    `expected` and `scale`, windows by nodes, are the mean of the weighted counts and twice the
    mean over the variance. The first `n_summed` nodes are tested together too, in a last column.
    """

    totals: Array
    shares: Array
    by_node: bool
    weights: Array
    expected: Array
    scale: Array
    n_summed: int

    @classmethod
    def of(
        cls, counts: Array, fitted: Array, weights: Array, by_node: bool, n_summed: int = 0
    ) -> _Null:
        axis = 0 if by_node else 1
        totals, fitted = counts.sum(axis=axis, keepdims=True), np.maximum(fitted, 0)
        shares = fitted * reciprocal(fitted.sum(axis=axis, keepdims=True))
        expected, poisson = weights @ (totals * shares), weights**2 @ (totals * shares)
        fixed = expected**2 * reciprocal(totals) if by_node else weights**2 @ (totals * shares**2)
        variance = (poisson - fixed) * (poisson - fixed > 1e-8 * poisson)
        shares = np.ascontiguousarray(shares.T if by_node else shares)
        expected, variance = _with_sum(expected, n_summed), _with_sum(variance, n_summed)
        scale = 2 * expected * reciprocal(variance)
        return cls(
            totals.ravel().astype(np.int64), shares, by_node, weights, expected, scale, n_summed
        )

    def weighted(self, counts: Array) -> Array:
        return _with_sum(self.weights @ counts, self.n_summed)

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        maxima = np.empty(count)
        for k in range(count):
            counts = rng.multinomial(self.totals, self.shares).astype(float)
            weighted = self.weighted(counts.T if self.by_node else counts)
            maxima[k] = deviances(weighted, self.expected, self.scale).max()
        return np.sqrt(np.maximum(maxima, 0))


def poisson_node_trend(
    workers: Workers,
    sample: Sample,
    times: Array,
    spec: Spec,
    relative: bool,
    n_boot: int,
    rng: np.random.Generator,
) -> Evidence | None:
    """Test that node effects are constant, and unless `relative` the level too."""
    cells = Cells.equal(sample, resolving_count(sample, spec, spec.h_nodes, FEWEST_CELLS))
    if (fit := fit_constant_nodes(sample, cells, spec, relative)) is None:
        return None
    sides, fitted = sample.sides or (-1,), []
    for k, cell in enumerate(cells.intervals):
        mass = fit.mass(k) * cell.roughness
        sums = fit.nodes.margins(PairMatrix(cell.design(sample.design).index, mass))
        fitted.append(np.concatenate([side_counts(sample, cell, sums, side) for side in sides]))
    observed = [_observed(sample, cells, side) for side in sides]
    counts, weights = np.hstack(observed), _cell_weights(sample, spec, times, cells)
    sizes = [part.shape[1] for part in observed]
    n_summed = sizes[0] if sample.sides and not relative else 0
    null = _Null.of(counts, np.array(fitted), weights, True, n_summed)
    side, item = np.repeat(sides, sizes), np.concatenate([np.arange(n) for n in sizes])
    if n_summed:
        side, item = np.append(side, -1), np.append(item, 0)
    draws = draw_maxima(workers, null, counts.size, n_boot, rng)
    weighted = null.weighted(counts)
    return Evidence.of_counts(weighted, null.expected, null.scale, times, side, item, draws)


def poisson_heterogeneity(
    workers: Workers,
    sample: Sample,
    times: Array,
    spec: Spec,
    side: int,
    n_boot: int,
    rng: np.random.Generator,
    whole_window: bool,
) -> Evidence:
    """Test that one side's nodes share one effect, at the times and perhaps over the window."""
    count = 1 if spec.is_static else resolving_count(sample, spec, spec.h_nodes, FEWEST_CELLS)
    cells, no_history = Cells.equal(sample, count), np.zeros(sample.n_terms, dtype=bool)
    fits = workers.map(fits_if_alike, cells.intervals, "Null fit", spec, side, no_history)
    fitted = np.array([fit.counts for fit in fits])
    failed = np.isnan(fitted).any(axis=1)
    counts = _observed(sample, cells, side) * ~failed[:, None]
    times = times[:0] if spec.is_static else times
    weights = _cell_weights(sample, spec, times, cells).reshape(-1, count)
    if whole_window or spec.is_static:
        weights, times = np.vstack([np.ones(count), weights]), np.append(np.nan, times)
    null = _Null.of(counts, np.nan_to_num(fitted), weights, by_node=False)
    n, draws = sample.shape[side], draw_maxima(workers, null, counts.size, n_boot, rng)
    return Evidence.of_counts(
        weights @ counts,
        null.expected,
        null.scale,
        times,
        np.full(n, side),
        np.arange(n),
        draws,
        int(failed.sum()),
    )
