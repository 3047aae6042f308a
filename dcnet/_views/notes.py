"""What a summary says about the data and the method, in its header and notes."""

import re

import numpy as np
import pandas as pd

from dcnet._base.errors import counted
from dcnet._base.timeline import distinct, starts_run
from dcnet._data.network import EventLog
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._presentation.labels import short
from dcnet._record.description import Description
from dcnet._record.records import ModelRecord
from dcnet._time.dates import unix_note
from dcnet._values.columns import column, fingerprint
from dcnet._views.problems import name_terms

# The published node tests lose their size below about this many effective events a node.
_PAPER_NODE_EVENTS = 20
_PAPER_OFF_CENTRE = 0.5
# Rows look like messages to many if this share of them, and this many, have a sender's instant.
_SHARED_SHARE, _SHARED_ROWS = 0.1, 20


def unread_covariates(model: ModelRecord, frame: pd.DataFrame, pairs: EventLog) -> list[str]:
    """The formula's columns in `frame`, unless they are known to hold the fit's values."""
    description, sample = model.description, model.require_sample("predict()")
    words = {*re.findall(r"\w+", description.formula or ""), *model.fingerprints}
    own = {*description.node_columns, *description.labels.columns} - model.fingerprints.keys()
    if model.feedback and model.feedback.marked:
        own |= model.feedback.marked.columns.keys() - model.fingerprints.keys()
    names = [name for name in frame.columns.unique() if name in words - own]
    if not model.fingerprints.keys() & set(names):
        return names
    piece = sample.piece_at(pairs)
    return [
        name
        for name in names
        if name not in model.fingerprints
        or (fingerprint(column(frame, name, "pairs")) != model.fingerprints[name][piece])[
            piece >= 0
        ].any()
    ]


def header_facts(description: Description, spec: Spec, rule: str) -> dict[str, str]:
    """The header of a summary."""
    labels, options = description.labels, description.options
    n_nodes = f"{len(labels.senders):,}" + (
        "" if options.one_mode else f" by {len(labels.receivers):,}"
    )
    axis, clock = description.axis, labels.clock
    start, stop = map(description.name_time, clock.ends(description.window))
    widths = [
        "each step alone" if axis.fits_alone(width) else clock.describe_width(width)
        for width in (spec.h_nodes, spec.h_coef)
    ]
    smooths = not spec.is_static and not axis.fits_alone(spec.h_coef)
    corrects = spec.bias_correction and (smooths or options.ties)
    step, n_steps, meaning = {}, {}, description.meaning
    groups, weights = {}, {}
    if meaning.n_groups:
        groups = {"Groups": f"{meaning.n_groups:,}"}
        kind = "whole" if description.has_whole_events else "amounts"
        weights = {"Weights": "fractional" if meaning.fractional else kind}
    if axis.stepped:
        step, n_steps = {"Time step": clock.describe_step()}, {"Steps": f"{len(axis.steps):,}"}
    return {
        "Positive amounts"
        if description.counting == "amounts"
        else "Events": f"{description.n_events:,}",
        **groups,
        "Nodes": n_nodes,
        "Network": options.network,
        "Node effects": options.effects + ", and pairs" * bool(options.ties),
        "Start": start,
        "Stop": stop,
        **step,
        "Method": f"{spec.method}, {spec.baseline} baseline",
        "Covariance": spec.cov_type + ", small-sample" * spec.small_sample,
        "Bias correction": "yes" if corrects else "no",
        "Kernel": f"{spec.kernel} ({rule} bandwidth)",
        "Bandwidth, nodes": widths[0],
        "Bandwidth, terms": widths[1],
        **n_steps,
        **weights,
    }


def design_notes(description: Description) -> list[str]:
    """The notes on reference levels, dropped terms and dropped input."""
    terms, notes = description.terms, []
    if terms.references:
        levels = "; ".join(
            f"{level} for {short(factor)}" for factor, level in terms.references.items()
        )
        reading = " Each coefficient is a contrast against them, not a rate." if terms.cells else ""
        notes.append(f"Reference levels: {levels}.{reading}")
    axis, clock = description.axis, description.labels.clock
    if clock.kind == "number":
        notes.append(unix_note(*clock.to_index(clock.ends(description.window))))
    if axis.observed is not None and (n_gaps := len(axis.observed) - len(axis.steps)):
        notes.append(
            f"Taken as not observed: {counted(n_gaps, 'step')} with no rows in use. A time there "
            "reads the step before. A row with a count of 0 marks a step as observed."
        )
    if rows := dict(description.rows):
        n_given, n_members = rows.pop("given"), rows.pop("members", 0)
        what = f"Pairs from {n_members:,} rows of members" if n_members else "Rows of data"
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in rows.items())
        notes.append(
            f"{what}: {n_given:,} given, {n_given - sum(rows.values()):,} used."
            + f" Left out: {reasons}." * bool(rows)
        )
    if guesses := description.meaning.guesses:
        readings = "; ".join(f"{reading} ({keyword}=)" for keyword, reading in guesses.items())
        notes.append(f"The data were read as: {readings}. Each keyword overrides its guess.")
    return [note for note in (*notes, terms.losses(), " ".join(description.notes)) if note]


