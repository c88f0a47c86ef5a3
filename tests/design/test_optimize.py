import functools
import json
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, minimize
from scipy.special import ndtr, ndtri

import jaxrel as rel

optimize_by_form = functools.partial(rel.optimize, method="form")
BOUNDS = {"b": (5, 15), "h": (15, 25)}
STANDARD = rel.Normal(mean=0, std=1)
PRICES = np.array([1.0, 3.0, 20.0])


def compute_area(b, h):
    return b * h


@pytest.fixture(scope="module")
def column():
    return rel.examples.load("short-column").replace(parameters={"b": 5.0, "h": 15.0})  # its median fails


@pytest.fixture(scope="module")
def chain():
    x = rel.Normal(mean=np.zeros(3), std=1)
    return rel.Problem(lambda a, x: jnp.min(a - x), {"x": x}, parameters={"a": np.full(3, 6.0)})


@pytest.mark.parametrize(
    ("cost", "bounds"),
    [
        (compute_area, BOUNDS),
        (lambda b, h: 1e-9 * math.exp(math.log(b * h + 1)), {"b": (0, 1e6), "h": (0, 25)}),
        (lambda b, h: CubicSpline([5, 9, 15], [5, 9, 15])(b) * h, BOUNDS),  # cannot be traced
    ],
)
def test_the_short_column_has_its_published_optimum(column, cost, bounds):
    best = optimize_by_form(cost, column, bounds, beta=2.5)
    assert best.values == {"b": pytest.approx(8.668, abs=6e-4), "h": 25}
    assert best.cost == pytest.approx(float(cost(**best.values)))
    assert best.betas == [pytest.approx(2.5, abs=1e-6)] == [rel.form(best.problems[0]).beta]
    assert best.converged and not best.warnings and best.intervals is None


def test_a_black_box_gives_the_same_design_and_counts_its_calls(column):
    box = rel.BlackBox(column.limit_state)
    best = optimize_by_form(compute_area, column.replace(box), BOUNDS, beta=2.5)
    assert best.values == pytest.approx({"b": 8.6685, "h": 25}, abs=5e-4)
    assert box.calls <= best.calls < 5000


def test_several_problems_each_with_its_own_target_and_parameters():
    problems = {
        "first": rel.Problem(lambda a, x: a - x, {"x": STANDARD}, parameters={"a": 1.0}),
        "both": rel.Problem(lambda a, b, c, x: a + b - c * x, {"x": STANDARD}, parameters={"a": 1, "b": 1, "c": 2}),
        "neither": rel.Problem(lambda x: 5 - x, {"x": STANDARD}),
    }
    targets, bounds = {"neither": 1, "both": 2.5, "first": 3}, {"a": (-9, 9), "b": (-9, 9)}
    best = optimize_by_form(lambda a, b, c: c * a**2 + b**2, problems, bounds, beta=targets)
    assert best.values == pytest.approx({"a": 3, "b": 2}, abs=1e-5)
    assert best.betas == pytest.approx({"first": 3, "both": 2.5, "neither": 5}, abs=1e-5)


@pytest.mark.parametrize("resistances", [(), (3,)], ids=["modes of one direction", "modes of their own"])
@pytest.mark.slow
def test_every_mode_ends_at_the_target_whatever_its_units(resistances):
    shares, units = np.array([1, 2, 0.5]), np.array([1, 1e6, 1e-5])
    variables = {"R": rel.Normal(mean=np.full(resistances, 10.0), std=1), "S": rel.Normal(mean=5, std=1)}
    problem = rel.Problem(
        lambda A, R, S: jnp.min(units * (A * R - shares * S)), variables, parameters={"A": np.ones(3)}
    )
    exact = brentq(lambda a: (10 * a - 5) / math.hypot(a, 1) - 3.8, 0.1, 9) * shares
    best = optimize_by_form(lambda A: A.sum(), problem, {"A": (0.01, 100)}, beta=3.8)
    assert best.values["A"] == pytest.approx(exact, rel=1e-5)


def test_sampling_finds_the_true_optimum_of_a_series_system(chain):
    def compute_true_beta(a):
        return -ndtri(1 - ndtr(a).prod())

    constraint = {"type": "ineq", "fun": lambda a: compute_true_beta(a) - 3}
    exact = minimize(lambda a: PRICES @ a / 20, np.full(3, 4.0), constraints=constraint, tol=1e-12).x
    best = rel.optimize(lambda a: PRICES @ a, chain, {"a": (0, 10)}, beta=3, method="analyze")
    assert best.values["a"] == pytest.approx(exact, abs=0.04)  # equal sizes, as FORM would have, are 0.5 away
    assert best.cost == pytest.approx(PRICES @ exact, rel=0.005)
    assert best.betas[0] >= 3 and compute_true_beta(best.values["a"]) == pytest.approx(3.005, abs=0.01)
    assert best.intervals[0][0] < best.betas[0] < best.intervals[0][1] < 3.03


