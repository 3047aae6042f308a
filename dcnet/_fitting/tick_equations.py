"""Solving the node effects' equations, net of the ticks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._fitting.system import conjugate_gradients, scaled_system

Linear = Callable[[Array], Array]


class TickEquations:
    """Equations given by a `product`, for the nodes of one or two sides, which have these totals.

    The ticks hold each side's level, so the eigenvalue of that level is set to one.
    """

    def __init__(self, product: Linear, totals: Sequence[Array]) -> None:
        self.product, self.totals = product, np.maximum(np.concatenate(totals), 0)
        self.marks = np.repeat(np.eye(len(totals)), [len(x) for x in totals], axis=1)
        self.levels = self.marks * self.totals
        self.levels /= np.sqrt(self.levels.sum(axis=1, keepdims=True))

    def _multiply(self, values: Array) -> Array:
        image = self.product(values)
        image += np.dot(values @ self.levels.T, self.levels)
        return image

    @cached_property
    def _scaled(self) -> tuple[Array, Array]:
        root = np.sqrt(reciprocal(self.totals))
        return root, self._multiply(np.diag(root)) * root + np.diag(root == 0)

    def directly(self, target: Array) -> Array | None:
        root, matrix = self._scaled
        try:
            return np.linalg.solve(matrix, (target * root).T).T * root
        except np.linalg.LinAlgError:
            return None

    def iteratively(
        self, target: Array, precondition: Linear, start: Array | None, tolerance: float | Array
    ) -> Array:
        size = np.square(target) @ reciprocal(self.totals)
        goal = np.maximum(tolerance**2 * size, 1e-26 * self.totals.sum())
        if start is not None:
            start = start - np.dot(start @ self.levels.T / self.levels.sum(axis=1), self.marks)
        return conjugate_gradients(self._multiply, precondition, target, start, goal)


def mean_flow_inverse(flow: Array, with_senders: bool) -> Array:
    """The equations' inverse if the pairs had the shares of this flow at every tick."""
    root, system = scaled_system(np.maximum(flow, 0, out=flow).copy(), 1e-7)
    inverse = root[:, None] * np.linalg.inv(system) * root
    if not with_senders:
        return inverse
    per_row = reciprocal(flow.sum(axis=1))
    mixed = -(shares := flow * per_row[:, None]) @ inverse
    return np.block([[np.diag(per_row) - mixed @ shares.T, mixed], [mixed.T, inverse]])
