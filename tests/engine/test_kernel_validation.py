"""Known miscompilations are avoided, and any other is detected."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.engine import code_cache, stages
from jaxrel.engine.hardware import platform
from jaxrel.engine.kernel_validation import FAULT
from jaxrel.engine.kernels import vectorize
from jaxrel.engine.tracing.cost import estimate_cost

pytestmark = pytest.mark.usefixtures("compiled")

FOUR = {"x": rel.Normal(mean=np.zeros(4), std=1)}
ONE = {"x": rel.Normal(mean=0.3, std=0.1)}


def compute_min_root(x):
    return jnp.min(jnp.sqrt(x + 2)) - 0.1


@jax.custom_jvp
def integral_of_arctangent(x):
    return jnp.exp(x)


integral_of_arctangent.defjvp(lambda x, t: (jnp.exp(x[0]), jnp.exp(jnp.tan(jnp.arctan(x[0]))) * t[0]))
HIDDEN_ARCTANGENTS = {
    "power": lambda x: (lax.complex(1.0, 2 * x) ** 0.5).imag,
    "log": lambda x: jnp.log(lax.complex(1.0, 2 * x)).imag,
    "rule": integral_of_arctangent,
}
HIDDEN_MINIMA = {
    "checkpoint": lambda x: jax.checkpoint(compute_min_root)(x),
    "scan": lambda x: lax.scan(lambda *_: (compute_min_root(x), None), 0.0, length=2)[0],
}


@pytest.fixture
def fresh_code():
    code_cache.clear_cache(), jax.clear_caches(), platform._select_compiler_options.cache_clear()
    yield
    code_cache.clear_cache(), jax.clear_caches(), platform._select_compiler_options.cache_clear()


def assert_counts_undefined_roots(problem):
    result = rel.monte_carlo(problem, 1e5)
    assert result.pf == pytest.approx(1 - ndtr(1.99) ** 4, rel=0.04)
    assert result.undefined / 1e5 == pytest.approx(1 - ndtr(2) ** 4, rel=0.04)
    return result


def build_two_sigma_problem(function):
    return rel.Problem(lambda x: function(0.5) - function(x), ONE)


@pytest.mark.parametrize("name", HIDDEN_MINIMA)
def test_a_reduction_keeps_nan(name):
    problem, u = rel.Problem(HIDDEN_MINIMA[name], FOUR), np.random.default_rng(0).standard_normal((4096, 4))
    assert FAULT not in assert_counts_undefined_roots(problem).warnings
    np.testing.assert_array_equal(np.isnan(problem.g(u)), (u < -2).any(axis=1))


@pytest.mark.parametrize("name", HIDDEN_ARCTANGENTS)
def test_a_hidden_arctangent_is_compiled_safely(name):
    problem = build_two_sigma_problem(HIDDEN_ARCTANGENTS[name])
    result, first_order = rel.monte_carlo(problem, 1e6), rel.form(problem)
    assert (result.pf, first_order.beta) == (pytest.approx(ndtr(-2), rel=0.03), pytest.approx(2, abs=1e-6))
    assert not result.warnings + first_order.warnings


def test_the_known_faults_are_caught_even_with_the_unsafe_options(fresh_code, monkeypatch):
    monkeypatch.setattr(platform, "_has_safe_wide_vectors", lambda program: True)
    monkeypatch.delitem(platform._OPTIONS, "xla_cpu_experimental_ynn_fusion_type", raising=False)
    assert_counts_undefined_roots(rel.Problem(HIDDEN_MINIMA["scan"], FOUR))
    assert rel.monte_carlo(build_two_sigma_problem(HIDDEN_ARCTANGENTS["log"]), 1e6).pf == pytest.approx(
        ndtr(-2), rel=0.03
    )


METHODS = {
    "monte_carlo": lambda problem: rel.monte_carlo(problem, 1e6),
    "float32": lambda problem: rel.monte_carlo(problem, 1e6, dtype="float32"),
    "screened": lambda problem: rel.monte_carlo(problem, 1e6, screen=problem),
    "form": rel.form,
    "subset_simulation": lambda problem: rel.subset_simulation(problem, target_cov=0.02),
    "cross_entropy": rel.cross_entropy,
    "search": lambda problem: rel.search(problem, rel.PSO(iterations=30)),
    "sweep": lambda problem: rel.sweep(problem, "c", [np.log(0.5)], method="form"),
}


def assert_catches_wrong_logarithm(method, monkeypatch):
    """Compiled code gets log(1.05 x) for log(x), on every platform."""
    apply = vectorize._apply_equation

    def apply_with_fault(equation, inputs, size):
        if equation.primitive.name == "log" and inputs[0][1]:
            inputs = [(1.05 * vectorize._join_elements(inputs[0])[0], True)]
        return apply(equation, inputs, size)

    monkeypatch.setattr(vectorize, "_apply_equation", apply_with_fault)
    result = METHODS[method](rel.Problem(lambda x, c: c - jnp.log(abs(x)), ONE, parameters={"c": np.log(0.5)}))
    assert FAULT in result.warnings
    assert result.pf == pytest.approx(ndtr(-2), rel=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_an_unknown_fault_sends_each_method_to_the_plain_route(method, fresh_code, monkeypatch):
    assert_catches_wrong_logarithm(method, monkeypatch)


@pytest.mark.parametrize("method", ["monte_carlo", "float32", "screened", "subset_simulation"])
def test_an_unknown_fault_is_caught_on_the_accelerator(method, accelerator, fresh_code, monkeypatch):
    assert_catches_wrong_logarithm(method, monkeypatch)


def test_a_fault_in_the_gradient_alone_is_caught(fresh_code, monkeypatch):
    original = stages.Pipelines.evaluate_with_gradients

    def evaluate_with_fault(self, points, compiled=(False,) * 3):
        return original(self, points, compiled) * [1, 1, 1, 1, 1 + 0.01 * any(compiled)]

    monkeypatch.setattr(stages.Pipelines, "evaluate_with_gradients", evaluate_with_fault)
    result = rel.form(rel.Problem(lambda x: 4 - x.sum(), FOUR))
    assert FAULT in result.warnings
    np.testing.assert_allclose(result.u, 1)


@pytest.mark.parametrize(
    "g",
    [
        lambda x: (1e9 + x.sum()) - 1e9 + 3,
        lambda x: 3 + x[0] + 1e-3 * jnp.sin(1e15 * x[1]),
        lambda x: lax.fori_loop(0, 200, lambda _, y: 3.9 * y * (1 - y), jax.nn.sigmoid(x[0])) - 0.1,
        lambda x: jnp.round(x.sum(), 1) + jnp.exp(200 * x[0]) + jnp.tanh(x.astype("float32")).sum(),
    ],
    ids=["cancellation", "noise", "chaos", "steps and overflow"],
)
@pytest.mark.slow
def test_a_rough_g_passes_validation(g):
    problem = rel.Problem(g, FOUR)
    evaluator = problem.model.build_evaluator()
    evaluator.evaluate(np.zeros((1, 4))), evaluator.evaluate_with_gradients(np.zeros((1, 4)))
    assert FAULT not in rel.monte_carlo(problem, 1e6).warnings + rel.monte_carlo(problem, 1e6, dtype="float32").warnings


def test_lapack_is_detected_in_nested_programs_and_an_unknown_primitive_is_unsafe():
    def solve_nested(x):
        return lax.custom_root(lambda y: y - x, x, lambda f, y: jnp.linalg.solve(jnp.diag(y), x), lambda g, y: y)

    unknown = jax.extend.core.Primitive("unknown")
    unknown.def_abstract_eval(lambda x: x)
    for function, is_safe in [(solve_nested, False), (unknown.bind, False), (jnp.sort, True)]:
        program = jax.make_jaxpr(function)(np.ones(3, "float32"))
        assert estimate_cost(program).thread_safe == platform._has_safe_wide_vectors(program) == is_safe


@pytest.mark.slow
def test_draws_from_a_fixed_key_are_the_users_own_or_refused():
    def build_g_with_phases(dtype):
        return lambda x: x.sum() + jax.random.uniform(jax.random.key(0), (4,), dtype).sum()

    with pytest.raises(ValueError, match="Draw them outside"):
        rel.Problem(build_g_with_phases(float), FOUR)
    typed = build_g_with_phases("float32")
    assert rel.Problem(typed, FOUR).g(np.zeros(4)) == pytest.approx(typed(np.zeros(4)))
    with jax.enable_x64(True):
        own = build_g_with_phases(float)
        problem = rel.Problem(own, FOUR)
        assert problem.g(np.zeros(4)) == pytest.approx(own(np.zeros(4)))
    assert abs(rel.monte_carlo(problem, 1e4, dtype="float32").pf - rel.monte_carlo(problem, 1e4).pf) < 3e-4
