"""The user's cost, and its gradient."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxrel.design.optimization.space import DesignSpace
from jaxrel.engine import routes
from jaxrel.engine.kernels.derivatives import build_value_and_gradient
from jaxrel.engine.tracing.named_function import NamedFunction, call_by_name
from jaxrel.engine.tracing.signatures import match_names
from jaxrel.inputs.distributions.base import format_value
from jaxrel.model.checks import convert_to_scalar
from jaxrel.model.problem import Problem

_LABEL = "the cost"
_STEP = 1e-5  # in y: about where rounding and truncation balance
_TRACE_TOLERANCE = 1e-9  # relative: the rounding between a function and its trace


class CostFunction:
    """Values come from the function itself. Gradients are exact if it can be traced, and differences if not."""

    def __init__(self, function: Callable[..., Any], problems: Mapping[Any, Problem], space: DesignSpace) -> None:
        self._function, self._space = function, space
        known = {name: value for each in problems.values() for name, value in each.parameters.items()}
        self._names = match_names(function, known, _LABEL)[0]
        if not space.get_mask(self._names).any():
            raise ValueError("The cost takes none of the parameters in bounds. Arguments are matched by name.")
        self._fixed = {name: known[name] for name in self._names if name not in space.bounds}
        for name, value in self._fixed.items():
            if not all(np.array_equal(each.parameters.get(name, value), value) for each in problems.values()):
                raise ValueError(f"The cost takes {name!r}, to which the problems give different values. Rename one.")
        self._traced, given = None, self._get_arguments(space.start)
        with contextlib.suppress(TypeError, ValueError):  # an error of the function itself recurs when it is called
            shapes = {name: np.shape(value) for name, value in given.items()}
            self._traced = NamedFunction(function, shapes, jax.tree.map(np.asarray, given), _LABEL, convert_to_scalar)
        self._with_gradient = self._traced and build_value_and_gradient(lambda values: self._traced(float, values))  # type: ignore[misc]
        self(space.start)

    def _get_arguments(self, y: np.ndarray) -> dict[str, Any]:
        values = self._fixed | self._space.get_values(y)
        return {name: values[name] for name in self._names}

    def __call__(self, y: np.ndarray) -> float:
        given = self._get_arguments(y)
        with jax.enable_x64(True):
            value = self._traced.call_at(given) if self._traced else call_by_name(self._function, given, _LABEL)
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"The cost must return one number, not {value!r}. Sum the parts of an array.")
        if not np.isfinite(cost := float(np.asarray(value).item())):
            where = ", ".join(f"{name} = {format_value(each)}" for name, each in given.items())
            raise ValueError(f"The cost is {cost} at {where}. Narrow the bounds to where it is a finite number.")
        return cost

    def compute_gradient(self, y: np.ndarray) -> np.ndarray:
        if self._with_gradient:
            value, by_name = routes.evaluate(self._with_gradient, self._get_arguments(y))
            slopes = self._space.convert_slopes(y, by_name)
            if np.isfinite(slopes).all() and np.isclose(value, self(y), rtol=_TRACE_TOLERANCE, atol=0):
                return slopes
        return self._space.compute_differences(self, y, _STEP, self._space.get_mask(self._names))
