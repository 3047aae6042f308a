"""The default bandwidths: the widest at which the smoothing bias stays near its own noise.

The local quadratic weight less the kernel estimates the smoothing bias. Its mean square over
its variance is 1 with no bias and grows as the fifth power of the bandwidth. It is 7/3 where
the uncorrected estimate has its least mean squared error with the Gaussian kernel.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._base.parallel import Workers
from dcnet._estimation.coefficients import Coefficients, Moments, describe
from dcnet._estimation.directions import Family, row_directions
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.kernels import Kernel
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Control, Start
from dcnet._fitting.spec import MIN_TERM_EVENTS, Spec
from dcnet._variance.tally import ByGroups, Tally

# Node effects get no correction, so their intervals need less bias than the least error allows.
_NODE_RATIO = 1.9
_COEFFICIENT_RATIO = 4.0
# The median term keeps about this many effective events, so that most estimates are not thin.
_TYPICAL_TERM_EVENTS = 10.0
_PILOT_TIMES = 12
_PILOT_TOLERANCE = 1e-5
_MAX_PILOTS = 4
STEP_ALONE = 0.5


def _fits_each_step(sample: Sample, spec: Spec, rows: Sequence[Family]) -> bool:
    """Whether a rich panel has enough events for its median term in a single step.

    Smoothing is kept for counts with fixed covariates, where shocks to the nodes do little harm.
    """
    if not ((sample.amounts or sample.design.varies) and sample.rich_panel):
        return False
    if not sample.n_terms:
        return True
    alone = _coefficient_bias(
        sample, [(t, None) for t in sample.axis.middles(3)], replace(spec, h_coef=STEP_ALONE), rows
    )
    return bool(np.median([pilot.n_eff for pilot in alone]) >= _TYPICAL_TERM_EVENTS)


def narrowest_bandwidth(sample: Sample, spec: Spec) -> float:
    """The data's time resolution, or a hundredth of the window if that is more."""
    gaps = np.diff(sample.events.time)
    gaps = gaps[gaps > 0]
    resolution = float(np.median(gaps)) if len(gaps) else sample.length
    return max(resolution, sample.length / 100) / spec.spread


def auto_bandwidths(
    workers: Workers, sample: Sample, spec: Spec, rows: Sequence[Family], least: float = 0.0
) -> tuple[float, float]:
    """Choose the bandwidths for nodes and for coefficients, neither below `least`."""
    times = sample.axis.middles(_PILOT_TIMES)
    spec = replace(spec, control=Control(tol=_PILOT_TOLERANCE))
    if _fits_each_step(sample, spec, rows):
        return STEP_ALONE, STEP_ALONE
    floor = max(narrowest_bandwidth(sample, spec), least)

    def for_nodes(spec: Spec) -> float:
        def ratio(width: float) -> float:
            parts = workers.map(
                _node_bias, times, "Bandwidth for nodes", replace(spec, h_nodes=width)
            )
            squares, variance = np.sum(parts, axis=0)
            return float(squares * reciprocal(variance))

        return _narrow(ratio, _NODE_RATIO, sample.length / 4 / spec.spread, floor)

    starts: list[Start | None] = [None] * len(times)

    @functools.cache
    def pilots(width: float) -> list[_Pilot]:
        items, trial = list(zip(times, starts, strict=True)), replace(spec, h_coef=width)
        found = workers.map(_coefficient_bias, items, "Bandwidth for terms", trial, rows)
        starts[:] = [pilot.start for pilot in found]
        return found

    def coefficient_ratio(width: float) -> float:
        ratios = np.array([pilot.ratios for pilot in pilots(width)])
        known = np.isfinite(ratios).sum(axis=0)
        means = np.nansum(ratios, axis=0) / np.maximum(known, 1)
        return float(means[2 * known >= len(times)].max(initial=0))

    h_nodes = for_nodes(spec.smooth)
    if sample.n_terms == 0:
        return h_nodes, h_nodes
    # Noise can hide a bias that would spoil the intervals, so the search starts on the narrow side.
    n_events = sample.events.total / sample.unit
    if spec.by_groups and sample.teams:  # as many single events would vary as much
        n_events /= 1 + sample.team_products(-1)[0].sum() / sample.events.total / sample.unit
    first = 0.5 * n_events ** (-1 / 5) * sample.length / spec.spread
    # The coefficients' fit must follow whatever of the node effects its baseline leaves.
    widest = max(for_nodes(spec), h_nodes) if spec.has_ticks else h_nodes
    if widest <= floor:
        return h_nodes, floor
    first = max(min(first, widest), floor)
    typical = max(float(np.median([pilot.n_eff for pilot in pilots(first)])), 1e-9)
    floor = min(max(floor, first * _TYPICAL_TERM_EVENTS / typical), widest)
    return h_nodes, _narrow(coefficient_ratio, _COEFFICIENT_RATIO, first, floor)


def _narrow(ratio_at: Callable[[float], float], target: float, width: float, floor: float) -> float:
    """Go down from a width until the ratio meets its target."""
    above = None
    for _ in range(_MAX_PILOTS):
        if width <= floor:
            return floor
        ratio = ratio_at(width)
        if ratio <= target:
            if above is None:
                return width
            share = np.log(target / max(ratio, 1.0)) / np.log(above[1] / max(ratio, 1.0))
            return float(width * (above[0] / width) ** share)
        above = width, ratio
        # The fifth-power law understates the step where the kernel is wider than the features.
        width *= max(((target - 1) / (ratio - 1)) ** (1 / 3), 0.4) * 0.9
    return max(width, floor)


