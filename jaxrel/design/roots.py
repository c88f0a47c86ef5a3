"""The search for a value at which beta meets a target, whichever method gives beta."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri

MAX_BETA = 38.0  # stands for no failure: beyond it, pf is 0 in float64
Bounds = tuple[float, float]

_FIRST_STEP = 1e-3  # relative to the start: shorter gives a more accurate slope, if beta has no noise
_MAX_SECANT_STEPS = 30  # before the scan takes over
_MAX_BRENT_STEPS = 80  # enough to distinguish a jump of beta from a root
_SCAN_DOUBLINGS = 20  # more reach farther from the start, and fail more slowly
_SCAN_POINTS = 17  # across the bounds: more find narrower ranges that meet the target


def compute_beta(pf: float) -> float:
    """Return -ndtri(pf), limited to +/- `MAX_BETA`."""
    return float(np.clip(-ndtri(min(pf, 1.0)), -MAX_BETA, MAX_BETA))


def get_scale(value: float, bounds: Bounds) -> float:
    """Return the magnitude to which steps from `value` are relative."""
    return abs(value) or min(1.0, bounds[1] - bounds[0])


class RootSearch:
    """Solves `function`(value) = `target`, and stops at a residual within `tolerance`.

    Attributes:
        betas: The function at every value that was tried; NaN where it has no result.
        residuals: The finite ones, less the target.
    """

    def __init__(self, function: Callable[[float], float], target: float, tolerance: float, bounds: Bounds) -> None:
        self._function, self.target, self.tolerance, self.bounds = function, target, tolerance, bounds
        self.betas: dict[float, float] = {}
        self.residuals: dict[float, float] = {}

    def compute_residual(self, value: float) -> float:
        if value not in self.betas:
            self.betas[value] = self._function(value)
            if not math.isnan(self.betas[value]):
                self.residuals[value] = self.betas[value] - self.target
        return self.residuals.get(value, math.nan)

    @property
    def best_value(self) -> float:
        return min(self.residuals, key=lambda value: abs(self.residuals[value]))

    def has_root(self, tolerance: float) -> bool:
        return any(abs(residual) <= tolerance for residual in self.residuals.values())

    def estimate_slope(self, min_change: float = 0.0) -> float:
        """Return the secant from the best value to the nearest one whose beta differs by over `min_change`; or 0."""
        best, residuals = self.best_value, self.residuals
        others = [value for value in residuals if abs(residuals[value] - residuals[best]) > min_change]
        nearest = min(others, key=lambda value: abs(value - best), default=None)
        return 0.0 if nearest is None else (residuals[nearest] - residuals[best]) / (nearest - best)

    def list_brackets(self) -> list[Bounds]:
        pairs = itertools.pairwise(sorted(self.residuals))
        return [(low, high) for low, high in pairs if self.residuals[low] * self.residuals[high] < 0]

    def follow_secants(self, start: float, first_step: float = 0.0) -> None:
        """Secant steps look for a bracket, and Brent's method narrows it."""
        self._try_values(self._generate_secant_steps(start, first_step), start)

    def find_root(self, start: float, max_residual: float, first_step: float = 0.0) -> bool:
        """Return whether a value comes within `max_residual`. If secant steps find no bracket, a scan looks for one."""
        self.follow_secants(start, first_step)
        if not (self.has_root(max_residual) or self.list_brackets()):
            self._try_values(self._generate_scan(start), start)
        return self.has_root(max_residual)

    def _try_values(self, values: Iterator[float], start: float) -> None:
        for value in values:
            self.compute_residual(float(np.clip(value, *self.bounds)))
            if self.has_root(self.tolerance) or self.list_brackets():
                break
        if brackets := self.list_brackets():
            self._narrow_bracket(*min(brackets, key=lambda ends: abs(sum(ends) / 2 - start)))

    def _generate_secant_steps(self, start: float, first_step: float) -> Iterator[float]:
        yield start
        scale, residual = get_scale(start, self.bounds), self.compute_residual
        step = first_step or _FIRST_STEP * scale
        current, step = start, step if start + step <= self.bounds[1] else -step
        for _ in range(_MAX_SECANT_STEPS if self.residuals else 0):
            trial = float(np.clip(current + step, *self.bounds))
            if current * trial < 0 and abs(current) > 1e-3 * scale:  # a size is seldom valid beyond zero
                trial = current / 4
            if trial == current:
                return
            yield trial
            slope = (residual(trial) - residual(current)) / (trial - current)
            if math.isnan(slope) or (abs(residual(trial)) > abs(residual(current)) and len(self.betas) > 2):
                step = (trial - current) / 3
                continue
            if slope == 0:
                return
            current = self.best_value
            max_step = 3 * max(abs(current), scale)
            step = float(np.clip(-1.05 * residual(current) / slope, -max_step, max_step))  # overshoot, for a bracket

    def _generate_scan(self, start: float) -> Iterator[float]:
        """Yield values across the bounds, and then at growing distances from `start`."""
        if np.isfinite(self.bounds).all():
            yield from sorted(np.linspace(*self.bounds, _SCAN_POINTS).tolist(), key=lambda value: abs(value - start))
        scale = abs(start) or 1.0
        for power in range(-2, _SCAN_DOUBLINGS):
            yield from (start + scale * 2.0**power, start / (1 + 2.0**power), start - scale * 2.0**power)

    def _narrow_bracket(self, low: float, high: float) -> None:
        from scipy.optimize import brentq

        def round_residual(value: float) -> float:
            """Zero stops `brentq`: within the tolerance, and where beta is NaN."""
            return residual if abs(residual := self.compute_residual(value)) > self.tolerance else 0.0

        brentq(round_residual, low, high, xtol=1e-13 * (high - low), rtol=1e-13, maxiter=_MAX_BRENT_STEPS, disp=False)

    def describe_failure(self, name: str, method: str, digits: int) -> str:
        """Return why no value of `name` met the target. `method` is what gave beta."""
        prefix, betas = f"No value of {name!r} was found that gives beta = {self.target:g}", self.betas
        if not self.residuals:
            return f"{prefix}, because {method} failed at each one tried."
        if brackets := self.list_brackets():
            low, high = min(brackets, key=lambda ends: ends[1] - ends[0])
            cause = f"{method} fails in between" if any(low < value < high for value in betas) else "it jumps there"
            location = f"at {high:.7g}" if f"{high:.7g}" != f"{low:.7g}" else "right beside it"
            return (
                f"{prefix}. beta is {betas[low]:.{digits}g} at {low:.7g} and {betas[high]:.{digits}g} {location}, but "
                f"{cause}. Inspect it with sweep, and give other bounds."
            )
        best, prefix = self.best_value, f"{prefix}. From {min(self.residuals):.4g} to {max(self.residuals):.4g}"
        if abs(betas[best]) == MAX_BETA:
            return (
                f"{prefix}, {'no' if betas[best] > 0 else 'every'} sample failed. Check g, or vary another parameter."
            )
        return (
            f"{prefix}, the nearest was beta = {betas[best]:.{digits}g}, at {best:.6g}. "
            + ("Widen the bounds, or vary" if np.isfinite(self.bounds).any() else "Vary")
            + " another parameter: a failure mode or a scatter that this one does not affect may limit beta."
        )
