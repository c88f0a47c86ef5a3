import copy
import dataclasses
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.results.diagnostics import Diagnostic

VARIABLES = {"S": rel.Normal(mean=2, std=1), "R": rel.Normal(mean=4, std=0.5)}
U = np.array([1.0, 2.0])  # S = 3, R = 5


class Model:
    def __call__(self, R, S):
        return R - S


@pytest.mark.parametrize(
    "function",
    [
        lambda R, S: R - S,
        lambda S, /, *, R: R - S,
        lambda **x: x["R"] - x["S"],
        lambda **x: jnp.diff(jnp.stack(list(x.values()))),
        lambda R, S, factor=1: R - factor * S,
        functools.partial(lambda factor, R, S: R - factor * S, 1),
        jax.jit(lambda R, S: R - S),
        Model(),
    ],
)
def test_arguments_are_matched_by_name(function):
    assert rel.Problem(function, VARIABLES).g(U) == 2


def test_maps_with_vectors_matrices_and_batches():
    variables = {
        "z": rel.Gumbel(mean=1, std=1),
        "m": rel.Normal(mean=np.arange(6).reshape(2, 3), std=2),
        **VARIABLES,
    }
    problem = rel.Problem(lambda m, k: m[1, 0] * k[1], variables, parameters={"k": [1, 10]})
    u = np.random.default_rng(0).standard_normal((4, 5, 9))
    x = problem.to_physical(u)
    assert list(x) == ["z", "m", "S", "R"] and x["m"].shape == (4, 5, 2, 3)
    np.testing.assert_allclose(problem.g(u), 10 * (3 + 2 * u[..., 4]))
    np.testing.assert_allclose(problem.to_standard(x), u, atol=1e-12)
    with pytest.raises(ValueError, match="9 coordinates"):
        problem.g(np.zeros(8))
    with pytest.raises(ValueError, match="exactly the variables"):
        problem.to_standard({"z": 1})
    with pytest.raises(ValueError, match="'m' has shape"):
        problem.to_standard(x | {"m": np.zeros(3)})


@pytest.mark.parametrize("x64", [True, False])
def test_g_under_jit_vmap_and_grad_in_the_callers_precision(x64):
    problem = rel.Problem(lambda R, S: R * R - S * np.float64(1), VARIABLES)
    with jax.enable_x64(x64):
        gradient = jax.jit(jax.vmap(jax.grad(problem.g)))(jnp.array([U, U]))
        assert gradient.dtype == ("float64" if x64 else "float32")
        np.testing.assert_allclose(gradient, [[-1, 5]] * 2)
        np.testing.assert_allclose(jax.hessian(problem.g)(jnp.array(U)), [[0, 0], [0, 0.5]])
        assert jax.jit(lambda shift: problem.g(U) + shift)(1.0) == 23


@pytest.mark.slow
def test_a_float32_trace_leaves_no_rounded_numbers_behind():
    weights, order = np.array([0.1, 0.7]), np.array([1, 0])
    variables = {"x": rel.Normal(mean=[0.1, 0.3], std=0.7)}
    problem = rel.Problem(lambda x: 1.1 - x @ weights, variables)
    single = jax.jit(problem.g)
    assert single(U) == pytest.approx(-0.17, abs=1e-6)
    for each in (problem, rel.Problem(lambda x: 1.1 - x[order] @ weights[order], variables)):
        assert each.g(U) == pytest.approx(-0.17, abs=1e-15)
        assert rel.cornell(each).beta == pytest.approx(0.88 / (0.7 * 0.5**0.5), abs=1e-14)
    indexed = rel.Problem(lambda x: 1.1 - x[order] @ weights, variables)
    assert rel.monte_carlo(indexed, 1e4, dtype="float32").pf == rel.monte_carlo(indexed, 1e4).pf


