"""What pair effects take out of the sample, and the terms whose level they absorb."""

from functools import partial

import numpy as np

from dcnet._base.aliases import Array
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.tied.solver import TiedFit
from dcnet._fitting.tied.stack import Stack
from dcnet._pairs.rates import inner_products


def level_spectrum(fit: TiedFit) -> Spectrum:
    """The information about shifts of the terms, at all times alike. The effects undo some."""
    system, coordinates = fit.system, fit.system.stack.coordinates
    shifts, total = np.zeros((coordinates.terms.shape[1], len(fit.coordinates))), system.mass.sum()
    for shift, places in zip(shifts, coordinates.terms.T, strict=True):
        shift[places] = 1
    of_nodes = partial(fit.precondition, with_terms=False)
    for share in (1e-6, 1e-13):  # what a rough fit leaves well above its precision is real
        goal = np.full(len(shifts), share * total)
        shifts -= system.solve(system.multiply(shifts), of_nodes, goal)
        information = inner_products(shifts, system.multiply(shifts))
        spectrum = Spectrum((information + information.T) / 2, total)
        if (spectrum.values > 1e3 * share * total).all():
            break
    return spectrum


def redundant_terms(levels: Spectrum, among: Array, total: float) -> Array:
    """Mark those among some terms whose shift the effects and earlier ones can undo."""
    kept = among & ~levels.lost_terms
    for term in np.flatnonzero(among & levels.lost_terms):
        kept[term] = True
        kept[term] = Spectrum(levels.information, total, kept).informed.all()
    return among & ~kept


def _singletons(stack: Stack, is_used: Array) -> Array:
    """Mark the cells that are alone in one of their effects, once the others of them have left."""
    _, first, cell = np.unique(
        stack.exception + stack.by_weighting() * len(stack.ties.ends[0]), True, True
    )
    groups = [x[first] for x in (stack.tie, *stack.sides)]
    # An undirected pair is two cells of its tie.
    is_loop = np.equal(*stack.ties.ends)[stack.exception[first]]
    sizes = [np.where(stack.sample.undirected & ~is_loop, 0.5, 1)]
    sizes += [np.ones(len(first))] * len(stack.sides)
    remains = np.bincount(cell, is_used) > 0
    while True:
        counts = (np.bincount(x, remains * n)[x] for x, n in zip(groups, sizes, strict=True))
        is_alone = remains & np.logical_or.reduce([count <= 1 for count in counts])
        if not is_alone.any():
            return is_used & ~remains[cell]
        remains &= ~is_alone


def census(fit: TiedFit) -> dict[str, int]:
    """Count the ties and those that inform nothing; in a panel, also such rows."""
    stack, sample = fit.system.stack, fit.system.stack.sample
    is_separated = fit.faded() if stack.is_disjoint else np.zeros(len(stack.weight), bool)
    # Within one cell of time, a pair can still be compared with itself.
    by_cells = len(stack.shares) > 1 or not sample.design.varies
    is_single = _singletons(stack, ~is_separated) & by_cells
    is_informative = stack.tie.sum(1.0 * ~(is_single | is_separated)) > 0
    i, j = stack.ties.ends
    is_listed = (i <= j) | (not sample.undirected)
    at_risk = sample.design.pieces.owner.sum(1.0 * sample.design.pieces.weight) > 0
    found = {
        "pairs": int((sample.design.index.own(at_risk) & is_listed).sum()),
        "effects": len(stack.ties),
        "idle effects": int((~is_informative).sum()),
    }
    if stack.is_disjoint and sample.axis.stepped and len(stack.shares) > 1:
        n_rows = is_listed[stack.exception].sum()
        found["singletons"] = int((is_single & is_listed[stack.exception]).sum())
        found["separated"] = int((is_separated & is_listed[stack.exception]).sum())
        found["separated"] += _rows_at_risk(stack, is_listed) - int(n_rows)
    return found


def _rows_at_risk(stack: Stack, is_listed: Array) -> int:
    """The pairs by steps, with those of nodes that have no event in a step."""
    design, steps = stack.sample.design, stack.sample.axis.steps
    start, stop = np.searchsorted(steps, design.pieces.bounds())
    by_slot = design.pieces.owner.sum(1.0 * (stop - start) * (design.pieces.weight > 0))
    return int(design.index.own(by_slot) @ is_listed)
