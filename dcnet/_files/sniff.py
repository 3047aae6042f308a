"""How a text table is written, judged from its first lines."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from dcnet._files.header import COMMENT, SAMPLE_ROWS, Quoted, Row, filled, is_value

# As a delimiter, this stands for any run of spaces and tabs.
SPACE = " "
_DELIMITERS = "\t;|,"
_MOST_ROWS = 5 * SAMPLE_ROWS
_R_WORDS = {"NA", "NaN", "Inf", "TRUE", "FALSE", "e", "E", "T", "Z"}
_LONGEST_CELL = 2**31 - 1


@dataclass(frozen=True)
class Head:
    """The first rows. Row k begins at character `offsets[k]` of `text`."""

    text: str
    delimiter: str
    rows: list[Row]
    offsets: list[int]

    @classmethod
    def of(cls, text: str, delimiter: str) -> "Head":
        lines = list(itertools.islice(io.StringIO(text, newline=""), _MOST_ROWS))
        starts = [0, *itertools.accumulate(map(len, lines))]
        rows: list[Row] = []
        offsets, reader = [0], split(iter(lines), delimiter)
        for row, last in reader:
            is_quoted = lines[last - 1].count('"') == 2 * len(row)
            rows.append([Quoted(cell) for cell in row] if is_quoted else row)
            offsets.append(starts[last])
        return cls(text, delimiter, rows, offsets)

    def uncommented(self, position: int) -> Row:
        line = self.text[self.offsets[position] : self.offsets[position + 1]]
        line = COMMENT.sub("", line.strip().replace('"', ""), count=1).strip()
        # SNAP spaces the names above columns that tabs divide.
        by_space = self.delimiter == SPACE or (self.delimiter == "\t" and "\t" not in line)
        return line.split(None if by_space else self.delimiter)

    def quotes_its_text(self, start: int) -> bool:
        """Whether the header is quoted, and every word below it but NA and truth values."""
        header = self.rows[start - 1] if start else []
        if len(header) < 2 or not all(isinstance(cell, Quoted) for cell in header):
            return False
        bare = re.sub(r'"[^"]*"', "", self.text[self.offsets[start] : self.offsets[-1]])
        return set(re.findall(r"[^\W\d]+", bare)) <= _R_WORDS


def split(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[tuple[Row, int]]:
    """Each row, with the number of its last line."""
    if delimiter == SPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif strict:  # space after a closing quote is padding, not a broken quote
        padding = re.compile(rf'" +(?=[{re.escape(delimiter)}\r\n]|\Z)')
        lines = (padding.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        for row in reader:
            yield row, reader.line_num
    except csv.Error as error:
        raise csv.Error(f"at or before line {reader.line_num} ({error})") from None
    finally:
        csv.field_size_limit(limit)


def find_delimiter(text: str) -> str:
    """The delimiter that gives most rows one width. Decimal commas lose, as the header has none."""
    lines = [x for x in itertools.islice(io.StringIO(text, newline=""), _MOST_ROWS) if x.strip()]
    lines = ([line for line in lines if not COMMENT.match(line)] or lines)[:SAMPLE_ROWS]
    rows = {
        x: [row for row, _ in split(iter(lines), x) if filled(row)] for x in _DELIMITERS + SPACE
    }

    def agreement(delimiter: str) -> int:
        widths = collections.Counter(len(row) for row in rows[delimiter] if len(row) > 1)
        return max(widths.values(), default=0)

    def merit(delimiter: str) -> tuple[int, bool]:
        return agreement(delimiter), any(is_value(x) for row in rows[delimiter] for x in row[-1:])

    best, spaced = max(_DELIMITERS, key=merit), rows[SPACE]
    of_numbers = [row for row in spaced if len(row) > 1 and all(map(_is_plain_number, row))]
    if best in "\t" and 2 * len(of_numbers) > len(spaced):
        # Tabs and spaces may take turns, but two tabs in a row leave a cell empty.
        is_mixed = any(re.search(r"\S +\S", line) for line in lines[1:] or lines)
        header_fits = len(spaced[0]) == len(spaced[-1]) or spaced[0] in of_numbers
        return SPACE if (is_mixed and header_fits) or not agreement("\t") else best
    # Spaces that give every row one width beat a mark that only some rows have.
    is_spaced = agreement(SPACE) == len(spaced) > 0 and _is_plain_number(spaced[-1][-1])
    if 2 * agreement(best) >= agreement(SPACE) and agreement(best) > is_spaced * (len(spaced) - 1):
        return best
    has_values = any(is_value(cell) for row in spaced[1:] for cell in row)
    is_even = agreement(SPACE) >= len(spaced) - has_values and len(spaced[0] if spaced else ()) > 1
    if is_even or (has_values and agreement(SPACE) > max(2, 0.8 * len(spaced))):
        return SPACE
    return best if agreement(best) else ","


def _is_plain_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", cell))
