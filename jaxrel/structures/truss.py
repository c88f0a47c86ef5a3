"""Plane and space trusses, linear and nonlinear."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.engine.hardware.precision import as_float, get_namespace
from jaxrel.engine.routes import evaluate_continuous
from jaxrel.structures import elements
from jaxrel.structures.adjusted_response import AdjustedTrussResponse
from jaxrel.structures.adjustments import Locations, read_adjustments
from jaxrel.structures.bars import Bars, Properties
from jaxrel.structures.linear import LinearModel
from jaxrel.structures.loads import LoadCases
from jaxrel.structures.path_follower import PathFollower
from jaxrel.structures.response import TrussResponse, mask_nonpositive, publish_result
from jaxrel.structures.topology import Name, Topology, copy_containers, stack_scalars


class Truss:
    """Pin-jointed bars in the plane or in space.

    Args:
        nodes: `{name: (x, y)}` or `{name: (x, y, z)}`.
        members: `{name: (start, end, group)}`. A member given without a group is a group of its own.
        supports: `{node: "pinned"}`, or the directions held, such as `"y"` or `"x z"`.
        loads: Load cases, `{case: {node: {"fx": size, "fy": size, "fz": size}}}`.
        unjoined: Nodes that are meant to lie on a member, or on another node, without being joined to it.

    In every analysis a property is one number, a dictionary by group, or an array in the order of `groups`, and
    `loads` gives a factor for every load case; without it, each has factor 1. `offsets`, as `{node: (dx, dy)}` or
    `{node: (dx, dy, dz)}`, moves nodes from where they were built, free of stress. `springs`, as `{node: {"y": k}}`,
    are elastic supports; one in a direction that is held replaces the rigid support.

    Raises:
        ValueError: If a name is unknown, a node is loose or unjoined, or the structure is a mechanism.

    Example:
        >>> import jaxrel as rel
        >>> truss = rel.structures.Truss(
        ...     {"A": (0, 0), "B": (4, 3), "C": (8, 0)},
        ...     {"AB": ("A", "B"), "BC": ("B", "C")},
        ...     {"A": "pinned", "C": "pinned"},
        ...     loads={"P": {"B": {"fy": -6}}},
        ... )
        >>> print(f"{truss.solve(E=1e4, A=1).axial_force('AB'):.2f}")
        -5.00
    """

    def __init__(
        self,
        nodes: Mapping[Any, Sequence[float]],
        members: Mapping[Any, Sequence[Any]],
        supports: Mapping[Any, str],
        *,
        loads: Mapping[Any, Mapping[Any, Mapping[str, float]]] | None = None,
        unjoined: Collection[Any] = (),
    ) -> None:
        topology = Topology(nodes, members, supports, rotations=False)
        topology.check_joints(unjoined)
        self._model = LinearModel(topology, elements.build_bars(topology), LoadCases(topology, loads or {}))
        self._followers: dict[Locations, PathFollower] = {}
        given = dict(nodes=nodes, members=members, supports=supports, loads=loads, unjoined=unjoined)
        self._arguments = copy_containers(given)

    def get_arguments(self) -> dict[str, Any]:
        """The keywords that build it again, which the report lists."""
        return self._arguments

    @property
    def groups(self) -> tuple[Name, ...]:
        """The groups, in the order in which an array of properties is read."""
        return tuple(self._model.topology.groups)

    def solve(
        self,
        *,
        E: Any,
        A: Any,
        loads: Mapping[Any, Any] | None = None,
        offsets: Mapping[Any, Any] | None = None,
        springs: Mapping[Any, Mapping[str, Any]] | None = None,
    ) -> TrussResponse:
        """The linear response of one sample."""
        rigidities = self._read_positive("E", E) * self._read_positive("A", A)
        factors, (locations, magnitudes) = self._model.cases.factors(loads), self._read_adjustments(offsets, springs)
        if not magnitudes:
            return TrussResponse._solve(self._model, rigidities, factors)
        bars = self._get_follower(locations).bars
        displacements = evaluate_continuous(bars.displacements, rigidities, factors, magnitudes)
        response = AdjustedTrussResponse(bars, displacements, rigidities, factors, magnitudes.offsets)
        return publish_result(response, displacements)

    def ultimate_load(
        self,
        *,
        E: Any,
        A: Any,
        max_displacement: Any,
        fy: Any = None,
        hardening: Any = 0.0,
        loads: Mapping[Any, Any] | None = None,
        offsets: Mapping[Any, Any] | None = None,
        springs: Mapping[Any, Mapping[str, Any]] | None = None,
    ) -> Any:
        """The multiple of the loads at which the truss first loses stability, or moves by `max_displacement`.

        The analysis is incremental, with Green strain and an elastic-plastic second Piola-Kirchhoff stress.
        Stability is lost where the tangent stiffness stops being positive definite: at a limit point, a plastic
        mechanism that softens, or a bifurcation. Bars do not buckle individually. NaN if it does not converge.

        Args:
            max_displacement: The limit on any node's movement along any axis.
            fy: The yield stress, in tension and compression; None for elastic bars.
            hardening: The tangent modulus after yield as a fraction of E, from 0 to below 1. It is isotropic.
        """
        limit = mask_nonpositive(stack_scalars("max_displacement", [max_displacement])[0])
        properties = self._read_properties(E, A, fy, hardening, loads)
        locations, magnitudes = self._read_adjustments(offsets, springs)
        return evaluate_continuous(self._get_follower(locations).ultimate_load, properties, limit, magnitudes)

    def load_path(
        self,
        node: Name,
        direction: str,
        displacements: Any,
        *,
        E: Any,
        A: Any,
        fy: Any = None,
        hardening: Any = 0.0,
        loads: Mapping[Any, Any] | None = None,
        offsets: Mapping[Any, Any] | None = None,
        springs: Mapping[Any, Mapping[str, Any]] | None = None,
    ) -> Any:
        """The multiple of the loads that holds a node at each of `displacements` in turn.

        The model is that of `ultimate_load`. The path passes limit points, and may be reversed. It is NaN from
        where that displacement no longer decides it (a snap-back, or a mechanism elsewhere).
        """
        locations, magnitudes = self._read_adjustments(offsets, springs)
        follower = self._get_follower(locations)
        equation = int(follower.bars.equation[self._model.topology.locate(node, direction, "load_path")])
        displacements = as_float(displacements)
        if equation == follower.bars.size or displacements.ndim != 1:
            raise ValueError(f"load_path needs a list of displacements in a direction in which {node!r} is free.")
        follow = functools.partial(follower.load_path, equation)
        return evaluate_continuous(follow, self._read_properties(E, A, fy, hardening, loads), displacements, magnitudes)

    def _read_adjustments(self, offsets: Any, springs: Any) -> tuple[Locations, Any]:
        locations, magnitudes = read_adjustments(self._model.topology, offsets, springs)
        return locations, magnitudes if any(locations) else ()

    def _get_follower(self, locations: Locations) -> PathFollower:
        if locations not in self._followers:
            self._followers[locations] = PathFollower(Bars(self._model, locations))
        return self._followers[locations]

    def _read_positive(self, label: str, value: Any) -> Any:
        return mask_nonpositive(self._model.topology.expand_by_group(label, value))

    def _read_properties(self, E: Any, A: Any, fy: Any, hardening: Any, loads: Mapping[Any, Any] | None) -> Properties:
        E, hardening = self._read_positive("E", E), self._model.topology.expand_by_group("hardening", hardening)
        valid = (hardening >= 0) & (hardening < 1)
        if get_namespace(hardening) is np and not valid.all():
            raise ValueError("hardening is the tangent modulus as a fraction of E, from 0 to below 1.")
        A, hardening = self._read_positive("A", A), get_namespace(hardening).where(valid, hardening, np.nan)
        fy = self._read_positive("fy", 1e100 if fy is None else fy)  # an elastic bar is one that never yields
        return Properties(E, A, fy, hardening, self._model.cases.factors(loads))

    def __repr__(self) -> str:
        return f"Truss({self._model})"
