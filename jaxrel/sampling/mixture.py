"""The proposal density q of importance sampling: a Gaussian mixture in standard normal space.

A component has its own scale along a few axes, and one scale in all other directions. A share of its samples comes
from a twin that is nowhere narrower than the standard normal, which keeps the weights' variance finite.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr, ndtri

from jaxrel.engine.hardware.precision import get_namespace, is_traced, materialise
from jaxrel.engine.kernels import blocked

MAX_COMPONENTS = 1024  # more can cover more failure modes, but each adds to the cost of every weight
MAX_AXES = 32  # that a fit gives a component: the same trade, for its shape
TWIN_SHARE = 0.2  # more bounds the weights more tightly, and blunts a narrow component
MAX_FUSED_SUM = 12  # a longer product runs faster as a matrix multiplication
MIN_WEIGHT = 1e-290  # a weight below this may have been capped by `_MAX_EXPONENT`, and counts as 0
_MAX_EXPONENT = 700  # exp overflows soon after


class _Settings(NamedTuple):
    defensive_share: float = 0.05  # more shows a missed region sooner, and wastes samples where there is none
    even_share: float = 0.1  # is dealt out equally: more keeps small components alive, at the large ones' cost
    max_extra_distance: float = 3.0  # a design point farther out has under a millionth of the first-order pf
    ratio_numbers: int = 2**18  # of the density ratios that are computed at once, and so stay in the cache


_SETTINGS = _Settings()


class Component(NamedTuple):
    """One Gaussian of a proposal."""

    share: Any
    mean: Any  # (dimension,)
    axes: Any  # (rank, dimension), orthonormal rows
    scales: Any  # (rank,)
    rest: Any  # the scale across all the axes

    @classmethod
    def isotropic(cls, share: float, mean: np.ndarray, scale: float = 1.0) -> "Component":
        return cls(share, mean, np.empty((0, len(mean))), np.empty(0), scale)


Proposal = Sequence[Component]


def scale_shares(proposal: Proposal, total_share: float = 1.0) -> list[Component]:
    """Return the components with shares that sum to `total_share`."""
    factor = total_share / (sum(part.share for part in proposal) or 1.0)
    return [part._replace(share=factor * part.share) for part in proposal]


def balance_shares(proposal: Proposal) -> list[Component]:
    """Return the largest components, with shares that sum to 1 and are none of them tiny."""
    kept = scale_shares(sorted(proposal, key=lambda part: -part.share)[:MAX_COMPONENTS], 1 - _SETTINGS.even_share)
    return [part._replace(share=part.share + _SETTINGS.even_share / len(kept)) for part in kept]


def build_centered_proposal(points: np.ndarray) -> list[Component]:
    """Return unit Gaussians at the nearer `points`, with shares by their first-order probabilities."""
    if not len(points):
        return []
    distances = np.linalg.norm(points, axis=1)
    shares = np.exp(log_ndtr(-distances) - log_ndtr(-distances.min()))
    near = distances < distances.min() + _SETTINGS.max_extra_distance
    return balance_shares([Component.isotropic(share, u) for share, u in zip(shares[near], points[near], strict=True)])


def build_wide_component(share: float, beta: float, dimension: int) -> Component:
    """Return the centred Gaussian that best covers a region at distance `beta`, whatever its direction."""
    return Component.isotropic(share, np.zeros(dimension), math.sqrt(1 + beta**2 / dimension))


def add_defensive_component(proposal: Proposal, pf: float) -> list[Component]:
    """Add a wide component, through which a failure region that the others miss can still show."""
    beta, total_share = max(-float(ndtri(np.clip(pf, 1e-300, 0.5))), 0.0), sum(part.share for part in proposal)
    return [*proposal, build_wide_component(_SETTINGS.defensive_share * total_share, beta, len(proposal[0].mean))]


def multiply_columns(matrix: Any, columns: Any) -> Any:
    if not is_traced(columns):
        return matrix @ columns
    if 0 < len(columns) <= MAX_FUSED_SUM:
        return materialise(blocked.sum_rows(materialise(matrix).T[:, :, None] * materialise(columns)[:, None]))
    return jnp.matmul(matrix, columns, precision="highest")


def sum_rows(array: Any) -> Any:
    return materialise(blocked.sum_rows(array)) if is_traced(array) and len(array) else array.sum(axis=0)


def transform_normals(part: Component, z: Any, is_twin: Any) -> Any:
    """Turn columns of standard normal numbers into samples of the component, or of its twin."""
    xp = get_namespace(z)
    floor = materialise(is_twin.astype(float))
    scales, rest = xp.maximum(part.scales[:, None], floor), xp.maximum(part.rest, floor)
    points = part.mean[:, None] + rest * z
    if not len(part.axes):
        return points
    return points + multiply_columns(part.axes.T, (scales - rest) * multiply_columns(part.axes, z))


def compute_component_ratio(part: Component, squares: Any, distance: Any, along: Any) -> Any:
    """Return q(u) / phi(u) for one component and its twin, times its share.

    `squares` is |u|^2, `distance` the same of u's offset from the mean, and `along` that offset on the axes.
    """
    xp = get_namespace(squares)

    def compute_ratio(scales: Any, rest: Any) -> Any:
        log_volume = xp.log(scales / rest).sum() + len(part.mean) * xp.log(rest)
        log_volume, across, extra = materialise((log_volume, rest**-2.0, scales**-2.0 - rest**-2.0))
        mahalanobis = distance * across + sum_rows(extra[:, None] * along * along)
        return xp.exp(xp.minimum((squares - mahalanobis) / 2 - log_volume, _MAX_EXPONENT))

    twin = compute_ratio(xp.maximum(part.scales, 1), xp.maximum(part.rest, 1))
    return part.share * (TWIN_SHARE * twin + (1 - TWIN_SHARE) * compute_ratio(part.scales, part.rest))


def compute_density_ratios(proposal: Proposal, points: np.ndarray) -> np.ndarray:
    """Return q / phi of each component at each row of `points`. The weight of a point is 1 over their sum."""
    u = np.ascontiguousarray(points.T)
    squares, ratios = (u * u).sum(axis=0), np.empty((len(proposal), len(points)))
    # One product serves all the components, which may be hundreds, and one formula all that are unit Gaussians.
    means = np.reshape([part.mean for part in proposal], (len(proposal), len(u)))
    exponents, is_unit = means @ u - (means * means).sum(axis=1, keepdims=True) / 2, _find_unit_components(proposal)
    shares = np.array([part.share for part in proposal])[is_unit, None]
    ratios[is_unit] = shares * np.exp(np.minimum(exponents[is_unit], _MAX_EXPONENT))
    for index in np.flatnonzero(~is_unit).tolist():
        part, distance = proposal[index], np.maximum(squares - 2 * exponents[index], 0)
        along = part.axes @ u - (part.axes @ part.mean)[:, None]
        ratios[index] = compute_component_ratio(part, squares, distance, along)
    return ratios


def is_undersampled(proposal: Proposal, points: np.ndarray, max_weight: float) -> np.ndarray:
    """Return which points would weigh more than `max_weight`."""
    return compute_density_ratios(proposal, points).sum(axis=0) * max_weight < 1


def _find_unit_components(proposal: Proposal) -> np.ndarray:
    return np.array([not len(part.axes) and part.rest == 1 for part in proposal], bool)


class GaussianMixture:
    """A proposal as a `Density`.

    Attributes:
        components: With shares that sum to 1.
        edges: For each component, where its twin and then its core begin on a standard normal selector.
    """

    def __init__(self, proposal: Proposal) -> None:
        self.components, self._is_unit = scale_shares(proposal), _find_unit_components(proposal)
        shares = np.array([part.share for part in self.components])
        begins = np.cumsum(shares) - shares
        self.edges = ndtri(np.clip([begins, begins + TWIN_SHARE * shares], 0, 1)).T
        self._unit_means = np.ascontiguousarray(np.transpose([part.mean for part in proposal]) * self._is_unit)

    def select_components(self, selectors: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[:, 0], selectors, side="right") - 1

    def transform(self, selectors: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Turn columns of standard normal numbers `z`, in place, into samples. `selectors` are standard normal too."""
        indices = self.select_components(selectors)
        if self._is_unit.any():
            z += self._unit_means.take(indices, axis=1)
        for index in np.flatnonzero(np.bincount(indices, minlength=len(self._is_unit)) * ~self._is_unit):
            (own,) = np.nonzero(indices == index)
            is_twin = selectors[own] < self.edges[index, 1]
            z[:, own] = transform_normals(self.components[index], z.take(own, axis=1), is_twin)
        return z

    def draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.transform(rng.standard_normal(count), rng.standard_normal((len(self._unit_means), count))).T

    def compute_weights(self, points: np.ndarray) -> np.ndarray:
        step = max(_SETTINGS.ratio_numbers // len(self.components), 1024)
        pieces = (points[start : start + step] for start in range(0, max(len(points), 1), step))
        with np.errstate(divide="ignore"):
            weights = 1 / np.concatenate([compute_density_ratios(self.components, each).sum(axis=0) for each in pieces])
        return np.where(weights > MIN_WEIGHT, weights, 0)
