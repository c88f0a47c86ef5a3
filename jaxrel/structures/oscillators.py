"""Modal oscillators q'' + 2 zeta omega q' + omega^2 q = a(t), stepped exactly for a piecewise-linear a.

The outputs are weighted sums of the q's; `weights` has shape (modes, outputs). A state is (q, q' dt), and a load is
(a, the change of a over dt). Peaks between the record's points come from cubic Hermite interpolation, on as many exact
substeps as each sample needs for `PEAK_TOLERANCE`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.engine.kernels.blocked import sum_rows, wrap_block_kernel
from jaxrel.engine.kernels.fused_steps import scan_block
from jaxrel.engine.tracing.cost import annotate_loop_steps

_DOUBLINGS = 36  # more keep stiffer modes exact, and each costs a matrix product
STEPS_PER_CHECKPOINT = 64  # a gradient stores one state for each segment, and every step of one segment
PEAK_TOLERANCE = 4e-3  # on a bound of a peak's relative interpolation error, which is 4 to 100 times the true one
_CHUNK_MULTIPLE = 24  # has many divisors, from which `scan_block` chooses the steps in a kernel
_MAX_TOTAL_SUBSTEPS = 2**18  # over the whole record; only periods far below dt reach it


def _compute_step_matrix(dt: Array, frequencies: Array, damping: Array, fraction: Array | float = 1.0) -> Array:
    """Shape (4, 2, modes, samples): the change of the state over `fraction` of dt, per unit of state and load.

    This is exp(X) - I by repeated doubling. Closed forms need three cases for light, critical and heavy damping,
    all of which Rayleigh damping produces, and they cancel for long periods.
    """
    angle = frequencies * dt
    zero, one = jnp.zeros_like(angle), jnp.ones_like(angle)
    acceleration = [-(angle**2), -2 * damping * angle, one, zero]
    rates = [[zero, one, zero, zero], acceleration, [zero, zero, zero, one], [zero] * 4]
    small = jnp.array(rates) * (fraction * 2.0**-_DOUBLINGS)

    def multiply(a: Array, b: Array) -> Array:
        return sum_rows(jnp.moveaxis(a, 1, 0)[:, :, None] * b[:, None])

    change = lax.fori_loop(0, _DOUBLINGS, lambda _, e: 2 * e + multiply(e, e), small + multiply(small, small) / 2)
    return jnp.moveaxis(change[:2], 1, 0) * jnp.array([1, 1, dt**2, dt**2], angle.dtype)[:, None, None, None]


def _advance_state(matrix: Array, state: Array, load: Any) -> Array:
    return state + (matrix[0] * state[0] + matrix[1] * state[1] + matrix[2] * load[0] + matrix[3] * load[1])


def _build_loads(accelerations: Array) -> Array:
    return jnp.stack([accelerations[:-1], jnp.diff(accelerations, axis=0)], axis=1)


def split_segments(loads: Array, length: int) -> Array:
    """Shape (segments, length, ...). Steps of no load come first, where the structure is at rest, to fill them."""
    padding = [(-len(loads) % length, 0)] + [(0, 0)] * (loads.ndim - 1)
    return jnp.pad(loads, padding).reshape(-1, length, *loads.shape[1:])


@jax.jit
def compute_history(accelerations: Array, dt: Array, frequencies: Array, damping: Array, weights: Array) -> Array:
    """The outputs at the record's points."""
    matrix = _compute_step_matrix(dt, frequencies[:, None], damping[:, None])

    def take_step(state: Array, load: Array) -> tuple[Array, Array]:
        state = _advance_state(matrix, state, load)
        return state, sum_rows(weights * state[0])

    outputs = lax.scan(take_step, jnp.zeros((2, len(frequencies), 1), weights.dtype), _build_loads(accelerations))[1]
    return jnp.concatenate([0 * outputs[:1], outputs])


def _compute_slope_factors(angles: Array, substeps: Array) -> Array:
    """Turns each mode's q' dt into its slope over a substep.

    It is 0 for a mode with less than two substeps in a period, whose slope would make the cubic overshoot.
    """
    return jnp.where(angles < jnp.pi * substeps, 1 / substeps, 0)


