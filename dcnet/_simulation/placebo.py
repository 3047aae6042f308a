"""Placebos: the sample with its events in another order, and its history terms counted anew.

Every pair keeps its total and every sender its clock, so lasting ties remain and memory does not.
Events that only feed history terms stay where they are. Other covariates stay with their times.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.groups import Runs
from dcnet._base.memory import require_memory
from dcnet._base.timeline import distinct, starts_run
from dcnet._data.members import in_groups
from dcnet._data.network import EventLog, Options
from dcnet._fitting.sample import Sample
from dcnet._history.counts import Steps
from dcnet._history.stretches import cut_spans
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.pieces import Pieces
from dcnet._simulation.dealing import BySender, ByStep
from dcnet._simulation.feedback import Feedback
from dcnet._simulation.stand_ins import at_event_times, settled, slot_keys, with_degrees

CELLS = 10
_LEAST_STEPS = 4
# A placebo in which a smaller share of the events has another time is much like the data.
FEW_MOVED = 0.25


@dataclass(frozen=True)
class Placebo:
    """`bare` is the sample without the cuts that history made, and `feedback` has its settings.

    `events` are those that are dealt. If terms read marks, `marked` has each one's row among them.
    """

    bare: Sample
    feedback: Feedback
    options: Options
    baseline: str
    edges: Array
    events: EventLog
    marked: Array | None
    dealer: BySender | ByStep

    @classmethod
    def of(
        cls,
        sample: Sample,
        feedback: Feedback,
        options: Options,
        baseline: str,
        cells: int | None = None,
        usual: int = CELLS,
    ) -> Placebo:
        """`feedback` has the settings of the sample's pieces, whose weights are kept.

        Without `cells` there are the `usual` number, or fewer if steps are few.
        """
        axis, events = sample.axis, sample.events
        most = max(len(axis.steps) // _LEAST_STEPS, 1) if axis.stepped else usual
        edges = axis.edges(cells or min(usual, most))
        spans, setting = feedback.joined(sample.design.pieces)
        bare = replace(sample, design=replace(sample.design, pieces=spans))
        moves_steps = sample.rich_panel and events.group is None

        rows = np.arange(len(events))
        is_whole = axis.stepped or sample.amounts or events.group is not None
        if events.count is not None and not is_whole:
            require_memory(200 * events.total, "Dealing out each event", "Pass amounts=True.")
            rows = np.repeat(rows, events.count.astype(np.int64))
            events = replace(events[rows], count=None)
        marked, marks = None, []
        if feedback.marked is not None:
            own = np.flatnonzero(feedback.marked.modelled)
            own = own[_by_content(sample, feedback.marked.log[own])]
            marked = own[np.argsort(_by_content(sample, sample.events))][rows]
            marks = [factor[marked] for factor in feedback.marked.factors.values()]
        dealer = (
            ByStep(bare, events, edges) if moves_steps else BySender.of(bare, events, marks, edges)
        )
        feedback = replace(feedback, setting=setting, is_predictable=True)
        return cls(bare, feedback, options, baseline, edges, events, marked, dealer)

    def draw(self, rng: np.random.Generator) -> Sample:
        """A placebo in the sample's own units, ready for the baseline."""
        return self.at(self.dealer.times(rng))

    def moved(self, times: Array) -> float:
        """The share of the events that these times move."""
        return float(np.average(times != self.events.time, weights=self.events.count))

    def draw_unlike(self, rng: np.random.Generator) -> Sample | None:
        """A placebo, unless it would be much like the data."""
        times = self.dealer.times(rng)
        return self.at(times) if self.moved(times) >= FEW_MOVED else None

    def at(self, times: Array) -> Sample:
        """The sample if `events` had these times."""
        sample, feedback = self._moved(times)
        history = feedback.observed(sample, self.options)
        design, source = _with_exceptions(sample.design, history)
        sample = replace(sample, design=design)
        feedback = replace(feedback, setting=feedback.setting[source])
        if self.baseline != "smooth" and feedback.fades:
            return at_event_times(sample, feedback, self.options)[0]

        index, spans, events, scaling = design.index, design.pieces, sample.events, sample.scaling
        slots = spans.owner.listed()
        i, j = (side[slots].astype(np.int64) for side in index.stand_ins())
        pairs = i * index.shape[1] + j
        cut = partial(cut_spans, axis=sample.axis, instants=distinct(events.time))
        keys = slot_keys(design, history, slots, pairs)
        span, start, stop, counts = cut(history, keys, np.array(spans.bounds()))
        counts = settled(design, history, counts)
        dates = np.empty(0) if index.presence is None else index.presence.dates
        breaks, codes = np.unique(np.concatenate([start, stop, dates]), return_inverse=True)
        z = _defined(feedback, span, counts) / scaling.scale[:, None]
        z -= scaling.offsets(i[span], j[span])
        owner, bounds = Runs(slots[span], index.n_slots), codes[: 2 * len(span)].reshape(2, -1)
        pieces = Pieces(z, spans.weight[span], owner, bounds, breaks).compact()
        z = self._read(history, events) / scaling.scale[:, None]
        z -= scaling.offsets(events.sender, events.receiver)
        sample = replace(sample, design=PairDesign(index, pieces), z=z)
        if design.degrees is None:
            return sample
        first = feedback.setting[span[0]], np.array([own[0] for own in counts])
        return replace(sample, design=with_degrees(sample, feedback, history, first, cut))

    def covariates(self, times: Array, pairs: EventLog) -> Array:
        """The user's covariates of some pairs at risk, if `events` had these times."""
        sample, feedback = self._moved(times)
        return self._read(feedback.observed(sample, self.options), pairs)

    def _read(self, history: list[Steps], pairs: EventLog) -> Array:
        bare, keys = self.bare, pairs.sender * self.bare.shape[1] + pairs.receiver
        slots = bare.design.index.slots(pairs.sender, pairs.receiver)
        span = bare.design.pieces.timeline.row_at(slots, bare.before_end(pairs.time))
        counts = [steps.at(keys, pairs.time) for steps in history]
        return _defined(self.feedback, span, settled(bare.design, history, counts))

    def _moved(self, times: Array) -> tuple[Sample, Feedback]:
        """Both with the events at these times, and nothing else changed."""
        moved, marked = replace(self.events, time=times), self.feedback.marked
        if marked is not None and self.marked is not None:
            rows = np.append(stay := np.flatnonzero(~marked.modelled), self.marked)
            log = EventLog(*map(np.append, _columns(marked.log[stay]), _columns(moved)))
            rows, log = rows[order := np.argsort(log.time, kind="stable")], log[order]
            factors = {key: factor[rows] for key, factor in marked.factors.items()}
            marked = replace(marked, log=log, modelled=marked.modelled[rows], factors=factors)
        sample = replace(self.bare, events=self._as_rows(moved))
        return sample, replace(self.feedback, marked=marked)

    def _as_rows(self, events: EventLog) -> EventLog:
        """Sort the events, and join those that were split."""
        if events.group is not None:
            return in_groups(events, events.group, self.bare.shape[1], self.options)
        if events.count is not None or self.bare.events.count is None:
            return events.in_order()
        events = events[_by_content(self.bare, events)]
        first = np.flatnonzero(starts_run(*_columns(events)))
        return replace(events[first], count=1.0 * np.diff(first, append=len(events)))


