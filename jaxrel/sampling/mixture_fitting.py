"""Fitting a mixture to weighted failure points: expectation-maximisation that allows for sampling error.

A mean or a covariance estimated from n points in d dimensions is wrong by about d / n, and the weights' variance
grows exponentially with that. So a component moves, or takes an axis, only as far as the points can prove.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.sampling.mixture import MAX_AXES, Component, Proposal, balance_shares, compute_density_ratios


class _Settings(NamedTuple):
    min_points: int = 20  # effective ones, to fit a shape: fewer adapt sooner, to more noise
    points_per_dimension: int = 10  # effective ones, that tempering aims at: more take surer, shorter steps
    max_temperings: int = 8  # more make the weights more even, and the step shorter
    splitting_variance: float = 1.6  # 1 at most in a convex region (Brascamp and Lieb): nearer 1 splits by chance
    max_splits: int = 5  # halvings in one step: more separate more modes, with fewer points each
    max_split_components: int = 32  # components: more fit closer, and slow every weight
    widening: float = 1.3  # of a narrow axis' variance: more covers the exponential tail across g = 0, less is sharper
    max_decomposed: int = 100  # coordinates: every axis of more would cost their cube, so only the widest are sought
    sought_axes: int = 8  # more fit more wide directions, for as many more products
    power_steps: int = 3  # more sharpen those axes
    min_scale: float = 1e-4  # scale: lower fits a thinner region, but lets a component collapse


_SETTINGS = _Settings()


def refit_proposal(proposal: Proposal, points: np.ndarray, weights: np.ndarray) -> Proposal:
    """One step from `proposal` towards the weighted points."""
    weights = np.minimum(weights / weights.mean(), math.sqrt(len(weights)))  # Ionides' truncation
    ratios = compute_density_ratios(proposal, points)
    responsibilities = ratios / np.maximum(ratios.sum(axis=0), 1e-300)
    splits = _SETTINGS.max_splits if len(proposal) < _SETTINGS.max_split_components else 0
    fitted: list[Component] = []
    for old, responsibility in zip(proposal, responsibilities, strict=True):
        tempered = _temper_weights(responsibility, weights, _SETTINGS.points_per_dimension * points.shape[1])
        fitted += _fit_components(points, tempered, old, splits)
    return balance_shares(fitted)


def _temper_weights(responsibility: np.ndarray, weights: np.ndarray, target_size: int) -> np.ndarray:
    """responsibility * weights, made more even if it would rest on too few points: a shorter step, but a sure one."""
    mass, enough = responsibility @ weights, min(target_size, compute_effective_size(responsibility) / 2)
    for _ in range(_SETTINGS.max_temperings):
        if compute_effective_size(responsibility * weights) >= enough:
            break
        weights = weights**0.7
    return responsibility * weights * (mass / max(responsibility @ weights, 1e-300))


def compute_effective_size(weights: np.ndarray) -> float:
    return weights.sum() ** 2 / max(weights @ weights, 1e-300)


def fit_clusters(points: np.ndarray) -> Proposal:
    """A mixture for equally weighted points, whose shares sum to 1."""
    return balance_shares(_fit_components(points, np.ones(len(points)), None, _SETTINGS.max_splits))


def _fit_components(points: np.ndarray, weights: np.ndarray, old: Component | None, splits: int) -> list[Component]:
    mass, is_significant = weights.sum(), weights > 1e-3 * weights.max()
    if not mass > 1e-100:
        return [old._replace(share=0.0)] if old else []
    points, weights = points[is_significant], weights[is_significant] / weights[is_significant].sum()
    count, mean = compute_effective_size(weights), weights @ points
    has_shape_to_lose = old is not None and count < len(mean) * (3 if len(old.axes) else 0.25)
    if count < _SETTINGS.min_points or has_shape_to_lose:
        return [old._replace(share=mass) if old else Component.isotropic(mass, mean)]
    centred = points - mean
    variances, axes, total = _compute_principal_axes(centred, weights, mean)
    noise = len(mean) / count
    bulk = np.median(variances) / (1 - noise / 3) if noise < 0.5 and len(variances) == len(mean) else total / len(mean)
    # Sampling alone spreads the eigenvalues between these factors (Marchenko and Pastur).
    below, above = max(1 - math.sqrt(noise), 0) ** 2, (1 + math.sqrt(noise)) ** 2
    is_shell = len(mean) > 4 and variances[-1] < _SETTINGS.splitting_variance * above * bulk  # alike in all directions
    if splits and variances[-1] > _SETTINGS.splitting_variance * above and not is_shell:
        side = centred @ axes[:, -1] > 0
        return [
            new
            for half in (side, ~side)
            for new in _fit_components(points[half], mass * weights[half], None, splits - 1)
        ]

    is_outlying = (variances > 1.1 * above * bulk) | ((variances < below * bulk / 1.1) & (noise < 0.5))
    order = np.argsort(-abs(np.log(np.maximum(variances, 1e-300) / max(bulk, 1e-300))))
    chosen = order[is_outlying[order]][:MAX_AXES]
    others = len(mean) - len(chosen)
    rest = (total - variances[chosen].sum()) / others if others else 1.0
    if abs(rest - 1) < 3 * math.sqrt(2 / (count * max(others, 1))):
        rest = 1.0
    own = variances[chosen]
    own = np.where(own < bulk, np.minimum(own * _SETTINGS.widening ** (own < 0.25) / max(below, 0.05), bulk), own)
    scales = np.sqrt(np.maximum([*own, rest], _SETTINGS.min_scale**2))
    return [Component(mass, _shrink_mean(mean, old, total / count), axes[:, chosen].T, scales[:-1], scales[-1])]


def _compute_principal_axes(
    centred: np.ndarray, weights: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Variances in rising order, their axes as columns, and the sum of the variances in all directions."""
    if len(mean) <= _SETTINGS.max_decomposed:
        variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
        return variances, axes, variances.sum()
    basis = centred[:: max(len(centred) // _SETTINGS.sought_axes, 1)][: _SETTINGS.sought_axes].T
    for _ in range(_SETTINGS.power_steps):
        basis = np.linalg.qr(centred.T @ (weights[:, None] * (centred @ basis)))[0]
    basis = np.linalg.qr(np.column_stack([mean, basis]))[0]  # failed points are narrow across g = 0: along their mean
    along = centred @ basis
    variances, axes = np.linalg.eigh((along.T * weights) @ along)
    return variances, basis @ axes, weights @ np.einsum("ij,ij->i", centred, centred)


def _shrink_mean(mean: np.ndarray, old: Component | None, noise: float) -> np.ndarray:
    """James and Stein's estimate, drawn towards the line of the old mean, which may be an exact design point."""
    if old is None or len(mean) < 4:
        return mean
    along = old.mean * (mean @ old.mean) / max(old.mean @ old.mean, 1e-300)
    across = mean - along
    return along + across * max(1 - noise / max(across @ across, 1e-300), 0)
