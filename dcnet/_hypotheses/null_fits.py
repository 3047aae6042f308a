"""Fits in cells of time under the null hypotheses about nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import Groups, Runs, reciprocal
from dcnet._base.timeline import row_codes
from dcnet._estimation.snapshot import solve_local
from dcnet._fitting.effects import Fitted, Margins
from dcnet._fitting.kernels import Interval
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Problem, Start, solve
from dcnet._fitting.spec import Spec
from dcnet._hypotheses.cells import Cells
from dcnet._pairs.design import PairDesign, PairIndex
from dcnet._pairs.pieces import Pieces
from dcnet._pairs.rates import PairMatrix, Rates
from dcnet._pairs.scaling import Scaling

_MAX_ROUNDS = 20
_SHARE_TOLERANCE = 1e-3
_MAX_CORRECTIONS, _MARGIN_TOLERANCE = 100, 1e-6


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

    def rates(self, k: int) -> Array:
        """The events that one pair of each piece expects in a cell, before its node effects.

        A pair that reads the table of a design with a presence expects that times its overlap.
        """
        design, cell = self.sample.design, self.cells.intervals[k]
        exposure = cell.exposure(design.pieces) * (self.levels[k] / cell.roughness)
        return Rates.at(design, exposure * self.static, self.changes[k]).by_piece

    def mass(self, k: int) -> Array:
        """The same by slot."""
        return self.sample.design.pieces.owner.sum(self.rates(k))

    def totals(self, k: int) -> Array:
        """What the node effects and the times at risk make of that, over each slot's pairs."""
        return self.nodes.by_slot(self.cells.intervals[k].design(self.sample.design).index)

    def at_rest(self, history: Array) -> Self:
        """The fit as if the marked terms were at rest."""
        design = at_rest(self.sample, history)[0]
        shift = self.nodes.gamma @ (design.pieces.z - self.sample.design.pieces.z)
        sample = replace(self.sample, design=design)
        return replace(self, sample=sample, static=self.static * np.exp(shift))


@dataclass(frozen=True)
class _Merged:
    """The pieces as `kinds` with equal `z`. Given the node effects, a fit needs no more."""

    kinds: Groups
    z: Array

    @classmethod
    def of(cls, pieces: Pieces) -> Self:
        codes, first = row_codes(pieces.z, len(pieces.weight))
        return cls(Groups.of(codes, len(first)), pieces.z_of(first))

    def problem(self, expected: Array, target: Margins, effects: str) -> Problem:
        """That of one sender with a receiver for each kind. The `target` has no columns."""
        size = self.kinds.size
        index = PairIndex(Groups(None, 1), Groups(None, size), np.empty(0, np.int64), False)
        z = np.column_stack([self.z, np.zeros(len(self.z))])  # the last slot is empty
        design = PairDesign(index, Pieces(z, np.append(np.ones(size), 0), Runs(None, size + 1)))
        given = Fitted(np.zeros(len(z)), np.ones(1), np.ones(size))
        target = replace(target, columns=np.zeros(size))
        return Problem(design, np.append(expected, 0), target, effects, given=given)


def _over_cells(design: PairDesign, cells: Cells, weights: Array) -> PairDesign:
    """The design for sums under a mixture of the cells."""
    parts = list(zip(weights / weights.sum(), cells.intervals, strict=True))
    return design.weighted(lambda times: np.asarray(sum(x * y.cumulative(times) for x, y in parts)))


def _refit_nodes(
    problem: Problem, parts: list[PairMatrix], nodes: Fitted, spec: Spec
) -> Fitted | None:
    """Fit the node effects to rates that are summed over cells. None if that fails.

    With a presence the sum of those `parts` is no single table, and the problem's is only close.
    The problem then gets its own margins plus what the true ones still lack, until that is nothing.
    """
    whole, start = problem.margins, Start(np.zeros(len(nodes.gamma)))
    if problem.design.index.presence is None:
        return found.bare() if (found := solve(problem, start, spec.control)).converged else None
    close = PairMatrix(problem.design.index, problem.design.pieces.owner.sum(problem.exposure))
    wanted = whole.rows, whole.columns

    def margin(side: int) -> Array:
        if side:
            return nodes.v * sum(part.column_sums(nodes.u) for part in parts)
        return nodes.u * sum(part.row_sums(nodes.v) for part in parts)

    for _ in range(_MAX_CORRECTIONS):
        for side in {"both": (0, 1), "sender": (0,), "receiver": (1,)}.get(problem.effects, ()):
            nodes = nodes.scaled(side, wanted[side] * reciprocal(margin(side)))
        before = nodes.margins(close)
        lacking = [wanted[side] - margin(side) for side in (0, 1)]
        # No margin may fall by more than half.
        step = 1 / max(
            1, *(np.max(-2 * x * reciprocal(y)) for x, y in zip(lacking, before, strict=True))
        )
        target = Margins(before[0] + step * lacking[0], before[1] + step * lacking[1], whole.z)
        found = solve(replace(problem, margins=target), start, spec.control)
        if not found.converged:
            break
        if np.allclose(
            np.concatenate(found.margins(close)), np.concatenate(before), _MARGIN_TOLERANCE, 0
        ):
            return found.bare()
        nodes, start = found.bare(), replace(start, inflow=found.start().inflow)
    return None


