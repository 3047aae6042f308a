"""How far a fit follows each dyad, and the residuals and degrees of freedom that allow for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._fitting.system import reciprocal

# A dyad that the fit follows almost exactly would otherwise turn rounding error into variance.
_LEAST_LEFT = 0.05


@dataclass(frozen=True)
class Leverage:
    """Sums for each dyad, over its directions and over fits that share their coefficients.

    `mass` is mu. `rows` and `columns` are mu times its share of the sender's and of the
    receiver's total. `terms` is the dyad's share of the information about the coefficients.
    """

    mass: Array
    rows: Array
    columns: Array
    terms: Array | float = 0.0

    @classmethod
    def of_pairs(cls, mass: Array, per_row: Array, per_column: Array) -> Leverage:
        """The leverage of one direction on its node effects, given one over their totals."""
        squares = mass * mass
        return cls(mass, squares * per_row, squares * per_column)

    def for_amounts(self, row_crowding: Array, column_crowding: Array) -> Leverage:
        """The leverage if variances grow with the squares of the means, as those of amounts do.

        A residual then keeps ``1 - 2 h + Q`` of its variance, not ``1 - h``. The *crowding* Q is
        the sum of the squared shares of a node's pairs.
        """
        rows, columns = 2 * self.rows, 2 * self.columns
        return Leverage(
            self.mass, rows - self.mass * row_crowding, columns - self.mass * column_crowding
        )

    def __add__(self, other: Leverage) -> Leverage:
        return Leverage(
            self.mass + other.mass,
            self.rows + other.rows,
            self.columns + other.columns,
            self.terms + other.terms,
        )

    def inflation(self) -> Array:
        """One over the root of the share of each dyad's variance that its residual keeps."""
        per_mass = reciprocal(self.mass)
        left = np.maximum(1 - self.rows * per_mass, 0) * (1 - self.columns * per_mass)
        return 1 / np.sqrt(np.maximum(left * np.maximum(1 - self.terms, 0), _LEAST_LEFT))


def effective_df(variance: Array, fourth: Array) -> Array:
    """Satterthwaite's degrees of freedom of a sum of squares, given the sum of fourth powers.

    They are twice the number of equal units that would make up the variance.
    """
    return np.where(fourth > 1e-300, 2 * np.maximum(variance**2 * reciprocal(fourth), 1), np.inf)
