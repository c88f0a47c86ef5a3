"""One problem's true beta, as a model around the design where it was last sampled.

Samples give the model its value and slopes, so steps on it end where the true problem is at its optimum. FORM's modes
and the change of the slopes give it curvature, which decides only how many steps that takes.
"""

import math

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from jaxrel.design.derivatives.sampled import differentiate_estimate
from jaxrel.design.optimization.modes import FailureModes
from jaxrel.design.optimization.result import get_beta_interval
from jaxrel.design.optimization.space import DesignSpace
from jaxrel.design.roots import MAX_BETA
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate

_SAFETY_MARGIN = 2.0  # standard errors above the target to aim for: more fails fewer checks, and costs material
_MAX_MODEL_ERROR = 0.5  # in standard errors, after the last step: less takes more steps
_INACTIVE_MARGIN = 2.5  # in FORM's beta above the target: a problem beyond is sampled only in the check
_FORM_SLOPE_ERROR = 0.2  # relative, of FORM's slopes in place of sampled ones: higher takes more steps
_STEP = 0.05  # in y, for differences of sampled betas: shorter is dominated by their sampling error
_HALF_WIDTH = 1.96  # of a 95 % interval, in standard errors


class SampledBeta:
    """One problem's `Constraint`. `modes` are those of the prior, without the observations.

    Attributes:
        is_met: Whether the latest samples met the target.
        must_sample: Whether it is sampled even if FORM finds it inactive, as after a failed check.
        uses_form_slopes: Whether its slopes are FORM's.
    """

    resolution = 0.0

    def __init__(self, problem: Problem, modes: FailureModes, space: DesignSpace) -> None:
        self._problem, self._modes, self._space, self._budget = problem, modes, space, modes.budget
        self._used = space.get_mask(problem.parameters)
        self.is_met, self.must_sample, self.uses_form_slopes = True, bool(problem.observations), False
        self._known: dict[bytes, Estimate] = {}
        self.reset_model()

    def add_estimate(self, y: np.ndarray, estimate: Estimate) -> None:
        """A step from y then starts from this estimate and its sampler."""
        self._known[y.tobytes()] = estimate

    def reset_model(self) -> None:
        """Until it is sampled again, the model constrains nothing."""
        self._beta, self._error, self.uses_form_slopes = MAX_BETA, 0.0, False

    def run_analysis(self, y: np.ndarray, seed: int) -> Estimate:
        return self._budget.run_analysis(self._space.build_problem(self._problem, y), seed)

    def meets_target(self, check: Estimate) -> bool:
        return _get_finite_beta(check) >= self._modes.target

    def sample_at(self, y: np.ndarray, seed: int) -> None:
        """Centre the model on y."""
        is_inactive = (
            not self._problem.observations and self._modes.compute_margin(y) > _INACTIVE_MARGIN and not self.must_sample
        )
        estimate, slopes = (None, np.zeros(len(y))) if is_inactive else self._sample_with_slopes(y, seed)
        self.is_met = estimate is None or self.meets_target(estimate)
        if estimate is None or (not estimate.pf and self.is_met):
            return self.reset_model()
        self._visible = [] if self._problem.observations else self._modes.visible
        beta, self._slope_error = _get_finite_beta(estimate), self._budget.target_cov
        self._error = (beta - get_beta_interval(estimate)[0]) / _HALF_WIDTH if estimate.pf < 1 else 0.0
        self.uses_form_slopes = not np.isfinite(slopes).all() and bool(self._visible)
        if self.uses_form_slopes:
            slopes = np.exp(self._compute_log_shares()) @ np.array([mode.slopes for mode in self._visible])
            self._slope_error = _FORM_SLOPE_ERROR
        elif not np.isfinite(slopes).all():
            slopes = self._space.compute_differences(
                lambda y: _get_finite_beta(self.run_analysis(y, seed)), y, _STEP, self._used
            )
            scatter = self._error * math.sqrt(self._used.sum() / 2) / _STEP
            self._slope_error = scatter / max(float(np.linalg.norm(slopes)), scatter, np.finfo(float).tiny)
        if self._beta == MAX_BETA:
            self._hessian = np.diag(abs(slopes))  # as for a sum of terms that each fall in inverse proportion to a size
        else:
            self._update_hessian(y - self._y, slopes)
        self._y: np.ndarray = y
        self._beta, self._slopes = beta, slopes
        return self._update_mode_terms(y)

    def _sample_with_slopes(self, y: np.ndarray, seed: int) -> tuple[Estimate, np.ndarray]:
        """The slopes are NaN where sampling has none."""
        problem = self._space.build_problem(self._problem, y)
        estimate = self._known.pop(y.tobytes(), None) or self._budget.run_analysis(problem, seed, share=0.25)
        if not self._used.any():
            return estimate, np.zeros(len(y))
        if not problem.model.limit_state.is_traceable or problem.observations:
            return estimate, np.full(len(y), np.nan)
        with self._budget.open_simulation(problem, seed, share=1 / 3) as sim:
            slopes = differentiate_estimate(sim, estimate).values
        return estimate, self._space.convert_slopes(y, {name: slopes["parameter", name] for name in problem.parameters})

    def _compute_log_shares(self) -> np.ndarray:
        """Return the logarithm of each visible mode's share of pf."""
        logs = log_ndtr([-mode.beta for mode in self._visible] or [0.0])
        return logs - logsumexp(logs)

    def _update_mode_terms(self, y: np.ndarray) -> None:
        """Store the spread of the visible modes' slopes, and the kink at which each hidden mode would take over."""
        visible, self._shares = self._visible, self._compute_log_shares()
        slopes = np.array([mode.slopes for mode in visible] or [np.zeros(len(y))])
        self._spread = slopes - np.exp(self._shares) @ slopes
        self._gaps, self._turns = [0.0], [np.zeros(len(y))]
        for mode in self._modes.list_hidden() if visible else ():
            index = int(np.argmax([mode.u @ each.u / (abs(each.beta) or 1) for each in visible]))
            self._gaps.append(math.exp(self._shares[index]) * abs(mode.predict_beta(y) - visible[index].beta))
            self._turns.append(math.exp(self._shares[index]) * (mode.slopes - visible[index].slopes))

    def _update_hessian(self, step: np.ndarray, slopes: np.ndarray) -> None:
        """Apply Powell's damped BFGS update, if the model's error in the new slopes exceeds their sampling error."""
        expected = self._hessian @ step
        residual = self._slopes + self._compute_curvature_term(step)[1] - slopes
        along, is_significant = (
            step @ expected,
            np.linalg.norm(residual) > 3 * self._slope_error * np.linalg.norm(slopes),
        )
        if along > 0 and is_significant:
            excess = step @ residual / along
            found = expected + residual * (1 if excess > -0.8 else -0.8 / excess)
            self._hessian = (
                self._hessian + np.outer(found, found) / (step @ found) - np.outer(expected, expected) / along
            )

    def _compute_curvature_term(self, step: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the model less its tangent, and the slopes of that. Each mode's pf falls as exp(-beta * gain)."""
        rate = max(self._beta, 1.0)
        logs = self._shares - rate * self._spread @ step
        return -logsumexp(logs) / rate - step @ self._hessian @ step / 2, softmax(
            logs
        ) @ self._spread - self._hessian @ step

    def compute_rows(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._beta == MAX_BETA:
            return np.array([MAX_BETA]), np.zeros((1, len(y)))
        step, aim = y - self._y, self._modes.target + _SAFETY_MARGIN * self._error
        (curved, turned), slopes = self._compute_curvature_term(step), self._slopes + np.array(self._turns)
        return self._beta - aim + np.array(self._gaps) + slopes @ step + curved, slopes + turned

    def compute_margin(self, y: np.ndarray) -> float:
        return float(self.compute_rows(y)[0].min())

    def drop_stale_rows(self, y: np.ndarray, tolerance: float) -> bool:
        return False

    def is_accurate_at(self, y: np.ndarray) -> bool:
        """Return whether the model's error at y is small beside the sampling error, or beside the margin."""
        if self._beta == MAX_BETA:
            return self.must_sample or self._modes.compute_margin(y) > 0
        step = y - self._y
        error = abs(self._compute_curvature_term(step)[0]) + self._slope_error * float(
            np.linalg.norm(self._slopes * step)
        )
        return error <= max(_MAX_MODEL_ERROR * self._error, abs(self.compute_margin(y)) / 10)


def _get_finite_beta(estimate: Estimate) -> float:
    """If no sample failed, or all did, return the finite end of the interval."""
    return estimate.beta if 0 < estimate.pf < 1 else get_beta_interval(estimate)[int(estimate.pf)]
