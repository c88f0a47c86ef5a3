"""Reports laid out for a printer, with a summary below the numbers: Abaqus and ANSYS Mechanical APDL.

Each reader gives None for a file that lacks its signature.
"""

import itertools
import math
import re
from collections.abc import Sequence

from jaxrel.io.numerals import looks_numeric, split_touching
from jaxrel.io.tables.rows import Line, Row, Table, generate_names, is_ruled, make_row, skip, split_spaced_names

_FIELD = re.compile(r"\S+?(?:(?<=[\d.])(?=[-+]\d*[.,])|(?!\S))")  # as `split_touching` separates them
_APDL = re.compile(r"\s*(\*{3,} *(ANSYS |MAPDL )?POST(1|26)\b.*\*{3,}|PRINT .* PER (NODE|ELEMENT))\s*")
_SUMMARY = re.compile(r"\s*(minimum|maximum|total)\b", re.IGNORECASE)
_OPENING = 200  # lines searched for a signature


def _split_rows(lines: Sequence[Line]) -> list[Row]:
    return [make_row(number, split_touching(text).split(), text) for number, text in lines if text.strip()]


def _is_data(row: Row) -> bool:
    return looks_numeric(row.cells[0])


def read_abaqus(lines: Sequence[Line]) -> Table | None:
    """A field report: a banner of stars, names above a ruled line, the values, and their extremes."""
    if not any(re.match(r"\s*(\*{20,}\s*$|Field Output Report|Source \d+\s*$)", text) for _, text in lines[:_OPENING]):
        return None
    rows = _split_rows(lines)
    start = next((at for at in range(2, len(rows)) if is_ruled(rows[at - 1]) and _is_data(rows[at])), None)
    if start is None or not all(map(looks_numeric, rows[start].cells[:2])) or "\t" in rows[start].text:
        return None
    top = start - 2
    while top and rows[top - 1].number == rows[top].number - 1 and _continues_names(rows[top], rows[start]):
        top -= 1
    end = next((at for at in range(start, len(rows)) if _SUMMARY.match(rows[at].text)), len(rows))
    for before, row in itertools.pairwise(rows[start:]):
        if is_ruled(before) and _is_data(row):
            raise ValueError(f"a second table starts at row {row.number}. Report one region and one frame to a file.")
    if stray := next(filter(_is_data, rows[end:]), None):
        raise ValueError(f"row {stray.number} holds values below the summary. Report one table to a file.")
    skipped = skip(filter(_is_data, rows[:top]), "above the names")
    skipped += skip((row for row in [*rows[:top], rows[start - 1]] if not _is_data(row)), "a title", known=True)
    names = _join_stacked_names(rows[top : start - 1], rows[start])
    return Table(names, rows[start:end], skipped + skip(rows[end:], "a summary"), " ")


def _continues_names(row: Row, first: Row) -> bool:
    """A further line of names is empty above the first column, or says where the values were taken."""
    indent = len(row.text) - len(row.text.lstrip())
    return "@Loc" in row.text or indent >= first.text.find(first.cells[0]) + len(first.cells[0])


def _join_stacked_names(header: Sequence[Row], first: Row) -> list[str]:
    """Names end where their values end. `@Loc 1` is added only to tell equal names apart."""
    ends = [match.end() for match in re.finditer(r"\S+", first.text)]
    parts: list[list[str]] = [[] for _ in ends]
    for row in header:
        if names := split_spaced_names(row.text, len(ends)):
            placed = list(enumerate(names))
        else:
            words = re.finditer(r"@Loc \d+|\S+", row.text)
            placed = [(sum(end <= word.start() for end in ends[:-1]), word[0]) for word in words]
        for index, word in placed:
            parts[index].append(word)
    short = [" ".join(word for word in words if not word.startswith("@Loc")) for words in parts]
    if "" in short:
        raise ValueError(f"the names in row {header[0].number} do not line up with the values. Give header_row=.")
    return [name if short.count(name) == 1 else " ".join(words) for name, words in zip(short, parts, strict=True)]


def read_apdl(lines: Sequence[Line]) -> Table | None:
    """A listing by PRNSOL and its kin, whose titles and names are repeated on every page."""
    if not any(_APDL.fullmatch(text) for _, text in lines[:_OPENING]):
        return None
    rows = _split_rows(lines)
    table, steps, has_ended = Table([], [], [], " "), set(), False
    header, follows_data = rows[0], False
    for before, row in itertools.pairwise([rows[0], *rows]):
        if step := re.search(r"LOAD STEP=\s*(\d+)\s+SUBSTEP=\s*(\d+)", row.text):
            steps.add(step.groups())
        if not _is_data(row) or _is_banner(row, before, follows_data):
            has_ended, follows_data = has_ended or bool(table.data and _SUMMARY.match(row.text)), False
            table.skipped += skip([row], "a summary" if has_ended else "a title", known=not has_ended)
            continue
        if not table.data:
            header, is_unnamed = before, before is row or _APDL.fullmatch(before.text)
            table.names = generate_names(len(row.cells)) if is_unnamed else before.cells
        if has_ended or len(steps) > 1 or not (follows_data or before.cells == header.cells):
            raise ValueError(f"a second table starts at row {row.number}. List one result of one step to a file.")
        if table.names is header.cells and len(row.cells) < len(table.names):
            row = _fill_blank_fields(row, header)
            if not table.warnings:
                table.add_warning("blank_fields", f"blank fields, first in row {row.number}, are read as NaN.")
        table.data.append(row)
        follows_data = True
    return table if table.data else None


def _is_banner(row: Row, before: Row, follows_data: bool) -> bool:
    """A line of a page's banner that starts with a number: the form feed "1", the version, or the user's title."""
    has_words = any(re.search(r"[^\W\d]{2}", cell) for cell in row.cells)
    is_title = has_words and not follows_data and len(row.cells) != len(before.cells)
    return is_title or row.text.rstrip() == "1" or "VERSION=" in row.text


def _fill_blank_fields(row: Row, header: Row) -> Row:
    """Each value goes to the name that is centred nearest to it. If two claim one name, the row is left short."""
    names, values = ([sum(match.span()) for match in _FIELD.finditer(each.text)] for each in (header, row))
    cells = {min(names, key=lambda name: abs(name - at)): cell for at, cell in zip(values, row.cells, strict=True)}
    return row._replace(cells=[cells.get(name, math.nan) for name in names]) if len(cells) == len(row.cells) else row
