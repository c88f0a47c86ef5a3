"""Active learning of a solver's named outputs. Every expected pf is a closed form or a quadrature."""

import math
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import jaxrel as rel
from jaxrel.learning.learner import SolverLearner
from jaxrel.results.diagnostics import has_code

UNIT = rel.Normal(mean=0, std=1)
SIGMA = math.sqrt(math.log(1 + 0.2**2))  # of the logarithm of each variable of the frame
FRAME = {name: rel.LogNormal(mean=math.exp(SIGMA**2 / 2), cov=0.2) for name in ("wind", "E", "Mp")}


def run_frame(wind, E, depth=1.0):
    return {"drift": 0.01 * wind / (E * depth**3), "moment": 1e5 * wind}


def build_frame(box, beta=3.5, **parameters):
    """Its drift passes the limit at this beta."""
    parameters["limit"] = 0.01 * math.exp(beta * SIGMA * math.sqrt(2))
    variables = {name: FRAME[name] for name in ("wind", "E")}
    return rel.Problem(lambda drift, limit: limit - drift, variables, parameters=parameters, solver=box)


def assert_estimates(result, expected, max_calls):
    assert result.method == "active_learning" and result.converged, result
    assert result.pf == pytest.approx(expected, rel=0.06) and result.calls <= max_calls
    assert result.ci[0] / 1.02 < expected < 1.02 * result.ci[1]


def test_modes_in_different_units_with_a_capacity_outside_the_solver():
    box, scale = rel.BlackBox(run_frame), math.exp(3.5 * SIGMA * math.sqrt(2))
    modes = rel.series(sway=lambda drift: 0.01 * scale - drift, bending=lambda moment, Mp: 1e5 * scale * Mp - moment)
    result = rel.analyze(rel.Problem(modes, FRAME, solver=box), target_cov=0.012)
    both = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]], seed=0).cdf([-3.5, -3.5])
    assert_estimates(result, 2 * ndtr(-3.5) - both, 30)
    assert set(result.system.components) == {"sway", "bending"} and len(result.design_points) == 2
    runs = result.learning
    assert set(runs.inputs) == {"wind", "E"} and len(runs.g) == result.samples
    np.testing.assert_allclose(runs.outputs["moment"], 1e5 * runs.inputs["wind"])
    calls = box.calls
    assert rel.form(runs.surrogate).beta == pytest.approx(3.5, abs=0.01) and box.calls == calls


def test_stored_runs_make_another_limit_nearly_free():
    box = rel.BlackBox(run_frame)
    surrogate = rel.active_learning(build_frame(box, 4, depth=1.0), tolerance=0.1).learning.surrogate
    assert surrogate.g([0, 0]) > 0 and np.isnan(surrogate.replace(parameters={"depth": 1.1}).g([0, 0]))
    calls = box.calls
    result = rel.active_learning(build_frame(box, 3, depth=1.0), tolerance=0.1)
    assert_estimates(result, ndtr(-3), 3)
    assert box.calls - calls <= 6 and result.learning.stored_count >= calls - 3  # 3 runs verify the store


@pytest.mark.slow
def test_runs_of_other_methods_replace_the_initial_design():
    box = rel.BlackBox(run_frame)
    rel.form(build_frame(box), starts=1)
    rel.monte_carlo(build_frame(box), 600)
    assert_estimates(rel.active_learning(build_frame(box)), ndtr(-3.5), 15)


@pytest.mark.slow
def test_a_journal_repeats_an_interrupted_study(tmp_path):
    def analyze_frame(journal, max_calls=None):
        box = rel.BlackBox(run_frame, journal=tmp_path / journal)
        return rel.active_learning(build_frame(box), max_calls=max_calls, tolerance=0.1), box.calls

    whole, whole_calls = analyze_frame("whole.csv")
    _, first_calls = analyze_frame("parts.csv", max_calls=12)
    resumed, second_calls = analyze_frame("parts.csv")
    assert resumed.pf == whole.pf and first_calls + second_calls <= whole_calls + 4


@pytest.mark.slow
def test_the_surrogate_spans_a_parameter_of_the_solver():
    problem = build_frame(rel.BlackBox(run_frame), depth=1.0)
    learner = SolverLearner(problem, rel.analyze, spans={"depth": (0.9, 1.2)})
    for depth, max_calls in (1.1, 30), (0.95, 6):
        expected = ndtr(-3.5 - 3 * math.log(depth) / (SIGMA * math.sqrt(2)))
        assert_estimates(learner.refine(problem.replace(parameters={"depth": depth})), expected, max_calls)


@pytest.mark.slow
def test_runs_go_to_the_executor_in_batches():
    with ThreadPoolExecutor(4) as pool:
        result = rel.active_learning(build_frame(rel.BlackBox(run_frame, executor=pool), 6))
    assert_estimates(result, ndtr(-6), 40)
    assert np.diff(result.history["samples"]).min() >= 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "three digits"])
def test_imprecise_outputs(kind):
    def solve(wind, E):
        drift = run_frame(wind, E)["drift"]
        noise = ndtri((zlib.crc32(np.array([wind, E]).tobytes()) + 0.5) / 2**32)
        return {"drift": drift * (1 + 0.01 * noise) if kind == "noise" else float(f"{drift:.3g}")}

    result = rel.active_learning(build_frame(rel.BlackBox(solve)))
    assert result.converged and result.calls <= 120
    assert result.pf == pytest.approx(ndtr(-3.5), rel=4 * result.cov) and result.cov < 0.03


