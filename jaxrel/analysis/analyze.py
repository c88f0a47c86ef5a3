"""The main job: design points, then a sampled pf with its interval."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxrel.analysis.rare_event_route import estimate_rare_event
from jaxrel.analysis.union_route import estimate_union
from jaxrel.design_point.form import jumps
from jaxrel.design_point.form.method import SIGN_HINT
from jaxrel.design_point.systems.first_order import analyse_system
from jaxrel.design_point.systems.many_components import ManyComponentsResult, analyse_many_components, build_form_result
from jaxrel.design_point.systems.result import SystemResult
from jaxrel.design_point.systems.scenario_planes import to_standard_planes
from jaxrel.design_point.systems.scenarios import find_series_components
from jaxrel.model.balanced import build_balanced_model
from jaxrel.model.components import Components
from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem
from jaxrel.model.systems import System
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.integration import add_warning, integrate
from jaxrel.sampling.mixture import add_defensive_component, build_centered_proposal
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.posterior.estimation import PosteriorIntegral, create_proposals
from jaxrel.sampling.posterior.event import EventSampler
from jaxrel.sampling.reuse import keep_sampler
from jaxrel.sampling.search.design_points import attach_design_points, find_design_points, stack_design_points
from jaxrel.sampling.simulation import MIN_AUDIT_CALLS, MIN_CALLS, Simulation

_SMALL_BUDGET = "the budget is too small for any other method"
_NOT_SEARCHED = "The components have no first-order result: they are too curved, or too many for the calls or memory."


class _Settings(NamedTuple):
    calls_for_form: int = 40  # a smaller budget goes wholly to sampling, since FORM could not finish
    calls_for_weights: int = 100  # with fewer, importance sampling's interval is less sure than the exact one
    pilot: int = 4096  # more samples choose the method better, and cost every run calls
    scanned_variables: int = 30  # a wide scan finds the modes among so many: fewer balance margins more often, slowly
    pilot_failures: int = 4  # fewer choose crude sampling more often, on a rougher forecast of its cost
    cheap_calls: int = 3 * 10**5  # crude sampling assumes nothing, so it is worth this many calls...
    cheap_operations: int = 5 * 10**8  # ...or this many operations: more is safer, and slower
    cheap_wide_calls: int = 5 * 10**4  # with many variables each call costs more, and this many would build a proposal
    rare_union: float = 0.03  # below this pf, half-spaces are sampled: lower leaves more to crude sampling, slowly
    common_union: float = (
        0.5  # up to this pf they are also sampled over time: higher serves early times, for more calls
    )
    rare_time: float = 1e-3  # of pf, by the first time, for that: higher leaves less to crude sampling
    thin_slab: float = 0.01  # the width in u of a value that no mixture can fit: wider leaves more to cells
    common_pf: float = 0.1  # above it, weights gain too little on a small budget to be worth their risk
    walk_calls: int = 400  # of the search of branches beside many components' planes: more visit more, slowly
    walk_starts: int = 8  # the nearest of those planes, from which it starts: more give more exact design points
    system_margin: float = 2.0  # a system's planes may overstate pf by this factor: lower warns of harmless gaps
    black_box_calls: int = 10**4  # the default where g cannot be learnt: precision against solver time
    tolerance_per_cov: float = 5.0  # of a surrogate, whose 95 % bound is cautious: less costs runs, for little accuracy
    calls_to_sample: int = 10**5  # a black box with fewer gets the better answer from active learning


_SETTINGS = _Settings()


@public_method
@takes_observations
def analyze(problem: Problem, *, target_cov: float = 0.01, max_calls: float | None = None, seed: int = 0) -> Estimate:
    """Find the design points, then sample pf until its coefficient of variation is `target_cov`.

    1. FORM finds the design points.
    2. A pilot sample shows whether crude Monte Carlo is affordable. If it is, that gives pf.
    3. Otherwise a Gaussian mixture q is centred on the design points, and fitted to its own failed samples.
    4. A wide scan and subset simulation look for failure regions that q lacks, and q is extended to them.
    5. Fresh samples of q give pf = mean(1[g(u) <= 0] phi(u) / q(u)). If no q fits, subset simulation gives pf.

    If g is a series system of many nearly linear components, or ends in their min or max, all are searched at once
    and q is a mixture of their half-spaces (Au and Beck, 2001). Rare discrete values, parts of mixtures and branches
    of g each get half-spaces, and a check, of their own.

    The result's `method`, `reason` and `cross_check` say what was done.

    Args:
        problem: What to analyse.
        target_cov: The precision wanted. If the budget ends first, `converged` is false.
        max_calls: The most evaluations of g, for all stages together. The default is 1e9 for a short
            formula and falls with the size of the model, to no fewer than 1e5. A `BlackBox` or a `solver`
            gets a few hundred runs, through `active_learning` with a `tolerance` of 5 `target_cov`; with 1e5 or more
            it is sampled like any other. With over 100 random inputs it is sampled with 1e4.
        seed: Decides the result.

    Returns:
        The sampled `Estimate`, with `design_points` and the first-order result `form` beside it.

    Raises:
        ValueError: If `target_cov`, `max_calls` or `seed` is out of range.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=25, std=4), "S": rel.Normal(mean=10, std=3)}
        >>> estimate = rel.analyze(rel.Problem(lambda R, S: R - S, variables), target_cov=0.03)
        >>> round(estimate.beta, 1)  # exactly (25 - 10) / 5
        3.0
    """
    sim = Simulation(problem, target_cov, max_calls, seed, min_calls=1, may_be_observed=True)
    model, has_budget = problem.model, max_calls is not None
    if not model.limit_state.budget.has_spare_calls:
        estimate = _analyze_black_box(sim, has_budget)
    else:
        estimate = _sample_charts(sim, has_budget) if model.observations else _analyze_by_sampling(sim)
    is_suspicious = estimate.ci[0] > 0.5 and not model.observations
    return add_warning(estimate, SIGN_HINT.code, SIGN_HINT) if is_suspicious else estimate


def _sample_charts(sim: Simulation, has_budget: bool) -> Estimate:
    """Search and sample each chart of the posterior apart. Without observations the charts are the prior's cells."""
    proposals = create_proposals(sim, has_budget)
    failure = proposals.select_failure_samplers()
    method = "subset_simulation" if any(isinstance(each, EventSampler) for each in failure) else "importance_sampling"
    integral = PosteriorIntegral(method, proposals, failure)
    estimate = integral.estimate_to_target()
    if not sim.problem.model.observations:
        reason = f"failure is rare, and each of {len(failure)} combinations of discrete values was sampled apart"
        estimate = dataclasses.replace(estimate, reason=reason, evidence=None, log_evidence=None)
        return keep_sampler(estimate, failure)
    reason = "the problem has observations, so samples from near the posterior were weighed by their likelihood"
    estimate = integral.review_observations(dataclasses.replace(estimate, reason=reason))
    return keep_sampler(estimate, failure, posterior=proposals)


