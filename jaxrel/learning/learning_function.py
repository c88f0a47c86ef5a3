"""How far the surrogate's pf may be wrong, and which runs reduce that error most.

Errors of the surrogate at different points partly cancel. So whole functions are drawn from its posterior, at a
weighted selection of the points of uncertain outcome, and each gives one pf.
"""

import math

import numpy as np
from scipy import linalg

from jaxrel.learning.posterior import Posterior
from jaxrel.learning.settings import SETTINGS
from jaxrel.learning.surrogate_sampling import Pool, Terms
from jaxrel.learning.target import Target
from jaxrel.sampling.resampling import resample_systematically

_MAX_NUMBERS = 2**20  # outputs that are held at once


class Uncertainty:
    """`value` is the rarer outcome's probability by the posterior mean; `low` and `high` are its 95 % interval.

    Attributes:
        noise_share: Of the error, the part that is scatter about the mean, which may or may not be noise.
    """

    def __init__(
        self, posterior: Posterior, target: Target, pool: Pool, terms: Terms, points: int, rng: np.random.Generator
    ) -> None:
        self.pool, self.side = pool, terms.side
        self.low = self.value = self.high = pool.probability
        self._u, self._misclassified, self.noise_share = pool.u[:0], 0.0, 0.0
        spread = pool.rare_spread + self.value * pool.likelihood_spread
        if not (density := pool.weights * spread).any():
            return
        chosen, repeats = np.unique(resample_systematically(density, points, rng), return_counts=True)
        self._u, weights = pool.u[chosen], repeats * density.sum() / (points * spread[chosen])
        values = target.to_values(self._u)
        features = posterior.feature_map.transform(target.to_inputs(values))
        prediction, self._sources = posterior.predict(features), posterior.factor_sources
        self._correlations = posterior.compute_correlations(features)
        factors = [_factorise(each + np.diag(noise * is_error)) for each, noise, is_error in self._correlations]
        shape = SETTINGS.realisations // 2, len(chosen)
        errors = np.stack([rng.standard_normal(shape) @ factors[source].T for source in self._sources], axis=-1)
        errors = np.concatenate([errors, -errors])
        pieces = np.array_split(errors, 1 + len(errors) * prediction.warped.size // _MAX_NUMBERS)
        drawn = [
            terms.compute(*target.evaluate(values, posterior.compute_outputs(prediction, each))) for each in pieces
        ]
        rare, likelihood = weights * (np.hstack(drawn) - np.array([pool.rare, pool.likelihood])[:, None, chosen])
        probabilities = (self.value + rare.sum(axis=1)) / np.maximum(1 + likelihood.sum(axis=1), 1e-3)
        self.low, self.high = np.quantile(probabilities, [0.025, 0.975]).clip(0, 1).tolist()
        self.low, self.high = min(self.low, self.value), max(self.high, self.value)
        changes = rare - self.value * likelihood
        masses = abs(changes).mean(axis=0)
        self._misclassified = float(masses.sum())
        # The slope of the probability in each error at each point, by Stein's lemma.
        self._slopes = np.einsum("rp,rpf->fp", changes, errors) / len(errors)
        # A run near g = 0 tells most where the surrogate's form is wrong.
        self._preference = (changes != 0).mean(axis=0) ** 0.25 * posterior.predict_success(features)
        shares = np.array([noise * is_error for _, noise, is_error in self._correlations])[self._sources]
        self.noise_share = float((shares * abs(self._slopes)).sum() / (abs(self._slopes).sum() or 1))

    @property
    def error(self) -> float:
        """What the tolerance bounds, as a share of `value`."""
        largest = max(self.high - self.value, self.value - self.low, self._misclassified / SETTINGS.cancellation)
        return largest / self.value if self.value else math.inf

    @property
    def extremes(self) -> tuple[float, float]:
        """The interval if no errors cancel: with the worst outputs within two deviations everywhere, and the best."""
        pool = self.pool
        return min(pool.weights @ pool.rare_low, self.low), min(max(pool.weights @ pool.rare_high, self.high), 1.0)

    def select_points(self, count: int) -> np.ndarray:
        """Up to `count` points. Each removes the most variance that those before it would leave, so they differ."""
        if not len(self._u):
            return self._u
        covariances, preference, chosen = (
            [each.copy() for each, _, _ in self._correlations],
            self._preference.copy(),
            [],
        )
        slopes = self._slopes / (abs(self._slopes).max() or 1)
        for _ in range(min(count, len(self._u))):
            gains, variances = np.zeros((2, len(self._u))), []  # in the sum of the points' variances, and in that of pf
            for source, (covariance, (_, noise, _)) in enumerate(zip(covariances, self._correlations, strict=True)):
                own = slopes[self._sources == source]
                variances.append(np.maximum(covariance.diagonal(), 0) + noise + 1e-6)
                local = np.linalg.norm(own, axis=0) @ covariance**2
                gains += np.array([local, ((own @ covariance) ** 2).sum(axis=0)]) / variances[-1]
            scores = preference * (gains / np.maximum(gains.max(axis=1, keepdims=True), 1e-300)).sum(axis=0)
            if not scores[best := int(scores.argmax())]:
                break
            chosen.append(best)
            preference[best] = 0
            for covariance, variance in zip(covariances, variances, strict=True):
                covariance -= np.outer(covariance[best], covariance[best] / variance[best])
        return self._u[chosen]


def _factorise(correlation: np.ndarray) -> np.ndarray:
    try:
        return linalg.cholesky(correlation + 1e-4 * np.eye(len(correlation)), lower=True, check_finite=False)
    except linalg.LinAlgError:  # rounding, where the process is all but certain
        values, vectors = np.linalg.eigh(correlation)
        return vectors * np.sqrt(np.maximum(values, 0))
