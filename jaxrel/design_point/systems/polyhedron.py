"""The standard normal measure on an intersection of half-spaces, `normals @ u >= betas`.

Coordinates are drawn one at a time within the limits that the earlier ones leave (Genz, 1992). Each draw
is tilted towards the polyhedron's nearest point, which keeps the weights even however far out that lies.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

_RANK_TOLERANCE = 1e-6  # normals are known to about a tenth of this
MAX_DISTANCE = 38.0  # float64 holds no probability beyond


class Polyhedron(NamedTuple):
    axes: np.ndarray  # orthonormal rows, of which the first len(tilt) span the normals
    normals: np.ndarray  # on those first axes
    betas: np.ndarray
    last: np.ndarray  # for each half-space, the last coordinate that it involves
    tilt: np.ndarray

    def draw_points(self, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points inside, from rows of the unit cube, with weights whose mean is the probability."""
        z, log_weights = np.empty_like(uniform), np.zeros(len(uniform))
        z[:, len(self.tilt) :] = ndtri(uniform[:, len(self.tilt) :])
        for axis, mean in enumerate(self.tilt):
            normals, betas = self.normals[self.last == axis], self.betas[self.last == axis]
            slopes = normals[:, axis]
            limits = (betas - z[:, :axis] @ normals[:, :axis].T) / slopes - mean
            low, high = limits[:, slopes > 0].max(axis=1), limits[:, slopes < 0].min(axis=1, initial=np.inf)
            offset, log_mass = _draw_truncated_normal(low, np.maximum(low, high), uniform[:, axis])
            z[:, axis] = mean + offset
            log_weights += log_mass - mean * (offset + mean / 2)
        return z @ self.axes, np.exp(log_weights)


def solve_least_distance(normals: np.ndarray, betas: np.ndarray, max_distance: float) -> np.ndarray | None:
    """The multipliers of the normals that sum to the polyhedron's nearest point, by Lawson and Hanson.

    None if it is empty, or lies beyond `max_distance`.
    """
    from scipy.optimize import nnls

    matrix = np.vstack([normals.T, betas])
    weights, residual = nnls(matrix, np.append(np.zeros(len(matrix) - 1), 1), maxiter=100 * len(betas))
    return weights / residual**2 if residual >= 1 / max_distance else None  # the residual is 1 / sqrt(1 + distance**2)


def project_onto_polyhedron(
    target: np.ndarray, normals: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The point nearest `target` with `gaps + normals @ point <= 0`, and the half-spaces that bind."""
    excess = gaps + normals @ target
    scale = max(excess.max(), 1e-12)
    if scale > 1e12:  # the gradient of g has nearly vanished
        return None
    if len(gaps) == 1 and (squared_length := normals[0] @ normals[0]) > 0:  # spares the import of scipy.optimize
        return target - max(excess[0], 0) / squared_length * normals[0], excess > 0
    try:
        multipliers = solve_least_distance(-normals, np.maximum(excess / scale, -1e6), max_distance=1e6)
    except RuntimeError:
        return None
    return None if multipliers is None else (target - scale * (multipliers @ normals), multipliers > 0)


def build_polyhedron(normals: np.ndarray, betas: np.ndarray, others: np.ndarray) -> Polyhedron | None:
    """None if it is empty. The rows of `others` must span the space; they give the remaining axes."""
    multipliers = solve_least_distance(normals, betas, MAX_DISTANCE)
    if multipliers is None:
        return None
    nearest = multipliers @ normals

    basis: list[np.ndarray] = []
    residuals, last = normals.copy(), np.zeros(len(betas), int)
    while (free := (lengths := np.linalg.norm(residuals, axis=1)) > _RANK_TOLERANCE).any():
        last[free] = len(basis)
        tightness = (betas - (normals - residuals) @ nearest)[free] / lengths[free]
        axis = residuals[free][tightness.argmax()]
        basis.append(axis / np.linalg.norm(axis))
        residuals = np.where(free[:, None], residuals - np.outer(residuals @ basis[-1], basis[-1]), 0)
    axes = np.linalg.qr(np.vstack([*basis, others]).T)[0].T
    axes[: len(basis)] = basis  # the same but for their signs
    projected = normals @ axes[: len(basis)].T
    tilt = multipliers @ (projected * (last[:, None] > np.arange(len(basis))))
    return Polyhedron(axes, projected, betas, last, tilt)


def _draw_truncated_normal(low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A standard normal value within limits, and the logarithm of the probability between them."""
    mirrored = low + high > 0  # only the lower tail keeps its digits
    low, high = np.where(mirrored, -high, low), np.where(mirrored, -low, high)
    below_high = log_ndtr(high)
    fraction = -np.expm1(np.minimum(log_ndtr(low) - below_high, 0))
    value = ndtri_exp(below_high + np.log1p(-fraction * np.where(mirrored, uniform, 1 - uniform)))
    with np.errstate(divide="ignore"):
        return np.where(mirrored, -value, value), below_high + np.log(fraction)
