"""Events that come in groups, such as the pairs of one paper's authors.

A *team* is a group that spans several dyads; any other group is part of its dyad's history. A
*part* is one dyad's events in one team.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, Runs
from dcnet._base.timeline import starts_run


@dataclass(frozen=True)
class Teams:
    """Each event's `group` and `part`, numbered in order, and whether it `is_in` a team."""

    group: Array
    part: Array
    is_in: Array

    @classmethod
    def of(cls, groups: Array, dyad_keys: Array) -> Teams | None:
        """From events that are sorted by group, and within that by dyad. None if there is none."""
        group, opens = np.cumsum(starts_run(groups)) - 1, starts_run(groups, dyad_keys)
        is_in = (np.bincount(group, opens) > 1)[group]
        return cls(group, np.cumsum(opens) - 1, is_in) if is_in.any() else None

    def whole(self, rows: slice) -> slice:
        """The rows, moved back to the first event of a group at either end."""
        ends = np.append(self.group[rows.start], self.group[rows.stop : rows.stop + 1])
        first, stop = np.append(np.searchsorted(self.group, ends), len(self.group))[:2]
        return slice(int(first), int(stop))

    def units(self, codes: Array, rows: slice) -> tuple[Groups, Array]:
        """The groups or parts of some rows, numbered from zero, and which belong to teams."""
        own = codes[rows] - codes[rows][:1]
        weights = np.zeros(own[-1] + 1 if len(own) else 0)
        weights[own] = self.is_in[rows]
        return Groups(None, len(own)) if len(weights) == len(own) else Runs(
            own, len(weights)
        ), weights

    def products(self, nodes: Array, rows: Array, values: Array) -> tuple[Array, Array, Array]:
        """What teams add to the squared sums of the values of some rows, each at one node.

        It is given for each node in each team, with one of its rows there, and the node.
        """
        found = []
        for codes, sign in ((self.group, 1), (self.part, -1)):
            keys = codes[rows] * (nodes.max() + 1) + nodes
            first, unit = np.unique(keys, return_index=True, return_inverse=True)[1:]
            found.append((sign * np.bincount(unit, values) ** 2, rows[first], nodes[first]))
        squares, where, owners = (np.concatenate(x) for x in zip(*found, strict=True))
        return squares, where, owners
