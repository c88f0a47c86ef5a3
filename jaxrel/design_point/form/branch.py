"""The nearest point of one branch of g that lies beyond g = 0, or across one of the branch's boundaries.

With the outcomes of its conditions held fixed, g and the conditions' levels are smooth constraints.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.design_point.constrained_search import ConstrainedSearch, normalise_constraints
from jaxrel.design_point.form.descent import normalise_gradients
from jaxrel.engine.evaluation import Evaluator, Model
from jaxrel.engine.tracing import conditions

G = 0  # the index of g's constraint. Then come each condition's lower boundary, and each one's upper boundary.


@dataclasses.dataclass(eq=False)
class BranchSearch(ConstrainedSearch):
    """From u, on the branch of `outcomes`, for the nearest point beyond g = 0 or across the boundary `target`."""

    outcomes: np.ndarray
    target: int = G
    initial_tangents: tuple[np.ndarray, np.ndarray] | None = None

    def take_branch_step(self, normals: np.ndarray, gaps: np.ndarray, resolution: float) -> None:
        """From the rows of `compute_tangents`. `resolution` is that of g."""
        self.initial_tangents = self.initial_tangents or (normals, gaps)
        if self.target != G:
            normals, gaps, resolution = normals.copy(), gaps.copy(), 0.0
            normals[G], gaps[G] = -normals[self.target], -gaps[self.target]
            gaps[normals @ normals[G] <= -1 + 1e-9] = -np.inf  # the same condition may be written twice
        self.take_step(normals, gaps, resolution)


def is_traceable(evaluator: Any) -> bool:
    return evaluator.model.limit_state.is_traceable


def read_outcomes(evaluator: Evaluator, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The branch of each point, and which conditions have a boundary at every integer."""
    rows = _map_conditions(evaluator, _stack_outcomes, points)
    return np.nan_to_num(rows[:, 0]) + 0.0, rows[0, 1] > 0


def linearise_searches(evaluator: Any, searches: list[BranchSearch]) -> np.ndarray:
    """`_linearise_branch` at each search's u. A black box is differenced with the outcomes fixed, so across no jump."""
    inputs = np.array([np.append(each.u, each.outcomes) for each in searches])
    linear = np.array(_map_conditions(evaluator, _linearise_branch, inputs))
    for search, rows in zip(searches, linear, strict=True):
        if search.target == G and not is_traceable(evaluator):
            with evaluator.use_transform(functools.partial(_transform_on_branch, evaluator, search.outcomes)):
                rows[G] = np.append(*evaluator.evaluate_with_gradients(search.u[None]))
    return linear


def compute_tangents(
    rows: np.ndarray, outcomes: np.ndarray, has_stairs: np.ndarray, side: float
) -> tuple[np.ndarray, np.ndarray]:
    """Unit normals and gaps, which are negative where a constraint holds. An absent boundary has gap -inf."""
    levels, gradients = rows[1:, 0], rows[1:, 1:]
    values = np.concatenate([outcomes - levels, levels - outcomes - 1])
    normals, gaps, _ = normalise_gradients(values, np.concatenate([-gradients, gradients]))
    exists = np.isfinite(gaps) & np.concatenate([has_stairs | (outcomes == 0), has_stairs | (outcomes < 0)])
    normal, gap = normalise_constraints(rows[:1, 0], rows[:1, 1:], side)
    return np.vstack([normal, np.where(exists[:, None], normals, 0)]), np.append(gap, np.where(exists, gaps, -np.inf))


def compute_jacobian(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Jacobian of a vector function at x, and its value."""
    try:  # in forward mode, a NaN on a branch that is not taken does not propagate
        return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    except TypeError:  # a `custom_vjp`
        return jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)(x)


def _map_conditions(evaluator: Any, function: Callable[..., jax.Array], rows: np.ndarray) -> np.ndarray:
    """`evaluator.map_rows`. A black box's own conditions cannot be read, but those of its inputs can, at no call."""
    if is_traceable(evaluator):
        return evaluator.map_rows(function, rows)
    row = jax.ShapeDtypeStruct(rows.shape[1:], float)
    stage = evaluator.pipelines.stage(function, evaluator.model.variables, [row], True)
    return np.moveaxis(stage(False, rows.T)[0], -1, 0)


def _transform_on_branch(evaluator: Evaluator, outcomes: np.ndarray, points: np.ndarray) -> np.ndarray:
    return _map_conditions(evaluator, _evaluate_branch, np.hstack([points, np.tile(outcomes, (len(points), 1))]))


def _read_conditions(model: Any, u: jax.Array, outcomes: jax.Array | None = None) -> conditions.Reading:
    """Of g; or, for a model that is only variables, of their concatenated values."""

    def concatenate_inputs(u: jax.Array) -> jax.Array:
        return jnp.concatenate([each.ravel() for each in model.compute_inputs(u)])

    return conditions.read_conditions(concatenate_inputs if model.limit_state is None else model.g, u, outcomes)


def _stack_outcomes(model: Model, u: jax.Array) -> jax.Array:
    return jnp.stack(_read_conditions(model, u)[2:])


def _evaluate_branch(model: Model, row: jax.Array) -> jax.Array:
    return _read_conditions(model, row[: model.dimension], row[model.dimension :]).value


def _linearise_branch(model: Model, row: jax.Array) -> jax.Array:
    """For a point followed by outcomes: a row for g and for each level, with its value and then its gradient."""

    def evaluate_constraints(u: jax.Array) -> jax.Array:
        reading = _read_conditions(model, u, row[model.dimension :])
        return jnp.append(reading.value.ravel()[0], reading.levels)  # without g, the caller fills the first row

    gradients, values = compute_jacobian(evaluate_constraints, row[: model.dimension])
    return jnp.column_stack([values, gradients])
