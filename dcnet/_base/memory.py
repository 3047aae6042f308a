"""Refusing work that cannot fit in memory before it starts."""

import contextlib
from pathlib import Path

import psutil

from dcnet._base.errors import InputError

_ALWAYS_FITS = 64e6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> float:
    """Bytes that this process may still take, under the tightest limit that applies."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            room.append(cap - used.vms)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            room.append(int(Path(path).read_text()) - used.rss)
    return float(max(min(room), 0))


def require_memory(n_bytes: float, what: str, remedy: str, held: float = 0) -> None:
    """Raise `InputError` if `what` needs more memory than it holds and there is."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (room := available_memory() + held):
        raise InputError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory and {room / 1e9:,.1f} GB is "
            f"available. {remedy}"
        )
