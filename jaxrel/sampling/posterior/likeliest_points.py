"""Moving design points from where a chart puts them to where the true posterior does.

A chart is exact only for linear measurements. Far out, where failure lies, it can promise e^20 times too much. Each
step here is Hasofer-Lind and Rackwitz-Fiessler's, under the true density's slope and curvature along the measured axes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design_point.form.descent import normalise_gradients


class _Settings(NamedTuple):
    max_axes: int = 8  # the narrowest of a chart: each more takes two calls of the observations for a step
    max_steps: int = 25  # more arrive from farther away
    max_step: float = 1.0  # longer arrives sooner, or circles
    tolerance: float = 0.02  # on the last step
    difference_step: float = 0.2  # in v: shorter follows the noise of a bent chart
    min_curvature: float = 0.3  # of the log density: lower takes longer steps into a heavy tail


_SETTINGS = _Settings()


class LikeliestPoints(NamedTuple):
    """Each with the normal distribution that fits the posterior around it."""

    points: np.ndarray
    means: np.ndarray
    scales: np.ndarray  # along the axes
    alphas: np.ndarray  # the unit normal into failure, in units of those scales
    has_converged: np.ndarray


def move_to_posterior(
    points: np.ndarray,
    axes: np.ndarray,
    linearise: Callable[[np.ndarray, np.ndarray], tuple[Any, Any]],
    compute_log_weights: Callable[[np.ndarray], np.ndarray],
) -> LikeliestPoints:
    """`linearise` takes rows of v and their indices in `points`. The weights are of the posterior over phi(v)."""
    scales, has_converged = np.ones((len(points), len(axes))), np.zeros(len(points), bool)
    found = LikeliestPoints(points.copy(), np.zeros(points.shape), scales, np.zeros(points.shape), has_converged)
    axes, h = axes[: _SETTINGS.max_axes], _SETTINGS.difference_step
    rows, offsets = np.arange(len(points)), h * np.vstack([np.zeros(points.shape[1]), axes, -axes])
    for step_index in range(_SETTINGS.max_steps):
        if not len(rows):
            break
        v = found.points[rows]
        normals, gaps, _ = normalise_gradients(*linearise(v, rows))
        logs = compute_log_weights((v[:, None] + offsets).reshape(-1, v.shape[1])).reshape(len(v), -1)
        centre, ahead, behind = np.split(logs, [1, 1 + len(axes)], axis=1)
        with np.errstate(invalid="ignore"):
            variances = 1 / np.maximum(1 - (ahead + behind - 2 * centre) / h**2, _SETTINGS.min_curvature)
            to_mode = _scale_axes((ahead - behind) / (2 * h) @ axes - v, axes, variances)
            across = _scale_axes(normals, axes, variances)
            steps = to_mode - across * ((gaps + (normals * to_mode).sum(1)) / (normals * across).sum(1))[:, None]
            lengths, alphas = np.linalg.norm(steps, axis=1), -_scale_axes(normals, axes, np.sqrt(variances))
        found.means[rows], found.scales[rows, : len(axes)] = v + to_mode, np.sqrt(variances)
        found.alphas[rows] = alphas / np.linalg.norm(alphas, axis=1, keepdims=True)
        found.has_converged[rows] = lengths < _SETTINGS.tolerance
        damping = 1 if step_index < _SETTINGS.max_steps / 2 else 0.5
        is_finite = np.isfinite(lengths)
        factors = np.minimum(_SETTINGS.max_step / np.maximum(lengths, 1e-300), damping)
        found.points[rows[is_finite]] += (factors[:, None] * steps)[is_finite]
        rows = rows[is_finite & ~found.has_converged[rows]]
    return found


def _scale_axes(vectors: np.ndarray, axes: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return vectors + ((vectors @ axes.T) * (factors - 1)) @ axes
