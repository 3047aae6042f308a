"""From text to a grid of cells, and from a grid to its header and body."""

import collections
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet._base.errors import InputError, first_few, warn

_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200
Row = Sequence[Any]


def _rows(text: str, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _filled(row: Row) -> int:
    return sum(not _is_blank(cell) for cell in row)


def find_delimiter(text: str) -> str:
    """The delimiter that gives most rows one width. Decimal commas lose, as the header has none."""

    def agreement(delimiter: str) -> tuple[int, int]:
        try:
            rows = list(
                itertools.islice(filter(_filled, _rows(text[:200_000], delimiter)), _SAMPLE_ROWS)
            )
        except csv.Error:
            return 0, 0
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        return widths.most_common(1)[0][::-1] if widths else (0, 0)

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=lambda delimiter: scores[delimiter][0])
    if scores[best][0] == 0 and agreement(" ")[0] == min(
        sum(map(bool, map(str.strip, text.splitlines()))), _SAMPLE_ROWS
    ):
        return " "
    return best if scores[best][0] else ","


def split_text(text: str, delimiter: str | None, path: Path) -> tuple[list[Row], str]:
    """The rows of delimited text, and the delimiter."""
    text = re.sub(r"\A```\w*\s*\n(.*)```\s*\Z", r"\1", text, flags=re.DOTALL)  # a code fence
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = delimiter or find_delimiter(text)
    # Space after a closing quote is padding, and would otherwise look like a broken quote.
    if delimiter != " ":
        text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)', '"', text)
    reader = _rows(text, delimiter, strict=True)
    try:
        return list(reader), delimiter
    except csv.Error as error:
        raise InputError(
            f"{path} has an unbalanced quotation mark at or before line {reader.line_num} "
            f"({error}). Close it, or double it inside a quoted value."
        ) from error


def header_and_body(rows: list[Row], path: Path, ragged_is_error: bool) -> pd.DataFrame:
    """The table below any title, with blank rows and columns dropped and its cells untyped."""
    start, width = _find_header(rows, path)
    longest = max(map(len, rows[start:]))
    padded = [
        row if len(row) == longest else [*row, *[None] * (longest - len(row))]
        for row in rows[start:]
    ]
    lines = pd.RangeIndex(start + 1, len(rows) + 1)
    cells = pd.DataFrame(padded, lines, dtype=object).apply(_trimmed)
    header, body = cells.iloc[0], cells.iloc[1:].dropna(how="all")
    named = header.notna()
    repeats_header = (body.loc[:, named] == header[named]).all(axis=1)  # as in joined files
    body = _without_footer(body[~repeats_header], width, path)
    beyond = body.iloc[:, len(rows[start]) :].notna().any(axis=1)
    if ragged_is_error and beyond.any():
        raise InputError(
            f"Lines {first_few(body.index[beyond])} of {path} have more values than the header "
            f"has names ({len(rows[start])}). Name every column, and put quotation marks around "
            "values that hold the delimiter."
        )
    body = body.loc[:, named | body.notna().any()]
    labels = [" ".join(str(header[k]).split()) if named[k] else f"unnamed_{k + 1}" for k in body]
    if repeated := [name for name, count in collections.Counter(labels).items() if count > 1]:
        raise InputError(
            f"The header of {path} (line {start + 1}) repeats {first_few(repeated)}. "
            "Give each column its own name."
        )
    return body.set_axis(labels, axis=1)


def _find_header(rows: list[Row], path: Path) -> tuple[int, int]:
    """The position of the first row that is about as full as most, and that usual fullness."""
    filled = dict(
        itertools.islice(((k, n) for k, n in enumerate(map(_filled, rows)) if n), _SAMPLE_ROWS)
    )
    if not filled:
        raise InputError(f"{path} is empty. It needs a header and at least one row.")
    typical = collections.Counter(filled.values()).most_common()
    width = max(n for n, count in typical if 2 * count >= typical[0][1])
    fewest = max(width - 1, min(width, 2))  # the header may leave an index column unnamed
    wide = [k for k, n in filled.items() if n >= fewest]
    candidates = [k for k in wide if not str(rows[k][0]).startswith("# ")] or wide
    full = [k for k in candidates[:3] if filled[k] >= width or _is_blank(rows[k][0])]
    return (full[0] if full and not _looks_like_data(rows[full[0]]) else candidates[0]), width


def _looks_like_data(row: Row) -> bool:
    return any(re.match(r"\s*[-+]?\d", str(cell)) for cell in row if not _is_blank(cell))


def _trimmed(cells: pd.Series) -> pd.Series:
    """Strip text, give equal-looking text one form, and make blank cells None."""
    tidy = {
        cell: unicodedata.normalize("NFC", cell).replace("\u00a0", " ").strip() or None
        for cell in set(cells.to_numpy())
        if isinstance(cell, str)
    }
    values = [tidy.get(cell, cell) for cell in cells.to_numpy()]
    return pd.Series(values, cells.index, dtype=object)


def _without_footer(body: pd.DataFrame, width: int, path: Path) -> pd.DataFrame:
    """Drop last lines that are remarks or a total, and say so."""
    end = len(body)
    while end > 1 and width > 1 and len(body) - end < 5:
        cells = body.iloc[end - 1].dropna()
        first = str(cells.iloc[0])
        set_apart = (
            body.index[end - 1] - body.index[end - 2] > 1
            and body.index[end - 2] - body.index[0] == end - 2
        )
        is_remark = len(cells) == 1 and (
            first.startswith("#")
            or re.match(r"(?i)(source|notes?)\b.*:", first)
            or (set_apart and " " in first)
        )
        if not (
            is_remark or (re.fullmatch(r"(?i)(grand )?totals?:?", first) and len(cells) < width)
        ):
            break
        end -= 1
    if end < len(body):
        remarks = [str(row.dropna().iloc[0]) for _, row in body.iloc[end:].iterrows()]
        warn(f"Skipped the last lines of {path} as a footer: {first_few(remarks)}.", ValueWarning)
    return body.iloc[:end]
