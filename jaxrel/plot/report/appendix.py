"""Numbers as Python text. Long arrays and tables are summarised where they occur, and given in full at the end."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from jaxrel.plot.report import page
from jaxrel.results.display import Table, format_range

_MAX_INLINE_VALUES = 12
_MAX_INLINE_CHARACTERS = 1500
_MAX_VALUES = 250_000  # of one array: about 3 MB of text
_MAX_PRINTED_CHARACTERS = 40_000  # of all arrays: about three pages
_MAX_ROWS, _SHOWN_ROWS = 60, 20  # a table with more than the first shows the second


class Appendix:
    """Collects what the body of the page only summarises, and in `omissions` what the page lacks."""

    def __init__(self) -> None:
        self.omissions: list[str] = []
        self._entries: dict[str, tuple[str, str]] = {}  # the name and the description, by the full text
        self._tables: list[Table] = []

    def format_array(self, value: Any) -> str:
        """An expression for a number or an array, to ten digits. For a long array it is a name in the appendix."""
        array = np.asarray(value)
        if array.size <= _MAX_INLINE_VALUES and not (array.size > 3 and _format_pattern(array)):
            return _format_elements(array)
        if pattern := _format_pattern(array):
            return pattern
        if array.shape == (len(array),) * 2 and np.allclose(array, scipy.linalg.toeplitz(array[0]), 1e-12, 0):
            return f"scipy.linalg.toeplitz({self.format_array(array[0])})"
        description = f"{' x '.join(f'{size:,}' for size in array.shape)} values from {format_range(array)}"
        if array.size > _MAX_VALUES:
            self.omissions.append(f"An array of {description}, which is too large.")
            return "..."
        return self._store("array", f"np.array({_format_elements(array)})", description)

    def shorten(self, text: str, description: str) -> str:
        """The expression itself, or if it is long its name in the appendix."""
        return text if len(text) <= _MAX_INLINE_CHARACTERS else self._store("data", text, description)

    def _store(self, prefix: str, text: str, description: str) -> str:
        return self._entries.setdefault(text, (f"{prefix}{len(self._entries) + 1}", description))[0]

    def describe(self, name: str) -> str:
        """The summary of an entry, or "" if no entry has this name."""
        return next((description for own, description in self._entries.values() if own == name), "")

    def list_assignments(self) -> list[str]:
        return [f"{name} = {text}" for text, (name, _) in self._entries.items()]

    def render_table(self, table: Table) -> str:
        if len(table) - 1 <= _MAX_ROWS:
            return page.render_table(table)
        self._tables.append(table)
        note = f"Table {len(self._tables)} of the appendix has all {len(table) - 1:,} rows."
        return page.render_table(table[: _SHOWN_ROWS + 1]) + page.render_paragraph(note)

    def render(self) -> Iterator[str]:
        is_open = sum(map(len, self._entries)) <= _MAX_PRINTED_CHARACTERS
        if self._tables or not is_open:
            yield page.render_paragraph("A closed entry opens in the HTML file, and is printed only while it is open.")
        for (name, description), assignment in zip(self._entries.values(), self.list_assignments(), strict=True):
            yield page.render_details(f"{name}: {description}", page.render_code(assignment), is_open)
        for number, table in enumerate(self._tables, 1):
            yield page.render_details(f"Table {number}: {len(table) - 1:,} rows", page.render_table(table), False)


def _format_elements(array: np.ndarray) -> str:
    if array.ndim:
        return f"[{', '.join(map(_format_elements, array))}]"
    return f"{array:.10g}" if array.dtype.kind == "f" else str(array)


def _format_pattern(array: np.ndarray) -> str:
    """An expression for an array that is constant or evenly spaced, or else ""."""
    first, last = (_format_elements(array.flat[index]) for index in (0, -1))
    if (array == array.flat[0]).all():
        return f"np.full({len(array) if array.ndim == 1 else array.shape}, {first})"
    if array.ndim > 1 or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        return ""
    if abs(array - np.linspace(array[0], array[-1], len(array))).max() > 1e-12 * np.ptp(array):
        return ""
    return f"np.linspace({first}, {last}, {len(array)}{', dtype=int' * (array.dtype.kind != 'f')})"
