"""A JAX primitive that calls an uncompiled function, so that systems, observations and conditionals can hold one.

The interpreter runs it on a whole batch. Its derivative is by central differences.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

_RELATIVE_STEP = 1e-4  # of an input's scale: large enough for a function that holds an iterative solver

plain_call_p = core.Primitive("plain_call")


@dataclasses.dataclass(frozen=True, eq=False)
class BatchFunction:
    """Maps arrays with the samples on their last axis to shape (size, samples). `scales` are typical changes."""

    evaluate: Callable[[Sequence[np.ndarray]], np.ndarray]
    size: int
    scales: Sequence[np.ndarray]

    def __call__(self, *columns: np.ndarray) -> np.ndarray:
        return self.evaluate(columns).astype(columns[0].dtype, copy=False)

    @functools.cached_property
    def jacobian(self) -> "BatchFunction":
        return BatchFunction(self._compute_jacobian, self.size * sum(each.size for each in self.scales), self.scales)

    def _compute_jacobian(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        slopes = []
        for index, (column, scale) in enumerate(zip(columns, self.scales, strict=True)):
            for element in np.ndindex(scale.shape):
                step = np.zeros((*scale.shape, 1))
                step[element] = _RELATIVE_STEP * scale[element]
                after, before = (
                    self.evaluate([*columns[:index], moved, *columns[index + 1 :]])
                    for moved in (column + step, column - step)
                )
                slopes.append((after - before) / (2 * step[element]))
        return np.stack(slopes, axis=1).reshape(self.jacobian.size, -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def call_plain(function: BatchFunction, *arrays: jax.Array) -> jax.Array:
    """Return the vector of `function` for one sample."""
    return plain_call_p.bind(*arrays, function=function)


@call_plain.defjvp
def _compute_jvp(function: BatchFunction, arrays: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    jacobian = call_plain(function.jacobian, *arrays).reshape(function.size, -1)
    return call_plain(function, *arrays), jacobian @ jnp.concatenate([jnp.ravel(each) for each in tangents])


@plain_call_p.def_abstract_eval
def _infer_type(*types: Any, function: BatchFunction) -> Any:
    return jax.core.ShapedArray((function.size,), types[0].dtype)


@plain_call_p.def_impl
def _call_eagerly(*arrays: Any, function: BatchFunction) -> jax.Array:
    return jnp.asarray(function(*(np.asarray(each)[..., None] for each in arrays))[:, 0])


def _map_batch(arrays: Sequence[Any], axes: Sequence[int | None], *, function: BatchFunction) -> tuple[jax.Array, int]:
    mapped = {index: jnp.moveaxis(arrays[index], axis, 0) for index, axis in enumerate(axes) if axis is not None}

    def call_on_row(row: dict[int, jax.Array]) -> jax.Array:
        return plain_call_p.bind(*(row.get(index, each) for index, each in enumerate(arrays)), function=function)

    return lax.map(call_on_row, mapped), 0


def _call_back(*arrays: jax.Array, function: BatchFunction) -> jax.Array:
    """The values travel as bytes, since a callback runs outside `enable_x64` and would round them to float32."""
    dtype = np.dtype(arrays[0].dtype)

    def call_on_bytes(*buffers: Any) -> np.ndarray:
        values = function(*(np.array(each).view(dtype) for each in buffers))
        return np.ascontiguousarray(values).view(np.uint8)

    result = jax.ShapeDtypeStruct((function.size, dtype.itemsize), np.uint8)
    buffers = (lax.bitcast_convert_type(each, np.uint8) for each in arrays)
    return lax.bitcast_convert_type(jax.pure_callback(call_on_bytes, result, *buffers), dtype)


batching.primitive_batchers[plain_call_p] = _map_batch
mlir.register_lowering(plain_call_p, mlir.lower_fun(_call_back, multiple_results=False))


def unflatten_like(template: Any, vector: jax.Array) -> Any:
    """Return a pytree like `template` that holds the numbers of `vector`. A leaf that is no number stays as it is."""
    leaves, structure = jax.tree.flatten(template)
    offset = 0
    for index, array in enumerate(map(np.asarray, leaves)):
        if array.dtype.kind not in "cSU":
            part = vector[offset : offset + math.prod(array.shape)].reshape(array.shape)
            leaves[index], offset = (part != 0 if array.dtype == bool else part), offset + array.size
    return jax.tree.unflatten(structure, leaves)
