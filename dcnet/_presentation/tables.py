"""statsmodels' tables and summary, with every cell and note escaped for its format."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from dcnet._presentation.escape import csv_text, latex_text

_MIN_WIDTH = 78
_GAP = 2
_SIDES = {"l": "left", "r": "right"}


def _csv(rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(csv_text, row) for row in rows])
    return buffer.getvalue().rstrip("\n")


class Table(SimpleTable):
    """Rows of text. `aligns` has "l" or "r" for each column; the header may be absent."""

    def __init__(
        self, title: str, header: Sequence[str] | None, rows: Sequence[Sequence[str]], aligns: str
    ) -> None:
        self.lines = [list(row) for row in ([header] if header else []) + list(rows)]
        super().__init__(self.lines, title=title)
        self.has_header, self.aligns = bool(header), aligns
        self.widths = [max(map(len, cells)) for cells in zip(*self.lines, strict=True)]

    @property
    def width(self) -> int:
        return max(sum(self.widths) + _GAP * (len(self.widths) - 1), len(self.title))

    def as_text(self, width: int = 0, **_: Any) -> str:
        width = max(width, self.width)
        spare = width - sum(self.widths)
        gap, extra = divmod(spare, max(len(self.widths) - 1, 1))
        widths = [self.widths[0] + extra, *self.widths[1:]]
        lines = [
            (" " * gap).join(
                cell.ljust(size) if align == "l" else cell.rjust(size)
                for cell, size, align in zip(line, widths, self.aligns, strict=True)
            )
            for line in self.lines
        ]
        if self.has_header:
            lines.insert(1, "-" * width)
        framed = [self.title.center(width), "=" * width, *lines, "=" * width]
        return "\n".join(line.rstrip() for line in framed)

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">', f"<caption>{html.escape(self.title)}</caption>"]
        for number, line in enumerate(self.lines):
            tag = "th" if self.has_header and number == 0 else "td"
            cells = (
                f'<{tag} style="text-align:{_SIDES[align]}">{html.escape(cell)}</{tag}>'
                for cell, align in zip(line, self.aligns, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        lines = [" & ".join(map(latex_text, line)) + r" \\" for line in self.lines]
        if self.has_header:
            lines.insert(1, r"\midrule")
        title = rf"\multicolumn{{{len(self.aligns)}}}{{c}}{{{latex_text(self.title)}}} \\"
        lines = [
            rf"\begin{{tabular}}{{{self.aligns}}}",
            title,
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.title], *self.lines])


class TextSummary(Summary):
    """Tables and numbered notes. The LaTeX form needs the booktabs package."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.add_extra_txt([f"[{number}] {note}" for number, note in enumerate(notes, 1)])

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        width = max(_MIN_WIDTH, *(table.width for table in self.tables))
        parts = [table.as_text(width) for table in self.tables]
        wrapper = textwrap.TextWrapper(
            width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
        )
        if self._notes:
            parts.append("\n".join(["Notes:", *map(wrapper.fill, self._notes)]))
        return "\n\n".join(parts)

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        return "\n\n".join(
            [table.as_latex_tabular() for table in self.tables] + list(map(latex_text, self._notes))
        )

    def as_csv(self) -> str:
        return "\n\n".join(
            [table.as_csv() for table in self.tables] + [_csv([note] for note in self._notes)]
        )
