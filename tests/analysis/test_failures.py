import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel
from jaxrel.sampling import conditional_samples
from jaxrel.sampling.subsets import SubsetSampler

N = rel.Normal(mean=0, std=1)


def plane(beta):
    return rel.Problem(lambda a, q: beta - (a + 2 * q[0] - 2 * q[1]) / 3, {"a": N, "q": rel.Normal(mean=[0, 0], std=1)})


def assert_is_truncated_normal_along_alpha(table, beta):
    along, across = (table["a"] + 2 * table["q[0]"] - 2 * table["q[1]"]) / 3, (table["q[0]"] + table["q[1]"]) / 2**0.5
    np.testing.assert_allclose(table["g"], beta - along, atol=1e-12)
    assert stats.kstest(along, stats.truncnorm(beta, np.inf).cdf).pvalue > 0.001
    assert stats.kstest(across, "norm").pvalue > 0.001
    assert len(table.drop_duplicates()) == len(table)


def test_samples_are_those_of_monte_carlo():
    problem = plane(1.0)
    table = problem.sample(5000, seed=3)
    assert list(table) == ["a", "q[0]", "q[1]", "g"]
    assert (table["g"] <= 0).mean() == rel.monte_carlo(problem, 5000, seed=3).pf
    np.testing.assert_allclose(table["g"], 1 - (table["a"] + 2 * table["q[0]"] - 2 * table["q[1]"]) / 3, atol=1e-12)
    assert table[:7].equals(problem.sample(7, 3))
    assert not table[:7].equals(problem.sample(7))


def test_a_variable_named_g_keeps_its_column():
    table = rel.Problem(lambda g: 12 - g, {"g": rel.Normal(mean=9.81, std=0.01)}).sample(3)
    np.testing.assert_allclose(table["limit state"], 12 - table["g"])


@pytest.mark.parametrize("n", [0, -1, 2.5, 1e12])
def test_bad_counts(n):
    for draw in (plane(1.0).sample, rel.monte_carlo(plane(1.0), 100).failures):
        with pytest.raises(ValueError, match="n must"):
            draw(n)


@pytest.mark.parametrize(("beta", "method"), [(-1.0, rel.analyze), (1.5, rel.analyze), (6.0, rel.line_sampling)])
def test_failures_beyond_a_plane(beta, method):
    estimate = method(plane(beta), target_cov=0.05)
    table = estimate.failures(4000)
    assert len(table) == 4000
    assert_is_truncated_normal_along_alpha(table, beta)
    assert estimate.failures(1, seed=2).equals(estimate.failures(1, seed=2))


def test_an_estimate_that_met_no_failure_still_has_them():
    assert_is_truncated_normal_along_alpha(rel.monte_carlo(plane(6.0), 1000).failures(1000), 6.0)


def test_subset_simulation_stands_in_where_no_proposal_fits(monkeypatch):
    monkeypatch.setattr(conditional_samples, "select_sampler", lambda sim, _: SubsetSampler(sim))
    assert_is_truncated_normal_along_alpha(rel.line_sampling(plane(3.5), target_cov=0.05).failures(1000), 3.5)


def test_modes_appear_in_their_true_shares():
    problem = rel.Problem(lambda a, b: jnp.minimum(6 - a, 100 * (6.2 + b)), {"a": N, "b": N})
    table = rel.analyze(problem, target_cov=0.05).failures(10_000)
    share = special.ndtr(-6.2) / (special.ndtr(-6) + special.ndtr(-6.2))
    assert (table["b"] < -6.2).mean() == pytest.approx(share, abs=0.015)


def test_undefined_samples_are_among_the_failures():
    problem = rel.Problem(lambda a: jnp.sqrt(4 + a) * (4 - a), {"a": N})
    table = rel.analyze(problem, target_cov=0.05).failures(2000)
    assert table["g"].isna().equals(table["a"] < -4)
    assert table["g"].isna().mean() == pytest.approx(0.5, abs=0.04)


def test_no_failure_is_an_error():
    with pytest.raises(ValueError, match="No failure was found"):
        rel.monte_carlo(rel.Problem(lambda a: 1 + a * a, {"a": N}), 1000).failures(5, max_calls=50_000)


def test_a_black_box_is_called_only_as_far_as_allowed():
    box = rel.BlackBox(lambda a, b: 4 - a)
    estimate = rel.importance_sampling(rel.Problem(box, {"a": N, "b": N}), target_cov=0.2, max_calls=1000)
    with pytest.raises(ValueError, match=r"about 3,000 or more. Give max_calls"):
        estimate.failures(100)
    before = box.calls
    with pytest.warns(UserWarning, match="too small to search"):
        table = estimate.failures(100, max_calls=3000)
    assert box.calls - before <= 3000 + 3  # which verify what the box remembers
    assert stats.kstest(table["a"], stats.truncnorm(4, np.inf).cdf).pvalue > 0.001


def test_too_few_calls_for_the_rows_are_reported():
    estimate = rel.line_sampling(plane(6.0), target_cov=0.05)
    with pytest.warns(UserWarning, match="calls ran out"):
        assert len(estimate.failures(50_000, max_calls=100_000)) == 50_000


@pytest.mark.parametrize("observations", [(), (rel.Measured(lambda q: q[0] + q[1], value=0.0, std=1e9),)])
def test_failures_start_from_the_sampler_of_analyze(observations):
    problem = plane(4.5).given(*observations) if observations else plane(4.5)
    estimate = rel.analyze(problem)
    assert_is_truncated_normal_along_alpha(estimate.failures(1000, max_calls=estimate.calls // 5), 4.5)
    assert estimate.failures(10, seed=1).equals(estimate.failures(10, seed=1))