def _analyze_black_box(sim: Simulation, has_budget: bool) -> Estimate:
    from jaxrel.learning import settings as limits
    from jaxrel.learning.learner import SolverLearner  # which loads much of SciPy

    problem, model = sim.problem, sim.problem.model
    is_learnable = limits.count_solver_inputs(problem) <= limits.MAX_INPUTS
    if not model.solver:  # the one margin of an uncompiled function has no times, and says less about observations
        is_learnable &= sim.timeline is None and not (model.observations and model.limit_state.budget.default_calls)
    sampling_budget = model.limit_state.budget.default_calls or _SETTINGS.black_box_calls
    if not has_budget:
        sim.max_calls = limits.get_default_budget(problem) if is_learnable else sampling_budget
    if is_learnable and limits.get_min_calls(problem) <= sim.max_calls < _SETTINGS.calls_to_sample:
        budget, tolerance = min(sim.max_calls, limits.MAX_CALLS), min(_SETTINGS.tolerance_per_cov * sim.target_cov, 0.5)
        estimate = SolverLearner(problem, analyze, seed=sim.seed).refine(problem, tolerance=tolerance, max_calls=budget)
        rest = f"; with max_calls of {_SETTINGS.calls_to_sample:,} or more, g itself is sampled"
        if not (estimate.converged or has_budget) and sampling_budget >= _SETTINGS.calls_to_sample:
            sim.max_calls = sampling_budget
            sampled = _analyze_black_box(sim, has_budget=True)
            return dataclasses.replace(sampled, calls=sampled.calls + estimate.calls)
    elif model.observations:
        return _sample_charts(sim, has_budget)
    else:
        budget, estimate = sim.max_calls, _analyze_by_sampling(sim)
        rest = f", and {estimate.reason}"
    return dataclasses.replace(estimate, reason=f"g is a black box with a budget of {budget:,} calls{rest}")


