"""Design points on the jumps that the conditions in g make.

The search traverses the branches outwards, across their boundaries, and finds the nearest failing point of each. So it
finds a rare branch that no ray meets. Where a boundary is active at such a point, the branch behind it is searched
next: the point is a design point only if failure does not continue there.
"""

import heapq
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design_point import constrained_search
from jaxrel.design_point.constrained_search import is_beyond
from jaxrel.design_point.form import branch, branch_sqp, convergence, input_steps
from jaxrel.design_point.form.branch import BranchSearch, G
from jaxrel.design_point.local_search import draw_perturbation
from jaxrel.design_point.reporting import select_distinct
from jaxrel.design_point.systems.polyhedron import MAX_DISTANCE
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.tracing import conditions
from jaxrel.model import margins
from jaxrel.model.systems import System
from jaxrel.results.diagnostics import Diagnostic

ON_A_JUMP = Diagnostic(
    "design_point_on_jump", "The design point lies on a jump of g, so FORM's half-space can be far from the truth."
)
UNFINISHED = Diagnostic(
    "branch_search_incomplete",
    "g jumps, and not all of its branches could be searched, so there may be a nearer design point. Use analyze.",
)


class Settings(NamedTuple):
    max_searches: int = 2048  # more visit more branches, at two or three calls each
    max_rounds: int = 96  # bounds the time for a step function, whose branches are entered one at a time
    max_work: float = 1e9  # operations, which bound the time for a large model
    min_gradients: int = 200  # that a black box may spend regardless; fewer leave more branches unsearched
    batch: int = 32  # searches at once; more take fewer rounds, and stop later once the solution is known
    batch_numbers: float = 4e6  # in one array of a batch, which bounds the memory
    max_steps: int = 60  # of one search; more converge on more sharply curved branches
    max_entries: int = 4  # to one branch; more find more of its separate parts
    max_sqp_branches: int = 64  # that get the slow search; more serve more rare loads at once
    max_squared_excess: float = 14.0  # over beta squared: a point beyond has under 0.001 of the nearest one's pf


SETTINGS = Settings()
_CROSSING_STEP = 1e-6  # over a boundary: well above a search's margin, and too short for g to bend


class PointSet(NamedTuple):
    points: np.ndarray
    is_corner: np.ndarray  # a boundary is active at the point, whether or not g jumps there
    is_jump: np.ndarray
    is_finished: bool = True

    @property
    def min_distance(self) -> float:
        return np.linalg.norm(self.points, axis=1).min(initial=np.inf)


def build_point_set(
    points: np.ndarray, is_corner: Any = False, is_jump: bool = False, is_finished: bool = True
) -> PointSet:
    return PointSet(points, np.full(len(points), is_corner, bool), np.full(len(points), is_jump), is_finished)


def compute_max_distance(nearest: float) -> float:
    """Beyond it a design point is insignificant beside the `nearest`."""
    return (nearest**2 + SETTINGS.max_squared_excess) ** 0.5


def may_jump(evaluator: Evaluator) -> bool:
    """Whether the map from u to g has conditions that can be read. The result is cached, and takes no tracing."""
    model: Any = evaluator.model
    if not model.limit_state.is_traceable:
        return bool(input_steps.list_stepped_variables(model))
    if may_jump not in (known := evaluator.code.kernels):
        known[may_jump] = conditions.may_jump(model.functions, evaluator.pipelines.chain("values")[0])
    return known[may_jump]


def has_hidden_corners(limit_state: Any) -> bool:
    """Whether g, or a component of it, has an AND gate under an OR gate. Rays and gradients can miss its corner."""
    if not (limit_state.is_traceable and hasattr(limit_state, "program")):
        return False
    return margins.has_nested_and_gate(limit_state.program.original, isinstance(limit_state.function, System))


def has_and_gate(limit_state: Any) -> bool:
    """Whether g is a system that is not in series, or has hidden corners. The compiled search serves neither."""
    is_system = isinstance(system := limit_state.function, System)
    is_series = not is_system or system.is_series(margins.get_marked_shapes(limit_state.program.original))
    return not is_series or has_hidden_corners(limit_state)


def detect_jumps(evaluator: Evaluator, points: np.ndarray, outwards: np.ndarray | None = None) -> np.ndarray:
    """Whether g changes far more just before each point than its slopes on both sides explain. Four calls each.

    The points are approached along `outwards`, and by default from the origin.
    """
    if not len(points) or not may_jump(evaluator):
        return np.zeros(len(points), bool)
    inside = constrained_search.SETTINGS.margin / 10
    offsets = np.array([inside, 0, -_CROSSING_STEP, -2 * _CROSSING_STEP])[:, None, None]
    if outwards is None:
        outwards = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
    values = evaluator.evaluate(np.concatenate(points + offsets * outwards)).reshape(4, -1)
    with np.errstate(invalid="ignore"):
        beyond, across, before = np.nan_to_num(abs(np.diff(values, axis=0)), posinf=np.inf)
    beyond[input_steps.detect_input_jumps(evaluator.model, points, outwards)] = 0  # however steeply a quantile goes on
    return across > 10 * (before + beyond * _CROSSING_STEP / inside)


