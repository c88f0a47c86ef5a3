import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel

COUPONS = np.array([391.0, 402.0, 384.0, 420.0, 371.0])
TABLE_D1 = {1: 2.31, 2: 2.01, 3: 1.89, 4: 1.83, 5: 1.80, 6: 1.77, 8: 1.74, 10: 1.72, 20: 1.68, 30: 1.67}  # V known


@pytest.mark.parametrize("count", TABLE_D1)
def test_characteristic_values_have_the_factors_of_en_1990(count):
    x = 400 + 15 * stats.norm.ppf((np.arange(count) + 0.5) / count)
    normal, lognormal = (
        rel.fit_distribution(x, family, cov=0.07, predictive=True).ppf(0.05) for family in (rel.Normal, rel.LogNormal)
    )
    factors = [(1 - normal / x.mean()) / 0.07, (np.log(x).mean() - np.log(lognormal)) / np.log1p(0.07**2) ** 0.5]
    assert factors == pytest.approx([stats.norm.isf(0.05) * (1 + 1 / count) ** 0.5] * 2, rel=1e-6)
    assert factors == pytest.approx([TABLE_D1[count]] * 2, abs=0.02)


@pytest.mark.parametrize("family", [rel.Normal, rel.LogNormal, rel.Gumbel, rel.GumbelMin, rel.Weibull, rel.Gamma])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_censored_fit_keeps_the_cov_and_maximises_the_likelihood(family, unit):
    x = COUPONS * unit
    fitted = rel.fit_distribution(x, family, cov=0.07, censored=[0, 0, 0, 1, -1])
    assert fitted.std / fitted.mean == pytest.approx(0.07)
    members = family(mean=fitted.mean * np.array([1, 1 - 1e-5, 1 + 1e-5]), cov=0.07)
    log_likelihoods = np.log(members.pdf(x[:3, None]).prod(0) * members.sf(x[3]) * members.cdf(x[4]))
    assert log_likelihoods.argmax() == 0
    assert fitted.fit.ranking["log likelihood"].iloc[0] == pytest.approx(log_likelihoods[0])


@pytest.mark.parametrize("count", [1, 5])
def test_the_predictive_weibull_is_burrs_distribution(count):
    x, shape, q = COUPONS[:count], float(rel.Weibull(mean=1, cov=0.07).shape), np.array([1e-12, 1e-4, 0.5, 0.999])
    expected = stats.burr12(shape, count, scale=(x**shape).sum() ** (1 / shape)).ppf(q)
    assert rel.fit_distribution(x, rel.Weibull, cov=0.07, predictive=True).ppf(q) == pytest.approx(expected, rel=1e-6)


def test_repetitions_share_the_unknown_mean():
    chain = rel.Minimum(rel.fit_distribution(COUPONS, rel.Normal, cov=0.07, predictive=True), 40)
    std = 0.07 * COUPONS.mean()
    mean = stats.norm(COUPONS.mean(), std / 5**0.5)
    expected = integrate.quad(lambda m: mean.pdf(m) * (1 - stats.norm.sf(260, m, std) ** 40), 280, 500)[0]
    assert chain.cdf(260) == pytest.approx(expected, rel=1e-5)


def test_only_a_scatter_above_the_cov_is_warned_of():
    assert not rel.fit_distribution([400, 400, 400], rel.Normal, cov=0.07).fit.is_poor
    assert "known c.o.v." in str(rel.fit_distribution(COUPONS, cov=0.5))
    with pytest.warns(UserWarning, match="more than cov=0.01 allows"):
        assert rel.fit_distribution(COUPONS[:2] * [1, 1.1], rel.Normal, cov=0.01).fit.is_poor


def test_a_single_value_is_plotted_within_the_fitted_curve():
    low, high = rel.fit_distribution([400], rel.LogNormal, cov=0.07, predictive=True).plot().get_xlim()
    assert 200 < low < 330 and 480 < high < 600


@pytest.mark.parametrize(
    ("data", "family", "cov", "message"),
    [
        (COUPONS, rel.Normal, 0, "one positive number"),
        (COUPONS, rel.Normal, [0.1, 0.2], "one positive number"),
        (COUPONS, rel.GEV, 0.1, "cov= works for"),
        (-COUPONS, rel.Normal, 0.1, "positive mean"),
        (COUPONS[:2], None, 0.1, "cannot choose a family"),
        ([], rel.Normal, 0.1, "Too few data"),
    ],
)
def test_bad_arguments(data, family, cov, message):
    with pytest.raises(ValueError, match=message):
        rel.fit_distribution(data, family, cov=cov)
