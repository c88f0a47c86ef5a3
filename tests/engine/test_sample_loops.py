import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrel.engine.kernels.sample_loops import split_by_layout
from jaxrel.engine.kernels.vectorize import map_samples
from jaxrel.engine.tracing import jaxprs
from jaxrel.engine.tracing.cost import estimate_cost

pytestmark = pytest.mark.usefixtures("x64", "host")

GRID = np.linspace(0.1, 2, 2000).reshape(20, 100)
MODES = np.random.default_rng(0).standard_normal((300, 300)) / 20
STIFFNESS = 30 * np.eye(20) + GRID[:, :20]


def compute_nested_sums(x):
    scale = jnp.cos(GRID).sum(axis=1)  # the same for every sample
    rows = jnp.where(x[1] < GRID, jnp.log(GRID * x[0] ** 2), jnp.sin(GRID * x[2])).sum(axis=1)
    return (GRID * rows[:, None]).sum(), scale, (x[0] < GRID).sum(axis=(0, 1))


def compute_diffusion(x):
    def advance(state, _):
        state = state - state.mean()
        return state + jnp.pad(state[2:] + state[:-2], 1) * x[1], state.max()

    return lax.scan(advance, GRID.ravel() * x[0], length=3)[1]


def compute_field_peak(x):
    field = MODES @ jnp.tanh(MODES[:, :3] @ x)
    return (field[:, None] * GRID[0]).sum(axis=1).max()


def solve_between_barriers(x):
    solve = jax.jit(lambda x: jnp.linalg.solve(STIFFNESS + lax.optimization_barrier(x)[0], GRID[:, 0] * x[1]))
    return solve(x), lax.fori_loop(0, 2, lambda _, each: solve(each)[:3], x)


LOOPED = {
    "nested sums": compute_nested_sums,
    "diffusion": compute_diffusion,
    "field": compute_field_peak,
    "LAPACK": solve_between_barriers,
    "NaN and infinity": lambda x: [
        reduce(jnp.where(GRID.ravel() == GRID[9, 9], jnp.log(x[0]) / (x[1] > 0), GRID.ravel()))
        for reduce in (jnp.max, jnp.min, jnp.sum)
    ],
    "control flow": lambda x: lax.while_loop(
        lambda state: state.sum() < 9000, lambda state: 1.5 * state, lax.cond(x[0] > 0, abs, jnp.exp, GRID + x[1])
    ).max(),
}


@pytest.mark.parametrize("name", LOOPED)
@pytest.mark.slow
def test_large_arrays_run_in_a_loop_and_agree_with_plain_calls(name):
    block = np.random.default_rng(1).standard_normal((3, 8))
    traced = jax.jit(lambda block: map_samples(lambda _, x: LOOPED[name](x), None, block)).trace(block)
    assert any(equation.params.get("length") == 8 for equation in jaxprs.iterate_equations(traced.jaxpr))
    expected = map(jax.jit(LOOPED[name]), block.T)
    expected = jax.tree.map(lambda *samples: np.stack(samples, axis=-1), *expected)
    for pair in zip(*map(jax.tree.leaves, (traced.lower().compile()(block), expected)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "looped_primitives"),
    [
        (lambda x: (x * x).sum(), set()),
        (lambda x: (MODES @ jnp.tanh(MODES @ jnp.tanh(MODES[:, :3] @ x))).sum(), set()),
        (lambda x: lax.scan(lambda y, load: (y * x[0] + load, None), x[1], GRID.ravel() * x[2])[0], set()),
        (compute_field_peak, {"reduce_sum", "reduce_max"}),
    ],
)
def test_small_arrays_fixed_matrices_and_scalar_recurrences_stay_in_the_block(function, looped_primitives):
    runs = split_by_layout(jax.make_jaxpr(function)(np.ones(3)).jaxpr, [True])
    looped = {each.primitive.name for equations, outputs in runs if outputs is not None for each in equations}
    assert looped & {"reduce_sum", "reduce_max", "dot_general", "scan"} == looped_primitives


@pytest.mark.parametrize(("shape", "is_safe"), [((20, 20), True), ((2, 20, 20), False), ((600, 600), False)])
def test_lapack_on_one_matrix_is_thread_safe_and_never_batched(shape, is_safe):
    assert estimate_cost(jax.make_jaxpr(jnp.linalg.inv)(np.ones(shape))).thread_safe == is_safe
    program = jax.make_jaxpr(lambda x: map_samples(lambda _, x: solve_between_barriers(x), None, x))(np.ones((3, 8)))
    factorisations = [each for each in jaxprs.iterate_equations(program) if each.primitive.name == "lu"]
    assert {each.invars[0].aval.shape for each in factorisations} == {(20, 20)}


@pytest.mark.slow
def test_lapack_on_more_threads_than_cores_gives_the_exact_count():
    """In a process of its own, so that a deadlock ends at the timeout."""
    script = """
import os, jax.numpy as jnp, numpy as np, jaxrel as rel
os.environ["JAXREL_THREADS"] = str(2 * os.cpu_count())
matrix, variables = 60 * np.eye(60) + 1, {"k": rel.LogNormal(mean=1, cov=0.2), "P": rel.Normal(mean=100, std=9)}
dense = rel.Problem(lambda k, P: 1 - jnp.linalg.solve(k * matrix, P * np.ones(60)).max(), variables)
exact = rel.Problem(lambda k, P: 1 - P / (120 * k), variables)
assert dense.model.build_evaluator().threads > 1
assert rel.monte_carlo(dense, 10_000).pf == rel.monte_carlo(exact, 10_000).pf > 0
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600)
