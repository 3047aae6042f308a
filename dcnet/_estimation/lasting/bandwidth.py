"""The default bandwidths beside pair effects."""

from collections.abc import Sequence

import numpy as np

from dcnet._base.groups import reciprocal
from dcnet._base.parallel import Workers
from dcnet._estimation.bandwidth import auto_bandwidths
from dcnet._estimation.directions import Family
from dcnet._estimation.lasting.record import with_lasting
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._fitting.tied.stack import Ties

# With fewer events for each node effect in a cell of time, the effects could place every event.
_EVENTS_AN_EFFECT = 2


def tied_bandwidths(
    workers: Workers, sample: Sample, spec: Spec, rows: Sequence[Family]
) -> tuple[float, float]:
    """The usual rule, with each pair's mean rate standing in for its effect."""
    ties, events, design = Ties.of(sample), sample.events, sample.design
    by_slot = design.pieces.owner.sum(1.0 * Interval.whole(sample.axis).exposure(design.pieces))
    exposure = ties.of_exceptions.sum(design.index.own(by_slot))
    rates = ties.of_events.sum(events.weighted(np.ones(len(events)))) * reciprocal(exposure)
    tied = with_lasting(sample, None, ties.of_exceptions.spread(rates / rates.mean()))
    most = max(events.total / sample.unit / sample.n_effects / _EVENTS_AN_EFFECT, 2)
    least = 0.0 if sample.rich_panel else sample.length / (2 * spec.spread * int(most))
    return auto_bandwidths(Workers(tied, workers.n_jobs, workers.progress), tied, spec, rows, least)
