"""Memory that fades, as pieces with constant values whose exposure is nearly exact.

Between two events a faded count falls smoothly. That stretch is cut where the count passes one
of a few *levels*. Each part then gets two values, with the mean, variance and skewness that the
count has in it: Gauss's rule, which is exact for a cubic in the count.

The time since the last event has levels too. They are ages, and close enough for one value a part.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.timeline import distinct, expand_ranges, order_by, starts_run
from dcnet._time.axis import Axis

# A count never quite reaches zero, so that `count > 0` stays true.
FAINTEST = 1e-300
_LOWEST_POWER, _FINEST_POWER = -30, 2.0**-12
_TOLERANCE = 1e-3
_PROBES = (np.arange(256) + 0.5) / 256
# In half-lives: a part this short gets one value, and cuts are rounded to a grid this fine.
_SHORT, _GRID = 1 / 8, 1 / 128
# A part is at most this share of the window, so that kernels see when in it the count is high.
_LONGEST = 1 / 8
# A transform is probed at this many ages a doubling. Below this share of its range, nothing jumps.
_AGES, _JUMP = 512, 1e-5
# The density of an age's levels, and a count's stand-ins at event times in its first half-life.
_AGE_LEVELS, _STAND_INS = 12, 24


class Fading(NamedTuple):
    """A count's values at the starts of some stretches, its half-life, and its sorted levels."""

    values: Array
    half_life: float
    levels: Array


def _moments(rate: Array | float, length: Array, stepped: bool) -> tuple[Array, Array, Array]:
    """The mean, standard deviation and skewness of exp(-rate * age) over a length of time."""
    first, second, third = (
        np.expm1(-k * rate * length) / (length * (np.expm1(-k * rate) if stepped else -k * rate))
        for k in (1, 2, 3)
    )
    spread = np.sqrt(np.maximum(second - first**2, 0))
    skewness = (third - 3 * first * second + 2 * first**3) / np.maximum(spread, 1e-3) ** 3
    return first, spread, skewness


def _early_share(skewness: Array) -> Array:
    """The share of the time for which Gauss's rule holds its higher value."""
    return (1 - skewness / np.sqrt(skewness**2 + 4)) / 2


def _two_values(mean: Array, spread: Array, share: Array) -> tuple[Array, Array]:
    low = np.maximum(mean - spread * np.sqrt(share / np.maximum(1 - share, 1e-12)), mean * 1e-6)
    return (mean - (1 - share) * low) / share, low


def find_levels(transform: Callable[[Array], Array], typical: float, largest: float) -> Array:
    """As few levels as let the rule integrate a transform of the count, and its square.

    `transform` gives rows by columns. A jump in it gets a level of its own. Below the lowest
    level it is as good as constant.
    """
    top = max(np.ceil(np.log2(largest / typical)), 0)
    powers = np.arange(_LOWEST_POWER, top + 1)
    coarse = transform(typical * 2**powers)
    zero, scale = coarse[0], np.ptp(coarse[powers <= 2], axis=0)
    scale = np.where(scale > 0, scale, np.maximum(np.ptp(coarse, axis=0), FAINTEST))
    differs = (np.abs(coarse - zero) > _TOLERANCE * scale).any(axis=1)
    bottom = min(powers[np.argmax(differs) - 1], -1) if differs.any() else -1

    def is_smooth(low: float, high: float) -> bool:
        length = np.array(high - low)
        mean, spread, skewness = _moments(np.log(2), length, False)
        share = _early_share(skewness)
        counts = 2**high * np.append(_two_values(mean, spread, share), 2 ** (-length * _PROBES))
        values = (transform(typical * counts) - zero) / scale
        values = np.hstack([values, values**2])
        error = np.abs(share * values[0] + (1 - share) * values[1] - values[2:].mean(axis=0))
        # The rate is exponential in the transform, so a long part needs values that stay small.
        moves_little = np.ptp(values[:, : len(scale)], axis=0).max() <= 0.2 or length <= 1
        limit = _TOLERANCE * np.maximum(np.abs(values).max(axis=0), 0.25)
        return bool((error * length <= limit).all() and moves_little)

    levels, high = [], float(top)
    while high > bottom:
        # The lowest end that still makes a smooth part, by bisection.
        low, good = float(bottom), high - _FINEST_POWER
        if high > 0:
            low = max(low, high - 1)
        if is_smooth(low, high):
            good = low
        while good - low > _FINEST_POWER * 8:
            middle = (low + good) / 2
            low, good = (low, middle) if is_smooth(middle, high) else (middle, good)
        levels.append(high := good)
    return typical * 2 ** np.array(levels[::-1])


