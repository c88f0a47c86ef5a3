"""Matching names under Python's normalisation of identifiers.

Python rewrites the names in source code to Unicode's form NFKC, so that the micro sign becomes Greek mu, but leaves
strings alone. A problem keeps each name as it was typed in `variables` or `parameters`, and matches others to it.
"""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any


def _normalize_name(name: Any) -> Any:
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name


def normalize_names(names: Iterable[Any], known: Iterable[Any]) -> list[Any]:
    """Return each name as it is spelled in `known`, or unchanged if it is absent."""
    spellings = {_normalize_name(name): name for name in known}
    return [spellings.get(_normalize_name(name), name) for name in names]


def normalize_keys(values: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    values = dict(values)
    check_distinct_names(values)
    return dict(zip(normalize_names(values, known), values.values(), strict=True))


def check_distinct_names(names: Iterable[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (duplicate := seen.setdefault(_normalize_name(name), name)) != name:
            raise ValueError(
                f"{duplicate!r} and {name!r} ({duplicate!a} and {name!a}) are one name to Python, so a function "
                "cannot tell them apart. Rename one."
            )
