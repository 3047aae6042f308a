"""Closure terms: the paths of recent edges between two nodes, as spans of time."""

from typing import NamedTuple

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.memory import require_memory
from dcnet._base.timeline import Timeline, distinct, expand_ranges, starts_run

# For a pair (i, j) and a third node k: whether k receives in its edge with i, and with j.
TRIADS = {
    "transitivity": (True, False),
    "cycles": (False, True),
    "shared_senders": (False, False),
    "shared_receivers": (True, True),
}


class Links(NamedTuple):
    """From i to j over a span of time."""

    i: Array
    j: Array
    start: Array
    stop: Array

    @classmethod
    def of(cls, edges: Timeline, n: int) -> "Links":
        """Join each edge's rows that follow on one another. `n` counts the receivers."""
        begins = starts_run(edges.key)
        begins[1:] |= edges.start[1:] > edges.stop[:-1]
        return cls(
            *np.divmod(edges.key[begins], n), edges.start[begins], edges.stop[np.roll(begins, -1)]
        )

    def take(self, rows: Array) -> "Links":
        return Links(*(column[rows] for column in self))

    def backwards(self) -> "Links":
        return Links(self.j, self.i, self.start, self.stop)


def chained(first: Links, second: Links, kind: str) -> tuple[Links, Array]:
    """The paths of a first link and then a second, while both hold, and each one's first link."""
    # One integer orders the spans by the middle node and then by time.
    times = distinct(np.concatenate([first.start, first.stop, second.start, second.stop]))
    legs = []
    for links, middle in ((first, first.j), (second, second.i)):
        opens, closes = (middle * len(times) + np.searchsorted(times, t) for t in links[2:])
        order = np.argsort(opens)
        legs.append((order, opens[order], closes[order]))
    (order_1, opens_1, closes_1), (order_2, opens_2, closes_2) = legs

    # Two spans overlap when one of them opens inside the other.
    inside_1 = np.searchsorted(opens_2, opens_1), np.searchsorted(opens_2, closes_1)
    inside_2 = np.searchsorted(opens_1, opens_2, "right"), np.searchsorted(opens_1, closes_2)
    count = sum(np.maximum(last - start, 0).sum() for start, last in (inside_1, inside_2))
    require_memory(count * 400, f"{kind}(), with {count:,} paths,", "Look back less far.")
    (left_1, right_1), (right_2, left_2) = expand_ranges(*inside_1), expand_ranges(*inside_2)
    left, right = order_1[np.append(left_1, left_2)], order_2[np.append(right_1, right_2)]
    start = np.maximum(first.start[left], second.start[right])
    stop = np.minimum(first.stop[left], second.stop[right])
    return Links(first.i[left], second.j[right], start, stop), left


def triads(edges: Links, kind: str, drop_loops: bool) -> Links:
    """A link for each third node whose two edges are both recent."""
    edges, (receives_from_i, receives_from_j) = edges.take(edges.i != edges.j), TRIADS[kind]
    first = edges if receives_from_i else edges.backwards()
    paths = chained(first, edges.backwards() if receives_from_j else edges, kind)[0]
    return paths.take(paths.i != paths.j) if drop_loops else paths
