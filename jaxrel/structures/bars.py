"""Truss bars with Green strain and an elastic-plastic stress. Every array ends in a sample axis."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.kernels.blocked import sum_rows
from jaxrel.structures import banded
from jaxrel.structures.adjustments import Locations, Magnitudes
from jaxrel.structures.assembly import Assembly
from jaxrel.structures.linear import LinearModel, append_zero
from jaxrel.structures.loads import combine_cases

# A trace of stiffness in yielded bars, for the iteration matrix only, keeps a flat plateau solvable.
_MIN_TANGENT = 1e-9


class Properties(NamedTuple):
    E: Any
    A: Any
    fy: Any
    hardening: Any
    factors: Any


class History(NamedTuple):
    plastic_strain: jax.Array
    accumulated: jax.Array


class Bars:
    """`topology`, `equation`, `size`, `hinged` and `cases` are as in `LinearModel`."""

    def __init__(self, model: LinearModel, locations: Locations) -> None:
        topology = self.topology = model.topology
        self.cases, self.hinged, self.locations = model.cases, model.hinged, locations
        self.sprung = locations.mark_springs(topology)
        free = ~topology.held | self.sprung
        self.equation, self.size = topology.number_equations(free).astype(np.int32), int(free.sum())
        self._vectors, self._lengths = topology.vectors.T[..., None], topology.lengths[:, None]
        self._springs: Any = None
        starts, ends = np.moveaxis(self.equation[topology.ends], 0, -1)
        self._assembly = Assembly(self.size, starts, ends, locations.get_spring_equations(self.equation))
        self._load_vectors = self.cases.assemble_nodal(self.equation, self.size)[:-1]
        self.displacements = jax.jit(self._compute_displacements)

    def vectors(self, offsets: Any, members: Any = slice(None)) -> Any:
        """From start to end, for one sample, with the axes last."""
        ends = self.topology.ends[members]
        start, end = (self.locations.get_offsets(self.topology, offsets, ends[..., each]) for each in (0, 1))
        return end - start + self.topology.vectors[members].astype(offsets.dtype)

    def stop_gradient_of_geometry(self) -> "Bars":
        bars = copy.copy(self)
        if self._springs is not None:
            arrays = self._vectors, self._lengths, self._springs
            bars._vectors, bars._lengths, bars._springs = lax.stop_gradient(arrays)
        return bars

    def apply_adjustments(self, offsets: jax.Array, springs: jax.Array) -> "Bars":
        """These bars with a block's own geometry and springs."""
        bars = copy.copy(self)
        bars._vectors, bars._springs = jax.vmap(self.vectors, -1, -1)(offsets).swapaxes(0, 1), springs
        bars._lengths = jnp.sqrt(sum_rows(bars._vectors**2))
        return bars

    def _compute_displacements(self, rigidities: jax.Array, factors: jax.Array, magnitudes: Magnitudes) -> jax.Array:
        """The linear analysis of one sample."""
        vectors = self.vectors(magnitudes.offsets).T
        stiffness = rigidities[self.topology.group_of.astype(np.int32)] / sum_rows(vectors**2) ** 1.5
        entries = (stiffness * vectors[:, None] * vectors[None]).reshape(-1, len(stiffness))
        solve = self._assembly.build_solver(entries, magnitudes.springs)
        return append_zero(solve(combine_cases(self._load_vectors, factors)))

    def expand_properties(self, properties: Properties) -> Properties:
        """Properties by member in place of group, and the load vector in place of the factors."""
        *expand_by_group, factors = properties
        loads = sum_rows(self._load_vectors.T[..., None] * factors[:, None])
        return Properties(*(values[self.topology.group_of] for values in expand_by_group), loads)  # type: ignore[call-arg]

    def compute_strain(self, u: jax.Array) -> jax.Array:
        stretch = self._assembly.coordinates(u)
        return lax.optimization_barrier(sum_rows(stretch * (self._vectors + stretch / 2)) / self._lengths**2)

    def compute_strain_rate(self, u: jax.Array, velocity: jax.Array) -> jax.Array:
        stretch = self._assembly.coordinates
        return sum_rows(stretch(velocity) * (self._vectors + stretch(u))) / self._lengths**2

    def compute_internal_forces(self, p: Properties, u: jax.Array, stress: jax.Array) -> jax.Array:
        forces = (self._vectors + self._assembly.coordinates(u)) * (p.A * stress / self._lengths)
        return self._assembly.add_spring_forces(self._assembly.assemble_forces(forces), self._springs, u)

    def factorise(self, p: Properties, u: jax.Array, stress: jax.Array, yielding: jax.Array) -> banded.Factor:
        modulus = p.E * jnp.where(yielding, jnp.maximum(p.hardening, _MIN_TANGENT), 1)
        axis = (self._vectors + self._assembly.coordinates(u)) / self._lengths
        blocks = modulus * axis[:, None] * axis[None] + stress * np.eye(len(axis))[..., None, None]
        return self._assembly.factorise(blocks * (p.A / self._lengths), self._springs)


def compute_yield_stress(p: Properties, history: History) -> jax.Array:
    return p.fy + p.E * p.hardening / (1 - p.hardening) * history.accumulated


def update_stress(p: Properties, history: History, strain: jax.Array) -> tuple[jax.Array, jax.Array, History]:
    """The stress, whether each bar yields, and the new history: the return mapping, exact in one dimension."""
    trial = p.E * (strain - history.plastic_strain)
    excess = jnp.abs(trial) - compute_yield_stress(p, history)
    slip = jnp.where(excess > 0, excess * (1 - p.hardening) / p.E, 0)
    signed = jnp.sign(trial) * slip
    updated = History(history.plastic_strain + signed, history.accumulated + slip)
    return lax.optimization_barrier(trial - p.E * signed), excess > 0, updated
