"""What is wrong with some estimates, and what helps, as warnings and as notes."""

import math
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from dcnet._base.aliases import Array
from dcnet._base.errors import counted, first_few, warn
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.pooled import Pooled
from dcnet._fitting.spec import FEW_DYADS, MIN_NODE_EVENTS, MIN_TERM_EVENTS, Reason, Spec
from dcnet._presentation.labels import short
from dcnet._record.description import Description

_NODE_ERROR_RATIO = 1.5
# A bias of this many standard errors makes a test at 5% reject 8%.
_OWN_EVENT_BIAS = 0.5


def name_terms(description: Description, marked: Any) -> str:
    """The first of the marked terms: few enough for a warning of three lines."""
    names = [
        x if len(x) <= 60 else short(x) for x in np.array(description.terms.names)[marked].tolist()
    ]
    return first_few(names, 2 if len("".join(names[:2])) < 50 else 1)


def _thin_advice(
    description: Description, can_widen: bool, everywhere: bool
) -> dict[Reason, tuple[str, str]]:
    """For each reason, what is the matter with its terms, and the remedy."""
    recode = "Merge levels or change the reference" if description.terms.references else "Drop them"
    if can_widen and everywhere:
        recode = f"See pooled(), which has all events. If they are NaN there too: {recode.lower()}"
    elif can_widen:
        recode = "Widen the bandwidth" + f", {recode.lower()}" * bool(description.terms.references)
    uncorrected = "Read params_raw, or fit with bias_correction=False"
    return {
        Reason.FEW_EVENTS: (f"have under {MIN_TERM_EVENTS:g} effective events", recode),
        Reason.CONSTANT: ("are zero or constant among the pairs", "pooled() estimates them"),
        Reason.BUILDING: ("cannot be corrected while history builds up", uncorrected),
        Reason.MOVING: ("cannot be corrected, as they vary mostly at other times,", uncorrected),
        Reason.ABSORBED: (
            "are absorbed by the baseline",
            "Drop them, or use a baseline that is less free",
        ),
        Reason.UNCORRECTED: ("cannot be corrected", uncorrected),
        Reason.TIED: (
            "are absorbed by the pair effects",
            "A level needs a term that changes within pairs, among nodes with several partners",
        ),
        Reason.NO_ORIGIN: (
            "are changes since the first time, where they are thin, so have no value",
            "Start times= later, or use coef_changes()",
        ),
        Reason.UNSTABLE: (
            "have too few pairs, or events that can move, for the correction",
            uncorrected,
        ),
    }


def thin_notes(description: Description, estimates: Estimates, can_widen: bool) -> list[str]:
    """The warnings on estimates at several times that rest on too little."""
    notes, n_times = [], len(estimates.converged)
    everywhere = n_times > 1 and (estimates.reason == Reason.FEW_EVENTS).all(axis=0).any()
    for reason, (matter, remedy) in _thin_advice(description, can_widen, everywhere).items():
        if (thin := estimates.reason == reason).any():
            where = f" at {thin.any(axis=1).sum()} of {n_times} times" * (n_times > 1)
            notes.append(
                f"Thin terms: {thin.any(axis=0).sum()} of {thin.shape[1]} "
                f"({name_terms(description, thin.any(axis=0))}) {matter}{where}".rstrip(",")
                + f", and are NaN there. {remedy}."
            )
    if estimates.fragile.any():
        notes.append(
            "One pair of nodes carries most of "
            f"{name_terms(description, estimates.fragile.any(axis=0))} "
            f"in {counted(estimates.fragile.sum(), 'estimate')}, whose errors can be too small. "
            "Do not read them as findings about other pairs."
        )
    return notes


def thin_nodes_note(n_thin: int, n_effects: int, spec: Spec) -> str:
    return bool(n_thin) * (
        f"Thin nodes: {n_thin:,} of {n_effects:,} node effects have under {MIN_NODE_EVENTS:g} "
        "effective event, so they have at most an upper bound. That harms no coefficient."
        + " A wider bandwidth helps."
        * math.isfinite(spec.h_nodes)
    )


