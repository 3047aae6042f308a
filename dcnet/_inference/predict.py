"""Fitted rates of given pairs at given times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._base.timeline import distinct, snapped, starts_run
from dcnet._data.network import EventLog, Options
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.snapshot import Snapshot, snapshots
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._inference.rate_errors import RateErrors
from dcnet._inference.scenario import Scenario
from dcnet._inference.tie_errors import TieErrors
from dcnet._simulation.feedback import Feedback
from dcnet._variance.tally import TALLIES
from dcnet._variance.units import list_units


@dataclass(frozen=True)
class Predicted:
    """Rates, with the standard errors of their logarithms and those errors' degrees of freedom."""

    rates: Array
    log_errors: Array
    df: Array


@dataclass(frozen=True)
class _Asked:
    """The pairs of one time, with their standardised covariates.

    For errors it has the coefficients `reported` there, and the `change` of the user's covariates.
    """

    pairs: EventLog
    z: Array
    reported: Estimates | None = None
    change: Array | None = None


def predict_rates(
    workers: Workers,
    sample: Sample,
    spec: Spec,
    pairs: EventLog,
    feedback: Feedback | None,
    options: Options,
) -> Array:
    """The rates, solved exactly at each distinct time; NaN where the solver fails."""
    z, weight = covariates(sample, pairs, feedback, options)
    groups = _by_time(spec, pairs, weight)
    items, rates = [_Asked(pairs[rows], z[:, rows]) for rows in groups], np.zeros(len(pairs))
    for rows, found in zip(groups, workers.map(_rates, items, "Predicting", spec), strict=True):
        rates[rows] = found
    return rates * weight * sample.directions(pairs)


def predict_with_errors(
    workers: Workers,
    spec: Spec,
    pairs: EventLog,
    feedback: Feedback | None,
    options: Options,
    scenario: Scenario,
    estimates_at: Callable[[float], Estimates],
) -> Predicted:
    """The same rates, moved by the reported coefficients times the scenario's changes."""
    sample = workers.shared
    z, weight = covariates(sample, pairs, feedback, options)
    groups = _by_time(spec, pairs, weight)
    items = [
        _Asked(pairs[x], z[:, x], estimates_at(pairs.time[x[0]]), scenario.terms[:, x])
        for x in groups
    ]
    ties = TieErrors.of(sample, spec) if sample.ties and items else None
    rates, (variance, df) = np.zeros(len(pairs)), np.full((2, len(pairs)), np.nan)
    results = workers.map(_with_errors, items, "Predicting", spec, ties)
    for rows, found in zip(groups, results, strict=True):
        rates[rows], variance[rows], df[rows] = found
    rates *= weight * sample.directions(pairs) * np.exp(scenario.offset)
    return Predicted(rates, np.sqrt(variance), df)


def _by_time(spec: Spec, pairs: EventLog, weight: Array) -> list[Array]:
    """The rows that are at risk, in groups that share a solution."""
    rows = np.flatnonzero(weight > 0)
    rows = rows[np.argsort(pairs.time[rows], kind="stable")]
    if len(rows) == 0 or spec.is_static:
        return [rows] * bool(len(rows))
    return np.split(rows, np.flatnonzero(starts_run(pairs.time[rows]))[1:])


def _solved(sample: Sample, items: list[_Asked], spec: Spec) -> Iterator[tuple[_Asked, Snapshot]]:
    times = np.array([asked.pairs.time[0] for asked in items])
    return zip(items, snapshots(sample, times, spec), strict=True)


def _fitted(asked: _Asked, snapshot: Snapshot) -> Array:
    if snapshot.nodes is not None:
        return snapshot.nodes.of_events(asked.pairs, asked.z)
    is_empty = snapshot.converged and snapshot.local.margins.total == 0
    return np.full(len(asked.pairs), 0.0 if is_empty else np.nan)


def _rates(sample: Sample, items: list[_Asked], spec: Spec) -> Iterator[Array]:
    return (_fitted(asked, snapshot) for asked, snapshot in _solved(sample, items, spec))


def _with_errors(
    sample: Sample, items: list[_Asked], spec: Spec, ties: TieErrors | None
) -> Iterator[tuple[Array, Array, Array]]:
    units = list(list_units(sample, TALLIES[spec.cov_type].kinds))
    for asked, snapshot in _solved(sample, items, spec):
        change, reported = asked.change, asked.reported
        assert change is not None and reported is not None
        # Only the rows that change a thin term need its coefficient.
        effects = np.where(change == 0, 0, change * reported.params[:, None])
        rates = _fitted(asked, snapshot) * np.exp(effects.sum(axis=0))
        variance, df = np.full((2, len(rates)), np.nan)
        if len(rows := np.flatnonzero(rates > 0)):
            z = asked.z[:, rows] + change[:, rows] / sample.scaling.scale[:, None]
            errors = RateErrors(sample, spec, snapshot, units, reported, ties)
            variance[rows], df[rows] = errors.of(asked.pairs[rows], z)
        yield rates, variance, df


def _on_breaks(sample: Sample, pairs: EventLog) -> EventLog:
    breaks = sample.design.pieces.breaks
    if breaks is None or sample.axis.stepped:
        return pairs
    return replace(pairs, time=snapped(pairs.time, breaks))


def pieces_of(sample: Sample, pairs: EventLog) -> Array:
    """The piece of each pair at a time that a user gave, or -1 if it is not at risk."""
    return sample.piece_at(_on_breaks(sample, pairs))


def history_counts(
    sample: Sample, pairs: EventLog, feedback: Feedback, options: Options
) -> dict[int, Array]:
    """Each history variable of the pairs, just before their times."""
    counts, keys = {}, pairs.sender * sample.shape[1] + pairs.receiver
    for k, steps in zip(feedback.widths, feedback.observed(sample, options), strict=True):
        # The pieces' breaks lie an instant after the count's own.
        changes = np.append(steps.timeline.start, steps.timeline.stop)
        changes = distinct(np.append(changes[np.isfinite(changes)], sample.window))
        time = pairs.time if sample.axis.stepped else snapped(pairs.time, changes)
        counts[k] = steps.at(keys, time).astype(float)
    return counts


def covariates(
    sample: Sample, pairs: EventLog, feedback: Feedback | None, options: Options
) -> tuple[Array, Array]:
    """The pairs' standardised covariates and their weights in the risk set."""
    pieces, piece = sample.design.pieces, pieces_of(sample, pairs)
    z, weight = pieces.z_of(piece), pieces.weight[piece] * (piece >= 0)
    if feedback is None:
        return z, weight

    assert len(feedback.setting) == len(pieces.weight), "the feedback is of another design"
    # History is that of the instant before, while a spell holds from its start.
    slots = sample.design.index.slots(pairs.sender, pairs.receiver)
    before = pieces.timeline.row_at(slots, _on_breaks(sample, pairs).time, just_before=True)
    continues = (before >= 0) & (feedback.setting[before] == feedback.setting[piece])
    # A piece has only a stand-in for a count that fades, and not what its nodes add.
    continues &= not (feedback.fades or sample.design.degrees)
    z[:, continues] = pieces.z_of(before[continues])
    if len(rows := np.flatnonzero(~continues & (piece >= 0))):
        new = pairs[rows]
        counts = history_counts(sample, new, feedback, options)
        raw = feedback.coded(feedback.factors(feedback.setting[piece[rows]], counts))
        z[:, rows] = raw / sample.scaling.scale[:, None] - sample.scaling.offsets(
            new.sender, new.receiver
        )
    return z, weight
