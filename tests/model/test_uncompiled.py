"""A function that cannot be compiled is called as it is."""

import errno
import math
import pickle
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel

UNIT = rel.Normal(mean=0, std=1)
VARIABLES = {"R": rel.Normal(mean=25, std=4), "S": rel.Normal(mean=10, std=3)}


def solve(value):
    """The identity, through a compiled solver."""
    return optimize.brentq(lambda x: x - value, -1e3, 1e3)


def margin(R, S):
    return solve(R) - S


@pytest.mark.slow
def test_a_cheap_function_is_sampled_and_the_result_says_why_it_is_not_compiled():
    problem = rel.Problem(margin, VARIABLES)
    estimate = rel.analyze(problem, target_cov=0.03, max_calls=1e6)
    assert not problem.is_compiled and estimate.converged and not estimate.warnings
    assert estimate.method == "importance_sampling" and estimate.pf == pytest.approx(stats.norm.sf(3), rel=0.1)
    assert estimate.form.beta == pytest.approx(3, abs=1e-4)
    assert "test_uncompiled.py, line" in estimate.notes[0] and "brentq" in estimate.notes[0]
    assert all("not compiled" in str(each) for each in (estimate, rel.form(problem), problem))


def test_the_searches_avoid_absurd_values():
    farthest = [0.0]

    def g(a, b, c):
        farthest[0] = max(farthest[0], abs(a), abs(b), abs(c))
        return 6 - a - b - c

    rel.analyze(rel.Problem(g, dict.fromkeys("abc", UNIT), compile=False), target_cov=0.05, max_calls=1e6)
    assert 6 < farthest[0] < 13


def test_the_stated_budget_repeats_the_run():
    problem = rel.Problem(lambda R, S: R - S, VARIABLES, compile=False)
    estimate = rel.analyze(problem, target_cov=0.05)
    budget = int(estimate.notes[-1].partition("max_calls=")[2].rstrip("."))
    assert rel.analyze(problem, target_cov=0.05, max_calls=budget).pf == estimate.pf


def test_a_costly_function_goes_to_the_surrogate():
    calls = []

    def g(R, S):
        calls.append(time.sleep(0.004))
        return R - S

    problem = rel.Problem(g, VARIABLES, compile=False)
    assert len(calls) == 3
    estimate = rel.analyze(problem, target_cov=0.03)
    assert estimate.method == "active_learning" and estimate.pf == pytest.approx(stats.norm.sf(3), rel=0.1)
    assert len(calls) < 100


def test_compile_false_never_traces_and_counts_the_same_samples():
    kinds = set()

    def g(S, k, R):
        kinds.update(map(type, (R, S, k)))
        return R - k * S

    problem = rel.Problem(g, VARIABLES, parameters={"k": 1}, compile=False).replace(parameters={"k": 1.5})
    expected = rel.monte_carlo(rel.Problem(lambda R, S: R - 1.5 * S, VARIABLES), 2e4).pf
    assert rel.monte_carlo(problem, 2e4).pf == expected and kinds == {float}
    assert not problem.is_compiled and problem.replace(compile=None).is_compiled


def test_compile_true_refuses():
    with pytest.raises(TypeError, match=r"compile=True.*test_uncompiled.py, line \d+"):
        rel.Problem(margin, VARIABLES, compile=True)
    with pytest.raises(TypeError, match="never compiled"):
        rel.Problem(rel.BlackBox(margin), VARIABLES, compile=True)
    with pytest.raises(TypeError, match="True, False or None"):
        rel.Problem(margin, VARIABLES, compile="no")


@pytest.mark.parametrize("outcome", [ValueError("no root"), StopIteration(), SystemExit(1), None, 1j, np.ma.masked])
def test_a_sample_without_a_result_is_undefined(outcome):
    def g(x):
        if x > 2 and isinstance(outcome, BaseException):
            raise outcome
        return outcome if x > 2 else 1 + x

    problem, u = rel.Problem(g, {"x": UNIT}, compile=False), np.array([[0.0], [3], [1], [4], [4], [-2]])
    np.testing.assert_array_equal(problem.g(u), [1, np.nan, 2, np.nan, np.nan, -1])
    estimate = rel.monte_carlo(problem, 1000)
    assert "undefined" in estimate.warnings[0] and ("no root" in str(estimate.notes)) == isinstance(outcome, ValueError)


def test_a_full_disk_ends_the_run():
    def g(x):
        if x > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        return 1 + x

    with pytest.raises(OSError, match="No space"):
        rel.monte_carlo(rel.Problem(g, {"x": UNIT}, compile=False), 1000)


def test_a_program_is_started_only_with_numbers(tmp_path):
    log = tmp_path / "inputs.txt"

    def g(x):
        script = f"print({str(x)!r}, file=open({str(log)!r}, 'a'))"
        subprocess.run([sys.executable, "-S", "-c", script], check=True)
        return 3 - x

    assert not rel.Problem(g, {"x": UNIT}).is_compiled
    assert np.isfinite(np.loadtxt(log)).all()