@pytest.mark.slow
def test_a_rare_value_of_a_discrete_input():
    def solve(broken, load, length):
        return {"stress": (10 + load + length) / (1, 0.9, 0.7)[round(broken)]}

    shares = np.array([0.9799, 0.02, 0.0001])
    variables = {"broken": rel.Discrete(values=[0, 1, 2], probabilities=shares), "load": UNIT, "length": UNIT}
    result = rel.analyze(rel.Problem(lambda stress: 16 - stress, variables, solver=rel.BlackBox(solve)))
    assert_estimates(result, shares @ ndtr((10 - 16 * np.array([1, 0.9, 0.7])) / math.sqrt(2)), 80)


@pytest.mark.slow
def test_fifty_inputs():
    weights = 1 / np.arange(1, 51)
    box = rel.BlackBox(lambda x: {"y": (20 + weights @ x) ** 2})
    limit = (20 + 4 * np.linalg.norm(weights)) ** 2
    problem = rel.Problem(lambda y: limit - y, {"x": rel.Normal(mean=np.zeros(50), std=1)}, solver=box)
    assert_estimates(rel.analyze(problem), ndtr(-4), 200)


@pytest.mark.slow
def test_an_array_of_outputs_over_time():
    years = np.linspace(0, 50, 26)
    box = rel.BlackBox(lambda wind, E: {"drifts": wind / E * (1 + years / 100)})
    ageing = rel.over_time(lambda drifts, Mp: 4 * Mp - drifts, years)
    result = rel.analyze(rel.Problem(ageing, FRAME, solver=box))
    expected = ndtr(-np.log(4 / (1 + years / 100)) / (SIGMA * math.sqrt(3)))
    assert_estimates(result, expected[-1], 40)
    assert result.cumulative["pf"][13] == pytest.approx(expected[13], rel=0.1)


@pytest.mark.slow
def test_a_measurement_of_an_output():
    box = rel.BlackBox(lambda x, y: {"total": math.sinh((x + y) / 3), "gauge": x**3 + x})
    problem = rel.Problem(lambda total: math.sinh(4 / 3) - total, {"x": UNIT, "y": UNIT}, solver=box)
    result = rel.analyze(problem.given(rel.Measured(lambda gauge: gauge, value=2.0, std=0.5)))

    def compute_density(x):
        return stats.norm.pdf(x) * stats.norm.pdf(x**3 + x, 2, 0.5)

    failed, evidence = (
        integrate.quad(f, -3, 3)[0] for f in (lambda x: compute_density(x) * ndtr(x - 4), compute_density)
    )
    assert_estimates(result, failed / evidence, 60)


@pytest.mark.slow
def test_a_gap_in_the_runs_is_failure_unless_it_is_unknown():
    def solve(wind, E):
        return run_frame(wind, E) if E < 1.3 else {"drift": math.nan, "moment": math.nan}

    unknown = rel.active_learning(build_frame(rel.BlackBox(solve, undefined="unknown")))
    assert_estimates(unknown, ndtr(-3.5), 40)
    assert unknown.undefined and has_code(unknown.warnings, "undefined_interpolated")
    failure = rel.active_learning(build_frame(rel.BlackBox(solve)), tolerance=0.2, max_calls=50)
    assert not failure.converged and has_code(failure.warnings, "undefined_failures")
    assert failure.ci[0] < ndtr(-math.log(1.3) / SIGMA) < failure.ci[1]


@pytest.mark.slow
def test_a_field_is_learnt_in_its_terms():
    field = rel.Field(UNIT, np.linspace(0, 1, 120), length=0.5, terms=5)
    box = rel.BlackBox(lambda load: {"settlement": math.exp(load.mean())})
    problem = rel.Problem(lambda settlement: 15 - settlement, {"load": field}, solver=box)
    deviation = np.linalg.norm(problem.to_physical(np.eye(5))["load"].mean(axis=1))
    assert_estimates(rel.analyze(problem), ndtr(-math.log(15) / deviation), 40)


@pytest.mark.slow
def test_a_response_with_a_threshold_is_found_by_the_audit():
    def solve(x):
        return {"y": x[0] + 50 * max(x[1:].sum() / math.sqrt(5) - 3.3, 0)}

    variables = {"x": rel.Normal(mean=np.zeros(6), std=1)}
    result = rel.analyze(rel.Problem(lambda y: 3.5 - y, variables, solver=rel.BlackBox(solve)), max_calls=120)
    beyond = integrate.quad(lambda t: stats.norm.pdf(t) * ndtr(50 * (t - 3.3) - 3.5), 3.3, 7, points=[3.5])[0]
    expected = ndtr(-3.5) * ndtr(3.3) + beyond
    assert result.ci[0] / 1.02 < expected < 1.02 * result.ci[1] and result.pf > 2 * ndtr(-3.5)


def test_the_figure_shows_each_run():
    box = rel.BlackBox(lambda wind, E: run_frame(wind, E) if wind < 2 else {"drift": math.nan, "moment": math.nan})
    result = rel.active_learning(build_frame(box, 2), max_calls=20, tolerance=0.2)
    _, runs = result.plot().figure.axes
    counts = {line.get_label(): len(line.get_xdata()) for line in runs.lines}
    assert counts["no answer"] == result.undefined > 0 and counts["failed"] == (result.learning.g <= 0).sum() > 0
    assert counts["safe"] + counts["failed"] + counts["no answer"] == result.samples
    with pytest.raises(ValueError, match="holds no runs"):
        rel.plot.learning(rel.monte_carlo(result.learning.surrogate, 10))
