"""Weighted least squares on the node effects, by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._fitting.effects import Absorbed, BySide, Margins
from dcnet._fitting.leverage import Shares
from dcnet._pairs.rates import PairMatrix, Rates

# Keeps the system definite when groups of nodes never meet.
_RIDGE = 1e-13
_MAX_ITERATIONS = 1000
# Up to this many types, the system for whole types is solved directly, as a preconditioner.
_MAX_COARSE_TYPES = 64


class NodeSystem:
    """The normal equations of ``a[i] + b[j]`` under the weights ``u[i] * M[i, j] * v[j]``.

    `effects` says which of a and b are free: "both", "sender", "receiver", "none" (one common
    level) or "fixed" (not even that).
    """

    def __init__(
        self, matrix: PairMatrix, u: Array, v: Array, effects: str, inflow: Array | None = None
    ) -> None:
        self.matrix, self.u, self.v, self.effects = matrix, u, v, effects
        self.rows = u * matrix.row_sums(v)
        self.inflow = matrix.column_sums(u) if inflow is None else inflow
        self.columns = v * self.inflow
        self.per_row, self.per_column = reciprocal(self.rows), reciprocal(self.columns)
        self.coarse: Array | None = None

    @classmethod
    def balanced(
        cls, matrix: PairMatrix, u: Array, v: Array, effects: str, margins: Margins
    ) -> NodeSystem:
        """The system after scaling the rows, then the columns, to their margins."""
        if effects in ("both", "sender"):
            u = margins.rows * reciprocal(matrix.row_sums(v))
        elif effects == "none":
            u = u * (margins.total / (u @ matrix.row_sums(v)))
        inflow = matrix.column_sums(u)
        if effects in ("both", "receiver"):
            v = margins.columns * reciprocal(inflow)
        return cls(matrix, u, v, effects, inflow)

    def solve(
        self,
        for_senders: Array,
        for_receivers: Array,
        start: Array | None = None,
        tolerance: float | Array = 1e-10,
    ) -> tuple[Array, Array]:
        """Solve for a stack of right-hand sides. `start` is a guess at b."""
        a, b = np.zeros(for_senders.shape), np.zeros(for_receivers.shape)
        if self.effects == "sender":
            a = for_senders * self.per_row
        elif self.effects == "receiver":
            b = for_receivers * self.per_column
        elif self.effects == "none":
            a += for_senders.sum(axis=1, keepdims=True) / self.rows.sum()
        elif self.effects == "both" and len(a):
            scaled = for_senders * self.per_row
            size = _dots(scaled, for_senders) + _dots(
                for_receivers * self.per_column, for_receivers
            )
            reduced = for_receivers - self.v * self.matrix.column_sums(self.u * scaled)
            floor = 1e-30 * self.rows.sum()
            b = self._solve_reduced(reduced, start, np.maximum(tolerance**2 * size, floor))
            a = scaled - self.u * self.per_row * self.matrix.row_sums(self.v * b)
        return a, b

    def borrow(self, other: NodeSystem) -> None:
        """Take the preconditioner of a system with almost the same weights."""
        self.coarse = other.coarse

    def guess(self, a: Array, b: Array) -> Array:
        """A solution as the `start` of another."""
        return b

    def z_moments(self, rates: Rates) -> tuple[BySide, Array, Array]:
        """The margins of ``mu * Z``, and the sums of ``mu * Z Z'`` and of ``mu * Z``."""
        margins = rates.z_margins(self.u, self.v)
        return margins, rates.z_squares(self.u, self.v), margins[0].sum(axis=1)

    def absorbed(self, projection: Absorbed) -> Absorbed:
        """All that the effects absorb, given the nodes' part."""
        return projection

    def shares(self, of_amounts: bool = False) -> Shares:
        """What the pairs' leverage follows from."""
        per_row = self.per_row * (self.effects in ("both", "sender"))
        per_total = 1 / self.rows.sum()
        per_row += per_total * (self.effects == "none")
        per_column = self.per_column * (self.effects in ("both", "receiver"))
        if not of_amounts:
            return Shares(per_row, per_column, per_total)
        squares = PairMatrix(self.matrix.index, self.matrix.values**2)
        rows = (self.u * per_row) ** 2 * squares.row_sums(self.v**2)
        columns = (self.v * per_column) ** 2 * squares.column_sums(self.u**2)
        return Shares(per_row, per_column, per_total, (rows, columns))

    @cached_property
    def _through_senders(self) -> Array:
        return self.u * self.u * self.per_row

    @cached_property
    def _diagonal(self) -> Array:
        return self.columns * (1 + _RIDGE)

    @cached_property
    def _flow(self) -> Array | None:
        """The weights over the roots of their rows' sums, if the matrix is full."""
        if self.matrix.full is None:
            return None
        flow = self.matrix.full * self.v
        flow *= (self.u * np.sqrt(self.per_row))[:, None]
        return flow

    def _reduced(self, b: Array) -> Array:
        """Multiply by the receivers' system, from which the senders are eliminated."""
        if self._flow is not None:
            return self._diagonal * b - b @ self._flow.T @ self._flow
        inner = self.matrix.row_sums(self.v * b)
        inner *= self._through_senders
        outer = self.matrix.column_sums(inner)
        outer *= self.v
        return np.subtract(self._diagonal * b, outer, out=outer)

    def _coarse_correction(self) -> Array | None:
        """What the exact inverse for whole types adds to the diagonal one."""
        index = self.matrix.index
        senders, receivers = index.sender_types, index.receiver_types
        if not (receivers.size > 1 and max(senders.size, receivers.size) <= _MAX_COARSE_TYPES):
            return None
        if self.matrix.full is not None:
            flow = (
                (senders.marks.T * self.u) @ self.matrix.full @ (receivers.marks * self.v[:, None])
            )
            return _beyond_diagonal(flow)
        sender, receiver = index.exception_nodes
        excess = self.matrix.excess * sender.spread(self.u) * receiver.spread(self.v)
        flow = index.table_totals(self.u, self.v) * self.matrix.table
        flow += np.bincount(index.exception_cells, excess, index.n_cells).reshape(flow.shape)
        return _beyond_diagonal(flow)

    def _solved_directly(self, target: Array) -> Array | None:
        """The receivers' solution, for a full matrix and many targets."""
        if self.matrix.full is None or 4 * len(target) < len(self.v):
            return None
        root, system = scaled_system(self.u[:, None] * self.matrix.full * self.v, _RIDGE)
        try:
            return np.linalg.solve(system, (target * root).T).T * root
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def _per_diagonal(self) -> Array:
        """One over the system's diagonal. A pair that dominates both its nodes lowers it."""
        index = self.matrix.index
        if len(index.exceptions) <= max(index.shape):
            return self.per_column
        if self._flow is not None:
            own = np.einsum("ij,ij->j", self._flow, self._flow)
        else:
            senders, receivers = index.exception_nodes
            squares = np.square(index.own(self.matrix.values))
            own = self.v**2 * receivers.sum(squares * senders.spread(self._through_senders))
        return reciprocal(np.maximum(self.columns - own, 1e-3 * self.columns))

    def _precondition(self, residual: Array) -> Array:
        guess = residual * self._per_diagonal
        if self.coarse is not None:
            types = self.matrix.index.receiver_types
            if self._flow is not None:
                return guess + residual @ types.marks @ self.coarse @ types.marks.T
            guess += types.spread(types.sum(residual) @ self.coarse)
        return guess

    def _solve_reduced(self, target: Array, start: Array | None, goal: Array) -> Array:
        if (direct := self._solved_directly(target)) is not None:
            residual, start = target - self._reduced(direct), direct
            if (_dots(residual, residual * self.per_column) <= goal).all():
                return direct
        if self.coarse is None:
            self.coarse = self._coarse_correction()
        return conjugate_gradients(self._reduced, self._precondition, target, start, goal)


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    start: Array | None,
    goal: Array,
) -> Array:
    """Solve for a stack of targets, until each preconditioned squared residual meets its goal."""
    found = np.zeros(target.shape) if start is None else start.copy()
    residual = target.copy()
    if start is not None and len(guessed := np.flatnonzero(start.any(axis=1))):
        residual[guessed] -= multiply(start[guessed])
    direction = precondition(residual)
    size, rows, solved = _dots(residual, direction), np.arange(len(target)), found
    goal = np.broadcast_to(goal, size.shape)
    for _ in range(_MAX_ITERATIONS):
        if not (unsolved := size > goal).all():
            found[rows] = solved
            rows, size, goal = rows[unsolved], size[unsolved], goal[unsolved]
            solved, residual, direction = solved[unsolved], residual[unsolved], direction[unsolved]
        if not len(rows):
            break
        image = multiply(direction)
        curvature = _dots(direction, image)
        is_curved = curvature > 0
        step = (size * is_curved / np.where(is_curved, curvature, 1))[:, None]
        solved += step * direction
        residual -= step * image
        guess = precondition(residual)
        previous, size = size, _dots(residual, guess) * is_curved
        direction *= (size / previous)[:, None]
        direction += guess
    found[rows] = solved
    return found


