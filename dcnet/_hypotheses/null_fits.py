"""Fits in cells of time under the null hypotheses about nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.effects import Fitted, Margins
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Problem, Start, solve
from dcnet._fitting.spec import Spec
from dcnet._hypotheses.cells import Cells
from dcnet._pairs.design import PairDesign
from dcnet._pairs.rates import Rates
from dcnet._pairs.scaling import Scaling

_MAX_ROUNDS = 20
_SHARE_TOLERANCE = 1e-3


def side_counts(sample: Sample, cell: Interval, sums: tuple[Array, Array], side: int) -> Array:
    """Turn a cell's row and column rates into one side's counts; side -1 is the total."""
    if side < 0:
        return np.array([sums[0].sum()]) / cell.roughness
    return (sums[0] + sums[1] if sample.undirected else sums[side]) / cell.roughness


def _with_offsets(sample: Sample, sender: Array, receiver: Array) -> Sample:
    """The sample with these offsets added back to its covariates, which are scaled afresh.

    Covariates are stored less the offsets that free node effects absorb. A null that restricts
    those effects needs them back, or a node in a large group would look too busy.
    """
    scaling, events = sample.scaling, sample.events
    added = Scaling(scaling.scale, sender, receiver)
    design = added.shifted(sample.design, 1)
    size = np.abs(design.pieces.z).max(axis=1, initial=1.0, keepdims=True)
    design.pieces.z[:] /= size
    return replace(
        sample,
        z=(sample.z + added.offsets(events.sender, events.receiver)) / size,
        design=design,
        scaling=Scaling(
            scaling.scale * size.ravel(),
            (scaling.sender - sender) / size,
            (scaling.receiver - receiver) / size,
        ),
    )


def uncentred(sample: Sample) -> Sample:
    """The sample with the covariates as the user coded them, up to their scale."""
    if not (sample.scaling.sender.any() or sample.scaling.receiver.any()):
        return sample
    return _with_offsets(sample, sample.scaling.sender, sample.scaling.receiver)


def with_common_effect(sample: Sample, side: int, history: Array) -> Sample:
    """The sample under a model in which the side's nodes share one effect.

    The terms marked `history` get all their offsets back, so that they have one value at rest.
    """
    other, scaling, effects = 1 - side, sample.scaling, "none"
    offsets = [x - x.mean(axis=1, keepdims=True) for x in (scaling.sender, scaling.receiver)]
    if other in sample.sides and not sample.undirected:
        offsets[other][~history] = 0
        effects = ("sender", "receiver")[other]
    return replace(_with_offsets(sample, *offsets), effects=effects)


def at_rest(sample: Sample, history: Array) -> tuple[PairDesign, Array]:
    """The design with the marked, uncentred terms held at their usual values, and those values."""
    design, pieces = sample.design, sample.design.pieces
    if not history.any():
        return design, np.empty(0)
    start, stop = pieces.bounds()
    usual = np.argmax(pieces.owner.spread(design.index.pair_counts()) * (stop - start))
    z = pieces.z.copy()
    z[history] = z[history, usual, None]
    return replace(design, pieces=pieces.with_z(z)), z[history, usual]


@dataclass(frozen=True)
class AlikeFit:
    """One cell's gamma and counts by node if a side's nodes share one effect; NaN if that fails."""

    gamma: Array
    counts: Array


def fits_if_alike(
    sample: Sample, cells: list[Interval], spec: Spec, side: int, history: Array
) -> Iterator[AlikeFit]:
    """Fit each cell, in the units of `with_common_effect`."""
    null, start = with_common_effect(sample, side, history), None
    gamma, counts = np.zeros(sample.n_terms), np.zeros(sample.shape[side])
    for cell in cells:
        local = null.local(cell)
        if local.margins.total == 0:
            yield AlikeFit(gamma, counts)
        elif (solution := solve_local(null, local, start, spec)).converged:
            start, system = solution.start(), solution.point.system
            sums = system.rows, system.columns
            yield AlikeFit(solution.gamma, side_counts(sample, cell, sums, side))
        else:
            yield AlikeFit(gamma + np.nan, counts + np.nan)


@dataclass(frozen=True)
class ConstantNodes:
    """A fit with constant `nodes`, and a gamma and a level for each cell.

    `sample` is uncentred, as a change in gamma acts on the user's covariates; centred ones would
    move the node effects. `static` has each piece's rate before the cells' `changes`.
    """

    sample: Sample
    cells: Cells
    nodes: Fitted
    static: Array
    changes: Array
    levels: Array

    def rates(self, k: int, design: PairDesign | None = None) -> Array:
        """The events that one pair of each piece expects in a cell, before its node effects."""
        design, cell = design or self.sample.design, self.cells.intervals[k]
        exposure = cell.exposure(design.pieces) * (self.levels[k] / cell.roughness)
        return Rates.at(design, exposure * self.static, self.changes[k]).by_piece

    def masses(self, history: Array | None = None) -> Array:
        """The same as cells by slots; with `history`, as if the marked terms were at rest."""
        fit, design = self, self.sample.design
        if history is not None:
            design = at_rest(self.sample, history)[0]
            shift = self.nodes.gamma @ (design.pieces.z - self.sample.design.pieces.z)
            fit = replace(self, static=self.static * np.exp(shift))
        cells = range(len(self.cells))
        return np.array([design.pieces.owner.sum(fit.rates(k, design)) for k in cells])


def fit_constant_nodes(
    sample: Sample, cells: Cells, spec: Spec, relative: bool
) -> ConstantNodes | None:
    """Starting from the static fit, refit the cells and the node effects in turn.

    Unless `relative`, all cells have one level. None if a fit fails.
    """
    design, coded, shares = sample.design, uncentred(sample), cells.lengths / cells.lengths.sum()
    control = replace(spec.control, tol=1e-5)
    margins = [sample.local(cell).margins for cell in cells.intervals]
    whole = Margins(
        shares @ [x.rows for x in margins],
        shares @ [x.columns for x in margins],
        shares @ [x.z for x in margins],
    )
    exposure = sum(
        x * cell.exposure(design.pieces) for x, cell in zip(shares, cells.intervals, strict=True)
    )
    nodes = solve(Problem(design, np.asarray(exposure), whole, sample.effects), None, spec.control)
    gamma, static = nodes.gamma, np.exp(nodes.gamma @ design.pieces.z)
    targets = [coded.local(cell).margins for cell in cells.intervals]
    changes, levels = np.zeros((len(cells), sample.n_terms)), np.ones(len(cells))
    fitted = np.zeros((len(cells), sum(sample.shape)))
    for _ in range(_MAX_ROUNDS):
        if not nodes.converged:
            return None
        previous, fitted, mean = fitted, np.zeros(fitted.shape), np.zeros(len(static))
        for k, (cell, target) in enumerate(zip(cells.intervals, targets, strict=True)):
            within = static * cell.exposure(design.pieces)
            if not within.any() or (relative and target.total == 0):
                levels[k] = 0
                continue
            if not relative:  # a cell with no events still needs a scale for the tolerance
                target = replace(whole, z=target.z)
            effects = "none" if relative else "fixed"
            problem = Problem(coded.design, within, target, effects, given=nodes)
            if not (solution := solve(problem, Start(changes[k]), control)).converged:
                return None
            point = solution.point
            level = point.level_over(nodes)
            changes[k], levels[k] = point.gamma, level
            mean += point.rates.by_piece * (level * shares[k])
            fitted[k] = np.append(point.system.rows, point.system.columns) * shares[k]
        totals = fitted.sum(axis=0)
        moved = np.abs(fitted * reciprocal(totals) - previous * reciprocal(previous.sum(axis=0)))
        if moved.max() * len(cells) < _SHARE_TOLERANCE or not (sample.n_terms or relative):
            break
        problem = Problem(design, mean, whole, sample.effects, hold_gamma=True)
        nodes = solve(problem, Start(np.zeros(sample.n_terms)), spec.control)
    in_coded_units = gamma * coded.scaling.scale / sample.scaling.scale
    return ConstantNodes(
        coded, cells, replace(nodes.bare(), gamma=in_coded_units), static, changes, levels
    )
