"""The cells of a ``c_i:c_j`` term, reference level included, as combinations of its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._data.network import Options
from dcnet._formula.coding import Column
from dcnet._formula.expressions import Evaluated
from dcnet._formula.parse import Formula


@dataclass(frozen=True)
class Cross:
    """Up to node effects, the indicator of cell k is ``directions[k]`` times the `columns`.

    `columns` are positions among the terms: the `interactions`, and any main effects that the
    node effects leave. A cell that is a column has that column's name.
    """

    columns: tuple[int, ...]
    interactions: tuple[int, ...]
    names: tuple[str, ...]
    directions: Array


def find_crosses(
    formula: Formula,
    factors: Sequence[Evaluated],
    columns: Sequence[Column],
    weights: Array,
    options: Options,
) -> tuple[Cross, ...]:
    """The crosses among the identified columns. `weights` counts the pairs behind each row."""
    crosses = []
    for term in formula.terms:
        by_side = {frozenset(formula.sources([k])): k for k in term if factors[k].levels}
        sides = [by_side.get(frozenset([side]), -1) for side in ("sender", "receiver")]
        if len(term) == 2 and min(sides) >= 0:
            crosses.append(_cross(formula, factors, columns, weights, options, *sides))
    return tuple(cross for cross in crosses if cross.interactions)


def _cross(
    formula: Formula,
    factors: Sequence[Evaluated],
    columns: Sequence[Column],
    weights: Array,
    options: Options,
    sender: int,
    receiver: int,
) -> Cross:
    levels = [[str(level) for level in factors[k].levels or ()] for k in (sender, receiver)]
    size = len(levels[1])
    codes = factors[sender].data.astype(np.int64) * size + factors[receiver].data
    a, b = np.divmod(np.flatnonzero(np.bincount(codes, weights)), size)
    table = list(factors)
    table[sender] = replace(table[sender], data=a)
    table[receiver] = replace(table[receiver], data=b)
    used = [[{part[0] for part in parts} for parts in column.products] for column in columns]
    own = [k for k, sets in enumerate(used) if set.union(*sets) <= {sender, receiver}]
    regressors = [columns[k].values(table) for k in own] + [np.ones(len(a))]
    for side, marks, names in zip(("sender", "receiver"), (a, b), levels, strict=True):
        if options.effects in ("both", side):
            regressors += list(np.eye(len(names))[:, marks])
    cells = np.flatnonzero((a <= b) | (not options.undirected))
    indicators = (a[:, None] == a[cells]) & (b[:, None] == b[cells])
    if options.undirected:
        indicators |= (b[:, None] == a[cells]) & (a[:, None] == b[cells])
    directions = np.linalg.lstsq(np.transpose(regressors), indicators * 1.0, rcond=None)[0]
    known = {columns[k].cell: columns[k].name for k in own if columns[k].cell}
    if options.undirected:
        known |= {(cell[1], cell[0]): name for cell, name in known.items() if cell}
    first, second = (formula.factors[k].name for k in (sender, receiver))
    labels = [(levels[0][a[k]], levels[1][b[k]]) for k in cells]
    return Cross(
        tuple(own),
        tuple(k for k in own if len(used[k][0]) == 2),
        tuple(known.get(cell, f"{first}[{cell[0]}]:{second}[{cell[1]}]") for cell in labels),
        directions[: len(own)].T.round(12),
    )
