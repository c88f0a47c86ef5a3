"""Small jobs start at once, an edit compiles nothing, and every route gives the same answer."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxrel as rel
from jaxrel.engine import code_cache, routes
from jaxrel.engine.kernels import seeded
from jaxrel.structures import Frame

VARIABLES = {
    "R": rel.LogNormal(mean=300, cov=0.1),
    "S": rel.Gumbel(mean=120, std=25),
    "w": rel.Weibull(mean=[1, 2], cov=0.2),
    "t": rel.Truncated(rel.Normal(mean=1, std=0.5), low=0),
    "k": rel.from_scipy(stats.t(5)),
}
X = {"x": rel.Normal(mean=np.zeros(3), std=1)}
FRAME = Frame.regular([6], [3], loads={"wind": {(0, 1): {"fx": 1}}})


def margin(R, S, w, t, k):
    return R - S - 5 * w.sum() * t - jnp.sqrt(k + 9)


def with_number(c):
    """Each way in which a number gets into g, with its value at x = (1, 2, 3)."""
    weights, helper = np.array([c, 1, 1]), jax.jit(lambda y: c * y)
    return {
        "literal": (lambda x: c - x[0], c - 1),
        "whole number": (lambda x: jnp.clip(9 * x[0], 0, int(c)), int(c)),
        "exponent": (lambda x: abs(x[1]) ** (c + 0.1), 2 ** (c + 0.1)),
        "array": (lambda x: x @ weights, c + 5),
        "list of whole numbers": (lambda x: x @ jnp.array([int(c), 1, 1], float), int(c) + 5),
        "loop": (lambda x: lax.fori_loop(0, 3, lambda i, y: y + c * x[i], 0.0), 6 * c),
        "while": (lambda x: lax.while_loop(lambda y: y < c, lambda y: y + 1, x[0]), np.ceil(c)),
        "branch": (lambda x: lax.cond(x[0] > 0, lambda y: c * y, lambda y: y, x[1]), 2 * c),
        "helper": (lambda x: helper(x[2]), 3 * c),
        "beside a library's rule": (lambda x: c - jax.nn.relu(x[0]), c - 1),
        "plain Python": (lambda x: c if x[0] > 0 else np.exp(x[1]), c),
    }


@pytest.mark.parametrize("kind", with_number(1))
def test_an_edited_number_compiles_nothing_and_is_used(kind, compiled, compilations):
    def value(c):
        g, expected = with_number(c)[kind]
        assert rel.Problem(g, X).g(np.array([1.0, 2, 3])) == pytest.approx(expected, rel=1e-14)

    value(5.5)
    with compilations() as seen:
        value(6.5)
    assert not seen


def test_an_edit_beside_a_structure_or_in_a_conditional_keeps_the_structure():
    def problem(c):
        variables = {"P": rel.Normal(mean=1, std=1), "E": rel.Conditional(lambda P: rel.Normal(mean=c + P, std=1))}
        return rel.Problem(
            lambda P, E: c - FRAME.solve(E=E, A=1, I=1, loads={"wind": P}).displacement((0, 1), "x"), variables
        )

    one, other = problem(50.0), problem(60.0)
    assert one.model.code is other.model.code
    assert [each.to_physical(np.zeros(2))["E"] for each in (one, other)] == [51, 61]


def test_a_users_derivative_rule_is_never_taken_for_another():
    def slope(c):
        own = jax.custom_jvp(jnp.sin)
        own.defjvps(lambda tangent, value, x: c * tangent)
        problem = rel.Problem(lambda x: own(x[0]) + c, X)
        return problem.model.build_evaluator().evaluate_with_gradients(np.zeros((1, 3)))[1][0, 0]

    assert [slope(2.0), slope(3.0)] == [2, 3]


def test_a_number_that_g_closes_over_can_be_differentiated(x64):
    assert jax.grad(lambda c: rel.form(rel.Problem(lambda x: c - 2 * x[0], X)).beta)(5.0) == pytest.approx(0.5)


def test_a_compiled_stage_may_return_an_empty_array(compiled):
    evaluator = rel.Problem(lambda x: x[0], X).model.build_evaluator()
    assert evaluator.map_rows(lambda model, u: jnp.stack([u[:0], u[:0]]), np.ones((5, 3))).shape == (5, 2, 0)


@pytest.mark.slow
def test_a_new_small_problem_compiles_nothing(compilations):
    rel.monte_carlo(rel.Problem(lambda x: x[0], X), 10)  # the generator, once for the process
    with compilations() as seen:
        problem = rel.Problem(lambda R, S, w: R - S * w[0] ** 0.3, VARIABLES, correlation={("R", "S"): 0.2})
        for method in (rel.form, rel.sorm, rel.cornell, rel.analyze, rel.line_sampling):
            method(problem)
        rel.monte_carlo(problem, 1e5)
    assert not seen


@pytest.mark.parametrize("correlation", [None, {("R", "S"): 0.3}])
@pytest.mark.slow
def test_every_route_counts_the_same_samples(correlation, monkeypatch):
    problem = rel.Problem(lambda **x: margin(**x) - 120, VARIABLES, correlation=correlation)
    samples = problem.model.build_evaluator().create_samples(3)
    assert samples._select_route(0) == "interpreted"
    counts = [list(samples._count_range(route, 1001, 131_000)) for route in ("interpreted", "compiled alone", "fused")]
    assert counts[0] == counts[1] == counts[2] and min(counts[0][:2]) > 0
    draws = seeded.draw_range_on_host(samples._keys, 5, 3000)
    expected = samples._evaluator.pipelines.evaluate_draws(draws)
    np.testing.assert_allclose(samples.evaluate_range(5, 3000), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rel.analyze, rel.subset_simulation], ids=lambda method: method.__name__)
def test_a_sampler_takes_the_same_steps_on_the_host_and_fused(method, monkeypatch):
    problem = rel.Problem(lambda R, S: R - S, {name: VARIABLES[name] for name in "RS"})
    on_host = method(problem, target_cov=0.05)
    monkeypatch.setattr(routes, "SETTINGS", routes.Settings(reuses=np.inf))
    fused = method(problem, target_cov=0.05)
    assert (fused.pf, fused.samples) == (pytest.approx(on_host.pf, rel=1e-6), on_host.samples)
    monkeypatch.undo()
    assert method(problem, target_cov=0.05).pf == on_host.pf  # what is compiled by now changes no bit


def test_a_large_job_is_fused_and_a_model_of_long_loops_is_compiled_at_once():
    assert (
        rel.Problem(lambda x: 4 - x.prod(), X).model.build_evaluator().create_samples(0)._select_route(10**8) == "fused"
    )
    looping = rel.Problem(lambda x: lax.fori_loop(0, 10**4, lambda _, y: jnp.sin(y), x[0]), X)
    assert [stage.will_compile(1) for stage in looping.model.build_evaluator().pipelines.chain("values")] == [
        False,
        True,
    ]


def test_many_small_runs_of_monte_carlo_add_up_to_a_fused_one():
    problem = rel.Problem(lambda x: 4 - x.prod() ** 3, X)
    taken = [problem.model.build_evaluator().create_samples(0)._select_route(10**5) for _ in range(500)]
    assert (taken[0], taken[10], taken[-1]) == ("interpreted", "interpreted", "fused")


def test_code_is_released_when_its_problem_is_gone_or_long_unused(monkeypatch):
    def build(power):
        problem = rel.Problem(lambda x: 3 - x[0] ** power, X)
        problem.g(np.zeros(3))
        return problem

    monkeypatch.setattr(code_cache, "_MAX_ENTRIES", 14)
    monkeypatch.setattr(code_cache, "_MAX_UNUSED_ENTRIES", 8)
    kept = build(2)
    code, gone = kept.model.code, build(3).model.code
    for power in range(4, 14):
        build(power), gc.collect(0)
    assert code in code_cache._BY_STRUCTURE.values() and gone not in code_cache._BY_STRUCTURE.values()
    others = [build(power) for power in range(14, 30)]
    assert code not in code_cache._BY_STRUCTURE.values() and len(code_cache._BY_STRUCTURE) <= 14 < len(others)
    assert kept.g(np.ones(3)) == 2


def test_many_named_scalars_make_few_arguments_and_equations():
    def size(count):
        problem = rel.Problem(lambda x0: 5 - x0, {f"x{i}": rel.LogNormal(mean=1, cov=0.1) for i in range(count)})
        evaluator = problem.model.build_evaluator()
        return len(jax.tree.leaves(evaluator.model)), [
            each.cost.equations for each in evaluator.pipelines.chain("gradients")
        ]

    assert size(300) == size(3)
