"""One element of the vector that a function returns, without the work for the others.

The index is carried back through elementwise steps and matrix products. So a search for each of n components costs n
times one component, not n times all of them. The rest of the program is traced too, and dropped as unused.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.kernels.unrolled import ELEMENTWISE
from jaxrel.engine.tracing import jaxprs
from jaxrel.model.margins import evaluate_program

_MAX_DEPTH = 100  # equations to propagate an index through; it bounds the recursion
_MAX_CONCATENATED = 8  # operands of a concatenation to propagate into; each lengthens the program
_RESHAPES = ("reshape", "squeeze", "broadcast_in_dim")

Getter = Callable[[Any, int], jax.Array]  # (flat index, depth) -> that element


def compute_element(function: Callable[[], jax.Array], index: jax.Array) -> jax.Array:
    """`function()[index]`."""
    return _Program(jax.make_jaxpr(function)(), (), ()).get_output_element(0, index, 0)


class _Program:
    def __init__(self, program: Any, arguments: Sequence[Any], getters: Sequence[Getter]) -> None:
        self._jaxpr, self._get_value = jaxprs.unpack_program(program)[0], evaluate_program(program, {}, arguments)[0]
        self._getters = dict(zip(map(id, self._jaxpr.invars), getters, strict=True))
        self._producers = {
            id(var): (each, position) for each in self._jaxpr.eqns for position, var in enumerate(each.outvars)
        }
        self._cache: dict[tuple[int, int], Any] = {}

    def get_output_element(self, output_index: int, index: Any, depth: int) -> jax.Array:
        return self._get_element(self._jaxpr.outvars[output_index], index, depth)

    def _get_element(self, var: Any, index: Any, depth: int) -> jax.Array:
        if math.prod(var.aval.shape) == 1:
            return jnp.asarray(self._get_value(var), var.aval.dtype).reshape(())
        if id(var) in self._getters:
            return self._getters[id(var)](index, depth)
        if (key := (id(var), id(index))) not in self._cache:
            can_slice = id(var) in self._producers and depth < _MAX_DEPTH
            value = self._slice_equation(*self._producers[id(var)], index, depth + 1) if can_slice else None
            self._cache[key] = _take_index(jnp.ravel(self._get_value(var)), index) if value is None else value, index
        return self._cache[key][0]

    def _slice_equation(self, equation: Any, output_index: int, index: Any, depth: int) -> jax.Array | None:
        """Return one element of an output, or None if the equation has no rule here."""
        name, params, operands = equation.primitive.name, equation.params, equation.invars
        shape = equation.outvars[output_index].aval.shape
        if name == "jit":
            getters = [functools.partial(self._get_element, var) for var in operands]
            return _Program(params["jaxpr"], list(map(self._get_value, operands)), getters).get_output_element(
                output_index, index, depth
            )
        if name == "optimization_barrier":
            return self._get_element(operands[output_index], index, depth)
        is_aligned = all(math.prod(var.aval.shape) in (1, math.prod(shape)) for var in operands)
        if is_aligned and name in ELEMENTWISE:
            return jaxprs.bind(equation, *(self._get_element(var, index, depth) for var in operands))[0]
        if is_aligned and name in _RESHAPES and not (name == "reshape" and params["dimensions"]):
            return self._get_element(operands[0], index, depth)
        if len(shape) != 1:
            return None
        if name == "slice":
            return self._get_element(
                operands[0], params["start_indices"][0] + index * (params["strides"] or [1])[0], depth
            )
        if name == "concatenate" and len(operands) <= _MAX_CONCATENATED:
            return self._slice_concatenation(operands, index, depth)
        if name == "dot_general" and sorted(var.aval.ndim for var in operands) == [1, 2]:
            side = int(operands[1].aval.ndim == 2)
            summed, batched = (each[side] for each in params["dimension_numbers"])
            if len(summed) == 1 and not batched:
                row = _take_index(self._get_value(operands[side]), index, 1 - summed[0])
                return (row * self._get_value(operands[1 - side])).sum().astype(equation.outvars[0].aval.dtype)
        return None

    def _slice_concatenation(self, operands: Sequence[Any], index: Any, depth: int) -> jax.Array:
        sizes = [var.aval.shape[0] for var in operands]
        value = self._get_element(operands[0], jnp.minimum(index, sizes[0] - 1), depth)
        for var, size, first in zip(operands[1:], sizes[1:], np.cumsum(sizes).tolist(), strict=False):
            value = jnp.where(
                index >= first, self._get_element(var, jnp.clip(index - first, 0, size - 1), depth), value
            )
        return value


def _take_index(array: Any, index: Any, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(jnp.asarray(array), index, axis, keepdims=False)
