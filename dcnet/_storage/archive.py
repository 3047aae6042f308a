"""The envelope of a saved state: its version, its checksum and the file."""

import functools
import os
import pickle
import zlib
from typing import Any, BinaryIO

import numpy as np

from dcnet._base.aliases import FilePath
from dcnet._base.atomic import write_atomically
from dcnet._base.errors import InputError
from dcnet._record.records import Record
from dcnet._storage.migrations import MIGRATIONS
from dcnet._storage.state import from_state, to_state
from dcnet._version import __version__

FORMAT_VERSION = 4
_PROTOCOL = 4


def _checksum(value: Any, running: int = 0) -> int:
    """A CRC of nested builtins and arrays that does not depend on how they were pickled."""
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        running = zlib.crc32(b"[%d" % len(value), running)
        for item in value:
            running = _checksum(item, running)
        return running
    if isinstance(value, np.ndarray):
        data = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
        running = zlib.crc32(f"{data.dtype.str}{value.shape}".encode(), running)
        return zlib.crc32(data.reshape(-1).view(np.uint8).data, running)
    return zlib.crc32(ascii(value).encode(), running)


@functools.singledispatch
def public_object(record: Record) -> Any:
    """The object for a record. Each public class registers itself, so none is imported here."""
    raise NotImplementedError


def reduced(record: Record) -> tuple[Any, ...]:
    """What `__reduce__` returns for a model or for results."""
    state = to_state(record)
    envelope = {"version": FORMAT_VERSION, "written_by": __version__, "state": state}
    return restore, (envelope | {"checksum": _checksum(state)},)


def restore(envelope: dict[str, Any]) -> Any:
    """Rebuild what `reduced` described."""
    version, state = envelope["version"], envelope["state"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"These results were saved in format {version} by a newer dcnet "
            f"({envelope.get('written_by')}); this one ({__version__}) reads up to format "
            f"{FORMAT_VERSION}. Upgrade dcnet."
        )
    if _checksum(state) != envelope["checksum"]:
        raise InputError(
            "The saved results are damaged: their checksum fails. Restore or refit them."
        )
    for older in range(version, FORMAT_VERSION):
        state = MIGRATIONS[older](state)
    return public_object(from_state(state))


restore.__module__ = "dcnet._storage"  # the name in saved files, whatever the layout


def save(saved: object, path: FilePath | BinaryIO) -> None:
    """Write to an open binary file, or atomically to a path."""
    if not isinstance(path, str | os.PathLike):
        pickle.dump(saved, path, _PROTOCOL)
    else:
        write_atomically(path, lambda file: pickle.dump(saved, file, _PROTOCOL))


def load(path: FilePath | BinaryIO) -> Any:
    """Open saved results.

    Parameters
    ----------
    path : path or binary file
        What `save` or `pickle` wrote. The file is a pickle, and a pickle can run code when it is
        opened, so load only files from a source that you trust.

    Returns
    -------
    DCCoxNetworkResults or PointResults

    Raises
    ------
    InputError
        If the file is damaged, is not dcnet's, or was written by a newer release.

    Examples
    --------
    >>> import io
    >>> import dcnet
    >>> data = dcnet.datasets.load_collaboration()
    >>> res = dcnet.DCCoxNetwork.from_formula("~ same(continent)", data.events, data.nodes).fit(1)
    >>> file = io.BytesIO()
    >>> res.save(file)
    >>> dcnet.load(io.BytesIO(file.getvalue())).params.equals(res.params)
    True
    """
    if isinstance(path, str | bytes | os.PathLike):
        with open(os.path.expanduser(path), "rb") as file:
            return load(file)
    name = getattr(path, "name", "The file")
    try:
        loaded = pickle.load(path)
    except InputError:
        raise
    except Exception as error:  # a damaged pickle can fail in any way
        raise InputError(
            f"{name} is damaged, or does not hold dcnet results ({type(error).__name__}: {error}). "
            "Restore it from a copy, or refit and save again."
        ) from error
    if not type(loaded).__module__.startswith("dcnet."):
        raise InputError(
            f"{name} holds a {type(loaded).__name__}, not dcnet results. Open it with pickle."
        )
    return loaded
