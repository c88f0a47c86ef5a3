"""From points of standard normal space to the results that users read."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from jaxrel.design_point.form.convergence import is_defined_around
from jaxrel.design_point.form.descent import normalise_gradients
from jaxrel.design_point.importance import compute_importance_vector
from jaxrel.design_point.local_search import evaluate_with_gradients, is_same_point
from jaxrel.engine.evaluation import Evaluator
from jaxrel.model.problem import Problem
from jaxrel.results.base import ConvergenceError
from jaxrel.results.design_point import DesignPoint, DesignPointResult, FieldAtPoint
from jaxrel.results.diagnostics import Diagnostic

_PERTURBATIONS = (0.0, 1e-5, -1e-5)  # off the origin, too small to change the sign of g


def select_distinct(points: np.ndarray, tolerance: float = 0.0) -> list[int]:
    """The indices of the points that differ, nearest the origin first."""
    remaining, kept = np.argsort(np.linalg.norm(points, axis=1), kind="stable"), []
    while len(remaining):
        kept.append(int(remaining[0]))
        remaining = remaining[1:][~is_same_point(points[remaining[1:]], points[remaining[:1]], tolerance)[:, 0]]
    return kept


def build_design_point(problem: Problem, u: np.ndarray, side: float, normal: np.ndarray | None = None) -> DesignPoint:
    """`side` is the sign of g at the origin. `normal` gives the direction when u is the origin itself."""
    beta = side * float(np.linalg.norm(u))
    alpha = u / beta if beta != 0 else np.full_like(u, np.nan) if normal is None else -normal
    return assemble_point(problem, u, beta, alpha, compute_importance_vector(problem.model, u, alpha))


def build_nan_point(problem: Problem) -> DesignPoint:
    """The placeholder in a result that has no design point."""
    return build_design_point(problem, np.full(problem.dimension, np.nan), 1.0)


def assemble_point(problem: Problem, u: np.ndarray, beta: float, alpha: np.ndarray, weights: np.ndarray) -> DesignPoint:
    """The importances are the squares of `weights`, scaled to sum to 1."""
    x = {name: value if np.ndim(value) else float(value) for name, value in problem.model.to_physical(u).items()}
    alphas, importance = map(problem.model.layout.split_by_name, (alpha + 0.0, weights**2 / (weights**2).sum()))
    fields = {}
    for name, field in problem.model.joint.fields.items():
        importance[name] = float(importance[name].sum())
        scores = field.scores(u[problem.model.layout.coordinates[name]])
        fields[name] = FieldAtPoint(at=field.at, median=problem.model.medians[name], scores=scores)
    return DesignPoint(beta=beta + 0.0, u=u, x=x, alpha=alphas, importance=importance, fields=fields)


def flatten_alpha(problem: Problem, point: DesignPoint) -> np.ndarray:
    """Alpha laid out as u is: the unit normal that points into failure."""
    return np.concatenate([np.ravel(point.alpha[name]) for name in problem.model.layout.coordinates])


def evaluate_origin(evaluator: Evaluator) -> float:
    """g with every variable at its median. If a solver fails there, retry at perturbed points."""
    for offset in (0.0,) if evaluator.has_spare_calls else _PERTURBATIONS:
        value = evaluator.evaluate(np.full((1, evaluator.model.dimension), offset))[0]
        if not np.isnan(value):
            break
    return value


def solve_at_origin(
    problem: Problem, evaluator: Evaluator, at_origin: float, max_calls: float = math.inf
) -> tuple[DesignPoint, str | None]:
    """The answer, or the reason for none, when g is 0 or NaN at the origin."""
    origin = np.zeros(problem.dimension)
    if np.isnan(at_origin):
        reason = "g is undefined (NaN) with every variable at its median, so beta has no sign. Check g there."
        if failure := problem.model.limit_state.first_failure:
            reason += f" The first failure:\n\n{failure}"
        return build_nan_point(problem), Diagnostic("undefined_at_origin", reason)
    with evaluator.limit_calls(max_calls):
        normal, gap, _ = normalise_gradients(*evaluate_with_gradients(evaluator, origin[None]))
        if not np.isnan(gap[0]):
            return build_design_point(problem, origin, 1.0, normal[0]), None
    reason = "g is 0 with every variable at its median, and no slope was found there. Use monte_carlo."
    return build_design_point(problem, origin, 1.0), Diagnostic("no_gradient_at_origin", reason)


def build_result(
    method: str,
    points: Sequence[DesignPoint],
    calls: int,
    warnings: Sequence[str],
    failure: str | None,
    strict: bool,
    build: Callable[..., Any] = DesignPointResult,
) -> Any:
    """The result for the first of `points`. A `failure` is raised, or with `strict` false becomes a warning."""
    result = build(
        **vars(points[0]),
        method=method,
        pf=float(ndtr(-points[0].beta)),
        calls=calls,
        converged=failure is None,
        warnings=(*warnings, failure) if failure else tuple(warnings),
        design_points=() if failure else tuple(points),
    )
    if failure and strict:
        raise ConvergenceError(failure, result)
    return result


def copy_result_fields(result: Any, method: str, calls: int, warnings: Sequence[str], **changes: Any) -> dict[str, Any]:
    """The fields of `form`'s result, for the record of a method that extends it."""
    return vars(result) | changes | {"method": method, "calls": calls, "warnings": tuple(warnings)}


def check_multiple_points(distances: np.ndarray) -> list[str]:
    """`distances` are those of all the design points, nearest first."""
    others = np.exp(log_ndtr(-distances[1:]) - log_ndtr(-distances[0])).sum()
    text = (
        f"There are {len(distances)} design points. This pf counts only the nearest, and the others may add "
        f"{others:.0%} to the probability beyond g = 0."
    )
    return [Diagnostic("multiple_design_points", text)] if others > 0.05 else []


def check_thin_region(evaluator: Evaluator, beyond: np.ndarray, depth: float, side: float) -> list[str]:
    """One call of g, at the point `beyond`, which is `depth` past a design point."""
    text = (
        f"g changes sign again within {depth:.2g} beyond the design point, so that region is thin and a pf from the "
        "design point can be far off. Use analyze."
    )
    return [Diagnostic("thin_failure_region", text)] if side * evaluator.evaluate(beyond[None])[0] > 0 else []


def check_undefined_region(distance: float, nearest_undefined: float) -> list[str]:
    """From the distances of the nearest design point and of the nearest NaN of g."""
    text = (
        f"g is undefined (NaN) from about {nearest_undefined:.2g} from the origin. FORM's pf leaves that region out; "
        "monte_carlo counts it."
    )
    return [] if is_defined_around(distance, nearest_undefined) else [Diagnostic("undefined_near_design_point", text)]
