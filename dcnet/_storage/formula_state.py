"""The keys of the file format for evaluating the formula again."""

from typing import Any

from dcnet._data.network import EventLog, Marked
from dcnet._formula.coding import Column
from dcnet._formula.evaluator import Evaluator, Lookup
from dcnet._formula.expressions import Rows
from dcnet._formula.parse import Factor, Formula, Variable
from dcnet._history.counts import Lookback
from dcnet._simulation.feedback import Feedback
from dcnet._storage.values import (
    EVENT_FIELDS,
    NotPlain,
    State,
    fields_of,
    pack,
    pack_column,
    unpack,
    unpack_column,
)
from dcnet._time.lags import Lag


def evaluator_state(evaluator: Evaluator) -> State:
    formula, names, lost = evaluator.formula, {}, list(evaluator.lost_names)
    for name, value in formula.names.items():
        try:
            names[name] = pack(value, strict=True)
        except NotPlain:
            lost.append(name)
    return {
        **fields_of(formula, "text terms offsets"),
        **fields_of(evaluator, "levels learnt"),
        "factors": [
            fields_of(factor, "name code variables row_wise") for factor in formula.factors
        ],
        "variables": [tuple(map(pack, variable)) for variable in formula.variables],
        "names": names,
        "lost_names": tuple(lost),
        "values": {k: _values(values) for k, values in evaluator.population.values.items()},
        "weights": evaluator.population.weights,
        "columns": [fields_of(column, "name term products") for column in evaluator.columns],
    }


def read_evaluator(state: State) -> Evaluator:
    formula = Formula(
        state["text"],
        state["terms"],
        tuple(Factor(**factor) for factor in state["factors"]),
        tuple(_read_variable(*map(unpack, fields)) for fields in state["variables"]),
        {name: unpack(value) for name, value in state["names"].items()},
        state["offsets"],
    )
    return Evaluator(
        formula,
        Rows({k: _read_values(values) for k, values in state["values"].items()}, state["weights"]),
        state["levels"],
        tuple(Column(**column) for column in state["columns"]),
        state["learnt"],
        state["lost_names"],
    )


def feedback_state(feedback: Feedback) -> State:
    return {
        **evaluator_state(feedback),
        **fields_of(feedback, "setting is_predictable"),
        "widths": {
            k: fields_of(one, "width stepped stops half_life levels")
            for k, one in feedback.widths.items()
        },
        "earlier": fields_of(feedback.earlier, EVENT_FIELDS),
        "marked": feedback.marked and _marked(feedback.marked),
    }


def read_feedback(state: State) -> Feedback:
    return Feedback(
        **vars(read_evaluator(state)),
        widths={k: Lookback(**one) for k, one in state["widths"].items()},
        setting=state["setting"],
        earlier=EventLog(**state["earlier"]),
        marked=state["marked"] and _read_marked(state["marked"]),
        is_predictable=state["is_predictable"],
    )


def _values(values: Any) -> State:
    if isinstance(values, Lookup):
        return pack_column(values.values) | {"rows": values.rows}
    return pack_column(values)


def _read_values(state: State) -> Any:
    values = unpack_column(state)
    return Lookup(values, state["rows"]) if "rows" in state else values


def _read_variable(source: str, name: Any, *rest: Any) -> Variable:
    return Variable(source, Lag(*name) if isinstance(name, tuple) else name, *rest)


def _marked(marked: Marked) -> State:
    columns = {name: pack_column(values) for name, values in marked.columns.items()}
    return fields_of(marked, "modelled factors") | {
        "log": fields_of(marked.log, EVENT_FIELDS),
        "columns": columns,
    }


def _read_marked(state: State) -> Marked:
    columns = {name: unpack_column(values) for name, values in state["columns"].items()}
    return Marked(EventLog(**state["log"]), state["modelled"], state["factors"], columns)
