"""Equilibrium of a frame in its deformed shape: the axial forces N are a fixed point of a solve with K(N).

The frame is stable while K is positive definite and no member is past its own buckling with both ends held. That is
Wittrick and Williams's count of the critical loads below this one, so it holds however far the loads are beyond them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.kernels.blocked import wrap_single_sample
from jaxrel.engine.tracing.cost import annotate_loop_steps
from jaxrel.structures.assembly import sum_rows_together, wrap_pytree_kernel
from jaxrel.structures.beam_columns import CLAMPED_BUCKLING, Axial, compute_compression
from jaxrel.structures.linear import MIN_PIVOT, append_zero
from jaxrel.structures.mesh import Mesh, Sample


class Settings(NamedTuple):
    tolerance: float = 1e-7  # on the error left in forces and displacements: each factor of 100 or so costs a solve
    rounding: float = 8.0  # machine epsilons within which a change is noise: fewer leave very stiff frames undefined
    expected_solves: int = 3  # for the estimate of cost: more compile sooner, and take fewer samples in a call
    max_solves: int = 200  # more leave fewer samples undefined beside a limit point, and delay their block
    max_backtracks: int = 8  # rejected steps before a frame is unstable: more find states nearer to the limit
    slow: float = 0.1  # the ratio of two changes from which steps are extrapolated: less disturbs quick convergence
    max_step: float = 100.0  # in changes: longer nears a limit point sooner, and overshoots it further


SETTINGS = Settings()


class _State(NamedTuple):
    """Of a block. `force` is the last that was stable, and the next trial is `force + step * change`."""

    force: jax.Array
    change: jax.Array
    step: jax.Array
    x: jax.Array
    backtracks: jax.Array
    running: jax.Array
    converged: jax.Array
    solves: jax.Array


def mark_instabilities(sample: Sample, force: jax.Array, inverse_pivots: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Ones for the members beyond their own buckling, and for the pivots that are not positive."""
    is_short = compute_compression(sample.members, force) < CLAMPED_BUCKLING
    return (~is_short).astype(force.dtype), (~(inverse_pivots > 0)).astype(force.dtype)


def _compute_aitken_step(step: jax.Array, old: jax.Array, mixed: jax.Array, new: jax.Array) -> jax.Array:
    """Aitken's relaxation, from the products of the last two changes.

    It never steps backwards, which would lead to the unstable equilibrium past a limit point.
    """
    secant = step * (old - mixed) / (old - 2 * mixed + new)
    secant = jnp.minimum(jnp.where(secant > 0, secant, jnp.maximum(-secant, 1)), SETTINGS.max_step)
    return jnp.where((new > SETTINGS.slow**2 * old) & (secant > 0), secant, step)


def _run_iteration(mesh: Mesh, sample: Sample, state: _State) -> _State:
    is_first, has_rate = state.solves == 0, state.solves > 1  # the first is the first-order analysis
    force = lax.optimization_barrier(state.force + state.step * state.change)
    entries, loads = mesh.build_equations(sample, Axial(force, jnp.where(is_first, 0, -sample.members.along)))
    factor = mesh.assembly.factorise(entries, sample.springs, jnp.where(is_first, MIN_PIVOT, 0))
    x = mesh.assembly.substitute(factor, entries, sample.springs, loads)
    change = lax.optimization_barrier(mesh.compute_tension(sample, x) - force)

    alone, together = mark_instabilities(sample, force, factor.inverse_pivots)
    alone, old, mixed, new, forces = sum_rows_together(
        alone, state.change**2, state.change * change, change**2, force**2
    )
    arm = np.where(mesh.is_rotation, np.median(mesh.topology.lengths), 1)[:, None].astype(x.dtype)
    carried = jnp.where(mesh.is_rotation[:, None], 0, x / factor.inverse_pivots)  # forces that cancel, to rounding
    together, moved, moves, carried = sum_rows_together(
        together, (arm * (x - state.x)) ** 2, (arm * x) ** 2, carried**2
    )
    rate = jnp.where(has_rate & (state.step == 1), jnp.minimum(new / old, 1), 1)
    is_near = (rate * new <= SETTINGS.tolerance**2 * forces) & (rate * moved <= SETTINGS.tolerance**2 * moves)
    is_converged = ~is_first & (is_near | (new <= (SETTINGS.rounding * jnp.finfo(x.dtype).eps) ** 2 * carried))

    stable = alone + together == 0
    accepted, is_rejected = state.running & stable & jnp.isfinite(new), state.running & ~stable & ~is_first
    # Beyond the buckling load of the first-order forces there is no need to look further.
    backtracks = state.backtracks + jnp.where(is_rejected, jnp.where(has_rate, 1, SETTINGS.max_backtracks), 0)
    return _State(
        jnp.where(accepted, force, state.force),
        jnp.where(accepted, change, state.change),
        jnp.where(accepted, jnp.where(has_rate, _compute_aitken_step(state.step, old, mixed, new), 1), state.step / 4),
        jnp.where(accepted, x, state.x),
        backtracks,
        (accepted & ~is_converged) | (is_rejected & (backtracks < SETTINGS.max_backtracks)),
        state.converged | (accepted & is_converged),
        state.solves + 1,
    )


