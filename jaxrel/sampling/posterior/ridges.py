"""Following the thin, curved ridge to which precise measurements of a nonlinear function confine the posterior."""

from typing import NamedTuple

import numpy as np

from jaxrel.model.likelihood import Likelihood


class _Settings(NamedTuple):
    max_steps: int = 7  # more follow a ridge farther from its anchor, and each costs calls for every sample
    max_step: float = 2.0  # of a step, in u: longer arrives sooner, or jumps to another ridge
    tolerance: float = 1.0  # the last step, in widths of the ridge: shorter centres the samples better, and costs calls
    difference_step: float = 1e-6  # in u: about where rounding and truncation balance
    batch_numbers: int = 2**22  # in the measurements' slopes: more spread the cost of a batch, and take memory


_SETTINGS = _Settings()


def follow_ridges(
    likelihood: Likelihood, axes: np.ndarray, anchors: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each chart and each row u: the likeliest coordinates on the chart's axes, and the root of their precision.

    `axes` has the shape (charts, rank, dimension). The results depend only on u's part across the axes, so a map that
    uses them is one to one whether or not these steps converge.
    """
    (charts, rank, dimension), step, unit = axes.shape, _SETTINGS.difference_step, np.eye(axes.shape[1])
    base, centre = u - u @ axes.transpose(0, 2, 1) @ axes, np.repeat((axes @ anchors[..., None])[..., 0], len(u), 0)
    root, moving = np.tile(unit, (len(centre), 1, 1)), np.arange(len(centre))
    for _ in range(_SETTINGS.max_steps):
        points = (base + centre.reshape(charts, len(u), rank) @ axes).reshape(-1, dimension)[moving]
        errors, offsets = likelihood.read(points).errors, (step * axes[moving // len(u), at] for at in range(rank))
        with np.errstate(all="ignore"):
            changes = np.stack([likelihood.read(points + each).errors - errors for each in offsets], axis=-1)
            is_finite = (abs(changes) < 1e100).all(axis=(1, 2)) & (abs(errors) < 1e100).all(axis=1)
        if not len(moving := moving[is_finite]):
            break
        measured = np.dstack([changes[is_finite] / step, errors[is_finite]])
        prior = np.dstack([np.tile(unit, (len(moving), 1, 1)), centre[moving]])
        upper = _triangulate(np.concatenate([measured, prior], axis=1))
        root[moving], change = upper[..., :-1], solve_upper(upper[..., :-1], upper[..., -1])
        centre[moving] -= change / np.maximum(np.linalg.norm(change, axis=1, keepdims=True) / _SETTINGS.max_step, 1)
        if not len(moving := moving[np.linalg.norm(upper[..., -1], axis=1) > _SETTINGS.tolerance]):
            break
    return centre.reshape(charts, len(u), rank), root.reshape(charts, len(u), rank, rank)


def pull_back(
    likelihood: Likelihood, axes: np.ndarray, u: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gradients at rows u, split into two parts: for a move that follows the ridge, and for one width off it.

    The measurements are taken as linear near each point, so the results are good enough only to guide a search.
    """
    parts, pieces = [], len(u) * likelihood.measurements * likelihood.dimension // _SETTINGS.batch_numbers + 1
    for rows in np.array_split(np.arange(len(u)), min(pieces, len(u))):
        slopes = likelihood.slopes(u[rows])
        on_axes, unit = slopes @ axes.T, np.tile(np.eye(len(axes)), (len(rows), 1, 1))
        root = np.linalg.qr(np.concatenate([on_axes, unit], axis=1), mode="r")
        root *= np.sign(np.diagonal(root, axis1=1, axis2=2))[..., None]
        off = solve_upper(root.transpose(0, 2, 1)[:, ::-1, ::-1], (gradients[rows] @ axes.T)[:, ::-1])[:, ::-1]
        of_errors = np.einsum("nmb,nb->nm", on_axes, solve_upper(root, off))
        following = gradients[rows] - np.einsum("nm,nmd->nd", of_errors, slopes)
        parts.append((following - following @ axes.T @ axes, off @ axes))
    return np.concatenate([each[0] for each in parts]), np.concatenate([each[1] for each in parts])


def _triangulate(matrices: np.ndarray) -> np.ndarray:
    """R of each one's QR factors, without its last row, by Gram and Schmidt. It overwrites them."""
    upper = np.zeros((len(matrices), matrices.shape[2] - 1, matrices.shape[2]))
    for row in range(upper.shape[1]):
        column = matrices[:, :, row] / np.linalg.norm(matrices[:, :, row], axis=1, keepdims=True)
        upper[:, row, row:] = np.einsum("nm,nmk->nk", column, matrices[:, :, row:])
        matrices[:, :, row + 1 :] -= column[..., None] * upper[:, None, row, row + 1 :]
    return upper


def solve_upper(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Many small triangular systems at once, which LAPACK would take one by one."""
    solved = np.zeros(vectors.shape)
    for row in reversed(range(vectors.shape[1])):
        solved[:, row] = (vectors[:, row] - (matrices[:, row] * solved).sum(axis=1)) / matrices[:, row, row]
    return solved
