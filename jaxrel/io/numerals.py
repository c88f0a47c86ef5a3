"""Numbers in a table's cells, where a point or a comma may be the decimal mark or may group thousands."""

import re
from collections.abc import Iterable
from typing import Any

from jaxrel.io.text import MISSING, parse_number

_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TOUCHING = re.compile(r"(?<=[\d.])(?=[-+]\d*[.,])")
_DASHES = ("\u2010", "\u2011", "\u2012", "\u2014", "\ufe63")  # a minus before a number, though not in a name
_GROUPING = {".": re.compile("[ '\u2019,]"), ",": re.compile("[ '\u2019.]")}
_GROUPED = {
    mark: re.compile(rf"([-+]?[1-9]\d{{0,2}}(?:{grouping.pattern}\d{{3}})+)({re.escape(mark)}\d*)?")
    for mark, grouping in _GROUPING.items()
}


def normalize_numeral(text: str, decimal: str) -> str | None:
    """The numeral with a decimal point and no grouping; None if `text` is no number under this `decimal` mark."""
    if text.startswith(_DASHES):
        text = "-" + text[1:]
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = _GROUPING[decimal].sub("", grouped[1]) + (grouped[2] or "")
    numeral = text.replace(decimal, ".")
    return None if (decimal == "," and "." in text) or parse_number(numeral) is None else numeral


def split_touching(text: str) -> str:
    """Separate fixed-width fields that have only a sign between them."""
    return _TOUCHING.sub(" ", text)


def looks_numeric(cell: Any) -> bool:
    return isinstance(cell, float) or any(normalize_numeral(cell, mark) for mark in ".,")


def vote_on_decimal_mark(cells: Iterable[Any], separator: str | None) -> str | None:
    """The mark that the unambiguous cells show; "both" where they disagree; None where none shows one."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    shown = {
        mark
        for mark, other in (".,", ",.")
        if any(normalize_numeral(text, mark) and not normalize_numeral(text, other) for text in texts)
    }
    if shown:
        return shown.pop() if len(shown) == 1 else "both"
    # Files with semicolons come from places where a point may group thousands.
    return "." if separator != ";" and not any("," in text for text in texts) else None


def may_group_thousands(column: Iterable[Any]) -> bool:
    """Whether a column is like 950, 1.250: no format prints both the bare integer and the zero as a decimal."""
    texts = {cell for cell in column if isinstance(cell, str)}
    marked = {text for text in texts if not re.fullmatch(r"[-+]?\d{1,3}", text)}
    has_integers = any(len(text) > 1 for text in texts - marked)
    return has_integers and all(map(_EITHER_WAY.fullmatch, marked)) and any(text.endswith("0") for text in marked)


def read_numeral(cell: Any, decimal: str | None) -> float:
    if isinstance(cell, float):
        return cell
    if not cell or MISSING.fullmatch(cell):
        raise ValueError(f"the value is missing{f' ({cell})' if cell else ''}. Fill it in or delete the row.")
    if decimal is None and _EITHER_WAY.fullmatch(cell):
        raise ValueError(f"{cell!r} is ambiguous: its mark may be decimal or group thousands. Give decimal='.' or ','.")
    if decimal == "both" and "," in cell:
        raise ValueError(
            f"{cell!r} has a comma, but other cells have a decimal point. Use one decimal mark throughout."
        )
    value = parse_number(normalize_numeral(cell, "," if decimal == "," else ".") or "")
    if value is None:
        raise ValueError(f"{cell[:40]!r} is not a number.")
    return value
