"""A regular grid's correlation matrix as a corner of a circulant one (Dietrich and Newsam, 1997)."""

import math
from collections.abc import Callable

import numpy as np
import scipy  # which loads each of its parts when it is first used

from jaxrel.inputs.fields.expansions import Circulant
from jaxrel.inputs.fields.functions import Kernel
from jaxrel.inputs.fields.karhunen_loeve import count_required_terms
from jaxrel.inputs.fields.points import Grid
from jaxrel.inputs.fields.settings import SETTINGS

_MARGINS = (0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 32, 64)  # in correlation lengths: more tries find a smaller period
_MAX_WAVES_PER_TERM = 8  # at the limit of terms. Waves that are left out still cost their share of the FFT.


def embed(kernel: Kernel, grid: Grid, allowed_loss: float) -> tuple[Circulant, float] | None:
    """The expansion and its variance; None if no period within the limits gives a field with this correlation."""
    for margin in _MARGINS:
        reaches = [size - 1 + margin / step for size, step in zip(grid.shape, grid.steps or (), strict=True)]
        if math.prod(2 * each for each in reaches) > _MAX_WAVES_PER_TERM * SETTINGS.max_points:
            break
        periods = tuple(2 * scipy.fft.next_fast_len(math.ceil(each), real=True) for each in reaches)
        variances = scipy.fft.fftn(_compute_first_row(kernel, grid, periods)).real.ravel() / math.prod(periods)
        if -variances[variances < 0].sum() <= allowed_loss:
            expansion = _truncate_waves(variances.clip(0), periods, grid.shape, allowed_loss)
            return (expansion, (expansion.amplitudes**2).sum()) if expansion.terms <= SETTINGS.max_points else None
    return None


def _compute_first_row(kernel: Kernel, grid: Grid, periods: tuple[int, ...]) -> np.ndarray:
    """Past the grid's own lags, the distance levels off: a kink where the period closes makes eigenvalues negative."""
    lags, mirrors = [], []
    for size, step, period in zip(grid.shape, grid.steps or (), periods, strict=True):
        lag, margin = np.arange(period // 2 + 1), max(period // 2 - (size - 1), 1)
        beyond = (lag - (size - 1)).clip(0) / margin
        lags.append(step * (lag - margin * beyond**3 / 3))
        mirrors.append(np.minimum(np.arange(period), period - np.arange(period)))
    return kernel(np.sqrt(sum(each**2 for each in np.ix_(*lags))))[np.ix_(*mirrors)]


def _truncate_waves(variances: np.ndarray, periods: tuple[int, ...], shape: tuple[int, ...], loss: float) -> Circulant:
    falling = np.sort(variances)[::-1]
    kept = np.flatnonzero(
        variances >= falling[count_required_terms(falling, loss) - 1] * (1 - 1e-3)
    )  # with its mirror images
    if len(kept) > 0.9 * len(variances):  # so few are not worth the indexing
        return Circulant(np.sqrt(variances), None, periods, shape)
    sources = np.full(len(variances), len(kept), np.int32)
    sources[kept] = np.arange(len(kept))
    return Circulant(np.sqrt(variances[kept]), sources, periods, shape)


def build_multiplier(kernel: Kernel, grid: Grid) -> Callable[[np.ndarray], np.ndarray]:
    """The product of the points' correlation matrix with columns, without the matrix."""
    periods = tuple(2 * scipy.fft.next_fast_len(size - 1, real=True) for size in grid.shape)
    eigenvalues, corner = scipy.fft.rfftn(_compute_first_row(kernel, grid, periods)).real, tuple(map(slice, grid.shape))

    def multiply(column: np.ndarray) -> np.ndarray:
        on_grid = np.bincount(grid.nodes, column, math.prod(grid.shape)).reshape(grid.shape)
        return scipy.fft.irfftn(eigenvalues * scipy.fft.rfftn(on_grid, periods), periods)[corner].ravel()[grid.nodes]

    return lambda columns: np.array([multiply(each) for each in columns.T]).T
