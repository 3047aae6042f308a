"""What the constructors share: the user's names, and joining data and design into a record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import patsy
from statsmodels.tools.sm_exceptions import CollinearityWarning, ValueWarning

from dcnet._base.errors import InputError, warn
from dcnet._base.timeline import distinct
from dcnet._data.meaning import Ledger, read_meaning
from dcnet._data.network import Network
from dcnet._design.build import Built
from dcnet._fitting.sample import Sample
from dcnet._formula.parse import Formula
from dcnet._record.description import Description
from dcnet._record.records import ModelRecord
from dcnet._simulation.feedback import Feedback


def namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that `eval_env` stands for, counted from the caller of the calling constructor."""
    if isinstance(eval_env, int) and eval_env == -1:
        return {}
    if isinstance(eval_env, dict):
        return eval_env
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace
    except (TypeError, ValueError) as error:
        raise InputError(f"eval_env={eval_env!r} names no namespace; 0 is yours.") from error


def _possible_pairs(network: Network) -> int:
    """The pairs in the risk set, before pair effects take out those with no event."""
    options, (n_senders, n_receivers) = network.options, network.shape
    if options.risk_set == "dyads" and network.dyads is not None:
        i, j = np.divmod(distinct(network.dyads.timeline.key), n_receivers)
        return int((options.has_pairs(i, j) & ((i <= j) | (not options.undirected))).sum())
    n_loops = n_senders * options.one_mode
    n_others = (n_senders * n_receivers - n_loops) // (1 + options.undirected)
    return n_others + n_loops * (not options.drops_loops)


def record_of(
    network: Network, built: Built, formula: Formula | None, ledger: Ledger
) -> ModelRecord:
    """Join the data and the design, and warn about what they lost."""
    options, events = network.options, network.events
    meaning = read_meaning(network, built.design.varies, ledger)
    used = [] if formula is None else [variable.name for variable in formula.variables]
    description = Description(
        formula=None if formula is None else formula.text,
        terms=built.terms,
        labels=network.labels,
        options=options,
        axis=network.axis,
        n_events=len(events) if meaning.counting == "amounts" else events.size,
        meaning=meaning,
        notes=tuple(ledger.notes),
        node_columns=network.node_columns,
        first_attribute=next((name for name in used if name in network.node_columns), None),
        changing=network.changing,
        rows=ledger.rows,
        n_pairs=_possible_pairs(network) if options.ties else 0,
    )
    sample = Sample(
        events=events,
        z=built.event_z,
        design=built.design,
        scaling=built.scaling,
        axis=network.axis,
        effects=options.effects,
        undirected=options.undirected,
        history_complete=built.history_complete,
        amounts=meaning.counting != "events",
        rich_panel=meaning.rich_panel and network.axis.stepped,
        joint=built.terms.joint,
        ties=options.ties,
    )
    if ledger.notes:
        warn(" ".join(ledger.notes), ValueWarning)
    if losses := built.terms.losses():
        warn(f"Some terms were dropped. {losses}", CollinearityWarning)
    feedback = None if built.evaluation is None else Feedback.of(built.evaluation, network)
    return ModelRecord(description, sample, feedback, built.fingerprints, built.evaluator)
