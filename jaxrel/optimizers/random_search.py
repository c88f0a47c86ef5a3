"""Uniform random search."""

import jax

from jaxrel.optimizers.members import Box
from jaxrel.optimizers.protocol import Optimizer


class RandomSearch(Optimizer):
    """Independent uniform points in the box: the baseline that any optimiser must beat.

    Attributes:
        population: The points in each round.
        iterations: The rounds of a run.

    Example:
        >>> import jaxrel as rel
        >>> result = rel.search(rel.examples.load("r-s"), rel.RandomSearch(iterations=20))
        >>> print(f"{result.beta:.2f}")
        1.41
    """

    population: int = 100
    iterations: int = 1000

    def init(self, key: jax.Array, low: jax.Array, high: jax.Array) -> Box:
        return Box.of(low, high)

    def ask(self, key: jax.Array, state: Box) -> tuple[jax.Array, Box]:
        return state.draw_points(key, self.population).T, state

    def tell(self, state: Box, points: jax.Array, fitness: jax.Array) -> Box:
        return state
