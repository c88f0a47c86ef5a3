"""The rows of a workbook's one sheet of data."""

import os
import re
import zipfile
from typing import Any, BinaryIO

from jaxrel.engine.messages import format_names
from jaxrel.io.archives import check_unpacked_size
from jaxrel.io.numerals import looks_numeric
from jaxrel.io.tables.rows import Formula, Row, Skipped, holds_numbers, make_row
from jaxrel.io.text import MAX_BYTES, normalise_characters

_NOTES = re.compile(r"notes?|read ?me|info(rmation)?|about|comments?|cover|program control", re.IGNORECASE)


def read_sheet(path: str | os.PathLike[str], sheet: str | None) -> tuple[list[Row], list[Skipped]]:
    """The sheet's rows, and the sheets that were passed over without the user's word."""
    with open(path, "rb") as file:
        try:
            check_unpacked_size(file, MAX_BYTES)
            sheets = _load_sheets(file)
        except Exception as error:  # openpyxl has no one error for a damaged file
            raise ValueError(f"it cannot be read as an xlsx workbook ({error}).") from error
    if sheet in sheets:
        return sheets[sheet], []
    filled = [name for name, rows in sheets.items() if rows]
    numeric = [name for name in filled if any(map(holds_numbers, sheets[name]))]
    chosen = [name for name in numeric if not _is_notes(name, sheets[name])] or numeric or filled
    if sheet is not None or len(chosen) > 1:
        raise ValueError(f"choose one of its sheets with sheet=: {format_names(filled)}.")
    others = [Skipped(None, name, "another sheet", name in numeric) for name in filled if name not in chosen]
    return sheets[chosen[0]] if chosen else [], others


def _is_notes(name: str, rows: list[Row]) -> bool:
    return bool(_NOTES.fullmatch(name.strip())) or not any(map(holds_numbers, rows[1:]))


def _load_sheets(file: BinaryIO) -> dict[str, list[Row]]:
    import openpyxl

    def load(data_only: bool) -> dict[str, list[list[Any]]]:
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=data_only).worksheets
        for each in sheets:
            each.reset_dimensions()  # some programs record too small a size
        return {each.title: [[(cell.value, cell.data_type) for cell in row] for row in each.rows] for each in sheets}

    archive = zipfile.ZipFile(file)
    parts = [name for name in archive.namelist() if name.endswith(".xml")]
    sheets = load(data_only=True)
    if any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in parts):
        awaits = any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in parts)
        _mark_formulas(sheets, load(data_only=False), awaits)
    rows = {
        name: (make_row(number, [_convert_cell(value) for value, _ in row]) for number, row in enumerate(cells, 1))
        for name, cells in sheets.items()
    }
    return {name: [row for row in each if row.cells] for name, each in rows.items()}


def _mark_formulas(stored: dict[str, list[list[Any]]], written: dict[str, list[list[Any]]], awaits: bool) -> None:
    """Programs that cannot calculate store nothing, or store 0 everywhere in a workbook that `awaits` calculation."""
    formulas = [
        (values, index, text)
        for name in stored
        for values, row in zip(stored[name], written[name], strict=True)
        for index, (text, kind) in enumerate(row)
        if kind == "f"
    ]
    are_placeholders = awaits and not any(values[index][0] for values, index, _ in formulas)
    for values, index, text in formulas:
        value, kind = values[index]
        if (value is None and kind != "str") or (value == 0 and are_placeholders):
            values[index] = (Formula(getattr(text, "text", text)), "f")


def _convert_cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, Formula):
        return value
    text = "" if value is None else str(value)
    return (
        normalise_characters(text) if not text.isascii() and looks_numeric(normalise_characters(text).strip()) else text
    )
