"""Finite-difference gradients of a black box, with a step size for each coordinate.

A solver that rounds one quantity looks smooth along any line, because the other variables still change g. So each
coordinate is tested alone, and gets the smallest step at which two step sizes give the same non-zero slope. Steps
that are too small for the digits that a solver prints are not tried.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# In standard normal space. The first is a forward difference, and the others are central.
STEPS = (1e-5, 1e-2, 0.1, 0.5)
MAX_DIGITS = 17  # of a float64
_MIN_DIGITS = (8, 5, 0, 0)  # that each step needs, if a standard deviation changes an output by a tenth
_SHORT_STEP_RATIO = 0.37  # not a simple fraction, so that the two steps sample a rounded g differently
_SLOPE_TOLERANCE = 3e-3  # relative to the norm of the gradient
_RETRY_STEP_RATIOS = (1.0, 0.9, 1.1, 0.8)  # for a solver that fails intermittently


class Differences:
    def __init__(
        self, evaluate: Callable[[np.ndarray], np.ndarray], is_active: np.ndarray, count_digits: Callable[[], Any]
    ) -> None:
        """`is_active` marks the coordinates on which g can depend.

        `count_digits()` gives, for each coordinate or for all, the significant digits of the outputs that it affects.
        """
        self._evaluate, self._is_active, self._count_digits = evaluate, is_active, count_digits
        self._steps: np.ndarray | None = None
        self.rough = np.zeros(len(is_active), bool)  # coordinates in which g changed only for an enlarged step

    @property
    def step(self) -> float:
        """The largest step that a rough coordinate needs."""
        return STEPS[0] if self._steps is None else float(self._steps[self.rough].max(initial=STEPS[0]))

    @property
    def _current_steps(self) -> np.ndarray:
        """If any coordinate is rough, all use central differences, since another may have passed by chance."""
        steps = self._is_active * STEPS[1] if self._steps is None else self._steps
        return np.maximum(steps, self._is_active * STEPS[1]) if self.rough.any() else steps

    @property
    def calls_per_gradient(self) -> int:
        return 1 + int(self._is_active.sum() + (self._current_steps > STEPS[0]).sum())

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self._evaluate(points)
        (defined,) = np.nonzero(np.isfinite(values))
        gradients = np.full(points.shape, np.nan)
        if len(defined):
            points, center_values = points[defined], values[defined]
            if self._steps is None:
                self._steps = self._calibrate_steps(points[:1], center_values[:1])
            steps = self._current_steps
            slopes = self._compute_slopes(points, center_values, steps, steps > STEPS[0])
            self._update_roughness(self._steps, points, slopes)
            if np.any(self._current_steps != steps):
                slopes = self._compute_slopes(
                    points, center_values, self._current_steps, self._current_steps > STEPS[0]
                )
            gradients[defined] = slopes
        return values, gradients

    def _calibrate_steps(self, point: np.ndarray, value: np.ndarray) -> np.ndarray:
        steps, is_pending = np.where(self._is_active, STEPS[-1], 0), self._is_active.copy()
        known, digits = np.zeros(len(steps)), self._count_digits()
        if np.any(digits < _MIN_DIGITS[0]):  # round inputs can give round outputs
            self._evaluate(point + _SHORT_STEP_RATIO * STEPS[1] / np.pi * self._is_active)
            digits = np.maximum(digits, self._count_digits())
        for step, min_digits in zip(STEPS[:-1], _MIN_DIGITS, strict=False):
            slopes, is_accepted = self._test_steps(point, value, step * (is_pending & (digits >= min_digits)), known)
            steps[is_accepted], known[is_accepted] = step, slopes[is_accepted]
            is_pending &= ~is_accepted
        self.rough |= (digits < _MIN_DIGITS[0]) & self._is_active & ~is_pending
        return steps

    def _test_steps(
        self, point: np.ndarray, value: np.ndarray, steps: np.ndarray, others: np.ndarray
    ) -> list[np.ndarray]:
        """Return the slopes for `steps`, and which are accepted. `others` holds those of the other coordinates."""
        long, short = (
            self._compute_slopes(point, value, ratio * steps, steps > STEPS[0])[0] for ratio in (1, _SHORT_STEP_RATIO)
        )
        length = np.linalg.norm(np.nan_to_num(long + others))
        return [long, (long != 0) & (abs(long - short) <= _SLOPE_TOLERANCE * length)]

    def _update_roughness(self, steps: np.ndarray, points: np.ndarray, slopes: np.ndarray) -> None:
        """A coordinate with a large step is rough, unless g is smooth in it nearby: then its mode was inactive."""
        for row, axis in np.argwhere(np.nan_to_num(slopes) != 0):
            if steps[axis] > STEPS[0] and not self.rough[axis]:
                along = np.arange(len(steps)) == axis
                ends = (points[row : row + 1] + side * steps[axis] * along for side in (1, -1))
                trials = (
                    self._test_steps(end, self._evaluate(end), STEPS[0] * along, slopes[row] * ~along) for end in ends
                )
                if any(is_accepted[axis] for _, is_accepted in trials):
                    steps[axis] = STEPS[0]
                else:
                    self.rough[axis] = True

    def _compute_slopes(
        self, points: np.ndarray, values: np.ndarray, steps: np.ndarray, central: np.ndarray
    ) -> np.ndarray:
        """Return shape (points, dimension), with 0 where the step is 0. The solver gets one batch."""
        slopes = np.broadcast_to(np.where(steps > 0, np.nan, 0), points.shape).copy()
        for ratio in _RETRY_STEP_RATIOS:
            row, axis = np.nonzero(np.isnan(slopes))
            if not len(row):
                break
            step, both = ratio * steps[axis], central[axis]
            moves = step[:, None] * (axis[:, None] == np.arange(len(steps)))
            moved = self._evaluate(np.concatenate([points[row] + moves, (points[row] - moves)[both]]))
            backward = values[row].copy()
            backward[both] = moved[len(row) :]
            with np.errstate(invalid="ignore"):
                slopes[row, axis] = (moved[: len(row)] - backward) / (step * (1 + both))
        return slopes
