"""The covariance of a field's values, which Cornell's index needs."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine import routes
from jaxrel.inputs.correlation import compute_hermite_coefficients
from jaxrel.inputs.distributions.normal import Normal
from jaxrel.inputs.distributions.stepped import has_steps
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.fields.settings import SETTINGS


def compute_sum_variance(name: str, field: RandomFunction, weights: np.ndarray) -> float:
    """Of the standardised values, each times its weight. By Mehler's formula, unless they are normal."""
    if isinstance(field.distribution, Normal):
        return float(routes.evaluate(_of_scores, field, weights))
    if has_steps(field.distribution) or weights.size * max(weights.size, field.terms) > SETTINGS.max_entries:
        raise ValueError(
            f"cornell needs the covariance of all values of {name!r}, which is known only for a continuous "
            f"distribution, and only up to {SETTINGS.max_entries:,} points x points or terms. Use form."
        )
    series = compute_hermite_coefficients(name, field.distribution).reshape(*np.shape(field.distribution.mean), -1)
    modes = np.array([field.scores(np.eye(1, field.terms, k)[0]).ravel() for k in range(field.terms)])
    correlation, power, variance = modes.T @ modes, 1.0, 0.0
    for own in (weights[..., None] * series).reshape(weights.size, -1).T:
        power = power * correlation
        variance += own @ power @ own
    return variance


def _of_scores(field: RandomFunction, weights: jax.Array) -> jax.Array:
    return jnp.sum(jax.grad(lambda u: jnp.sum(weights * field.scores(u)))(jnp.zeros(field.terms)) ** 2)
