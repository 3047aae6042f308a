"""The figure of observed against fitted cumulative counts."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from dcnet._data.ids import find_ids
from dcnet._presentation.escape import plot_text
from dcnet._presentation.panels import COLORS, SMALL, legend, panels, tidy, title
from dcnet._results.gof import GoodnessOfFit
from dcnet._results.nodes import node_codes

if TYPE_CHECKING:
    from dcnet._results.results import DCCoxNetworkResults

_NAMED = 3
_MAX_LINES = 500


def plot_gof(
    results: DCCoxNetworkResults, nodes: Any, ax: Any, fig: Any, gof: GoodnessOfFit | None = None
) -> Any:
    """One panel for each side. A good fit keeps every line on the diagonal."""
    gof, labels = gof or results.gof(), results._description.labels
    if nodes is not None:
        known = labels.senders.append(labels.receivers).unique()
        nodes = pd.Series(known[node_codes(known, nodes)])
    gaps = gof.largest_gaps()
    fig, axes = panels(len(gof._sides), ax, fig, (3.8, 3.3))
    for panel, (side, counts) in zip(axes, gof._sides.items(), strict=True):
        ids = counts.index.levels[1]
        lines = counts[["fitted", "observed"]].to_numpy().reshape(-1, len(ids), 2).swapaxes(0, 1)
        lines = np.pad(lines, ((0, 0), (1, 0), (0, 0)))
        busiest = np.argsort(-lines[:, -1, 1])[:_MAX_LINES]
        panel.add_collection(LineCollection(list(lines[busiest]), colors="0.65", linewidths=0.6))
        panel.axline((0, 0), slope=1, color="black", linestyle=":", linewidth=1)
        named = find_ids(
            gaps.loc[gaps["side"] == side, "node"][:_NAMED] if nodes is None else nodes, ids
        )
        handles = [
            panel.plot(*lines[k].T, color=color, linewidth=1.4, label=plot_text(ids[k]))[0]
            for k, color in zip(named[named >= 0], itertools.cycle(COLORS), strict=False)
        ]
        top = 1.03 * max(lines.max(), 1)
        panel.set(xlim=(0, top), ylim=(0, top), aspect="equal")
        panel.set_xlabel("fitted cumulative events", fontsize=SMALL)
        panel.set_ylabel("observed cumulative events", fontsize=SMALL)
        title(panel, f"{side}s" if len(ids) <= _MAX_LINES else f"the {_MAX_LINES} busiest {side}s")
        tidy(panel)
        if handles:
            legend(fig, [panel], False, handles)
    return fig
