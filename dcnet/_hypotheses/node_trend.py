"""The trend test for node effects, with each dyad's whole history as the unit.

Without history terms, it asks when a pair's events fall, given how many there are. With them,
one event changes the chance of the next, so it compares the events with the fitted rates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather, reciprocal
from dcnet._base.parallel import Workers
from dcnet._base.timeline import distinct
from dcnet._data.network import EventLog
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.teams import Teams
from dcnet._hypotheses.cells import Cells
from dcnet._hypotheses.cosines import Cosines, largest_statistic, random_signs, trend_statistic
from dcnet._hypotheses.maxima import Evidence, draw_maxima, precision_of
from dcnet._hypotheses.null_fits import ConstantNodes, fit_constant_nodes, uncentred
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.rates import inner_products
from dcnet._pairs.scaling import Scaling

# A node has few pairs, and random signs imitate them less well with each further contrast.
_CONTRASTS = 3
# Contributions are on the scale of single events, so a smaller sum of squares is rounding error.
_NO_VARIANCE = 1e-6


@dataclass(frozen=True)
class _Pairs:
    """The pairs (i, j) that can contribute, and the null fit, in whose design they read `slots`.

    A pair expects `size` times its slot's `mass` in each cell. `shape` is a mass that does not
    depend on the pair's own events. The fit's events are the sample's `rows`, and belong
    to the pairs `of_events`.
    """

    i: Array
    j: Array
    slots: Array
    size: Array
    rows: Array
    of_events: Array
    null: ConstantNodes
    mass: Array
    shape: Array


def _given_counts(sample: Sample, cells: Cells, spec: Spec, relative: bool) -> _Pairs | None:
    """Condition on each pair's count, and weight it by one over the root of that count.

    That is a model with an effect for each slot, so the slots take the place of receivers.
    """
    whole, inside = uncentred(sample), cells.of_events(sample.events.time) >= 0
    events = sample.events[inside]
    keys = sample.pair_keys(events.sender, events.receiver)
    keys, of_events = np.unique(keys, return_inverse=True)
    i, j = np.divmod(keys, sample.shape[1])
    roots = np.sqrt(np.bincount(of_events, events.count))
    used, slots = np.unique(sample.design.index.slots(i, j), return_inverse=True)
    pieces = whole.design.pieces.of_slots(np.append(used, sample.design.index.n_slots - 1))[0]
    index = PairIndex(Groups(None, 1), Groups(None, len(used)), np.empty(0, np.int64), False)
    senders, receivers = (np.zeros((sample.n_terms, size)) for size in index.shape)
    weights = events.weighted(1 / roots[of_events])
    by_slot = replace(
        whole,
        events=EventLog(np.zeros(len(events), np.int64), slots[of_events], events.time, weights),
        z=whole.z[:, inside],
        design=PairDesign(index, pieces),
        scaling=Scaling(whole.scaling.scale, senders, receivers),
        effects="receiver",
        undirected=False,
    )
    if (null := fit_constant_nodes(by_slot, cells, spec, relative)) is None:
        return None
    mass = null.masses()
    size = roots * reciprocal(mass.sum(axis=0))[slots]
    return _Pairs(i, j, slots, size, np.flatnonzero(inside), of_events, null, mass, mass)


def _given_rates(
    sample: Sample, cells: Cells, spec: Spec, relative: bool, history: Array
) -> _Pairs | None:
    """Take the pairs with events or history. Any other adds nothing, as its weights are centred."""
    if (null := fit_constant_nodes(sample, cells, spec, relative)) is None:
        return None
    index, events = sample.design.index, sample.events
    event_keys = sample.pair_keys(events.sender, events.receiver)
    exceptions = sample.pair_keys(*(side.listed() for side in index.exception_nodes))
    keys = distinct(np.append(event_keys, exceptions))
    i, j = np.divmod(keys, sample.shape[1])
    size = null.nodes.factors(i, j) * (1 + (sample.undirected & (i != j)))
    mass, shape = null.masses(), null.masses(history)
    shape[:, : index.n_cells] = mass[:, : index.n_cells]
    of_events = np.searchsorted(keys, event_keys)
    return _Pairs(
        i, j, index.slots(i, j), size, np.arange(len(events)), of_events, null, mass, shape
    )


@dataclass(frozen=True)
class _Atoms:
    """What the draws give signs to: each pair, less its parts in teams, and each such part.

    An atom lies in one `pair`, bears a `share` of that pair's mean, and has the sign of its `unit`.
    """

    of_events: Array
    pair: Array
    share: Array
    unit: Array

    @classmethod
    def of(cls, pairs: _Pairs, dyad: Array, teams: Teams | None) -> _Atoms:
        n_pairs = len(dyad)
        if teams is None:
            return cls(pairs.of_events, np.arange(n_pairs), np.ones(n_pairs), dyad)
        team = np.where(teams.is_in, teams.group + 1, 0)[pairs.rows]
        silent = np.setdiff1d(np.arange(n_pairs), pairs.of_events)
        keys, atom = np.unique(
            np.append(team * n_pairs + pairs.of_events, silent), return_inverse=True
        )
        (team, pair), events = np.divmod(keys, n_pairs), pairs.null.sample.events
        sizes = np.bincount(atom, np.append(events.weighted(np.ones(len(events))), silent * 0 + 1))
        unit = np.unique(np.where(team > 0, -team, dyad[pair]), return_inverse=True)[1]
        return cls(atom[: len(events)], pair, sizes / np.bincount(pair, sizes)[pair], unit)


def _contributions(pairs: _Pairs, atoms: _Atoms, cosines: Cosines) -> tuple[Array, Array]:
    """Each atom's contrasts, and the same net of what the free coefficients can imitate."""
    null, (observed, imitated) = pairs.null, np.zeros((2, cosines.count, len(atoms.pair)))
    sample, pieces = null.sample, null.sample.design.pieces
    mean, imitated_mean = np.zeros((2, cosines.count, pieces.owner.size))
    totals = pieces.owner.spread(null.nodes.by_slot(sample.design.index))
    for k, cell in enumerate(null.cells.intervals):
        rows, weights, rates = cell.rows(sample.events.time), cosines.at(k), null.rates(k)
        events, owners = sample.events[rows], Groups(atoms.of_events[rows], len(atoms.pair))
        weighted = pieces.z * (rates * totals)
        inverse = Spectrum(inner_products(weighted, pieces.z), float(rates @ totals)).inverse
        slopes = pieces.owner.spread(weights) @ weighted.T @ inverse
        of_events = gather(weights, pairs.slots[pairs.of_events[rows]])
        observed += owners.sum(events.weighted(of_events))
        imitated += owners.sum(events.weighted(slopes @ sample.z[:, rows]))
        mean += weights * pairs.mass[k]
        imitated_mean += slopes @ pieces.owner.sum(pieces.z * rates)
    slots, sizes = pairs.slots[atoms.pair], pairs.size[atoms.pair] * atoms.share
    observed -= gather(mean, slots) * sizes
    return observed, observed - imitated + gather(imitated_mean, slots) * sizes


