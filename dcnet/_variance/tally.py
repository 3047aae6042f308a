"""The one place where the units' influences become a covariance and degrees of freedom.

Each `cov_type` is a class. It names the kinds of unit that it reads, and combines their sums.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, reciprocal
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._pairs.rates import PairMatrix, inner_products
from dcnet._variance.freedom import Concentration, effective_df
from dcnet._variance.influence import Influence, UnitInfluences
from dcnet._variance.units import Units


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, with the degrees of freedom of each variance and of its whole term."""

    matrix: Array
    df: Array
    joint_df: Array


class Tally:
    """Adds up blocks of units, if dyads are independent. Without `with_df`, df are infinite.

    `whitened` has the terms that need joint degrees of freedom. If not every dyad will be listed,
    `fits` may say that the quantities are the sum of ``mixing @ influence`` over them.
    """

    kinds: tuple[str, ...] = ("dyad",)
    reads_ends = False

    def __init__(
        self,
        sample: Sample,
        width: int,
        with_df: bool = False,
        whitened: Sequence[Array] = (),
        fits: Sequence[tuple[Array, Influence]] = (),
    ) -> None:
        self.sample, self.width, self.with_df, self.fits = sample, width, with_df, fits
        self.squares = {kind: np.zeros((width, width)) for kind in self.kinds}
        # The residuals of a few dyads can all be small by chance; their means still show the risk.
        self.seen, self.expected = Concentration(width, whitened), Concentration(width, whitened)

    @classmethod
    def robust(cls) -> type[Tally]:
        """The kind for work that always allows for bursts within dyads."""
        return cls if "dyad" in cls.kinds else Tally

    def add(self, units: Units, found: UnitInfluences, spread: Array | None = None) -> None:
        """Add a block, if it is of a kind that counts here.

        `spread` has the units' standard deviations under the model, if their means do not.
        """
        if units.kind in self.kinds:
            residuals = found.residuals
            self.squares[units.kind] += inner_products(residuals, residuals, units.weights)
            if self.with_df:
                self.seen.add(residuals, units.weights, skew=units.skew)
                if found.leverage is not None and found.means is not None:
                    self.expected.add(found.means, units.weights, reciprocal(found.leverage.mass))
                elif spread is not None:
                    self.expected.add(spread, units.weights)

    def matrix(self) -> Array:
        squares = np.sum(list(self.squares.values()), axis=0)
        return (squares + squares.T) / 2

    def covariance(self) -> Covariance:
        matrix, expected = self.matrix(), self.expected
        df = np.minimum(
            effective_df(np.diag(matrix), self.seen.fourth),
            effective_df(expected.second, expected.fourth),
        )
        return Covariance(matrix, df, np.minimum(self.seen.joint_df(), expected.joint_df()))


class ByEvents(Tally):
    """Poisson noise: each event is independent of the others."""

    kinds = ("event",)


class ByGroups(Tally):
    """Dyads carry the bursts, and teams add the products of their different dyads."""

    kinds = ("dyad", "team", "part")

    def matrix(self) -> Array:
        matrix = super().matrix()
        if not self.squares["team"].any():
            return matrix
        # A difference of sums of squares can fall below both of those that it combines. It is
        # raised to the lesser, in each direction and not only along the coefficients.
        dyads, teams = self.squares["dyad"], self.squares["team"]
        unit = np.sqrt(reciprocal(np.diag(dyads + teams)))
        values, vectors = np.linalg.eigh((dyads + teams) * np.outer(unit, unit))
        white = unit[:, None] * vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])
        values, vectors = np.linalg.eigh(white.T @ matrix @ white)
        directions = white @ vectors
        share = (directions * (dyads @ directions)).sum(axis=0)
        back = (dyads + teams) @ directions
        return matrix + back * np.maximum(np.minimum(share, 1 - share) - values, 0) @ back.T