def _analyze_by_sampling(sim: Simulation) -> Estimate:
    problem = sim.problem
    if sim.max_calls < _SETTINGS.calls_for_form:
        estimate = sim.run_monte_carlo(sim.remaining_calls, reason=_SMALL_BUDGET)
        return add_warning(estimate, "no_design_point", "max_calls is too small to look for a design point.")
    first_order, system, many = search_first_order(sim)
    is_rare_union = many and many.converged and (many.pf < _SETTINGS.rare_union or _has_rare_times(sim, many))
    by_planes = (
        estimate_union(sim, many.planes, stack_design_points(sim, first_order)) if many and is_rare_union else None
    )
    estimate = by_planes or _select_and_sample(sim, first_order, system, has_tried_planes=many is not None)
    if isinstance(problem.limit_state, System) and not system:
        estimate = dataclasses.replace(estimate, notes=(*estimate.notes, _NOT_SEARCHED))
    has_scenarios = estimate.converged and estimate.method != "monte_carlo" and bool(sim.scenarios)
    return _compare_first_order(estimate, problem, first_order, system, has_scenarios)


def _has_rare_times(sim: Simulation, many: ManyComponentsResult) -> bool:
    """Whether crude samples would see too little of the early failures of a problem over time."""
    so_far = np.cumsum(np.bincount(many.planes.owners, many.planes.probabilities))
    return bool(sim.timeline and many.pf < _SETTINGS.common_union and so_far[0] < _SETTINGS.rare_time * many.pf)


