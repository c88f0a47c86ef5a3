"""The user's Flax NNX module as two flat arrays and a hashable architecture, so that equal ones share compiled code."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a pytree of arrays is stored in one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def flatten(cls, tree: Any) -> tuple[np.ndarray, "Layout"]:
        leaves, structure = jax.tree.flatten(tree)
        vector = np.concatenate([np.empty(0), *(np.asarray(leaf, np.float64).ravel() for leaf in leaves)])
        return vector, cls(structure, tuple(map(np.shape, leaves)))

    def unflatten(self, vector: Any) -> Any:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        leaves = [vector[ends[index] : ends[index + 1]].reshape(shape) for index, shape in enumerate(self.shapes)]
        return jax.tree.unflatten(self.structure, leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _DiscreteState:
    """A module's integers and random keys. It is hashed by identity."""

    state: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserNetwork:
    weights: Any  # the module's `nnx.Param`s
    constants: Any  # its other floating arrays, which are not trained
    graph: Any = dataclasses.field(metadata={"static": True})
    layouts: tuple[Layout, Layout] = dataclasses.field(metadata={"static": True})  # of the two vectors
    discrete: tuple[_DiscreteState, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_module(cls, module: Any, input_count: int) -> "UserNetwork":
        """Copy `module` in evaluation mode, and check that it maps `input_count` inputs to one output."""
        from flax import nnx

        if not isinstance(module, nnx.Module):
            raise TypeError(f"network must be an instance of flax.nnx.Module, not {module!r}.")
        module = nnx.clone(module)
        module.eval()
        parts: Any = nnx.split(module, nnx.Param, _is_floating, ...)
        graph, parameters, floating, discrete = parts
        (weights, weight_layout), (constants, constant_layout) = Layout.flatten(parameters), Layout.flatten(floating)
        if not weights.size:
            raise ValueError("network has no nnx.Param to train.")
        others = (_DiscreteState(discrete),) if discrete else ()
        network = cls(weights, constants, graph, (weight_layout, constant_layout), others)
        expected = f"network must map an array of shape (rows, {input_count}) to one of shape (rows, 1) or (rows,)"
        try:
            shape = jax.eval_shape(lambda z: network.build_module()(z), jnp.zeros((2, input_count))).shape
        except (TypeError, ValueError) as error:
            raise ValueError(f"{expected}, but it raised: {error}") from error
        if shape not in ((2,), (2, 1)):
            raise ValueError(f"{expected}, but gave {shape} for 2 rows.")
        return network

    @property
    def shapes(self) -> Sequence[Sequence[int]]:
        return [list(shape) for layout in self.layouts for shape in layout.shapes]

    def build_module(self) -> Any:
        from flax import nnx

        vectors = jnp.asarray(self.weights), jnp.asarray(self.constants)
        states = [layout.unflatten(vector) for layout, vector in zip(self.layouts, vectors, strict=True)]
        return nnx.merge(self.graph, *states, *(each.state for each in self.discrete), copy=True)

    def apply(self, z: jax.Array) -> jax.Array:
        """Return the output for one point, with shape (1,)."""
        with jax.default_matmul_precision("highest"):  # a GPU would otherwise drop float32 to ten bits
            return self.build_module()(z[None]).reshape(1).astype(z.dtype)


def _is_floating(path: Any, variable: Any) -> bool:
    return all(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in jax.tree.leaves(variable))
