"""Simulating a network with known parameters, by thinning."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dcnet._base.aliases import Array, Seed, Window
from dcnet._base.errors import InputError, as_generator
from dcnet._base.memory import require_memory

Varying = ArrayLike | Callable[[float], ArrayLike]

_N_BLOCKS = 16
_CELLS_A_BLOCK = 16
_MAX_WIDENINGS = 8


class _OutsideEnvelope(Exception):
    """A function left the bounds that its values on the grid suggested."""


@dataclass(frozen=True)
class _Parameter:
    """An array, or a function of time that returns one, as a function with a checked shape."""

    name: str
    function: Callable[[float], Any]
    shape: tuple[int, ...]
    varies: bool

    @classmethod
    def of(cls, name: str, value: Any, time: float, ndim: int) -> _Parameter:
        fixed = None if callable(value) else np.asarray(value, dtype=float)
        function: Any = value if callable(value) else lambda _: fixed
        shape = np.shape(function(time))
        shape += (1,) * (len(shape) == ndim - 1)
        if len(shape) != ndim:
            layout = "(n, n, p)" if ndim == 3 else "one value a node or term"
            raise InputError(f"{name} has shape {shape}; it must give {layout}.")
        return cls(name, function, shape, callable(value))

    def __call__(self, time: float) -> Array:
        return np.asarray(self.function(time), dtype=float).reshape(self.shape)

    def on(self, times: Array) -> Array:
        """The values at the times, stacked."""
        values = np.array([self(time) for time in times])
        if not (values < np.inf).all():
            raise InputError(
                f"{self.name} must not be NaN or +inf in the window. Check its values."
            )
        return np.maximum(values, -1e6)


def _envelope(values: Array, margin: float) -> tuple[Array, Array]:
    """Bounds in each cell, from the values at its ends and middle, widened by their curvature."""
    first, middle, last = values[:-1:2], values[1::2], values[2::2]
    low = np.minimum(np.minimum(first, middle), last)
    high = np.maximum(np.maximum(first, middle), last)
    slack = np.minimum(np.abs(first - 2 * middle + last), 0.5) + margin
    return low - slack, high + slack


@dataclass(frozen=True)
class _Network:
    alpha: _Parameter
    beta: _Parameter
    gamma: _Parameter | None
    exog: _Parameter | None

    def log_rate(self, i: int, j: int, time: float) -> float:
        value = self.alpha(time)[i] + self.beta(time)[j]
        if self.gamma is not None and self.exog is not None:
            value += self.exog(time)[i, j] @ self.gamma(time)
        return float(value)

    def draw_block(
        self, block: Window, margin: float, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Draw candidates under a bound for the block, and keep each with its rate's share.

        Tighter bounds for each cell settle most candidates without calling the functions.
        """
        grid = np.linspace(*block, 2 * _CELLS_A_BLOCK + 1)
        alpha, beta = (_envelope(p.on(grid), margin * p.varies) for p in (self.alpha, self.beta))
        tops = alpha[1].max(axis=0), beta[1].max(axis=0)
        pair_top, gamma = self._pair_bound(grid, margin)
        i, j = _candidates(tops, pair_top, block[1] - block[0], rng)
        position = rng.random(len(i))
        cell = (position * _CELLS_A_BLOCK).astype(int)
        times = block[0] + position * (block[1] - block[0])
        threshold = tops[0][i] + tops[1][j] - rng.exponential(size=len(i))
        low, high = (alpha[k][cell, i] + beta[k][cell, j] for k in (0, 1))
        if pair_top is not None and self.exog is not None:
            threshold += pair_top[i, j]
            if gamma is None:
                low, high = np.full(len(i), -np.inf), high + pair_top[i, j]
            else:
                ends = self.exog(block[0])[i, j] * np.array([bound[cell] for bound in gamma])
                low, high = low + ends.min(axis=0).sum(axis=1), high + ends.max(axis=0).sum(axis=1)
        keep = threshold < low
        for k in np.flatnonzero(~keep & (threshold < high)):
            exact = self.log_rate(i[k], j[k], times[k])
            if (not low[k] - 1e-9 <= max(exact, -1e5) and low[k] > -1e5) or exact > high[k] + 1e-9:
                raise _OutsideEnvelope
            keep[k] = threshold[k] < exact
        return i[keep], j[keep], times[keep]

    def _pair_bound(
        self, grid: Array, margin: float
    ) -> tuple[Array | None, tuple[Array, Array] | None]:
        """A bound on Z'gamma in the block, and for fixed Z the bounds on gamma in each cell."""
        if self.gamma is None or self.exog is None:
            return None, None
        gammas = self.gamma.on(grid)
        if self.exog.varies:
            top = np.full(self.exog.shape[:2], -np.inf)
            for k in range(0, len(grid) - 1, 2):
                values = np.array([self._exog_at(grid[m]) @ gammas[m] for m in range(k, k + 3)])
                top = np.maximum(top, _envelope(values, margin)[1][0])
            return top, None
        exog = self._exog_at(grid[0])
        size = np.maximum(np.abs(exog).max(axis=(0, 1)), 1e-300)
        low, high = (bound / size for bound in _envelope(gammas * size, margin * self.gamma.varies))
        top = np.maximum(exog, 0) @ high.max(axis=0) + np.minimum(exog, 0) @ low.min(axis=0)
        return top, (low, high)

    def _exog_at(self, time: float) -> Array:
        assert self.exog is not None
        values = self.exog(time).copy()
        if values.shape[0] == values.shape[1]:
            values[np.diag_indices(len(values))] = 0
        if not np.isfinite(values).all():
            raise InputError("exog must be finite for every pair of different nodes.")
        return values


