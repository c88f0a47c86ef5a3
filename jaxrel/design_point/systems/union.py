"""The union of thousands of half-spaces `normals @ u >= betas`, in work that grows as their number does."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from jaxrel.design_point.systems import half_spaces
from jaxrel.design_point.systems.planes import Planes


class Settings(NamedTuple):
    paired: int = 256  # the likeliest planes, whose pairs all enter the bounds: more tighten them, as their square
    operations: int = 2 * 10**9  # for the integration: more make it finer
    samples: tuple[int, int] = (1024, 16384)  # the minimum and maximum that it takes
    batch_numbers: int = 2**20  # more spread the cost of a batch, and take memory
    negligible: float = 1e-5  # the share of the planes' sum that the remotest may hold and be left out


SETTINGS = Settings()


def select_significant_planes(probabilities: np.ndarray) -> np.ndarray:
    order = np.argsort(probabilities, kind="stable")
    return np.sort(order[np.cumsum(probabilities[order]) > SETTINGS.negligible * probabilities.sum()])


def draw_beyond(normals: np.ndarray, betas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, a standard normal point given that it lies in that half-space."""
    u = rng.standard_normal(normals.shape)
    heights = -ndtri_exp(log_ndtr(-betas) - rng.standard_exponential(len(betas)))
    u += (heights - np.einsum("ij,ij->i", u, normals))[:, None] * normals
    return u


def draw_from_planes(planes: Planes, rows: np.ndarray, depths: Any, rng: np.random.Generator) -> np.ndarray:
    """A point u in the half-space of each of these `rows` of the planes, moved in by its entry of `depths`."""
    v = draw_beyond(planes.normals[rows], planes.betas[rows] - depths, rng)
    return planes.slabs.to_standard(planes.slab_indices[rows], v) if planes.slabs else v


class Heights:
    """`points @ normals.T` in float32, which takes half the time and misplaces a plane by only 1e-6.

    The two planes of a margin such as `2 - abs(x)` share one product.
    """

    def __init__(self, planes: Planes) -> None:
        _, first, inverse = np.unique(planes.owners, return_index=True, return_inverse=True)
        is_mirrored = np.einsum("ij,ij->i", planes.normals, planes.normals[first[inverse]]) < -1 + 1e-14
        self._planes, self._normals = planes, planes.normals[~is_mirrored].astype("float32")
        self._rows = (np.cumsum(~is_mirrored) - 1)[np.where(is_mirrored, first[inverse], np.arange(len(inverse)))]
        self._signs = np.where(is_mirrored, -1, 1).astype("float32")[:, None]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """A row for each plane."""
        heights = self._normals @ points.astype("float32").T
        heights = heights if len(heights) == len(self._rows) else heights[self._rows] * self._signs
        return self._planes.shift_heights(heights, points)


def estimate_probability(planes: Planes, rng: np.random.Generator) -> half_spaces.Probability:
    """Draw from each half-space in proportion to its probability, and weigh by the number that hold the point."""
    bounds = None if planes.slabs else _compute_bounds(planes)
    planes = planes.take(select_significant_planes(planes.probabilities))
    singles, normals, heights = planes.probabilities, planes.normals, Heights(planes)
    samples = int(np.clip(SETTINGS.operations // normals.size, *SETTINGS.samples))
    owners = np.searchsorted(np.cumsum(singles) / singles.sum(), (np.arange(samples) + rng.random()) / samples)
    counts, batches = [], min(samples * max(normals.shape) // SETTINGS.batch_numbers + 1, samples)
    for own in np.array_split(np.minimum(owners, len(singles) - 1), batches):
        u = draw_from_planes(planes, own, 0.0, rng)
        counts.append(np.maximum((heights(u) >= planes.betas[:, None]).sum(axis=0), 1))
    weights = 1 / np.concatenate(counts)
    value = float(np.clip(singles.sum() * weights.mean(), *(bounds or (0, 1))))
    error = float(weights.std() / weights.mean() / np.sqrt(samples))
    return half_spaces.Probability(value, float(-ndtri(value)), error, bounds)


def _compute_bounds(planes: Planes) -> tuple[float, float]:
    """Ditlevsen's for the likeliest. Each of the rest adds at most what it does not share with the plane before it."""
    order = np.argsort(planes.betas, kind="stable")
    likeliest, rest = order[: SETTINGS.paired], np.sort(order[SETTINGS.paired :])
    low, high = half_spaces.compute_ditlevsen_bounds(planes.normals[likeliest], planes.betas[likeliest])
    singles, rho = ndtr(-planes.betas), np.einsum("ij,ij->i", planes.normals[1:], planes.normals[:-1])
    added = singles - np.append(0, half_spaces.compute_pair_probability(planes.betas[1:], planes.betas[:-1], rho))
    return low, float(np.clip(min(high + added[rest].sum(), added.sum()), low, 1))
