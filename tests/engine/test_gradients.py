"""Gradients that are assembled from cached rules, against `jax.grad`."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxrel as rel
from jaxrel.engine.interpreter import Interpreter
from jaxrel.engine.tracing.gradients import build_gradient_program

pytestmark = pytest.mark.usefixtures("x64")

CASES = runpy.run_path(str(Path(__file__).parents[2] / "bench" / "plain_limit_states.py"))["CASES"]
MATRIX = np.arange(6.0).reshape(2, 3)
FUNCTIONS = {
    "repeated operand": lambda k, x, y: k * y * y + y / (1 + y) + x[0] ** y,
    "unused input": lambda k, x, y: lax.erf(y) + lax.lgamma(k + y * y),
    "constant": lambda k, x, y: 2 * k,
    "identity": lambda k, x, y: y,
    "arrays": lambda k, x, y: jnp.tanh(MATRIX @ (k * x) + y).sum() + jnp.concatenate([x, x[1:]]).sum(),
    "partly used outputs": lambda k, x, y: jnp.unstack(x)[1] * jnp.stack([y, k]).sum(),
    "zero derivatives": lambda k, x, y: jnp.floor(jnp.sqrt(y * y)) + lax.stop_gradient(jnp.sqrt(y * y)) * x[0],
    "integers": lambda k, x, y: y.astype(int) * y + (y > 0) * x[2] + y.astype("float32"),
    "undefined branch": lambda k, x, y: lax.select(y > 0, jnp.sqrt(y), abs(y)) + jnp.maximum(x[0], y),
}


def run_program(program, *arguments):
    return [each[..., 0] for each in Interpreter(program).bind_shared()(*(each[..., None] for each in arguments))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradient_equals_that_of_jax(name):
    k, x = np.array(1.5), np.array([0.3, -0.7, 1.2])
    program = build_gradient_program(jax.make_jaxpr(FUNCTIONS[name])(k, x, k), 1)
    reference = jax.make_jaxpr(jax.value_and_grad(FUNCTIONS[name], (1, 2)))(k, x, k)
    for y in map(np.array, (0.8, 0.0, -1.3)):
        for actual, expected in zip(run_program(program, k, x, y), run_program(reference, k, x, y), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-13, strict=True)


def test_a_custom_derivative_rule_is_left_to_jax():
    assert build_gradient_program(jax.make_jaxpr(jax.nn.relu)(1.0), 0) is None


@pytest.mark.parametrize("name", ["buckling_curve", "section_class", "pile", "load_combinations", "crack_growth"])
def test_translated_limit_states_interpreted_and_compiled(name):
    function, _, variables = CASES[name]
    problem = rel.Problem(function, variables)
    u = np.random.default_rng(0).standard_normal((8, problem.dimension))
    reference = jax.make_jaxpr(jax.grad(problem.g))(u[0])
    expected = Interpreter(reference).bind_shared()(u.T)[0].T
    for is_compiled in (False, True)[: 1 + (name == "buckling_curve")]:
        rows = problem.model.build_evaluator().pipelines.evaluate_with_gradients(u, (False, is_compiled, False))
        np.testing.assert_allclose(rows[:, 1:], expected, rtol=1e-10, atol=1e-12)
