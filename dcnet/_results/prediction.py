"""Predicted rates with their errors."""

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import check_level, counted
from dcnet._views.frames import quantile


class PredictionResults:
    """Rates with errors and intervals, as `get_prediction` returns them.

    Node effects are held fixed when covariates change, so the change in a rate is a partial effect.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
        The rates and their standard errors. A rate of zero has no error.
    df : numpy.ndarray
        The degrees of freedom of each interval; infinite where quantiles are normal.
    row_labels : pandas.Index
        The index of the rows.
    notes : list of str
        What was changed and held fixed, and why any row has no rate or no error.

    Examples
    --------
    >>> import dcnet
    >>> data = dcnet.datasets.load_collaboration()
    >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
    >>> found = model.fit(times=3, bandwidth="1460D").get_prediction(data.events.head(2))
    >>> (found.se_mean < found.predicted_mean).tolist()
    [True, True]
    """

    def __init__(
        self, rates: Array, log_errors: Array, df: Array, row_labels: pd.Index, notes: list[str]
    ) -> None:
        self.predicted_mean, self.se_mean, self._log_errors = rates, rates * log_errors, log_errors
        self.df, self.row_labels, self.notes = df, row_labels, notes

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limit of each rate, from the interval of its logarithm.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.get_prediction(data.events.head(3)).conf_int(alpha=0.1).shape
        (3, 2)
        """
        half = quantile(check_level(alpha), self.df) * self._log_errors
        with np.errstate(over="ignore"):
            return self.predicted_mean[:, None] * np.exp(np.column_stack([-half, half]))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """`mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`, with the notes in its `attrs`.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=3, bandwidth="1460D")
        >>> res.get_prediction(data.events.head(3)).summary_frame().shape
        (3, 4)
        """
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        frame = pd.DataFrame(values, self.row_labels, names)
        frame.attrs["notes"] = list(self.notes)
        return frame

    def __str__(self) -> str:
        return "\n".join([str(self.summary_frame()), "", *self.notes])

    def __repr__(self) -> str:
        rows = counted(len(self.predicted_mean), "row")
        return f"<PredictionResults: {rows}, with node effects held fixed; see summary_frame()>"
