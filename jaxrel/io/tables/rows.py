"""What the readers of tables pass to each other: rows of cells, and a table found among them."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jaxrel.io.numerals import looks_numeric
from jaxrel.results.diagnostics import Diagnostic

Line = tuple[int, str]  # its number, counted from 1, and its text


class Request(NamedTuple):
    columns: Sequence[str | int] | None
    decimal: str | None
    header_row: int | None
    names: Sequence[str] | None


class Formula(str):
    """A workbook's formula that has no stored value."""


class Row(NamedTuple):
    number: int
    cells: list[Any]  # text, or a float from a workbook; without the empty cells at the end
    size: int  # with them
    text: str


class Skipped(NamedTuple):
    row: int | None  # None for a whole sheet
    text: str
    why: str
    holds_numbers: bool


@dataclasses.dataclass
class Table:
    names: list[str]
    data: list[Row]
    skipped: list[Skipped]
    separator: str | None = None  # None in a workbook
    merges_tabs: bool = False
    text_columns: frozenset[int] = frozenset()  # those that the file declares to be text
    stated_rows: int | None = None
    warnings: list[Diagnostic] = dataclasses.field(default_factory=list)

    def add_warning(self, code: str, text: str) -> None:
        self.warnings.append(Diagnostic(code, text))


def make_row(number: int, cells: Sequence[Any], text: str | None = None) -> Row:
    kept = [" ".join(cell.split()) if type(cell) is str else cell for cell in cells]
    while kept and kept[-1] == "":
        kept.pop()
    return Row(number, kept, len(cells), ", ".join(map(as_text, kept)) if text is None else text)


def as_text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def is_value(cell: Any) -> bool:
    return isinstance(cell, Formula) or looks_numeric(cell)


def holds_numbers(row: Row) -> bool:
    return any(map(is_value, row.cells)) or looks_numeric(as_text(row.cells[0]).lstrip("#% "))


def is_ruled(row: Row) -> bool:
    return all(isinstance(cell, str) and re.fullmatch(r"|:?[-=_]{2,}:?", cell) for cell in row.cells)


def skip(rows: Iterable[Row], why: str, known: bool = False) -> list[Skipped]:
    """Rows are `known` where the layout says that they are no data, whatever numbers they hold."""
    return [Skipped(row.number, row.text.strip(), why, not known and holds_numbers(row)) for row in rows]


def find_modal_width(rows: Sequence[Row]) -> int:
    return collections.Counter(len(row.cells) for row in reversed(rows[-1000:])).most_common(1)[0][0]


def generate_names(width: int) -> list[str]:
    return [f"column {index + 1}" for index in range(width)]


def split_spaced_names(text: str, width: int) -> list[str] | None:
    """Names that hold single spaces and stand further apart than that, if there are `width` of them."""
    names = re.split(r"\s{2,}|\t", text.strip())
    return names if len(names) == width and (width > 1 or text.count(" ") < 2) else None