def few_dyads_note(description: Description, estimates: Estimates) -> str:
    """Name the terms whose estimates, at several times, have few degrees of freedom."""
    few = estimates.few_dyads
    if not few.any():
        return ""
    units = "dyads or groups" if description.meaning.n_groups else "dyads"
    return (
        f"A handful of {units} (df under {FEW_DYADS:g}, marked !) carry {few.sum():,} of "
        f"{counted(few.size, 'estimate')}, in {name_terms(description, few.any(axis=0))}. The "
        "intervals allow for that, but such an estimate says little about other pairs."
    )


def node_clustering_note(description: Description, spec: Spec, pooled: Pooled) -> str:
    """Say so if errors clustered by node would be much larger."""
    ratios = pooled.node_bse / pooled.estimates.bse
    if spec.method == "paper" or not (larger := ratios > _NODE_ERROR_RATIO).any():
        return ""
    return (
        f'cov_type="node" would make the pooled error of {name_terms(description, larger)} up to '
        f"{ratios[larger].max():.1f} times as large. Use it if pairs that share a node may be "
        "dependent, as when one message goes to several people."
    )


def own_events_note(description: Description, pooled: Pooled) -> str:
    """Name the history terms that thin nodes bias by enough to spoil an interval."""
    if not (is_biased := np.abs(bias := pooled.own_event_bias) > _OWN_EVENT_BIAS).any():
        return ""
    worst = bias[is_biased][np.abs(bias[is_biased]).argmax()]
    return (
        f"Nodes have few events for history terms: the pooled {name_terms(description, is_biased)} "
        f"may be {abs(worst):.1f} errors too {'low' if worst < 0 else 'high'}, as a pair's own "
        "events move its nodes' effects. Fewer node effects lessen that: a wider bandwidth, if it "
        "is finite, or another effects=."
    )


def convergence_note(
    description: Description, spec: Spec, times: Array, estimates: Estimates
) -> str:
    """Name the times at which the solver failed."""
    failed = [description.name_time(time) for time in times[~estimates.converged]]
    if not failed:
        return ""
    remedy = "Try a wider bandwidth or a larger maxiter."
    if spec.method == "paper":
        remedy = 'The two-bandwidth equations may have no root there; try method="profile".'
    return (
        f"The solver did not converge at {len(failed)} of {counted(len(times), 'time')} "
        f"({first_few(failed, 3, quote=False)}), where all estimates are NaN. {remedy}"
    )


def estimate_notes(
    description: Description, spec: Spec, times: Array, estimates: Estimates
) -> list[str]:
    """The notes on estimates at several times. Some may be empty."""
    failures = convergence_note(description, spec, times, estimates)
    nodes = thin_nodes_note(int(np.sum(estimates.thin_nodes)), int(np.sum(estimates.n_nodes)), spec)
    return [
        failures,
        *thin_notes(description, estimates, math.isfinite(spec.h_coef)),
        nodes,
        few_dyads_note(description, estimates),
    ]


def pooled_problems(description: Description, pooled: Pooled) -> list[str]:
    """What the pooled fit warns about."""
    estimates = pooled.estimates
    if not estimates.converged:
        return ["The pooled fit did not converge, so it is NaN. Try a larger maxiter."]
    return [
        f"In the pooled fit: {x}"
        for x in thin_notes(description, Estimates.stack([estimates]), False)
    ]


def pooled_notes(description: Description, spec: Spec, pooled: Pooled) -> list[str]:
    """The notes on the pooled fit. Some may be empty."""
    few = few_dyads_note(description, Estimates.stack([pooled.estimates]))
    by_nodes = node_clustering_note(description, spec, pooled)
    return [
        *pooled_problems(description, pooled),
        own_events_note(description, pooled),
        few and f"In the pooled fit: {few}",
        by_nodes,
    ]


def warn_about(description: Description, spec: Spec, times: Array, estimates: Estimates) -> None:
    """Warn about failed times and thin terms."""
    if note := convergence_note(description, spec, times, estimates):
        warn(note, ConvergenceWarning)
    for note in thin_notes(description, estimates, math.isfinite(spec.h_coef)):
        warn(note, EstimationWarning)
