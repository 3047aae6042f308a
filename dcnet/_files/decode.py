"""From a file's bytes to UTF-8 text with ordinary line ends."""

import codecs
import re

from dcnet._base.errors import InputError, first_few, warn
from dcnet._files.unpack import Source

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


def as_utf8(source: Source, encoding: str | None) -> Source:
    """The text, without a byte-order mark or a code fence. Most files need no copy."""
    head, path = source.read(2000), source.name
    encoding = encoding or _marked_encoding(head)
    if encoding is None and not head.startswith(b"```") and _is_plain(source):
        return source
    data = source.read()
    if encoding is None and b"\0" in data:
        raise _no_text(path)
    try:
        text = data.decode(encoding or "utf-8")
    except (ValueError, LookupError) as error:
        if encoding:
            raise InputError(
                f"{path} is not valid {encoding} ({error}). Pass the right encoding=."
            ) from error
        text = _from_code_page(data, path)
    if "\0" in text:
        raise _no_text(path)
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    text = re.sub(r"\A```\w*\s*\n(.*)```\s*\Z", r"\1", text, flags=re.DOTALL)
    text = re.sub(r"\r+\n|\r", "\n", text) if re.search(r"\r(?!\n)", text) else text
    return Source.holding(path, text.encode(errors="replace"))


def _no_text(path: str) -> InputError:
    return InputError(f"{path} is not a text table. Save it as CSV, xlsx or Parquet.")


def _is_plain(source: Source) -> bool:
    decoder, last = codecs.getincrementaldecoder("utf-8")(), b""
    try:
        for chunk in source.chunks():
            if not chunk.isascii() or decoder.getstate()[0]:
                decoder.decode(chunk)
            has_bare_return = b"\r" in chunk and re.search(rb"\r[^\n]", last + chunk)
            if b"\0" in chunk or has_bare_return:
                return False
            last = chunk[-1:]
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return last not in (b"\x1a", b"\r")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > min(len(data), 2000) / 8:  # ASCII in UTF-16 has a zero in every pair
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_code_page(data: bytes, path: str) -> str:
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
    western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    if not matches or any(match.chaos <= matches[0].chaos for match in western):
        candidates.insert(0, "cp1252")
    # In Latin scripts, most letters of a word are ASCII. On short text the detector misses that.
    is_latin = re.search(rb"[A-Za-z][\x80-\xff]|[\x80-\xff][A-Za-z]", evidence)
    if not is_latin and re.search(rb"[\xc0-\xdf][\xe0-\xff]{3}", evidence):
        is_greek = len(evidence) > 200 and candidates[0] == "cp1253"
        candidates.insert(is_greek, "cp1251")
    for encoding in candidates:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        others = [name for name in _CODE_PAGES if name != encoding][:3]
        warn(
            f"{path} is not UTF-8 and was read as {encoding}, which gives "
            f"{telling[0].decode(encoding)[:60]!r}. If that looks wrong, pass encoding=, such as "
            f"{first_few(others)}."
        )
        return text
    raise InputError(f"The encoding of {path} is unknown. Pass encoding=, or save it as UTF-8.")
