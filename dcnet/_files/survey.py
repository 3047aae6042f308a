"""One quick pass over the bytes of a table, which shows what care its parsing needs."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from dcnet._base.aliases import Array
from dcnet._files.sniff import SPACE
from dcnet._files.unpack import Source

_AFTER_A_DATES_FIELD = list(b"/.:-")


@dataclass
class Survey:
    """A *code* is a cell such as 007 or +49, which is more than its number.

    Text is `padded` if a cell may begin or end in white space.
    """

    has_codes: bool = False
    has_commas: bool = False
    has_quotes: bool = False
    has_marks: bool = False
    is_ascii: bool = True
    is_padded: bool = False
    ends_blank: bool = False

    @classmethod
    def of(cls, source: Source, skipped: int, delimiter: str, has_numbers: bool) -> Survey:
        found, carried = cls(), b"\n"
        for chunk in source.chunks():
            chunk, skipped = carried + chunk[skipped:], max(skipped - len(chunk), 0)
            found._look_at(chunk, delimiter, has_numbers)
            carried = chunk[-3:]
        found._look_at(carried + b"\n\n", delimiter, has_numbers)
        found.ends_blank = carried.replace(b"\r", b"").endswith(b"\n\n")
        return found

    def _look_at(self, chunk: bytes, delimiter: str, has_numbers: bool) -> None:
        self.has_quotes |= b'"' in chunk
        self.has_marks |= b"#" in chunk or b"%" in chunk
        if has_numbers and (b'"' if delimiter == "," else b",") in chunk:
            self.has_commas |= bool(re.search(rb',\d+"' if delimiter == "," else rb",\d", chunk))
        self.is_ascii &= chunk.isascii()
        paddings = [x for x in " \t" if x != delimiter and x.encode() in chunk]
        if delimiter == SPACE:
            self.is_padded, paddings = self.has_quotes, []
        if not (paddings or has_numbers):
            return
        data = np.frombuffer(chunk, np.uint8)
        # White space and quotation marks all come before "#".
        is_edge = (data < ord("#")) | (data == delimiter.encode()[-1])
        for is_padding in (data == ord(x) for x in paddings):
            ends = (is_padding[:-1] & is_edge[1:]).any()
            self.is_padded |= bool(ends or (is_padding[1:] & is_edge[:-1]).any())
        if has_numbers and not self.has_codes:
            self.has_codes = _has_codes(data, is_edge, b"+" in chunk)


def _has_codes(data: Array, is_edge: Array, has_plus: bool) -> bool:
    if has_plus and (is_edge[:-1] & (data[1:] == ord("+"))).any():
        return True
    zeros = np.flatnonzero(is_edge[:-3] & (data[1:-2] == ord("0")) & (data[2:-1] - ord("0") < 10))
    return len(zeros) > 0 and not np.isin(data[zeros + 3], _AFTER_A_DATES_FIELD).all()


def count_lines(source: Source, skipped: int) -> int:
    """The lines after the skipped bytes, less blank ones at the end."""
    count, end = 0, b""
    for chunk in source.chunks():
        chunk, skipped = chunk[skipped:], max(skipped - len(chunk), 0)
        count += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        end = end + chunk if chunk.isspace() else chunk
    return count + bool(end.strip()) - end[len(end.rstrip()) :].count(b"\n")
