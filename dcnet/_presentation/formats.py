"""statsmodels' tables and summary, with every cell and note escaped for its format."""

import csv
import html
import io
import textwrap
from collections.abc import Callable, Iterable, Sequence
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

    def _escaped(self, escape: Callable[[str], str], title: str | None) -> SimpleTable:
        """A plain table of the escaped cells. Its header is a row, so it aligns as they do."""
        table = SimpleTable([list(map(escape, line)) for line in self.lines], title=title)
        if self.has_header:
            table[0].dec_below = "header_dec_below"
        return table

    def as_text(self, width: int = 0, **_: Any) -> str:
        spare = max(width, self.width) - sum(self.widths)
        gap, extra = divmod(spare, max(len(self.widths) - 1, 1))
        layout = {"colwidths": [self.widths[0] + extra, *self.widths[1:]], "colsep": " " * gap}
        table = self._escaped(str, self.title)
        text = table.as_text(data_aligns=self.aligns, table_dec_below="=", **layout)
        return "\n".join(line.rstrip() for line in text.splitlines())

    def as_html(self, **_: Any) -> str:
        table = self._escaped(html.escape, html.escape(self.title))
        for row in table:
            tag = "th" if self.has_header and row is table[0] else "td"
            cells = [f'<{tag} style="text-align:{_SIDES[x]}">%s</{tag}>' for x in self.aligns]
            row.add_format("html", data_fmts=cells)
        return table.as_html(colwidths=0, colsep="", row_pre="<tr>", row_post="</tr>")

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        title = rf"\multicolumn{{{len(self.aligns)}}}{{c}}{{{latex_text(self.title)}}} \\"
        layout = {
            "data_aligns": self.aligns,
            "colwidths": 0,
            "row_post": r" \\",
            "replacements": {},
        }
        table = self._escaped(latex_text, None)
        return table.as_latex_tabular(center, table_dec_above=title + "\n\\toprule", **layout)

    def as_csv(self, **_: Any) -> str:  # statsmodels does not quote cells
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
