"""The design for a partial likelihood, which reads the pieces only at the times of events.

The usual pieces of a count that fades, or an age that grows, hold its mean over their span. That
is right for exposure. But an event ends its own pair's piece, so the mean tells that the event is
coming, and a partial likelihood would be biased. Here a value is fixed when its piece starts. It
is the one that the pair would have, if nothing else happened, amid the events that are to read it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.groups import Runs
from dcnet._base.timeline import distinct, order_by, starts_run
from dcnet._data.network import Options
from dcnet._fitting.sample import Sample
from dcnet._history.counts import Steps, require_pieces
from dcnet._history.stretches import Cut
from dcnet._pairs.design import PairDesign
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.rates import blocks
from dcnet._simulation.feedback import Feedback
from dcnet._time.axis import Axis

# The formula is evaluated on this many of the nodes' pieces at a time.
_ROWS = 250_000


def at_event_times(sample: Sample, feedback: Feedback, options: Options) -> tuple[Sample, Feedback]:
    """Both with pieces that are predictable, and with the events' covariates read from those."""
    if feedback.is_predictable and not feedback.fades:
        return sample, feedback
    index, history = sample.design.index, feedback.observed(sample, options)
    spans, setting = feedback.joined(sample.design.pieces)
    slots, bounds = spans.owner.listed(), np.array(spans.bounds())
    i, j = (side[slots].astype(np.int64) for side in index.stand_ins())
    keys = slot_keys(sample.design, history, slots, i * index.shape[1] + j)
    instants = distinct(sample.events.time)
    borders = np.floor(instants) if sample.axis.stepped else sample.before_end(instants)
    cut = partial(_cut, axis=sample.axis, instants=instants, borders=borders)

    span, start, stop, counts = cut(history, keys, bounds)
    counts = settled(sample.design, history, counts)
    z = _covariates(feedback, setting[span], np.column_stack(counts))
    z = z / sample.scaling.scale[:, None] - sample.scaling.offsets(i[span], j[span])
    dates = np.empty(0) if index.presence is None else index.presence.dates
    breaks = distinct(np.concatenate([borders, *bounds, dates]))
    owner = Runs(slots[span], index.n_slots)
    pieces = Pieces(z, spans.weight[span], owner, np.searchsorted(breaks, [start, stop]), breaks)
    found = replace(sample, design=PairDesign(index, pieces.compact()))
    events, piece = sample.events, found.piece_at(sample.events)
    z = z[:, piece]
    if sample.design.degrees:
        first = setting[span[0]], np.array([own[0] for own in counts])
        found = replace(found, design=with_degrees(found, feedback, history, first, cut))
        assert found.design.degrees is not None and found.design.pieces.breaks is not None
        ranks = np.searchsorted(found.design.pieces.breaks[1:-1], events.time, "right")
        z += found.design.degrees.added_at(
            np.stack([events.sender, events.receiver]), ranks, len(z)
        )
    found = replace(found, z=np.where(piece < 0, sample.z, z))
    return found, replace(feedback, setting=setting[span], is_predictable=True)


def slot_keys(design: PairDesign, history: list[Steps], slots: Array, pairs: Array) -> list[Array]:
    """For each term, the `pairs` of those slots whose pieces hold it, and -1 for the others."""
    is_cell = slots < design.index.n_cells
    return [
        np.where(is_cell if x.side is None else bool(design.degrees), -1, pairs) for x in history
    ]


def settled(design: PairDesign, history: list[Steps], counts: list[Array]) -> list[Array]:
    """With degrees, a pair whose own history has faded follows its cell again."""
    return [
        x.lookback.settled(own) if design.degrees and x.side is None else own
        for x, own in zip(history, counts, strict=True)
    ]


