"""A sample's small arrays held element by element, so that an accelerator keeps them in its registers.

XLA fuses a chain of elementwise steps into one kernel, but stores any array whose rows are read apart or summed. Here
each element is a vector over the samples, so taking, joining and summing elements are all elementwise or free.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.interpreter import arithmetic
from jaxrel.engine.tracing import jaxprs
from jaxrel.engine.tracing.cost import Cost

# More keep a larger problem out of memory, but the time that XLA takes to fuse grows with the square of the code.
_MAX_OPERATIONS = 1000  # of a sample, which is about eight variables and a formula
_MAX_ELEMENTS, _MAX_PRODUCTS = 32, 256  # in an array, and in a matrix product

ELEMENTWISE = arithmetic.RULES.keys() - {"bitcast_convert_type"}
FOLDS = {"reduce_sum": jnp.add, "reduce_prod": jnp.multiply, "reduce_max": jnp.maximum,
         "reduce_min": jnp.minimum, "reduce_and": jnp.bitwise_and, "reduce_or": jnp.bitwise_or}  # fmt: skip


class Elements:
    """An array with the samples last, as a list. Each item is a vector over the samples, or one number for all."""

    def __init__(self, items: Sequence[Any], shape: tuple[int, ...], size: int) -> None:
        self.items, self.shape = list(items), (*shape, size)
        self.dtype = self.items[0].dtype

    @functools.cached_property
    def joined(self) -> jax.Array:
        return jnp.stack([jnp.broadcast_to(item, self.shape[-1]) for item in self.items]).reshape(self.shape)


def is_worth_unrolling(cost: Cost) -> bool:
    return cost.operations <= _MAX_OPERATIONS


def _broadcast(at: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(at, added), shape)


def _slice(at: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return at[tuple(map(slice, start_indices, limit_indices, strides or [1] * at.ndim))]


# Steps that only move elements, as the same moves of the elements' numbers.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda at, **_: at,
    "reshape": lambda at, dimensions, **_: at.transpose(dimensions) if dimensions else at,
    "transpose": lambda at, permutation: at.transpose(permutation),
    "rev": lambda at, dimensions: np.flip(at, dimensions),
    "concatenate": lambda *ats, dimension: np.concatenate(ats, dimension),
    "stack": lambda *ats, axis: np.stack(ats, axis),
    "unstack": lambda at, axis: list(np.moveaxis(at, axis, 0)),
    "split": lambda at, sizes, axis: np.split(at, np.cumsum(sizes)[:-1], axis),
}


def apply_equation(equation: Any, inputs: Sequence[tuple[Any, bool]], size: int) -> list[Elements] | None:
    """The equation's outputs, or None if it needs whole arrays. An input comes with whether it has samples."""
    name, shapes = equation.primitive.name, [var.aval.shape for var in equation.outvars]
    given = equation.invars[0].aval.shape
    is_elementwise = name in ELEMENTWISE or (name == "bitcast_convert_type" and shapes[0] == given)
    has_rule = is_elementwise or name in _MOVES or name in FOLDS or name in ("dot_general", "cumsum")
    if not has_rule or not all(isinstance(array, Elements) for array, has_samples in inputs if has_samples):
        return None
    max_size = _MAX_PRODUCTS if name == "dot_general" else _MAX_ELEMENTS
    unsplit = [var for var, (_, has_samples) in zip(equation.invars, inputs, strict=True) if not has_samples]
    bounded = (*(unsplit if name in _MOVES else equation.invars), *equation.outvars)  # a slice of `Elements` is free
    if not all(0 < math.prod(var.aval.shape) <= max_size for var in bounded):
        return None
    items: list[Any] = []
    numbers = []
    for (array, has_samples), var in zip(inputs, equation.invars, strict=True):
        numbers.append(len(items) + np.arange(var.aval.size).reshape(var.aval.shape))
        items += array.items if has_samples else jnp.unstack(jnp.ravel(array))
    if is_elementwise:
        positions = zip(*(np.broadcast_to(each, shapes[0]).flat for each in numbers), strict=True)
        outputs = [[jaxprs.bind(equation, *(jnp.broadcast_to(items[i], size) for i in at))[0] for at in positions]]
    elif name in FOLDS:
        groups = _group_axes(numbers[0], (), equation.params["axes"])[0]
        outputs = [[functools.reduce(FOLDS[name], (items[i] for i in group)) for group in groups]]
    elif name == "cumsum":
        lines = np.moveaxis(numbers[0], equation.params["axis"], -1).reshape(-1, given[equation.params["axis"]])
        for line in lines[:, ::-1] if equation.params["reverse"] else lines:
            for before, index in itertools.pairwise(line):
                items[index] = items[before] + items[index]
        outputs = [items]
    elif name == "dot_general":
        outputs = [_multiply_elements(equation, items, numbers)]
    else:
        moved = _MOVES[name](*numbers, **equation.params)
        outputs = [[items[i] for i in np.ravel(each)] for each in (moved if isinstance(moved, list) else [moved])]
    return [Elements(*each, size) for each in zip(outputs, shapes, strict=True)] if outputs[0] else None


def _group_axes(at: np.ndarray, batched: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """Shape (batched, others, summed)."""
    others = [axis for axis in range(at.ndim) if axis not in (*batched, *summed)]
    sizes = [math.prod(at.shape[axis] for axis in axes) for axes in (batched, others, summed)]
    return at.transpose(*batched, *others, *summed).reshape(sizes)


def _multiply_elements(equation: Any, items: list[Any], numbers: list[np.ndarray]) -> list[Any]:
    (summed, batched), dtype = equation.params["dimension_numbers"], equation.outvars[0].aval.dtype
    left, right = map(_group_axes, numbers, batched, summed)
    if left.size * right.shape[1] > _MAX_PRODUCTS:
        return []
    items = [item.astype(dtype) for item in items]
    return [
        functools.reduce(jnp.add, (items[i] * items[j] for i, j in zip(row, column, strict=True)))
        for rows, columns in zip(left, right, strict=True)
        for row in rows
        for column in columns
    ]