def test_a_problem_is_a_pytree_of_its_numbers(x64):
    problem = rel.Problem(lambda R, S, k: R - k * S, VARIABLES, parameters={"k": 2})
    assert sorted(jax.tree.leaves(problem)) == [0.5, 1, 2, 2, 4]
    slopes = jax.jit(jax.grad(lambda problem: problem.g(U)))(problem)
    assert (slopes.parameters["k"], slopes.variables["S"].mean, slopes.variables["R"].std) == (-3, -2, 2)
    values = jax.vmap(lambda k: problem.replace(parameters={"k": k}).g(U))(jnp.arange(3.0))
    np.testing.assert_allclose(values, [5, 2, -1])
    assert jax.grad(lambda k: rel.Problem(lambda R, S: R - k * S, VARIABLES).g(U))(2.0) == -3


@pytest.mark.slow
def test_new_numbers_seeds_and_sample_counts_compile_nothing(compilations, compiled):
    traces = []

    def g(R, S, k):
        traces.append(1)
        return R - k * S * 1.2345

    def build(mean):
        variables = {"R": rel.Gamma(mean=mean, std=1), "S": rel.Weibull(mean=2, std=mean / 9)}
        return rel.Problem(g, variables, parameters={"k": 1}, correlation={("R", "S"): 1 / mean})

    with compilations() as seen:
        problem = build(6)
        first = rel.analyze(problem, target_cov=0.1)
        rel.monte_carlo(problem, 10)  # analyze takes the rare-event route here
    assert seen
    count = len(traces)
    with compilations() as seen:
        changed = problem.replace(variables={"R": rel.Gamma(mean=7, std=1)}, parameters={"k": 1.1})
        assert rel.analyze(changed, target_cov=0.2, seed=4).form.beta != first.form.beta
        rel.monte_carlo(problem, 12345, seed=2**40)
        rel.form(problem, starts=5, max_iterations=50)
        assert len(traces) == count
        rel.analyze(build(5), target_cov=0.1)
    assert not seen


def test_a_changed_global_is_never_answered_from_the_cache():
    scope = {"limit": 3.0, "weights": np.array([1.0]), "jnp": jnp}
    exec("def load(S): return jnp.sum(weights * S)\ndef g(S): return limit - load(S)", scope)
    old = rel.Problem(scope["g"], VARIABLES)
    assert rel.form(old).beta == pytest.approx(1) and not rel.form(old).warnings
    scope["limit"] = 5.0
    assert rel.form(rel.Problem(scope["g"], VARIABLES)).beta == pytest.approx(3)
    scope["weights"][0] = 2
    assert rel.form(rel.Problem(scope["g"], VARIABLES)).beta == pytest.approx(0.5)
    for stale in (rel.form(old), rel.monte_carlo(old, 1e5), rel.cornell(old)):
        assert stale.beta == pytest.approx(1, abs=0.02)
        assert "has changed since" in stale.warnings[0]


def test_a_changed_global_reaches_loop_bodies_and_jitted_helpers():
    scope = {"k": 3.0, "jax": jax}
    exec("body = lambda _, a: a + k\nhelper = jax.jit(lambda: k)", scope)
    exec("g = lambda S: jax.lax.fori_loop(0, 1, body, S) + helper()", scope)
    assert rel.Problem(scope["g"], VARIABLES).g(U) == 9
    scope["k"] = 1.0
    assert rel.Problem(scope["g"], VARIABLES).g(U) == 5


def test_copies():
    problem = rel.Problem(Model(), VARIABLES, correlation={("R", "S"): 0.5})
    for same in (copy.copy(problem), copy.deepcopy(problem), problem.replace(normal_correlation=None)):
        assert same.g(U) == pytest.approx(problem.g(U)) != 2


