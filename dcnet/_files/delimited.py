"""Parsing delimited text with pandas, whose numbers are kept where they are surely right."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError
from dcnet._files.body import named_body, trimmed
from dcnet._files.decode import as_utf8
from dcnet._files.header import Layout, Wishes, find_layout
from dcnet._files.infer import MISSING_NUMBERS, QUOTED_NA, Style, typed_table
from dcnet._files.sniff import SPACE, Head, find_delimiter, split
from dcnet._files.unpack import Source

_HEAD_BYTES = 1 << 20
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")
# Older releases of pandas round the last digit unless they are asked not to.
_EXACT_FLOATS: dict[str, Any] = (
    {"float_precision": "round_trip"} if re.match(r"2\.|3\.0\.", pd.__version__) else {}
)


@dataclass
class _Survey:
    """What one quick pass over the bytes shows. `n_lines` leaves out blank lines at the end.

    A *code* is a cell such as 007 or +49, which is more than its number.
    """

    n_lines: int = 0
    has_codes: bool = False
    is_tidy: bool = True
    has_quotes: bool = False

    @classmethod
    def of(cls, source: Source, skipped: int, delimiter: str) -> _Survey:
        found, carried, end = cls(), b"\n", b""
        marks = {*b'\n"', *(b" \t" if delimiter == SPACE else delimiter.encode()[-1:])}
        for chunk in source.chunks():
            chunk, skipped = chunk[skipped:], max(skipped - len(chunk), 0)
            found.n_lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
            found._look_at(carried + chunk, marks)
            carried = (carried + chunk[-3:])[-3:]
            end = end + chunk if chunk.isspace() else chunk
        found._look_at(carried + b"\n\n", marks)
        found.n_lines += bool(end.strip()) - end[len(end.rstrip()) :].count(b"\n")
        return found

    def _look_at(self, chunk: bytes, marks: set[int]) -> None:
        data = np.frombuffer(chunk, np.uint8)
        is_edge = np.logical_or.reduce([data == mark for mark in marks])
        self.has_quotes |= b'"' in chunk
        self.is_tidy &= chunk.isascii()
        for padding in {*b" \t"} - marks:
            if padding in chunk:
                is_padding = data == padding
                pads = (is_padding[:-1] & (is_edge[1:] | (data[1:] == ord("\r")))).any()
                self.is_tidy &= not (pads or (is_padding[1:] & is_edge[:-1]).any())
                is_edge[1:] |= is_padding[1:] & (is_edge[:-1] | is_padding[:-1])
        self.is_tidy &= not (ord(" ") in marks and b'"' in chunk)
        zeros = np.flatnonzero(is_edge[:-3] & (data[1:-2] == ord("0")) & (data[2:-1] - 48 < 10))
        self.has_codes |= not np.isin(data[zeros + 3], list(b"/.:-")).all()
        self.has_codes |= b"+" in chunk and bool((is_edge[:-1] & (data[1:] == ord("+"))).any())


def read_text(
    source: Source,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    ids: Collection[str],
    wishes: Wishes,
) -> tuple[pd.DataFrame, Layout]:
    """The typed table, and how it was laid out."""
    source = as_utf8(source, encoding)
    first = source.read(_HEAD_BYTES)
    if len(first) == _HEAD_BYTES:
        first = first[: first.rfind(b"\n") + 1] or source.read()
    text = first.decode()
    if declared := re.match(r'"?sep=([^"\r\n])"?\r?\n', text):
        text, delimiter = "\n" + text[declared.end() :], delimiter or declared[1]
    head = Head.of(text, delimiter or find_delimiter(text))
    layout = find_layout(head.rows, wishes, source.name, head.uncommented)
    skipped = len(first) - len(text[head.offsets[layout.start] :].encode())
    quotes_text = layout.header is not None and head.quotes_its_text(layout.start)
    if quotes_text and any(b'"NA"' in chunk or chunk[-1] in b'"NA' for chunk in source.chunks()):
        body = re.sub(rb'(?<!")"NA"(?!")', f'"{QUOTED_NA}"'.encode(), source.read()[skipped:])
        source, skipped = Source.holding(source.name, body), 0
    style = Style(source.name, head.delimiter, decimal, quotes_text, ids)
    cells = _Parser(source, skipped, head, layout, style).cells(wishes)
    return typed_table(named_body(cells, layout, wishes, source.name, True), style), layout


class _Parser:
    def __init__(self, source: Source, skipped: int, head: Head, layout: Layout, style: Style):
        self.source, self.skipped, self.head = source, skipped, head
        self.layout, self.style = layout, style
        self.survey = _Survey.of(source, skipped, head.delimiter)
        self.sample = head.rows[layout.start :]
        self.width = max(map(len, [layout.header or [None], *self.sample]))
        self.first_line = head.text.count("\n", 0, head.offsets[layout.start]) + 1

    def cells(self, wishes: Wishes) -> pd.DataFrame:
        """Numbers where nothing can be lost, and text elsewhere; indexed by line."""
        labels = [*(wishes.names or self.layout.header or ())]
        labels = [None] * (self.layout.row_names and wishes.names is not None) + labels
        ids = {k for k, x in enumerate(labels) if str(x).strip().lower() in self.style.ids}
        numbers = [k for k in range(self.width) if self._looks_plain(k)]
        cells = self._parse(numbers, ids)
        if (sure := [k for k in numbers if self._is_sure(cells[k], k in ids)]) != numbers:
            del cells
            cells, numbers = self._parse(sure, ids), sure
        if self.survey.has_quotes:
            self._check_quotes(everywhere=len(cells) != self.survey.n_lines)
        if not self.survey.is_tidy or len(cells) != self.survey.n_lines:
            for k in cells.columns.difference(numbers):
                cells[k] = trimmed(cells[k])
        cells.index = pd.RangeIndex(self.first_line, self.first_line + len(cells))
        return cells

    def _looks_plain(self, column: int) -> bool:
        cells = [row[column] for row in self.sample if column < len(row)]
        cells = [cell for cell in cells if cell and cell not in MISSING_NUMBERS]
        if self.survey.has_codes or not all(map(_PLAIN_NUMBER.fullmatch, cells)):
            return False
        return bool(cells) and (self._has_points() or not any("." in cell for cell in cells))

    def _has_points(self) -> bool:
        """Whether a point surely marks decimals."""
        if self.style.decimal is not None:
            return self.style.decimal == "."
        commas = (re.fullmatch(r"[-\d.]+,\d+", cell) for row in self.sample for cell in row)
        return self.head.delimiter != ";" and not any(commas)

    def _is_sure(self, column: pd.Series, is_id: bool) -> bool:
        if column.dtype.kind != "f":
            return column.dtype.kind == "i"
        return not is_id and self._has_points() and not max(column.max(), -column.min()) >= 2**53

    def _parse(self, numbers: list[int], ids: set[int]) -> pd.DataFrame:
        delimiter = self.head.delimiter
        missing = {k: ["", *MISSING_NUMBERS] for k in numbers if k not in ids}
        try:
            with self.source.open() as file, warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # those are parsed again
                file.read(self.skipped)
                return pd.read_csv(
                    file,
                    sep=r"\s+" if delimiter == SPACE else delimiter,
                    engine="c" if delimiter.isascii() else "python",
                    header=None,
                    names=range(self.width),
                    nrows=self.survey.n_lines,
                    dtype={k: str for k in range(self.width) if k not in numbers},
                    na_values={k: missing.get(k, [""]) for k in range(self.width)},
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=delimiter != SPACE,
                    **_EXACT_FLOATS,
                )
        except OverflowError:
            return self._parse([], ids)
        except pd.errors.ParserError as error:
            if "out of memory" in str(error):
                raise MemoryError from error
            longest = self._check_quotes(everywhere=True)
            if longest <= self.width:
                raise InputError(f"{self.source.name} is no table ({error}). Check it.") from error
        self.width = longest
        return self._parse(numbers, ids)

    def _check_quotes(self, everywhere: bool) -> int:
        """pandas lets a stray quotation mark swallow rows. Return the length of the longest row."""
        with self.source.open() as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
            file.read(self.skipped)
            lines = itertools.islice(text, None if everywhere else len(self.sample))
            before = ["\n"] * (self.first_line - 1)  # so that lines keep their numbers
            try:
                rows = split(itertools.chain(before, lines), self.head.delimiter, strict=True)
                return max((len(row) for row, _ in rows), default=0)
            except csv.Error as error:
                raise InputError(
                    f"{self.source.name} has an unbalanced quotation mark {error}. Close it, or "
                    "double it inside a quoted value."
                ) from error
