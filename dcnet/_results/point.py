"""Results with one value a term: at one time, or pooled over time."""

from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults

from dcnet._base.aliases import FilePath
from dcnet._base.errors import InputError, first_few
from dcnet._presentation.summary import fit_summary
from dcnet._record.records import PointRecord
from dcnet._results.display import Saveable
from dcnet._results.frames import estimate_frame
from dcnet._storage import public_object, save


class _Names(Model):
    """The part of a model that statsmodels' tests and tables read."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(np.empty(0), hasconst=False)
        self.data.xnames, self.data.ynames = names, "events"


class PointResults(Saveable, LikelihoodModelResults):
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

    record: PointRecord

    def __init__(self, record: PointRecord) -> None:
        self.record, estimates, names = record, record.estimates, record.names
        params = pd.Series(estimates.params, names, dtype=float)
        super().__init__(_Names(names), params, pd.DataFrame(estimates.cov, names, names))
        self._cache: dict[str, Any] = {}
        self.df = pd.Series(estimates.df, names, dtype=float)
        self.use_t = bool(np.isfinite(estimates.df).any())
        self.df_resid, self.df_model = np.inf, len(names)
        self.nobs = record.nobs
        self.cov_type = record.cov_type
        self.converged = bool(estimates.converged)
        self.params_raw = pd.Series(estimates.raw, names, dtype=float)
        self.n_eff = pd.Series(estimates.n_eff, names, dtype=float)
        self.bias = self.params_raw - params

    def _frame(self, alpha: float = 0.05) -> pd.DataFrame:
        return estimate_frame(self.record.estimates, self.params.index, alpha)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(self.record.estimates.bse, self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return self._frame()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05, cols: ArrayLike | None = None) -> pd.DataFrame:
        """Intervals at the level ``1 - alpha``, in the columns 0 and 1, for all terms or `cols`."""
        intervals = self._frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
        return intervals if cols is None else intervals.iloc[cols]

    def _testable(self, r_matrix: ArrayLike, jointly: bool) -> LikelihoodModelResults:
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
        estimates = self.record.estimates
        results = LikelihoodModelResults(
            self.model, np.nan_to_num(estimates.params), np.nan_to_num(estimates.cov)
        )
        # scipy's F is NaN at infinity
        df = np.where(involved, estimates.df, np.inf).min(axis=1).clip(max=1e10)
        results.use_t, results.df_resid = self.use_t, df.min() if jointly or len(df) == 1 else df
        return results

    def t_test(self, r_matrix: ArrayLike, *args: object, **kwargs: object) -> ContrastResults:
        """Test linear hypotheses one by one, as in statsmodels."""
        return self._testable(r_matrix, False).t_test(r_matrix, *args, **kwargs)

    def wald_test(self, r_matrix: ArrayLike, *args: object, **kwargs: object) -> ContrastResults:
        """Test linear hypotheses jointly, as in statsmodels.

        The statistic is the chi-square one unless ``use_f=True``. With finite `df`, its p-value
        is always that of the F form.
        """
        results = self._testable(r_matrix, True)
        defaults: dict[str, object] = {"scalar": True} | ({"use_f": False} if len(args) < 3 else {})
        test = results.wald_test(r_matrix, *args, **defaults | kwargs)
        if self.use_t and test.distribution == "chi2":
            test.pvalue = special.fdtrc(
                test.df_denom, results.df_resid, test.statistic / test.df_denom
            )
        return test

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficient table, with intervals at the level ``1 - alpha``."""
        record = self.record
        return fit_summary(
            record.facts, record.title, self._frame(alpha), None, record.notes, alpha
        )

    def remove_data(self) -> None:
        """Do nothing: these results hold no data."""

    def save(self, fname: FilePath | BinaryIO, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file, for `dcnet.load`."""
        save(self, fname)


public_object.register(PointRecord, PointResults)
