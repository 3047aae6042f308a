"""The coefficients at one time: the raw estimate, its correction and its effective counts."""

from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, gather, reciprocal
from dcnet._fitting.kernels import Interval, Kernel, Weighting
from dcnet._fitting.sample import Local, Sample
from dcnet._fitting.solver import Solution
from dcnet._fitting.spec import MIN_TERM_EVENTS, Reason, Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.system import Projection
from dcnet._fitting.tick_system import TickSystem
from dcnet._pairs.rates import Rates, blocks, inner_products
from dcnet._variance.freedom import whitenings
from dcnet._variance.influence import Influence
from dcnet._variance.sandwich import sandwich
from dcnet._variance.tally import Covariance, Tally, tally_for

# The correction fails where a term's information at the time itself is below this share of its
# kernel average. While history builds up, all counts drift together and it fails sooner.
_MIN_SHARE_AT_TIME = 0.2
_MIN_SHARE_WHILE_BUILDING = 0.7


@dataclass(frozen=True)
class Coefficients:
    """Estimates in standardised units. The `params` of thin terms are numbers, but mean nothing.

    `corrected_rates` are those under the local quadratic's weight, if the design changes in time.
    """

    local: Local
    solution: Solution
    influence: Influence
    zt: Array
    raw: Array
    n_eff: Array
    reason: Array
    fragile: Array
    correction: Array
    corrected_rates: Rates | None

    @property
    def rates(self) -> list[Rates]:
        """The fitted rates under each weighting that an influence needs."""
        if self.influence.clock:
            return []
        return [self.solution.point.rates, *filter(None, [self.corrected_rates])]

    @property
    def thin(self) -> Array:
        return self.n_eff < MIN_TERM_EVENTS

    @property
    def params(self) -> Array:
        return self.solution.gamma + self.correction

    def for_nodes(self, spec: Spec) -> Array:
        """The same, with the correction damped where it rests on no events.

        Far in the kernel's tail the correction is large, and would inflate rates that should
        stay near zero. It fades smoothly, so that node effects do not jump where a term turns thin.
        """
        share, thin = np.minimum(self.n_eff / MIN_TERM_EVENTS, 1), self.thin
        correction = self.correction * share**2 * (3 - 2 * share)
        if spec.damping == "ridge":
            information = self.solution.projection.information[np.ix_(thin, thin)]
            ridge = information + self.local.weighting.roughness * np.eye(len(information))
            correction[thin] = np.linalg.solve(ridge, information @ self.correction[thin])
        return self.solution.gamma + correction

    def tally(self, sample: Sample, spec: Spec) -> Tally:
        whitened = whitenings(sample.joint, self.solution.spectrum.inverse, ~self.thin)
        return tally_for(sample, spec, sample.n_terms, whitened)

    def covariance(self, tally: Tally, influence: Influence | None = None) -> Covariance:
        """The covariance of the estimates, or of what has the given influence."""
        return sandwich(tally, self.local, self.zt, influence or self.influence, self.rates)


def describe(
    sample: Sample, local: Local, solution: Solution, smoothing_bias: bool
) -> Coefficients:
    """Derive the coefficients' influence and counts, and correct them for smoothing if asked."""
    spectrum, inverse = solution.spectrum, solution.spectrum.inverse
    influence, system = Influence.at(solution, local.weighting, inverse), solution.point.system
    kernel = local.weighting if smoothing_bias and isinstance(local.weighting, Kernel) else None
    events, z, p = local.events, sample.z[:, local.rows], sample.n_terms
    weights, counted = events.weighted(local.weights), sample.counted(local)
    zt, moments = np.empty(z.shape), Moments()
    score, excess = np.zeros(p), np.zeros((p, p))
    for block in blocks(len(events), p):
        zt[:, block] = part = influence.absorbed.residualise(events[block], z[:, block])
        moments.add(inverse @ part, weights[block], counted[block])
        if kernel is not None:
            quadratic = kernel.correction(events.time[block]) * weights[block]
            score += part @ quadratic
            excess += inner_products(part * (weights[block] - quadratic), part)
    n_eff = effective_counts(moments, spectrum) / local.weighting.roughness
    borrowed, corrected, failure = np.zeros(p, dtype=bool), None, Reason.MOVING
    if kernel is not None:
        n_eff *= kernel.edge_discount
        if (sample.design.varies or influence.clock) and p:
            if isinstance(system, TickSystem):  # Zt has the mean zero at each tick
                sums = np.bincount(
                    system.rates.risk.of_events, weights * kernel.correction(events.time)
                )
                factor = sums * reciprocal(system.counts)
                assert influence.clock
                influence = replace(influence, absorbed=replace(influence.clock, correction=factor))
                # As under a smooth baseline, what counts is the information for each event.
                at_time = system.information(solution.projection, factor)
                at_time *= system.counts.sum() * reciprocal(sums.sum())
            else:
                corrected = kernel.corrected.rates(
                    solution.point.rates.design, solution.point.gamma
                )
                expected, at_time = _expected_moments(solution, corrected)
                score -= expected
            building = kernel.time < sample.history_complete
            share = _MIN_SHARE_WHILE_BUILDING if building else _MIN_SHARE_AT_TIME
            failure = Reason.BUILDING if building else Reason.MOVING
            borrowed = np.diag(inverse @ at_time @ inverse) < share * np.diag(inverse)
        influence = replace(influence, plain=inverse @ excess @ inverse, corrected=inverse)
    correction = inverse @ score
    if kernel is not None:  # the score belongs to the point before the solver's last, tiny step
        correction -= solution.gamma - solution.point.gamma
    fragile = rest_on_one_dyad(dyad_information(sample, local, zt, inverse), moments)
    raw = np.where(n_eff < MIN_TERM_EVENTS, np.nan, solution.gamma)
    reason = np.where(n_eff < MIN_TERM_EVENTS, Reason.FEW_EVENTS, failure * borrowed)
    if reason[solution.free].any() and sample.design.varies:
        reason[_constant_terms(sample, local.weighting) & (reason > 0)] = Reason.CONSTANT
    n_eff *= ~borrowed
    return Coefficients(
        local, solution, influence, zt, raw, n_eff, reason, fragile, correction, corrected
    )


