"""The failure modes of a system: its components and gates by name, and the one that governs at a point."""

import inspect
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model.components import Components
from jaxrel.model.element_names import format_name, list_elements
from jaxrel.model.over_time import OverTime
from jaxrel.model.problem import Problem
from jaxrel.model.systems import System
from jaxrel.results.diagnostics import has_code


class Mode(NamedTuple):
    name: str
    kind: str  # "component" or "gate"
    depth: int
    element: Any  # its label or index in an array, or None
    node: int
    part: Any  # the function or the gate that it is, or is an element of


def get_system(problem: Problem) -> System | None:
    """Return the system that the limit state is, or that `over_time` repeats."""
    function = problem.limit_state
    function = function.parts[0] if isinstance(function, OverTime) else function
    return function if isinstance(function, System) else None


def has_cheap_modes(problem: Problem) -> bool:
    return bool(get_system(problem)) and problem.model.limit_state.budget.has_spare_calls


class _PartAlone(System):
    """Fails if any element of `part` does. It takes the arguments of the `whole` system, so that none is unused."""

    def __init__(self, part: Any, whole: System) -> None:
        super().__init__(1, [part], {})
        self._whole = whole

    @property
    def __signature__(self) -> inspect.Signature:
        return self._whole.__signature__


def isolate_part(problem: Problem, part: Any) -> Problem:
    """Return the problem whose limit state is one function or gate of this one's system."""
    return replace_limit_state(problem, _PartAlone(part, problem.limit_state))


def replace_limit_state(problem: Problem, limit_state: System) -> Problem:
    """For a limit state that is made of the problem's own functions, which are traced again."""
    if has_code(problem.model.limit_state.list_warnings(), "function_changed"):
        raise ValueError(
            "The limit state has changed since this problem was built, or a value that it reads has. Build the problem "
            "again, and analyze it."
        )
    return problem.replace(limit_state)


class SystemModes:
    """A row for each function and gate, in the order of the tree.

    An array has a row for the failure of any element, and then one for each element, unless those are times.

    Attributes:
        problem: Has the failure region of the given one. Its margins are those of the system's own functions.
    """

    def __init__(self, problem: Problem) -> None:
        system = get_system(problem)
        assert system
        self._is_over_time = system is not problem.limit_state
        self.problem = isolate_part(problem, system) if self._is_over_time else problem
        components = Components.from_evaluator(self.problem.model.build_evaluator())
        assert components and components.system
        self.components, self.graph = components, components.system.build_graph(components.shapes)
        elements = list_elements(self.problem, components)
        names = {id(function): name for name, function in system.components.items()}
        self.rows, self._name_by_node, seen = list[Mode](), dict[int, str](), set[int]()
        for part, path, is_named, is_gate, depth in system.iterate_parts():
            if id(part) in seen:
                continue
            seen.add(id(part))
            name = names.get(id(part)) or (path if is_named else path + part.format_tree(names))
            while is_gate and name in names.values():
                name += "_gate"
            names[id(part)], nodes, kind = name, self.graph.nodes[id(part)], "gate" if is_gate else "component"
            if nodes.ndim:
                self.rows.append(Mode(name, "gate", depth, None, self.graph.add_gate(1, nodes.reshape(1, -1))[0], part))
            for node, element in zip(nodes.ravel().tolist(), elements[id(part)], strict=True):
                self._name_by_node[node] = name if self._is_over_time else format_name(name, element)
                if not (nodes.ndim and self._is_over_time):
                    self.rows.append(
                        Mode(self._name_by_node[node], kind, depth + bool(nodes.ndim), element, node, part)
                    )

    def name_governing_modes(self, u: np.ndarray) -> list[str]:
        """Return the mode that governs at each failed row of u; over time, at the first time that has failed.

        It is the one whose margin is least as a share of its size at u = 0, so units do not matter.
        """
        scales = abs(self.components.evaluate(0 * u[:1]))
        scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1)
        names = []
        for rows in np.array_split(u, len(u) * self.graph.node_count // 2**22 + 1):
            for margins in self.graph.compute_margins(self.components.evaluate(rows) / scales):
                node = self.graph.root
                if self._is_over_time:
                    times = self.graph.get_inputs(node)[1]
                    node = times[np.argmax(margins[times] <= 0)]
                names.append(self._name_mode(node, margins))
        return names

    def _name_mode(self, node: int, margins: np.ndarray) -> str:
        """Descend through OR gates. The system's own AND gate has no name, so its inputs' modes are joined."""
        if node < self.graph.component_count:
            return self._name_by_node[node]
        k, inputs = self.graph.get_inputs(node)
        if k > 1 and node in self._name_by_node:
            return self._name_by_node[node]
        least = np.sort(np.argpartition(margins[inputs], k - 1)[:k])
        return " + ".join(self._name_mode(each, margins) for each in inputs[least])
