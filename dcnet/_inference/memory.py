"""The test of memory: each term's sum over the events, against its sums in placebos.

That sum needs no fit, so data and placebos are alike under the null whatever the effects, the
bandwidth and the baseline. It is also far more powerful than the refitted coefficient, which in a
sparse network mostly measures the ties that the placebo keeps.

But bursts of one kind also move the sums of other terms. So each term is judged by its *score*: its
sum, less what the same history gives the same pairs at their senders' other times.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, reciprocal
from dcnet._base.memory import require_memory
from dcnet._base.parallel import Workers
from dcnet._base.timeline import distinct, expand_ranges, row_codes
from dcnet._data.network import EventLog
from dcnet._estimation.lasting.fit import pooled_fit
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._simulation.dealing import BySender, ByStep, weights_at
from dcnet._simulation.placebo import Placebo

REFITS = 4
# The placebos that tell each dyad's usual scores.
_PILOTS = 3
# A score reads at most this many other times for each event.
_CONTROLS = 5
_SCALINGS = 50
# Sums that differ by less than this share of their parts' sizes differ by rounding.
_ROUNDING = 1e-10
# This keeps a statistic finite if only the data move its sum, or the terms outnumber the draws.
_RIDGE = 1e-4


@dataclass(frozen=True)
class OrderEvidence:
    """The data in the first row, and then each placebo.

    `net` has each history term's standardised score, net of the others', and `joint` the
    Mahalanobis length of their sums. Only the terms that `vary` with the order count; the rest are
    NaN. `moved` is the share of the events to which a placebo gives another time.
    """

    net: Array
    joint: Array
    vary: Array
    moved: float


@dataclass(frozen=True)
class _Sums:
    """Weighted sums over the dealer's events, and then over the `controls`, which never move.

    `of_events` has each real event's row among the dealer's.
    """

    placebo: Placebo
    dealer: BySender | ByStep
    controls: EventLog
    weights: Array
    of_events: Array

    @classmethod
    def of(cls, placebo: Placebo, rng: np.random.Generator) -> _Sums:
        dealer, events = placebo.dealer, placebo.events
        counts = events.weighted(np.ones(len(events)))
        if isinstance(dealer, BySender):
            controls, expected = _controls(dealer, counts)
            weights = np.append(counts, -expected)
            return cls(placebo, dealer.onward(rng), controls, weights, np.arange(len(events)))
        # Whole steps take their nodes' activity with them, so that must leave the sums.
        rows, of_events, tie = _panel_rows(placebo)
        counts = np.bincount(of_events, counts, len(rows))
        residuals = counts - _expected(placebo.bare, rows, counts, tie)
        return cls(placebo, replace(dealer, events=rows), rows[:0], residuals, of_events)

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Groups]:
        rows, controls = self.dealer.events, self.controls
        i, j = np.append(rows.sender, controls.sender), np.append(rows.receiver, controls.receiver)
        codes, keys = pd.factorize(self.placebo.bare.dyad_keys(i, j))
        return i, j, Groups(codes, len(keys))

    def at(self, times: Array) -> tuple[Array, Array, Array]:
        """If the rows had these times: the sums, the sizes of their parts, and dyads' scores."""
        i, j, dyads = self._pairs
        rows = EventLog(i, j, np.append(times, self.controls.time))
        parts = self.placebo.covariates(times[self.of_events], rows) * self.weights
        own = parts[:, : len(times)]
        return own.sum(axis=1), np.abs(own).sum(axis=1), dyads.sum(parts)


def _controls(dealer: BySender, counts: Array) -> tuple[EventLog, Array]:
    """Each pair at evenly spaced times of its hand, and its events' shares at those times."""
    sample, events, hand = dealer.sample, dealer.events, dealer.hand[dealer.act]
    pairs = sample.pair_keys(events.sender, events.receiver)
    keys, group = np.unique(np.stack([pairs, hand]), axis=1, return_inverse=True)
    first, stop = (np.searchsorted(dealer.hand, keys[1], side) for side in ("left", "right"))
    sizes = np.minimum(stop - first, _CONTROLS * np.bincount(group := group.ravel()))
    own, place = expand_ranges(0 * sizes, sizes)
    acts = first[own] + (2 * place + 1) * (stop - first)[own] // (2 * sizes[own])
    i, j = np.divmod(keys[0, own], sample.shape[1])
    controls = EventLog(i, j, dealer.time[acts])
    weights = weights_at(sample, controls)
    shares = weights * (np.bincount(group, counts) * reciprocal(np.bincount(own, weights)))[own]
    return controls[weights > 0], shares[weights > 0]


