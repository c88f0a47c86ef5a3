import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel

PROBLEMS = runpy.run_path(str(Path(__file__).with_name("time_problems.py")))["OVER_TIME"]
STANDARD = rel.Normal(mean=0, std=1)
YEARS = np.arange(11.0)
WEAR = rel.Problem(rel.over_time(lambda x: 3 - 0.2 * YEARS - x, YEARS), {"x": STANDARD})


def assert_holds(estimate, exact):
    """The curve is sound, and lies within twice its band of the exact one."""
    curve = estimate.cumulative
    assert list(curve) == ["time", "pf", "low", "high"] and (curve.diff()[1:] >= 0).all(axis=None)
    assert tuple(curve.iloc[-1, 1:]) == (estimate.pf, *estimate.ci)
    assert (2 * curve.low - curve.pf <= exact).all() and (exact <= 2 * curve.high - curve.pf).all()


@pytest.mark.parametrize("name", PROBLEMS)
def test_one_run_gives_the_curve_and_the_rate_even_where_pf_is_far_smaller(name):
    problem, exact = PROBLEMS[name]()
    estimate = rel.analyze(problem, target_cov=0.015)
    assert_holds(estimate, exact)
    early = estimate.cumulative.iloc[10]
    assert early.high < 2 * early.low and early.pf < estimate.pf / 100 and not estimate.warnings
    rate = estimate.failure_rate(10)
    first, last = (np.searchsorted(estimate.cumulative.time, rate[each]) for each in ("start", "time"))
    expected = (exact[last] - exact[first]) / (1 - exact[first]) / (rate.time - rate.start)
    assert (abs(rate.rate - expected) <= rate.high - rate.low).all() and (rate.high < 2 * rate.low).all()


@pytest.mark.parametrize("method", [rel.importance_sampling, rel.subset_simulation, rel.analyze])
def test_other_samplers_give_the_curve(method):
    problem = WEAR.replace(variables={"x": rel.Normal(mean=-3, std=1)})
    assert_holds(method(problem, target_cov=0.05), ndtr(0.2 * YEARS - 6))


def test_monte_carlo_counts_the_same_samples_as_without_times():
    estimate = rel.monte_carlo(WEAR, 20_000, seed=3)
    assert_holds(estimate, ndtr(0.2 * YEARS - 3))
    x = WEAR.sample(20_000, seed=3)["x"].to_numpy()
    assert estimate.cumulative.pf.to_numpy() == pytest.approx((x[:, None] >= 3 - 0.2 * YEARS).mean(axis=0))
    assert estimate.failure_rate().rate.iloc[-1] == pytest.approx((ndtr(-1) - ndtr(-1.2)) / ndtr(1.2), rel=0.1)
    assert not estimate.warnings and json.loads(json.dumps(estimate.to_dict()))["cumulative"]["time"][-1] == 10
    assert pickle.loads(pickle.dumps(estimate)).cumulative.equals(estimate.cumulative)
    never = rel.monte_carlo(WEAR.replace(variables={"x": rel.Normal(mean=-30, std=1)}), 1000)
    assert (never.cumulative.high == never.ci[1]).all() and not never.cumulative.pf.any()


def test_float32_takes_a_numpy_array_of_times():
    problem = WEAR.replace(rel.over_time(lambda x: 3 - x * YEARS, YEARS))
    assert_holds(rel.monte_carlo(problem, 20_000, dtype="float32"), ndtr(-3 / np.maximum(YEARS, 1e-9)))


def test_an_undefined_margin_fails_at_its_time_and_widens_the_band():
    problem = rel.Problem(rel.over_time(lambda x: np.sqrt(3 - 0.2 * YEARS - x) + 1, YEARS), {"x": STANDARD})
    estimate = rel.monte_carlo(problem, 20_000)
    assert_holds(estimate, ndtr(0.2 * YEARS - 3))
    assert estimate.undefined and not estimate.cumulative.low.any()


@pytest.mark.parametrize(("steps", "is_coarse"), [(12, True), (200, False)])
def test_times_that_are_too_far_apart_are_reported(steps, is_coarse):
    times, frequencies = np.linspace(0, 20, steps), np.linspace(0.2, 2, 10)
    waves = np.hstack([f(times[:, None] * frequencies) for f in (np.cos, np.sin)]) / np.sqrt(10)
    problem = rel.Problem(rel.over_time(lambda a: 4 - waves @ a, times), {"a": rel.Normal(mean=np.zeros(20), std=1)})
    assert any("too far apart" in each for each in rel.analyze(problem, target_cov=0.05).warnings) == is_coarse


def test_a_run_without_the_curve_says_so(tmp_path):
    for estimate in (rel.monte_carlo(WEAR, 100, screen=WEAR), rel.monte_carlo(WEAR, 100, checkpoint=tmp_path / "run")):
        with pytest.raises(ValueError, match="no pf against time"):
            estimate.cumulative  # noqa: B018


@pytest.mark.parametrize(
    ("function", "times", "error", "words"),
    [
        (lambda x: x - YEARS, YEARS[:5], ValueError, "each of its 5 times"),
        (lambda x: np.min(x - YEARS), YEARS, ValueError, "returned one number"),
        (lambda x: x > YEARS, YEARS, TypeError, "boolean"),
        (lambda x: x, [0, 2, 2], ValueError, r"increasing, but times\[2\]"),
        (lambda x: x, [0, np.nan], ValueError, "finite"),
        (lambda x: x, 50, ValueError, "list of times"),
        (lambda x: x, np.array(["2020", "2021"], "datetime64"), TypeError, "dates"),
        (lambda x: x, range(10**9), ValueError, "up to 100,000"),
        (rel.series(lambda x: x - YEARS), YEARS, TypeError, "np.minimum"),
    ],
)
def test_bad_input_is_refused(function, times, error, words):
    with pytest.raises(error, match=words):
        rel.Problem(rel.over_time(function, times), {"x": STANDARD})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["corroded-beam", "linear-oscillator"])
def test_the_examples_match_their_references(name):
    example, estimate = rel.examples.info(name), rel.analyze(rel.examples.load(name), target_cov=0.02)
    assert estimate.pf == pytest.approx(example.pf, rel=0.07) and not estimate.warnings
    assert estimate.form.beta == pytest.approx(example.beta, abs=5e-4) and estimate.calls < 50_000


def test_the_curve_is_the_figure_of_the_estimate_and_in_its_report(tmp_path):
    from matplotlib.figure import Figure

    estimate = rel.monte_carlo(WEAR, 20_000)
    (line,) = estimate.plot(ax=Figure().subplots()).lines
    assert line.get_ydata() == pytest.approx(estimate.cumulative.pf)
    estimate.report(tmp_path / "report.html")
    assert 'alt="pf against time"' in (tmp_path / "report.html").read_text("utf-8")


def test_failures_over_time_have_the_least_margin_as_g():
    times, loads = np.arange(1.0, 21), rel.Normal(mean=np.zeros(20), std=1)
    limit_state = rel.over_time(lambda S: 5 - times / 20 - S, times, continuous=False)
    table = rel.analyze(rel.Problem(limit_state, {"S": loads}), target_cov=0.05).failures(50)
    np.testing.assert_allclose(table["g"], (5 - times / 20 - table.drop(columns="g")).min(axis=1))
