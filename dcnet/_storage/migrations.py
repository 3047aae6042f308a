"""For each older format, the function that turns its state into the next format's.

They work on plain dictionaries and import nothing of the package, so they stay right when
classes change.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

State = dict[str, Any]


def _estimates_from_1(estimates: State) -> State:
    known = np.isfinite(np.diagonal(estimates["cov"], axis1=-2, axis2=-1))
    thin_nodes, n_nodes = np.moveaxis(estimates["nodes"], -1, 0)
    added = {"df": np.where(known, np.inf, np.nan), "thin_nodes": thin_nodes, "n_nodes": n_nodes}
    return {name: values for name, values in estimates.items() if name != "nodes"} | added


def _terms_from_1(terms: State, attributes: list[str]) -> State:
    """Format 1 knows the columns only by name, so tests have no rows for reference cells."""
    names, cells = terms["names"], terms["cells"]
    groups = tuple(cells[x][0] if x in cells else re.sub(r"\[.*?\](?=:|$)", "", x) for x in names)
    used = tuple(
        tuple(x for x in attributes if re.search(rf"(?<!\w){re.escape(x)}(_i|_j)?(?!\w)", group))
        for group in groups
    )
    crosses = []
    for term in dict.fromkeys(cell[0] for cell in cells.values()):
        own = tuple(name for name, cell in cells.items() if cell[0] == term)
        columns = tuple(map(names.index, own))
        crosses.append(
            {
                "columns": columns,
                "interactions": columns,
                "names": own,
                "directions": np.eye(len(own)),
            }
        )
    return terms | {"crosses": crosses, "groups": groups, "attributes": used}


def _model_from_1(model: State) -> State:
    """Format 1 had continuous time, whole events and no offsets."""
    feedback = model["feedback"]
    if feedback:
        widths = {k: {"width": width} for k, width in feedback["widths"].items()}
        feedback = feedback | {"widths": widths, "offsets": (), "learnt": {}, "marked": None}
    axis = {"window": model["window"], "limits": model["window"], "observed": None}
    added = {"axis": axis, "step": None, "counting": "events", "feedback": feedback}
    added |= {"time_code": {"pattern": None, "unit": None}, "fingerprints": {}}
    # It does not say which attributes change, so where anything does, all may.
    attributes, sample = list(model["node_columns"]), model["sample"]
    varies = sample and sample["pieces"]["span"] is not None
    added |= {
        "changing": tuple(attributes if varies else ()),
        "terms": _terms_from_1(model["terms"], attributes),
    }
    if sample:
        pieces = {"values" if name == "z" else name: x for name, x in sample["pieces"].items()}
        added["sample"] = sample | {"pieces": pieces | {"kinds": None}, "presence": None}
    return model | added


def _from_1(state: State) -> State:
    """Format 1 had no small-sample correction, and kept node effects as one stack."""
    if state["kind"] == "model":
        return _model_from_1(state)
    state = state | {"estimates": _estimates_from_1(state["estimates"]), "likelihood": None}
    if state["kind"] == "point":
        terms = _terms_from_1({"names": tuple(state["names"]), "cells": {}}, [])
        heading = state["title"].removeprefix("Coefficients at ").split(" coefficients")[0]
        return state | {"terms": terms, "heading": heading}
    kept, node_effects = state["kept"], {}
    if pooled := kept.get("pooled"):
        unknown = np.full(len(pooled["params"]), np.nan)
        pooled = {"estimates": _estimates_from_1(pooled), "node_bse": unknown}
    for side, name in enumerate(["sender_effects", "receiver_effects"]):
        if name in kept:
            estimate, std_err, ceiling, n_eff, undetermined = kept[name].swapaxes(0, 1)
            node_effects[side] = {
                "estimate": estimate,
                "std_err": std_err,
                "df": np.where(np.isnan(std_err), np.nan, np.inf),
                "ceiling": ceiling,
                "n_eff": n_eff,
                "undetermined": undetermined > 0,
            }
    return state | {
        "model": _model_from_1(state["model"]),
        "spec": state["spec"] | {"small_sample": False, "damping": "ridge"},
        "derived": {name: kept.get(name) for name in ("band_maxima", "baseline", "method_notes")},
        "pooled": pooled,
        "mixing": {},
        "node_effects": node_effects,
    }


def _was_rich_panel(model: State) -> bool:
    """The rule of formats 1 and 2: at most 100 steps, and 3 pairs a node in the median one."""
    observed = model["axis"]["observed"]
    if observed is None or observed.sum() > 100 or not model["sample"]:
        return False
    i, j, time = (model["sample"]["events"][name] for name in ("sender", "receiver", "time"))
    undirected = model["options"]["network"] == "undirected"
    n_nodes = max(len(np.unique(side)) for side in ([np.append(i, j)] if undirected else [i, j]))
    steps = np.split(i * (j.max() + 1) + j, np.flatnonzero(np.diff(time)) + 1)
    n_pairs = np.median([len(np.unique(step)) for step in steps]) * (1 + undirected)
    return bool(n_pairs >= 3 * n_nodes)


def _model_from_2(model: State) -> State:
    meaning = {"counting": model["counting"], "rich_panel": _was_rich_panel(model), "guesses": {}}
    meaning |= {"n_groups": 0, "fractional": False}
    return model | {"meaning": meaning, "rows": {}}


def _estimates_from_2(estimates: State) -> State:
    """A raw estimate tells a failed correction (5) from too few events (1)."""
    joint_df = np.full(estimates["df"].shape, np.inf)  # so tests take the columns' own
    reason = np.where(np.isfinite(estimates["raw"]), 5, 1) * (estimates["n_eff"] < 3)
    return estimates | {"joint_df": joint_df, "reason": reason}


def _from_2(state: State) -> State:
    """Format 2 kept no record of its guesses, or of the rows that it left out."""
    if state["kind"] == "model":
        return _model_from_2(state)
    state = state | {"estimates": _estimates_from_2(state["estimates"])}
    if state["kind"] == "point":
        return state
    pooled = state["pooled"]
    return state | {
        "model": _model_from_2(state["model"]),
        "spec": {"damping": "fade", "baseline": "smooth"} | state["spec"],
        "pooled": pooled
        and pooled
        | {
            "estimates": _estimates_from_2(pooled["estimates"]),
            "own_event_bias": pooled["node_bse"] * np.nan,
        },
        "node_effects": {
            side: x | {"approximate": np.zeros_like(x["undetermined"])}
            for side, x in state["node_effects"].items()
        },
    }


# A fit without its data shows its history terms only by their names.
_HISTORY = re.compile(
    r"\b(inertia|reciprocity|transitivity|(four_)?cycles|shared_(senders|receivers)"
    r"|since_(sent|received))\("
)
_LASTING_TIES = (
    "Lasting ties between pairs raise the coefficients of history terms, even with no memory at "
    "all. test_memory() tells the two apart."
)


def _model_from_3(model: State) -> State:
    sample = model["sample"] and {"degrees": None} | model["sample"]
    feedback = model["feedback"] and {"is_predictable": False} | model["feedback"]
    options = {"pair_effects": False} | model["options"]
    added = {"n_pairs": 0, "evaluator": None}
    return model | {"sample": sample, "feedback": feedback, "options": options} | added


def _from_3(state: State) -> State:
    """Format 3 had no pair effects or constant terms, and kept a formula only for history."""
    if state["kind"] == "model":
        return _model_from_3(state)
    if state["kind"] == "point":
        return state
    derived, model = state["derived"], state["model"]
    terms = " ".join(model["terms"]["names"])
    if derived["method_notes"] is not None and (model["feedback"] or _HISTORY.search(terms)):
        derived = derived | {"method_notes": [*derived["method_notes"], _LASTING_TIES]}
    added = {"lasting": None, "for_cox": None}
    return state | {"model": _model_from_3(model), "derived": derived} | added


MIGRATIONS: dict[int, Callable[[State], State]] = {1: _from_1, 2: _from_2, 3: _from_3}
