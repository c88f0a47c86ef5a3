import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxrel as rel
from jaxrel.inputs.fitting.method import classify_upper_tail
from jaxrel.inputs.fitting.outliers import find_outliers

CUBES = np.array([41.2, 38.5, 44.1, 36.9, 40.3, 42.8])
WINDS = stats.gumbel_r(22, 2.5).ppf((np.arange(30) + 0.5) / 30)
LAWS = {
    rel.Normal: (stats.norm(30, 4), {}),
    rel.LogNormal: (stats.lognorm(0.5, scale=30), {"floc": 0}),
    rel.Gumbel: (stats.gumbel_r(30, 9), {}),
    rel.GumbelMin: (stats.gumbel_l(30, 9), {}),
    rel.Weibull: (stats.weibull_min(2, scale=30), {"floc": 0}),
    rel.Frechet: (stats.invweibull(4, scale=30), {"floc": 0}),
    rel.Gamma: (stats.gamma(2, scale=3), {"floc": 0}),
    rel.Exponential: (stats.expon(scale=3), {"floc": 0}),
    rel.GEV: (stats.genextreme(-0.2, 1, 1), {}),
    rel.Beta: (stats.beta(2, 5), {"floc": 0, "fscale": 1}),
}


@pytest.mark.parametrize("is_censored", [False, True])
@pytest.mark.parametrize("family", LAWS)
def test_fits_are_scipys_in_any_unit(family, is_censored):
    law, held = LAWS[family]
    low, high = law.ppf([0.1, 0.8] if is_censored else [0, 1])
    x = np.clip(law.rvs(60, random_state=1), low, high)
    data = stats.CensoredData(x[(low < x) & (x < high)], left=x[x == low], right=x[x == high])
    expected = law.dist(*law.dist.fit(data, **held)).ppf([0.01, 0.5, 0.99])
    for unit in (1,) if family is rel.Beta else (1e-9, 1e11):
        fitted = rel.fit_distribution(x * unit, family, censored=1 * (x == high) - (x == low))
        assert type(fitted) is family
        np.testing.assert_allclose(fitted.ppf([0.01, 0.5, 0.99]) / unit, expected, rtol=1e-3)


@pytest.mark.parametrize("family", [rel.Weibull, rel.Gumbel])
def test_the_true_family_ranks_first(family):
    law = LAWS[family][0]
    x = law.rvs(3000, random_state=2) - 25 * (family is rel.Gumbel)
    fitted = rel.fit_distribution(pd.Series(x))
    ranking = fitted.fit.ranking
    assert type(fitted) is family and ranking.index[0] == family.__name__ and ranking["BIC"].is_monotonic_increasing
    assert ranking["log likelihood"].iloc[0] == pytest.approx(np.log(fitted.pdf(x)).sum())
    assert ("LogNormal needs positive data" in str(fitted)) == (family is rel.Gumbel)


def test_predictive_normal_and_lognormal_are_students():
    q = special.ndtr(-np.arange(0.5, 6))
    k = stats.t(5).isf(q) * np.sqrt(1 + 1 / 6)
    normal, lognormal = (rel.fit_distribution(CUBES, each, predictive=True) for each in (rel.Normal, rel.LogNormal))
    np.testing.assert_allclose(normal.ppf(q), CUBES.mean() - k * CUBES.std(ddof=1), rtol=1e-8)
    np.testing.assert_allclose(
        lognormal.isf(q), np.exp(np.log(CUBES).mean() + k * np.log(CUBES).std(ddof=1)), rtol=1e-7
    )
    assert lognormal.mean == lognormal.std == np.inf


@pytest.mark.parametrize(
    ("family", "law", "axis"), [(rel.Gumbel, stats.gumbel_r, np.array), (rel.Weibull, stats.gumbel_l, np.log)]
)
def test_other_predictives_average_over_location_and_scale(family, law, axis):
    x, fitted = axis(CUBES), rel.fit_distribution(CUBES, family, predictive=True)
    scale = x.std() * np.exp(np.linspace(-3, 9, 200))[:, None]
    loc = x.mean() + scale * np.linspace(-14, 14, 300)
    weights = np.exp(law.logpdf(x[:, None, None], loc, scale).sum(axis=0)) * scale
    for q in (1e-6, 0.05, 0.5):
        below, above = law.cdf(axis(fitted.ppf(q)), loc, scale), law.sf(axis(fitted.isf(q)), loc, scale)
        np.testing.assert_allclose([np.average(each, weights=weights) for each in (below, above)], q, rtol=1e-5)


