"""The curvature of g = 0 at a design point: by autodiff, checked against differences of gradients."""

from typing import NamedTuple

import jax
import numpy as np

from jaxrel.design_point.local_search import evaluate_with_gradients
from jaxrel.engine.evaluation import Evaluator, Model
from jaxrel.engine.kernels import derivatives


class Settings(NamedTuple):
    steps: tuple[float, float] = (1e-2, 2.5e-3)  # of differences in u; shorter ones magnify noise, longer ones blur
    autodiff_tolerance: float = 1e-3  # of pf, by which differences may disagree; lower takes the second step
    smoothness_tolerance: float = 1e-2  # the same between the two steps; lower takes noise for a kink
    max_angle: float = 1e-2  # between u and the gradient; beyond it the point is a corner


SETTINGS = Settings()


class Curvatures(NamedTuple):
    values: np.ndarray  # ascending; positive where the surface bends away from the origin
    directions: np.ndarray  # a row for each
    overruled_autodiff: bool


def compute_curvatures(evaluator: Evaluator, u: np.ndarray, outwards: np.ndarray) -> Curvatures | None:
    """None where g = 0 is not smooth. `outwards` is the unit normal at u that points away from the origin."""
    tangents = np.linalg.qr(outwards[:, None], mode="complete")[0].T[1:]
    if not len(tangents):
        return Curvatures(np.empty(0), tangents, False)
    gradient = _evaluate_gradients(evaluator, u[None])[0]
    slope = -gradient @ outwards
    if not abs(slope) > 0 or not np.linalg.norm(tangents @ gradient / slope) < SETTINGS.max_angle:
        return None

    def is_close(one: np.ndarray, other: np.ndarray, tolerance: float) -> bool:
        if not np.isfinite(one - other).all():
            return False
        flat = 1 / (np.linalg.norm(u) + 1)
        return bool(abs(np.linalg.eigvalsh(one - other)).sum() < 2 * tolerance * (flat + np.linalg.norm(other, 2)))

    def decompose_hessian(matrix: np.ndarray, overruled_autodiff: bool) -> Curvatures:
        values, vectors = np.linalg.eigh(matrix)
        return Curvatures(values + 0.0, vectors.T @ tangents, overruled_autodiff)

    exact, differences = compute_hessian(evaluator, u, tangents) / slope, []
    for step in SETTINGS.steps:
        differences.append(estimate_hessian(evaluator, u, tangents, step) / slope)
        if is_close(exact, differences[-1], SETTINGS.autodiff_tolerance):
            return decompose_hessian(exact, False)
    coarse, fine = differences
    # Across a kink a difference grows as its step shrinks.
    is_smooth = is_close(coarse, fine, SETTINGS.smoothness_tolerance)
    return decompose_hessian(fine, bool(np.isfinite(exact).all())) if is_smooth else None


def estimate_hessian(evaluator: Evaluator, u: np.ndarray, tangents: np.ndarray, step: float) -> np.ndarray:
    """The Hessian of g on the rows of `tangents`, from gradients alone."""
    ahead, behind = np.split(_evaluate_gradients(evaluator, u + step * np.concatenate([tangents, -tangents])), 2)
    with np.errstate(invalid="ignore"):
        return _symmetrise_matrix((ahead - behind) @ tangents.T / (2 * step))


def compute_hessian(evaluator: Evaluator, u: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """The Hessian of g on the rows of `tangents`, at one call a row; NaN if autodiff cannot give it."""
    unavailable = np.full((len(tangents),) * 2, np.nan)
    if evaluator.derivative != "autodiff":
        return unavailable
    rows = np.stack([np.broadcast_to(u, tangents.shape), tangents], axis=1)
    try:
        products = evaluator.map_rows(_multiply_hessian, rows)
    except (TypeError, ValueError, NotImplementedError):  # a derivative rule that has no derivative itself
        return unavailable
    return _symmetrise_matrix(products @ tangents.T) if np.isfinite(products).all() else unavailable


def _evaluate_gradients(evaluator: Evaluator, points: np.ndarray) -> np.ndarray:
    values, gradients = evaluate_with_gradients(evaluator, points)
    return np.where(np.isfinite(values[:, None]) & np.isfinite(gradients), gradients, np.nan)


def _symmetrise_matrix(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _multiply_hessian(model: Model, row: jax.Array) -> jax.Array:
    return jax.jvp(lambda u: derivatives.build_value_and_gradient(model.g)(u)[1], (row[0],), (row[1],))[1]
