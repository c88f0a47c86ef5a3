import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrel as rel

U = np.linspace(-9, 9, 37)


def quantile(frozen, u):
    return np.where(u < 0, frozen.ppf(special.ndtr(u)), frozen.isf(special.ndtr(-u)))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (rel.LogNormal(log_mean=1, log_std=0.3, low=-5), stats.lognorm(0.3, -5, np.e)),
        (rel.Weibull(shape=9, scale=3, low=2), stats.weibull_min(9, 2, 3)),
        (rel.Frechet(shape=5, scale=3, low=2), stats.invweibull(5, 2, 3)),
        (rel.Gamma(shape=9, scale=3, low=2), stats.gamma(9, 2, 3)),
        *((rel.GEV(loc=20, scale=3, shape=k), stats.genextreme(-k, 20, 3)) for k in (-0.2, -0.01, 0, 0.04, 0.3)),
    ],
)
def test_shifted_families_and_gev_agree_with_scipy(ours, theirs):
    x = ours.to_physical(U)
    np.testing.assert_allclose(x, quantile(theirs, U), rtol=1e-9)
    np.testing.assert_allclose(ours.to_standard(x), U, atol=1e-8)
    np.testing.assert_allclose(ours.pdf(x), theirs.pdf(x), rtol=1e-7)
    np.testing.assert_allclose(ours.ppf([0, 1]), theirs.support())
    np.testing.assert_allclose([ours.mean, ours.std], [theirs.mean(), theirs.std()], rtol=1e-9)
    held = {"shape": ours.shape} if isinstance(ours, rel.GEV) else {"low": ours.low}
    np.testing.assert_allclose(type(ours)(mean=ours.mean, cov=ours.std / abs(ours.mean), **held).to_physical(U), x)


def test_gev_has_its_derivative_in_the_shape_at_zero(x64):
    slopes = jax.jit(jax.grad(lambda shape: rel.GEV(loc=0, scale=1, shape=shape).isf(1e-6)))
    assert slopes(0.0) == pytest.approx(np.log(-np.log1p(-1e-6)) ** 2 / 2, rel=1e-12)
    assert rel.GEV(loc=0, scale=1, shape=1e-12).std == pytest.approx(np.pi / 6**0.5, rel=1e-10)


@pytest.mark.parametrize("scatter", [{"cov": 0.15}, {"std": [6, 20]}])
@pytest.mark.parametrize(
    ("family", "held"),
    [(family, {}) for family in (rel.Normal, rel.Gumbel, rel.GumbelMin, rel.Exponential, rel.Uniform, rel.Triangular)]
    + [(family, low) for family in (rel.LogNormal, rel.Weibull, rel.Frechet, rel.Gamma) for low in ({}, {"low": 20})]
    + [(rel.Beta, {"low": 0, "high": 200}), (rel.GEV, {"shape": 0.1})],
)
def test_a_quantile_in_place_of_the_mean(family, held, scatter):
    x = family(quantile=([0.05, 0.98], 100), **scatter, **held)
    np.testing.assert_allclose(x.ppf([0.05, 0.98]), 100, rtol=1e-8)
    np.testing.assert_allclose(x.std, scatter.get("std", 0.15 * x.mean), rtol=1e-8)


@pytest.mark.slow
def test_a_traced_quantile_has_the_plain_ones_value_and_slope(x64):
    def mean(value):
        return rel.LogNormal(quantile=(0.05, value), std=5).mean

    value, slope = jax.jit(jax.value_and_grad(mean))(30.0)
    np.testing.assert_allclose([value, slope], [mean(30.0), (mean(30.001) - mean(29.999)) / 0.002], rtol=1e-7)
    assert rel.Exponential(quantile=(0.9, 7), low=1).cdf(7) == pytest.approx(0.9)
    assert rel.Normal(quantile=(0.05, -10), cov=0.2).ppf(0.05) == pytest.approx(-10)


LOG_TAILS = {  # log F and log(1 - F), exactly
    "normal": (rel.Normal(mean=0, std=1), lambda x: mpmath.ncdf(x), lambda x: mpmath.ncdf(-x)),
    "gumbel": (
        rel.Gumbel(loc=0, scale=1), lambda x: mpmath.exp(-mpmath.exp(-x)), lambda x: -mpmath.expm1(-mpmath.exp(-x)),
    ),
    "weibull": (rel.Weibull(shape=9, scale=1), lambda x: -mpmath.expm1(-(x**9)), lambda x: mpmath.exp(-(x**9))),
}  # fmt: skip


@pytest.mark.parametrize("n", [1 / 50, 3, 18_250])
@pytest.mark.parametrize("extreme", [rel.Maximum, rel.Minimum])
@pytest.mark.parametrize("name", LOG_TAILS)
def test_extremes_are_exact_to_nine_sigma(name, extreme, n):
    inner, cdf, sf = LOG_TAILS[name]
    ours, (own, other), side = (extreme(inner, n), *(((cdf, sf), 1) if extreme is rel.Maximum else ((sf, cdf), -1)))
    x = ours.to_physical(U)
    logs = [mpmath.log(own(each)) if own(each) < 0.5 else mpmath.log1p(-other(each)) for each in map(mpmath.mpf, x)]
    np.testing.assert_allclose(n * np.array(logs, float), special.log_ndtr(side * U), rtol=1e-9)
    np.testing.assert_allclose(ours.to_standard(x), U, atol=1e-9)
    slope = (ours.to_physical(U + 1e-6) - ours.to_physical(U - 1e-6)) / 2e-6
    np.testing.assert_allclose(ours.pdf(x) * slope, stats.norm.pdf(U), rtol=1e-6)


