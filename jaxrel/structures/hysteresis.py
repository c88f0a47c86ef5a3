"""A chain of hysteretic storeys stepped through time by central differences, for a block of samples.

The unknowns are the drifts. Time is counted in steps, so a velocity is the change of drift over one step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrel.engine.kernels.blocked import sum_rows, wrap_single_sample, wrap_time_history_kernel
from jaxrel.engine.kernels.fused_steps import scan_block
from jaxrel.structures.oscillators import STEPS_PER_CHECKPOINT, split_segments


class Storeys(NamedTuple):
    """Arrays over storeys, from the ground up."""

    mobility: Any  # the step squared, over the mass of the floor above
    stiffness: Any
    yield_drift: Any
    hardening: Any
    exponent: Any
    unloading: Any
    mass_damping: Any  # Rayleigh's factor of the mass, times the step
    stiffness_damping: Any  # Rayleigh's factor of the stiffness, over the step
    excitation: Any  # what a unit of the record adds to the velocity: nothing above the first storey


class Scheme(NamedTuple):
    """The static arguments of the integrator."""

    is_smooth: bool  # Bouc-Wen, or else bilinear
    whole_exponent: int | None  # one that all storeys and samples share, which avoids a general power
    substeps: int


class _State(NamedTuple):
    drift: jax.Array
    velocity: jax.Array  # half a step ago
    acceleration: jax.Array  # a step ago
    z: jax.Array  # the hysteretic force as a share of its limit


def _compute_restoring_force(storeys: Storeys, state: _State) -> jax.Array:
    hysteretic = (1 - storeys.hardening) * storeys.stiffness * storeys.yield_drift
    return storeys.hardening * storeys.stiffness * state.drift + hysteretic * state.z


def _update_hysteresis(scheme: Scheme, storeys: Storeys, z: jax.Array, move: jax.Array) -> jax.Array:
    """z after a `move` in yield drifts. Bouc-Wen's law takes Heun's step, which the limits keep stable at any size."""

    def compute_change(z: jax.Array) -> jax.Array:
        if scheme.whole_exponent:
            power = lax.integer_pow(jnp.abs(z), scheme.whole_exponent - 1)
        else:  # the floor keeps the gradient finite at rest
            power = jnp.maximum(jnp.abs(z), jnp.finfo(z.dtype).eps) ** (storeys.exponent - 1)
        beta = storeys.unloading / 2
        return move - power * (beta * jnp.abs(move) * z + (1 - beta) * move * jnp.abs(z))

    def clip_to_unit(z: jax.Array) -> jax.Array:
        return jnp.where(z > 1, 1, jnp.where(z < -1, -1, z))

    if not scheme.is_smooth:
        return clip_to_unit(z + move)
    first = compute_change(z)
    return clip_to_unit(z + (first + compute_change(clip_to_unit(z + first))) / 2)


def _take_step(scheme: Scheme, storeys: Storeys, state: _State, ground: jax.Array) -> _State:
    velocity = state.velocity + state.acceleration / 2  # extrapolated to now, so damping is of second order too
    shear = _compute_restoring_force(storeys, state) + storeys.stiffness_damping * storeys.stiffness * velocity
    zero_row = jnp.zeros_like(shear[:1])
    floors = storeys.mobility * (jnp.concatenate([shear[1:], zero_row]) - shear)
    acceleration = floors - jnp.concatenate([zero_row, floors[:-1]])
    acceleration = acceleration - storeys.mass_damping * velocity + storeys.excitation * ground
    move = state.velocity + acceleration
    z = _update_hysteresis(scheme, storeys, state.z, move * (1 / storeys.yield_drift))
    return _State(state.drift + move, move, acceleration, z)


def _scan_record(scheme: Scheme, record: jax.Array, run_segment: Callable[..., Any], start: Any) -> tuple[Any, Any]:
    """A scan of `run_segment(carry, ground)` over the interpolated record, where `ground` has a row for each step.

    Its outputs are kept at the record's points after the first.
    """
    intervals, substeps = len(record) - 1, scheme.substeps
    length = max(STEPS_PER_CHECKPOINT // substeps, 1)
    later = (jnp.arange(substeps, dtype=record.dtype) / substeps)[:, None]

    def scan_segment(carry: Any, segment: Any) -> tuple[Any, Any]:
        before, after, is_first = (each[:, None] for each in segment)
        # From rest, the first acceleration acts for only half a step.
        ground = before * (1 - later - is_first * (later == 0) / 2) + after * later
        carry, outputs = run_segment(carry, ground.reshape(length * substeps, -1))
        return carry, jax.tree.map(lambda each: each[substeps - 1 :: substeps], outputs)

    is_first = (jnp.arange(intervals) == 0).astype(record.dtype)[:, None]
    segments = [split_segments(each, length) for each in (record[:-1], record[1:], is_first)]
    carry, outputs = lax.scan(jax.checkpoint(scan_segment), start, segments)
    return carry, jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[-intervals:], outputs)


def _compute_block_peaks(scheme: Scheme, of_floors: bool, record: jax.Array, *arrays: jax.Array) -> Any:
    def track_peaks(storeys: Storeys, carry: Any, ground: jax.Array) -> Any:
        state = _take_step(scheme, storeys, carry[0], ground)
        tracked = jnp.cumsum(state.drift, axis=0) if of_floors else state.drift
        return state, jnp.maximum(carry[1], jnp.abs(tracked))

    def run_segment(carry: Any, ground: jax.Array) -> tuple[Any, None]:
        return scan_block(track_peaks, Storeys(*arrays), carry, ground), None

    zero = jnp.zeros_like(arrays[0])
    state, largest = _scan_record(scheme, record, run_segment, (_State(zero, zero, zero, zero), zero))[0]
    undefined = 0 * sum_rows(state.drift)  # a fused maximum may lose NaN
    return largest + undefined, state.drift + undefined


@functools.partial(jax.jit, static_argnums=(0, 1))
def compute_peaks(scheme: Scheme, of_floors: bool, record: jax.Array, storeys: Storeys) -> tuple[jax.Array, jax.Array]:
    """The largest absolute drifts, or displacements `of_floors`; and the last drifts."""
    return wrap_time_history_kernel(functools.partial(_compute_block_peaks, scheme, of_floors))(record, *storeys)


@functools.partial(jax.jit, static_argnums=0)
def compute_history(scheme: Scheme, record: jax.Array, storeys: Storeys) -> tuple[jax.Array, jax.Array]:
    """The drifts and the restoring forces, each of shape (points, storeys)."""

    def run_block(record: jax.Array, *arrays: jax.Array) -> Any:
        storeys = Storeys(*arrays)

        def record_step(state: _State, ground: jax.Array) -> tuple[_State, Any]:
            state = _take_step(scheme, storeys, state, ground)
            return state, (state.drift, _compute_restoring_force(storeys, state))

        at_rest = _State(*[jnp.zeros_like(storeys.stiffness)] * 4)
        return _scan_record(scheme, record, functools.partial(lax.scan, record_step), at_rest)[1]

    return jax.tree.map(
        lambda each: jnp.concatenate([0 * each[:1], each]), wrap_single_sample(run_block)(record, *storeys)
    )
