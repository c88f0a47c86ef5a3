"""Lines of text into rows of cells."""

import csv
import re
from collections.abc import Sequence

from jaxrel.io.numerals import looks_numeric
from jaxrel.io.tables.rows import Line, Row, Skipped, make_row

_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_COMMA_NUMBER = r"(\s*[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?(?=\s|$))"
# A sign that fills a fixed-width field: after an exponent, or before five digits, unlike the dash of "0.5-1.0".
_TOUCHING = re.compile(r"(?=-)(?:(?<=E[-+]\d\d)|(?<=E[-+]\d{3})|(?<=[\d.]{6})(?=-[\d.]{6}))(?=-\d*\.\d*(?![\d.]))")
_SAMPLE = 50  # closing lines that vote on the separator: more outvote a long footer, fewer a long title


def strip_markup(lines: Sequence[Line]) -> tuple[list[Line], list[Skipped], str | None]:
    """The lines without code fences and Excel's `sep=`, the lines left out, and the separator so declared."""
    declared = _DECLARED.fullmatch(lines[0][1]) if lines else None
    kept, skipped = [], []
    for number, text in lines:
        if (declared and number == 1) or text.lstrip().startswith("```"):
            skipped.append(Skipped(number, text, "markup", False))
        else:
            kept.append((number, text))
    return kept, skipped, declared[1] if declared else None


def find_separator(lines: Sequence[Line], decimal: str | None) -> str:
    filled = [text for _, text in lines if text.strip(" \t,;|")]
    plain = [text for text in filled if not re.match(r"\s*(%|#(\s|$))", text)] or filled
    marks = {*plain[-1]} & {*";\t|,"} if plain else set()
    filled = [text for text in filled if marks & {*text} or not re.match(r"\s*[%#]", text)] if marks else plain
    sample = [re.sub(r'"[^"]*"', "x", text).replace(",\t", ", ").strip() for text in filled[-_SAMPLE:]]
    separator = next((mark for mark in ";\t|," if sum(mark in text for text in sample) > len(sample) / 2), " ")
    fewest = 1 if decimal == "," else 2
    if separator == "," and all(re.fullmatch(f"{_COMMA_NUMBER}{{{fewest},}}", text) for text in sample[-2:]):
        return " "  # decimal commas in columns that are lined up with spaces
    return separator


def split_lines(lines: Sequence[Line], separator: str) -> list[Row]:
    texts = (_TOUCHING.sub(" ", text.strip().replace("\t", " ")) if separator == " " else text for _, text in lines)
    reader = csv.reader((text + "\n" for text in texts), delimiter=separator, skipinitialspace=True)
    rows, start = [], 0
    for cells in reader:
        if reader.line_num > start + 1:
            _refuse_swallowed_rows(lines[start : reader.line_num], separator, len(cells))
        row = make_row(lines[start][0], cells, lines[start][1])
        start = reader.line_num
        if row.cells:
            rows.append(row)
    return rows


def _refuse_swallowed_rows(lines: Sequence[Line], separator: str, width: int) -> None:
    """A quoted cell may span lines, but a stray quote would make one label of the rows that follow it."""
    pieces = ([cell.strip() for cell in text.split(separator)] for _, text in lines)
    if sum(len(cells) >= width and any(map(looks_numeric, cells)) for cells in pieces) > 1:
        raise ValueError(f"row {lines[0][0]} opens a quote that takes in the rows below it. Close or remove the quote.")
