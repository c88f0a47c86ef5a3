"""Exports with separators between cells: SAP2000 and ETABS, ANSYS Workbench, COMSOL.

Each reader gives None for a file that lacks its signature.
"""

import itertools
import re

from jaxrel.io.tables.general import UNIT, read_below_header
from jaxrel.io.tables.rows import (
    Row,
    Table,
    as_text,
    find_modal_width,
    generate_names,
    holds_numbers,
    is_value,
    skip,
    split_spaced_names,
)

_FIELD = re.compile(r'([^\s=]+)=(?:"([^"]*)"|(\S*))')


def read_csi(rows: list[Row], separator: str | None) -> Table | None:
    """SAP2000, ETABS and SAFE: `TABLE:` and a title, then names and units, or lines of `name=value`."""
    titles = [at for at, row in enumerate(rows) if row.text.lstrip('", \t').startswith("TABLE:")]
    if not titles or titles[0] + 1 == len(rows):
        return None
    spans = itertools.pairwise([*titles, len(rows)])
    control = [rows[start:stop] for start, stop in spans if "PROGRAM CONTROL" in rows[start].text.upper()]
    if control and len(titles) > len(control):  # it holds the program's version and units, in every export
        left_out = {row.number for row in control[0]}
        if table := read_csi([row for row in rows if row.number not in left_out], separator):
            table.skipped += skip(control[0], "the program's settings", known=True)
        return table
    if len(titles) > 1:
        raise ValueError(f"a second table starts at row {rows[titles[1]].number}. Export one table to a file.")
    at = titles[0] + 1
    if separator in (" ", ",") and _FIELD.match(rows[at].text.strip()):  # decimal commas look like separators
        table = _read_fields(rows[at:])
    elif holds_numbers(rows[at]) or len(rows[at].cells) < find_modal_width(rows[at:]):
        return None
    else:
        table = read_below_header(rows, at, separator)
        first = table.data[0] if table.data else None
        if first is rows[min(at + 1, len(rows) - 1)] and first and not holds_numbers(first):
            table.skipped += skip([table.data.pop(0)], "units")
            table.text_columns = frozenset(index for index, cell in enumerate(first.cells) if cell == "Text")
    table.skipped += skip(rows[: at - 1], "above the title") + skip([rows[at - 1]], "a title", known=True)
    return table


def _read_fields(rows: list[Row]) -> Table:
    table, records, carried = Table([], [], []), [], ""
    for row in rows:
        text = carried + row.text.strip()
        carried = text[:-1] if text.endswith(" _") else ""  # the line is continued
        if text == "END TABLE DATA":
            table.skipped += skip([row], "the end of the table")
        elif not carried or row is rows[-1]:
            if rest := _FIELD.sub("", text).strip():
                raise ValueError(f"row {row.number} has {rest[:40]!r} where name=value is expected.")
            records.append((row, {name: quoted or bare for name, quoted, bare in _FIELD.findall(text)}))
    table.names = list(dict.fromkeys(name for _, fields in records for name in fields))
    table.data = [row._replace(cells=[fields.get(name, "") for name in table.names]) for row, fields in records]
    return table


def read_workbench(rows: list[Row], separator: str | None) -> Table | None:
    """ANSYS Workbench's design points: comments that describe the parameters, then `Name, P1, P2`."""
    at = next((at for at, row in enumerate(rows) if not as_text(row.cells[0]).startswith("#")), 0)
    names = [as_text(cell) for cell in rows[at].cells]
    if not at or names[0] != "Name" or not any(re.match(r"P\d+\b", name) for name in names):
        return None
    table = read_below_header(rows, at, separator)
    table.skipped += skip(rows[:at], "a comment", known=True)
    return table


def read_comsol(rows: list[Row], separator: str | None) -> Table | None:
    """COMSOL: facts on lines that start with `%`, the last of which has the names."""

    def is_marked(row: Row) -> bool:
        return as_text(row.cells[0]).startswith("%")

    facts = list(itertools.takewhile(is_marked, rows))
    data = rows[len(facts) :]
    if not facts or not data or not is_value(data[0].cells[0]):
        return None
    if len(facts) == 1 and separator != " " and not re.fullmatch(r"% ?[xyzrXYZR]", facts[0].cells[0]):
        return None  # a name such as "% steel"
    if later := next(filter(is_marked, data), None):
        raise ValueError(f"a second section starts at row {later.number}. Export one table, in spreadsheet format.")
    width, header = find_modal_width(data), facts[-1]
    words = [re.findall(r"[^\s,;%]+", row.text) for row in facts[-2:]]
    if list(map(len, words)) == [width, width] and all(map(UNIT.fullmatch, words[1])):
        header, facts = facts[-2], [*facts[:-2], facts[-1], facts[-2]]  # names above units, as MATLAB users write them
    if separator == " ":
        text = header.text.lstrip("% ")
        names = split_spaced_names(text, width) or re.findall(r"\S+(?: \([^\s]*\))?(?: @ \S+(?:, \S+)*)?", text)
    else:
        names = [header.cells[0].lstrip("% "), *map(as_text, header.cells[1:])]
    if all(map(is_value, names)) or names[0].endswith(":") or re.match(r"%[\w ]+:\s{2,}", header.text):
        table = Table(generate_names(width), data, skip([header], "a comment"), separator)
    else:
        table = Table(names, data, [], separator)
    for row in facts[:-1]:
        table.skipped += skip([row], "a comment", known=bool(re.match(r"\W*[^\W\d]", row.text)))
        if stated := re.fullmatch(r"\W*Nodes\W+(\d+)\W*", row.text):
            table.stated_rows = int(stated[1])
    return table
