"""A system's gates over the indices of its components, and the choice of the components to branch on."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.model.gates import GateGraph
from jaxrel.model.systems import System


class FaultTree(NamedTuple):
    """An event that occurs when at least `k` of the `components` and `subtrees` occur."""

    k: int
    components: np.ndarray
    subtrees: tuple["FaultTree", ...]

    def occurs(self, has_occurred: Any) -> Any:
        """`has_occurred` is a NumPy or JAX boolean array with the components on its last axis."""
        inner_count = sum(each.occurs(has_occurred).astype(int) for each in self.subtrees)
        return has_occurred[..., self.components].sum(axis=-1) + inner_count >= self.k

    def compute_margin(self, margins: np.ndarray) -> np.ndarray:
        """For each row of the components' margins, one that is at most 0 where the event occurs."""
        inner = (each.compute_margin(margins) for each in self.subtrees)
        inputs = np.column_stack([margins[:, self.components], *inner])
        return np.sort(inputs, axis=1)[:, self.k - 1]

    def substitute_leaves(self, leaves: Sequence["FaultTree"]) -> "FaultTree":
        """The tree in which `leaves[i]` replaces component i."""
        inner = (each.substitute_leaves(leaves) for each in self.subtrees)
        return build_gate(self.k, (), *(leaves[index] for index in self.components), *inner)

    def complement(self) -> "FaultTree":
        """The event that this one does not occur, over the complements of the components."""
        input_count = len(self.components) + len(self.subtrees)
        return FaultTree(input_count - self.k + 1, self.components, tuple(each.complement() for each in self.subtrees))

    def select_cut_set(self, costs: np.ndarray) -> tuple[float, np.ndarray]:
        """The total cost and the components of the cut set with the least sum of `costs`."""
        inner = [each.select_cut_set(costs) for each in self.subtrees]
        input_costs, leaf_count = np.append(costs[self.components], [total for total, _ in inner]), len(self.components)
        selected = np.argsort(input_costs, kind="stable")[: self.k]
        nested = (inner[index - leaf_count][1] for index in selected[selected >= leaf_count])
        members = np.hstack([self.components[selected[selected < leaf_count]], *nested])
        return float(input_costs[selected].sum()), members

    def select_path_set(self, costs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The total cost of the cheapest cut set, components of which every cut set has one, and the total with each.

        `costs` is 0 for a component that has occurred, and infinite for one that is excluded. Of a gate's n inputs,
        one of any n - k + 1 must occur. The costliest are selected, since they raise a lower bound the most.
        """
        inner = [each.select_path_set(costs) for each in self.subtrees]
        input_costs = np.append(costs[self.components], [total for total, _, _ in inner])
        order = np.argsort(input_costs, kind="stable")
        total = float(input_costs[order[: self.k]].sum())
        if not 0 < total < math.inf:
            return total, self.components[:0], costs[:0]
        selected, leaf_count = order[self.k - 1 :], len(self.components)
        selected = selected[np.isfinite(input_costs[selected])]
        leaves = self.components[selected[selected < leaf_count]]
        groups = [(leaves, costs[leaves]), *(inner[i - leaf_count][1:] for i in selected[selected >= leaf_count])]
        members, totals = map(np.concatenate, zip(*groups, strict=True))
        return total, members, totals + input_costs[order[: self.k - 1]].sum()


def build_gate(k: int, components: Sequence[int], *subtrees: FaultTree) -> FaultTree:
    return FaultTree(k, np.array(components, int), subtrees)


def build_fault_tree(system: System, shapes: Sequence[tuple[int, ...]]) -> FaultTree:
    """`shapes` are those that the system's functions return. Indices follow `Components.evaluate`."""
    graph = system.build_graph(shapes)
    return _build_subtree(graph, graph.root)


def _build_subtree(graph: GateGraph, node: int) -> FaultTree:
    k, inputs = graph.get_inputs(node)
    is_component = inputs < graph.component_count
    return FaultTree(k, inputs[is_component], tuple(_build_subtree(graph, each) for each in inputs[~is_component]))
