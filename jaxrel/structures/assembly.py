"""Equations from member matrices that differ between samples. Arrays end in a sample axis, except in `build_solver`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.kernels.blocked import sum_rows, wrap_block_kernel, wrap_single_sample
from jaxrel.structures import banded
from jaxrel.structures.linear import MIN_PIVOT, build_banded_solver, solve_with_refinement


def wrap_pytree_kernel(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """`wrap_block_kernel` for pytrees. The barrier keeps unused arrays, which JAX would pass to its rule as None."""

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        blocked = wrap_block_kernel(lambda *arrays: kernel(*jax.tree.unflatten(tree, lax.optimization_barrier(arrays))))
        return blocked(*leaves)

    return call


def sum_rows_together(*arrays: jax.Array) -> list[jax.Array]:
    """The sum of each over its first axis, in one loop."""
    return list(lax.optimization_barrier(sum_rows(lax.optimization_barrier(jnp.stack(arrays, axis=1)))))


class Assembly:
    """A member's coordinates are the displacements `ends` less `starts`, each of shape (coordinates, members).

    Entry (i, j) of the members' matrices is row `entry[i, j]` of `entries`, and is zero but where `used[i, j]`.
    `sprung` are the equations with springs.
    """

    def __init__(
        self, size: int, starts: np.ndarray, ends: np.ndarray, sprung: np.ndarray, entry: Any = None, used: Any = True
    ) -> None:
        count, members = starts.shape
        self._starts, self._ends, self._has_springs = starts, ends, len(sprung) > 0
        self._entry = np.arange(count**2).reshape(count, count) if entry is None else entry
        equations, signs = np.stack([starts, ends]), np.array([-1.0, 1.0])[:, None, None]
        self._to_nodes = banded.SparseMap(size, equations, np.arange(count * members).reshape(count, -1), signs)
        sources = self._entry[..., None] * members + np.arange(members)
        values = (signs[:, None] * signs[None])[..., None] * used
        of_members = np.broadcast_arrays(equations[:, None, :, None], equations[None, :, None, :], sources, values)
        of_springs = (sprung, sprung, sources.max() + 1 + np.arange(len(sprung)), np.ones(len(sprung)))
        self.band = banded.Band(size, *map(np.append, of_members, of_springs))
        self._spring_at = np.full(size, len(sprung), np.int32)
        self._spring_at[sprung] = np.arange(len(sprung))

    def coordinates(self, x: jax.Array) -> jax.Array:
        x = jnp.pad(x, ((0, 1), (0, 0)))
        return banded.take_rows(x, self._ends) - banded.take_rows(x, self._starts)

    def assemble_forces(self, forces: jax.Array) -> jax.Array:
        """From the forces that go with the members' coordinates."""
        return self._to_nodes(forces.reshape(-1, forces.shape[-1]))

    def add_spring_forces(self, forces: jax.Array, springs: Any, x: jax.Array) -> jax.Array:
        return forces + self.get_diagonal_springs(springs) * x if self._has_springs else forces

    def get_diagonal_springs(self, springs: jax.Array) -> jax.Array:
        """The spring at each equation. `springs` ends in a zero, for those that have none."""
        return banded.take_rows(springs, self._spring_at)

    def factorise(self, entries: jax.Array, springs: Any, min_pivot: Any = None) -> banded.Factor:
        inputs = entries.reshape(-1, entries.shape[-1])
        return self.band.factorise(jnp.concatenate([inputs, springs]) if self._has_springs else inputs, min_pivot)

    def multiply(self, entries: jax.Array, springs: jax.Array, x: jax.Array) -> jax.Array:
        matrices = jnp.stack([jnp.stack([entries[row] for row in column]) for column in self._entry.T.tolist()])
        forces = self.assemble_forces(sum_rows(matrices * self.coordinates(x)[:, None]))
        return self.add_spring_forces(forces, springs, x)

    def substitute(self, factor: banded.Factor, entries: jax.Array, springs: jax.Array, forces: jax.Array) -> jax.Array:
        multiply = functools.partial(self.multiply, entries, springs)
        return solve_with_refinement(functools.partial(banded.substitute, *factor), multiply, forces)

    def build_solver(self, entries: jax.Array, springs: jax.Array, is_checked: bool = True) -> Callable[..., jax.Array]:
        """From forces to displacements, for one sample. Derivatives of any order reuse the one factorisation."""
        factorise = wrap_pytree_kernel(functools.partial(self.factorise, min_pivot=MIN_PIVOT if is_checked else None))
        return build_banded_solver(factorise, wrap_single_sample(self.multiply), entries, springs)
