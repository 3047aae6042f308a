"""Events drawn from a fit whose rates do not depend on the events themselves."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.groups import Groups, reciprocal
from dcnet._base.memory import require_memory
from dcnet._base.parallel import Workers
from dcnet._data.network import EventLog
from dcnet._estimation.cell_fits import cell_fits, fitted_cells
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Solution
from dcnet._fitting.spec import Spec
from dcnet._pairs.design import PairDesign
from dcnet._simulation.on_clock import Chooser, Keep

UNSOLVED = (
    "The fit did not converge everywhere in the window, so there are no rates to draw from. "
    "Refit with a wider bandwidth or a larger maxiter."
)


def join_logs(logs: list[EventLog]) -> EventLog:
    """The events of several logs, in order of time."""
    nothing = np.empty(0, dtype=np.int64)
    log = EventLog(
        np.concatenate([nothing, *(log.sender for log in logs)]),
        np.concatenate([nothing, *(log.receiver for log in logs)]),
        np.concatenate([np.empty(0), *(log.time for log in logs)]),
    )
    return log[np.argsort(log.time)]


def draw_from_fit(
    workers: Workers, sample: Sample, spec: Spec, rng: np.random.Generator, keep: Keep | None = None
) -> EventLog:
    """Draw the events of the whole window, or only their pairs or receivers."""
    items = [(cell, int(rng.integers(2**63))) for cell in fitted_cells(sample, spec)]
    return join_logs(workers.map(_draw_cells, items, "Simulating", spec, keep))


def _draw_cells(
    sample: Sample, items: list[tuple[Interval, int]], spec: Spec, keep: Keep | None
) -> Iterator[EventLog]:
    fits = cell_fits(sample, [cell for cell, _ in items], spec)
    for (_, seed), (cell, fit, converged) in zip(items, fits, strict=True):
        if not converged:
            raise InputError(UNSOLVED)
        rng = np.random.default_rng(seed)
        if keep:
            near = replace(sample, design=sample.design.within(cell.support))
            yield Chooser(near, keep, rng).run(cell, fit)
        elif fit is not None:
            yield draw_cell(fit.point.rates.design, cell, fit, rng)
        else:
            yield join_logs([])


def draw_cell(
    design: PairDesign, cell: Interval, fit: Solution, rng: np.random.Generator
) -> EventLog:
    """Draw by piece, then choose nodes within types; drop draws on exceptions or absent nodes."""
    index, presence = replace(design.index, presence=None), design.index.presence
    pieces, u, v = design.pieces, fit.u, fit.v
    if presence is not None:  # nodes that miss the whole cell would only waste draws
        spans = (presence.dates[side] for side in (presence.senders, presence.receivers))
        sends, receives = ((entry < cell.stop) & (leave > cell.start) for entry, leave in spans)
        u, v = u * sends, v * receives
    totals = index.slot_totals(u, v)
    index.table_totals(u, v, index.table(totals))
    means = pieces.owner.spread(totals) * cell.rates(design, fit.gamma).by_piece / cell.roughness
    require_memory(
        100 * means.sum(), f"Drawing {means.sum():,.0f} events", "Simulate from a smaller fit."
    )
    piece = np.empty(0, int)
    if means.any():
        piece = rng.choice(len(means), rng.poisson(means.sum()), p=means / means.sum())
    slot = pieces.owner[piece]
    in_table = slot < index.n_cells
    types = np.divmod(slot[in_table], index.receiver_types.size)
    ends = np.empty((2, len(piece)), dtype=np.int64)
    for side, (groups, effects) in enumerate(zip(index.types, (u, v), strict=True)):
        ends[side, in_table] = _choose_within(groups, effects, types[side], rng)
        ends[side, ~in_table] = index.exception_nodes[side][slot[~in_table] - index.n_cells]
    start, stop = (np.clip(bound[piece], cell.start, cell.stop) for bound in pieces.bounds())
    log = EventLog(ends[0], ends[1], cell.axis.draw(start, stop, rng))
    kept = index.slots(*ends) == slot
    if presence is not None:
        kept &= presence.holds(log.sender, log.receiver, log.time)
    return log[kept]


def _choose_within(types: Groups, weights: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """A node of each wanted type, in proportion to its weight."""
    nodes = np.flatnonzero(weights > 0)
    nodes = nodes[np.argsort(types[nodes], kind="stable")]
    own = types[nodes]
    reached = np.cumsum(weights[nodes] * reciprocal(types.sum(weights))[own])
    first, last = np.searchsorted(own, wanted), np.searchsorted(own, wanted, "right") - 1
    drawn = np.searchsorted(reached, reached[last] - rng.random(len(wanted)))
    return nodes[np.clip(drawn, first, last)]
