"""From a table of groups' members to a row for each of their pairs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, counted, first_few
from dcnet._base.memory import require_memory
from dcnet._base.timeline import starts_run
from dcnet._data.meaning import Ledger
from dcnet._data.network import EventLog, Options, pair_keys
from dcnet._data.selection import Selector
from dcnet._time.dates import TimeCode
from dcnet._values.columns import column, missing_error, require_name, unusable
from dcnet._values.frames import require_frame
from dcnet._values.ids import absent_ids, find_ids, gather_ids

# What a model and its first fit take at their peak, with a few terms.
_BYTES_A_PAIR = 400
_MANY_PAIRS = 1000


@dataclass(frozen=True)
class Pairs:
    """The pairs as a table of events, those `chosen` by the subset, and what making them lost.

    `source` names the column of their ids. If `fractional`, a group's pairs share one event.
    The members' columns that are `varying` within groups have no value for a pair.
    """

    events: pd.DataFrame
    chosen: Array
    ledger: Ledger
    source: str
    fractional: bool
    varying: set[Any]

    def check_marks(self, weight: Any, where: str | None) -> None:
        """Refuse a history term that reads a column of single members."""
        words = re.findall(r"""'[^']*'|"[^"]*"|@?\w+""", where or "")
        if names := [name for name in (weight, *words) if name in self.varying]:
            raise InputError(
                f"Column {names[0]!r} of members has no single value in each group, so a history "
                "term's where= or weight= cannot read it. Use a column of the groups."
            )


def id_codes(ids: pd.Series) -> Array:
    """Number ids in their sorted order, with -1 for a missing one."""
    return find_ids(ids, gather_ids([ids]))


def _mixed(group: Array, values: Any) -> Array:
    """Mark the rows whose value differs from another's in their group."""
    codes, of_group = pd.factorize(values)[0], np.zeros(group.max(initial=0) + 1, dtype=np.int64)
    of_group[group] = codes
    return codes != of_group[group]


def require_one_time(ids: pd.Series, group: Array, times: Any) -> None:
    """Refuse groups, with these ids and codes, whose rows differ in time."""
    if len(names := ids[_mixed(group, times)].unique()):
        raise InputError(
            f"A group happens at one time, but column {ids.name!r} has "
            f"{counted(len(names), 'group')} with several: {first_few(names)}. Correct the times, "
            "or give each meeting an id of its own."
        )


def as_shares(log: EventLog, group: Array, chosen: Array, options: Options) -> Array:
    """Divide a group's count among its pairs that can be modelled, in the subset or outside it."""
    stays = options.has_pairs(log.sender, log.receiver)
    keys = 2 * group + chosen
    return log.weighted(1 / np.maximum(np.bincount(keys, stays), 1)[keys])


def in_groups(log: EventLog, group: Array, n_receivers: int, options: Options) -> EventLog:
    """Sort events by time, group and dyad. Groups rank by their events, so ids play no part."""
    pairs = pair_keys(log.sender, log.receiver, n_receivers, options.undirected)
    dyads = pair_keys(log.sender, log.receiver, n_receivers, options.one_mode)
    counts, content = log.weighted(np.ones(len(log))), np.zeros(group.max() + 1, dtype=np.uint64)
    np.add.at(content, group, pd.util.hash_array(pairs + 1) * (pd.util.hash_array(counts) | 1))
    order = np.lexsort((pairs, dyads, group, content[group], log.time))
    return replace(log[order], group=np.cumsum(starts_run(group[order])) - 1)


def _one_a_row(table: pd.DataFrame, group: Any, member: Any) -> tuple[pd.DataFrame, Array]:
    """Give each item of a list its row and `position`. With that comes each row's origin."""
    origin = np.arange(len(table))
    is_open = (
        member in table.columns and table[member].ndim == 1 and table[member].dtype.kind == "O"
    )
    if not (is_open and any(map(pd.api.types.is_list_like, table[member]))):
        return table, origin
    if group == "group" and group not in table.columns:
        table = table.assign(group=table.index.to_flat_index() if table.index.is_unique else origin)
    items = table[member].set_axis(origin).explode()
    table = table.iloc[origin := items.index.to_numpy()].copy(deep=False)
    table[member] = items.infer_objects().array
    if "position" not in table.columns:
        table["position"] = items.groupby(level=0).cumcount().to_numpy() + 1
    return table, origin


def _group_columns(table: pd.DataFrame, group: Array, senders: Array) -> dict[Any, Any]:
    """For each pair, the columns that have one value in each group."""
    found = {}
    for name, values in table.loc[:, ~table.columns.duplicated(keep=False)].items():
        try:
            if _mixed(group, values).any():
                continue
        except TypeError:  # lists, such as keywords
            continue
        # Objects are shared, where Arrow would copy a long text for each pair.
        is_text = isinstance(values.dtype, pd.StringDtype)
        found[name] = _taken(values.astype(object) if is_text else values, senders)
    return found


def _taken(values: pd.Series, rows: Array) -> pd.Series:
    return values.iloc[rows].reset_index(drop=True)


