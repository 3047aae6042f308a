"""Figures of the coefficient curves and of node effects."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dcnet._presentation.escape import plot_text
from dcnet._presentation.labels import short
from dcnet._presentation.panels import (
    COLORS,
    SMALL,
    Curve,
    figure_for,
    given_axes,
    grid_shape,
    legend,
    level_line,
    panels,
    time_axis,
    title,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = (3.3, 2.5)
_STYLES = ("-", "--")
CELL = (1.9, 1.5)


def plot_coefficients(
    fits: list[tuple[str, pd.DataFrame]],
    constant: pd.Series,
    cells: dict[str, tuple[str, str, str]],
    references: dict[str, str],
    renamed: dict[str, str],
    changes: dict[str, str],
    ax: Any,
    fig: Any,
) -> Any:
    """The labelled curves of one or two fits, in a panel for each term of `constant`.

    `changes` says from when the curves that have no level count.
    """
    curves, names = [Curve.by(frame, "term") for _, frame in fits], list(constant.index)
    headings = {
        name: renamed.get(name, short(name)) + _against(name, references)
        for name in [*names, *(cell[0] for cell in cells.values())]
    }
    crosses = {cells[name][0]: label for name, label in changes.items() if name in cells}
    headings |= {x: f"{headings[x]}, {y}" for x, y in (changes | crosses).items() if x in headings}
    if ax is None:
        fig, axes = _arrange(names, cells, headings, fig)
    else:
        axes = dict(zip(names, given_axes(ax, len(names)), strict=True))
        fig = axes[names[0]].figure
    for name, panel in axes.items():
        in_grid = ax is None and name in cells
        curve = curves[0][name]
        level_line(panel, 0, color="0.6", linewidth=0.6)
        for k, (label, _) in enumerate(fits):
            if name in curves[k]:
                curves[k][name].draw(panel, COLORS[k], label, _STYLES[k])
        if np.isfinite(pooled := constant[name]):
            level_line(panel, pooled, color="0.15", linestyle=":", linewidth=1.1, label="pooled")
        curve.shade_gaps(panel, np.isnan(curve.estimate))
        time_axis(panel, curve.times, small=in_grid)
        if not in_grid:
            title(panel, headings[name])
            quantity = "change in coefficient" if name in changes else "coefficient"
            panel.set_ylabel(f"{quantity} (log rate ratio)", fontsize=SMALL)
        elif name in renamed:
            title(panel, renamed[name], 22)
    legend(fig, list(axes.values()), ax is None)
    return fig


def _against(term: str, references: dict[str, str]) -> str:
    levels = dict.fromkeys(level for factor, level in references.items() if factor in term)
    return f", against {' and '.join(levels)}" * bool(levels)


def draw_grid(
    part: Any, blocks: dict[Any, tuple[Any, Any]], heading: str, scale: str
) -> dict[Any, Axes]:
    """Panels with shared axes: a row for each level of i, and a column for each level of j."""
    rows, columns = (list(dict.fromkeys(levels)) for levels in zip(*blocks.values(), strict=True))
    places = {key: (rows.index(i), columns.index(j)) for key, (i, j) in blocks.items()}
    grid, taken = part.add_gridspec(len(rows), len(columns)), set(places.values())
    axes: dict[Any, Axes] = {}
    for key, (row, column) in places.items():
        first = next(iter(axes.values()), None)
        axes[key] = panel = part.add_subplot(grid[row, column], sharex=first, sharey=first)
        is_left = (row, column - 1) not in taken
        panel.tick_params(labelleft=is_left, labelbottom=(row + 1, column) not in taken)
        if is_left:
            panel.set_ylabel(plot_text(textwrap.fill(str(rows[row]), 18)), fontsize=9)
        if (row - 1, column) not in taken:
            title(panel, columns[column], 22)
        if row == len(rows) - 1:
            panel.set_xlabel("time", fontsize=SMALL)
    part.suptitle(plot_text(f"{heading}\nrows: level of i; columns: level of j"), fontsize=9)
    part.supylabel(scale, fontsize=9)
    return axes


def _arrange(
    names: list[str], cells: dict[str, tuple[str, str, str]], headings: dict[str, str], fig: Any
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
    heights, widths = [], []
    for members in grids.values():
        heights.append(CELL[1] * len({cells[name][1] for name in members}) + 0.7)
        widths.append(CELL[0] * len({cells[name][2] for name in members}) + 0.7)
    if plain:
        heights.append(_PANEL[1] * grid_shape(len(plain))[0])
    fig = figure_for(fig, (max(*widths, 6), sum(heights) + 0.4))
    parts = fig.subfigures(len(heights), 1, squeeze=False, height_ratios=heights).ravel()
    axes: dict[str, Axes] = {}
    for part, (term, members) in zip(parts, grids.items(), strict=False):
        blocks = {x: cells[x][1:] for x in members}
        axes |= draw_grid(part, blocks, headings[term], "contrast (log ratio of rate ratios)")
    if plain:
        axes |= dict(zip(plain, panels(len(plain), None, parts[-1], _PANEL)[1], strict=True))
    return fig, axes


def plot_nodes(
    sides: dict[int, tuple[str, pd.DataFrame]], nodes: list[Any], scale: str, ax: Any, fig: Any
) -> Any:
    """One panel for each node, with its labelled effect on each side that it has."""
    curves = {side: Curve.by(frame, "node") for side, (_, frame) in sides.items()}
    fig, axes = panels(len(nodes), ax, fig, _PANEL)
    for panel, node in zip(axes, nodes, strict=True):
        level_line(panel, 0, color="0.6", linewidth=0.6)
        own = {side: by_node[node] for side, by_node in curves.items() if node in by_node}
        for side, curve in own.items():
            curve.draw(panel, COLORS[side], sides[side][0], _STYLES[side])
        curve.shade_gaps(panel, np.logical_and.reduce([np.isnan(x.estimate) for x in own.values()]))
        time_axis(panel, curve.times)
        title(panel, node)
        panel.set_ylabel(plot_text(textwrap.fill(scale, 32)), fontsize=SMALL)
    legend(fig, axes, ax is None)
    return fig
