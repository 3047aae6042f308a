"""The coefficient tables of a fit, indexed by time."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dcnet._base.aliases import Array, Width
from dcnet._base.errors import check_level
from dcnet._base.parallel import Workers
from dcnet._record.records import FitRecord
from dcnet._results.display import Saveable
from dcnet._results.fit import Fit
from dcnet._views.frames import estimate_frame, time_by, two_sided
from dcnet._views.lasting import change_labels


class Bandwidth(NamedTuple):
    """The bandwidths for node effects and for coefficients, in the units of the times."""

    nodes: Width
    coef: Width


class CoefficientTables(Saveable):
    """The part of the results that is a view of the stored estimates."""

    record: FitRecord

    def __init__(self, record: FitRecord, workers: Workers | None) -> None:
        self.record, self._fit = record, Fit(record, workers)
        self._description, self._estimates = record.model.description, record.estimates

    @property
    def times(self) -> pd.Index:
        """The times of the fit, in the kind of time that the events have."""
        return self._description.labels.clock.to_index(self.record.grid)

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(list(self._description.terms.names), name="term")

    def _frame(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self.times, self._terms.rename(None), copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """The bias-corrected coefficients, times by terms. NaN where thin or unconverged."""
        return self._frame(self._estimates.params)

    @property
    def params_raw(self) -> pd.DataFrame:
        """The coefficients before the bias correction."""
        return self._frame(self._estimates.raw)

    @property
    def bias(self) -> pd.DataFrame:
        """The estimated bias: ``params = params_raw - bias``."""
        return self.params_raw - self.params

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return self._frame(self._estimates.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values, each for one time."""
        return self._frame(two_sided(self.tvalues.to_numpy(), self._estimates.df))

    @property
    def n_eff(self) -> pd.DataFrame:
        """The effective number of events behind each estimate. Below 3, the estimate is NaN."""
        return self._frame(self._estimates.n_eff)

    @property
    def df(self) -> pd.DataFrame:
        """The degrees of freedom of the t quantiles: twice the dyads that carry each error.

        They are infinite under ``small_sample=False`` and ``cov_type="events"``.
        """
        return self._frame(self._estimates.df)

    @property
    def converged(self) -> pd.Series:
        """Whether the solver converged at each time."""
        return pd.Series(self._estimates.converged, self.times, name="converged", copy=True)

    @property
    def bandwidth(self) -> Bandwidth:
        """The bandwidths used, as the named tuple (nodes, coef)."""
        clock = self._description.labels.clock
        return Bandwidth(
            clock.from_width(self.record.spec.h_nodes), clock.from_width(self.record.spec.h_coef)
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params` at each time.

        Returns
        -------
        pandas.DataFrame
            Rows are (time, term) and columns are terms.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.cov_params().shape
        (3, 1)
        """
        index = time_by(self.times, self._terms)
        values = self._estimates.cov.reshape(len(index), len(self._terms))
        return pd.DataFrame(values, index, self._terms.rename(None), copy=True)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Bias-corrected confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        simultaneous : bool
            If True, each term's band covers its curve at all of `times` at once.

        Returns
        -------
        pandas.DataFrame
            Rows are times and columns are (term, "lower" or "upper").

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.conf_int(simultaneous=True)["same(continent)"].columns.tolist()
        ['lower', 'upper']
        """
        values = self.summary_frame(alpha, simultaneous)[["lower", "upper"]].to_numpy()
        columns = time_by(self._terms, pd.Index(["lower", "upper"])).set_names([None, None])
        return pd.DataFrame(values.reshape(len(self.times), len(columns)), self.times, columns)

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """One tidy row for each time and term.

        Parameters
        ----------
        alpha, simultaneous
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            The columns time, term, estimate, std_err, z, pvalue, lower, upper, estimate_raw,
            n_eff, converged, df and few_dyads, which flags under 10 degrees of freedom. ratio,
            ratio_lower and ratio_upper give the factor on the rate for one unit of the term.
            If pair effects leave some curves only a change, `meaning` says so.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.summary_frame().columns[:4].tolist()
        ['time', 'term', 'estimate', 'std_err']
        """
        level = np.full(len(self._terms), check_level(alpha))
        if simultaneous and len(self._terms):
            # The pointwise level at which a normal band would hold
            critical = np.quantile(self._fit.band_maxima(), 1 - alpha, axis=1).astype(float)
            level = np.minimum(2 * special.ndtr(-critical), level)
        index = time_by(self.times, self._terms)
        frame = estimate_frame(self._estimates, index, level).reset_index()
        if changes := change_labels(self.record):
            frame["meaning"] = frame["term"].map(lambda term: changes.get(term, "level"))
        return frame
