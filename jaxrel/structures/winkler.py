"""A finite beam with free ends on a Winkler foundation, under point loads.

Between loads the moment is Re(P exp(-z t) + Q exp(-z (s - t))), with z = lambda (1 + i), t the distance into a
span of length s, and lambda = (k / 4EI)^(1/4). This is Hetenyi's solution with only decaying exponentials,
so it holds for a beam of any length.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.hardware.precision import as_float, get_namespace, is_traced
from jaxrel.engine.kernels.fastmath import evaluate_polynomial
from jaxrel.engine.routes import evaluate_continuous
from jaxrel.structures.response import mask_nonpositive
from jaxrel.structures.topology import check_constant, stack_scalars

# A wave's first extreme lies within pi / lambda of where it starts, and the next is 23 times smaller.
_STARTS = np.array([0, 1 / 3, 2 / 3, 1])
_REACH = 3.6  # in lambda x: a little over pi; longer needs more terms of the series
_NEWTON_STEPS = 4  # a fixed number, so that samples vectorise: accuracy against time


class WinklerBeam:
    """A beam with free ends on an elastic foundation, which also takes tension. The solution is Hetenyi's, and exact.

        EI w'''' + k w = point loads,  lambda = (k / 4 EI)^(1/4)

    Args:
        length: The length of the beam.
        positions: Where the loads act, from its left end.

    Example:
        Under one load on a long beam the moment is P / (4 lambda).

        >>> import jaxrel as rel
        >>> beam = rel.structures.WinklerBeam(40, positions=[20])
        >>> print(f"{beam.solve(EI=1, k=4, loads=[10]).max_moment():.2f}")
        2.50
    """

    def __init__(self, length: float, positions: Sequence[float]) -> None:
        self._length = check_constant(length, "length")
        self._positions = np.array([check_constant(each, "Each position") for each in positions])
        on_beam = abs(self._positions - self._length / 2) <= self._length / 2
        if not (len(positions) and self._length > 0 and on_beam.all()):
            raise ValueError(f"The beam needs a positive length and loads at positions from 0 to {length}.")
        self._edges = np.unique([0, *self._positions, self._length])

    def get_arguments(self) -> dict[str, Any]:
        """The keywords that build it again, which the report lists."""
        return {"length": self._length, "positions": self._positions}

    def solve(self, *, EI: Any, k: Any, loads: Sequence[Any]) -> "WinklerResponse":
        """`k` is the foundation's modulus times the beam's width; `loads` act downwards, one at each position."""
        loads = as_float(loads)
        if loads.shape != self._positions.shape:
            raise ValueError(f"loads needs one value for each of the {len(self._positions)} positions.")
        EI, k = mask_nonpositive(stack_scalars("EI and k", [EI, k]))
        rate = (k / (4 * EI)) ** 0.5
        rate = rate**0.5
        return WinklerResponse(
            self._edges, EI, rate, evaluate_continuous(_compute_waves, self._edges, self._positions, rate, loads)
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WinklerResponse:
    _edges: np.ndarray
    _EI: Any
    _rate: Any
    _waves: Any

    def moment(self, x: Any) -> Any:
        """Sagging is positive."""
        return self._evaluate_at(x)[0]

    def deflection(self, x: Any) -> Any:
        """Downwards is positive."""
        return self._evaluate_at(x)[1] / (4 * self._EI * self._rate**2)

    def max_moment(self) -> Any:
        """The largest absolute moment anywhere along the beam."""
        return evaluate_continuous(_find_max_moment, self._edges, self._rate, self._waves)

    def _evaluate_at(self, x: Any) -> Any:
        x = as_float(x)
        on_beam = (x >= 0) & (x <= self._edges[-1])
        if not is_traced(x) and not on_beam.all():
            raise ValueError(f"x must lie on the beam, from 0 to {self._edges[-1]:g}.")
        return evaluate_continuous(
            _evaluate_at, self._edges, self._rate, self._waves, get_namespace(x).where(on_beam, x, np.nan)
        )


def _compute_decay(distance: jax.Array) -> jax.Array:
    """exp(-d) cos d and exp(-d) sin d, stacked."""
    phases = jnp.stack([distance + jnp.pi / 2, distance])
    return lax.optimization_barrier(jnp.exp(-distance) * jnp.sin(phases))


def _propagate_wave(wave: Any, decay: jax.Array) -> jax.Array:
    """The wave exp(-t) (a cos t + b sin t), as the pair (a, b) of the same wave begun further on."""
    return jnp.stack([wave[0] * decay[0] + wave[1] * decay[1], wave[1] * decay[0] - wave[0] * decay[1]])


@jax.jit
def _compute_waves(edges: jax.Array, positions: jax.Array, rate: jax.Array, loads: jax.Array) -> jax.Array:
    """Shape (2, 2, spans): for each span, the wave that runs from its left end and the one from its right."""
    offsets = edges[:, None] - jnp.concatenate([positions, edges[:1], edges[-1:]])
    decay = _compute_decay(rate * abs(offsets))
    # Each load's wave on an endless beam, as it arrives at each edge from the left and from the right.
    arriving = _propagate_wave((loads / (4 * rate), -loads / (4 * rate)), decay[..., :-2])
    from_left, from_right = (jnp.where(side * offsets[:, :-2] >= 0, arriving, 0).sum(-1) for side in (1, -1))
    cos, sin = decay[:, -1, -2]

    def compute_reflection(side: int) -> jax.Array:
        """The waves from both ends, alike (1) or opposite (-1), that clear the moment and shear there."""
        a, b = (from_right[:, 0] + side * from_left[:, -1]) / 2
        (p, q), (r, s) = (1 + side * cos, side * sin), (-1 + side * (cos + sin), 1 - side * (cos - sin))
        return jnp.stack([-a * s - (b - a) * q, (b - a) * p + a * r]) / (p * s - q * r)

    alike, opposite = compute_reflection(1), compute_reflection(-1)
    rightwards = from_left + _propagate_wave(alike + opposite, decay[..., -2])
    leftwards = from_right + _propagate_wave(alike - opposite, decay[..., -1])
    return lax.optimization_barrier(jnp.stack([rightwards[:, :-1], leftwards[:, 1:]]))


def _compute_derivatives(waves: jax.Array, t: jax.Array, span: jax.Array) -> jax.Array:
    """The moment and its first three derivatives in t = lambda x. The fourth is -4 times the moment."""
    decay = _compute_decay(jnp.stack([t, span - t]))
    (a, b), (c, d) = _propagate_wave(waves[0], decay[:, 0]), _propagate_wave(waves[1], decay[:, 1])
    return jnp.stack([a + c, (b - a) - (d - c), -2 * (b + d), 2 * ((a + b) - (c + d))])


@jax.jit
def _evaluate_at(edges: jax.Array, rate: jax.Array, waves: jax.Array, x: jax.Array) -> jax.Array:
    index = (x[..., None] > edges[1:-1]).sum(-1)
    return _compute_derivatives(waves[..., index], rate * (x - edges[index]), rate * jnp.diff(edges)[index])[::2]


@jax.jit
def _find_max_moment(edges: jax.Array, rate: jax.Array, waves: jax.Array) -> jax.Array:
    """Newton's method for zero shear, on a Taylor series about each of several starts in each span."""
    span = rate * jnp.diff(edges)
    reach = jnp.minimum(span / 2, _REACH)
    offsets = _STARTS.astype(span.dtype)[:, None] * reach
    starts = jnp.concatenate([offsets, span - offsets])
    known = list(lax.optimization_barrier(_compute_derivatives(waves, starts, span)))

    def evaluate_series(s: jax.Array, order: int, terms: int) -> jax.Array:
        factors = [(-4) ** ((n + order) // 4) / math.factorial(n) for n in range(terms)]
        return evaluate_polynomial(s, [factor * known[(n + order) % 4] for n, factor in enumerate(factors)])

    s = jnp.zeros_like(starts)
    for _ in range(_NEWTON_STEPS):
        curvature = evaluate_series(s, 2, 4)
        s = s - evaluate_series(s, 1, 8) / jnp.where(curvature == 0, 1, curvature)
        s = lax.optimization_barrier(jnp.clip(s, jnp.maximum(-starts, -reach / 5), reach / 5))
        s = jnp.minimum(s, span - starts)
    return jnp.maximum(jnp.abs(evaluate_series(s, 0, 14)).max(), jnp.abs(known[0][0]).max())
