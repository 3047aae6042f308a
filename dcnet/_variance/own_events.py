"""The bias of history terms where nodes have few events.

An event raises its pair's later history, and so its nodes' fitted mean of that term. Against that
mean the event looks too ordinary. The bias is the pair's residual times its share of the mean.
"""

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups
from dcnet._fitting.sample import Sample
from dcnet._variance.influence import Influence
from dcnet._variance.units import Listed


def own_event_bias(sample: Sample, block: Listed, influence: Influence) -> Array:
    """What a block's pairs add to the bias of an uncorrected fit."""
    weighting, bias = influence.weighting, np.zeros(sample.n_terms)
    events = block.events[rows := weighting.rows(block.events.time)]
    unit, weights = block.unit.listed()[rows], events.weighted(weighting.weights(events.time))
    # A sender's ticks read only the past, so they add nothing.
    by_sender = influence.clock is not None and influence.clock.ticks.by_sender
    for i, j, pieces in block.directions():
        is_own = 0.5 if sample.undirected else events.sender == i[unit]
        ((matrix, field),) = influence.listed_parts(i, pieces)
        means, mass = field.at(i, j, None)
        share = influence.shares.per_column[j] + influence.shares.per_row[i] * (not by_sender)
        bias -= matrix @ means @ ((Groups(unit, len(i)).sum(weights * is_own) - mass) * share)
    return bias
