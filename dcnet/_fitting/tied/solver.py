"""Newton's method for a stack. Each step is one solve for all its coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._fitting.solver import FIRST_RADIUS, Control
from dcnet._fitting.tied.stack import Stack
from dcnet._fitting.tied.system import Linear, TiedSystem

_MAX_HALVINGS = 30
# Each solve cuts the squared score by at least this factor.
_FORCING = 1e-3
# Fading rows cut it by no more than this. They move the estimates by their size, not by its root.
_FADING = 0.03
# Once steps are this small, the preconditioner is kept.
_SMALL_STEP = 0.3


@dataclass(frozen=True)
class TiedFit:
    """The coordinates, each tie's effect as a factor, and their likelihood.

    `before` is what each row expected before the last step.
    """

    coordinates: Array
    factors: Array
    system: TiedSystem
    objective: float
    before: Array | None = None

    @property
    def gammas(self) -> Array:
        """Weightings by terms."""
        return self.coordinates[self.system.stack.coordinates.terms]

    @cached_property
    def precondition(self) -> Linear:
        return self.system.preconditioner()

    def faded(self) -> Array:
        """Mark the rows whose rates go to zero: they were still falling, or are as good as gone."""
        system, stack = self.system, self.system.stack
        totals = [x.spread(x.sum(system.mass)) for x in (stack.tie, *stack.sides)]
        is_gone = system.mass < 1e-12 * np.min(totals, axis=0)
        return is_gone if self.before is None else is_gone | (system.mass < 0.6 * self.before)


@dataclass(frozen=True)
class _Problem:
    """The sums of events that a fit reproduces, by coordinate and by tie; the rows' weights."""

    stack: Stack
    target: Array
    totals: Array
    weight: Array

    @classmethod
    def of(cls, stack: Stack, kept: Array | None) -> _Problem:
        chosen = np.ones(len(stack.event_weights)) if kept is None else 1.0 * kept
        target, weight = stack.events.T @ chosen, stack.weight
        totals = stack.ties.of_events.sum(chosen * stack.event_weights)
        for nodes in stack.sides if kept is not None else ():
            weight = weight * nodes.spread(target > 0)
        return cls(stack, target, totals, weight)

    def evaluate(self, coordinates: Array) -> TiedFit:
        """Scale the ticks and the nodes to their margins, and the ties before and after."""
        stack, size, target = self.stack, self.stack.coordinates.size, self.target
        coordinates = coordinates.copy()
        rates = np.exp(stack.regressors @ coordinates[:size]) * self.weight
        jumps = np.exp(coordinates[size:]) * (target[size:] > 0)
        exposure = None if stack.ranges is None else stack.ranges.within(jumps)
        factors = np.ones(len(self.totals))

        def mass() -> Array:
            return rates if exposure is None else rates * exposure

        def scale_ties() -> None:
            factors[:] *= (ratio := self.totals * reciprocal(stack.tie.sum(mass())))
            rates[:] *= stack.tie.spread(ratio)

        def scaled(block: slice, sums: Array) -> Array:
            ratio = target[block] * reciprocal(sums)
            coordinates[block] += np.log(ratio + (target[block] == 0))
            return ratio

        scale_ties()
        if stack.ranges is not None:
            jumps *= scaled(slice(size, None), jumps * stack.ranges.covering(rates))
            exposure = stack.ranges.within(jumps)
        for nodes, block in zip(stack.sides, stack.coordinates.blocks, strict=True):
            ratios = np.ones(nodes.size)
            ratios[block] = scaled(block, nodes.sum(mass())[block])
            rates *= nodes.spread(ratios)
        scale_ties()
        objective = target @ coordinates + self.totals @ np.log(factors + (self.totals == 0))
        system = TiedSystem(stack, rates, jumps, mass(), self.totals)
        return TiedFit(coordinates, factors, system, float(objective))


def solve_tied(
    stack: Stack, control: Control, start: Array | None = None, kept: Array | None = None
) -> TiedFit | None:
    """Fit all events, or the `kept` ones, which must be whole ties. None if that fails.

    Rows that the effects can separate from the events fade until their score is negligible.
    """
    problem = _Problem.of(stack, kept)
    total = problem.totals.sum()
    goal, precondition = 0.01 * control.tol**2 * total, None
    size, before = np.inf, None
    with np.errstate(all="ignore"):  # a trial step may overflow; its objective then rejects it
        fit = problem.evaluate(np.zeros(stack.size) if start is None else start)
        for _ in range(control.maxiter):
            if not np.isfinite(fit.objective):
                break
            precondition = precondition or fit.system.preconditioner()
            score = (problem.target - fit.system.margins())[None]
            previous, size = size, float((score * precondition(score)).sum())
            if size <= goal or previous * _FADING < size <= control.tol * total:
                return replace(fit, before=before)
            wanted = max(size * min(_FORCING, size / total), goal / 10)
            step = fit.system.solve(score, precondition, np.array([wanted]))[0]
            if (largest := np.abs(step).max()) > _SMALL_STEP:
                precondition = None
            rounding = 1e-12 * (abs(fit.objective) + 10 * total)
            for halvings in range(_MAX_HALVINGS):
                # Cutting each part spares the others, but only the whole step is sure to rise.
                length = 2.0 ** (1 - halvings) * min(1, FIRST_RADIUS / largest) if halvings else 1
                cut = np.clip(length * step, -FIRST_RADIUS, FIRST_RADIUS)
                trial = problem.evaluate(fit.coordinates + cut)
                if np.isfinite(trial.objective) and trial.objective >= fit.objective - rounding:
                    break
            else:
                return None
            fit, before = trial, fit.system.mass
    return None
