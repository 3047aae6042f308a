"""Models and results as dictionaries of builtins and numpy arrays.

The keys written here are the file format. A class may change freely; a key may change only with
a new format version and a migration in `migrations`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from dcnet._data.meaning import Meaning
from dcnet._data.network import Labels, Options
from dcnet._design.build import Terms
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.lasting.correction import Correction
from dcnet._estimation.lasting.record import Lasting
from dcnet._estimation.node_effects import NodeEstimates
from dcnet._estimation.pooled import Pooled
from dcnet._fitting.solver import Control
from dcnet._fitting.spec import Spec
from dcnet._formula.crosses import Cross
from dcnet._inference.likelihood import Likelihood
from dcnet._inference.mixing import Mixing
from dcnet._record.description import Description
from dcnet._record.records import Derived, FitRecord, ModelRecord, PointRecord, PooledMixing, Record
from dcnet._storage.formula_state import (
    evaluator_state,
    feedback_state,
    read_evaluator,
    read_feedback,
)
from dcnet._storage.sample_state import read_sample, sample_state
from dcnet._storage.values import (
    State,
    fields_of,
    pack,
    pack_column,
    unpack,
    unpack_column,
)
from dcnet._time.axis import Axis
from dcnet._time.clock import Clock
from dcnet._time.dates import TimeCode
from dcnet._time.steps import Step

_ESTIMATES = "raw params cov df n_eff fragile converged thin_nodes n_nodes joint_df reason"
_NODE_ESTIMATES = "estimate std_err df ceiling n_eff undetermined approximate"
_SPEC = "h_nodes h_coef kernel method cov_type bias_correction small_sample damping baseline"
_LIKELIHOOD = "value n_params"
_CORRECTION = "knots moves bends placebos history"
_POINT = "title heading facts notes nobs cov_type"


def to_state(record: Record) -> State:
    """The state of a model, of a fit or of one set of coefficients."""
    if isinstance(record, ModelRecord):
        return {"kind": "model", **_model(record)}
    if isinstance(record, PointRecord):
        return {
            "kind": "point",
            "estimates": _estimates(record.estimates),
            "terms": _terms(record.terms),
            "likelihood": record.likelihood and fields_of(record.likelihood, _LIKELIHOOD),
            **fields_of(record, _POINT),
        }
    derived, pooled = record.derived, record.derived.pooled
    return {
        "kind": "results",
        "model": (model := _model(record.model)),
        "for_cox": _for_cox(record) if (model["feedback"] or {}).get("lost_names") else None,
        "spec": fields_of(
            record.spec,
            _SPEC,
        ),
        "control": fields_of(record.spec.control, "maxiter tol"),
        "rule": str(record.rule),
        "times": record.grid,
        "estimates": _estimates(record.estimates),
        "derived": fields_of(derived, "band_maxima baseline method_notes"),
        "pooled": pooled
        and {
            "estimates": _estimates(pooled.estimates),
            **fields_of(pooled, "node_bse own_event_bias"),
        },
        "likelihood": derived.likelihood and fields_of(derived.likelihood, _LIKELIHOOD),
        "mixing": {
            name: {
                "levels": pack(x.levels),
                "blocks": fields_of(x.blocks, "estimate std_err df n_eff"),
            }
            for name, x in derived.mixing.items()
        },
        "node_effects": {k: fields_of(x, _NODE_ESTIMATES) for k, x in derived.node_effects.items()},
        "lasting": record.lasting and _lasting(record.lasting),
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
    model, lasting = (
        _read_model(state["model"]),
        state["lasting"] and _read_lasting(state["lasting"]),
    )
    if for_cox := state["for_cox"]:
        sample = read_sample(for_cox["sample"], model.description)
        model = replace(model, saved_for_cox=(sample, read_feedback(for_cox["feedback"])))
    return FitRecord(model, spec, state["rule"], state["times"], estimates, derived, lasting)


def _for_cox(record: FitRecord) -> State | None:
    """The fit's own design, if that is not the model's."""
    sample, feedback = record.free_sample("save()"), record.model.feedback_for(record.spec.baseline)
    if feedback is None or sample is record.model.sample:
        return None
    return {"sample": sample_state(sample), "feedback": feedback_state(feedback)}


def _lasting(lasting: Lasting) -> State:
    return fields_of(lasting, "constant held origin levelless factors census") | {
        "fixed": _estimates(lasting.fixed),
        "correction": lasting.correction and fields_of(lasting.correction, _CORRECTION),
    }


def _read_lasting(state: State) -> Lasting:
    correction = state["correction"] and Correction(**state["correction"])
    fields: State = state | {"fixed": Estimates(**state["fixed"]), "correction": correction}
    return Lasting(**fields)


def _estimates(estimates: Estimates) -> State:
    return {name: np.asarray(values) for name, values in fields_of(estimates, _ESTIMATES).items()}


def _terms(terms: Terms) -> State:
    crosses = [fields_of(cross, "columns interactions names directions") for cross in terms.crosses]
    return fields_of(terms, "names absorbed collinear references cells groups attributes") | {
        "crosses": crosses
    }


def _read_terms(state: State) -> Terms:
    fields: State = state | {"crosses": tuple(Cross(**cross) for cross in state["crosses"])}
    return Terms(**fields)


def _model(model: ModelRecord) -> State:
    description, labels = model.description, model.description.labels
    shares_nodes = description.options.one_mode
    return {
        **fields_of(description, "formula n_events notes first_attribute changing rows n_pairs"),
        "meaning": fields_of(
            description.meaning, "counting rich_panel guesses n_groups fractional"
        ),
        "axis": fields_of(description.axis, "window limits observed"),
        "step": labels.clock.step and fields_of(labels.clock.step, "unit size origin day"),
        "node_columns": {k: pack_column(values) for k, values in description.node_columns.items()},
        "terms": _terms(description.terms),
        "options": fields_of(
            description.options,
            "network effects self_loops risk_set missing amounts empty_steps rich_panel rows "
            "pair_effects",
        ),
        "clock": fields_of(labels.clock, "kind origin unit zone period"),
        "time_code": fields_of(labels.clock.code, "pattern unit"),
        "columns": pack(labels.columns),
        "nodes": [
            pack_column(side) for side in (labels.senders, labels.receivers)[: 2 - shares_nodes]
        ],
        "sample": model.sample and sample_state(model.sample),
        "feedback": model.feedback and feedback_state(model.feedback),
        "fingerprints": model.fingerprints,
        "evaluator": model.evaluator and evaluator_state(model.evaluator),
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
        state["n_pairs"],
    )
    sample = state["sample"] and read_sample(state["sample"], description)
    feedback = state["feedback"] and read_feedback(state["feedback"])
    evaluator = state["evaluator"] and read_evaluator(state["evaluator"])
    return ModelRecord(description, sample, feedback, state["fingerprints"], evaluator)
