"""The first-order reliability method, from many starts at once."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design_point import local_search, reporting
from jaxrel.design_point.form import convergence, corner, instability_boundary, jumps, many_modes
from jaxrel.design_point.form.differentiable import run_traced_form
from jaxrel.design_point.form.jumps import PointSet, build_point_set, merge_points
from jaxrel.design_point.form.rays import Probe, count_calls_per_start, probe_rays
from jaxrel.design_point.form.updating import run_updated_form
from jaxrel.design_point.local_search import MAX_STEPS
from jaxrel.design_point.reporting import build_design_point, build_result, select_distinct
from jaxrel.design_point.systems import cut_sets
from jaxrel.design_point.systems.cut_set_margins import expand_cut_sets
from jaxrel.design_point.systems.many_components import analyse_many_components, build_form_result
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.options import check_integer, check_max_calls
from jaxrel.engine.tracing.names import normalize_keys
from jaxrel.model.components import Components
from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem, check_no_observations, check_problem
from jaxrel.model.systems import System
from jaxrel.results.base import ConvergenceError
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.diagnostics import Diagnostic


class Settings(NamedTuple):
    starts: int = 32  # more find more modes; these fill one batch of gradients
    costly_starts: int = 4  # for a solver, where each start costs its own calls
    max_steps_after_cut_sets: int = 40  # a smooth g takes under 20; more go to corners, and compile g's gradient


SETTINGS = Settings()
MIN_CALLS = 4  # of a budget
SIGN_HINT = Diagnostic(
    "most_samples_fail",
    "Most samples fail. If that is a surprise, check the units and the sign of g: failure is g <= 0.",
)
ON_A_CORNER = Diagnostic("design_point_on_corner", "The design point is a corner of g = 0, so pf can be far off.")


@public_method
@takes_observations
def form(
    problem: Problem,
    *,
    start: Mapping[str, Any] | None = None,
    starts: int | None = None,
    max_iterations: int = MAX_STEPS,
    max_calls: float | None = None,
    strict: bool = True,
    seed: int = 0,
) -> DesignPointResult:
    """Find the point of g = 0 nearest the origin of standard normal space; pf = Phi(-beta).

        u* = argmin |u| subject to g(u) = 0,    beta = sign(g(0)) |u*|,    alpha = u* / beta

    1. Rays from the origin look for changes of sign of g, and the nearest in each direction become starts.
    2. Each start takes Hasofer-Lind and Rackwitz-Fiessler steps, scaled by a secant estimate of curvature.
    3. A search that stalls goes on by sampling gradients, which converges on a corner of g = 0.
    4. If g has conditions, or an input has steps, each branch within reach is searched for its nearest failure, which
       may lie on a jump.
    5. A system's cut sets are searched by branch and bound, each for the nearest point at which all its members fail.
    6. The nearest point is accepted if g changes sign there and no ray crossed g = 0 nearer.

    A series system of more than 16 components, such as `over_time`, has one search for each component instead.

    With observations, pf is Madsen's ratio of two first-order probabilities: that of failure with the observations,
    linearised at the likeliest point of failure, over that of the observations, linearised at the posterior's mode.
    It is exact if g and the observations are linear in u. beta is then -ndtri(pf), and `alpha` and `importance` refer
    to the remaining uncertainty. It refuses several modes, inputs with steps, AND gates, and jumps and corners of g.

    Args:
        problem: What to analyse.
        start: Physical values by name, such as an earlier result's `x`, at which the first search begins in place of
            the origin. A variable that is left out is at its median. Not with observations.
        starts: The most searches to run together. They begin at the origin and where rays from it cross
            g = 0. With 1 this is the classical single search, which can end at a far point. The default
            is 32, and more while they keep finding new points; or 4 for a `BlackBox` that is not vectorised.
        max_iterations: The most steps of each search.
        max_calls: The most evaluations of g. If they allow fewer searches than `starts`, a warning says so.
        strict: Raise `ConvergenceError` on failure. If false, return the partial result, flagged.
        seed: Decides the rays.

    Returns:
        `beta`, `pf`, the design point as `u` and `x`, `alpha`, `importance`, and all the `design_points` found.
        Under `jit`, `vmap` or `grad` there are only `beta`, `pf` and `converged`.

    Raises:
        ConvergenceError: If `strict` and no design point can be trusted. It carries the partial result.

    References:
        Hasofer and Lind (1974). Exact and invariant second-moment code format. Journal of the Engineering
        Mechanics Division 100(1), 111-121.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
        >>> problem = rel.Problem(lambda R, S: R - S, variables)
        >>> result = rel.form(problem)
        >>> print(f"{result.beta:.3f} {result.x['R']:.1f}")
        3.000 20.4
    """
    check_problem(problem, may_be_observed=True)
    starts, max_iterations = check_search_options(starts, max_iterations).values()
    may_extend, starts = starts is None, starts or get_default_starts(problem)
    start_point = None if start is None else _convert_start(problem, start)
    if is_traced(problem):
        if start is not None or max_calls is not None:
            raise ValueError("Under jit, vmap or grad, form takes neither start nor max_calls. Leave them out.")
        check_no_observations(problem, "Under jit, vmap or grad, form")
        return run_traced_form(form, problem, starts, max_iterations, seed)  # type: ignore[return-value]
    if max_calls is not None:
        limit = int(check_max_calls(max_calls, MIN_CALLS))
        result = run_budgeted_form(problem, limit, seed, max_iterations, starts, start_point)
        return _review_budget(result, limit, count_affordable_starts(problem, limit), starts, strict)
    if problem.model.observations:
        prior_starts = None if may_extend else starts
        run_prior = functools.partial(form, problem.prior, starts=prior_starts, strict=False, seed=seed)
        return run_updated_form(problem, run_prior, starts, max_iterations, math.inf, strict, check_seed(seed))
    is_default = may_extend and max_iterations == MAX_STEPS and start is None
    batched = _run_many_components(problem, seed) if is_default else None
    return batched or _run_form(problem, starts, max_iterations, math.inf, strict, seed, may_extend, start_point)


def _convert_start(problem: Problem, start: Any) -> np.ndarray:
    check_no_observations(problem, "With start, form")
    if not hasattr(start, "keys"):
        raise TypeError(f"start holds physical values by name, such as {{'R': 20.0}}, and cannot be {start!r}.")
    start = normalize_keys(start, problem.variables)
    for name in start.keys() - problem.variables.keys():
        hint = suggest_name(name, problem.variables) or f" The variables are {format_names(problem.variables)}."
        raise ValueError(f"start names {name!r}, which is no variable.{hint}")
    u = problem.to_standard(problem.model.medians | start)
    if u.shape != (problem.dimension,) or not np.isfinite(u).all():
        raise ValueError(f"start must be one point inside the range of every variable, not {start!r}.")
    return u


def _review_budget(
    result: DesignPointResult, max_calls: int, affordable_starts: int, starts: int, strict: bool
) -> DesignPointResult:
    """Add the warnings on `max_calls`, and raise if `strict` and the search failed."""
    text = (
        f"max_calls={max_calls} allowed only {affordable_starts} of the {starts} searches, so a nearer design point "
        "may have been missed."
    )
    warnings = [Diagnostic("few_starts", text)] * (affordable_starts < starts) + [SIGN_HINT] * (result.beta < 0)
    if result.converged:
        return dataclasses.replace(result, warnings=(*result.warnings, *warnings))
    failure = Diagnostic(
        "max_calls_reached", f"FORM did not converge within max_calls={max_calls}. {result.warnings[-1]}"
    )
    result = dataclasses.replace(result, warnings=(*result.warnings[:-1], failure))
    if strict:
        raise ConvergenceError(failure, result)
    return result


def check_search_options(starts: int | None, max_iterations: int) -> dict[str, Any]:
    """The keywords of `form`, checked. A `starts` of None stays None."""
    starts = None if starts is None else check_integer("starts", starts, maximum=1024)
    return {"starts": starts, "max_iterations": check_integer("max_iterations", max_iterations)}


def _run_many_components(problem: Problem, seed: int) -> DesignPointResult | None:
    """For a long series system, from one search of each component; None where that cannot be trusted."""
    components = isinstance(problem.limit_state, System) and Components.from_evaluator(problem.model.build_evaluator())
    if components and not (components.is_in_series or components.is_analysed_singly):
        components = expand_cut_sets(components) or components
    if not (components and components.is_large and components.is_in_series) or jumps.may_jump(components.evaluator):
        return None
    system = analyse_many_components(problem, components, 10**9, check_seed(seed))
    return build_form_result(problem, system) if system else None


def run_budgeted_form(
    problem: Problem,
    max_calls: int,
    seed: int,
    max_steps: int = MAX_STEPS,
    max_starts: int | None = None,
    start: np.ndarray | None = None,
) -> DesignPointResult:
    """`form`, not strict, with as many starts and steps as `max_calls` (at least 4) allows."""
    starts, per_start = count_affordable_starts(problem, max_calls), count_calls_per_start(problem.dimension)
    starts = min(starts, max_starts or starts)
    steps = (max_calls - 1 - (starts > 1) * starts * per_start) // starts - 1
    if problem.model.observations:
        run_prior = functools.partial(run_budgeted_form, problem.prior, max_calls // 2, seed, max_steps, max_starts)
        starts = min(starts, count_affordable_starts(problem, max_calls // 4))
        return run_updated_form(problem, run_prior, starts, max_steps, max_calls, False, check_seed(seed))
    return _run_form(problem, starts, min(steps, max_steps), max_calls, False, seed, True, start)


def get_default_starts(problem: Problem) -> int:
    return SETTINGS.starts if problem.model.limit_state.budget.is_batched else SETTINGS.costly_starts


def count_affordable_starts(problem: Problem, max_calls: int) -> int:
    per_start = count_calls_per_start(problem.dimension) + MAX_STEPS // 2
    return int(np.clip(max_calls // per_start, 1, get_default_starts(problem)))


def _run_form(
    problem: Problem,
    starts: int,
    max_steps: int,
    max_calls: float,
    strict: bool,
    seed: int,
    may_extend: bool,
    start: np.ndarray | None,
) -> DesignPointResult:
    evaluator, rng = problem.model.build_evaluator(), np.random.default_rng(check_seed(seed))
    at_origin = reporting.evaluate_origin(evaluator)
    side = 1.0 if at_origin >= 0 else -1.0
    if np.isnan(at_origin) or at_origin == 0:
        point, failure = reporting.solve_at_origin(problem, evaluator, at_origin, max_calls)
        return build_result("form", [point], evaluator.calls, problem.model.list_warnings(), failure, strict)

    probe = probe_rays(evaluator, side, starts, rng)
    if start is not None:
        probe = probe._replace(starts=np.vstack([start if start.any() else probe.starts[0], probe.starts[1:]]))
    cuts = cut_sets.search_system(evaluator, side, (max_calls + evaluator.calls) / 2, seed)
    smooth = stalled = probe.starts[:0]
    if cuts.is_exhaustive:  # the searches below would stall at the corners that are known
        max_steps = min(max_steps, SETTINGS.max_steps_after_cut_sets)
    if problem.model.limit_state.is_traceable or not jumps.may_jump(evaluator):  # differences take a step for noise
        smooth, stalled = _search_smooth_points(evaluator, probe.starts, side, max_steps, max_calls - starts)
    is_finished = not many_modes.may_have_more_modes(evaluator, smooth, starts, side, max_steps, max_calls - starts)
    if not is_finished and may_extend and starts == SETTINGS.starts:
        smooth, is_finished = many_modes.search_more_modes(evaluator, smooth, side, max_steps, max_calls - starts, rng)
    found = _collect_design_points(evaluator, smooth, stalled, cuts, probe, side, max_steps, max_calls, rng)

    warnings = [*problem.model.list_warnings(), *local_search.check_roughness(evaluator, problem.model.layout.labels)]
    warnings += [SIGN_HINT] * (side < 0 and max_calls == math.inf)  # a method that sets a budget gives its own hint
    if not len(found.points) or convergence.misses_crossing(found.min_distance, probe.crossing, evaluator.resolution):
        failure, partial = _diagnose_failure(stalled, probe, side)
        point = build_design_point(problem, partial, side)
        return build_result("form", [point], evaluator.calls, warnings, failure, strict)
    points = [build_design_point(problem, u, side) for u in found.points]
    distances = np.linalg.norm(found.points, axis=1)
    warnings += [*problem.model.list_warnings_at(points[0].x), *reporting.check_multiple_points(distances)]
    warnings += [jumps.ON_A_JUMP] if found.is_jump[0] else [ON_A_CORNER] if found.is_corner[0] else []
    warnings += reporting.check_undefined_region(distances[0], probe.undefined)
    warnings += [many_modes.UNFINISHED] * (not is_finished) + [jumps.UNFINISHED] * (not found.is_finished)
    warnings += [cut_sets.UNFINISHED] * (not cuts.found.is_finished)
    if not found.is_corner[0] and evaluator.calls < max_calls:
        depth = convergence.compute_median_depth(distances[0])
        warnings += reporting.check_thin_region(evaluator, points[0].u * (1 + depth / distances[0]), depth, side)
    return build_result("form", points, evaluator.calls, warnings, None, strict)


def _search_smooth_points(
    evaluator: Evaluator, starts: np.ndarray, side: float, max_steps: int, max_calls: float
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct design points reached, and where the other searches stalled, the nearest first."""
    u, gap, converged, is_design_point = local_search.run_descent(evaluator, starts, side, max_steps, max_calls)
    points, is_stalled = u[is_design_point], convergence.has_stalled(u, gap, converged)
    order = np.argsort(np.linalg.norm(u[is_stalled], axis=1) + abs(gap[is_stalled]))
    return points[select_distinct(points, local_search.get_merge_tolerance(evaluator))], u[is_stalled][order]


