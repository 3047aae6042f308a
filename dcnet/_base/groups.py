"""Sums within groups, and their reverse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dcnet._base.aliases import Array

# Many items that come in runs of this length, on average, are summed run by run.
_LONG_RUN, _MANY_ITEMS = 6, 2000


@dataclass(frozen=True)
class Groups:
    """A map from items to `size` groups. Without `codes`, item k is group k."""

    codes: Array | None
    size: int

    @classmethod
    def of(cls, codes: Array, size: int) -> Self:
        """Groups that cost nothing if the codes are 0, 1, 2, ..."""
        identity = len(codes) == size and np.array_equal(codes, np.arange(size))
        return cls(None if identity else codes, size)

    def __len__(self) -> int:
        return self.size if self.codes is None else len(self.codes)

    def __getitem__(self, items: Array) -> Array:
        return items if self.codes is None else self.codes[items]

    def listed(self) -> Array:
        """The group of each item."""
        return np.arange(self.size) if self.codes is None else self.codes

    @cached_property
    def marks(self) -> Array:
        """Items by groups: 1 where an item belongs."""
        return 1.0 * (self.listed()[:, None] == np.arange(self.size))

    def sum(self, values: Array) -> Array:
        """Sum the last axis within groups. The result may be `values` itself."""
        if self.codes is None:
            return values
        codes = self.codes
        if self._runs is not None:
            values, codes = np.add.reduceat(values, self._runs[0], -1, float), self._runs[1]
        if values.ndim == 1:
            return np.bincount(codes, values, self.size).astype(float, copy=False)
        sums = np.empty((len(values), self.size))
        for k, row in enumerate(values):
            sums[k] = np.bincount(codes, row, self.size)
        return sums

    @cached_property
    def _runs(self) -> tuple[Array, Array] | None:
        """The first item and the group of each run, if a sample shows those to be long."""
        if self.codes is None or len(self.codes) < _MANY_ITEMS:
            return None
        changes = self.codes[:-1:61] != self.codes[1::61]
        if _LONG_RUN * np.count_nonzero(changes) > len(changes):
            return None
        firsts = np.append(0, np.flatnonzero(self.codes[1:] != self.codes[:-1]) + 1)
        return firsts, gather(self.codes, firsts)

    def spread(self, values: Array) -> Array:
        """Give each item its group's value. The result may be `values` itself."""
        return values if self.codes is None else gather(values, self.codes)


@dataclass(frozen=True)
class Runs(Groups):
    """Groups whose codes are sorted."""

    @cached_property
    def firsts(self) -> Array:
        """The first item of each group, and then the number of items."""
        if self.codes is None:
            return np.arange(self.size + 1)
        last = np.flatnonzero(self.codes[1:] != self.codes[:-1])
        firsts = np.zeros(self.size + 1, dtype=np.int32 if len(self) < 2**31 else np.int64)
        firsts[gather(self.codes, last) + 1] = last + 1
        firsts[self.codes[-1:] + 1] = len(self)
        return np.maximum.accumulate(firsts, out=firsts)

    def take(self, items: Array) -> Runs:
        """The groups of some items, in their order."""
        return Runs(items if self.codes is None else gather(self.codes, items), self.size)


def reciprocal(values: Array) -> Array:
    """1 / values, and 0 where there is no weight."""
    return (values > 1e-300) / np.maximum(values, 1e-300)


def gather(values: Array, index: Array) -> Array:
    """Index the last axis with valid positions; skipping the bounds check doubles the speed."""
    if values.ndim == 2 and np.ndim(index) == 1 and len(index) > 500 * len(values):
        found = np.empty((len(values), len(index)), values.dtype)
        for row, out in zip(values, found, strict=True):  # numpy is quicker along one axis
            row.take(index, mode="clip", out=out)
        return found
    return values.take(index, axis=-1, mode="clip")
