"""A frame as beam-columns, whose geometry, springs and axial forces may differ between samples.

A released end has a rotation of its own, so that every element is of one kind. A member whose axial force varies is
cut into a few pieces. Any other is one piece.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.engine.kernels.blocked import wrap_single_sample
from jaxrel.structures import beam_columns
from jaxrel.structures.adjustments import Locations, Magnitudes
from jaxrel.structures.assembly import Assembly
from jaxrel.structures.banded import SparseMap
from jaxrel.structures.beam_columns import Axial, Members, Strains
from jaxrel.structures.linear import LinearModel, append_zero
from jaxrel.structures.loads import combine_cases
from jaxrel.structures.response import mask_nonpositive
from jaxrel.structures.topology import Topology

_PIECE_COUNT = 6  # of a member with an axial line load: the error falls as the fourth power, and the band grows


class Sample(NamedTuple):
    members: Members  # by piece
    forces: Any  # on the equations, with half of each line load at each end
    springs: Any
    offsets: Any


class Mesh:
    """`topology`, `equation`, `size`, `hinged` and `cases` are as in `LinearModel`, for the user's nodes."""

    def __init__(self, model: LinearModel, released: np.ndarray, locations: Locations, is_cut: bool) -> None:
        self.topology, self.cases, self.locations = model.topology, model.cases, locations
        self.sprung = locations.mark_springs(self.topology)
        self.hinged = model.hinged & ~self.sprung
        loads = abs(self.cases.distributed)
        self.counts = np.where(is_cut & (loads[:, 0] > 1e-9 * loads[:, 1]).any(axis=1), _PIECE_COUNT, 1)
        if not model.size:  # every node is held, so the unknowns are in the middles of the members
            self.counts = np.maximum(self.counts, 2)
        self.first = np.cumsum(self.counts) - self.counts
        self.member_of = np.repeat(np.arange(len(self.counts)), self.counts).astype(np.int32)
        pieces = self._subdivide_members() if self.counts.max() > 1 else self.topology
        self._number_equations(pieces, released)
        ends = self.piece_equations.T
        starts = np.concatenate([ends[:2], np.full_like(ends[:2], self.size)])
        sprung = locations.get_spring_equations(self.equation)
        self._assemble = functools.partial(
            Assembly,
            self.size,
            starts,
            ends[[3, 4, 2, 5]],
            entry=beam_columns.ENTRY_INDICES,
            used=self._mark_nonzero_entries(),
        )
        self.is_rotation = np.isin(np.arange(self.size), ends[[2, 5]])
        self.assembly = self._assemble(sprung)
        columns = np.arange(ends[:2].size).reshape(2, -1)
        self._to_both_ends = SparseMap(self.size, ends[np.array([[0, 1], [3, 4]])], columns, 1.0)
        self._to_rotations = SparseMap(self.size, ends[[2, 5]], columns[0], np.array([[1.0], [-1.0]]))
        self._nodal = self.cases.assemble_nodal(self.equation, self.size)[:-1]

    @functools.cached_property
    def assembly_on_springs(self) -> Assembly:
        """With a spring at every equation."""
        return self._assemble(np.arange(self.size))

    def _mark_nonzero_entries(self) -> np.ndarray:
        """A level or upright member that stays so has no stiffness between its stretching and its bending."""
        topology = self.topology
        is_slanted = topology.vectors.all(axis=1) | np.isin(topology.ends, self.locations.moved).any(axis=1)
        bends = np.column_stack([topology.vectors[:, ::-1] != 0, np.ones((len(is_slanted), 2), bool)]).T
        return ((bends[:, None] == bends[None]) | is_slanted)[..., self.member_of]

    def _subdivide_members(self) -> Topology:
        topology = self.topology
        points = list(topology.coordinates)
        ends: list[tuple[int, int]] = []
        for (start, end), vector, count in zip(topology.ends.tolist(), topology.vectors, self.counts, strict=True):
            chain = [start, *range(len(points), len(points) + count - 1), end]
            points += [points[start] + vector * step / count for step in range(1, count)]
            ends += itertools.pairwise(chain)
        return Topology(dict(enumerate(points)), dict(enumerate(ends)), {}, rotations=True)

    def _number_equations(self, pieces: Topology, released: np.ndarray) -> None:
        column, columns = np.full(pieces.ends.shape, 2), np.full(len(pieces.nodes), 3)
        for member, end in np.argwhere(released):
            piece = self.first[member] + end * (self.counts[member] - 1)
            column[piece, end] = columns[pieces.ends[piece, end]]
            columns[pieces.ends[piece, end]] += 1
        free = np.arange(columns.max()) < columns[:, None]
        free[: len(self.hinged), :3] = (~self.topology.held & ~self.hinged) | self.sprung
        numbers, self.size = pieces.number_equations(free).astype(np.int32), int(free.sum())
        self.equation = numbers[: len(self.hinged), :3]
        columns = np.stack([0 * column, 0 * column + 1, column], axis=-1)
        self.piece_equations = numbers[pieces.ends[..., None], columns].reshape(-1, 6)

    def build_sample(self, rigidities: jax.Array, factors: jax.Array, magnitudes: Magnitudes) -> Sample:
        topology, of, dtype = self.topology, self.member_of, rigidities.dtype
        x, y = topology.vectors[of].T.astype(dtype)
        if self.locations.moved:
            start, end = (
                self.locations.get_offsets(topology, magnitudes.offsets, nodes) for nodes in topology.ends[of].T
            )
            x, y = x + (end - start)[:, 0], y + (end - start)[:, 1]
        length = mask_nonpositive(get_namespace(x).sqrt(x**2 + y**2))
        cos, sin, length = x / length, y / length, length / self.counts[of].astype(dtype)
        wx, wy, wn = (combine_cases(self.cases.line[of, axis], factors) for axis in range(3))
        group = topology.group_of[of].astype(np.int32)
        EA, EI = rigidities[group], rigidities[group + len(topology.groups)]
        members = Members(cos, sin, length, EA, EI, wx * cos + wy * sin, wy * cos - wx * sin + wn)
        halves = jnp.concatenate([(wx - wn * sin) * length / 2, (wy + wn * cos) * length / 2])
        forces = combine_cases(self._nodal, factors) + wrap_single_sample(self._to_both_ends)(halves)
        return Sample(Members(*map(jnp.asarray, members)), forces, magnitudes.springs, magnitudes.offsets)

    def build_equations(self, sample: Sample, axial: Axial) -> tuple[jax.Array, jax.Array]:
        """The members' matrices and the forces, for a block."""
        members = sample.members
        z = beam_columns.compute_compression(members, axial.force)
        f = lax.optimization_barrier(beam_columns.compute_flexibility(z))
        # A barrier for each: JAX 0.12.1 cannot transpose one that holds constants beside tangents.
        k = jax.tree.map(lax.optimization_barrier, beam_columns.compute_bending(members, axial, f))
        return beam_columns.compute_stiffness_entries(members, k), sample.forces + self._to_rotations(k.load)

    def compute_strains(self, sample: Sample, x: jax.Array) -> Strains:
        return beam_columns.compute_strains(sample.members, self.assembly.coordinates(x))

    def compute_tension(self, sample: Sample, x: jax.Array) -> jax.Array:
        return beam_columns.compute_tension(sample.members, self.compute_strains(sample, x))

    def solve_linear(self, sample: Sample, axial: Axial, is_checked: bool = True) -> tuple[jax.Array, jax.Array]:
        """The displacements of one sample with `axial` held, and the tension that they cause. It has derivatives."""
        entries, forces = wrap_single_sample(self.build_equations)(sample, axial)
        x = self.assembly.build_solver(entries, sample.springs, is_checked)(forces)
        return x, wrap_single_sample(self.compute_tension)(sample, x)

    def build_solver(self, sample: Sample) -> Callable[..., jax.Array]:
        """As `LinearModel.build_solver`."""
        entries = wrap_single_sample(self.build_equations)(sample, build_zero_axial(sample))[0]
        solve = self.assembly.build_solver(entries, sample.springs)
        return lambda forces: append_zero(solve(forces))


@functools.partial(jax.jit, static_argnames="mesh")
def solve_first_order(*given: Any, mesh: Mesh) -> tuple[Sample, jax.Array, Axial, bool]:
    """As `solve_second_order`, with no axial force acting on the deflections."""
    sample = mesh.build_sample(*given)
    return sample, append_zero(mesh.solve_linear(sample, build_zero_axial(sample))[0]), build_zero_axial(sample), False


def build_zero_axial(sample: Sample) -> Axial:
    zero = get_namespace(sample).zeros_like(sample.members.EA)
    return Axial(zero, zero)
