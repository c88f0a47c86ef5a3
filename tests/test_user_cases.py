"""Inputs of the kinds on which users of other libraries were misled."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel


def N(mean, std):
    return rel.Normal(mean=mean, std=std)


def LN(mean, std):
    return rel.LogNormal(mean=mean, std=std)


def difference(R, S, **dependence):
    return rel.Problem(lambda R, S: R - S, {"R": R, "S": S}, **dependence)


def covers(result, pf):
    return result.ci[0] <= pf <= result.ci[1]


def test_unused_variables():
    unused = {f"unused{i}": LN(1, 1) for i in range(6)}
    result = rel.form(rel.Problem(lambda R, S: R - S, {"R": N(4, 1), **unused, "S": N(2, 1)}))
    assert result.beta == pytest.approx(1.41421, abs=1e-5)
    assert not result.u[1:7].any()


@pytest.mark.parametrize("method", [rel.form, rel.cornell, rel.analyze, lambda p: rel.monte_carlo(p, 1e6)])
def test_the_origin_fails(method):
    result = method(difference(N(2, 1), N(4, 1)))
    assert result.beta == pytest.approx(-1.41421, abs=0.06)
    assert result.pf == pytest.approx(0.92135, abs=0.009)


def test_the_mean_is_safe_and_the_median_fails():
    assert rel.form(rel.Problem(lambda x: x - 0.9, {"x": LN(1, 1)})).beta == pytest.approx(-0.2897, abs=1e-4)


def test_the_scale_of_g():
    variables = {"R": LN(10, 1), "S": LN(5, 1)}
    problem = rel.Problem(lambda R, S, scale: scale * (R - S), variables, parameters={"scale": 1})
    results = [rel.analyze(problem.replace(parameters={"scale": scale})) for scale in (1e-8, 1, 1e8)]
    assert [each.form.beta for each in results] == pytest.approx([3.192] * 3, abs=5e-4)
    assert [each.pf for each in results] == pytest.approx([results[0].pf] * 3, rel=1e-6)


def test_the_far_tail():
    result = rel.analyze(rel.Problem(lambda x: 771.3335 - x, {"x": rel.Gumbel(mean=100, std=20)}))
    assert result.form.beta == pytest.approx(9, abs=1e-4)
    assert result.form.pf == pytest.approx(1.129e-19, rel=1e-3, abs=0)
    assert result.pf == pytest.approx(1.129e-19, rel=0.05, abs=0)


@pytest.mark.slow
def test_the_generators_tail():
    result = rel.monte_carlo(rel.Problem(lambda x: 5.5 - x, {"x": N(0, 1)}), 2e9, dtype="float32")
    assert 20 <= result.pf * 2e9 <= 58  # 38 expected; three standard deviations either way


def test_failure_is_impossible():
    problem = difference(rel.Uniform(low=2, high=3), rel.Uniform(low=0, high=1))
    with pytest.raises(rel.ConvergenceError, match=r"no design point.*impossible"):
        rel.form(problem)
    result = rel.analyze(problem, max_calls=1e6)
    assert result.pf == 0 and 0 < result.ci[1] < 1e-5 and not result.converged


def test_everything_fails():
    problem = rel.Problem(lambda x: x - 5000, {"x": N(0, 1)})
    assert rel.form(problem).beta == pytest.approx(-5000)
    for result in (rel.form(problem), rel.monte_carlo(problem, 1000), rel.analyze(problem)):
        assert result.pf == 1 and repr(result)


def test_no_failure_seen():
    result = rel.monte_carlo(rel.examples.load("rp107"), 1000)
    assert result.pf == 0 and 3e-3 < result.ci[1] < 4e-3 and "upper bound" in result.warnings[0]


def test_g_undefined_in_places():
    problem = rel.Problem(lambda a, b: jnp.sqrt(a) - b, {"a": N(4, 1.5), "b": N(0.5, 0.1)})
    first_order, result = rel.form(problem), rel.monte_carlo(problem, 1e7)
    assert first_order.beta == pytest.approx(2.494, abs=5e-4) and "undefined" in first_order.warnings[0]
    assert result.undefined / 1e7 == pytest.approx(3.830e-3, rel=0.02)
    assert rel.analyze(problem).ci == pytest.approx((2.601e-3, 6.431e-3), rel=0.06)
    assert result.pf == pytest.approx(6.431e-3, rel=0.02)
    assert result.ci == pytest.approx((2.601e-3, 6.431e-3), rel=0.03) and "undefined" in result.warnings[0]


@pytest.mark.parametrize(("name", "beta", "pf"), [("rp89", 2.784, 5.471e-3), ("rp75", 2.449, 9.819e-3)])
def test_a_far_point_and_a_zero_gradient_at_the_start(name, beta, pf):
    result = rel.analyze(rel.examples.load(name))
    assert [point.beta for point in result.design_points[:2]] == pytest.approx([beta] * 2, abs=5e-4)
    assert result.pf == pytest.approx(pf, rel=0.04)


def test_form_far_from_the_truth():
    problem = rel.Problem(lambda u: 3.5 - u[0] + jnp.sum(u[1:] ** 2), {"u": N(np.zeros(5), 1)})
    result = rel.analyze(problem)
    assert result.pf == pytest.approx(2.810e-6, rel=0.05)
    assert result.form.pf == pytest.approx(2.33e-4, rel=0.01)
    assert "times too high" in dict(result.facts())["FORM"] and not result.warnings


@pytest.mark.slow
def test_a_misleading_slope():
    problem = rel.examples.load("rp110")
    assert sum(covers(rel.analyze(problem, target_cov=0.1, seed=seed), 3.196e-5) for seed in range(40)) >= 34


def test_moments_or_parameters():
    lognormal, gumbel = LN(100, 20), rel.Gumbel(mean=100, std=20)
    assert (lognormal.log_mean, lognormal.log_std) == pytest.approx((4.58556, 0.19804), abs=1e-5)
    assert (gumbel.loc, gumbel.scale) == pytest.approx((90.9989, 15.5939), abs=1e-4)


def test_scale_or_rate():
    gumbel = rel.Gumbel(loc=10, scale=2)
    assert (gumbel.mean, gumbel.std) == pytest.approx((11.1544, 2.5651), abs=1e-4)


def test_the_nataf_adjustment():
    problem = difference(LN(1, 1), LN(1, 1), correlation={("R", "S"): 0.5})
    assert problem.normal_correlation[0, 1] == pytest.approx(0.58496, abs=1e-5)


def test_an_unreachable_correlation():
    with pytest.raises(ValueError, match=r"'R' and 'S'.*between -0\.5 and"):
        difference(LN(1, 1), LN(1, 1), correlation={("R", "S"): -0.7})


@pytest.mark.parametrize("method", [rel.form, rel.cornell, rel.analyze])
def test_an_option_that_a_method_does_not_use(method):
    with pytest.raises(TypeError, match="samples"):
        method(rel.examples.load("r-s"), samples=10)
