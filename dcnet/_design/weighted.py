"""Statistics of a table whose rows each stand for many pairs."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from dcnet._base.aliases import Array


def weighted_quantile(values: Array, weights: Array, levels: Any) -> Array:
    """The quantiles that `np.quantile` gives when each value is repeated by its weight."""
    order = np.argsort(values[weights > 0])
    ordered, reached = values[weights > 0][order], np.cumsum(weights[weights > 0][order])
    position = np.asarray(levels) * (reached[-1] - 1)
    below = np.floor(position)
    low, high = (
        ordered[np.minimum(np.searchsorted(reached, rank + 1e-6), len(ordered) - 1)]
        for rank in (below, below + 1)
    )
    return low + (position - below) * (high - low)


def weighted_series(weights: Array) -> type[pd.Series]:
    """A Series class whose statistics count row k ``weights[k]`` times."""

    class Weighted(pd.Series):
        @property
        def _constructor(self) -> type[pd.Series]:
            return Weighted

        def _parts(self) -> tuple[Array, Array]:
            return self.to_numpy(dtype=float), weights[self.index]

        def sum(self, *args: Any, **kwargs: Any) -> float:
            return float(np.dot(*self._parts()))

        def mean(self, *args: Any, **kwargs: Any) -> float:
            return self.sum() / self._parts()[1].sum()

        def var(self, *args: Any, ddof: int = 1, **kwargs: Any) -> float:
            values, counts = self._parts()
            return float(counts @ (values - self.mean()) ** 2 / (counts.sum() - ddof))

        def std(self, *args: Any, ddof: int = 1, **kwargs: Any) -> float:
            return float(np.sqrt(self.var(ddof=ddof)))

        def quantile(self, q: Any = 0.5) -> Any:
            found = weighted_quantile(*self._parts(), q)
            return pd.Series(found, index=q) if np.ndim(q) else float(found)

        def median(self, *args: Any, **kwargs: Any) -> float:
            return self.quantile(0.5)

    return Weighted


def weighted_transforms(weights: Array, series: type[pd.Series]) -> dict[str, Any]:
    """patsy's stateful transforms, learning from the weighted rows."""

    def standardize(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        values = np.asarray(x, dtype=float)
        mean = weights @ values / weights.sum()
        spread = np.sqrt(weights @ (values - mean) ** 2 / (weights.sum() - ddof))
        values = (values - (mean if center else 0)) / (spread if rescale else 1)
        return series(values) if values.ndim == 1 else values

    def bs(
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        **bounds: Any,
    ) -> Any:
        values = np.asarray(x, dtype=float)
        if df is not None and knots is None and df >= degree + include_intercept:
            levels = np.linspace(0, 1, df - degree - include_intercept + 2)[1:-1]
            knots = weighted_quantile(values, weights, levels)
        return patsy.bs(values, df, knots, degree, include_intercept, **bounds)

    return {
        "center": lambda x: standardize(x, rescale=False),
        "standardize": standardize,
        "scale": standardize,
        "bs": bs,
    }
