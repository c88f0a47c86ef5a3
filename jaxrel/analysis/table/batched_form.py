"""`form`'s rays, searches and checks for many cases at once. A case that needs any more of `form` gets no answer."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.analysis.table.evaluation import CaseEvaluator
from jaxrel.design_point import local_search
from jaxrel.design_point.form import convergence, descent, many_modes, rays
from jaxrel.design_point.form.descent import State, dot_rows
from jaxrel.design_point.form.in_trace import Plan
from jaxrel.design_point.reporting import select_distinct


class DesignPoints(NamedTuple):
    """Those of one case."""

    u: np.ndarray  # (points, dimension), the nearest first
    side: float  # the sign of g at the origin
    nearest_undefined: float  # the distance of the nearest NaN of g that a ray met

    @property
    def beta(self) -> float:
        return self.side * math.sqrt(self.u[0] @ self.u[0])


def find_design_points(evaluator: CaseEvaluator, cases: np.ndarray, plan: Plan) -> list[DesignPoints | None]:
    """None for a case with a corner, a thin region, many modes, a NaN gradient or a crossing that no search reached."""
    at_origin = evaluator.evaluate(cases, np.zeros((len(cases), evaluator.dimension)))
    sides = np.where(at_origin >= 0, 1.0, -1.0)
    probe, start_owners = rays.probe_cases(
        lambda u: evaluator.evaluate_grid(cases, u), lambda at, u: evaluator.evaluate(cases[at], u), sides, *plan
    )

    # The other searches of a case end as soon as they reach the point that its search from the origin has found.
    origins = np.repeat(plan.rays.origin, len(cases), axis=0)
    first, first_owners = _run_descents(evaluator, cases, origins, origins * np.nan)
    known = origins * np.nan
    is_solved = descent.has_converged(first) & convergence.faces_origin(first, sides[first_owners])
    known[first_owners[is_solved]] = first.u[is_solved]
    others, indices = _run_descents(evaluator, cases[start_owners], probe.starts, known[start_owners])
    state = State(*map(np.concatenate, zip(first, others, strict=True)))
    owners = np.append(first_owners, start_owners[indices])

    side, converged, ends = sides[owners], descent.has_converged(state), convergence.project_onto_surface(state)
    distances = np.sqrt(dot_rows(ends, ends))
    (found,) = np.nonzero(converged & convergence.faces_origin(state, side) & (distances > 0))

    def returns_to_side(compute_depth: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        beyond = ends[found] * (1 + compute_depth(distances[found]) / distances[found])[:, None]
        return side[found] * evaluator.evaluate(cases[owners[found]], beyond) > 0

    found = found[~returns_to_side(convergence.compute_crossing_depth)]
    found = found[np.lexsort((distances[found], owners[found]))]
    is_thin, bounds = returns_to_side(convergence.compute_median_depth), np.arange(len(cases) + 1)
    edges, nearest = np.searchsorted(owners[found], bounds), np.full(len(cases), np.inf)
    np.minimum.at(nearest, owners[found], distances[found])

    is_trusted = (abs(at_origin) > 0) & (nearest < np.inf) & ~convergence.misses_crossing(nearest, probe.crossing)
    is_trusted[owners[state.met_nan_gradient]] = False
    (stalled,) = np.nonzero(convergence.has_stalled(state.u, descent.get_gaps(state), converged))
    stalled = stalled[np.argsort(owners[stalled], kind="stable")]
    stalled_edges = np.searchsorted(owners[stalled], bounds)

    results: list[DesignPoints | None] = [None] * len(cases)
    for index in np.flatnonzero(is_trusted).tolist():
        u, own_stalled = ends[found[edges[index] : edges[index + 1]]], stalled[slice(*stalled_edges[index : index + 2])]
        u = u[select_distinct(u)] if len(u) > 1 else u
        has_corner = len(own_stalled) and convergence.may_be_corner(state.u[own_stalled], u, nearest[index]).any()
        if not (has_corner or is_thin[edges[index]] or many_modes.has_many_points(u, len(plan.spare_starts) + 1)):
            results[index] = DesignPoints(u, float(sides[index]), float(probe.undefined[index]))
    return results


def join_in_series(components: Sequence[DesignPoints | None]) -> DesignPoints | None:
    """Return the design points of a series system, or None unless each component has some and is safe at the origin."""
    found = [each for each in components if each and each.side > 0]
    if len(found) < len(components):
        return None
    u = np.concatenate([each.u for each in found])
    u = u[select_distinct(u)]
    is_hidden = np.tril(u @ u.T > dot_rows(u, u), -1).any(axis=1)  # behind the tangent plane of a nearer one
    return DesignPoints(u[~is_hidden], 1.0, min(each.nearest_undefined for each in found))


def _run_descents(
    evaluator: CaseEvaluator, cases: np.ndarray, starts: np.ndarray, known: np.ndarray
) -> tuple[State, np.ndarray]:
    """Return the final states of the searches that did not reach their row of `known`, and their indices."""
    state, active, known = descent.init_state(np.asfortranarray(starts)), np.arange(len(starts)), known.T
    limits = local_search.SETTINGS.merge_tolerances[0] ** 2 * np.maximum((known * known).sum(axis=0), 1)
    ended = [(_take_searches(state, active[:0]), active[:0])]
    for step in range(1, local_search.MAX_STEPS + 1):
        if not len(active):
            break
        state = descent.take_step(state, *evaluator.evaluate_with_gradients(cases[active], state.trial))
        is_own = ~(((state.trial.T - known.take(active, axis=1)) ** 2).sum(axis=0) <= limits[active])
        is_running = is_own & state.running & (step < local_search.MAX_STEPS)
        if len(last := np.flatnonzero((is_own | state.met_nan_gradient) & ~is_running)):
            ended.append((_take_searches(state, last), active[last]))
        if not is_running.all():
            state, active = _take_searches(state, np.flatnonzero(is_running)), active[is_running]
    states, indices = zip(*ended, strict=True)
    return State(*map(np.concatenate, zip(*states, strict=True))), np.concatenate(indices)


def _take_searches(state: State, indices: np.ndarray) -> State:
    """Keep the arrays column-major: NumPy is slow along a short last axis."""
    return State(*(each.T.take(indices, axis=-1).T for each in state))