@pytest.mark.slow
def test_a_small_samples_uncertainty_reaches_pf_and_its_report(tmp_path):
    strength, load = rel.fit_distribution(CUBES, rel.LogNormal, predictive=True), stats.gumbel_r(18, 1.5)
    problem = rel.Problem(lambda R, S: R - S, {"R": strength, "S": rel.Gumbel(loc=18, scale=1.5)})
    log_strength = stats.t(5, np.log(CUBES).mean(), np.log(CUBES).std(ddof=1) * np.sqrt(7 / 6))
    exact = integrate.quad(lambda s: load.pdf(s) * log_strength.cdf(np.log(s)), 10, 60)[0]
    result = rel.analyze(problem)
    assert result.pf == pytest.approx(exact, rel=0.04)
    assert any("'R'" in text and "far beyond the 6 data" in text for text in result.warnings)
    result.report(tmp_path / "report.html")
    assert "6 values from 36.9 to 44.1" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_predictive_with_moments_has_sensitivities():
    logs = 3.7 + 0.1 * stats.norm.ppf((np.arange(400) + 0.5) / 400)

    def problem(loc, stretch):
        fitted = rel.fit_distribution(np.exp(loc + stretch * logs), rel.LogNormal, predictive=True)
        return rel.Problem(lambda R: R - 30, {"R": fitted})

    result, (up, down) = rel.sensitivity(problem(0, 1)), (problem(-3 * step, 1 + step) for step in (1e-4, -1e-4))
    a, b = up.variables["R"], down.variables["R"]
    change = result.dbeta_dmean["R"] * (a.mean - b.mean) + result.dbeta_dstd["R"] * (a.std - b.std)
    assert change == pytest.approx(rel.form(up).beta - rel.form(down).beta, rel=1e-3)


def test_the_probability_plot_puts_censored_data_where_kaplan_and_meier_do():
    life, ran_out = pd.Series([3.0, 5, 6, 8, 9, 12], list("abcdef")), pd.Series([0, 1, 0, 0, 1, 0], list("fedcba"))
    ax = rel.fit_distribution(life, rel.Weibull, censored=ran_out).plot()
    x, u = next(line for line in ax.lines if line.get_label() == "data").get_data()
    steps = stats.ecdf(stats.CensoredData([3, 6, 8, 12], right=[5, 9])).cdf
    np.testing.assert_allclose(special.ndtr(u), (steps.evaluate(x) + steps.evaluate(x - 0.1)) / 2, atol=1e-6)


def test_a_poor_fit_and_an_upper_end_are_warned_of():
    with pytest.warns(UserWarning, match="fits these data poorly"):
        rel.fit_distribution(stats.expon.rvs(size=300, random_state=0), rel.Normal)
    with pytest.warns(UserWarning, match="GEV ends at"):
        rel.fit_distribution(stats.norm.rvs(size=100, random_state=0), rel.GEV)


@pytest.mark.parametrize("family", [None, rel.Gumbel, rel.GEV])
@pytest.mark.parametrize("extra", [[0], [99.9], [999.9], [-999], [-1], [999] * 12, [-999, 999]], ids=str)
def test_missing_value_codes_are_refused_by_name(extra, family):
    with pytest.raises(ValueError, match=rf"holds {extra[0]}\b.*other 30 values.*missing value.*keep_outliers=True"):
        rel.fit_distribution([*WINDS.round(1), *extra], family)


@pytest.mark.parametrize(("clean", "extra"), [(WINDS, [231]), (WINDS, [0.0231]), (WINDS, [2310, 2470]), (CUBES, [412])])
def test_gross_outliers_are_refused_in_any_unit(clean, extra):
    for unit in (1e-8, 1, 1e8):
        with pytest.raises(ValueError, match=f"other {len(clean)} values.*typing error"):
            rel.fit_distribution(np.append(clean, extra) * unit)


