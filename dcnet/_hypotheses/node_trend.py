"""The trend test for node effects, with each dyad's whole history as the unit.

Without history terms, it asks when a pair's events fall, given how many there are. With them,
one event changes the chance of the next, so it compares the events with the fitted rates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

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
from dcnet._hypotheses.cosines import Cosines, contrasts, trend_statistic
from dcnet._hypotheses.flips import Flips
from dcnet._hypotheses.maxima import Evidence, draw_maxima
from dcnet._hypotheses.null_fits import ConstantNodes, fit_constant_nodes, uncentred
from dcnet._hypotheses.spells import courses, with_own_slots
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.rates import inner_products
from dcnet._pairs.scaling import Scaling

# A node has few pairs, and random signs imitate them less well with each further contrast.
_CONTRASTS = 3
# Nor do they imitate a contrast that is more skewed than a coin that falls one way 3 times in 5.
_MOST_SKEW = 0.4
# Running sums over dates leave less than this share where nobody is present.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class _Pairs:
    """The pairs (i, j) that can contribute, and the null fit, in whose design they read `slots`.

    A pair expects `size` times its slot's mass in each cell. `shape` gives a cell's masses that do
    not depend on the pairs' own events. The fit's events are the sample's `rows`, and belong to
    the pairs `of_events`.
    """

    i: Array
    j: Array
    slots: Array
    size: Array
    rows: Array
    of_events: Array
    null: ConstantNodes
    shape: Callable[[int], Array]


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
    pieces, slots = courses(whole.design, i, j)
    receivers = Groups(None, pieces.owner.size - 1)
    index = PairIndex(Groups(None, 1), receivers, np.empty(0, np.int64), False)
    offsets = (np.zeros((sample.n_terms, size)) for size in index.shape)
    weights = events.weighted(1 / roots[of_events])
    by_slot = replace(
        whole,
        events=EventLog(np.zeros(len(events), np.int64), slots[of_events], events.time, weights),
        z=whole.z[:, inside],
        design=PairDesign(index, pieces),
        scaling=Scaling(whole.scaling.scale, *offsets),
        effects="receiver",
        undirected=False,
    )
    if (null := fit_constant_nodes(by_slot, cells, spec, relative)) is None:
        return None
    size = roots * reciprocal(np.asarray(sum(map(null.mass, range(len(cells))))))[slots]
    return _Pairs(i, j, slots, size, np.flatnonzero(inside), of_events, null, null.mass)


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
    if index.presence is not None:
        design, old = with_own_slots(null.sample.design, keys)
        null = replace(null, sample=replace(null.sample, design=design), static=null.static[old])
        index = design.index
    resting, table = null.at_rest(history), slice(index.n_cells)
    shape = np.array([resting.mass(k) for k in range(len(cells))])
    shape[:, table] = [null.mass(k)[table] for k in range(len(cells))]
    if index.presence is not None:
        totals = np.array([null.totals(k)[table] for k in range(len(cells))])
        shape[:, table] *= totals * (totals > _ROUNDING * np.abs(totals).max(axis=0))
    rows, of_events = np.arange(len(events)), np.searchsorted(keys, event_keys)
    return _Pairs(i, j, index.slots(i, j), size, rows, of_events, null, shape.__getitem__)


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


def _contributions(pairs: _Pairs, atoms: _Atoms, count: int) -> tuple[Array, Array]:
    """Each atom's contrasts, and the same net of what the free coefficients can imitate."""
    null, sample, pieces = pairs.null, pairs.null.sample, pairs.null.sample.design.pieces
    observed, imitated = np.zeros((2, count, len(sample.events)))
    mean, imitated_mean = np.zeros((2, count, pieces.owner.size))
    for k, weights in enumerate(contrasts(pairs.shape, len(null.cells), count, _MOST_SKEW)):
        rows, rates = null.cells.intervals[k].rows(sample.events.time), null.rates(k)
        expected = rates * pieces.owner.spread(null.totals(k))
        weighted = pieces.z * expected
        inverse = Spectrum(inner_products(weighted, pieces.z), float(expected.sum())).inverse
        slopes = weights @ pieces.owner.sum(weighted).T @ inverse
        observed[:, rows] = gather(weights, pairs.slots[pairs.of_events[rows]])
        imitated[:, rows] = slopes @ sample.z[:, rows]
        mean += np.multiply(weights, pieces.owner.sum(rates), out=weights)
        imitated_mean += slopes @ pieces.owner.sum(pieces.z * rates)
    owners = Groups(atoms.of_events, len(atoms.pair))
    slots, sizes = pairs.slots[atoms.pair], pairs.size[atoms.pair] * atoms.share
    values, net = np.empty((2, count, owners.size), np.float32)
    for c in range(count):
        own = owners.sum(sample.events.weighted(observed[c])) - gather(mean[c], slots) * sizes
        values[c] = own
        own -= owners.sum(sample.events.weighted(imitated[c]))
        net[c] = own + gather(imitated_mean[c], slots) * sizes
    return values, net


def _ends(sample: Sample, pairs: _Pairs) -> tuple[list[Array], list[int]]:
    """The tested nodes at the pairs' ends, numbered through both sides; and each side's number."""
    sizes = [sample.shape[side] for side in sample.sides]
    ends = [
        (pairs.i, pairs.j)[side] + first
        for side, first in zip(sample.sides, [0, *sizes], strict=False)
    ]
    return ends + [pairs.j] * (sample.undirected and bool(ends)), sizes


def _expected(pairs: _Pairs, ends: list[Array], n_nodes: int) -> Array:
    """The events that the listed pairs expect: cells by nodes, with a last column for all."""
    mass = np.zeros((len(pairs.null.cells), n_nodes + 1))
    for k, row in enumerate(mass):
        own = gather(pairs.null.mass(k), pairs.slots) * pairs.size
        row[:-1], row[-1] = sum(np.bincount(end, own, n_nodes) for end in ends), own.sum()
    return mass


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
    dyad = np.unique(sample.dyad_keys(pairs.i, pairs.j), return_inverse=True)[1]
    atoms = _Atoms.of(pairs, dyad, sample.teams if spec.by_groups else None)
    values, net = _contributions(pairs, atoms, min(_CONTRASTS, len(cells) - 1))
    ends, sizes = _ends(sample, pairs)
    mass = _expected(pairs, ends, n := sum(sizes))
    del pairs  # its null fit is as large as the flips
    ends = [end[atoms.pair] for end in ends]
    flips = Flips.of(ends, n, values, net * (not relative), atoms.unit, dyad[atoms.pair])
    z = flips.standardised(np.full((flips.n_units, 1), 255, np.uint8), 1)[..., 0].astype(float)
    statistic = np.where(flips.is_known, trend_statistic(z), np.nan)
    when, sign = Cosines(mass, _CONTRASTS).extremes(z)
    side = np.append(np.repeat(sample.sides, sizes), -1).astype(int)
    item = np.concatenate([np.arange(size) for size in (*sizes, 1)])
    shown = slice(n + (not relative))
    draws = draw_maxima(workers, flips, sum(flips.meeting.shape), n_boot, rng)
    return Evidence(
        statistic[shown], cells.times[when[:, shown]], sign[shown], side[shown], item[shown], draws
    )
