"""The design for a partial likelihood, which reads the pieces only at the times of events.

The usual pieces of a count that fades, or an age that grows, hold its mean over their span. That
is right for exposure. But an event ends its own pair's piece, so the mean tells that the event is
coming, and a partial likelihood would be biased. Here a value is fixed when its piece starts. It
is the one that the pair would have, if nothing else happened, amid the events that are to read it.
"""

from dataclasses import replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.groups import Runs
from dcnet._base.timeline import distinct, order_by, starts_run
from dcnet._data.network import Options
from dcnet._fitting.sample import Sample
from dcnet._history.counts import Steps, require_pieces
from dcnet._pairs.pieces import Pieces
from dcnet._simulation.feedback import Feedback


def at_event_times(sample: Sample, feedback: Feedback, options: Options) -> tuple[Sample, Feedback]:
    """Both with pieces that are predictable, and with the events' covariates read from those."""
    if feedback.is_predictable and not feedback.fades:
        return sample, feedback
    index, history = sample.design.index, feedback.observed(sample, options)
    spans, setting = feedback.joined(sample.design.pieces)
    slots, (opens, closes) = spans.owner.listed(), spans.bounds()
    i, j = (side[slots].astype(np.int64) for side in index.stand_ins())
    pairs = i * index.shape[1] + j
    keys = [np.where((slots < index.n_cells) & (x.side is None), -1, pairs) for x in history]
    instants = distinct(sample.events.time)
    borders = np.floor(instants) if sample.axis.stepped else sample.before_end(instants)

    # Stretches of instants in which no event enters a history or leaves it.
    ends = np.searchsorted(borders, [opens, closes])
    cuts = [(np.arange(len(slots)), ends[0])]
    for steps, own in zip(history, keys, strict=True):
        span, time = steps.cuts(own, sample.axis)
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
    z = feedback.covariates(setting[span], np.column_stack(counts))
    if np.isnan(z).any():
        raise InputError(
            "At the time of an event, a pair's history has a value for which the formula has no "
            'value or no fitted level. Let the bins cover every value, or pass baseline="smooth".'
        )
    z = z / sample.scaling.scale[:, None] - sample.scaling.offsets(i[span], j[span])
    start = np.where(starts_run(span), opens[span], borders.take(first, mode="clip"))
    stop = np.where(np.roll(starts_run(span), -1), closes[span], np.roll(start, -1))
    dates = np.empty(0) if index.presence is None else index.presence.dates
    breaks = distinct(np.concatenate([borders, opens, closes, dates]))
    owner = Runs(slots[span], index.n_slots)
    pieces = Pieces(z, spans.weight[span], owner, np.searchsorted(breaks, [start, stop]), breaks)
    found = replace(sample, design=replace(sample.design, pieces=pieces.compact()))
    piece = found.piece_at(sample.events)
    found = replace(found, z=np.where(piece < 0, sample.z, z[:, piece]))
    return found, replace(feedback, setting=setting[span], is_predictable=True)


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
        stop = np.maximum(np.searchsorted(instants, now + np.min([*lengths], axis=0)), own + 1)
        middle = instants[0] + (sums[stop] - sums[own]) / (stop - own)
        parts.append((stretch, first, np.clip(middle, now, instants[stop - 1])))
        require_pieces(count := count + len(stretch), side)
        stretch, first = stretch[stop < last[stretch]], stop[stop < last[stretch]]
    stretch, first, read_at = (np.concatenate(x) for x in zip(*parts, strict=True))
    order = order_by(stretch, first)
    return stretch[order], first[order], read_at[order]
