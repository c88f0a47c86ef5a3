"""One count of the calls of g, over all the problems that a design function builds and analyses."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxrel.analysis.analyze import analyze
from jaxrel.design_point.form.method import form, run_budgeted_form
from jaxrel.design_point.local_search import MAX_STEPS
from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.options import check_fraction, check_integer
from jaxrel.model.problem import Problem
from jaxrel.results.base import Provenance
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.simulation import Simulation

FORM_SHARE = 0.5  # of max_calls: more leaves less to confirm or correct FORM's answer
_CURVE_ANALYSES = 5  # default budgets of `analyze` in that of a sampled curve
_COSTLY_ANALYSES = 8  # default budgets of active learning that a costly solver may spend on sampling, at least
_COSTLY_OVERRUN = 2  # of those budgets, in one analysis: more converge more often, on a slower surrogate
_MIN_CALLS = 10  # with fewer, neither FORM nor sampling is started


class BudgetExhaustedError(Exception):
    """The next step would exceed the budget."""


def run_eagerly[**P, T](method: Callable[P, T]) -> Callable[P, T]:
    """Inside the caller's `jit`, a design function of plain numbers runs at once and returns a constant."""

    @functools.wraps(method)
    def call_eagerly(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.core.eval_context():
            return method(*args, **kwargs)

    return call_eagerly


class CallBudget:
    """`max_calls` limits the total, or with `is_per_analysis` each analysis. Each `run_` method adds to `calls`."""

    def __init__(
        self, problem: Problem, method: str, target_cov: float, max_calls: float | None, seed: int,
        is_per_analysis: bool = False,
    ) -> None:  # fmt: skip
        self.target_cov, self.seed, self.calls = check_fraction("target_cov", target_cov), check_seed(seed), 0
        limit = math.inf if max_calls is None else check_integer("max_calls", max_calls)
        self._limit: float = math.inf if is_per_analysis else limit
        self._analysis_limit: float = limit if is_per_analysis else math.inf
        self._problem, self.has_spare_calls = problem, problem.model.limit_state.budget.has_spare_calls
        self._is_checked = method != "form"
        self._needs_costly_limit = method == "auto" and not self.has_spare_calls

    @property
    def remaining(self) -> float:
        """Infinite without a limit."""
        return self._limit - self.calls

    def require_calls(self, count: float) -> None:
        if self.remaining < count:
            raise BudgetExhaustedError

    def spend_calls(self, count: int) -> None:
        self.require_calls(count)
        self.calls += count

    @contextlib.contextmanager
    def limit_calls(self, count: float) -> Iterator[None]:
        """The block may make at most `count` of the remaining calls."""
        limit, self._limit = self._limit, self.calls + min(count, self.remaining)
        try:
            yield
        finally:
            self._limit = limit

    def begin_sampling(self) -> None:
        """Without `max_calls`, give a costly solver as many calls again as FORM took, or those of a few analyses."""
        if self._needs_costly_limit and self._limit == math.inf:
            from jaxrel.learning.settings import get_default_budget

            timed_calls = self._problem.model.limit_state.budget.default_calls  # of an uncompiled function
            per_analysis = timed_calls // _COSTLY_ANALYSES if timed_calls else get_default_budget(self._problem)
            self._limit = self.calls + max(self.calls, _COSTLY_ANALYSES * per_analysis)
            self._analysis_limit = _COSTLY_OVERRUN * per_analysis

    def get_curve_limit(self, value_count: float = math.inf) -> float:
        """Return the calls for a sampled curve. It is infinite if each analysis of a black box takes its default."""
        if self.remaining == math.inf and self.has_spare_calls:
            return (
                _CURVE_ANALYSES * Simulation(self._problem, self.target_cov, None, 0, 1, may_be_observed=True).max_calls
            )
        return min(self.remaining, value_count * self._analysis_limit)

    def _allot_calls(self, share: float) -> int | None:
        allowed = min(share * self.remaining, self._analysis_limit)
        return int(allowed) if allowed < math.inf else None

    def run_analysis(
        self, problem: Problem, seed: int | None = None, share: float = 0.5, *, min_calls: int = _MIN_CALLS,
        target_cov: float | None = None,
    ) -> Estimate:  # fmt: skip
        """Run `analyze` within a `share` of the remaining calls."""
        self.require_calls(min_calls / share)
        seed, target_cov = self.seed if seed is None else seed, target_cov or self.target_cov
        estimate = analyze(problem, target_cov=target_cov, max_calls=self._allot_calls(share), seed=seed)
        self.calls += estimate.calls
        return estimate

    def run_form(
        self, problem: Problem, share: float = 0.25, starts: int | None = None, max_iterations: int = MAX_STEPS
    ) -> DesignPointResult:
        """Run `form`, not strict, within a `share` of the remaining calls."""
        self.require_calls(_MIN_CALLS / share)
        if self.remaining == math.inf or not self._is_checked:  # then a search that is cut short needs its warning
            max_calls = None if self.remaining == math.inf else int(share * self.remaining)
            options: Any = {"starts": starts, "max_iterations": max_iterations, "max_calls": max_calls}
            result = form(problem, **options, strict=False, seed=self.seed)
        else:
            result = run_budgeted_form(problem, int(share * self.remaining), self.seed, max_iterations, starts)
            result = result.with_provenance(Provenance(problem, "form", {"seed": str(self.seed)}))
        self.calls += result.calls
        return result

    @contextlib.contextmanager
    def open_simulation(self, problem: Problem, seed: int, share: float, target_cov: float = 0) -> Iterator[Simulation]:
        """Yield a `Simulation` with a `share` of the remaining calls, and count its calls afterwards."""
        max_calls = self._allot_calls(share)
        sim = Simulation(problem, max(self.target_cov, target_cov), max_calls, seed, 0, may_be_observed=True)
        yield sim
        self.calls += sim.evaluator.calls


@contextlib.contextmanager
def limit_share(budgets: Iterable[CallBudget], share: float = FORM_SHARE) -> Iterator[None]:
    """The block may spend this share of what remains of each budget, and ends early on `BudgetExhaustedError`."""
    with contextlib.ExitStack() as stack, contextlib.suppress(BudgetExhaustedError):
        for budget in budgets:
            stack.enter_context(budget.limit_calls(share and share * budget.remaining))
        yield
