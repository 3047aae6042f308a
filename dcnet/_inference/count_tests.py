"""The default node tests: deviance residuals of weighted counts, against counts from the null.

Events are counted in equal cells of time, and a kernel becomes a weight for each cell. Draws
keep the totals that the null leaves free, so the tests hold however thin the nodes are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dcnet._design.projection import reciprocal
from dcnet._estimation.kernels import cell_edges, intervals
from dcnet._estimation.sample import Sample
from dcnet._estimation.spec import Spec
from dcnet._inference.maxima import Evidence, draw_maxima
from dcnet._inference.null_fits import expected_if_alike, expected_if_constant, observed_counts
from dcnet._parallel import Workers
from dcnet._typing import Array

_FEWEST_CELLS, _MOST_CELLS = 10, 25


def n_test_cells(sample: Sample, spec: Spec, width: float) -> int:
    """How many cells resolve a kernel of this width: each about two standard deviations."""
    wanted = math.ceil(sample.length / (2 * spec.spread * width) - 1e-6)
    return min(max(wanted, _FEWEST_CELLS), _MOST_CELLS)


def _cell_weights(sample: Sample, spec: Spec, times: Array, edges: Array) -> Array:
    """The kernels' masses, times by cells."""
    return np.array(
        [np.diff(spec.for_nodes(time, sample.window).cumulative(edges)) for time in times]
    )


@dataclass(frozen=True)
class _Null:
    """Multinomial counts, cells by nodes, given each node's total or each cell's.

    `expected` and `scale`, windows by nodes, are the mean of the weighted counts and twice the
    mean over the variance.
    """

    totals: Array
    shares: Array
    by_node: bool
    weights: Array
    expected: Array
    scale: Array

    @classmethod
    def of(cls, counts: Array, fitted: Array, weights: Array, by_node: bool) -> _Null:
        axis = 0 if by_node else 1
        totals, fitted = counts.sum(axis=axis, keepdims=True), np.maximum(fitted, 0)
        shares = fitted * reciprocal(fitted.sum(axis=axis, keepdims=True))
        expected, poisson = weights @ (totals * shares), weights**2 @ (totals * shares)
        fixed = expected**2 * reciprocal(totals) if by_node else weights**2 @ (totals * shares**2)
        variance = (poisson - fixed) * (poisson - fixed > 1e-8 * poisson)
        shares = np.ascontiguousarray(shares.T if by_node else shares)
        return cls(
            totals.ravel(), shares, by_node, weights, expected, 2 * expected * reciprocal(variance)
        )

    def deviances(self, counts: Array) -> Array:
        """Squared deviance residuals, windows by nodes, for counts or a stack of them."""
        weighted = self.weights @ counts
        ratio = weighted * reciprocal(self.expected)
        deviances = np.log(np.maximum(ratio, 1e-300, out=ratio), out=ratio)
        deviances -= 1
        deviances *= weighted
        deviances += self.expected
        deviances *= self.scale
        return deviances

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        maxima = np.empty(count)
        for k in range(count):
            counts = rng.multinomial(self.totals, self.shares).astype(float)
            maxima[k] = self.deviances(counts.T if self.by_node else counts).max()
        return np.sqrt(np.maximum(maxima, 0))

    def evidence(
        self, counts: Array, side: Array, item: Array, draws: Array, omitted: int = 0
    ) -> Evidence:
        deviances = np.maximum(self.deviances(counts.astype(float)), 0)
        statistic = np.where(self.scale.any(axis=0), np.sqrt(deviances.max(axis=0)), np.nan)
        return Evidence(statistic, deviances.argmax(axis=0)[None], side, item, draws, omitted)


def node_trend(
    workers: Workers,
    sample: Sample,
    times: Array,
    spec: Spec,
    n_boot: int,
    rng: np.random.Generator,
) -> Evidence | None:
    """Test that node effects, level included, are constant. None if the null fit fails."""
    edges = cell_edges(sample.window, n_test_cells(sample, spec, spec.h_nodes))
    cells, sides = intervals(edges, sample.window), sample.sides or (-1,)
    with np.errstate(over="ignore", invalid="ignore"):
        fitted = expected_if_constant(sample, cells, spec, sides)
    if fitted is None:
        return None
    counts = np.hstack([observed_counts(sample, cells, side) for side in sides])
    null = _Null.of(
        counts, np.hstack(fitted), _cell_weights(sample, spec, times, edges), by_node=True
    )
    sizes = [part.shape[1] for part in fitted]
    side, item = np.repeat(sides, sizes), np.concatenate([np.arange(n) for n in sizes])
    return null.evidence(counts, side, item, draw_maxima(workers, null, counts.size, n_boot, rng))


def heterogeneity(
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
    edges = cell_edges(
        sample.window, 1 if spec.is_static else n_test_cells(sample, spec, spec.h_nodes)
    )
    cells = intervals(edges, sample.window)
    fitted = np.array(workers.map(expected_if_alike, cells, "Null fit", spec, side))
    failed = np.isnan(fitted).any(axis=1)
    counts = observed_counts(sample, cells, side) * ~failed[:, None]
    weights = _cell_weights(sample, spec, times, edges)
    if spec.is_static:
        weights = np.ones((1, 1))
    elif whole_window:
        weights = np.vstack([np.ones(len(cells)), weights])
    null = _Null.of(counts, np.nan_to_num(fitted), weights, by_node=False)
    n, draws = sample.shape[side], draw_maxima(workers, null, counts.size, n_boot, rng)
    evidence = null.evidence(counts, np.full(n, side), np.arange(n), draws, int(failed.sum()))
    evidence.when[:] -= whole_window or spec.is_static
    return evidence
