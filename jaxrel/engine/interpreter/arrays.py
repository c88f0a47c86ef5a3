"""Rules for the primitives that rearrange, reduce and multiply arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.engine.interpreter.arithmetic import Function, Rule

_REDUCTIONS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum, "and": np.bitwise_and,
               "or": np.bitwise_or, "xor": np.bitwise_xor, "logsumexp": np.logaddexp}  # fmt: skip


def count_samples(arrays: Sequence[np.ndarray]) -> int:
    return max([array.shape[-1] for array in arrays] or [1])


def broadcast_samples(array: np.ndarray, samples: int) -> np.ndarray:
    """Return a view with one entry for each sample."""
    return array if array.shape[-1] == samples else np.broadcast_to(array, (*array.shape[:-1], samples))


def _broadcast_all(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    samples = count_samples(arrays)
    return [broadcast_samples(array, samples) for array in arrays]


def _get_shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _build_reshape(equation: Any) -> Function:
    shape, order = _get_shape(equation), equation.params["dimensions"] if equation.primitive.name == "reshape" else None
    if order:
        return lambda x: x.transpose(*order, -1).reshape(*shape, x.shape[-1])
    return lambda x: x.reshape(*shape, x.shape[-1])


def _build_broadcast(equation: Any) -> Function:
    shape, axes = _get_shape(equation), equation.params["broadcast_dimensions"]
    sizes = dict(zip(axes, equation.invars[0].aval.shape, strict=True))
    aligned, order = tuple(sizes.get(axis, 1) for axis in range(len(shape))), (*np.argsort(axes).tolist(), -1)

    def broadcast_array(x: np.ndarray) -> np.ndarray:
        x = x.transpose(order).reshape(*aligned, x.shape[-1])
        return x if aligned == shape else np.broadcast_to(x, (*shape, x.shape[-1]))

    return broadcast_array


def _build_slice(equation: Any) -> Function:
    starts, limits, strides = (equation.params[key] for key in ("start_indices", "limit_indices", "strides"))
    index = tuple(map(slice, starts, limits, strides or [1] * len(starts)))
    return lambda x: x[index]


def _build_pad(equation: Any) -> Function:
    shape, sources, targets = _get_shape(equation), [], []
    for (low, _, between), old, new in zip(
        equation.params["padding_config"], equation.invars[0].aval.shape, shape, strict=True
    ):
        step = between + 1
        first, stop = max(-(low // step), 0), min(-((low - new) // step), old)  # a negative padding cuts
        sources.append(slice(first, max(stop, first)))
        targets.append(slice(low + first * step, low + max(stop, first) * step, step))

    def pad_array(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        padded = np.full((*shape, count_samples((x, value))), value)
        padded[tuple(targets)] = x[tuple(sources)]
        return padded

    return pad_array


def _build_split(equation: Any) -> Function:
    ends, axis = np.cumsum(equation.params["sizes"]).tolist(), equation.params["axis"]
    slices = [(slice(None),) * axis + (slice(start, end),) for start, end in zip([0, *ends], ends, strict=False)]
    return lambda x: [x[index] for index in slices]


def _build_iota(equation: Any) -> Function:
    aval = equation.outvars[0].aval
    indices = np.indices(aval.shape, sparse=True)[equation.params["dimension"]].astype(aval.dtype)
    return lambda: np.broadcast_to(indices, aval.shape)[..., None]


def _build_reduction(equation: Any) -> Function | None:
    combine, aval = _REDUCTIONS[equation.primitive.name.removeprefix("reduce_")], equation.invars[0].aval
    axes = tuple(equation.params["axes"])
    return (lambda x: combine.reduce(x, axis=axes, dtype=aval.dtype)) if aval.size else None


def _build_accumulation(equation: Any) -> Function:
    combine, axis = _REDUCTIONS[equation.primitive.name.removeprefix("cum")], equation.params["axis"]
    order = (slice(None),) * axis + (slice(None, None, -1 if equation.params["reverse"] else 1),)
    return lambda x: combine.accumulate(x[order], axis=axis, dtype=x.dtype)[order]


def _build_arg_reduction(equation: Any) -> Function:
    find, (axis,) = getattr(np, equation.primitive.name), equation.params["axes"]
    return lambda x: find(x, axis=axis).astype(equation.params["index_dtype"])


def _build_sort(equation: Any) -> Function:
    axis, keys = equation.params["dimension"], equation.params["num_keys"]

    def sort_arrays(*arrays: np.ndarray) -> list[np.ndarray]:
        aligned = _broadcast_all(arrays)
        order = np.lexsort(aligned[:keys][::-1], axis=axis)
        return [np.take_along_axis(array, order, axis) for array in aligned]

    return sort_arrays


def _build_dot_general(equation: Any) -> Function:
    summed, batched = equation.params["dimension_numbers"]
    shape, dtype, orders, sizes = _get_shape(equation), equation.outvars[0].aval.dtype, [], []
    for side, var in enumerate(equation.invars):
        free = [axis for axis in range(var.aval.ndim) if axis not in (*summed[side], *batched[side])]
        groups = batched[side], summed[side], free
        orders.append((*(axis for group in groups for axis in group), -1))
        sizes.append([math.prod(var.aval.shape[axis] for axis in group) for group in groups])

    def multiply_arrays(*operands: np.ndarray) -> np.ndarray:
        # Each becomes (batch, summed, free, samples).
        a, b = (
            x.transpose(order).reshape(*size, x.shape[-1]).astype(dtype, copy=False)
            for x, order, size in zip(operands, orders, sizes, strict=True)
        )
        (batch, terms, rows), columns, samples = sizes[0], sizes[1][2], count_samples(operands)
        if a.shape[-1] == 1:
            result = a[..., 0].swapaxes(1, 2) @ b.reshape(batch, terms, columns * samples)
        elif b.shape[-1] == 1:
            result = b[..., 0].swapaxes(1, 2) @ a.reshape(batch, terms, rows * samples)
            result = result.reshape(batch, columns, rows, samples).swapaxes(1, 2)
        else:
            result = np.einsum("bkis,bkjs->bijs", a, b)
        return result.reshape(*shape, samples)

    return multiply_arrays


def _build_fft(equation: Any) -> Function:
    from scipy import fft

    lengths, rank = equation.params["fft_lengths"], equation.invars[0].aval.ndim
    name, axes = f"{equation.params['fft_type'].name.lower()}n", range(rank - len(lengths), rank)
    return lambda x: getattr(fft, name)(x, lengths, axes).astype(equation.outvars[0].aval.dtype, copy=False)


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _build_reduction for name in _REDUCTIONS},
    **{f"cum{name}": _build_accumulation for name in _REDUCTIONS},
    "reshape": _build_reshape,
    "squeeze": _build_reshape,
    "broadcast_in_dim": _build_broadcast,
    "slice": _build_slice,
    "pad": _build_pad,
    "split": _build_split,
    "iota": _build_iota,
    "argmin": _build_arg_reduction,
    "argmax": _build_arg_reduction,
    "sort": _build_sort,
    "dot_general": _build_dot_general,
    "fft": _build_fft,
    "transpose": lambda equation: lambda x: x.transpose(*equation.params["permutation"], -1),
    "rev": lambda equation: lambda x: np.flip(x, equation.params["dimensions"]),
    "tile": lambda equation: lambda x: np.tile(x, (*equation.params["reps"], 1)),
    "concatenate": lambda equation: (
        lambda *arrays: np.concatenate(_broadcast_all(arrays), equation.params["dimension"])
    ),
    "stack": lambda equation: lambda *arrays: np.stack(_broadcast_all(arrays), equation.params["axis"]),
    "unstack": lambda equation: lambda x: list(np.moveaxis(x, equation.params["axis"], 0)),
}
