"""The nodes and ties that the network figure shows."""

import itertools
import numbers
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array, Times
from dcnet._base.errors import InputError, check_count, first_few, suggestion
from dcnet._data.network import EventLog
from dcnet._fitting.kernels import intervals
from dcnet._fitting.sample import Sample
from dcnet._presentation.plot_network import NetworkView, Period
from dcnet._record.description import Description
from dcnet._values.ids import find_ids

Colouring: TypeAlias = str | pd.Series | Mapping[Hashable, Hashable] | None


def _ties(log: EventLog, position: Array, shift: int) -> pd.Series:
    """The events between each two drawn nodes, in either direction."""
    ends = np.sort([position[log.sender], position[log.receiver + shift]], axis=0)
    counts = pd.Series(log.weighted(np.ones(len(log))))
    drawn = (ends[0] >= 0) & (ends[0] != ends[1])
    return counts[drawn].groupby([ends[0][drawn], ends[1][drawn]]).sum()


def _attribute(description: Description, color: Colouring) -> pd.Series | None:
    """One value for each sender and then, in a bipartite network, each receiver."""
    columns = description.node_columns
    labels, one_mode = description.labels, description.options.one_mode
    if isinstance(color, Mapping | pd.Series):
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


def _period_edges(description: Description, periods: Times) -> Array:
    if isinstance(periods, numbers.Integral):
        return description.axis.edges(check_count("periods", periods))
    clock, axis = description.labels.clock, description.axis
    edges = np.unique(clock.inside(periods, axis.limits, "periods"))
    if axis.stepped and len(edges):  # the last period holds its last step
        edges = np.unique(np.clip(np.floor(edges) + (edges == edges[-1]), *axis.window))
    if len(edges) < 2:
        raise InputError("periods must be a count, or at least two times that bound the periods.")
    return edges


def network_view(
    description: Description, sample: Sample, color: Colouring, periods: Times, max_nodes: int
) -> NetworkView:
    """The busiest nodes, numbered from zero, and their ties in each period."""
    edges = _period_edges(description, periods)
    shift = 0 if description.options.one_mode else sample.shape[0]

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
    values, shown = _attribute(description, color), []
    for cell, span in zip(intervals(edges, sample.axis), itertools.pairwise(edges), strict=True):
        log = sample.events[cell.rows(sample.events.time)]
        ends = description.labels.clock.describe_window(span).split(" to ")
        heading = " to ".join(dict.fromkeys(ends))  # one step has one name
        if len(drawn) < np.count_nonzero(totals):
            heading += f" (the {len(drawn):,} busiest of {len(totals):,} nodes)"
        shown.append(Period(heading, degrees(log)[drawn], _ties(log, position, shift)))
    ids = description.nodes(0).append(description.nodes(1))
    colours = None if values is None else values.iloc[drawn]
    return NetworkView(
        _ties(sample.events, position, shift), [str(ids[k]) for k in drawn], colours, shown
    )
