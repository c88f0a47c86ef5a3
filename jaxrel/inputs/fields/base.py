"""What `Field` and `Process` share."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.engine.kernels.threefry import derive_row_keys, draw_reference_normals
from jaxrel.engine.options import check_integer
from jaxrel.engine.tracing.cost import Cost
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.fields.expansions import Expansion, take
from jaxrel.inputs.fields.points import get_value_shape
from jaxrel.results.extensions import load_extension

_LEAVES = ("distribution", "expansion", "order", "at", "variance_kept", "neighbour_correlation")
_MAX_NUMBERS = 10**8  # in one sample: 800 MB
_OPERATIONS_PER_POINT = 30  # for its quantile
_SCORE_TOLERANCE = 1e-2  # in normal scores: values that the terms miss by more cannot occur


class RandomFunction:
    """A variable that g receives as an array over `at`. Immutable, and a pytree whose leaves are its numbers.

    Attributes:
        distribution: Of the value at each point.
        at: The positions or times, with shape (n,); or the points, with their coordinates on the last axis.
        variance_kept: The share of the normal scores' variance that the terms hold, averaged over the points.
        neighbour_correlation: Of the normal scores of the two neighbours that lie farthest apart. Near 1, the points
            are close enough to show the peaks between them.
    """

    distribution: Any
    at: np.ndarray
    variance_kept: float
    neighbour_correlation: float
    expansion: Expansion
    order: np.ndarray | None  # each point's index in the expansion's output, if not its own
    # No part of the pytree, so that they never cause a compilation:
    settings: str = ""  # the keywords that were given, as text
    definition: tuple[tuple[str, np.ndarray], ...] = ()  # for the report: the user's kernel or spectrum, tabulated
    warnings: tuple[str, ...] = ()  # what results must say, each after the variable's name

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda self: ([getattr(self, name) for name in _LEAVES], None),
            lambda _, leaves: cls.from_parts(**dict(zip(_LEAVES, leaves, strict=True))),
        )

    @classmethod
    def from_parts(cls, **parts: Any) -> Self:
        """From its attributes, which are not checked."""
        self = object.__new__(cls)
        vars(self).update(parts)
        return self

    def with_distribution(self, distribution: Any) -> Self:
        return self.from_parts(**vars(self) | {"distribution": distribution})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed: build a new one, and use problem.replace().")

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the array that g receives."""
        return get_value_shape(self.at)

    @property
    def terms(self) -> int:
        """How many coordinates of u it takes."""
        return self.expansion.terms

    @property
    def mean(self) -> Any:
        """The distribution's mean at each point."""
        return get_namespace(self.distribution).broadcast_to(self.distribution.mean, self.shape)

    @property
    def std(self) -> Any:
        """The distribution's standard deviation at each point, before any terms are left out."""
        return get_namespace(self.distribution).broadcast_to(self.distribution.std, self.shape)

    @property
    def cost(self) -> Cost:
        points, products = math.prod(self.shape), self.expansion.operations
        return Cost(points * _OPERATIONS_PER_POINT + products, max(points, self.expansion.width), in_library=products)

    def scores(self, u: Any) -> Any:
        """The normal scores at the points, from one sample's terms."""
        flat = self.expansion(u)
        return (flat if self.order is None else take(flat, self.order)).reshape(self.shape)

    def solve_terms(self, name: str, scores: jax.Array) -> jax.Array:
        """The inverse of `scores`; NaN for values that the terms cannot give."""
        flat, nodes = scores.ravel(), scores.size if self.order is None else self.expansion.width
        if self.order is not None:
            flat = jnp.zeros(nodes, flat.dtype).at[self.order].set(flat)
        if nodes > scores.size or (u := self.expansion.inverse(flat)) is None:
            raise ValueError(
                f"Many points u give the same values of {name!r}, so to_standard has no answer. Keep the u that the "
                "values came from, such as a design point's."
            )
        return jnp.where(abs(self.scores(u) - scores).max() <= _SCORE_TOLERANCE, u, jnp.nan)

    def check_fit(self, shape: tuple[int, ...]) -> None:
        """The distribution's parameters have this shape."""
        sizes = zip(shape[::-1], self.shape[::-1], strict=False)
        if len(shape) > len(self.shape) or any(own not in (1, points) for own, points in sizes):
            raise ValueError(
                f"The distribution's parameters have shape {shape}, but the field has shape {self.shape}. Give single "
                "numbers, or one for each point of at."
            )

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """n random arrays over `at`, along the first axis."""
        if not isinstance(self.distribution, Distribution):
            raise ValueError("This field depends on other variables. Draw them all with problem.sample(n).")
        n, keys = check_integer("n", n, 1, _MAX_NUMBERS // math.prod(self.shape)), derive_row_keys(seed, self.terms)
        pieces = np.array_split(np.arange(n), -(-n * self.terms // 2**20))
        scores = [self.scores(u) for piece in pieces for u in draw_reference_normals(keys, piece)]
        return self.distribution.to_physical(np.array(scores))

    def plot(self, **options: Any) -> Any:
        """Draw samples over `at` and return the axes. The options are those of `jaxrel.plot.field`."""
        return load_extension("draw_default_plot")(self, **options)

    def _describe(self, *first: str) -> str:
        at = f"at {' x '.join(f'{size:,}' for size in self.shape)} points"
        return f"{type(self).__name__}({', '.join(filter(None, [*first, at, self.settings, f'terms={self.terms}']))})"
