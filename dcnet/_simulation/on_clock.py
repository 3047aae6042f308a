"""Keeping the observed times, and perhaps their senders, and choosing only the rest."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.timeline import distinct, starts_run
from dcnet._data.network import EventLog
from dcnet._fitting.effects import Fitted
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._pairs.design import PairDesign
from dcnet._pairs.rates import Rates
from dcnet._simulation.feedback import Feedback
from dcnet._simulation.past import Past, defined

Keep = Literal["times", "senders"]

_NO_CHOICE = (
    "At one of the observed times the fit gives no pair a rate, so none can be drawn. Refit with a "
    "wider bandwidth."
)


class Chooser:
    """Chooses a sender by its total rate, unless it is kept, and then a receiver from its row.

    `sample` has the rates of pairs with no history. Those with a `past` replace their entries.
    """

    def __init__(
        self, sample: Sample, keep: Keep, rng: np.random.Generator, feedback: Feedback | None = None
    ) -> None:
        if keep == "senders" and sample.undirected:
            raise InputError("An undirected network has no senders to keep. Keep only the times.")
        self.past = None if feedback is None else Past(sample, feedback, rng, -np.inf)
        if self.past is not None:
            pieces, self.setting = self.past.feedback.joined(sample.design.pieces)
            blank = PairDesign(sample.design.index, pieces.with_z(self.past.blank_z(self.setting)))
            sample = replace(sample, design=sample.scaling.shifted(blank, -1))
        self.sample, self.keep, self.rng = sample, keep, rng
        presence = sample.design.index.presence
        dates = presence.dates if presence else np.empty(0)
        self.changes = distinct(np.concatenate([*sample.design.pieces.bounds(), dates]))

    def run(self, cell: Interval, fit: Fitted | None) -> EventLog:
        """Draw the events of one cell of time."""
        sample, past = self.sample, self.past
        events = sample.events[cell.rows(sample.events.time)]
        rows = np.repeat(np.arange(len(events)), events.weighted(np.ones(len(events))).astype(int))
        log = EventLog(events.sender[rows], events.receiver[rows], events.time[rows])
        if not len(log):
            return log
        if fit is None:
            raise InputError(_NO_CHOICE)
        # Events are drawn together for as long as no rate changes.
        spell = np.searchsorted(self.changes, sample.before_end(log.time), "right")
        opens, totals = starts_run(spell), None
        firsts = np.flatnonzero(starts_run(log.time) if past else opens)
        for run in np.split(np.arange(len(log)), firsts[1:]):
            now = float(log.time[run[0]])
            if self.keep == "times" and opens[run[0]]:
                rates = Rates.at(*sample.design.at(sample.before_end(now)), fit.gamma)
                totals = rates.matrix.row_sums(fit.v)
            log.sender[run], log.receiver[run] = self._choose(fit, now, log.sender[run], totals)
            if past:
                for k in run:
                    past.happen(int(log.sender[k]), int(log.receiver[k]), now)
        return log

    def _choose(
        self, fit: Fitted, now: float, senders: Array, totals: Array | None
    ) -> tuple[Array, Array]:
        """The pairs of some events at one time. The senders are drawn if they have `totals`."""
        own, rates = EventLog(senders[:0], senders[:0], np.empty(0)), np.empty(0)
        if self.past is not None:
            own, counts = self.past.before(now, set(senders.tolist()) if totals is None else None)
            rates = self._rates(fit, own, counts) if len(own) else rates
        if totals is not None:
            added = np.bincount(own.sender, rates - self._rates(fit, own), len(totals))
            senders = self._draw(fit.u * np.maximum(totals + added, 0), len(senders))
        receivers, n = np.empty_like(senders), len(fit.v)
        for sender in distinct(senders):
            row = self._rates(fit, EventLog(np.full(n, sender), np.arange(n), np.full(n, now)))
            row[own.receiver[own.sender == sender]] = rates[own.sender == sender]
            receivers[senders == sender] = self._draw(row, int((senders == sender).sum()))
        return senders, receivers

    def _rates(self, fit: Fitted, pairs: EventLog, counts: Array | None = None) -> Array:
        """The pairs' rates without the senders' effects, under these history counts or none."""
        pieces, scaling = self.sample.design.pieces, self.sample.scaling
        piece = self.sample.piece_at(pairs)
        z, at_risk = pieces.z_of(piece), piece >= 0
        if self.past is not None and counts is not None and at_risk.any():
            raw = self.past.feedback.covariates(self.setting[piece[at_risk]], counts[at_risk])
            offsets = scaling.offsets(pairs.sender[at_risk], pairs.receiver[at_risk])
            z[:, at_risk] = defined(raw) / scaling.scale[:, None] - offsets
        odds = np.exp(np.minimum(fit.gamma @ z, 600)) * fit.v[pairs.receiver]
        return odds * pieces.weight[piece] * at_risk

    def _draw(self, rates: Array, count: int) -> Array:
        reached = np.cumsum(rates)
        if not 0 < reached[-1] < np.inf:
            raise InputError(_NO_CHOICE)
        return np.searchsorted(reached, self.rng.random(count) * reached[-1], "right")
