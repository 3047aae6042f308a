"""The result of a test of trend, heterogeneity or memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from dcnet._base.aliases import Array
from dcnet._base.errors import check_level
from dcnet._presentation.summary import Verdict, hypothesis_summary
from dcnet._results.display import PrintsSummary

_COLUMNS = ("part", "kind", "name", "estimate", "placebo", "excess", "statistic", "pvalue")


def _pvalues(statistics: Array, draws: Array) -> Array:
    """The share of draws that reach each statistic, counting the observed one and ties."""
    below = np.searchsorted(np.sort(draws), statistics * (1 - 1e-9))
    return np.where(np.isnan(statistics), np.nan, (1 + len(draws) - below) / (1 + len(draws)))


@dataclass(frozen=True)
class Part:
    """One null hypothesis: a row of `details` for each term or node, and the null's maxima.

    The largest row decides, unless there is a `joint` statistic of all rows, with its own draws.
    """

    name: str
    null_hypothesis: str
    details: pd.DataFrame
    draws: Array
    joint: tuple[float, Array] | None = None

    @property
    def overall(self) -> tuple[float, Array]:
        return self.joint or (self.details["statistic"].max(), self.draws)

    def critical_value(self, alpha: float) -> float:
        allowed = math.floor(alpha * (1 + len(self.draws)) + 1e-9)
        return float(np.sort(self.overall[1])[-allowed]) if allowed else np.inf


class NetworkTestResults(PrintsSummary):
    """The result of `test_trend`, `test_heterogeneity` or `test_memory`.

    Attributes
    ----------
    statistic : float
        The maximum statistic of the part with the smallest p-value. That of `test_memory` joins
        all history terms.
    pvalue : float
        That part's p-value times the number of parts (Bonferroni), at most 1.
    null_hypothesis : str
        What is tested.
    parts : pandas.DataFrame
        A row for each hypothesis, with its own `statistic` and `pvalue`.
    details : pandas.DataFrame
        A row for each term or node, strongest first: its `part`, `kind`, `name`, largest
        `statistic`, `pvalue` adjusted for all rows, and the `time` at which it is largest
        (missing for the whole window). A change runs from `time` to `other_time`, and its
        `direction` is "rises" or "falls"; a level is "above" or "below" what the null expects.
        A ``c_i:c_j`` term has a row for each cell, those of the reference level included.
        `test_memory` has no times, but each term's `estimate`, `placebo` and `excess`.
    times : pandas.Index
        The times tested; for `test_memory`, the middles of its cells.
    notes : list of str
        What the test assumes, and what it left out.

    Examples
    --------
    >>> import dcnet
    >>> data = dcnet.datasets.load_collaboration()
    >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
    >>> test = model.fit(times=1).test_trend("coef", n_boot=99, rng=0)
    >>> test.pvalue
    0.01
    >>> test.details.loc[0, ["name", "direction"]].tolist()
    ['same(continent)', 'falls']
    """

    def __init__(
        self, title: str, parts: Sequence[Part], times: pd.Index, notes: list[str]
    ) -> None:
        self.title, self.times, self.notes, self._parts = title, times, notes, list(parts)
        rows, frames = [], []
        for part in parts:
            statistic, draws = part.overall
            rows.append(
                (statistic, _pvalues(np.array([statistic]), draws)[0], part.null_hypothesis)
            )
            own = _pvalues(part.details["statistic"].to_numpy(), part.draws)
            frames.append(part.details.assign(pvalue=np.minimum(len(parts) * own, 1)))
        names = pd.Index([part.name for part in parts], name="part")
        self.parts = pd.DataFrame(rows, names, ["statistic", "pvalue", "null_hypothesis"])
        self._leading = int(np.lexsort((-self.parts["statistic"], self.parts["pvalue"]))[0])
        self.statistic = float(self.parts["statistic"].iloc[self._leading])
        self.pvalue = min(1.0, len(parts) * float(self.parts["pvalue"].iloc[self._leading]))
        self.null_hypothesis = ", and ".join(part.null_hypothesis for part in parts)
        self.n_boot = len(parts[0].draws)
        details = pd.concat(frames).filter([*_COLUMNS, "time", "other_time", "direction"])
        self.details = details.sort_values(
            ["pvalue", "statistic"], ascending=[True, False], ignore_index=True
        )

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that `statistic` must exceed for `pvalue` to be at most `alpha`.

        It is infinite if there are too few draws to reach that level.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> test = model.fit(times=1).test_trend("coef", n_boot=99, rng=0)
        >>> test.statistic > test.critical_value(0.05)
        True
        """
        return self._parts[self._leading].critical_value(check_level(alpha) / len(self._parts))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The verdict at the level `alpha`, the parts, and the terms or nodes that drive it.

        Examples
        --------
        >>> import dcnet
        >>> data = dcnet.datasets.load_collaboration()
        >>> model = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes)
        >>> test = model.fit(times=1).test_trend("coef", n_boot=99, rng=0)
        >>> test.summary(alpha=0.1).tables[0].title
        'Trend test: the null is rejected at the 10% level'
        """
        notes, n_parts, critical = list(self.notes), len(self._parts), self.critical_value(alpha)
        if n_parts > 1:
            notes.append("The overall p-value joins the parts by Bonferroni.")
        if self.statistic > self.critical_value(min(n_parts / (self.n_boot + 1), 0.5)):
            notes.append(
                "No draw reached the statistic, so only a larger n_boot can lower the p-value."
            )
        verdict = Verdict(self.title, self.statistic, self.pvalue, critical, self.n_boot, alpha)
        return hypothesis_summary(verdict, self.parts, self.details, self.times, notes)

    def __repr__(self) -> str:
        return f"<{self.title}: statistic={self.statistic:.3f}, pvalue={self.pvalue:.3g}>"
