"""The cells of one sheet of an xlsx workbook, and those whose values are lost."""

import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from dcnet._base.errors import InputError, first_few, suggestion, warn
from dcnet._files.formats import reading
from dcnet._files.unpack import Source

_LOSSES = {
    "formula": "hold formulas with no saved value. Open the file in a spreadsheet and save it",
    "merged": "are merged into a neighbour. Unmerge them and fill each",
    "date": "are formatted as dates but hold no valid date. Format them as numbers",
}


def read_sheet(
    source: Source, name: str | None
) -> tuple[list[list[Any]], list[tuple[int, str, str]]]:
    """The rows, and the row number, address and cause of each lost cell."""
    data = source.read()
    with reading("xlsx", "openpyxl", source), warnings.catch_warnings(record=True) as caught:
        import openpyxl

        warnings.simplefilter("always")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly
        filled = [sheet.title for sheet in book.worksheets if _has_values(sheet)]
        if name is not None and name not in book.sheetnames:
            raise InputError(
                f"{source.name} has no sheet {name!r}.{suggestion(name, book.sheetnames)} "
                f"It has {first_few(book.sheetnames)}."
            )
        chosen = name or (filled or book.sheetnames)[0]
        caught.clear()
        rows = [list(map(_whole, row)) for row in book[chosen].values]
        marked = r"Cell ([A-Z]+(\d+)) is marked as a date"
        dates = [re.match(marked, str(x.message)) for x in caught]
        lost = [(int(found[2]), found[1], "date") for found in dates if found]
        if _may_lose_cells(data):
            lost += _lost_cells(book[chosen], openpyxl.load_workbook(io.BytesIO(data))[chosen])
    if name is None and len(filled) > 1:
        warn(
            f"Read sheet {chosen!r} of {source.name}, and not {first_few(filled[1:])}. "
            "Choose with sheet=."
        )
    return rows, lost


def _has_values(sheet: Any) -> bool:
    return any(cell is not None for row in sheet.values for cell in row)


def _whole(cell: Any) -> Any:
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63
    return int(cell) if is_whole else cell


def _may_lose_cells(data: bytes) -> bool:
    """Whether any sheet has formulas or merged cells. Finding them takes a second, slow reading."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"<(\w+:)?(f[ >]|mergeCell )", xml) for xml in sheets)


def _lost_cells(values: Any, formulas: Any) -> list[tuple[int, str, str]]:
    lost = []
    for cell in itertools.chain.from_iterable(values.iter_rows()):
        is_empty = cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
        if is_empty and formulas[cell.coordinate].data_type == "f":
            lost.append((cell.row, cell.coordinate, "formula"))
    return lost + [(x.min_row, x.coord, "merged") for x in formulas.merged_cells.ranges]


def report_lost(lost: list[tuple[int, str, str]], first: int, last: int, name: str) -> None:
    """Warn about the lost cells in the table's rows. Titles and footers are often merged."""
    for kind, cause in _LOSSES.items():
        if cells := [cell for row, cell, own in lost if own == kind and first <= row <= last]:
            warn(
                f"Cells {first_few(cells, quote=False)} of {name} were read as missing. "
                f"They {cause}."
            )
