import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.engine.hardware import platform
from jaxrel.sampling import subsets
from jaxrel.sampling.mixture import Component, compute_density_ratios
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.simulation import Simulation

SAMPLERS = [rel.importance_sampling, rel.cross_entropy, rel.subset_simulation, rel.line_sampling,
            rel.directional_sampling]  # fmt: skip
each_sampler = pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: sampler.__name__)
tail = stats.norm.sf

# One compiled problem serves every test: failure is a >= right, b <= -below, or a undefined above `defined`.
TWO_MODES = rel.Problem(
    lambda a, b, right, below, defined, units: units * jnp.minimum(right - a, below + b) + 0 * jnp.sqrt(defined - a),
    {"a": rel.Normal(mean=0, std=1), "b": rel.Normal(mean=0, std=1)},
    parameters={"right": 4, "below": 4.2, "defined": 1e9, "units": 1},
)


def two_modes(**parameters):
    return TWO_MODES.replace(parameters=parameters)


@each_sampler
@pytest.mark.slow
def test_intervals_cover_and_the_reported_scatter_is_the_real_one(sampler):
    pf = tail(4) + tail(4.2)
    results = [sampler(TWO_MODES, target_cov=0.1, seed=seed) for seed in range(60)]
    errors = np.array([(result.pf / pf - 1) / result.cov for result in results])
    assert sum(result.ci[0] <= pf <= result.ci[1] for result in results) >= 52
    assert abs(errors.mean()) < 0.5 and 0.7 < errors.std() < 1.35
    assert all(result.converged and result.effective_samples >= 50 for result in results)


@each_sampler
def test_units_do_not_matter(sampler):
    pfs = [sampler(two_modes(units=units), target_cov=0.1).pf for units in (1e-8, 1, 1e8)]
    assert pfs == pytest.approx([pfs[1]] * 3, rel=1e-4)


@each_sampler
def test_the_origin_fails(sampler):
    assert sampler(two_modes(right=-1.41421, below=50)).pf == pytest.approx(0.92135, rel=0.03)


@each_sampler
def test_undefined_counts_as_failure_and_the_interval_spans_both(sampler):
    result = sampler(two_modes(right=3, below=50, defined=3.3), target_cov=0.02)
    assert result.pf == pytest.approx(tail(3), rel=0.08) and result.undefined
    assert result.ci[0] < 1.02 * (tail(3) - tail(3.3)) and any("undefined" in warning for warning in result.warnings)


@each_sampler
@pytest.mark.parametrize("budget", [1000, 20_000])
def test_the_budget_holds_and_a_miss_is_flagged(sampler, budget):
    result = sampler(TWO_MODES, target_cov=1e-4, max_calls=budget)
    assert result.calls <= budget and not result.converged and result.warnings


@each_sampler
def test_no_failure_gives_an_upper_bound(sampler):
    result = sampler(two_modes(right=1e4, below=1e4), max_calls=5e4)
    assert result.pf == 0 and 0 < result.ci[1] < 1e-2 and not result.converged and result.calls <= 5e4


@each_sampler
def test_bad_options_are_named(sampler):
    for options in ({"target_cov": 5}, {"max_calls": 10}, {"seed": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            sampler(TWO_MODES, **options)


@pytest.mark.parametrize("sampler", [rel.importance_sampling, rel.subset_simulation, rel.analyze])
def test_neither_threads_nor_block_size_change_the_estimate(sampler, monkeypatch):
    first = sampler(TWO_MODES, target_cov=0.03, seed=3)
    monkeypatch.setenv("JAXREL_THREADS", "3")
    monkeypatch.setattr(platform, "get_block_size", lambda cost: 8192)
    second = sampler(TWO_MODES, target_cov=0.03, seed=3)
    assert second.pf == pytest.approx(first.pf, rel=1e-9) and second.calls == first.calls


def test_collapsed_weights_are_flagged():
    result = rel.directional_sampling(rel.examples.load("rp107"), max_calls=2e4)
    assert not result.converged and "collapsed" in result.warnings[0] and result.effective_samples < 30


def test_a_slab_thinner_than_the_grid_is_not_lost():
    problem = rel.Problem(lambda x: abs(x[0] - 3) - 0.05, {"x": rel.Normal(mean=np.zeros(2), std=1)})
    for sampler in (rel.line_sampling, rel.directional_sampling):
        assert sampler(problem, target_cov=0.02).pf == pytest.approx(tail(2.95) - tail(3.05), rel=0.07)


def test_the_mixtures_weights_and_samples_follow_scipys_density():
    axis, mean = np.array([[0.6, 0.8]]), np.array([1.0, -2.0])
    mixture = [Component(0.7, mean, axis, np.array([0.3]), 1.5), Component.isotropic(0.3, np.zeros(2))]
    points, _, weights = MixtureSampler(Simulation(TWO_MODES, 0.01, None, 0, 1), mixture).draw_all_points(200_000)

    def density(scale):
        return stats.multivariate_normal(mean, 2.25 * np.eye(2) + (scale**2 - 2.25) * axis.T @ axis).pdf(points)

    standard = stats.multivariate_normal(np.zeros(2)).pdf(points)
    np.testing.assert_allclose(weights, standard / (0.7 * (0.8 * density(0.3) + 0.2 * density(1)) + 0.3 * standard))
    np.testing.assert_allclose(compute_density_ratios(mixture, points).sum(axis=0), 1 / weights)
    np.testing.assert_allclose((points.T * weights) @ points / len(points), np.eye(2), atol=0.03)


def test_pooled_subset_runs_share_the_first_ones_levels(monkeypatch):
    runs, run_levels = [], subsets.run_levels
    monkeypatch.setattr(subsets, "run_levels", lambda *arguments: runs.append(run := run_levels(*arguments)) or run)
    rel.subset_simulation(TWO_MODES, target_cov=0.05)
    assert len(runs) > 3 and len(runs[0].levels) == 4 and all(each.levels == runs[0].levels for each in runs)
