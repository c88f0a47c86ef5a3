"""Names for the elements of array components, from the labels of the pandas data that they are computed from."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrel.engine.tracing.named_function import call_by_name
from jaxrel.engine.tracing.plain_function import set_up_plain_calls
from jaxrel.engine.tracing.signatures import match_names
from jaxrel.inputs.distributions.labels import Axes
from jaxrel.model.components import Components
from jaxrel.model.over_time import OverTime
from jaxrel.model.problem import Problem

_PERTURBATION = 1e-3  # relative; large enough to change a float32 result


def list_component_names(problem: Problem, components: Components) -> list[str]:
    """Return a name for each margin, such as "bending", "link[3]" or "piping[km 4.5]"."""
    if not (system := components.system):
        return [f"g[{index}]" for index in range(components.count)]
    if isinstance(system, OverTime):
        return system.list_time_names()
    elements = list_elements(problem, components)
    return [format_name(name, each) for name, function in system.components.items() for each in elements[id(function)]]


def format_name(name: str, element: Any) -> str:
    if element is None:
        return name
    return f"{name}[{', '.join(map(str, element)) if isinstance(element, tuple) else element}]"


def list_elements(problem: Problem, components: Components) -> dict[int, list[Any]]:
    """By the id of each function and gate of a system, its elements' labels or indices; `[None]` for one number."""
    assert components.system
    nodes, parts = components.system.build_graph(components.shapes).nodes, list(components.system.iterate_parts())
    axes = {
        id(each): _find_axes(problem, each, nodes[id(each)].shape) for each in components.system.components.values()
    }
    gates = [each.part for each in parts if each.is_gate and each.part.elementwise]
    for gate in gates[::-1] + gates:  # up the tree and then down, since these arrays are paired by position
        keys = [id(each) for each in (gate, *gate.parts) if nodes[id(each)].ndim]
        known = [axes[key] for key in keys if key in axes]
        shared = tuple(next(filter(None, axis), None) for axis in zip(*known, strict=True))
        axes |= {key: shared for key in keys if not any(axes.get(key, ()))}
    return {key: _list_labels(each.shape, axes.get(key, ())) for key, each in nodes.items()}


def _list_labels(shape: tuple[int, ...], axes: Axes) -> list[Any]:
    labels = [
        tuple(axis[at] if axis else at for axis, at in zip(axes, index, strict=True)) for index in np.ndindex(shape)
    ]
    return [None if not each else each[0] if len(each) == 1 else each for each in labels]


def _find_axes(problem: Problem, function: Callable[..., Any], shape: tuple[int, ...]) -> Axes:
    """Return the labels of each axis of the result. An equal length is no proof: the function may reorder an array."""
    found: list[Any] = [None] * len(shape)
    labelled = {name: axes for name, axes in problem.axes.items() if any(axes)}
    if not (shape and labelled):
        return tuple(found)
    values = {**problem.model.parameters, **problem.model.medians}
    with contextlib.suppress(Exception), set_up_plain_calls(), problem.model.limit_state.use_captures():  # type: ignore[attr-defined]
        for name in filter(labelled.__contains__, match_names(function, values, "the component")[0]):
            for axis, labels in enumerate(labelled[name], -len(labelled[name])):
                if not labels or labels == tuple(range(len(labels))) or len(set(map(str, labels))) < len(labels):
                    continue
                for own in range(len(shape)):
                    if not found[own] and shape[own] == len(labels) and _is_aligned(function, values, name, axis, own):
                        found[own] = labels
    return tuple(found)


def _is_aligned(function: Callable[..., Any], values: Mapping[str, Any], name: str, axis: int, own_axis: int) -> bool:
    """Return whether element i along `axis` of the input `name` changes only element i along `own_axis` of the result.

    Each probe perturbs the elements whose index has one bit set, or clear, so 2 log2(n) probes separate all pairs.
    """

    def compute_margins(value: np.ndarray) -> np.ndarray:
        margins = np.asarray(call_by_name(function, {**values, name: value}, "the component"), float)
        return np.moveaxis(margins, own_axis, 0).reshape(value.shape[axis], -1)

    value = np.asarray(values[name], float)
    margins, indices, has_changed = compute_margins(value), np.arange(value.shape[axis]), False
    bits = [(indices >> bit) % 2 == 1 for bit in range((len(indices) - 1).bit_length())]
    for mask in (*bits, *np.logical_not(bits)):
        steps = _PERTURBATION * np.where(value, value, 1) * mask.reshape(-1, *[1] * (-1 - axis))
        is_changed = ~np.isclose(compute_margins(value + steps), margins, rtol=0, atol=0, equal_nan=True).all(axis=1)
        if (is_changed & ~mask).any():
            return False
        has_changed |= is_changed.any()
    return has_changed