def with_degrees(
    sample: Sample,
    feedback: Feedback,
    history: list[Steps],
    first: tuple[int, Array],
    cut: Callable[[list[Steps], list[Array], Array], Cut],
) -> PairDesign:
    """The design with its nodes' spells `cut`. `first` is the setting and counts of any piece."""
    presence, formula, sides = sample.design.index.presence, feedback.formula, []
    assert presence is not None
    terms = np.flatnonzero(
        [any(x.is_degree for x in formula.read_by(column.factors)) for column in feedback.columns]
    )
    zero = _covariates(feedback, np.array(first[:1]), first[1][None])[terms]
    for side, n in enumerate(sample.shape):
        own = [k for k, steps in enumerate(history) if steps.side == side]
        keys = [history[k].of_nodes(n) for k in own]
        nodes, start, stop, values = cut([history[k] for k in own], keys, presence.spells(side))
        z = np.empty((len(terms), len(nodes)))
        for block in blocks(len(nodes), budget=_ROWS):
            counts = np.tile(first[1], (len(nodes[block]), 1))
            for k, x in zip(own, values, strict=True):
                counts[:, k] = x[block]
            z[:, block] = (
                _covariates(feedback, np.full(len(counts), first[0]), counts)[terms] - zero
            )
        sides.append((nodes, np.stack([start, stop]), z / sample.scaling.scale[terms, None]))
    return sample.design.with_degrees(sides, terms)


def _covariates(feedback: Feedback, settings: Array, counts: Array) -> Array:
    if np.isnan(z := feedback.covariates(settings, counts)).any():
        raise InputError(
            "At the time of an event, a pair's history has a value for which the formula has no "
            'value or no fitted level. Let the bins cover every value, or pass baseline="smooth".'
        )
    return z


def _cut(
    history: list[Steps],
    keys: list[Array],
    bounds: Array,
    axis: Axis,
    instants: Array,
    borders: Array,
) -> Cut:
    """`cut_spans` with values that are fixed at a piece's start, which is one of the `borders`."""
    opens, closes = bounds
    # Stretches of instants in which no event enters a history or leaves it.
    ends = np.searchsorted(borders, [opens, closes])
    cuts = [(np.arange(len(opens)), ends[0])]
    for steps, own in zip(history, keys, strict=True):
        span, time = steps.cuts(own, axis)
        first = np.searchsorted(instants, time)
        is_inside = (first > ends[0, span]) & (first < ends[1, span])
        cuts.append((span[is_inside], first[is_inside]))
    span, first = (np.concatenate(parts) for parts in zip(*cuts, strict=True))
    span, first = np.divmod(distinct(span * (len(instants) + 1) + first), len(instants) + 1)
    last = np.where(np.roll(starts_run(span), -1), ends[1, span], np.roll(first, -1))
    times = np.where(first < last, instants.take(first, mode="clip"), opens[span])
    rows = [steps.rows_at(own[span], times) for steps, own in zip(history, keys, strict=True)]

    stretch, first, read_at = _divided(history, rows, instants, first, last)
    span, read_at = span[stretch], np.where(first < last[stretch], read_at, times[stretch])
    counts = [x.of_rows(own[stretch], read_at) for x, own in zip(history, rows, strict=True)]
    start = np.where(starts_run(span), opens[span], borders.take(first, mode="clip"))
    stop = np.where(np.roll(starts_run(span), -1), closes[span], np.roll(start, -1))
    return span, start, stop, counts


def _divided(
    history: list[Steps], rows: list[Array], instants: Array, first: Array, last: Array
) -> tuple[Array, Array, Array]:
    """Pieces of stretches: each one's stretch, its first instant, and when its values are read."""
    stretch, parts, count = np.arange(len(first)), [], 0
    sums = np.append(0, np.cumsum(instants - instants[0]))
    side = next((steps.side for steps in history if steps.side is not None), None)
    while len(stretch):
        own = np.minimum(first, len(instants) - 1)
        now = instants[own]
        lengths = (x.lasts(r[stretch], now) for x, r in zip(history, rows, strict=True))
        stop = np.maximum(
            np.searchsorted(instants, now + np.min([now + np.inf, *lengths], axis=0)), own + 1
        )
        middle = instants[0] + (sums[stop] - sums[own]) / (stop - own)
        parts.append((stretch, first, np.clip(middle, now, instants[stop - 1])))
        require_pieces(count := count + len(stretch), side)
        stretch, first = stretch[stop < last[stretch]], stop[stop < last[stretch]]
    stretch, first, read_at = (np.concatenate(x) for x in zip(*parts, strict=True))
    order = order_by(stretch, first)
    return stretch[order], first[order], read_at[order]
