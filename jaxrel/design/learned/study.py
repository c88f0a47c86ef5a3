"""One surrogate and one count of runs for all the problems that a design function derives from the user's."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.analysis.analyze import analyze
from jaxrel.design.diagnostics import deduplicate_warnings
from jaxrel.design.roots import compute_beta
from jaxrel.design_point.form.method import form
from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.options import check_fraction, check_max_calls
from jaxrel.external import verification
from jaxrel.external.black_box import BlackBox
from jaxrel.learning.settings import MAX_CALLS, MAX_INPUTS, count_solver_inputs, get_default_budget, get_min_calls
from jaxrel.model.problem import Problem
from jaxrel.results.base import ConvergenceError, Provenance
from jaxrel.results.estimate import Estimate

Spans = Mapping[str, tuple[Any, Any]]

_CALLS_TO_SAMPLE = 10**5  # as in `analyze`: with so many, the solver itself is sampled
_TOLERANCE_PER_COV, _MAX_TOLERANCE = 5.0, 0.5  # of the surrogate, as in `analyze`
_DEFAULT_ANALYSES = 4  # default budgets of `analyze` in that of a design function
_ROUGH_COV = 0.04  # of an analysis that only guides a search, or checks the surrogate
_SURROGATE_CALLS = 500  # over the target c.o.v. squared: the most evaluations of the surrogate in a design function


def uses_surrogate(problem: Problem, max_calls: float | None, method: str = "auto") -> bool:
    """Whether the problem has a box that `analyze` would learn on this budget."""
    has_box = isinstance(problem.solver or problem.limit_state, BlackBox)
    is_limited = max_calls is None or check_max_calls(max_calls) < _CALLS_TO_SAMPLE
    return has_box and is_limited and method != "form" and count_solver_inputs(problem) <= MAX_INPUTS


class SurrogateStudy:
    """`set_spans` comes first. `solver_parameters` are those that the surrogate must span if they are to vary."""

    def __init__(self, problem: Problem, target_cov: float, max_calls: float | None, seed: int) -> None:
        self.problem, self.calls = problem, 0
        self.target_cov, self.seed = check_fraction("target_cov", target_cov), check_seed(seed)
        self._solver = problem.split_solver().model.solver
        self.solver_parameters = self._solver.parameter_names
        default = get_default_budget(problem)
        self._limit = _DEFAULT_ANALYSES * default if max_calls is None else int(check_max_calls(max_calls))
        self._step_limit = min(max(default, self._limit // _DEFAULT_ANALYSES), MAX_CALLS)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for a design function on the surrogate."""
        max_calls = max(int(_SURROGATE_CALLS / self.target_cov**2), 10 * _CALLS_TO_SAMPLE)
        return {"target_cov": self.target_cov, "max_calls": max_calls, "seed": self.seed}

    @property
    def is_exhausted(self) -> bool:
        return self.calls >= self._limit

    def set_spans(self, spans: Spans) -> None:
        """Start a surrogate over these ranges of the solver's parameters. It keeps every stored run."""
        from jaxrel.learning.learner import SolverLearner  # which loads much of SciPy

        spans = {name: each for name, each in spans.items() if name in self.solver_parameters}
        size = sum(np.size(self.problem.parameters[name]) for name in spans)
        self._initial_calls = get_min_calls(self.problem) + 2 * size
        if (remaining := self._limit - self.calls) < (needed := self._initial_calls + verification.MAX_CALLS):
            raise ConvergenceError(
                f"max_calls ran out: {remaining} runs are left, and a surrogate needs {needed} to start. Raise it."
            )
        first_call = self._solver.calls
        self._solver.get_runs()  # which verifies them
        self.calls += self._solver.calls - first_call
        self._learner = SolverLearner(self.problem, analyze, spans=spans, seed=self.seed)

    def explore(self, variant: Problem) -> None:
        """Make only the first runs, which give a surrogate that can guide a search."""
        self._run_learner(variant, _MAX_TOLERANCE, self._initial_calls)

    def refine(self, variant: Problem, is_coarse: bool = False) -> Estimate:
        """Add runs until the surrogate serves pf of `variant`, which differs from the problem only in numbers.

        The estimate has the surrogate's error and status. Its own pf is rough.
        """
        tolerance = _MAX_TOLERANCE if is_coarse else min(_TOLERANCE_PER_COV * self.target_cov, _MAX_TOLERANCE)
        estimate = self._run_learner(variant, tolerance, self._step_limit)
        return estimate.with_provenance(Provenance(variant, "analyze", {"seed": str(self.seed)}))

    def _run_learner(self, variant: Problem, tolerance: float, max_calls: int) -> Estimate:
        max_calls = max(min(max_calls, self._limit - self.calls), 0)
        estimate = self._learner.refine(variant, tolerance=tolerance, max_calls=max_calls, target_cov=_ROUGH_COV)
        self.calls += estimate.calls
        return estimate

    def emulate(self, variant: Problem) -> Problem:
        return self._learner.emulate(variant)

    def estimate_beta(self, surrogate: Problem) -> float:
        """Return a rough beta, at no run."""
        if not surrogate.observations and (result := form(surrogate, strict=False, seed=self.seed)).converged:
            return result.beta
        return compute_beta(analyze(surrogate, target_cov=_ROUGH_COV, max_calls=_CALLS_TO_SAMPLE, seed=self.seed).pf)


