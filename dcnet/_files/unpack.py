"""From a path to the bytes of one table: compression and archives. Content decides, not names."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from dcnet._base.errors import InputError, first_few, suggestion, warn
from dcnet._base.memory import available_memory, require_memory

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError
_NO_TABLE = re.compile(
    r"(?i)\.|.*\.(md|pdf|html?|bib|cff|rtf|docx?|png|jpe?g|py|r|do)$"
    r"|(read_?me|licen[cs]e|copying|citation|changelog)(\.txt|\.rst)?$"
)
_ABOUT_A_TABLE = re.compile(r"(?i)read_?me|codebook|meta\.|licen[cs]e[-_].*\.txt")
_HAS_PARTS = re.compile(r"(?i).*\.(xls[xm]|rda(ta)?|rds)$")
_MAX_LAYERS = 4
_CHUNK = 1 << 18
# Parsing takes about this many times the size of the text.
_GROWTH = 3
_SMALLER = "Unpack it and keep the rows and columns that you need, or use a larger machine."


@dataclass(frozen=True)
class Source:
    """Bytes that can be read from their start again and again, without being held.

    `path` is given if they are those of a file as it lies on disk.
    """

    name: str
    open: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]
    path: Path | None = None

    @classmethod
    def holding(cls, name: str, data: bytes) -> Source:
        return cls(name, lambda: io.BytesIO(data))

    def read(self, size: int = -1) -> bytes:
        with self.open() as file:
            return file.read(size)

    def chunks(self) -> Iterator[bytes]:
        with self.open() as file:
            while chunk := file.read(_CHUNK):
                yield chunk

    def through(self, name: str, *layers: Callable[[Any], Any]) -> Source:
        """What these openers make of the bytes, one after the other."""

        @contextlib.contextmanager
        def opened() -> Iterator[IO[bytes]]:
            with contextlib.ExitStack() as stack:
                file = stack.enter_context(self.open())
                for layer in layers:
                    file = stack.enter_context(layer(file))
                yield file

        return Source(name, opened)


def unpack(path: Path, member: str | None) -> tuple[Source, str | None]:
    """The table's bytes, and what is left of `member` for a workbook or an R file."""
    source = Source(str(path), lambda: path.open("rb"), path)
    try:
        if not path.is_file():  # a pipe can be read only once
            source = Source.holding(source.name, source.read())
        source.read(1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {cause}. Check the path.") from error
    try:
        for _ in range(_MAX_LAYERS):
            head = source.read(512)
            opener = next((x for magic, x in _COMPRESSIONS.items() if re.match(magic, head)), None)
            if opener is not None:
                source = _measured(source, opener)
            elif head[257:262] == b"ustar" and b"\0" in head:
                source, member = _from_tar(source, member)
            elif head.startswith(b"PK\x03\x04") and (inner := _from_zip(source, member)):
                source, member = inner
            else:
                break
    except (*_DAMAGE, RuntimeError) as error:  # zipfile's error for a password
        raise InputError(
            f"{path} is a damaged archive, or a protected one ({error}). Copy or unpack it again."
        ) from error
    return source, member


def _require_room(name: str, size: float) -> None:
    require_memory(_GROWTH * size, f"{name} expands to {size / 1e9:,.1f} GB. Reading it", _SMALLER)


def _measured(packed: Source, opener: Callable[..., Any]) -> Source:
    """Decompress without keeping anything, and stop as soon as the result cannot fit."""
    limit, size = available_memory() / _GROWTH, 0
    with packed.open() as raw, opener(raw) as file:
        while chunk := file.read(_CHUNK):
            if (size := size + len(chunk)) > limit:
                share = raw.tell() / raw.seek(0, io.SEEK_END)
                _require_room(packed.name, size / share)
                break
    return packed.through(packed.name, opener)


def _from_zip(source: Source, member: str | None) -> tuple[Source, str | None] | None:
    """None for a workbook or another document, which is a zip file too."""
    with source.open() as file, zipfile.ZipFile(file) as archive:
        sizes = {x.filename: x.file_size for x in archive.infolist() if not x.is_dir()}
    if {"[Content_Types].xml", "mimetype"} & sizes.keys():
        _require_room(source.name, sum(sizes.values()))
        return None
    name, part = _chosen(source, sizes, member)
    inner = source.through(f"{name} in {source.name}", zipfile.ZipFile, lambda x: x.open(name))
    for _ in inner.chunks():  # damage shows here, not halfway through parsing
        pass
    return inner, part


def _from_tar(source: Source, member: str | None) -> tuple[Source, str | None]:
    def opened(file: IO[bytes]) -> tarfile.TarFile:
        return tarfile.open(fileobj=file, mode="r:")

    with source.open() as file, opened(file) as archive:
        entries = {x.name: x for x in archive if x.isfile()}
    name, part = _chosen(source, {name: x.size for name, x in entries.items()}, member)
    inner = source.through(
        f"{name} in {source.name}", opened, lambda x: x.extractfile(entries[name])
    )
    return inner, part


def _chosen(source: Source, sizes: dict[str, int], member: str | None) -> tuple[str, str | None]:
    """The member asked for, or the only table; and the sheet that is asked for inside it."""
    short = {name: PurePosixPath(name).name for name in sizes if "__MACOSX" not in name}
    tables = [name for name in short if len(short) == 1 or not _NO_TABLE.match(short[name])]
    if member is None:
        # KONECT keeps the edges in out.*, beside the nodes' attributes.
        found, part = [name for name in tables if short[name].startswith("out.")], None
        found = found or [x for x in tables if not _ABOUT_A_TABLE.match(short[x])] or tables
        if len(found) == 1 < len(tables):
            warn(f"Read only {found[0]!r} of {first_few(tables)} in {source.name}. Use sheet=.")
    elif found := [name for name in short if member in (name, short[name])]:
        part = None
    else:
        book, _, part = member.rpartition("/")
        found = [x for x in tables if _HAS_PARTS.match(x) and book in ("", x, short[x])]
    if len(found) != 1:
        hint = "" if member is None else suggestion(member, short)
        raise InputError(
            f"{source.name} is an archive of {first_few(list(short), 10) or 'nothing'}.{hint} "
            "Name the table to read with sheet=, or unpack it."
        )
    _require_room(f"{found[0]} in {source.name}", sizes[found[0]])
    return found[0], part