def test_a_function_that_never_runs_raises_its_own_error():
    with pytest.raises(NameError, match="capacity"):
        rel.Problem(lambda x: capacity - x, {"x": UNIT})  # noqa: F821


def test_arguments_and_results_are_not_shared_between_calls():
    result = np.zeros(1)

    def g(x, weights):
        weights *= 2
        result[0] = 3 - x @ weights
        return result

    problem = rel.Problem(g, {"x": rel.Normal(mean=[0, 0], std=1)}, parameters={"weights": [1, 2]}, compile=False)
    np.testing.assert_allclose(problem.g([[1, 0], [0, 1], [1, 1]]), [1, -1, -3])


def test_whole_numbers_are_given_as_integers_only_where_floats_are_refused():
    def g(x, n, index, k):
        shares = np.full(n, k)
        shares[0] = 0.5
        return [4, 5, 6][index] - x * sum(shares[i] for i in range(n))

    variables = {"x": UNIT, "index": rel.Discrete([0, 2], [0.5, 0.5])}
    assert rel.Problem(g, variables, parameters={"n": 3, "k": 2}).g([1, 1]) == 6 - 4.5


def test_a_later_change_is_reported():
    limits = [3.0]
    problem = rel.Problem(lambda x: limits[0] - x, {"x": UNIT}, compile=False)
    limits[0] = 2.0
    result = rel.form(problem)
    assert result.beta == pytest.approx(2, abs=1e-4) and "as it is now" in result.warnings[0]


def test_a_system_with_an_uncompiled_component():
    system = rel.series(bending=lambda a: 3 - solve(a), shear=lambda b: math.sqrt(6.25) - b)
    estimate = rel.analyze(rel.Problem(system, {"a": UNIT, "b": UNIT}), target_cov=0.05, max_calls=1e6)
    assert estimate.converged and estimate.pf == pytest.approx(stats.norm.sf([3, 2.5]).sum(), rel=0.15)
    assert estimate.system.components["bending"].beta == pytest.approx(3, abs=1e-3)


@pytest.mark.slow
def test_failure_over_time():
    years = np.arange(0.0, 21)
    problem = rel.Problem(rel.over_time(lambda R: solve(R) - 0.1 * years, years), {"R": rel.Normal(mean=4.5, std=1)})
    for estimate in (rel.analyze(problem, target_cov=0.05, max_calls=1e6), rel.monte_carlo(problem, 4e4)):
        np.testing.assert_allclose(estimate.cumulative["pf"][[15, 20]], stats.norm.sf([3, 2.5]), rtol=0.35)


@pytest.mark.slow
def test_an_uncompiled_observation():
    problem = rel.Problem(lambda R: R - 6, {"R": rel.Normal(mean=10, std=2)})
    estimate = rel.analyze(problem.given(rel.Measured(lambda R: solve(R), value=9.0, std=2.0)), target_cov=0.05)
    assert estimate.pf == pytest.approx(stats.norm.sf(3.5 / math.sqrt(2)), rel=0.15)
    assert "Observation 1" in estimate.notes[0]


def test_an_uncompiled_conditional():
    period = rel.Conditional(lambda height: rel.Normal(mean=4 + solve(height), std=1))
    problem = rel.Problem(lambda T: 11 - T, {"height": rel.Normal(mean=3, std=1), "T": period})
    assert rel.form(problem).beta == pytest.approx(4 / math.sqrt(2), abs=1e-6)
    np.testing.assert_allclose(problem.to_standard({"height": [4, 5], "T": [8, 8]}), [[1, 0], [2, -1]], atol=1e-9)


def test_a_conditional_of_two_families_is_refused():
    load = rel.Conditional(lambda x: (rel.Normal if x > 0 else rel.Gumbel)(mean=4, std=1))
    with pytest.raises(ValueError, match="one family"):
        rel.Problem(lambda load: 9 - load, {"x": UNIT, "load": load})


def test_other_methods_and_the_users_own_transformations(x64):
    problem = rel.Problem(lambda R, S, k: solve(R) - k * S, VARIABLES, parameters={"k": 1})
    assert rel.sensitivity(problem).dbeta_dmean["R"] == pytest.approx(0.2, rel=1e-3)
    assert rel.sorm(problem).beta == pytest.approx(3, abs=1e-2)
    np.testing.assert_allclose(jax.jit(jax.grad(problem.g))(np.zeros(2)), [4, -3], rtol=1e-6)


def test_a_copy_in_another_process_is_not_compiled_either():
    assert not pickle.loads(pickle.dumps(rel.Problem(pow_margin, VARIABLES, compile=False))).is_compiled


def pow_margin(R, S):
    return R**2 - S**2
