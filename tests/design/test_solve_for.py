import functools
import math

import jax.numpy as jnp
import pytest
from scipy.special import ndtr, ndtri

import jaxrel as rel

solve_for_by_form = functools.partial(rel.solve_for, method="form")
VARIABLES = {"R": rel.LogNormal(log_mean=1, log_std=0.3), "S": rel.LogNormal(log_mean=2, log_std=0.4)}


def build_problem(start):
    return rel.Problem(lambda R, S, d: d**2 * R - S, VARIABLES, parameters={"d": start})


@pytest.mark.parametrize(("start", "beta"), [(1, 3.8), (0.05, 3.8), (100, 3.8), (5, -1), (0, 2)])
def test_it_meets_a_closed_form_from_near_and_far(start, beta):
    result = solve_for_by_form(build_problem(start), "d", beta=beta)
    assert float(result) == pytest.approx(math.exp((1 + 0.5 * beta) / 2), rel=1e-7)
    assert result.beta == pytest.approx(beta, abs=1e-7) and result.converged


def test_bounds_choose_the_root():
    assert solve_for_by_form(build_problem(1), "d", beta=2, bounds=(-10, -1)).value == pytest.approx(-math.e)


def test_a_target_out_of_reach_says_how_near_it_came():
    with pytest.raises(rel.ConvergenceError, match=r"nearest was beta = 2, at 2\.718.*Widen") as caught:
        solve_for_by_form(build_problem(1), "d", beta=3, bounds=(1, math.e))
    assert not caught.value.result.converged


def test_a_jump_over_the_target_is_no_solution():
    problem = rel.Problem(lambda R, S, d: jnp.floor(d) * R - S, VARIABLES, parameters={"d": 2.5})
    assert solve_for_by_form(problem, "d", beta=2 * (math.log(7) - 1), bounds=(1, 9)).value // 1 == 7
    with pytest.raises(rel.ConvergenceError, match="jumps"):
        solve_for_by_form(problem, "d", beta=2)


@pytest.mark.parametrize(
    ("keywords", "message"), [({"beta": math.inf}, "finite"), ({"beta": 3, "bounds": (2, 1)}, "low below high")]
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        solve_for_by_form(build_problem(1), "d", **keywords)


@pytest.mark.parametrize(("method", "tolerance"), [("form", 1e-3), ("auto", 0.03), ("analyze", 0.03)])
@pytest.mark.slow
def test_observations_match_closed_forms(method, tolerance):
    normal = rel.Normal(mean=0, std=1)
    prior = rel.Problem(lambda x, y, a: a - 0.6 * x - 0.8 * y, {"x": normal, "y": normal}, parameters={"a": 3.0})
    options = {"method": method} | ({} if method == "form" else {"target_cov": 0.03})
    measured = rel.solve_for(prior.given(rel.Measured(lambda x: x, value=1.0, std=0.5)), "a", beta=3.5, **options)
    std = math.sqrt(0.64 + 0.36 * 0.2)  # x has the posterior mean 0.8 and variance 0.2
    assert measured.converged and measured.value == pytest.approx(0.48 + 3.5 * std, abs=tolerance)
    assert measured.x["x"] == pytest.approx(0.8 + 3.5 * 0.6 * 0.2 / std, abs=0.02)

    proved = prior.given(rel.Survived(lambda x, y, q: q - 0.6 * x - 0.8 * y), parameters={"q": 3.5})
    expected = ndtri(ndtr(3) / (1 - 5e-4))
    assert rel.solve_for(proved, "q", pf=5e-4, **options).value == pytest.approx(expected, abs=tolerance)
