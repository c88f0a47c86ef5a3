"""Modified dolphin monitoring, after Kaveh, Hoseini Vaez and Hosseini (2017).

The rules and default values are recalled, not checked against the method's own papers.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrel.optimizers.evps import EVPS
from jaxrel.optimizers.members import (
    Box,
    compute_ranks,
    convert_to_index,
    draw_uniforms,
    find_argmin,
    materialise_on_cpu,
    take_members,
)
from jaxrel.optimizers.protocol import Optimizer, as_optimizer

_MIN_MONITORED = 10  # points: fewer give no usable share, and more reach back to stale ones


class State(NamedTuple):
    inner: Any
    box: Box
    best: jax.Array
    best_fitness: jax.Array
    recent: jax.Array  # the last points seen, which extend a small batch
    round: jax.Array


class MDM(Optimizer):
    """Modified dolphin monitoring: wraps an optimiser, and steers how crowded each component of its points is.

    The share of values near their centre is held to a target that rises over the run. Surplus values inside are
    replaced by one from outside or by a uniform one; missing ones are taken from outside and replaced by the best
    point's or by a uniform one inside. A batch of under 10 is judged together with the points before it. The rules are
    not checked against the method's own paper.

    Attributes:
        optimizer: The optimiser inside; `EVPS()` by default.
        width: How many standard deviations from the centre count as near.
        first_share: The target at the start.
        last_share: The target at the end.
        centre: "mean" or "mode".

    References:
        Kaveh, Hoseini Vaez and Hosseini (2017), as used by the same authors and Fathali (2021).

    Example:
        >>> import jaxrel as rel
        >>> rel.MDM(rel.VPS(population=20)).replace(iterations=50).optimizer.iterations
        50
    """

    optimizer: Optimizer = dataclasses.field(default_factory=EVPS, kw_only=False)
    width: float = 0.15
    first_share: float = 0.1
    last_share: float = 0.7
    centre: str = "mean"

    def __post_init__(self) -> None:
        vars(self)["optimizer"] = as_optimizer(self.optimizer)
        self._check_range("width", 0, 100)
        self._check_range("first_share last_share", 0, 1)
        self._check_choice("centre", ("mean", "mode"))

    @property
    def population(self) -> int:  # type: ignore[override]
        return self.optimizer.population

    @property
    def iterations(self) -> int:  # type: ignore[override]
        return self.optimizer.iterations

    @property
    def rounds(self) -> int:
        """That of the optimiser inside."""
        return self.optimizer.rounds

    def replace(self, **settings: Any) -> Self:
        """Settings that MDM lacks, such as `iterations`, go to the optimiser inside."""
        own = {name: settings.pop(name) for name in vars(self).keys() & settings.keys()}
        return super().replace(**own | {"optimizer": own.get("optimizer", self.optimizer).replace(**settings)})

    def finished(self, state: State) -> Any:
        return self.optimizer.finished(state.inner)

    def init(self, key: jax.Array, low: jax.Array, high: jax.Array) -> State:
        inner, box = self.optimizer.init(key, low, high), Box.of(low, high)
        batch = len(jax.eval_shape(self.optimizer.ask, key, inner)[0])
        recent = box.draw_points(key, _MIN_MONITORED)[:, batch:]
        return State(inner, box, box.at(0.5), jnp.array(jnp.inf, float), recent, jnp.array(0))

    def ask(self, key: jax.Array, state: State) -> tuple[jax.Array, State]:
        for_inner, own = jax.random.split(key)
        points, inner = self.optimizer.ask(for_inner, state.inner)
        monitored = self._monitor_points(own, state, jnp.concatenate([points.T, state.recent], axis=1))
        return jnp.where(state.round > 0, monitored[:, : len(points)].T, points), state._replace(inner=inner)

    def tell(self, state: State, points: jax.Array, fitness: jax.Array) -> State:
        at = find_argmin(fitness)
        better = fitness[at] < state.best_fitness
        return state._replace(
            inner=self.optimizer.tell(state.inner, points, fitness),
            best=jnp.where(better, take_members(points.T, at[None]), state.best),
            best_fitness=jnp.where(better, fitness[at], state.best_fitness),
            recent=jnp.concatenate([points.T, state.recent], axis=1)[:, : state.recent.shape[1]],
            round=state.round + 1,
        )

    def _monitor_points(self, key: jax.Array, state: State, x: jax.Array) -> jax.Array:
        size = x.shape[1]
        priority, coin, choice, fresh = draw_uniforms(key, 4, x.shape)
        progress = (state.round - 1) / max(self.rounds - 1, 1)
        target_count = jnp.round(size * (self.first_share + (self.last_share - self.first_share) * progress))
        centre, reach = self._compute_centre(x), self.width * x.std(axis=1, keepdims=True)
        inside = materialise_on_cpu(jnp.abs(x - centre) <= reach)
        count = inside.sum(axis=1, keepdims=True, dtype=jnp.int32)
        # Ranks in a random order in which the values inside come first.
        rank = compute_ranks(
            (jnp.floor(priority * 2**13).astype(jnp.int32) + ~inside * 2**13) * size + jnp.arange(size, dtype=jnp.int32)
        )
        in_order = jnp.put_along_axis(x, rank, x, 1, inplace=False, mode="promise_in_bounds")
        outsider = take_members(in_order, jnp.minimum(count + convert_to_index(choice, size - count), size - 1))
        dispersed = jnp.where((coin < 0.5) & (count < size), outsider, state.box.at(fresh))
        gathered = jnp.where(coin < 0.5, state.best, state.box.clip(centre + reach * (2 * fresh - 1)))
        return jnp.where(inside == (rank < target_count), x, jnp.where(inside, dispersed, gathered))

    def _compute_centre(self, x: jax.Array) -> jax.Array:
        if self.centre == "mean":
            return x.mean(axis=1, keepdims=True)
        ordered, apart = jnp.sort(x, axis=1), max(x.shape[1] // 10, 1)
        densest = jnp.argmin(ordered[:, apart:] - ordered[:, :-apart], axis=1, keepdims=True)
        return take_members((ordered[:, apart:] + ordered[:, :-apart]) / 2, densest)
