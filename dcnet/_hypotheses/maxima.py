"""Maximum statistics and their resampled null distributions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._base.parallel import Workers

Sampler = Callable[[np.random.Generator, int], Array]


@dataclass(frozen=True)
class Evidence:
    """The largest statistic of each term or node, and draws of their maximum under the null.

    `when` has one row of times, where `sign` says above or below, or two, between which it says
    up or down. NaN is the whole window. `side` is 0 or 1 for nodes, and -1 for terms and the
    baseline. `omitted` counts the times or cells that had no usable fit.
    """

    statistic: Array
    when: Array
    sign: Array
    side: Array
    item: Array
    draws: Array
    omitted: int = 0

    @classmethod
    def of_counts(
        cls,
        observed: Array,
        expected: Array,
        scale: Array,
        times: Array,
        side: Array,
        item: Array,
        draws: Array,
        omitted: int = 0,
    ) -> Evidence:
        """Each item's largest deviance residual, from arrays of times by items."""
        squares = np.where(scale > 0, np.maximum(deviances(observed, expected, scale), 0), -1)
        best = squares.argmax(axis=0), np.arange(len(item))
        statistic = np.sqrt(np.where(squares[best] < 0, np.nan, squares[best]))
        sign = np.sign((observed - expected)[best])
        return cls(statistic, times[best[0]][None], sign, side, item, draws, omitted)


def deviances(counts: Array, expected: Array, scale: Array) -> Array:
    """Squared deviance residuals. `scale` is twice the counts' mean over their variance."""
    ratio = counts / np.maximum(expected, 1e-100)
    squares = np.log(np.maximum(ratio, 1e-300, out=ratio), out=ratio)
    squares -= 1
    squares *= counts
    squares += expected
    squares *= scale
    return squares


class LargestDeviance:
    """The maximum of `deviances` over flat counts. It takes logarithms only where that may lie."""

    def __init__(self, expected: Array, scale: Array) -> None:
        self._expected, self._scale = expected, scale
        # About half of the usual maximum. Counts within the bounds cannot reach it.
        self._level = np.log(len(expected))
        reach = np.sqrt(self._level * expected * reciprocal(scale))
        reach[scale == 0] = np.inf
        self._low, self._high = expected - reach, expected + np.sqrt(2) * reach

    def __call__(self, counts: Array) -> float:
        far = np.flatnonzero((counts < self._low) | (counts > self._high))
        largest = deviances(counts[far], self._expected[far], self._scale[far]).max(initial=0)
        if largest < self._level:
            largest = deviances(counts, self._expected, self._scale).max()
        return float(largest)


def draw_maxima(
    workers: Workers,
    sampler: Sampler,
    size: int,
    n_boot: int,
    rng: np.random.Generator,
    largest_batch: int = 64,
) -> Array:
    """Call ``sampler(rng, count)`` in batches whose results do not depend on the workers.

    `size` is about how many numbers one draw needs.
    """
    batch = min(max(2_000_000 // max(size, 1), 16), largest_batch)
    seeds = rng.integers(2**63, size=math.ceil(n_boot / batch))
    batches = [(int(seed), min(batch, n_boot - k * batch)) for k, seed in enumerate(seeds)]
    return np.concatenate(workers.map(_draw_batches, batches, "Resampling", sampler))


def _draw_batches(_: object, batches: list[tuple[int, int]], sampler: Sampler) -> Iterator[Array]:
    for seed, count in batches:
        yield sampler(np.random.default_rng(seed), count)


def normal_draws(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws in rows. The symmetric root makes them continuous in a singular covariance."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return rng.standard_normal((count, len(root))) @ root * spread


def precision_of(variance: Array) -> Array:
    """One over the standard deviation; zero where that is unknown, infinite or nil."""
    usable = np.isfinite(variance) & (variance > 0)
    return np.where(usable, np.where(usable, variance, 1) ** -0.5, 0)


def largest_change(values: Array, precision: Array) -> tuple[Array, Array, Array]:
    """Each item's largest standardised change between two times, those times, and its sign.

    `values` is times by items, and `precision` pairs of times, as `np.triu_indices` lists
    them, by items. An item with no usable pair gets NaN.
    """
    pairs = np.array(np.triu_indices(len(values), 1))
    changes = np.nan_to_num(np.abs(values[pairs[0]] - values[pairs[1]])) * precision
    statistic = np.where(precision.any(axis=0), changes.max(axis=0), np.nan)
    when = pairs[:, changes.argmax(axis=0)]
    earlier, later = np.take_along_axis(values, when, axis=0)
    return statistic, when, np.sign(later - earlier)


def largest_changes(draws: Array, precision: Array) -> Array:
    """The maximum over items of the same, for draws that are times by items by draws."""
    maxima = np.zeros(draws.shape[-1])
    precision = precision.astype(draws.dtype)
    for first, second, scale in zip(*np.triu_indices(len(draws), 1), precision, strict=True):
        changes = np.abs(draws[first] - draws[second])
        changes *= scale[:, None]
        maxima = np.maximum(maxima, changes.max(axis=0))
    return maxima


def largest_gaps(values: Array, variances: Array) -> Array:
    """The maximum over pairs of ``|x[i] - x[j]| / sqrt(v[i] + v[j])``, for each column of x.

    A node can win only if none with less variance lies beyond it, so only the nodes on the
    upper and the lower Pareto front are paired.
    """
    order = np.argsort(variances)
    values, variances = values[order].T, variances[order]
    (high, high_variance), (low, low_variance) = (_front(x, variances) for x in (values, -values))
    gaps = high[:, :, None] + low[:, None]
    return (gaps / np.sqrt(high_variance[:, :, None] + low_variance[:, None])).max(axis=(1, 2))


def _front(values: Array, variances: Array) -> tuple[Array, Array]:
    """Each row's running records with their variances, padded with the first."""
    draws, nodes = np.nonzero(values == np.maximum.accumulate(values, axis=1))
    rank = np.arange(len(draws)) - np.searchsorted(draws, draws)
    members = np.zeros((len(values), rank.max() + 1), dtype=np.intp)
    members[draws, rank] = nodes
    return np.take_along_axis(values, members, axis=1), variances[members]


def gaps_by_node(values: Array, variances: Array) -> Array:
    """For each node, its largest such gap to any other; negative if it lies below that one."""
    order = np.argsort(variances)
    gaps = np.zeros(len(values))
    for sign in (1, -1):
        for other, variance in zip(
            *(x[0] for x in _front(sign * values[order][None], variances[order])), strict=True
        ):
            gap = (other - sign * values) / np.sqrt(variance + variances)
            gaps = np.where(gap > np.abs(gaps), -sign * gap, gaps)
    return gaps
