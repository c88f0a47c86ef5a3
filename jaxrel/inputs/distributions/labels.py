"""Pairing pandas data by label. Past this point everything is a plain array, paired by position."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.engine.messages import format_names

Axis = tuple[Any, ...] | None  # None has no labels
Axes = tuple[Axis, ...]  # an array's last axes, as in broadcasting


def get_axes(value: Any) -> Axes:
    """The labels of a Series or a DataFrame. An axis of length 1 is broadcast, so its label says nothing."""
    if not hasattr(value, "iloc"):
        return ()
    return tuple(tuple(axis.tolist()) if len(axis) > 1 else None for axis in value.axes)


def is_shuffled(own: Axis, other: Axis) -> bool:
    """Whether these are the same labels in another order."""
    return own is not None and other is not None and own != other and set(own) == set(other)


def _is_numbering(axis: tuple[Any, ...]) -> bool:
    """What pandas gives to data that came with no labels."""
    return axis == tuple(range(len(axis)))


def match_labels(name: str, own: Axes, expected: Axes) -> tuple[dict[int, list[int]], Axes]:
    """The order along each axis (counted from the end) for `own` to follow `expected`, and the joint labels."""
    orders, joint = {}, []
    for back, (mine, target) in enumerate(itertools.zip_longest(own[::-1], expected[::-1]), start=1):
        if mine is None or target is None or mine == target:
            joint.append(target or mine)
        elif is_shuffled(mine, target) and len(set(mine)) == len(mine) == len(target):
            index_by_label = {label: i for i, label in enumerate(mine)}
            orders[-back] = [index_by_label[label] for label in target]
            joint.append(target)
        elif _is_numbering(mine) or _is_numbering(target):
            joint.append(mine if _is_numbering(target) else target)
        else:
            raise ValueError(
                f"{name} has the labels {format_names(mine)}, which cannot be paired one to one with "
                f"{format_names(target)}. Give both the same labels, each once, or pair them by position with "
                ".to_numpy()."
            )
    return orders, tuple(joint[::-1])


def reorder_array(array: Any, orders: Mapping[int, list[int]], inner: int = 0) -> Any:
    """`array` in these orders, apart from its last `inner` axes and those along which it is broadcast."""
    for axis, order in orders.items():
        if np.ndim(array) >= inner - axis and array.shape[axis - inner] > 1:
            array = array.take(np.array(order, np.int32), axis=array.ndim + axis - inner)
    return array


def align_labels(name: str, value: Any, expected: Axes) -> tuple[Any, Axes]:
    """`value` in the order of `expected`, and the labels of the two together."""
    orders, joint = match_labels(name, get_axes(value), expected)
    return reorder_array(value, orders), joint


def align_arguments(owner: str, values: Mapping[str, Any], axes: Axes = ()) -> tuple[dict[str, Any], Axes]:
    """Arguments that are broadcast together, in the order of `axes` or else of the first that has labels."""
    result = {}
    for name, value in values.items():
        result[name], axes = align_labels(f"{owner}: {name}", value, axes)
    return result, axes


def check_label_order(axes_by_name: Mapping[str, Axes]) -> None:
    """Reordering one would be a guess: g may pair two arrays, or index each in the order in which it was given."""
    first: dict[frozenset[Any], tuple[str, Axis]] = {}
    for name, axes in axes_by_name.items():
        for axis in filter(None, axes):
            other, target = first.setdefault(frozenset(axis), (name, axis))
            if target and len(target) == len(axis) and is_shuffled(axis, target):
                raise ValueError(
                    f"{other!r} has the labels {format_names(target)}, and {name!r} has them in the order "
                    f"{format_names(axis)}. The limit state gets plain arrays and would pair them by position. Put "
                    "them in one order with .loc[labels], or drop the labels with .to_numpy()."
                )