@dataclass(frozen=True)
class _Flips:
    """The units' standardised contributions `to` each node's contrasts, and then the level's.

    Units that meet in a dyad may depend on each other. Their contributions there are the rows of
    `meeting`, which `owners` sums by contrast. Each draw estimates that variance afresh.
    """

    to: sparse.csc_matrix
    order: int
    meeting: sparse.csr_matrix
    owners: sparse.csr_matrix

    def standardised(self, signs: Array) -> Array:
        """Contrasts by items by draws."""
        z = self.to @ signs
        if self.meeting.shape[0]:
            own = self.owners @ (self.meeting.power(2) @ np.ones(len(signs), np.float32))
            z /= np.sqrt(
                1 + np.maximum(self.owners @ (self.meeting @ signs) ** 2 - own[:, None], 0)
            )
        return z.reshape(-1, self.order, signs.shape[1]).swapaxes(0, 1)

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        return largest_statistic(self.standardised(random_signs(rng, self.to.shape[1], count)))

    @classmethod
    def of(cls, items: list[tuple[Array, Array]], n_items: int, unit: Array, dyad: Array) -> _Flips:
        """Each entry of `items` has the item that every atom adds to, and what it adds."""
        order, n_units = len(items[0][1]), unit.max() + 1
        n_rows, columns = n_items * order, np.tile(unit.astype(np.int32), order)
        to, meetings = sparse.csc_matrix((n_rows, n_units), dtype=np.float32), []
        units_of_dyads = np.bincount(distinct(dyad * n_units + unit) // n_units)
        meets = np.flatnonzero(np.tile(units_of_dyads[dyad] > 1, order))
        for item, values in items:  # rows run over the contrasts of each item in turn
            rows = (
                item.astype(np.int32) * order + np.arange(order, dtype=np.int32)[:, None]
            ).ravel()
            to += sparse.csc_matrix(
                (entries := values.astype(np.float32).ravel(), (rows, columns)), to.shape
            )
            meetings.append((dyad[meets % len(dyad)] * n_rows + rows[meets], entries[meets]))
        squares = np.bincount(to.indices, to.data**2, n_rows)
        precision = precision_of(squares * (squares > _NO_VARIANCE)).astype(np.float32)
        to.data *= precision[to.indices]
        keys, entries = map(np.concatenate, zip(*meetings, strict=True))
        keys, rows = np.unique(keys, return_inverse=True)
        where, owner = (rows, np.tile(columns[meets], len(items))), keys % n_rows
        meeting = sparse.csr_matrix((entries * precision[owner[rows]], where), (len(keys), n_units))
        marks = np.ones(len(keys), np.float32), (owner, np.arange(len(keys)))
        return cls(to, order, meeting, sparse.csr_matrix(marks, (n_rows, len(keys))))


def node_trend(
    workers: Workers,
    sample: Sample,
    cells: Cells,
    spec: Spec,
    relative: bool,
    history: Array,
    n_boot: int,
    rng: np.random.Generator,
) -> Evidence | None:
    """Test that node effects are constant, and unless `relative` the level too.

    `history` marks the terms that feed on events. None without a null fit.
    """
    if len(cells) < 2 or not len(cells.with_events(sample)):
        return None
    if history.any():
        pairs = _given_rates(sample, cells, spec, relative, history)
    else:
        pairs = _given_counts(sample, cells, spec, relative)
    if pairs is None:
        return None
    cosines = Cosines(pairs.shape, _CONTRASTS)
    dyad = np.unique(sample.dyad_keys(pairs.i, pairs.j), return_inverse=True)[1]
    atoms = _Atoms.of(pairs, dyad, sample.teams if spec.by_groups else None)
    values, net = _contributions(pairs, atoms, cosines)
    sizes = [sample.shape[side] for side in sample.sides]
    ends = [
        (pairs.i, pairs.j)[side] + first
        for side, first in zip(sample.sides, [0, *sizes], strict=False)
    ]
    if sample.undirected and ends:
        ends.append(pairs.j)
    n = sum(sizes)
    mass = np.zeros((len(cells), n))
    for end in ends:
        mass += [np.bincount(end, row[pairs.slots] * pairs.size, n) for row in pairs.mass]
    items = [(end[atoms.pair], values) for end in ends]
    if not relative:
        items.append((np.full(len(atoms.pair), n), net))
    flips = _Flips.of(items, n + 1, atoms.unit, dyad[atoms.pair])
    z = flips.standardised(np.ones((flips.to.shape[1], 1), np.float32))[..., 0].astype(float)
    is_known = np.bincount(flips.to.indices // len(z), flips.to.data != 0, n + 1) > 0
    statistic = np.where(is_known, trend_statistic(z), np.nan)
    overall = pairs.mass @ np.bincount(pairs.slots, pairs.size, pairs.mass.shape[1])
    when, sign = Cosines(np.column_stack([mass, overall]), _CONTRASTS).extremes(z)
    side = np.append(np.repeat(sample.sides, sizes), -1).astype(int)
    item = np.concatenate([np.arange(size) for size in (*sizes, 1)])
    shown = slice(n + (not relative))
    draws = draw_maxima(workers, flips, sum(flips.meeting.shape), n_boot, rng)
    return Evidence(
        statistic[shown], cells.times[when[:, shown]], sign[shown], side[shown], item[shown], draws
    )
