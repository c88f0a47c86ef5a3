"""The search for a design point where g is smooth: a step for a batch of starts, in NumPy or JAX.

A step is Hasofer-Lind and Rackwitz-Fiessler's, in two parts. Newton's step along the normal returns to
g = 0. The step along the surface is scaled by a secant estimate of curvature (Barzilai and Borwein),
which ends both the oscillation and the slow convergence of the plain method. A trial that does not lower the
augmented Lagrangian, or lies where g is undefined, is shortened. Only g / |grad g| appears, so the
units of g do not matter. Each step takes one value and gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.evaluation import Model
from jaxrel.engine.kernels.derivatives import build_value_and_gradient

_PENALTY = 10.0  # on the gap in the merit function; higher keeps nearer to g = 0, in shorter steps
_MIN_STEP_FRACTION = 1e-4  # lower spends more calls before a search counts as stalled
_MAX_DISTANCE = 1e7  # a search beyond this has diverged
# By the bytes of a float: on (distance to the surface, distance from the surface's normal), relative to max(1, |u|).
# A search that stalls, because g is rounded or noisy, is accepted at the looser pair: beta is still good to 1e-5.
# float32 is met only under a caller's own `jit` or `vmap` with 64-bit types off.
_TOLERANCES = {8: (1e-9, 1e-7), 4: (2e-6, 1e-4)}
_STALLED_TOLERANCES = {8: (2e-6, 5e-4), 4: (2e-4, 5e-3)}
_MERIT_ROUNDING = {8: 1e-11, 4: 1e-5}  # an increase that still counts as none


class State(NamedTuple):
    """A row for each search."""

    u: Any
    normal: Any  # the unit gradient at u
    slope: Any  # the gradient's length; 0 until a point with a finite gradient has been seen
    gap: Any  # g / slope
    tangent_scale: Any  # of the step along the surface
    step_fraction: Any  # of the full step, for the next trial
    overshoot: Any  # how far beyond the surface to aim, as a fraction of the step
    trial: Any
    running: Any
    met_nan_gradient: Any  # at a point where g itself is finite
    calls: Any


def init_state(starts: Any) -> State:
    xp = _get_module(starts)
    zero = xp.zeros_like(starts[:, 0])
    one, no = zero + 1, zero > 0
    return State(starts, xp.zeros_like(starts), zero, zero, one, one, zero, starts, ~no, no, no.astype(int))


def _get_module(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def dot_rows(a: Any, b: Any) -> Any:
    return np.vecdot(a, b) if isinstance(a, np.ndarray) else (a * b).sum(axis=1)


def _select_rows(mask: Any, new: tuple[Any, ...], old: tuple[Any, ...]) -> Any:
    """Each array of `new` where `mask` is true, and its counterpart in `old` elsewhere."""
    if isinstance(mask, np.ndarray) and mask.all():
        return new
    where = _get_module(mask).where
    return [where(mask[:, None] if a.ndim == 2 else mask, a, b) for a, b in zip(new, old, strict=False)]


def measure_residuals(state: State) -> tuple[Any, Any, Any]:
    """max(1, |u|), the part of u that is tangent to the surface, and that part's length."""
    xp, tangential = _get_module(state.u), state.u - dot_rows(state.u, state.normal)[:, None] * state.normal
    return xp.sqrt(xp.maximum(1, dot_rows(state.u, state.u))), tangential, xp.sqrt(dot_rows(tangential, tangential))


def _is_within_tolerance(state: State, size: Any, offset: Any, table: dict[int, tuple[float, float]]) -> Any:
    on_gap, on_offset = table[state.u.dtype.itemsize]
    return (state.slope > 0) & (size < _MAX_DISTANCE) & (abs(state.gap) <= on_gap * size) & (offset <= on_offset * size)


def normalise_gradients(values: Any, gradients: Any) -> tuple[Any, Any, Any]:
    """The unit gradients, the values over the gradients' lengths, and the lengths; NaN without a finite gradient."""
    with np.errstate(all="ignore"):
        largest = abs(gradients).max(axis=1)
        scaled = gradients / largest[:, None]
        slopes = largest * _get_module(gradients).sqrt(dot_rows(scaled, scaled))
        return gradients / slopes[:, None], values / slopes, slopes


