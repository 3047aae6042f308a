"""The summaries of a fit, of one set of coefficients, of a test and of the goodness of fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._presentation.formats import GAP, MAX_WIDTH, Table, TextSummary
from dcnet._presentation.labels import clipped, short

_TITLE = "Degree-Corrected Cox Network Results"
_SHOWN_ROWS = 5
_LEAST_LABEL = 16


def _number(value: float, decimals: int = 4, beside: float = 0.0) -> str:
    """A number in fixed notation, unless it and the standard error beside it are tiny or huge."""
    if np.isnan(value):
        return "nan"
    size = np.fmax(abs(value), beside)
    is_fixed = size == 0 or 5e-3 <= size < 1e5
    return f"{value:.{decimals}f}" if is_fixed else f"{value:.{decimals - 2}e}"


def _time(value: Any, times: pd.Index) -> str:
    """A time, with no more digits than tell it from the others."""
    if isinstance(times, pd.DatetimeIndex):
        by_day = len(times) > 1 and times[-1] - times[0] > pd.Timedelta(days=60)
        return value.strftime("%Y-%m-%d" if by_day else "%Y-%m-%d %H:%M:%S")
    if isinstance(value, float):
        if (length := np.ptp(times)) > 1e4:
            return f"{value:.0f}"
        return f"{value:.10g}" if abs(value) > 1e3 * length > 0 else f"{value:.4g}"
    return str(value.round("s") if isinstance(value, pd.Timedelta) else value)


def _header(title: str, facts: dict[str, str]) -> Table:
    items = [(f"{name}:", value) for name, value in facts.items()]
    half = len(items) // 2
    rows = [(*left, *right) for left, right in zip(items[:half], items[half:], strict=True)]
    return Table(title, None, rows, "lrlr")


@dataclass(frozen=True)
class Rows:
    """The label of each column and cross, and the (cross, sender, receiver) of each cell."""

    labels: dict[str, str]
    cells: dict[str, tuple[str, str, str]]

    def with_remarks(self, remarks: dict[str, str]) -> "Rows":
        """With these after the labels of some columns, or of their crosses."""
        own = {self.cells[x][0] if x in self.cells else x: text for x, text in remarks.items()}
        return Rows(self.labels | {x: f"{self.labels[x]}, {y}" for x, y in own.items()}, self.cells)

    def labelled(self, rows: dict[str, list[list[str]]]) -> list[list[str]]:
        """Label each column's first row, and open each cross with a row that names it."""
        lines, previous = [], None
        for name, own in rows.items():
            cross = self.cells[name][0] if name in self.cells else None
            if cross not in (None, previous):
                lines.append([self.labels[str(cross)], *[""] * len(own[0])])
            label, previous = "  " * bool(cross) + self.labels[name], cross
            lines += [[label * (k == 0), *cells] for k, cells in enumerate(own)]
        return lines


def _ratio(value: float) -> str:
    if 0.1 <= value < 100:
        return f"{value:.2f}"
    return f"{value:.0f}" if 100 <= value < 1e5 else f"{value:.2g}"


def _in_parts(title: str, header: list[str], rows: list[list[str]]) -> list[Table]:
    """One table, or several with some columns each if it would be too wide."""
    widths = [max(map(len, cells)) + GAP for cells in zip(header, *rows, strict=True)]
    parts, room = [[0]], MAX_WIDTH + GAP - min(widths[0], _LEAST_LABEL)
    for column in range(1, len(header)):
        if len(parts[-1]) > 1 and sum(widths[k] for k in [*parts[-1][1:], column]) > room:
            parts.append([0])
        parts[-1].append(column)
    tables = []
    for columns in parts:
        head, *lines = ([line[k] for k in columns] for line in (header, *rows))
        tables.append(Table(title, head, lines, "l"))
    return tables


