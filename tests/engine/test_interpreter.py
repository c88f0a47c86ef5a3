"""The NumPy interpreter against JAX itself, on values and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxrel as rel
from jaxrel.engine.interpreter import Interpreter

pytestmark = pytest.mark.usefixtures("x64")

W = np.linspace(-1, 2, 12)
EDGES = np.array([0.0, -0.0, 0.5, -0.5, 1.5, -2.5, 1.0, -1.0, 3e9, -1e20, np.inf, -np.inf, np.nan])
UNARY = "abs cbrt ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh acos acosh asin asinh"


def to_int(x):
    return (4 * x).astype(int)


def concat(*arrays):
    return jnp.concatenate([jnp.ravel(each).astype(float) for each in arrays])


SMOOTH = {
    "elementary": lambda x: concat(*(getattr(jnp, name)(x[:2]) for name in UNARY.split()), jnp.arctanh(x[2] / 9)),
    "special": lambda x: concat(
        special.erf(x), special.erfc(x), special.erfinv(x / 9), special.expit(x), special.gammaln(x), special.i0e(x),
        special.log_ndtr(x), special.ndtri(special.ndtr(x)), lax.rsqrt(x * x), jnp.arctan2(x, x[0]),
    ),
    "polynomials": lambda x: concat(jnp.polyval(W[:5], x), jnp.polyval(x[:4], x[5]), jnp.log2(abs(x))),
    "powers": lambda x: concat(abs(x) ** x[0], x**3, x**-2, x**0, x**11, 2**x, lax.pow(x, to_int(x[1])), x % 0.3),
    "complex": lambda x: concat(abs(jnp.log(x[0] + 1j * x[1])), (lax.complex(1.0, x) ** 0.5).imag, abs(1j**x)),
    "shapes": lambda x: concat(
        x.reshape(2, 3, 2).transpose(2, 0, 1)[:, ::2, ::-1], jnp.tile(x[:2], (2, 3)), jnp.stack([x, W], 1),
        lax.reshape(x.reshape(3, 4), (2, 6), (1, 0)), *jnp.split(x, [2, 7]), *jnp.unstack(x.reshape(3, 4), axis=1),
        x[:3, None] * x[None, :4], jnp.broadcast_to(x[:2], (3, 2)), jnp.eye(3) * x[0], x[5:5],
    ),
    "padding": lambda x: concat(
        *(lax.pad(x.reshape(3, 4), x[0], config) for config in
          ([(1, 2, 0), (0, 0, 1)], [(-1, 0, 0), (2, -3, 1)], [(-3, -1, 2), (-1, -1, 0)], [(-4, 2, 0), (0, 0, 0)]))
    ),
    "reductions": lambda x: concat(
        x.sum(), x.max(), x.prod(), x.std(), x.reshape(2, 3, 2).min((0, 2)), x[:0].sum(), x.cumsum(), jnp.cumprod(x),
        lax.cumsum(x.reshape(3, 4), 1, reverse=True), lax.cummax(x), lax.cumlogsumexp(x), jnp.any(x > 1), (x > 0).sum(),
    ),
    "products": lambda x: concat(
        W @ x, x @ W, x @ x, W.reshape(3, 4) @ x.reshape(4, 3), x.reshape(4, 3) @ W.reshape(3, 4), jnp.outer(x[:2], x),
        jnp.einsum("bij,bjk->bki", x.reshape(2, 3, 2), x.reshape(2, 2, 3)),
        jnp.einsum("ibj,jb->bi", x.reshape(3, 2, 2), W[:4].reshape(2, 2)),
    ),
    "order": lambda x: concat(jnp.sort(x), jnp.argsort(-x), x.argmax(), x.reshape(3, 4).argmin(0), jnp.median(x)),
    "reading": lambda x: concat(
        x[np.array([3, 1, 1])], x[to_int(x)], jnp.asarray(W)[to_int(x[0])], jnp.take(x, to_int(3 * x), fill_value=7.0),
        x.reshape(3, 4)[to_int(x[:2]), 1:3], x.reshape(3, 4)[:, to_int(x[:5])],
        lax.dynamic_slice(x, [to_int(x[0])], [5]),
        jnp.take_along_axis(x.reshape(3, 4), to_int(x[:6]).reshape(3, 2), 1, mode="clip"), jnp.interp(x, W, x),
    ),
    "writing": lambda x: concat(
        x.at[2].set(x[0]), x.at[to_int(3 * x)].add(x), x.at[to_int(3 * x[0])].set(1.0), x.at[to_int(x)].max(W),
        x.reshape(3, 4).at[:, np.array([3, 0])].add(x[:6].reshape(3, 2)), x.at[to_int(5 * x)].add(1.0, mode="clip"),
        lax.dynamic_update_slice(x, x[:3], [to_int(x[1])]), jnp.diag(x[:3]), jnp.zeros(4).at[1:3].set(x[:2]),
    ),
    "branches": lambda x: concat(
        lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), lax.switch(to_int(x[1]), [jnp.exp, abs, lambda y: 1.0], x[2]),
        lax.cond(jnp.sum(W) > 0, jnp.sin, jnp.cos, x[0]), lax.clamp(W - 1, x, W), jnp.where(x > 0, x, W),
        lax.select_n(abs(to_int(x)) % 3, x, W, -x),
    ),
    "scans": lambda x: concat(
        *lax.scan(lambda c, y: (c * x[0] / 3 + y[0], c + y[1]), 1.0, (x, W), reverse=True),
        lax.fori_loop(0, 5, lambda i, y: y.at[i].add(y[i + 1]), x),
    ),
    "rules": lambda x: concat(
        jax.nn.relu(x), jax.checkpoint(jnp.sin)(x), lax.stop_gradient(x[0]) * x[0], lax.optimization_barrier(x),
        lax.custom_root(lambda y: y**3 - x[0], 1.0, lambda f, y: jnp.cbrt(x[0]), lambda g, y: y / g(1.0)),
    ),
    "left to JAX": lambda x: concat(jnp.linalg.solve(x[:9].reshape(3, 3) + 9 * jnp.eye(3), x[:3]), jnp.fft.fft(x).real),
}  # fmt: skip
VALUES_ONLY = {
    "while": lambda x: concat(*lax.while_loop(lambda s: s[0] < 5, lambda s: (s[0] + 2 ** x[1], 1 + s[1]), (x[0], 0))),
    "integers": lambda x: concat(
        to_int(x) // 3, to_int(x) % -3, lax.div(to_int(x), to_int(x[0])), lax.rem(to_int(x), to_int(x[0])),
        to_int(x) << 2,
        to_int(x) >> 1, lax.shift_right_logical(to_int(x), 60), ~to_int(x) ^ 5, to_int(x) ** 2,
        x.astype("float32").view("int32"),
    ),
    "edges": lambda x: concat(*(
        each(EDGES + 0 * x[0]) for each in
        (jnp.sign, jnp.round, lax.round, jnp.sort, jnp.argmax, jnp.isfinite, jnp.sqrt, jnp.log, special.expit,
         *(lambda e, kind=kind: e.astype(kind) for kind in ("int32", "int64", "uint8", bool)), jax.nn.relu,
         lambda e: e[:, None] ** e, lambda e: jnp.fmod(e[:, None], e), lambda e: jnp.searchsorted(W, e))
    )),
    "total order": lambda x: concat(
        *(jnp.searchsorted(jnp.sort(EDGES), EDGES + 0 * x[0], side) for side in ("left", "right"))
    ),
    "half turns": lambda x: concat(special.betaln(x, 2.5), *special.fresnel(x), special.owens_t(x, 2 * x)),
    "gamma": lambda x: concat(special.digamma(x), special.gammainc(abs(x), W + 1), special.gammaincc(abs(x), W + 1)),
    "platforms": lambda x: jnp.diagonal(x.reshape(3, 4)),
    "random keys": lambda x: x + jax.random.normal(jax.random.key(1), (12,)),
}  # fmt: skip


def assert_agrees_with_jax(function, samples=9):
    block = np.random.default_rng(0).standard_normal((12, samples))
    (ours,) = Interpreter(jax.make_jaxpr(function)(block[:, 0])).bind_shared()(block)
    theirs = jax.jit(jax.vmap(function, -1, -1))(block)
    assert ours.dtype == theirs.dtype
    np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.slow
def test_values_and_gradients(name):
    def both(x):
        values, pull_back = jax.vjp(SMOOTH[name], x)
        return concat(values, *pull_back(jnp.cos(jnp.arange(len(values)))))

    assert_agrees_with_jax(both)


@pytest.mark.parametrize("name", VALUES_ONLY)
def test_values(name):
    assert_agrees_with_jax(VALUES_ONLY[name])


@pytest.mark.parametrize(
    "g",
    [
        lambda x: jnp.interp(x, W, W**2),
        lambda x: 1.0 * jnp.digitize(x, W),
        lambda x: jnp.diagonal(x * np.eye(2)).sum(),
        lambda x: special.betaln(abs(x), 2.0),
    ],
)
def test_common_functions_run_on_all_threads(g):
    assert rel.Problem(g, {"x": rel.Normal(mean=0, std=1)}, compile=True).model.cost.thread_safe


def test_shared_arguments_are_worked_on_once_and_arguments_are_left_alone():
    program = jax.make_jaxpr(lambda a, x: x.at[0].set(jnp.exp(a).sum()))(W, W)
    shared, block = W[:, None].copy(), np.ones((12, 3))
    function = Interpreter(program, shared=1).bind_shared(shared)
    shared[:] = 0
    np.testing.assert_allclose(function(block)[0][0], np.exp(W).sum())
    assert (block == 1).all()


def test_a_primitive_without_a_numpy_rule_is_compiled_once_for_all_traces(compilations):
    def solve_system(scale):
        program = jax.make_jaxpr(lambda b: jnp.linalg.solve(scale * np.eye(3), b))(np.ones(3))
        return Interpreter(program).bind_shared()(np.ones((3, 1)))[0]

    solve_system(2.0)
    with compilations() as seen:
        np.testing.assert_allclose(solve_system(4.0), np.full((3, 1), 0.25))
    assert not seen
