"""The table of history terms. Nothing else knows one by its name."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from dcnet._history.paths import FourCycles, Neighbours, Pair, Triads


class Term(NamedTuple):
    """A term counts a pair's own events or, with a `closure`, the paths between its nodes.

    The closure says how those are counted, and which of them one edge makes or breaks. With
    `backwards`, an event counts for the opposite pair.
    """

    networks: tuple[str, ...]
    closure: Triads | FourCycles | None = None
    backwards: bool = False


_ONE_MODE = ("directed", "undirected")
TERMS = {
    "inertia": Term((*_ONE_MODE, "bipartite")),
    "reciprocity": Term(_ONE_MODE, backwards=True),
    "transitivity": Term(_ONE_MODE, Triads(from_i=True, from_j=False)),
    "cycles": Term(_ONE_MODE, Triads(from_i=False, from_j=True)),
    "shared_senders": Term(_ONE_MODE, Triads(from_i=False, from_j=False)),
    "shared_receivers": Term(_ONE_MODE, Triads(from_i=True, from_j=True)),
    "four_cycles": Term(("bipartite",), FourCycles()),
}


class Counter:
    """Keeps the recent edges of one term, as events enter its memory and leave it."""

    def __init__(self, name: str) -> None:
        self.term = TERMS[name]
        self.edges: dict[Pair, int] = defaultdict(int)
        self.legs: Neighbours = (defaultdict(set), defaultdict(set))

    def changes(self, sender: int, receiver: int, count: float) -> Iterator[tuple[Pair, float]]:
        """The pairs whose term changes, and by how much. `count` is negative when events leave."""
        edge = (receiver, sender) if self.term.backwards else (sender, receiver)
        if self.term.closure is None:
            yield edge, count
            return
        before = self.edges[edge]
        self.edges[edge] += 1 if count > 0 else -1
        if sign := (self.edges[edge] > 0) - (before > 0):
            yield from ((pair, sign) for pair in self.term.closure.toggle(self.legs, *edge))
