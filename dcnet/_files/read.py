"""The one entry point for reading a table."""

import numbers
import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import pandas as pd

from dcnet._base.aliases import FilePath
from dcnet._base.errors import InputError, check_option, first_few, warn
from dcnet._files.body import named_body, trimmed
from dcnet._files.decode import as_utf8
from dcnet._files.delimited import read_text
from dcnet._files.formats import read_typed, without_row_names
from dcnet._files.header import COMMENT, Wishes, find_layout
from dcnet._files.infer import Style, typed_table
from dcnet._files.sniff import SPACE
from dcnet._files.unpack import Source, unpack
from dcnet._files.workbook import read_sheet, report_lost

_IDS = ("sender", "receiver", "node")
_STANDARD = (*_IDS, "time")


def read_table(
    path: FilePath,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    ids: Iterable[str] = _IDS,
    header: bool | int | str | None = "auto",
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a table from a file as people publish it.

    It reads delimited text, xlsx, Parquet, Feather, Stata, R and JSON Lines, also inside gz, bz2,
    xz, zip or tar. In text it finds the encoding, the delimiter, the decimal mark and any header,
    and skips titles, comments, blank rows and padding. The headers sender, receiver, time and
    node come back in lower case.

    Parameters
    ----------
    path : str or path
        The file.
    sheet : str, optional
        The sheet of a workbook, the member of an archive or the data frame of an R file.
        "book.xlsx/events" names a sheet of one of an archive's workbooks.
    encoding, delimiter, decimal : str, optional
        For a file that does not settle them. The delimiter " " is any run of spaces and tabs.
    ids : iterable of str
        The columns that hold node ids. In them NA is a name (Namibia), and numbers stay text
        unless nothing is lost, so that 007 and 7 differ.
    header : "auto", bool, None or int
        Whether text or a sheet has a header; None means no. A number is the header's row, from 0,
        not counting comments and blank rows. Without one, the columns are column_1, column_2, ...
    names : list of str, optional
        A name for each column, in place of any header.

    Returns
    -------
    pandas.DataFrame
        Dates in text files stay text, which the model reads.

    Raises
    ------
    InputError
        If the file is unreadable or ambiguous, or cannot fit in memory.

    Examples
    --------
    >>> import pathlib, tempfile, dcnet
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "nodes.csv")
    ...     _ = path.write_text("Node;size\\nNA;1,5\\n007;20\\n")
    ...     dcnet.read_table(path).to_dict("list")
    {'node': ['NA', '007'], 'size': [1.5, 20.0]}
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not {type(path).__name__}.")
    for name, value in {"sheet": sheet, "encoding": encoding, "delimiter": delimiter}.items():
        if not isinstance(value, str | None):
            raise InputError(f"{name}={value!r} must be text.")
    if decimal is not None:
        check_option("decimal", decimal, (".", ","))
    delimiter = {r"\s+": SPACE, r"\t": "\t"}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n\0'):
        raise InputError(f"delimiter={delimiter!r} must be one character, and no quote or newline.")
    is_row = isinstance(header, numbers.Integral) and int(header) >= 0
    if not (is_row or header is None or (isinstance(header, str) and header == "auto")):
        raise InputError(f'header={header!r} must be "auto", True, False or a row number from 0.')
    wishes = Wishes(header, None if names is None else _texts("names", names))
    id_names = {name.lower() for name in _texts("ids", ids)}
    source, sheet = unpack(Path(os.path.expanduser(path)), sheet)
    try:
        if (table := read_typed(source, sheet)) is not None:
            table = _renamed(table, wishes, source)
        elif source.read(4) == b"PK\x03\x04":
            table = _read_workbook(source, sheet, decimal, id_names, wishes)
        elif (table := read_typed(source := as_utf8(source, encoding), sheet)) is not None:
            table = _renamed(table, wishes, source)  # its encoding hid its format
        else:
            table, layout = read_text(source, delimiter, decimal, id_names, wishes)
            table = without_row_names(table.set_index("unnamed_1")) if layout.row_names else table
    except MemoryError as error:
        raise InputError(
            f"{source.name} does not fit in memory. Keep the rows and columns that you need, or "
            "use a larger machine."
        ) from error
    _warn_if_rounded(table, id_names, source)
    table.columns = _standard_names(table)
    return table


def _texts(keyword: str, values: object) -> list[str]:
    if not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise InputError(f"{keyword}={values!r} must be a list of column names.")
    return [values] if isinstance(values, str) else [str(value) for value in values]


def _renamed(table: pd.DataFrame, wishes: Wishes, source: Source) -> pd.DataFrame:
    if wishes.names is not None and not len({*wishes.names}) == len(wishes.names) == table.shape[1]:
        raise InputError(
            f"{source.name} has the columns {first_few(list(table.columns), 10)}. Give names= a "
            "different name for each."
        )
    return table if wishes.names is None else table.set_axis(list(wishes.names), axis=1)


def _read_workbook(
    source: Source, sheet: str | None, decimal: str | None, ids: Collection[str], wishes: Wishes
) -> pd.DataFrame:
    rows, lost = read_sheet(source, sheet)
    width = max(map(len, rows), default=0)
    rows = [[*row, *[None] * (width - len(row))] for row in rows]

    def uncommented(k: int) -> list[object]:
        return [COMMENT.sub("", rows[k][0], count=1), *rows[k][1:]]

    layout = find_layout(list(rows), wishes, source.name, uncommented)
    lines = pd.RangeIndex(layout.start + 1, len(rows) + 1)
    cells = pd.DataFrame(rows[layout.start :], lines, range(width), dtype=object)
    cells = pd.DataFrame({k: trimmed(cells[k]) for k in cells})
    body = named_body(cells, layout, wishes, source.name, False)
    # A row of formulas alone looks blank, so it may lie below the last row that was read.
    last = max([*body.index[-1:], *(row for row, _, kind in lost if kind != "merged")], default=0)
    report_lost(lost, layout.start + 1, last, source.name)
    style = Style(source.name, None, decimal, False, ids)
    table = typed_table(body, style)
    _warn_if_rounded(table, ids, source, in_workbook=True)
    return table


def _warn_if_rounded(
    table: pd.DataFrame, ids: Collection[str], source: Source, in_workbook: bool = False
) -> None:
    """Long ids that were stored as floats have lost digits, and different nodes may now be one."""
    for name, values in table.items():
        if str(name).strip().lower() not in ids or len(values) == 0:
            continue
        if in_workbook:  # a spreadsheet keeps 15 digits
            is_rounded = values.dtype.kind == "i" and ((values >= 1e15) & (values % 10 == 0)).all()
        elif values.dtype.kind == "f":
            is_rounded = values.abs().max() > 2 ** (24 if values.dtype.itemsize == 4 else 53)
        else:
            texts = values.astype(str) if values.dtype.kind == "O" else values[:0].astype(str)
            texts = texts[texts.str.contains("+", regex=False, na=False)]
            is_rounded = texts.str.fullmatch(r"\d[.,]\d+[eE]\+\d\d").any()
        if is_rounded:
            warn(
                f"Column {name!r} of {source.name} has long ids that were rounded before the file "
                "was saved, so different nodes may have become one. Export them as text."
            )


def _standard_names(table: pd.DataFrame) -> list[str]:
    names = [str(name).strip() for name in table.columns]
    folded = [name.lower() for name in names]
    return [
        low if low in _STANDARD and folded.count(low) == 1 else name
        for name, low in zip(names, folded, strict=True)
    ]
