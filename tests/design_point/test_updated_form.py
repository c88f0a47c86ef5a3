"""FORM for problems with observations, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr, ndtri
from scipy.stats import norm

import jaxrel as rel
from jaxrel.design_point.form.method import run_budgeted_form
from jaxrel.results.diagnostics import has_code

UNIT = rel.Normal(mean=0, std=1)
MEMBER = rel.Problem(lambda R, S: R - S, {"R": rel.Normal(mean=10, std=2), "S": rel.Normal(mean=4, std=1)})
PLANE = rel.Problem(lambda x, y: 3 + x - y, {"x": UNIT, "y": UNIT})


def integrate_member_pf(mean, std, proof):
    """For a normal R truncated below `proof`, against the load of MEMBER."""
    failed = quad(lambda r: norm.pdf(r, mean, std) * ndtr(4 - r), proof, proof + 20, epsabs=0)[0]
    return failed / ndtr((mean - proof) / std)


@pytest.mark.parametrize(("std", "reading"), [(0.7, 9.0), (1e-5, 9.0), (0.7, 3.0)])
def test_linear_measurements_give_the_result_of_the_conjugate_posterior(std, reading):
    mean, stds = np.array([10.0, 3.0, 4.0]), np.array([2.0, 0.5, 1.0])
    correlation = np.array([[1, 0.4, 0], [0.4, 1, -0.2], [0, -0.2, 1]])
    sensors, readings = np.array([[1.0, 0, 0], [0.1, 1, 0.5]]), np.array([reading, 6.0])
    prior = correlation * np.outer(stds, stds)
    gain = prior @ sensors.T @ np.linalg.inv(sensors @ prior @ sensors.T + np.diag([std, 0.3]) ** 2)
    posterior_mean, covariance = mean + gain @ (readings - sensors @ mean), prior - gain @ sensors @ prior
    gradient = np.array([1.0, -0.5, -1.0])
    g_std = np.sqrt(gradient @ covariance @ gradient)
    beta, weights = gradient @ posterior_mean / g_std, gradient**2 * np.diag(covariance)

    problem = rel.Problem(
        lambda x: gradient @ x, {"x": rel.Normal(mean=mean, std=stds)}, correlation={"x": correlation}
    )
    result = rel.form(problem.given(rel.Measured(lambda x: sensors @ x, value=readings, std=[std, 0.3])))
    assert (result.beta, result.pf) == pytest.approx((beta, ndtr(-beta)), rel=1e-7)
    assert result.x["x"] == pytest.approx(posterior_mean - beta * covariance @ gradient / g_std, rel=1e-6)
    assert result.importance["x"] == pytest.approx(weights / weights.sum(), abs=1e-6)
    assert "Madsen" in result.notes[0] and len(result.design_points) == 1


@pytest.mark.parametrize("proof", [3.0, 5.5, 7.5, 12.0])
def test_a_proof_load_matches_quadrature(proof):
    result = rel.form(MEMBER.given(rel.Survived(lambda R: R - proof)))
    assert result.pf == pytest.approx(integrate_member_pf(10, 2, proof), rel=3e-4)
    assert result.x == pytest.approx(dict.fromkeys("RS", max(proof, 5.2)), abs=1e-6)
    assert result.alpha["R"] <= 1e-9 < result.alpha["S"] and not result.warnings


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_measurement_with_a_proof_load_in_any_units(unit):
    measured = rel.Measured(lambda R: unit * R, value=8 * unit, std=2 * unit)
    problem = MEMBER.replace(lambda R, S: (R - S) / unit).given(measured, rel.Survived(lambda R: unit * (R**3 - 7**3)))
    assert rel.form(problem).pf == pytest.approx(integrate_member_pf(9, 2**0.5, 7), rel=3e-4)


def test_observations_of_an_unused_variable_change_nothing():
    variables = {"R": rel.LogNormal(mean=10, cov=0.2), "S": rel.Gumbel(mean=4, std=1), "z": rel.Gumbel(mean=1, std=1)}
    prior = rel.Problem(lambda R, S: R - S, variables)
    updated = prior.given(rel.Measured(lambda z: z, value=2, std=0.5), rel.Survived(lambda z: jnp.exp(z) - 5))
    expected, actual = rel.form(prior), rel.form(updated)
    assert actual.beta == pytest.approx(expected.beta, abs=1e-4)
    assert actual.importance == pytest.approx(expected.importance, abs=1e-6)


def test_a_precise_measurement_of_a_product_matches_quadrature():
    def compute_density(x):
        return norm.pdf(x, 10, 2) * norm.pdf(52 / x, 5, 1) / x

    failed = quad(lambda x: compute_density(x) * ndtr(4 - x), 1, 25, epsabs=0, points=[5, 7, 10])[0]
    variables = {**MEMBER.variables, "y": rel.Normal(mean=5, std=1)}
    problem = rel.Problem(lambda R, S: R - S, variables).given(rel.Measured(lambda R, y: R * y, value=52, std=1e-4))
    result = rel.form(problem)
    assert result.beta == pytest.approx(-ndtri(failed / quad(compute_density, 1, 25)[0]), abs=0.05)
    assert result.x["R"] * result.x["y"] == pytest.approx(52, abs=1e-5)


def test_a_proof_load_that_removes_the_governing_mode_leaves_the_other():
    problem = PLANE.replace(rel.series(lambda x: 1e-3 * (2 + x), lambda y: 1e6 * (5 - y)))
    assert rel.form(problem.given(rel.Survived(lambda x: x + 1))).beta == pytest.approx(5, abs=1e-4)


def test_failure_in_a_minor_mode_of_the_posterior_is_found():
    problem = PLANE.replace(lambda x, y: x + 6 - y, {"x": rel.Normal(mean=1.75, std=1)})
    weights = norm.pdf([4, -4], 1.75)
    result = rel.form(problem.given(rel.Measured(lambda x: x * x, value=16, std=1e-3)))
    assert result.pf == pytest.approx(weights @ ndtr([-10, -2]) / weights.sum(), rel=1e-3)


def test_a_black_box_stays_within_its_budget():
    problem = MEMBER.replace(rel.BlackBox(lambda R, S: R - S)).given(rel.Measured(lambda R: R, value=8, std=2))
    assert rel.form(problem).beta == pytest.approx(5 / 3**0.5, abs=1e-4)
    for max_calls in (4, 30, 3000):
        assert run_budgeted_form(problem, max_calls, 0).calls <= max_calls


def test_data_that_contradict_the_prior_are_flagged():
    result = rel.form(MEMBER.given(rel.Measured(lambda R: R, value=30, std=1)))
    assert has_code(result.warnings, "observations_contradict_prior")


@pytest.mark.parametrize(
    ("g", "variables", "observation", "message"),
    [
        (None, {}, rel.Measured(lambda x: x * x, value=4, std=0.1), "2 modes"),
        (None, {}, rel.Survived(lambda x: abs(x) - 2), "2 modes"),
        (None, {}, rel.Survived(lambda x: -1 - x * x), "impossible"),
        (None, {}, rel.Survived(lambda x, y: 2 + x - y), "impossible"),
        (None, {}, rel.Survived(lambda x: 0.01 - x * x), "tangent planes"),
        (None, {}, rel.Measured(lambda x: jnp.floor(x), value=2, std=0.1), "functions jumps"),
        (None, {}, rel.Measured(lambda x, y: y + 9.0 * (x > 5.5), value=9, std=0.1), "functions jumps"),
        (None, {"x": rel.Discrete([0, 1], [0.5, 0.5])}, rel.Survived(lambda y: y + 1), "'x' has steps"),
        (lambda x, y: jnp.where(y > 3, -1.0, 5 + x), {}, rel.Survived(lambda x: x + 1), "on a jump"),
        (lambda x, y: jnp.maximum(2 - x, 2 - y), {}, rel.Survived(lambda x: x + 1), "corner"),
    ],
)
def test_it_refuses_where_the_ratio_does_not_apply(g, variables, observation, message):
    problem = PLANE.replace(g, variables).given(observation)
    with pytest.raises(rel.ConvergenceError, match=message) as raised:
        rel.form(problem)
    assert np.isnan(raised.value.result.pf) and not raised.value.result.converged
