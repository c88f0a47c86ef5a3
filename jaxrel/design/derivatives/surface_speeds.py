"""How fast the failure surface moves along its normal, in standard normal space, with each moment and parameter.

Where g passes through 0 the speed is (dg / d theta) / |grad g|. Where it jumps past 0, the surface is the boundary of
a condition in g or in an input, and the level of that condition stands in for g.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.design.derivatives.result import Key
from jaxrel.design_point.form.envelope import compute_value_and_gradient, linearise_problem, split_leaves
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.tracing import conditions
from jaxrel.inputs import moments
from jaxrel.model.problem import Problem

_MAX_ROOT_DISTANCE = 30  # of the tangent, in widths of the bracket: more admits steeper roots, and small jumps


def _wrap_model(model: Any) -> Problem:
    return Problem.tree_unflatten(None, (model,))


def _find_varied_leaves(model: Any) -> tuple[int, ...]:
    """Return the indices of the leaves that a moment or a parameter moves. Nataf's matrix is treated apart."""
    moving = set(map(id, [*moments.get_moment_leaves(model.joint), *model.parameters.values()]))
    moving.discard(id(model.joint.cholesky))
    return tuple(i for i, leaf in enumerate(jax.tree.leaves(model)) if id(leaf) in moving)


def _compute_gradient(model: Any, u: jax.Array) -> jax.Array:
    return compute_value_and_gradient(_wrap_model(model), u, _find_varied_leaves(model))[1]


def _linearise_g(model: Any, u: jax.Array) -> jax.Array:
    return jnp.hstack(linearise_problem(_wrap_model(model), u, _find_varied_leaves(model)))


def _linearise_condition(model: Any, ends: jax.Array) -> jax.Array:
    """Use the first condition that flips between the two ends, since later ones may only follow from it."""
    safe, failed = jnp.split(ends, 2)
    beyond = conditions.read_conditions(model.g, failed).outcomes

    def compute_level(moved: Any, u: jax.Array) -> jax.Array:
        reading = conditions.read_conditions(moved.g, u)
        flips = reading.outcomes != beyond
        levels = reading.levels - jnp.round(reading.levels) * reading.has_stairs
        return jnp.sum(jnp.where(flips & (jnp.cumsum(flips) == 1), levels, 0))

    return jnp.hstack(linearise_problem(_wrap_model(model), safe, _find_varied_leaves(model), compute_level))


