"""Keeping the user's names as text in LaTeX, CSV and plot labels."""

import re
import unicodedata
from typing import Any

# pdfLaTeX stops at these characters, which are common in the names of coefficients.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_MATHS = {
    **{
        x: "\\" + name
        for x, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)
    },
    **{
        "≤": r"\leq",
        "≥": r"\geq",
        "≠": r"\neq",
        "≈": r"\approx",
        "∞": r"\infty",
        "\N{MINUS SIGN}": "-",
    },
}
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after a line break, a bracket would open an optional argument
        "]": "{]}",
        "*": "{*}",
        '"': r'\texttt{"}',  # the text font has only curly ones
        "`": r"\textasciigrave{}",
        **dict.fromkeys(map(chr, [*range(32), *range(127, 160)]), " "),  # control characters
        **{character: rf"\ensuremath{{{name}}}" for character, name in _MATHS.items()},
    }
)
_LIGATURE = re.compile(r"([-,'])(?=\1)")
_NUMBER = re.compile(r"[+-]?(\d[\d,]*\.?\d*|\.\d+|inf)([eE][+-]?\d+)?")


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it is."""
    return _LIGATURE.sub(r"\1{}", unicodedata.normalize("NFC", text).translate(_LATEX))


def latex_box(text: str, length: int) -> str:
    """Text that wraps in a cell about `length` characters wide, also where it has no spaces."""
    parts = re.findall(r".{1,20}[(\[:=_ ]|.{1,20}", unicodedata.normalize("NFC", text), re.DOTALL)
    body = r"\allowbreak{}".join(map(latex_text, parts))
    return rf"\parbox[t]{{{0.45 * length:.1f}em}}{{\raggedright {body}\strut}}"


def csv_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    return f"'{value}" if is_formula else value


def plot_text(value: Any) -> str:
    """A label that matplotlib does not read as mathematics."""
    return str(value).replace("$", r"\$")