def _pair_rows(
    ids: pd.Series, group: Array, leads: Array | None, fractional: bool, notes: list[str]
) -> tuple[Array, Array]:
    """The two rows of each pair, in a table sorted by group. `ids` name the groups."""
    rows, first = np.arange(len(group)), np.flatnonzero(starts_run(group))
    sizes, names = np.bincount(group), ids.to_numpy()[first]
    n_leads = np.ones(len(sizes)) if leads is None else np.bincount(group, leads)
    for odd, note in (
        (sizes == 1, "Left out {} of one member ({})."),
        ((sizes > 1) & (n_leads == 0), "Left out {} with no lead ({})."),
        (n_leads > 1, "In {} with several leads ({}), each sends to all other members."),
    ):
        if odd.any():
            notes.append(note.format(counted(odd.sum(), "group"), first_few(names[odd])))
    place = rows - first[group]
    n_partners = place if leads is None else (sizes[group] - 1) * leads
    if not (total := int(n_partners.sum())):
        raise InputError(
            f"No group makes a pair. {' '.join(notes)} Check group=, member= and lead=, and split "
            'text such as "A; B" into lists with .str.split("; ").'
        )
    n_pairs = np.bincount(group, n_partners)
    k = n_pairs.argmax()
    largest = (
        f"Group {first_few(names[k : k + 1])} has {sizes[k]:,} members, and makes "
        f"{n_pairs[k] / total:.0%} of the pairs."
    )
    remedy = "Remove the largest groups from members" + ", or pass lead=" * (leads is None)
    require_memory(total * _BYTES_A_PAIR, f"A fit of {total:,} pairs", f"{largest} {remedy}.")
    if n_pairs[k] > max(total / 2, _MANY_PAIRS) and not fractional:
        notes.append(f'{largest} With weights="fractional" it would not outweigh the others.')
    own = np.repeat(rows, n_partners)
    other = np.arange(total) - (np.cumsum(n_partners) - n_partners - first[group])[own]
    return (other, own) if leads is None else (own, other + (other >= own))


def read_members(
    members: Any,
    names: tuple[Any, Any, Any],
    lead: Any,
    subset: Any,
    fractional: bool,
    keywords: Mapping[str, Any],
    scope: Mapping[str, Any],
) -> Pairs:
    """`names` are the group, member and time columns, and `keywords` those of `from_formula`."""
    roles = dict(zip(("group", "member", "time"), names, strict=True))
    for keyword, name in roles.items():
        require_name(keyword, name)
    given = require_frame(members, "members")
    table, origin = _one_a_row(given, *names[:2])
    ids, member, time = (column(table, name, "members", keyword) for keyword, name in roles.items())
    if len(set(names)) < 3:
        raise InputError(f"group, member and time must be three columns; got {names}.")
    code = TimeCode(keywords["time_format"], keywords["time_unit"])

    def marked(choice: Any, keyword: str) -> Array:
        if isinstance(choice, str):
            return Selector(table, names[2], code, scope).matching(choice, keyword)
        rows = Selector(given, names[2], code, scope).positions(choice, keyword)
        if (uses := np.bincount(rows, minlength=len(given))).max(initial=0) > 1:
            raise InputError(f"{keyword} names some rows of members twice. Pass a mask or a query.")
        return uses[origin] > 0

    chosen = np.ones(len(table), dtype=bool) if subset is None else marked(subset, "subset")
    ledger = Ledger(rows={"members": len(table)})
    gaps = absent_ids(ids), absent_ids(member), unusable(time)
    for name, gap in zip(names, gaps, strict=True):
        if keywords["missing"] == "raise" and (gap & chosen).any():
            raise missing_error(name, "members", table.index[gap & chosen])
    if (lost := np.logical_or.reduce(gaps)).any():
        ledger.notes.append(f"Dropped {counted(lost.sum(), 'row')} of members with missing values.")
    rows = np.flatnonzero(~lost)
    if len(rows) == 0:
        raise InputError("members has no complete row. Give each a group, a member and a time.")
    group = id_codes(ids.iloc[rows])
    order = np.lexsort((id_codes(member.iloc[rows]), group))
    rows, group = rows[order], np.cumsum(starts_run(group[order])) - 1
    require_one_time(ids := ids.iloc[rows], group, time.iloc[rows])
    leads = None if lead is None else marked(lead, "lead")[rows]
    i, j = _pair_rows(ids, group, leads, fractional, ledger.notes)
    columns = _group_columns(table.iloc[rows], group, i) | {names[0]: _taken(ids, i)}
    counts = keywords["counts"]
    if counts is not None and not (pd.api.types.is_hashable(counts) and counts in columns):
        raise InputError("counts must name a column of members that has one value in each group.")
    i, j = rows[i], rows[j]
    columns |= {keywords["sender"]: _taken(member, i), keywords["receiver"]: _taken(member, j)}
    events, source = pd.DataFrame(columns, copy=False), f"Column {names[1]!r} of members"
    return Pairs(events, chosen[i] & chosen[j], ledger, source, fractional, {*table} - {*columns})
