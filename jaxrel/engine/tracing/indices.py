"""Indices outside their array, for which JAX would use the nearest element.

A constant one is refused. One that is computed from the function's inputs makes the sample undefined.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxrel.engine.tracing import jaxprs
from jaxrel.engine.tracing.monitoring import InvalidModelError

# The arithmetic with which JAX wraps a negative index.
_FOLDED: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda value: value,
}


def check_indices(closed: Any) -> None:
    known = {
        var: value for var, value in zip(closed.jaxpr.constvars, closed.consts, strict=True)
        if isinstance(value, np.ndarray)
    }  # fmt: skip
    for equation in closed.jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inputs: list[Any] = [var.val if isinstance(var, core.Literal) else known.get(var) for var in equation.invars]
        if name == "dynamic_slice":
            shape = equation.invars[0].aval.shape
            for index, size, taken in zip(inputs[1:], shape, params["slice_sizes"], strict=True):
                _check_bounds(index if taken == 1 else None, size)
        elif name == "gather" and inputs[1] is not None and params["mode"].name == "PROMISE_IN_BOUNDS":
            for column, axis in enumerate(params["dimension_numbers"].start_index_map):
                _check_bounds(inputs[1][..., column], equation.invars[0].aval.shape[axis])
        elif inputs and all(value is not None for value in inputs) and len(equation.outvars) == 1:
            (output,) = equation.outvars
            if getattr(output.aval.dtype, "kind", None) not in ("i", "u", "b"):
                continue
            if name in _FOLDED:
                known[output] = np.asarray(_FOLDED[name](*inputs), output.aval.dtype)
            elif name == "broadcast_in_dim" and np.size(inputs[0]) == output.aval.size:
                known[output] = np.reshape(inputs[0], output.aval.shape)


def _check_bounds(index: Any, size: int) -> None:
    if index is not None and np.size(index) and (np.min(index) < 0 or np.max(index) >= size):
        user_index = np.max(index) if np.max(index) >= size else np.min(index) - size
        raise InvalidModelError(f"Index {user_index} is out of bounds for an array of {size}. Indices start at 0.")


def find_computed_lookups(jaxpr: Any) -> set[int]:
    """Return the ids of the equations that read floats at an index that is computed from floats."""
    computed: set[int] = set()  # ids of integer and boolean variables
    lookups = set()
    for equation in jaxpr.eqns:
        kinds = [getattr(var.aval.dtype, "kind", "") for var in equation.invars]
        is_computed = [id(var) in computed for var in equation.invars]
        name = equation.primitive.name
        clamps = name == "dynamic_slice" or (name == "gather" and equation.params["mode"].name == "PROMISE_IN_BOUNDS")
        if clamps and kinds[0] == "f" and any(is_computed[1:]):
            lookups.add(id(equation))
        if any(is_computed) or "f" in kinds:
            computed.update(id(var) for var in equation.outvars if getattr(var.aval.dtype, "kind", "f") != "f")
    return lookups


def bind_lookup(equation: Any, array: Any, *indices: Any) -> list[Any]:
    """Return the result of such an equation, with NaN for an index that is out of bounds."""
    if equation.primitive.name == "gather":
        params = equation.params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": np.nan}
        return [equation.primitive.bind(array, *indices, **params)]
    (result,) = jaxprs.bind(equation, array, *indices)
    for index, size, length in zip(indices, array.shape, equation.params["slice_sizes"], strict=True):
        if length == 1:  # a longer slice is shifted into the array by design
            result = jnp.where((index < 0) | (index >= size), jnp.nan, result)
    return [result]
