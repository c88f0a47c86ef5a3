"""`sweep` by FORM: one compiled search over a large grid, and `form` at each value that this leaves open."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtr

from jaxrel.design.budget import BudgetExhaustedError, CallBudget
from jaxrel.design.curves.result import Sweep
from jaxrel.design.diagnostics import merge_warnings_by_value
from jaxrel.design.quantity import Quantity
from jaxrel.design_point.form import convergence, in_trace, jumps
from jaxrel.design_point.form.method import get_default_starts
from jaxrel.design_point.reporting import check_multiple_points, select_distinct
from jaxrel.engine import routes
from jaxrel.engine.hardware import platform
from jaxrel.model.problem import Problem

_MIN_GRID_SIZE = 64  # grids are padded to a power of two, so that a new length seldom recompiles


def sweep_by_form(
    problem: Problem,
    quantity: Quantity,
    values: np.ndarray,
    budget: CallBudget,
    starts: int | None,
    max_iterations: int,
) -> Sweep:
    """beta is NaN where FORM did not converge, or the budget has no calls for a value."""
    starts, count = starts or get_default_starts(problem), len(values)
    outcomes = _try_compiled_search(problem, quantity.name, values, budget, starts, max_iterations)
    beta, u = np.full(count, np.nan), np.full((count, problem.dimension), np.nan)
    warnings: list[list[str]] = [[] for _ in values]
    for row, value in enumerate(values):
        current, found = quantity.build_problem(value), outcomes and jax.tree.map(lambda x, row=row: x[row], outcomes)
        # A thin failure region, or an undefined g near the design point, needs the warnings of `form`.
        if found and convergence.is_defined_around(abs(found.beta), found.nearest_undefined) and not found.is_thin:
            beta[row], u[row], points = found.beta, found.u, found.points[~np.isnan(found.points).any(axis=1)]
            warnings[row] += check_multiple_points(np.linalg.norm(points[select_distinct(points)], axis=1))
            warnings[row] += current.model.list_warnings_at(current.to_physical(found.u))
            continue
        with contextlib.suppress(BudgetExhaustedError):
            result = budget.run_form(current, 1 / (count - row), starts, max_iterations)
            beta[row], u[row] = (result.beta, result.u) if result.converged else (np.nan, np.nan)
            warnings[row] += result.warnings
    return Sweep(
        parameter=quantity.name,
        held=quantity.held,
        basis="form",
        values=values,
        beta=beta,
        pf=ndtr(-beta),
        u=u,
        converged_at=~np.isnan(beta),
        calls=budget.calls,
        converged=not np.isnan(beta).any(),
        warnings=merge_warnings_by_value(warnings, quantity, values),
    )


def _try_compiled_search(
    problem: Problem, name: str, values: np.ndarray, budget: CallBudget, starts: int, max_iterations: int
) -> in_trace.Outcome | None:
    """Return None if compilation would not pay, or the kernel cannot serve this problem."""
    evaluator, count = problem.model.build_evaluator(), len(values)
    # The kernel can neither validate a changed moment nor stop at a count of calls.
    if not evaluator.is_fused or name not in problem.parameters or budget.remaining < math.inf or problem.observations:
        return None
    if count * routes.SETTINGS.search < routes.estimate_compile_budget(problem.model.cost, kernels=4):
        return None
    if jumps.may_jump(evaluator) or jumps.has_and_gate(problem.model.limit_state):
        return None
    padded = np.resize(values, (max(_MIN_GRID_SIZE, 1 << (count - 1).bit_length()), *values.shape[1:]))
    plan = in_trace.draw_plan(problem.dimension, starts, budget.seed)
    outcomes = _search_grid(problem, padded, count, plan, max_iterations, name=name)
    budget.calls += int(outcomes.calls[:count].sum())
    is_valid = evaluator.validate_kernel(_search_grid, lambda: _check_sign_change(problem, name, values, outcomes.u))
    return outcomes if is_valid else None


def _check_sign_change(problem: Problem, name: str, values: np.ndarray, u: np.ndarray) -> bool:
    """Return whether the interpreted g changes sign across the first design point of the compiled search."""
    for row in np.flatnonzero(np.linalg.norm(u[: len(values)], axis=1) > 0.1)[:1]:
        pipelines = problem.replace(parameters={name: values[row]}).model.build_evaluator().pipelines
        return not np.prod(np.sign(pipelines.evaluate(np.array([[1 - 1e-3], [1 + 1e-3]]) * u[row]))) > 0
    return True


@platform.kernel("name")
def _search_grid(
    problem: Problem, values: jax.Array, count: jax.Array, plan: in_trace.Plan, max_steps: jax.Array, name: str
) -> in_trace.Outcome:
    def search_row(row: jax.Array, outcomes: in_trace.Outcome) -> in_trace.Outcome:
        current = jax.tree.map(lambda leaf: leaf, problem)
        current.model.parameters[name] = values[row]
        outcome = in_trace.find_design_point(current, plan, max_steps)
        return jax.tree.map(lambda column, value: column.at[row].set(value), outcomes, outcome)

    zeros, u = jnp.zeros(len(values)), jnp.zeros((len(values), problem.dimension))
    points = jnp.zeros((len(values), len(plan.spare_starts) + 1, problem.dimension))
    empty = in_trace.Outcome(zeros, u, points, zeros, zeros.astype(bool), zeros.astype(int))
    return lax.fori_loop(0, count, search_row, empty)
