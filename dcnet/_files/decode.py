"""From a file to text: compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path

from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet._base.errors import InputError, warn

_DECOMPRESSORS = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What Windows writes, in order of preference among equally plausible readings.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1254", "cp1253", "cp1257", "cp1255", "cp1256"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950"]


def read_bytes(path: Path) -> bytes:
    """The file's content, uncompressed. Its first bytes decide, not its name."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        for magic, decompress in _DECOMPRESSORS.items():
            if data.startswith(magic):
                return decompress(data)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            return archive.read(members[0]) if len(members) == 1 else data
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is a damaged archive ({error}). Copy or save it again."
        ) from error
    return data


def decode(data: bytes, encoding: str | None, path: Path) -> str:
    """The text of a file. A code page can only be guessed, so a guess gives a warning."""
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"{path} is not valid {encoding} ({error}). Pass the right encoding=."
            ) from error
        text = _from_code_page(data, path)
    if "\0" in text:
        raise InputError(f"{path} is not a text table. Save it as CSV, xlsx or Parquet.")
    return text.removeprefix("\ufeff").removesuffix("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 8:  # ASCII in UTF-16 has a zero in every pair
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(data: bytes, path: Path) -> str:
    import charset_normalizer

    telling = [line for line in dict.fromkeys(data.splitlines()) if not line.isascii()]
    damaged = [line for line in telling if "\ufffd" in line.decode(errors="replace")]
    if 2 * len(damaged) < len(telling):  # text in a code page is almost never valid UTF-8
        raise InputError(
            f"{path} is UTF-8 with stray bytes, first in line "
            f"{data.splitlines().index(damaged[0]) + 1} "
            f"({damaged[0].decode(errors='replace')[:60]!r}). Retype them, or pass encoding=."
        )
    evidence = b"\n".join(telling[:2000])
    matches = list(charset_normalizer.from_bytes(evidence, cp_isolation=_CODE_PAGES))
    candidates = [match.encoding for match in matches]
    # The detector cannot tell the Latin code pages apart on a few names; Western is the likeliest.
    if not matches or any(
        "cp1252" in match.could_be_from_charset and match.chaos <= matches[0].chaos
        for match in matches
    ):
        candidates.insert(0, "cp1252")
    for encoding in candidates:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        warn(
            f"{path} is not UTF-8 and was read as {encoding}, which gives "
            f"{telling[0].decode(encoding)[:60]!r}. If that looks wrong, pass encoding=.",
            ValueWarning,
        )
        return text
    raise InputError(f"The encoding of {path} is unknown. Pass encoding=, or save it as UTF-8.")
