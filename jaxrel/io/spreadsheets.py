"""Keeping users' text from being run as a formula when a spreadsheet opens a file."""

from typing import Any


def escape_formula(value: Any) -> Any:
    """Prefix an apostrophe, which makes a cell text, to a string that a spreadsheet would evaluate."""
    if not isinstance(value, str) or not value.strip():
        return value
    is_formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@", "{="))
    return f"'{value}" if is_formula else value
