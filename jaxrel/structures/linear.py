"""The linear analysis shared by frames and trusses."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.kernels.blocked import wrap_block_kernel
from jaxrel.engine.messages import format_names
from jaxrel.structures import banded
from jaxrel.structures.elements import Elements
from jaxrel.structures.loads import LoadCases, combine_cases
from jaxrel.structures.topology import Topology

MIN_PIVOT = 1e-11  # below this share of its diagonal entry, a pivot has lost all but five digits
_MIN_DEFORMATION = 1e-8  # the least deformation, per unit of movement, of a stable structure
_substitute = wrap_block_kernel(banded.substitute)


def solve_with_refinement(
    substitute: Callable[..., jax.Array], multiply: Callable[..., jax.Array], forces: jax.Array
) -> jax.Array:
    """A stiffness matrix loses most of float32's digits: refine iteratively, and give NaN without convergence."""
    x = substitute(forces)
    if x.dtype == jnp.float64:
        return x

    def refine(_: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        correction = substitute(forces - multiply(carry[0]))
        return carry[0] + correction, correction

    x, correction = lax.fori_loop(0, 3, refine, (x, x))  # a loop, so that the substitution is compiled once
    return jnp.where(jnp.abs(correction).max(axis=0) <= 1e-4 * jnp.abs(x).max(axis=0), x, jnp.nan)


def build_banded_solver(
    factorise: Callable[..., banded.Factor], multiply: Callable[..., jax.Array], *parameters: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """The inverse of `multiply(*parameters, x)` for one sample. Derivatives of any order reuse one factorisation."""
    fixed = lax.stop_gradient(parameters)
    substitute = functools.partial(_substitute, *factorise(*fixed))

    def solve(_: Any, forces: jax.Array) -> jax.Array:
        return solve_with_refinement(substitute, functools.partial(multiply, *fixed), forces)

    stiffness = functools.partial(multiply, *parameters)
    return lambda forces: lax.custom_linear_solve(stiffness, forces, solve, symmetric=True)


def append_zero(x: jax.Array) -> jax.Array:
    """Append the entry that restrained directions index: zero, or NaN if the other entries are NaN."""
    return jnp.append(x, 0 * x[0])


class LinearModel:
    """The data of a linear analysis that all samples share.

    `rigidities` is EA for each group and then, for a frame, EI for each group. Vectors of displacements have
    one extra, last entry of zero, to which every held direction points.
    """

    def __init__(self, topology: Topology, elements: Elements, cases: LoadCases) -> None:
        self.topology, self.elements, self.cases = topology, elements, cases
        self._compatibility = elements.deformations @ elements.to_local
        self.hinged = self._find_hinged_rotations()
        self.sprung = np.zeros_like(topology.held)
        free = ~topology.held & ~self.hinged
        if not free.any() and (cases.nodal.any() or not cases.distributed.any()):
            raise ValueError(
                "Every node is held in every direction, so there is nothing to solve but loads along members. Add a "
                "free node, or let a loaded one move: the top of a column that is fixed at both ends is 'x rz'."
            )
        self.equation, self.size = topology.number_equations(free).astype(np.int32), int(free.sum())
        self.member_equations = self.equation[topology.ends].reshape(len(topology.members), -1)
        is_bending = np.arange(elements.springs.shape[1]) > 0
        self.rigidity_of = (topology.group_of[:, None] + len(topology.groups) * is_bending).astype(np.int32)
        if not self.size:  # members that bend between held ends are solved on a `Mesh`
            return

        products = np.einsum("ms,msi,msj->msij", elements.springs, self._compatibility, self._compatibility)
        equations = self.member_equations[:, None]
        self.band = banded.Band(
            self.size, equations[..., None], equations[..., None, :], self.rigidity_of[..., None, None], products
        )
        self._check_stability()
        self.load_vectors = self._assemble_loads()
        self._factorise = wrap_block_kernel(lambda rigidities: self.band.factorise(rigidities, MIN_PIVOT))
        self.displacements = jax.jit(self._compute_displacements)

    def _find_hinged_rotations(self) -> np.ndarray:
        """The rotations of nodes at which every member is released. They have no stiffness and no meaning."""
        topology = self.topology
        engaged = np.zeros(topology.held.shape, bool)
        np.logical_or.at(engaged, topology.ends, self._compatibility.any(axis=1).reshape(*topology.ends.shape, -1))
        hinged = ~engaged & ~topology.held & np.array([name == "rz" for name in topology.directions])
        for node, _, _ in np.argwhere(hinged[..., None] & (self.cases.nodal != 0)):
            raise ValueError(
                f"Node {list(topology.nodes)[node]!r} has a moment on it, but every member there is released."
            )
        return hinged

    def _assemble_loads(self) -> np.ndarray:
        vectors = self.cases.assemble_nodal(self.equation, self.size)
        end_forces = self.elements.fixed_end @ self.cases.distributed
        np.add.at(vectors, self.member_equations, -self.elements.to_local.transpose(0, 2, 1) @ end_forces)
        return vectors[:-1]

    def _check_stability(self) -> None:
        """Inverse iteration for the movement that deforms the members least, judged on geometry alone."""
        from scipy.sparse import coo_array, eye_array
        from scipy.sparse.linalg import splu

        topology = self.topology
        units = np.array([1 / np.median(topology.lengths) if name == "rz" else 1 for name in topology.directions])
        rows = self._compatibility * np.tile(units, 2)
        rows = rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)
        springs = np.arange(rows[..., 0].size).reshape(*rows.shape[:2], 1)
        index = tuple(each.ravel() for each in np.broadcast_arrays(springs, self.member_equations[:, None]))
        matrix = coo_array((rows.ravel(), index), shape=(springs.size, self.size + 1)).tocsc()[:, :-1]
        solver = splu((matrix.T @ matrix + 1e-14 * eye_array(self.size)).tocsc())
        movement = np.random.default_rng(0).standard_normal(self.size)
        for _ in range(12):
            movement = solver.solve(movement)
            movement /= np.linalg.norm(movement)
        if np.linalg.norm(matrix @ movement) < _MIN_DEFORMATION:
            moves = abs(np.append(movement, 0)[self.equation][:, : topology.dimension])
            node, direction = np.unravel_index(moves.argmax(), moves.shape)
            moving = itertools.compress(topology.nodes, moves.max(1) > 1e-3 * moves.max())
            raise ValueError(
                f"The structure is a mechanism: node {list(topology.nodes)[node]!r} can move in {'xyz'[direction]} "
                f"without straining any member (all that move: {format_names(list(moving))}). Add a support or a "
                "member, or remove a release. If a spring is to hold it, add the support all the same: `springs=` "
                "replaces it."
            )

    def _apply_stiffness(self, rigidities: jax.Array, x: jax.Array) -> jax.Array:
        compatibility = self._compatibility.astype(x.dtype)
        ends = jnp.append(x, 0)[self.member_equations]
        forces = rigidities[self.rigidity_of] * self.elements.springs.astype(x.dtype)
        forces = forces * (compatibility * ends[:, None]).sum(-1)
        nodal = (compatibility * forces[..., None]).sum(1)
        return jnp.zeros(self.size + 1, x.dtype).at[self.member_equations].add(nodal)[:-1]

    def build_solver(self, rigidities: jax.Array) -> Any:
        """A function from forces to displacements, for one sample."""
        solve = build_banded_solver(self._factorise, self._apply_stiffness, rigidities)
        return lambda forces: append_zero(solve(forces))

    def _compute_displacements(self, rigidities: jax.Array, factors: jax.Array) -> jax.Array:
        return self.build_solver(rigidities)(combine_cases(self.load_vectors, factors))

    def __str__(self) -> str:
        topology = self.topology
        return (
            f"{len(topology.nodes)} nodes, {len(topology.members)} members, {self.size} equations; "
            f"groups: {format_names(topology.groups)}; load cases: {format_names(self.cases.names)}"
        )