def _collect_design_points(
    evaluator: Evaluator,
    smooth: np.ndarray,
    stalled: np.ndarray,
    cuts: cut_sets.CutSets,
    probe: Probe,
    side: float,
    max_steps: int,
    max_calls: float,
    rng: np.random.Generator,
) -> PointSet:
    """The `smooth` points with the `cuts` and those on jumps and corners: distinct, checked, the nearest first."""
    max_calls -= len(smooth) + len(stalled)  # each end is checked with one call
    branches = jumps.search_branches(evaluator, probe.starts[1:], side, probe.crossing, max_calls)
    if branches.is_jump.any():  # gradient sampling cannot converge at a jump
        stalled = stalled[:0] if branches.is_finished else stalled[~convergence.is_near_any(stalled, branches.points)]
    stalled = stalled[convergence.may_be_corner(stalled, cuts.found.points, cuts.found.min_distance)]
    if cuts.is_exhaustive and not convergence.misses_crossing(cuts.found.min_distance, probe.crossing):
        stalled = stalled[:0]
    ends, is_corner = corner.add_corners(evaluator, smooth, stalled, side, max_steps, max_calls, rng)
    kept = np.array(select_distinct(ends, local_search.get_merge_tolerance(evaluator)), int)
    kept = kept[local_search.crosses_zero(evaluator, ends[kept], side) | is_corner[kept]]
    found = merge_points(merge_points(cuts.found, build_point_set(ends[kept], is_corner[kept])), branches)
    is_missed = convergence.misses_crossing(found.min_distance, probe.crossing, evaluator.resolution)
    if is_missed and (u := instability_boundary.search_boundary(evaluator, probe, side, max_calls)) is not None:
        return merge_points(found, build_point_set(u[None], True, True, found.is_finished))
    return found


def _diagnose_failure(stalled: np.ndarray, probe: Probe, side: float) -> tuple[Diagnostic, np.ndarray]:
    """Why there is no design point to trust, and the best point to report instead."""
    if probe.crossing < np.inf:
        text = (
            f"FORM did not converge on the nearest design point: g changes sign {probe.crossing:.3g} from the origin, "
            "but no search converged that near. g may jump, be flat or be noisy there. Raise max_iterations or starts, "
            "or use monte_carlo."
        )
        return Diagnostic("nearest_point_not_converged", text), probe.crossing * probe.direction
    text = (
        "FORM found no design point: no search converged, and no ray from the origin met "
        + ("a failure. Failure may be impossible" if side > 0 else "a safe point. Failure may be certain")
        + ", or g may be flat or undefined there. Check g, raise max_iterations or starts, or use monte_carlo."
    )
    is_single = len(stalled) and len(probe.starts) == 1
    return Diagnostic("no_design_point", text), stalled[0] if is_single else probe.starts[0] * np.nan
