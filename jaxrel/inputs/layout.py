"""Where each variable sits in standard normal space, and the maps between the two spaces."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.tracing.named_function import NamedFunction
from jaxrel.inputs.distributions import Distribution


@dataclasses.dataclass(frozen=True)
class Layout:
    """The part of a joint distribution that is not numbers.

    A field has as many coordinates of u as it has terms, which is not the number of its values. They come after those
    of all other variables, so that a correlation matrix covers the first coordinates and no field.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]  # of the values that g gets
    # Scalars of one family share a group and are mapped as one array, so that a long list of variables
    # compiles as fast as a short one.
    groups: tuple[tuple[str, ...], ...]
    conditionals: tuple[str, ...]
    terms: tuple[tuple[str, int], ...] = ()  # of each field

    @classmethod
    def of(cls, variables: Mapping[str, Distribution | NamedFunction], fields: Mapping[str, Any]) -> "Layout":
        """For a field, `variables` holds its distribution."""
        families: dict[Any, list[str]] = {}
        conditionals = {name: each for name, each in variables.items() if isinstance(each, NamedFunction)}
        for name, variable in variables.items():
            if name not in conditionals:
                leaves, family = jax.tree.flatten(variable)
                is_scalar = name not in fields and all(np.ndim(leaf) == 0 for leaf in leaves)
                families.setdefault(family if is_scalar else name, []).append(name)
        groups = [*map(tuple, families.values()), *((name,) for name in conditionals)]
        shapes = tuple(fields[name].shape if name in fields else get_shape(each) for name, each in variables.items())
        terms = tuple((name, each.terms) for name, each in fields.items())
        return cls(tuple(variables), shapes, tuple(groups), tuple(conditionals), terms)

    @functools.cached_property
    def without_fields(self) -> "Layout":
        """The variables that can be correlated. Their coordinates are the same here."""
        fields = dict(self.terms)
        shapes = {name: shape for name, shape in self.shape_by_name.items() if name not in fields}
        groups = tuple(group for group in self.groups if group[0] in shapes)
        conditionals = tuple(name for name in self.conditionals if name in shapes)
        return Layout(tuple(shapes), tuple(shapes.values()), groups, conditionals) if fields else self

    @property
    def shape_by_name(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(self.names, self.shapes, strict=True))

    @functools.cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Each variable's indices into u, in the variable's own shape or with one for each term. In the order of u."""
        return _number_elements(self.without_fields.shape_by_name | {name: (count,) for name, count in self.terms})

    @functools.cached_property
    def value_indices(self) -> dict[str, np.ndarray]:
        """Each variable's indices among all the values laid end to end. Without fields these are its coordinates."""
        return _number_elements(self.shape_by_name)

    @functools.cached_property
    def draw_order(self) -> np.ndarray:
        """The coordinates, group after group."""
        return np.concatenate([self.coordinates[name].ravel() for group in self.groups for name in group])

    @functools.cached_property
    def group_shapes(self) -> list[tuple[int, ...]]:
        """Of each group's coordinates."""
        return [self.coordinates[group[0]].shape if len(group) == 1 else (len(group),) for group in self.groups]

    @functools.cached_property
    def labels(self) -> list[str]:
        """A name for each coordinate: `R`, `q[3]`, or for a field `E term 3`."""
        return self.without_fields.value_labels + [f"{name} term {k}" for name, n in self.terms for k in range(n)]

    @functools.cached_property
    def value_labels(self) -> list[str]:
        """A name for each value: `R`, or `q[3]`."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def split_by_name(self, vector: np.ndarray) -> dict[str, Any]:
        """The parts of a vector that is laid out as u is."""
        parts = ((name, self.coordinates[name]) for name in self.names)
        return {name: vector[at] if at.ndim else float(vector[at]) for name, at in parts}

    def in_draw_order(self, vector: jax.Array) -> jax.Array:
        return pick(vector, self.draw_order)

    def split(self, groups: Sequence[Any]) -> dict[str, Any]:
        """The variables by name, from an array for each group. Leading axes may number points."""
        values = {}
        for names, group in zip(self.groups, groups, strict=False):
            if len(names) == 1:
                values[names[0]] = group
            else:
                each = jnp.unstack(group, axis=-1) if is_traced(group) else np.moveaxis(group, -1, 0)
                values.update(zip(names, each, strict=True))
        return {name: values[name] for name in self.names if name in values}


def _number_elements(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int)
    pairs = zip(shapes.items(), ends, strict=True)
    return {name: np.arange(end - math.prod(shape), end).reshape(shape) for (name, shape), end in pairs}


def pick(vector: jax.Array, at: Any) -> jax.Array:
    """`vector[at]`, as slices if a few will do: a gather slows the whole loop that it is fused into."""
    at = np.asarray(at, np.int32)
    runs = np.split(at, np.flatnonzero(np.diff(at) != 1) + 1)
    if len(runs) == 1 and len(at) == len(vector):
        return vector
    return vector[at] if len(runs) > 16 else jnp.concatenate([vector[run[0] : run[-1] + 1] for run in runs])


def get_shape(variable: Distribution | NamedFunction) -> tuple[int, ...]:
    return (variable.program.result if isinstance(variable, NamedFunction) else variable)._shape
