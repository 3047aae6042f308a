"""The summaries of a fit, of one set of coefficients, of a test and of the goodness of fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._presentation.formats import Table, TextSummary

_TITLE = "Degree-Corrected Cox Network Results"
_SHOWN_ROWS = 5


def _number(value: float, decimals: int = 4, beside: float = 0.0) -> str:
    """A number in fixed notation, unless it and the standard error beside it are tiny or huge."""
    if np.isnan(value):
        return "nan"
    size = np.fmax(abs(value), beside)
    return (
        f"{value:.{decimals}f}" if size == 0 or 5e-3 <= size < 1e5 else f"{value:.{decimals - 2}e}"
    )


def _time(value: Any, times: pd.Index) -> str:
    """A time, with no more digits than tell it from the others."""
    if isinstance(times, pd.DatetimeIndex):
        by_day = len(times) > 1 and times[-1] - times[0] > pd.Timedelta(days=60)
        return value.strftime("%Y-%m-%d" if by_day else "%Y-%m-%d %H:%M:%S")
    if isinstance(value, float):
        return (
            f"{value:.0f}"
            if np.ptp(times) > 1e4
            else f"{value:.10g}"
            if abs(value) > 1e3 * np.ptp(times) > 0
            else f"{value:.4g}"
        )
    return str(value.round("s") if isinstance(value, pd.Timedelta) else value)


def _header(title: str, facts: dict[str, str]) -> Table:
    items = [(f"{name}:", value) for name, value in facts.items()]
    half = len(items) // 2
    return Table(
        title, None, [(*a, *b) for a, b in zip(items[:half], items[half:], strict=True)], "lrlr"
    )


def _coefficients(title: str, frame: pd.DataFrame, alpha: float) -> Table:
    with_df = bool(np.isfinite(frame["df"]).any())
    name = "t" if with_df else "z"
    header = ["", "coef", "std err", name, f"P>|{name}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [
            str(row.Index),
            _number(row.estimate, 4, row.std_err),
            _number(row.std_err),
            f"{row.z:.2f}",
            f"{row.pvalue:.3f}",
            *(_number(limit, 3, row.std_err) for limit in (row.lower, row.upper)),
            *[f"{row.df:.1f}!" if row.few_dyads else f"{row.df:.0f}"] * with_df,
        ]
        for row in frame.itertuples()
    ]
    return Table(title, header + ["df"] * with_df, rows, "l" + "r" * (6 + with_df))


def _curves(frame: pd.DataFrame) -> Table:
    rows = []
    for name, own in frame.groupby(level=1, sort=False):
        cells = [
            (_number(x.estimate, 3, x.std_err) + " !"[x.few_dyads], f"({_number(x.std_err, 3)})")
            if np.isfinite(x.estimate)
            else ("thin " if x.converged else "failed ", "")
            for x in own.itertuples()
        ]
        rows += [[name, *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
    header = ["", *own.index.get_level_values(0)]
    return Table("Coefficients over time (standard errors)", header, rows, "l" + "r" * len(own))


def fit_summary(
    facts: dict[str, str],
    title: str,
    coefficients: pd.DataFrame,
    curves: pd.DataFrame | None,
    notes: list[str],
    alpha: float,
) -> TextSummary:
    """The header, one table of coefficients, any curves by (time, term), and the notes."""
    tables = [_header(_TITLE, facts)]
    tables += [] if coefficients.empty else [_coefficients(title, coefficients, alpha)]
    return TextSummary(tables + ([] if curves is None else [_curves(curves)]), notes)


@dataclass(frozen=True)
class Verdict:
    """A test's outcome, and its critical value at the level `alpha`."""

    title: str
    statistic: float
    pvalue: float
    critical_value: float
    n_boot: int
    alpha: float


def hypothesis_summary(
    test: Verdict, nulls: pd.DataFrame, details: pd.DataFrame, times: pd.Index, notes: list[str]
) -> TextSummary:
    """The verdict, the parts and the strongest rows of the details."""
    alpha = test.alpha
    verdict = "rejected" if test.pvalue <= alpha else "not rejected"
    facts = {
        "Statistic": f"{test.statistic:.3f}",
        "P-value": f"{test.pvalue:.3g}",
        f"Critical value, {alpha:g} level": f"{test.critical_value:.3f}",
        "Draws": f"{test.n_boot:,}",
    }
    parts = [
        [str(name), row.null_hypothesis, f"{row.statistic:.3f}", f"{row.pvalue:.3g}"]
        for name, row in nulls.iterrows()
    ]
    details = details.dropna(subset="statistic")
    strongest = (
        details.groupby("part", sort=False).head(_SHOWN_ROWS).sort_values("part", kind="stable")
    )
    rows = []
    for row in strongest.itertuples():
        when = " to ".join(_time(t, times) for t in (row.time, row.other_time) if not pd.isna(t))
        rows.append(
            [
                row.kind,
                str(row.name),
                row.direction,
                when or "whole window",
                f"{row.statistic:.3f}",
                f"{row.pvalue:.3g}",
            ]
        )
    significant = f"{(details['pvalue'] <= alpha).sum():,} of {len(details):,} significant"
    tables = [
        _header(f"{test.title}: the null is {verdict} at the {100 * alpha:g}% level", facts),
        Table("Null hypotheses", ["part", "null", "statistic", "P-value"], parts, "llrr"),
        Table(
            f"Strongest evidence ({significant})",
            ["", "name", "direction", "when", "statistic", "adj. P"],
            rows,
            "llllrr",
        ),
    ]
    return TextSummary(tables, notes)


def gof_summary(
    dispersion: float, frailty_variance: float, verdict: str, gaps: pd.DataFrame, times: pd.Index
) -> TextSummary:
    """The overdispersion, and the nodes whose counts stray furthest from the fit."""
    facts = {"Pair dispersion": f"{dispersion:.3f}", "Frailty variance": f"{frailty_variance:.3f}"}
    rows = [
        [
            row.side,
            str(row.node),
            _time(row.time, times),
            f"{row.observed:,.10g}",
            f"{row.fitted:,.1f}",
            f"{row.gap:.2f}",
        ]
        for row in gaps.head(_SHOWN_ROWS).itertuples()
    ]
    header = ["", "node", "time", "observed", "fitted", "gap"]
    notes = [
        verdict,
        "A gap is observed less fitted, over the square root of the node's total count.",
    ]
    tables = [
        _header("Goodness of fit among pairs", facts),
        Table("Largest gaps in cumulative counts", header, rows, "lllrrr"),
    ]
    return TextSummary(tables, notes)