def test_programs_that_differ_anywhere_are_told_apart():
    def looped(steps, weights):
        return lambda S: jax.lax.fori_loop(0, steps, lambda _, v: v + jnp.asarray(weights) @ jnp.ones(2), S)

    functions = [
        looped(2, [1.0, 2.0]),
        looped(3, [1.0, 2.0]),
        looped(2, [1.0, 4.0]),
        lambda S: S**2,
        lambda S: S**3,
    ]
    functions += [lambda R, S: R - S, lambda R, S: S - R, lambda R: R**2]
    assert [rel.Problem(function, VARIABLES).g(U) for function in functions] == [9, 12, 13, 9, 27, 2, -2, 25]


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda r, S: r - S, ValueError, "argument 'r'.*Did you mean 'R'"),
        (lambda R, s=0: R - s, ValueError, "variable 'S'.*Did you mean 's'"),
        (lambda **x: x["r"], ValueError, "'r'.*Did you mean 'R'"),
        (lambda R, S: jnp.array([R, S]), ValueError, r"vector of shape \(2,\).*jnp.min"),
        (lambda R, S: (R, S), ValueError, "vector"),
        (lambda R, S: R < S, TypeError, "boolean.*`R - S`"),
        (lambda R, S: None, TypeError, "`return` missing"),
        (lambda R, S: R * 1j, TypeError, "complex"),
        (lambda R: R - np.random.default_rng().normal(), ValueError, "random numbers of its own"),
        (lambda *x: x[0], TypeError, "matched by name"),
        ("R - S", TypeError, "must be a function"),
    ],
)
def test_bad_limit_states(function, error, message):
    with pytest.raises(error, match=message):
        rel.Problem(function, VARIABLES)


@pytest.mark.parametrize("index", [3, -4, np.array([0, 3])])
def test_an_index_past_the_end_of_a_vector_is_refused_not_clamped(index):
    with pytest.raises(ValueError, match="out of bounds"):
        rel.Problem(lambda x: x[index].sum(), {"x": rel.Normal(mean=np.zeros(3), std=1)})


@pytest.mark.parametrize(
    ("variables", "parameters", "message"),
    [
        ({"R": 4.0}, None, "'R' must be a distribution.*parameters"),
        ({}, None, "at least one"),
        ([VARIABLES["R"]], None, "dictionaries"),
        (VARIABLES | {"factro": VARIABLES["R"]}, None, "variable 'factro'.*Did you mean 'factor'"),
        (VARIABLES, {"R": 1}, "both a variable and a parameter"),
        (VARIABLES, {"factr": 1}, "parameter 'factr'.*Did you mean 'factor'"),
        (VARIABLES, {"factor": "2"}, "'factor' must be a number"),
    ],
)
def test_bad_inputs(variables, parameters, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rel.Problem(lambda R, factor=1: R * factor, variables, parameters=parameters)


def test_replace():
    problem = rel.Problem(lambda R, S: jnp.sum(R - S), VARIABLES)
    assert problem.replace(lambda R: R).g(U) == 5
    assert problem.replace(variables={"S": rel.Normal(mean=[0, 1], std=1)}).g([0, 0, 0]) == 7
    assert problem.g(U) == 2
    with pytest.raises(ValueError, match="Did you mean 'S'"):
        problem.replace(variables={"s": VARIABLES["R"]})


def test_to_dict_gives_a_diagnostic_as_plain_text():
    result = rel.form(rel.Problem(lambda x: 3 - x, {"x": rel.Normal(mean=0, std=1)}))
    (warning,) = dataclasses.replace(result, warnings=(Diagnostic("code", "text"),)).to_dict()["warnings"]
    assert (type(warning), warning) == (str, "text")


def test_results_are_frozen_plain_and_keep_markup_as_text():
    name = "<script>R</script>"
    problem = rel.Problem(lambda **x: x[name].sum(), {name: rel.Normal(mean=[1, 1], std=1)})
    result = rel.analyze(problem)
    for shown in (problem, result, result.form, result.design_points[0]):
        assert name in repr(shown)
        assert "<script>" not in shown._repr_html_() and "&lt;script&gt;" in shown._repr_html_()
    plain = json.loads(json.dumps(result.to_dict()))
    assert plain["form"]["x"][name] == pytest.approx([0, 0], abs=1e-8) and plain["ci"] == list(result.ci)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pf = 0
