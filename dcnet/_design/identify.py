"""Standardising the covariates, and finding those that the data cannot identify."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.groups import reciprocal
from dcnet._base.timeline import distinct, starts_run
from dcnet._data.network import Network
from dcnet._fitting.degree_rates import rates_at
from dcnet._fitting.system import Projection
from dcnet._pairs.design import PairDesign
from dcnet._pairs.rates import Rates
from dcnet._pairs.scaling import Scaling

# A column is lost if less than this share of its sum of squares is its own ...
_OWN_SHARE = 1e-12
# ... or if what is its own is no more than the rounding error of its original values.
_ROUNDING = 1e-14
# Columns that differ by less than this are stretched, or the solver would take them for one.
_FAINT, _STRETCH = 1e-8, 100.0


@dataclass(frozen=True)
class Identified:
    """Which columns are kept, which the node effects absorb, and which repeat earlier ones."""

    scaling: Scaling
    kept: Array
    absorbed: Array
    collinear: Array


def identify(
    design: PairDesign, network: Network, event_z: Array, of_history: Array, of_degrees: Array
) -> Identified:
    """Standardise the design's and the events' covariates in place, and sort the columns.

    Those marked `of_history` are near zero already. Offsets by type would only make their values
    more various. Those marked `of_degrees` are there to move faster than the smooth node effects,
    so they need not be identified at single instants.
    """
    events, effects, window = network.events, network.options.effects, network.window
    design = design.weighted(lambda dates: (dates - window[0]) / (window[1] - window[0]))
    index, pieces = design.index, design.pieces
    courses = design.degrees.sides if design.degrees else ()
    start, stop = pieces.bounds() if design.varies else window
    rates = Rates(design, pieces.weight * ((stop - start) / (window[1] - window[0])))
    u, v = np.ones(index.shape[0]), np.ones(index.shape[1])
    pairs = pieces.owner.spread(np.maximum(index.slot_totals(u, v), 0)) * rates.by_piece
    at_risk = pieces.weight > 0

    size = np.array([max(row.max(), -row.min()) for row in pieces.z])
    level = pieces.z @ (pairs / pairs.sum())
    first_scale = np.empty(len(size))
    added = np.zeros(len(size))
    for course in courses:
        added[course.terms] += np.abs(course.z).max(axis=1, initial=0)
    if courses:  # such a column has one value in all pieces
        level[of_degrees] = pieces.z[of_degrees, 0]
    for k, row in enumerate(pieces.z):
        first_scale[k] = _rescale(row, level[k], at_risk)
    first_scale[added > 0] = added[added > 0]
    for course in courses:
        course.z[:] /= first_scale[course.terms, None]
    fit = Projection.unweighted(Rates(design, rates.by_piece), effects)
    sides = (
        (index.sender_types, fit.a, rates.matrix.row_sums(v)),
        (index.receiver_types, fit.b, rates.matrix.column_sums(u)),
    )
    a, b = (types.sum(x * weight) * reciprocal(types.sum(weight)) for types, x, weight in sides)
    a[of_history], b[of_history] = 0, 0
    second_scale = np.empty(len(size))
    for k, row in enumerate(pieces.z):
        second_scale[k] = _rescale(row, pieces.owner.spread(index.slot_sums(a[k], b[k])), at_risk)
    # The same steps in the same order round alike, which matters for a covariate far from zero.
    cells = index.cells(events.sender, events.receiver)
    for k, row in enumerate(event_z):
        row -= level[k]
        row /= first_scale[k]
        row -= index.slot_sums(a[k], b[k])[cells]
        row /= second_scale[k]
    scaling = Scaling(
        first_scale * second_scale,
        index.sender_types.spread((a + (level / first_scale)[:, None]) / second_scale[:, None]),
        index.receiver_types.spread(b / second_scale[:, None]),
    )

    # The first projection is exact to 1e-12 of a column's spread, and leaves that much behind.
    noise = (_ROUNDING * size + 1e-10 * first_scale) / scaling.scale
    touched = np.array([pairs @ (np.abs(row) > 1e-3) for row in pieces.z])
    floor = noise**2 * touched
    rates = rates_at(design, rates.by_piece, 0 * size) if courses else Rates(design, rates.by_piece)
    fit = Projection.unweighted(rates, effects)
    kept, absorbed = _sort_columns(fit.information, floor + _OWN_SHARE * np.diag(fit.squares))
    if design.varies and (rest := ~of_degrees).any():
        own = PairDesign(index, pieces if rest.all() else pieces.with_z(pieces.z[rest]))
        found, absorbed[rest] = _sort_by_instants(
            own, effects, floor[rest], kept[rest], absorbed[rest]
        )
        kept[rest] = found & (kept[rest] | rest.all())
    if (stretch := _stretches(fit, kept)).max(initial=1) > 1:
        pieces.z[:] *= stretch[:, None]
        event_z *= stretch[:, None]
        for course in courses:
            course.z[:] *= stretch[course.terms, None]
        sender, receiver = (x * stretch[:, None] for x in (scaling.sender, scaling.receiver))
        scaling = Scaling(scaling.scale / stretch, sender, receiver)
    return Identified(scaling, kept, absorbed, ~kept & ~absorbed)


def _stretches(fit: Projection, kept: Array) -> Array:
    """A factor for each column; above one for nearly collinear ones, such as powers of a year."""
    size, stretch = np.sqrt(np.diag(fit.information)[kept]), np.ones(len(kept))
    values, vectors = np.linalg.eigh(fit.information[np.ix_(kept, kept)] / np.outer(size, size))
    stretch[kept] = np.where((vectors[:, values < _FAINT] ** 2).sum(axis=1) > 1e-4, _STRETCH, 1)
    return stretch


def _rescale(row: Array, offset: Array, at_risk: Array) -> float:
    """Subtract the offset and scale to a largest value of one, in place."""
    row -= offset
    row *= at_risk
    scale = float(max(row.max(), -row.min())) or 1.0
    row /= scale
    return scale


def _sort_columns(information: Array, floor: Array) -> tuple[Array, Array]:
    """Keep each column that adds information to the node effects and the earlier columns."""
    absorbed = np.diag(information) <= floor
    kept = np.zeros(len(floor), dtype=bool)
    remaining = information.copy()
    for k in np.flatnonzero(~absorbed):
        if remaining[k, k] > floor[k]:
            kept[k] = True
            ratio = remaining[:, k] / remaining[k, k]
            floor = floor + ratio**2 * floor[k] * (np.arange(len(floor)) > k)
            remaining -= np.outer(ratio, remaining[k])
    return kept, absorbed


def _sort_by_instants(
    design: PairDesign, effects: str, floor: Array, kept: Array, absorbed: Array
) -> tuple[Array, Array]:
    """Node effects are free at every instant, so a jump in time alone identifies nothing."""
    pieces, presence = design.pieces, design.index.presence
    start, stop = pieces.bounds()
    # The likeliest instants come first, and then all at which an open column moves, scattered.
    extremes = np.append(pieces.z.argmax(axis=1), pieces.z.argmin(axis=1))

    def instants() -> Iterator[float]:
        yield from (start[extremes] + stop[extremes]) / 2
        is_open = (found[0] != kept) | (found[1] != absorbed)
        moves = starts_run(pieces.owner.listed(), pieces.weight > 0, *pieces.z[is_open])
        moves[1:] |= start[1:] > stop[:-1]
        changes = distinct(np.append(start[moves], stop[np.roll(moves, -1)]))
        changes = distinct(np.append(changes, presence.dates if presence else []))
        yield from np.random.default_rng(0).permutation((changes[1:] + changes[:-1]) / 2)

    information, limit = np.zeros((len(floor), len(floor))), np.zeros(len(floor))
    found = np.zeros(len(floor), dtype=bool), np.ones(len(floor), dtype=bool)
    for time in instants():
        instant, weight = design.at(time)
        fit = Projection.unweighted(Rates(instant, weight * 1.0), effects)
        information += fit.information
        limit += floor + _OWN_SHARE * np.diag(fit.squares)
        found = _sort_columns(information, limit)
        if (found[0] == kept).all() and (found[1] == absorbed).all():
            break
    return found
