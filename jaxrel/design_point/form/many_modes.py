"""Further rounds of searches where there are more failure modes than starts, as in a chain of a hundred links."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jaxrel.design_point import local_search
from jaxrel.design_point.form.rays import count_calls_per_start, probe_rays
from jaxrel.design_point.reporting import select_distinct
from jaxrel.engine.evaluation import Evaluator
from jaxrel.results.diagnostics import Diagnostic

UNFINISHED = Diagnostic(
    "mode_search_incomplete",
    "The searches kept finding new design points, so there are probably more. A pf that counts only those found may "
    "be far too low. Raise starts, or use analyze.",
)


class Settings(NamedTuple):
    starts: int = 128  # in a round; more make an empty round better evidence, for more calls
    max_rounds: int = 24  # bounds the calls
    max_points: int = 1024  # bounds the work of the methods that use every point
    min_points: int = 4  # fewer than these never suggest more
    points_per_start: float = 1 / 3  # that suggest more modes; lower continues the search more often
    min_relative_pf: float = 1e-3  # to the nearest point's pf; lower counts remoter modes
    test_step: float = 0.1  # of the way to a neighbour; short enough that a search returns to a true mode


SETTINGS = Settings()


def has_many_points(points: np.ndarray, starts: int) -> bool:
    """Whether the significant ones among the distinct `points` are a large share of the `starts`."""
    min_count = max(SETTINGS.min_points, SETTINGS.points_per_start * starts)
    return len(points) >= min_count and len(_select_significant_points(points)) >= min_count


def may_have_more_modes(
    evaluator: Evaluator, points: np.ndarray, starts: int, side: float, max_steps: int, max_calls: float
) -> bool:
    """Whether so many of the searches ended at points of their own. A ring of equal points is only one mode."""
    if not has_many_points(points, starts):
        return False
    points = _select_significant_points(points)
    if max_calls - evaluator.calls < (max_steps + 1) * evaluator.calls_per_gradient:
        return True
    typical = points[len(points) // 2]
    neighbour = points[np.argsort(np.linalg.norm(points - typical, axis=1))[1]]
    step = SETTINGS.test_step * (neighbour - typical)
    (end,), *_ = local_search.run_descent(evaluator, (typical + step)[None], side, max_steps, max_calls)
    return bool(np.linalg.norm(end - typical) < np.linalg.norm(step) / 2)


def search_more_modes(
    evaluator: Evaluator, points: np.ndarray, side: float, max_steps: int, max_calls: float, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """The points with those of rays that they do not explain, and whether the last round added none."""
    per_start = count_calls_per_start(evaluator.model.dimension) + max_steps * evaluator.calls_per_gradient
    for _ in range(SETTINGS.max_rounds):
        remaining = max_calls - evaluator.calls - len(points)  # each point is checked with one call
        if remaining < SETTINGS.starts * (per_start + 2) or len(points) > SETTINGS.max_points - SETTINGS.starts:
            break
        starts = probe_rays(evaluator, side, SETTINGS.starts, rng, points).starts
        allowed = max_calls - len(points) - SETTINGS.starts
        u, _, _, arrived = local_search.run_descent(evaluator, starts, side, max_steps, allowed)
        before, both = len(_select_significant_points(points)), np.concatenate([points, u[arrived]])
        points = both[select_distinct(both, local_search.get_merge_tolerance(evaluator))]
        if len(_select_significant_points(points)) == before:
            return points, True
    return points, False


def _select_significant_points(points: np.ndarray) -> np.ndarray:
    logs = log_ndtr(-np.linalg.norm(points, axis=1))
    return points[logs > logs.max(initial=-np.inf) + np.log(SETTINGS.min_relative_pf)]
