"""Parsing delimited text with pandas, whose numbers are kept where they are surely right."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import warnings
from collections.abc import Collection
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from dcnet._base.errors import InputError
from dcnet._files.body import named_body, trimmed
from dcnet._files.header import Layout, Wishes, find_layout
from dcnet._files.infer import MISSING_NUMBERS, QUOTED_NA, Style, typed_table
from dcnet._files.sniff import SPACE, Head, find_delimiter, split
from dcnet._files.survey import Survey, count_lines
from dcnet._files.unpack import Source

_HEAD_BYTES = 1 << 20
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")
# No number, truth value or infinity has such a character.
_WORD = re.compile(r"(?i)^(?!\s*[-+]?(true|false|inf|infinity|nan)\s*$).*([^\de.+\s-]|\d-\d)")
# Older releases of pandas round the last digit unless they are asked not to.
_EXACT_FLOATS: dict[str, Any] = (
    {"float_precision": "round_trip"} if re.match(r"2\.|3\.0\.", pd.__version__) else {}
)


def read_text(
    source: Source, delimiter: str | None, decimal: str | None, ids: Collection[str], wishes: Wishes
) -> tuple[pd.DataFrame, Layout]:
    """The typed table of UTF-8 text, and how it was laid out."""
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
    if quotes_text and _holds(source, b'"NA"'):
        body = re.sub(rb'(?<!")"NA"(?!")', f'"{QUOTED_NA}"'.encode(), source.read()[skipped:])
        source, skipped = Source.holding(source.name, body), 0
    style = Style(source.name, head.delimiter, decimal, quotes_text, ids)
    parser = _Parser(source, skipped, head, layout, style)
    cells = parser.cells(wishes)
    body = named_body(cells, layout, wishes, source.name, True, parser.survey.has_marks)
    if body.shape[1] == 1 and delimiter is None and wishes == Wishes():
        _require_one_column(body, source.name, ids)
    return typed_table(body, style), layout


def _require_one_column(body: pd.DataFrame, name: str, ids: Collection[str]) -> None:
    """Any text at all would pass for one column, so lines with a structure of their own do not."""
    header, lines = body.columns[0], body.iloc[:, 0].astype(str)
    structure = r"[\[\]{}<>=]|[:;]$|^[*@]\w+ " + "| " * (" " in header or header == "column_1")
    if header.lower() not in ids and (lines.str.contains(structure).any() or header[-1] in ":[{"):
        raise InputError(
            f"{name} is no table in a known format; it begins {header!r}. Save its table as CSV. "
            'If it is a single column, pass delimiter=",".'
        )


def _holds(source: Source, text: bytes) -> bool:
    chunks = itertools.pairwise(itertools.chain([b""], source.chunks()))
    return any(text in last[-len(text) :] + chunk for last, chunk in chunks)


class _Parser:
    def __init__(self, source: Source, skipped: int, head: Head, layout: Layout, style: Style):
        self.source, self.skipped, self.head = source, skipped, head
        self.layout, self.style = layout, style
        self.sample = head.rows[layout.start :]
        self.width = max(map(len, [layout.header or [None], *self.sample]))
        self.preamble = head.text[: head.offsets[layout.start]]
        self.first_line = self.preamble.count("\n") + 1
        columns = [[row[k] for row in self.sample if k < len(row)] for k in range(self.width)]
        self.numbers = [k for k, cells in enumerate(columns) if self._looks_plain(cells)]
        self.words = [k for k, cells in enumerate(columns) if any(map(_WORD.search, cells))]
        self.survey = survey = Survey.of(source, skipped, head.delimiter, bool(self.numbers))
        is_counted = survey.has_quotes or survey.ends_blank
        self.n_lines = count_lines(source, skipped) if is_counted else None

    def cells(self, wishes: Wishes) -> pd.DataFrame:
        """Numbers where nothing can be lost, and text elsewhere; indexed by line."""
        labels = [*(wishes.names or self.layout.header or ())]
        labels = [None] * (self.layout.row_names and wishes.names is not None) + labels
        ids = {k for k, x in enumerate(labels) if str(x).strip().lower() in self.style.ids}
        numbers, survey = [] if self.survey.has_codes else self.numbers, self.survey
        # pandas is far quicker where it may choose the type itself, so its choice is checked.
        cells = self._parse(numbers, self.words, ids)
        sure = [k for k in numbers if self._is_sure(cells[k], k in ids)]
        if sure != numbers or any(infer_dtype(cells[k]) != "string" for k in self.words):
            del cells
            cells, numbers = self._parse(sure, [], ids), sure
        has_breaks = survey.has_quotes and len(cells) != self.n_lines
        if survey.has_quotes:
            self._check_quotes(everywhere=has_breaks)
        if survey.is_padded or has_breaks or not survey.is_ascii:
            for k in cells.columns.difference(numbers):
                cells[k] = trimmed(cells[k])
        cells.index = pd.RangeIndex(self.first_line, self.first_line + len(cells))
        return cells

    def _looks_plain(self, cells: list[str]) -> bool:
        cells = [cell for cell in cells if cell and cell not in MISSING_NUMBERS]
        return bool(cells) and all(map(_PLAIN_NUMBER.fullmatch, cells))

    def _is_sure(self, column: pd.Series, is_id: bool) -> bool:
        if column.dtype.kind != "f":
            return column.dtype.kind == "i"
        # A point surely marks decimals, unless a comma may do so anywhere in the file.
        has_commas = self.head.delimiter == ";" or self.survey.has_commas
        has_points = self.style.decimal == "." if self.style.decimal else not has_commas
        return not is_id and has_points and not max(column.max(), -column.min()) >= 2**53

    def _parse(self, numbers: list[int], words: list[int], ids: set[int]) -> pd.DataFrame:
        delimiter = self.head.delimiter
        missing = {k: ["", *MISSING_NUMBERS] for k in numbers if k not in ids}
        # Given a path, pandas can use several cores.
        by_path = self.source.path is not None and all(
            line.count('"') % 2 == 0 for line in self.preamble.split("\n")
        )
        try:
            with self.source.open() as file, warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # those are parsed again
                file.read(self.skipped)
                return pd.read_csv(
                    os.path.abspath(str(self.source.path)) if by_path else file,
                    skiprows=self.first_line - 1 if by_path else 0,
                    compression=None,
                    sep=r"\s+" if delimiter == SPACE else delimiter,
                    engine="c" if delimiter.isascii() else "python",
                    header=None,
                    names=range(self.width),
                    nrows=self.n_lines,
                    dtype={k: str for k in range(self.width) if k not in numbers + words},
                    na_values={k: missing.get(k, [""]) for k in range(self.width)},
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=delimiter != SPACE and self.survey.is_padded,
                    **_EXACT_FLOATS,
                )
        except pd.errors.EmptyDataError:
            return pd.DataFrame(columns=range(self.width), dtype=object)
        except OverflowError:
            return self._parse([], [], ids)
        except pd.errors.ParserError as error:
            if "out of memory" in str(error):
                raise MemoryError from error
            longest = self._check_quotes(everywhere=True)
            if longest <= self.width:
                raise InputError(f"{self.source.name} is no table ({error}). Check it.") from error
        self.width = longest
        return self._parse(numbers, words, ids)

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
