"""Elementary functions as plain arithmetic, which vectorises where XLA would call the C library."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# log1p(m) = m + m^2 P(m) for 1 + m in [1/sqrt 2, sqrt 2]; a minimax fit, relative error 1.8e-7.
_LOG1P_FLOAT32 = (
    -0.500003235, 0.333347149, -0.249712276, 0.199068818, -0.172432353, 0.161805157, -0.100823604,
)  # fmt: skip
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(1, 10))

# For each type: pi/2 in three parts, the first two short enough that their multiples are exact;
# the largest argument for which that holds; and the number of Taylor terms.
_TRIGONOMETRY = {
    "float64": ((1.570796325802803, 9.920935791635221e-10, 5.170182981794105e-19), 1e6, 9),
    "float32": ((1.5703125, 0.0004837512969970703, 7.549789954891882e-08), 2e3, 5),
}


def evaluate_polynomial(x: jax.Array, coefficients: Sequence[Any]) -> jax.Array:
    """Evaluate by Estrin's scheme, lowest power first: shorter dependency chains than Horner's."""
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def split_exponent(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(e, m) with x = 2^e (1 + m) and 1 + m in [1/sqrt 2, sqrt 2), for positive normal numbers."""
    integer = np.dtype(f"int{8 * x.dtype.itemsize}")
    mantissa_bits = jnp.finfo(x.dtype).nmant
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.array(math.sqrt(0.5), x.dtype).view(integer)) >> mantissa_bits
    mantissa = lax.bitcast_convert_type(bits - (exponent << mantissa_bits), x.dtype)
    return exponent.astype(x.dtype), mantissa - 1


def combine_log_parts(exponent: jax.Array, m: jax.Array) -> jax.Array:
    """The logarithm from the parts that `split_exponent` gives."""
    if m.dtype == jnp.float32:
        return (exponent * math.log(2) + m) + m * m * evaluate_polynomial(m, _LOG1P_FLOAT32)
    s = m / (2 + m)
    return exponent * math.log(2) + (m - s * (m - s * s * evaluate_polynomial(s * s, _ATANH_SERIES)))


def _apply_log_limits(x: jax.Array, value: jax.Array) -> jax.Array:
    limit = jnp.where(x < 0, jnp.nan, jnp.where(x < jnp.finfo(x.dtype).tiny, -jnp.inf, x))
    return jnp.where((x >= jnp.finfo(x.dtype).tiny) & (x < jnp.inf), value, limit)


def log(x: jax.Array) -> jax.Array:
    if x.dtype != jnp.float64:
        return jnp.log(x)  # XLA vectorises this one itself
    return _apply_log_limits(x, combine_log_parts(*split_exponent(x)))


def log1p(x: jax.Array) -> jax.Array:
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    exponent, m = split_exponent(1 + x)
    return _apply_log_limits(1 + x, combine_log_parts(exponent, jnp.where(exponent == 0, x, m)))


def _compute_shifted_sine(x: jax.Array, quarter_turns: int) -> jax.Array:
    parts, _, terms = _TRIGONOMETRY[x.dtype.name]
    turns = jnp.floor(x * (2 / math.pi) + 0.5)
    r = ((x - turns * parts[0]) - turns * parts[1]) - turns * parts[2]
    sine, cosine = (
        evaluate_polynomial(r * r, [(-1) ** k / math.factorial(2 * k + odd) for k in range(terms)]) for odd in (1, 0)
    )
    quadrant = turns.astype(jnp.int32) + quarter_turns
    value = jnp.where(quadrant & 1 == 0, r * sine, cosine)
    return jnp.where(quadrant & 2 == 0, value, -value)


def _select_sine(x: jax.Array, quarter_turns: int) -> jax.Array:
    library = jnp.cos if quarter_turns else jnp.sin
    if x.dtype.name not in _TRIGONOMETRY:
        return library(x)
    too_large = jnp.max((jnp.abs(x) > _TRIGONOMETRY[x.dtype.name][1]).astype(jnp.int32), initial=0)
    return lax.cond(too_large > 0, library, lambda x: _compute_shifted_sine(x, quarter_turns), x)


def sin(x: jax.Array) -> jax.Array:
    return _select_sine(x, 0)


def cos(x: jax.Array) -> jax.Array:
    return _select_sine(x, 1)


REPLACEMENTS = {function.__name__: function for function in (log, log1p, sin, cos)}  # by primitive, for a CPU
