"""Degrees of freedom: how few units carry a variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._pairs.rates import inner_products


def effective_df(variance: Array, fourth: Array) -> Array:
    """Satterthwaite's degrees of freedom of a sum of squares, given the sum of fourth powers.

    They are twice the number of equal units that would make up the variance.
    """
    return np.where(fourth > 1e-300, 2 * np.maximum(variance**2 * reciprocal(fourth), 1), np.inf)


def whitenings(joint: Sequence[Array], covariance: Array, known: Array) -> list[Array]:
    """For each term of several `known` columns, rows that give those unit model covariance."""
    found = []
    for columns in (own[known[own]] for own in joint if known[own].sum() > 1):
        values, vectors = np.linalg.eigh(covariance[np.ix_(columns, columns)])
        found.append(np.zeros((len(columns), len(known))))
        found[-1][:, columns] = (vectors * np.sqrt(reciprocal(values))).T
    return found


class Concentration:
    """The second and fourth moments of the units: by quantity, and within each whitened term."""

    def __init__(self, width: int, whitened: Sequence[Array] = ()) -> None:
        self.second, self.fourth = np.zeros((2, width))
        self.terms = [(rows, *np.zeros((2, len(rows), len(rows)))) for rows in whitened]

    def add(
        self, values: Array, weights: Array | None, scale: Array | None = None, skew: int = 1
    ) -> None:
        """Add units that each stand for `weights`. Their squares count times `scale`, and their
        fourth powers also times `skew`.
        """
        squares = values * values
        if scale is not None:
            squares *= scale
        weighted = squares if weights is None else squares * weights
        self.second += weighted.sum(axis=1)
        self.fourth += skew * np.einsum("kn,kn->k", weighted, squares)
        for rows, second, fourth in self.terms:
            white = rows @ values
            if scale is not None:
                white *= np.sqrt(scale)
            weighted = white if weights is None else white * weights
            second += weighted @ white.T
            fourth += skew * inner_products(weighted, white, np.einsum("kn,kn->n", white, white))

    def joint_df(self) -> Array:
        """For each column, the least degrees of freedom in any direction of its term.

        No coding of the term changes that. Columns that are tested alone get infinity.
        """
        df = np.full(len(self.second), np.inf)
        for rows, second, fourth in self.terms:
            # A direction can be faint because a dyad's two pairs cancel, or just by chance.
            values, vectors = np.linalg.eigh(second)
            inverse = vectors * reciprocal(np.maximum(values, values.mean())) @ vectors.T
            largest = np.linalg.eigvalsh(inverse @ fourth @ inverse)[-1]
            df[rows.any(axis=0)] = effective_df(np.ones(()), largest)
        return df
