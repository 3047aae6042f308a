"""Cutting spans of time into pieces in which history terms hold one value."""

from collections.abc import Sequence

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.timeline import order_by
from dcnet._history.counts import Steps
from dcnet._history.decay import Fading, subdivide
from dcnet._time.axis import Axis

# Each piece's span, its start and its stop, and each term's values.
Cut = tuple[Array, Array, Array, list[Array]]


def cut_spans(
    history: Sequence[Steps], keys: Sequence[Array], bounds: Array, axis: Axis, instants: Array
) -> Cut:
    """Cut spans, for which each term has the pairs' `keys`. The `instants` have events."""
    opens, closes = bounds
    cuts = [(np.arange(len(opens)), opens), (np.arange(len(opens)), closes)]
    for steps, own in zip(history, keys, strict=True):
        span, time = steps.cuts(own, axis, instants)
        is_inside = (time > opens[span]) & (time < closes[span])
        cuts.append((span[is_inside], time[is_inside]))
    span, time = (np.concatenate(parts) for parts in zip(*cuts, strict=True))
    span, time = span[order := order_by(span, time)], time[order]
    first = np.flatnonzero((np.diff(span) == 0) & (np.diff(axis.elapsed(time)) > 0))
    span, start, stop = span[first], time[first], time[first + 1]
    counts = [x.at(own[span], start) for x, own in zip(history, keys, strict=True)]
    fading = {
        k: Fading(counts[k], own.half_life, own.levels)
        for k, own in enumerate(x.lookback for x in history)
        if own.half_life is not None and own.levels is not None
    }
    if fading:
        parent, start, stop, faded = subdivide(start, stop, [*fading.values()], axis)
        seen = axis.elapsed(stop) > axis.elapsed(start)
        parent, start, stop = parent[seen], start[seen], stop[seen]
        span, counts = span[parent], [x[parent] for x in counts]
        for k, values in zip(fading, faded, strict=True):
            counts[k] = values[seen]
    for k, steps in enumerate(history):
        if steps.lookback.grows:
            middle = (start + stop) / 2
            counts[k] = steps.of_rows(steps.rows_at(keys[k][span], start), middle)
            counts[k] += (middle % 1 - 0.5) * axis.stepped
    return span, start, stop, counts
