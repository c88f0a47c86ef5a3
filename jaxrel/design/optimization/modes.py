"""FORM's beta of one problem as constraints for an optimiser: a row for each failure mode.

The least beta has a kink where the governing mode changes, and the optimum usually lies on one. So each mode keeps a
row of its own. A mode that lies behind another has no design point, and its row is the tangent from where it last had.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxrel.design.budget import CallBudget
from jaxrel.design.optimization.space import DesignSpace
from jaxrel.design.roots import MAX_BETA
from jaxrel.design_point import local_search
from jaxrel.design_point.form import convergence, jumps
from jaxrel.design_point.form.envelope import compute_beta_gradient, linearise_problem, split_leaves
from jaxrel.design_point.reporting import (
    build_design_point,
    build_result,
    check_multiple_points,
    evaluate_origin,
    select_distinct,
)
from jaxrel.engine import routes
from jaxrel.engine.evaluation import Evaluator
from jaxrel.model.problem import Problem
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.diagnostics import exclude_codes


class Settings(NamedTuple):
    max_excess_beta: float = 2.0  # above the target: farther modes cost slopes, and are found in time anyway
    spare_modes: int = 6  # beyond one for each parameter, which is as many as can be active at an optimum
    max_warm_distance: float = 0.2  # in y from the last full search: longer saves calls, and finds a new mode later
    warm_steps: int = 30  # before a warm-started search falls back on a full one
    start_radius: float = 1.05  # times the nearest beta: a mode in far larger units shows only where it fails
    start_tolerance: float = 0.1  # relative, to merge starts: wider saves searches, and may skip a neighbouring mode
    turn_rate: float = 10.0  # of a mode's directions, for a step of 1 in y: higher may confuse two modes
    max_turn: float = 0.7  # the same, for any step
    stale_distance: float = 1e-3  # in y: a tangent from nearer is as good as the mode itself; less takes more rounds
    step: float = 1e-3  # in y, for differences of beta or of a black box: above their noise, below their curvature
    corner_calls: int = 160  # that exact slopes may take, at a corner
    min_cosine: float = 0.99  # between u and a black box's normal, below which the point is a corner


SETTINGS = Settings()


class Mode(NamedTuple):
    """A design point u of the design y, and the slopes of its beta in y."""

    y: np.ndarray
    u: np.ndarray
    beta: float
    slopes: np.ndarray

    def predict_beta(self, y: np.ndarray) -> float:
        return self.beta + self.slopes @ (y - self.y)

    def compute_distance(self, other: "Mode") -> float:
        """Two modes may share a direction in u, and differ only in the parameters that help them."""
        pairs = (self.u * self.beta, other.u * other.beta), (self.slopes, other.slopes)
        return float(sum(np.linalg.norm(_normalise_vector(a) - _normalise_vector(b)) for a, b in pairs))


def _normalise_vector(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)


class FailureModes:
    """One problem's `Constraint`.

    Attributes:
        visible: The modes that have a design point at the latest design, nearest first.
        budget: Counts the calls of g, and raises `BudgetExhaustedError` before they would exceed its limit.
        latest: The last design that was evaluated.
    """

    def __init__(self, problem: Problem, target: float, space: DesignSpace, budget: CallBudget) -> None:
        self.problem, self.target, self._space, self.budget = problem, target, space, budget
        self._used = space.get_mask(problem.parameters)
        self._max_modes = int(self._used.sum()) + SETTINGS.spare_modes
        evaluator = problem.model.build_evaluator()
        self.latest, self.resolution = space.start, evaluator.resolution
        is_traceable = problem.model.limit_state.is_traceable
        self._slope_calls = SETTINGS.corner_calls if is_traceable else 4 * (problem.dimension + space.size + 1)
        self._may_warm_start = not jumps.may_jump(evaluator)  # a warm search does not look for jumps
        leaves, structure = jax.tree.flatten(problem)
        indices = jax.tree.unflatten(structure, list(map(np.array, range(len(leaves))))).model.parameters
        self._leaves = {name: int(indices[name]) for name in space.bounds if name in indices}
        self._slots: list[Mode | None] = []
        self._earlier: list[np.ndarray] = []  # the design points of other starts
        self.reset_modes()

    def reset_modes(self) -> None:
        """Prepare a new start: keep the modes' design points as starts, and drop their tangents."""
        self._earlier += [mode.u for mode in self._slots if mode and mode.beta > 0]
        self._slots = [None] * (2 * self._max_modes)
        self._forms: dict[bytes, DesignPointResult] = {}
        self.visible: list[Mode] = []
        self._nearest = math.nan
        self._y = self._searched = np.full(self._space.size, np.inf)

    def run_form(self, y: np.ndarray) -> DesignPointResult:
        """Return the result of the full search."""
        if (key := y.tobytes()) not in self._forms:
            problem = self._space.build_problem(self.problem, y)
            found = self.budget.run_form(problem)
            self._forms[key] = self._add_known_modes(problem, found) if found.converged and found.beta > 0 else found
        return self._forms[key]

    def _add_known_modes(self, problem: Problem, found: DesignPointResult) -> DesignPointResult:
        """An optimiser exploits any mode that FORM's rays miss, so search from those that were met before, too."""
        points = np.array([each.u for each in found.design_points])
        starts = np.array([*self._earlier, *(mode.u for mode in self._slots if mode and mode.beta > 0)])
        if len(starts):
            starts = starts * (SETTINGS.start_radius * found.beta / np.linalg.norm(starts, axis=1, keepdims=True))
            starts = starts[select_distinct(starts, SETTINGS.start_tolerance)]
            starts = starts[~convergence.is_near_any(starts, points)]
        if not len(starts):
            return found
        evaluator = problem.model.build_evaluator()
        u, arrived = self._run_descent(evaluator, starts, 1.0)
        new = u[arrived & ~convergence.is_near_any(u, points)]
        new = new[select_distinct(new, local_search.get_merge_tolerance(evaluator))]
        new = new[local_search.crosses_zero(evaluator, new, 1.0)] if len(new) else new
        self.budget.calls += evaluator.calls
        if not len(new):
            return found
        merged = sorted(
            [*found.design_points, *(build_design_point(problem, each, 1.0) for each in new)], key=lambda p: p.beta
        )
        notes = [*exclude_codes(found.warnings, "multiple_design_points")]
        notes += check_multiple_points(np.array([each.beta for each in merged]))
        return build_result("form", merged, found.calls, notes, None, False).with_provenance(found.provenance)

    def _run_descent(self, evaluator: Evaluator, starts: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the end points of short searches, and which of them are design points."""
        u, _, _, arrived = local_search.run_descent(
            evaluator, starts, side, SETTINGS.warm_steps, self.budget.remaining / 4
        )
        return u, arrived

    def compute_beta(self, y: np.ndarray) -> float:
        """By the full search. If that did not converge, it is the distance at which g was seen to change sign."""
        if np.isfinite(beta := self.run_form(y).beta):
            return beta
        self.budget.calls += 1
        return (
            MAX_BETA
            if evaluate_origin(self._space.build_problem(self.problem, y).model.build_evaluator()) > 0
            else -MAX_BETA
        )

    def compute_margin(self, y: np.ndarray) -> float:
        if not (np.array_equal(y, self._y) and np.array_equal(y, self._searched)):
            self._update_modes(y, is_full=True)
        return self._nearest - self.target

    def compute_rows(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.array_equal(y, self._y):
            is_far = abs(y - self._searched).max() > SETTINGS.max_warm_distance
            self._update_modes(y, is_full=is_far and self.problem.model.limit_state.budget.has_spare_calls)
        betas, slopes = np.full(len(self._slots), MAX_BETA), np.zeros((len(self._slots), len(y)))
        for row, mode in enumerate(self._slots):
            if mode:  # no mode is nearer than the nearest, so a tangent that says so is out by at least that much
                betas[row], slopes[row] = self._nearest + abs(mode.predict_beta(y) - self._nearest), mode.slopes
        if not self.visible:
            betas[-1], slopes[-1] = self._nearest, 0
        return betas - self.target, slopes

    def drop_stale_rows(self, y: np.ndarray, tolerance: float) -> bool:
        is_active = self.compute_rows(y)[0] <= tolerance
        is_stale = [mode is not None and abs(mode.y - y).max() > SETTINGS.stale_distance for mode in self._slots]
        for row in np.flatnonzero(is_active & is_stale):
            self._slots[row] = None
        return bool((is_active & is_stale).any())

    def list_hidden(self) -> list[Mode]:
        """Return the modes with a row, but no design point at the latest design."""
        return [mode for mode in self._slots if mode and not any(mode is each for each in self.visible)]

    def _update_modes(self, y: np.ndarray, is_full: bool) -> None:
        self.budget.require_calls(self._slope_calls)
        y, problem = y.copy(), self._space.build_problem(self.problem, y)
        self.latest = y
        if linearised := self._linearise_at_origin(problem, y):
            self._y, self._searched, self._nearest, self.visible = y, y, linearised.beta, [linearised]
            return self._assign_rows(y)
        points = None if is_full else self._track_modes(problem)
        if points is None:
            self._nearest, self._searched = self.compute_beta(y), y
            points = [(each.u, each.beta) for each in self.run_form(y).design_points or [self.run_form(y)]]
        else:
            self._nearest = points[0][1]
        # If the origin fails, the points bound safe regions, and the nearest is enough.
        points = points[: self._max_modes if self._nearest > 0 else 1]
        limit = max(self._nearest, self.target) + SETTINGS.max_excess_beta
        self._y, self.visible = y, []
        for u, beta in (point for point in points if point[1] <= limit):
            slopes = self._compute_slopes(problem, y, u, beta)
            if not np.isfinite(slopes).all() and not self.visible:  # as on a jump
                slopes = self._space.compute_differences(
                    self.compute_beta, y, max(SETTINGS.step, 10 * self.resolution), self._used
                )
            if np.isfinite(slopes).all():
                self.visible.append(Mode(y, u, beta, slopes))
        return self._assign_rows(y)

    def _linearise_at_origin(self, problem: Problem, y: np.ndarray) -> Mode | None:
        """Return the tangent of g at the origin, for a design that fails there in several modes at once.

        Its design point is a corner, which is costly to find. Only the direction to a safer design is needed.
        """
        evaluator, origin = problem.model.build_evaluator(), np.zeros(problem.dimension)
        if not (self.target > 0 and self._leaves and problem.model.limit_state.is_traceable):
            return None
        is_corner = evaluate_origin(evaluator) < 0
        is_corner = is_corner and not self._run_descent(evaluator, origin[None], -1.0)[1][0]
        self.budget.calls += evaluator.calls + bool(is_corner)
        if not is_corner:
            return None
        leaf_indices = tuple(self._leaves.values())
        gap, normal, flat = routes.evaluate(linearise_problem, problem, origin, leaf_indices=leaf_indices)
        slopes = self._space.convert_slopes(
            y, dict(zip(self._leaves, split_leaves(flat, problem, leaf_indices), strict=True))
        )
        is_usable = -MAX_BETA < gap < 0 and np.isfinite(slopes).all() and slopes.any()
        return Mode(y, -gap * normal, float(gap), slopes) if is_usable else None

    def _track_modes(self, problem: Problem) -> list[tuple[np.ndarray, float]] | None:
        """Return the design points by searches from the previous ones; None unless each is found again."""
        if not (self.visible and self._may_warm_start and self._nearest > 0):
            return None
        evaluator, starts = problem.model.build_evaluator(), np.array([mode.u for mode in self.visible])
        points = None
        if evaluate_origin(evaluator) > 0:
            u, arrived = self._run_descent(evaluator, starts, 1.0)
            if arrived.all() and len(order := select_distinct(u, local_search.get_merge_tolerance(evaluator))) == len(
                u
            ):
                points = [(each, float(np.linalg.norm(each))) for each in u[order]]
        self.budget.calls += evaluator.calls
        self.resolution = max(self.resolution, evaluator.resolution)
        return points

    def _compute_slopes(self, problem: Problem, y: np.ndarray, u: np.ndarray, beta: float) -> np.ndarray:
        """d beta / dy = (dg / dy) / |grad g| at the design point. NaN where that does not hold."""
        if not self._leaves:
            return np.zeros(len(y))
        self.budget.require_calls(self._slope_calls)
        if problem.model.limit_state.is_traceable:
            found = compute_beta_gradient(problem, u, beta, tuple(self._leaves.values()))
            self.budget.calls += found.calls
            return self._space.convert_slopes(y, dict(zip(self._leaves, found.leaves, strict=True)))

        def evaluate_g(y: np.ndarray) -> float:
            self.budget.calls += 1
            return self._space.build_problem(self.problem, y).model.build_evaluator().evaluate(u[None])[0]

        evaluator = problem.model.build_evaluator()
        gradient = evaluator.evaluate_with_gradients(u[None])[1][0]
        self.budget.calls += evaluator.calls
        self.resolution = max(self.resolution, evaluator.resolution)
        if not -_normalise_vector(gradient) @ _normalise_vector(u * beta) > SETTINGS.min_cosine:
            return np.full(len(y), np.nan)
        step = max(SETTINGS.step, self.resolution)
        return self._space.compute_differences(evaluate_g, y, step, self._used) / np.linalg.norm(gradient)

    def _assign_rows(self, y: np.ndarray) -> None:
        """Give each visible mode the row that it had, or else an empty one, or that of the safest hidden mode."""
        matches = []
        for row, old in enumerate(self._slots):
            if old:
                allowed = SETTINGS.turn_rate * (np.linalg.norm(y - old.y) + SETTINGS.stale_distance + self.resolution)
                turns = ((old.compute_distance(new), row, index) for index, new in enumerate(self.visible))
                matches += [each for each in turns if each[0] <= min(allowed, SETTINGS.max_turn)]
        rows: dict[int, int] = {}
        for _, row, index in sorted(matches):
            if index not in rows and row not in rows.values():
                rows[index] = row
        safety = [mode.predict_beta(y) if mode else math.inf for mode in self._slots]
        free = (row for row in np.argsort(np.negative(safety), kind="stable") if row not in rows.values())
        for index, mode in enumerate(self.visible):
            self._slots[rows[index] if index in rows else next(free)] = mode
