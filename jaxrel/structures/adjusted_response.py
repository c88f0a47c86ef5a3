"""The results of an analysis with offsets, springs or axial effects. Each quantity is computed on request."""

import dataclasses
from typing import Any

import numpy as np

from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.structures import beam_columns
from jaxrel.structures.beam_columns import Axial, Members, MomentCurve, Strains
from jaxrel.structures.response import FrameResponse, TrussResponse, compute_distance
from jaxrel.structures.topology import Name


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AdjustedTrussResponse(TrussResponse):
    """`model` is a `Bars`."""

    offsets: Any

    @property
    def coordinates(self) -> Any:
        return _get_offset_coordinates(self.model, self.offsets)

    def to_local(self, members: np.ndarray) -> Any:
        vectors = self.model.vectors(self.offsets, members)
        axes = vectors / (vectors**2).sum(-1, keepdims=True) ** 0.5
        return (np.eye(2)[:, :, None] * axes[..., None, None, :]).reshape(*members.shape, 2, -1)

    def end_forces(self, members: np.ndarray) -> Any:
        topology, vectors = self.model.topology, self.model.vectors(self.offsets, members)
        ends = self.displacements[self.model.equation[topology.ends[members]]]
        strain = (vectors * (ends[..., 1, :] - ends[..., 0, :])).sum(-1) / (vectors**2).sum(-1)
        return (self.rigidities[topology.group_of[members].astype(np.int32)] * strain)[..., None] * np.array([-1, 1.0])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BeamColumnResponse(FrameResponse):
    """`model` is a `Mesh`, and `rigidities` its `Sample`. Forces are along and across the unloaded members."""

    axial: Axial
    is_unstable: Any = False

    @property
    def coordinates(self) -> Any:
        return _get_offset_coordinates(self.model, self.rigidities.offsets)

    def to_local(self, members: np.ndarray) -> Any:
        cos, sin = (each[self.model.first[members], None, None] for each in self.rigidities.members[:2])
        same, turned = np.kron(np.eye(2), np.diag([1, 1, 0])), np.kron(np.eye(2), [[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
        return cos * same + sin * turned + (np.eye(6) - same)

    def end_forces(self, members: np.ndarray) -> Any:
        first = self.model.first[members]
        start, end = (
            beam_columns.compute_end_forces(*self._get_piece_state(first + each))
            for each in (0, self.model.counts[members] - 1)
        )
        return get_namespace(start).stack(start[:3] + end[3:], axis=-1)

    def axial_force(self, member: Name, at: Any = 0.0) -> Any:
        """Tension is positive."""
        pieces, at = self._locate_piece(member, at, "axial_force")
        members, _, strain = self._get_piece_state(pieces)
        return beam_columns.compute_tension(members, strain) + members.along * members.length * (0.5 - at)

    def shear_force(self, member: Name, at: Any = 0.0) -> Any:
        """The slope of `moment` along the member."""
        pieces, at = self._locate_piece(member, at, "shear_force")
        return MomentCurve.from_state(*self._get_piece_state(pieces)).compute_slope(at)

    def moment(self, member: Name, at: Any = 0.0) -> Any:
        """Positive with tension on the right, looking from start to end: sagging, for a beam drawn left to right."""
        pieces, at = self._locate_piece(member, at, "moment")
        return MomentCurve.from_state(*self._get_piece_state(pieces)).moment(at)

    def max_moment(self, member: Name) -> Any:
        """The largest absolute moment anywhere along the member."""
        members = self.model.topology.select(member, "max_moment")
        counts = self.model.counts[members]
        pieces = self.model.first[members][..., None] + np.minimum(np.arange(counts.max()), counts[..., None] - 1)
        return MomentCurve.from_state(*self._get_piece_state(pieces)).find_max_moment().max(axis=-1)

    def _locate_piece(self, member: Name, at: Any, context: str) -> tuple[Any, Any]:
        """The piece at each position, and the position within it."""
        members = self.model.topology.select(member, context)
        first, counts = self.model.first[members], self.model.counts[members]
        at = compute_distance(at, counts.astype(float))
        if counts.max() == 1:
            return first, at
        passed = (at[..., None] >= np.arange(1, counts.max())) & (np.arange(1, counts.max()) < counts[..., None])
        return first + passed.sum(-1), at - passed.sum(-1)

    def _get_piece_state(self, pieces: Any) -> tuple[Members, Axial, Strains]:
        xp = get_namespace(pieces)

        def take_rows(array: Any, rows: Any = pieces) -> Any:
            return (array if xp is np else xp.asarray(array.copy()))[rows.astype(np.int32)]

        members, axial = Members(*map(take_rows, self.rigidities.members)), Axial(*map(take_rows, self.axial))
        ends = take_rows(self.displacements, take_rows(self.model.piece_equations))
        coordinates = (ends[..., 3] - ends[..., 0], ends[..., 4] - ends[..., 1], ends[..., 2], ends[..., 5])
        return members, axial, beam_columns.compute_strains(members, coordinates)

    def __repr__(self) -> str:
        if not is_traced(self.is_unstable) and self.is_unstable:
            return "FrameResponse(unstable: the frame cannot carry these loads)"
        return super().__repr__().replace(type(self).__name__, "FrameResponse")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BucklingMode:
    """The lowest buckling mode of one sample. `load` is the multiple of the loads at which it appears."""

    load: Any
    shape: BeamColumnResponse
    alone: Any  # the piece that buckles between nodes that stay still, or -1

    def displacement(self, node: Name, direction: str) -> Any:
        """Its sign is arbitrary. The largest movement or rotation is 1, or all are 0 if a member buckles alone."""
        return self.shape.displacement(node, direction)

    def __repr__(self) -> str:
        return "BucklingMode(traced)" if is_traced(self.load) else f"BucklingMode(load={self.load:.6g})"


def _get_offset_coordinates(model: Any, offsets: Any) -> Any:
    topology = model.topology
    return topology.coordinates + model.locations.get_offsets(topology, offsets, np.arange(len(topology.nodes)))
