"""The design points of a system's cut sets, by branch and bound.

A node is a set of components that must all fail, with the nearest point at which they do. If the system fails there,
that is the design point of a cut set. Otherwise the node gets a child for each member of a path set. No child is nearer
than its parent, so most cut sets are never listed. Only margin / |gradient| is used, so units do not matter.
"""

import heapq
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design_point.constrained_search import ConstrainedSearch, is_beyond, normalise_constraints
from jaxrel.design_point.form import jumps
from jaxrel.design_point.local_search import draw_perturbation
from jaxrel.design_point.reporting import select_distinct
from jaxrel.design_point.systems import planes as component_planes
from jaxrel.design_point.systems.fault_tree import FaultTree, build_fault_tree
from jaxrel.design_point.systems.polyhedron import MAX_DISTANCE, project_onto_polyhedron
from jaxrel.engine.evaluation import Evaluator
from jaxrel.model.components import Components
from jaxrel.model.systems import System
from jaxrel.results.diagnostics import Diagnostic

UNFINISHED = Diagnostic(
    "cut_set_search_incomplete",
    "Not every cut set of the system could be searched, so there may be a nearer design point. Use analyze.",
)


class Settings(NamedTuple):
    max_members: int = 8000  # of all the nodes searched, at a few calls each: more prove the optimum of a larger tree
    node_overhead: int = 3  # members that take as long as the rest of a node's work
    max_secondary_nodes: int = 128  # that cannot be the nearest: more list more of the other design points
    max_queued: int = 4096  # nodes; more keep worse estimates open, and take longer to sort
    max_children: int = 64  # of a node below the root: the same trade
    batch_size: int = 32  # nodes searched together: more take fewer rounds, and prune later
    max_steps: int = 80  # of one node's search; more converge on more sharply curved margins
    max_points: int = 64  # design points returned; more make the result larger and slower
    min_calls: tuple[int, int] = (400, 20)  # fixed and per component; fewer cannot find the components' planes
    scan_calls: int = 2**14  # offered to that search, whose wide samples find a component's other modes
    tolerance: float = 1e-4  # in distance: a node must be able to gain this much, and a constraint this near is active


SETTINGS = Settings()


class _Node(NamedTuple):
    modes: tuple[int, ...]  # rows of the planes: a component with several modes has a node for each
    excluded: tuple[np.ndarray, ...]  # components whose cut sets belong to sibling nodes
    parent_point: np.ndarray
    lower_bound: float  # on the distance of every cut set below this node
    priority: tuple[float, int]  # its squared distance if the other members were independent; the deeper node on a tie


class CutSets(NamedTuple):
    found: jumps.PointSet
    is_exhaustive: bool = False  # every component has a smooth design point, and every cut set was searched or bounded


def search_system(evaluator: Evaluator, side: float, max_calls: float, seed: int) -> CutSets:
    """No point unless g is a `System`. `max_calls` is for the evaluator's whole count.

    `side` is the sign of g(0). If it is negative, the points are those of the path sets, where the system survives.
    """
    model: Any = evaluator.model
    no_points = jumps.build_point_set(np.zeros((0, model.dimension)))
    if not isinstance(system := model.limit_state.function, System) or not (
        components := Components.from_evaluator(evaluator)
    ):
        return CutSets(no_points)
    if components.is_large and components.is_in_series:  # `many_components` searches these, where that repays
        return CutSets(no_points)
    tree = build_fault_tree(system, components.shapes)
    min_calls = SETTINGS.min_calls[0] + SETTINGS.min_calls[1] * components.count
    fits_memory = components.count * model.dimension <= component_planes.SETTINGS.max_numbers
    if max_calls - evaluator.calls < min_calls or not fits_memory:
        return CutSets(no_points._replace(is_finished=False))
    rng, last_call = np.random.default_rng([seed, 3]), evaluator.calls + min_calls + SETTINGS.scan_calls
    planes = component_planes.find_planes(components, min(last_call, max_calls), rng)
    search = _BranchAndBound(components, tree if side > 0 else tree.complement(), planes, side, max_calls)
    found = search.run(draw_perturbation(model.dimension, rng))
    return CutSets(found, found.is_finished and len(found.points) > 0 and len(set(planes.owners)) == components.count)


