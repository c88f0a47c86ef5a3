"""A trained model as plain arrays: scaling, a polynomial, and an ensemble of tanh networks or the user's network."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.engine.hardware.precision import cast
from jaxrel.surrogates.user_network import UserNetwork


class Predictor(NamedTuple):
    """y = offset + scale (z . linear + z . quadratic . z + the networks' mean), with z = (x - centre) / spread."""

    centre: Any
    spread: Any
    offset: Any
    scale: Any
    linear: Any | None  # (inputs, outputs)
    quadratic: Any | None  # (inputs, inputs, outputs)
    layers: tuple[tuple[Any, Any], ...]  # weights (members, in, out) and biases (members, out)
    network: UserNetwork | None = None  # in place of `layers`


def predict_by_member(predictor: Predictor, x: jax.Array) -> jax.Array:
    """Shape (members, outputs), for one point."""
    p = cast(predictor, x.dtype)
    z = jax.lax.optimization_barrier((x - p.centre) * (1 / p.spread))
    y = jnp.zeros((1, len(p.offset)), x.dtype)
    if p.linear is not None:
        y += _dot(z, p.linear)
    if p.quadratic is not None:
        y += _dot(z, _dot(z, p.quadratic.reshape(len(z), -1)).reshape(len(z), -1))
    if p.layers:
        y += jnp.stack([_apply_network(p.layers, member, z) for member in range(len(p.layers[0][0]))])
    if p.network is not None:
        y += p.network.apply(z)
    return p.offset + p.scale * y


def predict(predictor: Predictor, x: jax.Array) -> jax.Array:
    members = predict_by_member(predictor, x)
    return members[0] if len(members) == 1 else members.mean(axis=0)


def _apply_network(layers: tuple[tuple[Any, Any], ...], member: int, z: jax.Array) -> jax.Array:
    for weights, biases in layers[:-1]:
        z = jax.lax.optimization_barrier(jnp.tanh(_dot(z, weights[member]) + biases[member]))
    return _dot(z, layers[-1][0][member]) + layers[-1][1][member]


def _dot(vector: jax.Array, matrix: jax.Array) -> jax.Array:
    return jnp.matmul(vector, matrix, precision="highest")  # a GPU would otherwise drop to ten bits
