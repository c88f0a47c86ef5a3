"""`read_table`: choose the reader, make the columns, and account for every line."""

import bisect
import csv
import numbers
import os
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel.io.journal import is_journal, read_journal
from jaxrel.io.tables.bulk import Block, parse_block, split_block, split_head_and_tail
from jaxrel.io.tables.columns import Plan, choose_columns, convert_columns, plan_columns
from jaxrel.io.tables.delimited import find_separator, split_lines, strip_markup
from jaxrel.io.tables.general import read_general
from jaxrel.io.tables.layouts import read_comsol, read_csi, read_workbench
from jaxrel.io.tables.listings import read_abaqus, read_apdl
from jaxrel.io.tables.rows import Line, Request, Row, Skipped, Table, is_ruled, skip
from jaxrel.io.tables.workbook import read_sheet
from jaxrel.io.text import read_blocks
from jaxrel.results.diagnostics import Diagnostic

if TYPE_CHECKING:
    import pandas

_Columns = dict[str, Any]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str | int] | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    names: Sequence[str] | None = None,
) -> "pandas.DataFrame":
    r"""Read a table. Columns of numbers become floats; columns of labels stay text.

    The result's `attrs["skipped"]` lists the lines that were left out, and a warning names any that hold numbers.

    Args:
        path: A CSV, TSV, space-separated or xlsx file, a solver's report, or the journal of a black box.
        columns: Read only these, by name or by number from 1, and require numbers in them.
        decimal: "." or ",", for a file whose own numbers do not show which it uses.
        header_row: The row of names, counted from 1, if it is not found by itself.
        sheet: Which sheet, for a workbook with several tables.
        names: A name for each column, for a file that has none or in place of its own.

    Returns:
        A pandas DataFrame.

    Raises:
        ValueError: If the file is damaged, or leaves open something that an argument must then settle.

    Example:
        >>> import jaxrel as rel
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "runs.csv")
        ...     _ = path.write_text("load;drift\n10;0,5\n20;1,25\n")
        ...     print(rel.read_table(path)["drift"].tolist())
        [0.5, 1.25]
    """
    import pandas

    request = _check_options(columns, decimal, header_row, names)
    is_workbook = zipfile.is_zipfile(path) or Path(path).suffix.lower() == ".xlsx"
    if sheet is not None and not is_workbook:
        raise ValueError(f"sheet= is for a workbook, and {os.fspath(path)} is not one.")
    journal = read_journal(path) if not is_workbook and is_journal(path) else None
    texts = [] if is_workbook or journal else read_blocks(path)
    try:
        if journal:
            table, values = _from_journal(*journal, request)
        else:
            table, values = _from_workbook(path, sheet, request) if is_workbook else _from_text(texts, request)
        frame = pandas.DataFrame(values, copy=False)
        if table.stated_rows not in (None, len(frame)):
            raise ValueError(f"its header states {table.stated_rows} rows, but it holds {len(frame)}. Export it again.")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    skipped = sorted(table.skipped, key=lambda each: each.row or 0)
    frame.attrs["skipped"] = [{"row": each.row, "text": each.text, "why": each.why} for each in skipped]
    for warning in table.warnings + _warn_of_skipped([each for each in skipped if each.holds_numbers]):
        warnings.warn(warning.add_prefix(f"{os.fspath(path)}: "), stacklevel=2)
    return frame


def _check_options(columns: Any, decimal: str | None, header_row: int | None, names: Any) -> Request:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    columns, names = (
        None if each is None else [each] if isinstance(each, str | numbers.Number) else list(each)
        for each in (columns, names)
    )
    if any(isinstance(each, bool) or not isinstance(each, str | numbers.Integral) for each in columns or ()):
        raise ValueError(f"columns must be names, or numbers counted from 1, not {columns!r}.")
    if names is not None:
        are_words = names and all(isinstance(name, str) and name for name in names)
        if not are_words or len(set(names)) < len(names):
            raise ValueError(f"names must be one different name for each column, not {names!r}.")
    return Request(columns, decimal, header_row, names)


def _warn_of_skipped(skipped: list[Skipped]) -> list[Diagnostic]:
    if not skipped:
        return []
    shown = [f"{f'row {each.row}, ' if each.row else ''}{each.why}: {each.text[:60]!r}" for each in skipped[:3]]
    more = f"; and {len(skipped) - 3} more" if len(skipped) > 3 else ""
    return [
        Diagnostic(
            "numbers_skipped",
            f"numbers were left out ({'; '.join(shown)}{more}). The result's attrs['skipped'] lists every line.",
        )
    ]


