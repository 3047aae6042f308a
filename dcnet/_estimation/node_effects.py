"""Normalised node effects at one time, with their standard errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from dcnet._base.aliases import Array
from dcnet._base.arrays import Arrays
from dcnet._base.groups import reciprocal
from dcnet._estimation.snapshot import Snapshot, snapshots
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import MIN_NODE_EVENTS, Spec
from dcnet._variance.freedom import effective_df
from dcnet._variance.node_scores import Contrasts, NodeScores
from dcnet._variance.tally import TALLIES
from dcnet._variance.units import Listed, list_units

# As many contrasts are solved exactly as a network of this many nodes has, and at least a few.
MAX_EXACT_NODES, _FEW_CONTRASTS = 2000, 32
# The others take the nodes' information as diagonal, if nudges show that it holds all but this
# share of their variance.
_LEAST_BORROWED, _N_NUDGES = 0.04, 8
# An effect is not determined if its variance from sources other than the node's own events,
# such as a thin term or a group that barely meets the others, is above this.
MAX_BORROWED_VARIANCE = 4.0


@dataclass(frozen=True)
class NodeEstimates(Arrays):
    """Arrays by node, for one time or, with a leading axis, for many.

    `ceiling` is what the estimate would be with one effective event. `undetermined` marks the
    nodes that have enough events and yet no estimate, and `approximate` those whose error may be
    over 5% off.
    """

    estimate: Array
    std_err: Array
    df: Array
    ceiling: Array
    n_eff: Array
    undetermined: Array
    approximate: Array

    @classmethod
    def lacking(cls, n_eff: Array) -> NodeEstimates:
        """No estimates yet."""
        estimate, std_err, df, ceiling = np.full((4, len(n_eff)), np.nan)
        undetermined, approximate = np.zeros((2, len(n_eff)), dtype=bool)
        return cls(estimate, std_err, df, ceiling, n_eff, undetermined, approximate)


@dataclass(frozen=True)
class Request:
    """Which effects to report: `side` is 0 for senders and 1 for receivers."""

    side: int
    nodes: Array
    normalize: str = "rate"
    reference: int = -1


def node_effect_path(
    sample: Sample, times: Array, spec: Spec, request: Request, known: dict[float, Array]
) -> Iterator[NodeEstimates]:
    """The requested effects at each time; `known` is as in `snapshots`."""
    units = list(list_units(sample, TALLIES[spec.cov_type].kinds))
    result, time = None, None
    for snapshot in snapshots(sample, times, spec, known=known):
        if result is None or (
            snapshot.time != time and (not spec.is_static or sample.design.varies)
        ):
            time = snapshot.time
            counts = sample.node_counts(snapshot.local)
            result = NodeEstimates.lacking(counts[request.side][request.nodes])
            if snapshot.nodes is not None:
                _Effects(sample, snapshot, spec).fill(result, request, units)
            elif snapshot.coefficients is not None:  # only the node effects failed
                result.undetermined[:] = result.n_eff >= MIN_NODE_EVENTS
        yield result


def baseline_path(sample: Sample, times: Array, spec: Spec) -> Iterator[float]:
    """For each time, the rate of a pair of average nodes whose covariates are zero."""
    for snapshot in snapshots(sample, times, spec):
        yield np.nan if snapshot.nodes is None else _Effects(sample, snapshot, spec).baseline()


def has_poisson_bound(sample: Sample, spec: Spec) -> bool:
    """Whether a thin node's events come one by one, which its upper bound assumes."""
    return not (sample.amounts or (spec.by_groups and sample.teams))


def selector(sample: Sample, side: int, nodes: Array) -> sparse.csr_matrix:
    """A row for each node that picks its effect."""
    n_senders, sides = sample.shape[0], (0, 1) if sample.undirected else (side,)
    columns = np.column_stack([nodes + n_senders * own for own in sides]).ravel()
    starts = np.arange(len(nodes) + 1) * len(sides)
    values = np.full(len(columns), 1 / len(sides))
    return sparse.csr_matrix((values, columns, starts), (len(nodes), sum(sample.shape)))


