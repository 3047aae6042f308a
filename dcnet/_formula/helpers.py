"""The formula helpers. Each static one takes the senders' values, then the receivers'."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from dcnet._base.aliases import Array
from dcnet._base.errors import InputError, first_few, suggestion
from dcnet._history.terms import ALL_TERMS

EARTH_RADIUS_KM = 6371.0088


def check_history_arguments(
    name: str, given: dict[str, Any], is_repeated: bool, typed: str
) -> None:
    """Refuse arguments that the term does not take, or cannot read."""
    where, term = f"{name}() in {typed!r}", ALL_TERMS[name]
    known, never = term.keywords, given.get("never", 0)
    if term.grows and ("w" in given or not isinstance(never, Real) or np.isnan(float(never))):
        raise InputError(
            f"{where} takes no width, and never= must be a number in the units of the times, "
            f"which is days with dates. Write, say, I({name}() < 7) or {name}(never=365)."
        )
    if unknown := [keyword for keyword in given if keyword not in known]:
        of_events = unknown[0] in ("half_life", "weight") and not term.grows
        cause = " It counts nodes, not events." * of_events
        raise InputError(
            f"{where} has no keyword {unknown[0]!r}.{cause or suggestion(unknown[0], known)} "
            f"It takes {first_few(known, quote=False)}."
        )
    if is_repeated or not (given.get("w") is None or given.get("half_life") is None):
        raise InputError(
            f'{where} takes one argument for how far back it looks, as in {name}("30D") or '
            f"{name}(0.1)" + ", or else half_life=" * ("half_life" in known) + "."
        )
    for keyword, value in given.items():
        if np.ndim(value) or (keyword in ("weight", "where") and not isinstance(value, str | None)):
            raise InputError(
                f"{where} cannot take {keyword}={value!r}. A width is one length of time, weight "
                "names a column of events, and where is a query such as \"kind == 'call'\"."
            )


def _numbers(values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"it needs numbers, and got values such as {array.flat[0]!r}. Convert the column "
            "with pd.to_numeric, or compare categories with same()"
        )
    return array.astype(float, copy=False)


def same(senders: list[Any], receivers: list[Any]) -> Array:
    """1 where the two values are equal."""
    return (np.asarray(senders[0]) == np.asarray(receivers[0])).astype(float)


def absdiff(senders: list[Any], receivers: list[Any]) -> Array:
    """The absolute difference."""
    return np.abs(_numbers(senders[0]) - _numbers(receivers[0]))


def distance(senders: list[Any], receivers: list[Any]) -> Array:
    """The Euclidean distance."""
    pairs = zip(senders, receivers, strict=True)
    return np.sqrt(sum((_numbers(first) - _numbers(second)) ** 2 for first, second in pairs))


def great_circle(senders: list[Any], receivers: list[Any]) -> Array:
    """Kilometres over a spherical earth, by the haversine formula."""
    lat_i, lon_i, lat_j, lon_j = (np.radians(_numbers(x)) for x in (*senders, *receivers))
    if max(np.abs(lat_i).max(), np.abs(lat_j).max()) > np.pi / 2 + 1e-12:
        raise InputError("a latitude lies beyond 90 degrees. Give latitude first, then longitude")
    across = np.cos(lat_i) * np.cos(lat_j) * np.sin((lon_i - lon_j) / 2) ** 2
    haversine = np.minimum(np.sin((lat_i - lat_j) / 2) ** 2 + across, 1)
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine))


# Each helper with its number of arguments; None means one or more.
STATIC_HELPERS: dict[str, tuple[Callable[..., Array], int | None]] = {
    "same": (same, 1),
    "absdiff": (absdiff, 1),
    "distance": (distance, None),
    "great_circle": (great_circle, 2),
}
