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
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import FIRST_RADIUS, Start
from dcnet._fitting.spec import Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.system import Projection
from dcnet._variance.influence import Influence


@dataclass(frozen=True)
class Profiled:
    """One weighting's likelihood at a given gamma, with its node effects solved."""

    objective: float
    score: Array
    information: Array
    total: float
    influence: Influence
    inflow: Array | None
    shares: Shares


@dataclass(frozen=True)
class SharedFit:
    """Each weighting's gamma, in rows, and its profile within the tolerance of that gamma."""

    gammas: Array
    parts: list[Profiled]


def _profile(
    sample: Sample, items: list[tuple[Weighting, Start]], spec: Spec
) -> Iterator[Profiled]:
    for weighting, start in items:
        local = sample.local(weighting)
        solution = solve_local(sample, local, start, spec, hold_gamma=True)
        point = solution.point
        projection = Projection.of(point.rates, point.system, start.b)
        solution = replace(solution, found_projection=projection)
        margins, system = local.margins, point.system
        score = margins.z - projection.totals
        score -= projection.against((margins.rows - system.rows, margins.columns - system.columns))
        yield Profiled(
            point.objective if solution.converged else -np.inf,
            score,
            projection.information,
            margins.total,
            Influence.at(solution, weighting, np.eye(len(score))),
            solution.start().inflow,
            system.shares(sample.amounts),
        )


def _start(gamma: Array, nearby: Profiled | None) -> Start:
    """The receivers' effects move against gamma by their projection."""
    if nearby is None or nearby.inflow is None:
        return Start(gamma)
    fitted, b = nearby.influence.fitted, nearby.influence.absorbed.b
    return Start(gamma, nearby.inflow * np.exp(np.clip((gamma - fitted.gamma) @ b, -2, 2)), b)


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

    def profile(parameters: Array, nearby: Sequence[Profiled | None]) -> list[Profiled]:
        starts = map(_start, spread @ parameters, nearby)
        with np.errstate(all="ignore"):
            return workers.map(
                _profile, list(zip(weightings, starts, strict=True)), "Pooling", spec
            )

    # The static fit has already gone far along any direction with no finite estimate.
    static = solve_local(sample, sample.local(whole), None, spec)
    gamma, radius = static.gamma if static.converged else np.zeros(len(shared)), FIRST_RADIUS
    parameters = np.append(gamma[shared], np.tile(gamma[~shared], count))
    parts = profile(parameters, [None] * count)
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
        if decrement <= spec.control.tol**2 * total or previous <= decrement <= rounding:
            return SharedFit(spread @ (parameters + step), parts)
        trial = profile(parameters + step, parts)
        if shares @ [part.objective for part in trial] >= objective - rounding:
            parameters, parts, radius = parameters + step, trial, radius * (1 + was_cut)
        else:
            radius = np.abs(step @ spectrum.vectors).max() / 2
    return None
