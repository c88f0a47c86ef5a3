"""The design functions on a solver's surrogate, against closed forms: the drift is lognormal."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.results.diagnostics import has_code

VARIABLES = {"load": rel.LogNormal(mean=10, cov=0.2), "E": rel.LogNormal(mean=200, cov=0.1)}
LOG_VARIANCES = math.log(1.04), math.log(1.01)
LOG_MEDIAN, LOG_STD = math.log(0.05) - (LOG_VARIANCES[0] - LOG_VARIANCES[1]) / 2, math.sqrt(sum(LOG_VARIANCES))


def run_frame(load, E, b, h=1.0, offset=0.0):
    return {"drift": float(f"{load / (E * b * h**3) + offset:.6g}")}


def build_problem(limit_state=lambda drift, limit: limit - drift, box=None, **parameters):
    parameters = {"b": 1.0, "limit": 0.1} | parameters
    return rel.Problem(limit_state, VARIABLES, parameters=parameters, solver=box or rel.BlackBox(run_frame))


def compute_beta(limit=0.1, b=1.0, h=1.0):
    return (np.log(np.multiply(limit, b) * h**3) - LOG_MEDIAN) / LOG_STD


def compute_size(beta, limit=0.1):
    return math.exp(LOG_MEDIAN + beta * LOG_STD) / limit


@pytest.mark.slow
def test_curve_over_a_limit_reuses_the_runs_of_an_analysis():
    problem, limits = build_problem(), [0.095, 0.1, 0.105]
    rel.analyze(problem, target_cov=0.02)
    analysis_runs = problem.solver.calls
    curve = rel.sweep(problem, "limit", limits, target_cov=0.02)
    assert curve.pf == pytest.approx(ndtr(-compute_beta(limits)), rel=0.1) and curve.converged
    assert curve.calls == problem.solver.calls - analysis_runs <= analysis_runs / 2
    assert curve.provenance.problem is problem and has_code(curve.warnings, "surrogate_basis")


@pytest.mark.slow
def test_curve_over_a_parameter_of_the_solver():
    curve = rel.sweep(build_problem(), "b", [1.2, 0.8, 1.0], method="analyze", target_cov=0.03)
    assert curve.beta == pytest.approx(compute_beta(b=curve.values), abs=0.06) and curve.calls < 100


@pytest.mark.parametrize("start", [1.0, pytest.param(0.3, marks=pytest.mark.slow)])
def test_solve_for_a_parameter_of_a_solver_that_prints_six_digits(start):
    problem = build_problem(b=start)
    design = rel.solve_for(problem, "b", beta=3.8, target_cov=0.02)
    assert design.value == pytest.approx(compute_size(3.8), rel=0.01) and design.converged
    assert design.interval[0] < compute_size(3.8) < design.interval[1] < 1.03 * design.interval[0]
    assert design.calls == problem.solver.calls - 1 < 120
    assert design.problem.solver is problem.solver and design.problem.parameters["b"] == design.value


@pytest.mark.slow
def test_optimize_with_a_solver_and_a_formula():
    formula = rel.Problem(lambda x, h: 12 - 7.5 * h - x, {"x": rel.Normal(mean=0, std=1)}, parameters={"h": 1.0})
    problems, bounds = {"sway": build_problem(h=1.0), "depth": formula}, {"b": (0.3, 3), "h": (0.5, 3)}
    best = rel.optimize(lambda b, h: b * h, problems, bounds, beta=3.0, target_cov=0.02)
    assert best.values == pytest.approx({"h": 1.2, "b": compute_size(3.0) / 1.2**3}, rel=0.015) and best.converged
    assert best.bounds["b"] == (0.3, 3) and best.problems["sway"].solver is problems["sway"].solver
    assert best.calls == problems["sway"].solver.calls - 1 < 150


@pytest.mark.slow
def test_sampled_derivatives_and_a_parameter_that_cannot_be_spanned():
    result = rel.sensitivity(build_problem(offset=0.0), method="analyze", target_cov=0.02)
    for name, expected in {"b": 1 / LOG_STD, "limit": 10 / LOG_STD}.items():
        low, high = result.dbeta_dparameter_ci[name]
        assert 0.7 * expected < low < expected < high < 1.3 * expected
    assert math.isnan(result.dbeta_dparameter["offset"]) and has_code(result.warnings, "parameter_not_learnt")


@pytest.mark.slow
def test_sobol_indices_of_failure():
    exact = rel.Problem(lambda load, E: 0.1 - load / E, VARIABLES)
    result, expected = (rel.sobol(each, of="failure", tolerance=0.03) for each in (build_problem(), exact))
    assert result.total == pytest.approx(expected.total, abs=0.05) and result.calls < 60


@pytest.mark.slow
def test_unreachable_target_is_an_error():
    with pytest.raises(rel.ConvergenceError, match=r"On a surrogate of the solver.*No value of 'b'"):
        rel.solve_for(build_problem(), "b", beta=3.8, bounds=(0.8, 1.0), target_cov=0.05)


def test_budget_below_the_initial_design_costs_no_run():
    problem = build_problem()
    with pytest.raises(rel.ConvergenceError, match="max_calls"):
        rel.solve_for(problem, "b", beta=3.8, max_calls=5)
    assert problem.solver.calls == 1
