"""Short names for the columns of a formula."""

import re
from collections.abc import Callable, Mapping

from dcnet._base.errors import InputError, first_few

Renaming = Mapping[str, str] | Callable[[str], str] | None

_CODED = re.compile(r"\bC\((\w+)(?:,(?:[^()]|\([^()]*\))*)?\)")


def short(name: str) -> str:
    """A name without its coding: ``C(g_j, Treatment('a'))[T.b]`` becomes ``g_j[b]``."""
    return _CODED.sub(r"\1", name).replace("[T.", "[")


def clipped(text: str, length: int) -> str:
    """Text of at most this length. Dots stand for its middle, as names often differ at the end."""
    kept = (length - 3) // 2
    return text if len(text) <= length else f"{text[:kept]}...{text[-kept:]}"


def term_labels(
    names: list[str],
    cells: dict[str, tuple[str, str, str]],
    rename: Renaming,
    keyword: str = "rename",
) -> dict[str, str]:
    """What to call each column, and each cross. `rename` may know them by name or by label."""
    labels = {name: short(name) for name in [*names, *(cell[0] for cell in cells.values())]}
    labels |= {name: f"{sender} : {receiver}" for name, (_, sender, receiver) in cells.items()}
    if callable(rename):
        return {
            name: labels[name] if (new := rename(name)) == name else str(new) for name in labels
        }
    if rename is None:
        return labels
    if not isinstance(rename, Mapping):
        raise InputError(f"rename={rename!r} must be a dictionary or a function of a term's name.")
    if not (rename.keys() & {*labels, *labels.values()}) and rename:
        raise InputError(f"{keyword}= names none of the terms, which are {first_few(names)}.")
    return {name: str(rename.get(name, rename.get(x, x))) for name, x in labels.items()}