class _Effects:
    """The node effects of one snapshot. Vectors run over the senders and then the receivers."""

    def __init__(self, sample: Sample, snapshot: Snapshot, spec: Spec) -> None:
        assert snapshot.nodes is not None and snapshot.coefficients is not None
        self.sample, self.snapshot, self.spec = sample, snapshot, spec
        self.solution, self.coefficients = snapshot.nodes, snapshot.coefficients
        self.system, self.noise = self.solution.point.system, snapshot.local.noise
        self.logs = snapshot.log_effects(sample)
        self.counts = sample.node_counts(snapshot.local)
        self.present = (
            sample.at_risk(snapshot.time)
            if not spec.is_static
            else (np.ones(sample.shape[0], bool), np.ones(sample.shape[1], bool))
        )
        self.per_count = np.append(self.system.per_row, self.system.per_column)

        # Rates without a node's own effect exist for silent nodes too, and so do their slopes.
        point, projection, scaling = self.solution.point, self.solution.projection, sample.scaling
        matrix, (a, b) = point.rates.matrix, (projection.a, projection.b)
        self.exposures, z_sums = point.exposures(matrix), point.exposures(point.rates.z_matrix)
        if sample.effects in ("both", "sender"):
            a = (z_sums[0] - matrix.row_sums(point.v * b)) * reciprocal(self.exposures[0])
        if sample.effects in ("both", "receiver"):
            b = (z_sums[1] - matrix.column_sums(point.u * a)) * reciprocal(self.exposures[1])
        self.slopes = -np.hstack([a + scaling.sender, b + scaling.receiver]).T

    def _mean_rate(self, side: int) -> tuple[float, Array]:
        """The log of the mean of exp(effect) over the nodes that take part, and its gradient."""
        nodes = np.flatnonzero((self.sample.totals[side] > 0) & self.present[side])
        logs = self.logs[side][nodes]
        if not np.isfinite(logs).any():
            return np.nan, np.zeros(sum(self.sample.shape))
        total = special.logsumexp(logs)
        return total - np.log(len(nodes)), np.exp(logs - total) @ selector(self.sample, side, nodes)

    def _origin(self, request: Request) -> tuple[float, Array]:
        """What the normalisation subtracts from the effects, and its gradient."""
        side = request.side
        if request.normalize == "rate":
            return self._mean_rate(side)
        if request.normalize == "center":
            nodes = np.flatnonzero((self.counts[side] >= MIN_NODE_EVENTS) & self.present[side])
            by_rate = Contrasts(selector(self.sample, side, nodes), -self._mean_rate(side)[1])
            nodes = nodes[self._thin_term_variance(by_rate) <= MAX_BORROWED_VARIANCE]
            weights = np.full(len(nodes), 1 / max(len(nodes), 1))
            mean = weights @ self.logs[side][nodes] if len(nodes) else np.nan
            return mean, weights @ selector(self.sample, side, nodes)
        node = np.array([request.reference])
        sign = 1 if side == 1 or self.sample.undirected else -1
        is_thin = self.sample.effects != "sender" and self.counts[1][node[0]] < MIN_NODE_EVENTS
        value = np.nan if is_thin else self.logs[1][node[0]]
        return sign * value, sign * np.ones(1) @ selector(self.sample, 1, node)

    def _thin_term_variance(self, contrasts: Contrasts) -> Array:
        found = self.coefficients
        slopes = contrasts.apply(self.slopes[:, found.thin])
        covariance = found.solution.spectrum.cautious_inverse[np.ix_(found.thin, found.thin)]
        return np.einsum("kp,kp->k", slopes @ covariance, slopes) * found.local.noise

    def baseline(self) -> float:
        (alpha, for_senders), (beta, for_receivers) = self._mean_rate(0), self._mean_rate(1)
        level = Contrasts(sparse.csr_matrix((1, len(for_senders))), for_senders + for_receivers)
        variance = level.solved(self.system) @ level.common * self.noise
        if not variance[0] + self._thin_term_variance(level)[0] <= 1 / MIN_NODE_EVENTS:
            return np.nan
        with np.errstate(over="ignore"):
            return float(np.exp(alpha + beta))

    def fill(self, result: NodeEstimates, request: Request, units: list[Listed]) -> None:
        side, nodes = request.side, request.nodes
        origin, gradient = self._origin(request)
        present = self.present[side][nodes]
        reported = present & (result.n_eff >= MIN_NODE_EVENTS)
        if np.isnan(origin):
            result.undetermined[:] = reported
            return
        borrowed = self._thin_term_variance(
            Contrasts(selector(self.sample, side, nodes), -gradient)
        )
        contrasts = Contrasts(selector(self.sample, side, nodes[reported]), -gradient)
        variance, df, from_others, is_rough = self._variances(contrasts, units)
        borrowed[reported] += from_others
        determined = present & (borrowed <= MAX_BORROWED_VARIANCE)
        determined &= reported | (from_others <= MAX_BORROWED_VARIANCE).any() | (not reported.any())
        result.std_err[reported], result.df[reported] = np.sqrt(np.maximum(variance, 0)), df
        result.estimate[reported] = self.logs[side][nodes[reported]] - origin
        if has_poisson_bound(self.sample, self.spec):
            result.ceiling[:] = self._with_one_event(side)[nodes] - origin
        for values in (result.estimate, result.std_err, result.df, result.ceiling):
            values[~determined] = np.nan
        result.undetermined[:] = reported & ~determined
        result.approximate[reported] = is_rough & determined[reported]

    def _with_one_event(self, side: int) -> Array:
        sample, gamma = self.sample, self.solution.gamma
        count = self.noise / (1 + sample.undirected)
        offsets = gamma @ sample.scaling.sender, gamma @ sample.scaling.receiver
        with np.errstate(divide="ignore"):
            logs = [
                np.log(count / np.maximum(x, 0)) - o
                for x, o in zip(self.exposures, offsets, strict=True)
            ]
        return (logs[0] + logs[1] + np.log(2)) / 2 if sample.undirected else logs[side]

    def _variances(self, contrasts: Contrasts, units: list[Listed]) -> tuple[Array, ...]:
        """The contrasts' variances and df, the model variance they borrow, and which are rough."""
        sample, spec, own = self.sample, self.spec, contrasts.own
        scores = NodeScores.of(
            units, self.snapshot.local.weighting, self.solution, spec.small_sample
        )
        free = np.repeat([sample.effects != "receiver", sample.effects != "sender"], sample.shape)
        per_count = self.per_count * free
        diagonal = Contrasts(own.multiply(per_count).tocsr(), contrasts.common * per_count)
        alone, borrowed = own.multiply(own) @ per_count, np.zeros(own.shape[0])
        is_rough, most = np.ones(len(alone), bool), 2 * MAX_EXACT_NODES**2 // len(per_count)
        exact = np.arange(len(alone))
        if len(alone) > (most := max(most, _FEW_CONTRASTS)):
            moved = self._nudged(contrasts, diagonal)
            borrowed[moved * self.noise > 1e8] = np.inf  # groups that never meet
            is_rough = (moved > _LEAST_BORROWED * alone) & (borrowed == 0)
            exact = np.flatnonzero(is_rough)[np.argsort(-(moved / alone)[is_rough])[:most]]
        directions, is_rough[exact] = (
            Contrasts(own[exact], contrasts.common).solved(self.system),
            False,
        )
        model = np.asarray(own[exact].multiply(directions).sum(axis=1)).ravel()
        borrowed[exact] = (model + directions @ contrasts.common - alone[exact]) * self.noise
        (variance, fourth), df = scores.moments(diagonal), np.full(len(alone), np.inf)
        if spec.method == "paper":
            return variance, df, borrowed, is_rough & False

        found = self.coefficients
        with_terms, covariance = scores.with_coefficients(
            sample, spec, units, found.influence, found.rates
        )
        cross, slopes = diagonal.apply(with_terms), contrasts.apply(self.slopes)
        variance[exact], cross[exact] = scores.variances(directions), directions @ with_terms
        from_terms = np.einsum("kp,kp->k", slopes @ covariance.matrix, slopes)
        if spec.small_sample:
            by_term = slopes**2 * np.diag(covariance.matrix)
            shares = by_term * reciprocal(by_term.sum(axis=1, keepdims=True))
            fourth += from_terms**2 * (shares @ (2 / covariance.df))
            df = effective_df(variance + from_terms, fourth)
        variance += 2 * np.einsum("kp,kp->k", cross, slopes) + from_terms
        return variance, df, borrowed, is_rough

    def _nudged(self, contrasts: Contrasts, diagonal: Contrasts) -> Array:
        """The mean square by which random scores move each contrast through the other nodes."""
        system, rng = self.system, np.random.default_rng(0)
        rows, columns = (
            np.sqrt(x) * rng.standard_normal((_N_NUDGES, len(x)))
            for x in (system.rows, system.columns)
        )
        rows += np.outer(columns.sum(axis=1) - rows.sum(axis=1), system.rows / system.rows.sum())
        response = np.hstack(system.solve(rows, columns, tolerance=1e-7)).T
        gaps = contrasts.apply(response) - diagonal.apply(np.hstack([rows, columns]).T)
        return np.mean(gaps**2, axis=1)
