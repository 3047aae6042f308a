"""The coefficients at any one time, and pooled over time."""

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Time
from dcnet._base.errors import InputError, check_level
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.lasting.path import coefficient_changes
from dcnet._inference.likelihood import Likelihood
from dcnet._results.coefficients import CoefficientTables
from dcnet._results.fit_criteria import FitCriteria
from dcnet._results.point import PointResults
from dcnet._views.frames import estimate_frame
from dcnet._views.problems import estimate_notes, warn_about


class Points(CoefficientTables, FitCriteria):
    """The coefficients at any one time, and pooled over time."""

    def _one_time(self, time: Time, label: str) -> Array:
        times = self._description.labels.clock.inside(time, self._description.axis.limits, label)
        if len(times) != 1:
            raise InputError(
                f"{label} takes one time, not {len(times)}. For several, use fit(times=...)."
            )
        return times

    def _likelihood(self) -> Likelihood | None:
        return self._fit.likelihood()

    def at(self, t: Time) -> PointResults:
        """The coefficients at one time, as ordinary statsmodels results.

        Parameters
        ----------
        t : time
            Any time in the window. The model is solved there, not interpolated.

        Returns
        -------
        PointResults

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.at(res.times[1]).params.index.tolist()
        ['same(continent)']
        """
        description, times = self._description, self._one_time(t, "t")
        found = self._fit.estimates_at(times[0])
        notes = estimate_notes(description, self.record.spec, times, Estimates.stack([found]))
        name = description.name_time(times[0])
        return PointResults(self._fit.point(found, f"Coefficients at {name}", name, notes))

    def coef_changes(self, start: Time, stop: Time, alpha: float = 0.05) -> pd.DataFrame:
        """How far each coefficient moved between two times.

        Parameters
        ----------
        start, stop : time
            Any two times in the window.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each term. The `estimate` is `params` at `stop` less that at `start`. Its
            `std_err` allows for the events and dyads that the two share. It comes with `lower`,
            `upper`, `pvalue`, `ratio`, `n_eff` and `df`. A constant term has 0 and no p-value.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> changes = res.coef_changes(res.times[0], res.times[-1])
        >>> bool(changes.loc["same(continent)", "upper"] < 0)
        True
        """
        record, description, alpha = self.record, self._description, check_level(alpha)
        times = np.append(self._one_time(start, "start"), self._one_time(stop, "stop"))
        if np.isinf(record.spec.h_coef) or not np.ptp(times := description.axis.step_at(times)):
            raise InputError("A change needs two different times, and a finite bandwidth.")
        workers, joint = self._fit.workers("coef_changes()"), self._fit.joint("coef_changes()")
        found = coefficient_changes(workers, times, record.spec, record.lasting, joint)
        warn_about(description, record.spec, times[1:], Estimates.stack([found]))
        columns = ["estimate", "std_err", "lower", "upper", "pvalue", "ratio", "n_eff", "df"]
        return estimate_frame(found, self._terms, alpha)[columns]

    def pooled(self) -> PointResults:
        """The fit with constant coefficients and node effects that still vary in time.

        Returns
        -------
        PointResults

        Notes
        -----
        It does not depend on `times`. If the coefficients do vary, it estimates an average in
        which busy periods count more.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> bool(res.pooled().pvalues.iloc[0] < 0.01)
        True
        """
        return PointResults(self._fit.pooled_point(warns=True))
