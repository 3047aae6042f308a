"""Goodness of fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from dcnet._description import Description
from dcnet._inference.fitted import FitCheck
from dcnet._results.display import PrintsSummary
from dcnet._results.nodes import time_by_node


class GoodnessOfFit(PrintsSummary):
    """Observed against fitted counts, as `gof` returns them.

    Attributes
    ----------
    senders, receivers : pandas.DataFrame
        The cumulative `observed` and `fitted` counts, indexed by (time, node). In an undirected
        network both count each event at both of its nodes.
    dispersion : float
        Pearson's statistic for the pairs' total counts over its degrees of freedom. It is near
        1 for Poisson counts.
    frailty_variance : float
        A moment estimate of the variance of an unobserved factor, with mean 1, on each pair's
        rate. It is near 0 for Poisson counts.
    """

    def __init__(self, check: FitCheck, description: Description) -> None:
        labels = description.labels
        times = labels.clock.to_index(check.times)
        last_of_label = ~times.duplicated(keep="last")
        self.senders, self.receivers = (
            pd.DataFrame(
                {
                    "observed": np.round(observed[last_of_label]).astype(np.int64).ravel(),
                    "fitted": fitted[last_of_label].ravel(),
                },
                time_by_node(times[last_of_label], nodes),
            )
            for observed, fitted, nodes in zip(
                check.observed, check.fitted, (labels.senders, labels.receivers), strict=True
            )
        )
        self.dispersion, self.frailty_variance = check.dispersion, check.frailty_variance
        self._sides = dict(zip(description.side_names, (self.senders, self.receivers), strict=True))

    def largest_gaps(self) -> pd.DataFrame:
        """For each node, the time at which its observed and fitted counts are furthest apart.

        Returns
        -------
        pandas.DataFrame
            The `side`, `node`, `time`, `observed`, `fitted` and `gap`, largest first. The gap is
            the difference over the square root of the node's total count.
        """
        frames = []
        for side, counts in self._sides.items():
            n = len(counts.index.levels[1])
            observed, fitted = (
                counts[name].to_numpy().reshape(-1, n) for name in ("observed", "fitted")
            )
            gaps = (observed - fitted) / np.sqrt(np.maximum(observed[-1], 1))
            rows = np.abs(gaps).argmax(axis=0) * n + np.arange(n)
            frames.append(counts.iloc[rows].reset_index().assign(side=side, gap=gaps.ravel()[rows]))
        frame = pd.concat(frames)[["side", "node", "time", "observed", "fitted", "gap"]]
        return frame.sort_values("gap", key=abs, ascending=False, ignore_index=True)

    def summary(self) -> Summary:
        """The overdispersion among pairs, and the nodes that fit worst."""
        from dcnet._presentation.summary import gof_summary

        return gof_summary(self)

    def __repr__(self) -> str:
        return f"<Goodness of fit: dispersion={self.dispersion:.3g}>"
