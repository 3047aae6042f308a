"""Fitted rates of given pairs at given times."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._base.timeline import distinct, snapped, starts_run
from dcnet._data.network import EventLog, Options
from dcnet._estimation.snapshot import snapshots
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._simulation.feedback import Feedback


def predict_rates(
    workers: Workers,
    sample: Sample,
    spec: Spec,
    pairs: EventLog,
    feedback: Feedback | None,
    options: Options,
) -> Array:
    """The rates, solved exactly at each distinct time; NaN where the solver fails."""
    z, weight = _covariates(sample, pairs, feedback, options)
    order = np.argsort(pairs.time)
    groups = np.split(order, np.flatnonzero(starts_run(pairs.time[order]))[1:])
    items = [(pairs[rows], z[:, rows]) for rows in groups if len(rows)]
    rates = np.empty(len(pairs))
    rates[order] = np.concatenate([np.empty(0), *workers.map(_rates, items, "Predicting", spec)])
    return np.where(weight > 0, rates * weight * sample.directions(pairs), 0.0)


def _rates(sample: Sample, items: list[tuple[EventLog, Array]], spec: Spec) -> Iterator[Array]:
    times = np.array([pairs.time[0] for pairs, _ in items])
    for (pairs, z), snapshot in zip(items, snapshots(sample, times, spec), strict=True):
        fit = snapshot.nodes
        if fit is not None:
            yield fit.of_events(pairs, z)
        else:
            is_empty = snapshot.converged and snapshot.local.margins.total == 0
            yield np.full(len(pairs), 0.0 if is_empty else np.nan)


def _covariates(
    sample: Sample, pairs: EventLog, feedback: Feedback | None, options: Options
) -> tuple[Array, Array]:
    """The pairs' standardised covariates and their weights in the risk set."""
    pieces = sample.design.pieces
    slots = sample.design.index.slots(pairs.sender, pairs.receiver)
    timeline, asked = pieces.timeline, pairs.time
    if pieces.breaks is not None and not sample.axis.stepped:
        pairs = replace(pairs, time=snapped(pairs.time, pieces.breaks))
    piece = sample.piece_at(pairs)
    z, weight = pieces.z_of(piece), pieces.weight[piece] * (piece >= 0)
    if feedback is None:
        return z, weight

    assert len(feedback.setting) == len(pieces.weight), "the feedback is of another design"
    # History is that of the instant before, while a spell holds from its start.
    before = timeline.row_at(slots, pairs.time, just_before=True)
    continues = (before >= 0) & (feedback.setting[before] == feedback.setting[piece])
    continues &= not feedback.fades  # a piece has only a stand-in for a count that fades
    z[:, continues] = pieces.z_of(before[continues])
    if len(rows := np.flatnonzero(~continues & (piece >= 0))):
        new, counts = pairs[rows], []
        for steps in feedback.observed(sample, options):
            # The pieces' breaks lie an instant after the count's own.
            changes = np.append(steps.timeline.start, steps.timeline.stop)
            changes = distinct(np.append(changes[np.isfinite(changes)], sample.window))
            time = asked[rows] if sample.axis.stepped else snapped(asked[rows], changes)
            counts.append(steps.at(new.sender * sample.shape[1] + new.receiver, time))
        raw = feedback.covariates(feedback.setting[piece[rows]], np.column_stack(counts))
        z[:, rows] = raw / sample.scaling.scale[:, None] - sample.scaling.offsets(
            new.sender, new.receiver
        )
    return z, weight