class _ExactStudy(SurrogateStudy):
    """A compiled problem among others that have a solver. It is its own surrogate, and costs no run."""

    def __init__(self, problem: Problem, target_cov: float, seed: int) -> None:
        super().__init__(problem, target_cov, None, seed)
        self.solver_parameters = ()

    def set_spans(self, spans: Spans) -> None:
        pass

    def explore(self, variant: Problem) -> None:
        pass

    def refine(self, variant: Problem, is_coarse: bool = False) -> Estimate:
        return dataclasses.replace(analyze(variant, target_cov=_ROUGH_COV, seed=self.seed), calls=0)

    def emulate(self, variant: Problem) -> Problem:
        return variant


def create_study(problem: Problem, target_cov: float, max_calls: float | None, seed: int) -> SurrogateStudy:
    if problem.is_compiled:
        return _ExactStudy(problem, target_cov, seed)
    return SurrogateStudy(problem, target_cov, max_calls, seed)


def get_factors(estimate: Estimate) -> tuple[float, float]:
    """Return the 95 % interval of the surrogate's own error, as factors of pf."""
    return estimate.learning.factors if estimate.learning else (1.0, 1.0)


def widen_interval(pf: Any, low: Any, high: Any, cov: Any, factors: Any) -> tuple[Any, Any, Any]:
    """Return `low`, `high` and `cov` with the surrogate's own error, which is independent and is `factors` of pf."""
    with np.errstate(invalid="ignore"):
        below, above = (np.nan_to_num(pf * abs(1 - np.asarray(each)), nan=1.0) for each in factors)
    low, high = np.maximum(pf - np.hypot(pf - low, below), 0), np.minimum(pf + np.hypot(high - pf, above), 1)
    return low, high, np.hypot(cov, (factors[1] - factors[0]) / (2 * 1.96))


def add_surrogate_error[T: Any](result: T, estimate: Estimate, calls: int) -> T:
    """Return a result on the surrogate with the status of `estimate`, which `refine` gave for the same problem."""
    changes: dict[str, Any] = {
        "calls": calls,
        "converged": result.converged and estimate.converged,
        "warnings": tuple(deduplicate_warnings([result.warnings, estimate.warnings])),
    }
    if isinstance(result, Estimate) and estimate.learning:
        low, high, cov = map(float, widen_interval(result.pf, *result.ci, result.cov, get_factors(estimate)))
        kept = "samples", "undefined", "history", "_learning", "_sampler"
        changes |= {name: getattr(estimate, name) for name in kept} | {"ci": (low, high), "cov": cov}
    return dataclasses.replace(result, **changes).with_provenance(estimate.provenance)


def widen_beta_interval(interval: tuple[float, float], estimate: Estimate) -> tuple[float, float]:
    """Return an interval of beta by sampling alone, with the surrogate's error."""
    (low, high), error = interval, get_beta_error(estimate)
    if not math.isfinite(high - low + error):
        return min(low, compute_beta(estimate.ci[1])), max(high, compute_beta(estimate.ci[0]))
    center, half_width = (low + high) / 2, math.hypot((high - low) / 2, error)
    return center - half_width, center + half_width


def get_beta_error(estimate: Estimate) -> float:
    """Return the half-width that the surrogate adds to the 95 % interval of beta."""
    if not estimate.learning:
        return 0.0
    if not 0 < estimate.pf < 1:
        return math.inf
    return max(abs(compute_beta(estimate.pf * factor) - estimate.beta) for factor in get_factors(estimate))
