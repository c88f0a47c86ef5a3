"""Plane frames."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.engine.routes import evaluate
from jaxrel.engine.tracing.failures import mark_failed_if
from jaxrel.structures import elements
from jaxrel.structures.adjusted_response import BeamColumnResponse, BucklingMode
from jaxrel.structures.adjustments import Locations, read_adjustments
from jaxrel.structures.buckling import solve_buckling
from jaxrel.structures.collapse import Mechanism, PlasticModel, reject_elastic_arguments
from jaxrel.structures.dynamics import Modes, find_modes
from jaxrel.structures.linear import LinearModel
from jaxrel.structures.loads import LoadCases
from jaxrel.structures.mesh import Mesh, solve_first_order
from jaxrel.structures.response import FrameResponse, mask_nonpositive, publish_result
from jaxrel.structures.second_order import solve_second_order
from jaxrel.structures.topology import Name, Topology, check_constant, check_mapping, copy_containers

_RELEASES = {"start": (True, False), "end": (False, True), "both": (True, True)}


class Frame:
    """An elastic plane frame of Euler-Bernoulli members with axial stiffness; x is right, y is up.

    The direct stiffness method: each sample solves K(EA, EI) d = sum of factor * load case.

    Args:
        nodes: `{name: (x, y)}`.
        members: `{name: (start, end, group)}`. A member given without a group is a group of its own.
        supports: `{node: "fixed"}`, `"pinned"`, or the directions held, such as `"y"` or `"x rz"`.
        loads: Load cases, `{case: {target: {component: size}}}`. At a node the components are `fx`, `fy` and
            `mz` (anticlockwise). On a member or group they are uniform loads per unit of its length: `wx`
            and `wy` in global axes, and `wn` normal to it, to the left when looking from start to end.
        releases: `{member or group: "start", "end" or "both"}`: ends that carry no moment.
        unjoined: Nodes that are meant to lie on a member, or on another node, without being joined to it.

    Raises:
        ValueError: If a name is unknown, a node is loose or unjoined, or the structure is a mechanism.

    Example:
        The tip of a cantilever moves by P L^3 / 3 EI.

        >>> import jaxrel as rel
        >>> frame = rel.structures.Frame(
        ...     {"A": (0, 0), "B": (3, 0)}, {"AB": ("A", "B")}, {"A": "fixed"}, loads={"P": {"B": {"fy": -1}}}
        ... )
        >>> print(f"{frame.solve(E=100, A=1, I=1, loads={'P': 2}).displacement('B', 'y'):.2f}")
        -0.18
    """

    def __init__(
        self,
        nodes: Mapping[Any, Sequence[float]],
        members: Mapping[Any, Sequence[Any]],
        supports: Mapping[Any, str],
        *,
        loads: Mapping[Any, Mapping[Any, Mapping[str, float]]] | None = None,
        releases: Mapping[Any, str] | None = None,
        unjoined: Collection[Any] = (),
    ) -> None:
        topology = Topology(nodes, members, supports, rotations=True)
        topology.check_joints(unjoined)
        released = np.zeros(topology.ends.shape, bool)
        check_mapping(releases or {}, "releases", "{'beam': 'both'}")
        for name, ends in (releases or {}).items():
            if not isinstance(ends, str) or ends not in _RELEASES:
                raise ValueError(f"The release of {name!r} must be 'start', 'end' or 'both', not {ends!r}.")
            released[topology.select(name, "A release")] |= _RELEASES[ends]
        self._model = LinearModel(topology, elements.build_beams(topology, released), LoadCases(topology, loads or {}))
        self._released = released
        self._meshes: dict[tuple[Locations, bool], Mesh] = {}
        given = dict(nodes=nodes, members=members, supports=supports, loads=loads, releases=releases, unjoined=unjoined)
        self._arguments = copy_containers(given)

    def get_arguments(self) -> dict[str, Any]:
        """The keywords that build it again, which the report lists."""
        return self._arguments

    @classmethod
    def regular(
        cls,
        bays: Sequence[float],
        storeys: Sequence[float],
        *,
        columns: Callable[[int, int], Name] | str = "columns",
        beams: Callable[[int, int], Name] | str = "beams",
        base: str = "fixed",
        loads: Mapping[Any, Mapping[Any, Mapping[str, float]]] | None = None,
        releases: Mapping[Any, str] | None = None,
    ) -> "Frame":
        """A grid with the given bay widths, from the left, and storey heights, from the base.

        Node `(line, floor)` counts both from 0. Member `("column", line, storey)` rises to floor `storey`;
        member `("beam", bay, floor)` runs from line `bay` to the next. `columns` and `beams` are a group's
        name, or functions from those two numbers to one.
        """
        xs, ys = _build_grid_lines("bays", bays), _build_grid_lines("storeys", storeys)
        nodes = {(line, floor): (x, y) for floor, y in enumerate(ys) for line, x in enumerate(xs)}
        members: dict[Name, tuple[Name, ...]] = {}
        for line, floor in nodes:
            if floor > 0:
                group = columns(line, floor) if callable(columns) else columns
                members["column", line, floor] = ((line, floor - 1), (line, floor), group)
            if floor > 0 and line > 0:
                group = beams(line - 1, floor) if callable(beams) else beams
                members["beam", line - 1, floor] = ((line - 1, floor), (line, floor), group)
        return cls(nodes, members, {(line, 0): base for line in range(len(xs))}, loads=loads, releases=releases)

    @property
    def groups(self) -> tuple[Name, ...]:
        """The groups, in the order in which an array of properties is read."""
        return tuple(self._model.topology.groups)

    def solve(
        self,
        *,
        E: Any,
        A: Any,
        I: Any,
        loads: Mapping[Any, Any] | None = None,
        offsets: Mapping[Any, Any] | None = None,
        springs: Mapping[Any, Mapping[str, Any]] | None = None,
        second_order: bool = False,
    ) -> FrameResponse:
        """The static response of one sample.

        Args:
            E, A, I: Each one number, a dictionary by group, or an array in the order of `groups`.
            loads: A factor for every load case; without it, each has factor 1.
            offsets: `{node: (dx, dy)}` moves nodes from where they were built, free of stress.
            springs: Elastic supports, `{node: {"rz": k}}`. One in a direction that is held replaces the rigid support.
            second_order: Equilibrium in the deformed shape, K(N) d = f(N), with the members' exact stability functions
                and the axial forces N iterated. If the frame cannot carry the loads, the response is NaN, and a limit
                state that uses it has failed.
        """
        if not isinstance(second_order, bool | np.bool_):
            raise TypeError(f"second_order must be True or False, not {second_order!r}.")
        rigidities, factors = self._compute_rigidities(E, A, I), self._model.cases.factors(loads)
        locations, magnitudes = read_adjustments(self._model.topology, offsets, springs)
        if not second_order and not any(locations) and self._model.size:
            return FrameResponse._solve(self._model, rigidities, factors)
        mesh = self._get_mesh(locations, bool(second_order))
        analysis = solve_second_order if second_order else solve_first_order
        sample, *results, is_unstable = evaluate(analysis, rigidities, factors, magnitudes, mesh=mesh)
        displacements, axial = mark_failed_if(is_unstable, results)
        response = BeamColumnResponse(mesh, displacements, sample, factors, axial, is_unstable)
        return publish_result(response, displacements)

    def buckling_load(
        self,
        *,
        E: Any,
        A: Any,
        I: Any,
        loads: Mapping[Any, Any] | None = None,
        offsets: Mapping[Any, Any] | None = None,
        springs: Mapping[Any, Mapping[str, Any]] | None = None,
    ) -> Any:
        """The lowest positive multiple m of the loads at elastic buckling; infinite if they compress nothing.

        It is where K(m N) stops being positive definite, or a member buckles between its nodes. N are the axial forces
        of a first-order analysis. The arguments are those of `solve`.

        Example:
            A cantilever buckles at pi^2 EI / 4 L^2.

            >>> import jaxrel as rel
            >>> column = rel.structures.Frame(
            ...     {"A": (0, 0), "B": (0, 5)}, {"AB": ("A", "B")}, {"A": "fixed"}, loads={"P": {"B": {"fy": -1}}}
            ... )
            >>> print(f"{column.buckling_load(E=100, A=1, I=1):.4f}")
            9.8696
        """
        return self.buckling_mode(E=E, A=A, I=I, loads=loads, offsets=offsets, springs=springs).load

    def buckling_mode(
        self,
        *,
        E: Any,
        A: Any,
        I: Any,
        loads: Mapping[Any, Any] | None = None,
        offsets: Mapping[Any, Any] | None = None,
        springs: Mapping[Any, Mapping[str, Any]] | None = None,
    ) -> BucklingMode:
        """The shape in which the frame buckles, for `rel.plot.structure`. Its `load` is `buckling_load`."""
        rigidities, factors = self._compute_rigidities(E, A, I), self._model.cases.factors(loads)
        locations, magnitudes = read_adjustments(self._model.topology, offsets, springs)
        mesh = self._get_mesh(locations, True)
        sample, shape, axial, load, alone = evaluate(solve_buckling, rigidities, factors, magnitudes, mesh=mesh)
        return publish_result(BucklingMode(load, BeamColumnResponse(mesh, shape, sample, factors, axial), alone), load)

    def modes(
        self,
        *,
        E: Any,
        A: Any,
        I: Any,
        masses: Mapping[Any, Any],
        offsets: Mapping[Any, Any] | None = None,
        springs: Mapping[Any, Mapping[str, Any]] | None = None,
    ) -> Modes:
        """All the modes of one sample, from which `shake` gives time histories.

        `masses` are lumped: `{node: m}` acts in x only, and `{node: {"x": m, "y": m}}` in the directions named.
        `offsets` and `springs` are as in `solve`. The springs' far ends move with the ground.
        """
        rigidities = self._compute_rigidities(E, A, I)
        locations, magnitudes = read_adjustments(self._model.topology, offsets, springs)
        if not any(locations) and self._model.size:
            return find_modes(self._model, rigidities, masses)
        mesh, no_loads = self._get_mesh(locations, False), np.zeros(len(self._model.cases.names))
        return find_modes(mesh, evaluate(mesh.build_sample, rigidities, no_loads, magnitudes), masses)

    def _get_mesh(self, locations: Locations, is_cut: bool) -> Mesh:
        if (locations, is_cut) not in self._meshes:
            mesh = self._meshes[locations, is_cut] = Mesh(self._model, self._released, locations, is_cut)
            if is_cut:
                self._model.cases.warn_of_unused_cases(self._model.topology.held & ~mesh.sprung)
        return self._meshes[locations, is_cut]

    def collapse_load(self, *, Mp: Any, loads: Mapping[Any, Any] | None = None, **refused: Any) -> Any:
        """The multiple of the loads at rigid-plastic collapse: the least sum of Mp |rotation| / work of any mechanism.

        Hinges form at members' ends, and anywhere inside a uniformly loaded span. `Mp` is one number, an array over
        `groups` or over the members, or a dictionary by group or member. There a member may have `(start, end)`, or
        `(start, span, end)` if it is loaded along its span. `loads` is as for `solve`.

        Example:
            >>> import jaxrel as rel
            >>> frame = rel.structures.Frame.regular([6], [4], loads={"wind": {(0, 1): {"fx": 1}}})
            >>> print(f"{frame.collapse_load(Mp=100, loads={'wind': 50}):.6f}")
            2.000000
        """
        reject_elastic_arguments(refused)
        return self._plastic.collapse_load(Mp, loads)

    def collapse_mechanism(self, *, Mp: Any, loads: Mapping[Any, Any] | None = None, **refused: Any) -> Mechanism:
        """The hinges with which the frame collapses, to print or to draw. The arguments are `collapse_load`'s."""
        reject_elastic_arguments(refused)
        return self._plastic.mechanism(Mp, loads)

    @functools.cached_property
    def _plastic(self) -> PlasticModel:
        return PlasticModel(self._model, self._released)

    def _compute_rigidities(self, E: Any, A: Any, I: Any) -> Any:
        expand = self._model.topology.expand_by_group
        E, A, I = (mask_nonpositive(expand(*pair)) for pair in (("E", E), ("A", A), ("I", I)))
        return get_namespace(E, A, I).concatenate([E * A, E * I])

    def __repr__(self) -> str:
        return f"Frame({self._model})"


def _build_grid_lines(label: str, sizes: Sequence[float]) -> list[float]:
    if np.ndim(sizes) != 1 or not all(check_constant(size, f"Each of {label}") > 0 for size in sizes):
        raise ValueError(f"{label} must be a list of positive lengths, such as [4, 3.5, 3.5], not {sizes!r}.")
    return [0.0, *np.cumsum(sizes).tolist()]
