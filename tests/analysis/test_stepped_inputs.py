"""The methods on problems with a `Discrete` or a `Mixture`."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import jaxrel as rel

STEPPED = runpy.run_path(str(Path(__file__).with_name("stepped_problems.py")))["STEPPED"]


def normal(mean, std):
    return rel.Normal(mean=mean, std=std)


@pytest.mark.parametrize("name", [name for name in STEPPED if name != "loads_that_seldom_meet"])
def test_analyze_with_default_arguments(name):
    problem, pf = STEPPED[name]()
    estimate = rel.analyze(problem)
    assert estimate.converged
    assert estimate.form.converged
    assert estimate.pf == pytest.approx(pf, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a_load_once_in_ten_thousand", "broken_strands"])
def test_intervals_cover(name):
    problem, pf = STEPPED[name]()
    intervals = [rel.analyze(problem, target_cov=0.04, seed=seed).ci for seed in range(40)]
    assert sum(low <= pf <= high for low, high in intervals) >= stats.binom.ppf(0.005, 40, 0.95)


@pytest.mark.parametrize("is_black_box", [False, True])
def test_form_finds_a_rare_load_that_no_ray_meets(is_black_box):
    problem, _ = STEPPED["a_rare_load_among_twenty"]()
    seen = set()

    def solver(r, Q):
        seen.add(float(Q))
        return r.sum() - Q

    result = rel.form(problem.replace(rel.BlackBox(solver)) if is_black_box else problem)
    assert result.beta == pytest.approx(np.hypot(ndtri(1e-4), 30 / 180**0.5), abs=1e-4)
    assert any("on a jump" in warning for warning in result.warnings)
    assert seen == ({0, 270} if is_black_box else set())


def test_sorm_corrects_a_rare_load_and_refuses_a_jump():
    problem, pf = STEPPED["a_load_once_in_ten_thousand"]()
    assert rel.sorm(problem).pf == pytest.approx(pf, rel=0.05)
    with pytest.raises(rel.ConvergenceError, match="jumps"):
        rel.sorm(STEPPED["broken_strands"]()[0])


def test_a_load_that_fails_whenever_it_comes_lies_on_a_jump():
    variables = {"R": normal(180, 20), "Q": rel.Mixture([0, normal(400, 30)], [1 - 1e-4, 1e-4])}
    result = rel.form(rel.Problem(lambda R, Q: R - Q, variables))
    assert result.pf == pytest.approx(1e-4, rel=1e-4)
    assert any("on a jump" in warning for warning in result.warnings)


def test_derivatives_on_a_step_follow_the_closed_form():
    """beta is the hypotenuse of the step's u and of (R - size) / 20."""
    load = rel.Conditional(lambda p, size: rel.Discrete([0, size], [1 - p, p]))
    problem = rel.Problem(lambda R, Q: R - Q, {"R": normal(300, 20), "Q": load}, parameters={"p": 1e-3, "size": 260})
    result, step = rel.sensitivity(problem), -ndtri(1e-3)
    beta = np.hypot(step, 2)
    assert result.dbeta_dmean["R"] == pytest.approx(2 / beta / 20)
    assert result.dbeta_dparameter == pytest.approx({"size": -2 / beta / 20, "p": -step / beta / stats.norm.pdf(step)})
    fixed = rel.sensitivity(rel.Problem(problem.limit_state, {"R": normal(300, 20), "Q": load.function(1e-3, 260)}))
    assert fixed.dbeta_dmean["Q"] == pytest.approx(-2 / beta / 20)
    assert any("shift or stretch" in warning for warning in fixed.warnings)


def test_a_discrete_parent_of_a_conditional():
    lanes, load = rel.Discrete([1, 2, 4], [0.9, 0.0999, 1e-4]), rel.Conditional(lambda n: normal(10 * n, n))
    pf = lanes.probabilities @ ndtr((10 * lanes.values - 42) / lanes.values)
    assert rel.analyze(rel.Problem(lambda S: 42 - S, {"n": lanes, "S": load})).pf == pytest.approx(pf, rel=0.03)


