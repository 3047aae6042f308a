"""Models and results as dictionaries of builtins and numpy arrays.

The keys written here are the file format. A class may change freely; a key may change only with
a new format version and a migration in `migrations`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dcnet._data.axis import Axis
from dcnet._data.clock import Clock
from dcnet._data.network import EventLog, Labels, Options
from dcnet._data.steps import Step
from dcnet._description import Description
from dcnet._design.build import Terms
from dcnet._design.coding import Column
from dcnet._design.crosses import Cross
from dcnet._design.factors import Rows
from dcnet._design.feedback import Feedback
from dcnet._design.formula import Factor, Formula, Variable
from dcnet._design.history import Lookback
from dcnet._design.identify import Scaling
from dcnet._design.pairs import Groups, PairDesign, PairIndex, Pieces
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.node_effects import NodeEstimates
from dcnet._estimation.pooled import Pooled
from dcnet._estimation.sample import Sample
from dcnet._estimation.solver import Control
from dcnet._estimation.spec import Spec
from dcnet._model import DCCoxNetwork
from dcnet._results.point import PointResults
from dcnet._results.results import DCCoxNetworkResults
from dcnet._storage.values import NotPlain, pack, pack_column, unpack, unpack_column

State = dict[str, Any]

_EVENTS = "sender receiver time count"
_ESTIMATES = "raw params cov df n_eff fragile converged nodes"
_NODE_ESTIMATES = "estimate std_err df ceiling n_eff undetermined"
_NODE_PARTS = ("sender_effects", "receiver_effects")
_GROUPS = "codes size"


def _fields(source: Any, names: str) -> State:
    values = {name: getattr(source, name) for name in names.split()}
    return {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}


def to_state(saved: Any) -> State:
    """The state of a model, of its results or of point results."""
    if isinstance(saved, DCCoxNetwork):
        return {"kind": "model", **_model(saved)}
    if isinstance(saved, PointResults):
        return {
            "kind": "point",
            "estimates": _estimates(saved._estimates),
            "names": list(saved.params.index),
            "title": saved._title,
            "facts": saved._facts,
            "notes": saved._notes,
            **_fields(saved, "nobs cov_type"),
        }
    spec, kept = saved._spec, dict(saved._kept)
    if "pooled" in kept:
        pooled = kept["pooled"]
        kept["pooled"] = {"estimates": _estimates(pooled.estimates), "node_bse": pooled.node_bse}
    kept |= {name: _fields(kept[name], _NODE_ESTIMATES) for name in _NODE_PARTS if name in kept}
    return {
        "kind": "results",
        "model": _model(saved.model),
        "spec": _fields(spec, "h_nodes h_coef kernel method cov_type bias_correction small_sample"),
        "control": _fields(spec.control, "maxiter tol"),
        "rule": str(saved._rule),
        "times": saved._grid,
        "estimates": _estimates(saved._estimates),
        "kept": kept,
    }


def from_state(state: State) -> Any:
    """The reverse of `to_state`."""
    if state["kind"] == "model":
        return _read_model(state)
    estimates = Estimates(**state["estimates"])
    if state["kind"] == "point":
        return PointResults(
            estimates, *(state[k] for k in ("names", "title", "facts", "notes", "nobs", "cov_type"))
        )
    spec = Spec(**state["spec"], control=Control(**state["control"]))
    results = DCCoxNetworkResults(
        _read_model(state["model"]), spec, state["rule"], state["times"], estimates, None
    )
    results._kept = kept = dict(state["kept"])
    if pooled := kept.get("pooled"):
        kept["pooled"] = Pooled(Estimates(**pooled["estimates"]), pooled["node_bse"])
    kept |= {name: NodeEstimates(**kept[name]) for name in _NODE_PARTS if name in kept}
    return results


def _estimates(estimates: Estimates) -> State:
    return {name: np.asarray(values) for name, values in _fields(estimates, _ESTIMATES).items()}


def _model(model: DCCoxNetwork) -> State:
    description, labels = model._description, model._description.labels
    shares_nodes = description.options.one_mode
    return {
        **_fields(description, "formula n_events counting notes first_attribute"),
        "axis": _fields(description.axis, "window limits observed"),
        "step": labels.clock.step and _fields(labels.clock.step, "unit size origin day"),
        "node_columns": {k: pack_column(values) for k, values in description.node_columns.items()},
        "terms": _fields(description.terms, "names absorbed collinear references cells"),
        "crosses": [
            _fields(cross, "columns interactions names directions")
            for cross in description.terms.crosses
        ],
        "options": _fields(
            description.options, "network effects self_loops risk_set missing amounts"
        ),
        "clock": _fields(labels.clock, "kind origin unit zone period"),
        "columns": pack(labels.columns),
        "nodes": [
            pack_column(side) for side in (labels.senders, labels.receivers)[: 2 - shares_nodes]
        ],
        "sample": model._sample and _sample(model._sample),
        "feedback": model._feedback and _feedback(model._feedback),
    }


def _read_model(state: State) -> DCCoxNetwork:
    nodes = [
        pd.Index(unpack_column(side), name="node", tupleize_cols=False) for side in state["nodes"]
    ]
    labels = Labels(
        nodes[0],
        nodes[-1],
        Clock(**state["clock"], step=state["step"] and Step(**state["step"])),
        unpack(state["columns"]),
    )
    terms = Terms(**state["terms"], crosses=tuple(Cross(**cross) for cross in state["crosses"]))
    options = Options(**state["options"])
    description = Description(
        state["formula"],
        terms,
        labels,
        options,
        Axis(**state["axis"]),
        state["n_events"],
        state["counting"],
        state["notes"],
        {k: unpack_column(values) for k, values in state["node_columns"].items()},
        state["first_attribute"],
    )
    sample = state["sample"] and _read_sample(state["sample"], description)
    feedback = state["feedback"] and _read_feedback(state["feedback"])
    return DCCoxNetwork.__new__(DCCoxNetwork)._assemble(description, sample, feedback)


def _sample(sample: Sample) -> State:
    index, pieces = sample.design.index, sample.design.pieces
    return {
        "events": _fields(sample.events, _EVENTS),
        **_fields(sample, "z history_complete"),
        "types": [_fields(types, _GROUPS) for types in (index.sender_types, index.receiver_types)],
        "exceptions": index.exceptions,
        "pieces": _fields(pieces, "z weight span breaks"),
        "owner": _fields(pieces.owner, _GROUPS),
        "scaling": _fields(sample.scaling, "scale sender receiver"),
    }


def _read_sample(state: State, description: Description) -> Sample:
    options, (senders, receivers) = description.options, state["types"]
    index = PairIndex(Groups(**senders), Groups(**receivers), state["exceptions"], options.one_mode)
    design = PairDesign(index, Pieces(owner=Groups(**state["owner"]), **state["pieces"]))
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
        **_fields(feedback, "setting levels"),
        "widths": {k: _fields(one, "width stepped stops") for k, one in feedback.widths.items()},
        "factors": [_fields(factor, "name code variables row_wise") for factor in formula.factors],
        "variables": [(v.source, v.name, pack(v.width)) for v in formula.variables],
        "names": names,
        "lost_names": tuple(lost),
        "values": {k: pack_column(values) for k, values in feedback.population.values.items()},
        "weights": feedback.population.weights,
        "columns": [_fields(column, "name term products") for column in feedback.columns],
        "earlier": _fields(feedback.earlier, _EVENTS),
    }


def _read_feedback(state: State) -> Feedback:
    formula = Formula(
        state["text"],
        state["terms"],
        tuple(Factor(**factor) for factor in state["factors"]),
        tuple(Variable(source, name, unpack(width)) for source, name, width in state["variables"]),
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
        state["lost_names"],
    )