def _interpolate_peak(start: Array, start_slope: Array, end: Array, end_slope: Array) -> Array:
    """The larger magnitude of a Hermite cubic at its end, and where its linearly interpolated slope is zero."""
    has_extremum = jnp.sign(start_slope) * end_slope < 0
    t = jnp.where(has_extremum, start_slope / jnp.where(has_extremum, start_slope - end_slope, 1), 1)
    rise = end - start
    inner = start + t * (rise + (1 - t) * ((1 - t) * (start_slope - rise) - t * (end_slope - rise)))
    return jnp.maximum(jnp.abs(inner), jnp.abs(end))


def _count_substeps(
    accelerations: Array, angles: Array, damping: Array, static_weights: Array, rough_peaks: Array
) -> Array:
    """The substeps in each step, by sample, that keep the interpolation error within `PEAK_TOLERANCE`.

    Within a step a mode is linear in time but for its free vibration, of which a Hermite cubic misses (omega h)^4 / 384
    at most. Only the jump at t = 0 and the record's changes of slope excite that vibration in a stiff mode.
    """
    slopes = jnp.diff(accelerations, axis=0, prepend=accelerations[:1])
    slope_change = jnp.abs(jnp.diff(slopes, axis=0)).max(0)
    amplification = jnp.maximum(0.5 / (damping + 1 / (angles * len(accelerations))), 4)  # at resonance
    forced = jnp.minimum(jnp.abs(accelerations).max(0), slope_change * jnp.maximum(2 * damping, 1) / angles)
    amplitudes = jnp.abs(accelerations[0]) + amplification * forced
    tiny = jnp.finfo(angles.dtype).tiny
    excess = (jnp.abs(static_weights) * amplitudes[:, None] / (PEAK_TOLERANCE * rough_peaks + tiny)).max(1)
    needed = jnp.where(excess > 1, angles * jnp.maximum(excess / 384, jnp.pi**-4) ** 0.25, 1).max(0)
    return jnp.ceil(jnp.clip(needed, 1, max(_MAX_TOTAL_SUBSTEPS // len(accelerations), 16)))


def _track_peaks(constants: Any, carry: Any, inputs: Any) -> Any:
    """One substep. A sample whose `substeps` do not reach `substep` keeps its state."""
    matrix, weights, slope_weights, substeps, fraction = constants
    (state, start, start_slope, largest, peak_index), (load, substep, index) = carry, inputs
    advanced = _advance_state(matrix, state, (load[0] + substep * fraction * load[1], load[1]))
    state = jnp.where(substep < substeps, advanced, state)
    end, end_slope = sum_rows(weights * state[0][:, None]), sum_rows(slope_weights * state[1][:, None])
    peak = _interpolate_peak(start, start_slope, end, end_slope)
    is_larger = peak > largest
    return state, end, end_slope, jnp.where(is_larger, peak, largest), jnp.where(is_larger, index, peak_index)


def _scan_substeps(
    loads: Array, dt: Array, frequencies: Array, damping: Array, weights: Array, substeps: Array
) -> tuple[Array, Array]:
    """The peaks, and the index of the substep of each, counted with the block's largest `substeps` in every step.

    A sample with fewer waits for the others, so its result does not depend on the block.
    """
    matrix = _compute_step_matrix(dt, frequencies, damping, 1 / substeps)
    slope_weights = weights * _compute_slope_factors(frequencies * dt, substeps)[:, None]
    constants = matrix, weights, slope_weights, substeps, 1 / substeps
    substep_count = substeps.max().astype(jnp.int32)
    chunk_length = len(loads) + -len(loads) % _CHUNK_MULTIPLE

    def run_chunk(chunk: Array, carry: Any) -> Any:
        """The inner loop has a static length, for which an accelerator needs no round trip to the host."""
        indices = chunk * chunk_length + jnp.arange(chunk_length, dtype=jnp.int32)
        steps = lax.div(indices, substep_count)
        substep = jnp.where(steps < len(loads), lax.rem(indices, substep_count), substep_count)  # padding is inactive
        counters = (each.astype(weights.dtype)[:, None] for each in (substep, indices))
        return scan_block(_track_peaks, constants, carry, (loads.at[steps].get(mode="clip"), *counters))

    at_rest = jnp.zeros((2, *frequencies.shape), weights.dtype), *[jnp.zeros_like(weights[0])] * 4
    with annotate_loop_steps(1):
        state, end, _, largest, peak_index = lax.fori_loop(jnp.int32(0), substep_count, run_chunk, at_rest)
    return largest + 0 * (sum_rows(state[0]) + end), peak_index.astype(jnp.int32)  # a comparison loses NaN


def _locate_peaks(
    accelerations: Array, dt: Array, frequencies: Array, damping: Array, weights: Array
) -> tuple[Array, Array, Array, Array]:
    """For a block of samples: the peaks, the step and the substep of each, and the substeps in a step.

    The first pass has no substeps. Its peaks decide whether a second is needed.
    """
    loads, angles = _build_loads(accelerations), frequencies * dt[0]
    static_weights = weights / frequencies[:, None] ** 2

    def run_pass(carry: Any) -> Any:
        pass_count, substeps, *_ = carry
        largest, peak_index = _scan_substeps(loads, dt[0], frequencies, damping, weights, substeps)
        needed = _count_substeps(accelerations, angles, damping, static_weights, largest)
        return pass_count + 1, jnp.where(pass_count == 0, needed, substeps), largest, peak_index

    def is_unfinished(carry: Any) -> Array:
        return carry[0] < 1 + (carry[1].max() > 1)

    zero = jnp.zeros_like(weights[0])
    start = 0, jnp.ones_like(frequencies[0]), zero, zero.astype(jnp.int32)
    with annotate_loop_steps(1):
        _, substeps, largest, peak_index = lax.while_loop(is_unfinished, run_pass, start)
    substep_count = substeps.max().astype(jnp.int32)
    return largest, lax.div(peak_index, substep_count), lax.rem(peak_index, substep_count), substeps


def _evaluate_peaks(
    location: Any, accelerations: Array, dt: Array, frequencies: Array, damping: Array, weights: Array
) -> Array:
    """One sample's peaks at the `location` that `_locate_peaks` found, in a form that has reverse derivatives."""
    step_indices, substep_indices, substeps = location
    frequencies, damping, loads = frequencies[:, None], damping[:, None], _build_loads(accelerations)
    fractions = jnp.concatenate([jnp.ones(1, dt.dtype), substep_indices / substeps, (substep_indices + 1) / substeps])
    matrices = _compute_step_matrix(dt, frequencies, damping, fractions)  # one call, since each compiles a loop
    matrix, to_start, to_end = jnp.split(matrices, [1, 1 + len(step_indices)], axis=-1)

    def take_step(carry: Any, inputs: Any) -> tuple[Any, None]:
        (state, selected), (load, index) = carry, inputs
        return (_advance_state(matrix, state, load), jnp.where(index == step_indices, state, selected)), None

    at_rest = jnp.zeros((2, *frequencies.shape), weights.dtype), jnp.zeros((2, *weights.shape), weights.dtype)
    segments = [split_segments(each, STEPS_PER_CHECKPOINT) for each in (loads, jnp.arange(len(loads)))]
    selected = lax.scan(jax.checkpoint(lambda carry, part: lax.scan(take_step, carry, part)), at_rest, segments)[0][1]
    start, end = (_advance_state(each, selected, loads[step_indices].T) for each in (to_start, to_end))
    both_weights = jnp.stack([weights, weights * _compute_slope_factors(frequencies * dt, substeps)])
    return _interpolate_peak(*(both_weights * start).sum(1), *(both_weights * end).sum(1))


@jax.custom_jvp
def _find_peaks(*arrays: Array) -> Array:
    return wrap_block_kernel(_locate_peaks, shareable=1)(*arrays)[0]


@_find_peaks.defjvp
def _differentiate_peaks(primals: Any, tangents: Any) -> Any:
    largest, *location = wrap_block_kernel(_locate_peaks, shareable=1)(*lax.stop_gradient(primals))
    return jax.jvp(lambda *arrays: _evaluate_peaks(location, *arrays) + 0 * largest, primals, tangents)


compute_peaks = jax.jit(_find_peaks)
