"""Particle swarm optimisation, as in Elegbede (2005)."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.kernels.blocked import reduce_rows
from jaxrel.optimizers.members import (
    Box,
    draw_uniforms,
    init_fitness,
    keep_better,
    materialise_on_cpu,
    take_best_member,
)
from jaxrel.optimizers.protocol import Optimizer


class State(NamedTuple):
    box: Box
    x: jax.Array
    velocity: jax.Array
    best: jax.Array  # each particle's own
    best_fitness: jax.Array
    started: jax.Array


class PSO(Optimizer):
    """Particle swarm optimisation.

        v = inertia v + cognitive r1 (own best - x) + social r2 (leader - x)
        x = x + v

    r1 and r2 are uniform, for each component.

    Attributes:
        population: The number of particles.
        iterations: The rounds of a run.
        inertia: Higher explores more, and settles later.
        cognitive: The pull to a particle's own best point.
        social: The pull to its leader.
        max_velocity: No component of v exceeds it.
        topology: With "ring" the leader is the best among the particle and its two neighbours. With "global" it is the
            swarm's best point.
        boundary: A particle that leaves the box stops at the wall ("stop"), or returns to the "centre".

    References:
        Elegbede (2005), Structural Safety 27, 171-186.

    Example:
        >>> import jaxrel as rel
        >>> result = rel.search(rel.examples.load("r-s"), rel.PSO(population=10, iterations=20))
        >>> print(f"{result.beta:.2f}")
        1.41
    """

    population: int = 70
    iterations: int = 990
    inertia: float = 0.75
    cognitive: float = 1.5
    social: float = 1.2
    max_velocity: float = float("inf")
    topology: str = "ring"
    boundary: str = "stop"

    def __post_init__(self) -> None:
        self._check_sizes(min_population=2)
        self._check_range("inertia cognitive social", 0, 100)
        self._check_range("max_velocity", 1e-300)
        self._check_choice("topology", ("global", "ring"))
        self._check_choice("boundary", ("centre", "stop"))

    @classmethod
    def paper(cls, topology: str = "global") -> Self:
        """Elegbede's settings. His penalty is `penalty="absolute"`."""
        settings = cls(population=70, iterations=990, inertia=0.75, cognitive=1.5, social=1.2, boundary="centre")
        return settings.replace(topology=topology, max_velocity=6.0 if topology == "ring" else float("inf"))

    def init(self, key: jax.Array, low: jax.Array, high: jax.Array) -> State:
        box = Box.of(low, high)
        x = box.draw_points(key, self.population)
        return State(box, x, jnp.zeros_like(x), x, init_fitness(self.population), jnp.array(False))

    def ask(self, key: jax.Array, state: State) -> tuple[jax.Array, State]:
        r1, r2 = draw_uniforms(key, 2, state.x.shape)
        pull = self.cognitive * r1 * (state.best - state.x) + self.social * r2 * (self._select_leaders(state) - state.x)
        velocity = jnp.clip(self.inertia * state.velocity + pull, -self.max_velocity, self.max_velocity)
        velocity = materialise_on_cpu(jnp.where(state.started, velocity, 0))
        x = state.x + velocity
        if self.boundary == "centre":
            x = jnp.where(reduce_rows(jnp.logical_or, state.box.excludes(x)), state.box.at(0.5), x)
        else:
            x, velocity = state.box.clip(x), jnp.where(state.box.excludes(x), 0, velocity)
        return x.T, state._replace(velocity=velocity)

    def tell(self, state: State, points: jax.Array, fitness: jax.Array) -> State:
        best, best_fitness = keep_better(state.best, state.best_fitness, points.T, fitness)
        return state._replace(x=points.T, best=best, best_fitness=best_fitness, started=jnp.array(True))

    def _select_leaders(self, state: State) -> jax.Array:
        if self.topology == "global":
            return take_best_member(state.best, state.best_fitness)
        own, left, right = (jnp.roll(state.best_fitness, shift) for shift in (0, 1, -1))
        # As one array, for an accelerator takes a launch for each that it stores.
        shifts = jnp.where(right < jnp.minimum(left, own), np.int8(-1), (left < own).astype(jnp.int8))
        leaders = state.best
        for shift in (1, -1):
            leaders = jnp.where(shifts == shift, jnp.roll(state.best, shift, axis=1), leaders)
        return leaders
