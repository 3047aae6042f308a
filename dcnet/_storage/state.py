"""Models and results as dictionaries of builtins and numpy arrays.

The keys written here are the file format. A class may change freely; a key may change only with
a new format version and a migration in `migrations`.
"""

from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.groups import Groups, Runs
from dcnet._data.meaning import Meaning
from dcnet._data.network import EventLog, Labels, Marked, Options
from dcnet._design.build import Terms
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.node_effects import NodeEstimates
from dcnet._estimation.pooled import Pooled
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Control
from dcnet._fitting.spec import Spec
from dcnet._formula.coding import Column
from dcnet._formula.crosses import Cross
from dcnet._formula.expressions import Rows
from dcnet._formula.parse import Factor, Formula, Variable
from dcnet._history.counts import Lookback
from dcnet._inference.likelihood import Likelihood
from dcnet._inference.mixing import Mixing
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.presence import Presence
from dcnet._pairs.scaling import Scaling
from dcnet._record.description import Description
from dcnet._record.records import Derived, FitRecord, ModelRecord, PointRecord, PooledMixing, Record
from dcnet._simulation.feedback import Feedback
from dcnet._storage.values import NotPlain, pack, pack_column, unpack, unpack_column
from dcnet._time.axis import Axis
from dcnet._time.clock import Clock
from dcnet._time.dates import TimeCode
from dcnet._time.steps import Step

State = dict[str, Any]

_EVENTS = "sender receiver time count group"
_ESTIMATES = "raw params cov df n_eff fragile converged thin_nodes n_nodes joint_df reason"
_NODE_ESTIMATES = "estimate std_err df ceiling n_eff undetermined approximate"
_SPEC = "h_nodes h_coef kernel method cov_type bias_correction small_sample damping baseline"
_LIKELIHOOD = "value n_params"
_POINT = "title heading facts notes nobs cov_type"
_GROUPS = "codes size"


def _fields(source: Any, names: str) -> State:
    values = {name: getattr(source, name) for name in names.split()}
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}


def to_state(record: Record) -> State:
    """The state of a model, of a fit or of one set of coefficients."""
    if isinstance(record, ModelRecord):
        return {"kind": "model", **_model(record)}
    if isinstance(record, PointRecord):
        return {
            "kind": "point",
            "estimates": _estimates(record.estimates),
            "terms": _terms(record.terms),
            "likelihood": record.likelihood and _fields(record.likelihood, _LIKELIHOOD),
            **_fields(record, _POINT),
        }
    derived, pooled = record.derived, record.derived.pooled
    return {
        "kind": "results",
        "model": _model(record.model),
        "spec": _fields(
            record.spec,
            _SPEC,
        ),
        "control": _fields(record.spec.control, "maxiter tol"),
        "rule": str(record.rule),
        "times": record.grid,
        "estimates": _estimates(record.estimates),
        "derived": _fields(derived, "band_maxima baseline method_notes"),
        "pooled": pooled
        and {
            "estimates": _estimates(pooled.estimates),
            **_fields(pooled, "node_bse own_event_bias"),
        },
        "likelihood": derived.likelihood and _fields(derived.likelihood, _LIKELIHOOD),
        "mixing": {
            name: {
                "levels": pack(x.levels),
                "blocks": _fields(x.blocks, "estimate std_err df n_eff"),
            }
            for name, x in derived.mixing.items()
        },
        "node_effects": {k: _fields(x, _NODE_ESTIMATES) for k, x in derived.node_effects.items()},
    }


def from_state(state: State) -> Record:
    """The reverse of `to_state`."""
    if state["kind"] == "model":
        return _read_model(state)
    estimates, pooled = Estimates(**state["estimates"]), state.get("pooled")
    likelihood = state["likelihood"] and Likelihood(**state["likelihood"])
    if state["kind"] == "point":
        about = {name: state[name] for name in _POINT.split()}
        return PointRecord(estimates, _read_terms(state["terms"]), likelihood=likelihood, **about)
    derived = Derived(
        likelihood=likelihood,
        mixing={
            name: PooledMixing(unpack(x["levels"]), Mixing(**x["blocks"]))
            for name, x in state["mixing"].items()
        },
        pooled=Pooled(
            Estimates(**pooled["estimates"]), pooled["node_bse"], pooled["own_event_bias"]
        )
        if pooled
        else None,
        node_effects={side: NodeEstimates(**x) for side, x in state["node_effects"].items()},
        **state["derived"],
    )
    spec = Spec(**state["spec"], control=Control(**state["control"]))
    return FitRecord(
        _read_model(state["model"]), spec, state["rule"], state["times"], estimates, derived
    )


def _estimates(estimates: Estimates) -> State:
    return {name: np.asarray(values) for name, values in _fields(estimates, _ESTIMATES).items()}


def _terms(terms: Terms) -> State:
    crosses = [_fields(cross, "columns interactions names directions") for cross in terms.crosses]
    return _fields(terms, "names absorbed collinear references cells groups attributes") | {
        "crosses": crosses
    }


def _read_terms(state: State) -> Terms:
    fields: State = state | {"crosses": tuple(Cross(**cross) for cross in state["crosses"])}
    return Terms(**fields)


