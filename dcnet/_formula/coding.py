"""From evaluated factors to named columns, with patsy's contrasts."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import patsy

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, first_few
from dcnet._formula.expressions import Evaluated
from dcnet._formula.parse import Formula

# A factor, with its column (numbers) or its value for each level (categories).
Part = tuple[int, Any]

_ONE_SIDED = [{"sender"}, {"receiver"}]


@dataclass(frozen=True)
class Column:
    """A sum of products of factors.

    `cell` is (sender level, receiver level) for a column of a term like ``c_i:c_j``. A `margin`
    is a main effect of such a term.
    """

    name: str
    term: str
    products: tuple[tuple[Part, ...], ...]
    cell: tuple[str, str] | None = None
    margin: bool = False

    @property
    def factors(self) -> list[int]:
        return [position for parts in self.products for position, _ in parts]

    def values(self, factors: Sequence[Evaluated]) -> Array:
        """Evaluate the column."""

        def part(position: int, selector: Any) -> Array:
            data = factors[position].data
            return selector[data] if np.ndim(selector) else data[:, selector]

        products = (reduce(np.multiply, itertools.starmap(part, own)) for own in self.products)
        return reduce(np.add, products)


class _Sample:
    """A patsy factor with one row, from which patsy learns the factor's kind and levels."""

    origin = None

    def __init__(self, position: int, name: str, evaluated: Evaluated) -> None:
        self.position, self._name, self.evaluated = position, name, evaluated

    def name(self) -> str:
        return self._name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        levels = self.evaluated.levels
        if levels is None:
            return self.evaluated.data[:1]
        return patsy.builtins.C([levels[0]], self.evaluated.contrast, list(levels))


def _absorbed(effects: str) -> set[str]:
    return {"sender", "receiver"} if effects == "both" else {effects}


def margins_of(formula: Formula, levels: Sequence[Any], effects: str) -> list[tuple[int, ...]]:
    """The one-sided terms that remain when an interaction loses a categorical factor.

    Those of a cross of categories always count, so that its contrasts keep their names and
    their meaning under any node effects. Others count only if they are absorbed.
    """
    margins = {}
    for term in formula.terms:
        categorical = [position for position in term if levels[position] is not None]
        is_cross = all(k in categorical and formula.sources([k]) in _ONE_SIDED for k in term)
        for position in categorical[::-1]:
            rest = tuple(other for other in term if other != position)
            sources = formula.sources(rest)
            is_margin = sources in _ONE_SIDED and sources != formula.sources(term)
            if is_margin and (is_cross or sources <= _absorbed(effects)):
                margins[frozenset(rest)] = rest
    return list(margins.values())


def code_columns(
    formula: Formula, factors: Sequence[Evaluated], effects: str
) -> tuple[list[Column], dict[str, str]]:
    """The formula's columns, and the reference level of each categorical factor that has one.

    The intercept and the main effects that node effects absorb shape the contrasts, as if they
    had been typed, and are then left out.
    """
    absorbed = _absorbed(effects)
    margins = margins_of(formula, [factor.levels for factor in factors], effects)
    typed = {frozenset(term) for term in formula.terms}
    implied = [term for term in margins if frozenset(term) not in typed]
    samples = [_Sample(k, factor.name, factors[k]) for k, factor in enumerate(formula.factors)]
    terms = [patsy.Term([samples[k] for k in term]) for term in [(), *implied, *formula.terms]]
    try:
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, ValueError, TypeError, AssertionError, IndexError) as error:
        levels = "; ".join(
            f"{s.name()}: {first_few(s.evaluated.levels)}" for s in samples if s.evaluated.levels
        )
        raise InputError(
            f"The formula's contrasts cannot be built: {getattr(error, 'message', error)}. "
            f"Choose among the levels in use ({levels})."
        ) from None
    columns: list[Column] = []
    references: dict[str, str] = {}
    for term, subterms in info.term_codings.items():
        members = frozenset(sample.position for sample in term.factors)
        if not members or (members not in typed and formula.sources(tuple(members)) <= absorbed):
            continue
        names = iter(info.column_names[info.term_slices[term]])
        is_margin = any(members == frozenset(margin) for margin in margins)
        if not any(subterm.num_columns for subterm in subterms):
            raise InputError(
                f"{term.name()!r} in the formula has no contrast to estimate: a factor has one "
                "level only. Remove the term, or check its column."
            )
        for subterm in subterms:
            choices = [_choices(sample, subterm, references) for sample in subterm.factors]
            for backwards in itertools.product(*choices[::-1]):  # patsy varies the first fastest
                chosen = backwards[::-1]
                parts = tuple(part for part, _ in chosen)
                by_side = {frozenset(formula.sources([part[0]])): level for part, level in chosen}
                cell: Any = tuple(by_side.get(frozenset([side])) for side in ("sender", "receiver"))
                cell = cell if len(chosen) == 2 and None not in cell else None
                columns.append(Column(next(names), term.name(), (parts,), cell, is_margin))
    return columns, references


def _choices(
    sample: _Sample, subterm: Any, references: dict[str, str]
) -> list[tuple[Part, str | None]]:
    """A factor's columns in a subterm, each with the level that it marks."""
    levels = sample.evaluated.levels
    if levels is None:
        return [((sample.position, k), None) for k in range(sample.evaluated.data.shape[1])]
    matrix = subterm.contrast_matrices[sample].matrix
    if len(matrix) != len(levels):
        raise InputError(
            f"The contrast matrix of {sample.name()!r} has {len(matrix)} rows. Give it one for "
            f"each of the levels {first_few(levels)}."
        )
    left_out = np.flatnonzero(~matrix.any(axis=1))
    if len(left_out) == 1 and levels != (False, True):
        references[sample.name()] = str(levels[left_out[0]])
    choices: list[tuple[Part, str | None]] = []
    for contrast in matrix.T:
        level = str(levels[contrast.argmax()]) if np.count_nonzero(contrast) == 1 else None
        choices.append(((sample.position, np.ascontiguousarray(contrast)), level))
    return choices


def pool_orders(columns: list[Column], factors: Sequence[Evaluated], mirror: Array) -> list[Column]:
    """For an undirected network, join the columns that are each other's mirror image.

    `mirror` gives, for each of the first rows, the row with the two nodes exchanged.
    """
    values = [column.values(factors)[: len(mirror)] for column in columns]

    def mirrored(first: int, second: int) -> bool:
        one, other = columns[first], columns[second]
        if one.term != other.term and not (one.margin and other.margin):
            return False
        slack = 1e-10 * np.ptp(values[first]) + 1e-14 * np.abs(values[first]).max()
        return bool(np.abs(values[first] - values[second][mirror]).max() <= slack)

    pooled: list[Column] = []
    open_columns = list(range(len(columns)))
    while open_columns:
        k = open_columns.pop()
        column = columns[k]
        if not mirrored(k, k):
            twin = next((m for m in reversed(open_columns) if mirrored(k, m)), None)
            if twin is None:
                raise InputError(
                    f"{column.term!r} in the formula changes when the two nodes swap places, but "
                    "the network is undirected. Use a symmetric term, such as same(x), "
                    "absdiff(x), x_i:x_j or I(x_i + x_j)."
                )
            open_columns.remove(twin)
            other = columns[twin]
            name = column.name if other.term == column.term else f"{other.name} + {column.name}"
            column = replace(column, name=name, products=column.products + other.products)
        pooled.append(column)
    return pooled[::-1]
