"""The trend test for coefficients: dyads' scores under the null fit, against random signs.

It needs no estimate under the alternative, whose variance is unreliable in rare cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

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
from dcnet._variance.influence import Influence, UnitInfluences
from dcnet._variance.tally import TALLIES, Tally
from dcnet._variance.units import list_units, unlisted_means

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


def _unit_contrasts(
    sample: Sample, spec: Spec, mixing: Array, influences: list[Influence]
) -> tuple[Tally, Array]:
    """The sums over the units' contrasts, and the contrasts of the heavy ones."""
    fits, joined = unlisted_means(sample, mixing, influences), np.hstack(list(mixing))
    tally, heavy = TALLIES[spec.cov_type].robust()(sample, len(joined), fits=fits), []

    def carry_much(values: Array) -> Array:
        least = _LIGHT_SHARE * np.diag(sum(tally.squares.values()))
        return np.logical_or.reduce(values**2 > least[:, None])

    for block in list_units(sample, tally.kinds, 2 * sum(joined.shape)):
        found = UnitInfluences.stack([block.influences(one, True) for one in influences])
        tally.add(block.units, found := found.mapped(partial(np.matmul, joined)))
        is_alone = block.units.weights is None or block.units.weights == 1
        heavy.append(found.residuals[:, carry_much(found.residuals) & is_alone])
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
        replace(part.influence, inverse=no_terms, shares=part.shares) for part in fit.parts
    ]
    tally, heavy = _unit_contrasts(sample, spec, mixing, influences)
    sums = np.einsum("cqp,cp->q", mixing, [part.score for part in fit.parts])
    z = sums * precision_of(np.diag(tally.covariance().matrix))
    z, unit = z.reshape(cosines.count, -1), precision_of(np.diag(drawn := tally.matrix()))
    heavy *= unit[:, None]
    # Heavy teams and heavy dyads can overlap, and together exceed the variance.
    heavy /= np.sqrt(np.maximum((heavy * heavy).sum(axis=1, keepdims=True), 1))
    flips = _Flips(heavy, drawn * np.outer(unit, unit) - heavy @ heavy.T, cosines.count)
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
