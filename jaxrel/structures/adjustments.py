"""`offsets=` and `springs=`: where they act, which is fixed, and their magnitudes, which may be random."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.engine.hardware.precision import as_float, get_namespace
from jaxrel.structures.topology import Topology, check_mapping, stack_scalars


class Locations(NamedTuple):
    moved: tuple[int, ...] = ()  # nodes
    sprung: tuple[tuple[int, int], ...] = ()  # (node, direction)

    def mark_springs(self, topology: Topology) -> np.ndarray:
        marks = np.zeros(topology.held.shape, bool)
        marks[self._index] = True
        return marks

    def get_spring_equations(self, equation: np.ndarray) -> np.ndarray:
        return equation[self._index]

    @property
    def _index(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(self.sprung, int).reshape(-1, 2).T)

    def get_offsets(self, topology: Topology, offsets: Any, nodes: np.ndarray) -> Any:
        """The offset of each of `nodes`, on a last axis that any sample axis then follows."""
        row = np.full(len(topology.nodes), len(self.moved), np.int32)
        row[list(self.moved)] = np.arange(len(self.moved))
        return offsets[row[nodes]]


class Magnitudes(NamedTuple):
    """In the order of `Locations`. Each ends in an entry of zero, which stands for all other locations."""

    offsets: Any
    springs: Any


def read_adjustments(topology: Topology, offsets: Any, springs: Any) -> tuple[Locations, Magnitudes]:
    offsets, springs = ({} if each is None else each for each in (offsets, springs))
    check_mapping(offsets, "offsets", "{'B': (0.02, 0)}")
    check_mapping(springs, "springs", "{'A': {'y': 5e4}}")
    moved = tuple(topology.nodes.find(node, "offsets") for node in offsets)
    shifts = [each for node, offset in offsets.items() for each in _read_offset(node, offset, topology.dimension)]
    shifts = stack_scalars("offsets", shifts + [0.0] * topology.dimension).reshape(-1, topology.dimension)
    stiffnesses: dict[tuple[int, int], Any] = {}
    for node, by_direction in springs.items():
        topology.nodes.find(node, "springs")
        check_mapping(by_direction, f"springs at {node!r}", "{'y': 5e4}, with a stiffness for each direction")
        stiffnesses |= {topology.locate(node, direction, "springs"): k for direction, k in by_direction.items()}
    k = stack_scalars("springs", [*stiffnesses.values(), 0.0])
    k = get_namespace(k).where((k >= 0) & (k < np.inf), k, np.nan)
    return Locations(moved, tuple(stiffnesses)), Magnitudes(shifts, k)


def _read_offset(node: Any, offset: Any, dimension: int) -> list[Any]:
    if not isinstance(offset, tuple | list | Mapping | str | set) and np.ndim(offset) == 1:
        offset = list(as_float(offset))
    if not isinstance(offset, tuple | list) or len(offset) != dimension:
        form = ", ".join(f"d{axis}" for axis in "xyz"[:dimension])
        raise ValueError(f"The offset of node {node!r} must be ({form}), not {offset!r}.")
    return list(offset)
