"""What a summary says about constant terms and pair effects."""

from dcnet._base.errors import counted
from dcnet._estimation.lasting.correction import FOLDS, PLACEBOS
from dcnet._record.records import FitRecord
from dcnet._views.problems import name_terms


def change_labels(record: FitRecord) -> dict[str, str]:
    """What tables and figures say of each term whose curve has no level."""
    description, lasting = record.model.description, record.lasting
    if lasting is None:
        return {}
    label = f"change since {description.name_time(lasting.origin)}"
    return {description.terms.names[k]: label for k in lasting.changes.nonzero()[0]}


def _census_note(census: dict[str, int], n_pairs: int, is_symmetric: bool) -> str:
    kind = ", each for both directions of a pair" * is_symmetric
    left = [counted(n_pairs - census["pairs"], "pair") + " with no event"]
    if "singletons" in census:
        left += [counted(census["singletons"], "singleton")]
        left += [counted(census["separated"], "separated row")]
    else:
        left += [counted(census["idle effects"], "singleton") + ", whose nodes' effects fit them"]
    return f"Pair effects: {census['effects']:,}{kind}. Left out of the sample: {'; '.join(left)}."


def lasting_notes(record: FitRecord) -> list[str]:
    """Some may be empty."""
    description, lasting = record.model.description, record.lasting
    if lasting is None:
        return []
    notes = []
    if lasting.constant.any() and not record.spec.is_static:
        held = "all terms" if lasting.constant.all() else name_terms(description, lasting.constant)
        notes.append(f"Held constant in time: {held}.")
    if not lasting.census:
        return notes
    is_symmetric = description.options.pair_effects == "symmetric"
    notes.append(_census_note(lasting.census, description.n_pairs, is_symmetric))
    if 2 * lasting.census["idle effects"] > lasting.census["effects"]:
        notes.append(
            "Most pairs inform no coefficient. Pair effects need nodes that have several partners "
            "at several times."
        )
    if lasting.changes.any():
        notes.append(
            f"The pair effects absorb the level of {name_terms(description, lasting.changes)}. "
            f"Each such curve is the change since {description.name_time(lasting.origin)}."
        )
    if (relative := lasting.levelless & lasting.constant & ~lasting.absorbed).any():
        notes.append(
            f"The pair effects absorb a shift that {name_terms(description, relative)} share with "
            f"{name_terms(description, lasting.absorbed)}. The latter is omitted, and the others "
            "count from it."
        )
    if record.model.feedback is not None and not record.spec.bias_correction:
        notes.append("Pair effects bias history terms downward, and bias_correction is off.")
    if (correction := lasting.correction) is None:
        return notes
    if not correction.history.all():
        notes.append(
            f"The correction for thin pairs refits without each of {FOLDS} parts of the dyads. "
            "params_raw has the plain Poisson estimates."
        )
    if correction.history.any():
        notes.append(
            f"History terms are corrected by the mean of {PLACEBOS} placebos, which have the same "
            "ties and no memory. That centres them on 0 if there is none, but shrinks a true "
            "effect, the more so if memory is long and nodes have few partners. test_memory() "
            "gives a p-value."
        )
    return notes
