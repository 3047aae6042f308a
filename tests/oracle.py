"""The model by brute force: a row for each pair and span, node dummies and statsmodels' GLM.

Nothing here calls dcnet.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import integrate

DENSITIES = {
    "gaussian": lambda x: np.exp(-(x**2) / 2),
    "epanechnikov": lambda x: np.maximum(1 - x**2, 0),
    "biweight": lambda x: np.maximum(1 - x**2, 0) ** 2,
    "triangular": lambda x: np.maximum(1 - abs(x), 0),
    "uniform": lambda x: 1.0 * (abs(x) <= 1),
}


class Weights:
    """The kernel weight k and the local quadratic weight l, by numerical integration."""

    def __init__(self, t, h, window=(0, 1), kernel="gaussian"):
        self.t, self.h, self.density = t, h, DENSITIES[kernel]
        moments = [self._integral(*window, power) for power in range(5)]
        self.mass = moments[0]
        self.quadratic = np.array([1, 0, 0]) / self.mass
        if np.isfinite(h):
            self.quadratic = np.linalg.solve([moments[r : r + 3] for r in range(3)], [1, 0, 0])

    def _term(self, s, power):
        x = (s - self.t) / self.h
        return self.density(x) * x**power

    def _integral(self, start, stop, power):
        kinks = [s for s in (self.t - self.h, self.t, self.t + self.h) if start < s < stop]
        return integrate.quad(self._term, start, stop, (power,), points=kinks or None)[0]

    def plain(self, s):
        return self._term(s, 0) / self.mass

    def corrected(self, s):
        return sum(c * self._term(s, power) for power, c in enumerate(self.quadratic))

    def over(self, starts, stops):
        """The integrals of k and of l over spans."""
        points = np.unique(np.append(starts, stops))
        parts = [
            [self._integral(*span, r) for r in range(3)] for span in itertools.pairwise(points)
        ]
        reached = np.vstack([np.zeros(3), np.cumsum(parts, axis=0)])
        within = reached[np.searchsorted(points, stops)] - reached[np.searchsorted(points, starts)]
        return within[:, 0] / self.mass, within @ self.quadratic


@dataclass
class Solved:
    weights: Weights
    k: np.ndarray  # each event's weight
    y: np.ndarray  # the same, summed by row
    exposure: np.ndarray
    corrected_exposure: np.ndarray
    gamma: np.ndarray
    effects: np.ndarray
    rates: np.ndarray  # each row's rate while it lasts

    @property
    def mu(self):
        return self.rates * self.exposure


class Explicit:
    """`rows` has i, j, start and stop; `z` their covariates; `event_row` each event's row."""

    def __init__(
        self, rows, z, event_row, times, effects="both", network="directed", window=(0, 1)
    ):
        self.rows, self.z = rows.reset_index(drop=True), np.asarray(z, dtype=float)
        self.event_row, self.times, self.window = np.asarray(event_row), np.asarray(times), window
        i, j = self.rows["i"].to_numpy(), self.rows["j"].to_numpy()
        self.n = max(i.max(), j.max()) + 1
        senders, receivers = np.eye(self.n)[i], np.eye(self.n)[j]
        self.dummies = {
            "both": np.hstack([senders, receivers]),
            "sender": senders,
            "receiver": receivers,
            "none": np.ones((len(i), 1)),
        }[effects]
        if network == "undirected" and effects == "both":
            self.dummies = senders + receivers
        low, high = (i, j) if network == "bipartite" else (np.minimum(i, j), np.maximum(i, j))
        self.dyad, keys = pd.factorize(low * self.n + high)
        self.effects, self.network = effects, network
        self.dyad_ends = keys // self.n, keys % self.n + self.n * (network == "bipartite")

    @classmethod
    def fixed(cls, pairs, z, events, window=(0, 1), **options):
        """For covariates that do not change: one row for each of the pairs."""
        rows = pd.DataFrame({"i": pairs[0], "j": pairs[1], "start": window[0], "stop": window[1]})
        ends = events[["sender", "receiver"]].to_numpy()
        if options.get("network") == "undirected":
            ends = np.sort(ends, axis=1)
        event_row = pd.MultiIndex.from_arrays(pairs).get_indexer(pd.MultiIndex.from_arrays(ends.T))
        assert (event_row >= 0).all()
        return cls(rows, z, event_row, events["time"], window=window, **options)

    def data(self, t, h, kernel="gaussian"):
        weights = Weights(t, h, self.window, kernel)
        k = weights.plain(self.times)
        y = np.bincount(self.event_row, k, len(self.rows))
        return weights, k, y, *weights.over(self.rows["start"], self.rows["stop"])

    def solve(self, t, h, kernel="gaussian", gamma=None):
        """The local Poisson fit; with `gamma`, for the node effects alone."""
        data = self.data(t, h, kernel)
        y, exposure = data[2:4]
        silent = self.dummies.T @ y == 0
        active = self.dummies[:, silent].sum(axis=1) == 0
        used = active & (exposure > 0)
        free = independent_columns(self.dummies * used[:, None])
        x = np.hstack([self.dummies[:, free], self.z][: 2 if gamma is None else 1])
        known = np.zeros(len(y)) if gamma is None else self.z @ gamma
        params = poisson(y[used], x[used], np.log(exposure[used]) + known[used])
        effects = np.where(silent, -np.inf, 0)
        effects[free] = params[: len(free)]
        gamma = params[len(free) :] if gamma is None else gamma
        return Solved(*data, gamma, effects, np.exp(x @ params + known) * active)

    def residualised(self, mu):
        """Zt, and the coefficients of the projection."""
        root = np.sqrt(mu)[:, None]
        projection = np.linalg.lstsq(self.dummies * root, self.z * root, rcond=1e-12)[0]
        return self.z - self.dummies @ projection, projection

    def by_unit(self, of_events, means, cov_type):
        """Influences by event, or summed by dyad less their means."""
        if cov_type == "events":
            return of_events
        sums = np.zeros((self.dyad.max() + 1, of_events.shape[1]))
        np.add.at(sums, self.dyad[self.event_row], of_events)
        np.subtract.at(sums, self.dyad, means)
        return sums

    def coefficients(self, t, h, kernel="gaussian", cov_type="dyad"):
        """The corrected coefficients, and each unit's influence on them."""
        fit = self.solve(t, h, kernel)
        zt = self.residualised(fit.mu)[0]
        inverse = np.linalg.inv(zt.T * fit.mu @ zt)
        of_events, corrected = zt[self.event_row], fit.weights.corrected(self.times)
        corrected_mu = fit.rates * fit.corrected_exposure
        params = fit.gamma + inverse @ (corrected @ of_events - corrected_mu @ zt)
        feedback = inverse @ (of_events.T * (fit.k - corrected) @ of_events) @ inverse

        def influence(z, plain, quadratic):
            return z * quadratic[:, None] @ inverse + z * plain[:, None] @ feedback

        parts = influence(of_events, fit.k, corrected), influence(zt, fit.mu, corrected_mu)
        return params, self.by_unit(*parts, cov_type)

    def inflation(self, fit, with_terms=True):
        """Each dyad's correction for leverage, as docs/method.md states it."""
        i, j, both_ways = self.rows["i"], self.rows["j"], self.network == "undirected"
        pairs = pd.DataFrame({"i": i, "j": j, "dyad": self.dyad, "mu": fit.mu})
        if both_ways:
            pairs = pd.concat([pairs, pairs.assign(i=j, j=i)]).eval("mu = mu / 2")
        pairs = pairs.groupby(["i", "j", "dyad"], as_index=False).sum()
        mass, left = np.maximum(np.bincount(self.dyad, fit.mu), 1e-300), 1
        groups = {"both": "ij", "sender": "i", "receiver": "j", "none": [np.zeros(len(pairs))]}
        for group in groups[self.effects]:
            share = pairs["mu"] / pairs.groupby(group)["mu"].transform("sum")
            left = left * (1 - np.bincount(pairs["dyad"], pairs["mu"] * share.fillna(0)) / mass)
        if with_terms:
            zt = self.residualised(fit.mu)[0]
            sums = pd.DataFrame(zt * fit.mu[:, None]).groupby(self.dyad).sum().to_numpy()
            left *= 1 - (sums @ np.linalg.inv(zt.T * fit.mu @ zt) * sums).sum(axis=1) / mass
        return np.maximum(left, 0.05) ** -0.5

    def node_variances(self, influences):
        """Sum the products of all dyads that share a node; never less than by dyads alone."""
        ends = self.dyad_ends
        touch = np.logical_or.reduce([a[:, None] == b for a in ends for b in ends])
        return np.maximum(np.diag(influences.T @ touch @ influences), (influences**2).sum(axis=0))

    def node_effects(self, t, h_nodes, h_coef, cov_type):
        """The node effects at the corrected gamma, and their sandwich covariance."""
        params, on_gamma = self.coefficients(t, h_coef, cov_type=cov_type)
        fit = self.solve(t, h_nodes, gamma=params)
        dummies = self.dummies
        scores = self.by_unit(
            dummies[self.event_row] * fit.k[:, None], dummies * fit.mu[:, None], cov_type
        )
        inverse = np.linalg.pinv(dummies.T * fit.mu @ dummies, rcond=1e-12, hermitian=True)
        influences = scores @ inverse - on_gamma @ self.residualised(fit.mu)[1].T
        return fit.effects, influences.T @ influences

    def pooled(self, times, h, cov_type="dyad"):
        """One gamma for the stacked fits, each with its own node effects; and its covariance."""
        data = [self.data(t, h) for t in times]
        dummies = self.dummies[:, independent_columns(self.dummies)]
        x = np.hstack([np.tile(self.z, (len(times), 1)), np.kron(np.eye(len(times)), dummies)])
        y, exposure = (np.concatenate([one[k] for one in data]) for k in (2, 3))
        used = exposure > 0
        params = poisson(y[used], x[used], np.log(exposure[used]))
        mus = np.split(np.exp(x @ params) * exposure, len(times))
        zts = [self.residualised(mu)[0] for mu in mus]
        inverse = np.linalg.inv(sum(zt.T * mu @ zt for zt, mu in zip(zts, mus, strict=True)))
        scores = sum(
            self.by_unit(zt[self.event_row] * one[1][:, None], zt * mu[:, None], cov_type)
            for zt, mu, one in zip(zts, mus, data, strict=True)
        )
        return params[: self.z.shape[1]], inverse @ scores.T @ scores @ inverse


