"""The leading modes of a correlation matrix: its eigenvectors, each scaled by the root of its eigenvalue."""

from collections.abc import Callable

import numpy as np
import scipy  # which loads each of its parts when it is first used

from jaxrel.engine.kernels.threefry import derive_row_keys, draw_reference_normals
from jaxrel.inputs.fields.functions import Kernel

_NEGATIVE = 1e-7  # of the largest eigenvalue: more than a kernel's rounding to float32 explains
_EQUAL = 1e-8  # eigenvalues so near, as a share of the largest, have eigenvectors that rounding can mix
_ITERATIONS = 4  # each brings the last modes about four times nearer, for one more product with the matrix
_ENTRIES_AT_ONCE = 2**20  # of the matrix: more leave the cache


class NotPositiveDefinite(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "kernel is not positive definite on these points, so no field has this correlation: some sum of its values "
            "would have a negative variance. A function that serves on a line may fail in a plane. Use a named kernel."
        )


def compute_correlations(kernel: Kernel, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    pieces = np.array_split(rows, -(-len(rows) * len(columns) // _ENTRIES_AT_ONCE))
    squares = (sum((piece[:, None, k] - columns[:, k]) ** 2 for k in range(rows.shape[1])) for piece in pieces)
    return np.concatenate([kernel(np.sqrt(each)) for each in squares])


def compute_all_modes(kernel: Kernel, points: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(compute_correlations(kernel, points, points))
    if values[0] < -_NEGATIVE * values[-1]:
        raise NotPositiveDefinite
    return _canonicalise_modes((vectors * np.sqrt(values.clip(0)))[:, ::-1])


def count_required_terms(variances: np.ndarray, allowed_loss: float) -> int:
    """How many of these falling variances leave out no more than `allowed_loss`."""
    return max(int((np.cumsum(variances[::-1]) > allowed_loss).sum()), 1)


def compute_smooth_modes(
    kernel: Kernel, points: np.ndarray, most: int, expected: float, accepted: float
) -> np.ndarray | None:
    """By Cholesky's method with pivoting, which forms one column of the matrix for each term.

    It stops when no point lacks more than `expected` of its variance. None if `most` terms do not reach `accepted`.
    """
    rows, residual_variance, history = np.empty((most, len(points))), np.ones(len(points)), [1.0]
    preference = 1 + 1e-6 * np.linspace(1, 0, len(points))  # so that rounding does not decide between equal points
    for rank in range(1, most + 1):
        pivot = np.argmax(residual_variance * preference)
        column = compute_correlations(kernel, points[[pivot]], points)[0] - rows[: rank - 1, pivot] @ rows[: rank - 1]
        rows[rank - 1] = column / np.sqrt(residual_variance[pivot])
        residual_variance -= rows[rank - 1] ** 2
        if residual_variance.min() < -accepted:
            raise NotPositiveDefinite
        if residual_variance.max() <= expected:
            break
        history.append(residual_variance.max())
        # What is lacking falls about geometrically at best, so a slow first quarter shows that the rest is in vain.
        if rank == most // 4 and history[-1] * (history[-1] / history[rank // 2]) ** 6 > accepted:
            return None
    return _as_modes(rows[:rank].T) if residual_variance.max() <= accepted else None


def compute_leading_modes(multiply: Callable[[np.ndarray], np.ndarray], points: int, terms: int) -> np.ndarray:
    """By subspace iteration and Nyström's formula, from products of the matrix with columns."""
    image = _draw_probes(points, min(2 * terms + 10, points))
    for _ in range(_ITERATIONS):
        image = multiply(scipy.linalg.lu(image, permute_l=True, check_finite=False)[0])
    basis = scipy.linalg.qr(image, mode="economic", check_finite=False)[0]
    image = multiply(basis)
    values, vectors = np.linalg.eigh(basis.T @ image)
    if values[0] < -_NEGATIVE * values[-1]:
        raise NotPositiveDefinite
    usable = values > 1e-13 * values[-1]
    return _as_modes(image @ (vectors[:, usable] / np.sqrt(values[usable])))


def compute_cholesky_factor(kernel: Kernel, points: np.ndarray, nugget: float) -> np.ndarray:
    """Cholesky's. A `nugget` of independent variance lets it pass a matrix that is singular but for rounding."""
    matrix = compute_correlations(kernel, points, points)
    matrix *= 1 - nugget
    np.fill_diagonal(matrix, 1)
    try:
        return scipy.linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False).T
    except scipy.linalg.LinAlgError:
        raise NotPositiveDefinite from None


def _as_modes(factor: np.ndarray) -> np.ndarray:
    return _canonicalise_modes(factor @ np.linalg.eigh(factor.T @ factor)[1][:, ::-1])


def _canonicalise_modes(modes: np.ndarray) -> np.ndarray:
    """Fixes the signs, and the turns among equal eigenvalues, that LAPACK leaves open: a seed decides the samples."""
    variances, modes = (modes**2).sum(axis=0), np.ascontiguousarray(modes)
    starts = np.flatnonzero(-np.diff(variances) > np.minimum(_EQUAL * variances[0], 1e-3 * variances[1:])) + 1
    groups = np.split(np.arange(len(variances)), starts)
    probes = _draw_probes(len(modes), max(map(len, groups)))
    for group in groups:
        span = slice(group[0], group[-1] + 1)
        turn, triangle = np.linalg.qr(modes[:, span].T @ probes[:, : len(group)])
        modes[:, span] = modes[:, span] @ (turn * np.where(np.diag(triangle) < 0, -1, 1))
    return modes


def _draw_probes(rows: int, columns: int) -> np.ndarray:
    return draw_reference_normals(derive_row_keys(0, columns), np.arange(rows))
