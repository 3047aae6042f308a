"""The one entry point for reading a table."""

import io
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from dcnet._base.aliases import FilePath
from dcnet._base.errors import InputError, check_option, first_few, suggestion, warn
from dcnet._files.cells import Row, header_and_body, split_text
from dcnet._files.decode import decode, read_bytes
from dcnet._files.infer import Style, typed_table

_IDS = ("sender", "receiver", "node")
_STANDARD = (*_IDS, "time")
_QUOTED_NA = "\ue000NA"  # stands in for "NA" while a bare NA is told from it


def read_table(
    path: FilePath,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    ids: Iterable[str] = _IDS,
) -> pd.DataFrame:
    """Read a table from a file as people save it.

    It reads delimited text (also gz, bz2, xz or zip), xlsx and Parquet. It finds the encoding,
    the delimiter, the decimal mark and the header below a title, and drops blank rows and
    padding. The headers sender, receiver, time and node come back in lower case.

    Parameters
    ----------
    path : str or path
        The file.
    sheet : str, optional
        The sheet of a workbook; by default the first that is not empty.
    encoding, delimiter, decimal : str, optional
        For a file that does not settle them.
    ids : iterable of str
        The columns that hold node ids. In them NA is a name (Namibia), and numbers stay text
        unless nothing is lost, so that 007 and 7 differ.

    Returns
    -------
    pandas.DataFrame
        Dates in text files stay text, which the model reads.

    Raises
    ------
    InputError
        If the file is unreadable or ambiguous.
    """
    path = Path(path).expanduser()
    if decimal is not None:
        check_option("decimal", decimal, (".", ","))
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"delimiter={delimiter!r} must be one character.")
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return _standard_names(_read_parquet(data, path))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or protected Excel file. Save it as xlsx or CSV.")
    quotes_text = False
    if is_workbook := data.startswith(b"PK\x03\x04"):
        rows = _read_sheet(data, path, sheet)
    else:
        text = decode(data, encoding, path)
        rows, delimiter = split_text(text, delimiter, path)
        if "NA" in text and (quotes_text := _quotes_its_text(text, delimiter)):
            rows = split_text(re.sub('(?<!")"NA"(?!")', f'"{_QUOTED_NA}"', text), delimiter, path)[
                0
            ]
    cells = header_and_body(rows, path, ragged_is_error=not is_workbook)
    id_names = {name.lower() for name in ([ids] if isinstance(ids, str) else ids)}
    table = typed_table(cells, Style(path, delimiter, decimal, quotes_text, id_names))
    if quotes_text:
        table = table.replace(_QUOTED_NA, "NA").rename(columns={_QUOTED_NA: "NA"})
    return _standard_names(table)


def _quotes_its_text(text: str, delimiter: str) -> bool:
    """Whether the header is quoted, and every word below it other than NA and truth values."""
    sample = text[:200_000].rpartition("\n")[0] or text
    header = re.search(rf'(?m)^"[^"\n]*"(?:{re.escape(delimiter)}"[^"\n]*")+\r?$', sample)
    if header is None:
        return False
    bare = re.sub(r'"[^"]*"', "", sample[header.end() :])
    return set(re.findall(r"[^\W\d]+", bare)) <= {
        "NA",
        "NaN",
        "Inf",
        "TRUE",
        "FALSE",
        "e",
        "E",
        "T",
        "Z",
    }


def _standard_names(table: pd.DataFrame) -> pd.DataFrame:
    names = [str(name).strip() for name in table.columns]
    folded = [name.lower() for name in names]
    return table.set_axis(
        [
            low if low in _STANDARD and folded.count(low) == 1 else name
            for name, low in zip(names, folded, strict=True)
        ],
        axis=1,
    )


def _needs(package: str, path: Path) -> InputError:
    return InputError(f"Reading {path} needs the package {package}. Run: pip install {package}")


def _read_parquet(data: bytes, path: Path) -> pd.DataFrame:
    try:
        table = pd.read_parquet(io.BytesIO(data))
    except ImportError as error:
        raise _needs("pyarrow", path) from error
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Save it again.") from error
    return table.reset_index(drop=table.index.names == [None])


def _read_sheet(data: bytes, path: Path, sheet: str | None) -> list[Row]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, not values
            sheets = pd.read_excel(
                io.BytesIO(data),
                None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="openpyxl",
            )
    except ImportError as error:
        raise _needs("openpyxl", path) from error
    except Exception as error:  # openpyxl has no common error type
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
    filled = [name for name, cells in sheets.items() if not cells.empty]
    if sheet is None:
        sheet = (filled or list(sheets))[0]
        if len(filled) > 1:
            warn(
                f"Read sheet {sheet!r} of {path}, and not {first_few(filled[1:])}. "
                "Choose with sheet=.",
                ValueWarning,
            )
    elif sheet not in sheets:
        raise InputError(
            f"{path} has no sheet {sheet!r}.{suggestion(sheet, sheets)} "
            f"It has {first_few(list(sheets))}."
        )
    return sheets[sheet].to_numpy().tolist()
