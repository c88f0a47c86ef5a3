"""A solver's named outputs as rows of numbers, and the check of what it returns."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.engine.messages import format_names

Shapes = Mapping[str, tuple[int, ...]]

MARGIN: Shapes = {"": ()}  # the outputs of a function that returns g itself


def count_columns(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def split_columns(rows: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
    """Return arrays by name, from rows that hold their elements in the order of `shapes`."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    pieces = zip(shapes.items(), np.split(rows, ends[:-1], axis=-1), strict=True)
    return {name: piece.reshape(rows.shape[:-1] + shape) for (name, shape), piece in pieces}


def list_labels(shapes: Shapes) -> list[str]:
    return [
        f"{name}[{','.join(map(str, index))}]" if shape else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def parse_labels(labels: Sequence[str]) -> Shapes:
    """The inverse of `list_labels`, for names without a bracket. The last label of a name has its highest index."""
    parts = (label.removesuffix("]").partition("[") for label in labels)
    return {name: tuple(int(each) + 1 for each in index.split(",") if each) for name, _, index in parts}


def count_digits(values: np.ndarray) -> int:
    """The most significant digits in any of the values, which a solver may have printed or computed in float32."""
    finite = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        finite = finite.astype("float32") if (finite.astype("float32") == finite).all() else finite
    mantissas = (np.format_float_scientific(abs(each), trim="-").partition("e")[0] for each in finite)
    return min(max((len(each.replace(".", "")) for each in mantissas), default=0), np.finfo(finite.dtype).precision + 1)


def is_all_nan(value: Any) -> bool:
    """Whether a result is NaN, or a dictionary in which every number is."""
    try:
        parts = value.values() if isinstance(value, Mapping) else [value]
        return bool(parts) and all(np.size(each) and np.isnan(each).all() for each in parts)
    except (TypeError, ValueError):
        return False


def convert_outputs(value: Any, sample_count: int | None, expected: Shapes | None) -> tuple[np.ndarray, Shapes]:
    """Return a row for each sample, and the outputs' shapes by sorted name. `expected` are those of earlier runs."""
    if not isinstance(value, Mapping) or not value:
        raise TypeError(
            f"A solver must return a dictionary of named outputs, such as {{'drift': 0.02}}, but returned "
            f"{reprlib.repr(value)}. Where there is no result, raise an exception or return NaN. A BlackBox that "
            "returns g itself is the first argument of Problem."
        )
    for name in value:
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"The solver's output {name!r} needs a name that a Python argument could have.")
    arrays = {name: _convert_output(name, value[name], sample_count) for name in sorted(value)}
    if expected is not None and arrays.keys() != expected.keys():
        raise ValueError(
            f"The solver returned the outputs {format_names(arrays)}, and {format_names(expected)} in earlier runs. "
            "Return the same outputs from every run. After a change of the solver, build the problem again."
        )
    for name, shape in (expected or {}).items():
        if arrays[name].shape[1:] != shape and not np.isnan(arrays[name]).all():
            raise ValueError(
                f"The solver's output {name!r} has shape {arrays[name].shape[1:]}, and {shape} in earlier runs. "
                "Return the same shape from every run. After a change of the solver, build the problem again."
            )
        if arrays[name].shape[1:] != shape:
            arrays[name] = np.full((len(arrays[name]), *shape), np.nan)
    rows = np.hstack([each.reshape(len(each), -1) for each in arrays.values()])
    return rows, {name: each.shape[1:] for name, each in arrays.items()}


def _convert_output(name: str, value: Any, sample_count: int | None) -> np.ndarray:
    """Return floats with the samples on the first axis. A masked element is NaN."""
    try:
        array = np.ma.asarray(value)
    except (TypeError, ValueError):
        array = np.ma.asarray(None)
    if (array.dtype.kind not in "fiub" and "float" not in array.dtype.name) or not array.size:
        raise TypeError(
            f"The solver's output {name!r} must be a real number or an array of them, not {reprlib.repr(value)}."
        )
    if sample_count is not None and array.shape[:1] != (sample_count,):
        raise ValueError(
            f"With vectorized=True the solver's output {name!r} must have the {sample_count} samples on its first "
            f"axis, but has shape {array.shape}."
        )
    floats = np.asarray(array.astype(float).filled(np.nan))
    return floats[None] if sample_count is None else floats