def _defined(feedback: Feedback, spans: Array, counts: list[Array]) -> Array:
    z = feedback.covariates(feedback.setting[spans], np.column_stack(counts))
    if np.isnan(z).any():
        raise InputError(
            "With the events in another order, a pair's history has a value for which the "
            "formula has no value or no fitted level. Let the bins cover every value, or cap "
            "the count with np.minimum."
        )
    return z


def _columns(log: EventLog) -> tuple[Array, Array, Array, Array]:
    return log.sender, log.receiver, log.time, log.weighted(np.ones(len(log)))


def _by_content(sample: Sample, log: EventLog) -> Array:
    return np.lexsort((_columns(log)[3], sample.pair_keys(log.sender, log.receiver), log.time))


def _with_exceptions(design: PairDesign, history: list[Steps]) -> tuple[PairDesign, Array]:
    """Give each pair with a history a slot of its own. With that come the pieces' old rows."""
    old, n = design.index, design.index.shape[1]
    keys = [distinct(x.timeline.key) for x in history if x.side is None]
    new = distinct(np.concatenate([old.exceptions[:0], *keys]))
    slots = old.slots(*np.divmod(new, n))
    new = new[(slots < old.n_cells) & (np.diff(design.pieces.owner.firsts)[slots] > 0)]
    if len(new) == 0:
        return design, np.arange(len(design.pieces.weight))
    reverses = new % n * n + new // n if old.one_mode else new
    exceptions = distinct(np.concatenate([old.exceptions, new, reverses]))
    index = PairIndex(*old.types, exceptions, old.one_mode, old.presence)
    i, j = np.divmod(exceptions, n)
    cells, of_cells = design.pieces.of_slots(np.arange(old.n_cells))
    own, of_own = design.without_degrees().of_pairs(i, j, old.slots(i, j))
    slots = np.append(cells.owner.listed(), old.n_cells + own.owner.listed())
    span = np.hstack([np.asarray(x.span) for x in (cells, own)])
    kept = (span[1] > span[0]) & (index.pair_counts()[slots] > 0)
    source = np.append(of_cells, of_own)[kept]
    pieces = design.pieces.take(source)
    pieces = replace(pieces, owner=Runs(slots[kept], index.n_slots), span=span[:, kept])
    return replace(design, index=index, pieces=pieces), source
