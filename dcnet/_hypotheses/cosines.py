"""Smooth contrasts over time, and the trend statistic that is built on them.

A contrast weights the cells by a cosine of the share of events expected so far. That makes what
one dyad adds nearly symmetric about zero, so random signs imitate the null. Local weights do not.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from dcnet._base.aliases import Array
from dcnet._base.groups import gather, reciprocal

_SIGNS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.float32) * 2 - 1


def contrasts(
    mass: Callable[[int], Array], n_cells: int, count: int, most_skew: float | None = None
) -> Iterator[Array]:
    """Each cell's weights, contrasts by items. Their mean under the items' `mass` is zero.

    An item that misses some cells may fill the rest so unevenly that most of its events get one
    sign. It then has no weight in a contrast that is skewed beyond `most_skew`.

    The masses are asked for a cell at a time, as the items may be millions.
    """
    total, misses = np.zeros(1), np.zeros(1, dtype=bool)
    for own in map(mass, range(n_cells)):
        total, misses = total + own, misses | (own == 0)
    per_total = reciprocal(total)
    checked = np.flatnonzero(misses & (most_skew is not None))

    def waves() -> Iterator[tuple[Array, Array]]:
        reached = np.zeros(len(per_total))
        for cell in range(n_cells):
            reached += (share := mass(cell) * per_total)
            first = np.cos(np.pi * (reached - share / 2))
            yield np.polynomial.chebyshev.chebvander(first, count).T[1:], share

    means, kept = np.zeros((count, len(total))), np.ones((count, len(total)), dtype=bool)
    squares, cubes = np.zeros((2, count, len(checked)))
    for wave, share in waves():
        for k, row in enumerate(wave):
            means[k] += row * share
            own = row[checked]
            squares[k] += (square := own * own * share[checked])
            cubes[k] += square * own
    for k, mean in enumerate(gather(means, checked)):
        variance, third = squares[k] - mean**2, cubes[k] - 3 * mean * squares[k] + 2 * mean**3
        kept[k, checked] = third**2 < (most_skew or 0) ** 2 * variance**3
    return (np.multiply(wave - means, kept, out=wave) for wave, _ in waves())


class Cosines:
    """At `most` four contrasts of items whose expected events are `mass`, cells by items."""

    def __init__(self, mass: Array, most: int) -> None:
        self.count = min(most, len(mass) - 1)
        self._possible = mass * reciprocal(mass.sum(axis=0)) > 1e-6
        self._weights = list(contrasts(mass.__getitem__, len(mass), self.count))

    def at(self, cell: int) -> Array:
        """One cell's weights, contrasts by items."""
        return self._weights[cell]

    def extremes(self, z: Array) -> tuple[Array, Array]:
        """The two cells, in order, between which each item moves most, and the sign of that move.

        `z` has the standardised contrasts by items. Only those that the statistic uses count.
        """
        used = np.arange(self.count)[:, None] <= _scores(np.cumsum(z * z, axis=0)).argmax(axis=0)
        path = np.array([(weights * z * used).sum(axis=0) for weights in self._weights])
        low = np.where(self._possible, path, np.inf).argmin(axis=0)
        high = np.where(self._possible, path, -np.inf).argmax(axis=0)
        return np.sort([low, high], axis=0), np.sign(high - low)


def _scores(sums: Array) -> Array:
    """Sums of the first 1, 2, ... squares as the normal scores with the same two-sided tail."""
    half = np.maximum(sums, 1e-12, dtype=float) / 2
    one = special.erfcx(np.sqrt(half))
    # The chi-square tails, over exp(-half), for up to four degrees of freedom
    tails = [one[0], np.ones(half.shape[1:])]
    tails += [x + 2 * np.sqrt(h / np.pi) for x, h in zip(one[2:3], half[2:3], strict=True)]
    tails += [1 + h for h in half[3:4]]
    return -special.ndtri_exp(np.log(tails[: len(half)]) - half - np.log(2))


def trend_statistic(z: Array) -> Array:
    """Each item's strongest score, from its standardised contrasts, which are on the first axis."""
    return _scores(np.cumsum(z * z, axis=0)).max(axis=0)


def largest_statistic(z: Array) -> Array:
    """The maximum of that over the items, for contrasts by items by draws. Overwrites z."""
    z *= z
    for k in range(1, len(z)):
        z[k] += z[k - 1]
    return _scores(z.max(axis=1)).max(axis=0)


def random_bits(rng: np.random.Generator, n_dyads: int, count: int) -> Array:
    """One bit for each dyad and draw, packed in whole bytes for each dyad."""
    random = np.frombuffer(rng.bytes(n_dyads * count // 8 + 1), np.uint8)
    if count % 8 == 0:
        return random[:-1].reshape(n_dyads, count // 8)
    return np.packbits(np.unpackbits(random, count=n_dyads * count).reshape(n_dyads, count), axis=1)


def signs_of(bits: Array) -> Array:
    """The signs of packed bits, eight for each byte of the last axis."""
    return _SIGNS.take(bits, axis=0, mode="clip").reshape(*bits.shape[:-1], 8 * bits.shape[-1])


def random_signs(rng: np.random.Generator, n_dyads: int, count: int) -> Array:
    """One sign for each dyad and draw."""
    return signs_of(random_bits(rng, n_dyads, count))[:, :count]
