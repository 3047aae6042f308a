"""Results with one value a term: at one time, or pooled over time."""

from typing import Any, BinaryIO, NoReturn

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import EstimationWarning

from dcnet._base.aliases import FilePath
from dcnet._base.errors import InputError, first_few, warn
from dcnet._inference.likelihood import Likelihood
from dcnet._presentation.labels import Renaming, term_labels
from dcnet._presentation.summary import Rows, coefficient_tables, fit_summary
from dcnet._record.records import PointRecord
from dcnet._results.display import Saveable
from dcnet._results.fit_criteria import FitCriteria
from dcnet._results.table_hooks import TableColumn
from dcnet._storage import public_object, save
from dcnet._views.frames import estimate_frame, table_frame


class _Names(Model):
    """The part of a model that statsmodels' tests and tables read."""

    def __init__(self, names: list[str], heading: str) -> None:
        super().__init__(np.empty(0), hasconst=False)
        self.data.xnames, self.data.ynames = names, heading


class PointResults(Saveable, FitCriteria, LikelihoodModelResults):
    """Ordinary statsmodels results, as `at` and `pooled` return them.

    They have ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``, ``cov_params``,
    ``t_test``, ``wald_test`` and ``summary``, and work in ``summary_col`` and in maketables'
    ``ETable``. A static fit's also have ``llf``, ``aic`` and ``bic``.

    Attributes
    ----------
    params_raw, bias, n_eff : pandas.Series
        The uncorrected estimates, their estimated bias and the effective event counts.
    df : pandas.Series
        The degrees of freedom of each term's t quantiles; infinite for normal ones. A hypothesis
        on several terms takes the least among them; one on a whole term, the least in any
        direction of that term.
    converged : bool
        Whether the solver converged. If not, the estimates are NaN.
    nobs : int
        The number of events in the window.

    Examples
    --------
    >>> import dcnet
    >>> data = dcnet.datasets.load_collaboration()
    >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
    >>> point = model.fit(times=1).pooled()
    >>> point.params.round(2).to_dict()
    {'same(continent)': 0.75}
    """

    record: PointRecord

    def __init__(self, record: PointRecord) -> None:
        self.record, estimates, names = record, record.estimates, list(record.terms.names)
        params = pd.Series(estimates.params, names, dtype=float)
        cov = pd.DataFrame(estimates.cov, names, names)
        super().__init__(_Names(names, record.heading), params, cov)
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

    def _likelihood(self) -> Likelihood | None:
        return self.record.likelihood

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
        """Intervals at the level ``1 - alpha``, in the columns 0 and 1, for all terms or `cols`.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> point = model.fit(times=1).pooled()
        >>> point.conf_int(alpha=0.1).round(2)
                            0     1
        same(continent)  0.73  0.78
        """
        intervals = self._frame(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
        return intervals if cols is None else intervals.iloc[np.ravel(cols)]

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
                "estimate here; summary() says why. Leave them out."
            )
        estimates = self.record.estimates
        params, cov = np.nan_to_num(estimates.params), np.nan_to_num(estimates.cov)
        results = LikelihoodModelResults(self.model, params, cov)
        by_column, groups = estimates.df, pd.Series(self.record.terms.groups)
        if jointly and len(involved) > 1:  # a whole term has df that no reference level changes
            is_tested = pd.Series(involved.any(axis=0) | self.bse.isna().to_numpy())
            is_whole = is_tested.groupby(groups).transform("all") & np.isfinite(estimates.joint_df)
            by_column = np.where(is_whole, estimates.joint_df, by_column)
        # scipy's F is NaN at infinity
        df = np.where(involved, by_column, np.inf).min(axis=1).clip(max=1e10)
        results.use_t, results.df_resid = self.use_t, df.min() if jointly or len(df) == 1 else df
        return results

    def t_test(self, r_matrix: ArrayLike, *args: object, **kwargs: object) -> ContrastResults:
        """Test linear hypotheses one by one, as in statsmodels.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> point = model.fit(times=1).pooled()
        >>> bool(point.t_test("same(continent) = 0.5").pvalue < 0.05)
        True
        """
        return self._testable(r_matrix, False).t_test(r_matrix, *args, **kwargs)

    def wald_test(self, r_matrix: ArrayLike, *args: object, **kwargs: object) -> ContrastResults:
        """Test linear hypotheses jointly, as in statsmodels.

        The statistic is the chi-square one unless ``use_f=True``. With finite `df`, its p-value
        is always that of the F form.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> point = model.fit(times=1).pooled()
        >>> bool(point.wald_test("same(continent) = 0").pvalue < 0.05)
        True
        """
        results = self._testable(r_matrix, True)
        defaults: dict[str, object] = {"scalar": True} | ({"use_f": False} if len(args) < 3 else {})
        test = results.wald_test(r_matrix, *args, **defaults | kwargs)
        if self.use_t and test.distribution == "chi2":
            f_value = test.statistic / test.df_denom
            test.pvalue = special.fdtrc(test.df_denom, results.df_resid, f_value)
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, ArrayLike]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test that all columns of each term are zero, as in statsmodels.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms of one column.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, each with its name.
        combine_terms : list of str, optional
            Each is tested jointly with all terms whose names contain it.
        scalar : bool
            The statistics are always plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has a row for each term. Columns with no estimate are left out of their
            term's test, with a warning.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> point = model.fit(times=1).pooled()
        >>> point.wald_test_terms().table["df_constraint"].to_dict()
        {'same(continent)': 1}
        """
        groups = pd.Series(self.record.terms.groups, dtype=object)
        known = self.bse.notna().to_numpy()
        marks = {name: (groups == name).to_numpy() for name in groups.unique()}
        marks = {name: own for name, own in marks.items() if own.sum() > skip_single}
        marks |= {x: np.array([x in name for name in groups]) for x in combine_terms or ()}
        if n_thin := int((~known).sum()):
            warn(
                f"The tests leave out {n_thin} of {len(known)} columns, which have no estimate.",
                EstimationWarning,
            )
        hypotheses = {name: np.eye(len(known))[own & known] for name, own in marks.items()}
        rows = {}
        for name, matrix in [*hypotheses.items(), *(extra_constraints or ())]:
            rows[name] = np.nan, np.nan, 0
            if np.size(matrix):
                test = self.wald_test(matrix)
                rows[name] = test.statistic, float(test.pvalue), test.df_denom
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        return WaldTestResults(None, "chi2", None, table=table.astype({"df_constraint": int}))

    def t_test_pairwise(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: the levels of one node's attribute are absorbed by the node effects."""
        raise InputError(
            "t_test_pairwise compares the levels of one factor, which node effects absorb. Use "
            "t_test() for two coefficients, or mixing() on the full results for all groups."
        )

    def predict(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: these results hold no node effects."""
        raise InputError("These results hold no node effects. Use predict() on the full results.")

    def summary(self, alpha: float = 0.05, rename: Renaming = None) -> Summary:
        """The coefficient table, with intervals at the level ``1 - alpha`` and any new names.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> point = model.fit(times=1).pooled()
        >>> "Homophily" in point.summary(rename={"same(continent)": "Homophily"}).as_text()
        True
        """
        record, cells = self.record, self.record.terms.cells
        rows = Rows(term_labels(list(self.params.index), cells, rename), cells)
        frame = table_frame(record.estimates, self.params.index, alpha)
        tables = coefficient_tables(record.title, frame, rows, alpha)
        return fit_summary(record.facts, tables, record.notes)

    def to_list(self) -> list[TableColumn]:
        """These results as one column of maketables' ``ETable``, which calls this."""
        names = {"ll": "llf", "aic": "aic", "bic": "bic"}
        return [TableColumn(self.record, {key: getattr(self, x, None) for key, x in names.items()})]

    def remove_data(self) -> None:
        """Do nothing: these results hold no data."""

    def save(self, fname: FilePath | BinaryIO, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file, for `dcnet.load`.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> point = model.fit(times=1).pooled()
        >>> point.save("fit.dcnet")
        >>> dcnet.load("fit.dcnet").params.equals(point.params)
        True
        """
        save(self, fname)


public_object.register(PointRecord, PointResults)
