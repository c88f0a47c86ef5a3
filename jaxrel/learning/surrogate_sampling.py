"""Importance sampling on a surrogate: of the rarer outcome, and of the points whose outcome is uncertain."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.learning.posterior import Posterior
from jaxrel.learning.settings import SETTINGS
from jaxrel.learning.target import Target
from jaxrel.sampling.mixture import Component, GaussianMixture, Proposal, build_wide_component, scale_shares
from jaxrel.sampling.mixture_fitting import compute_effective_size, fit_clusters
from jaxrel.sampling.resampling import resample_systematically

NEGLIGIBLE = 1e-20  # the smallest probability that is looked for
_LOG_FIT_RANGE = -600, 50  # about the best sample's: products of such likelihoods with weights stay in range


class Terms(NamedTuple):
    """Turns g and the log likelihood into the terms of the rarer outcome's probability."""

    side: int = 1  # 1 if that is failure, -1 if survival
    best_log_fit: float = 0.0

    def compute(self, g: np.ndarray, log_fit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the numerator, and of the denominator."""
        likelihood = np.exp(np.clip(log_fit - self.best_log_fit, *_LOG_FIT_RANGE)) * (log_fit > -np.inf)
        return likelihood * ((g > 0) == (self.side < 0)), likelihood


class Pool(NamedTuple):
    """Weighted samples. The rarer outcome's probability is `weights @ rare`, since the evidence is divided out."""

    u: np.ndarray
    weights: np.ndarray
    g: np.ndarray  # of the posterior mean
    rare: np.ndarray
    likelihood: np.ndarray
    rare_spread: np.ndarray  # roughly, the standard deviation of `rare`
    likelihood_spread: np.ndarray
    rare_low: np.ndarray  # with errors of two deviations
    rare_high: np.ndarray
    is_unexplained: np.ndarray  # whether it is censored, although the outputs around it suggest safety

    @property
    def probability(self) -> float:
        return float(self.weights @ self.rare)

    @property
    def standard_error(self) -> float:
        return float((self.weights * self.rare).std() * math.sqrt(len(self.u)))


def to_beta(probability: float) -> float:
    return float(-ndtri(np.clip(probability, NEGLIGIBLE, 0.5)))


class PoolSampler:
    """Keeps a proposal that follows the surrogate from step to step, by the cross-entropy method.

    Attributes:
        anchors: Components that stay in the proposal, wherever the surrogate fails.
    """

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        self._dimension, self._rng, self._beta, self.terms = dimension, rng, 3.0, Terms()
        self._origin = [Component.isotropic(1.0, np.zeros(dimension))]
        self._proposal: Proposal = self._origin
        self._evidence_proposal: Proposal = self._origin
        self.anchors: Proposal = []

    def adapt(self, posterior: Posterior, target: Target) -> Pool:
        """A few thousand samples, from a mixture that is refitted until it suits `posterior`."""
        for level in range(SETTINGS.max_levels):
            pool, is_settled = self.draw(posterior, target), True
            if target.is_observed and (evidence := pool.weights * pool.likelihood).any():
                self._evidence_proposal = self._fit_proposal(pool.u, evidence)
                is_settled = compute_effective_size(evidence) >= SETTINGS.min_effective
            rare, uncertain = pool.weights * pool.rare, pool.weights * pool.rare_spread
            if is_settled and pool.probability > SETTINGS.side_switch and level < SETTINGS.max_levels - 1:
                self.terms, self._proposal = self.terms._replace(side=-self.terms.side), self._origin
            elif np.count_nonzero(rare + uncertain) < SETTINGS.min_effective // 2:
                levels = np.where(pool.likelihood > 0, self.terms.side * np.nan_to_num(pool.g, nan=-np.inf), np.inf)
                elite = np.argsort(levels)[: int(SETTINGS.elite * SETTINGS.samples)]
                self._proposal = self._fit_proposal(pool.u[elite], (pool.weights * pool.likelihood)[elite] + 1e-300)
                self._beta = min(self._beta + 1, to_beta(0))
            else:
                density = rare / max(rare.sum(), 1e-300) + uncertain / max(uncertain.sum(), 1e-300)
                self._proposal = self._fit_proposal(pool.u, density)
                self._beta = to_beta(pool.probability + pool.weights @ pool.rare_spread**2)
                is_enough = compute_effective_size(density) >= SETTINGS.min_effective
                if is_settled and (is_enough or level >= SETTINGS.max_levels // 3):
                    break
        return pool

    def draw(self, posterior: Posterior, target: Target, draw_count: int = 1) -> Pool:
        """Samples of the present proposal."""
        mixture = GaussianMixture(
            [
                *scale_shares(self._proposal, 1 - SETTINGS.wide_share),
                *scale_shares(self.anchors, SETTINGS.anchor_share),
                *scale_shares(self._evidence_proposal if target.is_observed else [], 1 / 2),
                build_wide_component(SETTINGS.wide_share, self._beta, self._dimension),
            ]
        )
        pools = [self._screen_points(posterior, target, mixture, index == 0) for index in range(draw_count)]
        pool = Pool(*map(np.concatenate, zip(*pools, strict=True)))
        evidence = pool.weights @ pool.likelihood if target.is_observed else len(pool.u)
        return pool._replace(weights=pool.weights / (evidence or 1))

    def _screen_points(self, posterior: Posterior, target: Target, mixture: GaussianMixture, is_first: bool) -> Pool:
        """Only the sign of g is used, so neither its units nor its kinks matter."""
        u = mixture.draw_points(SETTINGS.samples, self._rng)
        values = target.to_values(u)
        prediction = posterior.predict(posterior.feature_map.transform(target.to_inputs(values)))
        g, log_fit = target.evaluate(values, posterior.compute_outputs(prediction))
        if is_first and log_fit.max() > -np.inf:
            self.terms = self.terms._replace(best_log_fit=log_fit.max())
        rare, likelihood = self.terms.compute(g, log_fit)
        spreads, low, high, previous = np.zeros((2, len(u))), rare, rare, 0.0
        for size in SETTINGS.screening:
            errors = size * self._rng.choice([-1.0, 1.0], (len(u), len(posterior.factor_sources)))
            outputs = posterior.compute_outputs(prediction, np.array([errors, -errors]))
            terms = np.array(self.terms.compute(*target.evaluate(values, outputs)))
            changes = abs(terms - np.array([rare, likelihood])[:, None]).max(axis=1)
            spreads, previous = np.maximum(spreads, changes * math.sqrt(ndtr(-previous))), size
            if size <= 2:
                low, high = np.minimum(low, terms[0].min(axis=0)), np.maximum(high, terms[0].max(axis=0))
        is_unexplained = prediction.edge <= 0
        if is_unexplained.any():
            uncensored = posterior.compute_outputs(prediction._replace(edge=np.ones(len(u))))
            is_unexplained &= target.evaluate(values, uncensored)[0] > 0
        return Pool(
            u, mixture.compute_weights(u), g, rare, likelihood, spreads[0], spreads[1], low, high, is_unexplained
        )

    def _fit_proposal(self, u: np.ndarray, weights: np.ndarray) -> Proposal:
        """From nothing, since a component that served an earlier surrogate may be of no use now."""
        weights = weights / weights.max()
        requested = SETTINGS.min_effective + 10 * self._dimension
        while compute_effective_size(weights) < min(requested, np.count_nonzero(weights) / 3):
            weights = weights**0.8
        count = min(SETTINGS.clustered, math.ceil(2 * compute_effective_size(weights)))
        return fit_clusters(u[resample_systematically(weights, count, self._rng)])
