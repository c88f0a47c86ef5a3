"""The likeliest points of a posterior, within what was survived and optionally beyond g = 0.

The errors e of the measurements, in standard deviations, are further standard normal coordinates, tied to u by the
equalities e = errors(u). A likeliest point is then a nearest point of (u, e), however precise the measurements are.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxrel.design_point import local_search
from jaxrel.design_point.constrained_search import ConstrainedSearch, Projection, normalise_constraints, project_point
from jaxrel.design_point.form.descent import normalise_gradients
from jaxrel.design_point.reporting import select_distinct
from jaxrel.design_point.systems.polyhedron import MAX_DISTANCE
from jaxrel.engine.evaluation import Evaluator
from jaxrel.model.likelihood import Likelihood


class Gaussian(NamedTuple):
    """The posterior of linearised measurements: u = mean + scale(v), with v standard normal."""

    mean: np.ndarray
    axes: np.ndarray  # orthonormal rows
    stds: np.ndarray  # along them; 1 in all other directions
    log_mass: float  # of the likelihood over its peak, under the prior

    def scale(self, vectors: np.ndarray, power: int = 1) -> np.ndarray:
        """Multiply by the symmetric root of the covariance. This also takes gradients from u to v."""
        return vectors + ((vectors @ self.axes.T) * (self.stds**power - 1)) @ self.axes

    def transform_planes(self, u: np.ndarray, normals: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Planes with these gaps at u, as unit normals in v and gaps at v = 0."""
        return normalise_gradients(gaps + normals @ (self.mean - u), self.scale(normals))[:2]


class Solution(NamedTuple):
    """A likeliest point, with the posterior and the constraints linearised there. The first constraint is g's."""

    u: np.ndarray
    gaussian: Gaussian
    normals: np.ndarray
    gaps: np.ndarray  # negative where a constraint holds; -inf if it has no gradient
    has_active_margin: bool


def fit_gaussian(u: np.ndarray, errors: np.ndarray, jacobian: np.ndarray) -> Gaussian:
    """For measurements that have these `errors` and this `jacobian` at u."""
    left, sizes, axes = np.linalg.svd(jacobian, full_matrices=False)
    stds, along = 1 / np.hypot(1, sizes), errors @ left
    at_origin, unexplained = (along - sizes * (axes @ u)) * stds, errors - left @ along
    log_mass = np.log(stds).sum() - (at_origin @ at_origin + unexplained @ unexplained) / 2
    return Gaussian(-(at_origin * sizes * stds) @ axes, axes, stds, float(log_mass))


def compute_distances(likelihood: Likelihood, u: np.ndarray) -> np.ndarray:
    """The length of (u, e) for each row of u; inf where the observations rule it out."""
    return np.sqrt((u**2).sum(axis=1) - 2 * likelihood.read(u).log_fit)


def search_posterior(
    likelihood: Likelihood,
    starts: np.ndarray,
    max_steps: int,
    evaluator: Evaluator | None = None,
    side: float = 1.0,
    max_calls: float = math.inf,
) -> tuple[list[Solution], float, float]:
    """The distinct solutions, the least of their distances, and that of a search that did not converge.

    Without `evaluator` they are the modes. With it they lie where g has the other sign than `side`.
    """
    dimension, error_count = starts.shape[1], likelihood.measurements
    max_distance = MAX_DISTANCE + 2 * math.sqrt(error_count)
    searches = [ConstrainedSearch(u, max_distance=max_distance) for u in np.pad(starts, ((0, 0), (0, error_count)))]
    solutions: dict[ConstrainedSearch, Solution] = {}
    for _ in range(max_steps):
        running = [each for each in searches if each.is_running]
        if evaluator and max_calls < math.inf:
            running = running[: max(int(max_calls - evaluator.calls) // evaluator.calls_per_gradient, 0)]
        if not running:
            break
        points = np.array([each.u[:dimension] for each in running])
        g_normals, g_gaps, resolution = np.zeros(points.shape), np.full(len(points), -np.inf), 0.0
        if evaluator:
            g_gaps[:] = np.nan
            with evaluator.limit_calls(max_calls):
                values, gradients = local_search.evaluate_with_gradients(evaluator, points)
                g_normals, g_gaps = normalise_constraints(values, gradients, side)
            resolution = evaluator.resolution
        readings, jacobians = likelihood.read(points), likelihood.slopes(points)
        margin_gradients = likelihood.slopes(points, of_margins=True)
        for index, search in enumerate(running):
            u, errors, jacobian = points[index], readings.errors[index], jacobians[index]
            normals, gaps = normalise_constraints(readings.margins[index], margin_gradients[index], -1.0)
            normals = np.vstack([g_normals[index], normals])
            gaps = np.append(g_gaps[index] if np.isfinite(readings.misfit[index]) else np.nan, gaps)
            project = functools.partial(_project_with_errors, errors - search.u[dimension:], jacobian)
            search.take_step(np.pad(normals, ((0, 0), (0, error_count))), gaps, resolution, project)
            if search.has_converged:
                gaussian = fit_gaussian(u, errors, jacobian)
                solutions[search] = Solution(search.u[:dimension], gaussian, normals, gaps, search.active_count > 0)
                solutions[search].gaps[:] += normals @ (search.u[:dimension] - u)
    ends, tolerance = list(solutions), local_search.get_merge_tolerance(evaluator) if evaluator else 0.0
    kept = select_distinct(np.reshape([each.u for each in ends], (-1, dimension + error_count)), tolerance)
    unconverged = min((each.min_feasible_distance for each in searches if not each.has_converged), default=math.inf)
    return [solutions[ends[index]] for index in kept], ends[kept[0]].distance if kept else math.inf, unconverged


def _project_with_errors(
    residuals: np.ndarray, jacobian: np.ndarray, target: np.ndarray, normals: np.ndarray, gaps: np.ndarray
) -> Projection:
    """`project_point` for steps (du, de) that also satisfy de = residuals + jacobian @ du."""
    (in_u, in_errors), normals = np.split(target, [jacobian.shape[1]]), normals[:, : jacobian.shape[1]]
    gaussian = fit_gaussian(-in_u, residuals - in_errors, jacobian)
    if (projection := project_point(0 * in_u, *gaussian.transform_planes(-in_u, normals, gaps))) is None:
        return None
    step = in_u + gaussian.mean + gaussian.scale(projection[0])
    return np.append(step, residuals + jacobian @ step), projection[1]
