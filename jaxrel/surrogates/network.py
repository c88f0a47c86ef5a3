"""A Flax MLP, and one compiled loop that trains an ensemble of them with early stopping.

Small problems use Levenberg-Marquardt, which usually ends at a lower error than L-BFGS. Its cost grows with the
square of the number of weights, so larger ones use Optax's Adam and then its L-BFGS, in float32. The user's
module can replace the MLP, and the user's Optax optimiser both methods.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxrel.engine.hardware import platform
from jaxrel.engine.hardware.precision import cast
from jaxrel.engine.tracing.cost import Cost
from jaxrel.surrogates.settings import SETTINGS
from jaxrel.surrogates.user_network import UserNetwork


class Method(NamedTuple):
    """How to train. A larger value of either count gains digits, and takes longer."""

    name: str
    max_steps: int
    max_stalled_steps: int  # without a gain in validation
    optimizer: Any = None  # the user's


_MARQUARDT, _LBFGS = Method("levenberg-marquardt", 1000, 120), Method("lbfgs", 3000, 300)


class Data(NamedTuple):
    """Scaled. A row's weights are 0 where it takes no part, so that the shapes and the compiled code stay the same."""

    z: Any  # (rows, inputs)
    y: Any  # (rows, outputs)
    slopes: Any | None  # (rows, inputs), for one output
    training: Any
    validation: Any


class MLP(nnx.Module):
    def __init__(self, sizes: tuple[int, ...], rngs: nnx.Rngs) -> None:
        options: dict[str, Any] = {"param_dtype": jnp.float64, "bias_init": nnx.initializers.normal(0.5), "rngs": rngs}
        options["precision"] = "highest"  # a GPU would otherwise drop float32 to ten bits
        self.layers = nnx.List([nnx.Linear(before, after, **options) for before, after in itertools.pairwise(sizes)])

    def __call__(self, z: jax.Array, active: Any = jnp.inf) -> jax.Array:
        """Only the first `active` neurons of a layer count, so that one compiled network serves several sizes."""
        *hidden, last = self.layers
        for layer in hidden:
            z = jnp.tanh(layer(z)) * (jnp.arange(layer.out_features) < active)
        return last(z)


def build_mlp(layers: tuple[tuple[Any, Any], ...]) -> MLP:
    """Return the module of the first member of a predictor's `layers`."""
    sizes = (layers[0][0].shape[1], *(biases.shape[1] for _, biases in layers))
    with jax.enable_x64(True):
        module = MLP(sizes, nnx.Rngs(0))
    for layer, (weights, biases) in zip(module.layers, layers, strict=True):
        layer.kernel, layer.bias = nnx.Param(jnp.asarray(weights[0])), nnx.Param(jnp.asarray(biases[0]))
    return module


def count_weights(sizes: tuple[int, ...]) -> int:
    return sum((before + 1) * after for before, after in itertools.pairwise(sizes))


def estimate_step_cost(weight_count: int, data: Data, method: Method) -> Cost:
    """Of one training step of one network."""
    if method == _MARQUARDT:
        return Cost((data.y.size + (0 if data.slopes is None else data.slopes.size)) * weight_count**2)
    # A gradient takes three products for each weight, and three times as many through slopes.
    return Cost(len(data.y) * weight_count * (3 if data.slopes is None else 9))


def choose_method(weight_count: int, data: Data, optimizer: Any, steps: int) -> tuple[Method, int]:
    """The method, and the most steps. The user's optimiser makes all of its `steps`, as its schedule may expect."""
    if optimizer is not None:
        return Method("optax", steps, steps, optimizer), steps
    work = estimate_step_cost(weight_count, data, _MARQUARDT).operations
    if work > SETTINGS.marquardt_step_work:
        return _LBFGS, _LBFGS.max_steps
    return _MARQUARDT, min(_MARQUARDT.max_steps, int(SETTINGS.marquardt_work / work))


