import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxrel as rel

STANDARD = rel.Normal(mean=0, std=1)


def pair(first, second, **dependence):
    return rel.Problem(lambda a, b: a - b, {"a": first, "b": second}, **dependence)


def triple(**dependence):
    return rel.Problem(lambda a, b, c: 3 - a - b - c, dict.fromkeys("abc", STANDARD), **dependence)


@pytest.mark.parametrize("rho", [-0.9, -0.3, 0.5, 0.95])
def test_nataf_against_closed_forms(rho):
    uniform, lognormal = rel.Uniform(low=0, high=1), rel.LogNormal(mean=5, cov=0.3)
    for first, second, exact in [
        (uniform, uniform, 2 * np.sin(np.pi * rho / 6)),
        (STANDARD, uniform, rho * np.sqrt(np.pi / 3)),
        (STANDARD, lognormal, rho * 0.3 / lognormal.log_std),
        (lognormal, lognormal, np.log1p(rho * 0.09) / np.log1p(0.09)),
    ]:
        assert pair(first, second, correlation={("a", "b"): rho}).normal_correlation[0, 1] == pytest.approx(
            exact, abs=1e-9
        )


@pytest.mark.slow
def test_variables_have_the_pearson_correlation_asked_for():
    variables = {
        "a": rel.Gumbel(mean=1, std=1),
        "v": rel.Weibull(mean=[1, 2], cov=0.8),
        "c": rel.Triangular(low=0, mode=1, high=5),
    }
    pairs = {("a", "v[1]"): 0.6, ("c", "v[0]"): -0.5, ("a", "c"): 0.2}
    problem = rel.Problem(lambda a: a, variables, correlation=pairs)
    u = special.ndtri(stats.qmc.Sobol(4, seed=0).random(2**18))
    x = problem.to_physical(u)
    expected = [[1, 0, 0.6, 0.2], [0, 1, 0, -0.5], [0.6, 0, 1, 0], [0.2, -0.5, 0, 1]]
    np.testing.assert_allclose(np.corrcoef(np.column_stack(list(x.values())).T), expected, atol=1e-3)
    np.testing.assert_allclose(problem.to_standard(x), u, atol=1e-8)


def test_normal_correlation_is_used_as_it_is():
    first, second = rel.LogNormal(log_mean=2, log_std=0.5), rel.LogNormal(log_mean=0.5, log_std=0.8)
    problem = pair(first, second, normal_correlation=[[1, 0.6], [0.6, 1]])
    beta = 1.5 / np.sqrt(0.25 + 0.64 - 2 * 0.6 * 0.4)
    assert rel.form(problem).beta == pytest.approx(beta, abs=1e-8)
    for dtype in ("float64", "float32"):
        assert rel.monte_carlo(problem, 1e6, dtype=dtype).beta == pytest.approx(beta, abs=0.015)


def test_replace_adjusts_pearsons_correlation_again_and_keeps_a_normal_one():
    narrow, wide = rel.LogNormal(mean=1, cov=0.1), rel.LogNormal(mean=1, cov=1)
    for keyword, expected in [("correlation", 0.58496), ("normal_correlation", 0.5)]:
        problem = pair(narrow, narrow, **{keyword: {("a", "b"): 0.5}}).replace(variables={"a": wide, "b": wide})
        assert problem.normal_correlation[0, 1] == pytest.approx(expected, abs=1e-5)
        assert problem.replace(**{keyword: None}).normal_correlation is None


@pytest.mark.slow
def test_the_adjustment_is_differentiable(x64):
    def normal_rho(cov, rho):
        variable = rel.LogNormal(mean=1, cov=cov)
        return pair(variable, variable, correlation={("a", "b"): rho}).normal_correlation[0, 1]

    exact = jax.grad(lambda cov, rho: jnp.log1p(rho * cov**2) / jnp.log1p(cov**2), (0, 1))(0.7, 0.4)
    np.testing.assert_allclose(jax.jit(jax.grad(normal_rho, (0, 1)))(0.7, 0.4), exact, rtol=1e-7)


