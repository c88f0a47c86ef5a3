"""The page's HTML. Each `render_` function escapes its text, and no other module writes a tag."""

import base64
import html
import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxrel.io.atomic import write_atomically
from jaxrel.io.report_path import check_report_path
from jaxrel.plot import style
from jaxrel.results.display import Table, as_html

_FIGURE_SIZE = (7.0, 3.1)  # inches: three fit on a page of A4
_MAX_UNBROKEN_ROWS = 15  # of a table or a listing that a page break may not split
_LINE_LENGTH = 100  # characters, after which a line of code wraps
# `check_report_path` recognises a report by the start of this style sheet.
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; max-width: 52rem; margin: 2rem auto; padding: 0 1rem }
h1, h3, li, p { overflow-wrap: anywhere }
h1 { font-size: 1.6em }
h2 { font-size: 1.25em; border-bottom: 1px solid #ccc; margin: 1.6em 0 .5em }
h3 { font-size: 1em; margin: 1.1em 0 .3em }
h2, h3, summary, p:has(+ table, + pre, + img, + .unbroken) { break-after: avoid }
p { margin: .5em 0 }
p, li { white-space: pre-line }
table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums }
td, th { padding: .15em .6em; border-bottom: 1px solid #e4e4e4; vertical-align: top;
  max-width: 36em; overflow-wrap: break-word } /* a column is never squeezed until its numbers split */
td[style$="right"] { white-space: nowrap }
td:first-child { min-width: 5em; overflow-wrap: anywhere }
pre { font-size: .85em; background: #f5f5f5; padding: .7em; white-space: pre-wrap; overflow-wrap: anywhere }
details pre { font-size: .7em; margin: .3em 0 }
img { display: block; max-width: 100%; margin: .6em 0 }
img, tr, .unbroken, .verdict { break-inside: avoid }
.warnings { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .5em 1em .5em 2em }
.verdict { border: 2px solid; border-left-width: 10px; border-color: #767676; padding: .5em 1em }
.verdict strong { font-size: 1.25em }
.met { border-color: #009E73 } .missed { border-color: #D55E00 } .qualified { border-color: #E69F00 }
@page { size: A4; margin: 18mm 18mm 20mm;
  @bottom-right { content: counter(page) " / " counter(pages); font: 8pt system-ui, sans-serif } }
@media print { body { font-size: 9pt; max-width: none; margin: 0; padding: 0 } img { max-width: 90% } }
"""


def write_page(sections: Mapping[str, Iterable[str]], opening: str, path: str | os.PathLike[str], title: str) -> None:
    """`opening` and the parts of each section are HTML. A section without parts is left out."""
    check_report_path(path)
    texts = {html.escape(name): "\n".join(parts) for name, parts in sections.items()}
    body = "\n".join(f"<h2>{name}</h2>\n{text}" for name, text in texts.items() if text)
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{html.escape(title)}</h1>\n{opening}\n{body}\n</body></html>\n"
    )
    with write_atomically(path) as file:
        file.write(page.encode(errors="backslashreplace"))


def render_paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def render_heading(text: str) -> str:
    return f"<h3>{html.escape(text)}</h3>"


def render_list(texts: Iterable[str], css_class: str = "") -> str:
    items = "".join(f"<li>{html.escape(text)}</li>" for text in texts)
    return f'<ul class="{css_class}">{items}</ul>' if items else ""


def render_code(text: str) -> str:
    return _prevent_break(f"<pre>{html.escape(text)}</pre>", text.count("\n") + len(text) // _LINE_LENGTH)


def render_table(table: Table, header: bool = True) -> str:
    return _prevent_break(as_html(table, header), len(table))


def render_details(summary: str, content: str, is_open: bool) -> str:
    """`content` is HTML. It is printed only while it is open."""
    return f"<details{' open' * is_open}><summary>{html.escape(summary)}</summary>{content}</details>"


def render_verdict(css_class: str, headline: str, lines: Sequence[str]) -> str:
    paragraphs = "".join(map(render_paragraph, lines))
    return f'<div class="verdict {css_class}"><strong>{html.escape(headline)}</strong>{paragraphs}</div>'


def render_image(description: str, draw: Callable[..., Any]) -> str:
    from matplotlib.figure import Figure

    figure, picture = Figure(_FIGURE_SIZE, layout=style.FIGURE["layout"]), io.BytesIO()
    draw(ax=figure.subplots())
    figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" width="700" src="data:image/png;base64,{data}">'


def _prevent_break(content: str, row_count: int) -> str:
    return f'<div class="unbroken">{content}</div>' if row_count <= _MAX_UNBROKEN_ROWS else content