def coefficient_tables(title: str, frame: pd.DataFrame, rows: Rows, alpha: float) -> list[Table]:
    """The coefficients and their rate ratios, each with its interval; nothing if there are none."""
    with_df = bool(np.isfinite(frame["df"]).any())
    name, limits = "t" if with_df else "z", [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    header = ["", "coef", "std err", name, f"P>|{name}|", *limits]
    header += [*["df"] * with_df, "ratio", *limits]
    cells = {}
    for x in frame.itertuples():
        own = [_number(x.estimate, 4, x.std_err), _number(x.std_err)]
        own += [f"{x.z:.2f}", f"{x.pvalue:.3f}"]
        own += [_number(limit, 3, x.std_err) for limit in (x.lower, x.upper)]
        own += [f"{x.df:.1f}!" if x.few_dyads else f"{x.df:.0f}"] * with_df
        own += map(_ratio, (x.ratio, x.ratio_lower, x.ratio_upper))
        is_thin = x.converged and np.isnan(x.estimate)
        cells[x.Index] = [[x.lacking, *[""] * (len(own) - 1)] if is_thin else own]
    return [Table(title, header, rows.labelled(cells), "l")] if cells else []


def curve_tables(frame: pd.DataFrame, rows: Rows) -> list[Table]:
    """The estimates and their errors at a few times, from a frame indexed by (time, term)."""
    cells = {}
    for name, own in frame.groupby(level=1, sort=False):
        pairs = [
            (_number(x.estimate, 3, x.std_err) + " !"[x.few_dyads], f"({_number(x.std_err, 3)})")
            if np.isfinite(x.estimate)
            else (f"{x.lacking} " if x.converged else "failed ", "")
            for x in own.itertuples()
        ]
        cells[name] = [list(line) for line in zip(*pairs, strict=True) if any(line)]
    header = ["", *own.index.get_level_values(0)]
    return _in_parts("Coefficients over time (standard errors)", header, rows.labelled(cells))


def mixing_tables(attribute: str, frame: pd.DataFrame, alpha: float) -> list[Table]:
    """The pooled ratios of observed to expected events, senders by receivers."""
    rows = []
    for sender, own in frame.groupby(level=0, sort=False):
        limits = np.exp(own[["lower", "upper"]].to_numpy())
        rows.append([str(sender), *("thin" if np.isnan(x) else _ratio(x) for x in own["ratio"])])
        rows.append(["", *("" if np.isnan(a) else f"{_ratio(a)}-{_ratio(b)}" for a, b in limits)])
    level = f"{100 * (1 - alpha):g}% intervals"
    title = f"Pooled mixing by {attribute}: observed over expected events, {level}"
    receivers = [clipped(str(x), 60) for x in own.index.get_level_values(1)]
    return _in_parts(title, ["i (rows), j", *receivers], rows)


def fit_summary(facts: dict[str, str], tables: list[Table], notes: list[str]) -> TextSummary:
    """The header, the tables and the notes."""
    return TextSummary([_header(_TITLE, facts), *tables], notes)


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
        [f"{name}: {row.null_hypothesis}", f"{row.statistic:.3f}", f"{row.pvalue:.3g}"]
        for name, row in nulls.iterrows()
    ]
    tables = [
        _header(f"{test.title}: the null is {verdict} at the {100 * alpha:g}% level", facts),
        Table("Null hypotheses", ["", "statistic", "P-value"], parts, "l"),
        _against_placebos(details) if "placebo" in details else _strongest(details, times, alpha),
    ]
    return TextSummary(tables, notes)


def _strongest(details: pd.DataFrame, times: pd.Index, alpha: float) -> Table:
    details = details.dropna(subset="statistic")
    strongest = details.groupby("part", sort=False).head(_SHOWN_ROWS)
    rows = []
    for row in strongest.sort_values("part", kind="stable").itertuples():
        name = short(row.name) if row.kind in ("term", "baseline") else f"{row.kind} {row.name}"
        when = " to ".join(_time(t, times) for t in (row.time, row.other_time) if not pd.isna(t))
        evidence = f"{row.statistic:.3f}", f"{row.pvalue:.3g}"
        rows.append([name, row.direction, when or "whole window", *evidence])
    significant = f"{(details['pvalue'] <= alpha).sum():,} of {len(details):,} significant"
    header = ["", "direction", "when", "statistic", "adj. P"]
    return Table(f"Strongest evidence ({significant})", header, rows, "lll")


def _against_placebos(details: pd.DataFrame) -> Table:
    rows = []
    for row in details.itertuples():
        sizes = (_number(x, 3, abs(row.estimate)) for x in (row.estimate, row.placebo, row.excess))
        evidence = [row.direction, f"{row.statistic:.3f}", f"{row.pvalue:.3g}"]
        rows.append([short(row.name), *sizes, *([""] * 3 if np.isnan(row.pvalue) else evidence)])
    header = ["", "estimate", "placebo", "excess", "direction", "statistic", "adj. P"]
    return Table("History terms", header, rows, "l")


def gof_summary(
    dispersion: float, frailty_variance: float, verdict: str, gaps: pd.DataFrame, times: pd.Index
) -> TextSummary:
    """The overdispersion, and the nodes whose counts stray furthest from the fit."""
    facts = {"Pair dispersion": f"{dispersion:.3f}", "Frailty variance": f"{frailty_variance:.3f}"}
    rows = []
    for row in gaps[gaps["gap"] != 0].head(_SHOWN_ROWS).itertuples():
        counts = f"{row.observed:,.10g}", f"{row.fitted:,.1f}", f"{row.gap:.2f}"
        rows.append([row.side, str(row.node), _time(row.time, times), *counts])
    header, tables = ["", "node", "time", "observed", "fitted", "gap"], []
    note = "Every node's counts are fitted exactly, so they say nothing about the fit."
    if rows:
        tables = [Table("Largest gaps in cumulative counts", header, rows, "lll")]
        note = "A gap is observed less fitted, over the square root of the node's total count."
    return TextSummary([_header("Goodness of fit among pairs", facts), *tables], [verdict, note])
