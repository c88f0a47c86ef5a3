import json

import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel as rel
from jaxrel.design.curves.interpolation import find_limits, interpolate_curve

SLOPE, LOG_STD = 3.0, 0.4
HAZARD = rel.Tabulated([0.02, 10], exceedance=1e-5 * np.array([0.025, 12.5]) ** -SLOPE)
EXACT = HAZARD.sf(1.0) * np.exp((SLOPE * LOG_STD) ** 2 / 2)  # a lognormal fragility under a power law
PROBLEM = rel.Problem(lambda R, a: R - a, {"R": rel.LogNormal(log_mean=0, log_std=LOG_STD)}, parameters={"a": 1.0})


def get_codes(result):
    return [each.code for each in result.warnings if each.code != "form_not_checked"]


@pytest.fixture(scope="module")
def sampled():
    return rel.sweep(PROBLEM, "a", np.geomspace(3, 0.1, 10), method="analyze")


def test_a_sampled_curve_covers_the_closed_form(sampled):
    result = sampled.integrate_hazard(HAZARD)
    assert isinstance(result, rel.Estimate) and result.converged and not result.warnings
    assert 0.95 * EXACT < result.ci[0] < EXACT < result.ci[1] < 1.05 * EXACT
    assert result.beta == pytest.approx(stats.norm.isf(EXACT), abs=0.01)
    assert result.share_below[0] == pytest.approx(1 - HAZARD.sf(3) / EXACT, abs=1e-3)
    assert (np.diff(result.share_below) < 0).all()
    assert json.loads(json.dumps(result.to_dict()))["pf"] == result.pf


def test_the_figure_and_the_report_show_the_hazard(sampled, tmp_path):
    result = sampled.integrate_hazard(HAZARD)
    assert result.plot().get_xscale() == "log"
    result.report(path := tmp_path / "report.html")
    assert "a follows Tabulated([0.02, 10]" in path.read_text()
    with pytest.raises(ValueError, match="Make 'a' a variable"):
        result.failures(10)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (np.geomspace(0.1, 3, 6), []),
        (np.geomspace(0.5, 3, 6), ["curve_range_too_short"]),
        (np.geomspace(0.1, 0.8, 6), ["curve_range_too_short"]),
        ([0.1, 3], ["curve_too_coarse"]),
    ],
)
def test_a_short_or_coarse_curve_says_so(values, codes):
    result = rel.sweep(PROBLEM, "a", values, method="form").integrate_hazard(HAZARD)
    assert result.pf == pytest.approx(EXACT, rel=1e-3) and get_codes(result) == codes
    assert result.converged == (not codes) and (result.ci[1] / result.ci[0] > 1.1) == bool(codes)
    assert "FORM's error" in result.warnings[-1]


def test_a_falling_curve_over_negative_values():
    problem = rel.Problem(lambda S, c: c + 5 - S, {"S": rel.Normal(mean=0, std=1)}, parameters={"c": 0.0})
    result = rel.sweep(problem, "c", np.linspace(-7, 2, 7), method="form").integrate_hazard(rel.Normal(mean=0, std=1))
    assert result.pf == pytest.approx(stats.norm.sf(5 / 2**0.5), rel=1e-4) and result.converged


def test_scenarios_at_the_curves_values_are_summed_exactly(sampled):
    weights = np.array([1e-6, 1e-3, 1 - 1e-3 - 1e-6])
    result = sampled.integrate_hazard(rel.Discrete(sampled.values[[0, 4, 9]], weights))
    expected = [weights @ each[[0, 4, 9]] for each in (sampled.pf, sampled.low, sampled.high)]
    assert [result.pf, *result.ci] == pytest.approx(expected, rel=1e-6)


def test_a_short_hazard_table_is_warned_of(sampled):
    result = sampled.integrate_hazard(rel.Tabulated([0.1, 0.5], exceedance=HAZARD.sf([0.1, 0.5])))
    assert get_codes(result) == ["hazard_extrapolated"] and "above 0.5" in result.warnings[0]


def test_the_hazard_may_end_where_failure_is_certain():
    curve = rel.sweep(PROBLEM.replace(lambda R, a: R**0.1 - a), "a", np.geomspace(0.7, 1.3, 5), method="form")
    result = curve.integrate_hazard(rel.Tabulated([0.1, 1.2], exceedance=HAZARD.sf([0.1, 1.2])))
    assert result.share_below[-1] < 0.7 and not get_codes(result)


def test_a_curve_that_jumps_from_0_to_1_brackets_the_jump():
    problem = PROBLEM.replace(variables={"R": rel.Uniform(low=1.01, high=1.02)})
    result = rel.sweep(problem, "a", [0.5, 1, 1.5, 2], method="analyze", max_calls=1e5).integrate_hazard(HAZARD)
    assert result.ci[0] < HAZARD.sf(1.015) < result.ci[1] and "curve_too_coarse" in get_codes(result)


@pytest.mark.parametrize(
    "compute_probit",
    [lambda x: np.maximum(x - 4, 3 * x - 8.7), lambda x: -2 - (x - 2.6) ** 2, lambda x: 2 * np.tanh(4 * x - 10) - 3],
    ids=["kink", "peak", "step"],
)
def test_the_bounds_hold_the_curve_between_its_values(compute_probit):
    values, x = np.arange(6.0), np.linspace(0, 5, 501)
    pf, expected = (stats.norm.cdf(compute_probit(each)) for each in (values, x))
    _, low, high = interpolate_curve(values, pf, find_limits(pf, pf), x)
    assert integrate.trapezoid(low) < integrate.trapezoid(expected) < integrate.trapezoid(high)


def test_bad_arguments(sampled):
    with pytest.raises(TypeError, match="from_scipy"):
        sampled.integrate_hazard(stats.norm())
    with pytest.raises(ValueError, match="single numbers"):
        sampled.integrate_hazard(rel.Normal(mean=[1, 2], std=1))
    with pytest.raises(ValueError, match="two or more values"):
        rel.sweep(PROBLEM, "a", [1, 1], method="form").integrate_hazard(HAZARD)
