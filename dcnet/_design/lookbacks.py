"""Setting up the history terms of a formula on a network."""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError
from dcnet._base.timeline import distinct
from dcnet._data.network import Network
from dcnet._formula.expressions import Rows, run
from dcnet._formula.parse import Factor, Formula
from dcnet._history.counts import Lookback, Steps, history_steps, source_of
from dcnet._history.decay import find_ages, find_levels
from dcnet._time.clock import Clock
from dcnet._values.columns import fingerprint

_TRIAL_COUNTS = 2.0 ** np.arange(-30, 4)
_MOST_JUMPS = 1000


def in_own_units(formula: Formula, clock: Clock) -> Formula:
    """Let the formula see the time since an event in the units of the times, and not in steps."""
    if clock.step is None:
        return formula
    # As a fraction, three steps of 0.1 are exactly 0.3.
    length = Fraction(clock.step.length).limit_denominator(10**9) or Fraction(clock.step.length)
    factors = formula.factors
    for read in (f"_v[{k}]" for k, term in enumerate(formula.variables) if term.grows):
        scaled = f"({read} * {float(length.numerator)} / {float(length.denominator)})"
        factors = tuple(replace(x, code=x.code.replace(read, scaled)) for x in factors)
    return replace(formula, factors=factors)


def history_terms(
    network: Network, formula: Formula
) -> tuple[dict[int, Lookback], dict[int, Steps], float]:
    """Each history term's look-back and counts, and when the last of them has a complete past."""
    widths, history, complete = {}, {}, -np.inf
    for k, term in enumerate(formula.variables):
        if term.source != "history":
            continue
        log = source_of(term, (network.earlier, network.events), network.marked)
        if len(log) == 0:
            raise InputError(
                f"No event feeds {term.name}() with weight={term.weight!r} and "
                f"where={term.where!r}. Check them against the events' values."
            )
        widths[k] = Lookback.of(term, network.labels.clock, network.window)
        history[k] = history_steps(log, term.name, widths[k], network.shape[1], network.options)
        if widths[k].half_life is not None:
            size = np.median(log.weighted(np.ones(len(log))))
            levels = find_levels(_transform(network, formula, k), size, history[k].value.max())
            widths[k] = replace(widths[k], levels=levels)
        elif term.grows:
            widths[k] = replace(widths[k], levels=_age_levels(network, formula, k, history[k]))
        history[k] = replace(history[k], lookback=widths[k])
        first = min(log.time[0], network.marked.log.time[0] if network.marked else np.inf)
        complete = max(complete, float(first) - 0.5 * network.axis.stepped + widths[k].memory)
    return widths, history, complete


def _age_levels(network: Network, formula: Formula, position: int, steps: Steps) -> Array:
    """The ages at which pieces end. The last is older than any can be."""
    stepped, times = steps.lookback.stepped, np.append(steps.timeline.start, network.window)
    times = distinct(np.append(times, network.events.time))
    youngest = max(np.diff(times).min() / 16, 64 * np.spacing(np.abs(times).max()))
    youngest, oldest = 1 if stepped else youngest, 1.01 * np.ptp(times) + stepped
    transform = _transform(network, formula, position)
    smooth, jumps = find_ages(transform, youngest, oldest, stepped)
    if len(jumps) > _MOST_JUMPS:
        raise InputError(
            f"The formula jumps at over {_MOST_JUMPS:,} values of "
            f"{formula.variables[position].name}(). Use fewer bins, or a smooth transform."
        )
    levels = np.concatenate([smooth, jumps, [oldest + stepped]])
    if stepped:  # a level is the first age of its piece, and a step at a jump stands alone
        levels = np.append(np.ceil(levels), np.floor(jumps) + 1)
    return distinct(levels[levels > stepped])


def _is_bare_age(formula: Formula, code: str) -> bool:
    found = re.fullmatch(r"_v\[(\d+)\]( \* [\d.]+ / [\d.]+)?", code)
    return found is not None and formula.variables[int(found[1])].grows


def _parts_alone(formula: Formula, node: ast.AST, position: int) -> Iterator[str]:
    """The largest parts of an expression that read this age and no other variable."""
    read = set(re.findall(r"_v\[(\d+)\]", code := ast.unparse(node)))
    if read == {str(position)} and isinstance(node, ast.expr):
        yield code
    elif str(position) in read:
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else [node]
        if all(_is_bare_age(formula, ast.unparse(side)) for side in sides):
            return  # two ages keep their order between events
        for child in ast.iter_child_nodes(node):
            yield from _parts_alone(formula, child, position)


def _transform(network: Network, formula: Formula, position: int) -> Callable[[Array], Array]:
    """What the formula makes of one count, for a pair with the tables' first values."""
    tables = {"sender": network.senders, "receiver": network.receivers, "dyad": network.dyads}

    def values(k: int, counts: Array) -> Any:
        source, name = formula.variables[k][:2]
        if (table := tables.get(source)) is None:
            blank = np.inf if formula.variables[k].grows else 0.0
            return counts if k == position else np.full(len(counts), blank)
        return table.values[name][np.zeros(len(counts), dtype=np.int64)]

    def columns(factor: Factor, counts: Array) -> Array:
        rows = Rows({k: values(k, counts) for k in factor.variables}, np.ones(len(counts)))
        found = run(formula, factor, rows)
        if found.levels is None:
            return np.nan_to_num(found.data, posinf=0, neginf=0)
        return np.append(fingerprint([str(x) for x in found.levels]), 0.0)[found.data, None]

    def is_pointwise(factor: Factor) -> bool:
        try:
            whole, half = columns(factor, trials), columns(factor, trials[:-3])
        except InputError:
            return False
        return np.array_equal(whole[:-3], half) and (grows or bool(np.ptp(whole, axis=0).any()))

    grows = formula.variables[position].grows
    trials = _TRIAL_COUNTS * (np.ptp(network.window) if grows else 1)
    factors = [factor for factor in formula.factors if position in factor.variables]
    # Another variable's first value must not hide the edge of a bin.
    parts = [
        replace(factor, code=code)
        for factor in factors
        if grows and len(factor.variables) > 1
        for code in _parts_alone(formula, ast.parse(factor.code), position)
    ]
    plain = [*factors, *(x for x in parts if not _is_bare_age(formula, x.code))]
    plain = list(filter(is_pointwise, plain))

    def transform(counts: Array) -> Array:
        found = [columns(factor, counts) for factor in plain]
        if len(plain) < len(factors + parts):
            # These stand in for any other factor, as they need more levels than most.
            found.append((np.log if grows else np.sqrt)(counts)[:, None])
        return np.hstack(found)

    return transform
