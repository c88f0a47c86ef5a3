"""A design point on the boundary of a region where g is minus infinity, as where a straight column buckles.

g does not vary near that boundary, so it is found by bisection along rays, and its normal from neighbouring rays.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.design_point.form.rays import Probe, bisect_rays
from jaxrel.engine.evaluation import Evaluator


class Settings(NamedTuple):
    bisections: int = 26  # each halves the error of a distance, for a call on every ray
    angle: float = 5e-3  # radians to the neighbouring rays: less magnifies the bisection's error, more the curvature
    tolerance: float = 1e-3  # radians between the ray and the normal; beta's error is of the order of its square
    max_steps: int = 30  # more converge on more sharply curved boundaries
    max_variables: int = 200  # a step takes two rays for each


SETTINGS = Settings()


def search_boundary(evaluator: Evaluator, probe: Probe, side: float, max_calls: float) -> np.ndarray | None:
    """From the rays' nearest crossing. None if that is not on such a boundary, or the search does not converge."""
    dimension = len(probe.direction)
    calls_per_step = (2 * dimension - 1) * SETTINGS.bisections
    if dimension > SETTINGS.max_variables or evaluator.calls + calls_per_step > max_calls:
        return None
    if -np.inf not in evaluator.evaluate(np.outer([0, probe.crossing], probe.direction)):
        return None
    best, direction, nearest, rotation = probe.direction, probe.direction, np.inf, 0 * probe.direction
    for _ in range(int(min(SETTINGS.max_steps, (max_calls - evaluator.calls) / calls_per_step))):
        tangents = np.linalg.svd(direction[None])[2][1:]
        rays = direction + SETTINGS.angle * np.vstack([0 * direction, tangents, -tangents])
        distances = _measure_rays(evaluator, rays, side, 1.1 * min(probe.crossing, nearest))
        if np.isfinite(distances).all() and distances[0] <= nearest:
            ahead, behind = distances[1:].reshape(2, -1)
            best, nearest = direction, distances[0]
            rotation = (behind - ahead) @ tangents / (2 * SETTINGS.angle * nearest)
            if np.linalg.norm(rotation) < SETTINGS.tolerance:
                return nearest * best
        elif nearest == np.inf:
            return None
        else:
            rotation = rotation / 3
        direction = (best + rotation) / np.linalg.norm(best + rotation)
    return None


def _measure_rays(evaluator: Evaluator, rays: np.ndarray, side: float, limit: float) -> np.ndarray:
    """The distance at which g changes sign along each ray; infinite if it does not by `limit`."""
    low, high = np.zeros(len(rays)), np.full(len(rays), limit)
    _, high = bisect_rays(lambda at: side * evaluator.evaluate(rays * at[:, None]) <= 0, low, high, SETTINGS.bisections)
    return np.where(high < limit, high, np.inf)
