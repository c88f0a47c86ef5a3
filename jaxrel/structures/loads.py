"""Load cases: patterns that are fixed at construction and scaled in each analysis."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.messages import format_names
from jaxrel.structures.topology import (
    Names,
    Topology,
    check_constant,
    check_mapping,
    convert_labelled_series,
    stack_scalars,
)

_NODAL = {"x": "fx", "y": "fy", "z": "fz", "rz": "mz"}
_DISTRIBUTED = ("wx", "wy", "wn")


class LoadCases:
    """`nodal` has shape (nodes, directions, cases); `distributed`, (members, along and across, cases).

    `line` holds the same line loads as they were given, for members that are moved: (members, wx wy and wn, cases).
    """

    def __init__(self, topology: Topology, loads: Mapping[Any, Mapping[Any, Mapping[str, float]]]) -> None:
        check_mapping(loads, "loads", "{'wind': {'B': {'fx': 1}}}")
        self._topology = topology
        self.names = Names("load case", loads)
        self.nodal = np.zeros((*topology.held.shape, len(loads)))
        self.distributed = np.zeros((len(topology.members), 2, len(loads)))
        self.line = np.zeros((len(topology.members), len(_DISTRIBUTED), len(loads)))
        for index, (name, pattern) in enumerate(loads.items()):
            context = f"Load case {name!r}"
            check_mapping(pattern, context, "{'B': {'fx': 1}}")
            for target, components in pattern.items():
                check_mapping(components, f"{context} at {target!r}", "{'fx': 1}")
                for component, size in components.items():
                    self._add_load(index, target, component, check_constant(size, f"{context} at {target!r}"), context)

    def _add_load(self, case: int, target: Any, component: str, size: float, context: str) -> None:
        topology = self._topology
        nodal = [_NODAL[direction] for direction in topology.directions]
        distributed = _DISTRIBUTED if "mz" in nodal else ()
        if component in nodal:
            self.nodal[topology.nodes.find(target, context), nodal.index(component), case] += size
        elif component in distributed:
            members = np.atleast_1d(topology.select(target, context))
            cos, sin = (topology.vectors[members] / topology.lengths[members, None]).T
            local = {"wx": (cos, -sin), "wy": (sin, cos), "wn": (0 * cos, 0 * cos + 1)}[component]
            self.distributed[members, :, case] += size * np.transpose(local)
            self.line[members, _DISTRIBUTED.index(component), case] += size
        else:
            raise ValueError(
                f"{context} has {component!r} at {target!r}. Use one of {format_names([*nodal, *distributed])}."
            )

    def assemble_nodal(self, equation: np.ndarray, size: int) -> np.ndarray:
        """Shape (size + 1, cases). The last row holds the loads in restrained directions."""
        vectors = np.zeros((size + 1, len(self.names)))
        np.add.at(vectors, equation, self.nodal)
        return vectors

    def warn_of_unused_cases(self, held: np.ndarray) -> None:
        """A column whose loaded end is held cannot buckle, and would pass for safe."""
        along = np.einsum("mexc,mx->mec", self.nodal[self._topology.ends, :2], self._topology.vectors)
        is_idle = along.any(axis=(0, 1)) & ~self.nodal[~held].any(axis=0) & ~self.line.any(axis=(0, 1))
        for name in [name for name, index in self.names.items() if is_idle[index]]:
            warnings.warn(
                f"Load case {name!r} goes straight into the supports, so it compresses no member. Let the loaded node "
                "move: the top of an upright column is 'x' if it is pinned, and 'x rz' if it is fixed.",
                stacklevel=4,
            )

    def factors(self, given: Mapping[Any, Any] | None) -> Any:
        """The factor of each case. Leaving one out is an error, so that no load is dropped by oversight."""
        if not self.names:
            raise ValueError("This structure has no load cases. Give it loads={'case': {node: {'fx': 1}}}.")
        if given is None:
            return np.ones(len(self.names))
        given = convert_labelled_series(given, self.names)
        check_mapping(given, "loads", "{'wind': W}, with a factor for each load case")
        for name in given:
            self.names.find(name, "loads")
        for name in [name for name in self.names if name not in given]:
            raise ValueError(f"loads has no factor for the load case {name!r}. Give 0 to leave it out.")
        return stack_scalars("loads", [given[name] for name in self.names])


def combine_cases(patterns: np.ndarray, factors: jax.Array) -> jax.Array:
    """The sum over the last axis of `patterns`, weighted by `factors`."""
    return jnp.matmul(patterns.astype(factors.dtype), factors, precision="highest")
