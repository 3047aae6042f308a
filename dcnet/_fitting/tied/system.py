"""The normal equations of a stack, once the ties' effects are profiled out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dcnet._base.aliases import Array
from dcnet._base.groups import gather, reciprocal
from dcnet._base.ranges import Ranges, multiplied
from dcnet._fitting.system import conjugate_gradients
from dcnet._fitting.tied.stack import Stack
from dcnet._pairs.rates import inner_products

# This share of the diagonal is added, so that a direction with no information shows by its size.
RIDGE = 1e-9
# A tie leaves at least this share of a row's weight to the preconditioner.
_LEAST_LEFT = 1e-3
# Up to this many numbers for each row, each weighting's nodes are solved directly.
_DIRECT_WORK = 2000

_SWEEPS = 2

Linear = Callable[..., Array]


@dataclass(frozen=True)
class TiedSystem:
    """Least squares under the rows' `rates`, which with ticks count times the `jumps`.

    `mass` is what each row expects, and `totals` what each tie does.
    """

    stack: Stack
    rates: Array
    jumps: Array
    mass: Array
    totals: Array

    @cached_property
    def per_tie(self) -> Array:
        return reciprocal(self.totals)

    @cached_property
    def _at_ticks(self) -> Array:
        ranges = self.stack.ranges
        return self.jumps if ranges is None else self.jumps * ranges.covering(self.rates)

    @cached_property
    def _rough(self) -> Ranges | None:
        """Products with the information need no exact sums."""
        return self.stack.ranges and replace(self.stack.ranges, rough=True)

    def margins(self, values: Array | None = None) -> Array:
        """The sum of the regressors times the mass, and times any values of the rows."""
        stack, ranges = self.stack, self._rough
        if values is None:
            return np.append(stack.transposed @ self.mass, self._at_ticks)
        sums = multiplied(stack.transposed, values * self.mass)
        if ranges is None:
            return sums
        return np.hstack([sums, self.jumps * ranges.covering(values * self.rates)])

    def _predicted(self, coordinates: Array) -> tuple[Array, Array | None, Array]:
        """The rows' values; their mass times those of their ticks; and the ties' means of both."""
        stack, size = self.stack, self.stack.coordinates.size
        values, ticked = multiplied(stack.regressors, coordinates[:, :size]), None
        sums = values * self.mass
        if self._rough is not None:
            ticked = self.rates * self._rough.within(self.jumps * coordinates[:, size:])
            sums += ticked
        return values, ticked, stack.tie.sum(sums) * self.per_tie

    def tie_means(self, coordinates: Array) -> Array:
        """Each tie's mean of the linear predictor, for a stack of coordinates."""
        return self._predicted(coordinates)[2]

    def multiply(self, coordinates: Array) -> Array:
        """Times the information about the coordinates."""
        values, ticked, means = self._predicted(coordinates)
        values -= self.stack.tie.spread(means)
        if ticked is None or self._rough is None:
            return self.margins(values)
        at_ticks = self.jumps * self._rough.covering(values * self.rates)
        at_ticks += self._at_ticks * coordinates[:, self.stack.coordinates.size :]
        values *= self.mass
        values += ticked
        return np.hstack([multiplied(self.stack.transposed, values), at_ticks])

    @cached_property
    def _left(self) -> Array:
        """The mass that each row's tie does not follow."""
        left = 1 - self.mass * self.stack.tie.spread(self.per_tie)
        return self.mass * np.maximum(left, _LEAST_LEFT, out=left)

    @cached_property
    def diagonal(self) -> Array:
        """Nearly that of the information. The coefficients' covariates lie in [-1, 1]."""
        stack, coordinates = self.stack, self.stack.coordinates
        sums = np.append(stack.regressors.T @ self._left, self._at_ticks)
        totals = np.add.reduceat(self.mass, stack.firsts[:-1]).repeat(coordinates.terms.shape[1])
        own = np.bincount(coordinates.terms.ravel() - coordinates.n_nodes, totals)
        sums[coordinates.n_nodes : coordinates.size] = own
        return sums

    def _by_weighting(self, centred: Array) -> tuple[Array, Array]:
        """Each weighting's rough information about the terms, and their fit on the nodes.

        Those that are marked `centred` lose their ties' means too.
        """
        stack, n_nodes, z = self.stack, self.stack.coordinates.n_nodes, self.stack.z.copy()
        fitted, per_node = np.zeros((len(z), n_nodes)), reciprocal(self.diagonal[:n_nodes])
        for _ in range(_SWEEPS):
            z[centred] -= stack.tie.spread(stack.tie.sum(z[centred] * self.mass) * self.per_tie)
            for nodes in stack.sides:
                fitted += (means := nodes.sum(z * self._left) * per_node)
                z -= nodes.spread(means)
        parts = [(z[:, rows], self.mass[rows]) for rows in stack.weightings]
        return np.array([inner_products(x, x, mass) for x, mass in parts]), fitted

    def local_information(self) -> Array:
        """Roughly that of each weighting, if the pair effects were known."""
        return self._by_weighting(np.zeros(len(self.stack.z), dtype=bool))[0]

    @cached_property
    def _terms(self) -> tuple[Array, sparse.csr_matrix]:
        """Roughly the coefficients' information, and their fit on the nodes."""
        coordinates = self.stack.coordinates
        (count, p), n_nodes = coordinates.terms.shape, coordinates.n_nodes
        places, own = coordinates.terms - n_nodes, slice(n_nodes, coordinates.size)
        each, fitted = self._by_weighting(coordinates.shared | (count == 1))
        matrix = np.diag(1e-7 * self.diagonal[own] + (self.diagonal[own] == 0))
        for where, information in zip(places, each, strict=True):
            matrix[np.ix_(where, where)] += information
        of_nodes = np.concatenate([np.repeat(np.arange(count), n) for n in coordinates.sizes])
        by_node = fitted.T.ravel(), places[of_nodes].ravel(), np.arange(n_nodes + 1) * p
        return matrix, sparse.csr_matrix(by_node, (n_nodes, len(matrix)))

    def term_information(self) -> Array:
        """Roughly what is known of each coefficient, given the others: weightings by terms."""
        coordinates = self.stack.coordinates
        return np.diag(self._terms[0])[coordinates.terms - coordinates.n_nodes]

    def _for_nodes(self) -> Linear | None:
        """The exact solution for each weighting's nodes alone, if that is cheap.

        It matters where one pair dominates both its nodes, as domestic trade does.
        """
        stack, (n, m), count = self.stack, self.stack.coordinates.sizes, len(self.stack.firsts) - 1
        if min(n, m) < 2 or count * m * m * (n + m) > _DIRECT_WORK * len(self.mass):
            return None
        senders, receivers = stack.coordinates.blocks
        places = stack.sides[0].listed() * m + gather(stack.ties.ends[1], stack.exception)
        flow = np.bincount(places, self._left, count * n * m).reshape(count, n, m)
        per_row, columns = reciprocal(flow.sum(axis=2))[..., None], flow.sum(axis=1)
        shares, root = flow * per_row, np.sqrt(reciprocal(columns))[..., None]
        level = np.sqrt(columns * reciprocal(columns.sum(axis=1, keepdims=True)))[..., None]
        matrix = level * level.swapaxes(1, 2) + (1 + 1e-4) * np.eye(m)
        matrix -= root * (flow.swapaxes(1, 2) @ shares) * root.swapaxes(1, 2)
        inverse = root * np.linalg.inv(matrix) * root.swapaxes(1, 2)

        def solve(residual: Array) -> Array:
            rows, columns = (
                residual[:, x].T.reshape(count, size, len(residual))
                for x, size in ((senders, n), (receivers, m))
            )
            b = inverse @ (columns - shares.swapaxes(1, 2) @ rows)
            a = rows * per_row - shares @ b
            return np.vstack([np.concatenate(x) for x in (a, b)]).T

        return solve

    def preconditioner(self) -> Linear:
        """Roughly the inverse of the information. It serves nearby systems too."""
        coordinates, per_diagonal = self.stack.coordinates, reciprocal(self.diagonal)
        terms, for_nodes = slice(coordinates.n_nodes, coordinates.size), self._for_nodes()
        nodes, for_terms = slice(terms.start), None
        if coordinates.terms.size:
            for_terms = np.linalg.inv(self._terms[0]), self._terms[1]

        def precondition(residual: Array, with_terms: bool = True) -> Array:
            guess = residual * per_diagonal
            if for_nodes is not None:
                guess[:, nodes] = for_nodes(residual)
            guess[:, terms] = 0
            if with_terms and for_terms is not None:
                inverse, fitted = for_terms
                guess[:, terms] = (residual[:, terms] - residual[:, nodes] @ fitted) @ inverse
                guess[:, nodes] -= (fitted @ guess[:, terms].T).T
            return guess

        return precondition

    def solve(self, target: Array, precondition: Linear, goal: Array) -> Array:
        """Solve for a stack of targets, as `conjugate_gradients`."""
        ridge = RIDGE * self.diagonal
        return conjugate_gradients(
            lambda x: self.multiply(x) + ridge * x, precondition, target.copy(), None, goal
        )
