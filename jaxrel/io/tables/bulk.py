"""The body of a long text file, parsed by pandas once its opening and closing lines have shown the dialect.

A block is taken only if pandas reads it as the row-by-row reader would. Any other goes to that reader, which skips
its comments or names its fault.
"""

import collections
import io
import re

import numpy as np

from jaxrel.io.tables.columns import Plan, tidy_label
from jaxrel.io.tables.rows import Line, Table

Block = tuple[int, str]  # the number of its first line, and whole lines

# Lines that are read row by row. More cope with longer titles and footers, and take longer.
_OPENING, _CLOSING = 400, 100
_NUMERAL = re.compile(r"\n[-+.,\d][-+.,\d 'eEdD]*\n")
_UNTIDY = re.compile(r"[^!-~\n ]| [ \n]|\n ")
_COMMENT = re.compile(r"\n\s*\"?(%|#(?!\d)|```|TABLE:)")


def split_head_and_tail(texts: list[str]) -> tuple[list[Line], list[Block]]:
    """The opening and closing lines, and the blocks between them."""
    blocks, number = collections.deque[Block](), 1
    for text in texts:
        blocks.append((number, text))
        number += text.count("\n")
    opening: list[Line] = []
    closing: list[Line] = []
    while blocks and len(opening) < _OPENING:
        opening += split_block(blocks.popleft())
    if spare := opening[_OPENING:]:
        blocks.appendleft(_join_lines(spare))
    while blocks and len(closing) < _CLOSING:
        closing[:0] = split_block(blocks.pop())
    if spare := closing[:-_CLOSING]:
        blocks.append(_join_lines(spare))
    return opening[:_OPENING] + closing[-_CLOSING:], list(blocks)


def split_block(block: Block) -> list[Line]:
    return list(enumerate(block[1].removesuffix("\n").split("\n"), block[0]))


def _join_lines(lines: list[Line]) -> Block:
    return lines[0][0], "".join(text + "\n" for _, text in lines)


def parse_block(text: str, table: Table, plan: Plan) -> dict[str, np.ndarray] | None:
    import pandas

    marks = {".": "", ",": "."}.get(plan.decimal or "", ".,")  # those that pandas might take for what they are not
    marks = marks.replace(table.separator or "", "")
    if not table.separator or not plan.numeric or any(mark in text for mark in marks):
        return None
    if any(mark in text for mark in "#%`:") and _COMMENT.search("\n" + text):
        return None
    numeric = {plan.indices[name] for name in plan.numeric}
    try:
        frame = pandas.read_csv(
            io.BytesIO((re.sub(r"\t[\t ]+", "\t", text) if table.merges_tabs else text).encode()),
            sep=r"\s+" if table.separator == " " else table.separator,
            decimal="," if plan.decimal == "," else ".",
            dtype={index: float if index in numeric else object for index in range(plan.width)},
            header=None,
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except ValueError:
        return None
    if '"' in text and (text.count('"') % 2 or len(frame) != text.count("\n")):
        return None
    cells = [frame[index].to_numpy() for index in frame]
    if table.separator != " ":
        cells += [np.full(len(frame), "", object)] * (plan.width - len(cells))
    unnamed = [column for index, column in enumerate(cells) if index >= plan.width or not table.names[index]]
    named_later = sum(not table.names[index] for index in plan.indices.values())
    if len(cells) < plan.width or sum(column.dtype != object or any(column) for column in unnamed) > named_later:
        return None
    if (table.separator == " " or table.merges_tabs) and cells[-1].dtype == object and not all(cells[-1]):
        return None
    columns = {}
    for name, index in plan.indices.items():
        column = (
            _check_numbers(cells[index], text) if index in numeric else _tidy_labels(cells[index], name in plan.mixed)
        )
        if column is None:
            return None
        columns[name] = column
    return columns


def _check_numbers(column: np.ndarray, text: str) -> np.ndarray | None:
    if column.dtype != float or not np.isfinite(column).all():
        return None
    are_bits = ((column == 0) | (column == 1)).all()  # which is what pandas makes of True and False
    return None if are_bits and ("true" in text.lower() or "false" in text.lower()) else column


def _tidy_labels(column: np.ndarray, may_be_numerals: bool) -> np.ndarray | None:
    joined = "\n" + "\n".join(column) + "\n"
    if _UNTIDY.search(joined):
        column = np.array([tidy_label(cell) for cell in column], object)
        joined = "\n" + "\n".join(column) + "\n"
    return column if may_be_numerals or not _NUMERAL.search(joined) else None
