"""Whether popularity and activity only add a part for each node to the covariates."""

import ast
import re
from collections.abc import Iterator

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._data.network import Network
from dcnet._formula.expressions import Rows, run
from dcnet._formula.parse import Factor, Formula
from dcnet._history.counts import Steps

_READ = re.compile(r"_v\[(\d+)\]")
_TRIAL_SHARES = 2.0 ** np.arange(-12, 1)


def degrees_add_up(network: Network, formula: Formula, history: dict[int, Steps]) -> bool:
    """Whether each term that reads a node's history is a sender's part plus a receiver's.

    Each part must read that history alone, and treat each node alone.
    """
    sides = {k: steps.side for k, steps in history.items() if steps.side is not None}
    reading = {k for k, factor in enumerate(formula.factors) if sides.keys() & factor.variables}
    for term in (term for term in formula.terms if reading.intersection(term)):
        read = {sides.get(k) for factor in term for k in formula.factors[factor].variables}
        if None in read or (len(read) > 1 and len(term) > 1):
            return False
    events = network.events
    keys = events.sender * network.shape[1] + events.receiver
    counts = {k: history[k].at(keys, events.time) for k in sides}
    return bool(reading) and all(
        _is_sum(formula, factor, sides, network.options.undirected)
        and _passes_trials(formula, factor, sides, counts)
        for factor in (formula.factors[k] for k in reading)
    )


def _summands(node: ast.expr) -> Iterator[str]:
    """The code of the parts that an expression adds up."""
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            yield from _summands(inner)
        case ast.BinOp(left, ast.Add(), right):
            yield from (*_summands(left), *_summands(right))
        case ast.BinOp(left, ast.Sub(), right):
            yield from (*_summands(left), *(f"-({x})" for x in _summands(right)))
        case ast.BinOp(inner, ast.Mult() | ast.Div(), ast.Constant() as number) | ast.BinOp(
            ast.Constant() as number, ast.Mult(), inner
        ):
            yield from (
                f"({x}) {type(node.op).__name__} {number.value!r}" for x in _summands(inner)
            )
        case _:
            yield ast.unparse(node)


def _is_sum(formula: Formula, factor: Factor, sides: dict[int, int], undirected: bool) -> bool:
    """Whether no summand reads both sides; and without direction, both sides' are alike."""

    def unsided(read: re.Match[str]) -> str:
        return repr(formula.variables[int(read[1])]._replace(name=""))

    parts: tuple[list[str], list[str]] = [], []
    for code in _summands(ast.parse(factor.code, mode="eval").body):
        if len(read := {sides[int(k)] for k in _READ.findall(code)}) > 1:
            return False
        for side in read:
            parts[side].append(_READ.sub(unsided, code))
    return not undirected or sorted(parts[0]) == sorted(parts[1])


def _passes_trials(
    formula: Formula, factor: Factor, sides: dict[int, int], counts: dict[int, Array]
) -> bool:
    """Whether the factor learns nothing, knows counts of zero, and adds up as numbers do."""

    def values(own: dict[int, Array]) -> Array:
        found = run(formula, factor, Rows(own, np.ones(len(own[factor.variables[0]]))))
        if found.levels is None:
            return found.data
        return np.array([*map(str, found.levels), None], dtype=object)[found.data]

    def agree(first: Array, second: Array) -> bool:
        if first.dtype == object or first.shape != second.shape:
            return np.array_equal(first, second)
        return np.allclose(first, second, 1e-9, 1e-12, equal_nan=True)

    trials = {
        k: np.concatenate([[0], counts[k].max() * _TRIAL_SHARES, counts[k]])
        for k in factor.variables
    }
    n_trials, read = len(_TRIAL_SHARES) + 1, {sides[k] for k in factor.variables}
    try:
        whole = values(trials)
        for rows in (slice(0, n_trials - 3), slice(n_trials - 3, n_trials)):
            if not (
                factor.row_wise
                or agree(values({k: x[rows] for k, x in trials.items()}), whole[rows])
            ):
                return False
        if whole.dtype == object:  # a level that only zero has would be a column of its own
            return len(read) == 1 and whole[0] is not None and whole[0] in whole[n_trials:]
        alone = [values({k: x * (sides[k] == side) for k, x in trials.items()}) for side in (0, 1)]
    except InputError:
        return False
    return bool(np.isfinite(whole[0]).all()) and agree(alone[0] + alone[1], whole + whole[0])
