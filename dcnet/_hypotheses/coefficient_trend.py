"""The trend test for coefficients: dyads' scores under the null fit, against random signs.

It needs no estimate under the alternative, whose variance is unreliable in rare cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.directions import Family, net_of, row_directions
from dcnet._estimation.shared_fit import fit_shared
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._hypotheses.cells import Cells
from dcnet._hypotheses.cosines import Cosines, largest_statistic, random_signs, trend_statistic
from dcnet._hypotheses.maxima import Evidence, draw_maxima, normal_draws, precision_of
from dcnet._variance.influence import Influence
from dcnet._variance.units import Tally, list_units

_CONTRASTS = 4
_TOLERANCE = 1e-6
# A row with less than this share of the events behind it has no finite estimate.
_LEAST_SHARE = 1e-8
# Dyads that carry less of every variance than this are drawn together, as one normal variable.
_LIGHT_SHARE = 2e-3


def _less_constant(mixing: Array, information: Array, tested: Array, total: float) -> Array:
    """Project out of the contrasts what fitting the constant coefficients explains."""
    own, free = np.eye(len(tested))[tested], np.flatnonzero(~tested)
    constant = np.array([net_of(own, free, matrix, total) for matrix in information])
    with_constant = information @ constant.swapaxes(1, 2)
    inverse = Spectrum((constant @ with_constant).sum(axis=0), total).inverse
    return mixing - (mixing @ with_constant).sum(axis=0) @ inverse @ constant


@dataclass(frozen=True)
class _Flips:
    """Standardised contrasts by heavy dyads, and the covariance that the other dyads add."""

    heavy: Array
    light: Array
    n_contrasts: int

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        z = normal_draws(self.light, count, rng).T
        z += self.heavy @ random_signs(rng, self.heavy.shape[1], count)
        return largest_statistic(z.reshape(self.n_contrasts, -1, count))


def _dyad_contrasts(
    sample: Sample, mixing: Array, influences: list[Influence], by_nodes: bool
) -> tuple[Tally, Array]:
    """The sums over the dyads' contrasts, and the contrasts of the heavy ones."""
    tally, heavy = (
        Tally(sample, mixing.shape[1], by_nodes, list(zip(mixing, influences, strict=True))),
        [],
    )
    joined = np.hstack(list(mixing))

    def carry_much(values: Array) -> Array:
        return np.logical_or.reduce(values**2 > _LIGHT_SHARE * np.diag(tally.squares)[:, None])

    for units in list_units(sample, "dyad", 2 * sum(joined.shape)):
        errors = [units.errors(influence, True) for influence in influences]
        leverages = [one.leverage for one in errors if one.leverage]
        values = joined @ np.vstack([one.sums - one.means for one in errors])
        values *= sum(leverages[1:], leverages[0]).inflation()
        means = joined @ np.vstack([one.means for one in errors]) if by_nodes else values
        tally.add(units, values, means)
        heavy.append(values[:, carry_much(values) & (units.scale == 1)])
    candidates = np.hstack(heavy)
    return tally, candidates[:, carry_much(candidates)]


def coefficient_trend(
    workers: Workers,
    sample: Sample,
    cells: Cells,
    spec: Spec,
    rows: Sequence[Family],
    n_boot: int,
    rng: np.random.Generator,
) -> Evidence | None:
    """Test that the rows' terms are constant, with the others free. None without a null fit."""
    n_cells, cells, total = len(cells), cells.with_events(sample), sample.events.total
    tested = np.isin(np.arange(sample.n_terms), np.concatenate([row.columns for row in rows]))
    null = replace(spec, control=replace(spec.control, tol=_TOLERANCE))
    if len(cells) < 2 or not (
        fit := fit_shared(workers, list(cells.intervals), null, tested, cells.lengths)
    ):
        return None
    lengths = cells.lengths[:, None, None]
    information = np.array([part.information for part in fit.parts]) * lengths
    directions = row_directions(sample, rows, information, total)
    mass = np.maximum(((directions @ information) * directions).sum(axis=2), 0)
    cosines = Cosines(mass, _CONTRASTS)
    weights = np.array([cosines.at(k) for k in range(len(cells))])
    mixing = (weights[..., None] * directions[:, None]).reshape(len(cells), -1, sample.n_terms)
    mixing = _less_constant(mixing, information, tested, total)
    mixing *= ((mixing @ information * mixing).sum(axis=(0, 2)) > _LEAST_SHARE * total)[:, None]
    mixing *= lengths

    no_terms = np.zeros((sample.n_terms,) * 2)
    influences = [
        replace(part.influence, inverse=no_terms, crowding=part.crowding) for part in fit.parts
    ]
    by_nodes = spec.cov_type == "node"
    tally, heavy = _dyad_contrasts(sample, mixing, influences, by_nodes)
    sums = np.einsum("cqp,cp->q", mixing, [part.score for part in fit.parts])
    z = sums * precision_of(np.diag(tally.covariance(False, by_nodes).matrix))
    z, unit = z.reshape(cosines.count, -1), precision_of(np.diag(tally.squares))
    heavy *= unit[:, None]
    flips = _Flips(heavy, tally.squares * np.outer(unit, unit) - heavy @ heavy.T, cosines.count)
    when, sign = cosines.extremes(z)
    return Evidence(
        np.where(unit.reshape(z.shape).any(axis=0), trend_statistic(z), np.nan),
        cells.times[when],
        sign,
        np.full(len(sign), -1),
        np.arange(len(sign)),
        draw_maxima(workers, flips, heavy.shape[1], n_boot, rng, largest_batch=1024),
        n_cells - len(cells),
    )
