"""A search of a branch that has not converged, restarted with sequential quadratic programming.

Where two rare parts of the inputs meet, g = 0 bends far more sharply in some coordinates than in others. Projections
then cycle, and only a search that estimates the curvature converges. It is not batched, so it is the fallback.
"""

import functools

import numpy as np

from jaxrel.design_point import constrained_search
from jaxrel.design_point.form import branch
from jaxrel.design_point.form.branch import BranchSearch, G
from jaxrel.engine.evaluation import Evaluator

MAX_CALLS = 150  # more converge on more sharply curved branches, and prolong the wait where there is no answer
_ACTIVE_TOLERANCE = 1e-7  # a constraint this near is active: above the margin, and below the step across a boundary


class _OutOfCalls(Exception):
    pass


def solve_branch(evaluator: Evaluator, search: BranchSearch, has_stairs: np.ndarray, side: float) -> bool:
    """Move the search to its branch's nearest point beyond g = 0, and say whether that was found."""
    from scipy.optimize import minimize

    last_call, margin = evaluator.calls + MAX_CALLS, constrained_search.SETTINGS.margin

    @functools.lru_cache(maxsize=4)
    def linearise_at(point: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if evaluator.calls >= last_call:
            raise _OutOfCalls
        (rows,) = branch.linearise_searches(evaluator, [BranchSearch(np.frombuffer(point), search.outcomes)])
        return side * rows[G], *branch.compute_tangents(rows, search.outcomes, has_stairs, side)

    start = np.array(search.start, float)
    at_start, _, gaps = linearise_at(start.tobytes())
    used, slope = np.isfinite(gaps), np.linalg.norm(at_start[1:])
    if not used[G]:
        return False

    def compute_slack(u: np.ndarray) -> np.ndarray:
        """g keeps one scale, since a line search needs values that compare."""
        g, _, gaps = linearise_at(u.tobytes())
        return -np.nan_to_num(np.append(g[0] / slope, gaps[1:])[used], neginf=-1) - margin

    def compute_jacobian(u: np.ndarray) -> np.ndarray:
        g, normals, _ = linearise_at(u.tobytes())
        return -np.vstack([g[1:] / slope, normals[1:]])[used]

    try:
        constraints = {"type": "ineq", "fun": compute_slack, "jac": compute_jacobian}
        end = minimize(lambda u: (u @ u / 2, u), start, jac=True, method="SLSQP", constraints=constraints, tol=1e-11)
        _, normals, gaps = linearise_at(end.x.tobytes())
    except _OutOfCalls:
        return False
    if is_found := bool(end.success and gaps.max() <= 0):
        is_active = gaps > -_ACTIVE_TOLERANCE
        search.u, search.active_normals, search.active_count = end.x, normals[is_active], int(is_active[1:].sum())
        search.is_running, search.has_converged = False, True
    return is_found
