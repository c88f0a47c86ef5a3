"""The derivative of beta in a problem's own numbers, from its design point alone.

By the envelope theorem the design point's movement does not count to first order: d beta = dg / |grad g|, with u
held fixed. At a corner each piece of g gives such a term, weighted by its Lagrange multiplier.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.design_point.form import input_steps
from jaxrel.design_point.form.branch import compute_jacobian
from jaxrel.design_point.form.jumps import detect_jumps
from jaxrel.engine import routes
from jaxrel.engine.hardware.precision import cast
from jaxrel.engine.kernels import derivatives
from jaxrel.engine.tracing import conditions
from jaxrel.model.model import Model
from jaxrel.model.problem import Problem

Leaves = tuple[int, ...]  # positions among `jax.tree.leaves(problem)`

_ANGLE_TOLERANCE = 1e-3  # looser than any search's tolerance on the angle between u and the normal
_CORNER_SAMPLES = 128  # gradients at a corner; more meet more of its pieces
_SPREAD = 1e-5  # relative; above the error of a corner search, and too short for a piece to bend


class BetaGradient(NamedTuple):
    leaves: list[np.ndarray]  # d beta / d leaf; NaN where there is none
    calls: int


def compute_value_and_gradient(
    problem: Problem, u: jax.Array, leaf_indices: Leaves, g: Any = Model.g
) -> tuple[jax.Array, jax.Array]:
    """`g(model, u)`, and its gradient in u and then in the selected leaves, laid end to end."""
    build_model, start = _parametrise_model(problem, u, leaf_indices)
    return derivatives.build_value_and_gradient(lambda numbers: g(build_model(numbers), numbers[: len(u)]))(start)


def linearise_problem(problem: Problem, u: jax.Array, leaf_indices: Leaves, g: Any = Model.g) -> tuple[jax.Array, ...]:
    """g, its gradient in u, and its gradient in the selected leaves laid end to end; each over |grad g|."""
    value, gradient = compute_value_and_gradient(problem, u, leaf_indices, g)
    largest = jnp.max(jnp.abs(gradient[: len(u)]))
    slope = largest * jnp.linalg.norm(gradient[: len(u)] / largest)
    return value / slope, gradient[: len(u)] / slope, gradient[len(u) :] / slope


def _parametrise_model(
    problem: Problem, u: jax.Array, leaf_indices: Leaves
) -> tuple[Callable[[jax.Array], Any], jax.Array]:
    """The model as a function of u and the selected leaves laid end to end, and those numbers as they are now."""
    leaves, structure = jax.tree.flatten(cast(problem, u.dtype))

    def build_model(numbers: jax.Array) -> Any:
        new = dict(zip(leaf_indices, split_leaves(numbers[len(u) :], problem, leaf_indices), strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)]).model

    return build_model, jnp.concatenate([u, *(leaves[i].ravel() for i in leaf_indices)])


def split_leaves(numbers: Any, problem: Problem, leaf_indices: Leaves) -> list[Any]:
    leaves = jax.tree.leaves(problem)
    shapes = [np.shape(leaves[i]) for i in leaf_indices]
    ends = np.cumsum([0, *(np.size(leaves[i]) for i in leaf_indices)]).tolist()
    return [numbers[start:stop].reshape(shape) for start, stop, shape in zip(ends, ends[1:], shapes, strict=False)]


def compute_beta_gradient(problem: Problem, u: np.ndarray, beta: float, leaf_indices: Leaves) -> BetaGradient:
    """At the design point u, whether smooth or a corner. On a jump of its own, g's slopes say nothing of beta's."""
    evaluator = problem.model.build_evaluator()
    is_jump = detect_jumps(evaluator, u[None])[0]
    _, normal, slopes = routes.evaluate(linearise_problem, problem, u, leaf_indices=leaf_indices)
    calls = 1 + evaluator.calls
    if is_jump and input_steps.detect_input_jumps(problem.model, u[None], u[None] / max(abs(beta), 1e-300))[0]:
        slopes, calls = _differentiate_at_step(problem, u, beta, leaf_indices), calls + 1
    elif is_jump:
        slopes = np.full_like(slopes, np.nan)
    elif not np.linalg.norm(u + beta * normal) <= _ANGLE_TOLERANCE * max(1, abs(beta)):
        slopes, calls = _differentiate_at_corner(problem, u, beta, leaf_indices), calls + _CORNER_SAMPLES
    return BetaGradient(split_leaves(slopes, problem, leaf_indices), calls)


def _linearise_constraints(problem: Problem, u: jax.Array, leaf_indices: Leaves) -> tuple[jax.Array, jax.Array]:
    """The gradients of g and of the levels of the conditions, in u and then the selected leaves; and their values."""
    build_model, start = _parametrise_model(problem, u, leaf_indices)

    def evaluate_constraints(numbers: jax.Array) -> jax.Array:
        reading = conditions.read_conditions(build_model(numbers).g, numbers[: len(u)])
        return jnp.append(reading.value, reading.levels - jnp.round(reading.levels) * reading.has_stairs)

    return compute_jacobian(evaluate_constraints, start)


def _differentiate_at_step(problem: Problem, u: np.ndarray, beta: float, leaf_indices: Leaves) -> np.ndarray:
    """At the step of an input, u is a combination of the normals of that boundary and of g, if g = 0 there."""
    gradients, values = routes.evaluate(_linearise_constraints, problem, u, leaf_indices=leaf_indices)
    lengths = np.linalg.norm(gradients[:, : len(u)], axis=1)
    is_active = abs(values) < _SPREAD * lengths
    normals, slopes = np.split(gradients[is_active] / lengths[is_active, None], [len(u)], axis=1)
    weights = np.linalg.lstsq(normals.T, -u / beta, rcond=_SPREAD)[0]
    is_explained = np.linalg.norm(weights @ normals + u / beta) <= _ANGLE_TOLERANCE
    return weights @ slopes if is_explained else np.full(slopes.shape[1], np.nan)


def _differentiate_at_corner(problem: Problem, u: np.ndarray, beta: float, leaf_indices: Leaves) -> np.ndarray:
    """A small cloud of points meets the pieces of g; -u / beta is a non-negative combination of their normals."""
    from scipy.optimize import nnls

    spread = _SPREAD * max(1, abs(beta))
    offsets = spread * np.random.default_rng(0).standard_normal((_CORNER_SAMPLES // 2, len(u)))
    points = u + np.concatenate([offsets, -offsets])
    cloud = [routes.evaluate(linearise_problem, problem, point, leaf_indices=leaf_indices) for point in points]
    gaps, normals, slopes = map(np.array, zip(*cloud, strict=True))
    unknown = np.full(slopes.shape[1], np.nan)
    is_adjacent = abs(gaps) < 10 * spread  # a piece across a jump of g does not pass through u
    if beta == 0 or not is_adjacent.any():
        return unknown
    normals, slopes = normals[is_adjacent], slopes[is_adjacent]
    weights, residual = nnls(normals.T, -u / beta, maxiter=100 * _CORNER_SAMPLES)
    if residual > _ANGLE_TOLERANCE:
        return unknown
    # Where more pieces meet than their normals span, the weights are not unique, and beta may have a kink.
    basis, sizes, _ = np.linalg.svd(normals, full_matrices=False)
    basis = basis[:, sizes > _ANGLE_TOLERANCE * sizes[0]]
    with np.errstate(invalid="ignore"):
        unexplained = abs(slopes - basis @ (basis.T @ slopes)).max(axis=0)
        return np.where(unexplained <= 10 * _ANGLE_TOLERANCE * abs(slopes).max(axis=0), weights @ slopes, np.nan)
