"""Figures of how much each two groups meet."""

from typing import Any

import numpy as np
import pandas as pd

from dcnet._presentation.escape import plot_text
from dcnet._presentation.panels import (
    COLORS,
    SMALL,
    Curve,
    figure_for,
    given_axes,
    legend,
    level_line,
    panels,
    time_axis,
    title,
)
from dcnet._presentation.plot_curves import CELL, draw_grid

_SCALE = "log of observed over expected events"


def plot_mixing_curves(frame: pd.DataFrame, attribute: str, band: str, ax: Any, fig: Any) -> Any:
    """A curve for each block of a tidy frame, in a grid of senders' by receivers' groups."""
    blocks = pd.Series(list(zip(frame["sender"], frame["receiver"], strict=True)), frame.index)
    curves = Curve.by(frame.assign(block=blocks), "block")
    if ax is None:
        rows, columns = frame["sender"].nunique(), frame["receiver"].nunique()
        fig = figure_for(fig, (max(CELL[0] * columns + 0.9, 6), CELL[1] * rows + 1.2))
        axes = draw_grid(fig, {block: block for block in curves}, f"Mixing by {attribute}", _SCALE)
    else:
        axes = dict(zip(curves, given_axes(ax, len(curves)), strict=True))
        for (sender, receiver), panel in axes.items():
            title(panel, f"{sender} : {receiver}")
        fig = panel.figure
    for block, panel in axes.items():
        curve = curves[block]
        level_line(panel, 0, color="0.6", linewidth=0.6)
        curve.draw(panel, COLORS[0], f"estimate, {band}")
        curve.shade_gaps(panel, np.isnan(curve.estimate))
        time_axis(panel, curve.times, small=True)
    legend(fig, list(axes.values()), ax is None)
    return fig


def plot_mixing_table(frame: pd.DataFrame, attribute: str, ax: Any, fig: Any) -> Any:
    """A heat map of the pooled ratios. A star marks an interval that leaves out 1."""
    from matplotlib import colormaps

    senders, receivers = (frame.index.unique(level) for level in (0, 1))
    estimate, lower, upper = (
        frame[name].to_numpy().reshape(len(senders), -1) for name in ("estimate", "lower", "upper")
    )
    fig, (panel,) = panels(1, ax, fig, (0.65 * len(receivers) + 2.6, 0.5 * len(senders) + 1.2))
    limit = np.nanmax(np.abs(estimate), initial=0.1)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.85")
    image = panel.imshow(estimate, cmap=colours, vmin=-limit, vmax=limit, aspect="auto")
    for (row, column), value in np.ndenumerate(estimate):
        star = "*" * bool(lower[row, column] * upper[row, column] > 0)
        text = "thin" if np.isnan(value) else f"{np.exp(value):.2f}{star}"
        colour = "white" if abs(value) > 0.6 * limit else "black"
        panel.text(column, row, text, ha="center", va="center", color=colour, fontsize=SMALL)
    slanted: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    panel.set_xticks(range(len(receivers)), map(plot_text, receivers), fontsize=SMALL, **slanted)
    panel.set_yticks(range(len(senders)), map(plot_text, senders), fontsize=SMALL)
    panel.set_xlabel(plot_text(f"{attribute} of j"), fontsize=SMALL)
    panel.set_ylabel(plot_text(f"{attribute} of i"), fontsize=SMALL)
    heading = f"Mixing by {attribute}\nobserved over expected events; * differs from 1"
    panel.set_title(plot_text(heading), fontsize=9)
    bar = fig.colorbar(image, ax=panel)
    bar.set_label(_SCALE, fontsize=SMALL)
    bar.ax.tick_params(labelsize=SMALL)
    return fig