@pytest.mark.parametrize(
    "inner", [rel.Truncated(rel.Normal(mean=0, std=1), high=30), rel.Minimum(rel.LogNormal(mean=3, cov=0.2), 4)]
)
def test_a_change_of_period_can_be_undone(inner):
    np.testing.assert_allclose(
        rel.Maximum(rel.Maximum(inner, 1 / 50), 50).to_physical(U), inner.to_physical(U), 1e-9, 1e-12
    )
    yearly = rel.Maximum(inner, 1 / 50)
    np.testing.assert_allclose(yearly.to_standard(yearly.to_physical(U)), U, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*lowest values")
@pytest.mark.parametrize("n", [1 / 50, 365])
def test_extremes_of_stepped_variables(n):
    lanes, values = rel.Maximum(rel.Discrete([1, 2, 3], [0.9, 0.099, 0.001]), n), np.array([1.0, 2, 3])
    shares = np.diff(np.array([0, 0.9, 0.999, 1]) ** n)
    np.testing.assert_allclose(lanes.pmf(values), shares, rtol=1e-9)
    assert lanes.mean == pytest.approx(values @ shares, rel=1e-4)
    load = rel.Maximum(rel.Mixture([0, rel.Gumbel(loc=100, scale=10)], [0.999, 0.001]), n)
    exceedance = -np.expm1(n * np.log1p(-0.001 * stats.gumbel_r(100, 10).sf(x := np.array([90.0, 200, 400]))))
    np.testing.assert_allclose([load.sf(x), load.isf(exceedance)], [exceedance, x], rtol=1e-8)


def test_moments_of_extremes():
    gumbel = rel.Maximum(rel.Gumbel(loc=10, scale=2), [1 / 50, 18_250])
    np.testing.assert_allclose(gumbel.mean, 10 + 2 * (np.euler_gamma + np.log([1 / 50, 18_250])), rtol=1e-12)
    np.testing.assert_allclose(gumbel.std, 2 * np.pi / 6**0.5, rtol=1e-12)
    assert rel.Minimum(rel.from_scipy(stats.norm()), 2).mean == pytest.approx(-(np.pi**-0.5), rel=1e-8)
    with pytest.warns(UserWarning, match="lowest values, of probability 0.07"):
        rel.Maximum(rel.Gamma(mean=10, cov=0.2), 1 / 50)


def test_the_largest_of_fifty_years_of_daily_loads():
    strength, daily = rel.LogNormal(mean=300, cov=0.1), rel.Weibull(shape=2, scale=55)
    problem = rel.Problem(lambda R, S: R - S, {"R": strength, "S": rel.Maximum(daily, 18_250)})
    law = stats.lognorm(strength.log_std, scale=np.exp(strength.log_mean))
    exact = integrate.quad(lambda x: law.pdf(x) * -np.expm1(18_250 * np.log1p(-np.exp(-((x / 55) ** 2)))), 100, 500)[0]
    assert exact == pytest.approx(1.485e-5, rel=1e-3)
    assert rel.analyze(problem).pf == pytest.approx(exact, rel=0.03)


def every_new_kind(mean=(300, 100, 20), std=(30, 20, 4)):
    return {
        "R": rel.Weibull(mean=mean[0], std=std[0], low=150),
        "S": rel.Maximum(rel.LogNormal(mean=mean[1], std=std[1], low=10), 50),
        "W": rel.GEV(mean=mean[2], std=std[2], shape=0.1),
    }


@pytest.mark.slow
def test_sensitivities_are_differences_of_beta():
    problem = rel.Problem(lambda R, S, W: R - S - W, every_new_kind(), correlation={("S", "W"): 0.3})
    result = rel.sensitivity(problem)
    assert any("'S' are in the moments of one repetition" in text for text in result.warnings)
    step = np.array([1.0, -2, 3]) / 100
    for kind, values in (("mean", (300, 100, 20)), ("std", (30, 20, 4))):
        up, down = (rel.form(problem.replace(variables=every_new_kind(**{kind: values + s}))) for s in (step, -step))
        slopes = list(getattr(result, f"dbeta_d{kind}").values())
        assert slopes @ step == pytest.approx((up.beta - down.beta) / 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_compiled_sampling_follows_the_new_distributions(compiled, dtype):
    variables = every_new_kind() | {"Y": rel.Maximum(rel.Normal(mean=0, std=1), 1 / 50)}
    limits = {name: float(each.ppf(0.1)) for name, each in variables.items()}
    problem = rel.Problem(lambda **x: jax.numpy.stack([x[name] - limits[name] for name in limits]).min(), variables)
    result = rel.monte_carlo(problem, 2e5, dtype=dtype)
    assert result.pf == pytest.approx(1 - 0.9**4, abs=0.0045) and not result.warnings


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rel.Normal(quantile=355, cov=0.1), TypeError, r"pair \(p, value\)"),
        (lambda: rel.Normal(quantile=(5, 355), cov=0.1), ValueError, "between 0 and 1"),
        (lambda: rel.Normal(quantile=(0.05, 355), mean=3, cov=0.1), TypeError, "in place of the mean"),
        (lambda: rel.Normal(quantile=(0.05, 355), cov=0.7), ValueError, "no mean has this quantile"),
        (lambda: rel.LogNormal(quantile=(0.05, 3), std=1, low=4), ValueError, "within the bounds"),
        (lambda: rel.Beta(quantile=(0.05, 0.5), std=0.45), ValueError, "no member"),
        (lambda: rel.Gamma(mean=3, std=1, low=4), ValueError, "above low"),
        (lambda: rel.GEV(mean=3, std=1, shape=0.5), ValueError, "no std"),
        (lambda: rel.Maximum(rel.Normal(mean=0, std=1), 0), ValueError, "n must be positive"),
        (lambda: rel.Minimum(stats.norm(), 2), TypeError, "from_scipy"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()
