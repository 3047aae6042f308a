"""Smooth contrasts over time, and the trend statistic that is built on them.

A contrast weights the cells by a cosine of the share of events expected so far. That makes what
one dyad adds nearly symmetric about zero, so random signs imitate the null. Local weights do not.
"""

import numpy as np
from scipy import special

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal


class Cosines:
    """At `most` four contrasts of items whose expected events are `mass`, cells by items."""

    def __init__(self, mass: Array, most: int) -> None:
        shares = mass * reciprocal(mass.sum(axis=0))
        self.count = min(most, len(mass) - 1)
        self._possible = shares > 1e-6
        self._first = np.cos(np.pi * (np.cumsum(shares, axis=0) - shares / 2))
        self._means = sum(self._waves(cell) * share for cell, share in enumerate(shares))

    def _waves(self, cell: int) -> Array:
        return np.polynomial.chebyshev.chebvander(self._first[cell], self.count).T[1:]

    def at(self, cell: int) -> Array:
        """One cell's weights, contrasts by items. Their mean under `mass` is zero."""
        return self._waves(cell) - self._means

    def extremes(self, z: Array) -> tuple[Array, Array]:
        """The two cells, in order, between which each item moves most, and the sign of that move.

        `z` has the standardised contrasts by items. Only those that the statistic uses count.
        """
        used = np.arange(self.count)[:, None] <= _scores(np.cumsum(z * z, axis=0)).argmax(axis=0)
        path = np.array([(self.at(k) * z * used).sum(axis=0) for k in range(len(self._first))])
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


def random_signs(rng: np.random.Generator, n_dyads: int, count: int) -> Array:
    """One sign for each dyad and draw."""
    random = np.frombuffer(rng.bytes(n_dyads * count // 8 + 1), np.uint8)
    bits = np.unpackbits(random, count=n_dyads * count).view(np.int8)
    bits += bits
    bits -= 1
    return bits.astype(np.float32).reshape(n_dyads, count)
