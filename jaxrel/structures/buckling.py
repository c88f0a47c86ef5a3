"""The lowest elastic buckling load of a frame, and its mode.

A factorisation of K(m N) says whether the multiple m is below it (see `second_order`), so the search keeps a bracket,
which no close or repeated eigenvalue can mislead. Inverse iteration with each stable factor gives the mode, and
Newton's step on the mode's energy says where to try next.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.kernels.blocked import reduce_rows, sum_rows, wrap_single_sample
from jaxrel.engine.tracing.cost import annotate_loop_steps
from jaxrel.structures import banded, beam_columns
from jaxrel.structures.assembly import sum_rows_together, wrap_pytree_kernel
from jaxrel.structures.beam_columns import CLAMPED_BUCKLING, Axial, compute_compression
from jaxrel.structures.linear import append_zero
from jaxrel.structures.mesh import Mesh, Sample, build_zero_axial
from jaxrel.structures.second_order import mark_instabilities


class Settings(NamedTuple):
    tolerance: float = 1e-9  # on the load; the search is quadratic, so a digit costs little
    agreement: float = 1e-3  # of the pivots with the energy, where rounding separates them: less leaves more undefined
    rounding: float = 16.0  # machine epsilons of the movements within which compression is noise
    expected_trials: int = 10  # for the estimate of cost: more compile sooner, and take fewer samples in a call
    max_trials: int = 200  # enough for bisection alone, which members in strong tension can force
    min_margin: float = 1e-3  # of a trial below the estimate, as a share of the gap: less is quicker, and fails more


SETTINGS = Settings()


class _Bracket(NamedTuple):
    """Of a block. The frame is stable at `low`, and not at `high`."""

    low: jax.Array
    high: jax.Array
    estimate: jax.Array
    trial: jax.Array
    margin: jax.Array
    mode: jax.Array
    running: jax.Array
    trials: jax.Array


def _scale_axial(axial: Axial, load: jax.Array) -> Axial:
    return Axial(load * axial.force, load * axial.rise)


def _compute_energy(mesh: Mesh, sample: Sample, axial: Axial, load: jax.Array, mode: jax.Array) -> jax.Array:
    """x' K x, summed member by member, which loses no digits to stiff members."""
    k = beam_columns.compute_bending(sample.members, _scale_axial(axial, load))
    in_members = beam_columns.compute_quadratic_form(sample.members, k, mesh.compute_strains(sample, mode))
    in_springs = mode * mesh.assembly.add_spring_forces(jnp.zeros_like(mode), sample.springs, mode)
    return sum_rows(lax.optimization_barrier(jnp.concatenate([in_members, in_springs])))


