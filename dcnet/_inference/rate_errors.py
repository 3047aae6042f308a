"""The variances of fitted log rates at one time.

A log rate moves with its two nodes' scores, and with the coefficients times Zt, the part of its
covariates that the node effects do not absorb.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._base.timeline import order_by
from dcnet._data.network import EventLog
from dcnet._estimation.estimates import Estimates
from dcnet._estimation.node_effects import MAX_BORROWED_VARIANCE, selector
from dcnet._estimation.snapshot import Snapshot
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import MIN_NODE_EVENTS, Spec
from dcnet._inference.tie_errors import TieErrors
from dcnet._variance.freedom import effective_df
from dcnet._variance.node_scores import Contrasts, NodeScores, inflation_for
from dcnet._variance.units import Listed

# The most numbers in the solved contrasts of one block of pairs.
_BLOCK_SIZE = 16_000_000


@dataclass(frozen=True)
class RateErrors:
    """The errors of one snapshot, at which the fit has `reported` its coefficients."""

    sample: Sample
    spec: Spec
    snapshot: Snapshot
    units: Sequence[Listed]
    reported: Estimates
    ties: TieErrors | None

    def of(self, pairs: EventLog, z: Array) -> tuple[Array, Array]:
        """The variances and degrees of freedom of pairs with a positive rate; NaN if unknown."""
        sample, spec, reported = self.sample, self.spec, self.reported
        solution, found = self.snapshot.nodes, self.snapshot.coefficients
        assert solution is not None and found is not None
        weighting = self.snapshot.local.weighting
        scores = NodeScores.of(
            self.units, weighting, solution, spec.small_sample, inflation_for(sample)
        )
        with_terms, own = scores.with_coefficients(
            sample, spec, self.units, found.influence, found.rates
        )
        variance, cross = self._of_nodes(scores, with_terms, pairs.sender, pairs.receiver)
        zt = within = solution.projection.residualise(pairs, z)
        fourth = self._fourth_powers(scores, pairs) if spec.small_sample else np.zeros(len(pairs))
        if self.ties is not None:
            within = zt - self.ties.absorbed(solution, pairs)
            of_ties, fourth_of_ties = self.ties.variances(solution, pairs)
            variance, fourth = variance + of_ties, fourth + fourth_of_ties

        # A thin term has no sandwich, so the model's variance stands in for it.
        known = np.isfinite(reported.bse)
        thin = found.thin & ~known
        cautious = found.solution.spectrum.cautious_inverse * found.local.noise
        borrowed = _quadratic(zt, cautious, thin)
        variance += borrowed + 2 * (cross * zt)[~thin].sum(axis=0)
        variance += _quadratic(zt, own.matrix, ~thin)
        # The reported covariance also has what this time's own fit takes for given.
        cov = reported.cov * np.outer(sample.scaling.scale, sample.scaling.scale)
        variance += _quadratic(within, cov - own.matrix, known)

        df = np.full(len(pairs), np.inf)
        if spec.small_sample:
            by_term = within[known] ** 2 * np.diag(cov)[known, None]
            per_df = (2 / reported.df[known]) @ by_term * reciprocal(by_term.sum(axis=0))
            df = effective_df(variance, fourth + _quadratic(within, cov, known) ** 2 * per_df)
        has_error = (variance > 0) & (borrowed <= MAX_BORROWED_VARIANCE)
        counts = sample.node_counts(self.snapshot.local)
        for side, nodes in self._free_ends(pairs):
            has_error &= counts[side][nodes] >= MIN_NODE_EVENTS
        return np.where(has_error, variance, np.nan), np.where(has_error, df, np.nan)

    def _free_ends(self, pairs: EventLog) -> list[tuple[int, Array]]:
        """The sides that have effects, each with the pairs' nodes."""
        sides = (0, 1) if self.sample.effects == "both" else self.sample.sides
        return [(side, (pairs.sender, pairs.receiver)[side]) for side in sides]

    def _of_nodes(
        self, scores: NodeScores, with_terms: Array, i: Array, j: Array
    ) -> tuple[Array, Array]:
        """The variance of ``alpha_i + beta_j`` at fixed coefficients, and its covariance with them.

        Only such sums are identified, and only where nodes are linked. So each node is solved once,
        against a sender that these pairs link it to. That sender cancels in every pair.
        """
        assert self.snapshot.nodes is not None
        system, (n_senders, n_receivers) = self.snapshot.nodes.point.system, self.sample.shape
        size = n_senders + n_receivers
        nodes, codes = np.unique(np.append(i, n_senders + j), return_inverse=True)
        if len(i) > 1 and len(nodes) * size > _BLOCK_SIZE:
            variance, cross = np.empty(len(i)), np.empty((with_terms.shape[1], len(i)))
            ends = (i, j) if np.ptp(i) > np.ptp(j) else (j, i)
            for half in np.array_split(order_by(*ends), 2):
                variance[half], cross[:, half] = self._of_nodes(
                    scores, with_terms, i[half], j[half]
                )
            return variance, cross
        first, second = np.split(codes, 2)
        links = sparse.coo_matrix((np.ones(len(i)), (first, second)), (len(nodes),) * 2)
        group = csgraph.connected_components(links, directed=False)[1]
        is_sender = nodes < n_senders
        order = np.argsort(-np.append(system.rows, np.zeros(n_receivers))[nodes], kind="stable")
        busiest = nodes[order[np.unique(group[order], return_index=True)[1]]]
        identity = sparse.identity(size, format="csr")
        own = identity[nodes] + sparse.diags(1.0 - 2 * is_sender) @ identity[busiest[group]]
        directions = Contrasts(own.tocsr(), np.zeros(size)).solved(system)
        if self.sample.undirected:
            directions = (directions + np.roll(directions, n_senders, axis=1)) / 2
        products, cross = scores.products(directions), (directions @ with_terms).T
        variance = products[first, first] + 2 * products[first, second] + products[second, second]
        return variance, cross[:, first] + cross[:, second]

    def _fourth_powers(self, scores: NodeScores, pairs: EventLog) -> Array:
        """The units' summed fourth powers, if each node's effect rests on its own events alone."""
        assert self.snapshot.nodes is not None
        sample, system = self.sample, self.snapshot.nodes.point.system
        size, fourth = sum(sample.shape), np.zeros(len(pairs))
        if sample.effects == "none":
            level = np.repeat([1 / system.rows.sum(), 0], sample.shape)
            return fourth + scores.moments(Contrasts(sparse.csr_matrix((1, size)), level))[1]
        per_count = np.append(system.per_row, system.per_column)
        for side, ends in self._free_ends(pairs):
            nodes, codes = np.unique(ends, return_inverse=True)
            own = selector(sample, side, nodes).multiply(per_count).tocsr()
            fourth += scores.moments(Contrasts(own, np.zeros(size)))[1][codes]
        return fourth


def _quadratic(values: Array, matrix: Array, terms: Array) -> Array:
    """Each column's quadratic form in the marked terms."""
    return np.einsum("pk,pk->k", matrix[np.ix_(terms, terms)] @ values[terms], values[terms])
