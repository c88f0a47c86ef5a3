"""Reading `at`, and recognising a grid in it."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.fields.settings import SETTINGS

_SAME_COORDINATE = 1e-12  # of an axis's extent: rounding, and no true gap
_UNEVEN = 1e-3  # of a step: passes times that were printed, and moves no correlation that shows
_FLOAT32, _MAX_ROUNDED = 3e-7, 0.05  # the rounding of a long jnp.linspace passes too, up to this share of a step
_MAX_NODES_PER_POINT = 4  # a grid with holes is still a grid; more would spend most terms on the holes


def check_static_number(label: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise TypeError(
            f"{label} decides the expansion, so it must be a plain number or array: it cannot be random, a parameter "
            "or traced. Build a problem for each value."
        )
    return check_number(label, value)


def read_points(at: Any) -> np.ndarray:
    """Shape (n,) on a line; otherwise (..., dimensions), where the leading axes are those of the variable."""
    if isinstance(at, tuple | list) and 0 < len(at) <= 3 and all(getattr(each, "ndim", 0) for each in at):
        at = _from_axes([check_static_number("at", each) for each in at], isinstance(at, tuple))
    at = check_static_number("at", at)
    if at.ndim == 2 and at.shape[1] == 1:
        at = at[:, 0]
    if at.ndim == 0 or (at.ndim > 1 and at.shape[-1] > 3):
        raise ValueError(
            f"at has shape {at.shape}. Give n positions or times, an array of n points with shape (n, 2) or (n, 3), "
            "or a grid's axes as a tuple (x, y)."
        )
    _refuse_too_many(math.prod(get_value_shape(at)))
    return at


def _from_axes(arrays: list[np.ndarray], is_tuple: bool) -> np.ndarray:
    if len(arrays) == 1:
        return arrays[0] if is_tuple else np.array(arrays)
    if all(each.ndim > 1 and each.shape == arrays[0].shape for each in arrays):  # as from meshgrid
        return np.stack(arrays, axis=-1)
    if not is_tuple and all(each.shape == arrays[0].shape and each.size <= 3 for each in arrays):  # a few points
        return np.array(arrays)
    if not all(each.ndim == 1 and abs(np.sign(np.diff(each)).sum()) == len(each) - 1 for each in arrays):
        raise ValueError(
            "at=(x, y) gives the axes of a grid, and each must rise or fall throughout. For the coordinates of "
            "separate points, give np.column_stack([x, y])."
        )
    _refuse_too_many(math.prod(map(len, arrays)))
    return np.stack(np.meshgrid(*arrays, indexing="ij"), axis=-1)


def _refuse_too_many(count: int) -> None:
    if count > SETTINGS.max_points:
        raise ValueError(f"at is limited to {SETTINGS.max_points:,} points, and has {count:,}. Use a coarser grid.")


def get_value_shape(at: Any) -> tuple[int, ...]:
    return np.shape(at) if np.ndim(at) == 1 else np.shape(at)[:-1]


def find_uniform_step(axis: np.ndarray) -> float | None:
    """The step between these coordinates, if they are evenly spaced."""
    step = (axis[-1] - axis[0]) / max(len(axis) - 1, 1)
    allowed = np.clip(_FLOAT32 * np.ptp(axis), _UNEVEN * abs(step), _MAX_ROUNDED * abs(step))
    return float(step) if abs(axis - axis[0] - step * np.arange(len(axis))).max() <= allowed else None


@dataclasses.dataclass(frozen=True)
class Grid:
    axes: list[np.ndarray]  # each rising
    nodes: np.ndarray  # each point's number among the grid's, in C order

    @classmethod
    def through(cls, points: np.ndarray) -> "Grid | None":
        """The grid on which these rows lie, in whatever order; None if they are scattered."""
        axes, indices = [], []
        for column in points.T:
            known = np.unique(column)
            axes.append(known[np.append(True, np.diff(known) > _SAME_COORDINATE * np.ptp(known))])
            indices.append(np.searchsorted(axes[-1], column, side="right") - 1)
        shape = tuple(map(len, axes))
        if math.prod(shape) > _MAX_NODES_PER_POINT * len(points):
            return None
        nodes = np.asarray(np.ravel_multi_index(indices, shape))
        return cls([each for each in axes if len(each) > 1] or axes[:1], nodes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @functools.cached_property
    def steps(self) -> list[float] | None:
        """Along each axis, if the grid is regular."""
        steps = [find_uniform_step(axis) for axis in self.axes]
        return None if None in steps else steps  # type: ignore[return-value]

    @property
    def order(self) -> np.ndarray | None:
        """`nodes`, or None if the points are the grid's own, in its order."""
        return None if np.array_equal(self.nodes, np.arange(math.prod(self.shape))) else self.nodes.astype(np.int32)


def compute_gaps(points: np.ndarray, grid: Grid | None) -> np.ndarray:
    """The distances between neighbours: along each axis of a grid, or else from each point to the nearest."""
    if grid:
        found = np.concatenate([np.diff(axis) for axis in grid.axes])
    else:
        distinct = np.unique(points, axis=0)
        found = scipy.spatial.KDTree(distinct).query(distinct, 2)[0][:, 1]
    return found if len(found) else np.zeros(1)
