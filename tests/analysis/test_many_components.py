import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import bdtrc, ndtr

import jaxrel as rel
from jaxrel.model.balanced import build_balanced_model
from jaxrel.model.components import Components

N, SLOW = 40, pytest.mark.slow
X = {"x": rel.Normal(mean=np.zeros(N), std=1)}
LIMITS = np.linspace(4.2, 5, N)


def any_of(probabilities):
    return -np.expm1(np.log1p(-probabilities).sum())


def assert_near(estimate, exact):
    assert estimate.converged and estimate.pf == pytest.approx(exact, rel=4 * estimate.cov, abs=0)


def by_half_spaces(estimate):
    return "half-spaces" in estimate.reason


@pytest.mark.parametrize(("k", "n"), [(2, 5), (1, 20), (8, 20), (20, 20)])
def test_each_element_counts_as_a_component(k, n):
    x = np.random.default_rng(k).standard_normal(n)
    problem = rel.Problem(rel.k_of_n(k, lambda x: x[1:], lambda x: x[0]), {"x": rel.Normal(mean=np.zeros(n), std=1)})
    assert problem.g(x) == np.sort(x)[k - 1] and problem.replace(rel.parallel(lambda x: x)).g(x) == x.max()
    x[0] = np.nan
    for failed in range(max(k - 2, 0), min(k + 1, n)):
        x[1:] = np.where(np.arange(n - 1) < failed, -1, 1)
        assert np.isnan(problem.g(x)) == (failed == k - 1)


def test_a_short_array_is_analysed_as_its_elements_are():
    system = rel.k_of_n(2, bolt=lambda x: [2 - x[0], 2 - x[1]], weld=lambda x: 2 - x[2:4])
    result = rel.analyze(rel.Problem(system, {"x": rel.Normal(mean=np.zeros(4), std=1)}), target_cov=0.1).system
    assert list(result.components) == ["bolt[0]", "bolt[1]", "weld[0]", "weld[1]"]
    assert result.pf == pytest.approx(bdtrc(1, 4, ndtr(-2)), rel=2e-3)


def test_a_chain_of_links_matches_its_integral_and_stays_short():
    means, load = np.linspace(400, 440, 100), stats.gumbel_r(141, 15.6)
    variables = {"R": rel.LogNormal(mean=means, cov=0.1), "S": rel.Gumbel(mean=load.mean(), std=load.std())}
    problem = rel.Problem(rel.series(link=lambda R, S: R - S), variables)
    s = np.linspace(100, 700, 3001)
    broken = 1 - stats.lognorm.sf(s[:, None], np.sqrt(np.log(1.01)), scale=means / np.sqrt(1.01)).prod(axis=1)
    estimate = rel.analyze(problem, target_cov=0.02)
    assert_near(estimate, np.trapezoid(broken * load.pdf(s), s))
    assert by_half_spaces(estimate) and not estimate.warnings and estimate.calls < 50_000

    system, alone = estimate.system, rel.form(problem.replace(lambda R, S: R[7] - S))
    assert system.components["link[7]"].x["S"] == pytest.approx(alone.x["S"], rel=1e-4)
    assert system.betas["link[7]"] == pytest.approx(alone.beta, abs=1e-5)
    assert system.bounds[0] < system.pf < system.bounds[1] and system.correlation.shape == (100, 100)
    assert len(system.tables()[0]) == 11 and json.dumps(system.to_dict())
    assert pickle.loads(pickle.dumps(estimate)).system.betas == system.betas
    first_order = rel.form(problem)
    assert first_order.beta == pytest.approx(system.betas["link[0]"]) and "100 components" in first_order.warnings[0]


def running_peak(x):
    def step(peak, ratio):
        return jnp.maximum(peak, abs(ratio)), None

    return 1 - jax.lax.scan(step, 0.0, x / LIMITS)[0]


def in_plain_python(x):
    return min(limit - abs(each) for limit, each in zip(LIMITS, x, strict=True))


@pytest.mark.parametrize(
    "g",
    [
        rel.series(lambda x: LIMITS**2 - x**2),
        pytest.param(rel.series(*(lambda x, i=i: 1e-8 * (LIMITS[i] - abs(x[i])) for i in range(N))), marks=SLOW),
        lambda x: 1 - jnp.max(jnp.abs(x) / LIMITS),
        running_peak,
        pytest.param(in_plain_python, marks=SLOW),
    ],
    ids=["squares", "functions", "max", "loop", "python"],
)
def test_both_sides_of_each_margin_are_found_however_g_is_written(g):
    estimate = rel.analyze(rel.Problem(g, X), target_cov=0.02)
    assert_near(estimate, any_of(2 * ndtr(-LIMITS)))
    assert "union of 80 half-spaces" in estimate.reason


