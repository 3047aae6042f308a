"""Results with one value a term: at one time, or pooled over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary import Summary

from dcnet._errors import InputError, check_level, first_few
from dcnet._estimation.estimates import Estimates
from dcnet._results.display import ShowsSummary
from dcnet._typing import Array


class Saveable:
    """Saving through the versioned state, also for plain pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        from dcnet._storage import reduced

        return reduced(self)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results, as `dcnet.load` does."""
        from dcnet._storage import load

        return load(fname)


class _Names(Model):
    """The part of a model that statsmodels' tests and tables read."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(np.empty(0), hasconst=False)
        self.data.xnames, self.data.ynames = names, "events"


class PointResults(Saveable, ShowsSummary, LikelihoodModelResults):
    """Ordinary statsmodels results, as `at` and `pooled` return them.

    They have ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``cov_params``,
    ``t_test``, ``wald_test`` and ``summary``, and work in ``summary_col``.

    Attributes
    ----------
    params_raw, bias, n_eff : pandas.Series
        The uncorrected estimates, their estimated bias and the effective event counts.
    df : pandas.Series
        The degrees of freedom of each term's t quantiles; infinite for normal ones. A hypothesis
        on several terms takes the least among them.
    converged : bool
        Whether the solver converged. If not, the estimates are NaN.
    nobs : int
        The number of events in the window.
    """

    def __init__(
        self,
        estimates: Estimates,
        names: list[str],
        title: str,
        facts: dict[str, str],
        notes: list[str],
        nobs: int,
        cov_type: str,
    ) -> None:
        self._estimates, self._title, self._facts, self._notes = estimates, title, facts, notes
        params = pd.Series(estimates.params, names, dtype=float)
        super().__init__(_Names(names), params, pd.DataFrame(estimates.cov, names, names))
        self._cache: dict[str, Any] = {}
        self.df = pd.Series(estimates.df, names, dtype=float)
        self.use_t = bool(np.isfinite(estimates.df).any())
        self.df_resid, self.df_model = np.inf, len(names)
        self.nobs, self.cov_type, self.converged = nobs, cov_type, bool(estimates.converged)
        self.params_raw = pd.Series(estimates.raw, names, dtype=float)
        self.n_eff = pd.Series(estimates.n_eff, names, dtype=float)
        self.bias = self.params_raw - params

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(self._estimates.bse, self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return pd.Series(two_sided(self.tvalues.to_numpy(), self._estimates.df), self.params.index)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Intervals at the level ``1 - alpha``, in the columns 0 and 1, for all terms or `cols`."""
        half = quantile(alpha, self._estimates.df) * self.bse
        intervals = pd.DataFrame({0: self.params - half, 1: self.params + half})
        return intervals if cols is None else intervals.iloc[cols]

    def _testable(self, r_matrix: Any, jointly: bool) -> LikelihoodModelResults:
        """Results in which the NaN of thin terms cannot spread to a test that leaves them out."""
        names = list(self.params.index)
        try:
            involved = patsy.DesignInfo(names).linear_constraint(r_matrix).coefs != 0
        except patsy.PatsyError as error:
            raise InputError(
                f"The hypothesis cannot be read. The terms are {first_few(names)}.\n{error}"
            ) from None
        if (unknown := involved.any(axis=0) & self.bse.isna().to_numpy()).any():
            raise InputError(
                f"The hypothesis involves {first_few(list(self.params.index[unknown]))}, with no "
                "estimate here (see n_eff). Leave them out, or refit with a wider bandwidth."
            )
        estimates = self._estimates
        results = LikelihoodModelResults(
            self.model, np.nan_to_num(estimates.params), np.nan_to_num(estimates.cov)
        )
        # scipy's F is NaN at infinity
        df = np.where(involved, estimates.df, np.inf).min(axis=1).clip(max=1e10)
        results.use_t, results.df_resid = self.use_t, df.min() if jointly or len(df) == 1 else df
        return results

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses one by one, as in statsmodels."""
        return self._testable(r_matrix, False).t_test(r_matrix, *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses jointly, as in statsmodels.

        The statistic is the chi-square one unless ``use_f=True``. With finite `df`, its p-value
        is always that of the F form.
        """
        results = self._testable(r_matrix, True)
        defaults = {"scalar": True} | ({"use_f": False} if len(args) < 3 else {})
        test = results.wald_test(r_matrix, *args, **defaults | kwargs)
        if self.use_t and test.distribution == "chi2":
            test.pvalue = special.fdtrc(
                test.df_denom, results.df_resid, test.statistic / test.df_denom
            )
        return test

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficient table, with intervals at the level ``1 - alpha``."""
        from dcnet._presentation.summary import point_summary

        return point_summary(self, alpha)

    def remove_data(self) -> None:
        """Do nothing: these results hold no data."""

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file, for `dcnet.load`."""
        from dcnet._storage import save

        save(self, fname)


def quantile(alpha: float | Array, df: Array) -> Array:
    """The critical values of two-sided t intervals, which are normal at infinite `df`."""
    tail = (alpha if isinstance(alpha, np.ndarray) else check_level(alpha)) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def two_sided(t: Array, df: Array) -> Array:
    """The p-values of t statistics."""
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(t)), special.stdtr(df, -np.abs(t)))