def simulation_note(description: Description) -> str:
    """What drawn events lack, if anything."""
    return bool(description.meaning.n_groups) * (
        "simulate() draws pairs, not groups. Its events have the fitted rates but come one by "
        "one, so they vary less than the data."
    )


def _group_notes(spec: Spec, sample: Sample) -> list[str]:
    """Where the errors ignore groups that were given, or that the timestamps suggest."""
    events = sample.events
    if events.group is not None:
        return [
            f'cov_type="{spec.cov_type}" ignores the groups, so errors and p-values can be far too '
            'small. The default, cov_type="group", allows for them.'
        ] * bool(sample.teams and not spec.by_groups)
    if sample.axis.stepped or (opens := starts_run(events.time)).all():
        return []
    instant = (np.cumsum(opens) - 1) * sample.shape[0] + events.sender
    pairs = distinct(pd.factorize(instant)[0] * sample.shape[1] + events.receiver)
    sizes = np.bincount(pairs // sample.shape[1])
    is_panel = len(sizes) > opens.sum() * max(len(distinct(events.sender)) / 2, 1)
    if is_panel or (shared := sizes[sizes > 1].sum()) < max(
        _SHARED_SHARE * len(pairs), _SHARED_ROWS
    ):
        return []
    return [
        f"{shared / len(pairs):.0%} of the rows share their sender and exact time with another. "
        "If such rows are one message or meeting, errors and p-values are too small. Name a "
        "column that identifies it with groups=."
    ]


def method_notes(description: Description, spec: Spec, sample: Sample) -> list[str]:
    """Where the history, the bandwidths or the method are known to mislead."""
    notes = _group_notes(spec, sample)
    if sample.window[0] < sample.history_complete < np.inf:
        notes.append(
            f"History is incomplete until {description.name_time(sample.history_complete)}, and "
            "estimates before then can be biased. Start window= there; earlier events still feed "
            "the history terms."
        )
    has_clock = not sample.axis.fits_alone(spec.h_coef)
    if sample.has_history and has_clock and not spec.has_ticks:
        free = "common" if sample.undirected else "sender"
        notes.append(
            "With a smooth baseline, office hours and sittings look like a short memory. "
            f'baseline="{free}" is safe from that.'
        )
    if sample.has_history and not sample.ties:
        notes.append(
            "Lasting ties between pairs raise the coefficients of history terms, even with no "
            "memory at all. test_memory() tells the two apart."
        )
    if spec.h_coef > spec.h_nodes and sample.n_terms and not spec.has_ticks:
        notes.append(
            "The bandwidth for terms is wider than that for nodes. Node effects smoothed that "
            "widely can turn shared busy periods into false homophily."
        )
    if spec.method != "paper":
        return notes
    events = sample.events
    z = sample.z + sample.scaling.offsets(events.sender, events.receiver)
    off_centre = np.abs(z.mean(axis=1)) > _PAPER_OFF_CENTRE * z.std(axis=1)
    if off_centre.any() and spec.h_nodes != spec.h_coef:
        notes.append(
            f"Far from centred: {name_terms(description, off_centre)}. With two bandwidths the "
            "estimates depend on where a covariate's zero lies, and can be biased. The default, "
            'method="profile", has no such dependence.'
        )
    share = 1 / (spec.for_nodes(sum(sample.window) / 2, sample.axis).roughness * sample.length)
    if any(np.median(sample.totals[side]) * share < _PAPER_NODE_EVENTS for side in sample.sides):
        notes.append(
            f"Nodes are thin: the median one has under {_PAPER_NODE_EVENTS} effective events, so "
            'the published node tests reject too often. Those of the default, method="profile", '
            "keep their size."
        )
    return notes
