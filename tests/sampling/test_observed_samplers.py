"""The single samplers on problems with observations, and over time."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import norm

import jaxrel as rel

cases = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "analysis" / "observed_problems.py")))
STANDARD = rel.Normal(mean=0, std=1)
SAMPLERS = (
    rel.importance_sampling,
    rel.cross_entropy,
    rel.subset_simulation,
    rel.line_sampling,
    rel.directional_sampling,
)
each_sampler = pytest.mark.parametrize("sampler", SAMPLERS)


def assert_agrees(estimate, expected):
    assert estimate.converged, estimate.warnings
    assert estimate.pf == pytest.approx(expected, rel=4 * estimate.cov + 1e-4)


@each_sampler
def test_a_linear_measurement_gives_the_closed_form(sampler):
    prior = rel.Problem(lambda x, y: 5 - x - y, {"x": STANDARD, "y": STANDARD})
    estimate = sampler(prior.given(rel.Measured(lambda x: x, value=1.0, std=1.0)), target_cov=0.03)
    assert_agrees(estimate, ndtr(-4.5 / 1.5**0.5))  # x is N(1/2, 1/2)
    assert estimate.evidence == pytest.approx(norm.pdf(1, scale=2**0.5), rel=1e-4)
    (point,) = estimate.design_points
    assert point.x == pytest.approx({"x": 2, "y": 3}, abs=0.02)
    assert point.importance == pytest.approx({"x": 1 / 3, "y": 2 / 3}, abs=0.01)


@each_sampler
@pytest.mark.parametrize(
    "build",
    [
        cases.failure_in_the_minor_mode,
        *(pytest.param(each, marks=pytest.mark.slow) for each in (cases.proof_load, cases.three_cores)),
    ],
)
def test_a_posterior_that_is_not_normal_matches_quadrature(sampler, build):
    problem, expected = build()
    assert_agrees(sampler(problem, target_cov=0.04), expected)


@pytest.mark.slow
@each_sampler
def test_a_heavy_tail_of_the_posterior_is_matched_or_flagged(sampler):
    """Failure lies where the likelihood is 1e-5 of its peak, which the chains of subset simulation seldom reach."""
    problem, expected = cases.heavy_tail()
    if sampler is rel.subset_simulation:
        estimate = sampler(problem, target_cov=0.04, max_calls=1e6)
        assert not estimate.converged and estimate.ci[0] < expected < estimate.ci[1]
    else:
        assert_agrees(sampler(problem, target_cov=0.04), expected)


@each_sampler
@pytest.mark.parametrize("max_calls", [1000, 100_000])
@pytest.mark.parametrize("observation", [None, rel.Measured(lambda x: x, value=0.0, std=1.0)])
def test_a_small_budget_is_kept_and_used(sampler, max_calls, observation):
    problem = rel.Problem(lambda x, y: 6 - x - y, {"x": STANDARD, "y": STANDARD})
    estimate = sampler(problem.given(observation) if observation else problem, target_cov=0.1, max_calls=max_calls)
    expected = ndtr(-6 / (1.5 if observation else 2) ** 0.5)
    assert estimate.calls <= max_calls
    assert estimate.pf == pytest.approx(expected, rel=0.7) or (max_calls == 1000 and not estimate.converged)


@pytest.mark.parametrize("sampler", [rel.line_sampling, rel.directional_sampling])
def test_lines_give_the_curve_over_time(sampler):
    times = np.arange(1.0, 5.0)
    limit_state = rel.over_time(lambda x, y: 4 - times / 4 - (x + y) / 2**0.5, times, continuous=False)
    curve = sampler(rel.Problem(limit_state, {"x": STANDARD, "y": STANDARD}), target_cov=0.02).cumulative
    expected = ndtr(times / 4 - 4)
    assert (curve["low"] < expected * 1.1).all() and (curve["high"] > expected / 1.1).all()
    assert curve["pf"][2] == pytest.approx(expected[2], rel=0.25)
