"""The cautious reader, for a table in no known layout."""

import re
from collections.abc import Sequence

from jaxrel.io.numerals import looks_numeric
from jaxrel.io.tables.rows import (
    Request,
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
from jaxrel.io.text import MISSING

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me)?|average|mean|st\.?d\.?(ev)?|min(imum)?|max(imum)?):?", re.IGNORECASE
)
_SAYS_UNITS = re.compile(r"[\[(].*[\])]|(?i:units?:?|unitless)|Text")
UNIT = re.compile(
    rf"|[-1%°]|{_SAYS_UNITS.pattern}|([GMKkcmμµ]?(N|Pa|m|g|s|Hz|J|W|rad)|t|deg|°C|K|[kp]s[if]|[Kk]ips?|lbf?|in|ft|sec"
    r"|yr|mo|dy|hr|mn|min|deg[CFT]|°F|hPa|m?bar|n?mi|kts?|knots|mph|cfs|feet|met(re|er)s|[tp][sc]f)"
    r"([-^*/.· ]?([\d²³]|[kcm]?[ms]|ft|in))*"
)
_ONE_NUMBER = re.compile(r"[-+]?((\d+|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?|\d{1,3}(,\d{3})+\.\d+|\d+)")
_RDB_FORMAT = re.compile(r"\d+[sdn]")
_SEEN = 50  # rows that show what a column holds


def read_general(rows: list[Row], separator: str | None, request: Request) -> Table:
    width = find_modal_width([row for row in rows if not _is_comment(row) or re.match(r"#\d", row.cells[0])] or rows)
    at = _find_header(rows, width, separator, request)
    if at is None:
        table = _read_without_header(rows, width, separator, request)
    else:
        last, at = at, at if request.header_row else _find_names_above(rows, at, width)
        table = read_below_header(rows[: at + 1] + rows[last + 1 :], at, separator)
        table.skipped += skip(rows[:at], "above the names") + skip(rows[at + 1 : last + 1], "units")
        if at < last:
            table.add_warning(
                "ambiguous_header",
                f"row {rows[at].number} gave the names, and not the row above the data. If wrong, give header_row=.",
            )
        table.names = _read_names(rows[at], table, request)
        if at and _is_comment(rows[at]) and not request.header_row and _is_rival(rows[at - 1], rows[at], width):
            table.add_warning(
                "ambiguous_header", f"the comment in row {rows[at].number} gave the names. If wrong, give header_row=."
            )
        if request.names:
            table.skipped += skip([rows[at]], "replaced by names=")
        elif all(map(looks_numeric, rows[at].cells)):
            table.add_warning(
                "ambiguous_header",
                f"row {rows[at].number} holds only numbers. If they are data, leave out header_row=.",
            )
    for row in table.data[-5:]:
        if isinstance(row.cells[0], str) and _SUMMARY.fullmatch(row.cells[0]):
            raise ValueError(f"row {row.number} ({row.cells[0]!r}) seems to sum up the others. Delete or rename it.")
    return table


def _find_names_above(rows: list[Row], at: int, width: int) -> int:
    """A row with gaps or repeats just below a whole row of names holds their units, however these are spelt."""

    def is_whole(row: Row) -> bool:
        return len(row.cells) == len({*row.cells} - {""}) == width and not holds_numbers(row) and not _is_comment(row)

    if all(rows[at].cells) and len({*rows[at].cells}) == len(rows[at].cells):
        return at
    adjacent = (
        index for index in (at - 2, at - 1) if index >= 0 and rows[at].number - rows[index].number == at - index
    )
    return next((index for index in adjacent if is_whole(rows[index])), at)


def _is_rival(above: Row, header: Row, width: int) -> bool:
    return above.number == header.number - 1 and len(above.cells) == width and not _is_comment(above)


def read_below_header(rows: list[Row], at: int, separator: str | None) -> Table:
    """The table whose names are in `rows[at]`, without its comments and its row of units."""
    table = Table([as_text(cell) for cell in rows[at].cells], rows[at + 1 :], [], separator)
    if table.data and _describes_columns(table.data[0], rows[at]):
        table.skipped += skip([table.data.pop(0)], "units or formats", known=True)
    _drop_comments(table)
    if table.data and _is_units(table.data[0]) and not _could_be_data(table.data[0], table.data[1:_SEEN]):
        units = table.data.pop(0)
        table.skipped += skip([units], "units")
        may_be_a_title = units.number > rows[at].number + 1 or rows[at].text.startswith(("#", "% "))
        if may_be_a_title and all(re.fullmatch("[A-Za-z]", cell) for cell in units.cells):
            table.add_warning(
                "ambiguous_header", f"row {units.number} is taken as units. If it has the names, give header_row=."
            )
        table.text_columns = frozenset(index for index, cell in enumerate(units.cells) if cell == "Text")
    if separator == "\t":
        _merge_tabs(table)
    return table


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return isinstance(first, str) and first.startswith("#") and not re.fullmatch(r"#[A-Z][A-Z/0]+[!?]|#N/?[A-Z]", first)


