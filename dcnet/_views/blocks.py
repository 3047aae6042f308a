"""The groups of a node attribute, and the table of their mixing."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, first_few, suggestion
from dcnet._base.groups import Groups
from dcnet._base.timeline import row_codes
from dcnet._inference.mixing import Blocks, Mixing
from dcnet._record.description import Description
from dcnet._views.frames import interval_columns

_MAX_LEVELS, _MAX_SUMMARY_LEVELS = 40, 12
_MISSING = "(missing)"


def blocks_of(description: Description, attribute: str) -> tuple[Blocks, list[list[object]]]:
    """The blocks of an attribute, and the levels of the senders and of the receivers."""
    columns = description.node_columns
    if not isinstance(attribute, str) or attribute not in columns:
        raise InputError(
            f"{attribute!r} is no column of nodes with few levels.{suggestion(attribute, columns)} "
            f"Use one of {first_few(list(columns), 10) or 'them'}, or add it to nodes."
        )
    if attribute in description.changing:
        raise InputError(
            f"{attribute!r} changes in time for some nodes, and mixing() needs fixed groups. Add a "
            "column with each node's usual group, or read the coefficients of its terms."
        )
    values, n_senders = pd.Series(np.asarray(columns[attribute], object)), len(description.nodes(0))
    groups, levels = [], []
    for own in (
        [values] * 2 if description.options.one_mode else [values[:n_senders], values[n_senders:]]
    ):
        codes, found = pd.factorize(own, sort=True)
        if len(found) > _MAX_LEVELS:
            raise InputError(
                f"{attribute!r} has {len(found):,} levels, and mixing() takes at most "
                f"{_MAX_LEVELS}. Merge them, or bin the numbers with pd.cut."
            )
        levels.append([*found, *[_MISSING] * bool((codes < 0).any())])
        groups.append(Groups(codes % len(levels[-1]), len(levels[-1])))
    kept = np.array([attribute not in used for used in description.terms.attributes], dtype=bool)
    return Blocks(groups[0], groups[1], kept), levels


def crossed_attributes(description: Description) -> list[str]:
    """The fixed attributes with few levels that the formula crosses with themselves."""
    used = {
        description.terms.attributes[cross.interactions[0]] for cross in description.terms.crosses
    }
    return [
        name
        for name, values in description.node_columns.items()
        if (name,) in used
        and name not in description.changing
        and pd.Series(values).nunique() <= _MAX_SUMMARY_LEVELS
    ]


def crossed_levels(description: Description, side: int) -> Array:
    """Number a side's nodes by their fixed attributes in the formula's crosses.

    A cross leaves the level of each group to its reference, so groups cannot be compared.
    """
    terms, n = description.terms, len(description.nodes(side))
    used = {x for cross in terms.crosses for x in terms.attributes[cross.interactions[0]]}
    names = sorted(used & description.node_columns.keys() - set(description.changing))
    own = slice(-n, None) if side else slice(n)
    columns = [pd.factorize(description.node_columns[name][own])[0] for name in names]
    return row_codes(columns, n)[0]


def mixing_frame(
    found: Mixing, levels: list[list[object]], times: pd.Index | None, alpha: float
) -> pd.DataFrame:
    """A row for each block, at each of the times or pooled."""
    names = ["sender", "receiver"] if times is None else ["time", "sender", "receiver"]
    index = pd.MultiIndex.from_product(levels if times is None else [times, *levels], names=names)
    columns = interval_columns(found.estimate, found.std_err, found.df, alpha) | {
        "ratio": np.exp(found.estimate),
        "n_eff": found.n_eff,
        "df": found.df,
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
