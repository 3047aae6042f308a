"""Goodness of fit."""

import re

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from dcnet._inference.fit_check import FitCheck
from dcnet._presentation.summary import gof_summary
from dcnet._record.description import Description
from dcnet._results.display import PrintsSummary
from dcnet._views.frames import time_by

_HARMLESS = 1.1
# The solver leaves differences below this share of a node's total.
_ROUNDING = 1e-7
_TIED = "Pair effects fit each pair's total, so there is no dispersion to judge."
_AMOUNTS = (
    "The dispersion needs whole events, and counts= holds amounts. Clustered errors still hold."
)


def _verdict(
    dispersion: float, overdispersed: bool, cov_type: str, description: Description
) -> str:
    formula, grouped = description.formula or "", description.meaning.n_groups > 0
    usual = "those of independent groups" if grouped else "Poisson counts"
    if np.isnan(dispersion):
        return "Too few pairs to judge the dispersion. Treat all standard errors with care."
    if not overdispersed:
        return f"No overdispersion: the pairs' counts vary about as {usual} do. Change nothing."
    remedy = (
        "The formula's inertia() does not explain it all. Another look-back, or a covariate of "
        "pairs, may."
        if re.search(r"\binertia\s*\(", formula)
        else "A history term, such as np.log1p(inertia(w)), may explain it."
    )
    advice = (
        'Errors and node tests under cov_type="events" overstate the evidence. Refit with '
        f'cov_type="{"group" if grouped else "dyad"}".'
        if cov_type == "events"
        else f'Keep cov_type="{cov_type}", whose errors and tests allow for it. {remedy}'
    )
    return (
        f"Overdispersed: the pairs' counts vary {dispersion:.1f} times as much as {usual}, "
        f"so pairs are bursty or differ in ways that the formula lacks. {advice}"
    )


class GoodnessOfFit(PrintsSummary):
    """Observed against fitted counts, as `gof` returns them.

    Attributes
    ----------
    senders, receivers : pandas.DataFrame
        The cumulative `observed` and `fitted` counts, indexed by (time, node). In an undirected
        network both count each event at both of its nodes.
    dispersion : float
        The variance of the pairs' total counts over their mean. Pairs count by their fitted
        events, up to about one, so empty ones do not dilute it. It is near 1 for Poisson counts.
        With groups, the variance of independent groups takes the place of the mean.
    overdispersed : bool
        Whether the dispersion is above 1.1, and more than three standard errors above 1.
    verdict : str
        What that means, and what to do.
    frailty_variance : float
        A moment estimate of the variance of an unobserved factor, with mean 1, on each pair's
        rate. It is near 0 for Poisson counts. Large groups among thin nodes pull it down.

    Examples
    --------
    >>> import dcnet
    >>> data = dcnet.datasets.load_collaboration()
    >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
    >>> res = model.fit(times=1, bandwidth=float("inf"))
    >>> res.gof().overdispersed
    False
    """

    def __init__(self, check: FitCheck, description: Description, cov_type: str) -> None:
        times, of_events = description.label(check.times), description.counting != "amounts"
        last = ~times.duplicated(keep="last")  # of the times that share a label
        frames = []
        for side, (observed, fitted) in enumerate(zip(check.observed, check.fitted, strict=True)):
            if description.has_whole_events:
                observed = observed.round().astype(np.int64)
            counts = {"observed": observed[last].ravel(), "fitted": fitted[last].ravel()}
            frames.append(pd.DataFrame(counts, time_by(times[last], description.nodes(side))))
        self.senders, self.receivers = frames
        self.dispersion, self.frailty_variance = check.dispersion, check.frailty_variance
        self.overdispersed = bool(check.dispersion > max(_HARMLESS, 1 + 3 * check.dispersion_error))
        self.verdict = _AMOUNTS
        if description.options.ties:
            self.verdict = _TIED
        elif of_events:
            self.verdict = _verdict(self.dispersion, self.overdispersed, cov_type, description)
        self._unit = 1.0 if of_events else check.observed[0][-1].sum() / description.n_events
        self._sides = dict(zip(description.side_names, (self.senders, self.receivers), strict=True))
        self._variances = check.variances

    def largest_gaps(self) -> pd.DataFrame:
        """For each node, the time at which its observed and fitted counts are furthest apart.

        Returns
        -------
        pandas.DataFrame
            The `side`, `node`, `time`, `observed`, `fitted` and `gap`, largest first. The gap is
            the difference over the square root of the node's total count or, with groups, of the
            sum of its squared counts by group. It is 0 for a node that is fitted exactly, as when
            each step is fitted alone.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=1, bandwidth=float("inf"))
        >>> res.gof().largest_gaps().loc[0, ["side", "node"]].tolist()
        ['sender', 'China']
        """
        frames = []
        for k, (side, counts) in enumerate(self._sides.items()):
            n = len(counts.index.levels[1])
            observed = counts["observed"].to_numpy().reshape(-1, n)
            fitted = counts["fitted"].to_numpy().reshape(-1, n)
            totals = np.maximum(observed[-1], self._unit)
            variances = totals * self._unit
            if self._variances is not None:
                variances = np.where(self._variances[k] > 0, self._variances[k], variances)
            gaps = (observed - fitted) / np.sqrt(variances)
            gaps[np.abs(observed - fitted) < _ROUNDING * totals] = 0
            rows = np.abs(gaps).argmax(axis=0) * n + np.arange(n)
            frames.append(counts.iloc[rows].reset_index().assign(side=side, gap=gaps.ravel()[rows]))
        frame = pd.concat(frames)[["side", "node", "time", "observed", "fitted", "gap"]]
        return frame.sort_values("gap", key=abs, ascending=False, kind="stable", ignore_index=True)

    def summary(self) -> Summary:
        """The overdispersion among pairs, and the nodes that fit worst.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> res = model.fit(times=1, bandwidth=float("inf"))
        >>> res.gof().summary().tables[1].title
        'Largest gaps in cumulative counts'
        """
        times, gaps = self.senders.index.levels[0], self.largest_gaps()
        return gof_summary(self.dispersion, self.frailty_variance, self.verdict, gaps, times)

    def __repr__(self) -> str:
        return f"<Goodness of fit: dispersion={self.dispersion:.3g}>"