def _candidates(
    tops: tuple[Array, Array], pair_top: Array | None, length: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    with np.errstate(over="ignore"):
        weights = [np.exp(top) for top in tops]
        if pair_top is not None:
            weights = [np.exp(tops[0][:, None] + tops[1] + pair_top).ravel()]
        mean = length * np.prod([w.sum() for w in weights])
    require_memory(
        100 * _N_BLOCKS * mean,
        f"Simulating about {_N_BLOCKS * mean:,.0f} events",
        "Lower alpha or beta, which are log rates, or shorten the window.",
    )
    count = rng.poisson(mean)
    drawn = [
        rng.choice(len(w), count, p=w / w.sum()) if count else np.empty(0, int) for w in weights
    ]
    i, j = drawn if pair_top is None else np.divmod(drawn[0], len(tops[1]))
    proper = (i != j) | (len(tops[0]) != len(tops[1]))
    return i[proper], j[proper]


def simulate(
    alpha: Varying,
    beta: Varying,
    gamma: Varying | None = None,
    exog: Varying | None = None,
    *,
    window: Window = (0, 1),
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw events at the rates ``exp(alpha_i(t) + beta_j(t) + Z_ij(t)'gamma(t))``.

    Each parameter is an array, or a function of one time that returns an array.

    Parameters
    ----------
    alpha, beta : array_like or callable
        The sender and receiver effects. With equal lengths they describe the same nodes, and
        there are no self-loops; with different lengths the network is bipartite.
    gamma : array_like or callable, optional
        The p coefficients.
    exog : array_like or callable, optional
        The covariates, of shape (n, n, p).
    window : (float, float)
        The start and stop.
    rng : int or numpy.random.Generator, optional
        The source of randomness.

    Returns
    -------
    pandas.DataFrame
        The columns sender, receiver and time, in order of time. Nodes are numbered from 0.

    Notes
    -----
    Thinning is exact given bounds on the rates. They come from the functions' values at 513
    times, and are widened if an evaluated rate breaks them. A spike that falls between two of
    those times can be missed.

    Examples
    --------
    >>> import dcnet
    >>> import numpy as np
    >>> events = dcnet.simulate(lambda t: np.full(20, t), np.zeros(20), rng=0)
    >>> list(events)
    ['sender', 'receiver', 'time']
    """
    generator = as_generator(rng)
    if np.shape(window) != (2,) or not -np.inf < window[0] < window[1] < np.inf:
        raise InputError(f"window={window!r} must be two finite numbers, start before stop.")
    if (gamma is None) != (exog is None):
        raise InputError("gamma and exog go together. Pass both, or neither.")
    network = _Network(
        _Parameter.of("alpha", alpha, window[0], 1),
        _Parameter.of("beta", beta, window[0], 1),
        None if gamma is None else _Parameter.of("gamma", gamma, window[0], 1),
        None if exog is None else _Parameter.of("exog", exog, window[0], 3),
    )
    if network.gamma is not None and network.exog is not None:
        wanted = network.alpha.shape + network.beta.shape + network.gamma.shape
        if network.exog.shape != wanted:
            raise InputError(
                f"exog has shape {network.exog.shape}; alpha, beta and gamma call for {wanted}."
            )
    edges = np.linspace(*window, _N_BLOCKS + 1)
    for margin in 0.002 * 4.0 ** np.arange(_MAX_WIDENINGS):
        try:
            parts = [network.draw_block(b, margin, generator) for b in itertools.pairwise(edges)]
        except _OutsideEnvelope:
            continue
        columns = map(np.concatenate, zip(*parts, strict=True))
        events = pd.DataFrame(dict(zip(("sender", "receiver", "time"), columns, strict=True)))
        return events.sort_values("time", ignore_index=True)
    raise InputError("The rates change too fast to bound. Simulate shorter windows and join them.")
