"""The test of memory: each term's sum over the events, against its sums in placebos.

That sum needs no fit, so data and placebos are alike under the null whatever the effects, the
bandwidth and the baseline. It is also far more powerful than the refitted coefficient, which in a
sparse network mostly measures the ties that the placebo keeps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, reciprocal
from dcnet._base.memory import require_memory
from dcnet._base.parallel import Workers
from dcnet._base.timeline import distinct, expand_ranges, row_codes
from dcnet._data.network import EventLog
from dcnet._estimation.pooled import estimate_pooled
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._simulation.dealing import BySender, ByStep, weights_at
from dcnet._simulation.placebo import Placebo

REFITS = 4
# The placebos that tell each dyad's usual sums.
_PILOTS = 3
_SCALINGS = 50
# Sums that differ by less than this share of their parts' sizes differ by rounding.
_ROUNDING = 1e-10
# This keeps a statistic finite if only the data move its sum, or the terms outnumber the draws.
_RIDGE = 1e-4


@dataclass(frozen=True)
class OrderEvidence:
    """The data in the first row, and then each placebo.

    `net` has each history term's standardised sum, net of the others', and `joint` the length of
    them all. Only the terms that `vary` with the order count; the rest are NaN. `moved` is the
    share of the events to which a placebo gives another time.
    """

    net: Array
    joint: Array
    vary: Array
    moved: float


@dataclass(frozen=True)
class _Sums:
    """The dealer's events are the rows of a weighted sum. `of_events` has each real event's row."""

    placebo: Placebo
    dealer: BySender | ByStep
    weights: Array
    of_events: Array

    @classmethod
    def of(cls, placebo: Placebo, rng: np.random.Generator) -> _Sums:
        dealer, events = placebo.dealer, placebo.events
        counts = events.weighted(np.ones(len(events)))
        if isinstance(dealer, BySender):
            return cls(placebo, dealer.onward(rng), counts, np.arange(len(events)))
        # Whole steps take their nodes' activity with them, so that must leave the sums.
        rows, of_events, tie = _panel_rows(placebo)
        counts = np.bincount(of_events, counts, len(rows))
        residuals = counts - _expected(placebo.bare, rows, counts, tie)
        return cls(placebo, replace(dealer, events=rows), residuals, of_events)

    @cached_property
    def _dyads(self) -> Groups:
        rows = self.dealer.events
        codes, keys = pd.factorize(self.placebo.bare.dyad_keys(rows.sender, rows.receiver))
        return Groups(codes, len(keys))

    def by_dyad(self, times: Array) -> Array:
        """Terms by dyads, if the rows had these times."""
        rows = replace(self.dealer.events, time=times)
        return self._dyads.sum(self.placebo.covariates(times[self.of_events], rows) * self.weights)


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


def _dealt(sums: _Sums, seeds: Array, usual: Array) -> Iterator[tuple[Array, Array, float]]:
    events = sums.placebo.events
    for seed in seeds:
        times = sums.dealer.times(np.random.default_rng(seed))
        moved = np.average(times[sums.of_events] != events.time, weights=events.count)
        gaps = sums.by_dyad(times) - usual
        yield gaps.sum(axis=1), gaps @ gaps.T, moved


def order_evidence(
    workers: Workers, placebo: Placebo, n_boot: int, rng: np.random.Generator
) -> OrderEvidence:
    """Compare the data with `n_boot` placebos."""
    sums, seeds = _Sums.of(placebo, rng), rng.integers(2**63, size=n_boot)
    usual = np.mean([sums.by_dyad(sums.dealer.times(rng)) for _ in range(_PILOTS)], axis=0)
    workers = Workers(sums, workers.n_jobs, workers.progress)
    totals, squares, moved = zip(*workers.map(_dealt, seeds, "Dealing", usual), strict=True)
    gaps = sums.by_dyad(sums.dealer.events.time) - usual
    rows, by_dyad = np.array([gaps.sum(axis=1), *totals]), np.array([gaps @ gaps.T, *squares])
    vary = np.ptp(rows, axis=0) > _ROUNDING * np.abs(usual).sum(axis=1)
    net, tested = np.full(rows.shape, np.nan), vary & placebo.feedback.history_terms
    net[:, tested], joint = against_the_rest(rows[:, tested], by_dyad[:, tested][:, :, tested])
    return OrderEvidence(net, joint, vary, float(np.mean(moved)))


def against_the_rest(rows: Array, by_dyad: Array) -> tuple[Array, Array]:
    """Judge each row by the others: its columns one by one, and its Mahalanobis length.

    A column's value is the studentised error of predicting it from the row's other columns. Those
    can lie far out, so the error of the fitted slopes counts. Memory of one kind also makes every
    sum noisier than in a placebo, which shows in the row's squares `by_dyad`.
    """
    others, unit = len(rows) - 1, rows.std(axis=0)
    gaps = (rows - rows.mean(axis=0)) / unit * np.sqrt(len(rows) / others)
    squares = gaps[:, :, None] * gaps[:, None]
    rest = squares.mean(axis=0) * others - squares
    inverse = np.linalg.inv(rest + _RIDGE * np.eye(len(unit)))
    solved = np.einsum("bkl,bl->bk", inverse, gaps)
    net, length = solved / np.sqrt(np.einsum("bkk->bk", inverse)), (solved * gaps).sum(axis=1)
    slopes = 1 + np.maximum(length[:, None] - net**2, 0)

    contrasts = inverse / unit
    own, typical = (
        (contrasts @ x * contrasts).sum(axis=2)
        for x in (by_dyad, (by_dyad.sum(axis=0) - by_dyad) / others)
    )
    # The pilots' own noise is in both, and dilutes their ratio.
    bursts = 1 + np.maximum(own * reciprocal(typical) - 1, 0) * (1 + 1 / _PILOTS)
    return net * np.sqrt(others / (slopes + bursts - 1)), np.sqrt(others * length)


def _refits(placebo: Placebo, seeds: Array, spec: Spec) -> Iterator[Array]:
    for seed in seeds:
        sample = placebo.draw(np.random.default_rng(seed))
        yield estimate_pooled(Workers(sample, progress=False), sample, spec).estimates.raw


def placebo_estimates(
    workers: Workers, placebo: Placebo, spec: Spec, rng: np.random.Generator
) -> Array:
    """The pooled coefficients of a few placebos, in rows."""
    workers, seeds = (
        Workers(placebo, workers.n_jobs, workers.progress),
        rng.integers(2**63, size=REFITS),
    )
    return np.array(workers.map(_refits, seeds, "Refitting", spec))
