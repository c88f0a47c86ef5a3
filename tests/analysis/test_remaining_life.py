import json
import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

import jaxrel as rel
from jaxrel.results.diagnostics import has_code

LIVES = runpy.run_path(str(Path(__file__).with_name("assessed_problems.py")))["LIVES"]


@pytest.fixture(scope="module")
def estimate():
    """Year t, from 1 to 60, has the beta 6 - 0.06 t."""
    return rel.analyze(LIVES["independent_years"]()[0], target_cov=0.03)


def assert_life(life, expected):
    low, high = life.ci
    assert life.status == "reached" and life.converged and low < life.value < high < low + 1
    assert life.value == pytest.approx(expected, abs=high - low)


def test_the_life_has_a_tight_interval_far_below_the_estimates_pf(estimate):
    life = estimate.compute_remaining_life(beta=5.4)
    assert_life(life, 10)
    assert (life.start, life.remaining) == (0, life.value) and f"{life.value:.1f}" in repr(life)
    assert json.loads(json.dumps(life.to_dict()))["rates"]["time"][0] == 1
    assert pickle.loads(pickle.dumps(life)).rates.equals(life.rates)
    assert estimate.compute_remaining_life(beta=5.4).value == life.value


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wear", "vibration", "inspected_member"])
def test_the_life_matches_its_closed_form(name):
    problem, beta, expected = LIVES[name]()
    life = rel.analyze(problem, target_cov=0.05).compute_remaining_life(beta=beta)
    assert_life(life, expected)
    assert life.start == (50 if problem.observations else 0)


def test_a_target_that_is_never_reached_or_missed_at_once_is_no_number(estimate):
    never, missed = (estimate.compute_remaining_life(beta=beta) for beta in (2, 6.5))
    assert (never.status, never.value, never.remaining, never.ci) == ("not_reached", None, None, (math.inf,) * 2)
    assert (missed.status, missed.value, missed.ci) == ("missed_at_start", None, (-math.inf,) * 2)
    assert "not reached by the last time, 60" in repr(never) and "already missed" in repr(missed)
    assert estimate.compute_remaining_life(beta=4.7, start=30).status == "missed_at_start"


def test_the_first_time_counts_though_no_later_period_misses_the_target():
    years = np.arange(11.0)
    problem = rel.Problem(rel.over_time(lambda x: 2 - 1e-4 * years - x, years), {"x": rel.Normal(mean=0, std=1)})
    estimate = rel.monte_carlo(problem, 200_000)
    assert estimate.compute_remaining_life(beta=3).status == "missed_at_start"
    assert estimate.compute_remaining_life(beta=3, start=0).status == "not_reached"


def test_beta_is_that_of_a_period_of_the_given_length(estimate):
    late = estimate.failure_rate().iloc[-1]
    assert late.beta == pytest.approx(-ndtri(late.rate)) and late.beta_low < 2.4 < late.beta_high
    decades = 1 - ndtr(6 - 0.06 * np.arange(1, 61)).reshape(6, 10).prod(axis=1)
    life = estimate.compute_remaining_life(beta=3.5, step=10)
    assert_life(life, np.interp(-3.5, ndtri(decades), np.arange(10, 61, 10)))


def test_without_calls_the_interval_is_that_of_the_estimate(estimate):
    life = estimate.compute_remaining_life(beta=4.7, max_calls=0)
    assert life.ci[0] < 21.67 < life.ci[1] and not (life.calls or life.converged)
    assert has_code(life.warnings, "target_not_reached")


@pytest.mark.parametrize(
    ("options", "words"),
    [({"beta": 1e-4 - 1}, "beta"), ({"beta": math.nan}, "beta"), ({"start": 60}, "start"), ({"step": 0}, "step")],
)
def test_bad_arguments_are_refused(estimate, options, words):
    with pytest.raises(ValueError, match=words):
        estimate.compute_remaining_life(**{"beta": 3.8} | options)


def test_two_lives_share_a_figure_and_its_target(estimate):
    ax = Figure().subplots()
    for label, start in (("before", None), ("after", 10)):
        life = estimate.compute_remaining_life(beta=4.7, start=start)
        life.plot(ax=ax, label=label)
    target, (before, after) = ax.lines[0], (line for line in ax.lines if line.get_gid() == "beta")
    assert ax.get_legend_handles_labels()[1].count("target, beta 4.7") == 1
    assert target.get_ydata()[0] == 4.7 and before.get_color() != after.get_color()
    assert after.get_ydata()[10:] == pytest.approx(life.rates.beta[10:]) and f"{life.value:.1f}" in after.get_label()
