"""What `Discrete` and `Mixture` share: a map from u that has flat parts and jumps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxrel.engine.continuity import PIECEWISE
from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.kernels.probabilities import TailPair
from jaxrel.inputs.distributions.base import Distribution, Movable, format_value

_SUM_TOLERANCE = 1e-6  # passes probabilities that were rounded to float32, but no typing error
_SLACK = 1e-12  # in u, past rounding: a probability that falls on a step belongs to the value below


class Stepped(Movable):
    _has_steps = True
    _continuity = PIECEWISE


def has_steps(variable: Any) -> bool:
    """Whether it is a `Discrete` or a `Mixture`, or is made from one."""
    return isinstance(variable, Distribution) and variable._has_steps


def get_atoms(distribution: Distribution) -> list[Any]:
    """Arrays whose last axis holds the values that may have a probability of their own."""
    return [each.values for each in distribution._discrete_parts]


def compute_step_score(below: Any, above: Any) -> Any:
    """The last u that has `below` under it and `above` over it."""
    if not is_traced(below, above):
        return np.where(below < above, ndtri(below), -ndtri(above)) + _SLACK
    least = jnp.finfo(jnp.result_type(below)).tiny  # keeps the derivative finite
    return TailPair(jnp.clip(below, least), jnp.clip(above, least)).u + _SLACK


def check_probabilities(label: str, shares: Any) -> Any:
    """Probabilities along the last axis, rid of the rounding in their sum. Traced ones that are invalid become NaN."""
    total = shares.sum(-1, keepdims=True)
    is_whole = abs(total - 1) <= _SUM_TOLERANCE
    if is_traced(shares):
        return jnp.where(is_whole & (shares >= 0).all(-1, keepdims=True), shares / total, jnp.nan)
    if (shares < 0).any():
        raise ValueError(f"{label} must not be negative, but are {format_value(shares)}.")
    if not is_whole.all():
        raise ValueError(
            f"{label} must sum to 1, but {format_value(shares)} sum to {total[~is_whole][0]:.10g}. Add what is "
            "missing, or divide counts and percentages by their sum."
        )
    return shares / total
