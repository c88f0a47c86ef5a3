"""A black box's tangent at one point, as a problem that can be differentiated."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel.design_point.form import input_steps
from jaxrel.engine.differences import STEPS
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.messages import format_names
from jaxrel.engine.tracing.composite import InternalFunction
from jaxrel.model.problem import Problem

_PARAMETER_STEP_PER_STEP = 0.1  # relative, for each standard deviation of the variables' step


def linearise_black_box(
    problem: Problem, u: np.ndarray, *, is_design_point: bool, max_calls: float = math.inf
) -> tuple[Problem, int]:
    """A traceable problem with the same g and first derivatives at u, and the calls that it took.

    At a design point the parameters' slopes are included, and the normal is taken to point at the origin.
    It raises `CallLimitError` before it exceeds `max_calls`.
    """
    constant = input_steps.list_stepped_variables(problem.model)
    if constant and is_design_point:
        constant = input_steps.list_constant_variables(problem.model, u)
    if constant:
        raise ValueError(
            f"This needs the slope of g in {format_names(constant)}, and a BlackBox is called only with values that "
            "a Discrete or a Mixture can take. Use form, analyze or sweep, or fit a surrogate first."
        )
    for name, field in problem.model.joint.fields.items():
        if field.terms != np.prod(field.shape):
            raise ValueError(
                f"This needs the slope of g in each value of {name!r}, and a BlackBox gives it only in the "
                f"{field.terms:,} terms. Use form, analyze or sweep, or fit a surrogate first."
            )
    evaluator = problem.model.build_evaluator()
    evaluator.max_calls = max_calls
    (value,), (gradient,) = evaluator.evaluate_with_gradients(u[None])
    slopes = {name: np.zeros(np.shape(each)) for name, each in problem.parameters.items()}
    if is_design_point:
        value, along = 0.0, u * (gradient @ u) / max(u @ u, 1e-300)
        is_aligned = np.linalg.norm(gradient - along) < max(1e-2, 2 * evaluator.resolution) * np.linalg.norm(gradient)
        gradient = along if is_aligned else gradient * (np.nan if u.any() else 1)
        step = max(_PARAMETER_STEP_PER_STEP * evaluator.difference_step, STEPS[0])
        for name in slopes.keys() & set(problem.model.limit_state.names):
            for index in np.ndindex(slopes[name].shape):
                slopes[name][index] = _differentiate_parameter(problem, evaluator, u, name, index, step)

    def evaluate_tangent(**values: Any) -> Any:
        moved = problem.to_standard({name: values[name] for name in problem.variables}) - u
        shifts = (jnp.sum(slopes[name] * (values[name] - at)) for name, at in problem.parameters.items())
        return value + jnp.sum(gradient * moved) + sum(shifts)

    return problem.replace(InternalFunction(evaluate_tangent), solver=None), evaluator.calls


def _differentiate_parameter(
    problem: Problem, evaluator: Evaluator, u: np.ndarray, name: str, index: tuple[int, ...], step: float
) -> float:
    """By central differences with the variables held; widened once if g does not move, as when it is rounded."""
    x, base = problem.to_physical(u[None]), np.asarray(problem.parameters[name])
    limit_state: Any = problem.model.limit_state
    for relative in sorted({step, _PARAMETER_STEP_PER_STEP * STEPS[-1]}):
        change = np.zeros(base.shape)
        change[index] = relative * (abs(base[index]) or 1)
        evaluator.add_calls(2)
        ahead, behind = (
            limit_state.evaluate(x, {**problem.model.parameters, name: base + side * change})[0] for side in (1, -1)
        )
        if ahead != behind:
            break
    return (ahead - behind) / (2 * change[index])
