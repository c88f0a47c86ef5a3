"""The default method of the design functions, against closed forms."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.signal import fftconvolve
from scipy.special import ndtr, ndtri

import jaxrel as rel

NORMAL = rel.Normal(mean=0, std=1)
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]


def build_problem(g, a=3.0, **options):
    return rel.Problem(g, {"x": NORMAL, "y": NORMAL}, parameters={"a": a}, **options)


def evaluate_plane(x, y, a):
    return a - 0.6 * x - 0.8 * y


def evaluate_parabola(x, y, a):
    return a - x - 0.1 * y**2


def compute_parabola_beta(a):
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    return -ndtri(weights @ ndtr(0.1 * nodes**2 - a) / weights.sum())


def compute_gumbel_sum_beta(c, count=20, mean=10.0, std=3.0):
    scale, step = std * 6**0.5 / math.pi, 0.01
    edges = np.arange(0, 100, step)
    masses = total = -np.diff(stats.gumbel_r.sf(edges, mean - np.euler_gamma * scale, scale))
    for _ in range(count - 1):
        total = fftconvolve(total, masses)
    return -ndtri(total[(np.arange(len(total)) + count / 2) * step > c].sum())


@pytest.fixture(scope="module")
def exponentials():
    x = rel.Exponential(mean=np.ones(20))
    return rel.Problem(lambda x, c: c - x.sum(), {"x": x}, parameters={"c": 35.0})


@pytest.mark.parametrize("seed", SEEDS)
def test_solve_for_meets_the_true_beta_of_twenty_gumbels(seed):
    x = rel.Gumbel(mean=np.full(20, 10.0), cov=0.3)
    problem = rel.Problem(lambda x, c: c - x.sum(), {"x": x}, parameters={"c": 260.0})
    design = rel.solve_for(problem, "c", beta=3.8, seed=seed)
    assert compute_gumbel_sum_beta(design.value) == pytest.approx(3.8, abs=0.01)
    assert design.converged and design.basis == "sampled" and design.interval[0] < design.value < design.interval[1]
    assert design.x["x"].sum() == pytest.approx(design.value) and design.importance["x"].sum() == pytest.approx(1)
    assert design.u == pytest.approx(design.alpha["x"] * design.form.beta) and len(design.labels) == 20


@pytest.mark.parametrize("seed", SEEDS)
def test_sweep_follows_the_gamma_law(exponentials, seed):
    values = np.array([45.0, 30, 40])
    curve = rel.sweep(exponentials, "c", values, target_cov=0.03, seed=seed)
    assert curve.pf == pytest.approx(stats.gamma.sf(values, 20), rel=0.12)
    assert curve.converged and curve.basis == "sampled" and (curve.form_beta > curve.beta + 0.5).all()
    assert np.linalg.norm(curve.u, axis=1) == pytest.approx(curve.form_beta)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_exact_form_is_kept_to_all_its_digits(seed):
    problem, options = build_problem(evaluate_plane), {"seed": seed, "target_cov": 0.02}
    design = rel.solve_for(problem, "a", beta=3.8, **options)
    curve = rel.sweep(problem, "a", [-9, 0, 2, 5, 50], **options)
    best = rel.optimize(lambda a: a, problem, {"a": (1, 9)}, beta=3.8, **options)
    code = rel.calibrate(problem, "a", beta=3.8, characteristic={"x": 2, "y": 2}, **options)
    assert [design.value, best.values["a"], code.value] == pytest.approx([3.8] * 3, abs=1e-6)
    assert curve.beta[:4] == pytest.approx([-9, 0, 2, 5], abs=1e-6) and curve.pf[4] == 0
    assert design.interval[0] <= design.value <= design.interval[1] < 3.83 and design.ci == design.check.ci
    for result in (design, curve, best, code):
        assert result.converged and result.basis == "confirmed" and "FORM, confirmed by sampling" in str(result)
        assert json.loads(json.dumps(result.to_dict()))["basis"] == "confirmed"


def test_method_form_is_named_in_the_output():
    problem = build_problem(evaluate_parabola)
    for result in (
        rel.solve_for(problem, "a", beta=3, method="form"),
        rel.sweep(problem, "a", [3], method="form"),
        rel.optimize(lambda a: a, problem, {"a": (1, 9)}, beta=3, method="form"),
        rel.calibrate(problem, "a", beta=3, characteristic={"x": 2}, method="form"),
        rel.sensitivity(problem),
    ):
        assert "FORM, not checked by sampling" in str(result) and result.beta == pytest.approx(3, abs=1e-6)


def test_optimize_and_calibrate_meet_the_true_beta(tmp_path):
    problem, options = build_problem(evaluate_parabola), {"beta": 3, "target_cov": 0.03}
    best = rel.optimize(lambda a: a, problem, {"a": (1, 9)}, **options)
    assert compute_parabola_beta(best.values["a"]) == pytest.approx(3.015, abs=0.03) and best.basis == "sampled"
    assert best.results[0].x["x"] == pytest.approx(best.values["a"]) and best.converged
    code = rel.calibrate(problem, "a", characteristic={"x": 2}, **options)
    assert compute_parabola_beta(code.value) == pytest.approx(3, abs=0.03) and code.basis == "sampled"
    assert code.partial_factors["x"] == pytest.approx(code.value / 2) and code.converged


def test_an_inactive_constraint_gets_its_sampled_beta():
    problems = {"holds": build_problem(evaluate_plane), "inactive": build_problem(evaluate_parabola)}
    best = rel.optimize(lambda a: a, problems, {"a": (1, 9)}, beta={"holds": 3, "inactive": 2}, target_cov=0.02)
    assert best.values["a"] == pytest.approx(3, abs=1e-6)
    assert best.betas["inactive"] == pytest.approx(compute_parabola_beta(3), abs=0.03)


def test_sampling_takes_over_where_form_has_no_answer():
    observed = build_problem(lambda x, a: a - x).given(rel.Survived(lambda x: 3.5 - x))
    expected = brentq(lambda a: (ndtr(3.5) - ndtr(a)) / ndtr(3.5) - 1e-3, 2, 3.5)
    assert rel.solve_for(observed, "a", pf=1e-3, target_cov=0.05).value == pytest.approx(expected, abs=0.05)
    curve = rel.sweep(observed, "a", [expected], target_cov=0.05)
    assert curve.pf == pytest.approx([1e-3], rel=0.2) and np.isnan(curve.u).all()


@pytest.mark.slow
def test_a_costly_solver_is_corrected_within_its_default_budget():
    box = rel.BlackBox(evaluate_parabola)
    design = rel.solve_for(build_problem(box), "a", beta=3)
    assert compute_parabola_beta(design.value) == pytest.approx(3, abs=0.015) and design.converged
    assert box.calls <= design.calls < 200 and design.x["x"] == pytest.approx(design.value, abs=1e-2)


def test_an_uncompiled_function_is_corrected():
    design = rel.solve_for(build_problem(evaluate_parabola, compile=False), "a", beta=2.5, target_cov=0.05)
    assert compute_parabola_beta(design.value) == pytest.approx(2.5, abs=0.06) and design.converged


CALLS = {
    "solve_for": lambda problem, **options: rel.solve_for(problem, "a", beta=3, **options),
    "sweep": lambda problem, **options: rel.sweep(problem, "a", [2, 3, 4], **options),
    "optimize": lambda problem, **options: rel.optimize(
        lambda a: a, problem, {"a": (1, 9)}, beta=3, strict=False, **options
    ),
    "calibrate": lambda problem, **options: rel.calibrate(problem, "a", beta=3, characteristic={"x": 2}, **options),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_result_that_max_calls_cannot_confirm_is_not_converged(name):
    result = CALLS[name](build_problem(evaluate_plane, a=4.0), max_calls=3000)
    assert result.calls <= 3000 and not result.converged and result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("max_calls", [8, 25])
@pytest.mark.parametrize("name", CALLS)
def test_a_costly_solver_gets_no_more_than_max_calls(name, max_calls):
    box = rel.BlackBox(evaluate_parabola)
    try:
        result = CALLS[name](build_problem(box, a=4.0), max_calls=max_calls, target_cov=0.05)
    except rel.ConvergenceError as error:
        assert "max_calls" in str(error)
    else:
        assert result.basis != "confirmed" or not result.converged  # FORM is far off on the parabola
    assert box.calls <= max_calls


@pytest.mark.slow
def test_a_design_is_a_constant_under_the_users_jit_and_grad():
    problem = build_problem(evaluate_plane)

    def compute_spare_beta(extra):
        size = rel.solve_for(problem, "a", beta=2, target_cov=0.05).value + extra
        return rel.form(problem.replace(parameters={"a": size})).beta - 2

    value, slope = jax.jit(jax.value_and_grad(compute_spare_beta))(jnp.float32(0.5))
    assert (value, slope) == pytest.approx((0.5, 1), abs=1e-3)
