"""Recognising a problem in another process, on another machine or in a later release.

A fingerprint records what a problem does at fixed points, and is compared with a tolerance. Checkpoints store it, so
the points and the meaning of each field must never change.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel.engine.kernels.threefry import threefry
from jaxrel.engine.messages import format_names
from jaxrel.external.verification import estimate_scale, select_test_indices, verify_values
from jaxrel.inputs.distributions.stepped import has_steps
from jaxrel.model.problem import Problem

_POINTS = 512
_FEW_POINTS = 8  # these serve the variables, and a black box, whose calls are expensive
_MAX_COORDINATES = 2**23  # of all points together: a large field takes only the first points
_MAX_DISTANCE = 8.0  # standard deviations
_MAX_NUMBERS = 256  # kept of one array
_PERTURBATION = 1e-6  # in standard deviations: a change in g that so small a move explains is put down to rounding
_REPEAT_OFFSET = 1e-9  # in standard deviations: makes a repeated call a new point, which no cache holds


class Fingerprint:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._evaluator = problem, problem.model.build_evaluator()
        self._has_spare_calls = problem.model.limit_state.budget.has_spare_calls
        count = int(np.clip(_MAX_COORDINATES // problem.dimension, _FEW_POINTS, _POINTS))
        self._points = _build_test_points(count if self._has_spare_calls else _FEW_POINTS, problem.dimension)
        self._variables = problem.model.to_physical(self._points[:_FEW_POINTS])
        self.warning: str | None = None  # set by `difference` if it could neither confirm nor contradict a costly g

    @functools.cached_property
    def _g(self) -> np.ndarray:
        return self._evaluator.evaluate(self._points)

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return self._inputs | {"g": _encode_numbers(self._g)}

    @functools.cached_property
    def _inputs(self) -> dict[str, Any]:
        return {
            "variables": [_build_entry(name, x.shape[1:], x) for name, x in self._variables.items()],
            "parameters": [_build_entry(name, np.shape(x), x) for name, x in sorted(self._problem.parameters.items())],
        } | ({"steps": steps} if (steps := _describe_steps(self._problem)) else {})

    def difference(self, record: Mapping[str, Any]) -> str | None:
        """The first way in which the recorded problem is another, in words."""
        for kind in ("variables", "parameters"):
            stored, current = ([_format_label(entry) for entry in each[kind]] for each in (record, self._inputs))
            if stored != current:
                return f"its {kind} are {format_names(stored)}, not {format_names(current)}"
        for stored, current in zip(record["parameters"], self._inputs["parameters"], strict=True):
            old, new = _decode_numbers(stored["values"]), _decode_numbers(current["values"])
            if _find_mismatches(old, new, 1e-9 * abs(new) + 1e-14 * _find_magnitude(new)).any():
                return f"the parameter {current['name']!r} differs"
        for stored, (name, x) in zip(record["variables"], self._variables.items(), strict=True):
            with np.errstate(invalid="ignore"):
                tolerance = 1e-10 * abs(x) + _PERTURBATION * np.nan_to_num(abs(x - np.median(x, axis=0)), posinf=0)
            if _find_mismatches(_decode_numbers(stored["values"]), _condense(x), _condense(tolerance)).any():
                return f"the distribution or the correlation of {name!r} differs"
        for name in record.get("steps", {}).keys() & self._inputs.get("steps", {}).keys():
            old, new = (_decode_numbers(each["steps"][name]) for each in (record, self._inputs))
            if len(old) != len(new) or _find_mismatches(old, new, 1e-9 * abs(new)).any():
                return f"the distribution of {name!r} differs"
        return self._compare_g(_decode_numbers(record["g"]))

    def _compare_g(self, old: np.ndarray) -> str | None:
        if not self._has_spare_calls:
            return self._verify_with_few_calls(old[: len(self._points)])
        old, new = old[: len(self._g)], self._g[: len(old)]
        differs = _find_mismatches(old, new, _PERTURBATION * abs(new))
        if differs.any():
            differs &= _find_mismatches(old, new, self._estimate_rounding()[: len(old)]) & self._is_steady[: len(old)]
        if not differs.any():
            return None
        at = np.argmax(differs)
        return f"g differs at {differs.sum()} of {len(old)} test points (at one it is {old[at]:.9g}, not {new[at]:.9g})"

    def _verify_with_few_calls(self, old: np.ndarray) -> str | None:
        indices = select_test_indices(self._points, old)

        def call(index: int, attempt: int) -> float:
            return self._evaluator.evaluate(self._points[[indices[index]]] + attempt * _REPEAT_OFFSET)[0]

        if not indices and len(old) and not math.isnan(call_result := self._evaluator.evaluate(self._points[:1])[0]):
            return f"g differs: it was undefined at every test point, and is {call_result:.9g} at one"
        verdict = verify_values(old[indices].tolist(), estimate_scale(old), call)
        self.warning = verdict.warning
        return verdict.difference and f"g differs: {verdict.difference}"

    @functools.cached_property
    def _perturbed_g(self) -> np.ndarray:
        """g at a small offset from each point, both ways along two directions."""
        steps = [_PERTURBATION * _draw_normals(len(self._points), self._problem.dimension, stream) for stream in (1, 2)]
        return np.stack([self._evaluator.evaluate(self._points + sign * step) for step in steps for sign in (1, -1)])

    def _estimate_rounding(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return abs(self._perturbed_g - self._g).max(axis=0)

    @property
    def _is_steady(self) -> np.ndarray:
        """False on the edge of where g is finite, which another machine may draw elsewhere."""
        return (np.isfinite(self._perturbed_g) == np.isfinite(self._g)).all(axis=0)


def _describe_steps(problem: Problem) -> dict[str, list[float | str]]:
    """Few points would fall where a weight has moved a step, or in a rare part. The moments show both."""
    stepped = {name: each for name, each in problem.model.joint.marginals.items() if has_steps(each)}
    return {
        name: _encode_numbers(_condense([np.hypot(each.mean, each.std), each.std])) for name, each in stepped.items()
    }


def _draw_normals(count: int, dimension: int, stream: int) -> np.ndarray:
    """From Threefry itself, because NumPy does not promise that its generators keep their streams."""
    counter = tuple(np.indices((count, dimension), np.uint32))
    words, _ = threefry(np.array([[[stream]], [[0]]], np.uint32), counter)
    return ndtri((words + 0.5) / 2**32)


def _build_test_points(count: int, dimension: int) -> np.ndarray:
    """Samples at 1, 2, 3 and 4 times the true scatter, so that in any direction some lie far out in the tail."""
    scales = 1 + np.arange(count) // 4 % 4
    return np.clip(scales[:, None] * _draw_normals(count, dimension, stream=0), -_MAX_DISTANCE, _MAX_DISTANCE)


def _condense(values: Any) -> np.ndarray:
    """A long array as weighted sums, which change when numbers change or trade places."""
    values = np.ravel(values)
    if len(values) <= _MAX_NUMBERS:
        return values
    laps, slots = np.divmod(np.arange(len(values)), _MAX_NUMBERS)
    return np.bincount(slots, values * (1 + laps / (laps[-1] + 1)))


def _build_entry(name: str, shape: tuple[int, ...], values: Any) -> dict[str, Any]:
    return {"name": name, "shape": list(shape), "values": _encode_numbers(_condense(values))}


def _format_label(entry: Mapping[str, Any]) -> str:
    return f"{entry['name']}{entry['shape'] or ''}"


def _encode_numbers(values: np.ndarray) -> list[float | str]:
    """JSON has no NaN or infinity, so they go as text."""
    return [each if np.isfinite(each) else str(each) for each in values.tolist()]


def _decode_numbers(plain: list[float | str]) -> np.ndarray:
    return np.array([float(each) for each in plain])


def _find_magnitude(values: np.ndarray) -> float:
    return float(abs(values[np.isfinite(values)]).max(initial=0))


def _find_mismatches(old: np.ndarray, new: np.ndarray, tolerance: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        close = np.isfinite(old) & np.isfinite(new) & (abs(old - new) <= tolerance)
    return ~(close | (old == new) | (np.isnan(old) & np.isnan(new)))
