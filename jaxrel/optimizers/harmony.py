"""Harmony search, and its improved form (Mahdavi et al., 2007) as used by Kazemi Elaki et al. (2016)."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrel.optimizers.members import Box, draw_uniforms, find_argmin, init_fitness, take_members
from jaxrel.optimizers.protocol import Optimizer


class State(NamedTuple):
    box: Box
    memory: jax.Array
    fitness: jax.Array
    round: jax.Array
    window_start: jax.Array  # the memory's sorted fitness when the current window began
    stalled: jax.Array


class _Harmony(Optimizer):
    population: int = 8
    iterations: int = 30_000
    batch: int = 1
    hmcr: float = 0.95
    window: int | None = None

    def __post_init__(self) -> None:
        self._check_sizes(min_population=1)
        self._check_count("batch", 1, 10**5)
        self._check_range("hmcr", 0, 1)
        if self.window is not None:
            self._check_count("window", 1)

    @property
    def rounds(self) -> int:
        """The iterations, and the rounds that fill the memory."""
        return self._filling_rounds + self.iterations

    @property
    def _filling_rounds(self) -> int:
        return -(-self.population // self.batch)

    def _get_pitch_settings(self, progress: jax.Array) -> tuple[Any, Any]:
        """The pitch-adjusting rate and the bandwidth."""
        raise NotImplementedError

    def init(self, key: jax.Array, low: jax.Array, high: jax.Array) -> State:
        box, fitness = Box.of(low, high), init_fitness(self.population)
        return State(box, box.draw_points(key, self.population), fitness, jnp.array(0), fitness, jnp.array(False))

    def ask(self, key: jax.Array, state: State) -> tuple[jax.Array, State]:
        draws = draw_uniforms(key, 4, (len(state.memory), self.batch))
        improvisation = state.round - self._filling_rounds + 1
        hmcr = jnp.where(improvisation > 0, self.hmcr, 0)  # the memory is filled first
        par, bandwidth = self._get_pitch_settings(improvisation / self.iterations)
        return state.box.improvise(state.memory, draws, hmcr, par, bandwidth).T, state

    def tell(self, state: State, points: jax.Array, fitness: jax.Array) -> State:
        if self.batch == 1:
            replaced = (jnp.arange(self.population) == find_argmin(-state.fitness)) & (fitness < state.fitness)
            memory, fitness = jnp.where(replaced, points.T, state.memory), jnp.where(replaced, fitness, state.fitness)
        else:
            fitness = jnp.concatenate([state.fitness, fitness])
            kept = jnp.argsort(fitness)[: self.population]
            memory, fitness = take_members(jnp.concatenate([state.memory, points.T], axis=1), kept), fitness[kept]
        state = state._replace(memory=memory, fitness=fitness, round=state.round + 1)
        return state if self.window is None else self._check_stall(state, self.window)

    def _check_stall(self, state: State, window: int) -> State:
        now, before = jnp.sort(state.fitness), state.window_start
        # The paper's fitness is beta squared, so its 5 % in beta is judged on the root.
        slow = jnp.sqrt(now).mean() > 0.95 * jnp.sqrt(before).mean()
        unchanged = jnp.all(now[:3] == before[:3]) & jnp.isfinite(now[0])
        due = state.round % window == 0
        return state._replace(window_start=jnp.where(due, now, before), stalled=due & (slow | unchanged))

    def finished(self, state: State) -> Any:
        return self.window is not None and state.stalled


class HarmonySearch(_Harmony):
    """Harmony search.

    Each component of a new point is, with probability `hmcr`, that of a random member of the memory, and then with
    probability `par` moved by up to `bandwidth`; otherwise it is uniform in the box. A new point replaces the worst
    member if it is better.

    Attributes:
        population: The size of the harmony memory.
        iterations: The rounds of a run, after the memory is filled.
        batch: The points improvised in each round.
        hmcr: The harmony memory considering rate.
        window: If given, a run stops when over this many rounds the memory's mean has improved by under 5 %, or its
            three best have not changed.
        par: The pitch-adjusting rate.
        bandwidth: The largest adjustment.

    Example:
        >>> import jaxrel as rel
        >>> result = rel.search(rel.examples.load("r-s"), rel.HarmonySearch(iterations=200))
        >>> print(f"{result.beta:.2f}")
        1.41
    """

    par: float = 0.5
    bandwidth: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_range("par", 0, 1)
        self._check_range("bandwidth", 0, 1e300)

    def _get_pitch_settings(self, progress: jax.Array) -> tuple[Any, Any]:
        return self.par, self.bandwidth


class ImprovedHarmonySearch(_Harmony):
    """`HarmonySearch` whose adjustments grow more frequent and finer. At a share t of the run,

        par = par_min + (par_max - par_min) t
        bandwidth = bandwidth_max (bandwidth_min / bandwidth_max)^t

    Attributes:
        population: The size of the harmony memory.
        iterations: The rounds of a run, after the memory is filled.
        batch: The points improvised in each round.
        hmcr: The harmony memory considering rate.
        window: If given, a run stops when over this many rounds the memory's mean has improved by under 5 %, or its
            three best have not changed.
        par_min: The pitch-adjusting rate at the start.
        par_max: That at the end.
        bandwidth_max: The largest adjustment at the start.
        bandwidth_min: That at the end.

    References:
        Mahdavi et al. (2007), as used by Kazemi Elaki, Shabakhty, Abbasi Kia and Sanayee Moghaddam (2016).

    Example:
        >>> import jaxrel as rel
        >>> result = rel.search(rel.examples.load("r-s"), rel.ImprovedHarmonySearch(iterations=200))
        >>> print(f"{result.beta:.2f}")
        1.41
    """

    par_min: float = 0.35
    par_max: float = 0.99
    bandwidth_max: float = 1.0
    bandwidth_min: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_range("par_min par_max", 0, 1)
        self._check_range("bandwidth_max bandwidth_min", 1e-300, 1e300)

    @classmethod
    def paper(cls) -> Self:
        """The settings of Kazemi Elaki et al., whose penalty is `penalty="quadratic"`.

        The paper gives neither a number of improvisations nor a window for its stopping rules: those are ours.
        """
        return cls(population=6, iterations=30_000, hmcr=0.9, bandwidth_max=1e-2, bandwidth_min=1e-4, window=5000)

    def _get_pitch_settings(self, progress: jax.Array) -> tuple[Any, Any]:
        rate = self.par_min + (self.par_max - self.par_min) * progress
        return rate, self.bandwidth_max * jnp.exp(progress * jnp.log(self.bandwidth_min / self.bandwidth_max))
