"""The error for bad input, and the parts that its messages and warnings share."""

import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """Input that cannot give a trustworthy result. The message names the cause and a remedy.

    Examples
    --------
    >>> import dcnet
    >>> try:
    ...     dcnet.read_table("events.csv", decimal=";")
    ... except dcnet.InputError as error:
    ...     print(error)
    decimal=';' is not an option. Use one of '.', ','.
    """

    __module__ = "dcnet"


class UnavailableError(InputError, AttributeError):
    """A member that these results lack. `hasattr` then says so, and the message says why."""


def first_few(values: Iterable[Any], limit: int = 5, quote: bool = True) -> str:
    """List the first values and count the rest."""
    items = values if isinstance(values, Sequence) or hasattr(values, "shape") else list(values)
    plain = [getattr(value, "item", lambda v=value: v)() for value in items[:limit]]  # type: ignore[index]
    shown = ", ".join(repr(v) if quote and isinstance(v, str) else str(v) for v in plain)
    rest = len(items) - limit  # type: ignore[arg-type]
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def counted(number: float, noun: str) -> str:
    """Write '1 event' or '1,200 events'."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or nothing."""
    folded = {str(choice).strip().lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).strip().lower(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def check_option(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return the value if it is one of the choices."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(
        f"{name}={value!r} is not an option.{suggestion(value, choices)} "
        f"Use one of {first_few(choices, len(choices))}."
    )


def check_flag(name: str, value: Any) -> bool:
    """Return the value if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} must be True or False.")
    return bool(value)


def check_count(name: str, value: Any) -> int:
    """Return the value if it is a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name}={value!r} must be a whole number of at least 1.")
    return int(value)


def check_level(alpha: Any) -> float:
    """Return a significance level strictly between 0 and 1."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")
    return float(alpha)


def as_generator(rng: Any) -> np.random.Generator:
    """Return a generator for None, a seed or a generator."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4)
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(f"rng={rng!r} must be None, a whole number or a Generator.") from error


def reject_keywords(unknown: dict[str, Any], function: Any) -> None:
    """Refuse keywords that the function does not have."""
    if unknown:
        name = next(iter(unknown))
        known = [
            parameter.name
            for parameter in inspect.signature(function).parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD and parameter.name != "self"
        ]
        raise InputError(
            f"{function.__qualname__} has no keyword {name!r}.{suggestion(name, known)} "
            f"It takes {', '.join(known)}."
        )


def warn(message: str, category: type[Warning] = ValueWarning) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
