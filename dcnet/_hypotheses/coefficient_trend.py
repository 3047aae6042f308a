"""The trend test for coefficients: dyads' scores under the null fit, against random signs.

It needs no estimate under the alternative, whose variance is unreliable in rare cells.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.parallel import Workers
from dcnet._estimation.directions import Family, net_of, row_directions
from dcnet._estimation.shared_fit import Profiled, fit_shared
from dcnet._fitting.sample import Sample
from dcnet._fitting.spec import Spec
from dcnet._fitting.spectrum import Spectrum
from dcnet._fitting.tied.solver import TiedFit, solve_tied
from dcnet._fitting.tied.stack import Stack
from dcnet._hypotheses.cells import Cells
from dcnet._hypotheses.cosines import Cosines, largest_statistic, random_signs, trend_statistic
from dcnet._hypotheses.maxima import Evidence, draw_maxima, normal_draws, precision_of
from dcnet._variance.influence import UnitInfluences
from dcnet._variance.tally import TALLIES, Tally
from dcnet._variance.tied import TiedVariance
from dcnet._variance.units import Units, list_units, unlisted_means

_CONTRASTS = 4
_TOLERANCE = 1e-6
# A row with less than this share of the events behind it has no finite estimate.
_LEAST_SHARE = 1e-8
# Dyads that carry less of every variance than this are drawn together, as one normal variable.
_LIGHT_SHARE = 2e-3

_Blocks = Iterator[tuple[Units, UnitInfluences]]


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


@dataclass(frozen=True)
class _Null:
    """The fit under the null: each cell's profile. Its `information` is times its length."""

    sample: Sample
    cells: Cells
    parts: list[Profiled]

    @property
    def information(self) -> Array:
        return np.array([x.information for x in self.parts]) * self.cells.lengths[:, None, None]

    def contrasts(self, mixing: Array, kind: type[Tally]) -> tuple[Array, Tally, _Blocks]:
        """The scores, an empty tally for their variance, and the units' shares of them."""
        sample, mixing = self.sample, mixing * self.cells.lengths[:, None, None]
        no_terms, joined = np.zeros((sample.n_terms,) * 2), np.hstack(list(mixing))
        influences = [replace(x.influence, inverse=no_terms, shares=x.shares) for x in self.parts]
        tally = kind(sample, len(joined), fits=unlisted_means(sample, mixing, influences))

        def blocks() -> _Blocks:
            for block in list_units(sample, tally.kinds, 2 * sum(joined.shape)):
                stacked = UnitInfluences.stack([block.influences(one, True) for one in influences])
                yield block.units, stacked.mapped(partial(np.matmul, joined))

        return np.einsum("cqp,cp->q", mixing, [x.score for x in self.parts]), tally, blocks()


@dataclass(frozen=True)
class _TiedNull:
    """The same with pair effects."""

    sample: Sample
    cells: Cells
    fit: TiedFit

    @cached_property
    def information(self) -> Array:
        return self.fit.system.local_information()

    def contrasts(self, mixing: Array, kind: type[Tally]) -> tuple[Array, Tally, _Blocks]:
        variance, cell = TiedVariance(self.fit, self.sample), self.cells.of_events
        sizes = (mixing @ self.information * mixing).sum(axis=(0, 2))
        found = variance.scores(mixing, cell(self.sample.events.time), sizes).informed()
        blocks = (x[:2] for x in variance.units(found, kind.kinds, True, with_terms=False))
        return found.values.sum(axis=1), kind(self.sample, len(sizes)), blocks


def _null(workers: Workers, cells: Cells, spec: Spec, shared: Array) -> _Null | _TiedNull | None:
    sample, spec = workers.shared, replace(spec, control=replace(spec.control, tol=_TOLERANCE))
    if sample.ties:
        stack = Stack.of(sample, cells.intervals, spec.baseline, shared, cells.lengths)
        tied = solve_tied(stack, spec.control)
        return _TiedNull(sample, cells, tied) if tied else None
    fit = fit_shared(workers, list(cells.intervals), spec, shared, cells.lengths)
    return _Null(sample, cells, fit.parts) if fit else None


def _heavy_contrasts(tally: Tally, blocks: _Blocks) -> Array:
    """Add the units to the tally, and return the contrasts of the heavy ones."""

    def carry_much(values: Array) -> Array:
        least = _LIGHT_SHARE * np.diag(sum(tally.squares.values()))
        return np.logical_or.reduce(values**2 > least[:, None])

    heavy = []
    for units, found in blocks:
        tally.add(units, found)
        is_alone = units.weights is None or units.weights == 1
        heavy.append(found.residuals[:, carry_much(found.residuals) & is_alone])
    candidates = np.hstack(heavy)
    return candidates[:, carry_much(candidates)]


def coefficient_trend(
    workers: Workers,
    sample: Sample,
    cells: Cells,
    spec: Spec,
    rows: Sequence[Family],
    constant: Array,
    n_boot: int,
    rng: np.random.Generator,
) -> Evidence | None:
    """Test that the rows' terms are constant. None without a null fit.

    The other terms may vary, unless they are marked `constant`.
    """
    n_cells, cells, total = len(cells), cells.with_events(sample), sample.events.total
    tested = np.isin(np.arange(sample.n_terms), np.concatenate([row.columns for row in rows]))
    if len(cells) < 2 or not (fit := _null(workers, cells, spec, tested | constant)):
        return None
    information = fit.information
    directions = row_directions(sample, rows, information, total)
    mass = np.maximum(((directions @ information) * directions).sum(axis=2), 0)
    cosines = Cosines(mass, _CONTRASTS)
    weights = np.array([cosines.at(k) for k in range(len(cells))])
    mixing = (weights[..., None] * directions[:, None]).reshape(len(cells), -1, sample.n_terms)
    mixing = _less_constant(mixing, information, tested, total)
    mixing *= ((mixing @ information * mixing).sum(axis=(0, 2)) > _LEAST_SHARE * total)[:, None]
    sums, tally, blocks = fit.contrasts(mixing, TALLIES[spec.cov_type].robust())
    heavy = _heavy_contrasts(tally, blocks)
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