def _panel_rows(placebo: Placebo) -> tuple[EventLog, Array, Array]:
    """Each pair's steps in the cells where it has events; each event's row; each row's tie."""
    sample, events, edges = placebo.bare, placebo.events, placebo.edges
    steps, pairs = sample.axis.steps, sample.pair_keys(events.sender, events.receiver)
    ties = distinct(pairs * len(edges) + np.searchsorted(edges, events.time) - 1)
    first, stop = (np.searchsorted(steps, edges)[ties % len(edges) + k] for k in (0, 1))
    require_memory(
        (150.0 + 24 * sample.n_terms) * (stop - first).sum(),
        "Listing the pairs of this panel in every step",
        "Use more cells=.",
    )
    tie, step = expand_ranges(first, stop)
    rows = EventLog(*np.divmod(ties[tie] // len(edges), sample.shape[1]), steps[step])
    at_risk = sample.piece_at(rows) >= 0
    keys = (ties[tie] // len(edges) * len(steps) + step)[at_risk]
    of_events = np.searchsorted(keys, pairs * len(steps) + np.searchsorted(steps, events.time))
    return rows[at_risk], of_events, tie[at_risk]


def _expected(sample: Sample, rows: EventLog, counts: Array, tie: Array) -> Array:
    """Counts scaled to each tie's total, and to each node's in each step. Roughly is enough."""
    ends, copies = [rows.receiver, rows.sender], 1 + sample.undirected
    if sample.undirected:
        ends = [np.append(*ends), np.append(*ends[::-1])]
    expected, counts, tie, time = (
        np.tile(x, copies) for x in (weights_at(sample, rows), counts, tie, rows.time)
    )
    margins = [tie, *(row_codes([nodes, time], len(time))[0] for nodes in ends)]
    totals = [np.bincount(codes, counts) for codes in margins]
    for _ in range(_SCALINGS):
        for codes, total in zip(margins, totals, strict=True):
            expected *= (total * reciprocal(np.bincount(codes, expected)))[codes]
    return expected.reshape(copies, -1).mean(axis=0)


def _summary(sums: _Sums, times: Array, usual: Array) -> tuple[Any, ...]:
    (totals, sizes, scores), moved = sums.at(times), sums.placebo.moved(times[sums.of_events])
    gaps = scores - usual
    return totals, sizes, gaps.sum(axis=1), gaps @ gaps.T, moved


def _dealt(sums: _Sums, seeds: Array, usual: Array) -> Iterator[tuple[Any, ...]]:
    for seed in seeds:
        yield _summary(sums, sums.dealer.times(np.random.default_rng(seed)), usual)


def order_evidence(
    workers: Workers, placebo: Placebo, n_boot: int, rng: np.random.Generator
) -> OrderEvidence:
    """Compare the data with `n_boot` placebos."""
    sums, seeds = _Sums.of(placebo, rng), rng.integers(2**63, size=n_boot)
    usual = np.mean([sums.at(sums.dealer.times(rng))[2] for _ in range(_PILOTS)], axis=0)
    drawn = Workers(sums, workers.n_jobs, workers.progress).map(_dealt, seeds, "Dealing", usual)
    rows = [_summary(sums, sums.dealer.events.time, usual), *drawn]
    totals, sizes, scores, by_dyad, moved = map(np.array, zip(*rows, strict=True))
    rounding = _ROUNDING * sizes.max(axis=0)
    vary = np.ptp(totals, axis=0) > rounding
    joint = _apart(totals[:, vary & placebo.feedback.history_terms])[2]
    tested = vary & placebo.feedback.history_terms & (np.ptp(scores, axis=0) > rounding)
    net = np.full(scores.shape, np.nan)
    net[:, tested] = net_of_others(scores[:, tested], by_dyad[:, tested][:, :, tested])
    return OrderEvidence(net, np.sqrt(n_boot * joint), vary, float(moved[1:].mean()))


def _apart(rows: Array) -> tuple[Array, Array, Array]:
    """For each row: the inverse of the others' squares, and that times its gap once and twice."""
    others, unit = len(rows) - 1, rows.std(axis=0)
    gaps = (rows - rows.mean(axis=0)) / unit * np.sqrt(len(rows) / others)
    squares = gaps[:, :, None] * gaps[:, None]
    inverse = np.linalg.inv(squares.mean(axis=0) * others - squares + _RIDGE * np.eye(len(unit)))
    solved = np.einsum("bkl,bl->bk", inverse, gaps)
    return inverse / np.outer(unit, unit), solved / unit, (solved * gaps).sum(axis=1)


def net_of_others(rows: Array, by_dyad: Array) -> Array:
    """Each value's studentised error, if the other rows predict it from its row's other columns.

    Those can lie far out, so the error of the fitted slopes counts. Memory of one kind also makes
    every score noisier than in a placebo, which shows in the row's squares `by_dyad`.
    """
    others, (inverse, solved, length) = len(rows) - 1, _apart(rows)
    net = solved / np.sqrt(np.einsum("bkk->bk", inverse))
    slopes = np.maximum(length[:, None] - net**2, 0)
    own, typical = (
        (inverse @ x * inverse).sum(axis=2)
        for x in (by_dyad, (by_dyad.sum(axis=0) - by_dyad) / others)
    )
    # The pilots' own noise is in both, and dilutes their ratio.
    bursts = np.maximum(own * reciprocal(typical) - 1, 0) * (1 + 1 / _PILOTS)
    return net * np.sqrt(others / (1 + slopes + bursts))


def _refits(placebo: Placebo, seeds: Array, spec: Spec) -> Iterator[Array]:
    for seed in seeds:
        sample = placebo.draw(np.random.default_rng(seed))
        yield pooled_fit(
            Workers(sample, progress=False), replace(spec, bias_correction=False)
        ).estimates.raw


def placebo_estimates(
    workers: Workers, placebo: Placebo, spec: Spec, rng: np.random.Generator
) -> Array:
    """The pooled coefficients of a few placebos, in rows."""
    workers, seeds = (
        Workers(placebo, workers.n_jobs, workers.progress),
        rng.integers(2**63, size=REFITS),
    )
    return np.array(workers.map(_refits, seeds, "Refitting", spec))
