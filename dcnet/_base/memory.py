"""Refusing work that cannot fit in memory before it starts."""

import re
from collections.abc import Iterator
from pathlib import Path

import psutil

from dcnet._base.errors import InputError

_ALWAYS_FITS = 64e6
# For each version of cgroups: its folder, its limit, its use, and the use that can be reclaimed.
_CGROUPS = {
    "": ("/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    "memory": (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
}


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _container_room(own_use: int) -> Iterator[int]:
    """What is left under the limit of this process's cgroup, and of each above it."""
    lines = [line.split(":", 2) for line in _text(Path("/proc/self/cgroup")).splitlines()]
    for controller, (root, limit_file, use_file, cache) in _CGROUPS.items():
        own = Path(next((x[-1] for x in lines if controller in x[1].split(",")), "").lstrip("/"))
        for folder in (Path(root, part) for part in (own, *own.parents)):
            if (limit := _text(folder / limit_file).strip()).isdigit():
                freed = re.search(rf"(?m)^{cache} (\d+)", _text(folder / "memory.stat"))
                use = int(_text(folder / use_file) or 0) - int(freed[1] if freed else 0)
                yield int(limit) - max(use, own_use)


def available_memory() -> float:
    """Bytes that this process may still take, under the tightest limit that applies."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            room.append(cap - used.vms)
    return float(max(min([*room, *_container_room(used.rss)]), 0))


def require_memory(n_bytes: float, what: str, remedy: str, held: float = 0) -> None:
    """Raise `InputError` if `what` needs more memory than it holds and there is."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (room := available_memory() + held):
        raise InputError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory and {room / 1e9:,.1f} GB is "
            f"available. {remedy}"
        )
