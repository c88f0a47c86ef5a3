"""The fitness of a search as a pure function, for a user's own loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel.design_point.reporting import evaluate_origin
from jaxrel.design_point.search.method import BOUND, as_penalty
from jaxrel.design_point.search.penalty import Penalty
from jaxrel.design_point.search.stages import compute_scale
from jaxrel.engine.hardware.precision import as_float, get_namespace, is_traced
from jaxrel.model.methods import public_method
from jaxrel.model.problem import Problem, check_problem

_RADII = np.linspace(0, BOUND, 21).tolist()  # at which g is sampled along a ray, to bracket its first root
_BISECTION_COUNT = 12  # they leave a bracket of 1e-4, which a secant then closes


@public_method
def build_fitness(problem: Problem, penalty: Penalty | str | None = None) -> Callable[..., Any]:
    """Return the function that `search` minimises, for use under your own `jit`, `vmap` and `scan`.

    It takes points of standard normal space, of shape (dimension,) or (..., dimension), and returns the fitness of
    each. The fitness is infinite where it is undefined. Under a transformation it has the caller's precision.

    Without a `penalty`, `fitness(u)` is the distance from the origin to g = 0 in the direction of u. Its minimum is
    |beta|, and the design point is `fitness(u) * u / |u|`. A direction with no crossing within 10 has a fitness above
    10, which falls as g nears 0. `search` estimates this distance with one call, from the best point of its run. A pure
    function has no such state, so it solves for the root with 32 calls. It can miss a region less than 0.5 deep.

    With a `penalty`, `fitness(u, stage=0)` is |u|^2 + weight * factor^stage * |g / scale|^power, at one call. `stage`
    may be traced. The minimum lies short of g = 0 until the weight is large enough, so raise `stage` until it is on it.

    Args:
        problem: Supplies g.
        penalty: As for `search`.

    Raises:
        ValueError: If g is 0 or undefined at the origin.
        TypeError: If `problem` is traced.

    Example:
        >>> import jax
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
        >>> fitness = rel.build_fitness(rel.Problem(lambda R, S: R - S, variables))
        >>> print(f"{jax.jit(fitness)(jax.numpy.array([-4.0, 3.0])):.3f}")
        3.000
    """
    check_problem(problem)
    if is_traced(problem):
        raise TypeError("problem is traced. Call build_fitness outside the transformation, and its result inside.")
    penalty = as_penalty(penalty)
    with jax.core.eval_context():
        evaluator = problem.model.build_evaluator()
        at_origin = float(evaluate_origin(evaluator))
        if np.isnan(at_origin) or at_origin == 0:
            raise ValueError(f"g is {at_origin} at the origin; a fitness needs g to be positive or negative there.")
        if penalty is None:
            return functools.partial(_compute_distance, problem, at_origin)
        scale = compute_scale(evaluator, penalty, at_origin)

    def compute_penalised(u: Any, stage: Any = 0) -> Any:
        g = problem.g(u)
        return penalty.build_stage(stage, scale).compute_fitness((as_float(u) ** 2).sum(axis=-1), g)[()]

    return compute_penalised


@np.errstate(all="ignore")
def _compute_distance(problem: Problem, at_origin: float, u: Any) -> Any:
    """Return the first root of g along the ray through each point of `u`."""
    xp, u = get_namespace(u), as_float(u)
    if u.shape[-1:] != (problem.dimension,):
        raise ValueError(f"u must have {problem.dimension} coordinates on its last axis, but has shape {u.shape}.")
    length = xp.linalg.norm(u, axis=-1, keepdims=True)
    direction, radii = u / xp.where(length > 0, length, 1), xp.asarray(_RADII)

    def bisect_bracket(_: Any, bracket: Any) -> Any:
        """A bracket holds (radius, g / at_origin) on its first axis, for its inner and its outer end."""
        radius = (bracket[0][0] + bracket[1][0]) / 2
        middle = xp.stack([radius, problem.g(radius[..., None] * direction) / at_origin])
        return xp.where(middle[1] <= 0, bracket[0], middle), xp.where(middle[1] <= 0, middle, bracket[1])

    sampled = problem.g(radii[1:, None] * direction[..., None, :]) / at_origin
    values = xp.concatenate([xp.ones_like(length), sampled], axis=-1)
    first = xp.argmax(sampled <= 0, axis=-1)
    bracket = tuple(
        xp.stack([radii[index], xp.take_along_axis(values, index[..., None], axis=-1)[..., 0]])
        for index in (first, first + 1)
    )
    if xp is np:
        for step in range(_BISECTION_COUNT):
            bracket = bisect_bracket(step, bracket)
    else:
        bracket = jax.lax.fori_loop(0, _BISECTION_COUNT, bisect_bracket, bracket)
    (inner, at_inner), (outer, at_outer) = bracket
    crosses = (sampled <= 0).any(axis=-1)
    share = xp.nan_to_num(at_outer / xp.where(crosses, at_outer - at_inner, 1))
    nearest = xp.where(xp.isnan(sampled), xp.inf, sampled).min(axis=-1)
    distance = xp.where(crosses, outer - share * (outer - inner), BOUND + nearest)
    return xp.where(length[..., 0] > 0, distance, xp.inf)[()]
