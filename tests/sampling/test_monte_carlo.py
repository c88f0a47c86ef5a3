import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel

PROBLEM = rel.Problem(lambda x, limit: limit - x, {"x": rel.Normal(mean=0, std=1)}, parameters={"limit": 2})
PF = special.ndtr(-2)


def test_the_interval_is_clopper_and_pearsons():
    result = rel.monte_carlo(PROBLEM, 1e4)
    exact = stats.binomtest(round(result.pf * 1e4), 10**4).proportion_ci()
    assert result.ci == pytest.approx(tuple(exact), rel=1e-8)
    assert result.cov == pytest.approx(((1 - result.pf) / (1e4 * result.pf)) ** 0.5)
    assert result.beta == -special.ndtri(result.pf)
    assert (result.samples, result.calls, result.converged, result.warnings) == (10**4, 10**4, True, ())


@pytest.mark.parametrize("options", [{"samples": 2e4}, {"samples": 1e7, "target_cov": 0.05}])
@pytest.mark.slow
def test_intervals_cover_over_many_seeds(options):
    results = [rel.monte_carlo(PROBLEM, seed=seed, **options) for seed in range(400)]
    assert 368 <= sum(each.ci[0] <= PF <= each.ci[1] for each in results) <= 395
    scores = [(each.pf - PF) / (each.pf * each.cov) for each in results]
    assert abs(np.mean(scores)) < 0.2 and 0.88 < np.std(scores) < 1.12


def test_a_longer_run_extends_a_shorter_one_and_the_history_shows_it():
    long, short = rel.monte_carlo(PROBLEM, 123_457), rel.monte_carlo(PROBLEM, 1e4)
    at = list(long.history["samples"]).index(10**4)
    assert (long.history["pf"][at], long.history["low"][at], long.history["high"][at]) == (
        short.pf,
        *short.ci,
    )
    assert long.history["samples"][-1] == 123_457 and long.history["pf"][-1] == long.pf


def test_a_target_stops_the_run_or_is_reported_as_missed():
    met = rel.monte_carlo(PROBLEM, 1e9, target_cov=0.02)
    assert met.converged and 0.016 < met.cov <= 0.02 and met.calls == met.samples < 2e5
    missed = rel.monte_carlo(PROBLEM, 1e4, target_cov=0.02)
    assert not missed.converged and "not reached" in missed.warnings[0]


@pytest.mark.parametrize("samples", [1, 2, 3, 4095, 4097, 10_000_019])
def test_every_sample_is_counted_once(samples):
    result = rel.monte_carlo(PROBLEM.replace(parameters={"limit": -99}), samples)
    assert (result.pf, result.samples) == (1, samples)


@pytest.mark.slow
def test_float32_evaluates_the_same_samples():
    problem = rel.examples.load("rp8")
    single, double = (rel.monte_carlo(problem, 2e6, dtype=dtype).pf * 2e6 for dtype in (jnp.float32, np.float64))
    assert abs(single - double) <= 1


def test_float32_says_when_it_has_rounded_the_margin_away():
    problem = PROBLEM.replace(lambda x, limit: 1e-50 * (limit - x))
    assert "float32" in rel.monte_carlo(problem, 1e4, dtype="float32").warnings[0]
    assert rel.monte_carlo(problem, 1e4).pf == rel.monte_carlo(PROBLEM, 1e4).pf


@pytest.mark.parametrize(
    "g", [lambda x: 2.5e19 - jnp.sqrt((1e19 + 2e18 * x) ** 2 * 2), lambda x: jnp.round(1e6 + 0.1 * x, 4) - 999_999.7]
)
def test_float32_says_when_it_overflows_or_cancels(g):
    assert "float32" in rel.monte_carlo(rel.Problem(g, PROBLEM.variables), 1e4, dtype="float32").warnings[0]
    assert not rel.monte_carlo(PROBLEM, 1e4, dtype="float32").warnings


def test_zero_fails_and_infinities_keep_their_sign():
    for failing, safe in [(0.0, 1.0), (-np.inf, np.inf)]:
        problem = PROBLEM.replace(lambda x, limit, a=failing, b=safe: jnp.where(x > limit, a, b))
        result = rel.monte_carlo(problem, 1e4)
        assert (result.pf, result.undefined) == (rel.monte_carlo(PROBLEM, 1e4).pf, 0)


@pytest.mark.parametrize(
    "options",
    [{"samples": 0}, {"samples": 10.5}, {"samples": "1e6"}, {"samples": np.inf}, {"samples": np.nan}, {"samples": 1e16},
     {"seed": -1}, {"seed": 1.5}, {"seed": None}, {"dtype": "float16"}, {"target_cov": 5}, {"target_cov": 0}],
)  # fmt: skip
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        rel.monte_carlo(PROBLEM, **{"samples": 10} | options)
