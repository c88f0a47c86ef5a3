"""Catching a vectorised function that mixes its samples, as `np.max([a, b])` does without `axis=0`.

Only a trial can tell, and it repeats calls. So it is skipped if the source shows no reduction over every axis.
"""

import ast
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.external.calls import Outcome
from jaxrel.external.source_code import SourceCode

TRIAL_ROWS = 4  # each is paid for three times over; fewer may happen to hide the mixing
_REDUCTIONS = {
    *("sum", "prod", "mean", "average", "median", "std", "var", "max", "min", "amax", "amin", "norm", "cumsum"),
    *("nansum", "nanmean", "nanmax", "nanmin", "ptp", "quantile", "percentile", "sort", "any", "all", "logsumexp"),
}
_ROUNDING = 1e-4  # of the largest |g|: float32, or another order of summing
_DISTINCT = 1e-3  # relative; the points of a finite difference are too alike to show mixing


def may_mix(function: Callable[..., Any]) -> bool:
    """False if all of its source is known, and names no reduction without an `axis=` keyword."""
    source = SourceCode(function)
    if source.unreadable or source.libraries - {"numpy", "scipy", *sys.stdlib_module_names}:
        return True
    unmatched_count = 0
    for node in (node for tree in source.nodes for node in ast.walk(tree)):
        if isinstance(node, ast.Attribute | ast.Name):
            unmatched_count += (node.attr if isinstance(node, ast.Attribute) else node.id) in _REDUCTIONS
        elif isinstance(node, ast.Call) and any(keyword.arg == "axis" for keyword in node.keywords):
            unmatched_count -= getattr(node.func, "attr", getattr(node.func, "id", None)) in _REDUCTIONS
    return unmatched_count > 0


def can_show_mixing(rows: np.ndarray) -> bool:
    return bool((np.ptp(rows, axis=0) > _DISTINCT * abs(rows).max(axis=0)).any())


def check_mixing(rows: np.ndarray, evaluate: Callable[[list[np.ndarray]], list[Outcome]]) -> None:
    """Evaluate the rows together, singly, and together again. The repetition distinguishes mixing from noise."""
    first, *singles, last = (outcome.values for outcome in evaluate([rows, *rows[:, None], rows]))
    if first is None or last is None or not np.array_equal(first, last, equal_nan=True):
        return
    alone = np.array([np.full(first.shape[1], np.nan) if each is None else each[0] for each in singles])
    is_finite = np.isfinite(first) & np.isfinite(alone)
    together, alone = np.where(is_finite, first, 0), np.where(is_finite, alone, 0)
    excess = abs(together - alone) - _ROUNDING * abs(alone).max(axis=0)
    if excess.flat[index := excess.argmax()] > 0:
        raise ValueError(
            f"With vectorized=True the function mixes its samples: one gives {alone.flat[index]:.6g} "
            f"alone and {together.flat[index]:.6g} in a batch. Give each sum, mean, max or min its axis, "
            "such as np.max([a, b], axis=0) or q.sum(axis=1)."
        )
