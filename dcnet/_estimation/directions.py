"""Directions among the coefficients that do not depend on any reference level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._fitting.sample import Sample
from dcnet._fitting.spectrum import Spectrum
from dcnet._formula.crosses import Cross


@dataclass(frozen=True)
class Family:
    """Rows that belong to one term: `directions` among its `columns`."""

    columns: Array
    names: tuple[str, ...]
    directions: Array


def families(names: Sequence[str], crosses: Sequence[Cross], tested: Array) -> list[Family]:
    """A row for each cell of a cross that is tested whole, and for each other tested column."""
    found: list[Family] = []
    covered: set[int] = set()
    for cross in crosses:
        if tested[list(cross.interactions)].all():
            own = tested[list(cross.columns)]
            columns = np.array(cross.columns)[own]
            # Main effects depend on the reference level, and the cells already span them.
            others = tuple(names[k] for k in columns if names[k] not in cross.names)
            directions = np.pad(cross.directions[:, own], ((0, len(others)), (0, 0)))
            found.append(Family(columns, cross.names + others, directions))
            covered.update(columns)
    singles = [k for k in np.flatnonzero(tested).tolist() if k not in covered]
    return found + [Family(np.array([k]), (names[k],), np.ones((1, 1))) for k in singles]


def net_of(directions: Array, others: Array, information: Array, total: float) -> Array:
    """The directions less their regression on the other terms."""
    inverse = Spectrum(information[np.ix_(others, others)], total).inverse
    net = directions.copy()
    net[:, others] -= directions @ information[:, others] @ inverse
    return net


def row_directions(
    sample: Sample, rows: Sequence[Family], information: Array, total: float
) -> Array:
    """Each row's direction in each cell, net of the other terms: cells by rows by terms."""
    parts = []
    for family in rows:
        own = np.zeros((len(family.names), sample.n_terms))
        own[:, family.columns] = family.directions * sample.scaling.scale[family.columns]
        own *= reciprocal(np.abs(own).max(axis=1, keepdims=True))
        others = np.setdiff1d(np.arange(sample.n_terms), family.columns)
        parts.append([net_of(own, others, matrix, total) for matrix in information])
    return np.concatenate(parts, axis=1)
