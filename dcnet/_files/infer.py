"""Deciding whether a column of cells holds numbers, truth values or text."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import pandas as pd

from dcnet._base.errors import InputError, first_few, warn
from dcnet._values.frames import typed_objects

# Among numbers all of these mean "missing". Among text only the first kind surely does.
_NEVER_NAMES = {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
_NEVER_NAMES |= {"N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "NaT", "\\N"}
MISSING_NUMBERS = _NEVER_NAMES | {"NA", "na", "None", "-", "\u2013", "\u2014", ".", "?", "n.a."}
_LONGEST_NUMBER = 400
QUOTED_NA = "\ue000NA"  # stands in for "NA" while a bare NA is told from it
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d"
_TRUTH = {"true": True, "false": False}
_GROUPING = " \u00a0\u202f'\u2019"


def _number_pattern(decimal: str) -> str:
    group = ",.".replace(decimal, "") + _GROUPING
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return rf"[-+\u2212]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?|[iI]nf)"


_NUMBERS = {decimal: _number_pattern(decimal).replace(r"\u2212", "\u2212") for decimal in ".,"}


@dataclass(frozen=True)
class Style:
    """What the file as a whole says about its cells.

    `quotes_text` is whether it quotes its text, as R does, so that a bare NA is missing.
    """

    path: str
    delimiter: str | None
    decimal: str | None
    quotes_text: bool
    ids: Collection[str]


def tidy_text(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ").strip()


def _is_settled(cells: pd.Series) -> bool:
    """Whether the cells are numbers already, or dates with no word such as NA among them."""
    if not isinstance(cells.dtype, pd.StringDtype) or cells.empty:
        return cells.dtype.kind in "if"
    return bool(re.match(_DATE, str(cells.iloc[0]))) and "0" <= cells.min() <= cells.max() < ":"


def typed_table(cells: pd.DataFrame, style: Style) -> pd.DataFrame:
    """Give each column its type, unless it has numbers already."""
    texts = {
        name: pd.Series([x for x in column.unique().tolist() if isinstance(x, str)], dtype=object)
        for name, column in cells.items()
        if not _is_settled(column)
    }
    marks = {
        name: _decimal_marks(values[~values.isin(MISSING_NUMBERS)])
        for name, values in texts.items()
    }
    settled = {found for found in marks.values() if found in (".", ",")}
    columns = dict(cells.items())
    if any(x.dtype.kind == "f" and ((x.round(3) - x).abs() > 0).any() for x in columns.values()):
        settled.add(".")
    for name in texts:
        decimal = marks[name]
        if decimal == ".,":
            decimal = _choose_decimal(name, texts[name], settled, style)
        elif decimal in (".", ",") and style.decimal not in (None, decimal):
            decimal = ""
        columns[name] = _typed_column(name, cells[name], texts[name], decimal, style)
    table = pd.DataFrame(columns, cells.index, copy=False)
    table.index = pd.RangeIndex(len(table))
    return table


def _decimal_marks(values: pd.Series) -> str:
    """The decimal marks under which all values are numbers; "-" if it does not matter."""
    fits = "".join(
        mark
        for mark, pattern in _NUMBERS.items()
        if values[:50].str.fullmatch(pattern).all() and values.str.fullmatch(pattern).all()
    )
    return "-" if fits == ".," and not values.str.contains("[.,]").any() else fits


def _choose_decimal(name: str, values: pd.Series, settled: set[str], style: Style) -> str:
    """Settle values such as 1.234 or 1,234 from the rest of the file."""
    if style.decimal or len(settled) == 1:
        return style.decimal or next(iter(settled))
    has_comma = values.str.contains(",").any()
    if not has_comma and style.delimiter != ";":
        return "."
    example = values[values.str.contains("[.,]")].iloc[0]
    if style.delimiter == ";" and has_comma and not settled:
        return ","
    raise InputError(
        f"Column {name!r} of {style.path} has numbers such as {example!r}, whose mark could set "
        'off decimals or thousands. Pass decimal="." or decimal=",".'
    )


def _typed_column(
    name: str, cells: pd.Series, texts: pd.Series, decimal: str, style: Style
) -> pd.Series:
    is_id = name.lower() in style.ids
    marks_missing = texts.isin(MISSING_NUMBERS)
    known = texts[~marks_missing]
    has_values = len(known) > 0 or not cells.dropna().isin(texts).all()
    has_na_ids = is_id and marks_missing.any() and not style.quotes_text
    if decimal and has_values and not has_na_ids:
        numbers = _numbers(known, decimal, is_id)
        if numbers is not None:
            return _looked_up(cells, dict.fromkeys(texts[marks_missing]) | numbers)
    if has_values and not is_id and len(texts) and all(text.lower() in _TRUTH for text in known):
        return _looked_up(cells, {text: _TRUTH.get(text.lower()) for text in texts})
    missing = set() if is_id else set(_NEVER_NAMES)
    is_dates = all(map(re.compile(_DATE).match, known))
    if style.quotes_text or (is_dates and not is_id):
        missing |= {"NA"}
    elif not is_id and (texts == "NA").any():
        warn(
            f"Column {name!r} of {style.path} holds NA among text, and it was read as text, like "
            "North America. If it means missing, leave those cells empty."
        )
    if not is_dates:
        _warn_if_nearly_equal(name, known, style)
    if decimal and has_na_ids:
        _warn_if_nearly_numbers(name, texts, style.path)
    elif not is_id and not is_dates:
        n_typed = cells.nunique() - len(texts) if cells.dtype == object else 0  # in a workbook
        _warn_if_nearly_numbers(name, known, style.path, n_typed)
    if missing and (absent := cells.isin(missing)).any():
        cells = cells.mask(absent)
    if style.quotes_text:
        cells = cells.replace(QUOTED_NA, "NA")
    return typed_objects(cells.astype(object)) if cells.dtype == object or not has_values else cells


def _numbers(texts: pd.Series, decimal: str, is_id: bool) -> dict[str, float] | None:
    """The number behind each text; None for codes, which a number would not keep apart."""
    decimal = "." if decimal == "-" else decimal
    table = str.maketrans(f"{decimal}\u2212", ".-", ",.".replace(decimal, "") + _GROUPING)
    plain = [text.translate(table) for text in texts]
    if any(len(text) > 1 and text[0] == "0" and text.isdigit() for text in plain):
        return None
    if any(len(text) > _LONGEST_NUMBER for text in plain):
        return None
    values = [int(text) if text.lstrip("+-").isdigit() else float(text) for text in plain]
    if any(isinstance(value, int) and abs(value) >= 2**63 for value in values):
        return None
    if is_id and not all(
        str(v).removesuffix(".0") == t.removesuffix(".0") and float(v).is_integer()
        for v, t in zip(values, texts, strict=True)
    ):
        return None
    return dict(zip(texts, values, strict=True))


def _warn_if_nearly_equal(name: str, texts: pd.Series, style: Style) -> None:
    """Two spellings of one level or node would be fitted as two."""
    folded = unicodedata.normalize("NFKC", "\0".join(texts) + "\0").casefold()
    spellings = [x.rstrip(".,;") for x in " ".join(folded.split()).split("\0")[:-1]]
    plain = pd.Series(spellings, texts.index, object)
    if (repeated := plain.duplicated(keep=False)).any():
        alike = texts[plain == plain[repeated].iloc[0]]
        warn(
            f"Column {name!r} of {style.path} has values that differ only in case or punctuation, "
            f"such as {first_few(alike.to_numpy())}. They stay apart unless you respell them."
        )


def _warn_if_nearly_numbers(name: str, texts: pd.Series, path: str, n_typed: int = 0) -> None:
    """A stray word or a unit turns numbers into categories, which a formula would accept."""
    number, texts = "|".join(_NUMBERS.values()), texts.astype(str)
    is_number = texts.str.fullmatch(number).to_numpy(dtype=bool)
    n_amounts = texts.str.fullmatch(f"-?[$€£¥]? ?(?:{number})(?: ?[%$€£¥]| [A-Za-z]{{1,3}})?").sum()
    if n_typed + n_amounts > max(2, len(texts) - n_amounts) and not is_number.all():
        warn(
            f"Column {name!r} of {path} was read as text because of "
            f"{first_few(texts[~is_number].to_numpy())}. If it holds numbers, correct those cells."
        )


def _looked_up(cells: pd.Series, values: Mapping[str, object]) -> pd.Series:
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    found = pd.Series([values.get(cell, cell) for cell in distinct.tolist()], dtype=object)
    return typed_objects(found).take(codes).set_axis(cells.index)
