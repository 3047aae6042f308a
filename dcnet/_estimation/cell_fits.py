"""The fitted rates over the whole window, constant within short cells of time."""

from collections.abc import Iterator

import numpy as np

from dcnet._estimation.snapshot import snapshots
from dcnet._fitting.kernels import Interval, intervals
from dcnet._fitting.sample import Sample
from dcnet._fitting.solver import Solution
from dcnet._fitting.spec import Spec

REPORTED_TIMES = 50
_CELLS_A_DEVIATION = 2


def fitted_cells(sample: Sample, spec: Spec, for_sums: bool = False) -> list[Interval]:
    """A multiple of 50 cells, each within half a kernel's standard deviation.

    Steps that are fitted alone are each one cell. Cells that are `for_sums` over time may be three
    times as long against the coefficients' kernel, as the errors of its wiggles cancel.
    """
    axis = sample.axis
    if axis.fits_alone(min(spec.h_nodes, spec.h_coef)):
        return [Interval(step - 0.5, step + 0.5, axis) for step in axis.steps]
    width = min(spec.h_nodes, spec.h_coef * (3 if for_sums else 1))
    count = REPORTED_TIMES * spec.cell_count(
        sample.axis, width * REPORTED_TIMES / (2 * _CELLS_A_DEVIATION)
    )
    return intervals(axis.edges(count), axis)


def cell_fits(
    sample: Sample, cells: list[Interval], spec: Spec
) -> Iterator[tuple[Interval, Solution | None, bool]]:
    """Each cell, the fit at its middle, if it has one, and whether the solver converged."""
    middles = np.array([(cell.start + cell.stop) / 2 for cell in cells])
    for cell, snapshot in zip(cells, snapshots(sample, middles, spec), strict=True):
        yield cell, snapshot.nodes, snapshot.converged