def _drop_comments(table: Table) -> None:
    """In a column of labels, `#4` is a label. Among numbers, it is a row that was commented out."""
    marked = [row for row in table.data if _is_comment(row)]
    if not marked:
        return
    others = [row for row in table.data if not _is_comment(row)]
    fitting = [row for row in marked if row.cells[0] != "#" and any(map(is_value, row.cells[1:]))]
    measured = [row.cells[0] for row in others if holds_numbers(row)]
    labels = [row for row in fitting if not measured or re.match(r"#(\S| \d)", row.cells[0])]
    if measured and all(map(is_value, measured)):
        are_sizes = all(as_text(cell).isdigit() for cell in measured) and len(labels) > len(measured)
        labels = labels if are_sizes and all(row.cells[0][1:].isdigit() for row in labels) else []
    if measured and (worded := [row for row in labels if not re.match(r"# ?\d", row.cells[0])]):
        first = worded[0]
        table.add_warning(
            "comment_read_as_data",
            f"row {first.number} ({first.cells[0]!r}) is read as data. If it is a comment, delete it.",
        )
    kept = {row.number for row in (*others, *labels)}
    table.skipped += skip((row for row in marked if row.number not in kept), "a comment")
    table.data = [row for row in table.data if row.number in kept]


def _is_units(row: Row) -> bool:
    """Half the cells are known units, and the rest are words, which may be units too."""
    known = [isinstance(cell, str) and bool(UNIT.fullmatch(cell)) for cell in row.cells]
    others = [cell for cell, is_known in zip(row.cells, known, strict=True) if not is_known]
    has_numbers = any(is_value(cell) or MISSING.fullmatch(cell) for cell in others)
    return len(others) <= len(known) / 2 and not has_numbers and not (set(row.cells) - {*others} <= {"1", ""})


def _describes_columns(row: Row, header: Row) -> bool:
    """Units in a comment below names in a comment, as NOAA has them; or the field formats of an RDB file (USGS)."""
    if _is_comment(row):
        cells = _strip_comment_mark(row).cells
        return (
            _is_comment(header)
            and len(cells) == len(_strip_comment_mark(header).cells)
            and _is_units(_strip_comment_mark(row))
        )
    return len(row.cells) == len(header.cells) > 1 and all(_RDB_FORMAT.fullmatch(as_text(cell)) for cell in row.cells)


def _could_be_data(row: Row, below: Sequence[Row]) -> bool:
    """`N, 1, 1` and `A, -, -` are spelt like units, but have no unit above a column of numbers."""
    if any(_SAYS_UNITS.fullmatch(cell) for cell in row.cells):
        return False
    numeric = {index for each in below for index, cell in enumerate(each.cells) if is_value(cell)}
    words = {index for index, cell in enumerate(row.cells) if cell not in ("", "-", "1")}
    if any(UNIT.fullmatch(row.cells[index]) for index in (words & numeric if below else words - {0})):
        return False
    return bool(words - numeric) or ("1" in row.cells and row.cells[0] != "-")


def _merge_tabs(table: Table) -> None:
    """Tabs were doubled to line columns up if every row then has one value for each name."""

    def merged(cells: list[str]) -> list[str]:
        return cells[:1] + [cell for cell in cells[1:] if cell]

    names = merged(table.names)
    cells = [merged(row.cells) for row in table.data]
    fits = all(len(each) == len(names) and bool(each[0]) == bool(names[0]) for each in cells)
    if fits and any("" in each[1:] for each in (table.names, *(row.cells for row in table.data))):
        table.names, table.merges_tabs = names, True
        table.data = [row._replace(cells=each, size=len(each)) for row, each in zip(table.data, cells, strict=True)]


