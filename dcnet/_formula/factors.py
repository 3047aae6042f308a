"""Evaluating a formula's factors so that compressing the pairs changes nothing."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, warn
from dcnet._formula.expressions import Evaluated, Rows, bit_operators, run
from dcnet._formula.parse import Factor, Formula

# The most rows to which a table is expanded for an expression that cannot take weights.
_MAX_EXPANDED_ROWS = 25_000_000
_PROBE_ROWS = 100_000
_HABITS = {
    "|": "a bitwise or. It adds no fixed effects: the model has node effects already (effects=)",
    "^": "a bitwise exclusive or. Write a power as **",
}


def warn_about_habits(formula: Formula, factor: Factor, rows: Rows) -> None:
    """fixest's | and R's ^ mean something else in Python."""
    for operator in sorted(bit_operators(formula, factor, rows)):
        warn(f"In {factor.name!r}, {operator} on numbers is {_HABITS[operator]}.", ValueWarning)


def evaluate(formula: Formula, factor: Factor, rows: Rows) -> Evaluated:
    """The values that the factor has on the full table of pairs."""
    if factor.row_wise:
        return run(formula, factor, rows)
    codes: Array | slice = slice(None)
    if (rows.weights != 1).any():
        rows, codes = rows.merged()
    result = run(formula, factor, rows)
    _require_any_order(formula, factor, rows, result)
    if (rows.weights != 1).any() and not _takes_weights(formula, factor, rows, result):
        result = _run_expanded(formula, factor, rows)
    return result[codes]


def _require_any_order(formula: Formula, factor: Factor, rows: Rows, result: Evaluated) -> None:
    """The pairs are in no order of the user's, so nothing may be matched to them by position."""
    order = np.random.default_rng(0).permutation(len(rows.weights))
    if not run(formula, factor, rows.take(order, rows.weights[order])).agrees_with(result[order]):
        raise InputError(
            f"{factor.name!r} in the formula depends on the order of the pairs, as a vector from "
            "outside does. Put its values in nodes or dyads, where they are matched by id."
        )


def _takes_weights(formula: Formula, factor: Factor, rows: Rows, result: Evaluated) -> bool:
    """Whether weights give what repeated rows give, and weightless rows change nothing."""
    length = len(rows.weights)
    first_column = result.data.reshape(length, -1)[:, 0]
    extremes = {int(np.argmin(first_column)), int(np.argmax(first_column)), length - 1}
    try:
        for extreme in extremes:
            heaped = np.append(np.arange(length), np.full(3 * length, extreme))
            weightless = rows.take(heaped, np.append(rows.weights, np.zeros(3 * length)))
            if not run(formula, factor, weightless).agrees_with(result[heaped]):
                return False
        for repeats in _trial_repeats(rows.weights):
            copies = np.repeat(np.arange(length), repeats)
            plain = run(formula, factor, rows.take(copies, np.ones(len(copies))))
            weighted = run(formula, factor, Rows(rows.values, 1.0 * repeats))
            if not weighted[copies].agrees_with(plain):
                return False
    except InputError:
        return False
    return True


def _trial_repeats(weights: Array) -> Iterator[Array]:
    """The weights themselves, scaled down if they are many, and then arbitrary ones."""
    yield np.maximum(np.round(weights * min(_PROBE_ROWS / weights.sum(), 1)), 1).astype(np.int64)
    yield np.random.default_rng(0).integers(1, 4, len(weights))


def _run_expanded(formula: Formula, factor: Factor, rows: Rows) -> Evaluated:
    repeats = np.round(rows.weights).astype(np.int64)
    if repeats.min() < 1 or not np.allclose(repeats, rows.weights, rtol=0, atol=1e-6):
        problem = "the pairs' values change in time"
    elif repeats.sum() > _MAX_EXPANDED_ROWS:
        problem = f"there are {repeats.sum():,} pairs"
    else:
        copies = np.repeat(np.arange(len(repeats)), repeats)
        expanded = run(formula, factor, rows.take(copies, np.ones(len(copies))))
        result = expanded[np.cumsum(repeats) - 1]
        if result[copies].agrees_with(expanded):
            return result
        problem = "it gives equal pairs different values"
    raise InputError(
        f"{factor.name!r} in the formula depends on the whole table of pairs, and {problem}. "
        "Compute it as a column of nodes or dyads, or give its cut points or knots as numbers."
    )
