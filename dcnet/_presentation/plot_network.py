"""Snapshots of the network over periods of time."""

from __future__ import annotations

import itertools
import numbers
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from dcnet._data.columns import holds_numbers
from dcnet._data.ids import find_ids
from dcnet._data.network import EventLog
from dcnet._description import Description
from dcnet._errors import InputError, check_count, first_few, suggestion
from dcnet._estimation.kernels import intervals
from dcnet._presentation.escape import plot_text
from dcnet._presentation.panels import COLORS, SMALL, legend, panels, title
from dcnet._typing import Array

if TYPE_CHECKING:
    from dcnet._results.results import DCCoxNetworkResults

_MAX_LEVELS = 12
_OTHER = "#BBBBBB"


def _edges(log: EventLog, position: Array, shift: int) -> pd.Series:
    """The events between each two drawn nodes, in either direction."""
    ends = np.sort([position[log.sender], position[log.receiver + shift]], axis=0)
    counts = pd.Series(log.weighted(np.ones(len(log))))
    drawn = (ends[0] >= 0) & (ends[0] != ends[1])
    return counts[drawn].groupby([ends[0][drawn], ends[1][drawn]]).sum()


def _layout(edges: pd.Series, count: int) -> Array:
    """One layout for all periods, with outliers drawn in so that the core has room."""
    graph = nx.empty_graph(count)
    graph.add_weighted_edges_from((i, j, np.log1p(n)) for (i, j), n in edges.items())
    found = nx.spring_layout(graph, k=2.5 / np.sqrt(count), iterations=200, seed=0)
    points = np.array([found[node] for node in range(count)])
    points -= np.median(points, axis=0)
    radius = np.maximum(np.hypot(*points.T), 1e-12)
    even = np.sqrt((radius.argsort().argsort() + 0.5) / count)
    return points * (even / radius)[:, None]


def _attribute(results: DCCoxNetworkResults, color: Any) -> pd.Series | None:
    """One value for each sender and then, in a bipartite network, each receiver."""
    description, columns = results._description, results._description.node_columns
    labels, one_mode = description.labels, description.options.one_mode
    if isinstance(color, dict | pd.Series):
        given = pd.Series(color)
        ids = pd.Series(labels.senders if one_mode else labels.senders.append(labels.receivers))
        return (
            given.reset_index(drop=True).reindex(find_ids(ids, given.index)).reset_index(drop=True)
        )
    if color is None:
        if not one_mode:
            return pd.Series(
                np.repeat(["sender", "receiver"], [len(labels.senders), len(labels.receivers)])
            )
        color = description.first_attribute
    if color is not None and color not in columns:
        raise InputError(
            f"color={color!r} is no column of nodes with numbers or few levels."
            f"{suggestion(color, columns)} Use one of "
            f"{first_few(list(columns), 10) or 'them'}, or a Series indexed by node."
        )
    return None if color is None else pd.Series(columns[color], name=color)


def _paint(values: pd.Series | None, count: int) -> tuple[Any, list[Line2D], ScalarMappable | None]:
    """The nodes' colours, with a legend for categories or a scale for numbers."""
    if values is None:
        return np.array([COLORS[0]] * count), [], None
    if holds_numbers(values) and values.nunique() > len(COLORS):
        scale = ScalarMappable(
            colors.Normalize(values.min(), values.max()),
            colormaps["viridis"].with_extremes(bad=_OTHER),
        )
        return scale.to_rgba(values.to_numpy(dtype=float)), [], scale
    text = values.astype(object).map(str, na_action="ignore")
    levels = sorted(text.value_counts().index[:_MAX_LEVELS])
    palette = (
        COLORS
        if len(levels) <= len(COLORS)
        else [colors.to_hex(colormaps["Paired"](k)) for k in range(_MAX_LEVELS)]
    )
    key = dict(zip(levels, palette, strict=False))
    painted = text.map(key).fillna(_OTHER).to_numpy(dtype=object)
    entries = [*key.items(), *([("other or missing", _OTHER)] if (painted == _OTHER).any() else [])]
    return (
        painted,
        [
            Line2D([], [], marker="o", linestyle="", color=c, label=plot_text(name))
            for name, c in entries
        ],
        None,
    )


def _period_edges(description: Description, periods: Any) -> Array:
    if isinstance(periods, numbers.Integral):
        return description.axis.edges(check_count("periods", periods))
    clock, axis = description.labels.clock, description.axis
    edges = np.unique(clock.inside(periods, axis.limits, "periods"))
    if axis.stepped and len(edges):  # the last period holds its last step
        edges = np.unique(np.clip(np.floor(edges) + (edges == edges[-1]), *axis.window))
    if len(edges) < 2:
        raise InputError("periods must be a count, or at least two times that bound the periods.")
    return edges


def plot_network(
    results: DCCoxNetworkResults, color: Any, periods: Any, max_nodes: int, ax: Any, fig: Any
) -> Any:
    """One panel for each period, all with the same layout and scale."""
    sample, description = results._workers("plot_network()").shared, results._description
    one_mode, edges = description.options.one_mode, _period_edges(description, periods)
    shift = 0 if one_mode else sample.shape[0]

    def degrees(log: EventLog) -> Array:
        weights = np.tile(log.weighted(np.ones(len(log))), 2)
        return np.bincount(
            np.append(log.sender, log.receiver + shift), weights, shift + sample.shape[1]
        )

    totals = degrees(sample.events)
    drawn = np.argsort(-totals, kind="stable")[
        : min(check_count("max_nodes", max_nodes), np.count_nonzero(totals))
    ]
    position = np.full(len(totals), -1)
    position[drawn] = np.arange(len(drawn))
    values = _attribute(results, color)
    painted, handles, scale = _paint(None if values is None else values.iloc[drawn], len(drawn))
    points = _layout(_edges(sample.events, position, shift), len(drawn))
    logs = [
        sample.events[period.rows(sample.events.time)] for period in intervals(edges, sample.axis)
    ]
    largest = max(1, *(degrees(log).max() for log in logs))

    fig, axes = panels(len(logs), ax, fig, (3.6, 3.6))
    for panel, log, period in zip(axes, logs, itertools.pairwise(edges), strict=True):
        ties, size = _edges(log, position, shift), degrees(log)[drawn]
        if len(ties):
            segments = points[np.array(ties.index.tolist())]
            widths = 0.25 + 1.2 * np.sqrt(ties.to_numpy() / ties.max())
            opacity = float(np.clip(5 / np.sqrt(len(ties)), 0.04, 0.5))
            panel.add_collection(
                LineCollection(
                    list(segments), colors="0.3", linewidths=widths, alpha=opacity, zorder=1
                )
            )
        active = size > 0
        panel.scatter(
            points[active, 0],
            points[active, 1],
            s=4 + 110 * size[active] / largest,
            c=list(painted[active]) or None,
            edgecolors="white",
            linewidths=0.3,
            zorder=2,
        )
        panel.set(xlim=(-1.08, 1.08), ylim=(-1.08, 1.08), aspect="equal")
        panel.set_axis_off()
        heading = description.labels.clock.describe_window(period)
        if len(drawn) < np.count_nonzero(totals):
            heading += f" (the {len(drawn):,} busiest of {len(totals):,} nodes)"
        title(panel, heading)
    if scale is not None and values is not None:
        fig.colorbar(scale, ax=axes, shrink=0.5).set_label(
            plot_text(values.name or ""), fontsize=SMALL
        )
    elif handles:
        legend(fig, axes, ax is None, handles)
    return fig
