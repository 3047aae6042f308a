"""The pairs with events under several weightings, as the rows of one sparse regression.

A *tie* is a pair, or a dyad, with an effect of its own. A *row* is one of its pieces under one
weighting. The other parameters are *coordinates*: each weighting's node effects, then the
coefficients, then any ticks.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather
from dcnet._base.memory import require_memory
from dcnet._base.ranges import Ranges
from dcnet._base.timeline import distinct
from dcnet._fitting.kernels import Interval, Weighting
from dcnet._fitting.sample import Sample
from dcnet._fitting.ticks import Ticks


@dataclass(frozen=True)
class Ties:
    """The ends of each exception and its tie; each event's tie; and the ties' dyads.

    `is_loop` marks the dyads of a node with itself.

    An exception that is not at risk has any tie.
    """

    ends: tuple[Array, Array]
    of_exceptions: Groups
    of_events: Groups
    dyad: Groups
    dyad_keys: Array
    is_loop: Array

    @classmethod
    def of(cls, sample: Sample) -> Ties:
        events, n = sample.events, sample.shape[1]
        key = sample.dyad_keys if sample.ties == "dyad" else sample.pair_keys
        keys, of_events = np.unique(key(events.sender, events.receiver), return_inverse=True)
        i, j = (side.listed() for side in sample.design.index.exception_nodes)
        own = np.minimum(np.searchsorted(keys, key(i, j)), len(keys) - 1)
        dyads, dyad = np.unique(sample.dyad_keys(*np.divmod(keys, n)), return_inverse=True)
        of = Groups(own, len(keys)), Groups(of_events, len(keys))
        is_loop = np.equal(*np.divmod(dyads, n)) & sample.design.index.one_mode
        return cls((i, j), *of, Groups(dyad, len(dyads)), dyads, is_loop)

    def __len__(self) -> int:
        return self.of_events.size


@dataclass(frozen=True)
class Coordinates:
    """How many nodes of each side have effects in each weighting; 0 for none, 1 for a level.

    `terms` has the coefficients' positions, weightings by terms. `omitted` terms count as zero.
    """

    sizes: tuple[int, int]
    shared: Array
    omitted: Array
    terms: Array

    @classmethod
    def of(
        cls, sample: Sample, baseline: str, count: int, shared: Array, omitted: Array
    ) -> Coordinates:
        senders = sample.effects in ("both", "sender") and baseline != "sender"
        receivers = sample.effects in ("both", "receiver")
        level = baseline == "smooth" and not (senders or receivers)
        sizes = sample.shape[0] * senders + level, sample.shape[1] * receivers
        own = np.cumsum(np.tile(~shared, count)).reshape(count, -1) + shared.sum()
        return cls(
            sizes,
            shared,
            omitted,
            count * sum(sizes) - 1 + np.where(shared, np.cumsum(shared), own),
        )

    @property
    def blocks(self) -> list[slice]:
        """Those of each side that has any."""
        edges = np.cumsum([0, *self.sizes]) * len(self.terms)
        return [slice(edges[side], edges[side + 1]) for side in (0, 1) if self.sizes[side]]

    @property
    def n_nodes(self) -> int:
        return len(self.terms) * sum(self.sizes)

    @cached_property
    def size(self) -> int:
        """Their number without the ticks."""
        return self.n_nodes + len(distinct(self.terms.ravel()))

    def rows(self, k: int, i: Array, j: Array, z: Array) -> sparse.csr_matrix:
        """The regressors of pairs under weighting k."""
        ends = [(x, n) for x, n in zip((i, j), self.sizes, strict=True) if n]
        width = len(ends) + len(z)
        values, where = np.ones((len(i), width)), np.empty((len(i), width), np.int32)
        for column, ((nodes, n), block) in enumerate(zip(ends, self.blocks, strict=True)):
            where[:, column] = block.start + k * n + nodes * (n > 1)
        values[:, len(ends) :], where[:, len(ends) :] = z.T * ~self.omitted, self.terms[k]
        firsts = np.arange(len(i) + 1, dtype=np.int32) * width
        return sparse.csr_matrix((values.ravel(), where.ravel(), firsts), (len(i), self.size))


@dataclass(frozen=True)
class Stack:
    """A row expects `weight` times the exponential of its `regressors` times the coordinates, times
    its tie's effect and the sum of the jumps in its `ranges` of ticks.

    The rows of weighting k begin at `firsts[k]`. `events` has the events' regressors, summed with
    their weights, and `event_weights` the sums of those weights. The weightings count times their
    `shares`, and are intervals if the stack `is_disjoint`.
    """

    sample: Sample
    ties: Ties
    coordinates: Coordinates
    regressors: sparse.csr_matrix
    weight: Array
    exception: Array
    firsts: Array
    ranges: Ranges | None
    events: sparse.csr_matrix
    event_weights: Array
    shares: Array
    is_disjoint: bool
    by_sender: bool

    @classmethod
    def of(
        cls,
        sample: Sample,
        weightings: Sequence[Weighting],
        baseline: str,
        shared: Array,
        shares: Array,
        omitted: Array | None = None,
    ) -> Stack:
        """The terms marked `shared` have one coefficient, and the others one for each weighting."""
        ties, design, n_ticks = Ties.of(sample), sample.design, 0
        omitted = np.zeros_like(shared) if omitted is None else omitted
        coordinates = Coordinates.of(sample, baseline, len(weightings), shared, omitted)
        parts, spans, of_events, ticked, n_rows = [], [], [], [], 0
        event_weights = np.zeros(len(sample.events))
        for k, (weighting, share) in enumerate(zip(weightings, shares, strict=True)):
            local, pieces = sample.local(weighting), design.pieces.within(weighting.needs)
            exception = np.maximum(pieces.owner.listed() - design.index.n_cells, 0)
            i, j = (gather(end, exception) for end in ties.ends)
            counts, rows = share * local.events.weighted(local.weights), local.rows
            if baseline == "smooth":
                weight = share * weighting.exposure(pieces)
            else:
                ticks = Ticks.of(design, local.events, baseline == "sender")
                ranges = ticks.ranges(design.index.stand_ins()[0], pieces)
                weight = pieces.weight * (ranges.hi > ranges.lo)
            # A node with no event has the effect minus infinity.
            for side, totals in enumerate((local.margins.rows, local.margins.columns)):
                if coordinates.sizes[side] > 1:
                    weight = weight * gather(totals > 0, (i, j)[side])
            n_rows += len(kept := np.flatnonzero(weight > 0))
            _require_room(n_rows, sample.n_terms)
            regressors = coordinates.rows(k, i[kept], j[kept], pieces.z_of(kept))
            parts.append((regressors, 1.0 * weight[kept], exception[kept].astype(np.int32)))
            summing = _placed(counts, rows, len(event_weights))
            ends, z = (local.events.sender, local.events.receiver), sample.z[:, rows]
            own = coordinates.rows(k, *ends, z)
            if sample.undirected:
                own = (own + coordinates.rows(k, *ends[::-1], z)) / 2
            of_events.append((summing, own))
            event_weights[rows] += counts
            if baseline != "smooth":
                spans.append(np.array([ranges.lo[kept], ranges.hi[kept]]) + n_ticks)
                ticked.append(ticks.of_events(local.events) + n_ticks)
                n_ticks += len(ticks)
        summing, own = sparse.hstack([x for x, _ in of_events]), _below([x for _, x in of_events])
        if ticked:
            codes = np.concatenate(ticked)
            own = sparse.hstack([own, sparse.identity(n_ticks, format="csr")[codes]])
        regressors, weights, exceptions = zip(*parts, strict=True)
        lo, hi = np.hstack(spans) if spans else (None, None)
        return cls(
            sample,
            ties,
            coordinates,
            _below(regressors),
            np.concatenate(weights),
            np.concatenate(exceptions),
            np.cumsum([0, *map(len, weights)]),
            None if lo is None or hi is None else Ranges(lo, hi, n_ticks),
            (summing.tocsr() @ own).tocsr(),
            event_weights,
            shares,
            all(isinstance(weighting, Interval) for weighting in weightings),
            baseline == "sender",
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self.events.shape[1])

    @cached_property
    def transposed(self) -> sparse.csc_matrix:
        return self.regressors.T

    @cached_property
    def tie(self) -> Groups:
        """The rows by their ties."""
        return Groups(self.ties.of_exceptions[self.exception], len(self.ties))

    @cached_property
    def sides(self) -> list[Groups]:
        """The rows by their coordinate, in each block of nodes."""
        columns = self.regressors.indices.reshape(len(self.weight), -1).T
        blocks = self.coordinates.blocks
        return [Groups(x.astype(np.intp), self.coordinates.n_nodes) for x in columns[: len(blocks)]]

    @property
    def z(self) -> Array:
        """The covariates, terms by rows."""
        return self.regressors.data.reshape(len(self.weight), -1).T[len(self.coordinates.blocks) :]

    @property
    def weightings(self) -> list[slice]:
        """The rows of each."""
        return [slice(*ends) for ends in itertools.pairwise(self.firsts)]

    def by_weighting(self) -> Array:
        """Each row's weighting."""
        return np.repeat(np.arange(len(self.firsts) - 1), np.diff(self.firsts))


def _placed(values: Array, rows: slice, size: int) -> sparse.csc_matrix:
    """What multiplies some rows by the values, and puts them among all."""
    where = np.arange(rows.start, rows.stop), np.arange(len(values) + 1)
    return sparse.csc_matrix((values, *where), (size, len(values)))


def _below(matrices: Sequence[sparse.csr_matrix]) -> sparse.csr_matrix:
    return sparse.vstack(matrices, format="csr")


def _require_room(n_rows: int, n_terms: int) -> None:
    require_memory(
        n_rows * (130.0 + 24 * n_terms),
        f"Fitting pair effects, with over {n_rows:,} rows of pairs by cells of time,",
        "Use a wider bandwidth, longer steps or fewer terms.",
    )
