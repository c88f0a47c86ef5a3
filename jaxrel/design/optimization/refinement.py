"""From FORM's optimum to the true one: sample each beta with its slopes, optimise a model of them, and repeat."""

from typing import NamedTuple

import numpy as np

from jaxrel.design.budget import CallBudget, limit_share
from jaxrel.design.optimization.cost import CostFunction
from jaxrel.design.optimization.sampled import SampledBeta
from jaxrel.design.optimization.solver import NOT_SMOOTH, Outcome, Solver
from jaxrel.design.optimization.space import DesignSpace
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate


class Settings(NamedTuple):
    max_steps: int = 40  # each takes about two analyses of every problem that is near its target
    max_checks: int = 5  # on fresh samples; about one in twelve fails by chance
    move_limit: float = 0.5  # in y, of one step: longer saves steps where FORM is far off, and extrapolates further
    search_share: float = 0.75  # of a limited budget; the rest checks the design at which the calls ran out
    min_move_limit: float = 0.005  # shorter comes closer to a jump of beta, in more steps


SETTINGS = Settings()
_FORM_SLOPES = Diagnostic(
    "optimum_by_form_slopes",
    "There were no sampled derivatives, as for a BlackBox or at a kink, so FORM's decided how the parameters share the "
    "safety. The design meets its targets by sampling, but where FORM is poor a cheaper one may exist.",
)


class Refinement:
    """After `refine_design`, `checks` holds each problem's estimate at the design, from fresh samples."""

    def __init__(self, cost: CostFunction, models: list[SampledBeta], space: DesignSpace, seed: int) -> None:
        self._cost, self._models, self._space = cost, models, space
        self._seeds = np.random.default_rng([seed, 1])
        self._step_seed = self._draw_seed()  # common to the steps, so that their sampling errors are alike
        self._steps_left, self._max_step = SETTINGS.max_steps, SETTINGS.move_limit
        self._feasible: np.ndarray | None = None  # the latest design that met every target
        self.checks: list[Estimate] = []

    def _draw_seed(self) -> int:
        return int(self._seeds.integers(2**32))

    @property
    def warnings(self) -> list[Diagnostic]:
        uses_form_slopes = self._space.size > 1 and any(model.uses_form_slopes for model in self._models)
        return [_FORM_SLOPES] * uses_form_slopes + [NOT_SMOOTH] * bool(self._max_step < SETTINGS.min_move_limit)

    def refine_design(self, y: np.ndarray, budgets: list[CallBudget]) -> Outcome:
        self._latest: np.ndarray = y
        with limit_share(budgets, SETTINGS.search_share):
            return self._search_optimum(y)
        return Outcome(self._latest, 0.0, not self._check_design(self._latest), is_finished=False)

    def _check_design(self, y: np.ndarray) -> list[SampledBeta]:
        """Return the models that miss their targets on fresh samples."""
        self.checks = [model.run_analysis(y, self._draw_seed()) for model in self._models]
        return [model for model, check in zip(self._models, self.checks, strict=True) if not model.meets_target(check)]

    def _search_optimum(self, y: np.ndarray) -> Outcome:
        for _ in range(SETTINGS.max_checks):
            planned = self._plan_feasible_design(y)
            y, violated = planned.y, self._check_design(planned.y)
            if not (violated and planned.is_feasible and self._steps_left):
                break
            for model in violated:
                model.must_sample = True
            self._step_seed = self._draw_seed()
        return Outcome(y, planned.margin, not violated, planned.is_finished and not (violated and planned.is_feasible))

    def _plan_feasible_design(self, y: np.ndarray) -> Outcome:
        """Where no slope leads to the targets, go back to a design that met them, and take shorter steps."""
        while not (planned := self._take_steps(y)).is_feasible and self._steps_left:
            if self._feasible is None and not self._find_feasible_design():
                break
            assert self._feasible is not None
            self._max_step, y = min(self._max_step, abs(planned.y - self._feasible).max()) / 3, self._feasible
            for model in self._models:
                model.reset_model()
            if self._max_step < SETTINGS.min_move_limit:
                return Outcome(y, 0.0, True)
        return planned

    def _find_feasible_design(self) -> bool:
        for y in (self._space.start, self._space.high, self._space.low):
            if all(model.meets_target(model.run_analysis(y, self._step_seed)) for model in self._models):
                self._feasible, self._max_step = y, 3 * SETTINGS.move_limit
                return True
        return False

    def _take_steps(self, y: np.ndarray) -> Outcome:
        move_limit, last = self._max_step, np.zeros(len(y))
        while True:
            for model in self._models:
                model.sample_at(y, self._step_seed)
            self._feasible = y if all(model.is_met for model in self._models) else self._feasible
            box = np.maximum(y - move_limit, self._space.low), np.minimum(y + move_limit, self._space.high)
            planned = Solver(self._cost, self._models, box).find_optimum(y)
            y, step, self._steps_left = planned.y, planned.y - y, self._steps_left - 1
            self._latest = y
            is_limited = abs(step).max() > 0.99 * move_limit and (
                move_limit == self._max_step or not planned.is_feasible
            )
            if not is_limited and all(model.is_accurate_at(y) for model in self._models):
                return planned
            if not self._steps_left:
                return planned._replace(is_finished=False)
            reverses = step @ last < -0.5 * np.linalg.norm(step) * np.linalg.norm(last)
            move_limit, last = abs(step).max() / 2 if reverses else min(1.5 * move_limit, self._max_step), step
