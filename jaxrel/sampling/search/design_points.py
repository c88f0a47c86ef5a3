"""The search for design points on behalf of a sampler."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxrel.design_point.form.method import count_affordable_starts, get_default_starts, run_budgeted_form
from jaxrel.design_point.local_search import MAX_STEPS
from jaxrel.engine.running import set_stage
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.diagnostics import Diagnostic, has_code
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.simulation import Simulation

_SHORTENED = Diagnostic(
    "search_shortened",
    "The search for design points was kept short, in proportion to the sampling. `form` makes it in full.",
)


class _Settings(NamedTuple):
    free_operations: float = 2e9  # are spent whatever the target: more find more design points, and add to the wait
    own_operations: int = 40  # of a search on each coordinate, beside those of g
    calls: float = 2.5  # over the target c.o.v. squared: subset simulation takes 100 or more, but of values alone
    calls_for_modes: float = 25.0  # the same where many modes are being found, which takes mostly values
    min_calls: int = 500  # enough for two starts
    min_steps: int = 30  # a smooth g takes under 20; more let a rough one converge, or wander for longer
    calls_per_step: int = 100  # what one batch of gradients costs, however few it holds


_SETTINGS = _Settings()


def find_design_points(sim: Simulation, is_exhaustive: bool = False) -> DesignPointResult:
    """Unless `is_exhaustive`, a search in many variables takes only a share of what sampling without it would."""
    set_stage("looking for design points")
    model, max_calls, steps = sim.problem.model, sim.remaining_calls // 2, MAX_STEPS
    if is_limited := sim.is_high_dimensional and model.limit_state.is_traceable and not is_exhaustive:
        free = _SETTINGS.free_operations / (model.cost.operations + _SETTINGS.own_operations * model.dimension)
        max_calls = min(max_calls, int(max(free, _SETTINGS.calls / sim.target_cov**2, _SETTINGS.min_calls)))
        steps = int(np.clip(free // _SETTINGS.calls_per_step, _SETTINGS.min_steps, MAX_STEPS))

    def run_form(call_count: int) -> DesignPointResult:
        result = run_budgeted_form(sim.problem, call_count, sim.seed, steps)
        sim.evaluator.add_calls(result.calls)
        return result

    first_order = run_form(max_calls)
    if is_limited and first_order.converged and has_code(first_order.warnings, "mode_search_incomplete"):
        more_calls = min(sim.remaining_calls // 2, int(_SETTINGS.calls_for_modes / sim.target_cov**2))
        first_order = run_form(more_calls) if more_calls > 2 * max_calls else first_order
    if is_limited and not (first_order.converged and _allows_all_starts(sim, max_calls)):
        return dataclasses.replace(first_order, warnings=(*first_order.warnings, _SHORTENED))
    return first_order


def _allows_all_starts(sim: Simulation, max_calls: int) -> bool:
    return count_affordable_starts(sim.problem, max_calls) == get_default_starts(sim.problem)


def stack_design_points(sim: Simulation, result: DesignPointResult | Estimate) -> np.ndarray:
    """Return those that lie away from a safe origin, as rows of u."""
    return np.reshape([each.u for each in result.design_points if each.beta > 0], (-1, sim.problem.dimension))


def attach_design_points(estimate: Estimate, first_order: DesignPointResult) -> Estimate:
    if not first_order.converged:
        return dataclasses.replace(estimate, warnings=(*estimate.warnings, first_order.warnings[-1]))
    return dataclasses.replace(estimate, design_points=first_order.design_points, form=first_order)


def check_search_completeness(sim: Simulation, first_order: DesignPointResult) -> tuple[Diagnostic, ...]:
    """For a sampler that is only as complete as the search for design points."""
    has_all_starts = _allows_all_starts(sim, sim.max_calls // 2)
    if has_all_starts and not has_code(first_order.warnings, "mode_search_incomplete"):
        return ()
    cause = "The number of failure modes" if has_all_starts else "max_calls"
    text = f"{cause} cut short the search for design points, so a failure region may be missing from pf."
    return (Diagnostic("search_incomplete", text),)
