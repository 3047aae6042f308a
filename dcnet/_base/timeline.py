"""Rows that each hold for one key, a node or a pair, over a span of time."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.aliases import Array


def expand_ranges(first: Array, stop: Array) -> tuple[Array, Array]:
    """List every index of the ranges [first, stop), with the number of its range."""
    lengths = np.maximum(stop - first, 0)
    owner = np.repeat(np.arange(len(first)), lengths)
    return owner, np.arange(len(owner)) + (first - np.cumsum(lengths) + lengths)[owner]


def distinct(values: Array) -> Array:
    """The sorted distinct values. Sorting is far faster than the hashing in `np.unique`."""
    ordered = values if (values[1:] >= values[:-1]).all() else np.sort(values)
    return ordered[starts_run(ordered)]


def order_of(keys: Array) -> Array:
    """The stable order of whole numbers from zero. Sorting them packed is twice as quick."""
    bits = len(keys).bit_length()
    if len(keys) == 0 or int(keys.max()) >> 62 - bits:
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64) << bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def order_by(keys: Array, times: Array) -> Array:
    """The order by whole-number keys and then by time. One packed sort is far quicker than two."""
    if len(keys) == 0 or int(keys.max()) >= 2**62 // len(keys):
        return np.lexsort((times, keys))
    by_time = np.argsort(times)
    return by_time[np.sort(keys[by_time] * len(keys) + np.arange(len(keys))) % len(keys)]


def row_codes(columns: Iterable[Any], length: int) -> tuple[Array, Array]:
    """Number the distinct rows in order of appearance, and find the first row of each."""
    codes = np.zeros(length, dtype=np.int64)
    for values in columns:
        own, levels = pd.factorize(values)
        codes = pd.factorize(codes * len(levels) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def starts_run(*columns: Array) -> Array:
    """Mark the rows that differ from the one before in any column."""
    new = np.zeros(len(columns[0]), dtype=bool)
    new[:1] = True
    for values in columns:
        new[1:] |= values[1:] != values[:-1]
    return new


def snapped(times: Array, ordered: Array) -> Array:
    """Move times that miss a sorted one by rounding alone onto it, so that ties stay ties."""
    slack = 8 * np.spacing(max(abs(ordered[0]), abs(ordered[-1])))
    nearest = ordered[np.minimum(np.searchsorted(ordered, times - slack), len(ordered) - 1)]
    return np.where(np.abs(nearest - times) <= slack, nearest, times)


def position_in(ordered: Array, values: Array) -> Array:
    """The position of each value in a sorted array, or -1."""
    if len(ordered) == 0:
        return np.full(len(values), -1)
    found = np.minimum(np.searchsorted(ordered, values), len(ordered) - 1)
    return np.where(ordered[found] == values, found, -1)


@dataclass(frozen=True)
class Timeline:
    """Rows sorted by key and start, whose spans do not overlap within a key."""

    key: Array
    start: Array
    stop: Array

    @cached_property
    def varies(self) -> bool:
        """Whether any row is bounded in time."""
        return bool(np.isfinite(self.start).any() or np.isfinite(self.stop).any())

    @cached_property
    def _has_a_row_a_key(self) -> bool:
        return np.array_equal(self.key, np.arange(len(self.key)))

    @cached_property
    def _has_a_row_a_step(self) -> bool:
        """Whether each key's rows are one unit long and follow on one another, as in a panel."""
        follows = (self.start[1:] == self.stop[:-1]) | (self.key[1:] != self.key[:-1])
        return bool(
            follows.all()
            and np.isfinite(self.start).all()
            and (self.stop == self.start + 1).all()
            and not (self.start % 1).any()
        )

    def _rows_of(self, keys: Array) -> tuple[Array, Array]:
        """The first row of each key, and the row after its last."""
        if len(self.key) and self.key[-1] < 4 * len(keys):  # then a table beats searching
            firsts = np.append([0, 0], np.cumsum(np.bincount(self.key, minlength=self.key[-1] + 2)))
            places = np.clip(keys, -1, self.key[-1] + 1) + 1
            return firsts[places], firsts[places + 1]
        opens = starts_run(keys)  # a pair is often asked about many times in a row
        runs, asked = np.cumsum(opens) - 1, keys[opens]
        return np.searchsorted(self.key, asked)[runs], np.searchsorted(self.key, asked, "right")[
            runs
        ]

    def row_at(self, keys: Array, times: Array | None, just_before: bool = False) -> Array:
        """The row of each key that holds over [start, stop), or (start, stop]; -1 if none."""
        if times is None or not self.varies:
            return position_in(self.key, keys)
        if self._has_a_row_a_key:
            row = np.clip(keys, 0, len(self.key) - 1)
            start, stop = self.start[row], self.stop[row]
            holds = (
                (start < times) & (times <= stop)
                if just_before
                else (start <= times) & (times < stop)
            )
            return np.where(holds & (row == keys), row, -1)
        first, stop = self._rows_of(keys)
        if self._has_a_row_a_step and not just_before:
            row = first + (np.floor(times) - self.start.take(first, mode="clip")).astype(np.int64)
            return np.where((row >= first) & (row < stop), row, -1)
        # Bisect within each key's few rows, for the first that has not begun.
        low, open_ones = first.copy(), np.flatnonzero(first < stop)
        while len(open_ones):
            middle = (low[open_ones] + stop[open_ones]) // 2
            begun = (np.less if just_before else np.less_equal)(
                self.start[middle], times[open_ones]
            )
            low[open_ones[begun]], stop[open_ones[~begun]] = middle[begun] + 1, middle[~begun]
            open_ones = open_ones[low[open_ones] < stop[open_ones]]
        row = low - 1
        running = times <= self.stop[row] if just_before else times < self.stop[row]
        return np.where((row >= first) & running, row, -1)

    def cuts(self, keys: Array) -> tuple[Array, Array]:
        """Every start and stop of the keys' rows: the position in `keys`, and the time."""
        owner, rows = expand_ranges(*self._rows_of(keys))
        start, end = self.start[rows], self.stop[rows]
        apart = (end != np.roll(start, -1)) | np.roll(starts_run(owner), -1)
        return np.append(owner, owner[apart]), np.append(start, end[apart])

    def clashes(self) -> Array:
        """The rows that begin before the key's previous row has ended."""
        clash = (self.key[1:] == self.key[:-1]) & (self.start[1:] < self.stop[:-1])
        return np.flatnonzero(clash) + 1
