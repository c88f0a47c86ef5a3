"""A sampler's answer is right, or it is flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.sampling.lines import Lines, LineSampler
from jaxrel.sampling.methods.line import _NormalMeasure
from jaxrel.sampling.simulation import Simulation

tail = stats.norm.sf
ALONG_LINES = [rel.line_sampling, rel.directional_sampling]
GUIDED = [rel.importance_sampling, rel.cross_entropy, rel.subset_simulation, rel.line_sampling]
STRAYS = "g also fails in a region"


def standard(g, dimension, **parameters):
    return rel.Problem(g, {"x": rel.Normal(mean=np.zeros(dimension), std=1)}, parameters=parameters)


# The quadrature of its failure region gives pf.
RASTRIGIN, RASTRIGIN_PF = standard(lambda x: 10 - jnp.sum(x**2 - 5 * jnp.cos(2 * jnp.pi * x)), 2), 7.29793e-2
# A plane, and a corner of six planes to which neither the slope of g nor, as a rule, a ray leads.
HIDDEN = standard(lambda x, corner: jnp.minimum(5.5 - x[0], 1e3 * jnp.max(corner - x[1:])), 7, corner=1.5)


class OnALine:
    """An evaluator of a function of one number."""

    def __init__(self, g):
        self.g, self.calls = g, 0

    def evaluate(self, points):
        self.calls += len(points)
        return self.g(points[:, 0])


class AxisSampler(LineSampler):
    def __init__(self, evaluator, measure, span, seed=0):
        sim = Simulation(AXIS, 0.01, None, seed)
        sim.evaluator = evaluator
        super().__init__(sim, measure, span)

    def draw_lines(self, count, rng):
        return Lines(np.zeros((count, 1)), np.ones((count, 1)), np.full(count, -np.inf), np.ones(count))


class UniformMeasure:
    def integrate_density(self, begin, end):
        return np.clip(end, -1, 1) - np.clip(begin, -1, 1)

    def compute_density(self, t):
        return 1.0 * (abs(t) < 1)

    def find_quantiles(self, begin, end, shares):
        return shares * np.clip(begin, -1, 1) + (1 - shares) * np.clip(end, -1, 1)


AXIS = rel.Problem(lambda t: t, {"t": rel.Normal(mean=0, std=1)})


def scan_axis(evaluator, batch_count, line_count):
    sampler = AxisSampler(evaluator, _NormalMeasure(), (-6, 6))
    return [sampler.draw_batch(0, line_count) for _ in range(batch_count)]


def sum_lines(batch, is_counted=True):
    return np.bincount(batch.sample_indices, batch.weights * is_counted, batch.size)


def inside(edges):
    return lambda t: np.where(np.searchsorted(edges, t) % 2, -1.0, 1.0)


@pytest.mark.parametrize(
    "edges",
    [[1.0, 1.02], [1.0, 1.3, 1.35, 9.0], 1 + 0.11 * np.arange(30), 1 + 0.375 * np.arange(10), [-9.0, 0.4, 0.5, 0.7]],
    ids=["island", "gap", "comb", "comb in step with the grid", "failing start"],
)
def test_stretches_between_the_nodes_leave_no_bias(edges):
    values = np.concatenate([sum_lines(batch) for batch in scan_axis(OnALine(inside(edges)), 4, 2500)])
    assert values.mean() == pytest.approx((tail(edges[::2]) - tail(edges[1::2])).sum(), abs=4 * stats.sem(values))


@pytest.mark.slow
def test_spot_checks_leave_no_bias():
    """A batch of one line mostly misses the island, so the next is checked only by chance."""
    values = []
    for seed in range(500):
        sampler = AxisSampler(OnALine(inside([0.0, 0.3])), UniformMeasure(), (-1, 1), seed)
        values.append([sum_lines(sampler.draw_batch(0, 1))[0] for _ in range(2)][1])
    assert np.mean(values) == pytest.approx(0.3, abs=3 * stats.sem(values))


def test_a_thin_undefined_stretch_is_counted_both_ways():
    (batch,) = scan_axis(OnALine(lambda t: np.where((t > 1.8) & (t < 1.9), np.nan, 2 - t)), 1, 10_000)
    for values, pf in (sum_lines(batch, batch.g <= 0), tail(2)), (sum_lines(batch), tail(2) + tail(1.8) - tail(1.9)):
        assert values.mean() == pytest.approx(pf, abs=4 * stats.sem(values) + 1e-7)
    assert np.isnan(batch.g).any()


def test_a_single_crossing_has_no_scatter_and_later_batches_take_fewer_calls():
    once, twice = OnALine(lambda t: 3 - t), OnALine(lambda t: 3 - t)
    scan_axis(once, 1, 200)
    np.testing.assert_allclose([sum_lines(batch) for batch in scan_axis(twice, 2, 200)], tail(3), rtol=1e-5)
    assert twice.calls - once.calls < 0.8 * once.calls


@pytest.mark.parametrize("sampler", ALONG_LINES)
@pytest.mark.slow
def test_rastrigin(sampler):
    result = sampler(RASTRIGIN, target_cov=0.01)
    assert result.converged and result.pf == pytest.approx(RASTRIGIN_PF, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ALONG_LINES)
def test_intervals_cover_on_rastrigin(sampler):
    results = [sampler(RASTRIGIN, target_cov=0.02, seed=seed) for seed in range(30)]
    assert sum(result.ci[0] <= RASTRIGIN_PF <= result.ci[1] for result in results) >= 25
    assert np.mean([result.pf for result in results]) == pytest.approx(RASTRIGIN_PF, rel=3 * 0.02 / 30**0.5)


@pytest.mark.parametrize("sampler", GUIDED)
def test_a_missed_region_is_flagged_and_a_harmless_one_is_not(sampler):
    result = sampler(HIDDEN, target_cov=0.15)
    assert not result.converged and any(STRAYS in warning for warning in result.warnings)
    assert result.ci[1] > 0.7 * (tail(5.5) + tail(1.5) ** 6) > 2 * result.pf
    harmless = sampler(HIDDEN.replace(parameters={"corner": 2.2}), target_cov=0.15)
    assert harmless.converged and not harmless.warnings


def test_calls_are_kept_for_the_check_when_the_target_is_out_of_reach():
    result = rel.importance_sampling(HIDDEN, target_cov=1e-4, max_calls=1e5)
    assert result.calls <= 1e5 and any(STRAYS in warning for warning in result.warnings)


def test_lines_without_a_design_point_are_flagged():
    def step(x):  # FORM cannot read a condition inside a loop
        return jax.lax.fori_loop(0, 2, lambda _, g: jnp.where(x[0] > 3, -1.0, g), 1.0)

    result = rel.line_sampling(standard(step, 2), target_cov=0.1)
    assert not result.converged and any("follow no design point" in warning for warning in result.warnings)


def test_a_reversed_sign_gets_one_hint_from_form_sorm_and_analyze():
    problem = standard(lambda x, sign: sign * (3 - x[0]), 2, sign=1.0)
    reversed_ = problem.replace(parameters={"sign": -1.0})
    (warnings,) = {method(reversed_).warnings for method in (rel.form, rel.sorm, rel.analyze)}
    assert len(warnings) == 1 and "the sign of g" in warnings[0] and not rel.form(problem).warnings