def find_ages(
    transform: Callable[[Array], Array], youngest: float, oldest: float, stepped: bool
) -> tuple[Array, Array]:
    """Ages between which a transform of the age moves little, and the ages at which it jumps.

    Their density in the log of the age is the root of the transform's slope there, so they are
    closest just after an event, where the next ones crowd.
    """
    ages = np.geomspace(youngest, oldest, int(_AGES * np.log2(oldest / youngest)) + 2)
    ages = distinct(np.round(2 * ages) / 2) if stepped else ages
    values = transform(ages)
    scale = np.maximum(np.ptp(values, axis=0), FAINTEST)

    def moved(first: Array, second: Array) -> Array:
        return (np.abs(first - second) / scale).max(axis=1)

    # Follow the half of each gap that moves more. Only a jump keeps its size.
    moves = moved(values[:-1], values[1:])
    gaps = np.flatnonzero(moves > _JUMP)
    ends, found = np.stack([ages[gaps], ages[gaps + 1]]), np.stack([values[gaps], values[gaps + 1]])
    for _ in range(52):
        if len(gaps):
            own = transform(middle := ends.mean(axis=0))
            replaced = 1 * (moved(found[0], own) > moved(own, found[1])), np.arange(len(gaps))
            ends[replaced], found[replaced] = middle, own
            is_left = moved(*found) > _JUMP
            gaps, ends, found = gaps[is_left], ends[:, is_left], found[:, is_left]
    moves[gaps] = 0
    # The round number at a jump is the user's own, which tells < from <= in a tie.
    round_ones = np.array([float(Fraction(x).limit_denominator(10**6)) for x in ends[1]])
    jumps = np.where(np.isclose(round_ones, ends[1], 1e-14, 0), round_ones, ends[1])

    reached = np.append(0, np.cumsum(np.sqrt(moves * np.diff(np.log(ages))))) * _AGE_LEVELS
    # Two short parts at the far end keep a transform's tail out of the long last piece.
    wanted = reached[-1] - np.append([1 / 8, 1 / 3], np.arange(1, reached[-1]))
    return distinct(ages[np.searchsorted(reached, wanted[wanted > 0])]), jumps


def fading_lasts(term: Fading, ages: Array) -> Array:
    """For how long one value may stand in for counts of these ages: at most to the next level."""
    below = np.searchsorted(term.levels, term.values) - 1
    to_level = np.log2(np.maximum(term.values / term.levels[below], 1))
    usual = (2 * np.sqrt(ages / term.half_life) + 1 / _STAND_INS) / _STAND_INS
    # The lowest level is about a thousandth of a count that matters. Fainter ones need less care.
    faintness = term.levels[0] / _TOLERANCE / np.maximum(term.values, term.levels[0])
    usual *= np.maximum(faintness, 1) ** 0.6
    return np.where(below < 0, np.inf, term.half_life * np.minimum(usual, to_level))


def subdivide(
    start: Array, stop: Array, terms: Sequence[Fading], axis: Axis
) -> tuple[Array, Array, Array, list[Array]]:
    """Cut stretches into pieces: each one's stretch, start and stop, and each term's values."""
    duration = np.ptp(axis.window)
    grid = 1.0 if axis.stepped else _GRID * min(*(x.half_life for x in terms), duration)
    parent, begin, end = _parts(start, stop, terms, grid, _LONGEST * duration)
    rates = [np.log(2) / term.half_life for term in terms]
    age, length = begin - start[parent], end - begin
    values = [
        term.values[parent] * np.exp(-rate * age) for term, rate in zip(terms, rates, strict=True)
    ]
    fastest = np.zeros(len(parent))
    for term, rate, own in zip(terms, rates, values, strict=True):
        is_felt = own * np.exp(-rate * grid) > term.levels[0]
        fastest = np.maximum(fastest, rate * is_felt)
    is_long = length > 1 if axis.stepped and max(rates) > np.log(2) * _SHORT / 2 else False
    rows = np.flatnonzero((fastest * length > np.log(2) * _SHORT) | (is_long & (fastest > 0)))
    share = _early_share(_moments(fastest[rows], length[rows], axis.stepped)[2])
    split = np.floor((begin[rows] + share * length[rows]) / grid + 0.25) * grid
    split = np.maximum(split, begin[rows] + grid)
    rows, split = rows[split < end[rows]], split[split < end[rows]]

    copies = np.repeat(np.arange(len(parent)), 1 + np.isin(np.arange(len(parent)), rows))
    early = rows + np.arange(len(rows))
    found = []
    for term, rate, own in zip(terms, rates, values, strict=True):
        mean, spread, _ = _moments(rate, length, axis.stepped)
        high, low = _two_values(mean[rows], spread[rows], (split - begin[rows]) / length[rows])
        factor = mean[copies]
        factor[early], factor[early + 1] = high, low
        found.append(np.maximum(own[copies] * factor, FAINTEST * (term.values[parent[copies]] > 0)))
    begin, end = begin[copies], end[copies]
    end[early] = begin[early + 1] = split
    return parent[copies], begin, end, found


def _parts(
    start: Array, stop: Array, terms: Sequence[Fading], grid: float, longest: float
) -> tuple[Array, Array, Array]:
    owners, times, felt = [np.arange(len(start))], [start], np.zeros(len(start))
    for values, half_life, levels in terms:
        last = values * 2 ** ((start - stop) / half_life)
        owner, level = expand_ranges(np.searchsorted(levels, last), np.searchsorted(levels, values))
        owners.append(owner)
        times.append(start[owner] + half_life * np.log2(values[owner] / levels[level]))
        # Counts far below the highest level hardly matter to a kernel.
        felt = np.maximum(felt, half_life * np.log2(np.maximum(values / (64 * levels[0]), 1)))
    count = np.ceil(np.minimum(felt, stop - start) / longest).astype(np.int64)
    owner, number = expand_ranges(np.ones(len(start), dtype=np.int64), count)
    owners.append(owner)
    times.append(start[owner] + number * longest)
    # A step takes its value at its start, so a level that is passed within it counts from the next.
    rounded = np.ceil if grid == 1 else np.round
    owner = np.concatenate(owners)
    time = np.append(start, rounded(np.concatenate(times[1:]) / grid - 1e-9) * grid)
    inside = (time > start[owner]) & (time < stop[owner])
    inside[: len(start)] = True
    owner, time = owner[inside], time[inside]
    order = order_by(owner, time)
    order = order[starts_run(owner[order], time[order])]
    owner, time = owner[order], time[order]
    return owner, time, np.where(np.roll(starts_run(owner), -1), stop[owner], np.roll(time, -1))
