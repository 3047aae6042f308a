"""Telling which columns of a file with no header hold the nodes and the time."""

import sys

import pandas as pd

from dcnet._base.errors import InputError, first_few

_ROLES = {
    "events": ("sender", "receiver", "time"),
    "nodes": ("node",),
    "dyads": ("sender", "receiver"),
}


def with_roles(table: pd.DataFrame, path: str, kind: str, names: dict[str, str]) -> pd.DataFrame:
    """Name the columns that the model needs, and say so. An option may give a column's number."""
    if list(table.columns) != [f"column_{k + 1}" for k in range(table.shape[1])] or table.empty:
        return table
    roles = _ROLES[kind]
    given = {role: f"column_{names[role].removeprefix('column_')}" for role in roles}
    taken = {role: name for role, name in given.items() if name in table}
    if len(taken) < len(roles):
        order = _event_columns(table) if kind == "events" else list(table.columns)
        guessed = dict(zip(roles, order, strict=False))
        taken = guessed | taken
    if len({*taken.values()}) < len(roles):
        flag = "--names" if kind == "events" else f"--{kind}-names"
        raise InputError(
            f"{path} has no header, and its columns do not show their roles. Its first row is "
            f"{first_few(table.iloc[0].tolist(), 8)}. Name each, as in {flag} {','.join(roles)}."
        )
    listed = ", ".join(f"{name.replace('_', ' ')} as {role}" for role, name in taken.items())
    print(f"dcnet: {path} has no header. Took {listed}.", file=sys.stderr)
    return table.rename(columns={name: names[role] for role, name in taken.items()})


def _event_columns(table: pd.DataFrame) -> list[str]:
    """The layouts of SNAP (i j t), KONECT (i j weight t) and SocioPatterns (t i j ...)."""
    columns = list(table.columns)
    if len(columns) < 3:
        return []
    first, second, third = ({*table[name]} for name in columns[:3])

    def overlap(left: set[object], right: set[object]) -> float:
        return len(left & right) / len(left | right)

    leading, later = overlap(first, second), overlap(second, third)
    if later > 2 * leading and table[columns[0]].is_monotonic_increasing:
        return [columns[1], columns[2], columns[0]]
    if leading <= later or len(columns) > 4:
        return []
    return (
        columns
        if len(columns) == 3
        else [*columns[:2], columns[3]] * (table[columns[3]].nunique() > len(third))
    )
