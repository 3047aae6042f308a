"""Snapshots of the network over periods of time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import counted
from dcnet._presentation.escape import plot_text
from dcnet._presentation.labels import clipped
from dcnet._presentation.panels import COLORS, SMALL, legend, panels, title
from dcnet._values.columns import holds_numbers

_MAX_LEVELS = 12
_LETTERS = "ABCDEF"
_OTHER = "#BBBBBB"


@dataclass(frozen=True)
class Period:
    """Each drawn node's events in one period, and the events of each two of them."""

    heading: str
    sizes: Array
    ties: pd.Series


@dataclass(frozen=True)
class NetworkView:
    """The ties of the whole window, the drawn nodes' names and colours, and the periods."""

    ties: pd.Series
    names: list[str]
    colours: pd.Series | None
    periods: list[Period]


def _layout(edges: pd.Series, count: int) -> Array:
    """One layout for all periods, with outliers drawn in so that the core has room."""
    import networkx as nx

    graph = nx.empty_graph(count)
    graph.add_weighted_edges_from((i, j, np.log1p(n)) for (i, j), n in edges.items())
    found = nx.spring_layout(graph, k=2.5 / np.sqrt(count), iterations=200, seed=0)
    points = np.array([found[node] for node in range(count)])
    points -= np.median(points, axis=0)
    radius = np.maximum(np.hypot(*points.T), 1e-12)
    even = np.sqrt((radius.argsort().argsort() + 0.5) / count)
    return points * (even / radius)[:, None]


def _paint(values: pd.Series | None, count: int) -> tuple[Any, list[Any], Any]:
    """The nodes' colours, with a legend for categories or a scale for numbers."""
    from matplotlib import colormaps, colors
    from matplotlib.cm import ScalarMappable
    from matplotlib.lines import Line2D

    if values is None:
        return np.array([COLORS[0]] * count), [], None
    if holds_numbers(values) and values.nunique() > len(COLORS):
        limits = colors.Normalize(values.min(), values.max())
        scale = ScalarMappable(limits, colormaps["viridis"].with_extremes(bad=_OTHER))
        return scale.to_rgba(values.to_numpy(dtype=float)), [], scale
    text = values.astype(object).map(str, na_action="ignore")
    levels = sorted(text.value_counts().index[:_MAX_LEVELS])
    palette = COLORS
    if len(levels) > len(COLORS):
        palette = [colors.to_hex(colormaps["Paired"](k)) for k in range(_MAX_LEVELS)]
    key = dict(zip(levels, palette, strict=False))
    painted = text.map(key).fillna(_OTHER).to_numpy(dtype=object)
    n_rare = text.nunique() - len(levels)
    rest = [counted(n_rare, "other level")] * (n_rare > 0) + ["missing"] * bool(text.isna().any())
    entries = [*key.items(), *[(", or ".join(rest), _OTHER)] * bool(rest)]
    dots = [
        Line2D([], [], marker="o", linestyle="", color=c, label=plot_text(x)) for x, c in entries
    ]
    return painted, dots, None


def _name_nodes(panel: Any, points: Array, sizes: Array, names: list[str]) -> None:
    """Letter the period's busiest nodes, and name them below. A line would look like an edge."""
    from matplotlib.patheffects import withStroke

    busiest = np.argsort(-sizes, kind="stable")[: min(len(_LETTERS), np.count_nonzero(sizes))]
    halo = [withStroke(linewidth=1.8, foreground="white")]
    for rank, (letter, node) in enumerate(zip(_LETTERS, busiest, strict=False)):
        panel.annotate(
            letter, points[node], (2, 2), textcoords="offset points", size=SMALL, path_effects=halo
        )
        name = plot_text(f"{letter}: {clipped(names[node], 23)}")
        panel.text(rank // 3 - 0.95, -1.16 - 0.1 * (rank % 3), name, va="center", size=SMALL - 1)


def plot_network(view: NetworkView, ax: Any, fig: Any) -> Any:
    """One panel for each period, all with the same layout and scale."""
    from matplotlib.collections import LineCollection

    values, count = view.colours, len(view.periods[0].sizes)
    painted, handles, scale = _paint(values, count)
    points, largest = _layout(view.ties, count), max(x.sizes.max() for x in view.periods) or 1
    fig, axes = panels(len(view.periods), ax, fig, (3.6, 4.0))
    for panel, period in zip(axes, view.periods, strict=True):
        ties, size = period.ties, period.sizes
        if len(ties):
            segments = list(points[np.array(ties.index.tolist())])
            widths = 0.25 + 1.2 * np.sqrt(ties.to_numpy() / ties.max())
            opacity = float(np.clip(5 / np.sqrt(len(ties)), 0.04, 0.5))
            edges = LineCollection(
                segments, colors="0.3", linewidths=widths, alpha=opacity, zorder=1
            )
            panel.add_collection(edges)
        active = size > 0
        x, y = points[active].T
        areas, fills = 4 + 110 * size[active] / largest, list(painted[active]) or None
        panel.scatter(x, y, s=areas, c=fills, edgecolors="white", linewidths=0.3, zorder=2)
        _name_nodes(panel, points, size, view.names)
        panel.set(xlim=(-1.08, 1.08), ylim=(-1.44, 1.08), aspect="equal")
        panel.set_axis_off()
        title(panel, period.heading)
    if scale is not None and values is not None:
        bar = fig.colorbar(scale, ax=axes, shrink=0.5)
        bar.set_label(plot_text(values.name or ""), fontsize=SMALL)
    elif handles:
        legend(fig, axes, ax is None, handles)
    return fig
