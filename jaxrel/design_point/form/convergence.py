"""Whether a search has converged on a design point that can be trusted, in NumPy or JAX."""

import math
from typing import Any, NamedTuple

from scipy.special import log_ndtr

from jaxrel.design_point.form.descent import State, dot_rows
from jaxrel.engine.hardware.precision import get_namespace


class Settings(NamedTuple):
    max_distance: float = 60.0  # a search that stops beyond this has diverged, and gets no corner search
    near: float = 0.15  # relative; wider saves corner searches, but may miss a corner close to a known point
    max_undefined_fraction: float = 0.01  # of pf, that may lie where g is NaN without a warning


SETTINGS = Settings()
# Relative, and above each type's rounding: how far past a point g must have changed sign, and when two distances agree.
_CROSSING_DEPTH = {"float64": 1e-4, "float32": 1e-2}
SAME_DISTANCE = {"float64": 1e-5, "float32": 1e-3}


def project_onto_surface(state: State) -> Any:
    return get_namespace(state.u).where(state.normal == 0, 0, state.u - state.gap[:, None] * state.normal)


def faces_origin(state: State, side: Any) -> Any:
    """Whether g takes the sign `side` towards the origin. On the far side of a failure region it does not."""
    return side * dot_rows(state.u, state.normal) < 0


def compute_crossing_depth(distance: Any, resolution: float = 0.0) -> Any:
    """How far beyond a point g must have the other sign. Otherwise it only touches zero."""
    return max(_CROSSING_DEPTH[distance.dtype.name], 3 * resolution) * get_namespace(distance).maximum(distance, 1)


def compute_median_depth(distance: Any) -> Any:
    """Half of a half-space's probability lies beyond about this depth, so a failure region must reach that far."""
    return math.log(2) / get_namespace(distance).maximum(distance, 1)


def has_stalled(u: Any, gap: Any, converged: Any) -> Any:
    return ~converged & get_namespace(u).isfinite(gap) & (abs(u).max(axis=1) < SETTINGS.max_distance)


def is_near_any(u: Any, points: Any) -> Any:
    """Whether u, a point or rows of them, is close to any row of `points`."""
    norm = get_namespace(u).linalg.norm
    return (norm(u[..., None, :] - points, axis=-1) < SETTINGS.near * norm(points, axis=-1)).any(axis=-1)


def may_be_corner(u: Any, points: Any, nearest: Any) -> Any:
    """Whether a search that stalled at u may have met a significant corner, other than these design points."""
    distance = get_namespace(u).linalg.norm(u, axis=-1)
    is_explained = is_near_any(u, points) & (distance > nearest * (1 - 1e-3))
    return ~is_explained & (distance <= 2 * nearest + 2)


def misses_crossing(nearest: Any, crossing: Any, resolution: float = 0.0) -> Any:
    """Whether a ray crossed g = 0 nearer than the nearest design point. Both are distances."""
    return crossing < nearest * (1 - SAME_DISTANCE[crossing.dtype.name]) - resolution


def is_defined_around(distance: float, nearest_undefined: float) -> bool:
    """Whether the nearest NaN of g is too far out to matter to a design point at this distance."""
    return log_ndtr(-nearest_undefined) - log_ndtr(-distance) <= math.log(SETTINGS.max_undefined_fraction)