@pytest.mark.slow
def test_numpy_and_compiled_code_count_alike(request):
    variables = {
        "n": rel.from_scipy(stats.poisson(30)),
        "Q": rel.Mixture([0, normal(5, 1), normal(20, 3)], [0.7, 0.2, 0.1]),
    }
    problem = rel.Problem(lambda n, Q: 45.5 - n - Q, variables)
    interpreted = rel.monte_carlo(problem, 20_000)
    request.getfixturevalue("compiled")
    fused = rel.monte_carlo(problem, 20_000)
    pf = stats.poisson.pmf(np.arange(99), 30) @ variables["Q"].sf(45.5 - np.arange(99))
    assert (fused.pf, fused.warnings) == (interpreted.pf, ())
    assert fused.pf == pytest.approx(pf, rel=4 * fused.cov)


def test_what_cannot_see_the_steps_refuses_them():
    problem, pf = STEPPED["broken_strands"]()
    boxed = problem.replace(rel.BlackBox(problem.limit_state, vectorized=True))
    for method in (rel.cornell, rel.sensitivity):
        with pytest.raises(ValueError, match="slope of g in 'n'"):
            method(boxed)
    estimate = rel.analyze(boxed)
    assert estimate.pf == pytest.approx(pf, rel=4 * estimate.cov)
    assert estimate.cov < 0.05


def test_the_largest_of_many_loads_that_are_usually_absent():
    load = rel.Maximum(rel.Mixture([0, normal(100, 20)], [1 - 1e-5, 1e-5]), 50)
    result = rel.form(rel.Problem(lambda Q: 130 - Q, {"Q": load}))
    assert result.pf == pytest.approx(1 - (1 - 1e-5 * ndtr(-1.5)) ** 50, rel=1e-6)
    assert load.pmf(0) == pytest.approx((1 - 1e-5 * ndtr(5)) ** 50, rel=1e-12)


def test_a_surrogate_sees_a_rare_load_and_its_file_holds_the_variables(tmp_path):
    load = rel.Mixture([0, normal(5, 1), normal(9, 1)], [1 - 2e-5, 1e-5, 1e-5])
    variables = {"R": normal(14, 1), "n": rel.Discrete([1, 2, 3], [0.5, 0.3, 0.2]), "Q": load}
    problem = rel.Problem(lambda R, n, Q: R - n - Q, variables)
    rel.fit_surrogate(problem, samples=200, model="quadratic", design="sobol").save(tmp_path / "fit.npz")
    loaded, u = rel.load_surrogate(tmp_path / "fit.npz").problem, np.linspace(-5, 5, 90).reshape(-1, 3)
    np.testing.assert_allclose(loaded.g(u), problem.g(u), atol=1e-6)


def test_a_checkpoint_notices_a_changed_weight(tmp_path):
    def run(weight):
        problem = rel.Problem(lambda Q: 0.5 - Q, {"Q": rel.Discrete([0, 1], [1 - weight, weight])})
        return rel.monte_carlo(problem, 1000, checkpoint=tmp_path / "run.json")

    assert run(0.1).pf == run(0.1).pf
    with pytest.raises(ValueError, match="distribution of 'Q' differs"):
        run(0.1001)


def test_form_settles_where_two_rare_loads_must_meet():
    """By symmetry each load has the same u, which leaves a search in one variable."""
    load = rel.Mixture([0, normal(np.full(2, 130.0), 15)], [0.99, 0.01])
    result = rel.form(rel.Problem(lambda R, Q: R - Q.sum(), {"R": normal(300, 20), "Q": load}), starts=1)
    u = np.linspace(2.4, 3.4, 10_001)
    size = stats.norm.isf(ndtr(-u) / 0.01, 130, 15)
    assert result.beta == pytest.approx(np.sqrt(2 * u**2 + ((300 - 2 * size) / 20) ** 2).min(), abs=1e-6)
    assert not result.warnings
