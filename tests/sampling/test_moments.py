import functools
import math

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrel.sampling.moments import Interval, Moments, compare_estimates
from jaxrel.sampling.rounds import run_rounds

TERMS = np.random.default_rng(0).lognormal(size=(3, 1000)) * np.array([[1.0], [1e-120], [-5.0]])


def test_merged_batches_give_the_statistics_of_the_whole_sample():
    batches = [Moments.from_terms(each.shape[1], each) for each in np.array_split(TERMS, [0, 10, 500], axis=1)]
    moments = functools.reduce(Moments.merge, batches, Moments())
    np.testing.assert_allclose(moments.mean, TERMS.mean(axis=1))
    np.testing.assert_allclose(moments.standard_error, stats.sem(TERMS, axis=1, ddof=0))
    np.testing.assert_allclose(moments.compute_covariance(), np.cov(TERMS, ddof=0)[0] / 1000)
    assert moments.select(1).cov == pytest.approx(stats.variation(TERMS[1]) / 1000**0.5)


def test_ratios_have_the_standard_error_of_the_delta_method():
    ratios, errors = Moments.from_terms(1000, TERMS).compute_ratios()
    expected = TERMS.mean(axis=1) / TERMS[0].mean()
    np.testing.assert_allclose(ratios, expected)
    residuals = (TERMS - expected[:, None] * TERMS[0]) / TERMS[0].mean()
    np.testing.assert_allclose(errors[1:], stats.sem(residuals, axis=1, ddof=0)[1:])


def test_logarithms_below_the_range_of_float64_keep_their_mean():
    moments = Moments().merge(Moments.from_log_terms(np.log(TERMS[0]) - 2000))
    assert moments.log_mean == pytest.approx(math.log(TERMS[0].mean()) - 2000)


def test_a_compiled_reduction_agrees_with_numpy(x64):
    compiled = jax.tree.map(np.asarray, jax.jit(Moments.from_terms)(1000, TERMS))
    np.testing.assert_allclose(compiled.standard_error, Moments.from_terms(1000, TERMS).standard_error)


def test_the_interval_covers_a_skewed_mean():
    terms = np.random.default_rng(1).lognormal(-10, 1.2, size=(2000, 400))
    _, low, high = Moments.from_terms(400, terms).interval
    assert 0.935 < np.mean((low < math.exp(-10 + 0.72)) & (high > math.exp(-10 + 0.72))) < 0.98
    assert Moments.from_terms(10, np.empty(0)).interval == (0, 0, 1)


@pytest.mark.parametrize(("value", "expected"), [(1.1e-4, 0), (2e-4, 1), (5e-5, -1)])
def test_estimates_disagree_only_beyond_their_joint_scatter(value, expected):
    assert compare_estimates(Interval(value, value / 1.1, value * 1.1), Interval(1e-4, 0.9e-4, 1.1e-4)) == expected


def test_rounds_stop_soon_after_the_target_or_when_nothing_is_drawn():
    sizes = []
    run_rounds(lambda size: sizes.append(size) or size, lambda: 10_000 / sum(sizes), first_round=100)
    assert sizes[0] == 100 and 10_000 <= sum(sizes) <= 10_600
    run_rounds(lambda size: 0, lambda: pytest.fail("nothing was drawn"), first_round=100)