@pytest.mark.parametrize("keyword", ["correlation", "normal_correlation", "rank_correlation"])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([[1, 0.5, 0], [0.2, 1, 0], [0, 0, 1]], r"not symmetric: \('a', 'b'\) is 0.5.*equal"),
        (
            {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9},
            "not positive definite.*'a', 'b', 'c'.*Weaken",
        ),
        ({("a", "b"): 0.3, ("b", "a"): 0.4}, "twice"),
        ({("a", "B"): 0.3}, "Did you mean 'b'"),
        ({("a", "a"): 0.3}, "pair of different names"),
        ({"ab": 0.3}, "pair of different names"),
        ({("a", "b"): 1.01}, "not between -1 and 1"),
        ({("a", "b"): 1, ("a", "c"): 0.5}, "contradict each other"),
        (np.eye(2), "each of the 3 variables"),
        (4 * np.eye(3), "covariance"),
    ],
)
def test_bad_correlation(keyword, value, message):
    with pytest.raises(ValueError, match=message):
        triple(**{keyword: value})


def test_correlations_that_cannot_be_honoured():
    rho = {("a", "b"): 0.2}
    with pytest.raises(ValueError, match="not both"):
        triple(correlation=rho, normal_correlation=rho)
    with pytest.raises(ValueError, match="'a' has no finite variance"):
        pair(rel.Frechet(shape=1.5, scale=1), STANDARD, correlation=rho)
    with pytest.raises(ValueError, match=r"'b' is Conditional.*normal_correlation"):
        pair(STANDARD, rel.Conditional(lambda a: rel.Normal(mean=a, std=1)), correlation=rho)


def test_rank_correlation_holds_whatever_the_distributions():
    problem = pair(rel.Frechet(shape=1.5, scale=1), STANDARD, rank_correlation={("a", "b"): -0.6})
    problem = problem.replace(variables={"b": rel.LogNormal(mean=1, cov=1)})
    x = problem.to_physical(special.ndtri(stats.qmc.Sobol(2, seed=0).random(2**14)))
    assert stats.spearmanr(x["a"], x["b"]).statistic == pytest.approx(-0.6, abs=1e-3)
    assert "Spearman" in repr(problem)
    assert problem.replace(correlation=None).normal_correlation is not None
    assert problem.replace(rank_correlation=None).normal_correlation is None
    assert problem.replace(normal_correlation=np.eye(2)).normal_correlation[0, 1] == 0
    with pytest.raises(ValueError, match=r"'b' is Conditional.*rank"):
        problem.replace(variables={"b": rel.Conditional(lambda a: rel.Normal(mean=a, std=1))})


