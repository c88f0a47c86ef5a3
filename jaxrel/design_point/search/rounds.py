"""The kernels that run every optimiser: rounds of a batch of independent runs, compiled whole."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.design_point.search.penalty import Best
from jaxrel.design_point.search.resumable import Resumable
from jaxrel.engine.evaluation import Model, evaluate_in_trace
from jaxrel.engine.hardware import placement, platform
from jaxrel.engine.kernels.threefry import threefry
from jaxrel.engine.kernels.unrolled import Elements, is_worth_unrolling
from jaxrel.engine.kernels.vectorize import map_samples
from jaxrel.engine.tracing.cost import Cost, estimate_cost
from jaxrel.optimizers import Optimizer
from jaxrel.optimizers.draws import split_draws
from jaxrel.optimizers.members import materialise_on_cpu

# On an accelerator.
CHUNK_LENGTH = 48  # the rounds between two waits for the host: more overshoot the last round by more
_MAX_UNROLL, _MAX_UNROLLED_EQUATIONS = 4, 2800  # in one pass of the loop: more save launches, and compile for longer
_MAX_PREDRAWN = 2**16  # components of a round's points: the random numbers of more are drawn in their own round


class _State(NamedTuple):
    state: Any
    best: Best
    skipped: jax.Array  # the rounds since the run finished early


def _derive_key(run_key: jax.Array, round: Any) -> jax.Array:
    words = threefry(run_key, (np.uint32(0), jnp.asarray(round).astype(jnp.uint32)))
    return jax.random.wrap_key_data(materialise_on_cpu(jnp.stack(words)), impl="threefry2x32")


def _start_run(optimizer: Optimizer, run_key: jax.Array, bound: jax.Array, dimension: int) -> _State:
    high = jnp.full(dimension, bound, float)
    run = _State(optimizer.init(_derive_key(run_key, 0), -high, high), Best.none(dimension), jnp.array(0))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), run)  # no weak types


@platform.kernel("dimension", on_host=False)
def start_runs(optimizer: Optimizer, keys: jax.Array, bound: jax.Array, dimension: int) -> _State:
    return jax.vmap(lambda key: _start_run(optimizer, key, bound, dimension))(keys)


def ask_all(optimizer: Optimizer, formulation: Any, runs: _State, keys: jax.Array, round: Any) -> tuple[jax.Array, Any]:
    """The points of all runs as columns, and what `tell_all` needs besides their g."""
    return _place_all(lambda key, state: optimizer.ask(_derive_key(key, round + 1), state), formulation, runs, keys)


def _place_all(propose: Callable[..., Any], formulation: Any, runs: _State, keys: Any) -> tuple[jax.Array, Any]:
    def ask(run: _State, key: Any) -> tuple[jax.Array, jax.Array, Any]:
        points, state = propose(key, run.state)
        x = materialise_on_cpu(points.T)
        return x, materialise_on_cpu(formulation.map_points(run.best, x)), state

    x, u, states = jax.vmap(ask)(runs, keys)
    return jnp.moveaxis(u, 1, 0).reshape(u.shape[1], -1), (x, u, states)


def tell_all(optimizer: Optimizer, formulation: Any, runs: _State, asked: Any, g: jax.Array) -> _State:
    def tell(run: _State, x: jax.Array, u: jax.Array, state: Any, g: jax.Array) -> _State:
        fitness, best = formulation.score_points(run.best, u, g)
        new = _State(optimizer.tell(state, x.T, materialise_on_cpu(fitness)), best, run.skipped)
        finished = optimizer.finished(run.state)
        if finished is False:
            return new
        return jax.tree.map(lambda a, b: jnp.where(finished, a, b), run._replace(skipped=run.skipped + 1), new)

    x, u, states = asked
    return jax.vmap(tell)(runs, x, u, states, g.reshape(len(runs.skipped), -1))


@platform.kernel("block", "capacity", on_host=False)
def advance_runs(
    model: Model, optimizer: Optimizer, formulation: Any, keys: Any, runs: _State, span: Any, block: int, capacity: int
) -> tuple[_State, jax.Array]:
    """Make rounds `span[0]` up to `span[1]` of every run, and give their best distances in a row for each round.

    `capacity` is the row count. On an accelerator, it and every span but the last are multiples of `CHUNK_LENGTH`.
    """

    def run_round(index: jax.Array, carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
        points, asked = ask_all(optimizer, formulation, carry[0], keys, span[0] + index)
        runs = tell_all(optimizer, formulation, carry[0], asked, evaluate_in_trace(model, points, block))
        return runs, lax.dynamic_update_index_in_dim(carry[1], runs.best.distance, index, 0)

    def run_chunk(index: jax.Array, carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
        rounds = span[0] + CHUNK_LENGTH * index + jnp.arange(CHUNK_LENGTH)
        runs, distances = _run_chunk(model, optimizer, formulation, keys, carry[0], rounds, span[1], block)
        return runs, lax.dynamic_update_slice_in_dim(carry[1], distances, CHUNK_LENGTH * index, 0)

    carry, round_count = (runs, jnp.zeros((capacity, len(keys)))), span[1] - span[0]
    if platform.on_cpu():
        if optimizer.finished(jax.tree.map(lambda leaf: leaf[0], runs.state)) is False:
            return lax.fori_loop(0, round_count, run_round, carry)
        return _loop_until_finished(run_round, round_count, carry)
    return lax.fori_loop(0, -(-round_count // CHUNK_LENGTH), run_chunk, carry)


def _loop_until_finished(run_round: Callable[..., Any], round_count: Any, carry: Any) -> tuple[_State, jax.Array]:
    """`fori_loop` over `run_round`, which skips the rounds that remain once every run has finished early."""
    done, (runs, distances) = lax.while_loop(
        lambda loop: (loop[0] < round_count) & (loop[1][0].skipped.min() == 0),
        lambda loop: (loop[0] + 1, run_round(*loop)),
        (jnp.zeros_like(round_count), carry),
    )
    distances = jnp.where(jnp.arange(len(distances))[:, None] < done, distances, runs.best.distance)
    return runs._replace(skipped=runs.skipped + round_count - done), distances


def _run_chunk(
    model: Model, optimizer: Optimizer, formulation: Any, keys: Any, runs: _State, rounds: Any, end: Any, block: int
) -> tuple[_State, jax.Array]:
    """A loop of known length, which an accelerator runs without waiting for the host.

    Rounds from `end` on see only undefined values, which leave the best points alone. No run can go on after those.
    """
    batch, cost = inspect_optimizer(optimizer, model.dimension)
    state = jax.tree.map(lambda leaf: leaf[0], runs.state)
    draw, propose = split_draws(optimizer, state, keys_only=len(keys) * batch * model.dimension > _MAX_PREDRAWN)
    draws = jax.vmap(lambda round: jax.vmap(lambda key: draw(_derive_key(key, round + 1)))(keys))(rounds)

    def evaluate_run(u: jax.Array) -> jax.Array:
        return map_samples(type(model).g, model, Elements(jnp.unstack(u), u.shape[:1], u.shape[1]))

    def run_round(runs: _State, given: Any) -> tuple[_State, jax.Array]:
        drawn, is_before_end = given
        points, asked = _place_all(propose, formulation, runs, drawn)
        if is_worth_unrolling(model.cost):  # in the shape of the fitness, so that XLA fuses the two
            g = jax.vmap(evaluate_run)(asked[1])
        else:
            g = evaluate_in_trace(model, points, block)
        told = tell_all(optimizer, formulation, runs, asked, jnp.where(is_before_end, g, jnp.nan))
        if isinstance(optimizer, Resumable):  # the next stage starts from the last points that were evaluated
            queue = jnp.where(is_before_end, told.state.queue, runs.state.queue)
            told = told._replace(state=told.state._replace(queue=queue))
        return told, told.best.distance

    unroll = min(max(_MAX_UNROLLED_EQUATIONS // (cost + model.cost).equations, 1), _MAX_UNROLL)
    return lax.scan(run_round, runs, (draws, rounds < end), unroll=unroll)


def inspect_optimizer(optimizer: Optimizer, dimension: int) -> tuple[int, Cost]:
    """How many points the optimiser asks for in a round, and what a round costs. It checks the protocol too."""
    on_host = jax.default_device("cpu") if placement.has_host_and_accelerator() else contextlib.nullcontext()
    with on_host, jax.enable_x64(True):  # an accelerator's program has wide arrays that are never stored
        leaves, structure = jax.tree.flatten(optimizer)
        return _inspect_structure(structure, tuple(jax.typeof(leaf) for leaf in leaves), dimension)


@functools.lru_cache(maxsize=256)
def _inspect_structure(structure: Any, leaves: tuple[Any, ...], dimension: int) -> tuple[int, Cost]:
    def trace_round(optimizer: Optimizer, key: jax.Array) -> jax.Array:
        points, state = optimizer.ask(_derive_key(key, 1), _start_run(optimizer, key, jnp.array(1.0), dimension).state)
        if jnp.ndim(points) != 2 or points.shape[1] != dimension:
            raise ValueError(f"ask must return (points, state), with points of shape (batch, {dimension}).")
        optimizer.tell(state, points, points[:, 0])
        return points

    closed = jax.make_jaxpr(trace_round)(jax.tree.unflatten(structure, leaves), np.zeros(2, np.uint32))
    return closed.out_avals[0].shape[0], estimate_cost(closed.jaxpr)
