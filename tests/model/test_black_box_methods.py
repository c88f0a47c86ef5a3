"""Every method takes a black box, and gives what it gives for the same function traced."""

import zlib

import jax
import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel

VARIABLES = {"R": rel.LogNormal(mean=10, cov=0.1), "S": rel.Gumbel(mean=4, cov=0.2), "idle": rel.Normal(mean=0, std=1)}
STANDARD = {"a": rel.Normal(mean=0, std=1), "b": rel.Normal(mean=0, std=1)}


def margin(R, S, k):
    return k * R - S**1.1


def build_problem(limit_state):
    return rel.Problem(limit_state, VARIABLES, correlation={("R", "S"): 0.2}, parameters={"k": 1.0})


TRACED, VECTORISED = build_problem(margin), build_problem(rel.BlackBox(margin, vectorized=True))


def logged():
    seen = []

    def function(R, S, k):
        seen.append((R, S, k))
        return margin(R, S, k)

    return build_problem(rel.BlackBox(function)), seen


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (rel.form, 1e-4),
        (lambda problem: rel.form(problem, starts=1), 1e-4),
        (rel.sorm, 1e-3),
        (rel.cornell, 1e-3),
        (lambda problem: rel.monte_carlo(problem, 5001), 0),
        (lambda problem: rel.search(problem, rel.PSO(population=10, iterations=20), runs=3), 1e-4),
        (lambda problem: rel.importance_sampling(problem, target_cov=0.05), 0.1),
        (lambda problem: rel.subset_simulation(problem, max_calls=5000), 1e-6),
    ],
)
def test_a_method_agrees_with_the_traced_function_and_wastes_no_call(method, tolerance):
    problem, seen = logged()
    result = method(problem)
    assert result.pf == pytest.approx(method(TRACED).pf, rel=tolerance, abs=0) and result.pf > 0
    assert len(set(seen)) == len(seen) <= result.calls <= 1.2 * len(seen)


@pytest.mark.parametrize("method", [rel.cross_entropy, rel.line_sampling, rel.directional_sampling])
def test_the_other_samplers(method):
    assert method(VECTORISED, target_cov=0.03).pf == pytest.approx(rel.sorm(TRACED).pf, rel=0.12)


@pytest.mark.slow
def test_design_studies():
    ours, exact = rel.sensitivity(VECTORISED), rel.sensitivity(TRACED)
    for field in ("dbeta_dmean", "dbeta_dstd", "dbeta_dparameter"):
        assert getattr(ours, field) == pytest.approx(getattr(exact, field), rel=3e-3, abs=1e-9)
    values = [0.9, 1.2]
    assert rel.sweep(VECTORISED, "k", values, method="form").beta == pytest.approx(
        rel.sweep(TRACED, "k", values, method="form").beta, abs=1e-4
    )
    assert rel.solve_for(VECTORISED, "k", beta=3.8, method="form").value == pytest.approx(
        rel.solve_for(TRACED, "k", beta=3.8, method="form").value, 1e-4
    )


@pytest.mark.slow
def test_a_surrogate_and_screening():
    problem, seen = logged()
    surrogate = rel.fit_surrogate(problem, samples=100, model="quadratic")
    assert surrogate.calls == len(seen) == 100
    screened = rel.monte_carlo(problem, 1e5, screen=surrogate)
    assert screened.pf == rel.monte_carlo(TRACED, 1e5).pf and len(seen) < 2e4


def test_g_takes_plain_points_and_refuses_traced_ones():
    u = np.random.default_rng(0).standard_normal((2, 4, 3))
    np.testing.assert_allclose(VECTORISED.g(u), TRACED.g(u), rtol=1e-12)
    with pytest.raises(TypeError, match="BlackBox cannot run under jit"):
        jax.grad(VECTORISED.g)(u[0, 0])
    with pytest.raises(ValueError, match="float64"):
        rel.monte_carlo(VECTORISED, 10, dtype="float32")


