"""A Gaussian process on the host: its size changes at every step, so compiled code would never be reused.

It models w = asinh((y - center) / knee), a family that holds y itself and the logarithm of y or of a limit minus y:

    w = a plane in the inputs + a plane in their logarithms + squares + a Matern 5/2 field + noise

Sums and power laws are thus exact. The field has a length for each input, and may also vary quickly along a few
oblique *ridge* directions, as a response does with a ratio of frequencies. Several columns of y share one kernel.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from scipy import linalg

from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.learning.features import compute_distances, get_logarithmic
from jaxrel.learning.settings import SETTINGS

_MIN_VARIANCE = 1e-16  # as a share of the largest square: the rest is rounding
_PADDING = 16  # the runs are padded to a multiple of it, so that a few more reuse a traced program
_ROWS = 512  # predicted at once, to stay in the cache

# Indices in `theta`. The log lengths of the d inputs follow, and then d numbers for each ridge.
CENTER, KNEE, NOISE, BLEND, TREND, LENGTHS = 0, 1, 2, 3, slice(4, 7), 7


def evaluate_matern(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(1 + r + r^2 / 3) exp(-r) between the rows, in place, since most of the time goes here."""
    r = compute_distances(a, b)
    kernel = r / 3
    kernel += 1
    kernel *= r
    kernel += 1
    kernel *= np.exp(np.negative(r, out=r), out=r)
    return kernel


class MaternSum(NamedTuple):
    """The sum of `weights` times the kernel about fixed points, in few operations, since JAX compiles it."""

    doubled_points: Any
    squares: Any
    weights: Any

    @classmethod
    def build(cls, points: np.ndarray, weights: np.ndarray) -> Self:
        padding = [(0, -len(points) % _PADDING)]
        points, weights = (np.pad(each, padding + [(0, 0)] * (each.ndim - 1)) for each in (points, weights))
        # The squares are raised by more than their rounding, so that r and its derivatives stay finite.
        return cls(2 * points, (1 + 1e-13) * (points * points).sum(axis=1) + 1e-20, weights)

    def evaluate(self, point: Any) -> Any:
        squares = point @ point + self.squares - self.doubled_points @ point
        r = jnp.sqrt(squares)
        return ((1 + r + squares / 3) * jnp.exp(-r)) @ self.weights


class Kernel(NamedTuple):
    """The prior covariance of w, in units of the field's variance."""

    blend: float  # the field's coordinates are linear features at 0, and logarithmic ones at 1
    rates: np.ndarray  # (d,)
    ridges: np.ndarray  # (d, ridge count)
    trend: np.ndarray  # the standard deviations of the coefficients of the two planes, the squares and the constant

    def blend_features(self, features: np.ndarray) -> np.ndarray:
        size = len(self.rates)
        return (1 - self.blend) * features[:, :size] + self.blend * features[:, size:]

    def to_field(self, features: np.ndarray) -> np.ndarray:
        blended = self.blend_features(features)
        return np.hstack([blended * self.rates, blended @ self.ridges])

    def to_trend(self, features: np.ndarray) -> np.ndarray:
        terms = np.hstack([features, get_logarithmic(features) ** 2, np.ones((len(features), 1))])
        return terms * self.get_trend_scales()

    def get_trend_scales(self) -> np.ndarray:
        return np.repeat(self.trend, [len(self.rates)] * 3 + [1])


class MeanFunction(NamedTuple):
    """The posterior mean, as a pytree that JAX can trace. Weights have a column for each column of y."""

    projection: Any  # from the features to the field's coordinates
    field: MaternSum
    linear_weights: Any
    square_weights: Any
    offset: Any
    center: Any
    knee: Any

    def predict_warped(self, features: Any) -> Any:
        """w at one point."""
        trend = features @ self.linear_weights + get_logarithmic(features) ** 2 @ self.square_weights
        return self.offset + trend + self.field.evaluate(features @ self.projection)

    def unwarp(self, warped: Any) -> Any:
        growth = get_namespace(warped, self.knee).exp(warped)  # which is faster than sinh, to compile and to run
        return self.center + self.knee / 2 * (growth - 1 / growth)