def take_step(state: State, values: Any, gradients: Any) -> State:
    """From g and its gradient at `state.trial`, choose the next trial. A search that has ended is left unchanged."""
    with np.errstate(all="ignore"):
        new = _propose_trial(_evaluate_trial(state, values, gradients), values, gradients)
    return State(*_select_rows(state.running, new, state))


def _evaluate_trial(state: State, value: Any, gradient: Any) -> State:
    """Move to the trial if it lowers the merit function, and update the estimate of curvature."""
    xp, (normal, gap, slope), step = _get_module(gradient), normalise_gradients(value, gradient), state.trial - state.u
    is_first, height, squared_length = state.slope == 0, dot_rows(state.u, state.normal), dot_rows(step, step)

    scaled_gap, sign = value / state.slope, xp.sign(height)
    change = dot_rows(step, state.u) + squared_length / 2 - height * (scaled_gap - state.gap)
    is_lower = change + _PENALTY / 2 * (scaled_gap**2 - state.gap**2) < _MERIT_ROUNDING[gap.dtype.itemsize]
    # In min(g1, g2) with g2 in far smaller units, a step that ends just short of g1 = 0 sees only g2. Such
    # a trial is rejected, and from then on the search aims a little beyond the surface.
    left_mode = ~is_first & (state.gap * sign > -0.3) & (-gap * sign > xp.sqrt(squared_length) + abs(state.gap))
    is_accepted = xp.isfinite(gap) & xp.isfinite(slope) & ~left_mode & (is_first | is_lower)

    tangential = step - dot_rows(step, normal)[:, None] * normal
    rotation = dot_rows(tangential, state.normal) * state.slope / slope
    squared_offset = dot_rows(tangential, tangential)
    curvature = 1 + dot_rows(state.trial, normal) * rotation / squared_offset
    secant = xp.minimum(xp.maximum(xp.where(curvature > 0, 1 / curvature, 4 * state.tangent_scale), 1e-4), 1e4)
    tangent_scale = xp.where(squared_offset > 0.1 * squared_length, secant, state.tangent_scale)
    accepted = _select_rows(is_accepted, (state.trial, normal, slope, gap, tangent_scale), state)
    step_fraction = xp.where(is_accepted, xp.minimum(1, 3 * state.step_fraction), 0.3 * state.step_fraction)
    return State._make([*accepted, step_fraction, xp.where(left_mode, 0.1, state.overshoot), *state[-4:]])


def _propose_trial(state: State, value: Any, gradient: Any) -> State:
    xp, (size, tangential, offset) = _get_module(gradient), measure_residuals(state)
    scale, limit = xp.minimum(state.tangent_scale, size / offset), xp.maximum(3, size)
    overshoot = state.overshoot * (abs(state.gap) + xp.minimum(scale, 1) * offset)
    across = xp.minimum(xp.maximum(state.gap - xp.sign(dot_rows(state.u, state.normal)) * overshoot, -limit), limit)
    trial = state.u - state.step_fraction[:, None] * (across[:, None] * state.normal + scale[:, None] * tangential)
    is_converged = _is_within_tolerance(state, size, offset, _TOLERANCES)
    return state._replace(
        trial=_select_rows(state.slope > 0, (trial,), (0.75 * state.trial,))[0],  # without a gradient, move inwards
        running=~is_converged & (state.step_fraction > _MIN_STEP_FRACTION) & (size < _MAX_DISTANCE),
        met_nan_gradient=state.met_nan_gradient | (xp.isfinite(value) & xp.isnan(gradient).any(axis=1) & (size < 30)),
        calls=state.calls + 1,
    )


def has_converged(state: State) -> Any:
    size, _, offset = measure_residuals(state)
    is_close = ~state.running & _is_within_tolerance(state, size, offset, _STALLED_TOLERANCES)
    return is_close | _is_within_tolerance(state, size, offset, _TOLERANCES)


def get_gaps(state: State) -> Any:
    """NaN for a search that never had a gradient."""
    return _get_module(state.u).where(state.slope > 0, state.gap, np.nan)


def descend_in_trace(model: Model, starts: jax.Array, max_steps: Any) -> State:
    return lax.while_loop(
        lambda state: state.running.any() & (state.calls.max() < max_steps),
        lambda state: take_step(state, *jax.vmap(build_value_and_gradient(model.g))(state.trial)),
        init_state(starts),
    )
