"""Files that carry their own types: Parquet, Feather, Stata, R and JSON Lines."""

import contextlib
import io
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from dcnet._base.errors import InputError, first_few, warn
from dcnet._files.decode import as_utf8
from dcnet._files.infer import tidy_text
from dcnet._files.r_data import read_r
from dcnet._files.unpack import Source
from dcnet._values.frames import from_arrow, typed_objects

_OTHERS = {
    rb"\xd0\xcf\x11\xe0": "an old or protected Excel file",
    rb"%PDF-": "a PDF document",
    rb"SQLite format": "an SQLite database",
    rb"\x89HDF": "an HDF5 file",
    rb"\$FL[23]": "an SPSS file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\0-\x08\n]": "an ORC file",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!": "a RAR archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument file",
    rb"(?i)\s*<.*graphml": "a GraphML file",
    rb"(?i)\s*<.*gexf": "a GEXF file",
    rb"(?i)\s*<(!doctype html|html)": "a web page",
    rb"\s*<\?xml": "an XML file",
    rb"(\s*(#|Creator |Version )[^\n]*\n)*\s*graph\s*\[": "a GML file",
    rb"(?i)(\s*[%#][^\n]*\n)*\s*\*(vertices|network)\s": "a Pajek file",
    rb"version https://git-lfs": "a Git LFS pointer in place of the data",
}


@contextlib.contextmanager
def reading(kind: str, package: str, source: Source) -> Iterator[None]:
    """Name the file and the remedy when a library fails. They have no common error type."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except ImportError as error:
        raise InputError(
            f"{source.name} is a {kind} file, which needs {package}. Run: pip install {package}"
        ) from error
    except Exception as error:
        raise InputError(
            f"{source.name} is a damaged {kind} file, or one of an unknown kind ({error}). "
            "Save it again, or as CSV."
        ) from error


def _parquet(source: Source, _: str | None) -> pd.DataFrame:
    from pyarrow import parquet

    return from_arrow(parquet.ParquetFile(io.BytesIO(source.read())).read())


def _feather(source: Source, _: str | None) -> pd.DataFrame:
    from pyarrow import ipc

    data = source.read()
    if data.startswith(b"FEA1"):
        return pd.read_feather(io.BytesIO(data))
    return from_arrow((ipc.open_file if data[:1] == b"A" else ipc.open_stream)(data).read_all())


def _stata(source: Source, _: str | None) -> pd.DataFrame:
    data = source.read()
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        sets = [pd.Series(labels) for labels in reader.value_labels().values()]
    # Two nodes with one label would become one, even if no column shows both.
    repeated = {label for labels in sets for label in labels[labels.duplicated()]}
    try:
        table = pd.read_stata(io.BytesIO(data))
        repeated &= {x for _, y in table.select_dtypes("category").items() for x in y.unique()}
    except ValueError:
        if not repeated:
            raise
    if repeated:
        table = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        warn(
            f"{source.name} was read with codes for its value labels, as several codes share "
            f"{first_few(sorted(repeated))}. Make the labels differ, or put categories in C()."
        )
    for name in table.columns[table.dtypes.map(pd.api.types.is_string_dtype)]:
        table[name] = table[name].mask(table[name] == "")  # Stata's missing text
    return table


def without_row_names(table: pd.DataFrame) -> pd.DataFrame:
    """Drop row names that are only numbers, unless they may be the only ids."""
    has_ids = {"sender", "node", "id"} & {str(name).lower() for name in table.columns}
    if has_ids and (table.index.dtype.kind == "i" or all(str(x).isdigit() for x in table.index)):
        return table.reset_index(drop=True)
    return table.rename_axis([None] * table.index.nlevels)


def _json(source: Source, _: str | None) -> pd.DataFrame:
    text = as_utf8(source, None).read().decode()
    try:
        records = json.loads(text)
    except ValueError:
        records = [_json_line(line, k, source) for k, line in enumerate(text.split("\n"), 1)]
    records = [x for x in (records if isinstance(records, list) else [records]) if x is not None]
    is_nested = len(records) == 1 and any(isinstance(x, list | dict) for x in records[0].values())
    if is_nested or not all(isinstance(record, dict) for record in records):
        raise InputError(
            f"{source.name} is JSON, but no list of rows. Write one object a row, as "
            'to_json(orient="records", lines=True) does.'
        )
    # As objects, integers beside a null keep their digits.
    table = pd.DataFrame(records, dtype=object)
    for name, values in table.items():
        if pd.api.types.infer_dtype(values) == "string":
            table[name] = values.map(tidy_text, na_action="ignore")
            are_numbers = pd.to_numeric(values, errors="coerce").count() == values.count() > 0
            if are_numbers and name.lower() not in ("sender", "receiver", "node", "id", "time"):
                warn(
                    f"Column {name!r} of {source.name} has numbers in quotes, so they are text. "
                    "Unless they are codes, convert them with pd.to_numeric."
                )
    return pd.DataFrame({name: typed_objects(table[name].astype(object)) for name in table.columns})


def _json_line(line: str, number: int, source: Source) -> Any:
    try:
        return json.loads(line) if line.strip() else None
    except ValueError as error:
        raise InputError(f"Line {number} of {source.name} is not JSON. Correct it.") from error


_READERS: dict[bytes, tuple[str, str, Callable[[Source, str | None], pd.DataFrame]]] = {
    rb"PAR1(?![\w,;\t])": ("Parquet", "pyarrow", _parquet),
    rb"ARROW1\0|FEA1\0|\xff{4}": ("Feather", "pyarrow", _feather),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0": ("Stata", "pandas", _stata),
    rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n": ("R", "rdata", read_r),
    rb'\s*(\[\s*)?\{\s*"': ("JSON", "pandas", _json),
}


def read_typed(source: Source, name: str | None) -> pd.DataFrame | None:
    """The table of such a file; None for text or a workbook. Any other format is named."""
    head = source.read(4096).removeprefix(b"\xef\xbb\xbf")
    for magic, (kind, package, read) in _READERS.items():
        if re.match(magic, head):
            with reading(kind, package, source):
                return without_row_names(read(source, name))
    for magic, kind in _OTHERS.items():
        if re.match(magic, head, re.DOTALL):
            raise InputError(
                f"{source.name} is {kind}, which dcnet does not read. Save its table as CSV, "
                "xlsx or Parquet."
            )
    return None
