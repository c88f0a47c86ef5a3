"""The enhanced vibrating particles system, after Kaveh, Hoseini Vaez and Hosseini (2018).

The equations and default weights are recalled, not checked against the method's own papers.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrel.optimizers.members import convert_to_index, find_argmin, sort_indices, take_members
from jaxrel.optimizers.vps import State, Targets, Vibrating


class EVPS(Vibrating):
    """The enhanced vibrating particles system.

    Each particle picks one target Z, and lands uniformly within D |Z - x| of it in every component. Z is a random row
    of the memory, a good particle or a bad one, with the weights of `VPS` as probabilities. D and the other settings
    are as in `VPS`. The equations are not checked against the method's own paper.

    Attributes:
        p: The probability that a bad particle may be the target.
        memory: The rows of the memory. Each round's best point replaces the worst row, if it is better.

    References:
        Kaveh, Hoseini Vaez and Hosseini (2018), as used by the same authors and Fathali (2021).

    Example:
        >>> import jaxrel as rel
        >>> result = rel.search(rel.examples.load("r-s"), rel.EVPS(population=10, iterations=20))
        >>> print(f"{result.beta:.2f}")
        1.41
    """

    p: float = 0.2
    memory: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_count("memory", 1, self.population)

    @classmethod
    def paper(cls) -> Self:
        """The sizes of Kaveh et al. (2021), with the method's usual weights. They give no penalty."""
        return cls(population=100, iterations=1000, alpha=0.05, w1=0.3, w2=0.3, p=0.2, memory=4)

    def init(self, key: Array, low: Array, high: Array) -> State:
        state = super().init(key, low, high)
        return state._replace(memory=state.x[:, : self.memory], memory_fitness=state.memory_fitness[: self.memory])

    def _move_particles(self, state: State, targets: Targets, choices: list[Array], shares: list[Array]) -> Array:
        row, kind = choices
        particle = jnp.where(kind < 1 - targets.bad_weight, targets.good, targets.bad)
        target = jnp.where(kind < self.w1, take_members(state.memory, convert_to_index(row, self.memory)), particle)
        return target + targets.damping * (2 * shares[0] - 1) * (target - state.x)

    def tell(self, state: State, points: Array, fitness: Array) -> State:
        ranked = sort_indices(fitness)
        best = ranked[: self.memory]
        is_worst = jnp.arange(self.memory) == find_argmin(-state.memory_fitness)
        first = state.round == 0
        replaced = first | (is_worst & (fitness[best[0]] < state.memory_fitness))
        entering = jnp.where(first, best, best[0])
        memory = jnp.where(replaced, take_members(points.T, entering), state.memory)
        memory_fitness = jnp.where(replaced, fitness[entering], state.memory_fitness)
        return State(state.box, points.T, ranked, memory, memory_fitness, state.round + 1)
