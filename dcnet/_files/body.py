"""Clearing a table's cells of what is no data: blanks, comments, repeated headers and footers."""

import re

import numpy as np
import pandas as pd

from dcnet._base.errors import InputError, counted, first_few, warn
from dcnet._files.header import Layout, Wishes, column_names, is_blank
from dcnet._files.infer import tidy_text


def trimmed(cells: pd.Series) -> pd.Series:
    """Strip text, give equal-looking text one form, and make blank cells missing."""
    tidy = {x: tidy_text(x) or None for x in cells.unique() if isinstance(x, str)}
    if all(cell == own for cell, own in tidy.items()):
        return cells
    return pd.Series([tidy.get(x, x) for x in cells.to_numpy()], cells.index, dtype=object)


def named_body(
    cells: pd.DataFrame,
    layout: Layout,
    wishes: Wishes,
    name: str,
    ragged_is_error: bool,
    has_marks: bool = True,
) -> pd.DataFrame:
    """The rows of data under their names. `cells` is indexed by line, with numbered columns.

    Without `has_marks`, no cell holds the mark of a comment.
    """
    header = {
        k: tidy_text(x) if isinstance(x, str) else x
        for k, x in enumerate(layout.header or ())
        if not is_blank(x)
    }
    # A column of numbers alone has no blank row, comment or header in it.
    if not any(x.kind == "i" for x in cells.dtypes):
        if cells[0].hasnans:
            cells = _without(cells, cells.isna().all(axis=1))
            whole = [k for k, x in cells.items() if x.dtype.kind == "f" and (x % 1 == 0).all()]
            cells = cells.astype(dict.fromkeys(whole, np.int64))  # blank rows made them floats
        # Joined files repeat the header.
        repeats = (cells[k] == cell for k, cell in header.items() if not layout.row_names)
        if (marked := next(repeats, None)) is not None and marked.any():
            cells = _without(cells, pd.concat([marked, *repeats], axis=1).all(axis=1))
        cells = _without_footer(cells, layout.width, name)
        cells = _without_comments(cells, layout.width, name) if has_marks else cells
    if ragged_is_error and layout.header is not None:
        n_named = max(len(layout.header), len(wishes.names or ()))
        if (beyond := cells.iloc[:, n_named:].notna().any(axis=1)).any():
            raise InputError(
                f"Lines {first_few(cells.index[beyond])} of {name} have more values than the "
                f"header has names ({len(layout.header)}). Name every column, there or with "
                "names=, and put quotation marks around values that hold the delimiter."
            )
    kept = [k for k in cells if k in header or cells[k][:9].notna().any() or cells[k].notna().any()]
    if layout.header is None and kept:  # an empty column still has its place
        kept = list(range(kept[0] * (not ragged_is_error), kept[-1] + 1))
        if wishes.names is not None and len(kept) < len(wishes.names) <= cells.shape[1]:
            kept = list(range(len(wishes.names)))
    labels = column_names(layout, kept, wishes, name)
    return pd.DataFrame(dict(zip(labels, (cells[k] for k in kept), strict=True)), copy=False)


def _without(cells: pd.DataFrame, marked: pd.Series) -> pd.DataFrame:
    return cells[~marked] if marked.any() else cells


def _without_comments(cells: pd.DataFrame, width: int, name: str) -> pd.DataFrame:
    """Drop comments between the rows. A full row that starts with a hashtag is data."""
    first = cells.iloc[:, 0]
    texts = [x for x in first.unique() if isinstance(x, str)]
    if not (marked := [x for x in texts if x[0] in "#%"]):
        return cells
    rest = [x for x in texts if x[0] not in "#%"]
    of_numbers = bool(rest) and all(re.fullmatch(r"[\d.]+", x) for x in rest)
    tags = [x for x in marked if not of_numbers and re.match(r"[#%]\S", x)]
    is_data = first.isin(tags) & (cells.notna().sum(axis=1) >= min(width, 2))
    if (comments := first.isin(marked) & ~is_data).any():
        warn(
            f"Skipped {counted(comments.sum(), 'comment')} among the rows of {name}, in lines "
            f"{first_few(cells.index[comments])}."
        )
    return _without(cells, comments)


def _without_footer(body: pd.DataFrame, width: int, name: str) -> pd.DataFrame:
    """Drop last lines that are remarks or a total, and say so."""
    end = len(body)
    while end > 1 and width > 1:
        cells = body.iloc[end - 1].dropna()
        first = str(cells.iloc[0])
        top, above, line = body.index[[0, end - 2, end - 1]]
        set_apart = line - above > 1 and above - top == end - 2
        is_remark = len(cells) == 1 and (
            first.startswith("#")
            or re.match(r"(?i)(source|notes?)\b.*:", first)
            or (set_apart and " " in first)
        )
        is_total = re.fullmatch(r"(?i)(grand )?totals?:?", first) and len(cells) < width
        if not (is_remark or is_total):
            break
        end -= 1
    if end < len(body):
        remarks = [str(row.dropna().iloc[0]) for _, row in body.iloc[end:].iterrows()]
        warn(f"Skipped the last lines of {name} as a footer: {first_few(remarks)}.")
    return body.iloc[:end]
