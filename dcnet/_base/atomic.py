"""Writing a file so that it is whole or not there."""

import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from dcnet._base.errors import InputError


def writable(path: Any) -> Path:
    """The file that a path names, in a folder that exists."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {type(path).__name__}.")
    target = Path(path).expanduser()
    if target.is_file() or not target.exists():  # a pipe's link leads to no path
        target = target.resolve()
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Add a file name.")
    return target


def write_atomically(path: Any, write: Callable[[BinaryIO], Any]) -> None:
    """Write beside the target and then replace it, so a failure leaves the old file."""
    target = writable(path)
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        with open(target, "wb") as file:
            write(file)
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():  # before any content, which may be private
                shutil.copymode(target, draft)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
