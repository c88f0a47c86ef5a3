"""Importance sampling from a Gaussian mixture: on the host, or fused with g into one kernel for a large job."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.evaluation import Stepper
from jaxrel.engine.hardware import platform
from jaxrel.engine.hardware.precision import materialise
from jaxrel.engine.kernels.threefry import derive_row_keys, draw_normals
from jaxrel.sampling import mixture
from jaxrel.sampling.mixture import Component, GaussianMixture, Proposal
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.sampler import FAILED, Batch, Sampler, Sums, split_weights
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    device_components: int = 128  # padding to this is cheap; a proposal that has more compiles once again
    max_fused: int = 12  # components, on a CPU: a kernel tries each on every sample, and NumPy only where it counts
    few_axes: int = 2  # a component with no more takes a shorter route, at the price of a larger kernel
    heavy_weight: float = 0.1  # of the largest: a lower limit reports more samples, of less meaning
    batch_numbers: int = 2**17  # larger batches spread the cost of a call, but leave the cache
    device_batch_numbers: int = 2**23  # the same on an accelerator: more spread its launches, and pad a short round


_SETTINGS = _Settings()


class _Fixed(NamedTuple):
    parts: Component  # stacked, and padded so that their number does not recompile
    edges: Any
    count: Any
    keys: Any


def _stack_components(density: GaussianMixture, keys: np.ndarray) -> _Fixed:
    dimension, count = len(density.components[0].mean), len(density.components)
    has_axes = dimension <= mixture.MAX_FUSED_SUM or any(len(part.axes) for part in density.components)
    rank = max(min(dimension, mixture.MAX_AXES) * has_axes, *(len(part.axes) for part in density.components))
    few = _SETTINGS.max_fused if platform.on_cpu() else _SETTINGS.device_components
    size = 1 + (few if count <= few else mixture.MAX_COMPONENTS)
    parts = Component(
        np.zeros(size),
        np.zeros((size, dimension)),
        np.zeros((size, rank, dimension)),
        np.ones((size, rank)),
        np.ones(size),
    )
    for index, part in enumerate(density.components):
        parts.share[index], parts.mean[index], parts.rest[index] = part.share, part.mean, part.rest
        parts.axes[index, : len(part.axes)] = part.axes
        parts.scales[index] = [*part.scales, *[part.rest] * (rank - len(part.scales))]
    return _Fixed(parts, np.pad(density.edges, ((0, size - count), (0, 0))), np.int64(count), keys)


def _apply_to_component(fixed: _Fixed, index: jax.Array, function: Callable[[Component], jax.Array]) -> jax.Array:
    """Return `function` of one component, without the cost of its padding if it has few axes."""
    part = materialise(jax.tree.map(lambda stacked: stacked[index], fixed.parts))
    if len(part.axes) <= 2 * _SETTINGS.few_axes:
        return function(part)
    short = part._replace(axes=part.axes[: _SETTINGS.few_axes], scales=part.scales[: _SETTINGS.few_axes])
    return lax.cond(part.axes[_SETTINGS.few_axes].any(), lambda: function(part), lambda: function(short))


def _draw_points(fixed: _Fixed, state: Any, step: Any) -> tuple[jax.Array, Any]:
    (start, stop), template = state
    size = template.shape[0]
    draws = draw_normals(fixed.keys, start // size * size, size)
    selectors, z = materialise((draws[0], draws[1:]))

    def add_component(index: jax.Array, u: jax.Array) -> jax.Array:
        begin, core = materialise(fixed.edges[index])
        return _apply_to_component(
            fixed,
            index,
            lambda part: jnp.where(selectors >= begin, mixture.transform_normals(part, z, selectors < core), u),
        )

    indices, u = start // size * size + jnp.arange(size), lax.fori_loop(0, fixed.count, add_component, z)
    return jnp.where((indices >= start) & (indices < stop), u, jnp.nan), None


def _weigh_points(fixed: _Fixed, state: Any, step: Any, u: jax.Array, g: jax.Array) -> tuple[jax.Array, ...]:
    """The weight is 0 for a point that was not asked for."""
    squares = mixture.sum_rows(u * u)

    def compute_ratio(part: Component) -> jax.Array:
        offset = u - part.mean[:, None]
        distance, along = mixture.sum_rows(offset * offset), mixture.multiply_columns(part.axes, offset)
        return mixture.compute_component_ratio(part, squares, distance, along)

    def add_ratio(index: jax.Array, ratio: jax.Array) -> jax.Array:
        return ratio + _apply_to_component(fixed, index, compute_ratio)

    weights = 1 / lax.fori_loop(0, fixed.count, add_ratio, jnp.zeros_like(g))
    return u, g, jnp.where(weights > mixture.MIN_WEIGHT, weights, 0)


def _sum_weights(fixed: _Fixed, state: Any, step: Any, u: jax.Array, g: jax.Array) -> tuple[Any, ...]:
    """Return the sums of the batch but for its count, and its heaviest failed sample."""
    terms = split_weights(g, jnp.where(g > 0, 0, _weigh_points(fixed, state, step, u, g)[2]))
    moments, index = Moments.from_terms(0, terms), jnp.argmax(terms[FAILED])
    return moments, jnp.sum(jnp.isnan(g) & ~jnp.isnan(u[0])), (terms[FAILED, index], u[:, index], g[index])


_DRAW, _DRAW_AND_SUM = Stepper(_draw_points, _weigh_points), Stepper(_draw_points, _sum_weights)


class MixtureSampler(Sampler):
    """Samples of one proposal. Each has the same random numbers on every route."""

    def __init__(self, sim: Simulation, proposal: Proposal) -> None:
        super().__init__(sim)
        self.density, self._keys = (
            GaussianMixture(proposal),
            derive_row_keys(sim.seed, sim.problem.dimension + 1, self.stream),
        )
        self._heaviest: dict[int, tuple[float, np.ndarray, float]] = {}  # each batch's weight, u and g

    def bind_simulation(self, sim: Simulation) -> Self:
        return MixtureSampler(sim, self.density.components)  # type: ignore[return-value]

    def _plan_batches(self, sample_count: int) -> None:
        model, block = self.sim.evaluator.model, self.sim.evaluator.block
        self.sim.evaluator.will_fuse(sample_count)
        if platform.on_cpu():
            size = int(np.clip(_SETTINGS.batch_numbers // model.dimension, 256, 4096))
            self.batch_size = max(1 << size.bit_length() - 1, block)
        else:
            max_size = 1 << (_SETTINGS.device_batch_numbers // model.dimension).bit_length() >> 1
            self.batch_size = max(min(platform.get_span_size(model.cost, sample_count), block, max_size), 2)  # in pairs

    @functools.cached_property
    def _fixed(self) -> _Fixed:
        fixed = _stack_components(self.density, self._keys)
        with jax.enable_x64(True):  # a large one is not copied at every call
            return jax.device_put(fixed) if len(self._keys[0]) > mixture.MAX_FUSED_SUM + 1 else fixed

    def _run_kernel(self, stepper: Stepper, start: int, stop: int) -> Any:
        """Return the outputs, or a false value if the batch must be drawn on the host."""
        if platform.on_cpu() and len(self.density.components) > _SETTINGS.max_fused:
            return None
        state, evaluator = (np.array([start, stop]), np.zeros(self.batch_size, bool)), self.sim.evaluator
        return evaluator.will_fuse(0) and evaluator.run_steps(stepper, self._fixed, state)

    def _draw_columns(self, start: int, stop: int, weighs_safe: bool = True) -> list[np.ndarray]:
        """Return u as columns, g and the weights, for samples within one batch."""
        if outputs := self._run_kernel(_DRAW, start, stop):
            return [output[..., start % self.batch_size :][..., : stop - start] for output in outputs]
        draws = self.sim.evaluator.draw_normals(self._keys, start, stop)
        u = self.density.transform(draws[0], draws[1:])
        g, weights = self.sim.evaluator.evaluate_uncached(u.T), np.zeros(stop - start)
        (weighed,) = np.nonzero(weighs_safe | ~(g > 0))
        weights[weighed] = self.density.compute_weights(u.take(weighed, axis=1).T)
        return [u, g, weights]

    def draw_all_points(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the first samples as rows, their g with -inf for undefined, and their weights."""
        with self.sim.evaluator.select_device(count, uploads_points=True):
            self._plan_batches(count)
            pieces = self.sim.evaluator.map_batches(self._draw_columns, 0, count, self.batch_size)
        u, g, weights = (np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True))
        return u.T, np.where(np.isnan(g), -np.inf, g), weights

    def draw_batch(self, start: int, stop: int) -> Batch:
        u, g, weights = self._draw_columns(start, stop, weighs_safe=False)
        (failed,) = np.nonzero(~(g > 0))
        if len(failed):
            index = failed[weights[failed].argmax()]
            self._heaviest[start] = weights[index], u[:, index].copy(), g[index]
        return Batch(stop - start, u.take(failed, axis=1).T, g[failed], weights[failed])

    def map_batches[T](self, function: Callable[[Batch], T], start: int, stop: int) -> list[T]:
        with self.sim.evaluator.select_device(stop - start, uploads_points=True):
            self._plan_batches(stop - start)
            return super().map_batches(function, start, stop)

    def sum_batches(self, start: int, stop: int) -> list[Sums]:
        def sum_range(first: int, last: int) -> Sums:
            if platform.on_cpu() or self.sim.timeline or not (sums := self._run_kernel(_DRAW_AND_SUM, first, last)):
                return self.sum_batch(self.draw_batch(first, last))
            moments, undefined, self._heaviest[first] = sums
            return Sums(dataclasses.replace(moments, count=last - first), int(undefined))

        with self.sim.evaluator.select_device(stop - start, uploads_points=bool(self.sim.timeline)):
            self._plan_batches(stop - start)
            return self.sim.evaluator.map_batches(sum_range, start, stop, self.batch_size)

    def get_heaviest_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the failed samples that weighed nearly as much as the heaviest, and their g."""
        weights, u, g = map(np.array, zip(*(self._heaviest[start] for start in sorted(self._heaviest)), strict=True))
        is_heavy = weights > _SETTINGS.heavy_weight * weights.max()
        return u[is_heavy], np.where(np.isnan(g), -np.inf, g)[is_heavy]
