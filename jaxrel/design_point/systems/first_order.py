"""First-order analysis of a system: FORM on each component, then the probability of the system of planes."""

import functools
import math
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.design_point.form.method import run_budgeted_form
from jaxrel.design_point.reporting import flatten_alpha
from jaxrel.design_point.systems import half_spaces
from jaxrel.design_point.systems.fault_tree import build_fault_tree, build_gate
from jaxrel.design_point.systems.result import SystemResult, check_integration_error, explain_missing_pf
from jaxrel.engine.messages import format_names
from jaxrel.engine.tracing.composite import InternalFunction
from jaxrel.model.components import Components
from jaxrel.model.element_names import list_component_names
from jaxrel.model.problem import Problem
from jaxrel.model.systems import System, compute_margin
from jaxrel.results.design_point import DesignPoint, DesignPointResult
from jaxrel.results.diagnostics import Diagnostic, exclude_codes

_MIN_CALLS = 20  # for each component; with fewer, FORM seldom converges
_INDEX = "index of the component"  # no argument can have this name
_MAX_INTEGRATION_ERROR = 0.01  # relative; more gives a warning
_BUDGET_TOO_SMALL = Diagnostic(
    "component_budget_too_small", "max_calls is too small to analyse the system's components."
)
_COMPONENTS_CHANGED = Diagnostic(
    "components_changed",
    "The components have changed since this problem was built, so they were not analysed. Build it again.",
)
_ZERO_PF = Diagnostic(
    "system_pf_zero", "The system's first-order pf is 0: its components' tangent planes leave no room for failure."
)
_NO_PF = half_spaces.Probability(math.nan, math.nan, math.nan, None)
_PROBLEM_CACHE: weakref.WeakKeyDictionary[Problem, dict[str, Problem]] = weakref.WeakKeyDictionary()


def analyse_system(problem: Problem, max_calls: int, seed: int) -> SystemResult | None:
    """None unless the limit state is a `System`. A failure is flagged, never raised. One component's g is one call."""
    system = problem.limit_state
    if not isinstance(system, System) or not (parts := Components.from_evaluator(problem.model.build_evaluator())):
        return None
    if not parts.is_analysed_singly:
        return None
    if max_calls < _MIN_CALLS * parts.count:
        return _build_result({}, np.empty((0, 0)), [_BUDGET_TOO_SMALL])
    if not (problems := get_component_problems(problem)):
        return _build_result({}, np.empty((0, 0)), [_COMPONENTS_CHANGED])

    components = _analyse_components(problems, max_calls, seed)
    nearest = np.array([flatten_alpha(problem, each) for each in components.values()])
    nearest[[not each.converged for each in components.values()]] = np.nan
    correlation, warnings = np.clip(nearest @ nearest.T, -1, 1), _collect_warnings(problem, components)
    if missing := [name for name, each in components.items() if not each.converged]:
        reason = f"FORM found no design point of {format_names(missing)}"
        return _build_result(components, correlation, [*warnings, explain_missing_pf(reason)])

    points: list[DesignPoint] = []
    leaves = []
    for each in components.values():
        # A component fails beyond any of its design points or, if it fails at the origin, short of them all.
        indices = range(len(points), len(points) + len(each.design_points))
        leaves.append(build_gate(1 if each.beta >= 0 else len(indices), indices))
        points += each.design_points
    normals = np.array([flatten_alpha(problem, each) for each in points])
    betas = np.array([each.beta for each in points])
    gate = build_fault_tree(system, parts.shapes).substitute_leaves(leaves)
    found = half_spaces.compute_probability(gate, normals, betas, seed)
    warnings += [*check_integration_error(found.error, _MAX_INTEGRATION_ERROR), *[_ZERO_PF] * (found.value == 0)]
    return _build_result(components, correlation, warnings, found, half_spaces.find_joint_points(gate, normals, betas))