def search_first_order(sim: Simulation) -> tuple[DesignPointResult, Any, ManyComponentsResult | None]:
    """The design points; a system's first-order result; and the planes of its components, if they are many."""
    problem = sim.problem
    components, many = _search_components(sim)
    system: Any = many if components and components.system else None
    many = many and many.in_series
    of_many = many and build_form_result(problem, many, _search_branches(sim, many))
    first_order = of_many or find_design_points(sim)
    if components and components.is_analysed_singly and not (many and many.converged):
        system = analyse_system(problem, sim.remaining_calls // 4, sim.seed)
        sim.evaluator.add_calls(system.calls)
    elif system and components and components.count == len(components.shapes):  # no arrays, so few enough to list
        system = system.to_system_result()
    return first_order, system, many


def _search_components(sim: Simulation) -> tuple[Components | None, ManyComponentsResult | None]:
    """The problem's components if it has any, and their planes if they are many."""
    components = Components.from_evaluator(sim.evaluator)
    if not (components and components.is_large) or (components.is_analysed_singly and not components.is_in_series):
        return components, None
    scenarios = sim.scenarios if components.is_in_series else None
    if scenarios and scenarios.is_lowered.shape[1] != components.count:  # g is not the least of these margins
        return components, None
    return components, analyse_many_components(sim.problem, components, sim.remaining_calls // 2, sim.seed, scenarios)


def _search_branches(sim: Simulation, many: ManyComponentsResult) -> jumps.PointSet | None:
    """`form`'s own search of branches, which also follows curved and nested conditions."""
    if not (many.converged and jumps.may_jump(sim.evaluator)):
        return None
    planes = to_standard_planes(many.planes)
    nearest = planes.take(np.argsort(planes.betas, kind="stable")[: _SETTINGS.walk_starts])
    last_call = sim.evaluator.calls + min(_SETTINGS.walk_calls, sim.remaining_calls // 4)
    return jumps.search_branches(sim.evaluator, nearest.betas[:, None] * nearest.normals, 1.0, np.inf, last_call)


def _sample_scenarios(sim: Simulation, points: np.ndarray) -> Estimate | None:
    """By the half-spaces of a few components, or of g itself, in each scenario."""
    many = analyse_many_components(
        sim.problem, find_series_components(sim.evaluator), sim.remaining_calls // 4, sim.seed, sim.scenarios
    )
    return estimate_union(sim, many.planes, points) if many and many.converged else None


def _balance_components(sim: Simulation) -> None:
    """With many variables only the levels of g lead to a mode without a plane, so no margin's units may hide it."""
    components = Components.from_evaluator(sim.evaluator, few=1)
    if model := components and build_balanced_model(
        sim.problem.model, components, np.random.default_rng([sim.seed, 2])
    ):
        calls, sim.evaluator = sim.evaluator.calls, model.build_evaluator()
        sim.evaluator.add_calls(calls)


def _select_and_sample(
    sim: Simulation, first_order: DesignPointResult, system: SystemResult | None, has_tried_planes: bool
) -> Estimate:
    """Choose the method from a pilot run and the budget."""
    points = stack_design_points(sim, first_order)
    if sim.remaining_calls < 2 * MIN_CALLS:
        return _sample_on_small_budget(sim, first_order, points)
    pilot = sim.limit_point_count(min(_SETTINGS.pilot, sim.remaining_calls // 10))
    failures = int(
        np.sum(~(sim.evaluator.evaluate(sim.create_generator().standard_normal((pilot, sim.problem.dimension))) > 0))
    )
    needed = (pilot / max(failures, 1) - 1) / sim.target_cov**2
    cheap = _SETTINGS.cheap_wide_calls if sim.is_high_dimensional else _SETTINGS.cheap_calls
    cheap = max(cheap, _SETTINGS.cheap_operations // sim.problem.model.cost.operations)
    if failures >= pilot / 10 or (
        failures >= _SETTINGS.pilot_failures and needed <= min(cheap, sim.remaining_calls / 2)
    ):
        reason = f"{failures:,} of {pilot:,} pilot samples failed, so crude sampling is affordable"
        return sim.run_monte_carlo(sim.remaining_calls, reason=reason)
    if len(points) and sim.remaining_calls < MIN_AUDIT_CALLS:
        return _sample_on_small_budget(sim, first_order, points)
    may_use_planes = (sim.scenarios or sim.timeline) and sim.evaluator.has_spare_calls and not has_tried_planes
    if may_use_planes and (estimate := _sample_scenarios(sim, points)):
        return estimate
    if sim.scenarios and sim.scenarios.min_width < _SETTINGS.thin_slab:
        return _sample_charts(sim, has_budget=True)
    if sim.problem.dimension > _SETTINGS.scanned_variables and sim.remaining_calls >= MIN_AUDIT_CALLS:
        _balance_components(sim)
    return estimate_rare_event(sim, points, hints=system.joint_points if system else np.empty(0))


def _sample_on_small_budget(sim: Simulation, first_order: DesignPointResult, points: np.ndarray) -> Estimate:
    if not len(points) or first_order.pf > _SETTINGS.common_pf or sim.remaining_calls < _SETTINGS.calls_for_weights:
        return sim.run_monte_carlo(sim.remaining_calls, reason=_SMALL_BUDGET)
    proposal = add_defensive_component(build_centered_proposal(points), first_order.pf)
    estimate = integrate("importance_sampling", MixtureSampler(sim, proposal))
    warning = "max_calls is too small to search for other failure regions, so one may be missing from pf."
    reason = "failure is rare, and the budget allows only sampling around the design points"
    return add_warning(estimate, "search_incomplete", warning, converged=False, reason=reason)


def build_system_warning(first_order_pf: float) -> Diagnostic:
    """For a system whose first-order pf is far above the sampled one."""
    text = (
        f"The system's first-order pf, {first_order_pf:.3e}, is far above the sampled one. Either its planes fit "
        "badly or sampling missed a failure mode. Analyse the likeliest cut sets alone to tell which."
    )
    return Diagnostic("first_order_disagrees", text)


def _compare_first_order(
    estimate: Estimate,
    problem: Problem,
    first_order: DesignPointResult,
    system: SystemResult | None,
    has_scenarios: bool,
) -> Estimate:
    """A fault of FORM's casts doubt on pf only if sampling has not converged, or may have missed a mode with it."""
    if first_order.converged:
        estimate = attach_design_points(estimate, first_order)
    estimate = dataclasses.replace(estimate, system=system)
    warnings = problem.model.list_warnings_at(first_order.x) if first_order.converged else ()
    notes = () if first_order.converged else first_order.warnings[-1:]
    is_weighted, reference = estimate.method != "monte_carlo", system if system and system.converged else first_order
    if system and is_weighted and not system.converged:
        warnings += system.warnings
    elif system:
        notes += system.warnings
    # A tangent plane on a jump overstates pf by any factor, and the audit has been inside the scenarios.
    if (
        reference is system
        and is_weighted
        and not has_scenarios
        and reference.pf > _SETTINGS.system_margin * estimate.ci[1]
    ):
        warnings += (build_system_warning(reference.pf),)
    elif reference.converged and not estimate.converged and estimate.is_far_from(reference.pf):
        name = "System FORM" if reference is system else "FORM"
        text = f"{name} disagrees with sampling, which has not converged: it gives pf {reference.pf:.3e}."
        warnings += (Diagnostic("first_order_disagrees", f"{text} Either may be wrong."),)
    if not estimate.converged:
        warnings, notes = notes + warnings, ()
    return dataclasses.replace(estimate, warnings=estimate.warnings + warnings, notes=estimate.notes + notes)
