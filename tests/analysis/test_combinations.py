"""Features in combination. `bench/coverage_combinations.py` runs hundreds of the generated problems."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import jaxrel as rel
from jaxrel.sampling.search import discovery, selection

build_case = runpy.run_path(str(Path(__file__).with_name("combined_problems.py")))["build_case"]
STANDARD, LOADS = rel.Normal(mean=0, std=1), rel.Normal(mean=np.zeros(17), std=1)
RARE = rel.Discrete([0, 1], [1 - 1e-5, 1e-5])
SCENARIO_PF = (1 - 1e-5) * (1 - ndtr(5.5) ** 17) + 1e-5 * (1 - ndtr(1.5) ** 17)
SLOW = pytest.mark.slow


def assert_agrees(estimate, expected):
    assert estimate.converged and estimate.pf == pytest.approx(expected, rel=4 * estimate.cov, abs=0)


@pytest.mark.parametrize(
    "seed", [11, 14, 22, *(pytest.param(seed, marks=SLOW) for seed in (0, 1, 4, 5, 6, 8, 12, 1200))]
)
def test_generated_problems_match_quadrature(seed):
    case = build_case(seed)
    assert_agrees(rel.analyze(case.problem, target_cov=0.03), case.pf)


def test_a_rare_value_over_many_components():
    problem = rel.Problem(rel.series(m=lambda S, f: 5.5 - 4 * f - S), {"S": LOADS, "f": RARE})
    estimate = rel.analyze(problem)
    assert_agrees(estimate, SCENARIO_PF)
    assert not estimate.warnings and estimate.system.pf == pytest.approx(SCENARIO_PF, rel=0.03)
    assert estimate.form.beta == pytest.approx(np.hypot(ndtri(1e-5), 1.5), abs=1e-4)
    assert estimate.system.betas["m[16]"] == pytest.approx(estimate.form.beta, abs=1e-3)


def compute_margins_by_if(S, w):
    if w > -ndtri(1e-5):
        return 1.5 - S
    return 5.5 - S


def compute_margins_in_a_loop(S, w):
    """No condition is read inside a loop."""
    return jax.lax.fori_loop(0, 2, lambda _, limit: jnp.where(w > -ndtri(1e-5), limit - 2, limit), 5.5) - S


@pytest.mark.parametrize("function", [compute_margins_by_if, pytest.param(compute_margins_in_a_loop, marks=SLOW)])
def test_a_rare_branch_over_time(function):
    problem = rel.Problem(rel.over_time(function, np.arange(17), continuous=False), {"S": LOADS, "w": STANDARD})
    estimate = rel.analyze(problem, target_cov=0.03)
    assert_agrees(estimate, SCENARIO_PF)
    assert estimate.cumulative.pf[0] == pytest.approx(ndtr(-5.5) + 1e-5 * ndtr(-1.5), rel=0.4)


@pytest.mark.parametrize("combine", [rel.series, pytest.param(rel.parallel, marks=SLOW)])
def test_a_rare_value_between_two_common_ones(combine):
    variables = {"S": rel.Normal(mean=np.zeros(2), std=1), "k": rel.Discrete([0, 1, 2], [0.6, 1e-7, 0.4 - 1e-7])}
    estimate = rel.analyze(rel.Problem(combine(lambda S, k: 6 - 5 * k * (2 - k) - S), variables), target_cov=0.03)
    both = ndtr(-6) ** 2 + 1e-7 * ndtr(-1) ** 2
    assert_agrees(estimate, both if combine is rel.parallel else 2 * (ndtr(-6) + 1e-7 * ndtr(-1)) - both)


def test_a_measurement_that_points_to_a_rare_value():
    variables = {"a": rel.Discrete([0, 5], [1 - 1e-5, 1e-5]), "S": STANDARD}
    problem = rel.Problem(lambda a, S: 5 - a - S, variables).given(rel.Measured(lambda a: a, value=3, std=0.45))
    weights = np.array([1 - 1e-5, 1e-5]) * stats.norm.pdf(3, [0, 5], 0.45)
    estimate = rel.analyze(problem)
    assert_agrees(estimate, weights @ ndtr([-5, 0]) / weights.sum())
    assert estimate.evidence == pytest.approx(weights.sum(), rel=1e-6) and estimate.design_points[0].x["a"] == 5
    with pytest.warns(UserWarning, match="contradict"):
        assert (problem.sample(2000)["a"] == 5).mean() == pytest.approx(weights[1] / weights.sum(), abs=0.04)
    assert not rel.monte_carlo(problem, 1e4).converged


def test_the_first_years_after_those_survived_have_a_precise_rate():
    problems = runpy.run_path(str(Path(__file__).with_name("assessed_problems.py")))
    problem, _, alive = problems["build_inspected_member"]()
    estimate, expected = rel.analyze(problem, target_cov=0.05), 1 - alive[50:] / alive[49:-1]
    assert_agrees(estimate, 1 - alive[-1] / alive[49])
    ratios = estimate.failure_rate().set_index("time").rate.loc[51:].to_numpy() / expected
    assert ((ratios > 0.5) & (ratios < 2)).all()


def test_early_rates_are_precise_where_late_failure_is_common():
    years = np.arange(1, 41)
    limits, loads = np.linspace(6, 1.5, 40), rel.Normal(mean=np.zeros(40), std=1)
    estimate = rel.analyze(rel.Problem(rel.over_time(lambda S: limits - S, years, continuous=False), {"S": loads}))
    assert estimate.cumulative.pf.to_numpy() == pytest.approx(1 - ndtr(limits).cumprod(), rel=0.6)


def test_a_posterior_has_importances_and_warns_beyond_the_fitted_data():
    fitted = rel.fit_distribution(stats.norm.ppf(np.linspace(0.05, 0.95, 12), 10, 1), rel.Normal)
    prior = rel.Problem(lambda R, S: R - S, {"R": rel.Normal(mean=17, std=1), "S": fitted})
    estimate = rel.analyze(prior.given(rel.Measured(lambda R: R, value=17, std=0.5)), target_cov=0.05)
    (point,), variances = estimate.design_points, np.array([0.2, float(fitted.std) ** 2])
    assert [point.importance[name] for name in "RS"] == pytest.approx(variances / variances.sum(), abs=1e-3)
    assert point.beta == pytest.approx(7 / variances.sum() ** 0.5, abs=1e-3)
    assert point.x["R"] == pytest.approx(point.x["S"], abs=1e-3)
    assert estimate.warnings and estimate.warnings == prior.model.list_warnings_at(point.x)


def test_the_design_point_after_a_proof_load_has_survived_it():
    problem = rel.Problem(lambda R, S: R - S, {"R": rel.Normal(mean=10, std=2), "S": rel.Normal(mean=4, std=1)})
    (point,) = rel.analyze(problem.given(rel.Survived(lambda R: R - 7.5)), target_cov=0.1).design_points
    assert [point.x["R"], point.x["S"]] == pytest.approx([7.5, 7.5], abs=0.02)


@pytest.mark.parametrize("frequency", [3, pytest.param(60, marks=SLOW)])
def test_many_modes_of_a_measurement_are_all_found_or_widen_the_interval(frequency):
    reading = rel.Measured(lambda a: jnp.sin(frequency * a), value=0.5, std=1e-3)
    problem = rel.Problem(lambda a, S: 5 - a - S, {"a": STANDARD, "S": STANDARD}).given(reading)
    roots = (np.array([[1], [5]]) * np.pi / 6 + 2 * np.pi * np.arange(-99, 100)).ravel() / frequency
    estimate, expected = (
        rel.analyze(problem, target_cov=0.05),
        np.average(ndtr(roots - 5), weights=stats.norm.pdf(roots)),
    )
    if frequency == 3:
        assert_agrees(estimate, expected)
    else:
        assert not estimate.converged and estimate.ci[0] <= expected <= estimate.ci[1]


@pytest.mark.parametrize("count", [200, pytest.param(10_000, marks=SLOW)])
def test_a_good_proposal_in_many_variables_is_not_refitted(count, monkeypatch):
    monkeypatch.delattr(discovery, "extend_to_points")
    monkeypatch.setattr(selection, "_SETTINGS", selection._SETTINGS._replace(wasteful=0))
    problem = rel.Problem(lambda x: 4 * count**0.5 - x.sum(), {"x": rel.Normal(mean=np.zeros(count), std=1)})
    estimate = rel.analyze(problem, target_cov=0.03)
    assert_agrees(estimate, ndtr(-4))
    assert estimate.method == "importance_sampling"


def test_a_scenario_that_the_proof_load_rules_out_hides_no_other():
    """FORM alone gives the damaged state a pf of 1e-4, beside which the intact state's would be negligible."""
    problem = rel.Problem(
        lambda R, S, f: 9 + R - S - 8 * f, {"R": STANDARD, "S": STANDARD, "f": rel.Discrete([0, 1], [0.999, 0.001])}
    )
    proved = problem.given(rel.Survived(lambda R, f: R - 20 * f + 10))
    assert_agrees(rel.analyze(proved, target_cov=0.03), ndtr(-9 / 2**0.5))
