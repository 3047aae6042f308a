"""Inverting the information about gamma when some directions have none."""

from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array

# Covariates lie in [-1, 1], so an eigenvalue over the total weight is the share of the events
# that inform its direction. Below this share it is rounding error.
_LOST_SHARE = 1e-10


class Spectrum:
    """The eigenvalues and directions of an information matrix, among the `free` terms."""

    def __init__(self, information: Array, total: float, free: Array | None = None) -> None:
        self.information = information
        if free is None or free.all():
            self.values, self.vectors = np.linalg.eigh(information)
        else:
            self.values, vectors = np.linalg.eigh(information[np.ix_(free, free)])
            self.vectors = np.eye(len(free))[:, free] @ vectors
        self.floor = _LOST_SHARE * total
        self.informed = self.values > self.floor

    @cached_property
    def inverse(self) -> Array:
        """The inverse within the informed directions."""
        vectors = self.vectors[:, self.informed]
        return vectors / self.values[self.informed] @ vectors.T

    @cached_property
    def cautious_inverse(self) -> Array:
        """The inverse, huge in the other directions."""
        return self.vectors / np.maximum(self.values, self.floor) @ self.vectors.T

    @property
    def lost_terms(self) -> Array:
        """Mark the terms that move along a direction with no information."""
        return (self.vectors[:, ~self.informed] ** 2).sum(axis=1) > 1e-8

    def step(self, score: Array, radius: float) -> tuple[Array, float, bool]:
        """Newton's step, cut to `radius` in each direction; its decrement; whether it was cut.

        A direction whose information and score have both vanished is left where it is. That is
        how a coefficient with no finite estimate stops.
        """
        along = score @ self.vectors
        along[~self.informed & (np.abs(along) < 100 * self.floor)] = 0
        full = along / np.maximum(self.values, self.floor)
        step = np.clip(full, -radius, radius)
        return self.vectors @ step, float(along @ full), bool((step != full).any())
