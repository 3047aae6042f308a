"""Markdown tables, and keeping those in the docs current."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def markdown(rows):
    """A table from dictionaries with the same keys."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_block(page, name, text):
    """Replace what stands between the page's markers for this name."""
    path, marker = DOCS / page, f"<!-- {name} -->"
    pattern = re.compile(f"{marker}\n.*?<!-- end -->", re.DOTALL)
    page_text, found = pattern.subn(
        lambda _: f"{marker}\n{text}\n<!-- end -->", path.read_text("utf-8")
    )
    if found != 1:
        raise ValueError(f"{path} needs the marker {marker} exactly once.")
    path.write_text(page_text, "utf-8")
