"""Labels stay text in LaTeX."""

import shutil
import subprocess

import pytest

from dcnet._presentation.escape import latex_text
from tests.networks import make_events, make_nodes, model_of

LABELS = {
    "a--b": "a-{}-b",
    "!`": r"!\textasciigrave{}",
    'C("x")': r'C(\texttt{"}x\texttt{"})',
    "a\x00b\x1b\rc": "a b  c",
    "β ≥ 1": r"\ensuremath{\beta} \ensuremath{\geq} 1",
    "cafe\u0301": "café",
}


@pytest.mark.parametrize("label", LABELS)
def test_what_latex_would_change_or_refuse_is_spelt_out(label):
    assert latex_text(label) == LABELS[label]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")
def test_awkward_labels_compile(tmp_path):
    point = model_of("~ absdiff(x)", make_events(), make_nodes()).fit(1, 0.3).pooled()
    greek = "αβγδεζηθικλμνξπρστυφχψω ΓΔΘΛΞΠΣΥΦΨΩ"
    labels = [*LABELS, greek, "[&%$#_{}\\~^<>|]*", r"\input{none}", "x" * 150]
    body = "\n\n".join(point.summary(rename={"absdiff(x)": x}).as_latex() for x in labels)
    opening = r"\documentclass{article}\usepackage[margin=1in]{geometry}\usepackage{booktabs}"
    (tmp_path / "page.tex").write_text(
        rf"{opening}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "page"], cwd=tmp_path)
    assert b"Overfull" not in log
