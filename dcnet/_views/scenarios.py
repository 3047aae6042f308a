"""The rows of a prediction as changes to a model, and what its result has to say."""

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError, counted, first_few
from dcnet._data.network import EventLog
from dcnet._fitting.spec import FEW_DYADS
from dcnet._inference.predict import Predicted, history_counts, pieces_of
from dcnet._inference.scenario import Scenario, scenario_of_formula, scenario_of_terms
from dcnet._record.description import Description
from dcnet._record.records import ModelRecord
from dcnet._views.notes import unread_covariates


def read_scenario(model: ModelRecord, frame: pd.DataFrame, pairs: EventLog) -> Scenario:
    """How the covariates in `frame` differ from the model's, in the rows that are at risk."""
    sample, description = model.require_sample("get_prediction()"), model.description
    piece, n_rows, names = pieces_of(sample, pairs), len(pairs), description.terms.names
    if len(rows := np.flatnonzero(piece >= 0)) == 0:
        return Scenario.unchanged(len(names), n_rows)
    frame, pairs, piece = frame.iloc[rows], pairs[rows], piece[rows]
    evaluator, options = model.feedback or model.evaluator, description.options
    unread = unread_covariates(model, frame, pairs)
    if evaluator is not None:
        counts = history_counts(sample, pairs, model.feedback, options) if model.feedback else {}
        settings = evaluator.settings(piece)
        found = scenario_of_formula(frame, evaluator, settings, counts, options.effects, unread)
    elif description.formula is None:
        z = sample.design.pieces.z_of(piece) + sample.scaling.offsets(pairs.sender, pairs.receiver)
        found = scenario_of_terms(frame, names, z * sample.scaling.scale[:, None])
    else:
        _refuse_covariates(description, frame, unread)
        found = Scenario.unchanged(len(names), len(rows))
    return found.among(rows, n_rows)


def _refuse_covariates(description: Description, frame: pd.DataFrame, unread: list[str]) -> None:
    of_nodes = [f"{x}_{end}" for own in description.terms.attributes for x in own for end in "ij"]
    terms = [x for x in description.terms.groups if not x.isidentifier()]
    if given := dict.fromkeys([*unread, *(x for x in (*of_nodes, *terms) if x in frame.columns)]):
        raise InputError(
            f"This fit was saved without its covariates' values, so it cannot use "
            f"{first_few(given)} of rows. Drop them, or fit the model again."
        )


def prediction_notes(
    description: Description, scenario: Scenario, found: Predicted
) -> tuple[list[str], list[str]]:
    """What a prediction means, and the problems among its rows."""
    has_ties = description.options.ties is not None
    held = "Node and pair effects" if has_ties else "Node effects"
    change = f"The rows change {first_few(scenario.names)}. " * bool(scenario.names)
    notes = [
        f"{change}{held} are held fixed when covariates change, so the change in a rate is a "
        "partial effect.",
        *scenario.doubts,
    ]
    if count := (found.rates == 0).sum():
        notes.append(
            f"The rate is 0, with no interval, in {counted(count, 'row')}: the pair is not at "
            f"risk{', or never has an event' * has_ties}, or a node has no events near the time."
        )
    if count := (found.df < FEW_DYADS).sum():
        notes.append(
            f"A handful of dyads (df under {FEW_DYADS:g}) carry the error in "
            f"{counted(count, 'row')}. The intervals allow for that, and can be wide."
        )
    problems = []
    if count := np.isnan(found.rates).sum():
        problems.append(
            f"The rate is NaN in {counted(count, 'row')}: a changed term has no estimate at the "
            "time, or the fit did not converge."
        )
    if count := (np.isnan(found.log_errors) & (found.rates > 0)).sum():
        problems.append(
            f"The rate has no error in {counted(count, 'row')}: a node or a term has too few "
            "events near the time. A wider bandwidth may help."
        )
    return notes, problems
