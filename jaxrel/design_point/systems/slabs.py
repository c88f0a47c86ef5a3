"""Slabs `low < normal @ u < high` of standard normal space, and the maps that make u standard normal inside them.

A slab holds one value of a `Discrete`, one part of a `Mixture`, or one outcome of a condition. A scenario is an
intersection of slabs with orthogonal normals, given as a row of `slab_indices` that is padded with -1. In the
coordinates v of a scenario g has none of those jumps, and the scenario's probability is a known factor.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

MAX_SCORE = 37.0  # float64 holds no smaller tail probability


class Slabs(NamedTuple):
    """The last one is the whole space, with a zero normal, so that the index -1 restricts nothing.

    Slabs with the same entry in `directions` are parallel, and partition the space.
    """

    normals: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    directions: np.ndarray

    @property
    def probabilities(self) -> np.ndarray:
        return _integrate_normal(self.lows, self.highs)

    @property
    def holds_origin(self) -> np.ndarray:
        return (self.lows <= 0) & (self.highs > 0)

    def compute_probability(self, slab_indices: np.ndarray) -> Any:
        """Of the scenario in each row."""
        return self.probabilities[slab_indices].prod(axis=-1)

    def contains(self, slab_indices: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Whether each row of u lies in the one scenario `slab_indices`."""
        along = u @ self.normals[slab_indices].T
        return ((along >= self.lows[slab_indices]) & (along <= self.highs[slab_indices])).all(axis=1)

    def to_standard(self, slab_indices: np.ndarray, v: np.ndarray) -> np.ndarray:
        """u for rows of v. `slab_indices` is one scenario, or has a row for each point."""
        u = v
        for index, normal, along in self._iterate_slabs(slab_indices, v):
            u = u + (self.truncate_scores(index, along) - along)[:, None] * normal
        return u

    def pull_back(self, slab_indices: np.ndarray, v: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Gradients in v, from those in u. Their first axis runs over the rows of v, and their last over u."""
        for index, normal, along in self._iterate_slabs(slab_indices, v):
            exponent = (self.truncate_scores(index, along) ** 2 - np.clip(along, -MAX_SCORE, MAX_SCORE) ** 2) / 2
            stretch = self.probabilities[index] * np.exp(exponent) - 1
            normal, stretch = (np.expand_dims(x, tuple(range(1, gradients.ndim - 1))) for x in (normal, stretch))
            gradients = gradients + (stretch * (gradients * normal).sum(axis=-1))[..., None] * normal
        return gradients

    def _iterate_slabs(self, slab_indices: np.ndarray, v: np.ndarray) -> Any:
        for index in np.atleast_2d(slab_indices).T:
            if (index >= 0).any():
                normal = self.normals[index]
                yield index, normal, np.einsum("ij,ij->i", v, np.broadcast_to(normal, v.shape))

    def truncate_scores(self, index: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The coordinate along each slab's normal that has the same quantile inside it as `scores` has overall."""
        low, high, scores = self.lows[index], self.highs[index], np.clip(scores, -MAX_SCORE, MAX_SCORE)
        below, above = ndtr(scores), ndtr(-scores)
        cdf, sf = ndtr(low) * above + ndtr(high) * below, ndtr(-low) * above + ndtr(-high) * below
        truncated = np.where(cdf < sf, 1, -1) * ndtri(np.minimum(cdf, sf))
        return np.clip(truncated, np.maximum(low, -MAX_SCORE), np.minimum(high, MAX_SCORE))

    def compute_offsets(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With a row for each slab and a column for each point: v - u along the normal, and whether it is inside."""
        along = self.normals @ u.T
        is_inside, offsets = (along >= self.lows[:, None]) & (along <= self.highs[:, None]), np.zeros(along.shape)
        index, inside = np.nonzero(is_inside)[0], along[is_inside]
        cdf, sf = _integrate_normal(self.lows[index], inside), _integrate_normal(inside, self.highs[index])
        scores = np.where(cdf < sf, 1, -1) * ndtri(np.maximum(np.minimum(cdf, sf), 0) / self.probabilities[index])
        offsets[is_inside] = np.clip(scores, -MAX_SCORE, MAX_SCORE) - inside
        return offsets, is_inside


def _integrate_normal(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    sign = np.where(low > 0, -1, 1)  # the nearer tail keeps its digits
    return sign * (ndtr(sign * high) - ndtr(sign * low))
