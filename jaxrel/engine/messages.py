"""Parts of error messages."""

import difflib
from collections.abc import Collection
from typing import Any


def suggest_name(name: object, known: Collection[Any], cutoff: float = 0.6) -> str:
    """Return " Did you mean ...?" with the closest of `known`, or an empty string."""
    by_folded = {str(each).casefold(): each for each in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=cutoff)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def format_names(names: Collection[Any]) -> str:
    shown = [repr(name) for name in list(names)[:12]]
    return ", ".join(shown) + (", ..." if len(names) > len(shown) else "") if names else "none"
