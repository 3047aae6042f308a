"""Observed against fitted counts, by node and by pair."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._base.timeline import distinct, row_codes
from dcnet._estimation.cell_fits import REPORTED_TIMES, cell_fits, fitted_cells
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._hypotheses.null_fits import side_counts


@dataclass(frozen=True)
class FitCheck:
    """Cumulative counts at `times` for each side, and the spread of the pairs' total counts.

    `dispersion_error` is the dispersion's standard error if the counts are Poisson. With groups,
    `variances` has that of each node's total count, for each side.
    """

    times: Array
    observed: list[Array]
    fitted: list[Array]
    dispersion: float
    dispersion_error: float
    frailty_variance: float
    n_failed: int
    variances: list[Array] | None


@dataclass(frozen=True)
class _Counts:
    """Counts for the senders and then the receivers, fitted ones by pair, and failed fits."""

    observed: Array
    fitted: Array
    by_pair: Array
    n_failed: int

    def __add__(self, other: _Counts) -> _Counts:
        return _Counts(
            self.observed + other.observed,
            self.fitted + other.fitted,
            self.by_pair + other.by_pair,
            self.n_failed + other.n_failed,
        )


def _cell_counts(
    sample: Sample, cells: list[Interval], spec: Spec, pairs: tuple[Array, Array]
) -> Iterator[_Counts]:
    pieces = sample.design.listed(*pairs, sample.design.index.slots(*pairs))
    for cell, fit, converged in cell_fits(sample, cells, spec):
        margins, by_pair = sample.local(cell).margins, np.zeros(len(pairs[0]))
        fitted = np.zeros(sample.shape[0]), np.zeros(sample.shape[1])
        if fit is not None:
            design = fit.point.rates.design.within(cell.needs)
            fitted = fit.margins(cell.rates(design, fit.gamma).matrix)
            own = pieces.within(cell.needs)
            by_pair = cell.masses(own, fit.gamma)
            by_pair *= fit.factors(*pairs) * cell.length
        observed, expected = (
            np.concatenate([side_counts(sample, cell, sums, side) for side in (0, 1)])
            for sums in ((margins.rows, margins.columns), fitted)
        )
        yield _Counts(observed, expected, by_pair, int(not converged))


@dataclass(frozen=True)
class _Spread:
    """How totals vary if groups are independent; without groups, single events.

    `pairs` has the variance of each pair's count, and `nodes` that of each node's, by side.
    `ties` has the covariance of a pair's count with its sender's, its receiver's and all counts,
    over its variance.
    """

    pairs: Array
    nodes: list[Array] | None = None
    ties: tuple[Array | float, ...] = (1.0, 1.0, 1.0)

    @classmethod
    def of_groups(cls, sample: Sample, group: Array, pair: Array) -> _Spread:
        """Each is a sum over the groups of products of their parts. `pair` is each event's."""
        events = sample.events
        counts, ends = events.weighted(np.ones(len(events))), [events.sender, events.receiver]

        def products(*owners: Array) -> Array:
            """For each owner of each event, its count times all that its group gives that owner."""
            tiled = np.tile(counts, len(owners))
            part = row_codes([np.tile(group, len(owners)), np.concatenate(owners)], len(tiled))[0]
            return (np.bincount(part, tiled)[part] * tiled).reshape(len(owners), -1)

        at_ends = products(*ends) if sample.undirected else [products(x)[0] for x in ends]
        nodes = [np.bincount(*x) for x in zip(ends, at_ends, sample.shape, strict=True)]
        pairs = np.bincount(pair, products(pair)[0])
        if sample.undirected:  # a pair lists its lower node first
            nodes = [nodes[0] + nodes[1]] * 2
            at_ends = np.where(ends[0] > ends[1], at_ends[::-1], at_ends)
        ties = (np.bincount(pair, x) / pairs for x in (*at_ends, products(group)[0]))
        return cls(pairs, nodes, tuple(ties))


