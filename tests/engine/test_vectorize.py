import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel.engine.kernels import fastmath
from jaxrel.engine.kernels.vectorize import map_samples

pytestmark = pytest.mark.usefixtures("x64")

WEIGHTS = np.linspace(-1, 2, 70)
FUNCTIONS = {
    "broadcasting": lambda x: jnp.sum(x[:3, None] * x[None, :4] * WEIGHTS[:4], axis=0) + x[0],
    "long reductions": lambda x: jnp.stack([x.sum(), x.max(), x.min(), jnp.prod(1 + x / 9), x.std()]),
    "several axes": lambda x: x.reshape(2, 5, 7).sum((0, 2)),
    "booleans": lambda x: jnp.any(x > 2) + 2.0 * jnp.all(x[:3] > -1) + jnp.sum(x > 0),
    "matrices": lambda x: WEIGHTS @ x + jnp.linalg.solve(x[:9].reshape(3, 3) + 9 * jnp.eye(3), x[:3]),
    "products": lambda x: (x[None] @ np.outer(WEIGHTS, WEIGHTS[:9]))[0] + np.vander(WEIGHTS[:9], 3) @ x[:3],
    "tensor product": lambda x: jnp.einsum("ak,ikj->aij", x[None, :5], WEIGHTS.reshape(2, 5, 7)),
    "indexing": lambda x: jnp.sort(x)[3] + x[jnp.argmax(x) // 2] + x.at[2].set(0).cumsum()[5],
    "branches": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x[1]) + jnp.clip(x[2], -1, x[3] ** 2),
    "loops": lambda x: jax.lax.while_loop(lambda v: v < 5, lambda v: v + 1 + x[1] ** 2, x[0]),
    "custom rules": lambda x: jax.nn.relu(x[0]) + jax.scipy.special.log_ndtr(x[1]) + jax.grad(jnp.tanh)(x[2]),
    "powers": lambda x: abs(x[0]) ** x[1] + x[2] ** 3 + 2 ** x[3] + jnp.log(x[4]) + jnp.interp(x[5], WEIGHTS, x),
    "complex": lambda x: abs(jnp.log(x[0] + 1j * x[1]) + jnp.sin(1j * x[2])),
    "restacking": lambda x: jnp.stack([*jnp.unstack(x)[3:6], 1.0, *jnp.unstack(x)[::-9], x[0] * 2, jnp.unstack(-x)[4]]),
    "constant": lambda x: jnp.ones(2),
    "NaN in a maximum": lambda x: jnp.max(jnp.sqrt(x[:2])) + jnp.min(jnp.sqrt(x + 2.5)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_agrees_with_vmap(name):
    block = np.random.default_rng(0).standard_normal((70, 16))
    ours = jax.jit(lambda block: map_samples(lambda _, x: FUNCTIONS[name](x), None, block))(block)
    np.testing.assert_allclose(ours, jax.vmap(FUNCTIONS[name], -1, -1)(block), rtol=1e-12, atol=1e-13)


SPECIAL = [0.0, -0.0, -1.0, -2.0, 1.0, np.inf, -np.inf, np.nan]


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_logarithms_are_good_to_the_last_bits(name):
    x = np.concatenate(
        [np.geomspace(1e-300, 1e300, 9999), np.linspace(-1, 3, 9999), 1 + np.geomspace(1e-15, 1), SPECIAL]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(getattr(fastmath, name))(x), getattr(np, name)(x), rtol=7e-16)


@pytest.mark.parametrize("name", ["sin", "cos"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scale", [1e-9, 1, 10, 1.9e3, 9e5, 1e20])
@pytest.mark.slow
def test_trigonometry_at_any_size_of_argument(name, dtype, scale):
    x = np.append(np.random.default_rng(0).uniform(-scale, scale, 9999), np.nan).astype(dtype)
    eps = np.finfo(dtype).eps
    exact = getattr(np, name)(x.astype(float))
    np.testing.assert_allclose(jax.jit(getattr(fastmath, name))(x), exact, rtol=3 * eps, atol=eps * min(scale, 1) / 100)
