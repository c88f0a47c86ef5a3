"""Continuing any optimiser from the population of an earlier run, through `ask` and `tell` alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.optimizers import Optimizer


class _State(NamedTuple):
    inner: Any
    queue: Any  # the latest points as columns, oldest first
    replay_count: Any  # how many columns of `queue` are still to be proposed again

    def resume_from(self, population: np.ndarray) -> "_State":
        """Return these runs' states, set to replay the first half of `population`, of shape (runs, dimension, members).

        The optimiser draws the other half: a population that has collapsed onto one point cannot follow the minimum.
        A run whose `population` holds NaN starts afresh.
        """
        replay_count = np.where(np.isnan(population).any(axis=(1, 2)), 0, -(-population.shape[2] // 2))
        return _State(self.inner, population, replay_count)


class Resumable(Optimizer):
    """Wraps an optimiser, records its latest points, and can propose those of an earlier run in place of its first.

    The optimiser starts afresh and is told their fitness at the new weight, so it keeps no stale fitness or schedule.
    """

    optimizer: Optimizer

    def __post_init__(self) -> None:
        pass

    @property
    def rounds(self) -> int:
        return self.optimizer.rounds

    def finished(self, state: _State) -> Any:
        return self.optimizer.finished(state.inner)

    def init(self, key: jax.Array, low: jax.Array, high: jax.Array) -> _State:
        inner = self.optimizer.init(key, low, high)
        batch = len(jax.eval_shape(self.optimizer.ask, key, inner)[0])
        return _State(inner, jnp.zeros((len(low), max(batch, self.optimizer.population))), jnp.array(0))

    def ask(self, key: jax.Array, state: _State) -> tuple[jax.Array, _State]:
        points, inner = self.optimizer.ask(key, state.inner)
        is_replayed = jnp.arange(len(points)) < state.replay_count
        return jnp.where(is_replayed, state.queue[:, : len(points)], points.T).T, state._replace(inner=inner)

    def tell(self, state: _State, points: jax.Array, fitness: jax.Array) -> _State:
        queue = jnp.concatenate([state.queue[:, len(points) :], points.T], axis=1)
        return _State(self.optimizer.tell(state.inner, points, fitness), queue, state.replay_count - len(points))
