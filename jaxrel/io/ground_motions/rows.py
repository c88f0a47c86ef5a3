"""Splitting plain text or CSV into titles, rows of numbers and columns of text."""

import contextlib
import csv
import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jaxrel.io.numerals import (
    looks_numeric,
    may_group_thousands,
    normalize_numeral,
    split_touching,
    vote_on_decimal_mark,
)
from jaxrel.io.tables.delimited import find_separator
from jaxrel.io.text import MISSING, parse_number

_WORD = re.compile(r"[^\W\d_]{2}")
_END = re.compile(r"\W*END\b", re.IGNORECASE)
_BLOCK = 2000  # lines parsed at once; one odd line sends its whole block down the slow route
_SAMPLE = 200  # lines from which the dialect is judged


@dataclasses.dataclass
class Rows:
    """The rows of numbers end to end, with the line and the width of each, and all that is not numbers."""

    values: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    titles: dict[int, str]
    comments: dict[int, str]
    texts: dict[int, list[str]]  # by column, counted from 0
    separator: str


class _Dialect(NamedTuple):
    separator: str
    decimal: str = "."
    text_columns: tuple[int, ...] = ()

    def split_fields(self, line: str) -> list[str]:
        line = line.replace("\t", " ") if self.separator == " " else line
        if '"' in line and len(line) < csv.field_size_limit():
            fields = next(csv.reader([line.strip()], delimiter=self.separator, skipinitialspace=True))
        else:
            fields = line.split(self.separator)
        fields = [field.strip().rstrip(",;") for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return [field for field in fields if field or self.separator not in " \t"]  # which may only align the columns

    def split(self, line: str) -> list[str]:
        """The cells, with each number spelt as `parse_number` reads it. A field may hold several numbers."""
        cells: list[Any] = []
        for field in self.split_fields(line):
            may_be_grouped = " " not in field or (self.separator, self.decimal) != ("\t", ".")
            if may_be_grouped and (numeral := normalize_numeral(field, self.decimal)):
                cells.append(numeral)
            else:
                pieces = [normalize_numeral(piece, self.decimal) for piece in split_touching(field).split()]
                cells += pieces if pieces and None not in pieces else [field]
        return cells or [""]

    def parse_block(self, lines: list[str]) -> np.ndarray | None:
        """All the lines at once, or None unless they are equal rows of finite numbers without grouping."""
        text = "\n".join(lines).replace("D", "E").replace("d", "e")
        if self.decimal == ",":
            if "." in text or self.separator == ",":
                return None
            text = text.replace(",", ".")
        while self.separator == "\t" and "\t\t" in text:
            text = text.replace("\t\t", "\t")
        for repair in (str, split_touching):
            rows = [row.lstrip().rstrip(f"{self.separator} \t") for row in repair(text).split("\n")]
            with contextlib.suppress(ValueError):
                table = np.loadtxt(
                    rows, delimiter=self.separator.strip(" ") or None, comments=None, quotechar='"', ndmin=2
                )
                return table if len(table) == len(lines) and np.isfinite(table).all() else None
        return None


def read_rows(lines: list[str]) -> Rows:
    numbers = [number for number, line in enumerate(lines, 1) if line.strip(' \t,;|"\f')]
    filled = [_unquote_line(lines[number - 1]) for number in numbers]
    comments = {}
    if len(filled) > 1 and _END.match(filled[-1]):
        comments[numbers.pop()] = filled.pop()
    dialect = _find_dialect(filled)
    start = _count_titles(filled, dialect)
    if dialect.separator != " " and 0 < start < len(
        filled
    ):  # a label past the last number may head remarks on a few rows
        remarks = range(*(len(dialect.split(filled[index])) for index in (start, start - 1)))
        dialect = dialect._replace(text_columns=tuple(sorted({*dialect.text_columns, *remarks})))
    rows = _read_body(numbers[start:], filled[start:], dialect)
    rows.titles = dict(zip(numbers[:start], filled[:start], strict=True))
    rows.comments |= comments
    if rows.lines[-1] == len(lines):
        _refuse_cut_number([cell for line in filled[start:][-20:] for cell in dialect.split(line)], len(lines))
    return rows


def _unquote_line(line: str) -> str:
    """A spreadsheet that held each row in one cell quotes the whole row."""
    match = '"' in line and re.fullmatch(r'\s*"([^"]*)"[\s,;]*', line)
    return match[1] if match and not looks_numeric(match[1]) else line


def _is_comment(line: str) -> bool:
    line = line.strip(' \t"')
    return line.startswith(("#", "%", "!", "//", "```")) and not MISSING.fullmatch(re.split(r'[\s,;|"]', line)[0])


def _find_dialect(filled: list[str]) -> _Dialect:
    body = filled[min(len(filled) // 2, _SAMPLE) :]
    lines = [line for line in body[:: len(body) // _SAMPLE + 1] if not _is_comment(line)]
    rows = [line for line in lines if not _WORD.search(line)] or lines  # a short file's sample may include titles
    dialect = _Dialect(" " if _has_only_decimal_commas(rows) else find_separator(list(enumerate(rows)), None))
    fields = [field for line in rows for field in dialect.split_fields(line)]
    if may_group_thousands(fields):
        raise ValueError("its points or commas may be decimal marks or may group thousands. Save it without grouping.")
    numerals = [*filter(looks_numeric, [*fields, *split_touching(" ".join(fields)).split()])]
    decimal = vote_on_decimal_mark(numerals, None) or ","  # with no grouping in evidence, a comma is a decimal mark
    dialect = dialect._replace(decimal="," if decimal == "," else ".")
    sample = [dialect.split(line) for line in lines]
    sample = [cells for cells in sample if any(parse_number(cell) is not None for cell in cells)]
    text_columns = []
    for index in range(max(map(len, sample), default=0)):
        cells = [row[index] for row in sample if index < len(row)]
        is_everywhere = len(cells) == len(sample) > 1
        if (is_everywhere or dialect.separator != " ") and not any(map(_may_be_a_value, cells)):
            text_columns.append(index)
    return dialect._replace(text_columns=tuple(text_columns))


def _may_be_a_value(cell: str) -> bool:
    """A number, or a missing or damaged one, as opposed to a word, a date or a time of day."""
    return bool(MISSING.fullmatch(cell) or re.match(r"[-+]?\.?\d(?!\d*([-/.])\w+\1\d|\d*:\d)", cell))


def _has_only_decimal_commas(lines: list[str]) -> bool:
    """Whether each line is one number such as "0,0012". If what precedes the commas increases, it is a counter."""
    if not all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?\s*", line) for line in lines):
        return False
    leading = [parse_number(line.partition(",")[0].strip()) or 0 for line in lines]
    return len(leading) < 2 or not np.all(np.diff(leading) > 0)


def _select_numeric_cells(cells: list[str], dialect: _Dialect) -> list[str]:
    """A number in a column of text is kept, so that its row is refused as too wide."""
    return [cell for at, cell in enumerate(cells) if at not in dialect.text_columns or parse_number(cell) is not None]


def _count_titles(filled: list[str], dialect: _Dialect) -> int:
    """How many lines stand above the first row of numbers."""
    start = next((index + 1 for index, line in enumerate(filled[:100]) if "NPTS" in line.upper()), 0)
    for index in range(start, len(filled)):
        cells = _select_numeric_cells(dialect.split(filled[index]), dialect)
        values = [parse_number(cell) for cell in cells]
        if cells and None not in values:
            # A year or a station number may stand alone among the titles.
            if not (0 < start == index and all(value and value >= 1 and value % 1 == 0 for value in values)):
                break
        elif _is_comment(filled[index]) or not cells or _is_title(cells):
            start = index + 1
        else:
            break
    return start


def _is_title(cells: list[str]) -> bool:
    """Text, as opposed to a first row of numbers that is damaged and must not be dropped."""
    words = [word for cell in cells for word in cell.split() or [""]]
    others = [word for word in words if parse_number(word) is None]
    decimal_count = sum("." in word for word in words if word not in others)
    if len(others) == 1 and (decimal_count > 1 or (decimal_count and len(words) > len(cells) > 1)):
        return False
    if all(not word or MISSING.fullmatch(word) or re.match(r"[-+]?\d*\.\w+$|[-+]?\d*\.\d", word) for word in others):
        return len(others) == len(words) and all(set(word) <= set("-*") for word in others)  # a ruled line
    return words[0] in others or sum(map(len, others)) > 12 or len(others) > len(words) / 2


def _read_body(numbers: list[int], filled: list[str], dialect: _Dialect) -> Rows:
    values, lines, widths = [], [], []
    comments: dict[int, str] = {}
    texts: dict[int, list[str]] = {index: [] for index in dialect.text_columns}
    for start in range(0, len(filled), _BLOCK):
        block = slice(start, start + _BLOCK)
        if (table := dialect.parse_block(filled[block])) is not None and table.shape[1] <= min(texts, default=np.inf):
            for column in texts.values():
                column += [""] * len(table)
            values.append(table.ravel())
            lines += numbers[block]
            widths += [table.shape[1]] * len(table)
            continue
        found: list[float | None] = []
        for number, line in zip(numbers[block], filled[block], strict=True):
            if _is_comment(line):
                comments[number] = line
                continue
            cells = dialect.split(line)
            for index, column in texts.items():
                column.append(cells[index] if index < len(cells) else "")
            cells = _select_numeric_cells(cells, dialect) or cells
            row = [parse_number(cell) for cell in cells]
            if None in row:
                cell = cells[row.index(None)]
                shown = repr(cell[:40]) if cell else "an empty cell"
                raise ValueError(f"line {number} has {shown} where a number belongs.")
            found += row
            lines.append(number)
            widths.append(len(row))
        values.append(np.array(found))
    if not lines:
        raise ValueError("it holds no rows of numbers.")
    texts = {index: cells for index, cells in texts.items() if any(cells) or index < max(widths)}
    return Rows(np.concatenate(values), np.array(lines), np.array(widths), {}, comments, texts, dialect.separator)


def _refuse_cut_number(cells: list[str], line: int) -> None:
    """A file with no last line end may stop inside a number, and 1.2E-05 would then be read as 1.2."""
    exponents = [len(cell.upper().replace("D", "E").partition("E")[2]) for cell in cells]
    above = set(exponents[:-1])
    if len(cells) > 5 and len(above) == 1 and exponents[-1] < min(above) and parse_number(cells[-1]):
        raise ValueError(f"line {line} ends inside a number, at {cells[-1]!r}. The file is cut short.")