class ByNodes(Tally):
    """Dyads that share a node are dependent too. No variance is less than that by dyads."""

    reads_ends = True
    _sums: Array | float = 0.0

    def _at_nodes(self, i: Array, j: Array, values: Array) -> Array:
        """Values of dyads summed at both their nodes; then those of self-pairs alone."""
        index = self.sample.design.index
        j, size = j + index.shape[0] * (not index.one_mode), index.n_nodes
        loops = Groups(i[i == j], size).sum(values[:, i == j])
        return np.array([Groups(i, size).sum(values) + Groups(j, size).sum(values) - loops, loops])

    def add(self, units: Units, found: UnitInfluences, spread: Array | None = None) -> None:
        super().add(units, found, spread)
        if units.kind == "dyad":
            values = found.residuals + found.means if self.fits else found.residuals
            weighted = values if units.weights is None else values * units.weights
            self._sums += self._at_nodes(units.i, units.j, weighted)

    def _means_at_nodes(self, influence: Influence) -> Array:
        """The same for the expected influences of all pairs, without listing them."""
        index, fitted = self.sample.design.index, influence.fitted
        sums = np.zeros((2, len(influence.plain), index.n_nodes))
        for matrix, field in influence.mean_parts(self.sample.design):
            mass, first = (PairMatrix(field.index or index, x) for x in (field.mass, field.first))
            rows, columns = influence.absorbed.left_margins(fitted, mass, fitted.margins(first))
            sums[0, :, : index.shape[0]] += matrix @ rows
            sums[0, :, -index.shape[1] :] += matrix @ columns
            if index.one_mode:
                nodes = np.arange(index.n_nodes)
                loops = matrix @ field.at(nodes, nodes, index.slots(nodes, nodes))[0]
                sums += [-loops, loops]
        return sums

    def covariance(self) -> Covariance:
        by_dyads = super().covariance()
        means = sum(mixing @ self._means_at_nodes(influence) for mixing, influence in self.fits)
        nothing = np.zeros((2, self.width, self.sample.design.index.n_nodes))
        (totals, loops), dyads = nothing + self._sums - means, by_dyads.matrix
        # The products of different dyads at one node. Each dyad's own square was counted twice.
        shared = inner_products(totals, totals) + inner_products(loops, loops) - 2 * dyads
        added = np.maximum(np.diag(shared), 0)
        matrix = dyads + _with_variances(shared, added, np.diag(dyads) + added)
        if not self.with_df:
            return replace(by_dyads, matrix=matrix)
        # Satterthwaite's rule for the dyads' part plus the nodes' part. Each dyad is in two nodes'
        # sums, so those count as half as many independent ones.
        nodes = Concentration(self.width, [rows for rows, _, _ in self.seen.terms])
        nodes.add(totals, None)
        of_nodes = effective_df(nodes.second, nodes.fourth) / 2
        spread = np.diag(dyads) * by_dyads.df**-0.5 + added * of_nodes**-0.5
        joint_df = np.minimum(by_dyads.joint_df, np.maximum(nodes.joint_df() / 2, 2))
        return Covariance(matrix, effective_df(np.diag(matrix), 2 * spread**2), joint_df)


def _with_variances(matrix: Array, variances: Array, sizes: Array) -> Array:
    """The matrix without its negative directions in units of `sizes`, scaled to the variances."""
    unit = np.sqrt(np.where(sizes > 0, sizes, 1))
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    matrix = vectors * np.maximum(values, 0) @ vectors.T
    scale = np.sqrt(variances * reciprocal(np.diag(matrix)))
    return matrix * np.outer(scale, scale)


TALLIES: dict[str, type[Tally]] = {
    "dyad": Tally,
    "node": ByNodes,
    "events": ByEvents,
    "group": ByGroups,
}


def tally_for(
    sample: Sample,
    spec: Spec,
    width: int,
    whitened: Sequence[Array] = (),
    fits: Sequence[tuple[Array, Influence]] = (),
) -> Tally:
    """An empty tally of the kind that a fit asks for."""
    return TALLIES[spec.cov_type](sample, width, spec.small_sample, whitened, fits)
