"""Points that fit the measurements, by Gauss and Newton's method from many starts at once."""

from typing import NamedTuple

import numpy as np

from jaxrel.model.likelihood import Likelihood


class _Settings(NamedTuple):
    max_steps: int = 60  # more arrive from a start that is farther off, and cost calls
    lengths: tuple[float, ...] = (4, 1, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 512)  # tried at once: more cost calls
    max_step: float = 4.0  # of a full step, in u: longer arrives sooner, or leaves the range of a model
    corrections: int = 3  # of a step, back to a narrow valley: more allow longer steps along a curved one
    tolerance: float = 1e-3  # the fall of the logarithm of the density at which a search ends: less is more exact


_SETTINGS = _Settings()


def fit_measurements(likelihood: Likelihood, starts: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each start, a minimum of |u - centre|^2 + |errors(u)|^2. With the centre at 0 it is a posterior mode."""
    u, running = starts.copy(), np.arange(len(starts))
    errors = likelihood.read(u).errors
    with np.errstate(all="ignore"):
        for _ in range(_SETTINGS.max_steps):
            if not len(running):
                break
            before = _compute_energy(u[running] - centres[running], errors[running])
            u[running], errors[running], after = _take_step(likelihood, u[running], errors[running], centres[running])
            running = running[before - after > _SETTINGS.tolerance]
    return u


def _compute_energy(offsets: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.nan_to_num(((offsets**2).sum(axis=-1) + (errors**2).sum(axis=-1)) / 2, nan=np.inf, posinf=np.inf)


def _take_step(likelihood: Likelihood, u: np.ndarray, errors: np.ndarray, centres: np.ndarray) -> list[np.ndarray]:
    """The best of the points along each Gauss-Newton step, their errors and their energies."""
    slopes = likelihood.slopes(u)
    left, sizes, right = np.linalg.svd(slopes, full_matrices=False)
    gain, transposed = (left * (sizes / (1 + sizes**2))[:, None]) @ right, slopes.transpose(0, 2, 1)
    to_centre = (centres - u)[:, None]
    step = to_centre - (errors[:, None] + to_centre @ transposed) @ gain
    step *= np.minimum(1, _SETTINGS.max_step / np.linalg.norm(step, axis=-1, keepdims=True))
    steps = np.nan_to_num(np.array(_SETTINGS.lengths)[:, None] * step)
    trial, expected = u[:, None] + steps, errors[:, None] + steps @ transposed
    points, found = [u[:, None]], [errors[:, None]]
    for _ in range(1 + _SETTINGS.corrections):
        points.append(trial)
        found.append(likelihood.read(trial.reshape(-1, u.shape[1])).errors.reshape(expected.shape))
        back = np.nan_to_num((found[-1] - expected) @ gain, posinf=0, neginf=0)
        trial = trial - np.clip(back, -_SETTINGS.max_step, _SETTINGS.max_step)
    all_points, all_errors = np.concatenate(points, axis=1), np.concatenate(found, axis=1)
    energies = _compute_energy(all_points - centres[:, None], all_errors)
    return [each[np.arange(len(u)), energies.argmin(axis=1)] for each in (all_points, all_errors, energies)]