def independent_columns(matrix):
    gram, kept = matrix.T @ matrix, []
    for k in range(len(gram)):
        if np.linalg.matrix_rank(gram[np.ix_([*kept, k], [*kept, k])]) > len(kept):
            kept.append(k)
    return np.array(kept)


def poisson(y, x, offset):
    model = sm.GLM(y, x, sm.families.Poisson(), offset=offset)
    fit = model.fit(tol=1e-10, tol_criterion="params", maxiter=200)
    assert fit.converged
    return fit.params


def all_pairs(n, loops=False, undirected=False):
    mask = np.ones((n, n)) - (not loops) * np.eye(n)
    return np.nonzero(np.triu(mask) if undirected else mask)


def pair_table(nodes, pairs):
    """Every node attribute, as x_i and x_j, for each of the pairs."""
    sides = [
        nodes.iloc[ends].add_suffix(s).reset_index(drop=True)
        for ends, s in zip(pairs, ("_i", "_j"), strict=True)
    ]
    return pd.concat(sides, axis=1)


def naive_history(events, kind, i, j, t, w, undirected=False):
    """A history term, counted straight from its definition."""
    recent = events[(events[:, 2] >= t - w) & (events[:, 2] < t)]
    edges = [(int(s), int(r)) for s, r, _ in recent]
    if undirected:
        edges += [(r, s) for s, r in edges if s != r]
    if kind in ("inertia", "reciprocity"):
        return edges.count((i, j) if kind == "inertia" else (j, i))
    patterns = {
        "transitivity": lambda k: {(i, k), (k, j)},
        "cycles": lambda k: {(j, k), (k, i)},
        "shared_senders": lambda k: {(k, i), (k, j)},
        "shared_receivers": lambda k: {(i, k), (j, k)},
    }
    thirds = {node for edge in edges for node in edge} - {i, j}
    return sum(patterns[kind](k) <= set(edges) for k in thirds)