def _constant_terms(sample: Sample, weighting: Weighting) -> Array:
    """Mark the terms that no events could identify in an interval, or at a kernel's own time."""
    if isinstance(weighting, Kernel):
        half = 0.5 if sample.axis.stepped else sample.length / 100
        start, stop = np.clip([weighting.time - half, weighting.time + half], *sample.window)
        weighting = Interval(start, stop, sample.axis)
    design = sample.design.within(weighting.needs)
    rates = weighting.rates(design, np.zeros(sample.n_terms))
    information = Projection.unweighted(rates, sample.effects).information
    total = rates.by_piece @ design.pieces.owner.spread(design.index.pair_counts())
    return Spectrum(information, float(total)).lost_terms


def _expected_moments(solution: Solution, rates: Rates) -> tuple[Array, Array]:
    """The integrals of ``l * mu * Zt`` and of ``l * mu * Zt Zt'`` over all pairs."""
    point, absorbed = solution.point, solution.projection
    z_margins = point.margins(rates.z_matrix)
    rows, columns = absorbed.left_margins(point, rates.matrix, z_margins)
    squares = rates.z_squares(point.u, point.v) - absorbed.against(z_margins).T
    squares -= absorbed.against((rows, columns))
    return rows.sum(axis=1), squares


@dataclass
class Moments:
    """Sums over events of ``H^-1 Zt``, by term.

    `information` is its weighted square. `second` and `fourth` count an amount as one event.
    """

    information: Array | float = 0.0
    second: Array | float = 0.0
    fourth: Array | float = 0.0

    def add(self, leverage: Array, weights: Array, counted: Array) -> None:
        """Add events; their `leverage` is overwritten."""
        leverage *= leverage
        self.information += leverage @ weights
        self.second += leverage @ counted
        leverage *= leverage
        self.fourth += leverage @ counted

    def counts(self) -> Array:
        """The weight of equally influential events that would inform each term as well."""
        return self.second**2 * reciprocal(np.asarray(self.fourth))


def dyad_information(sample: Sample, local: Local, zt: Array, inverse: Array) -> Array:
    """The weighted sum of ``(H^-1 Zt)**2`` within each dyad that has several events."""
    positions, dyads = sample.repeats.within(local.rows)
    leverage = inverse @ gather(zt, positions)
    leverage *= leverage
    leverage *= gather(local.events.weighted(local.weights), positions)
    return Groups(dyads, sample.repeats.n_dyads).sum(leverage)


def rest_on_one_dyad(by_dyad: Array, moments: Moments) -> Array:
    """Mark the terms that get most of their information from one dyad.

    The fit follows that dyad, so its residual cannot show how far the term may be off.
    """
    return by_dyad.max(axis=1, initial=0) > moments.information / 2


def effective_counts(moments: Moments, spectrum: Spectrum) -> Array:
    """The counts, or zero where a term's information lies among pairs that have no events.

    For an indicator of a rare kind of pair, it is the weight of that kind's events.
    """
    supported = (moments.information > 0.01 * np.diag(spectrum.inverse)) & ~spectrum.lost_terms
    return moments.counts() * supported
