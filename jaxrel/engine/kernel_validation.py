"""Validation of compiled kernels: the first values of each are compared with the interpreter's.

Rounding, and a g that is noisy or ill-conditioned, must not fail the check. So the interpreter also evaluates each
point with a small perturbation, and a compiled value may lie anywhere near the range of those values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel.engine.tracing.cost import Cost
from jaxrel.results.diagnostics import Diagnostic

FAULT = Diagnostic(
    "kernel_validation_failed",
    "Compiled code gave other values of g than a plain evaluation did, which points to a fault in this version of "
    "JAX. This result is from the plain evaluation, which is slower. Try another version of JAX.",
)


class _Settings(NamedTuple):
    operations: int = 4 * 10**6  # spent on one check: more points detect rarer faults, but must not add to the wait
    min_points: int = 8
    max_points: int = 256
    perturbation: float = 1e-5  # in standard deviations: well above the error of float32 draws, well below a fault's
    widening: float = 20.0  # of the reference values' range, so that a further noisy value almost never lies outside
    rounding: float = 1e-7  # of the values' typical size


_SETTINGS = _Settings()


def get_check_point_count(cost: Cost) -> int:
    affordable = _SETTINGS.operations // max(cost.operations, 1)
    return int(np.clip(affordable, _SETTINGS.min_points, _SETTINGS.max_points))


def draw_check_points(count: int, dimension: int) -> np.ndarray:
    """With standard deviations from 1 to 3, so that some lie in the tails, and where g is undefined."""
    return np.linspace(1, 3, count)[:, None] * np.random.default_rng(0).standard_normal((count, dimension))


class ExpectedValues:
    """The interval for each compiled value, given `evaluate`, which maps rows of points to rows of values."""

    def __init__(self, evaluate: Callable[..., np.ndarray], points: np.ndarray, dtype: str = "float64") -> None:
        step = _SETTINGS.perturbation * np.random.default_rng(1).standard_normal(points.shape)
        nearby = np.concatenate([points, points + step, points - step])
        references = np.concatenate([np.split(evaluate(nearby.astype(each)), 3) for each in {"float64", dtype}])
        self._undefined, self._defined = np.isnan(references).all(axis=0), np.isfinite(references).all(axis=0)
        references = np.where(self._defined, references, 0)
        ranges, sizes = np.ptp(references, axis=0), abs(references).max(axis=0)
        typical_range, typical_size = (np.median(each[self._defined]) if self._defined.any() else 0
                                       for each in (ranges, sizes))  # fmt: skip
        rounding = max(_SETTINGS.rounding, _SETTINGS.widening * float(np.finfo(dtype).eps))
        tolerance = _SETTINGS.widening * np.maximum(ranges, typical_range) + rounding * (sizes + typical_size)
        tolerance, self._dtype = tolerance + _SETTINGS.widening * float(np.finfo(dtype).tiny), np.dtype(dtype)
        self._low = np.where(self._defined, references.min(axis=0) - tolerance, -np.inf)
        self._high = np.where(self._defined, references.max(axis=0) + tolerance, np.inf)

    def admits(self, values: np.ndarray) -> bool:
        inside = (self._low <= values) & (values <= self._high)
        return bool(inside[self._defined].all() and np.isnan(values[self._undefined]).all())

    def admits_counts(self, count: Callable[[float], tuple[int, int]]) -> bool:
        """For a kernel that only counts: `count(level)` is how many of the values are <= level, and how many NaN."""
        ends = np.sort(np.concatenate([self._low[self._defined], self._high[self._defined]]))
        for level in [0.0, *ends[np.linspace(0, len(ends) - 1, 8 * bool(len(ends))).astype(int)]]:
            with np.errstate(over="ignore"):
                level = float(self._dtype.type(level))
            below, undefined = count(level)
            if not (self._high <= level).sum() <= below <= (self._low <= level)[~self._undefined].sum():
                return False
            if not self._undefined.sum() <= undefined <= (~self._defined).sum():
                return False
        return True