class GaussianProcess:
    """The posterior given the rows of `y` at the rows of `features`, and the hyperparameters `theta`.

    Attributes:
        deviations: Of the field, for each column of w. `noise` and `predict` give variances in its square.
    """

    def __init__(self, features: np.ndarray, y: np.ndarray, theta: np.ndarray) -> None:
        self.features, self.y, self.theta = features, y, theta
        count, size = len(y), features.shape[1] // 2
        trend = np.exp(theta[TREND])
        self.kernel = Kernel(
            theta[BLEND],
            math.sqrt(5) * np.exp(-theta[LENGTHS : LENGTHS + size]),
            theta[LENGTHS + size :].reshape(-1, size).T,
            np.sqrt([*trend, 1 + trend.sum()]),
        )
        self._center, self._knee = math.sinh(theta[CENTER]), math.exp(theta[KNEE])
        self._field, self._trend = self.kernel.to_field(features), self.kernel.to_trend(features)
        prior = self._evaluate_kernel(self._field, self._trend)
        self.noise = math.exp(theta[NOISE]) + 1e-15 * count * prior.max()  # rounding in a large plane may be more
        prior.flat[:: count + 1] += self.noise
        self._whitener = linalg.lapack.dtrtri(linalg.cholesky(prior, lower=True, check_finite=False), lower=1)[0]
        warped = self.warp(y)
        self._offset = warped.mean(axis=0)
        self._white = self._whitener @ (warped - self._offset)
        self._weights = self._whitener.T @ self._white
        variances = np.maximum((self._white**2).mean(axis=0), _MIN_VARIANCE * (warped**2).max(axis=0))
        self.deviations = np.sqrt(np.maximum(variances, 1e-200))

    def warp(self, y: np.ndarray) -> np.ndarray:
        return np.arcsinh((y - self._center) / self._knee)

    def build_mean(self) -> MeanFunction:
        size, padding = len(self.kernel.rates), ((0, 0), (0, SETTINGS.max_ridges - self.kernel.ridges.shape[1]))
        field = MaternSum.build(np.pad(self._field, padding), self._weights)
        trend = (self._trend * self.kernel.get_trend_scales()).T @ self._weights
        linear, squares, (constant,) = np.split(trend, [2 * size, 3 * size])
        projection = np.pad(self.kernel.to_field(np.eye(2 * size)), padding)
        return MeanFunction(projection, field, linear, squares, self._offset + constant, self._center, self._knee)

    def _evaluate_kernel(self, field: np.ndarray, trend: np.ndarray) -> np.ndarray:
        """Between points and the training points."""
        kernel = evaluate_matern(field, self._field)
        kernel += trend @ self._trend.T
        return kernel

    def predict(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of w, with a column for each of y, and the variance without noise."""
        mean, variance = np.empty((len(features), self.y.shape[1])), np.empty(len(features))
        for start in range(0, len(features), _ROWS):
            rows = slice(start, start + _ROWS)
            trend = self.kernel.to_trend(features[rows])
            white = self._evaluate_kernel(self.kernel.to_field(features[rows]), trend) @ self._whitener.T
            mean[rows] = self._offset + white @ self._white
            variance[rows] = 1 + np.einsum("ij,ij->i", trend, trend) - np.einsum("ij,ij->i", white, white)
        return mean, np.maximum(variance, 1e-3 * self.noise)

    def compute_covariance(self, features: np.ndarray) -> np.ndarray:
        """Of the errors of `predict` at the rows of `features`."""
        field, trend = self.kernel.to_field(features), self.kernel.to_trend(features)
        white = self._evaluate_kernel(field, trend) @ self._whitener.T
        return evaluate_matern(field, field) + trend @ trend.T - white @ white.T

    def compute_loadings(self) -> np.ndarray:
        """Rows that turn a few independent standard normal factors into the standardised errors of all columns."""
        _, sizes, axes = np.linalg.svd(self._white / self.deviations, full_matrices=False)
        loadings = (sizes[:, None] * axes)[: SETTINGS.max_factors]
        return loadings / np.maximum(np.linalg.norm(loadings, axis=0), 1e-100)

    def propose_ridges(self) -> list[np.ndarray]:
        """Unit vectors: the direction in which the field's slope varies most, and that of the overall slope."""
        r, weights = compute_distances(self._field, self._field), self._weights @ self.compute_loadings()[0]
        pulls = (1 + r) * np.exp(-r) * weights
        slopes = (pulls @ self._field - pulls.sum(axis=1)[:, None] * self._field) @ self._get_projection().T
        varying = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)[2][0]
        blended, warped = self.kernel.blend_features(self.features), self.warp(self.y) - self._offset
        overall = np.linalg.lstsq(blended - blended.mean(axis=0), warped)[0] @ self.compute_loadings()[0]
        return [varying, overall / (np.linalg.norm(overall) or 1)]

    def _get_projection(self) -> np.ndarray:
        return np.hstack([np.diag(self.kernel.rates), self.kernel.ridges])

    def compute_negative_log_likelihood(self) -> tuple[float, np.ndarray]:
        """Its mean over the columns, with each variance at its best, and its gradient in `theta`."""
        (count, columns), size, gradient = self.y.shape, len(self.kernel.rates), np.empty(len(self.theta))
        shifted = self.y - self._center
        radii, weights = np.hypot(shifted, self._knee), self._weights / self.deviations
        value = count * np.log(self.deviations).mean() - np.log(self._whitener.diagonal()).sum()
        by_kernel = (self._whitener.T @ self._whitener - weights @ weights.T / columns) / 2
        by_warped = (weights - weights.mean(axis=0)) / self.deviations
        gradient[CENTER] = -((by_warped + shifted / radii) / radii).sum() * math.cosh(self.theta[CENTER]) / columns
        gradient[KNEE] = ((self._knee / radii) ** 2 - by_warped * shifted / radii).sum() / columns
        gradient[NOISE] = math.exp(self.theta[NOISE]) * by_kernel.trace()
        by_term = np.einsum("ij,ij->j", self._trend, by_kernel @ self._trend)
        shares = (self.kernel.trend[:3] / self.kernel.trend[3]) ** 2
        gradient[TREND] = by_term[:-1].reshape(3, size).sum(axis=1) + shares * by_term[-1]
        r = compute_distances(self._field, self._field)
        by_kernel *= 1 + r
        by_kernel *= np.exp(np.negative(r, out=r), out=r)
        by_field = 2 / 3 * (by_kernel @ self._field - by_kernel.sum(axis=1)[:, None] * self._field)
        blended, difference = (
            self.kernel.blend_features(self.features),
            self.features[:, size:] - self.features[:, :size],
        )
        gradient[BLEND] = (by_field @ self._get_projection().T * difference).sum()
        gradient[LENGTHS : LENGTHS + size] = -(by_field * self._field)[:, :size].sum(axis=0)
        gradient[LENGTHS + size :] = (by_field[:, size:].T @ blended).ravel()
        return value + np.log(radii).sum() / columns, gradient
