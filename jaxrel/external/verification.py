"""Testing with at most three fresh calls whether stored values of g are those of the present function."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.external.outputs import Shapes, split_columns

MAX_CALLS = 3
SCALE_VALUE_COUNT = 64
_TOLERANCE = 1e-5  # of g's scale: float32, or an iterative solver on another machine
_ROUNDING = 1e-12  # of g's scale: another order of summation
_NOISE_FACTOR = 10  # Student's t for 99 %, with the two degrees of freedom of three calls
_MAX_CANDIDATES = 1024  # for the most distant point


class Verdict(NamedTuple):
    """At most one of the messages is set."""

    difference: str | None = None  # why the stored values are another model's
    warning: str | None = None  # why they are neither confirmed nor contradicted
    is_exact: bool = False  # every fresh call reproduced its value to rounding


def select_test_indices(rows: np.ndarray, g: np.ndarray, groups: Sequence[np.ndarray] = ()) -> list[int]:
    """Up to three defined points at which a change is most likely to show and to matter.

    They are the safe point nearest to g = 0, which is never a clipped value; the lowest g, often of another mode; and
    the point farthest from both. `groups` are arrays of indices, from which the points are taken in turn.
    """
    selected: list[int] = []
    groups = groups or [np.flatnonzero(~np.isnan(g))]
    for step in range(MAX_CALLS):
        candidates = groups[step % len(groups)]
        for index in selected:
            candidates = candidates[candidates != index]
        if not len(candidates):
            continue
        if step < 2:
            values = g[candidates]
            scores = values if step else np.where(values > 0, values, np.inf)
        else:
            candidates = candidates[:: math.ceil(len(candidates) / _MAX_CANDIDATES)]
            spread = np.ptp(rows[[*candidates, *selected]], axis=0)
            offsets = (rows[candidates, None] - rows[selected]) / np.where(spread > 0, spread, 1)
            scores = -(offsets**2).sum(axis=2).min(axis=1, initial=np.inf)
        selected.append(int(candidates[scores.argmin()]))
    return selected


def estimate_scale(g: np.ndarray) -> float:
    """A typical size of g, from its first values, since later ones crowd around 0. A collapse may be given as -1e30."""
    finite = g[np.isfinite(g)][:SCALE_VALUE_COUNT]
    quartiles = [np.quantile(each, 0.75, method="lower") for each in (abs(finite), finite[finite > 0]) if len(each)]
    return float(min(quartiles, default=0))


def estimate_output_scales(values: np.ndarray, shapes: Shapes) -> np.ndarray:
    """A scale for each column. The elements of an array share one, since some may be zero but for rounding."""
    arrays = (each.reshape(len(each), -1 if len(each) else 1) for each in split_columns(values, shapes).values())
    scales = [estimate_scale(each[:, 0] if each.shape[1] == 1 else abs(each).max(axis=1)) for each in arrays]
    return np.repeat(scales, [math.prod(shape) for shape in shapes.values()])


def verify_values(stored: Any, scale: Any, call: Callable[[int, int], Any], labels: Sequence[str] = ("",)) -> Verdict:
    """`call(index, attempt)` gives a fresh row of values, or NaN, at the point of `stored[index]`.

    The remaining calls repeat a point that disagrees, which tells a change from noise or from a chance crash.
    """
    stored = np.reshape(stored, (-1, len(labels)))
    index, is_exact = 0, True
    mismatches: list[np.ndarray] = []

    def compare_values(fresh: np.ndarray, tolerance: float) -> np.ndarray:
        return np.isclose(fresh, stored[index], tolerance, tolerance * scale, equal_nan=True)

    for _ in range(MAX_CALLS):
        if index == len(stored):
            break
        fresh = np.broadcast_to(call(index, len(mismatches)), len(labels))
        if compare_values(fresh, _TOLERANCE).all():
            is_exact &= bool(compare_values(fresh, _ROUNDING).all())
            index, mismatches = index + 1, []
        else:
            mismatches.append(fresh)
    if not mismatches:
        return Verdict(is_exact=is_exact)
    defined = np.array([each for each in mismatches if not np.isnan(each).all()])
    if not len(defined):
        message = f"a call that gave {labels[0] or 'g'} = {stored[index, 0]:.9g} has failed"
        return Verdict(difference=message) if len(mismatches) > 1 else Verdict(warning=message)
    columns = np.flatnonzero(~compare_values(defined[0], _TOLERANCE))
    if len(defined) > 1 and np.isfinite(defined[:, columns]).all():
        thresholds = _NOISE_FACTOR * np.std(defined[:, columns], axis=0, ddof=1) * math.sqrt(1 + 1 / len(defined))
        is_noise = abs(np.mean(defined[:, columns], axis=0) - stored[index, columns]) <= thresholds
        # Among many noisy values a few exceed their threshold by chance. A change moves a value that is not noisy.
        if thresholds.all() and is_noise.mean() > 0.5:
            name = labels[columns[0]] or "g"
            return Verdict(
                warning=f"{name} is noisy, so a change of less than {thresholds[0]:.2g} in it cannot be detected"
            )
        columns = columns[~is_noise]
    name, old, new = labels[columns[0]] or "g", stored[index, columns[0]], defined[0, columns[0]]
    return Verdict(difference=f"a call that gave {name} = {old:.9g} gives {new:.9g}")
