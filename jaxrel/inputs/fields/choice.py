"""Which expansion serves a field: the cheapest that its points and its kernel allow."""

import functools
from typing import NamedTuple

import numpy as np

from jaxrel.inputs.fields import circulant
from jaxrel.inputs.fields import karhunen_loeve as kl
from jaxrel.inputs.fields.expansions import Dense, Expansion, Markov, Separable
from jaxrel.inputs.fields.functions import Kernel
from jaxrel.inputs.fields.points import Grid
from jaxrel.inputs.fields.settings import SETTINGS

_FEW_TERMS = 128  # a product with so few modes is faster than an FFT
_SAMPLED_POINTS = 400  # on which a function is checked, where the matrix of all is never formed


class Chosen(NamedTuple):
    expansion: Expansion
    variance_kept: float
    order: np.ndarray | None = None  # each point's index in the expansion's output


def choose(name: str, kernel: Kernel, points: np.ndarray, grid: Grid | None, terms: int | None, near: float) -> Chosen:
    """`points` are in correlation lengths. `near` is the correlation of typical neighbours."""
    # g may hang on the difference of neighbours, whose variance is small where they are alike.
    loss = max(SETTINGS.lost_variance * min(1 - near, 1), SETTINGS.min_lost)
    if grid and name == "exponential" and len(grid.axes) == 1 and terms is None:
        return Chosen(Markov.along(grid.axes[0], SETTINGS.markov_block), 1.0, grid.order)
    if grid and name == "gaussian" and len(grid.axes) > 1 and max(grid.shape) <= SETTINGS.eigen_points:
        return _build_separable(kernel, grid, terms, loss)
    if len(points) <= SETTINGS.eigen_points:
        return _truncate_modes(kl.compute_all_modes(kernel, points), terms, loss)
    if name == "function":  # all over, and close together
        kl.compute_all_modes(kernel, points[:: -(-len(points) // _SAMPLED_POINTS)])
        kl.compute_all_modes(kernel, points[np.argsort(np.linalg.norm(points - points[0], axis=1))[:_SAMPLED_POINTS]])
    return (
        _build_full(kernel, points, grid, loss) if terms is None else _build_leading(kernel, points, grid, terms, loss)
    )


def _truncate_modes(modes: np.ndarray, terms: int | None, loss: float) -> Chosen:
    terms = terms or kl.count_required_terms((modes**2).mean(axis=0), loss)
    kept = np.pad(modes[:, :terms], ((0, 0), (0, max(terms - modes.shape[1], 0))))
    return Chosen(Dense(kept, "orthogonal"), (kept**2).sum() / len(kept))


def _build_separable(kernel: Kernel, grid: Grid, terms: int | None, loss: float) -> Chosen:
    modes = [kl.compute_all_modes(kernel, axis[:, None]) for axis in grid.axes]
    variances = functools.reduce(np.multiply.outer, [(each**2).mean(axis=0) for each in modes])
    falling = np.argsort(-variances.astype(np.float32), axis=None, kind="stable")  # rounding must not order equals
    kept = falling[: terms or kl.count_required_terms(variances.ravel()[falling], loss)]
    _refuse_terms(len(kept), SETTINGS.max_points, len(grid.nodes))
    indices = np.unravel_index(kept, variances.shape)
    modes = [np.ascontiguousarray(each[:, : index.max() + 1]) for each, index in zip(modes, indices, strict=True)]
    flat_indices = np.ravel_multi_index(indices, shape := [each.shape[1] for each in modes]).astype(np.int32)
    sources = np.full(np.prod(shape), len(kept), np.int32)
    sources[flat_indices] = np.arange(len(kept))
    return Chosen(Separable(modes, flat_indices, sources), variances.ravel()[kept].sum(), grid.order)


def _find_smooth_modes(
    kernel: Kernel, points: np.ndarray, loss: float, most: int, accepted: float
) -> np.ndarray | None:
    most = min(most, SETTINGS.max_entries // len(points), len(points) // 4)
    return kl.compute_smooth_modes(kernel, points, most, loss, accepted)


def _build_full(kernel: Kernel, points: np.ndarray, grid: Grid | None, loss: float) -> Chosen:
    can_be_dense = len(points) <= SETTINGS.dense_points
    if grid and grid.steps and (embedded := circulant.embed(kernel, grid, loss)):
        expansion, variance = embedded
        if expansion.terms <= 2 * _FEW_TERMS:
            modes = _find_smooth_modes(kernel, points, loss, _FEW_TERMS, SETTINGS.lost_variance)
            if modes is not None and 1 - (modes**2).sum() / len(points) <= loss:
                return _truncate_modes(modes, None, 0.0)
        if not can_be_dense or expansion.width * SETTINGS.products_per_fft < len(points) ** 2:
            return Chosen(expansion, variance, grid.order)
    modes = _find_smooth_modes(kernel, points, loss, SETTINGS.max_rank, SETTINGS.lost_variance)
    if modes is not None:
        return _truncate_modes(modes, None, 0.0)
    if can_be_dense:
        return Chosen(Dense(kl.compute_cholesky_factor(kernel, points, loss), "triangular"), 1.0)
    if grid and grid.steps:
        raise ValueError(
            f"On these {len(points):,} points the whole field needs more than {SETTINGS.max_points:,} terms. Use a "
            "coarser grid, or keep only the leading modes, as with terms=100."
        )
    raise ValueError(
        f"A field this rough is limited to {SETTINGS.dense_points:,} points that lie on no regular grid, and at has "
        f"{len(points):,}. Put it on a regular grid and interpolate in the limit state, or use fewer points."
    )


def _build_leading(kernel: Kernel, points: np.ndarray, grid: Grid | None, terms: int, loss: float) -> Chosen:
    _refuse_terms(terms, min(SETTINGS.max_entries // len(points), SETTINGS.max_rank), len(points))
    if grid and grid.steps:
        modes = kl.compute_leading_modes(circulant.build_multiplier(kernel, grid), len(points), terms)
    elif len(points) <= SETTINGS.dense_points:
        modes = kl.compute_leading_modes(kl.compute_correlations(kernel, points, points).dot, len(points), terms)
    else:
        modes = _build_full(kernel, points, None, loss).expansion.matrix  # type: ignore[attr-defined]
    return _truncate_modes(modes, terms, loss)


def _refuse_terms(terms: int, most: int, points: int) -> None:
    if terms > most:
        raise ValueError(
            f"On {points:,} points a field is limited to {most:,} modes, not {terms:,}. Use fewer points, or give a "
            "smaller `terms`. On a regular grid, leaving `terms` out may also serve."
        )
