"""The results of a linear analysis. Each quantity is computed on request."""

import dataclasses
from typing import Any, Self

import numpy as np

from jaxrel.engine.hardware.precision import as_float, get_namespace, is_traced
from jaxrel.engine.routes import evaluate_continuous
from jaxrel.engine.tracing.collector import Collector
from jaxrel.structures.linear import LinearModel
from jaxrel.structures.topology import Name

analysis_results: Collector[Any] = Collector()  # so that a figure can show what a limit state analysed


def publish_result[T](result: T, *arrays: Any) -> T:
    """Return `result`, after adding it to `analysis_results` unless `arrays` are traced."""
    if not is_traced(arrays):
        analysis_results.record(result)
    return result


def mask_nonpositive(value: Any) -> Any:
    """`value`, made NaN where it is not positive and finite, so that all that follows is undefined."""
    return get_namespace(value).where((value > 0) & (value < np.inf), value, np.nan)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Response:
    """Where a method takes a member, it takes a group too, and then gives an array over the group's members."""

    model: Any  # a LinearModel, or its equivalent with offsets, springs or second-order effects
    displacements: Any
    rigidities: Any
    factors: Any

    @classmethod
    def _solve(cls, model: LinearModel, rigidities: Any, factors: Any) -> Self:
        displacements = evaluate_continuous(model.displacements, rigidities, factors)
        return publish_result(cls(model, displacements, rigidities, factors), displacements)

    def displacement(self, node: Name, direction: str) -> Any:
        """Along "x", "y" or "z", or the anticlockwise rotation "rz"."""
        at = self.model.topology.locate(node, direction, "displacement")
        if self.model.hinged[at]:
            raise ValueError(f"Node {node!r} has no one rotation, because every member there is released.")
        return self.displacements[int(self.model.equation[at])]

    def reaction(self, node: Name, direction: str) -> Any:
        """The force or moment that the support or spring exerts on the structure."""
        topology = self.model.topology
        at = topology.locate(node, direction, "reaction")
        if not topology.held[at] and not self.model.sprung[at]:
            raise ValueError(f"Node {node!r} is not held in {direction}, so it has no reaction there.")
        members, ends = np.nonzero(topology.ends == at[0])
        weights = self.to_local(members)[np.arange(len(members)), :, ends * len(topology.directions) + at[1]]
        return (weights * self.end_forces(members)).sum() - (self.model.cases.nodal[at] * self.factors).sum()

    def to_local(self, members: np.ndarray) -> Any:
        """Shape (members, local, global): from the displacements of the ends to those in the members' axes."""
        return self.model.elements.to_local[members]

    @property
    def coordinates(self) -> Any:
        """Of the nodes before they are loaded."""
        return self.model.topology.coordinates

    def end_forces(self, members: np.ndarray) -> Any:
        """What the nodes exert on the members, in local axes."""
        model = self.model
        to_local, deformations, springs, fixed_end = (array[members] for array in model.elements)
        ends = self.displacements[model.member_equations[members]]
        strains = ((deformations @ to_local) * ends[..., None, :]).sum(-1)
        forces = self.rigidities[model.rigidity_of[members]] * springs * strains
        from_loads = ((fixed_end @ model.cases.distributed[members]) * self.factors).sum(-1)
        return (deformations * forces[..., None]).sum(-2) + from_loads

    def __repr__(self) -> str:
        if is_traced(self.displacements):
            return f"{type(self).__name__}(traced)"
        topology = self.model.topology
        moves = self.displacements[self.model.equation[:, : topology.dimension]]
        node, axis = np.unravel_index(abs(moves).argmax(), moves.shape)
        where = f"at node {list(topology.nodes)[node]!r} in {'xyz'[axis]}"
        return f"{type(self).__name__}(largest displacement {moves[node, axis]:.6g} {where})"


class TrussResponse(Response):
    def axial_force(self, member: Name) -> Any:
        """Tension is positive."""
        return self.end_forces(self.model.topology.select(member, "axial_force"))[..., 1][()]


class FrameResponse(Response):
    """`at` is the fraction of the member's length from its start."""

    def axial_force(self, member: Name, at: Any = 0.0) -> Any:
        """Tension is positive."""
        start, along, _, length = self._compute_statics(member, "axial_force")
        return -start[..., 0] - along * compute_distance(at, length)

    def shear_force(self, member: Name, at: Any = 0.0) -> Any:
        """The slope of `moment` along the member."""
        start, _, across, length = self._compute_statics(member, "shear_force")
        return start[..., 1] + across * compute_distance(at, length)

    def moment(self, member: Name, at: Any = 0.0) -> Any:
        """Positive with tension on the right, looking from start to end: sagging, for a beam drawn left to right."""
        start, _, across, length = self._compute_statics(member, "moment")
        return _compute_moment(start, across, compute_distance(at, length))

    def max_moment(self, member: Name) -> Any:
        """The largest absolute moment anywhere along the member."""
        start, _, across, length = self._compute_statics(member, "max_moment")
        xp = get_namespace(start, across)
        zero_shear = xp.clip(-start[..., 1] / xp.where(across == 0, 1, across), 0, length)
        first, inner, last = (abs(_compute_moment(start, across, x)) for x in (0, zero_shear, length))
        return xp.maximum(inner, xp.maximum(first, last))

    def _compute_statics(self, member: Name, context: str) -> tuple[Any, Any, Any, Any]:
        members = self.model.topology.select(member, context)
        loads = (self.model.cases.distributed[members] * self.factors).sum(-1)
        return self.end_forces(members), loads[..., 0], loads[..., 1], self.model.topology.lengths[members]


def _compute_moment(start: Any, across: Any, x: Any) -> Any:
    return -start[..., 2] + x * (start[..., 1] + across * x / 2)


def compute_distance(at: Any, length: Any) -> Any:
    at = as_float(at)
    at = at[..., None] if at.ndim and np.ndim(length) else at  # positions by members
    inside = (at >= 0) & (at <= 1)
    if not is_traced(at) and not inside.all():
        raise ValueError(f"at is a fraction of the member's length, from 0 to 1, not {at}.")
    return get_namespace(at).where(inside, at, np.nan) * length