def search_branches(
    evaluator: Evaluator, starts: np.ndarray, side: float, nearest: float, max_calls: float
) -> PointSet:
    """The design points of the branches around `starts` and the origin. g is known to change sign by `nearest`."""
    if has_hidden_corners not in (known := evaluator.code.kernels):
        known[has_hidden_corners] = has_hidden_corners(evaluator.model.limit_state)  # type: ignore[attr-defined]
    if not (may_jump(evaluator) or known[has_hidden_corners]):
        return build_point_set(starts[:0])
    traversal = _BranchTraversal(evaluator, side, nearest, max_calls)
    # A generator of its own, so that conditions which make no jump leave the other searches as they were.
    offset = draw_perturbation(starts.shape[1], 0)
    traversal.add_starts(np.array([offset, -offset]), starts)
    for _ in range(SETTINGS.max_rounds):
        if not traversal.run_batch():
            break
    return traversal.collect_points()


def merge_points(known: PointSet, branches: PointSet) -> PointSet:
    """The distinct points, the nearest first. A known point stays as it is, unless it proves to lie on a jump."""
    if not len(branches.points):
        return known._replace(is_finished=branches.is_finished)
    distances = np.linalg.norm(branches.points[:, None] - known.points, axis=2)
    is_same = distances < 10 * _CROSSING_STEP * np.maximum(1, np.linalg.norm(known.points, axis=1))
    old, new = ~is_same[branches.is_jump].any(axis=0), branches.is_jump | ~is_same.any(axis=1)
    both = [np.concatenate([first[old], second[new]]) for first, second in zip(known[:3], branches[:3], strict=True)]
    kept = select_distinct(both[0])
    return PointSet(both[0][kept], both[1][kept], both[2][kept], branches.is_finished)


class _Task(NamedTuple):
    priority: float
    order: int
    search: BranchSearch
    lower_bound: float  # the distance of its branch, which nothing found from here is nearer than
    is_entry: bool = False  # the first on a branch, which also lists the boundaries
    neighbour: BranchSearch | None = None  # a solution that lies just across a boundary from the start


