"""A system's logic as arrays of indices, so that a gate that repeats over thousands of sections is one operation."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

CutSet = frozenset[int]  # components whose joint failure fails a node


class Gate(NamedTuple):
    """Node `outputs[i]` fails when at least `k` of the nodes `inputs[i]` fail."""

    k: int
    inputs: np.ndarray
    outputs: np.ndarray


class GateGraph:
    """The nodes are the components, in the order of `Components.evaluate`, and then the outputs of `gates`.

    Attributes:
        nodes: By the id of each function and gate of the system, its node indices in the shape that it returns.
        gates: Each comes after the gates that it takes.
        root: The node of the whole system.
    """

    root: int

    def __init__(self, shape_by_id: Mapping[int, tuple[int, ...]]) -> None:
        self.node_count, self.gates = 0, list[Gate]()
        self.nodes = {key: self._allocate_nodes(math.prod(shape)).reshape(shape) for key, shape in shape_by_id.items()}
        self.component_count = self.node_count

    def _allocate_nodes(self, count: int) -> np.ndarray:
        self.node_count += count
        return np.arange(self.node_count - count, self.node_count)

    def add_gate(self, k: int, inputs: np.ndarray) -> np.ndarray:
        """Add a node for each row of `inputs`, and return their indices."""
        self.gates.append(Gate(k, inputs, self._allocate_nodes(len(inputs))))
        return self.gates[-1].outputs

    @property
    def is_series(self) -> bool:
        return all(gate.k == 1 for gate in self.gates)

    def get_inputs(self, node: int) -> tuple[int, np.ndarray]:
        """Return the k and the input nodes of a node that is not a component."""
        gate = next(gate for gate in self.gates if node <= gate.outputs[-1])
        return gate.k, gate.inputs[node - gate.outputs[0]]

    def compute_margins(self, margins: np.ndarray) -> np.ndarray:
        """From rows of the components' margins, return rows of all nodes' margins. NaN counts as a failure."""
        values = np.empty((len(margins), self.node_count))
        values[:, : self.component_count] = np.where(np.isnan(margins), -np.inf, margins)
        for k, inputs, outputs in self.gates:
            values[:, outputs] = np.partition(values[:, inputs], k - 1)[..., k - 1]
        return values

    def compute_failures(self, has_failed: np.ndarray) -> np.ndarray:
        """From rows of booleans for the components, return rows of booleans for all nodes."""
        states = np.empty((self.node_count, len(has_failed)), bool)
        states[: self.component_count] = has_failed.T
        for k, inputs, outputs in self.gates:
            states[outputs] = states[inputs].sum(axis=1, dtype=np.min_scalar_type(inputs.shape[1])) >= k
        return states.T

    def find_sufficient_nodes(self) -> np.ndarray:
        """Return, for each node, whether a chain of OR gates carries its failure to the root."""
        is_sufficient = np.arange(self.node_count) == self.root
        for k, inputs, outputs in reversed(self.gates):
            is_sufficient[inputs[is_sufficient[outputs] & (k == 1)]] = True
        for k, inputs, outputs in self.gates:
            is_sufficient[outputs] |= is_sufficient[inputs].sum(axis=1) > inputs.shape[1] - k
        return is_sufficient

    def list_cut_sets(self, max_count: int, max_size: int) -> list[Any]:
        """Return the cut sets of each node, which need not be minimal.

        A node has None if an AND gate at or below it gives over `max_count` sets, or one of over `max_size` components.
        """
        cut_sets: list[Any] = [[frozenset([index])] for index in range(self.component_count)]
        for gate in self.gates:
            for row in gate.inputs.tolist():
                cut_sets.append(_combine_cut_sets(gate.k, [cut_sets[node] for node in row], max_count, max_size))
        return cut_sets


def _combine_cut_sets(k: int, inputs: list[Any], max_count: int, max_size: int) -> list[CutSet] | None:
    if k > max_size or None in inputs:
        return None
    choices = (choice for group in itertools.combinations(inputs, k) for choice in itertools.product(*group))
    listed = [frozenset().union(*choice) for choice in itertools.islice(choices, None if k == 1 else max_count + 1)]
    is_too_large = k > 1 and (len(listed) > max_count or max(map(len, listed)) > max_size)
    return None if is_too_large else list(dict.fromkeys(listed))
