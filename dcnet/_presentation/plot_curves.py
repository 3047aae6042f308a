"""Figures of the coefficient curves and of node effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dcnet._data.ids import find_ids
from dcnet._errors import InputError, first_few
from dcnet._presentation.escape import plot_text
from dcnet._presentation.panels import (
    COLORS,
    SMALL,
    Curve,
    figure_for,
    given_axes,
    grid_shape,
    legend,
    panels,
    time_axis,
    title,
)
from dcnet._results.nodes import check_request, node_codes, side_labels
from dcnet._results.testing import term_positions
from dcnet._typing import Array

if TYPE_CHECKING:
    from dcnet._results.results import DCCoxNetworkResults

_DEFAULT_NODES = 6
_PANEL = (3.3, 2.5)
_CELL = (1.9, 1.5)


def _curves(results: DCCoxNetworkResults, alpha: float, simultaneous: bool) -> dict[str, Curve]:
    params, limits = results.params, results.conf_int(alpha, simultaneous)
    return {name: _curve(results, np.column_stack([params[name], limits[name]])) for name in params}


def _curve(results: DCCoxNetworkResults, values: Array) -> Curve:
    """The curve of estimates and limits, times by three, with one point for each step."""
    times = results._description.label(results._grid)
    return Curve(times[~times.duplicated()], *values[~times.duplicated()].T)


def _fit_names(first: DCCoxNetworkResults, second: DCCoxNetworkResults) -> tuple[str, str]:
    """Name two fits by the first thing in which they differ."""
    for name, value in first._facts().items():
        if (other := second._facts().get(name)) != value:
            return f"{name.lower()}: {value}", f"{name.lower()}: {other}"
    return "this fit", "other fit"


def plot_coefficients(
    results: DCCoxNetworkResults,
    terms: Any,
    alpha: float,
    simultaneous: bool,
    pooled: bool,
    compare: DCCoxNetworkResults | None,
    labels: tuple[str, str] | None,
    ax: Any,
    fig: Any,
) -> Any:
    """One panel for each term."""
    description = results._description
    names = [description.terms.names[k] for k in term_positions(description, terms)]
    if not names:
        raise InputError("The formula has no terms to plot. plot_nodes() shows the node effects.")
    curves, others = _curves(results, alpha, simultaneous), {}
    band = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
    if compare is not None:
        others = _curves(compare, alpha, simultaneous) if isinstance(compare, type(results)) else {}
        if not set(others) & set(names):
            raise InputError(
                f"compare must be another fit with one of the terms {first_few(names)}."
            )
        labels = labels or _fit_names(results, compare)
    constant = results._pooled_results().params if pooled else None
    if ax is None:
        fig, axes = _arrange(names, description.terms.cells, fig)
    else:
        axes = dict(zip(names, given_axes(ax, len(names)), strict=True))
        fig = axes[names[0]].figure
    for name, panel in axes.items():
        in_grid = ax is None and name in description.terms.cells
        curve = curves[name]
        panel.axhline(0, color="0.6", linewidth=0.6)
        curve.draw(panel, COLORS[0], f"{labels[0] if labels else 'estimate'}, {band}")
        if name in others and labels:
            others[name].draw(panel, COLORS[1], labels[1], "--")
        if constant is not None and np.isfinite(constant[name]):
            panel.axhline(
                constant[name], color="0.15", linestyle=":", linewidth=1.1, label="pooled"
            )
        curve.shade_gaps(panel, np.isnan(curve.estimate))
        time_axis(panel, results.times, 5 if in_grid else 6)
        if not in_grid:
            title(panel, name)
            panel.set_ylabel("coefficient", fontsize=SMALL)
    legend(fig, list(axes.values()), ax is None)
    return fig


def _arrange(
    names: list[str], cells: dict[str, tuple[str, str, str]], fig: Any
) -> tuple[Any, dict[str, Axes]]:
    """A sender-by-receiver grid for each interaction, and below them the other terms."""
    grids: dict[str, list[str]] = {}
    for name in names:
        if name in cells:
            grids.setdefault(cells[name][0], []).append(name)
    plain = [name for name in names if name not in cells]
    if not grids:
        fig, flat = panels(len(plain), None, fig, _PANEL if len(plain) > 1 else (6, 3))
        return fig, dict(zip(plain, flat, strict=True))
    levels = {
        term: [list(dict.fromkeys(cells[name][k] for name in members)) for k in (1, 2)]
        for term, members in grids.items()
    }
    heights = [_CELL[1] * len(rows) + 0.7 for rows, _ in levels.values()]
    widths = [_CELL[0] * len(columns) + 0.7 for _, columns in levels.values()]
    if plain:
        heights.append(_PANEL[1] * grid_shape(len(plain))[0])
    fig = figure_for(fig, (max(*widths, 6), sum(heights) + 0.4))
    parts = fig.subfigures(len(heights), 1, squeeze=False, height_ratios=heights).ravel()
    axes: dict[str, Axes] = {}
    for part, (term, (rows, columns)) in zip(parts, levels.items(), strict=False):
        grid = part.add_gridspec(len(rows), len(columns))
        places = {
            name: (rows.index(cells[name][1]), columns.index(cells[name][2]))
            for name in grids[term]
        }
        first = None
        for name, (row, column) in places.items():
            axes[name] = panel = part.add_subplot(grid[row, column], sharex=first, sharey=first)
            first = first or panel
            is_left, is_bottom = (
                (row, column - 1) not in places.values(),
                (row + 1, column) not in places.values(),
            )
            panel.tick_params(labelleft=is_left, labelbottom=is_bottom)
            if is_left:
                panel.set_ylabel(plot_text(rows[row]), fontsize=9)
            if (row - 1, column) not in places.values():
                title(panel, columns[column], 22)
        part.suptitle(plot_text(f"{term}\nrows: level of i; columns: level of j"), fontsize=9)
    if plain:
        axes |= dict(zip(plain, panels(len(plain), None, parts[-1], _PANEL)[1], strict=True))
    return fig, axes


def _busiest(results: DCCoxNetworkResults, sides: list[int]) -> list[Any]:
    sample, totals = results.model._sample, []
    for side in sides:
        request = check_request(
            results._description, ("sender", "receiver")[side], None, "rate", None
        )
        counts = (
            results._node_effects(request, True).n_eff.sum(axis=0)
            if sample is None
            else sample.totals[side]
        )
        totals.append(pd.Series(counts, side_labels(results._description, side)))
    if results._description.options.one_mode:
        totals = [sum(totals[1:], totals[0])]
    return list(
        dict.fromkeys(
            node for total in totals for node in total.nlargest(_DEFAULT_NODES // len(totals)).index
        )
    )


def plot_nodes(
    results: DCCoxNetworkResults,
    nodes: Any,
    normalize: str,
    reference: Any,
    alpha: float,
    ax: Any,
    fig: Any,
) -> Any:
    """One panel for each node, with its effect on each side."""
    description, options = results._description, results._description.options
    sides = [
        k for k, side in enumerate(("sender", "receiver")) if options.effects in ("both", side)
    ]
    if not sides:
        raise InputError('effects="none" has no node effects to plot. See baseline.')
    sides = sides[:1] if options.undirected else sides
    known = (
        side_labels(description, sides[0])
        .append([side_labels(description, k) for k in sides[1:]])
        .unique()
    )
    chosen = known[node_codes(known, _busiest(results, sides) if nodes is None else nodes)]
    curves: list[dict[int, Curve]] = [{} for _ in chosen]
    for side in sides:
        present = np.flatnonzero(find_ids(pd.Series(chosen), side_labels(description, side)) >= 0)
        if len(present):
            frame = results.node_effects(
                ("sender", "receiver")[side], chosen[present], normalize, reference, alpha
            )
            values = (
                frame[["estimate", "lower", "upper"]].to_numpy().reshape(len(results.times), -1, 3)
            )
            for k, position in enumerate(present):
                curves[position][side] = _curve(results, values[:, k])
    fig, axes = panels(len(chosen), ax, fig, _PANEL)
    for panel, node, own in zip(axes, chosen, curves, strict=True):
        panel.axhline(0, color="0.6", linewidth=0.6)
        for side, curve in own.items():
            label = f"{description.side_names[side]} effect, {100 * (1 - alpha):g}% band"
            curve.draw(panel, COLORS[side], label, ("-", "--")[side])
        curve.shade_gaps(
            panel, np.logical_and.reduce([np.isnan(one.estimate) for one in own.values()])
        )
        time_axis(panel, results.times)
        title(panel, node)
        panel.set_ylabel("log relative rate", fontsize=SMALL)
    legend(fig, axes, ax is None)
    return fig