def test_an_outlier_is_judged_by_the_tail_of_the_named_family():
    with pytest.raises(ValueError, match="holds 62,"):
        rel.fit_distribution([*WINDS, 62], rel.Gumbel)
    with warnings.catch_warnings(action="ignore"):
        assert rel.fit_distribution([*WINDS, 62], rel.Frechet).isf(1e-4) > 62


def test_an_outlier_can_be_kept():
    assert rel.fit_distribution(WINDS, rel.Gumbel).isf(1e-4) == pytest.approx(44.4, rel=0.005)
    with pytest.warns(UserWarning, match="fits these data poorly"):
        kept = rel.fit_distribution([*WINDS, 99.9], rel.Gumbel, keep_outliers=True)
    assert kept.loc == pytest.approx(stats.gumbel_r.fit([*WINDS, 99.9])[0])


@pytest.mark.parametrize("family", LAWS)
def test_clean_samples_are_seldom_refused(family):
    law, rng = LAWS[family][0], np.random.default_rng(0)
    samples = [np.sort(law.rvs(size, random_state=rng)) for size in (5, 20, 100) * 10]
    samples[::2] = [np.round(each, 2 if family is rel.Beta else 1) for each in samples[::2]]
    assert sum(len(find_outliers(each, classify_upper_tail([family]))) > 0 for each in samples) <= 1


@pytest.mark.parametrize(
    ("law", "family", "censored_share"),
    [
        (stats.expon(), rel.Normal, 0),
        (stats.norm(30, 3), rel.Exponential, 0),
        (stats.gumbel_r(30, 3), rel.GumbelMin, 0),
        (stats.expon(), rel.Normal, 0.05),
    ],
)
def test_a_misfit_of_40_values_is_found(law, family, censored_share):
    x, limit = law.ppf((np.arange(40) + 0.5) / 40), law.isf(censored_share)
    with pytest.warns(UserWarning, match="fits these data poorly"):
        rel.fit_distribution(np.minimum(x, limit), family, censored=x > limit)


def test_rounding_and_censoring_are_no_misfit():
    x = stats.gumbel_r(22, 2.5).ppf((np.arange(400) + 0.5) / 400).round()
    with warnings.catch_warnings(action="error"):
        rel.fit_distribution(x, rel.Gumbel)
        rel.fit_distribution(np.minimum(x, 24.5), rel.Gumbel, censored=x > 24.5)


def test_a_gev_from_few_values_is_regularised_and_its_advice_works():
    x = [42, 42.5, 43, 43.5, 44, 45, 47, 51, 58, 60, 60, 71, 79, 82, 85, 86, 90, 100, 101, 123]
    fitted = rel.fit_distribution(x, rel.GEV)
    assert fitted.isf(0.01) == pytest.approx(rel.fit_distribution(x, rel.Gumbel).isf(0.01), rel=0.06)
    assert "a prior draws it" in str(fitted) and fitted.fit.warnings[-1].endswith("another family, such as Gumbel.")
    assert rel.fit_distribution(x, rel.Gumbel, predictive=True).isf(0.01) > 140


def test_many_values_overrule_the_prior_on_a_gevs_shape():
    with pytest.warns(UserWarning, match="infinite variance"):
        fitted = rel.fit_distribution(stats.genextreme(-0.7, 10).ppf((np.arange(1000) + 0.5) / 1000), rel.GEV)
    assert fitted.shape == pytest.approx(0.7, rel=0.08)


def test_the_weakest_of_many_shares_the_unknown_parameters():
    fitted = rel.fit_distribution(CUBES, rel.Normal, predictive=True)
    assert rel.Minimum(fitted, 1000).cdf(25) == pytest.approx(0.102, abs=5e-4)
    np.testing.assert_allclose(rel.Minimum(fitted, [1, 1000]).cdf(25), [fitted.cdf(25), 0.10228], rtol=1e-4)
    assert rel.Maximum(rel.Maximum(fitted, 50), 1 / 50).isf(1e-6) == pytest.approx(fitted.isf(1e-6), rel=1e-6)