def check_fit(workers: Workers, sample: Sample, spec: Spec, whole_events: bool) -> FitCheck:
    """Compare observed with fitted counts by node and, if they count events, by pair."""
    events, n_receivers = sample.events, sample.shape[1]
    keys = sample.pair_keys(events.sender, events.receiver)
    listed = distinct(keys)
    of_events = np.searchsorted(listed, keys)
    spread = _Spread(observed := np.bincount(of_events, events.count).astype(float))
    if events.group is not None:
        spread = _Spread.of_groups(sample, events.group, of_events)
    pairs = np.divmod(listed, n_receivers)
    cells = fitted_cells(sample, spec, for_sums=True)
    shown = distinct(-(-np.arange(1, REPORTED_TIMES + 1) * len(cells) // REPORTED_TIMES))
    observed_curves, fitted_curves = [], []
    parts = workers.stream(_cell_counts, cells, "Fitted counts", spec, pairs)
    for k, running in enumerate(itertools.accumulate(parts), 1):
        if k in shown:
            observed_curves.append(running.observed)
            fitted_curves.append(running.fitted)
    seen, expected = (
        np.hsplit(np.array(x), sample.shape[:1]) for x in (observed_curves, fitted_curves)
    )

    fitted, total = running.by_pair, running.fitted[: sample.shape[0]].sum()
    if sample.undirected:
        fitted, total = fitted * (1 + (pairs[0] != pairs[1])), total / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        if sample.teams:  # smoothing misplaces the level by a few large teams, which is no spread
            fitted, total = fitted * observed.sum() / total, observed.sum()
        products = observed**2 - spread.pairs
        frailty = np.where(products > 0, products / fitted, 0).sum() / total - 1
    times = sample.axis.step_at(
        np.array([cells[k - 1].stop for k in shown]) - 0.5 * sample.axis.stepped
    )
    dispersion, error = _dispersion(sample, pairs, observed, fitted, spread)
    if sample.ties or not whole_events:  # pair effects reproduce each pair's total
        dispersion = error = frailty = np.nan
    return FitCheck(
        times, seen, expected, dispersion, error, float(frailty), running.n_failed, spread.nodes
    )


def _dispersion(
    sample: Sample, pairs: tuple[Array, Array], observed: Array, fitted: Array, spread: _Spread
) -> tuple[float, float]:
    """The pairs' summed variances over those of independent events or groups, and its error.

    The mean of ``y (y - mu)`` is the variance of y, so pairs with no event need no place in it.
    Its noise grows as mu cubed, so a few hubs would decide without the weight ``1 / (1 + mu)``.
    """
    sides = (0, 1) if sample.undirected and sample.sides else sample.sides
    # Each side's effects follow a group through the common level too, which must count once.
    left = 1 + (len(sides) - 1) * fitted * (spread.ties[2] - 1) / observed.sum()
    for side in sides:
        left *= np.maximum(1 - fitted * spread.ties[side] / sample.totals[side][pairs[side]], 0)
    n_effects = sum(np.count_nonzero(sample.totals[side]) for side in sample.sides)
    # In units of a group's usual part in a pair, the counts vary as Poisson's do.
    unit = spread.pairs.sum() / observed.sum()
    observed, fitted, squares = observed / unit, fitted / unit, spread.pairs / unit**2
    weights = 1 / (1 + fitted)
    means = squares * weights
    # A term takes as much freedom as one more node effect.
    freedom = means @ left - sample.n_terms * (means @ (1 - left)) / max(n_effects, 1)
    if freedom < 1:
        return np.nan, np.nan
    slopes = weights * fitted - np.average(weights * fitted, weights=observed)
    error = np.sqrt((squares * left) @ (2 * weights**2 * fitted + slopes**2)) / freedom
    return max(float((observed * weights) @ (observed - fitted) / freedom), 0.0), float(error)