def fit_constant_nodes(
    sample: Sample, cells: Cells, spec: Spec, relative: bool
) -> ConstantNodes | None:
    """Starting from the static fit, refit the cells and the node effects in turn.

    Unless `relative`, all cells have one level. None if a fit fails.
    """
    design, coded, shares = sample.design, uncentred(sample), cells.lengths / cells.lengths.sum()
    control, exposure = replace(spec.control, tol=1e-5), np.zeros(len(design.pieces.weight))
    whole = Margins(np.zeros(sample.shape[0]), np.zeros(sample.shape[1]), np.zeros(sample.n_terms))
    for share, cell in zip(shares, cells.intervals, strict=True):
        own = sample.local(cell).margins
        whole = Margins(
            whole.rows + share * own.rows,
            whole.columns + share * own.columns,
            whole.z + share * own.z,
        )
        exposure += share * cell.exposure(design.pieces)
    targets = []
    for cell in cells.intervals:
        own = coded.local(cell).margins
        # Without a free level, the total is only a scale for the tolerance, which no cell may lack.
        targets.append(Margins(np.array([(own if relative else whole).total]), np.empty(0), own.z))
    problem = Problem(_over_cells(design, cells, shares), exposure, whole, sample.effects)
    if not (solution := solve(problem, None, spec.control)).converged:
        return None
    nodes, static = solution.bare(), np.exp(solution.gamma @ design.pieces.z)
    gamma = nodes.gamma * coded.scaling.scale / sample.scaling.scale
    changes, levels = np.zeros((len(cells), sample.n_terms)), np.ones(len(cells))
    merged, owner = _Merged.of(coded.design.pieces), design.pieces.owner
    # Each node's events by cell. There may be millions of nodes, and these only say when to stop.
    previous, fitted = np.zeros((2, len(cells), sum(sample.shape)), np.float32)
    for _ in range(_MAX_ROUNDS):
        previous, fitted, mean, parts = fitted, previous, np.zeros(len(static)), []
        totals = None
        for k, (cell, target) in enumerate(zip(cells.intervals, targets, strict=True)):
            rates, index = static * cell.exposure(design.pieces), cell.design(design).index
            if totals is None or index.presence is not None:
                totals = owner.spread(nodes.by_slot(index))
            expected = merged.kinds.sum(rates * totals)
            if not expected.any() or target.total == 0:
                levels[k] = 0
                continue
            problem = merged.problem(expected, target, "none" if relative else "fixed")
            if not (solution := solve(problem, Start(changes[k]), control)).converged:
                return None
            changes[k], levels[k] = solution.point.gamma, solution.point.u[0]
            rates *= merged.kinds.spread(np.exp(changes[k] @ merged.z) * (levels[k] * shares[k]))
            mean += rates
            part = PairMatrix(index, owner.sum(rates))
            fitted[k] = np.concatenate(nodes.margins(part)) * sample.length
            parts += [part] * (index.presence is not None)
        fitted *= reciprocal(fitted.sum(axis=0, dtype=float))
        moved = max(np.abs(new - old).max() for new, old in zip(fitted, previous, strict=True))
        if moved * len(cells) < _SHARE_TOLERANCE or not (sample.n_terms or relative):
            break
        mixed = _over_cells(design, cells, shares * levels)
        problem = Problem(mixed, mean, whole, sample.effects, hold_gamma=True)
        if (found := _refit_nodes(problem, parts, nodes, spec)) is None:
            return None
        nodes = found
    return ConstantNodes(coded, cells, replace(nodes, gamma=gamma), static, changes, levels)
