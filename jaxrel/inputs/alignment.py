"""Putting what a problem is given later in the order of the labels that it was built with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.engine.hardware.precision import as_float
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.tracing.names import normalize_keys
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.labels import Axes, align_labels, get_axes
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.layout import Layout


def align_replacements(
    kind: str, given: Mapping[str, Any] | None, old: Mapping[str, Any], axes: Mapping[str, Axes]
) -> tuple[dict[str, Any], dict[str, Axes]]:
    """New variables or parameters, in the spelling and order that the limit state was written for; and their labels."""
    new, labels = normalize_keys({} if given is None else given, old), {}
    for name, value in new.items():
        if name not in old:
            raise ValueError(
                f"This problem has no {kind} {name!r}.{suggest_name(name, old)} To add one, build a new Problem."
            )
        new[name], labels[name] = _align_to(f"The new {name!r}", value, axes.get(name, ()))
    return new, labels


def _align_to(name: str, new: Any, axes: Axes) -> tuple[Any, Axes]:
    if isinstance(new, Distribution):
        new = new._align_to(name, axes) if _matches_shape(new._shape, axes) else new
        return new, new._axes
    if isinstance(new, RandomFunction):  # its values follow `at`, and not labels
        return new, ()
    return align_labels(name, new, axes) if any(axes) and _matches_shape(np.shape(new), axes) else (new, get_axes(new))


def _matches_shape(shape: tuple[int, ...], axes: Axes) -> bool:
    """An array of another size starts afresh."""
    sizes = zip(axes[::-1], shape[::-1], strict=False)
    return len(shape) >= len(axes) and all(axis is None or len(axis) == size for axis, size in sizes)


def order_values(x: Any, layout: Layout, axes: Mapping[str, Axes]) -> list[Any]:
    """Each variable's value as an array. Leading axes, which number the points, are paired by label too."""
    if not isinstance(x, Mapping) or set(x := normalize_keys(x, layout.names)) != set(layout.names):
        raise ValueError(f"to_standard needs a dictionary with exactly the variables {format_names(layout.names)}.")
    values = []
    batch: Axes = ()
    for name, shape in zip(layout.names, layout.shapes, strict=True):
        own = axes.get(name, ())
        value, joint = align_labels(f"The value of {name!r}", x[name], batch + (None,) * (len(shape) - len(own)) + own)
        value, batch = as_float(value), joint[: len(joint) - len(shape)]
        if value.shape[max(value.ndim - len(shape), 0) :] != shape:
            raise ValueError(f"{name!r} has shape {shape}, but its value has shape {value.shape}.")
        values.append(value)
    return values