def test_a_correlation_for_one_vector_alone():
    variables = {"a": STANDARD, "q": rel.Normal(mean=pd.Series([1, 2, 3], list("xyz")), std=1)}
    block = np.array([[1, 0.5, 0.1], [0.5, 1, 0.3], [0.1, 0.3, 1]])
    shuffled = pd.DataFrame(block, list("xyz"), list("xyz")).loc[list("zxy"), list("yzx")]

    def matrix(correlation):
        return rel.Problem(lambda a: a, variables, correlation=correlation).normal_correlation

    for given, expected in [(block, block), (shuffled, block), (0.4, 0.4 + 0.6 * np.eye(3))]:
        found = matrix({"q": given, ("a", "q[2]"): 0.2})
        np.testing.assert_allclose(found[1:, 1:], expected)
        np.testing.assert_allclose(found[0], [1, 0, 0, 0.2], atol=1e-15)
    for bad, message in [
        (block, "For the vector 'q' alone"),
        ({"q": np.eye(2)}, r"of shape \(3, 3\)"),
        ({"q": 0.5, ("q[0]", "q[1]"): 0.2}, "given twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            matrix(bad)


@pytest.mark.parametrize("keyword", ["correlation", "normal_correlation", "rank_correlation"])
@pytest.mark.parametrize("sign", [1, -1])
def test_perfect_correlation(keyword, sign):
    variables = {"a": STANDARD, "b": rel.Normal(mean=0, std=2), "c": STANDARD}
    problem = rel.Problem(lambda a, b, c: 9 - a - b - c, variables, **{keyword: {("a", "b"): sign}})
    problem, spread = problem.replace(variables={"c": STANDARD}), np.hypot(1 + 2 * sign, 1)
    table = problem.sample(10)
    assert table["b"].equals(2 * sign * table["a"])
    result = rel.sensitivity(problem)
    assert (result.beta, rel.cornell(problem).beta) == pytest.approx((9 / spread, 9 / spread), abs=1e-8)
    assert result.importance == pytest.approx({"a": 1 / 6, "b": 4 / 6, "c": 1 / 6})
    assert result.dbeta_dstd["b"] == pytest.approx(-9 * (2 + sign) / spread**3)
    assert not result.warnings
    np.testing.assert_allclose(problem.to_standard(result.x), result.u, atol=1e-6)
    with pytest.raises(ValueError, match="singular"):
        problem.to_standard({"a": 1, "b": 0, "c": 0})


def test_a_perfect_pearson_correlation_out_of_reach_is_reported():
    wide = rel.LogNormal(mean=1, cov=1)
    assert not pair(wide, wide, correlation={("a", "b"): 1}).model.list_warnings()
    problem = pair(wide, wide, correlation={("a", "b"): -1})
    assert any("perfectly dependent, which gives -0.5." in text for text in rel.monte_carlo(problem, 10).warnings)


def test_a_conditional_normal_is_a_correlated_one():
    given = rel.Conditional(lambda a, rho: rel.Normal(mean=rho * a, std=jnp.sqrt(1 - rho**2)))
    chained = pair(STANDARD, given, parameters={"rho": 0.6})
    u = np.random.default_rng(0).standard_normal((5, 2))
    np.testing.assert_allclose(chained.g(u), pair(STANDARD, STANDARD, correlation={("a", "b"): 0.6}).g(u))
    np.testing.assert_allclose(chained.to_standard(chained.to_physical(u)), u)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [{"cov": 0.5}, {"std": 1.0}], ids=["fixed shape", "traced shape"])
def test_rosenblatt_against_quadrature(spread):
    variables = {"h": rel.Uniform(low=1, high=3), "t": rel.Conditional(lambda h: rel.Gamma(mean=h, **spread))}
    problem = rel.Problem(lambda t: 5 - t, variables)

    def exceedance(h):
        cov = spread.get("cov", 1 / h)
        return stats.gamma(cov**-2, scale=h * cov**2).sf(5) / 2

    result = rel.analyze(problem, target_cov=0.02)
    assert result.pf == pytest.approx(integrate.quad(exceedance, 1, 3)[0], rel=0.08)
    assert result.form.x["t"] == pytest.approx(5)


def test_invalid_conditional_arguments_are_undefined_even_behind_a_comparison():
    variables = {"a": rel.Normal(mean=1, std=1), "b": rel.Conditional(lambda a: rel.Normal(mean=0, std=a))}
    result = rel.monte_carlo(rel.Problem(lambda b: jnp.where(b > 99, -1.0, 1.0), variables), 1e5)
    assert result.undefined / 1e5 == pytest.approx(special.ndtr(-1), abs=0.005)


def test_bad_conditionals():
    with pytest.raises(ValueError, match=r"'b' of the Conditional of 'a'.*earlier variables"):
        pair(rel.Conditional(lambda b: rel.Normal(mean=b, std=1)), STANDARD)
    with pytest.raises(TypeError, match="must return a jaxrel distribution"):
        pair(STANDARD, rel.Conditional(lambda a: a))
    with pytest.raises(TypeError, match="needs a function"):
        rel.Conditional(STANDARD)


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (lambda k: rel.from_scipy(stats.chi(float(k))), stats.chi),
        (lambda k: rel.from_scipy(stats.t(float(k))), stats.t),
        (lambda k: rel.Gamma(shape=float(k), scale=1.0), stats.gamma),
    ],
    ids=["chi", "t", "Gamma"],
)
def test_sensitivity_to_the_shape_of_a_table_that_an_uncompiled_conditional_returns(build, exact):
    problem = rel.Problem(lambda x: 5 - x, {"x": rel.Conditional(build)}, parameters={"k": 3.0})
    low, high = stats.norm.isf(exact.sf(5, [2.999, 3.001]))
    assert rel.sensitivity(problem).dbeta_dparameter["k"] == pytest.approx((high - low) / 0.002, rel=1e-4)
