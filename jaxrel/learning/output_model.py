"""The surrogate of one output, or of the elements of an array: when to tune it, and how far to trust its deviations."""

import math

import numpy as np

from jaxrel.learning.gaussian_process import GaussianProcess, MeanFunction
from jaxrel.learning.hyperparameters import fit_process
from jaxrel.learning.settings import SETTINGS

_LARGEST = 1e30  # fits in float32
_MIN_GRID_VALUES = 6  # values that must share a grid for g to count as rounded: fewer would do so by chance
_FINEST_DIVISION = 100  # how much finer than their gaps that grid may be: any values fit a fine enough one


class OutputModel:
    """Learns `columns` of the outputs.

    Attributes:
        has_true_noise: Whether replicates showed that the scatter about the mean is noise or rounding, which averages
            out. Until then it counts as an error of the surrogate.
    """

    process: GaussianProcess

    def __init__(self, columns: slice, is_margin: bool) -> None:
        self.columns, self._is_margin, self.has_true_noise = columns, is_margin, False
        self._residuals: list[float] = []  # each run's prediction error, in predicted deviations
        self._count_at_tuning = self._count_at_restart = 0
        self._offsets = self._scales = np.zeros(columns.stop - columns.start)
        self._spread = self._zero = self._threshold = 0.0

    def fit(self, features: np.ndarray, outputs: np.ndarray) -> None:
        """To rows of finite `outputs`, which has the columns of all outputs."""
        y, count = outputs[:, self.columns], len(outputs)
        self._threshold = _find_threshold(y[:, 0]) if self._is_margin else 0.0
        spread = float(_compute_spreads(y).sum())
        if is_rescaled := not (self._count_at_tuning and self._spread / 10 <= spread <= 10 * self._spread):
            self._set_scales(y)
            self._spread = spread
        is_outlier = bool(self._residuals) and self._residuals[-1] > SETTINGS.outlier
        if is_rescaled or is_outlier or not self._count_at_tuning <= count < SETTINGS.retune * self._count_at_tuning:
            is_restart = is_rescaled or count >= SETTINGS.restart * self._count_at_restart
            previous = None if is_rescaled else self.process.theta
            self.process = fit_process(features, self._scale(y), self._zero, previous, restart_search=is_restart)
            self._count_at_tuning, self._count_at_restart = count, count if is_restart else self._count_at_restart
        else:
            self.process = GaussianProcess(features, self._scale(y), self.process.theta)

    def _set_scales(self, y: np.ndarray) -> None:
        """So that the spread is about 1, and an output of 0 has one scaled value in all columns that vary."""
        medians, spreads = np.median(y, axis=0), _compute_spreads(y)
        is_varying = spreads > 0
        self._offsets, self._scales, self._zero = 0 * medians, np.where(is_varying, spreads, abs(medians)), 0.0
        if is_varying.any() and (y.shape[1] == 1 or (y * medians > 0)[:, is_varying].all()) and medians.any():
            ratio = float(np.float32(np.median(abs(medians[is_varying]) / spreads[is_varying])))
            self._offsets, self._scales, self._zero = medians, medians / ratio, -ratio
        self._scales = np.where(self._scales != 0, self._scales, 1)

    def _scale(self, y: np.ndarray) -> np.ndarray:
        # Rounding keeps a change of units, which moves the last bits, from changing which points are chosen.
        return np.clip((y - self._offsets) / self._scales, -_LARGEST, _LARGEST).astype(np.float32).astype(float)

    def build_mean(self) -> MeanFunction:
        """In the units of the outputs."""
        mean = self.process.build_mean()
        center = self._offsets + self._scales * mean.center - self._threshold
        return mean._replace(center=center, knee=self._scales * mean.knee)

    @property
    def inflation(self) -> float:
        """Of the deviations. The latest runs were predicted before they were made, which tests them fairly."""
        recent = np.minimum(self._residuals[-SETTINGS.residuals :] or [1.0], 2 * SETTINGS.outlier)
        return max(math.sqrt(np.mean(recent**2)), SETTINGS.min_inflation * (not self.has_true_noise), 1)

    def compute_errors(self, features: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors of the prediction of runs, in deviations of the field; and their variance, with noise."""
        mean, variance = self.process.predict(features)
        errors = (self.process.warp(self._scale(outputs[:, self.columns])) - mean) / self.process.deviations
        return errors, variance + self.process.noise

    def compute_residuals(self, features: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The size of each run's error, in predicted deviations."""
        errors, variance = self.compute_errors(features, outputs)
        return np.sqrt((errors**2).mean(axis=1) / variance)

    def record_residuals(self, features: np.ndarray, outputs: np.ndarray) -> None:
        self._residuals += sorted(self.compute_residuals(features, outputs).tolist())

    def test_noise(self, features: np.ndarray, outputs: np.ndarray) -> None:
        """From runs, followed by as many that lie just beside them."""
        first, second = np.split(self.compute_errors(features, outputs)[0], 2)
        is_rounded = np.equal(*np.split(outputs[:, self.columns], 2)).mean() > 0.5
        self.has_true_noise = bool(is_rounded or np.mean((first - second) ** 2) > 2 * self.process.noise / 16)


def _compute_spreads(y: np.ndarray) -> np.ndarray:
    deviations = abs(y - np.median(y, axis=0))
    return np.where((spreads := np.median(deviations, axis=0)) > 0, spreads, deviations.mean(axis=0))


def _find_threshold(g: np.ndarray) -> float:
    """0, unless g is rounded: then it is halfway between the lowest step that is safe and the highest that fails."""
    values = np.unique(g)
    values = np.sort(values[np.argsort(abs(values))[:_MIN_GRID_VALUES]])
    if len(values) < _MIN_GRID_VALUES or np.ptp(values) > 1e6 * np.diff(values).min():
        return 0.0 if values.any() else 0.5
    for step in np.diff(values).min() / np.arange(1, _FINEST_DIVISION):
        multiples = (values - values[0]) / step
        if abs(multiples - multiples.round()).max() < 1e-4:
            highest_failing = values[0] + step * np.floor(1e-4 - values[0] / step)
            return float(highest_failing + step / 2)
    return 0.0
