"""The fitted rates over the whole window, constant within short cells of time."""

import math
from collections.abc import Iterator

import numpy as np

from dcnet._base.aliases import Array
from dcnet._estimation.snapshot import snapshots
from dcnet._fitting.kernels import Interval, intervals
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Solution
from dcnet._fitting.spec import Spec
from dcnet._pairs.design import PairDesign
from dcnet._pairs.rates import Rates

REPORTED_TIMES = 50
_MOST_CELLS_A_TIME = 4


def fitted_cells(sample: Sample, spec: Spec, for_sums: bool = False) -> list[Interval]:
    """Between 50 and 200 cells, each within half a kernel's standard deviation if possible.

    Steps that are fitted alone are each one cell. Cells that are `for_sums` over time may be three
    times as long against the coefficients' kernel, as the errors of its wiggles cancel.
    """
    axis = sample.axis
    if axis.fits_alone(min(spec.h_nodes, spec.h_coef)):
        return [Interval(step - 0.5, step + 0.5, axis) for step in axis.steps]
    width = min(spec.h_nodes, spec.h_coef * (3 if for_sums else 1))
    wanted = 2 * sample.length / (spec.spread * width * REPORTED_TIMES)
    count = REPORTED_TIMES * min(max(math.ceil(wanted - 1e-6), 1), _MOST_CELLS_A_TIME)
    return intervals(axis.edges(count), axis)


def cell_fits(
    sample: Sample, cells: list[Interval], spec: Spec
) -> Iterator[tuple[Interval, Solution | None, bool]]:
    """Each cell, the fit at its middle, if it has one, and whether the solver converged."""
    middles = np.array([(cell.start + cell.stop) / 2 for cell in cells])
    for cell, snapshot in zip(cells, snapshots(sample, middles, spec), strict=True):
        yield cell, snapshot.nodes, snapshot.converged


def cell_rates(design: PairDesign, cell: Interval, gamma: Array) -> Rates:
    """The mean rates over a cell, without node effects."""
    return Rates.at(cell.design(design), cell.exposure(design.pieces), gamma)
