import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel

PLANE = {"x": rel.Normal(mean=0, std=1), "y": rel.Normal(mean=0, std=1)}
# beta = 3 / |w|, and with w = 0 nothing fails.
LINEAR = rel.Problem(lambda x, y, w: 3 - w[0] * x - w[1] * y, PLANE, parameters={"w": [1, 1]})


def compute_beta(w):
    return rel.form(LINEAR.replace(parameters={"w": w})).beta


def test_grad_is_exact_and_compiles_once(x64, compilations):
    jax.grad(compute_beta)(jnp.array([1.0, 2.0]))
    w = jnp.array([0.6, 0.8])
    with compilations() as seen:
        beta, slopes = jax.value_and_grad(compute_beta)(w)
    assert not seen
    assert (beta, *slopes) == pytest.approx((3, -1.8, -2.4), rel=1e-9)
    in_pf = jax.grad(lambda w: rel.form(LINEAR.replace(parameters={"w": w})).pf)(w)
    assert np.array(in_pf) == pytest.approx(-norm.pdf(3) * np.array(slopes), rel=1e-9)
    assert np.isnan(jax.grad(compute_beta)(jnp.zeros(2))).all()


@pytest.mark.parametrize(("is_float64", "tolerance"), [(True, 1e-7), pytest.param(False, 1e-4, marks=pytest.mark.slow)])
def test_under_jit_and_vmap_each_case_keeps_its_own_status(is_float64, tolerance):
    with jax.enable_x64(is_float64):
        betas, slopes = jax.jit(jax.vmap(jax.value_and_grad(compute_beta)))(jnp.array([[0.6, 0.8], [0, 0], [0, 2]]))
    assert np.array(betas) == pytest.approx([3, np.nan, 1.5], rel=tolerance, nan_ok=True)
    expected = np.array([[-1.8, -2.4], [np.nan, np.nan], [0, -0.75]])
    assert np.array(slopes) == pytest.approx(expected, abs=tolerance, nan_ok=True)


def test_a_corner_is_right_under_grad_and_under_jit():
    # The smooth mode at 6 is farther than the corner at 5.
    problem = rel.Problem(lambda x, y, a: jnp.minimum(jnp.maximum(a - x, 4 - y), 6 + x), PLANE, parameters={"a": 3})

    def compute_corner_beta(a):
        return rel.form(problem.replace(parameters={"a": a})).beta

    assert jax.value_and_grad(compute_corner_beta)(3.0) == pytest.approx((5, 0.6), rel=1e-5)
    assert jax.jit(compute_corner_beta)(3.0) == pytest.approx(5, rel=1e-5)


def test_what_the_envelope_theorem_cannot_give_is_refused():
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(compute_beta)(jnp.ones(2))
    with pytest.raises(AttributeError, match="only beta, pf and converged"):
        jax.grad(lambda w: rel.form(LINEAR.replace(parameters={"w": w})).u[0])(jnp.ones(2))
