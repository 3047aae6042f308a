"""The table of history terms. Nothing else knows one by its name."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from dcnet._history.paths import FourCycles, Neighbours, Pair, Triads


class Term(NamedTuple):
    """A term counts a pair's own events or, with a `closure`, the paths between its nodes.

    The closure says how those are counted, and which of them one edge makes or breaks. With
    `backwards`, an event counts for the opposite pair, and with a `side` for all pairs of its
    sender (0) or its receiver (1). A term that `grows` is the time since the last event instead.
    """

    networks: tuple[str, ...]
    closure: Triads | FourCycles | None = None
    backwards: bool = False
    side: int | None = None
    grows: bool = False

    @property
    def keywords(self) -> tuple[str, ...]:
        """Closure terms count nodes, not events, so they neither fade nor take weights."""
        if self.grows:
            return "never", "where"
        return ("w", "half_life", "weight", "where") if self.closure is None else ("w", "where")


_ONE_MODE = ("directed", "undirected")
_ANY = (*_ONE_MODE, "bipartite")
# These names are reserved ...
TERMS = {
    "inertia": Term(_ANY),
    "reciprocity": Term(_ONE_MODE, backwards=True),
    "transitivity": Term(_ONE_MODE, Triads(from_i=True, from_j=False)),
    "cycles": Term(_ONE_MODE, Triads(from_i=False, from_j=True)),
    "shared_senders": Term(_ONE_MODE, Triads(from_i=False, from_j=False)),
    "shared_receivers": Term(_ONE_MODE, Triads(from_i=True, from_j=True)),
    "four_cycles": Term(("bipartite",), FourCycles()),
}
# ... while the others came later, and so yield to a user's function of the same name.
ALL_TERMS = TERMS | {
    "since_sent": Term(_ANY, grows=True),
    "since_received": Term(_ONE_MODE, backwards=True, grows=True),
    "activity": Term(_ANY, side=0),
    "popularity": Term(_ANY, side=1),
}


class Counter:
    """Keeps the recent edges of one term, as events enter its memory and leave it."""

    def __init__(self, name: str, shape: tuple[int, int] = (0, 0)) -> None:
        self.term, self.shape = ALL_TERMS[name], shape
        self.edges: dict[Pair, int] = defaultdict(int)
        self.legs: Neighbours = (defaultdict(set), defaultdict(set))

    def changes(self, sender: int, receiver: int, count: float) -> Iterator[tuple[Pair, float]]:
        """The pairs whose term changes, and by how much. `count` is negative when events leave."""
        edge = (receiver, sender) if self.term.backwards else (sender, receiver)
        if self.term.closure is None:
            senders = range(self.shape[0]) if self.term.side == 1 else edge[:1]
            receivers = range(self.shape[1]) if self.term.side == 0 else edge[1:]
            yield from (((i, j), count) for i in senders for j in receivers)
            return
        before = self.edges[edge]
        self.edges[edge] += 1 if count > 0 else -1
        if sign := (self.edges[edge] > 0) - (before > 0):
            yield from ((pair, sign) for pair in self.term.closure.toggle(self.legs, *edge))
