"""The search for a design point on a kink, where two or more smooth pieces of g meet.

No single gradient vanishes against u there, so the smooth search stalls. This one samples gradients in
a small cloud (after Burke, Lewis and Overton), treats each as a half-space that holds the far side of
g = 0, and steps to the nearest point of their intersection. The cloud shrinks with the step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.design_point.form import convergence
from jaxrel.design_point.form.descent import normalise_gradients
from jaxrel.design_point.systems.polyhedron import project_onto_polyhedron
from jaxrel.engine.evaluation import Evaluator


class Settings(NamedTuple):
    max_searches: int = 6  # each may find another corner, for thousands of calls
    max_timeouts: int = 2  # searches that use all their steps in vain, before a budgeted run abandons the rest
    sample_count: int = 32  # gradients a step; more meet more pieces of g, for more calls
    tolerance: float = 2e-6  # on the last step; each further digit takes more steps
    max_tolerance: float = 1e-3  # with a noisier g the cloud cannot tell the pieces apart
    max_costly_steps: int = 30  # bounds a solver's calls, and abandons slow corners
    known_distance: float = 2e-3  # this near a known point, further steps would only refine its last digits


SETTINGS = Settings()


def add_corners(
    evaluator: Evaluator,
    points: np.ndarray,
    stalled: np.ndarray,
    side: float,
    max_steps: int,
    max_calls: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The smooth `points` with those that `search_corner` reaches from the `stalled` ones, and which are corners."""
    smooth_count, is_corner, tried = len(points), np.zeros(len(points), bool), stalled[:0]
    timeout_count = 0
    for u in stalled:
        nearest = np.linalg.norm(points, axis=1).min(initial=np.inf)
        is_new = convergence.may_be_corner(u, points, nearest) and not convergence.is_near_any(u, tried)
        if is_new and len(tried) < SETTINGS.max_searches and timeout_count < SETTINGS.max_timeouts:
            tried, calls_per_step = np.vstack([tried, u]), SETTINGS.sample_count * evaluator.calls_per_gradient
            steps = int(min(max_steps, (max_calls - evaluator.calls) / calls_per_step))
            last_call = evaluator.calls + steps * calls_per_step
            with evaluator.limit_calls(max_calls):
                if end := search_corner(evaluator, u, side, steps, rng, [*points[smooth_count:]]):
                    points, is_corner = np.vstack([points, end[0]]), np.append(is_corner, end[1])
                elif max_calls < np.inf and evaluator.calls >= last_call:
                    timeout_count += 1
    return points, is_corner


def search_corner(
    evaluator: Evaluator,
    u: np.ndarray,
    side: float,
    max_steps: int,
    rng: np.random.Generator,
    known: Sequence[np.ndarray] = (),
) -> tuple[np.ndarray, bool] | None:
    """The design point reached from u and whether it is a corner; None if there is none, or it is a `known` one.

    `side` is the sign of g(0).
    """
    spread, radius, scale = 0.05, 1.0, 1.0
    tolerance = max(SETTINGS.tolerance, evaluator.resolution)
    if tolerance > SETTINGS.max_tolerance:
        return None
    if not evaluator.has_spare_calls:  # each step takes a cloud of gradients from a solver
        max_steps = min(max_steps, SETTINGS.max_costly_steps)
    last_step = np.zeros_like(u)
    # Rows of (point, value, gradient) that bounded the previous step.
    kept = (np.empty((0, len(u))), np.empty(0), np.empty((0, len(u))))
    for _ in range(max_steps):
        cloud = u + spread * rng.standard_normal((SETTINGS.sample_count, len(u)))
        cloud[0] = u
        values, gradients = evaluator.evaluate_with_gradients(cloud)
        if np.isnan(values[0]):
            if not last_step.any():
                return None
            last_step /= 2
            u, radius = u - last_step, float(np.linalg.norm(last_step))
            continue
        near = np.linalg.norm(kept[0] - u, axis=1) < 30 * spread * len(u) ** 0.5
        fresh = (cloud, side * values, side * gradients)
        cuts = [np.concatenate([new, old[near]]) for new, old in zip(fresh, kept, strict=True)]
        normals, gaps, usable = _build_half_spaces(u, *cuts)
        if not usable.any():
            return None
        projection = project_onto_polyhedron(-scale * u, normals, gaps)
        if projection is None:  # the pieces do not meet, as far as their tangents tell
            spread, kept = spread / 4, tuple(rows[:0] for rows in kept)  # type: ignore[assignment]
            if spread < 1e-9:
                return None
            continue
        step, active = projection
        kept = tuple(rows[usable][active] for rows in cuts)  # type: ignore[assignment]
        length, size = float(np.linalg.norm(step)), max(1.0, float(np.linalg.norm(u)))
        if length < tolerance * size * scale and spread < tolerance * size:
            return u + step, bool((normals[active] @ normals[active].T).min(initial=1) < 1 - tolerance / 2)
        if step @ last_step < -0.3 * length * np.linalg.norm(last_step) and length > 0.5 * radius:
            radius, scale = radius / 2, max(scale / 2, 0.02)
        elif length > radius:
            radius *= 1.3
        last_step = step * min(1, radius / max(length, 1e-300))
        radius = min(radius, 4 * max(length, spread))
        u = u + last_step
        spread = float(np.clip(0.2 * np.linalg.norm(last_step) / len(u) ** 0.5, spread / 10, 0.1))
        is_known = any(np.linalg.norm(u - each) < SETTINGS.known_distance * size for each in known)
        if is_known or np.linalg.norm(u) > convergence.SETTINGS.max_distance:
            return None
    return None


def _build_half_spaces(
    u: np.ndarray, points: np.ndarray, values: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit normals and gaps such that a step must have gap + normal . step <= 0; and which rows gave one."""
    with np.errstate(all="ignore"):
        at_u = values + ((u - points) * gradients).sum(axis=1)
        # A tangent that overstates g at u (the first point) would cut off the answer: mirror it (Kiwiel).
        at_u = np.where(at_u > values[0], 2 * values[0] - at_u, at_u)
    normals, gaps, _ = normalise_gradients(at_u, gradients)
    usable = np.isfinite(gaps)
    return normals[usable], gaps[usable], usable