class Speeds:
    """Gives a row of speeds for each point of the surface. `columns` says where each moment and parameter is in it."""

    def __init__(self, problem: Problem, counter: Evaluator) -> None:
        self._counter = counter  # which is charged with the calls
        self._model = dataclasses.replace(problem.model, joint=moments.broadcast_parameters(problem.model.joint))
        self._evaluator, self._leaf_indices = Evaluator(self._model), _find_varied_leaves(self._model)
        sizes = [np.size(leaf) for leaf in jax.tree.leaves(self._model)]
        self._width = sum(sizes[i] for i in self._leaf_indices)
        indices = self._fill_leaves(np.arange(self._width))
        self._indices = {name: self._select_index_leaves(each) for name, each in indices.joint.marginals.items()}
        self._parameters = indices.parameters
        self._chain = [
            self._differentiate_moments(rank) for rank in range(max(map(len, self._indices.values()), default=0))
        ]
        shapes = {(kind, name): np.shape(self._chain[0][name][0]) for kind in ("mean", "std") for name in self._indices}
        shapes |= {("parameter", name): np.shape(value) for name, value in self._model.parameters.items()}
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()], dtype=int)
        self.count = int(ends[-1]) if shapes else 0
        pieces = zip(shapes.items(), np.split(np.arange(self.count), ends[:-1]), strict=False)
        self.columns: dict[Key, np.ndarray] = {key: piece.reshape(shape) for (key, shape), piece in pieces}

    def _fill_leaves(self, numbers: np.ndarray) -> Any:
        """Return a model with these numbers in the varied leaves, and a float 0 in the others."""
        leaves, structure = jax.tree.flatten(self._model)
        new = dict(
            zip(self._leaf_indices, split_leaves(numbers, _wrap_model(self._model), self._leaf_indices), strict=True)
        )
        return jax.tree.unflatten(structure, [new.get(i, np.zeros(())) for i in range(len(leaves))])

    @staticmethod
    def _select_index_leaves(indices: Any) -> list[np.ndarray]:
        return [leaf for leaf in jax.tree.leaves(indices) if leaf.dtype.kind == "i"]

    def _differentiate_moments(
        self, rank: int | None, in_normal: np.ndarray | None = None
    ) -> dict[str, tuple[Any, Any]]:
        """Differentiate, in the moments, each marginal's stored number of this rank, or a correlation."""
        slopes, joint = np.zeros(self._width), self._model.joint
        for indices in self._indices.values():
            if rank is not None and rank < len(indices):
                slopes[indices[rank]] = 1
        if in_normal is None and joint.pearson is not None:
            in_normal = np.zeros_like(joint.pearson)
        return moments.compute_moment_derivatives(joint, self._fill_leaves(slopes).joint, in_normal)

    def compute_speeds(self, safe: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the unit normals that point to safety, and the speeds against them; both NaN where no tangent fits."""
        dimension, across = safe.shape[1], safe - failed
        found = np.full((len(safe), 1 + dimension + self._width), np.nan)
        width = np.linalg.norm(across, axis=1)
        attempts = (_linearise_g, safe), (_linearise_g, failed), (_linearise_condition, np.hstack([safe, failed]))
        for tangent, rows in attempts:
            if len(pending := np.flatnonzero(np.isnan(found[:, 0]))):
                tried = self._evaluator.map_rows(tangent, rows[pending])
                self._counter.add_calls(len(pending))
                side = np.sign(np.sum(tried[:, 1 : 1 + dimension] * across[pending], axis=1))
                fits = (abs(tried[:, 0]) <= _MAX_ROOT_DISTANCE * width[pending]) & (side != 0)
                found[pending[fits]] = side[fits, None] * tried[fits]
        return found[:, 1 : 1 + dimension], self._convert_gradients(safe, found[:, 1:])

    def compute_g_slopes(self, u: np.ndarray) -> np.ndarray:
        """Return dg / d theta at any points."""
        return self._convert_gradients(u, self._evaluator.map_rows(_compute_gradient, u))

    def _convert_gradients(self, u: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        in_u, in_leaves = np.split(gradients, [u.shape[1]], axis=1)
        with np.errstate(invalid="ignore"):
            return self._apply_chain_rule(in_leaves) + self._compute_nataf_term(u, in_u)

    def _apply_chain_rule(self, slopes: np.ndarray) -> np.ndarray:
        speeds = np.empty((len(slopes), self.count))
        for (kind, name), at in self.columns.items():
            if kind == "parameter":
                speeds[:, at] = slopes[:, self._parameters[name]]
            else:
                terms = zip(self._indices[name], self._chain, strict=False)
                speeds[:, at] = sum(slopes[:, indices] * chain[name][kind == "std"] for indices, chain in terms)
        return speeds

    @functools.cached_property
    def _nataf(self) -> tuple[np.ndarray, np.ndarray]:
        """For each column, the coordinate i that it belongs to, and the derivative of row i of the correlation."""
        joint = self._model.joint
        owners, rows = np.zeros(self.count, int), np.zeros((self.count, len(joint.pearson)))
        is_linked = (joint.pearson != 0) & (abs(joint.pearson) < 1)
        for j in np.flatnonzero(is_linked.any(axis=0)):
            chosen = np.zeros(is_linked.shape)
            chosen[j], chosen[:, j] = is_linked[j] / 2, is_linked[j] / 2
            for name, pair in self._differentiate_moments(None, chosen).items():
                if name not in joint.fields and is_linked[j, at := joint.layout.coordinates[name]].any():
                    for kind, value in zip(("mean", "std"), pair, strict=True):
                        owners[self.columns[kind, name]] = at
                        rows[self.columns[kind, name], j] = np.where(is_linked[j, at], value, 0)
        return owners, rows

    def _compute_nataf_term(self, u: np.ndarray, normals: np.ndarray) -> np.ndarray | float:
        """With Pearson's correlation held, that of the scores, C = L L', moves. Then dL = dC L'^-1 / 2 will do."""
        if self._model.joint.pearson is None:
            return 0.0
        (owners, rows), inverse = self._nataf, np.linalg.pinv(self._model.joint.cholesky)
        a, y = (each[:, : len(inverse)] @ inverse for each in (normals, u))  # the fields' terms come last
        return (a[:, owners] * (y @ rows.T) + y[:, owners] * (a @ rows.T)) / 2
