"""A table's rows into columns of numbers and of labels."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.io.numerals import looks_numeric, may_group_thousands, read_numeral, vote_on_decimal_mark
from jaxrel.io.tables.general import UNIT
from jaxrel.io.tables.rows import Formula, Request, Row, Table, as_text, holds_numbers, is_value
from jaxrel.io.text import MISSING

_DESIGNATION = re.compile(r"#\d+|[^\W\d_][\w/.-]*\d.*|[A-Z]+ \d.*|\d+(\.\d+)? ?[x\u00d7] ?\d.*|\d+ ?[A-Z]{1,3}\d*")


class Plan(NamedTuple):
    """How each column is read."""

    width: int
    indices: dict[str, int]
    numeric: list[str]
    mixed: list[str]  # labels, some of which are spelt as numbers
    decimal: str | None


def plan_columns(table: Table, request: Request) -> Plan:
    _check_widths(table)
    indices = choose_columns(table.names, request.columns, table.data)
    numeric: list[str] = []
    mixed: list[str] = []
    for name, index in indices.items():
        if request.columns is not None:
            numeric.append(name)
        elif any(map(is_value, _get_column(table.data, index))):
            (mixed if _holds_labels(table, index) else numeric).append(name)
    cells = (cell for name in numeric for cell in _get_column(table.data, indices[name]))
    decimal = request.decimal or vote_on_decimal_mark(cells, table.separator)
    if (
        not request.decimal
        and decimal == "."
        and any(may_group_thousands(_get_column(table.data, indices[name])) for name in numeric)
    ):
        cells = (cell for name in numeric for cell in _get_column(table.data, indices[name]))
        decimal = vote_on_decimal_mark(cells, ";")  # which assumes no mark
    return Plan(len(table.names), indices, numeric, mixed, decimal)


def choose_columns(names: list[str], requested: Sequence[str | int] | None, data: Sequence[Row] = ()) -> dict[str, int]:
    """Where each column that is to be read stands. One with neither a name nor a value is none."""
    present = [
        (_compose_accents(name) or f"column {index + 1}", index)
        for index, name in enumerate(names)
        if name or any(cell != "" for cell in _get_column(data, index))
    ]
    known = [name for name, _ in present]
    indices = {}
    for each in known if requested is None else requested:
        if not isinstance(each, str) and not 1 <= each <= len(known):
            raise ValueError(f"it has no column {each}. Its columns are counted from 1 to {len(known)}.")
        if isinstance(each, str) and _compose_accents(each) not in known:
            raise ValueError(
                f"it has no column {each!r}.{suggest_name(each, known)} Its columns are {format_names(known)}."
            )
        name, index = present[known.index(_compose_accents(each)) if isinstance(each, str) else each - 1]
        if known.count(name) > 1 and (isinstance(each, str) or name in indices):
            raise ValueError(f"two columns are named {name!r}. Rename one, or give names=.")
        indices[each if isinstance(each, str) else name] = index
    return indices


def convert_columns(table: Table, plan: Plan) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    for name, index in plan.indices.items():
        cells = columns[name] = _get_column(table.data, index)
        is_numeric = name in plan.numeric
        for at, cell in enumerate(cells):
            try:
                if isinstance(cell, Formula):
                    raise ValueError(
                        f"the value is missing: the formula {cell[:40]} has no stored value. "
                        "Open the workbook in a spreadsheet program, calculate it and save it."
                    )
                cells[at] = read_numeral(cell, plan.decimal) if is_numeric else tidy_label(as_text(cell))
            except ValueError as error:
                raise ValueError(f"row {table.data[at].number}, column {name!r}: {error}") from None
    return columns


def tidy_label(text: str) -> str:
    return _compose_accents(" ".join(text.split()))


def _compose_accents(text: str) -> str:
    """Accents that were stored apart from their letters, as macOS does, are joined as a keyboard types them."""
    return unicodedata.normalize("NFC", text) if any(map(unicodedata.combining, text)) else text


def _get_column(data: Sequence[Row], index: int) -> list[Any]:
    return [row.cells[index] if index < len(row.cells) else "" for row in data]


def _check_widths(table: Table) -> None:
    names = table.names
    if not table.data:
        raise ValueError("it has column names but no rows of numbers.")
    for row in table.data:
        if len(row.cells) > len(names):
            raise ValueError(
                f"row {row.number} has {len(row.cells)} cells for {len(names)} column names. "
                "A decimal or thousands comma may have split a number."
            )
        if table.separator == " " and len(row.cells) < len(names):
            raise ValueError(
                f"row {row.number} has {len(row.cells)} cells for the {len(names)} names {format_names(names)}. With "
                "single spaces between columns, no value can be missing and no name can hold a space. If the names are "
                "at fault, give names=."
            )


def _holds_labels(table: Table, index: int) -> bool:
    """Whether text among numbers is `IPE200` beside `305`, and not `failed`, `12 kN` or a second row of names."""
    cells = _get_column(table.data, index)
    rows = [row for row, cell in zip(table.data, cells, strict=True) if not (is_value(cell) or _is_missing(cell))]
    words = [row.cells[index] for row in rows]
    if not words or not all(map(holds_numbers, rows)):
        return False
    if index in table.text_columns:
        return True
    if any(map(_is_quantity, words)):
        return False
    designations = sum(bool(_DESIGNATION.fullmatch(word)) for word in words)
    if all(as_text(cell).isdigit() for cell in cells if is_value(cell)):
        return designations > 0 or (index == 0 and len(set(words)) > 1)
    return designations > len(cells) / 2


def _is_missing(cell: str) -> bool:
    return not cell or (bool(MISSING.fullmatch(cell)) and not cell[1:].isdigit())


def _is_quantity(text: str) -> bool:
    match = re.fullmatch(r"([-+\d.,]+) ?(.+)", text)
    return match is not None and looks_numeric(match[1]) and bool(UNIT.fullmatch(match[2]))
