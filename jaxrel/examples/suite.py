"""Randomly rotated problems with exact design points, for ranking optimisers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.options import check_integer
from jaxrel.inputs.distributions.normal import Normal
from jaxrel.model.problem import Problem

_BETA = 3.0
_MAX_DIMENSION = 1000  # each problem holds a square matrix of this order
_OTHER_MODE_BETAS = (3.1, 3.2, 3.3, 3.4)
_CORNER_AXIS_COUNT = 3  # with two planes for each
_NOISE_FREQUENCY = 50.0  # radians per standard deviation
_UNREACHABLE = 1e6  # a distance or a value of g that no search meets


def _evaluate_limit_state(
    u: Any,
    design_point: Any,
    tangents: Any,
    curvatures: Any,
    corner_slope: Any,
    noise: Any,
    mode_normals: Any,
    mode_betas: Any,
    plateau: Any,
) -> Any:
    """One function serves the whole suite, so that each optimiser compiles once for a dimension."""
    beta, w = jnp.linalg.norm(design_point), tangents @ u
    g = beta - design_point @ u / beta + curvatures @ w**2 / 2
    g = g + corner_slope * jnp.abs(w[:_CORNER_AXIS_COUNT]).max() + noise * jnp.mean(jnp.sin(_NOISE_FREQUENCY * w) ** 2)
    return jnp.clip(jnp.minimum(g, jnp.min(mode_betas - mode_normals @ u)), -plateau, plateau)


def build_suite(dimension: int, seed: int = 0) -> dict[str, Problem]:
    """Build eight problems in standard normal variables, each with its own random rotation and beta = 3.

    With t the coordinate of u along the design point, and w its other coordinates after the rotation:

        plane        g = 3 - t
        convex       g = 3 - t + 0.1 |w|^2
        concave      g = 3 - t - 0.15 |w|^2               many points are almost as near as the design point
        ridge        g = 3 - t + sum(k w^2) / 2           k falls geometrically from 10 to 0.01
        modes        the series system of 3 - t and four planes at distances from 3.1 to 3.4
        corner       g = 3 - t + max |w|                  over three coordinates of w: up to six planes meet
        plateau      g = clip(3 - t, -0.5, 0.5)           the gradient is zero at the origin
        noise        g = 3 - t + 0.1 mean(sin^2(50 w))    deterministic, with many local design points

    Args:
        dimension: The number of variables, from 2 to 1,000.
        seed: Decides the rotations.

    Returns:
        The problems by name, for `compare`. The exact design point of each is `parameters["design_point"]`.

    Example:
        >>> import jaxrel as rel
        >>> suite = rel.examples.build_suite(5)
        >>> print(f"{rel.form(suite['ridge']).beta:.3f}")
        3.000
    """
    dimension = check_integer("dimension", dimension, 2, _MAX_DIMENSION)
    rng, ones = np.random.default_rng(check_seed(seed)), np.ones(dimension - 1)
    # Each term is zero at w = 0. All are non-negative, except a curvature above -1 / beta, so the design point stays.
    terms: dict[str, dict[str, Any]] = {
        "plane": {},
        "convex": {"curvatures": 0.2 * ones},
        "concave": {"curvatures": -0.3 * ones},
        "ridge": {"curvatures": np.geomspace(10, 0.01, dimension - 1)},
        "modes": {"mode_betas": np.array(_OTHER_MODE_BETAS)},
        "corner": {"corner_slope": 1.0},
        "plateau": {"plateau": 0.5},
        "noise": {"noise": 0.1},
    }
    neutral = {"curvatures": 0 * ones, "corner_slope": 0.0, "noise": 0.0, "plateau": _UNREACHABLE}
    neutral["mode_betas"] = np.full(len(_OTHER_MODE_BETAS), _UNREACHABLE)

    def draw_orientation() -> dict[str, np.ndarray]:
        rotation = scipy.stats.ortho_group.rvs(dimension, random_state=rng)
        normals = scipy.stats.uniform_direction.rvs(dimension, len(_OTHER_MODE_BETAS), random_state=rng)
        return {"design_point": _BETA * rotation[0], "tangents": rotation[1:], "mode_normals": normals}

    variables = {"u": Normal(mean=np.zeros(dimension), std=1)}
    return {
        name: Problem(_evaluate_limit_state, variables, parameters=draw_orientation() | neutral | changes)
        for name, changes in terms.items()
    }


def get_exact_beta(problem: Problem) -> float | None:
    """Return beta for a problem of the suite; None for any other, or if `replace` has moved g = 0 off the point."""
    if problem.limit_state is not _evaluate_limit_state:
        return None
    design_point = problem.parameters["design_point"]
    return float(np.linalg.norm(design_point)) if abs(problem.g(design_point)) < 1e-12 else None