class _BranchTraversal:
    def __init__(self, evaluator: Evaluator, side: float, nearest: float, max_calls: float) -> None:
        self._evaluator, self._side, self._nearest, self._max_calls = evaluator, side, nearest, max_calls
        self._queue: list[_Task] = []
        self._order, self._searches = itertools.count(), 0
        self._entries: dict[bytes, list[np.ndarray]] = {}  # where each branch was entered
        self._sqp_results: dict[bytes, bool] = {}  # the branches that needed `branch_sqp`, and whether it converged
        self._solutions: list[BranchSearch] = []
        self._superseded: set[BranchSearch] = set()
        self._unresolved = np.inf  # the least distance of a search that was skipped or did not converge
        self._has_stairs, self._batch = np.zeros(0, bool), 1
        self._has_input_steps = bool(input_steps.list_stepped_variables(evaluator.model))

    @property
    def _remaining_calls(self) -> float:
        """Less four calls for each solution's test for a jump."""
        return self._max_calls - self._evaluator.calls - 4 * len(self._solutions)

    @property
    def _calls_per_step(self) -> int:
        return 1 if branch.is_traceable(self._evaluator) else self._evaluator.calls_per_gradient

    @property
    def _max_distance(self) -> float:
        return compute_max_distance(self._nearest)

    def add_starts(self, origins: np.ndarray, starts: np.ndarray) -> None:
        if self._remaining_calls < len(origins) + len(starts):
            self._unresolved = 0
            return
        model, points = self._evaluator.model, np.concatenate([origins, starts])
        outcomes, self._has_stairs = branch.read_outcomes(self._evaluator, points)
        if not len(self._has_stairs):  # the conditions are on parameters alone
            return
        work = model.dimension * (model.cost.operations + len(self._has_stairs))
        min_calls = 0 if branch.is_traceable(self._evaluator) else SETTINGS.min_gradients * self._calls_per_step
        self._max_calls = min(self._max_calls, self._evaluator.calls + max(SETTINGS.max_work // work, min_calls))
        numbers = model.dimension * (model.cost.width + len(self._has_stairs))
        self._batch = int(np.clip(SETTINGS.batch_numbers // numbers, 1, SETTINGS.batch))
        for index, (u, own) in enumerate(zip(points, outcomes, strict=True)):
            self._add_task(0, BranchSearch(u, own), 0, is_entry=index < len(origins))
        self._entries = {own.tobytes(): [0 * origins[0]] for own in outcomes[: len(origins)]}

    def _add_task(self, priority: float, search: BranchSearch, lower_bound: float, **role: Any) -> None:
        heapq.heappush(self._queue, _Task(priority, next(self._order), search, lower_bound, **role))

    def run_batch(self) -> bool:
        """Run the searches of the highest priority, and return whether to continue."""
        tasks: list[_Task] = []
        # A solution takes a call to verify, four to test for a jump, and usually a few to find.
        while self._queue and len(tasks) < min(self._batch, self._remaining_calls // (5 + 5 * self._calls_per_step)):
            task = heapq.heappop(self._queue)
            if task.lower_bound < self._max_distance and not self._is_revisit(task.search):
                tasks.append(task)
        if not tasks:
            return False
        is_within_budget = self._run_searches([task.search for task in tasks])
        if self._has_input_steps and is_within_budget:
            self._retry_with_sqp([task.search for task in tasks if task.search.target == G])
        for task in tasks:
            if task.search.is_running:
                bound = task.search.min_feasible_distance if is_within_budget else task.lower_bound
                self._unresolved = min(self._unresolved, bound)
            if task.is_entry and task.search.initial_tangents:
                self._add_boundary_tasks(task, *task.search.initial_tangents)
        converged = [task for task in tasks if task.search.has_converged and task.search.distance < self._max_distance]
        self._enter_branches([task.search for task in converged if task.search.target != G])
        self._accept_solutions([task for task in converged if task.search.target == G])
        self._searches += len(tasks)
        return self._searches < SETTINGS.max_searches

    def _is_revisit(self, search: BranchSearch) -> bool:
        """Whether it would cross a boundary to a branch that has been entered."""
        if search.target == G:
            return False
        is_upper, condition = divmod(search.target - 1, len(self._has_stairs))
        behind = search.outcomes.copy()
        behind[condition] += 1 if is_upper else -1
        return behind.tobytes() in self._entries

    def _run_searches(self, searches: list[BranchSearch]) -> bool:
        """Step them together, and return whether the budget sufficed."""
        for _ in range(SETTINGS.max_steps):
            running = [each for each in searches if each.is_running]
            if not running or self._remaining_calls < len(running) * self._calls_per_step + 5 * len(searches):
                return not running
            for each, linear in zip(running, branch.linearise_searches(self._evaluator, running), strict=True):
                tangents = branch.compute_tangents(linear, each.outcomes, self._has_stairs, self._side)
                each.take_branch_step(*tangents, self._evaluator.resolution)
        return True

    def _retry_with_sqp(self, searches: list[BranchSearch]) -> None:
        """Where a rare part begins, g is so steep that a search can stop there, or converge falsely.

        Each such branch is searched again, from its likeliest start. If that fails too, it counts as unresolved.
        """
        if converged := [each for each in searches if each.has_converged]:
            values = self._evaluator.evaluate(np.array([each.u for each in converged]))
            for each, is_true in zip(converged, is_beyond(values, self._side), strict=True):
                each.has_converged = bool(is_true)
        limit = self._max_distance
        stalled = [each for each in searches if not each.has_converged and each.min_feasible_distance < limit]
        for each in sorted(stalled, key=lambda each: float(np.linalg.norm(each.start))):
            key, has_room = each.outcomes.tobytes(), len(self._sqp_results) < SETTINGS.max_sqp_branches
            has_calls = branch.is_traceable(self._evaluator) and self._remaining_calls > 2 * branch_sqp.MAX_CALLS
            if not self._sqp_results.get(key) and has_room and has_calls:
                self._sqp_results[key] = branch_sqp.solve_branch(self._evaluator, each, self._has_stairs, self._side)
            each.is_running = not self._sqp_results.get(key)

    def _add_boundary_tasks(self, task: _Task, normals: np.ndarray, gaps: np.ndarray) -> None:
        """A tangent only orders the boundaries, since it can put a curved one much too far away."""
        u, boundaries = task.search.start, 1 + np.flatnonzero(np.isfinite(gaps[1:]))
        estimates = np.linalg.norm(u - gaps[boundaries, None] * normals[boundaries], axis=1)
        order = np.argsort(estimates, kind="stable")
        for boundary, estimate in zip(boundaries[order[: 4 * SETTINGS.batch]], estimates[order], strict=False):
            search = BranchSearch(u, task.search.outcomes, int(boundary))
            self._add_task(max(estimate, task.lower_bound), search, task.lower_bound)
        if len(boundaries) > 4 * SETTINGS.batch:
            self._unresolved = min(self._unresolved, estimates[order[4 * SETTINGS.batch]])

    def _enter_branches(self, crossings: list[BranchSearch]) -> None:
        """Conditions that follow from the one crossed may have changed too, so the outcomes are read afresh."""
        points = [each.u for each in crossings]
        for crossing, u, outcomes in zip(crossings, points, self._read_outcomes(points), strict=True):
            known = self._entries.setdefault(outcomes.tobytes(), [])
            if len(known) < SETTINGS.max_entries and not any(_is_same_point(u, each) for each in known):
                known.append(u)
                distance = float(np.linalg.norm(u))
                # Other coordinates are 0 at a boundary's nearest point, where a product or a square has no slope.
                start = u + draw_perturbation(len(u), len(self._entries)) + self._compute_entry_offset(crossing)
                self._add_task(distance, BranchSearch(start, outcomes), distance, is_entry=True)

    def _compute_entry_offset(self, crossing: BranchSearch) -> Any:
        """A rare part of an input begins with its own far tail, which is nearly vertical. Start near its median."""
        if not self._has_input_steps or crossing.active_normals is None or not len(crossing.active_normals):
            return 0.0
        normals = crossing.active_normals
        return -np.linalg.pinv(normals) @ convergence.compute_median_depth(abs(normals @ crossing.u))

    def _read_outcomes(self, points: Any) -> Any:
        return branch.read_outcomes(self._evaluator, np.array(points))[0] if len(points) else []

    def _accept_solutions(self, tasks: list[_Task]) -> None:
        """Keep the solutions that the true g confirms, and search behind their active boundaries."""
        values = self._evaluator.evaluate(np.array([task.search.u for task in tasks]))
        added = []
        for task in itertools.compress(tasks, is_beyond(values, self._side)):
            solution, neighbour = task.search, task.neighbour
            is_joined = solution.initial_tangents and solution.initial_tangents[1][G] < 100 * _CROSSING_STEP
            if neighbour and is_joined and solution.distance < neighbour.distance - _CROSSING_STEP:
                self._superseded.add(neighbour)
            alike = (each for each in self._solutions if np.array_equal(solution.outcomes, each.outcomes))
            if not any(_is_same_point(solution.u, each.u) for each in alike):
                self._solutions.append(solution)
                self._nearest = min(self._nearest, solution.distance)
                added.append(solution)
        pairs = [(each.u + _CROSSING_STEP * step, each) for each in added for step in _compute_crossing_steps(each)]
        if self._remaining_calls < len(pairs):
            self._unresolved = 0
            return
        for (u, neighbour), outcomes in zip(pairs, self._read_outcomes([u for u, _ in pairs]), strict=True):
            # Before all others, since they decide whether a solution is kept; the nearest first.
            self._add_task(neighbour.distance - MAX_DISTANCE, BranchSearch(u, outcomes), 0, neighbour=neighbour)

    def collect_points(self) -> PointSet:
        neighbours = (task.neighbour for task in self._queue if task.neighbour)
        untried = {each for each in neighbours if each.distance > self._nearest + 1e-3}
        excluded = self._superseded | untried
        solutions = [each for each in self._solutions if each not in excluded and each.distance < self._max_distance]
        points = np.array([each.u for each in solutions]).reshape(-1, self._evaluator.model.dimension)
        is_corner = np.array([each.active_count > 0 for each in solutions], bool)
        is_jump = is_corner.copy()
        is_jump[is_corner] = detect_jumps(self._evaluator, points[is_corner])
        for index in np.flatnonzero(is_corner & ~is_jump):  # the tip of a wedge may point along its boundary
            steps = _compute_crossing_steps(solutions[index])
            if self._evaluator.calls + 4 * len(steps) <= self._max_calls:
                is_jump[index] = detect_jumps(self._evaluator, points[[index] * len(steps)], -steps).any()
        bounds = (task.lower_bound for task in self._queue if not self._is_revisit(task.search))
        is_bounded = min([self._unresolved, *bounds]) >= self._nearest * (1 - _CROSSING_STEP)
        is_finished = is_bounded or not (self._has_input_steps or is_jump.any() or self._may_have_jumps())
        return PointSet(points, is_corner, is_jump, is_finished)

    def _may_have_jumps(self) -> bool:
        """False if g was continuous at every boundary crossed: the rays and gradients then suffice."""
        entries = [u for each in self._entries.values() for u in each if u.any()][: 4 * SETTINGS.batch]
        if not entries or self._max_calls - self._evaluator.calls < 4 * len(entries):
            return True
        return bool(detect_jumps(self._evaluator, np.array(entries)).any())


def _compute_crossing_steps(solution: BranchSearch) -> np.ndarray:
    """For each active boundary, the step that crosses it by one and runs along the other constraints."""
    assert solution.active_normals is not None
    return np.linalg.pinv(solution.active_normals).T[len(solution.active_normals) - solution.active_count :]


def _is_same_point(u: np.ndarray, other: np.ndarray) -> bool:
    return bool(abs(u - other).max() < 1e-4)
