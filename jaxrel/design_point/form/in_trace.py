"""FORM's rays and smooth searches as one pure function, for use inside a compiled program.

It has no corner search, no search of branches and no finite differences. Where it sees a need for one, it gives no
answer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.design_point.form import convergence, descent, rays
from jaxrel.engine.evaluation import evaluate_in_trace
from jaxrel.engine.hardware import platform
from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.model.problem import Problem


class Plan(NamedTuple):
    """The random choices of a search, which depend only on the dimension and the seed."""

    rays: rays.Rays
    spare_starts: Any  # (starts - 1, dimension)


class Outcome(NamedTuple):
    beta: Any  # NaN without an answer
    u: Any
    points: Any  # where each search ended; NaN unless on a design point
    nearest_undefined: Any
    is_thin: Any  # whether g changes sign again just beyond u
    calls: Any


def draw_plan(dimension: int, starts: int, seed: int) -> Plan:
    rng = np.random.default_rng(check_seed(seed))
    drawn = rays.draw_rays(starts, dimension, rng)
    return Plan(drawn, rays.draw_spare_starts(min(starts - 1, len(drawn.directions)), dimension, rng))


def find_design_point(problem: Problem, plan: Plan, max_steps: Any) -> Outcome:
    def evaluate_g(points: jax.Array) -> jax.Array:
        return evaluate_in_trace(problem.model, points.T, platform.get_block_size(problem.model.cost))

    at_origin = evaluate_g(jnp.zeros_like(plan.rays.origin))[0]
    side = jnp.where(at_origin >= 0, 1, -1).astype(at_origin.dtype)
    probe = rays.probe_in_trace(evaluate_g, side, *plan)
    state = descent.descend_in_trace(problem.model, probe.starts, max_steps)
    converged, ends = descent.has_converged(state), convergence.project_onto_surface(state)

    distance = jnp.linalg.norm(ends, axis=1)
    depths = jnp.stack([convergence.compute_crossing_depth(distance), convergence.compute_median_depth(distance)])
    beyond, deeper = side * evaluate_g(jnp.concatenate(ends - side * depths[..., None] * state.normal)).reshape(2, -1)
    is_origin = distance < convergence.SAME_DISTANCE[distance.dtype.name]  # which faces no way
    is_design_point = converged & (convergence.faces_origin(state, side) | is_origin) & ~(beyond > 0)
    points = jnp.where(is_design_point[:, None], ends, jnp.nan)
    best = jnp.argmin(jnp.where(is_design_point, distance, jnp.inf))

    is_stalled = convergence.has_stalled(state.u, descent.get_gaps(state), converged)
    corners = is_stalled & convergence.may_be_corner(state.u, points, distance[best])
    needs_host = corners.any() | state.met_nan_gradient.any() | jnp.isnan(at_origin)
    found = is_design_point[best] & ~needs_host & ~convergence.misses_crossing(distance[best], probe.crossing)
    beta, u = (jnp.where(found, each, jnp.nan) for each in (side * distance[best], points[best]))
    ray_calls = plan.rays.radii.size + rays.SETTINGS.bisections * len(plan.rays.radii)
    return Outcome(beta, u, points, probe.undefined, deeper[best] > 0, 1 + ray_calls + state.calls.sum() + depths.size)