def test_observations_move_the_design_and_need_sampling():
    variables = {"R": rel.Normal(mean=10, std=2), "S": rel.Normal(mean=5, std=1)}
    prior = rel.Problem(lambda a, R, S: a * R - S, variables, parameters={"a": 2.0})
    problem, bounds = prior.given(rel.Measured(lambda R: R, value=12, std=1)), {"a": (0.1, 5)}
    a = rel.optimize(lambda a: a, problem, bounds, beta=3, method="analyze", target_cov=0.03).values["a"]
    assert (11.6 * a - 5) / math.hypot(0.8**0.5 * a, 1) == pytest.approx(3.02, abs=0.03)
    with pytest.raises(ValueError, match="observations"):
        optimize_by_form(lambda a: a, problem, bounds, beta=3)


@pytest.mark.parametrize("method", ["form", pytest.param("analyze", marks=pytest.mark.slow)])
def test_an_infeasible_target_raises_with_the_best_beta(column, method):
    options = {"beta": 2.5, "method": method}
    with pytest.raises(rel.ConvergenceError, match=r"infeasible.*best beta reached was 2\.0") as caught:
        optimize_by_form(compute_area, column, BOUNDS | {"b": (5, 8)}, **options)
    assert caught.value.result.values == {"b": 8, "h": 25} and not caught.value.result.converged


@pytest.mark.slow
@pytest.mark.parametrize("method", ["form", "analyze"])
def test_a_beta_that_moves_in_steps_is_met_and_warned_of(method):
    problem = rel.Problem(lambda a, x: jnp.floor(a) - x, {"x": STANDARD}, parameters={"a": 7.5})
    best = rel.optimize(lambda a: a, problem, {"a": (0.1, 10)}, beta=3.5, method=method)
    assert 4 <= best.values["a"] < 4.03 and "a kink or a jump" in best.warnings[0]


def test_a_cost_with_a_minimum_of_its_own_needs_no_constraint(column):
    best = optimize_by_form(lambda b, h: (b - 12) ** 2 + (h - 24) ** 2, column, BOUNDS, beta=2.5)
    assert best.values == pytest.approx({"b": 12, "h": 24}, abs=1e-4) and not best.warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": {"B": (5, 15)}}, "Did you mean 'b'"),
        ({"bounds": {"Y": (5, 15)}}, "random variable"),
        ({"bounds": {"b": (15, 5)}}, "15 is above 5"),
        ({"bounds": {"b": (5, np.inf)}}, "must be finite"),
        ({"bounds": {"b": 5}}, "one pair"),
        ({"beta": [2, 3]}, "one for each of the 1 problems"),
        ({"beta": {"column": 3}}, "dictionary too"),
        ({"problems": []}, "empty"),
        ({"method": "sorm"}, "'form' or 'analyze'"),
        ({"target_cov": 0.1}, "only for method='analyze'"),
        ({"cost": lambda b, Y: b * Y}, "'Y' of the cost"),
        ({"cost": lambda b, h: np.array([b, h])}, "one number"),
        ({"cost": lambda b: b * math.nan}, "The cost is nan at b = 5"),
    ],
)
def test_bad_input_is_named(column, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        optimize_by_form(**{"cost": compute_area, "problems": column, "bounds": BOUNDS, "beta": 2.5} | change)


def test_a_pair_for_each_of_two_elements_is_not_taken_for_lows_and_highs():
    problem = rel.Problem(lambda a, x: a.sum() - x, {"x": STANDARD}, parameters={"a": np.ones(2)})
    with pytest.raises(ValueError, match="a pair for each element"):
        optimize_by_form(lambda a: a.sum(), problem, {"a": [(1, 5), (2, 8)]}, beta=3)


def test_the_figure_and_the_report(column, tmp_path):
    best = optimize_by_form(compute_area, {"<b>column": column}, BOUNDS, beta=2.5)
    assert [label.get_text() for label in best.plot().get_yticklabels()] == ["b = 8.668", "h = 25"]
    best.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;column" in page and "<b>" not in page and "return b * h" in page and "<img" in page
    assert json.loads(json.dumps(best.to_dict()))["values"]["h"] == 25


def test_a_moment_among_the_bounds_is_told_how_to_become_a_parameter():
    problem = rel.Problem(lambda R, a: R - a, {"R": rel.Normal(mean=5, std=1)}, parameters={"a": 1.0})
    with pytest.raises(ValueError, match="Conditional"):
        optimize_by_form(lambda a: a, problem, {"R.mean": (1, 9)}, beta=3)
