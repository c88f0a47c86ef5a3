"""Run a one-sample function on a block, with samples on the last axis of every array.

`jax.vmap` moves the sample axis to the front whenever it broadcasts, which leaves a CPU's vector units
working along short, strided axes. Here each operation is mapped by itself, so the axis stays last.
`sample_loops` takes the parts whose arrays are large.
The result is for values only: derivatives go through the original function.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.platform import on_cpu
from jaxrel.engine.hardware.precision import materialise
from jaxrel.engine.kernels import fastmath, products, sample_loops, unrolled
from jaxrel.engine.kernels.blocked import reduce_rows
from jaxrel.engine.kernels.unrolled import ELEMENTWISE, FOLDS, Elements
from jaxrel.engine.tracing import jaxprs

_REARRANGEMENTS = frozenset({"broadcast_in_dim", "concatenate", "reshape", "squeeze"})

# An array, and whether it has a trailing sample axis.
_Value = tuple[Any, bool]


class _Row(tuple[Any, bool]):
    """A value that is one row of a larger array."""

    source: jax.Array
    number: int


def map_samples(function: Callable[..., Any], shared: Any, *blocks: jax.Array | Elements) -> Any:
    """`function(shared, *sample)` for each sample of `blocks`, whose last axis runs over samples."""
    one_sample = [jax.ShapeDtypeStruct(block.shape[:-1], block.dtype) for block in blocks]
    closed, result = jax.make_jaxpr(lambda *sample: function(shared, *sample), return_shape=True)(*one_sample)
    return jax.tree.unflatten(jax.tree.structure(result), run_on_samples(closed, [], blocks))


def run_on_samples(program: Any, shared: Sequence[Any], blocks: Sequence[jax.Array | Elements]) -> list[jax.Array]:
    """The same for a program that takes the `shared` arrays and then one sample."""
    size, arguments = blocks[0].shape[-1], [*((each, False) for each in shared), *((each, True) for each in blocks)]
    return [_broadcast_samples(_join_elements(value), None, size) for value in run_program(program, arguments, size)]


def _join_elements(value: _Value) -> _Value:
    return (value[0].joined, True) if isinstance(value[0], Elements) else value


def _broadcast_samples(value: _Value, shape: tuple[int, ...] | None, size: int) -> jax.Array:
    array, has_samples = value
    array = array if has_samples else jnp.asarray(array)[..., None]
    return jnp.broadcast_to(array, (*(array.shape[:-1] if shape is None else shape), size))


def run_program(closed: Any, arguments: Sequence[_Value], size: int) -> list[_Value]:
    """The outputs for a block of `size` samples, left as `Elements` where they are computed as such."""
    jaxpr = closed.jaxpr
    values = {var: (const, False) for var, const in zip(jaxpr.constvars, closed.consts, strict=True)}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read_value(var: Any) -> _Value:
        return (jnp.asarray(var.val, var.aval.dtype), False) if hasattr(var, "val") else values[var]

    can_loop = on_cpu() and not any(isinstance(array, Elements) for array, _ in arguments)
    runs = sample_loops.split_by_layout(jaxpr, [each[1] for each in arguments]) if can_loop else [(jaxpr.eqns, None)]
    for equations, loop_outputs in runs:
        if loop_outputs is not None:
            sample_loops.run_in_loop(equations, loop_outputs, values)
            continue
        for equation in equations:
            outputs = _apply_equation(equation, [read_value(var) for var in equation.invars], size)
            values.update(zip(equation.outvars, outputs, strict=True))
    return [read_value(var) for var in jaxpr.outvars]


def _apply_equation(equation: Any, inputs: list[_Value], size: int) -> list[_Value]:
    name, bind = equation.primitive.name, functools.partial(jaxprs.bind, equation)
    if name == "optimization_barrier" and not on_cpu():  # it would send its arrays through the device's memory
        return inputs
    if not any(has_samples for _, has_samples in inputs):
        return [(output, False) for output in bind(*(array for array, _ in inputs))]
    if name in jaxprs.INLINED_CALLS:
        return run_program(jaxprs.get_callee(equation), inputs, size)
    if any(isinstance(array, Elements) for array, _ in inputs):
        if outputs := unrolled.apply_equation(equation, inputs, size):
            return [(output, True) for output in outputs]
        inputs = list(map(_join_elements, inputs))
    arrays = [array for array, _ in inputs]
    if name in fastmath.REPLACEMENTS and on_cpu():
        return [(fastmath.REPLACEMENTS[name](*arrays), True)]
    if name in ELEMENTWISE:
        shape = equation.outvars[0].aval.shape
        return [(bind(*(_broadcast_samples(value, shape, size) for value in inputs))[0], True)]
    if name in FOLDS and on_cpu() and arrays[0].size:
        return [(_reduce_axes(FOLDS[name], arrays[0], equation.params["axes"]), True)]
    if name == "unstack":
        return _unstack_rows(jnp.moveaxis(arrays[0], equation.params["axis"], 0))
    if name == "stack":
        return [(jnp.moveaxis(_stack_rows(inputs, size), 0, equation.params["axis"]), True)]
    if name in _REARRANGEMENTS and not (name == "reshape" and equation.params["dimensions"]):
        return [(_rearrange(equation, [_broadcast_samples(value, None, size) for value in inputs], size), True)]
    if name == "dot_general" and (product := products.multiply_by_fixed(equation, inputs)) is not None:
        return [(product, True)]
    axes = tuple(array.ndim - 1 if has_samples else None for array, has_samples in inputs)
    return [(output, True) for output in jax.vmap(bind, in_axes=axes, out_axes=-1)(*arrays)]


def _unstack_rows(source: jax.Array) -> list[_Value]:
    rows = [_Row((each, True)) for each in jnp.unstack(source)]
    for number, row in enumerate(rows):
        row.source, row.number = source, number
    return list(rows)


def _stack_rows(values: list[_Value], size: int) -> jax.Array:
    """Named scalars that g stacks again are taken from their array at once. XLA would compile a loop for each."""
    pieces = []
    for _, group in itertools.groupby(values, lambda value: id(getattr(value, "source", None))):
        run: list[Any] = list(group)
        if not isinstance(run[0], _Row):
            pieces += [_broadcast_samples(value, None, size)[None] for value in run]
        elif np.all(np.diff(numbers := np.array([row.number for row in run], np.int32)) == 1):
            pieces.append(run[0].source[numbers[0] : numbers[-1] + 1])
        else:
            pieces.append(materialise(materialise(run[0].source).at[numbers].get(mode="promise_in_bounds")))
    return jax.lax.concatenate(pieces, 0)


def _rearrange(equation: Any, arrays: list[jax.Array], size: int) -> jax.Array:
    """`vmap` would transpose around each of these, and XLA does not always cancel that."""
    name, params, shape = equation.primitive.name, equation.params, (*equation.outvars[0].aval.shape, size)
    if name == "concatenate":
        return jax.lax.concatenate(arrays, params["dimension"])
    if name == "broadcast_in_dim":
        return jax.lax.broadcast_in_dim(arrays[0], shape, (*params["broadcast_dimensions"], len(shape) - 1))
    return arrays[0].reshape(shape)


def _reduce_axes(combine: Callable[..., jax.Array], array: jax.Array, axes: Sequence[int]) -> jax.Array:
    array = jnp.moveaxis(array, axes, range(len(axes)))
    return reduce_rows(combine, array.reshape(math.prod(array.shape[: len(axes)]), *array.shape[len(axes) :]))
