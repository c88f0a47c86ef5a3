"""The artificial bee colony, in its standard form."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.hardware.platform import on_cpu
from jaxrel.optimizers.members import Box, convert_to_index, draw_uniforms, find_argmin, init_fitness, take_members
from jaxrel.optimizers.protocol import Optimizer


class State(NamedTuple):
    box: Box
    sources: jax.Array
    fitness: jax.Array
    trials: jax.Array  # at each source, since it last improved
    visited: jax.Array  # the source of each bee in the round being evaluated
    scouting: jax.Array  # which of those bees start a new source
    round: jax.Array


class ABC(Optimizer):
    """The artificial bee colony.

    A bee moves one random component j of source i to x_ij + phi (x_ij - x_kj), with phi uniform in [-1, 1] and k
    another source. The move is kept if it is no worse. An iteration is two rounds: an employed bee at every source,
    then as many onlookers at sources drawn in proportion to 1 / (1 + fitness).

    Attributes:
        population: The number of food sources.
        iterations: The length of a run.
        limit: Past this many failed trials, the employed bee of the source that has failed most becomes a scout, and
            takes a uniform point. The default is sources times dimension.

    References:
        Zhao, Zhu and Ru (2018).

    Example:
        >>> import jaxrel as rel
        >>> result = rel.search(rel.examples.load("r-s"), rel.ABC(population=10, iterations=20))
        >>> print(f"{result.beta:.2f}")
        1.41
    """

    population: int = 50
    iterations: int = 1000
    limit: int | None = None

    def __post_init__(self) -> None:
        self._check_sizes(min_population=2)
        if self.limit is not None:
            self._check_count("limit", 1)

    @classmethod
    def paper(cls) -> Self:
        """The settings of Zhao, Zhu and Ru (2018). They do not give their fixed penalty coefficient."""
        return cls(population=50, iterations=1000)

    @property
    def rounds(self) -> int:
        """Two for each iteration: the employed bees, and the onlookers."""
        return 2 * self.iterations

    def init(self, key: jax.Array, low: jax.Array, high: jax.Array) -> State:
        box, size = Box.of(low, high), self.population
        zeros = jnp.zeros(size, jnp.int32)
        return State(box, box.draw_points(key, size), init_fitness(size), zeros, zeros, zeros > 0, jnp.array(0))

    def ask(self, key: jax.Array, state: State) -> tuple[jax.Array, State]:
        (dimension, size), own = state.sources.shape, jnp.arange(self.population, dtype=jnp.int32)
        wheel, component, partner, phi, scouted = draw_uniforms(key, 5, (max(size, dimension),))
        employed = state.round % 2 == 0
        quality = jnp.where(state.fitness >= 0, 1 / (1 + state.fitness), 1 - state.fitness) + 1e-30
        edges = jnp.cumsum(quality)
        drawn = (wheel[:size] * edges[-1] >= edges[:-1, None]).sum(axis=0, dtype=jnp.int32)
        visited = jnp.where(employed, own, drawn)

        x = take_members(state.sources, visited)
        other = take_members(state.sources, (visited + 1 + convert_to_index(partner[:size], size - 1)) % size)
        moved = jnp.arange(dimension)[:, None] == convert_to_index(component[:size], dimension)
        x = state.box.clip(x + jnp.where(moved & (state.round > 0), (2 * phi[:size] - 1) * (x - other), 0))

        exhausted = state.trials > (self.limit or size * dimension)
        scouting = employed & exhausted & (own == find_argmin(-state.trials))
        x = jnp.where(scouting, state.box.at(scouted[:dimension, None]), x)
        return x.T, state._replace(visited=visited, scouting=scouting)

    def tell(self, state: State, points: jax.Array, fitness: jax.Array) -> State:
        offered, bee, visits = _reduce_visits(state.visited, fitness)
        taken = ((bee >= 0) & (offered <= state.fitness)) | state.scouting
        return state._replace(
            sources=jnp.where(taken, take_members(points.T, jnp.maximum(bee, 0)), state.sources),
            fitness=jnp.where(taken, offered, state.fitness),
            trials=jnp.where((offered < state.fitness) | state.scouting, 0, state.trials + visits),
            round=state.round + 1,
        )


def _reduce_visits(visited: jax.Array, fitness: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each source: the best fitness offered, the last bee to offer it or else -1, and the number of visits."""
    size, own = len(visited), jnp.arange(len(visited), dtype=jnp.int32)
    if on_cpu():
        offered = init_fitness(size).at[visited].min(fitness)
        is_best = fitness <= offered[visited]
        bee = jnp.full(size, -1, jnp.int32).at[visited].max(jnp.where(is_best, own, -1))
        return offered, bee, jnp.zeros(size, jnp.int32).at[visited].add(1)

    # One launch, where each scatter takes two.
    def merge(one: Any, other: Any) -> Any:
        is_better = (one[0] < other[0]) | ((one[0] == other[0]) & (one[1] > other[1]))
        return lax.min(one[0], other[0]), lax.select(is_better, one[1], other[1]), one[2] + other[2]

    there = visited == own[:, None]
    offers = jnp.where(there, fitness, jnp.inf), jnp.where(there, own, -1), there.astype(jnp.int32)
    return lax.reduce(offers, (np.array(np.inf, fitness.dtype), np.int32(-1), np.int32(0)), merge, (1,))