def _solve_block(mesh: Mesh, sample: Sample) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For a block: the displacements, the axial forces, and 1 where the frame is unstable."""
    zero = jnp.zeros_like(sample.members.EA)
    no = zero[0] > 0
    with annotate_loop_steps(SETTINGS.expected_solves):
        state = lax.while_loop(
            lambda state: state.running.any() & (state.solves < SETTINGS.max_solves),
            functools.partial(_run_iteration, mesh, sample),
            _State(zero, zero, zero[0], jnp.zeros_like(sample.forces), zero[0], ~no, no, jnp.int32(0)),
        )
    x, force = (jnp.where(state.converged, each, jnp.nan) for each in (state.x, state.force + state.change))
    return x, force, (state.backtracks >= SETTINGS.max_backtracks).astype(x.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _find_equilibrium(mesh: Mesh, sample: Sample) -> tuple[jax.Array, jax.Array, jax.Array]:
    return wrap_pytree_kernel(functools.partial(_solve_block, mesh))(sample)


@_find_equilibrium.defjvp
def _differentiate_equilibrium(mesh: Mesh, primals: Any, tangents: Any) -> Any:
    """By the implicit function theorem, with one more factorisation."""
    x, force, unstable = _find_equilibrium(mesh, *primals)
    tension = wrap_single_sample(mesh.compute_tension)

    def solve_linear(sample: Sample, x: jax.Array) -> jax.Array:
        return mesh.solve_linear(sample, Axial(tension(sample, x), -sample.members.along), is_checked=False)[0]

    linear, still = jax.linearize(solve_linear, *primals, x)[1], jax.tree.map(jnp.zeros_like, primals[0])
    move = lax.custom_linear_solve(
        lambda v: v - linear(still, v), linear(*tangents, jnp.zeros_like(x)), _solve_by_relaxation, _solve_by_relaxation
    )
    return (x, force, unstable), (move, jax.jvp(tension, (*primals, x), (*tangents, move))[1], jnp.zeros_like(unstable))


def _solve_by_relaxation(multiply: Callable[..., jax.Array], goal: jax.Array) -> jax.Array:
    """The linearised iteration, for one sample. It converges at the rate of the analysis."""
    size = abs(goal).max()
    goal = goal / jnp.where(size > 0, size, 1)
    tolerance = max(SETTINGS.tolerance, 100 * float(jnp.finfo(goal.dtype).eps))

    def is_unconverged(v: jax.Array, change: jax.Array) -> jax.Array:
        return abs(change).max() > tolerance * abs(v).max()

    def advance(carry: Any) -> Any:
        v, before, step, count = carry
        v = v + step * before
        change = goal - multiply(v)
        products = (before**2).sum(), (before * change).sum(), (change**2).sum()
        return v, change, jnp.where(count > 0, _compute_aitken_step(step, *products), 1), count + 1

    start = (jnp.zeros_like(goal), goal, jnp.ones_like(size), 0)
    with annotate_loop_steps(SETTINGS.expected_solves):
        v, change, _, _ = lax.while_loop(
            lambda c: is_unconverged(*c[:2]) & (c[3] < SETTINGS.max_solves), advance, start
        )
    # Rounding can keep a very stiff frame from the tolerance, and still leave it four digits.
    return jnp.where(abs(change).max() <= 1e-4 * abs(v).max(), (v + change) * size, jnp.nan)


@functools.partial(jax.jit, static_argnames="mesh")
def solve_second_order(*given: Any, mesh: Mesh) -> tuple[Sample, jax.Array, Axial, jax.Array]:
    """From `Mesh.build_sample`'s arguments: the sample, its displacements and axial forces, and is_unstable."""
    sample = mesh.build_sample(*given)
    x, force, unstable = _find_equilibrium(mesh, sample)
    return sample, append_zero(x), Axial(force, -sample.members.along), unstable > 0
