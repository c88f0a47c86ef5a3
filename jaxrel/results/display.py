"""One description of an object, shown as text in a terminal and as HTML in Jupyter."""

import html
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.results.extensions import load_extension

_MAX_ROWS = 30  # printed of a table: about a screen; a report has them all
_MAX_FACT_WIDTH = 100  # characters on a line of a terminal

Table = Sequence[Sequence[str]]  # the first row is the header


class Summary(NamedTuple):
    title: str
    facts: Sequence[tuple[str, str]]
    tables: Sequence[Table] = ()
    warnings: Sequence[str] = ()


class Tabular:
    """Prints as text and as HTML, from its `summary`."""

    def plot(self, **options: Any) -> Any:
        """Draw the natural figure and return its axes. The options, such as `ax`, are those of `jaxrel.plot`."""
        return load_extension("draw_default_plot")(self, **options)

    def summary(self) -> Summary:
        """What is printed: a title, facts, tables and warnings."""
        raise NotImplementedError

    def __repr__(self) -> str:
        summary = self.summary()
        parts = [
            f"{summary.title}\n{_format_text_table(_wrap_facts(summary.facts))}",
            *(_format_text_table(_truncate_table(t)) for t in summary.tables),
        ]
        if summary.warnings:
            lines = (textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in summary.warnings)
            parts.append("\n".join(lines))
        return _escape_unencodable("\n\n".join(parts))

    def _repr_html_(self) -> str:
        summary = self.summary()
        parts = [f"<b>{html.escape(summary.title)}</b>", as_html(summary.facts, header=False)]
        parts += [as_html(_truncate_table(table)) for table in summary.tables]
        parts += [f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in summary.warnings]
        # The classes keep MathJax from reading a name between dollar signs as a formula.
        return f'<div class="jaxrel tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def format_range(values: Any, digits: int = 6) -> str:
    """The least and the greatest value, or one value if they print alike."""
    return " to ".join(dict.fromkeys(f"{float(end):z.{digits}g}" for end in (np.min(values), np.max(values))))


def format_duration(length: float, unit: str) -> str:
    """A word such as "years" loses its plural after 1, and a symbol such as "ms" stays."""
    return f"{length:g} {unit.removesuffix('s') if length == 1 and len(unit) > 3 else unit}".strip()


def select_round_indices(values: np.ndarray, count: int) -> np.ndarray:
    """Of ascending values: about `count` that are nearest to the multiples of a round step, and the last."""
    if len(values) <= count:
        return np.arange(len(values))
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(np.ptp(values) / count))
    step = steps[np.argmin(abs(np.log(steps * count / np.ptp(values))))]
    multiples = step * np.arange(np.floor(values[0] / step) + 1, values[-1] / step)
    return np.union1d(np.interp(multiples, values, np.arange(len(values))).round().astype(int), [len(values) - 1])


def find_annotation(texts: Mapping[str, str], label: str) -> str:
    """The unit or the source of a variable, also by the label of one of its elements, such as "q[3]"."""
    return texts.get(label) or texts.get(label.partition("[")[0], "")


def insert_column(table: Table, index: int, header: str, texts: Mapping[str, str]) -> Table:
    """Add a column of `texts` by the name in each row's first cell, unless it would be empty."""
    cells = [find_annotation(texts, row[0]) for row in table[1:]]
    if not any(cells):
        return table
    return [(*row[:index], cell, *row[index:]) for row, cell in zip(table, [header, *cells], strict=True)]


def _wrap_facts(facts: Sequence[tuple[str, str]]) -> Table:
    """Continue a long text in rows without a label."""
    lines = ((label, textwrap.wrap(text, _MAX_FACT_WIDTH) or [""]) for label, text in facts)
    return [("" if index else label, line) for label, texts in lines for index, line in enumerate(texts)]


def _truncate_table(table: Table) -> Table:
    hidden = len(table) - 1 - _MAX_ROWS
    if hidden <= 1:
        return table
    return [*table[: _MAX_ROWS + 1], [f"({hidden} more)", *[""] * (len(table[0]) - 1)]]


def _is_numeric(column: Sequence[str]) -> bool:
    cells = column[1:]
    return bool(cells) and all((c[:1] in "-+<0123456789" or c in ("nan", "inf")) and " " not in c for c in cells)


def _escape_unencodable(text: str) -> str:
    """Escape the characters that the console cannot encode, on which `print` would raise."""
    encoding = getattr(sys.stdout, "encoding", None)
    return text.encode(encoding, "backslashreplace").decode(encoding) if isinstance(encoding, str) else text


def _pad_column(column: Sequence[str], right: bool) -> list[str]:
    return [(cell.rjust if right else cell.ljust)(max(map(len, column))) for cell in column]


def _format_text_table(table: Table) -> str:
    columns = [[_escape_unencodable(cell) for cell in column] for column in zip(*table, strict=True)]
    padded = [_pad_column(column, right=len(columns) > 2 and _is_numeric(column)) for column in columns]
    return "\n".join(("  " + "  ".join(row)).rstrip() for row in zip(*padded, strict=True))


def as_html(table: Table, header: bool = True) -> str:
    sides = ["right" if header and _is_numeric(column) else "left" for column in zip(*table, strict=True)]
    rows = []
    for index, row in enumerate(table):
        tag = "th" if header and index == 0 else "td"
        cells = zip(sides, map(html.escape, row), strict=True)
        rows.append("".join(f'<{tag} style="text-align:{side}">{text}</{tag}>' for side, text in cells))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
