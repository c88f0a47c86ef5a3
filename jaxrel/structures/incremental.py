"""Following a truss's equilibrium path by increments with Newton iterations.

Each increment prescribes a displacement and solves for the load, so limit points are passed. Increments stop
just short of each first yield, and are cut when they fail or deviate from their prediction. One pass of the
loop is one Newton iteration of every sample, each at its own stage, so no sample waits for another's increment.
Every array ends in a sample axis.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxrel.engine.kernels.blocked import reduce_rows, sum_rows
from jaxrel.structures import banded
from jaxrel.structures.bars import Bars, History, Properties, compute_yield_stress, update_stress


class _Settings(NamedTuple):
    residual: float = 1e-9  # of the largest bar force: accuracy against iterations
    shortest: float = 2e-6  # increment, of the displacement so far: shorter locates a critical point, in more cuts
    min_increments: int = 4  # to the limit: more are slower, and less likely to jump a snap
    iterations: int = 6  # before an increment is cut, which is cheaper than iterating on
    iterations_when_shortest: int = 60  # where it cannot be cut, and failure gives NaN


_SETTINGS = _Settings()


class _Equilibrium(NamedTuple):
    """A state of equilibrium. `tangent` is du / d(load)."""

    u: jax.Array
    load: jax.Array
    history: History
    yielding: jax.Array
    tangent: jax.Array


class _Increment(NamedTuple):
    """An increment in progress: it ends where the displacements, weighted by `control`, sum to `target`."""

    u: jax.Array
    load: jax.Array
    control: jax.Array
    target: jax.Array
    size: jax.Array
    predicted_load: jax.Array
    is_last: jax.Array
    is_shortest: jax.Array
    iterations: jax.Array


class _PathState(NamedTuple):
    point: _Equilibrium
    trial: _Increment
    allowed: jax.Array  # the longest next increment
    running: jax.Array
    finished: jax.Array
    # Where stability was lost: the bars that yielded and the pivots that turned negative.
    yielded: jax.Array
    negative: jax.Array


def _select_tree(condition: jax.Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _mask_first(marks: jax.Array) -> jax.Array:
    """Only the first true entry of each column."""
    rows = jnp.arange(len(marks), dtype=float)[:, None]
    return rows == _reduce_min(jnp.where(marks, rows, len(marks)))


def _reduce_min(array: jax.Array) -> jax.Array:
    """For decisions only, so without a derivative. The barriers stop XLA from repeating the work that feeds it."""
    return lax.optimization_barrier(reduce_rows(lax.min, lax.optimization_barrier(lax.stop_gradient(array))))


def _reduce_max_abs(array: jax.Array) -> jax.Array:
    return -_reduce_min(-jnp.abs(array))


def _reduce_any(marks: jax.Array) -> jax.Array:
    return _reduce_min(jnp.where(marks, 0.0, 1.0)) == 0


def _dot(weights: jax.Array, array: jax.Array) -> jax.Array:
    """Over the first axis. An entry of weight 0 is skipped, even if it is NaN."""
    return lax.optimization_barrier(sum_rows(lax.optimization_barrier(jnp.where(weights == 0, 0, weights * array))))


class Path:
    def __init__(self, bars: Bars) -> None:
        self._bars, self._size = bars, bars.size
        self._max_passes = 1000 + 100 * len(bars.topology.members)

    def ultimate_load(self, p: Properties, limit: jax.Array, arrays: Any) -> jax.Array:
        state = self._follow_path(p, self._build_initial_state(p), limit, None, _are_finite(arrays))
        return jnp.where(state.finished, state.point.load + self._compute_remaining_load(p, state), jnp.nan)

    def load_path(self, p: Properties, goals: jax.Array, arrays: Any, equation: int) -> jax.Array:
        def advance_to(carry: tuple[_Equilibrium, jax.Array], goal: jax.Array) -> tuple[Any, jax.Array]:
            state = self._follow_path(p, carry[0], goal, equation, carry[1])
            return (state.point, state.finished), jnp.where(state.finished, state.point.load, jnp.nan)

        return lax.scan(advance_to, (self._build_initial_state(p), _are_finite(arrays)), goals)[1]

    def _build_initial_state(self, p: Properties) -> _Equilibrium:
        u, zero = jnp.zeros_like(p.factors), jnp.zeros_like(p.E)
        tangent = banded.substitute(*self._bars.factorise(p, u, zero, zero > 0), p.factors)
        return _Equilibrium(u, u[0], History(zero, zero), zero > 0, tangent)

    def _follow_path(
        self, p: Properties, start: _Equilibrium, goal: jax.Array, equation: int | None, is_active: jax.Array
    ) -> _PathState:
        """Until displacement `equation` equals `goal`; or, with None, until any reaches it or stability is lost."""
        longest = lax.stop_gradient(goal if equation is None else jnp.abs(goal - start.u[equation]))
        longest = longest / (_SETTINGS.min_increments if equation is None else 1)
        predict = functools.partial(self._predict_increment, p, goal, equation)

        def iterate(carry: tuple[_PathState, int]) -> tuple[_PathState, int]:
            state, passes = carry
            trial = state.trial
            reached, converged, negative = self._run_newton_iteration(p, state.point, trial)
            has_unloaded = self._has_unloaded(p, state.point, trial, reached)
            is_off_path = _misses_prediction(state.point, trial, reached) | has_unloaded
            unstable = past_goal = jnp.zeros_like(converged)
            if equation is None:
                # Where no equilibrium follows even the shortest increment, the path turns back on itself.
                is_exhausted = trial.is_shortest & (trial.iterations >= _SETTINGS.iterations_when_shortest - 4)
                unstable = ((converged & ~self._is_unloading(p, reached)) | is_exhausted) & _reduce_any(negative)
                past_goal = _reduce_max_abs(reached.u) > goal * (1 + 1e-9)
            is_off_path |= past_goal
            converged, unstable, is_off_path = map(lax.optimization_barrier, (converged, unstable, is_off_path))
            accepted = converged & ~unstable & (~is_off_path | trial.is_shortest)
            max_iterations = jnp.where(trial.is_shortest, _SETTINGS.iterations_when_shortest, _SETTINGS.iterations)
            rejected = ~accepted & (converged | (trial.iterations >= max_iterations))
            point = lax.optimization_barrier(_select_tree(accepted, reached, state.point))
            allowed = jnp.where(accepted, jnp.minimum(1.5 * state.allowed, longest), state.allowed)
            allowed = jnp.where(rejected, trial.size / 3, allowed)
            continued = trial._replace(u=reached.u, load=reached.load, iterations=trial.iterations + 1)
            finished = (accepted & (trial.is_last | past_goal)) | (unstable & trial.is_shortest)
            updated = _PathState(
                point,
                _select_tree(accepted | rejected, lax.optimization_barrier(predict(point, allowed)), continued),
                allowed,
                ~finished & ~(rejected & trial.is_shortest),
                finished,
                unstable & reached.yielding & ~state.point.yielding,
                unstable & negative,
            )
            return _select_tree(state.running, updated, state), passes + 1

        no = jnp.zeros_like(is_active)
        first = _PathState(
            start, predict(start, longest), longest, is_active, no, no & start.yielding, no & (start.u > 0)
        )
        return lax.while_loop(lambda c: c[0].running.any() & (c[1] < self._max_passes), iterate, (first, 0))[0]

    def _is_unloading(self, p: Properties, point: _Equilibrium) -> jax.Array:
        """Whether a yielded bar is about to unload, so that the tangent stiffness at this point is not the true one."""
        rate = self._bars.compute_strain_rate(point.u, point.tangent * jnp.sign(_dot(p.factors, point.tangent)))
        loading = jnp.sign(self._bars.compute_strain(point.u) - point.history.plastic_strain)
        return _reduce_any(point.yielding & (loading * rate < -1e-3 * _reduce_max_abs(rate)))

    def _has_unloaded(self, p: Properties, start: _Equilibrium, trial: _Increment, reached: _Equilibrium) -> jax.Array:
        """Whether a yielding bar began to unload within the increment, which would lose plastic strain."""
        step = reached.u - start.u
        final_step = reached.tangent * (_dot(trial.control, step) / _dot(trial.control, reached.tangent))
        first = self._bars.compute_strain_rate(start.u, step)
        last = self._bars.compute_strain_rate(reached.u, final_step)
        loading = jnp.sign(self._bars.compute_strain(start.u) - start.history.plastic_strain)
        return _reduce_any(start.yielding & (jnp.minimum(loading * first, -loading * last) > 1e-6 * p.fy / p.E))

    def _run_newton_iteration(
        self, p: Properties, last: _Equilibrium, trial: _Increment
    ) -> tuple[_Equilibrium, jax.Array, jax.Array]:
        """One iteration, whether the trial was already in equilibrium, and which pivots are negative.

        The iteration is made even from equilibrium: that is what makes the derivatives exact.
        """
        strain = self._bars.compute_strain(trial.u)
        stress, yielding, _ = update_stress(p, last.history, strain)
        residual = trial.load * p.factors - self._bars.compute_internal_forces(p, trial.u, stress)
        factor = self._bars.factorise(p, trial.u, stress, yielding)
        tangent, correction = banded.substitute(*factor, p.factors), banded.substitute(*factor, residual)
        extra = (trial.target - _dot(trial.control, trial.u + correction)) / _dot(trial.control, tangent)
        u = trial.u + correction + extra * tangent
        history = update_stress(p, last.history, self._bars.compute_strain(u))[2]
        stress_floor = 1e-4 * p.E * _reduce_max_abs(self._bars.compute_strain(last.u))
        force = _reduce_max_abs(p.A * (jnp.abs(stress) + stress_floor))
        is_balanced = _reduce_max_abs(residual) <= _SETTINGS.residual * force
        converged = is_balanced & (_reduce_max_abs(u - trial.u) <= 1e-6 * _reduce_max_abs(u) + 1e-3 * trial.size)
        # Stop where the first bar yields or unloads. Past it, a near mechanism would make the iteration cycle.
        elastic_stress = p.E * (strain - last.history.plastic_strain)
        change = p.E * self._bars.compute_strain_rate(trial.u, u - trial.u)
        bound = compute_yield_stress(p, last.history) * jnp.sign(jnp.where(yielding, elastic_stress, change))
        shares = (bound - elastic_stress) / change
        shares = jnp.where((shares >= 0) & (change != 0), shares + 1e-12 * jnp.abs(bound / change), 1)
        share = jnp.where(converged, 1, jnp.minimum(1, _reduce_min(shares)))
        u, load = trial.u + share * (u - trial.u), trial.load + share * extra
        return _Equilibrium(u, load, history, yielding, tangent), converged, factor.inverse_pivots <= 0

    def _predict_increment(
        self, p: Properties, goal: jax.Array, equation: int | None, point: _Equilibrium, allowed: jax.Array
    ) -> _Increment:
        """The next increment. Its length is a choice of method, and has no derivative."""
        (p, point), bars = lax.stop_gradient((p, point)), self._bars.stop_gradient_of_geometry()
        if equation is None:
            load_rate = jnp.sign(_dot(p.factors, point.tangent)) / _reduce_max_abs(point.tangent)
            velocity = point.tangent * load_rate
            distances = (lax.stop_gradient(goal) - jnp.sign(velocity) * point.u) / jnp.abs(velocity)
            to_goal = _reduce_min(distances)
            # The loads' work rises for as long as the truss is stable; any one displacement may turn back.
            control, last_control = p.factors, _mask_first(distances <= to_goal)
            last_target = goal * _dot(last_control, jnp.sign(velocity))
        else:
            remaining = lax.stop_gradient(goal) - point.u[equation]
            load_rate = jnp.sign(remaining) / point.tangent[equation]
            velocity, to_goal, last_target = point.tangent * load_rate, jnp.abs(remaining), goal
            control = last_control = jnp.broadcast_to(jnp.arange(self._size)[:, None] == equation, point.u.shape)

        rate = p.E * bars.compute_strain_rate(point.u, velocity)
        stress = p.E * (bars.compute_strain(point.u) - point.history.plastic_strain)
        to_yield = (compute_yield_stress(p, point.history) - jnp.sign(rate) * stress) / jnp.abs(rate)
        to_yield = _reduce_min(jnp.where(point.yielding & (rate * stress > 0), jnp.inf, to_yield))
        shortest = _SETTINGS.shortest * (_reduce_max_abs(point.u) + 1e-3 * jnp.minimum(to_goal, to_yield))
        size = jnp.maximum(jnp.minimum(allowed, 0.998 * to_yield), shortest)
        is_last = size >= to_goal
        size = jnp.where(is_last, to_goal, size)
        u, load = point.u + size * velocity, point.load + size * load_rate
        target = jnp.where(is_last, last_target, _dot(control, u))
        control = jnp.where(is_last, last_control, control)
        return _Increment(u, load, control, target, size, load, is_last, size <= shortest, jnp.zeros_like(size))

    def _compute_remaining_load(self, p: Properties, state: _PathState) -> jax.Array:
        """The remaining load: one Newton step on the quantity that vanishes at the critical point.

        It is tiny, but it carries the derivative of where that point lies.
        """
        point, by_yield = state.point, state.yielded.any(axis=0)

        def compute_margin(u: jax.Array) -> jax.Array:
            stress = p.E * (self._bars.compute_strain(u) - point.history.plastic_strain)
            to_yield = _dot(_mask_first(state.yielded), compute_yield_stress(p, point.history) - jnp.abs(stress))
            stress = jnp.where(point.yielding, update_stress(p, point.history, self._bars.compute_strain(u))[0], stress)
            pivots = 1 / self._bars.factorise(p, u, stress, point.yielding).inverse_pivots
            return jnp.where(by_yield, to_yield, _dot(_mask_first(state.negative), pivots))

        value, slope = jax.jvp(compute_margin, (point.u,), (point.tangent,))
        remainder = -value / lax.stop_gradient(slope)
        return jnp.where(state.negative.any(axis=0) & (jnp.abs(remainder) < 1e-3 * jnp.abs(point.load)), remainder, 0)


def _misses_prediction(start: _Equilibrium, trial: _Increment, reached: _Equilibrium) -> jax.Array:
    """Whether the load or the stiffness is far from its prediction: the increment may have jumped a snap."""
    predicted, tolerance = trial.predicted_load - start.load, 1e-4 * jnp.abs(reached.load)
    at_final_slope = _dot(trial.control, reached.u - start.u) / _dot(trial.control, reached.tangent)
    load_is_off = jnp.abs(reached.load - trial.predicted_load) > 0.25 * jnp.abs(predicted) + tolerance
    return load_is_off | (jnp.abs(at_final_slope - predicted) > 0.6 * jnp.abs(predicted) + tolerance)


def _are_finite(arrays: tuple[jax.Array, ...]) -> jax.Array:
    return jnp.stack([jnp.isfinite(array).reshape(-1, array.shape[-1]).all(axis=0) for array in arrays]).all(axis=0)