def get_component_problems(problem: Problem) -> dict[str, Problem]:
    """A problem for each component of a system; none if the components are no longer what the problem captured.

    Building them traces g twice, so they are cached with the problem, and reused for its copies with other numbers.
    """
    if not _PROBLEM_CACHE.get(problem):
        _PROBLEM_CACHE[problem] = _reuse_component_problems(problem) or _build_component_problems(problem)
    return _PROBLEM_CACHE[problem]


def _reuse_component_problems(problem: Problem) -> dict[str, Problem]:
    for other, cached in list(_PROBLEM_CACHE.items()):
        has_same_g = other.model.limit_state is problem.model.limit_state
        if cached and has_same_g and _get_input_structure(other) == _get_input_structure(problem):
            uncorrelated = dict.fromkeys(("correlation", "normal_correlation", "rank_correlation"))
            dependence: dict[str, Any] = uncorrelated | problem.model.joint.dependence
            shared = next(iter(cached.values()))
            shared = shared.replace(variables=problem.variables, parameters=problem.parameters, **dependence)
            return _select_components(shared, cached)
    return {}


def _get_input_structure(problem: Problem) -> tuple[Any, ...]:
    """All but their numbers. Labels count, since `replace` would reorder a vector to match them."""
    model = problem.model
    return model.layout.shape_by_name, model.joint.axes, jax.tree.map(np.shape, dict(model.parameters))


def _select_components(shared: Problem, names: Iterable[str]) -> dict[str, Problem]:
    return {name: shared.replace(parameters={_INDEX: index}) for index, name in enumerate(names)}


def _build_component_problems(problem: Problem) -> dict[str, Problem]:
    """A parameter selects the component, so that all share one compilation and only the selected one is run."""
    functions = problem.limit_state.components
    captured: Any = problem.model.limit_state
    solver = captured.solver and captured.solver.select_outputs(captured.output_names)
    captured = captured.outer if solver else captured
    if captured.has_changed():
        return {}

    parts: Any = Components.from_evaluator(problem.model.build_evaluator())

    @InternalFunction
    @captured.use_captures()
    def evaluate_component(**values: Any) -> jax.Array:
        index = values.pop(_INDEX).astype("int32")
        branches = [functools.partial(compute_margin, name, function, values) for name, function in functions.items()]
        if parts.count > len(functions):
            return jnp.hstack([each().ravel() for each in branches])[index]
        # A surrogate can check its inputs only if they are numbers, which inside `switch` they are not.
        return jax.lax.switch(index, branches) if isinstance(index, jax.core.Tracer) else branches[int(index)]()

    parameters = {**problem.parameters, _INDEX: 0}
    dependence = problem.model.joint.dependence
    shared = Problem(evaluate_component, problem.variables, **dependence, parameters=parameters, solver=solver)
    return _select_components(shared, list_component_names(problem, parts))


def _analyse_components(problems: Mapping[str, Problem], max_calls: int, seed: int) -> dict[str, DesignPointResult]:
    results: dict[str, DesignPointResult] = {}
    for name, problem in problems.items():
        budget = (max_calls - sum(each.calls for each in results.values())) // (len(problems) - len(results))
        results[name] = run_budgeted_form(problem, budget, seed)
    return results


def _collect_warnings(problem: Problem, components: Mapping[str, DesignPointResult]) -> list[str]:
    """The components' warnings, less those of the whole problem and those on design points that are counted here."""
    names: dict[str, list[str]] = {}
    for name, each in components.items():
        for warning in exclude_codes(each.warnings, "multiple_design_points"):
            if warning not in problem.model.list_warnings():
                names.setdefault(warning, []).append(name)
    return [
        Diagnostic(getattr(warning, "code", "component_warning"), f"Component {format_names(owners)}: {warning}")
        for warning, owners in names.items()
    ]


def _build_result(
    components: dict[str, Any], correlation: np.ndarray, warnings: list[str], found: Any = _NO_PF, points: Any = None
) -> SystemResult:
    return SystemResult(
        method="first_order_system",
        pf=found.value,
        beta=found.beta,
        calls=sum(each.calls for each in components.values()),
        converged=found is not _NO_PF,
        warnings=tuple(warnings),
        components=components,
        correlation=correlation,
        bounds=found.bounds,
        _joint_points=points,
    )
