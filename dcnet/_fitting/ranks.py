"""An order of the nodes that neither their ids nor the order of the rows decide."""

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.timeline import starts_run
from dcnet._data.network import EventLog
from dcnet._fitting.sample import Sample


def event_ranks(events: EventLog, sample: Sample) -> tuple[Array, Array]:
    """Each event's nodes, numbered from the quietest. With no direction, the busier comes first."""
    offset = 0 if sample.design.index.one_mode else sample.shape[0]
    ends = np.stack([events.sender, events.receiver + offset])
    # Whole numbers have exact sums, in any order and for any unit of amounts.
    sizes = events.weighted(np.ones(len(events)))
    sizes = np.ceil(sizes * 1024 / sample.unit - 1e-3)
    instant = np.cumsum(starts_run(events.time))
    totals = np.bincount(ends.ravel(), np.tile(sizes, 2))
    traits = [np.tile(instant**2.0 % 65521, 2), np.tile(instant, 2), totals[ends[::-1]].ravel()]
    if not sample.undirected:
        traits.insert(0, np.append(instant, 0 * instant))
    order = np.lexsort([*(np.bincount(ends.ravel(), x) for x in traits), totals])
    i, j = np.argsort(order)[ends]
    return (np.maximum(i, j), np.minimum(i, j)) if sample.undirected else (i, j)
