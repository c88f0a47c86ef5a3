"""The vibrating particles system, after Kaveh and Ilchi Ghazaan (2017).

The equations and default weights are recalled, not checked against the method's own papers.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.optimizers.members import (
    Box,
    convert_to_index,
    draw_uniforms,
    init_fitness,
    keep_better,
    sort_indices,
    take_best_member,
    take_members,
)
from jaxrel.optimizers.protocol import Optimizer


class State(NamedTuple):
    box: Box
    x: Array
    ranked: Array  # the particles' indices, from the least fitness to the greatest
    memory: Array
    memory_fitness: Array
    round: Array


class Vibrating(Optimizer):
    """What VPS and EVPS share: good and bad targets, the damping, and the repair of components outside the box."""

    population: int = 100
    iterations: int = 1000
    alpha: float = 0.05
    w1: float = 0.3
    w2: float = 0.3
    p: float = 0.7
    hmcr: float = 0.95
    par: float = 0.1
    bandwidth: float = 0.1

    def __post_init__(self) -> None:
        self._check_sizes(min_population=4)
        self._check_range("alpha w1 w2 p hmcr par", 0, 1)
        self._check_range("bandwidth", 0, 1e300)
        if not is_traced(self.w1, self.w2) and self.w1 + self.w2 > 1:
            raise ValueError(f"{type(self).__name__}: w1 + w2 must be at most 1; the rest is the bad particle's.")

    def init(self, key: Array, low: Array, high: Array) -> State:
        box, fitness = Box.of(low, high), init_fitness(self.population)
        x = box.draw_points(key, self.population)
        return State(box, x, jnp.arange(self.population, dtype=jnp.int32), x, fitness, jnp.array(0))

    def _move_particles(self, state: State, targets: "Targets", choices: list[Array], shares: list[Array]) -> Array:
        """The new positions, from two uniform numbers for each particle and three for each component."""
        raise NotImplementedError

    def ask(self, key: Array, state: State) -> tuple[Array, State]:
        for_particles, for_components = jax.random.split(key)
        good, bad, keep_bad, *choices = draw_uniforms(for_particles, 5, (self.population,))
        draws = draw_uniforms(for_components, 7, state.x.shape)
        ranked, half = state.ranked, self.population // 2
        targets = Targets(
            good=take_members(state.x, ranked[convert_to_index(good, half)]),
            bad=take_members(state.x, ranked[half + convert_to_index(bad, self.population - half)]),
            bad_weight=jnp.where(keep_bad < self.p, 1 - self.w1 - self.w2, 0),
            damping=(jnp.maximum(state.round, 1) / self.iterations) ** -self.alpha,
        )
        x = self._move_particles(state, targets, choices, draws[:3])
        improvised = state.box.improvise(state.memory, draws[3:], self.hmcr, self.par, self.bandwidth)
        x = jnp.where(state.box.excludes(x), improvised, x)
        return jnp.where(state.round > 0, x, state.x).T, state


class Targets(NamedTuple):
    good: Array  # for each particle, one from the better half
    bad: Array  # and one from the worse half
    bad_weight: Array
    damping: Array


class VPS(Vibrating):
    """The vibrating particles system.

    Each particle jumps past E, a weighted mean of the best point so far, a good particle and a bad one:

        x = E + D (v1 r1 + v2 r2 + v3 r3) (E - x),  D = (t / iterations)^-alpha

    r is uniform for each component, and t is the round. A component outside the box is improvised from the particles'
    best points, as in `HarmonySearch`. The equations are not checked against the method's own paper.

    Attributes:
        population: The number of particles; at least 4.
        iterations: The rounds of a run.
        alpha: The exponent of the damping D.
        w1: The weight of the best point.
        w2: The weight of the good particle.
        p: The probability that the weights v are (w1, w2, 1 - w1 - w2). Otherwise they are (w1, 1 - w1, 0).
        hmcr: For a component outside the box, as in `HarmonySearch`.
        par: Likewise.
        bandwidth: Likewise.

    References:
        Kaveh and Ilchi Ghazaan (2017), as used by Kaveh, Hoseini Vaez, Hosseini and Fathali (2021).

    Example:
        >>> import jaxrel as rel
        >>> result = rel.search(rel.examples.load("r-s"), rel.VPS(population=10, iterations=20))
        >>> print(f"{result.beta:.2f}")
        1.41
    """

    @classmethod
    def paper(cls) -> Self:
        """The sizes of Kaveh et al. (2021), with the method's usual weights. They give no penalty."""
        return cls(population=100, iterations=1000, alpha=0.05, w1=0.3, w2=0.3, p=0.7)

    def _move_particles(self, state: State, targets: Targets, choices: list[Array], shares: list[Array]) -> Array:
        weights: tuple[Any, ...] = self.w1, 1 - self.w1 - targets.bad_weight, targets.bad_weight
        best = take_best_member(state.memory, state.memory_fitness)
        centre = weights[0] * best + weights[1] * targets.good + weights[2] * targets.bad
        swing = sum(weight * share for weight, share in zip(weights, shares, strict=True))
        return centre + targets.damping * swing * (centre - state.x)

    def tell(self, state: State, points: Array, fitness: Array) -> State:
        memory = keep_better(state.memory, state.memory_fitness, points.T, fitness)
        return State(state.box, points.T, sort_indices(fitness), *memory, state.round + 1)