def _node_bias(sample: Sample, times: Array, spec: Spec) -> Iterator[tuple[float, float]]:
    """The squared bias of the nodes' weighted counts, and its variance by pairs and teams."""
    sides = [side for side in sample.sides if side or spec.baseline != "sender"]
    per_event = [reciprocal(total) * (side in sides) for side, total in enumerate(sample.totals)]
    if spec.has_ticks and not sides:
        yield from [(0.0, 0.0)] * len(times)
        return
    if sample.undirected:
        per_event[1] = per_event[0]
    of_teams = np.zeros(len(sample.events) if spec.by_groups else 0)
    for side in sides or [-1] if spec.by_groups and sample.teams else ():
        products, where, nodes = sample.team_products(side)
        of_teams += np.bincount(
            where, products * (per_event[side][nodes] if sample.sides else 1), len(of_teams)
        )
    for time in times:
        kernel = spec.for_nodes(time, sample.axis)
        assert isinstance(kernel, Kernel)
        rows = kernel.rows(sample.events.time)
        events = sample.events[rows]
        bias = kernel.weights(events.time) * (kernel.correction(events.time) - 1)
        shared, bias = of_teams[rows] @ bias**2 if spec.by_groups else 0, events.weighted(bias)
        positions, clusters = sample.repeats.within(rows)
        if not sample.sides:
            squares = bias.sum() ** 2
        else:
            sums = sample.node_sums(events, bias)
            if spec.has_ticks:  # only the nodes' shares are smoothed
                rows_now, columns_now = sample.node_sums(
                    events, events.weighted(kernel.weights(events.time))
                )
                level = bias.sum() * reciprocal(rows_now.sum())
                sums = sums[0] - level * rows_now, sums[1] - level * columns_now
            squares = sum(weights @ x**2 for weights, x in zip(per_event, sums, strict=True))
            squares *= 1 + sample.undirected
            bias = bias * np.sqrt(per_event[0][events.sender] + per_event[1][events.receiver])
            if not sample.undirected:
                clusters = 2 * clusters + (events.sender > events.receiver)[positions]
        repeated, together = bias[positions], np.bincount(clusters, bias[positions])
        yield squares, bias @ bias + together @ together - repeated @ repeated + shared


class _Pilot(NamedTuple):
    """Each row's squared bias over its variance, by dyad (NaN if thin), and each term's `n_eff`."""

    ratios: Array
    n_eff: Array
    start: Start | None = None


def _coefficient_bias(
    sample: Sample, items: list[tuple[float, Start | None]], spec: Spec, rows: Sequence[Family]
) -> Iterator[_Pilot]:
    """Each time starts from its own fit at the last width, or else from the time before."""
    start, kind = None, ByGroups if spec.by_groups else Tally
    for time, own in items:
        start = own or start
        local = sample.local(spec.for_coefficients(time, sample.axis))
        if local.margins.total > 0 and (fit := solve_local(sample, local, start, spec)).converged:
            start = fit.start()
            pilot = _pilot(sample, describe(sample, local, fit, True), rows, kind)
            yield pilot._replace(start=replace(start, rates=None))
        else:
            n_rows = sum(len(family.names) for family in rows)
            yield _Pilot(np.full(n_rows, np.nan), np.zeros(sample.n_terms))


def _pilot(
    sample: Sample, found: Coefficients, rows: Sequence[Family], kind: type[Tally]
) -> _Pilot:
    """Judge a plain term by its coefficient, and a cross by the scores of all its cells."""
    information, local = found.solution.spectrum.information, found.local
    contrasts, counts, n_eff = [], [], found.n_eff.copy()
    for family in rows:
        if len(family.names) == 1:
            contrasts.append(np.eye(sample.n_terms)[family.columns])
            counts.append(found.n_eff[family.columns])
            continue
        cells = row_directions(sample, [family], information[None], local.margins.total)[0]
        moments = Moments()
        moments.add(cells @ found.zt, local.events.weighted(local.weights), sample.counted(local))
        contrasts.append(cells @ information)
        is_informed = moments.information > 1e-6 * local.margins.total
        counts.append(moments.counts() * is_informed / local.weighting.roughness)
        # A coefficient compares four cells, and is about as thin as the thinnest of them.
        n_eff[family.columns] = np.quantile(counts[-1][cells.any(axis=1)], 0.25)
    contrast = np.vstack(contrasts)
    ratios = np.full(len(contrast), np.nan)
    if isinstance(local.weighting, Kernel):
        of_bias = replace(
            found.influence, plain=found.influence.plain - found.solution.spectrum.inverse
        )
        covariance = found.covariance(kind(sample, sample.n_terms), of_bias).matrix
        variance = (contrast @ covariance * contrast).sum(axis=1)
        ratios = (contrast @ found.correction) ** 2 * reciprocal(variance)
    return _Pilot(np.where(np.concatenate(counts) < MIN_TERM_EVENTS, np.nan, ratios), n_eff)