@pytest.mark.parametrize(
    ("family", "law", "axis"),
    [
        (rel.LogNormal, stats.norm, np.log),
        (rel.Gumbel, stats.gumbel_r, np.array),
        (rel.Weibull, stats.gumbel_l, np.log),
    ],
)
def test_repetitions_against_a_direct_average_over_location_and_scale(family, law, axis):
    x, fitted = axis(CUBES), rel.fit_distribution(CUBES, family, predictive=True)
    scale = x.std() * np.exp(np.linspace(-3, 6, 300))[:, None]
    loc = x.mean() + scale * np.linspace(-8, 8, 300)
    weights = np.exp(law.logpdf(x[:, None, None], loc, scale).sum(axis=0)) * scale
    for repeated, transform in [
        (rel.Maximum(fitted, 50), lambda cdf: cdf**50),
        (rel.Minimum(rel.Maximum(fitted, 3), 20), lambda cdf: 1 - (1 - cdf**3) ** 20),
    ]:
        for q in (1e-4, 0.5, 1 - 1e-4):
            average = np.average(transform(law.cdf(axis(repeated.ppf(q)), loc, scale)), weights=weights)
            assert special.ndtri(average) == pytest.approx(special.ndtri(q), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", [rel.Gumbel, rel.LogNormal])
def test_the_number_of_repetitions_may_be_a_parameter(family):
    fitted = rel.fit_distribution(WINDS, family, predictive=True)
    load = rel.Conditional(lambda years: rel.Maximum(fitted, years))
    problem = rel.Problem(lambda S: 50 - S, {"S": load}, parameters={"years": 1.0})

    def compute_beta(years):
        return rel.Maximum(fitted, years).to_standard(50)

    for years in (0.1, 1, 50, 18_250):
        assert rel.form(problem.replace(parameters={"years": years})).beta == pytest.approx(
            compute_beta(years), abs=1e-3
        )
    slope = rel.sensitivity(problem).dbeta_dparameter["years"]
    assert slope == pytest.approx((compute_beta(1.01) - compute_beta(0.99)) / 0.02, rel=1e-2)


@pytest.mark.slow
def test_repetitions_that_cannot_share_the_parameters_say_so():
    fitted = rel.fit_distribution(CUBES, rel.Normal, predictive=True)
    for wrapped in (rel.Truncated(fitted, low=0), rel.Mixture([0, fitted], [0.5, 0.5])):
        with pytest.raises(ValueError, match="directly to a predictive fit"):
            rel.Maximum(wrapped, 10)
    result = rel.form(rel.Problem(lambda a, b: a + b - 60, {"a": fitted, "b": fitted}))
    assert any("do not share its unknown parameters" in text for text in result.warnings)
    result = rel.form(rel.Problem(lambda R: R - 15, {"R": rel.Minimum(fitted, 10)}))
    assert len(result.warnings) == 1 and "far beyond the 6 data" in result.warnings[0]


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        ([1, 2], {}, ValueError, "Too few data"),
        ([1, 2, 4], {"family": rel.GEV}, ValueError, "Too few data"),
        ([1, 2, 4], {"censored": [0, 0, 1]}, ValueError, "not censored"),
        ([1, 2, np.nan, 4], {}, ValueError, "NaN.*position 2"),
        (pd.Series([1, 2, None, 4], dtype="Int64"), {}, ValueError, "NaN"),
        ([0, 2, 3, 4], {"family": rel.Weibull}, ValueError, "Weibull needs positive data"),
        ([2, 2, 2], {}, ValueError, "no scatter"),
        (["a", "b", "c"], {}, TypeError, "must be numbers"),
        (pd.DataFrame({"a": CUBES, "b": CUBES}), {}, ValueError, "Choose one"),
        (CUBES, {"family": "gumbel"}, TypeError, "is a class"),
        (CUBES, {"family": rel.Uniform}, ValueError, "but not Uniform"),
        (CUBES, {"family": rel.Gamma, "predictive": True}, ValueError, "predictive=True works for"),
        (CUBES, {"censored": CUBES > 44, "predictive": True}, ValueError, "cannot take censored"),
        (CUBES, {"censored": [0, 1]}, ValueError, "a mark for each"),
    ],
)
def test_bad_data(data, options, error, message):
    with pytest.raises(error, match=message):
        rel.fit_distribution(data, **options)
