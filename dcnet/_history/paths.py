"""Closure terms: the paths of recent edges between two nodes, as spans of time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.memory import require_memory
from dcnet._base.timeline import Timeline, distinct, expand_ranges, order_by, starts_run
from dcnet._history.decay import FAINTEST

Pair = tuple[int, int]
# Two look-ups from a node to its partners in recent edges. Each closure keeps them in its own way.
Neighbours = tuple[dict[int, set[int]], dict[int, set[int]]]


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
        i, j = np.divmod(edges.key[begins], n)
        return cls(i, j, edges.start[begins], edges.stop[np.roll(begins, -1)])

    def take(self, rows: Array) -> "Links":
        return Links(*(column[rows] for column in self))

    def backwards(self) -> "Links":
        return Links(self.j, self.i, self.start, self.stop)


def count_spans(keys: Array, start: Array, stop: Array, count: Array) -> tuple[Timeline, Array]:
    """The sum of the counts of each key's spans that cover each time."""
    keys, times = np.tile(keys, 2), np.append(start, stop)
    changes, is_fractional = np.append(count, -count), (count % 1).any()
    # Fractions must be added in one order, or a pair's two directions round differently.
    order = np.lexsort((changes, times, keys)) if is_fractional else order_by(keys, times)
    keys, times, changes = keys[order], times[order], changes[order]
    settled = np.roll(starts_run(keys, times), -1)  # the last change at each key and time
    if is_fractional:  # amounts do not cancel exactly, so each key is summed alone
        level = pd.Series(changes).groupby(keys).cumsum().to_numpy().clip(min=FAINTEST)
        level = level * (np.cumsum(np.sign(changes)) > 0)
    else:
        level = np.cumsum(changes)
    keys, times, level = keys[settled], times[settled], level[settled]
    changed = starts_run(keys, level)
    keys, times, level = keys[changed], times[changed], level[changed]
    rows = np.flatnonzero(level > 0)
    return Timeline(keys[rows], times[rows], times[rows + 1]), level[rows]


def _chained(first: Links, second: Links, name: str) -> tuple[Links, Array]:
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
    require_memory(count * 400, f"{name}(), with {count:,} paths,", "Look back less far.")
    (left_1, right_1), (right_2, left_2) = expand_ranges(*inside_1), expand_ranges(*inside_2)
    left, right = order_1[np.append(left_1, left_2)], order_2[np.append(right_1, right_2)]
    start = np.maximum(first.start[left], second.start[right])
    stop = np.minimum(first.stop[left], second.stop[right])
    return Links(first.i[left], second.j[right], start, stop), left


class Triads(NamedTuple):
    """Third nodes with a recent edge to each node of a pair: whether they receive from i, and j."""

    from_i: bool
    from_j: bool

    def paths(self, edges: Links, name: str, drop_loops: bool) -> tuple[Links, Array]:
        """Spans of pairs, and what each adds to the count."""
        edges = edges.take(edges.i != edges.j)
        first = edges if self.from_i else edges.backwards()
        paths = _chained(first, edges.backwards() if self.from_j else edges, name)[0]
        paths = paths.take(paths.i != paths.j) if drop_loops else paths
        return paths, np.ones(len(paths.i))

    def toggle(self, legs: Neighbours, sender: int, receiver: int) -> Iterator[Pair]:
        """Add an edge or take it away, and give the pair of each path through it."""
        for leg, third_receives in enumerate(self if sender != receiver else ()):
            third, outer = (receiver, sender) if third_receives else (sender, receiver)
            legs[leg][third] ^= {outer}
            for other in legs[1 - leg][third]:
                yield (other, outer) if leg else (outer, other)


class FourCycles:
    """Paths from i to a receiver, back to another sender, and on to j."""

    def paths(self, edges: Links, name: str, drop_loops: bool) -> tuple[Links, Array]:
        wedges, first = _chained(edges, edges.backwards(), name)
        wedges, middle = wedges.take(apart := wedges.i != wedges.j), edges.j[first[apart]]
        size = int(edges.i.max()) + 1
        shared, counts = count_spans(wedges.i * size + wedges.j, *wedges[2:], np.ones(len(middle)))
        links = Links(*np.divmod(shared.key, size), shared.start, shared.stop)
        paths, first = _chained(links, edges, name)
        # Each wedge also made one path that returns to the receiver through which it came.
        both = Links(*map(np.append, paths, wedges._replace(j=middle)))
        return both, np.append(counts[first], -np.ones(len(middle)))

    def toggle(self, legs: Neighbours, sender: int, receiver: int) -> Iterator[Pair]:
        """The edge may be the first, the middle or the last of a path."""
        receivers_of, senders_of = legs
        receivers_of[sender] ^= {receiver}
        senders_of[receiver] ^= {sender}
        receivers, senders = receivers_of[sender] - {receiver}, senders_of[receiver] - {sender}
        for i in senders:
            yield from ((sender, j) for j in receivers_of[i] if j != receiver)
            yield from ((i, j) for j in receivers)
        for j in receivers:
            yield from ((i, receiver) for i in senders_of[j] if i != sender)