def test_separate_functions_keep_each_components_result_when_pickled():
    system = rel.series(*(lambda x, i=i: LIMITS[i] - x[i] for i in range(17)))
    result = pickle.loads(pickle.dumps(rel.analyze(rel.Problem(system, X), target_cov=0.1))).system
    assert [each["beta"] for each in result.to_dict()["components"].values()] == pytest.approx(LIMITS[:17])
    assert result.correlation == pytest.approx(np.eye(17))


def test_curved_margins_leave_pf_unbiased():
    variables = X | {"y": rel.Normal(mean=0, std=1)}
    y, weights = np.polynomial.hermite_e.hermegauss(60)
    exact = np.array([any_of(ndtr(0.06 * each**2 - LIMITS)) for each in y]) @ weights / weights.sum()
    estimate = rel.analyze(rel.Problem(rel.series(lambda x, y: LIMITS - x - 0.06 * y**2), variables), target_cov=0.02)
    assert_near(estimate, exact)
    assert by_half_spaces(estimate) and estimate.system.pf < 0.8 * exact


def test_a_mode_without_a_slope_is_not_left_out():
    limits = np.linspace(4.5, 5, 17)
    variables = {"x": rel.Normal(mean=0, std=1), "y": rel.Normal(mean=0, std=1)}
    system = rel.series(lambda x, y: jnp.where((abs(y - 4) < 0.2) & (abs(x) < 0.3), -1.0, limits - x))
    problem = rel.Problem(system, variables)
    estimate = rel.analyze(problem, target_cov=0.05)
    assert_near(estimate, ndtr(-4.5) + (ndtr(-3.8) - ndtr(-4.2)) * (2 * ndtr(0.3) - 1))


def test_the_greatest_of_many_margins_is_not_taken_for_a_union():
    problem = rel.Problem(lambda x: jnp.max(LIMITS - 0.5 - x), {"x": rel.Normal(mean=0, std=1)})
    estimate = rel.analyze(problem, target_cov=0.05)
    assert_near(estimate, ndtr(-4.5))
    assert not by_half_spaces(estimate)


def test_one_margin_with_its_gradient_matches_the_whole_vector():
    matrix = np.random.default_rng(0).standard_normal((30, N))
    system = rel.series(lambda x: jnp.where(x[3:23:2] > 0, x[:10], 1.0), lambda x: jnp.exp(matrix @ x / 9) - x.sum())
    components = Components.from_evaluator(rel.Problem(system, X).model.build_evaluator())
    u = np.random.default_rng(1).standard_normal((40, N))
    values, gradients = components.evaluate_with_gradients(u, np.arange(40))
    step = 1e-6 * np.random.default_rng(2).standard_normal(u.shape)
    assert values == pytest.approx(np.diag(components.evaluate(u)))
    change = np.diag(components.evaluate(u + step) - components.evaluate(u - step)) / 2
    assert (gradients * step).sum(axis=1) == pytest.approx(change, abs=1e-12)


@pytest.mark.parametrize("budget", [500, 20_000])
def test_the_budget_is_kept(budget):
    estimate = rel.analyze(rel.Problem(rel.series(lambda x: LIMITS**2 - x**2), X), max_calls=budget)
    assert estimate.calls <= budget and (estimate.converged or estimate.warnings)


@pytest.mark.parametrize("is_system", [False, True])
def test_balanced_margins_have_no_units_and_fail_where_g_does(is_system):
    units = np.logspace(-4, 8, N)
    g = rel.series(lambda x: units * (2 - x)) if is_system else lambda x: jnp.min(units * (2 - x))
    model, u = rel.Problem(g, X).model, np.random.default_rng(0).standard_normal((2000, N))
    values = (
        build_balanced_model(model, Components.from_evaluator(model.build_evaluator()), np.random.default_rng(1))
        .build_evaluator()
        .evaluate(u)
    )
    assert np.array_equal(values <= 0, u.max(axis=1) >= 2)
    assert values == pytest.approx(2 - u.max(axis=1), rel=0.3)


@SLOW
def test_a_mode_without_a_plane_is_found_whatever_its_units():
    limit, variables = stats.chi2.isf(1e-6, 60), {"z": rel.Normal(mean=np.zeros((2, 60)), std=1)}
    problem = rel.Problem(lambda z: jnp.min(np.array([1, 1e3]) * (limit - (z**2).sum(axis=1))), variables)
    assert_near(rel.analyze(problem, target_cov=0.08), 2e-6)


@SLOW
def test_modes_that_are_sums_of_squares_get_a_proposal_each():
    limit, variables = stats.chi2.isf(1e-6, 34), {"z": rel.Normal(mean=np.zeros((2, 34)), std=1)}
    estimate = rel.analyze(rel.Problem(rel.series(lambda z: limit - (z * z).sum(axis=1)), variables), target_cov=0.04)
    assert_near(estimate, 2e-6)
    assert estimate.method == "importance_sampling" and estimate.samples < 30_000
