"""Finding where a table starts among its first rows, and what its columns are called."""

import collections
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dcnet._base.errors import InputError, first_few, warn
from dcnet._files.infer import MISSING_NUMBERS, tidy_text

Row = Sequence[Any]

SAMPLE_ROWS = 200
COMMENT = re.compile(r"\s*[#%]+")
_VALUE = re.compile(r"[-+\u2212]?[.,]?\d[-+\d.,:/ 'eETZ]*|.*\d:\d\d.*|\d\d?[ -]\w{3}[ -]\d+")
_USUAL_NAMES = {"sender", "receiver", "time", "node", "id", "name", "source", "target", "date"}
# How the first comments of KONECT and Matrix Market begin.
_NO_NAMES = ("sym", "asym", "bip", "MatrixMarket")


@dataclass(frozen=True)
class Wishes:
    """What the user says about the header, and the names to use in its place."""

    header: Any = "auto"
    names: Sequence[str] | None = None


@dataclass(frozen=True)
class Layout:
    """The body begins at row `start`, and most of its rows fill `width` cells.

    `header` is None if there is none. With `row_names`, it has an empty cell for R's.
    """

    start: int
    width: int
    header: list[Any] | None
    row_names: bool = False


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def filled(row: Row) -> int:
    return sum(not is_blank(cell) for cell in row)


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a time."""
    return not isinstance(cell, str) or bool(_VALUE.fullmatch(cell.strip()))


def _is_marked(row: Row) -> bool:
    return bool(row) and isinstance(row[0], str) and bool(COMMENT.match(row[0]))


def find_layout(
    rows: list[Row], wishes: Wishes, name: str, uncomment: Callable[[int], Row]
) -> Layout:
    """`uncomment` gives the cells of a row without its comment mark."""
    present = [k for k, row in enumerate(rows) if filled(row)]
    plain = [k for k in present if not _is_marked(rows[k])]
    if not present:
        raise InputError(f"{name} is empty. It needs at least one row.")
    counts = collections.Counter(filled(rows[k]) for k in (plain or present)[:SAMPLE_ROWS])
    width = max(n for n, count in counts.items() if 2 * count >= max(counts.values()))
    # Hashtags are ids, and "#" alone names a column of row numbers.
    of_numbers = bool(plain) and all(is_value(rows[k][0]) for k in plain[1:] or plain)
    content = [
        k
        for k in present
        if not _is_marked(rows[k])
        or (filled(rows[k]) >= width and _is_content(rows[k], of_numbers, rows[k + 1 : k + 2]))
    ]
    if "%%MatrixMarket" in str(rows[present[0]][0]):
        content = content[1:]  # the matrix's size
    if not content:
        raise InputError(f"{name} has only comments. It needs at least one row.")
    if isinstance(wishes.header, bool | str | None):
        first = _below_titles(rows, content, width, wishes, name)
    elif wishes.header < len(content):
        first = content[wishes.header]
    else:
        raise InputError(f"{name} has no row {wishes.header} for header=. Count from 0.")
    body = [rows[k] for k in content if k > first][:SAMPLE_ROWS]
    if wishes.header is None or wishes.header is False:
        return Layout(first, width, None)
    if _has_row_names(rows[first], body):
        return Layout(first + 1, width, [None, *rows[first]], True)
    if wishes.header != "auto":
        return Layout(first + 1, width, list(rows[first]))
    verdict = _is_header(rows[first], body, wishes.names)
    comments = [k for k in present if k < first and _is_marked(rows[k])]
    if not verdict and (found := _commented(map(uncomment, comments[::-1]), rows[first], verdict)):
        return Layout(first, width, found)
    if verdict is None and wishes.names is None:
        verdict = not _recurs(rows[first], body, name)
    if not verdict:
        return Layout(first, width, None)
    header = uncomment(first) if _hides_name(rows[first]) else rows[first]
    return Layout(first + 1, width, list(header))


def _is_content(row: Row, of_numbers: bool, following: list[Row]) -> bool:
    """Whether a full row that starts with a comment mark is a header or data all the same."""
    mark = row[0].strip()
    if mark in ("#", "%"):
        is_numbering = all(len(row) == len(x) and is_value(x[0]) for x in following)
        return is_numbering and not any(map(is_value, row))
    return not of_numbers and bool(re.fullmatch(r"[#%]\w\S*", mark))


def _hides_name(row: Row) -> bool:
    return _is_marked(row) and bool(row[0].strip("#% "))


def _below_titles(
    rows: list[Row], content: list[int], width: int, wishes: Wishes, name: str
) -> int:
    """The first full row, or a shorter one above it that is data or that data's header."""
    full = next((k for k in content if filled(rows[k]) >= width), content[0])
    above, body = [k for k in content if k < full], [rows[k] for k in content if k >= full]
    verdict = _is_header(body[0], body[1:SAMPLE_ROWS], wishes.names)
    lead = next(k for k, cell in enumerate(body[0]) if not is_blank(cell))
    for n, k in enumerate(above):
        row, cells = rows[k], [cell for cell in rows[k] if not is_blank(cell)]
        is_near = all(map(filled, rows[k:full]))
        is_short = len(cells) > 1 and is_near and (bool(wishes.header) or len(row) >= width)
        if (
            (len(cells) > 1 and all(map(is_value, cells)))
            or (len(cells) == width - 1 and not filled(row[: lead + 1]))  # an index has no name
            or (is_near and _has_row_names(row, body, surely=bool(verdict)))
            or (is_short and not verdict and (verdict is False or _is_header(row, body, None)))
        ):
            above, full = above[:n], k
            break
    if above and (not verdict or (above[-1] + 1 == full and filled(rows[above[-1]]) > 1)):
        titles = [" ".join(str(x) for x in rows[k] if not is_blank(x)) for k in above]
        warn(f"Skipped {first_few(titles)} as the title of {name}. If it is none, pass header=0.")
    return full


