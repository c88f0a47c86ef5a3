"""Weighted random points of the surface between failure and safety, whatever its shape.

Two samples of one Gaussian, m + A z and m + A v, span the ellipse m + A (z cos t + v sin t), every point of which is a
sample of that Gaussian too. By Rice's formula, the ellipse crosses any surface with the density sqrt(8 pi) |A n| q(u),
with n the normal. So the crossings, weighted by phi over that density, add up to an integral of phi over the surface.
Unlike parallel lines, ellipses graze no part of it, so a mode in any direction gets bounded weights.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel.sampling.mixture import GaussianMixture
from jaxrel.sampling.simulation import Simulation

_TURN = 2 * math.pi
_TOLERANCE = 1e-6  # of a crossing's angle: finer costs calls, coarser takes a small jump of g for a slope
_MAX_STEPS = 64  # on one crossing; halving alone needs 20
_BATCH_NUMBERS = 2**16  # more spread the cost of a call, and leave the cache
_HUGE = 1e150  # stands for an infinite g, and can still be squared


class Crossings(NamedTuple):
    """Each is a pair of nearly equal points, on either side of the surface."""

    ellipse: np.ndarray  # its index
    safe: np.ndarray
    failed: np.ndarray
    weights: np.ndarray  # except for the factor of `Ellipses.compute_normal_scales`
    is_short: np.ndarray  # next to an arc that is shorter than the grid's spacing


class InteriorPoints(NamedTuple):
    """Those of the ellipses' first nodes that failed: plain importance samples."""

    ellipse: np.ndarray
    u: np.ndarray
    weights: np.ndarray


class Ellipses:
    """A batch of independent ellipses of a proposal."""

    def __init__(self, sim: Simulation, mixture: GaussianMixture, count: int) -> None:
        rng, means = sim.create_generator(), np.array([part.mean for part in mixture.components])
        self._evaluator, self._mixture, self._selectors, self.count = (
            sim.evaluator,
            mixture,
            rng.standard_normal(count),
            count,
        )
        self._centres = means[mixture.select_components(self._selectors)]
        self._axes = [self._scale_rows(np.arange(count), rng.standard_normal(self._centres.shape)) for _ in "zv"]

    def _scale_rows(self, ellipse: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return A times each row, for the Gaussian of its ellipse."""
        return (
            np.ascontiguousarray(self._mixture.transform(self._selectors[ellipse], rows.T.copy()).T)
            - self._centres[ellipse]
        )

    def compute_normal_scales(self, ellipse: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Return |A n|, by which a crossing's weight is divided."""
        return np.linalg.norm(self._scale_rows(ellipse, normals), axis=1)

    def _compute_points(self, ellipse: np.ndarray, t: np.ndarray | float) -> np.ndarray:
        t = np.reshape(t, (-1, 1))
        return self._centres[ellipse] + np.cos(t) * self._axes[0][ellipse] + np.sin(t) * self._axes[1][ellipse]

    def _evaluate_margins(self, u: np.ndarray) -> np.ndarray:
        """Return g, made finite, and negative wherever it is undefined or 0."""
        g = np.nan_to_num(self._evaluator.evaluate(u), nan=-_HUGE).clip(-_HUGE, _HUGE)
        return np.where(g == 0, -1 / _HUGE, g)

    def _evaluate_grid(self, t: np.ndarray) -> np.ndarray:
        """Return the margins, with a row for each ellipse."""
        parts, dimension = np.reshape([self._centres, *self._axes], (3, -1)), self._centres.shape[1]
        factors = np.column_stack([np.ones(len(t)), np.cos(t), np.sin(t)])
        pieces = np.array_split(factors, min(math.ceil(len(t) * self._centres.size / _BATCH_NUMBERS), len(t)))
        g = np.concatenate([self._evaluate_margins((piece @ parts).reshape(-1, dimension)) for piece in pieces])
        return g.reshape(len(t), -1).T

    def find_crossings(self, nodes: int) -> tuple[Crossings, InteriorPoints]:
        """Return the crossings that a grid of so many nodes detects.

        The grid detects an arc of length L below its spacing with probability L / spacing, so the two ends of one that
        it detects are weighted for those that it missed (Horvitz and Thompson, 1952).
        """
        spacing = _TURN / nodes
        g = self._evaluate_grid(spacing * np.arange(nodes))
        after = np.roll(g, -1, axis=1)
        ellipse, cell = np.nonzero((g > 0) != (after > 0))
        t, ends = spacing * np.array([cell, cell + 1]), np.array([g[ellipse, cell], after[ellipse, cell]])
        t = _close_brackets(lambda which, at: self._evaluate_margins(self._compute_points(ellipse[which], at)), t, ends)
        safe, failed = (self._compute_points(ellipse, each) for each in t)

        index, middle = np.arange(len(ellipse)), t.mean(axis=0)
        following = np.where(np.diff(ellipse, append=-1) == 0, index + 1, np.searchsorted(ellipse, ellipse))
        probability = np.clip((middle[following] - middle) % _TURN / spacing, _TOLERANCE, 1)
        probability = probability * probability[np.argsort(following)]
        weights = self._mixture.compute_weights(safe) / probability / math.sqrt(8 * math.pi)
        (first,) = np.nonzero(g[:, 0] < 0)
        u = self._compute_points(first, 0.0)
        return Crossings(ellipse, safe, failed, weights, probability < 1), InteriorPoints(
            first, u, self._mixture.compute_weights(u)
        )


def _close_brackets(
    margins: Callable[[np.ndarray, np.ndarray], np.ndarray], t: np.ndarray, g: np.ndarray
) -> np.ndarray:
    """Close brackets of shape (2, n) by Chandrupatla's method, which halves across a jump. The safe end comes first."""
    (a, b), (at_a, at_b) = t.copy(), g.copy()
    share = np.clip(at_a / (at_a - at_b), 0.01, 0.99)
    for _ in range(_MAX_STEPS):
        (i,) = np.nonzero(abs(b - a) > _TOLERANCE)
        if not len(i):
            break
        min_share = 0.45 * _TOLERANCE / abs(b[i] - a[i])
        new = a[i] + np.clip(share[i], min_share, 1 - min_share) * (b[i] - a[i])
        at_new = margins(i, new)
        stays = (at_new > 0) == (at_a[i] > 0)
        c, at_c = np.where(stays, a[i], b[i]), np.where(stays, at_a[i], at_b[i])
        b[i], at_b[i] = np.where(stays, b[i], a[i]), np.where(stays, at_b[i], at_a[i])
        a[i], at_a[i], other = new, at_new, at_b[i]
        with np.errstate(all="ignore"):
            xi, phi = (new - b[i]) / (c - b[i]), (at_new - other) / (at_c - other)
            quadratic = at_new / (other - at_new) * at_c / (other - at_c)
            quadratic += (c - new) / (b[i] - new) * at_new / (at_c - at_new) * other / (at_c - other)
            share[i] = np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), quadratic, 0.5)
    return np.where(at_a > 0, [a, b], [b, a])