def _search_block(mesh: Mesh, sample: Sample, axial: Axial, ceiling: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For a block: the lowest critical multiple up to `ceiling`, where a member buckles alone, and its mode."""
    tolerance = max(SETTINGS.tolerance, 30 * float(jnp.finfo(ceiling.dtype).eps))

    def run_trial(state: _Bracket) -> _Bracket:
        trial, one = state.trial, jnp.ones_like(state.trial)
        entries, rates = jax.jvp(
            lambda load: mesh.build_equations(sample, _scale_axial(axial, load))[0], (trial,), (one,)
        )
        factor = mesh.assembly.factorise(entries, sample.springs)
        marks = mark_instabilities(sample, trial * axial.force, factor.inverse_pivots)
        (count,) = sum_rows_together(jnp.concatenate(marks))
        stable = state.running & (count == 0)
        mode = banded.substitute(*factor, mesh.assembly.multiply(rates, 0 * sample.springs, state.mode))
        size = lax.optimization_barrier(reduce_rows(lax.max, lax.optimization_barrier(abs(mode))))
        mode = lax.optimization_barrier(jnp.where(stable & (size > 0) & (size < np.inf), mode / size, state.mode))
        energy, slope = jax.jvp(lambda load: _compute_energy(mesh, sample, axial, load, mode), (trial,), (one,))
        estimate = jnp.where(stable, jnp.where(slope < 0, trial - energy / slope, np.inf), state.estimate)
        low, high = jnp.where(stable, trial, state.low), jnp.where(state.running & ~stable, trial, state.high)
        margin = jnp.where(stable, jnp.maximum(state.margin**2, SETTINGS.min_margin), 0.5)
        aim = jnp.minimum(estimate, high)
        running = state.running & (aim - low > tolerance * aim)
        return _Bracket(low, high, estimate, aim - margin * (aim - low), margin, mode, running, state.trials + 1)

    zero = jnp.zeros_like(ceiling)
    start = np.random.default_rng(0).uniform(-1, 1, (mesh.size, 1)).astype(zero.dtype) + zero
    state = _Bracket(zero, ceiling, zero + np.inf, zero, zero + 0.5, start, ceiling < np.inf, jnp.int32(0))
    with annotate_loop_steps(SETTINGS.expected_trials):
        state = lax.while_loop(
            lambda state: state.running.any() & (state.trials < SETTINGS.max_trials), run_trial, state
        )
    agrees = abs(state.estimate - state.low) <= SETTINGS.agreement * state.low
    is_ceiling = (state.high == ceiling) & (state.estimate >= ceiling)
    load = jnp.where(is_ceiling, ceiling, jnp.where(agrees, jnp.minimum(state.estimate, ceiling), jnp.nan))
    return jnp.where(state.running, jnp.nan, load), jnp.where(load < ceiling, state.mode, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _find_critical_load(mesh: Mesh, sample: Sample, axial: Axial, ceiling: jax.Array) -> tuple[jax.Array, jax.Array]:
    return wrap_pytree_kernel(functools.partial(_search_block, mesh))(sample, axial, ceiling)


@_find_critical_load.defjvp
def _differentiate_critical_load(mesh: Mesh, primals: Any, tangents: Any) -> Any:
    """The mode's energy stays zero. The mode's own change is computed only for second derivatives."""
    (sample, axial, ceiling), (load, mode) = primals, _find_critical_load(mesh, *primals)
    is_alone = load == ceiling
    safe = jnp.where(is_alone, 0, load)

    def compute_energy(sample: Sample, axial: Axial, load: jax.Array) -> jax.Array:
        return wrap_single_sample(functools.partial(_compute_energy, mesh))(sample, axial, load, mode)

    slope = jax.jvp(lambda load: compute_energy(sample, axial, load), (safe,), (jnp.ones_like(safe),))[1]
    gain = jax.jvp(functools.partial(compute_energy, load=safe), (sample, axial), tangents[:2])[1]
    of_frame = gain * (-1 / jnp.where(is_alone, 1, slope))
    turn = _differentiate_mode(mesh, (sample, axial, safe), (*tangents[:2], of_frame), mode)
    return (load, mode), (jnp.where(is_alone, tangents[2], of_frame), turn)


def _differentiate_mode(mesh: Mesh, primals: Any, tangents: Any, mode: jax.Array) -> jax.Array:
    """K dx = -dK x. K is singular, so the largest entry of the mode, which stays 1, is held by a spring."""
    assembly, multiply = mesh.assembly, wrap_single_sample(mesh.assembly.multiply)

    def build_matrices(sample: Sample, axial: Axial, load: jax.Array) -> tuple[jax.Array, jax.Array]:
        return wrap_single_sample(mesh.build_equations)(sample, _scale_axial(axial, load))[0], sample.springs

    forces = jax.jvp(lambda *all_three: multiply(*build_matrices(*all_three), mode), primals, tangents)[1]
    held = (jnp.arange(len(mode)) == abs(mode).argmax()).astype(mode.dtype)
    entries, springs = build_matrices(*primals)
    spring = lax.stop_gradient(held * multiply(*build_matrices(primals[0], primals[1], 0 * primals[2]), held))
    springs = append_zero(assembly.get_diagonal_springs(springs) + spring)
    return -mesh.assembly_on_springs.build_solver(entries, springs, is_checked=False)(forces)


@functools.partial(jax.jit, static_argnames="mesh")
def solve_buckling(*given: Any, mesh: Mesh) -> tuple[Sample, jax.Array, Axial, jax.Array, jax.Array]:
    """From `Mesh.build_sample`'s arguments: the sample without line loads, the mode, its axial forces and the load.

    Last comes the piece that buckles between nodes that stay still, or -1.
    """
    sample = mesh.build_sample(*given)
    members, (x, force) = sample.members, mesh.solve_linear(sample, build_zero_axial(sample))
    moves = abs(append_zero(x))[mesh.piece_equations[:, 3:5]].sum(axis=1)
    rounding = SETTINGS.rounding * jnp.finfo(x.dtype).eps * (members.EA / members.length * moves).max()
    axial, z = Axial(force, -members.along), compute_compression(members, force)
    worst = jnp.where(force >= -rounding, 0, z).max()
    ceiling = jnp.where(worst == 0, np.inf, CLAMPED_BUCKLING / jnp.where(worst == 0, 1, worst))
    load, mode = _find_critical_load(mesh, sample, axial, ceiling)
    # Compression over less than half of a piece does buckle it in the end, at a load that the pieces cannot find.
    is_missed = (worst == 0) & (force - abs(members.along) * members.length / 2 < -2 * rounding).any()
    load = jnp.where(is_missed | jnp.isnan(x).any(), jnp.nan, load)
    alone = jnp.where((load == ceiling) & (worst > 0), z.argmax(), -1)
    unloaded = sample._replace(members=members._replace(across=0 * members.across))
    return unloaded, append_zero(jnp.where(load < np.inf, mode, jnp.nan)), _scale_axial(axial, load), load, alone
