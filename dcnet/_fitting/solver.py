"""The solver at one time: Newton's method on a concave Poisson likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._fitting.degree_rates import rates_at
from dcnet._fitting.effects import BySide, Fitted, Margins
from dcnet._fitting.newton_step import Precision, Step
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.system import NodeSystem, Projection
from dcnet._fitting.tick_rates import TickRates
from dcnet._fitting.tick_system import TickSystem
from dcnet._fitting.ticks import RiskSets
from dcnet._pairs.design import PairDesign
from dcnet._pairs.rates import Rates

FIRST_RADIUS = 4.0
_MAX_HALVINGS = 30
# A pair is isolated once subtracting it from a table sum would cost this factor in precision.
_MAX_CANCELLATION = 1e4
_MAX_ISOLATED = 200


@dataclass(frozen=True)
class Control:
    """Stop when the next step would move the fitted log rates by less than `tol`, on average."""

    maxiter: int = 200
    tol: float = 1e-7


@dataclass(frozen=True)
class Start:
    """A guess. `inflow` is each receiver's rate before its own effect; `b` is at its projection.

    `rates` are those at `gamma` in a design that is fixed in time, where any weighting has them.
    If gamma `is_near` its solution, the node effects first settle alone, in far cheaper steps.
    `effects` are u and v from the same weighting. `distance` is a guess at the first step's size.
    """

    gamma: Array
    inflow: Array | None = None
    b: Array | None = None
    rates: Rates | None = None
    is_near: bool = False
    effects: BySide | None = None
    distance: float = Precision.size


@dataclass(frozen=True)
class Problem:
    """Find ``mu = u[i] * v[j] * exposure * exp(z'gamma)`` with the given margins.

    With `hold_gamma`, gamma stays at its start, and otherwise at the `held` values that are not
    NaN. With effects "fixed", u and v are `given`. With `risk` sets, each tick has an effect too,
    and `exposure` has the ticks' weighted events.
    """

    design: PairDesign
    exposure: Array
    margins: Margins
    effects: str
    hold_gamma: bool = False
    given: Fitted | None = None
    risk: RiskSets | None = None
    held: Array | None = None

    @property
    def free(self) -> Array:
        """Mark the terms that are not held."""
        return np.ones(len(self.margins.z), bool) if self.held is None else np.isnan(self.held)


@dataclass(frozen=True)
class Point(Fitted):
    """Parameter values, with their rates and likelihood."""

    rates: Rates
    system: NodeSystem
    objective: float


@dataclass(frozen=True)
class Solution(Fitted):
    """The estimates, and the last point evaluated, which is within the tolerance of them."""

    converged: bool
    point: Point
    found_projection: Projection | None
    free: Array

    @cached_property
    def projection(self) -> Projection:
        point = self.point
        return self.found_projection or Projection.of(point.rates, point.system)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.projection.information, self.point.system.rows.sum(), self.free)

    def start(self) -> Start:
        """A start for a nearby problem."""
        inflow = self.point.system.inflow / self.point.u.max()
        found = self.found_projection
        b = None if found is None else self.point.system.guess(found.a, found.b)
        rates = self.point.rates
        return Start(self.point.gamma, inflow, b, rates if rates.is_fixed else None)


def solve(problem: Problem, start: Start | None, control: Control) -> Solution:
    """Solve from the start and, if that fails, from zero. The margins must not all be zero."""
    zero = np.zeros(len(problem.margins.z))
    with np.errstate(all="ignore"):  # a trial step may overflow; its objective then rejects it
        if start is not None and start.is_near:
            settled = _newton(replace(problem, hold_gamma=True), start, replace(control, tol=1e-4))
            inflow = settled.start().inflow if settled.converged else start.inflow
            start = replace(start, inflow=inflow, rates=settled.point.rates)
        solution = _newton(problem, start or Start(zero), control)
        if not solution.converged and start is not None:
            solution = _newton(problem, Start(start.gamma if problem.hold_gamma else zero), control)
    return solution


def _newton(problem: Problem, start: Start, control: Control) -> Solution:
    if problem.held is not None and not problem.hold_gamma:
        start = replace(start, gamma=np.where(problem.free, start.gamma, problem.held), rates=None)
    rates = start.rates if start.rates and start.rates.design is problem.design else None
    point = _evaluate(problem, Fitted(start.gamma, *_first_effects(problem, start)), rates)
    guess, radius, n_isolated = start.b, FIRST_RADIUS, 0
    precision = Precision(control.tol, start.distance)
    nodes_alone = is_held = problem.hold_gamma or not problem.free.any()
    for _ in range(control.maxiter):
        if not np.isfinite(point.objective):
            break
        if n_isolated < _MAX_ISOLATED and (heavy := _cancelling_pairs(problem, point)) is not None:
            n_isolated += len(heavy[0])
            design, source = problem.design.isolate(*heavy)
            exposure = problem.exposure[source] * (design.pieces.weight > 0)
            problem = replace(problem, design=design, exposure=exposure)
            point = _evaluate(problem, point)
        scores, system, margins = _scores(problem, point), point.system, problem.margins
        step = Step.of_nodes(system, margins, scores, precision) if nodes_alone else None
        if step is None or (step.needed.size <= control.tol and not is_held):
            step = Step.of_all(
                system, point.rates, margins, scores, precision, problem.free, guess, radius
            )
        if np.isnan(step.needed.size):
            break
        if step.needed.size <= control.tol:
            last = step.taken(point, 1.0)
            return Solution(last.gamma, last.u, last.v, True, point, step.projection, problem.free)
        # Thin nodes can take several steps to settle, and those are far cheaper without gamma.
        nodes_alone = is_held or step.is_mostly_far(scores, margins)
        precision = step.needed.next()
        if step.projection is not None:
            guess = point.system.guess(step.projection.a, step.projection.b)
        found = _line_search(problem, point, step)
        if found is None:
            break
        if step.is_small:
            found[0].system.borrow(point.system)
        point, length = found
        radius = 2 * radius if step.was_cut and length == 1 else max(radius * length, FIRST_RADIUS)
    return Solution(point.gamma, point.u, point.v, False, point, None, problem.free)


def _first_effects(problem: Problem, start: Start) -> tuple[Array, Array]:
    margins = problem.margins
    if problem.given is not None:
        return problem.given.u, problem.given.v
    if start.effects is not None:
        return start.effects
    u, v = np.ones(len(margins.rows)), np.ones(len(margins.columns))
    if problem.effects == "both":
        v = margins.columns
        if start.inflow is not None:
            v = v / np.where(start.inflow > 0, start.inflow, start.inflow.max())
        v = v / v.max()
    return u, v


def _evaluate(
    problem: Problem, at: Fitted, rates: Rates | None = None, is_settled: bool = False
) -> Point:
    """Scale the rows, then the columns, to their margins. That alone settles thin nodes.

    Under ticks it doubles the cost, so a point that `is_settled` goes without.
    """
    margins, effects, gamma, u, v = problem.margins, problem.effects, at.gamma, at.u, at.v
    if problem.risk is None:
        rates = rates or rates_at(problem.design, problem.exposure, gamma)
        system = NodeSystem.balanced(rates.matrix, u, v, effects, margins)
        level = -system.rows.sum()
    else:
        rates = rates if isinstance(rates, TickRates) else TickRates(problem.risk, gamma)
        system = TickSystem(rates, problem.exposure, u, v, effects)
        system = system.with_margins() if is_settled else system.balanced_to(margins)
        level = -problem.exposure @ np.log(system.totals + (problem.exposure == 0))
    u, v = system.u, system.v
    logs = margins.rows @ np.log(u + (margins.rows == 0))
    logs += margins.columns @ np.log(v + (margins.columns == 0))
    return Point(gamma, u, v, rates, system, float(logs + margins.z @ gamma + level))


def _cancelling_pairs(problem: Problem, point: Point) -> tuple[Array, Array] | None:
    """The exceptions whose value in the table dwarfs what their nodes really have."""
    if problem.effects != "both" or problem.risk or point.system.matrix.full is not None:
        return None
    index, system = problem.design.index, point.system
    senders, receivers = index.exception_nodes
    subtracted = system.matrix.displaced * senders.spread(point.u) * receivers.spread(point.v)
    real = np.minimum(
        senders.spread(problem.margins.rows), receivers.spread(problem.margins.columns)
    )
    heavy = np.flatnonzero(subtracted > _MAX_CANCELLATION * real)[:_MAX_ISOLATED]
    return (senders[heavy], receivers[heavy]) if len(heavy) else None


def _scores(problem: Problem, point: Point) -> BySide:
    margins, system = problem.margins, point.system
    scores = margins.rows - system.rows, margins.columns - system.columns
    if problem.effects == "both":
        # Rows and columns have one total. The rounding between them must not pass for a score.
        scores[1][:] -= margins.columns * ((scores[1].sum() - scores[0].sum()) / margins.total)
    return scores


def _line_search(problem: Problem, point: Point, step: Step) -> tuple[Point, float] | None:
    """Halve the step until the likelihood does not fall."""
    length = 1.0
    rounding = 1e-12 * (abs(point.objective) + 10 * problem.margins.total)
    for _ in range(_MAX_HALVINGS):
        same_rates = None if step.gamma.any() else point.rates
        trial = _evaluate(problem, step.taken(point, length), same_rates, step.is_small)
        if np.isfinite(trial.objective) and trial.objective >= point.objective - rounding:
            return trial, length
        length /= 2
    return None
