"""The edge of a region in which runs give no usable outputs.

Where one output tells the region, as when a solver diverges beyond some displacement, the edge is a `Threshold`.
Otherwise it is a `Classifier`, a Gaussian process that sees only signs. Its latent function is about the signed
distance to the edge, a plane plus a Matern field. The posterior is approximated by expectation propagation (Minka,
2001), with all sites updated together.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg
from scipy.special import log_ndtr

from jaxrel.learning.gaussian_process import MaternSum, evaluate_matern
from jaxrel.learning.settings import SETTINGS


class Threshold(NamedTuple):
    """The latent function is `offset` plus the warped outputs times `weights`."""

    weights: Any
    offset: Any

    @classmethod
    def fit(cls, outside: np.ndarray, inside: np.ndarray, is_required: np.ndarray) -> Self | None:
        """From rows of warped outputs. None unless one separates the rows `inside` that are required from `outside`."""
        outside, inside = np.hstack([outside, -outside]), np.hstack([inside, -inside])
        lows = outside.max(axis=0)
        gaps = np.where(inside > lows, inside - lows, np.inf).min(axis=0)
        counts = (inside > lows).sum(axis=0) * (inside[is_required] > lows).all(axis=0) * (np.ptp(outside, axis=0) > 0)
        if not counts[best := int(counts.argmax())]:
            return None
        slope, weights = 2 * SETTINGS.screening[-1] / gaps[best], np.zeros(len(lows))
        weights[best] = -slope
        return cls(np.subtract(*np.split(weights, 2)), slope * (lows[best] + gaps[best] / 2))

    def compute_latent(self, features: Any, warped: Any) -> Any:
        return self.offset + warped @ self.weights


class ClassifierMean(NamedTuple):
    """The latent mean of a `Classifier`, as a pytree that JAX can trace."""

    field: MaternSum
    rate: Any
    slopes: Any
    offset: Any

    def compute_latent(self, features: Any, warped: Any) -> Any:
        return self.offset + features @ self.slopes + self.field.evaluate(features * self.rate)


class Classifier:
    """Positive where `is_outside`, at the rows of `u`."""

    def __init__(self, u: np.ndarray, is_outside: np.ndarray) -> None:
        self._u, self._rate = u, math.sqrt(5 / u.shape[1]) / SETTINGS.edge_length
        prior, sign = self._evaluate_kernel(u, u), np.where(is_outside, 1.0, -1.0)
        precision, shift = np.zeros((2, len(u)))  # of each site's Gaussian
        for _ in range(SETTINGS.sweeps):
            root = np.sqrt(precision)
            lower = linalg.cholesky(np.eye(len(u)) + root[:, None] * prior * root, lower=True)
            self._whitener = linalg.solve_triangular(lower, np.diag(root), lower=True)
            white = self._whitener @ prior
            self._weights = shift - (white @ shift) @ self._whitener
            variance = np.maximum(prior.diagonal() - (white * white).sum(axis=0), 1e-12)
            # Each point's posterior without its own site (`mean`, and the variance `cavity`), then with its true sign.
            cavity = 1 / np.maximum(1 / variance - precision, 1 / prior.diagonal())
            mean = cavity * (prior @ self._weights / variance - shift)
            scale = np.sqrt(cavity + SETTINGS.edge_roughness)
            z = sign * (mean + SETTINGS.edge_distance) / scale
            hazard = np.exp(-z * z / 2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
            curvature = np.clip(hazard * (z + hazard), 0, 1) / scale**2
            precision += SETTINGS.damping * (curvature / (1 - cavity * curvature) - precision)
            shift += SETTINGS.damping * ((sign * hazard / scale + mean * curvature) / (1 - cavity * curvature) - shift)

    def _evaluate_kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (
            SETTINGS.edge_variance + a @ b.T + SETTINGS.edge_variance * evaluate_matern(a * self._rate, b * self._rate)
        )

    def build_mean(self) -> ClassifierMean:
        field = MaternSum.build(self._u * self._rate, SETTINGS.edge_variance * self._weights)
        offset = SETTINGS.edge_distance + SETTINGS.edge_variance * self._weights.sum()
        return ClassifierMean(field, self._rate, self._weights @ self._u, offset)

    def predict_margin(self, u: np.ndarray) -> np.ndarray:
        """The latent mean, in standard deviations."""
        cross = self._evaluate_kernel(u, self._u)
        variance = 2 * SETTINGS.edge_variance + (u * u).sum(axis=1) - ((cross @ self._whitener.T) ** 2).sum(axis=1)
        mean = SETTINGS.edge_distance + cross @ self._weights
        return mean / np.sqrt(np.maximum(variance, 0) + SETTINGS.edge_roughness)

    def compute_correlation(self, u: np.ndarray) -> np.ndarray:
        white = self._evaluate_kernel(u, self._u) @ self._whitener.T
        covariance = self._evaluate_kernel(u, u) - white @ white.T + SETTINGS.edge_roughness * np.eye(len(u))
        return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
