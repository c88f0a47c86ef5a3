"""A table whose cells may be missing or wrong, and whose labels must come back as they were typed."""

import contextlib
import csv
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrel.io.numerals import looks_numeric, read_numeral
from jaxrel.io.tables.columns import _get_column, choose_columns, plan_columns
from jaxrel.io.tables.reading import _check_options, _find_table_in_lines, _find_table_in_rows, _warn_of_skipped
from jaxrel.io.tables.rows import Table
from jaxrel.io.tables.workbook import read_sheet
from jaxrel.io.text import read_lines

if TYPE_CHECKING:
    import pandas

# Not 007, +44, 3E5 or a serial number that a float would round.
_PLAIN_NUMERAL = re.compile(r"-?(0|[1-9]\d{0,14})([.,]\d+)?([eE][-+]\d+)?")


def read_cells(
    path: str | os.PathLike[str],
    select_numeric: Callable[[list[str]], list[str]],
    *,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
) -> "pandas.DataFrame":
    """Find the table as `read_table` does. `select_numeric(names)` returns the columns that are to hold numbers.

    A cell of those that is no number stays text. Any other column stays text unless numbers lose nothing of it.
    """
    import pandas

    request = _check_options(None, decimal, header_row, None)
    is_workbook = zipfile.is_zipfile(path) or Path(path).suffix.lower() == ".xlsx"
    if sheet is not None and not is_workbook:
        raise ValueError(f"sheet= is for a workbook, and {os.fspath(path)} is not one.")
    lines = [] if is_workbook else list(enumerate(read_lines(path), 1))
    try:
        rows, other_sheets = read_sheet(path, sheet) if is_workbook else ([], [])
        table = _find_table_in_rows(rows, None, request) if is_workbook else _find_table_in_lines(lines, request)
        indices = choose_columns(table.names, None, table.data)
        numeric = select_numeric(list(indices))
        decimal = plan_columns(table, request._replace(columns=numeric)).decimal or plan_columns(table, request).decimal
        columns = {
            name: _read_numbers(table, name, index, decimal)
            if name in numeric
            else _read_labels(_get_column(table.data, index), decimal, is_workbook)
            for name, index in indices.items()
        }
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    skipped = [each for each in table.skipped + other_sheets if each.holds_numbers]
    for warning in table.warnings + _warn_of_skipped(skipped):
        warnings.warn(warning.add_prefix(f"{os.fspath(path)}: "), stacklevel=4)
    frame = pandas.DataFrame(columns)
    frame.attrs["skipped"] = [
        {"row": each.row, "text": each.text, "why": each.why} for each in table.skipped + other_sheets
    ]
    return frame


def _read_numbers(table: Table, name: str, index: int, decimal: str | None) -> list[Any]:
    """An ambiguous decimal mark raises an error, since it casts doubt on the whole file."""
    cells = _get_column(table.data, index)
    for at, cell in enumerate(cells):
        try:
            cells[at] = read_numeral(cell, decimal)
        except ValueError as error:
            if looks_numeric(cell):
                raise ValueError(f"row {table.data[at].number}, column {name!r}: {error}") from None
            cells[at] = str(cell) or None
    return cells


def _read_labels(cells: Sequence[Any], decimal: str | None, is_workbook: bool) -> Any:
    """A workbook's cells keep their types."""
    import pandas

    values = [None if cell == "" else cell for cell in cells]
    filled = set(cells) - {""}
    if not is_workbook and all(map(_PLAIN_NUMERAL.fullmatch, filled)):
        with contextlib.suppress(ValueError):
            numbers = {cell: read_numeral(cell, decimal) for cell in filled}
            if len(set(numbers.values())) == len(numbers):  # unlike sections 1.1 and 1.10
                values = list(map(numbers.get, values))
    values = [
        int(each) if isinstance(each, float) and each.is_integer() and abs(each) < 2**53 else each for each in values
    ]
    return pandas.array(values, "Int64") if None in values and {*map(type, values)} == {int, type(None)} else values
