"""The probability beyond a paraboloid at a distance from the origin: three classical formulas, and the integral.

A curvature is positive where the surface bends away from the origin. A formula gives NaN where it is singular.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr

# Nearer to 0 than this, 1 + beta * curvature says that the surface all but follows a sphere about the
# origin. Its probability then lies far from the design point, where the curvature there says nothing.
MIN_FACTOR = 0.1


def compute_hazard(distance: float) -> float:
    """phi(distance) / Phi(-distance): the rate at which the logarithm of the tail falls."""
    return math.exp(-(distance**2) / 2 - log_ndtr(-distance)) / math.sqrt(2 * math.pi)


def _multiply_factors(scale: complex, curvatures: np.ndarray) -> float:
    """The real part of the product of (1 + scale * curvature) ** -0.5."""
    factors = 1 + scale * curvatures
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.exp(-np.log(factors).sum() / 2).real) if (factors.real > 0).all() else math.nan


def apply_breitung(distance: float, curvatures: np.ndarray) -> float:
    return float(ndtr(-distance)) * _multiply_factors(distance, curvatures)


def apply_hohenbichler(distance: float, curvatures: np.ndarray) -> float:
    return float(ndtr(-distance)) * _multiply_factors(compute_hazard(distance), curvatures)


def apply_tvedt(distance: float, curvatures: np.ndarray) -> float:
    first, real, imaginary = (_multiply_factors(distance + shift, curvatures) for shift in (0, 1, 1j))
    correction = (first - real) + (distance + 1) * (first - imaginary)
    return float(ndtr(-distance)) * (first + (distance - compute_hazard(distance)) * correction)


FORMULAS = {"breitung": apply_breitung, "hohenbichler": apply_hohenbichler, "tvedt": apply_tvedt}


def integrate_paraboloid(distance: float, curvatures: np.ndarray) -> float:
    """What the formulas approximate, by inverting its Laplace transform on a line through the saddle point."""

    def compute_exponent(s: np.ndarray) -> np.ndarray:
        return s * (s / 2 - distance) - np.log(s) - sum(np.log(1 + s * each) for each in curvatures) / 2

    pole = 1 / max(-curvatures.min(initial=0), 1e-9)
    candidates = np.geomspace(1e-3, 1, 400) * min(0.95 * pole, distance + 2 + math.sqrt(len(curvatures)))
    saddle = candidates[compute_exponent(candidates).argmin()]
    # The trapezoidal rule converges geometrically once its step is well inside the nearest singularity.
    step = max(min(saddle, pole - saddle, 1) / 6, 1e-4)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.exp(compute_exponent(saddle + 1j * np.arange(step / 2, 9, step))).real.sum() * step / math.pi)
