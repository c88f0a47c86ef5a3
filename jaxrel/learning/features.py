"""The coordinates in which a solver's outputs are learnt: its physical inputs, standardised, and their logarithms.

They do not depend on how the inputs are distributed. So stored runs of other problems serve, and discrete values,
correlations and design parameters need no treatment of their own.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from jaxrel.engine.hardware.precision import get_namespace

_KNEE = 0.01  # of an input's smallest value: below it the logarithm turns linear, so that it is defined everywhere


class FeatureMap(NamedTuple):
    """Maps a row of input values to 2 d features: d that are linear in them, then d that are logarithmic."""

    knees: Any  # 0 for an input that takes both signs, which stays linear
    signs: Any
    centers: Any  # of the inputs and then of their logarithms, as are `scales`
    scales: Any
    basis: Any  # a matrix if the inputs have fewer degrees of freedom than values, as a field has; otherwise None

    @classmethod
    def fit(cls, likely: np.ndarray, extreme: np.ndarray, is_stepped: np.ndarray, rank: int) -> Self:
        """From rows of likely and of extreme inputs, which depend on `rank` independent numbers."""
        likely, extreme = (rows[np.isfinite(rows).all(axis=1)] for rows in (likely, extreme))
        rows = np.concatenate([likely, extreme])
        knees = _KNEE * abs(rows).min(axis=0) * (abs(np.sign(rows).sum(axis=0)) == len(rows))
        signs = np.sign(rows[0])
        both, ends = (_append_logarithms(each, knees, signs) for each in (likely, rows))
        floors = np.ptp(ends, axis=0) * np.where(np.tile(is_stepped, 2), 1 / 6, 1e-6)
        scales, basis = np.where(floors > 0, np.maximum(both.std(axis=0), floors), 1), None
        if rank < rows.shape[1]:
            halves = np.array(np.hsplit((both - both.mean(axis=0)) / scales, 2))
            _, sizes, axes = np.linalg.svd(halves / len(likely) ** 0.5, full_matrices=False)
            linear, logarithmic = np.swapaxes(axes[:, :rank] / np.maximum(sizes[:, :rank, None], 1e-6), 1, 2)
            basis = linalg.block_diag(linear, logarithmic * np.copysign(1, (linear * logarithmic).sum(axis=0)))
        return cls(knees, signs, np.median(both, axis=0), scales, basis)

    def transform(self, rows: Any) -> Any:
        """The features of rows of inputs. It is traceable."""
        features = (_append_logarithms(rows, self.knees, self.signs) - self.centers) / self.scales
        return features if self.basis is None else features @ self.basis


def _append_logarithms(rows: Any, knees: Any, signs: Any) -> Any:
    """Of x + sqrt(x^2 + knee^2), which is asinh but for constants, and compiles faster."""
    xp, is_linear = get_namespace(rows, knees), knees == 0
    logarithms = signs * xp.log(
        signs * rows + xp.sqrt(rows * rows + (knees * knees + is_linear)) + (is_linear + 1e-8 * knees)
    )
    return xp.concatenate([rows, xp.where(is_linear, rows, logarithms)], axis=-1)


def get_logarithmic(features: Any) -> Any:
    """The half of the features that is nearer to normal scores, in which distances are measured."""
    return features[..., features.shape[-1] // 2 :]


def select_maximin(candidates: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
    """Indices of up to `count` rows, each the farthest from those `taken` and those before it."""
    gaps = np.full(len(candidates), np.inf)
    if len(taken):
        gaps = compute_distances(candidates, taken).min(axis=1)
    chosen = []
    for _ in range(min(count, len(candidates))):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
        gaps[chosen[-1]] = -1
    return np.array(chosen, int)


def compute_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Between all rows of `a` and of `b`."""
    squares = a @ (-2 * b.T)
    squares += (a * a).sum(axis=1)[:, None]
    squares += (b * b).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)
