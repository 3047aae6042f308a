"""The summaries of a fit, of one set of coefficients, of a test and of the goodness of fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcnet._data.timeline import starts_run
from dcnet._estimation.spec import FEW_DYADS
from dcnet._fit_options import resolve_times
from dcnet._presentation.tables import Table, TextSummary

if TYPE_CHECKING:
    from dcnet._results.gof import GoodnessOfFit
    from dcnet._results.hypothesis import NetworkTestResults
    from dcnet._results.point import PointResults
    from dcnet._results.results import DCCoxNetworkResults

_TITLE = "Degree-Corrected Cox Network Results"
_CURVE_TIMES = 5
_SHOWN_ROWS = 5


def _number(value: float, decimals: int = 4, beside: float = 0.0) -> str:
    """A number in fixed notation, unless it and the standard error beside it are tiny or huge."""
    if np.isnan(value):
        return "nan"
    size = np.fmax(abs(value), beside)
    return (
        f"{value:.{decimals}f}" if size == 0 or 5e-3 <= size < 1e5 else f"{value:.{decimals - 2}e}"
    )


def _pvalue(value: float) -> str:
    return f"{value:.3f}"


def _df(value: float) -> str:
    return f"{value:.1f}!" if value < FEW_DYADS else f"{value:.0f}"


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


def _coefficients(point: PointResults, alpha: float) -> list[Table]:
    if point.params.empty:
        return []
    name = "t" if point.use_t else "z"
    header = ["", "coef", "std err", name, f"P>|{name}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    columns = (
        point.params,
        point.bse,
        point.tvalues,
        point.pvalues,
        *point.conf_int(alpha).to_numpy().T,
    )
    rows = [
        [
            name,
            _number(coef, 4, se),
            _number(se),
            f"{z:.2f}",
            _pvalue(p),
            _number(lower, 3, se),
            _number(upper, 3, se),
        ]
        for name, coef, se, z, p, lower, upper in zip(point.params.index, *columns, strict=True)
    ]
    if point.use_t:
        header.append("df")
        rows = [[*row, _df(df)] for row, df in zip(rows, point.df, strict=True)]
    return [Table(point._title, header, rows, "l" + "r" * (len(header) - 1))]


def point_summary(point: PointResults, alpha: float) -> TextSummary:
    """The header, one coefficient table and the notes."""
    return TextSummary([_header(_TITLE, point._facts), *_coefficients(point, alpha)], point._notes)


def fit_summary(results: DCCoxNetworkResults, alpha: float, times: Any) -> TextSummary:
    """The header, the pooled table, the curves at a few times and the notes."""
    description, grid = results._description, results._grid
    if times is None:
        # The ends of the window are the least precise, so the shown times lie inside it.
        shown = grid[
            np.unique(((np.arange(_CURVE_TIMES) + 0.5) * len(grid) / _CURVE_TIMES).astype(int))
        ]
        shown = shown[starts_run(description.axis.step_at(shown))]
    else:
        shown = resolve_times(times, description)
    tables = [_header(_TITLE, results._facts()), *_coefficients(results._pooled_results(), alpha)]
    if description.terms.names and not results._spec.is_static:
        found = [results._estimates_at(time) for time in shown]
        rows = []
        for k, name in enumerate(description.terms.names):
            cells = [
                (
                    _number(one.params[k], 3, one.bse[k]) + " !"[int(one.few_dyads[k])],
                    f"({_number(one.bse[k], 3)})",
                )
                if np.isfinite(one.params[k])
                else ("thin " if one.converged else "failed ", "")
                for one in found
            ]
            rows += [[name, *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
        header = ["", *map(description.name_time, shown)]
        tables.append(
            Table("Coefficients over time (standard errors)", header, rows, "l" + "r" * len(shown))
        )
    notes = [*results._notes(), *results._pooled_notes()]
    if not description.terms.names:
        notes.append("The formula has no terms; see node_effects() and baseline.")
    return TextSummary(tables, [note for note in notes if note])


def hypothesis_summary(test: NetworkTestResults, alpha: float) -> TextSummary:
    """The verdict, the parts and the strongest rows of the details."""
    verdict = "rejected" if test.pvalue <= alpha else "not rejected"
    facts = {
        "Statistic": f"{test.statistic:.3f}",
        "P-value": f"{test.pvalue:.3g}",
        f"Critical value, {alpha:g} level": f"{test.critical_value(alpha):.3f}",
        "Draws": f"{test.n_boot:,}",
    }
    parts = [
        [str(name), row.null_hypothesis, f"{row.statistic:.3f}", f"{row.pvalue:.3g}"]
        for name, row in test.parts.iterrows()
    ]
    details = test.details.dropna(subset="statistic")
    strongest = (
        details.groupby("part", sort=False).head(_SHOWN_ROWS).sort_values("part", kind="stable")
    )
    rows = []
    for row in strongest.itertuples():
        when = " to ".join(
            _time(t, test.times) for t in (row.time, row.other_time) if not pd.isna(t)
        )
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
    notes = list(test.notes)
    if len(parts) > 1:
        notes.append("The overall p-value joins the parts by Bonferroni.")
    if test.statistic > test.critical_value(
        len(parts) / (test.n_boot + 1.0) if test.n_boot >= len(parts) else 0.5
    ):
        notes.append(
            "No draw reached the statistic, so only a larger n_boot can lower the p-value."
        )
    return TextSummary(tables, notes)


def gof_summary(gof: GoodnessOfFit) -> TextSummary:
    """The overdispersion, and the nodes whose counts stray furthest from the fit."""
    times = gof.senders.index.levels[0]
    facts = {
        "Pair dispersion": f"{gof.dispersion:.3f}",
        "Frailty variance": f"{gof.frailty_variance:.3f}",
    }
    rows = [
        [
            row.side,
            str(row.node),
            _time(row.time, times),
            f"{row.observed:,.10g}",
            f"{row.fitted:,.1f}",
            f"{row.gap:.2f}",
        ]
        for row in gof.largest_gaps().head(_SHOWN_ROWS).itertuples()
    ]
    header = ["", "node", "time", "observed", "fitted", "gap"]
    notes = [
        gof.verdict,
        "A gap is observed less fitted, over the square root of the node's total count.",
    ]
    tables = [
        _header("Goodness of fit among pairs", facts),
        Table("Largest gaps in cumulative counts", header, rows, "lllrrr"),
    ]
    return TextSummary(tables, notes)
