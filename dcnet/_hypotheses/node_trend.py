"""The trend test for node effects, with each dyad's whole history as the unit.

Without history terms, it asks when a pair's events fall, given how many there are. With them,
one event changes the chance of the next, so it compares the events with the fitted rates.
"""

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
    depend on the pair's own events. The fit's events belong to the pairs `of_events`.
    """

    i: Array
    j: Array
    slots: Array
    size: Array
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
    return _Pairs(i, j, slots, size, of_events, null, mass, mass)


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
    return _Pairs(i, j, index.slots(i, j), size, of_events, null, mass, shape)


def _contributions(pairs: _Pairs, cosines: Cosines) -> tuple[Array, Array]:
    """Each pair's contrasts, and the same net of what the free coefficients can imitate."""
    null, (observed, imitated) = pairs.null, np.zeros((2, cosines.count, len(pairs.i)))
    sample, pieces = null.sample, null.sample.design.pieces
    mean, imitated_mean = np.zeros((2, cosines.count, pieces.owner.size))
    totals = pieces.owner.spread(null.nodes.by_slot(sample.design.index))
    for k, cell in enumerate(null.cells.intervals):
        rows, weights, rates = cell.rows(sample.events.time), cosines.at(k), null.rates(k)
        events, owners = sample.events[rows], Groups(pairs.of_events[rows], len(pairs.i))
        weighted = pieces.z * (rates * totals)
        inverse = Spectrum(inner_products(weighted, pieces.z), float(rates @ totals)).inverse
        slopes = pieces.owner.spread(weights) @ weighted.T @ inverse
        of_events = gather(weights, pairs.slots[owners.listed()])
        observed += owners.sum(events.weighted(of_events))
        imitated += owners.sum(events.weighted(slopes @ sample.z[:, rows]))
        mean += weights * pairs.mass[k]
        imitated_mean += slopes @ pieces.owner.sum(pieces.z * rates)
    observed -= gather(mean, pairs.slots) * pairs.size
    return observed, observed - imitated + gather(imitated_mean, pairs.slots) * pairs.size


@dataclass(frozen=True)
class _Flips:
    """Standardised contributions of the dyads: to each node's contrasts, and to the level's."""

    nodes: sparse.csc_matrix
    level: Array

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        signs = random_signs(rng, self.level.shape[1], count)
        z = np.vstack([self.nodes @ signs, self.level @ signs])
        return largest_statistic(z.reshape(-1, len(self.level), count).swapaxes(0, 1))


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
    values, net = _contributions(pairs, cosines)
    keys, dyad = np.unique(sample.dyad_keys(pairs.i, pairs.j), return_inverse=True)
    sizes = [sample.shape[side] for side in sample.sides]
    ends = [
        (pairs.i, pairs.j)[side] + first
        for side, first in zip(sample.sides, [0, *sizes], strict=False)
    ]
    if sample.undirected and ends:
        ends.append(pairs.j)
    order, n = cosines.count, sum(sizes)

    # Rows run over the contrasts of each node in turn.
    nodes = sparse.csc_matrix((n * order, len(keys)), dtype=np.float32)
    mass = np.zeros((len(cells), n))
    for end in ends:
        rows = (end.astype(np.int32) * order + np.arange(order, dtype=np.int32)[:, None]).ravel()
        where = rows, np.tile(dyad.astype(np.int32), order)
        nodes += sparse.csc_matrix((values.astype(np.float32).ravel(), where), nodes.shape)
        mass += [np.bincount(end, row[pairs.slots] * pairs.size, n) for row in pairs.mass]
    level = Groups(dyad, len(keys)).sum(net) * (not relative)
    sums = np.append(np.bincount(nodes.indices, nodes.data, n * order), values.sum(axis=1))
    squares = np.append(
        np.bincount(nodes.indices, nodes.data**2, n * order), (level**2).sum(axis=1)
    )
    unit = precision_of(squares * (squares > _NO_VARIANCE))
    nodes.data *= unit[nodes.indices]
    flips = _Flips(nodes, (level * unit[-order:, None]).astype(np.float32))

    z = (sums * unit).reshape(-1, order).T
    statistic = np.where(unit.reshape(-1, order).any(axis=1), trend_statistic(z), np.nan)
    overall = pairs.mass @ np.bincount(pairs.slots, pairs.size, pairs.mass.shape[1])
    when, sign = Cosines(np.column_stack([mass, overall]), _CONTRASTS).extremes(z)
    side = np.append(np.repeat(sample.sides, sizes), -1).astype(int)
    item = np.concatenate([np.arange(size) for size in (*sizes, 1)])
    shown = slice(n + (not relative))
    draws = draw_maxima(workers, flips, len(keys), n_boot, rng)
    return Evidence(
        statistic[shown], cells.times[when[:, shown]], sign[shown], side[shown], item[shown], draws
    )
