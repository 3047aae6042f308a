"""Checking the table of dyads."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few
from dcnet._base.timeline import Timeline, distinct, row_codes
from dcnet._data.network import Attributes, EventLog, Labels, Options, pair_keys
from dcnet._data.timing import Timing, clash_error
from dcnet._time.lags import Lag, Lagged, Name, column_of
from dcnet._values.columns import column, missing_error, plain_values, unusable


@dataclass(frozen=True)
class DyadTable:
    """The user's table as a `timeline`, whose row k is the table's ``rows[k]``.

    `lacking` marks the timeline's rows that have no value for one of the `used` columns.
    `lagged` has those rows as lag() reads them.
    """

    table: pd.DataFrame
    used: Collection[str]
    rows: Array
    timeline: Timeline
    lacking: Array
    is_dated: bool
    lagged: Lagged

    def attributes(self, barred: Array, fill: dict[Name, Any] | None) -> Attributes:
        """Barred rows never reach the formula; they borrow a complete row's values.

        A column that only lags read is kept too, so that a prediction can tell if it was changed.
        """
        lagged, values = self.lagged, {}
        barred = np.append(barred, False)[lagged.own] | lagged.blank
        for name in _with_columns([*self.used, *lagged.sources]):
            source, table = lagged.rows_for(name), self.table[column_of(name)]
            lacks = np.append(unusable(table)[self.rows], fill is None)[source] | barred
            source = np.where(lacks, source[np.argmin(lacks)], source)
            # The fill is checked against the values, so there must be one.
            listed = source[source >= 0] if (source >= 0).any() else [0]
            values[name] = plain_values(table.iloc[self.rows[listed]])
            if fill is not None and (source < 0).any():
                places = np.where(source < 0, -1, np.cumsum(source >= 0) - 1)
                values[name] = with_fill(values[name], fill[name], name)[places]
        return Attributes(lagged.timeline, values, barred if barred.any() else None)

    def barred(
        self,
        keys: Array,
        times: Array,
        left_out: Array,
        counts: Any,
        missing: str,
        notes: list[str],
    ) -> Array:
        """Mark and report the incomplete rows. `keys` and `times` are those of the events table.

        A row that serves only those `left_out` of a panel may be incomplete. One that has the
        events' counts, and lacks the count of a step that they do not list, is no zero.
        """
        gaps = {name: unusable(self.table[name])[self.rows] for name in self.used}
        has_counts = self.is_dated and counts in self.table.columns and counts not in gaps
        unknown = has_counts and unusable(column(self.table, counts, "dyads"))[self.rows]
        if not (self.lacking | unknown).any():
            return self.lacking
        rows = self.timeline.row_at(keys, times)
        given, needed = (np.isin(self.rows, self.rows[x[x >= 0]]) for x in (rows, rows[~left_out]))
        excused, gaps = given & ~needed, {counts: unknown & ~given} | gaps
        for name, gap in gaps.items():
            if gap.all() or (missing == "raise" and (gap & ~excused).any()):
                raise missing_error(name, "dyads", self.table.index[distinct(self.rows[gap])])
        barred = np.logical_or.reduce([self.lacking, *gaps.values()])
        if count := len(distinct(self.rows[barred & ~excused])):
            notes.append(
                f"Dropped {counted(count, 'row')} of dyads with missing values, as not at risk."
            )
        return barred


def read_dyads(
    dyads: pd.DataFrame,
    ends: tuple[Array, Array],
    spare: Array,
    names: Collection[Name],
    events: EventLog,
    is_filled: bool,
    timing: Timing,
    options: Options,
    labels: Labels,
) -> DyadTable:
    """Check the dyads, whose coded `ends` are given. `spare` rows give way to others."""
    (i, j), n = ends, len(labels.receivers)
    used = [name for name in names if isinstance(name, str)]
    # A lag also reads rows that are spare, or incomplete in other columns.
    lags = {x: column(dyads, x.column, "dyads") for x in names if isinstance(x, Lag)}
    gaps = {lag: unusable(values).copy() for lag, values in lags.items()}
    shown = {lag: pd.factorize(values)[0] for lag, values in lags.items()}
    rows = np.flatnonzero(options.has_pairs(i, j))
    if len(rows) == 0:
        raise InputError("dyads lists no pair of the network. Add its rows, or leave it out.")
    pairs = pair_keys(i, j, n, options.undirected)
    is_dated = timing.has_times(dyads)
    if is_dated and len(distinct((i * n + j)[rows])) == len(rows):
        omitted = "filled" if is_filled else "error"
        omitted = "not at risk" if options.risk_set == "dyads" else omitted
        asked = pair_keys(events.sender, events.receiver, n, options.undirected), events.time
        is_dated = timing.time not in names and timing.dates_single_rows(
            dyads.iloc[rows], "dyads", pairs[rows], asked, omitted
        )
    may_lack = spare | (options.missing == "drop") | (i < 0) | (j < 0)
    start, stop = timing.spans(dyads, "dyads", is_dated, may_lack)
    if is_dated:
        start, stop = timing.finer_spans(dyads, "dyads", pairs, names) or (start, stop)
    if count := (np.isnan(start) & ~spare)[rows].sum():
        timing.notes.append(f"Dropped {counted(count, 'row')} of dyads with no time.")
    rows = rows[~np.isnan(start[rows])]
    if is_dated:
        timing.warn_if_coarser(start[rows], stop[rows], "dyads", events.time)
    if spare.any():
        rows = rows[np.argsort(spare[rows], kind="stable")]
        cells, first = row_codes([pairs[rows], start[rows]], len(rows))
        rivals = [codes[rows] * spare[rows[first]][cells] for codes in shown.values()]
        repeated = pd.MultiIndex.from_arrays([cells, *rivals]).duplicated()
        rows = rows[~(spare[rows] & repeated)]
    lacking = np.zeros(len(dyads), dtype=bool)
    for name in used:
        lacking |= unusable(column(dyads, name, "dyads"))

    def in_order(rows: Array, keys: Array, cause: str = "") -> tuple[Array, Timeline]:
        order = np.lexsort((start[rows], keys))
        timeline = Timeline(keys[order], start[rows[order]], stop[rows[order]])
        if len(clash := timeline.clashes()):
            names = labels.name_pairs(*np.divmod(np.unique(timeline.key[clash]), n))
            if cause:
                raise InputError(cause.format(names))
            raise clash_error(timeline, "dyads", names, is_dated)
        return rows[order], timeline

    rows, timeline = in_order(rows, (i * n + j)[rows])
    if options.undirected:
        # One row stands for both directions: an incomplete one, or any of those that agree.
        rows = rows[np.argsort(~lacking[rows], kind="stable")]
        cells, first = row_codes([pairs[rows], start[rows], stop[rows]], len(rows))
        is_complete = ~lacking[rows[first]][cells]
        content = [pd.factorize(dyads[name])[0][rows] * is_complete for name in used]
        for lag, gap in gaps.items():
            gap[rows] = np.bincount(cells, gap[rows])[cells] > 0
            content.append(shown[lag][rows] * ~gap[rows])
        rows = rows[row_codes([cells, *content], len(rows))[1]]
        others = rows[i[rows] != j[rows]]
        rows, timeline = in_order(
            np.append(rows, others),
            np.append((i * n + j)[rows], (j * n + i)[others]),
            "In an undirected network the two directions are one pair, so dyads has duplicated "
            "rows that disagree for {}. Give both the same values and times, or keep one.",
        )
    gaps = {lag: gap[rows] for lag, gap in gaps.items()}
    is_filled &= options.risk_set == "all"
    lagged = timing.lagged(timeline, "dyads", gaps, is_dated, is_filled)
    return DyadTable(dyads, used, rows, timeline, lacking[rows], is_dated, lagged)


def _with_columns(names: Collection[Name]) -> list[Name]:
    """The names, and the columns behind the lags among them."""
    return list(dict.fromkeys([*names, *map(column_of, names)]))


def with_fill(values: Any, fill: Any, name: Name) -> Any:
    """A column of dyads and then the fill value, which row -1 reads."""
    if isinstance(values, pd.Categorical):
        levels = [*values.categories] if fill in values.categories else [fill, *values.categories]
        return pd.Categorical([*values, fill], levels, ordered=values.ordered)
    if isinstance(fill, str) != isinstance(values[0], str):
        raise InputError(
            f"dyad_fill={fill!r} does not suit column {column_of(name)!r} of dyads, which holds "
            f"values such as {first_few(values[:1])}. Pass a dictionary with a value for each "
            "column."
        )
    keeps_type = values.dtype == object or (values.dtype == bool and fill in (0, 1))
    return np.append(values, np.array([fill], dtype=values.dtype if keeps_type else None))


def fill_values(dyad_fill: Any, used: Collection[Name]) -> dict[Name, Any] | None:
    """The value of each used covariate for pairs that the dyads omit."""
    if dyad_fill is None:
        return None
    is_shared = not isinstance(dyad_fill, dict)
    fill: dict[Name, Any] = {
        x: dyad_fill if is_shared else dyad_fill.get(column_of(x)) for x in _with_columns(used)
    }
    for name, value in fill.items():
        if not pd.api.types.is_scalar(value) or unusable(pd.Series([value]))[0]:
            raise InputError(
                f"dyad_fill gives {value!r} for {column_of(name)!r}. Pass one finite value, "
                "or a dictionary with one for each dyads column in the formula."
            )
    return {name: getattr(value, "item", lambda v=value: v)() for name, value in fill.items()}
