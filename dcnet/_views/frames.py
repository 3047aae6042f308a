"""Tidy frames of estimates, with their tests and intervals."""

import numpy as np
import pandas as pd
from scipy import special

from dcnet._base.aliases import Array
from dcnet._base.errors import check_level
from dcnet._estimation.estimates import Estimates
from dcnet._fitting.spec import Reason


def quantile(alpha: float | Array, df: Array) -> Array:
    """The critical values of two-sided t intervals, which are normal at infinite `df`."""
    tail = (alpha if isinstance(alpha, np.ndarray) else check_level(alpha)) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def two_sided(t: Array, df: Array) -> Array:
    """The p-values of t statistics."""
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(t)), special.stdtr(df, -np.abs(t)))


def time_by(times: pd.Index, items: pd.Index) -> pd.MultiIndex:
    """All (time, item) rows, with the items in their given order."""
    codes = np.repeat(np.arange(len(times)), len(items)), np.tile(np.arange(len(items)), len(times))
    return pd.MultiIndex([times, items], codes, names=["time", items.name or "node"])


def estimate_frame(found: Estimates, index: pd.Index, alpha: float | Array) -> pd.DataFrame:
    """A row for each estimate, with intervals at one level or at one for each term."""
    # A change from a time to itself has no error, and no test.
    z = found.params / np.where(found.bse > 0, found.bse, np.nan)
    half = quantile(alpha, found.df) * found.bse
    columns = {
        "estimate": found.params,
        "std_err": found.bse,
        "z": z,
        "pvalue": two_sided(z, found.df),
        "lower": found.params - half,
        "upper": found.params + half,
        "estimate_raw": found.raw,
        "n_eff": found.n_eff,
        "converged": np.repeat(found.converged, z.shape[-1]),
        "df": found.df,
        "few_dyads": found.few_dyads,
    }
    with np.errstate(over="ignore"):
        ratios = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
        columns |= {name: np.exp(columns[source]) for name, source in ratios.items()}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def table_frame(found: Estimates, index: pd.Index, alpha: float) -> pd.DataFrame:
    """The same for a summary, with the word that stands for a `lacking` estimate."""
    words = np.where(np.isin(found.reason, (Reason.ABSORBED, Reason.TIED)), "absorbed", "thin")
    return estimate_frame(found, index, alpha).assign(lacking=words.ravel())


def interval_columns(estimate: Array, std_err: Array, df: Array, alpha: float) -> dict[str, Array]:
    """The first four columns of a table of estimates."""
    half = quantile(alpha, df) * std_err
    limits = {"lower": estimate - half, "upper": estimate + half}
    return {"estimate": estimate, "std_err": std_err} | limits