def span_rows(pairs, cuts, covariates, events, **options):
    """A row for each pair and span between cuts.

    `covariates(i, j, t)` gives None when the pair is not at risk. Each event joins a span of its
    pair that has its covariates; which one does not matter to the likelihood.
    """
    rows, z = [], []
    for (i, j), (start, stop) in itertools.product(
        zip(*pairs, strict=True), itertools.pairwise(cuts)
    ):
        values = covariates(i, j, (start + stop) / 2)
        if values is not None:
            rows.append((i, j, start, stop))
            z.append(values)
    position = {
        (i, j, *values): k for k, ((i, j, _, _), values) in enumerate(zip(rows, z, strict=True))
    }
    event_row = []
    for i, j, t in events[["sender", "receiver", "time"]].itertuples(index=False):
        i, j = sorted((i, j)) if options.get("network") == "undirected" else (i, j)
        event_row.append(position[i, j, *covariates(i, j, t)])
    frame = pd.DataFrame(rows, columns=["i", "j", "start", "stop"])
    return Explicit(frame, z, event_row, events["time"], window=(cuts[0], cuts[-1]), **options)


def balanced_mixing(tables, groups):
    """The log of each block's total over that of the tables balanced by row and column."""
    marks, possible = np.eye(groups.max() + 1)[groups], 1 - np.eye(len(groups))
    expected = np.zeros(possible.shape)
    for table in tables:
        v = np.ones(len(groups))
        for _ in range(50):
            u = table.sum(axis=1) / (possible @ v)
            v = table.sum(axis=0) / (u @ possible)
        expected += np.outer(u, v) * possible
    return np.log((marks.T @ sum(tables) @ marks) / (marks.T @ expected @ marks))