class _BranchAndBound:
    def __init__(
        self, components: Components, tree: FaultTree, planes: component_planes.Planes, side: float, max_calls: float
    ) -> None:
        self._components, self._tree, self._side, self._max_calls = components, tree, side, max_calls
        # A component without a plane gets a null one: it is tried last, from its parent's point.
        missing = np.setdiff1d(np.arange(components.count), planes.owners)
        self._owners = np.append(planes.owners, missing)
        self._normals = np.pad(side * planes.normals, ((0, len(missing)), (0, 0)))
        self._betas = np.append(side * planes.betas, np.full(len(missing), MAX_DISTANCE))
        self._has_plane = np.arange(len(self._owners)) < len(planes.owners)
        self._queue: list[_Node] = []
        self._greedy_sets: set[frozenset[int]] = set()
        self._found: list[tuple[np.ndarray, bool, bool]] = []  # a point, if it is a corner, and if a local minimum
        self._nearest = self._unresolved = math.inf  # distances: of the best point, and of the least dropped bound

    def run(self, origin: np.ndarray) -> jumps.PointSet:
        at_origin = self._evaluate_states(0 * origin[None])[0]
        self._expand_node(_Node((), (), origin, 0.0, (0.0, 0)), origin, at_origin, 0.0)
        member_count = secondary_count = 0
        while self._queue and member_count < SETTINGS.max_members and self._remaining_calls > 0:
            batch = self._pop_batch(may_be_secondary=secondary_count < SETTINGS.max_secondary_nodes)
            member_count += sum(len(node.modes) + SETTINGS.node_overhead for node in batch)
            secondary_count += sum(not self._may_improve(node.lower_bound) for node in batch)
            self._visit_nodes(batch)
        return self._collect_points()

    @property
    def _remaining_calls(self) -> float:
        return self._max_calls - self._components.evaluator.calls

    def _may_improve(self, lower_bound: float) -> bool:
        return lower_bound < self._nearest - SETTINGS.tolerance

    @property
    def _max_distance(self) -> float:
        return jumps.compute_max_distance(self._nearest)

    def _pop_batch(self, may_be_secondary: bool) -> list[_Node]:
        """Half by priority, which leads to a cut set soon; half by bound, for correlated members that it overrates."""
        limit = self._max_distance if may_be_secondary else self._nearest - SETTINGS.tolerance
        nodes = sorted((node for node in self._queue if node.lower_bound < limit), key=operator.attrgetter("priority"))
        nodes, dropped, half = nodes[: SETTINGS.max_queued], nodes[SETTINGS.max_queued :], SETTINGS.batch_size // 2
        self._unresolved = min([self._unresolved, *(node.lower_bound for node in dropped)])
        by_bound = heapq.nsmallest(half, nodes, key=operator.attrgetter("lower_bound"))
        batch = {id(node): node for node in nodes[:half] + by_bound}
        self._queue = [node for node in nodes if id(node) not in batch]
        return list(batch.values())

    def _evaluate_states(self, points: np.ndarray) -> np.ndarray:
        return is_beyond(self._components.evaluate(points), self._side)

    def _visit_nodes(self, nodes: list[_Node]) -> None:
        searches = [ConstrainedSearch(self._choose_start(node)) for node in nodes]
        members = [self._owners[list(node.modes)] for node in nodes]
        gaps, is_within_budget = self._run_searches(searches, members)
        for node, search in zip(nodes, searches, strict=True):
            if search.is_running:
                bound = search.min_feasible_distance if is_within_budget else node.lower_bound
                self._unresolved = min(self._unresolved, bound)
        converged = [i for i, each in enumerate(searches) if each.has_converged and each.distance < self._max_distance]
        states = self._evaluate_states(np.array([searches[i].u for i in converged])) if converged else []
        for index, state in zip(converged, states, strict=True):
            search = searches[index]
            if not state[members[index]].all():
                continue
            if self._tree.occurs(state):
                self._accept_point(search, state, members[index][gaps[index] > -SETTINGS.tolerance])
            else:
                self._expand_node(nodes[index], search.u, state, search.distance)

    def _choose_start(self, node: _Node) -> np.ndarray:
        """The nearest point beyond the members' own planes, which selects their modes."""
        modes = list(node.modes)
        if not self._has_plane[modes].all():
            return node.parent_point
        projection = project_onto_polyhedron(0 * node.parent_point, -self._normals[modes], self._betas[modes])
        if projection and np.linalg.norm(projection[0]) < min(2 * self._max_distance, MAX_DISTANCE):
            return projection[0]
        return self._betas[modes[0]] * self._normals[modes[0]]

    def _run_searches(
        self, searches: list[ConstrainedSearch], members: list[np.ndarray]
    ) -> tuple[list[np.ndarray], bool]:
        """Step them together. Returns the last gaps of each one's members, and whether the calls sufficed."""
        last_gaps = [np.zeros(0)] * len(searches)
        for _ in range(SETTINGS.max_steps):
            running = [index for index, each in enumerate(searches) if each.is_running]
            sizes = [len(members[index]) for index in running]
            if not running or self._remaining_calls < sum(sizes) + len(searches):
                return last_gaps, not running
            points = np.repeat([searches[index].u for index in running], sizes, axis=0)
            owners = np.hstack([members[index] for index in running])
            values, gradients = self._components.evaluate_with_gradients(points, owners)
            normals, gaps = normalise_constraints(values, gradients, self._side)
            for index, rows in zip(running, np.split(np.arange(len(gaps)), np.cumsum(sizes)), strict=False):
                searches[index].take_step(normals[rows], gaps[rows])
                last_gaps[index] = gaps[rows]
        return last_gaps, True

    def _accept_point(self, search: ConstrainedSearch, state: np.ndarray, active: np.ndarray) -> None:
        """The point is a local minimum for the system only if the system needs each active component to fail."""
        without_each = state & (np.arange(len(state)) != active[:, None])
        is_corner = search.active_normals is not None and len(search.active_normals) > 1
        self._found.append((search.u, is_corner, not self._tree.occurs(without_each).any()))
        self._nearest = min(self._nearest, search.distance)

    def _expand_node(self, node: _Node, u: np.ndarray, state: np.ndarray, distance: float) -> None:
        """Each child excludes the costlier members of the path set, so that no cut set is reached twice."""
        mode_costs = np.maximum(self._betas - self._normals @ u, SETTINGS.tolerance) ** 2
        costs = np.full(len(state), np.inf)
        np.minimum.at(costs, self._owners, mode_costs)
        costs[state] = 0
        for excluded in node.excluded:
            costs[excluded] = np.inf
        self._add_greedy_node(node, u, distance, costs, mode_costs)
        _, members, totals = self._tree.select_path_set(costs)
        order = np.argsort(totals, kind="stable")
        order = order[np.sort(np.unique(members[order], return_index=True)[1])]
        members, totals, ranks = members[order], totals[order], np.full(len(state), -1)
        ranks[members] = np.arange(len(members))
        bounds = np.maximum(self._betas * self._has_plane, distance)
        (modes,) = np.nonzero((ranks[self._owners] >= 0) & (bounds < self._max_distance))
        owners = self._owners[modes]
        estimates = distance**2 + totals[ranks[owners]] + mode_costs[modes] - costs[owners]
        max_children = SETTINGS.max_children if node.modes else SETTINGS.max_queued
        kept, dropped = np.split(np.argsort(estimates, kind="stable"), [max_children])
        self._unresolved = min(self._unresolved, bounds[modes[dropped]].min(initial=np.inf))
        columns = modes[kept], ranks[owners[kept]], bounds[modes[kept]], estimates[kept].round(6)
        for mode, rank, bound, estimate in zip(*(each.tolist() for each in columns), strict=True):
            exclusions = (*node.excluded, members[rank + 1 :])
            self._queue.append(_Node((mode, *node.modes), exclusions, u, bound, (estimate, -1 - len(node.modes))))

    def _add_greedy_node(
        self, node: _Node, u: np.ndarray, distance: float, costs: np.ndarray, mode_costs: np.ndarray
    ) -> None:
        """A descendant that completes the cheapest cut set at once, for an early upper bound however deep that lies."""
        total, members = self._tree.select_cut_set(costs)
        (cheapest,) = np.nonzero(np.isin(self._owners, members) & (mode_costs == costs[self._owners]))
        added = cheapest[np.unique(self._owners[cheapest], return_index=True)[1]].tolist()
        if len(added) > 2 and total < math.inf and (key := frozenset([*added, *node.modes])) not in self._greedy_sets:
            self._greedy_sets.add(key)
            priority = round(distance**2 + total, 6), -len(key)
            self._queue.append(_Node((*added, *node.modes), node.excluded, u, distance, priority))

    def _collect_points(self) -> jumps.PointSet:
        found = sorted(self._found, key=lambda each: each[0] @ each[0])
        found = found[:1] + [each for each in found[1:] if each[2] and np.linalg.norm(each[0]) < self._max_distance]
        points = np.reshape([each[0] for each in found], (-1, self._normals.shape[1]))
        kept = select_distinct(points[: 2 * SETTINGS.max_points])[: SETTINGS.max_points]
        least_open = min([self._unresolved, *(node.lower_bound for node in self._queue)])
        is_corner = np.array([found[index][1] for index in kept], bool)
        return jumps.build_point_set(points[kept], is_corner, is_finished=not self._may_improve(least_open))
