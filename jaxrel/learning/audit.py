"""A search for a failure mode that the surrogate has not met, which does not rely on the surrogate.

The least of several margins shows a mode in large units only where that mode has failed, and so does a response with a
threshold. In many variables, few points of a sphere lie in such a half-space. The corners of a cube do: the projections
of an orthogonal two-level design on any direction have a root mean square equal to the cube's half-width.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.learning.posterior import Posterior
from jaxrel.learning.settings import SETTINGS
from jaxrel.learning.target import Target
from jaxrel.learning.training_data import TrainingData


class MissedMode(NamedTuple):
    """g fails beyond `beta` along the unit vector `direction`, where the surrogate does not."""

    direction: np.ndarray
    beta: float
    probability: float  # to first order, of the part that the surrogate takes as safe
    points: np.ndarray  # likely ones of that part, which have been run


class Audit:
    """Its far runs do not train the surrogate, which they would only strain. `reach` is the largest beta that matters.

    Its methods raise `OutOfRunsError`.
    """

    def __init__(self, data: TrainingData, posterior: Posterior, target: Target, reach: float) -> None:
        self._data, self._posterior, self._target, self._reach = data, posterior, target, reach

    def find_missed_mode(self, corners: np.ndarray, rng: np.random.Generator) -> MissedMode | None:
        posterior, data = self._posterior, self._data
        g, predicted = self._evaluate(corners), self._predict(np.vstack([corners, 0 * corners[0]]))
        runs, typical, predicted = self._run(corners), abs(predicted[-1]), predicted[:-1]
        features, outputs = data.features[runs], posterior.limit_outputs(data.outputs[runs])
        residuals = np.max([each.compute_residuals(features, outputs) / each.inflation for each in posterior.models], 0)
        is_missed = (predicted > 0) & (residuals > SETTINGS.audit_residual)
        is_deep = np.isfinite(g) & (g < -SETTINGS.audit_depth * np.maximum(abs(predicted), typical))
        is_suspect = (g <= 0) & (is_missed | is_deep & (residuals > SETTINGS.audit_residual))
        suspects = corners[is_suspect][np.argsort(-residuals[is_suspect])]
        for _ in range(SETTINGS.audit_searches):
            if not len(suspects):
                break
            point = suspects[0] * self._bisect(suspects[0])
            if (direction := self._compute_direction(point)) is None:
                suspects = suspects[1:]
                continue
            if mode := self._test_direction(direction, rng):
                return mode
            suspects = suspects[1:][suspects[1:] @ direction < point @ direction]  # the rest are of the same mode
        return None

    def _run(self, u: np.ndarray) -> np.ndarray:
        return self._data.run(self._target.to_inputs(self._target.to_values(u)), is_optional=True)

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        runs = self._run(u)
        return self._target.evaluate(self._target.to_values(u), self._data.outputs[runs])[0]

    def _predict(self, u: np.ndarray) -> np.ndarray:
        values, posterior = self._target.to_values(u), self._posterior
        prediction = posterior.predict(posterior.feature_map.transform(self._target.to_inputs(values)))
        return self._target.evaluate(values, posterior.compute_outputs(prediction))[0]

    def _bisect(self, failed_point: np.ndarray, steps: int = SETTINGS.audit_bisections) -> float:
        """The least fraction of the point that is found to fail."""
        safe, failed = 0.0, 1.0
        for _ in range(steps):
            middle = (safe + failed) / 2
            safe, failed = (safe, middle) if self._evaluate(middle * failed_point[None])[0] <= 0 else (middle, failed)
        return failed

    def _compute_direction(self, point: np.ndarray) -> np.ndarray | None:
        """Of steepest descent. The steps lead outwards, to stay where the mode shows."""
        steps = np.copysign(SETTINGS.audit_step, point)
        g = self._evaluate(np.vstack([point, point + np.diag(steps)]))
        if not np.isfinite(g).all() or (g == g[0]).all():
            return None
        descent = (g[0] - g[1:]) / steps
        return descent / np.linalg.norm(descent)

    def _test_direction(self, direction: np.ndarray, rng: np.random.Generator) -> MissedMode | None:
        """Find the half-space that fails along it, and run likely points of it that the surrogate takes as safe."""
        distance = self._reach + SETTINGS.overshoot
        if not self._evaluate(distance * direction[None])[0] <= 0:
            return None
        beta = distance * self._bisect(distance * direction, 2 * SETTINGS.audit_bisections)
        samples = rng.standard_normal((SETTINGS.samples, len(direction)))
        depths = -ndtri(ndtr(-beta) * (1 - rng.random(len(samples))))
        samples += np.outer(depths - samples @ direction, direction)
        is_safe = self._predict(samples) > 0
        probability = float(ndtr(-beta) * is_safe.mean())
        if probability < ndtr(-self._reach):
            return None
        points = samples[is_safe][: SETTINGS.audit_confirmations]
        return MissedMode(direction, beta, probability, points) if (self._evaluate(points) <= 0).mean() > 0.25 else None
