"""Stratified samples of a proposal in independent replicates, and their sums at every value of a curve.

Along a curve, much of the variance comes from the number of samples that fall at each depth of the tail. So one uniform
number selects the component, and its remainder gives the coordinate along the component's mean. Each replicate takes
one such number from each of as many equal strata as it has samples.
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.sampling.mixture import GaussianMixture
from jaxrel.sampling.moments import UNSEEN_EVENTS, Interval, Moments, compute_interval

_MAX_GAIN = 6  # in variance, credited to the strata: more stops sooner, with fewer samples to find a small region
_WEIGHT_SCALE = 1e100  # so that the square of a tiny weight does not underflow


def draw_replicates(mixture: GaussianMixture, count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` replicates of `size` points, as rows."""
    uniforms = ((np.arange(size) + rng.random((count, size))) / size).ravel()
    edges = np.append(ndtr(mixture.edges.ravel()), 1)  # of each component's twin and core
    slots = np.searchsorted(edges, uniforms, "right") - 1
    means = np.array([part.mean for part in mixture.components])
    z = rng.standard_normal((means.shape[1], len(uniforms)))
    z[0] = ndtri(np.clip((uniforms - edges[slots]) / np.diff(edges)[slots], 1e-16, 1 - 1e-16))
    # A Householder reflection turns the first coordinate along the mean, or for a centred component along the centroid.
    mirrors = np.where(means.any(axis=1, keepdims=True), means, [part.share for part in mixture.components] @ means)
    mirrors[:, 0] += np.copysign(np.linalg.norm(mirrors, axis=1), mirrors[:, 0]) + ~mirrors.any(axis=1)
    mirrors = (mirrors.T / np.linalg.norm(mirrors, axis=1)).take(slots // 2, axis=1)
    z -= 2 * mirrors * np.einsum("ij,ij->j", mirrors, z)
    return mixture.transform(ndtri(uniforms), z).T


class CurveSums:
    """For each replicate and value, the sums of the failed samples' weights and of their squares.

    `crude_share` is that of the unweighted samples in the mixture. It is None for a posterior, whose weights are known
    only up to a factor.
    """

    def __init__(self, value_count: int, replicate_size: int, crude_share: float | None) -> None:
        self._size, self._crude_share = replicate_size, crude_share
        self._sums = np.empty((0, 1 + value_count, 2))  # index 0 is for all samples

    @property
    def count(self) -> int:
        return len(self._sums) * self._size

    def add_samples(self, is_failed: np.ndarray, weights: np.ndarray) -> None:
        """`is_failed` has a row for each value, and a column for each sample."""
        scaled = weights.reshape(-1, self._size) * _WEIGHT_SCALE
        powers, masks = np.stack([scaled, scaled**2], axis=-1), is_failed.reshape(len(is_failed), *scaled.shape)
        failed, total = masks.transpose(1, 0, 2).astype(float) @ powers, powers.sum(axis=1, keepdims=True)
        failed = np.where(masks.all(axis=-1).T[..., None], total, failed)  # so that survival is then exactly 0
        self._sums = np.concatenate([self._sums, np.concatenate([total, failed], axis=1)])

    def _select_rarer(self) -> tuple[np.ndarray, np.ndarray, Moments]:
        """Return where survival is the rarer outcome; the replicates' means; and the moments over single samples."""
        is_likely = self._sums[:, 1:, 0].sum(axis=0) > self._sums[:, 0, 0].sum() / 2
        sums = self._sums.copy()
        sums[:, 1:] = np.where(is_likely[:, None], np.maximum(sums[:, :1] - sums[:, 1:], 0), sums[:, 1:])
        return is_likely, sums[..., 0].T / (_WEIGHT_SCALE * self._size), Moments(self.count, 0.0, *sums.sum(axis=0).T)

    def compute_variances(self) -> np.ndarray:
        """Return the squared c.o.v. of one independent sample, by which a proposal is judged."""
        is_likely, _, singles = self._select_rarer()
        return np.where(is_likely, 1, self.count * np.minimum(singles.cov[1:], 1) ** 2)

    def compute_band(self) -> tuple[Interval, np.ndarray, np.ndarray]:
        """Return pf with its interval, its c.o.v., and where that is reliable.

        The rarer of failure and survival is estimated, so that 1 - pf is as precise as a rare pf. The mean weight is a
        control variate. Its coefficient linearises a posterior's ratio, and otherwise joins both outcomes at 0.5.
        """
        (is_likely, means, singles), is_posterior = self._select_rarer(), self._crude_share is None
        means = means / ((means[0].mean() or 1) if is_posterior else 1)
        rough = means[1:].mean(axis=1, keepdims=True)
        moments = Moments.from_terms(len(self._sums), means[1:] - rough * (is_posterior or 2 * rough) * (means[0] - 1))
        cov = np.maximum(moments.cov, singles.cov[1:] / math.sqrt(_MAX_GAIN))
        rarer, low, high = compute_interval(moments.mean, cov, moments.degrees_of_freedom)
        crude_count = singles.effective_size[0] if self._crude_share is None else self.count * self._crude_share
        high = np.where(rarer > 0, high, UNSEEN_EVENTS / max(crude_count, UNSEEN_EVENTS))
        interval = Interval(*np.where(is_likely, [1 - rarer, 1 - high, 1 - low], [rarer, low, high]))
        cov = np.where(is_likely, np.where(rarer > 0, cov, 0) * rarer / (1 - rarer), cov)
        return interval, cov, is_likely | moments.is_reliable
