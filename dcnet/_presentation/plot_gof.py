"""The figure of observed against fitted cumulative counts."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from dcnet._presentation.escape import plot_text
from dcnet._presentation.panels import COLORS, SMALL, legend, panels, tidy, title
from dcnet._values.ids import find_ids

_MAX_LINES = 500
_BAND: dict[str, Any] = {"color": "0.88", "linewidth": 0, "zorder": 0, "label": "95% band"}


def plot_gof(
    sides: dict[str, pd.DataFrame],
    nodes: dict[str, pd.Series],
    dispersion: float,
    ax: Any,
    fig: Any,
) -> Any:
    """One panel for each side, with some nodes named. A good fit keeps to the diagonal.

    The band is what noise of the given dispersion allows; there is none if that is NaN.
    """
    from matplotlib.collections import LineCollection

    fig, axes = panels(len(sides), ax, fig, (3.8, 3.3))
    for panel, (side, counts) in zip(axes, sides.items(), strict=True):
        ids = counts.index.levels[1]
        lines = counts[["fitted", "observed"]].to_numpy().reshape(-1, len(ids), 2).swapaxes(0, 1)
        lines = np.pad(lines, ((0, 0), (1, 0), (0, 0)))
        busiest = np.argsort(-lines[:, -1, 1])[:_MAX_LINES]
        panel.add_collection(LineCollection(list(lines[busiest]), colors="0.65", linewidths=0.6))
        panel.axline((0, 0), slope=1, color="black", linestyle=":", linewidth=1)
        named = find_ids(nodes[side], ids)
        handles: list[Any] = [
            panel.plot(*lines[k].T, color=color, linewidth=1.4, label=plot_text(ids[k]))[0]
            for k, color in zip(named[named >= 0], itertools.cycle(COLORS), strict=False)
        ]
        top = 1.03 * max(lines.max(), 1)
        if np.isfinite(dispersion):
            fitted = top * np.linspace(0, 1, 100) ** 2
            half = 1.96 * np.sqrt(max(dispersion, 1) * fitted)
            handles.append(panel.fill_between(fitted, fitted - half, fitted + half, **_BAND))
        panel.set(xlim=(0, top), ylim=(0, top), aspect="equal")
        panel.set_xlabel("fitted cumulative events", fontsize=SMALL)
        panel.set_ylabel("observed cumulative events", fontsize=SMALL)
        title(panel, f"{side}s" if len(ids) <= _MAX_LINES else f"the {_MAX_LINES} busiest {side}s")
        tidy(panel)
        if handles:
            legend(fig, [panel], False, handles)
    return fig