def _find_header(rows: list[Row], width: int, separator: str | None, request: Request) -> int | None:
    """The first full row without numbers that data follow, directly or after a row of units."""
    if request.header_row is not None:
        numbers = [row.number for row in rows]
        if request.header_row not in numbers:
            raise ValueError(f"row {request.header_row}, given as header_row, is empty or absent.")
        return numbers.index(request.header_row)
    fewest = width
    if "\t\t" in rows[-1].text:  # the rows may be padded with tabs that the names lack
        fewest = find_modal_width([row._replace(cells=[*filter(as_text, row.cells)]) for row in rows[-_SEEN:]])

    def is_words(row: Row) -> bool:
        cells = _strip_comment_mark(row).cells
        has_numbers = any(is_value(cell) or (cell != "-" and MISSING.fullmatch(cell)) for cell in cells)
        return len(row.cells) >= fewest and not has_numbers

    kept = [row for row in rows if not _is_remark(row, width, separator, rows[-1])]
    for at, row in enumerate(kept):
        if is_words(row):
            below = kept[at + 1 : at + 4]
            has_units = len(below) > 1 and (_is_units(below[0]) or _describes_columns(below[0], row))
            first = below[1:2] if has_units else below[:1]
            if first and not is_words(first[0]) and any(len(each.cells) >= width for each in below):
                return rows.index(row)
        elif len(row.cells) >= width and not _is_comment(row):
            is_data = holds_numbers(row) if request.names else width > 1 and all(map(looks_numeric, row.cells))
            if is_data:
                break
    return None


def _strip_comment_mark(row: Row) -> Row:
    if not _is_comment(row) and not row.text.startswith("% "):
        return row
    first = row.cells[0][1:].strip()
    return row._replace(cells=[first, *row.cells[1:]] if first else row.cells[1:])


def _is_remark(row: Row, width: int, separator: str | None, last: Row) -> bool:
    """A comment that is not as wide as the table, so that it holds neither names nor data."""
    bare = _strip_comment_mark(row)
    if bare is row:
        return False
    if separator != " ":
        return len(row.cells) < width
    names_a_counter = row.cells[0] == "#" and len(row.cells) == width and as_text(last.cells[0]).isdigit()
    return not (
        len(bare.cells) == width or names_a_counter or split_spaced_names(row.text.lstrip("#% "), max(width, 2))
    )


def _read_names(header: Row, table: Table, request: Request) -> list[str]:
    names = table.names
    if not table.data:
        return names
    width = find_modal_width(table.data)
    if request.names and table.separator == " ":
        return generate_names(width)
    if table.separator == " " and len(names) - (names[0] == "#") > width:
        return split_spaced_names(header.text.lstrip("# "), width) or names
    if names[0] == "#" and len(names) == width + 1 and _hash_marks_a_comment(header, table, request):
        names = names[1:]
    return [names[0].removeprefix("#").strip() or names[0], *names[1:]]


def _hash_marks_a_comment(header: Row, table: Table, request: Request) -> bool:
    """Or else `#` names the column of design numbers, as in optiSLang, and the last column is empty."""
    if table.separator == " ":
        return True
    if table.separator and any(row.size >= header.size for row in table.data):
        return False
    if not request.names and all(as_text(row.cells[0]).isdigit() for row in table.data):
        if table.separator is None:
            return False
        raise ValueError(
            f"row {header.number} has one name too many: '#' may mark a comment or name the first column. Give names=."
        )
    return True


def _read_without_header(rows: list[Row], width: int, separator: str | None, request: Request) -> Table:
    """With no `names`, only bare numbers will do: a title or a label might be a row of names that went unseen."""

    def starts_data(row: Row) -> bool:
        if _is_comment(row) and not (request.names and re.match(r"#\d", row.cells[0])):
            return False
        is_full = len(row.cells) >= width or all(map(is_value, row.cells))
        return not request.names or (is_full and holds_numbers(row))

    start = next((at for at, row in enumerate(rows) if starts_data(row)), None)
    if start is None or not (request.names or all(is_value(cell) for cell in rows[start].cells if cell != "")):
        raise ValueError(
            "it needs a row of column names with rows of numbers below. If it has one, give header_row=. "
            "If it has none, give names=."
        )
    table = Table([], rows[start:], skip(rows[:start], "above the data"), separator)
    _drop_comments(table)
    is_open = separator == "," and not request.decimal and not request.names
    if is_open and all(_ONE_NUMBER.fullmatch(row.text.strip()) for row in table.data):
        raise ValueError("its commas may be decimal marks or may separate two columns. Give decimal=',' or '.'.")
    used = {index for row in table.data for index, cell in enumerate(row.cells) if cell != ""}
    table.names = [name if index in used else "" for index, name in enumerate(generate_names(width))]
    return table
