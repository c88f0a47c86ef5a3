"""Rules for reading and writing arrays at computed indices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrel.engine.interpreter.arithmetic import Function, Rule
from jaxrel.engine.interpreter.arrays import broadcast_samples, count_samples

_UPDATES = {"scatter": None, "scatter-add": np.add, "scatter-sub": np.subtract, "scatter-mul": np.multiply,
            "scatter-min": np.minimum, "scatter-max": np.maximum}  # fmt: skip


def _build_index_function(shape: Sequence[int], sizes: Sequence[int]) -> Callable[..., tuple[Any, ...]]:
    """Return the function from a block's start indices to its index, clamped to `shape` as XLA does."""
    dynamic_axes = [
        (axis, length - size, size)
        for axis, (length, size) in enumerate(zip(shape, sizes, strict=True))
        if length > size
    ]

    def compute_index(starts: Sequence[np.ndarray], samples: int) -> tuple[Any, ...]:
        index: list[Any] = [slice(None)] * len(shape)
        for axis, last, size in dynamic_axes:
            if starts[axis].size > 1:
                *offsets, each_sample = np.indices((*sizes, samples), sparse=True)
                bounds = zip(starts, shape, sizes, offsets, strict=True)
                return *(
                    np.clip(start.astype(int), 0, length - size) + each for start, length, size, each in bounds
                ), each_sample
            first = min(max(starts[axis].item(), 0), last)
            index[axis] = slice(first, first + size)
        return tuple(index)

    return compute_index


def _build_dynamic_slice(equation: Any) -> Function:
    compute_index = _build_index_function(equation.invars[0].aval.shape, equation.params["slice_sizes"])
    return lambda x, *starts: broadcast_samples(x, samples := count_samples((x, *starts)))[
        compute_index(starts, samples)
    ]


def _build_dynamic_update(equation: Any) -> Function:
    compute_index = _build_index_function(*(var.aval.shape for var in equation.invars[:2]))

    def update_block(x: np.ndarray, block: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        x = broadcast_samples(x, samples := count_samples((x, block, *starts))).copy()
        x[compute_index(starts, samples)] = block
        return x

    return update_block


class _FlatIndices:
    """Where each element of a gather's result, or of a scatter's updates, lies in the flattened operand.

    The arguments are XLA's dimension numbers, under the names that its `Gather` gives them.
    """

    def __init__(self, shape: Sequence[int], windows: Sequence[int], numbers: Sequence[Sequence[int]]) -> None:
        offset_dims, collapsed, self._start_map, operand_batching, indices_batching = numbers
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *operand_batching)]
        batch_dims = [axis for axis in range(len(windows)) if axis not in offset_dims]
        window_dims = dict(zip(kept, offset_dims, strict=True))
        window_dims |= {axis: batch_dims[own] for axis, own in zip(operand_batching, indices_batching, strict=True)}
        grid = np.indices((*windows, 1), sparse=True)
        self._offsets = sum((strides[axis] * grid[dim] for axis, dim in window_dims.items()), grid[-1])
        self._index_shape = [1 if dim in offset_dims else size for dim, size in enumerate(windows)]
        self._strides, self._windows = np.array([strides[axis] for axis in self._start_map], int)[:, None], windows
        sizes = [windows[window_dims[axis]] if axis in window_dims else 1 for axis in self._start_map]
        self._last = (np.array([shape[axis] for axis in self._start_map], int) - np.array(sizes, int))[:, None]

    def __call__(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the clamped flat indices, and whether each was in bounds."""
        starts, index_shape = np.clip(indices.astype(int), 0, self._last), (*self._index_shape, indices.shape[-1])
        flat_indices = (starts * self._strides).sum(axis=-2).reshape(index_shape) + self._offsets
        is_in_bounds = (starts == indices).all(axis=-2).reshape(index_shape)
        return np.broadcast_to(flat_indices, (*self._windows, indices.shape[-1])), is_in_bounds


def _build_gather(equation: Any) -> Function | None:
    shape, result, params = equation.invars[0].aval.shape, equation.outvars[0].aval, equation.params
    compute_index, size = _FlatIndices(shape, result.shape, params["dimension_numbers"]), math.prod(shape)
    fills = params["mode"].name == "FILL_OR_DROP"

    def gather_elements(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        (flat_indices, is_in_bounds), flat = compute_index(indices), x.reshape(size, x.shape[-1])
        taken = flat[flat_indices[..., 0]] if indices.shape[-1] == 1 else flat[flat_indices, np.arange(x.shape[-1])]
        return np.where(is_in_bounds, taken, np.array(params["fill_value"], result.dtype)) if fills else taken

    return gather_elements if size and params["mode"].name != "ONE_HOT" else None


def _build_scatter(combine: np.ufunc | None, equation: Any) -> Function | None:
    shape, windows, params = equation.invars[0].aval.shape, equation.invars[2].aval.shape, equation.params
    compute_index, size = _FlatIndices(shape, windows, params["dimension_numbers"]), math.prod(shape)

    def scatter_elements(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        (flat_indices, is_in_bounds), samples = compute_index(indices), count_samples((x, indices, updates))
        flat = np.empty((size + 1, samples), x.dtype)  # the last row takes the updates that are dropped
        flat[:size] = x.reshape(size, x.shape[-1])
        flat_indices = flat_indices if params["mode"].name == "CLIP" else np.where(is_in_bounds, flat_indices, size)
        index = (flat_indices * samples + np.arange(samples)).ravel()
        if combine is None:
            flat.ravel()[index] = broadcast_samples(updates, samples).ravel()
        else:
            combine.at(flat.ravel(), index, broadcast_samples(updates, samples).ravel())
        return flat[:size].reshape(*shape, samples)

    return scatter_elements if size and (combine is not None or params["update_jaxpr"] is None) else None


RULES: dict[str, Rule] = {
    "dynamic_slice": _build_dynamic_slice,
    "dynamic_update_slice": _build_dynamic_update,
    "gather": _build_gather,
    **{name: functools.partial(_build_scatter, combine) for name, combine in _UPDATES.items()},
}
