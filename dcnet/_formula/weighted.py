"""Statistics of a table whose rows each stand for many pairs.

They are shortcuts for plain calls on whole columns. `factors.evaluate` checks each use of them
against pandas and patsy on repeated rows, and expands the table if they differ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy

from dcnet._base.aliases import Array


def weighted_quantile(values: Array, weights: Array, q: Any = 0.5) -> Array:
    """The quantiles that `np.quantile` gives when each value is repeated by its weight."""
    order = np.argsort(values[weights > 0])
    ordered, reached = values[weights > 0][order], np.cumsum(weights[weights > 0][order])
    position = np.asarray(q) * (reached[-1] - 1)
    below = np.floor(position)
    low, high = (
        ordered[np.minimum(np.searchsorted(reached, rank + 1e-6), len(ordered) - 1)]
        for rank in (below, below + 1)
    )
    return low + (position - below) * (high - low)


def _mean(values: Array, weights: Array) -> Any:
    return weights @ values / weights.sum()


def _variance(values: Array, weights: Array, ddof: int = 1) -> Any:
    return weights @ (values - _mean(values, weights)) ** 2 / (weights.sum() - ddof)


_STATISTICS: dict[str, Callable[..., Any]] = {
    "sum": np.dot,
    "mean": _mean,
    "var": _variance,
    "std": lambda values, weights, ddof=1: np.sqrt(_variance(values, weights, ddof)),
    "median": weighted_quantile,
    "quantile": weighted_quantile,
}


def weighted_series(weights: Array) -> Any:
    """A Series class whose statistics count row k ``weights[k]`` times."""

    def statistic(name: str) -> Callable[..., Any]:
        def method(self: pd.Series, *args: Any, **kwargs: Any) -> Any:
            # numpy passes its own defaults, as None.
            given = {key: value for key, value in kwargs.items() if value is not None}
            is_plain = given.keys() <= {"ddof", "q"} and len(args) <= (name == "quantile")
            if not is_plain or not self.index.equals(pd.RangeIndex(len(weights))) or self.hasnans:
                return getattr(pd.Series(self), name)(*args, **kwargs)
            found = _STATISTICS[name](self.to_numpy(dtype=float), weights, *args, **given)
            return pd.Series(found, given.get("q", *args)) if np.ndim(found) else float(found)

        return method

    members = {name: statistic(name) for name in _STATISTICS}
    return type("Weighted", (pd.Series,), members | {"_constructor": property(type)})


def weighted_transforms(weights: Array, series: Any) -> dict[str, Any]:
    """patsy's stateful transforms, learning from the weighted rows."""

    def standardize(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        values = np.asarray(x, dtype=float)
        spread = np.sqrt(_variance(values, weights, ddof)) if rescale else 1
        values = (values - center * _mean(values, weights)) / spread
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
