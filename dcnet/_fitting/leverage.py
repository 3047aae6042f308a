"""How far a fit follows each dyad."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import gather, reciprocal

# A dyad that the fit follows almost exactly would otherwise turn rounding error into variance.
LEAST_LEFT = 0.05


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

    def __radd__(self, nothing: object) -> Leverage:
        return self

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
        return 1 / np.sqrt(np.maximum(left * np.maximum(1 - self.terms, 0), LEAST_LEFT))


@dataclass(frozen=True)
class Shares:
    """One over each row's and each column's total, where an effect reproduces it, or else 0.

    `per_total` is one over the sum of all.

    With `crowding`, the sums Q of the squared shares of each node's pairs, variances grow with
    the squares of the means, as those of amounts do. A residual then keeps ``1 - 2 h + Q`` of its
    variance, not ``1 - h``.
    """

    per_row: Array
    per_column: Array
    per_total: float
    crowding: tuple[Array, Array] | None = None

    def of_teams(self, mass: Array) -> Leverage:
        """The leverage of sets of events, each of which has its share of both margins."""
        return Leverage(mass, mass * mass * self.per_total, mass * mass * self.per_total)

    def leverage(self, i: Array, j: Array, mass: Array) -> Leverage:
        """The leverage on their effects of pairs whose rates are `mass`."""
        squares = mass * mass
        rows, columns = squares * gather(self.per_row, i), squares * gather(self.per_column, j)
        if self.crowding is not None:
            rows = 2 * rows - mass * gather(self.crowding[0], i)
            columns = 2 * columns - mass * gather(self.crowding[1], j)
        return Leverage(mass, rows, columns)
