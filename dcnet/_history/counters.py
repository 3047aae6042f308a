"""How each history term changes when one event enters its memory, or leaves it."""

from collections import defaultdict
from collections.abc import Iterator

from dcnet._history.paths import TRIADS

Pair = tuple[int, int]


class Counter:
    """Keeps the recent edges of one term. A `count` is negative when events leave."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.edges: dict[Pair, int] = defaultdict(int)
        self.legs: list[dict[int, set[int]]] = [defaultdict(set), defaultdict(set)]

    def changes(self, sender: int, receiver: int, count: float) -> Iterator[tuple[Pair, float]]:
        """The pairs whose term changes, and by how much."""
        if self.kind in ("inertia", "reciprocity"):
            yield ((sender, receiver) if self.kind == "inertia" else (receiver, sender)), count
            return
        before = self.edges[sender, receiver]
        self.edges[sender, receiver] += 1 if count > 0 else -1
        if sign := (self.edges[sender, receiver] > 0) - (before > 0):
            paths = self._triads if self.kind in TRIADS else self._four_cycles
            yield from ((pair, sign) for pair in paths(sender, receiver))

    def _triads(self, sender: int, receiver: int) -> Iterator[Pair]:
        for leg, third_receives in enumerate(TRIADS[self.kind] if sender != receiver else ()):
            third, outer = (receiver, sender) if third_receives else (sender, receiver)
            self.legs[leg][third] ^= {outer}
            for other in self.legs[1 - leg][third]:
                yield (other, outer) if leg else (outer, other)

    def _four_cycles(self, sender: int, receiver: int) -> Iterator[Pair]:
        """The edge may be the first, the middle or the last of a path."""
        receivers_of, senders_of = self.legs
        receivers_of[sender] ^= {receiver}
        senders_of[receiver] ^= {sender}
        receivers, senders = receivers_of[sender] - {receiver}, senders_of[receiver] - {sender}
        for i in senders:
            yield from ((sender, j) for j in receivers_of[i] if j != receiver)
            yield from ((i, j) for j in receivers)
        for j in receivers:
            yield from ((i, receiver) for i in senders_of[j] if i != sender)
