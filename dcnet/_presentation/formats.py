"""statsmodels' tables and summary, with every cell and note escaped for its format."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from dcnet._presentation.escape import csv_text, latex_box, latex_text

MAX_WIDTH = 100
GAP = 2
_MIN_WIDTH = 78
# LaTeX sets text more tightly, so a label of this length always fits on one line.
_LATEX_LABEL = 36
_SIDES = {"l": "left", "r": "right"}


def _csv(rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(csv_text, row) for row in rows])
    return buffer.getvalue().rstrip("\n")


class Table(SimpleTable):
    """Rows of text, with or without a header.

    `aligns` has "l" or "r" for the first columns; the others align right. In plain text, a label
    that leaves too little room for its row stands on a line of its own.
    """

    def __init__(
        self, title: str, header: Sequence[str] | None, rows: Sequence[Sequence[str]], aligns: str
    ) -> None:
        lines = [header, *rows] if header else rows
        super().__init__([list(line) for line in lines], title=title)
        self.has_header, self.aligns = bool(header), aligns.ljust(len(lines[0]), "r")

    @classmethod
    def of(cls, table: SimpleTable) -> Table:
        """The table itself, or the text of one that statsmodels or the user added."""
        if isinstance(table, cls):
            return table
        rows = [[str(cell).strip() for cell in row] for row in table]
        return cls(table.title or "", None, rows, "l")

    @property
    def _lines(self) -> list[list[str]]:
        return [[str(cell) for cell in row] for row in self]

    @property
    def _room(self) -> int:
        return MAX_WIDTH - sum(width + GAP for width in _widths(self._lines)[1:])

    def _on_page(self) -> tuple[list[list[str]], dict[int, str]]:
        """The rows, with an empty one for each long label, and those labels by position."""
        rows: list[list[str]] = []
        labels, room = {}, self._room
        for label, *rest in self._lines:
            if len(label) > room and len(rest):
                labels[len(rows)], label = label, ""
                rows += [[""] * len(self.aligns)] * any(rest)
            rows.append([label, *rest])
        return rows, labels

    @property
    def width(self) -> int:
        rows, labels = self._on_page()
        longest = min(max(map(len, [self.title, *labels.values()])), MAX_WIDTH)
        return max(sum(_widths(rows)) + GAP * (len(self.aligns) - 1), longest)

    def _plain(self, rows: list[list[str]], escape: Callable[[str], str]) -> SimpleTable:
        """A plain table of the escaped cells. Its header is a row, so it aligns as they do."""
        table = SimpleTable([list(map(escape, row)) for row in rows])
        if self.has_header:
            table[0].dec_below = "header_dec_below"
        return table

    def as_text(self, width: int = 0, **_: Any) -> str:
        (rows, labels), width = self._on_page(), max(width, self.width)
        widths = _widths(rows)
        gap, extra = divmod(width - sum(widths), max(len(widths) - 1, 1))
        widths[0] += extra
        layout = {"data_aligns": self.aligns, "colwidths": widths, "colsep": " " * gap}
        lines = self._plain(rows, str).as_text(table_dec_below="=", **layout).splitlines()
        for position, label in labels.items():
            lines[position + 1 + self.has_header] = textwrap.fill(label, width)
        title = [line.center(width) for line in textwrap.wrap(self.title, width)]
        return "\n".join(line.rstrip() for line in title + lines)

    def as_html(self, **_: Any) -> str:
        table = self._plain(self._lines, html.escape)
        table.title = html.escape(self.title)
        for row in table:
            tag = "th" if self.has_header and row is table[0] else "td"
            cells = [f'<{tag} style="text-align:{_SIDES[x]}">%s</{tag}>' for x in self.aligns]
            row.add_format("html", data_fmts=cells)
        return table.as_html(colwidths=0, colsep="", row_pre="<tr>", row_post="</tr>")

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        table, room = self._plain(self._lines, latex_text), max(self._room, _LATEX_LABEL)
        for row, (label, *_cells) in zip(table, self._lines, strict=True):
            if len(label) > room:
                row[0].data = latex_box(label, room)
        layout = {"data_aligns": self.aligns, "colwidths": 0, "row_post": r" \\"}
        lines = map(latex_text, textwrap.wrap(self.title, MAX_WIDTH))
        title = [rf"\multicolumn{{{len(self.aligns)}}}{{c}}{{{line}}} \\" for line in lines]
        top = "\n".join([*title, r"\toprule"])
        tabular = table.as_latex_tabular(center, table_dec_above=top, replacements={}, **layout)
        # At this size, the widest table fits between margins of one inch.
        return f"{{\\footnotesize\\setlength{{\\tabcolsep}}{{3pt}}\n{tabular}\n}}"

    def as_csv(self, **_: Any) -> str:  # statsmodels does not quote cells
        return _csv([[self.title], *self._lines])


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(map(len, cells)) for cells in zip(*rows, strict=True)]


class TextSummary(Summary):
    """Tables and numbered notes. The LaTeX form needs the booktabs package."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.add_extra_txt([f"[{number}] {note}" for number, note in enumerate(notes, 1)])

    @property
    def _tables(self) -> list[Table]:
        return [Table.of(table) for table in self.tables]

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        width = max(_MIN_WIDTH, *(table.width for table in self._tables))
        parts = [table.as_text(width) for table in self._tables]
        wrapper = textwrap.TextWrapper(width, subsequent_indent="    ", break_on_hyphens=False)
        if self._notes:
            parts.append("\n".join(["Notes:", *map(wrapper.fill, self._notes)]))
        return "\n\n".join(parts)

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([table.as_html() for table in self._tables] + notes)

    def as_latex(self) -> str:
        notes = [rf"{{\footnotesize\raggedright {latex_text(note)}\par}}" for note in self._notes]
        return "\n\n".join([table.as_latex_tabular() for table in self._tables] + notes)

    def as_csv(self) -> str:
        notes = _csv([note] for note in self._notes)
        return "\n\n".join([*(table.as_csv() for table in self._tables), notes])