def test_a_solver_that_rounds_its_output():
    variables = {"R": rel.Normal(mean=10.02, std=1), "S": rel.Normal(mean=5, std=1)}
    problem = rel.Problem(rel.BlackBox(lambda R, S: round(R, 1) - S), variables)
    result = rel.form(problem)
    assert result.beta == pytest.approx(3.55, abs=0.05) and "rounded or noisy in 'R'" in result.warnings[0]
    assert rel.importance_sampling(problem, target_cov=0.015).pf == pytest.approx(1.934e-4, rel=0.05)


def hash_to_uniform(*values):
    return zlib.crc32(repr(values).encode()) / 2**32


@pytest.mark.parametrize("noise", [1e-7, 1e-5, 1e-3, 2e-2])
def test_noise_widens_the_steps(noise):
    def function(a, b):
        return 3 - 0.6 * a - 0.8 * b + 0.05 * (0.8 * a - 0.6 * b) ** 2 + noise * (2 * hash_to_uniform(a, b) - 1)

    for seed in range(5):
        result = rel.form(rel.Problem(rel.BlackBox(function), STANDARD), seed=seed)
        assert result.beta == pytest.approx(3, abs=3 * noise + 1e-4) and len(result.design_points) == 1


def test_failure_modes_and_corners_are_not_taken_for_noise():
    series = rel.form(rel.Problem(rel.BlackBox(lambda a, b: min(3 - a, 3.2 - b)), STANDARD))
    assert [point.beta for point in series.design_points] == pytest.approx([3, 3.2], abs=1e-4)
    assert not any("noisy" in warning for warning in series.warnings)
    corner = rel.form(rel.Problem(rel.BlackBox(lambda a, b: max(3 - a, 2 - b + 0.1 * a)), STANDARD))
    assert corner.beta == pytest.approx(np.hypot(3, 2.3), abs=2e-3) and corner.pf == ndtr(-corner.beta)


def test_form_survives_a_solver_that_fails_now_and_then():
    def function(a, b):
        if a == b == 0 or hash_to_uniform(a, b) < 0.1:
            raise ArithmeticError("no convergence")
        return 3 - 0.6 * a - 0.8 * b

    result = rel.form(rel.Problem(rel.BlackBox(function), STANDARD))
    assert result.beta == pytest.approx(3, abs=1e-4) and "no convergence" in result.warnings[0]


def test_form_shows_why_a_solver_never_works():
    with pytest.raises(rel.ConvergenceError, match="ZeroDivisionError"):
        rel.form(rel.Problem(rel.BlackBox(lambda a: a / 0), STANDARD))


def test_analyze_states_its_budget_and_learns():
    problem, seen = logged()
    result = rel.analyze(problem)
    assert result.method == "active_learning" and "budget of 200 calls" in result.reason and len(seen) <= 200
    assert result.pf == pytest.approx(rel.analyze(TRACED).pf, rel=0.05) and result.converged


def test_analyze_samples_a_black_box_that_can_afford_it():
    variables = {"R": rel.Normal(mean=10.02, std=1), "S": rel.Normal(mean=5, std=1)}
    problem = rel.Problem(rel.BlackBox(lambda R, S: np.round(R, 1) - S, vectorized=True), variables)
    result = rel.analyze(problem, max_calls=1e6)
    assert result.pf == pytest.approx(1.934e-4, rel=0.05) and result.form.beta == pytest.approx(3.55, abs=0.05)
    assert "budget of 1,000,000 calls" in result.reason and result.calls <= 1e6


@pytest.mark.parametrize(
    "function",
    [lambda x: round(3.5 - x.sum() / 6, 2), lambda x: max(2.5 - x[:2]), lambda x: round(x.sum() / 6, 2)],
    ids=["rounded", "corner", "zero at the origin"],
)
@pytest.mark.parametrize("budget", [60, 300, 900])
def test_choosing_the_steps_of_differences_stays_within_the_budget(function, budget, monkeypatch):
    monkeypatch.setattr("jaxrel.learning.settings.MAX_INPUTS", 30)  # so that g itself is searched and sampled
    problem = rel.Problem(rel.BlackBox(function), {"x": rel.Normal(mean=np.zeros(36), std=1)})
    assert rel.analyze(problem, max_calls=budget).calls <= budget
