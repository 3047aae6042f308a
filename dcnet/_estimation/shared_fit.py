"""One likelihood over several weightings, each with its own node effects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dcnet._base.aliases import Array
from dcnet._base.memory import require_memory
from dcnet._base.parallel import Workers
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.kernels import Interval, Weighting
from dcnet._fitting.leverage import Shares
from dcnet._fitting.newton_step import projected
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import FIRST_RADIUS, Start
from dcnet._fitting.spec import Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._variance.influence import Influence

_FIRST_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Profiled:
    """One weighting's likelihood at a given gamma, with node effects solved and in `start`."""

    objective: float
    score: Array
    information: Array
    total: float
    influence: Influence
    start: Start
    shares: Shares


@dataclass(frozen=True)
class SharedFit:
    """Each weighting's gamma, in rows, and its profile within the tolerance of that gamma."""

    gammas: Array
    parts: list[Profiled]


def _profile(
    sample: Sample, items: list[tuple[Weighting, Start]], spec: Spec
) -> Iterator[Profiled]:
    before = Start(np.zeros(0))
    for weighting, start in items:
        local = sample.local(weighting)
        if start.effects is None and start.inflow is None:
            start = replace(start, inflow=before.inflow, b=before.b)
        solution = solve_local(sample, local, start, spec, hold_gamma=True)
        point = solution.point
        projection = projected(point.system, point.rates, start.b, spec.control.tol, solution.free)
        solution = replace(solution, found_projection=projection)
        margins, system = local.margins, point.system
        score = margins.z - projection.totals
        score -= projection.against((margins.rows - system.rows, margins.columns - system.columns))
        own = solution.start()
        before = own if solution.converged else before
        yield Profiled(
            point.objective if solution.converged else -np.inf,
            score,
            projection.information,
            margins.total,
            Influence.at(solution, weighting, np.eye(len(score))),
            Start(solution.gamma, b=own.b, effects=(solution.u, solution.v)),
            system.shares(sample.amounts),
        )


def _with_tolerance(spec: Spec, tol: float) -> Spec:
    return replace(spec, control=replace(spec.control, tol=tol))


def _start(gamma: Array, nearby: Profiled | None, distance: float) -> Start:
    """The effects move against gamma by their projection."""
    if nearby is None or nearby.start.effects is None:
        return Start(gamma)
    (u, v), absorbed = nearby.start.effects, nearby.influence.absorbed
    moves = [np.clip((nearby.start.gamma - gamma) @ x, -2, 2) for x in (absorbed.a, absorbed.b)]
    effects = u * np.exp(moves[0]), v * np.exp(moves[1])
    return Start(gamma, b=nearby.start.b, effects=effects, distance=distance)


def fit_shared(
    workers: Workers,
    weightings: list[Weighting],
    spec: Spec,
    shared: Array,
    shares: Array | None = None,
) -> SharedFit | None:
    """Maximise the sum of the likelihoods, each times its share. None if that fails.

    The terms marked `shared` have one coefficient, and the others one for each weighting. Every
    weighting must have events.
    """
    count, identity = len(weightings), np.eye(len(shared))
    sample: Sample = workers.shared
    whole = Interval.whole(sample.axis)
    require_memory(
        count * (24.0 * (sample.n_terms + 3) * sum(sample.shape) + 5000),
        f"Keeping node effects for each of {count:,} steps or cells of time",
        "Use a wider bandwidth, or longer steps.",
    )
    shares = np.ones(count) if shares is None else shares
    own = linalg.block_diag(*[identity[:, ~shared]] * count)
    # Each weighting's gamma is its matrix here times the parameters.
    spread = np.hstack([np.tile(identity[:, shared], (count, 1)), own])
    spread = spread.reshape(count, len(shared), -1)

    def profile(parameters: Array, nearby: Sequence[Profiled | None], tol: float) -> list[Profiled]:
        starts = map(_start, spread @ parameters, nearby, [tol] * count)
        items, rough = list(zip(weightings, starts, strict=True)), _with_tolerance(spec, tol)
        with np.errstate(all="ignore"):
            return workers.map(_profile, items, "Pooling", rough)

    # The static fit has already gone far along any direction with no finite estimate.
    static = solve_local(sample, sample.local(whole), None, spec)
    tol = max(_FIRST_TOLERANCE, spec.control.tol)
    gamma, radius = static.gamma if static.converged else np.zeros(len(shared)), FIRST_RADIUS
    parameters = np.append(gamma[shared], np.tile(gamma[~shared], count))
    parts = profile(parameters, [None] * count, tol)
    total, decrement = float(shares @ [part.total for part in parts]), np.inf
    for _ in range(spec.control.maxiter):
        objective = shares @ [part.objective for part in parts]
        if not np.isfinite(objective):
            break
        weighted = spread * shares[:, None, None]
        information = np.tensordot(weighted, [x.information for x in parts] @ spread, ((0, 1),) * 2)
        score = np.tensordot([part.score for part in parts], weighted, 2)
        spectrum = Spectrum(information, total)
        previous, (step, decrement, was_cut) = decrement, spectrum.step(score, radius)
        rounding = 1e-11 * (abs(objective) + total)
        # Along a direction with no finite estimate, steps can circle within rounding error.
        is_done = decrement <= spec.control.tol**2 * total or previous <= decrement <= rounding
        if is_done and tol == spec.control.tol:
            return SharedFit(spread @ (parameters + step), parts)
        # The node effects need to be only as near to their solution as gamma will be to its own.
        finer = min(tol, decrement / total / 10)
        finer = spec.control.tol if is_done or finer < 10 * spec.control.tol else finer
        trial = profile(parameters + step, parts, finer)
        if shares @ [part.objective for part in trial] >= objective - rounding - finer**2 * total:
            parameters, parts, radius = parameters + step, trial, radius * (1 + was_cut)
        else:
            radius = np.abs(step @ spectrum.vectors).max() / 2 or radius
            if tol > spec.control.tol:  # rough profiles may be what misled the step
                parts = profile(parameters, parts, finer := spec.control.tol)
        tol, decrement = finer, decrement if finer == tol else np.inf
    return None