def _from_journal(values: _Columns, undefined: int, request: Request) -> tuple[Table, _Columns]:
    table = _apply_names(Table(list(values), [], []), request)
    if undefined:
        table.warnings.append(
            Diagnostic("undefined_rows_skipped", f"g is undefined at {undefined} of its points, which are left out.")
        )
        table.skipped.append(Skipped(None, f"{undefined} points", "g is undefined", False))
    arrays = list(values.values())
    return table, {name: arrays[index].copy() for name, index in choose_columns(table.names, request.columns).items()}


def _from_workbook(path: str | os.PathLike[str], sheet: str | None, request: Request) -> tuple[Table, _Columns]:
    rows, other_sheets = read_sheet(path, sheet)
    table = _apply_names(_find_table_in_rows(rows, None, request), request)
    table.skipped += other_sheets
    return table, convert_columns(table, plan_columns(table, request))


def _from_text(texts: list[str], request: Request) -> tuple[Table, _Columns]:
    lines, blocks = split_head_and_tail(texts)
    parsed, guess = _parse_body(lines, blocks, request)
    lines += [line for block in blocks if block[0] not in parsed for line in split_block(block)]
    table = _find_table_in_lines(sorted(lines), request)
    plan = plan_columns(table, request)
    if parsed and guess != _get_dialect(table, plan):  # the ends of the file misled
        lines += [line for block in blocks if block[0] in parsed for line in split_block(block)]
        table, parsed = _find_table_in_lines(sorted(lines), request), {}
        plan = plan_columns(table, request)
    del texts[:], blocks[:]  # or the text and two copies of the numbers would be held at once
    values: _Columns = convert_columns(table, plan)
    if parsed:
        rows = [row.number for row in table.data]
        cuts = [bisect.bisect(rows, start) for start in parsed]
        for name, cells in values.items():
            first, *rest = np.split(np.array(cells, float if name in plan.numeric else object), cuts)
            pairs = zip((block.pop(name) for block in parsed.values()), rest, strict=True)
            values[name] = np.concatenate([first, *(piece for pair in pairs for piece in pair)])
    return table, values


def _parse_body(ends: list[Line], blocks: list[Block], request: Request) -> tuple[dict[int, _Columns], object]:
    """The blocks that pandas could read, by their first line, and the dialect that it was given."""
    if not blocks:
        return {}, None
    try:
        table = _find_table_in_lines(ends, request)
    except (ValueError, csv.Error):  # the whole file may make sense where its ends do not
        return {}, None
    if not table.data or table.data[0].number > blocks[0][0]:
        return {}, None
    plan = plan_columns(table, request)
    parsed = {start: parse_block(text, table, plan) for start, text in blocks}
    return {start: block for start, block in parsed.items() if block}, _get_dialect(table, plan)


def _get_dialect(table: Table, plan: Plan) -> object:
    return plan, table.separator, table.merges_tabs, table.data[0].number


def _find_table_in_lines(lines: list[Line], request: Request) -> Table:
    lines, markup, separator = strip_markup(lines)
    table = (read_abaqus(lines) or read_apdl(lines)) if request.header_row is None else None
    if table is None:
        separator = separator or find_separator(lines, request.decimal)
        table = _find_table_in_rows(split_lines(lines, separator), separator, request)
    table.skipped += markup
    return _apply_names(table, request)


def _find_table_in_rows(rows: list[Row], separator: str | None, request: Request) -> Table:
    ruled, rows = skip(filter(is_ruled, rows), "a ruled line"), [row for row in rows if not is_ruled(row)]
    if not rows:
        raise ValueError("it holds no rows.")
    readers = (read_csi, read_workbench, read_comsol) if request.header_row is None else ()
    table = next(filter(None, (read(rows, separator) for read in readers)), None)
    table = table or read_general(rows, separator, request)
    table.skipped += ruled
    return table


def _apply_names(table: Table, request: Request) -> Table:
    """The user's names go to the columns that hold values, or else to those that have a name."""
    if not request.names:
        return table
    filled = {index for row in table.data for index, cell in enumerate(row.cells) if cell != ""}
    named = filled | {index for index, name in enumerate(table.names) if name}
    indices = sorted(filled if len(filled) == len(request.names) else named)
    if len(indices) != len(request.names):
        raise ValueError(f"names= gives {len(request.names)} names for its {len(filled or named)} columns.")
    given = dict(zip(indices, request.names, strict=True))
    table.names = [given.get(index, "") for index in range(indices[-1] + 1)]
    return table
