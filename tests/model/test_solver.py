"""`Problem(solver=)`: named outputs in g, systems, time and observations, and the store of runs."""

import math
import pickle
import sys

import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.design_point.systems.first_order import analyse_system
from jaxrel.model.solver import Emulator

VARIABLES = {"load": rel.Normal(mean=10, std=3), "strength": rel.Normal(mean=25, std=4)}


def run_frame(load, depth=1.0):
    return {"moment": load / depth, "drifts": [0.001 * load, 0.002 * load]}


def compute_bending_margin(moment, strength):
    return strength - moment


def build_problem(limit_state=compute_bending_margin, box=None, **options):
    return rel.Problem(limit_state, VARIABLES, solver=box or rel.BlackBox(run_frame), **options)


def predict_frame(weights, inputs):
    return {"moment": weights * inputs["load"], "drifts": np.array([0.001, 0.002]) * inputs["load"]}


def test_form_takes_outputs_by_name():
    problem = build_problem()
    assert (problem.solver.calls, problem.is_compiled, problem.model.output_shapes) == (1, False, {"moment": ()})
    assert rel.form(problem).beta == pytest.approx(3, abs=1e-4)


def test_inputs_outside_the_solver_cost_no_runs():
    problem = build_problem(lambda moment, strength, factor: factor * strength - moment, parameters={"factor": 1.0})
    u = np.column_stack([np.repeat([0.0, 1.0], 50), np.linspace(-3, 3, 100)])
    assert problem.g(u) == pytest.approx(15 + 4 * u[:, 1] - 3 * u[:, 0])
    assert problem.solver.calls == 3  # the medians, their verification, and the other load
    problem.replace(parameters={"factor": 2.0}).g(u)
    assert problem.solver.calls == 5  # two verifications


def test_system_on_a_solver():
    modes = rel.series(bending=compute_bending_margin, sway=lambda drifts: 0.035 - drifts[1])
    problem = build_problem(modes)
    assert rel.form(problem).beta == pytest.approx(2.5, abs=1e-4)
    betas = {name: each.beta for name, each in analyse_system(problem, 1000, 0).components.items()}
    assert betas == pytest.approx({"bending": 3, "sway": 2.5}, abs=1e-4)


def test_time_and_observations_on_a_solver():
    times = np.array([0.0, 5, 10])
    ageing = rel.over_time(lambda moment, strength: strength - times - moment, times, continuous=False)
    estimate = rel.monte_carlo(build_problem(ageing), 4000)
    assert estimate.cumulative["pf"].to_numpy() == pytest.approx(ndtr([-3, -2, -1]), abs=0.015)
    observed = build_problem(lambda moment: 12 - moment).given(rel.Survived(lambda drifts: drifts[0] - 0.01))
    assert observed.model.output_shapes == {"drifts": (2,), "moment": ()}
    assert rel.monte_carlo(observed, 2000).pf == pytest.approx(2 * ndtr(-2 / 3), abs=0.05)


def test_uncompiled_limit_state_on_a_solver():
    assert rel.form(build_problem(compile=False)).beta == pytest.approx(3, abs=1e-4)


def test_emulator_gives_a_compiled_problem_whose_weights_are_leaves():
    problem = build_problem(rel.series(bending=compute_bending_margin, sway=lambda drifts: 0.1 - drifts[1]))
    first, second = (
        problem.replace(solver=Emulator(problem.model.solver, predict_frame, np.array(weight), 10))
        for weight in (1, 2.0)
    )
    assert first.is_compiled and first.model.code is second.model.code
    assert rel.form(second).beta == pytest.approx(5 / math.hypot(4, 6))
    observed = second.given(rel.Measured(lambda moment: moment, value=14.0, std=6.0))
    assert rel.monte_carlo(observed, 2e4).pf == pytest.approx(ndtr(-8 / math.sqrt(16 + 18)), rel=0.1)
    assert problem.solver.calls == 1


@pytest.mark.parametrize("kind", ["function", "box"])
def test_split_solver_makes_g_the_one_output(kind):
    def compute_margin(load, strength):
        return strength - load

    problem = rel.Problem(rel.BlackBox(compute_margin) if kind == "box" else compute_margin, VARIABLES).split_solver()
    assert problem.g([[0.0, 0], [1, 0]]).tolist() == [15, 12]
    inputs, outputs = problem.model.solver.get_runs()
    assert (inputs["load"].tolist(), [each.tolist() for each in outputs.values()]) == ([10, 13], [[15, 12]])


@pytest.mark.parametrize("vectorized", [False, True])
def test_store_holds_the_runs_of_every_problem_on_a_box(vectorized):
    box = rel.BlackBox(lambda load, depth: {"moment": load / float(depth)}, vectorized=vectorized)
    solver = build_problem(box=box, parameters={"depth": 1.0}).model.solver
    assert solver.run({"load": [4.0, 6, 4], "depth": [2.0, 3, 2]})["moment"].tolist() == [2, 2, 2]
    inputs, outputs = build_problem(box=box, parameters={"depth": 5.0}).model.solver.get_runs()
    assert np.column_stack([*inputs.values(), outputs["moment"]]).tolist() == [[4, 2, 2], [6, 3, 2], [10, 1, 10]]


def test_comparison_in_g_does_not_hide_a_run_without_a_result():
    box = rel.BlackBox(lambda load: {"moment": load} if load < 12 else math.nan)
    problem = build_problem(lambda moment: -1.0 if moment > 20 else 1.0, box)
    assert problem.g([[0.0, 0], [1, 0]]).tolist() == pytest.approx([1, math.nan], nan_ok=True)


def test_solver_that_fails_at_the_medians_is_run_elsewhere():
    problem = build_problem(box=rel.BlackBox(lambda load: {"moment": load + 0 / (load - 10)}))
    assert problem.g([1.0, 0]) == 12


def test_command_returns_named_outputs():
    command = rel.Command(
        [sys.executable, "-S", "-c", "print(<%load%>)"], parse=lambda run: {"moment": float(run.stdout)}
    )
    assert build_problem(box=command).g([1.0, 0]) == 12
    assert not build_problem(box=command).model.list_warnings()  # g takes the variable that the program lacks


def test_problem_with_a_solver_can_be_sent_to_a_process():
    copy = pickle.loads(pickle.dumps(build_problem(box=rel.BlackBox(run_frame, undefined="unknown"))))
    assert (copy.g([1.0, 0]), copy.solver.undefined) == (12, "unknown")


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda load: load, TypeError, "dictionary of named outputs"),
        (lambda load: {"moment": "12"}, TypeError, "'moment' must be a real number"),
        (lambda load: {"max moment": load}, ValueError, "'max moment' needs a name"),
        (lambda load: {"moment": load, "strength": 1}, ValueError, "'strength' is both an output"),
        (lambda load: {"momnet": load}, ValueError, "Did you mean 'momnet'"),
        (lambda load: 1 / 0, RuntimeError, "ZeroDivisionError"),
        (lambda load: {"moment": load} if load == 10 else {"shear": 1}, ValueError, "same outputs"),
        (lambda load: {"moment": load if load == 10 else [1, 2]}, ValueError, "same shape"),
    ],
)
def test_invalid_solver_is_refused(function, error, message):
    with pytest.raises(error, match=message):
        build_problem(box=rel.BlackBox(function)).g([1.0, 0])


def test_invalid_undefined_is_refused():
    with pytest.raises(ValueError, match='"failure" or "unknown"'):
        rel.BlackBox(run_frame, undefined="safe")