@platform.kernel("sizes", "method")
def train(
    keys: jax.Array,
    data: Data,
    own: UserNetwork | None,
    active: jax.Array,
    steps: jax.Array,
    sizes: tuple[int, ...],
    method: Method,
) -> Any:
    """For each key: the layers at the best validation loss, that loss, and both losses at every step.

    With the user's network as `own`, its flat weights take the place of the layers.
    """
    dtype = jnp.float32 if method == _LBFGS else jnp.float64  # L-BFGS ends far above float32's rounding
    data, own = jax.tree.map(lambda leaf: leaf.astype(dtype), data), cast(own, dtype)

    def train_one(key: jax.Array) -> Any:
        graph: Any
        if own is None:
            graph, state = nnx.split(MLP(sizes, nnx.Rngs(jax.random.wrap_key_data(key, impl="threefry2x32"))))
            start, unravel = ravel_pytree(state)
            start = start.astype(dtype)
        else:
            start, unravel = own.weights, own.layouts[0].unflatten

        def row_errors(flat: jax.Array, z: jax.Array, y: jax.Array, slopes: jax.Array | None) -> jax.Array:
            if own is None:
                network: Any = functools.partial(nnx.merge(graph, unravel(flat)), active=active)
            else:
                network = dataclasses.replace(own, weights=flat).apply
            if slopes is None:
                return network(z) - y
            value, gradient = jax.value_and_grad(lambda z: network(z)[0])(z)
            # No network can match the slopes at a kink, so a large error in them counts by its size, not its square.
            off = (gradient - slopes) * len(z) ** -0.25
            return jnp.append(value - y, off * (1 + off @ off / SETTINGS.kink**2) ** -0.25)

        def on_rows(function: Callable[..., jax.Array], flat: jax.Array) -> jax.Array:
            return jax.vmap(functools.partial(function, flat))(data.z, data.y, data.slopes)

        def losses(flat: jax.Array) -> jax.Array:
            errors = on_rows(row_errors, flat)
            squares = errors**2
            training = data.training @ squares.sum(axis=1) / data.training.sum()
            shares = data.validation / data.validation.sum()
            if data.slopes is None:
                return jnp.stack([training, shares @ squares.sum(axis=1)])
            # Only the values are validated, by their mean size: one remote point past a kink must not end the training.
            return jnp.stack([training, (shares @ abs(errors[:, 0])) ** 2])

        def normal_equations(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
            roots = jnp.sqrt(data.training / data.training.sum())[:, None]
            jacobian = (roots[..., None] * on_rows(jax.jacrev(row_errors), flat)).reshape(-1, len(flat))
            return jacobian.T @ jacobian, (roots * on_rows(row_errors, flat)).ravel() @ jacobian

        if method == _MARQUARDT:
            stepper = _build_marquardt_step(losses, normal_equations, start)
        elif method == _LBFGS:
            stepper = _build_lbfgs_step(losses, start)
        else:
            stepper = _build_optax_step(losses, start, unravel, method.optimizer)
        best, loss, history = _run_with_early_stopping(*stepper, steps, method.max_steps, method.max_stalled_steps)
        if own is not None:
            return best.astype(float), loss, history
        layers = nnx.merge(graph, unravel(best.astype(float))).layers
        return tuple((layer.kernel[...], layer.bias[...]) for layer in layers), loss, history

    if len(keys) == 1:
        return jax.tree.map(lambda leaf: leaf[None], train_one(keys[0]))
    return jax.vmap(train_one)(keys)


# A step takes (weights, state) and gives them anew, with the training and validation losses there.
_Stepper = tuple[Callable[[jax.Array, Any], tuple[jax.Array, Any, jax.Array]], jax.Array, Any]


def _build_marquardt_step(
    losses: Callable[..., jax.Array], normal_equations: Callable[..., Any], start: jax.Array
) -> _Stepper:
    def step(flat: jax.Array, state: Any) -> tuple[jax.Array, Any, jax.Array]:
        damping, current = state
        matrix, gradient = normal_equations(flat)
        trial = flat - jax.scipy.linalg.solve(matrix + damping * jnp.eye(len(flat)), gradient, assume_a="pos")
        reached = losses(trial)
        better = reached[0] < current[0]
        current = jnp.where(better, reached, current)
        damping = jnp.clip(damping * jnp.where(better, 0.4, 4), 1e-15, 1e9)
        return jnp.where(better, trial, flat), (damping, current), current

    return step, start, (jnp.array(1.0, float), jnp.full(2, jnp.inf, float))


def _build_lbfgs_step(losses: Callable[..., jax.Array], start: jax.Array) -> _Stepper:
    with_gradient = jax.value_and_grad(lambda flat: (losses(flat)[0], losses(flat)), has_aux=True)
    adam, lbfgs = optax.adam(0.02), optax.scale_by_lbfgs(memory_size=20)

    def warm_up(_: jax.Array, carry: Any) -> Any:
        updates, state = adam.update(with_gradient(carry[0])[1], carry[1])
        return carry[0] + updates, state

    def step(flat: jax.Array, state: Any) -> tuple[jax.Array, Any, jax.Array]:
        """One evaluation a step: a trial that fails is shortened, and only one that succeeds enters the memory."""
        memory, direction, length, current = state
        trial = flat - length * direction
        (_, reached), gradient = with_gradient(trial)
        turned, remembered = lbfgs.update(gradient, memory, trial)
        turned = turned * jnp.sign(turned @ gradient)
        advanced = trial, (remembered, turned, 1.0, reached)
        shortened = flat, (memory, direction, length / 4, current)
        is_better = reached[0] < current[0]
        flat, state = jax.tree.map(lambda a, b: jnp.where(is_better, a, b).astype(b.dtype), advanced, shortened)
        return flat, state, state[-1]

    start = lax.fori_loop(0, SETTINGS.adam_steps, warm_up, (start, adam.init(start)))[0]
    memory = jax.tree.map(lambda leaf: leaf.astype(start.dtype) if leaf.ndim else leaf, lbfgs.init(start))
    return step, start, (memory, jnp.zeros_like(start), jnp.ones((), start.dtype), jnp.full(2, jnp.inf, start.dtype))


def _build_optax_step(losses: Callable[..., jax.Array], start: jax.Array, unravel: Any, optimizer: Any) -> _Stepper:
    """The optimiser sees the module's tree of parameters, and the loss too, which a line search needs."""
    optimizer = optax.with_extra_args_support(optimizer)
    with_gradient = jax.value_and_grad(lambda flat: (losses(flat)[0], losses(flat)), has_aux=True)

    def compute_loss(parameters: Any) -> jax.Array:
        return losses(ravel_pytree(parameters)[0])[0]

    def step(flat: jax.Array, state: Any) -> tuple[jax.Array, Any, jax.Array]:
        memory, ((loss, _), gradient) = state
        extra = {"value": loss, "grad": unravel(gradient), "value_fn": compute_loss}
        updates, memory = optimizer.update(extra["grad"], memory, unravel(flat), **extra)
        flat = flat + ravel_pytree(updates)[0]
        evaluated = with_gradient(flat)
        return flat, (memory, evaluated), evaluated[0][1]

    return step, start, (optimizer.init(unravel(start)), with_gradient(start))


def _run_with_early_stopping(
    step: Any, start: jax.Array, state: Any, steps: jax.Array, most: int, max_stalled_steps: int
) -> Any:
    def advance(carry: Any) -> Any:
        index, flat, state, best, least, deadline, mark, history = carry
        flat, state, now = step(flat, state)
        gained = now[1] < 0.97 * mark
        mark, deadline = jnp.where(gained, now[1], mark), jnp.where(gained, index + max_stalled_steps, deadline)
        best, least = jnp.where(now[1] < least, flat, best), jnp.fmin(now[1], least)
        return index + 1, flat, state, best, least, deadline, mark, history.at[index].set(now)

    never = jnp.array(jnp.inf, float)
    first = (0, start, state, start, never, max_stalled_steps, never, jnp.full((most, 2), jnp.nan, float))
    _, _, _, best, least, _, _, history = lax.while_loop(lambda c: c[0] < jnp.minimum(steps, c[5]), advance, first)
    return best, least, history
