import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxrel as rel
from jaxrel.results.diagnostics import has_code

VALUES = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2])
PERIODS = np.array([8, 30, 100, 475, 2475, 2e4, 3e5, 1e7])
PGA = rel.Tabulated(VALUES, return_periods=PERIODS)


def build_problem(median=1.0, log_std=0.4, hazard=PGA):
    return rel.Problem(lambda R, a: R - a, {"R": rel.LogNormal(log_mean=np.log(median), log_std=log_std), "a": hazard})


def integrate_exceedance(hazard, median=1.0, log_std=0.4):
    u = np.linspace(-10, 10, 20001)
    return integrate.trapezoid(hazard.sf(median * np.exp(log_std * u)) * stats.norm.pdf(u), u)


@pytest.mark.parametrize(("count", "unit"), [(2, 1e-8), (5, 1), (60, 1e8)])
def test_a_power_law_is_paretos_distribution_also_beyond_the_table(count, unit):
    expected, q = stats.pareto(3.5, scale=0.01 * unit), np.array([1, 0.999, 0.3, 1e-3, 1e-8, 1e-40, 0])
    values = np.geomspace(0.5, 0.05, count) * unit
    variable, x = rel.Tabulated(values, exceedance=expected.sf(values)), expected.isf(q[1:-1])
    np.testing.assert_allclose(variable.isf(q), expected.isf(q), rtol=1e-10)
    np.testing.assert_allclose(variable.sf(np.append(x, [-1, 0])), [*q[1:-1], 1, 1], rtol=1e-9)
    np.testing.assert_allclose(variable.pdf(x), expected.pdf(x), rtol=1e-9)
    np.testing.assert_allclose([variable.mean, variable.std], [expected.mean(), expected.std()], rtol=1e-10)


def test_it_passes_through_its_points_on_logarithmic_scales():
    np.testing.assert_allclose(PGA.sf(VALUES), 1 / PERIODS)
    np.testing.assert_allclose(PGA.isf((PERIODS[1:] * PERIODS[:-1]) ** -0.5), (VALUES[1:] * VALUES[:-1]) ** 0.5)
    u = np.linspace(-10, 14, 100001)
    mean, square = (integrate.trapezoid(PGA.to_physical(u) ** k * stats.norm.pdf(u), u) for k in (1, 2))
    assert (PGA.mean, PGA.std) == pytest.approx((mean, (square - mean**2) ** 0.5), rel=1e-6)


def test_heavy_tails_have_infinite_moments():
    heavy = rel.Tabulated([1, 10], return_periods=[[10, 300], [10, 100], [10, 50]])
    assert np.isinf(heavy.std).all() and np.isinf(heavy.mean).tolist() == [False, True, True]


def test_rows_are_paired_by_label():
    table = pd.DataFrame([[1.0, 2.0], [3.0, 9.0]], index=["north", "south"], columns=[10, 1000])
    levels = rel.Tabulated(table, return_periods=table.columns)
    np.testing.assert_allclose(levels.sf(pd.Series({"south": 9.0, "north": 1.0})), [0.1, 0.001])
    assert rel.Maximum(levels, 50).cdf([2, 9]) == pytest.approx(0.999**50)


def test_analyze_agrees_with_quadrature_also_for_a_conditional_table():
    scaled = rel.Conditional(lambda R: rel.Tabulated(VALUES / R, return_periods=PERIODS))
    for problem in (build_problem(), build_problem(hazard=scaled).replace(lambda a: 1 - a)):
        estimate = rel.analyze(problem)
        assert estimate.pf == pytest.approx(integrate_exceedance(PGA), rel=0.04) and not estimate.warnings


@pytest.mark.parametrize("median", [0.5, 0.55, 0.58, 0.62])
def test_form_finds_a_design_point_at_or_beside_a_kink(median):
    def compute_distance(log_a):
        return np.hypot(PGA.to_standard(np.exp(log_a)), (log_a - np.log(median)) / 0.4)

    expected = optimize.minimize_scalar(compute_distance, bounds=(-2, 0), options={"xatol": 1e-9}).fun
    assert rel.form(build_problem(median)).beta == pytest.approx(expected, abs=1e-4)


def test_a_design_value_outside_the_table_is_warned_of():
    short = rel.Tabulated(VALUES[:4], return_periods=PERIODS[:4])
    assert has_code(rel.form(build_problem(hazard=rel.Maximum(short, 50))).warnings, "hazard_extrapolated")
    unimportant = build_problem().replace(lambda R, a: R - 0.2 - a / 100)
    assert not rel.form(unimportant).warnings


@pytest.mark.slow
def test_a_report_lists_every_point(tmp_path):
    rel.form(build_problem()).report(path := tmp_path / "report.html")
    assert "0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2" in path.read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        rel.subset_simulation,
        rel.cross_entropy,
        rel.line_sampling,
        rel.directional_sampling,
        rel.sorm,
        rel.active_learning,
    ],
)
def test_other_methods_agree_with_quadrature(method):
    options = {"target_cov": 0.05} if method is rel.subset_simulation else {}
    assert method(build_problem(0.3), **options).pf == pytest.approx(integrate_exceedance(PGA, 0.3), rel=0.2)


@pytest.mark.slow
def test_its_mean_can_be_varied_and_it_can_be_correlated():
    problem = build_problem(0.3)
    betas = rel.sweep(problem, "a.mean", PGA.mean + np.array([-1e-4, 1e-4]), method="form").beta
    assert rel.sensitivity(problem, method="form").dbeta_dmean["a"] == pytest.approx(np.diff(betas)[0] / 2e-4, rel=0.01)
    table = problem.replace(correlation={("R", "a"): 0.3}).sample(400_000)
    assert table["R"].corr(table["a"]) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    ("values", "keywords", "error", "message"),
    [
        ([1, 2], {}, TypeError, "either return_periods or exceedance"),
        ([1, 2], {"return_periods": [10, 100], "exceedance": [0.1, 0.01]}, TypeError, "either"),
        ([1], {"return_periods": [10]}, ValueError, "two or more"),
        ([1, 2, 3], {"return_periods": [10, 100]}, ValueError, "shapes"),
        ([0, 2], {"return_periods": [10, 100]}, ValueError, "values must be positive"),
        ([1, 2, 3], {"exceedance": [0.1, 0.01, 0]}, ValueError, r"values=\[3\].*Leave out"),
        ([1, 2], {"exceedance": [2, 0.1]}, ValueError, "yearly rate"),
        ([1, 2], {"return_periods": [0.1, 0.01]}, ValueError, "below 1"),
        ([1, 1], {"return_periods": [10, 100]}, ValueError, "only once"),
        ([1, 2, 3], {"return_periods": [10, 100, 50]}, ValueError, r"values=\[2, 3\].*longer return period"),
        ([1, np.nan], {"return_periods": [10, 100]}, ValueError, "finite"),
    ],
)
def test_bad_tables(values, keywords, error, message):
    with pytest.raises(error, match=message):
        rel.Tabulated(values, **keywords)
