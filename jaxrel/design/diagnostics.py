"""Selecting warnings, and merging those of several results into one list."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.design.quantity import Quantity
from jaxrel.design_point.form.method import SIGN_HINT
from jaxrel.engine.messages import format_names
from jaxrel.inputs.distributions.base import format_value
from jaxrel.results.base import Result
from jaxrel.results.diagnostics import Diagnostic, exclude_codes


def select_warnings(**candidates: tuple[Any, str]) -> list[str]:
    """Return the warnings whose condition holds. Each keyword is a code, and its value is (condition, text)."""
    return [Diagnostic(code, text) for code, (condition, text) in candidates.items() if condition]


def _get_code(warning: str) -> str:
    return getattr(warning, "code", warning)


def merge_warnings_by_case(results: Mapping[str, Result], prefix: str) -> list[str]:
    """Return each warning once. Unless every result has it, it starts with `prefix` and the names of those that do."""
    cases = collections.defaultdict(list)
    for name, result in results.items():
        for warning in dict.fromkeys(result.warnings):
            cases[warning].append(name)
    return [
        text if len(names) == len(results) else Diagnostic(_get_code(text), f"{prefix} {format_names(names)}: {text}")
        for text, names in cases.items()
    ]


def _group_by_code(warnings: Iterable[Iterable[str]]) -> list[dict[int, str]]:
    """Return, for each code, its text in each list that has it. The hint on the sign of g is left out."""
    groups: dict[tuple[str, int], dict[int, str]] = collections.defaultdict(dict)
    for row, texts in enumerate(warnings):
        counts = collections.Counter[str]()  # one list may have a code twice, as for two variables
        for text in exclude_codes(dict.fromkeys(texts), SIGN_HINT.code):
            counts[code := _get_code(text)] += 1
            groups[code, counts[code]][row] = text
    return list(groups.values())


def deduplicate_warnings(warnings: Iterable[Iterable[str]]) -> list[str]:
    """Return the first text of each code in these lists."""
    return [next(iter(group.values())) for group in _group_by_code(warnings)]


def merge_warnings_by_value(
    warnings: Sequence[Iterable[str]], quantity: Quantity, values: np.ndarray
) -> tuple[str, ...]:
    """Return one warning for each code. Unless all `values` have the same text, it lists those that have the code."""
    general, specific = [], []
    for group in _group_by_code(warnings):
        (first, *rest), text = group, next(iter(group.values()))
        if len(group) == len(values) and len(set(group.values())) == 1:
            general.append(text)
            continue
        suffix = f" Likewise at {format_value(values[rest])}." if rest else ""
        specific.append(
            Diagnostic(_get_code(text), f"At {quantity.name} = {format_value(values[first])}: {text}{suffix}")
        )
    return *quantity.warnings, *general, *specific
