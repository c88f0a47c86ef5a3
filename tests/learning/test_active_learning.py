"""Active learning of one margin."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.special import ndtr

import jaxrel as rel
from jaxrel import active_learning
from jaxrel.learning.settings import MAX_CALLS, MAX_INPUTS, get_default_budget
from jaxrel.model.solver import MARGIN_NAME, LimitStateSolver


def build_problem(function, dimension=2):
    return rel.Problem(function, {"x": rel.Normal(mean=np.zeros(dimension), std=1)})


def has_warning(result, words):
    return any(words in warning and warning.code for warning in result.warnings)


@pytest.fixture
def batches(monkeypatch):
    """The points of every evaluation of the true model."""
    data, run = [], LimitStateSolver.run

    def record_run(self, values):
        data.append(np.column_stack([values[name] for name in self.variable_names]))
        return run(self, values)

    monkeypatch.setattr(LimitStateSolver, "run", record_run)
    return data


@pytest.mark.parametrize("name", ["four-branch", "rp28", "cone", "rp110", "rp107"])
@pytest.mark.slow
def test_benchmarks_take_few_calls(name, batches):
    truth, result = rel.examples.info(name), active_learning(rel.examples.load(name))
    assert result.converged and result.method == "active_learning" and has_warning(result, "rests on a surrogate")
    assert result.pf == pytest.approx(truth.pf, rel=0.05)
    assert result.ci[0] < result.pf < result.ci[1] < 1.15 * result.ci[0]
    assert result.calls == sum(map(len, batches)) == result.history["samples"][-1] <= 120
    assert result.history["pf"][-1] == result.pf
    assert result.design_points[0].beta == pytest.approx(truth.beta, abs=0.03)


@pytest.mark.slow
def test_intervals_cover():
    problem, truth = build_problem(lambda x: 3 - abs(x[0] + x[1]) / 2**0.5), 2 * ndtr(-3)
    intervals = [active_learning(problem, seed=seed).ci for seed in range(10)]
    assert sum(low <= truth <= high for low, high in intervals) >= 8


def test_a_mode_that_the_slope_hides_is_found():
    result = active_learning(build_problem(lambda x: jnp.minimum(3.5 - x[0], 20 * (3.3 + x[3])), 5))
    assert result.pf == pytest.approx(ndtr(-3.5) + ndtr(-3.3), rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_far_checks_meet_a_mode_in_other_units_among_many_variables(seed, batches):
    known, hidden = np.linalg.qr(np.random.default_rng(seed).standard_normal((12, 2)))[0].T
    problem = build_problem(lambda x: jnp.minimum(3.5 - known @ x, 1e3 * (3.7 - hidden @ x)), 12)
    active_learning(problem, max_calls=45, tolerance=0.2, seed=seed)
    points = np.concatenate(batches)
    assert ((points @ hidden > 3.7) & (points @ known < 3.5)).any()


@pytest.mark.slow
def test_a_mode_that_larger_units_hide_in_many_variables_is_reported():
    def margin(wind, stiffness, resistance, loads):
        return min(0.2 - 0.08 * wind / stiffness, resistance - loads.sum())  # in m and in kN

    variables = {
        "wind": rel.LogNormal(mean=1, std=0.2),
        "stiffness": rel.LogNormal(mean=1, std=0.1),
        "resistance": rel.Normal(mean=2500, std=50),
        "loads": rel.Normal(mean=np.full(20, 100), std=30),
    }
    result = rel.analyze(rel.Problem(rel.BlackBox(margin), variables), max_calls=150)
    drift_beta = (np.log(2.5) + np.log(1.04 / 1.01) / 2) / np.log(1.04 * 1.01) ** 0.5
    expected = ndtr(-drift_beta) + ndtr(-500 / (50**2 + 20 * 30**2) ** 0.5)
    assert result.pf == pytest.approx(expected, rel=0.15) and result.ci[0] < expected < result.ci[1]
    assert not result.converged and has_warning(result, "lacks a failure mode") and has_warning(result, "'resistance'")


def test_the_seed_alone_decides_the_points(batches):
    def points(unit=1.0, **options):
        batches.clear()
        active_learning(build_problem(lambda x: unit * (3 - x[0] + 0.2 * x[1] ** 2)), tolerance=0.2, **options)
        return np.concatenate(batches)

    usual = points()
    for unit in (1.0, 1e-8, 1e8):
        np.testing.assert_array_equal(points(unit), usual)
    np.testing.assert_array_equal(points(max_calls=12), usual[:12])  # so a journal serves a longer run
    assert not np.array_equal(points(seed=1, max_calls=12), usual[:12])


def test_batches_follow_the_workers_and_their_points_differ(batches, monkeypatch):
    monkeypatch.setattr(LimitStateSolver, "workers", 6)
    result = active_learning(rel.examples.load("four-branch"))
    assert result.converged and result.pf == pytest.approx(rel.examples.info("four-branch").pf, rel=0.05)
    assert min(map(len, batches)) == np.median(list(map(len, batches))) == 6
    assert np.median([pdist(batch).min() for batch in batches]) > 0.3


@pytest.mark.slow
def test_a_finer_tolerance_narrows_the_interval():
    problem = rel.examples.load("rp53")
    coarse, fine = (active_learning(problem, tolerance=tolerance) for tolerance in (0.3, 0.02))
    assert coarse.calls < fine.calls and np.ptp(fine.ci) < 0.045 * fine.pf < np.ptp(coarse.ci)


def test_running_out_of_calls_is_not_convergence():
    result = active_learning(rel.examples.load("four-branch"), max_calls=22, batch=4)
    assert result.calls == 22 and not result.converged and has_warning(result, "Raise max_calls")
    assert result.ci[0] < rel.examples.info("four-branch").pf < result.ci[1]
    assert not result.design_points


def test_a_perfect_fit_to_the_first_design_is_not_convergence():
    assert not active_learning(build_problem(lambda x: 1 - x[0]), max_calls=9).converged


def test_a_failing_origin_with_a_small_pf():
    result = active_learning(build_problem(lambda x: (x**2).sum() - 0.2))
    assert result.converged and result.pf == pytest.approx(1 - np.exp(-0.1), rel=0.05)


def test_near_one_the_tolerance_is_on_survival():
    result = active_learning(build_problem(lambda x: x[0] - 4))
    assert result.converged and 1 - result.pf == pytest.approx(ndtr(-4), rel=0.05)
    assert result.design_points[0].beta == pytest.approx(-4, abs=0.01)


@pytest.mark.parametrize("function", [lambda x: 1 + (x**2).sum(), lambda x: 1 + 0 * x[0]])
def test_impossible_failure_gives_a_flagged_bound(function):
    result = active_learning(build_problem(function))
    assert result.pf == result.ci[0] == 0 < result.ci[1] and result.calls < 60
    assert not result.converged and has_warning(result, "only an upper bound")


def test_certain_failure_gives_a_flagged_bound():
    result = active_learning(build_problem(lambda x: 0 * x[0]))
    assert result.pf == 1 > result.ci[0] and not result.converged and has_warning(result, "only a lower bound")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("output", "beta"),
    [
        (lambda g: jnp.round(g, 2), 2.995),
        (lambda g: jnp.maximum(g, 0), 3),
        (lambda g: jnp.where(g > 0, 1.0, -1.0), 3),
        (lambda g: jnp.where(g > -0.3, g, -jnp.inf), 3),
    ],
    ids=["rounded", "clipped", "pass or fail", "infinite"],
)
def test_awkward_output(output, beta):
    result = active_learning(build_problem(lambda x: output(3 - 0.6 * x[0] - 0.8 * x[1])))
    assert result.converged and result.pf == pytest.approx(ndtr(-beta), rel=0.05)


@pytest.mark.slow
def test_chance_crashes_are_left_out(monkeypatch):
    rng, run = np.random.default_rng(0), LimitStateSolver.run

    def run_unreliably(self, values):
        g = run(self, values)[MARGIN_NAME]
        return {MARGIN_NAME: np.where(rng.random(len(g)) < 0.1, np.nan, g)}

    monkeypatch.setattr(LimitStateSolver, "run", run_unreliably)
    result = active_learning(rel.examples.load("four-branch"))
    assert result.converged and result.pf == pytest.approx(rel.examples.info("four-branch").pf, rel=0.05)
    assert result.undefined and has_warning(result, "chance faults")


@pytest.mark.slow
def test_an_undefined_region_counts_as_failure_and_the_interval_spans_both():
    result = active_learning(build_problem(lambda x: jnp.where(x[1] > 2.8, jnp.nan, 3 - x[0])))
    assert result.pf == pytest.approx(1 - ndtr(3) * ndtr(2.8), rel=0.05)
    assert result.ci[0] == pytest.approx(ndtr(-3), rel=0.1)
    assert result.undefined and has_warning(result, "mark a region")
    assert not result.converged and has_warning(result, "suggest safety")


def test_a_solver_that_gives_up_only_beyond_failure_converges():
    result = active_learning(build_problem(lambda x: jnp.where(x[0] > 3.2, jnp.nan, 3 - x[0])))
    assert result.converged and result.undefined and result.pf == pytest.approx(ndtr(-3), rel=0.05)


def test_a_model_that_is_never_defined_is_refused():
    with pytest.raises(ValueError, match="nothing to learn from"):
        active_learning(build_problem(lambda x: x[0] * jnp.nan))


def test_caveats_are_read_after_the_calls(batches, monkeypatch):
    monkeypatch.setattr("jaxrel.model.model.Model.list_warnings", lambda self: (f"{len(batches)} batches",))
    result = active_learning(build_problem(lambda x: 1 - x[0]), max_calls=10)
    assert result.warnings[0] == f"{len(batches)} batches" and len(batches) > 1


@pytest.mark.parametrize(
    ("dimension", "options", "words"),
    [
        (MAX_INPUTS + 1, {}, "subset_simulation"),
        (2, {"max_calls": MAX_CALLS + 1}, "Lower it"),
        (2, {"max_calls": 6}, "Raise it"),
        (2, {"batch": 0}, "batch"),
        (2, {"tolerance": 5}, "tolerance"),
        (2, {"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused_before_any_call(dimension, options, words, batches):
    with pytest.raises(ValueError, match=words):
        active_learning(build_problem(lambda x: 3 - x[0], dimension), **options)
    assert not batches


def test_the_default_budget_is_within_the_limit():
    assert get_default_budget(build_problem(lambda x: x[0], MAX_INPUTS)) <= MAX_CALLS
