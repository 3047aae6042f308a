"""One self-contained HTML page for a fit."""

import base64
import contextlib
import html
import io
import warnings
from collections.abc import Callable
from typing import Any

from dcnet._base.aliases import FilePath
from dcnet._base.atomic import write_atomically
from dcnet._base.errors import InputError
from dcnet._presentation.panels import OFFSCREEN, freeze
from dcnet._version import __version__

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }}
section {{ overflow-x: auto; }}
h2 {{ border-bottom: 1px solid #ccc; margin-top: 2.2rem; }}
table {{ border-collapse: collapse; margin: 1.2rem 0; min-width: min(36rem, 100%);
  font-size: 0.9rem; font-variant-numeric: tabular-nums; border-block: 1.5px solid #222; }}
caption {{ font-weight: 600; text-align: left; padding-bottom: 0.3rem; }}
th {{ border-bottom: 1px solid #888; }}
th, td {{ padding: 0.1rem 0.6rem; }}
p {{ font-size: 0.88rem; color: #444; }}
img {{ max-width: 100%; height: auto; }}
</style>
</head>
<body>
<h1>Degree-corrected Cox network model</h1>
<p>{formula}Fitted with dcnet {version}.</p>
{sections}
</body>
</html>
"""


def image(draw: Callable[..., Any], description: str) -> str:
    """A figure as an HTML element."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    buffer, figure = io.BytesIO(), draw(fig=OFFSCREEN)
    freeze(figure)
    figure.set_dpi(150)
    FigureCanvasAgg(figure).print_png(buffer)  # savefig would draw twice
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<img src="{source}" alt="{description}" width="{100 * figure.get_figwidth():.0f}">'


def sentences(sources: list[Callable[[], list[str]]]) -> str:
    """A list of what the sources find. One that the fit cannot give is left to its own section."""
    found: list[str] = []
    for source in sources:
        with contextlib.suppress(InputError):
            found += source()
    return "<ul>\n" + "".join(f"<li>{html.escape(sentence)}</li>\n" for sentence in found) + "</ul>"


def _section(heading: str, content: Callable[[], str]) -> str:
    """A part of the page with its warnings, or with the reason why the fit cannot give it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            body = content()
        except InputError as error:
            body = f"<p>Not available. {html.escape(str(error))}</p>"
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        body += f"\n<p>Warning: {html.escape(message)}</p>"
    return f"<section>\n<h2>{heading}</h2>\n{body}\n</section>"


def write_report(
    path: FilePath, formula: str | None, sections: dict[str, Callable[[], str]]
) -> None:
    """Write the page. Each section has a function that makes its HTML."""
    formula = html.escape(formula or "")
    page = _PAGE.format(
        title=f"dcnet {formula}",
        formula=formula and f"Formula <code>{formula}</code>. ",
        version=__version__,
        sections="\n".join(_section(heading, content) for heading, content in sections.items()),
    )
    write_atomically(path, lambda file: file.write(page.encode()))
