"""Moments by the trapezoidal rule in u, which converges exponentially against the normal density."""

from typing import Any

import numpy as np

from jaxrel.engine.hardware.precision import get_namespace

QUADRATURE_NODES = np.arange(-15 * 64, 15 * 64 + 1) / 64
_FINE_NODE_COUNT = 2**20  # for all elements together: five digits of a moment, and more cost time


def build_fine_nodes(element_count: int) -> np.ndarray:
    """For a quantile with jumps, across which the error falls only in proportion to the spacing."""
    return np.linspace(-15, 15, max(_FINE_NODE_COUNT // element_count, 2**14))


def compute_weights(nodes: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * nodes**2) * np.ptp(nodes) / (len(nodes) - 1) / np.sqrt(2 * np.pi)


def integrate_moments(quantiles: Any, nodes: np.ndarray) -> tuple[Any, Any]:
    """The mean and the standard deviation; infinite where the integrand is not negligible at the last nodes."""
    xp, weights = get_namespace(quantiles), compute_weights(nodes)

    def integrate(integrand: Any) -> Any:
        terms = integrand * weights
        is_finite = abs(terms[..., 0]) + abs(terms[..., -1]) <= 1e-9 * abs(terms).sum(-1)
        return xp.where(is_finite, terms.sum(-1), xp.copysign(np.inf, terms.sum(-1)))

    mean = integrate(quantiles)
    return mean, xp.where(xp.isinf(mean), np.inf, xp.sqrt(integrate((quantiles - mean[..., None]) ** 2)))
