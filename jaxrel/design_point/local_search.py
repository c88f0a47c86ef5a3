"""Gradient steps and checks that FORM and the population search share."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.design_point.form import convergence, descent
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.messages import format_names
from jaxrel.results.diagnostics import Diagnostic

MAX_STEPS = 200


class Settings(NamedTuple):
    merge_tolerances: tuple[float, float] = (5e-3, 0.3)  # relative; larger merges true modes, smaller counts one twice
    target: tuple[float, float] = (0.3, 3e-4)  # with differences: gap / resolution, and the angle of u to the normal
    accepted: tuple[float, float] = (1.0, 1e-2)  # the same once stalled; an angle moves beta by only half its square
    max_rejections: int = 4  # in a row, for a noisy g; more spend calls on a merit function that cannot decrease


SETTINGS = Settings()


def run_descent(
    evaluator: Evaluator, starts: np.ndarray, side: float, max_steps: int = MAX_STEPS, max_calls: float = math.inf
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each start: where its search ended, the gap to g = 0, whether it converged, and whether on a design point."""
    state = _iterate_descent(evaluator, starts, side, max_steps, max_calls)
    if _switch_to_differences(evaluator, state.met_nan_gradient):
        state = _iterate_descent(evaluator, starts, side, max_steps, max_calls)
    converged = _has_converged(evaluator, state)
    is_design_point = converged & convergence.faces_origin(state, side)
    ends = np.where(is_design_point[:, None], convergence.project_onto_surface(state), state.u)
    return ends, descent.get_gaps(state), converged, is_design_point


def _iterate_descent(
    evaluator: Evaluator, starts: np.ndarray, side: float, max_steps: int, max_calls: float
) -> descent.State:
    """A search ends early when it reaches a design point that another has found, and then takes that one's state."""
    state, values, gradients = descent.init_state(starts), np.zeros(len(starts)), np.zeros(starts.shape)
    is_active, sources, solved = state.running, np.arange(len(starts)), np.zeros(0, int)
    with evaluator.limit_calls(max_calls):
        for _ in range(max_steps):
            is_active = is_active & (is_active.cumsum() * evaluator.calls_per_gradient <= max_calls - evaluator.calls)
            if not is_active.any():
                break
            values[is_active], gradients[is_active] = evaluator.evaluate_with_gradients(state.trial[is_active])
            new = descent.take_step(state._replace(running=is_active), values, gradients)
            running = np.where(is_active, new.running, state.running)
            if evaluator.resolution:
                is_stalled = evaluator.rough.any() & (new.step_fraction < 0.3**SETTINGS.max_rejections)
                running &= ~_is_resolved(new, evaluator.resolution, *SETTINGS.target) & ~is_stalled
            state = new._replace(running=running)
            if (has_ended := is_active & ~running).any():
                has_ended &= _has_converged(evaluator, state) & convergence.faces_origin(state, side)
                solved = np.append(solved, np.flatnonzero(has_ended))
            is_active = is_active & running
            if len(solved):
                rows, columns = np.nonzero(is_same_point(state.trial[is_active], state.u[solved]))
                rows = np.flatnonzero(is_active)[rows]
                sources[rows], is_active[rows] = solved[columns], False
    return descent.State(*(each[sources] for each in state))


def _has_converged(evaluator: Evaluator, state: descent.State) -> np.ndarray:
    resolution = evaluator.resolution
    return _is_resolved(state, resolution, *SETTINGS.accepted) if resolution else descent.has_converged(state)


def _is_resolved(state: descent.State, resolution: float, fraction: float, min_angle: float) -> np.ndarray:
    (size, _, offset), tolerance = descent.measure_residuals(state), fraction * resolution
    return (state.slope > 0) & (abs(state.gap) <= tolerance) & (offset <= size * max(tolerance, min_angle))


def is_same_point(points: np.ndarray, others: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """For each pair of rows, whether they are within `tolerance` times max(1, |other|). `tolerance` has a minimum."""
    squares = descent.dot_rows(others, others)
    squared_distances = descent.dot_rows(points, points)[:, None] - 2 * points @ others.T + squares
    return squared_distances <= max(tolerance, SETTINGS.merge_tolerances[0]) ** 2 * np.maximum(squares, 1)


def draw_perturbation(dimension: int, seed: int | np.random.Generator) -> np.ndarray:
    """An offset of length about 0.01, which moves a start off a point where symmetry leaves no gradient."""
    return 1e-2 * np.random.default_rng(seed).standard_normal(dimension) / dimension**0.5


def get_merge_tolerance(evaluator: Evaluator) -> float:
    """How far apart, relative to their distance, two searches may end on one design point."""
    return min(3 * math.sqrt(evaluator.resolution), SETTINGS.merge_tolerances[1])


def check_roughness(evaluator: Evaluator, labels: list[str]) -> list[str]:
    if not (noisy := [labels[index] for index in np.flatnonzero(evaluator.rough)]):
        return []
    text = (
        f"g looks rounded or noisy in {format_names(noisy)}, so the steps of its differences were widened, up to "
        f"{evaluator.difference_step:g} standard deviations. beta is good to about {evaluator.resolution:g}."
    )
    return [Diagnostic("noisy_limit_state", text)]


def crosses_zero(evaluator: Evaluator, points: np.ndarray, side: float) -> np.ndarray:
    """False where g only touches zero. It says nothing of a corner, whose ray may leave a thin wedge at once."""
    distance = np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
    beyond = points * (1 + convergence.compute_crossing_depth(distance, evaluator.resolution) / distance)
    return ~(side * evaluator.evaluate(beyond) > 0)


def evaluate_with_gradients(evaluator: Evaluator, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The evaluator's, by differences where autodiff fails."""
    values, gradients = evaluator.evaluate_with_gradients(points)
    switched = _switch_to_differences(evaluator, np.isnan(gradients[np.isfinite(values)]))
    return evaluator.evaluate_with_gradients(points) if switched else (values, gradients)


def _switch_to_differences(evaluator: Evaluator, is_nan: np.ndarray) -> bool:
    """Replace autodiff permanently if it gave NaN where g is finite, as an unused branch of `jnp.where` makes it do."""
    if switches := evaluator.derivative == "autodiff" and bool(is_nan.any()):
        evaluator.derivative = "differences"
    return switches