def _model(model: ModelRecord) -> State:
    description, labels = model.description, model.description.labels
    shares_nodes = description.options.one_mode
    return {
        **_fields(description, "formula n_events notes first_attribute changing rows"),
        "meaning": _fields(description.meaning, "counting rich_panel guesses n_groups fractional"),
        "axis": _fields(description.axis, "window limits observed"),
        "step": labels.clock.step and _fields(labels.clock.step, "unit size origin day"),
        "node_columns": {k: pack_column(values) for k, values in description.node_columns.items()},
        "terms": _terms(description.terms),
        "options": _fields(
            description.options,
            "network effects self_loops risk_set missing amounts empty_steps rich_panel rows",
        ),
        "clock": _fields(labels.clock, "kind origin unit zone period"),
        "time_code": _fields(labels.clock.code, "pattern unit"),
        "columns": pack(labels.columns),
        "nodes": [
            pack_column(side) for side in (labels.senders, labels.receivers)[: 2 - shares_nodes]
        ],
        "sample": model.sample and _sample(model.sample),
        "feedback": model.feedback and _feedback(model.feedback),
        "fingerprints": model.fingerprints,
    }


def _read_model(state: State) -> ModelRecord:
    nodes = [
        pd.Index(unpack_column(side), name="node", tupleize_cols=False) for side in state["nodes"]
    ]
    labels = Labels(
        nodes[0],
        nodes[-1],
        Clock(
            **state["clock"],
            step=state["step"] and Step(**state["step"]),
            code=TimeCode(**state["time_code"]),
        ),
        unpack(state["columns"]),
    )
    terms = _read_terms(state["terms"])
    options = Options(**state["options"])
    description = Description(
        state["formula"],
        terms,
        labels,
        options,
        Axis(**state["axis"]),
        state["n_events"],
        Meaning(**state["meaning"]),
        state["notes"],
        {k: unpack_column(values) for k, values in state["node_columns"].items()},
        state["first_attribute"],
        state["changing"],
        state["rows"],
    )
    sample = state["sample"] and _read_sample(state["sample"], description)
    feedback = state["feedback"] and _read_feedback(state["feedback"])
    return ModelRecord(description, sample, feedback, state["fingerprints"])


def _sample(sample: Sample) -> State:
    index, pieces = sample.design.index, sample.design.pieces
    return {
        "events": _fields(sample.events, _EVENTS),
        **_fields(sample, "z history_complete"),
        "types": [_fields(types, _GROUPS) for types in (index.sender_types, index.receiver_types)],
        "exceptions": index.exceptions,
        "presence": index.presence and _fields(index.presence, "dates senders receivers"),
        "pieces": _fields(pieces, "values weight span breaks kinds"),
        "owner": _fields(pieces.owner, _GROUPS),
        "scaling": _fields(sample.scaling, "scale sender receiver"),
    }


def _read_sample(state: State, description: Description) -> Sample:
    options, (senders, receivers) = description.options, state["types"]
    presence = state["presence"] and Presence(**state["presence"])
    index = PairIndex(
        Groups(**senders), Groups(**receivers), state["exceptions"], options.one_mode, presence
    )
    design = PairDesign(index, Pieces(owner=Runs(**state["owner"]), **state["pieces"]))
    events, scaling = EventLog(**state["events"]), Scaling(**state["scaling"])
    return Sample(
        events,
        state["z"],
        design,
        scaling,
        description.axis,
        options.effects,
        options.undirected,
        state["history_complete"],
        description.counting != "events",
        description.meaning.rich_panel and description.axis.stepped,
        description.terms.joint,
    )


def _feedback(feedback: Feedback) -> State:
    formula, names, lost = feedback.formula, {}, list(feedback.lost_names)
    for name, value in formula.names.items():
        try:
            names[name] = pack(value, strict=True)
        except NotPlain:
            lost.append(name)
    return {
        **_fields(formula, "text terms offsets"),
        **_fields(feedback, "setting levels learnt is_predictable"),
        "widths": {
            k: _fields(one, "width stepped stops half_life levels")
            for k, one in feedback.widths.items()
        },
        "factors": [_fields(factor, "name code variables row_wise") for factor in formula.factors],
        "variables": [tuple(map(pack, variable)) for variable in formula.variables],
        "names": names,
        "lost_names": tuple(lost),
        "values": {k: pack_column(values) for k, values in feedback.population.values.items()},
        "weights": feedback.population.weights,
        "columns": [_fields(column, "name term products") for column in feedback.columns],
        "earlier": _fields(feedback.earlier, _EVENTS),
        "marked": feedback.marked and _marked(feedback.marked),
    }


def _read_feedback(state: State) -> Feedback:
    formula = Formula(
        state["text"],
        state["terms"],
        tuple(Factor(**factor) for factor in state["factors"]),
        tuple(Variable(*map(unpack, fields)) for fields in state["variables"]),
        {name: unpack(value) for name, value in state["names"].items()},
        state["offsets"],
    )
    return Feedback(
        formula,
        {k: Lookback(**one) for k, one in state["widths"].items()},
        Rows({k: unpack_column(values) for k, values in state["values"].items()}, state["weights"]),
        state["setting"],
        state["levels"],
        tuple(Column(**column) for column in state["columns"]),
        EventLog(**state["earlier"]),
        state["marked"] and _read_marked(state["marked"]),
        state["learnt"],
        state["lost_names"],
        state.get("is_predictable", False),  # older pieces start at their event
    )


def _marked(marked: Marked) -> State:
    columns = {name: pack_column(values) for name, values in marked.columns.items()}
    return _fields(marked, "modelled factors") | {
        "log": _fields(marked.log, _EVENTS),
        "columns": columns,
    }


def _read_marked(state: State) -> Marked:
    columns = {name: unpack_column(values) for name, values in state["columns"].items()}
    return Marked(EventLog(**state["log"]), state["modelled"], state["factors"], columns)