def _has_row_names(header: Row, body: list[Row], surely: bool = False) -> bool:
    """R's write.table leaves the first column out of the header."""
    if not body or any(len(row) != len(header) + 1 for row in body):
        return False
    if any(is_blank(x) or is_value(x) for x in header) or any(is_blank(row[0]) for row in body):
        return False
    first = [str(row[0]) for row in body]
    splits_a_time = any(re.fullmatch(r"\d\d?:\d\d[:.\d]*", str(cell)) for cell in body[0])
    if len(set(first)) < len(first) or splits_a_time or all(is_blank(row[-1]) for row in body):
        return False
    is_numbered = first == [str(k + 1) for k in range(len(first))]
    return is_numbered or (not surely and any(isinstance(cell, Quoted) for cell in header))


class Quoted(str):
    """A cell of a row whose cells all stand in quotation marks."""


def _is_header(row: Row, body: list[Row], names: Sequence[str] | None) -> bool | None:
    """Words above numbers are a header, and numbers above numbers are none. None if unclear."""
    cells = [(k, cell) for k, cell in enumerate(row) if not is_blank(cell)]
    words = {str(cell).strip("#% ").lower() for _, cell in cells}
    over_values = []
    for k, cell in cells:
        below = [x[k] for x in body if k < len(x) and not is_blank(x[k])]
        below = [x for x in below if x not in MISSING_NUMBERS and (x != cell or is_value(x))]
        if 2 * sum(map(is_value, below)) > len(below) and cell not in MISSING_NUMBERS:
            over_values.append((cell, below))
    usual = words & _USUAL_NAMES.union(str(name).lower() for name in names or ())
    values = [(cell, below) for cell, below in over_values if is_value(cell)]
    if usual or 2 * len(values) < len(over_values):
        return True
    if values and all(_is_year(x) and not any(map(_is_year, below)) for x, below in values):
        return True  # a column for each year
    if len(values) < len(over_values):
        # One odd id, such as "n7" above numbers, makes no header of a row with a time in it.
        return is_blank(row[0]) or not is_value(cells[-1][1])
    return False if values or (not body and any(is_value(x) for _, x in cells)) else None


def _is_year(cell: Any) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d", str(cell).strip()))


def _commented(comments: Any, row: Row, verdict: bool | None) -> list[Any] | None:
    """The last comment with any word, if it has a name for each column."""
    cells = next((list(x) for x in comments if re.search(r"\w", "".join(map(str, x)))), [])
    if len(cells) == len(row) + 1 and str(cells[0]).endswith(":"):
        cells = cells[1:]
    names = [str(cell).strip() for cell in cells if not is_blank(cell)]
    names_each = len(names) in (filled(row), len(row)) and len(set(names)) == len(names)
    if not names or not names_each or names[0] in _NO_NAMES:
        return None
    pattern = r"[^\W\d][\w.]*" if verdict is None else r"[^\W\d][^:]*"
    if verdict is None and not {*map(str.lower, names)} & _USUAL_NAMES and len(names) > 2:
        return None
    return cells if all(re.fullmatch(pattern, name) for name in names) else None


def _recurs(row: Row, body: list[Row], name: str) -> bool:
    """Whether a first row of words is data, as its words come again below."""
    others = [x for x in body if list(x) != list(row)]
    for k, cell in enumerate(row):
        if not is_blank(cell) and any(cell in x[k : k + 1] for x in others):
            warn(
                f"{name} was read with no header, as {cell!r} from its first row comes again "
                "below. Settle it with header= or names=."
            )
            return True
    return False


def column_names(layout: Layout, columns: Sequence[int], wishes: Wishes, name: str) -> list[str]:
    """The names of the columns at these positions."""
    if wishes.names is not None:
        labels = ["unnamed_1"] * layout.row_names + [str(x) for x in wishes.names]
        if len(labels) != len(columns):
            raise InputError(
                f"names= has {len(wishes.names)} names and {name} has "
                f"{len(columns) - layout.row_names} columns. Give one name for each."
            )
    elif layout.header is None:
        labels = [f"column_{k + 1}" for k in range(len(columns))]
    else:
        given = {k: tidy_text(str(x)) for k, x in enumerate(layout.header) if not is_blank(x)}
        labels = [" ".join(given.get(k, f"unnamed_{k + 1}").split()) for k in columns]
    if repeated := [label for label, count in collections.Counter(labels).items() if count > 1]:
        raise InputError(
            f"The header of {name} (line {layout.start}) repeats {first_few(repeated)}. "
            "Give each column its own name, or pass header=False if that line is data."
        )
    return labels