def scaled_system(flow: Array, ridge: float) -> tuple[Array, Array]:
    """The receivers' system under these weights with a diagonal of one, and what scales it so."""
    totals = np.maximum(flow, 0, out=flow).sum(axis=0)
    root = np.sqrt(reciprocal(totals))
    flow *= np.sqrt(reciprocal(flow.sum(axis=1)))[:, None]
    flow *= root
    # The common level is arbitrary, so its eigenvalue is set to one.
    level = np.sqrt(totals / totals.sum())
    system = np.outer(level, level)
    system -= flow.T @ flow
    system.flat[:: len(root) + 1] += 1 + ridge
    return root, system


def _beyond_diagonal(flow: Array) -> Array:
    root, system = scaled_system(flow, 1e-7)
    return root[:, None] * (np.linalg.inv(system) - np.eye(len(root))) * root


def _dots(left: Array, right: Array) -> Array:
    return np.matmul(left[:, None], right[:, :, None])[:, 0, 0]


@dataclass(frozen=True)
class Projection(Absorbed):
    """`information` is the sum of ``mu * Zt Zt'``; `squares` is the same for Z, and `totals` the
    sum of ``mu * Z``.
    """

    information: Array
    squares: Array
    totals: Array

    @classmethod
    def of(cls, rates: Rates, system: NodeSystem, guess: Array | None = None) -> Projection:
        """Project under the weights of a system that is built on these rates."""
        moments = system.z_moments(rates)
        a, b = system.solve(*moments[0], guess, tolerance=1e-12)
        return cls.from_solution(a, b, moments)

    @classmethod
    def unweighted(cls, rates: Rates, effects: str) -> Projection:
        """Project when all nodes are alike."""
        u, v = (np.ones(n) for n in rates.design.index.shape)
        return cls.of(rates, NodeSystem(rates.matrix, u, v, effects))

    @classmethod
    def from_solution(cls, a: Array, b: Array, moments: tuple[BySide, Array, Array]) -> Projection:
        """Complete a projection whose normal equations are solved."""
        margins, squares, totals = moments
        information = squares - Absorbed(a, b).against(margins)
        return cls(a, b, (information + information.T) / 2, squares, totals)
