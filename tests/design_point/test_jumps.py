import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize, special

import jaxrel as rel
from jaxrel.design_point.form import jumps
from jaxrel.design_point.form.method import run_budgeted_form


def build_problem(g, dimension, **parameters):
    return rel.Problem(g, {"u": rel.Normal(mean=np.zeros(dimension), std=1)}, parameters=parameters)


def evaluate_nested(u):
    return jax.lax.cond(u[0] > 1, lambda: jnp.where(u[1] > 2, -1.0, 1.0), lambda: 6 - u[2])


CASES = {
    "flat": (lambda u: jnp.where(u[0] > 2, -1.0, 1.0), 2, 2),
    "failing origin": (lambda u: jnp.where(u[0] + u[1] > 2, 1.0, -1.0), 2, -(2**0.5)),
    "zero fails": (lambda u: 1.0 * (u[0] <= 2), 2, 2),
    "rare, with a second variable": (lambda u: jnp.where(u[7] > 3, 1.0, 5.0) - u[3], 200, 10**0.5),
    "rare and oblique": (lambda u: jnp.where(u.sum() > 30, -1.0, 4 - u[0]), 100, 3),
    "written twice": (lambda u: 5 - 2.0 * (u[0] > 2) - 2.0 * (2 * u[0] > 4) - u[1], 2, 5**0.5),
    "a condition that does not matter": (lambda u: jnp.where(u[0] + u[1] > 3, -1.0 - (u[0] > 1), 1.0), 2, 4.5**0.5),
    "three of eight": (lambda u: 2.5 - (u > 1.5).sum(), 8, 1.5 * 3**0.5),
    "thin band": (lambda u: jnp.where((u[0] > 2.1) & (u[0] < 2.101), -1.0, 4 - u[1]), 2, 2.1),
    "curved away": (lambda u: jnp.where(u[0] > 3 + (u[1] ** 2 + u[2] ** 2), -1.0, 1.0), 3, 3),
    "product": (lambda u: jnp.where(u[0] * u[1] > 4, -1.0, 1.0), 2, 8**0.5),
    "NaN not taken": (lambda u: jnp.where(u[0] > 2, jnp.sqrt(u[0] - 1) - 9, 5 - u[1]), 2, 2),
    "a corner on a jump": (lambda u: jnp.where(u[0] > 2, jnp.maximum(1 - u[1], 2 - u[2]), 9.0), 3, 3),
    "tip of a wedge": (lambda u: jnp.where(u[1] < 0.5 * u[0] - 1, 3 - u[0] - u[1], 9.0), 2, 65**0.5 / 3),
    "cond": (evaluate_nested, 3, 5**0.5),
    "jit": (jax.jit(lambda u: jnp.where(u[0] < -2.5, -1.0, 4 - u[1])), 2, 2.5),
    "floor": (lambda u: 2.5 - jnp.floor(u[0]), 2, 3),
    "floor division": (lambda u: 0.5 - u[0] // 3, 2, 3),
    "remainder": (lambda u: 0.5 - (u[0] - u[0] % 3), 2, 3),
    "remainder in plain Python": (lambda u: 0.5 - (u[0] - math.fmod(u[0], 3)), 2, 3),
    "searchsorted": (lambda u: jnp.array([2.0, 1, -1])[jnp.searchsorted(np.array([1.0, 3]), u[0])], 2, 3),
    "searchsorted in NumPy": (lambda u: [2.0, 1, -1][np.searchsorted([1.0, 3], u[0], side="right")], 2, 3),
    "digitize": (lambda u: 1.5 - jnp.digitize(u[0], np.array([1.0, 3])), 2, 3),
    "ceil": (lambda u: 2.5 - jnp.ceil(u[0]), 2, 2),
    "round": (lambda u: 2.5 + jnp.round(u[0]), 2, 2.5),
    "integer": (lambda u: 2.5 + u[0].astype(int), 2, 3),
    "sign": (lambda u: 0.5 - jnp.sign(u[0] - 2), 2, 2),
    "heaviside": (lambda u: 0.5 - jnp.heaviside(u[0] - 2, 0.5), 2, 2),
}


@pytest.mark.parametrize(("g", "dimension", "beta"), CASES.values(), ids=CASES)
def test_closed_forms(g, dimension, beta):
    result = rel.form(build_problem(g, dimension))
    assert result.beta == pytest.approx(beta, abs=1e-6)
    assert jumps.ON_A_JUMP in result.warnings and jumps.UNFINISHED not in result.warnings
    with jax.enable_x64(True):
        assert (g(jnp.array(result.u)) <= 0) == (beta > 0)


def test_jump_points_and_smooth_points_mix():
    variables = {"x": rel.LogNormal(mean=1, cov=0.5), "y": rel.Gumbel(mean=1, std=0.3)}
    problem = rel.Problem(lambda x, y: jnp.where(x > 3, -x, 2.6 - y), variables)
    result, sigma = rel.form(problem), np.log(1.25) ** 0.5
    assert result.beta == pytest.approx(np.log(3) / sigma + sigma / 2, abs=1e-6)
    assert (result.x["x"], result.alpha["x"], result.importance["x"]) == pytest.approx((3, 1, 1), abs=1e-6)
    assert [point.x["y"] for point in result.design_points[1:]] == pytest.approx([2.6])


def test_a_condition_in_the_map_from_u():
    load = rel.Conditional(lambda x: rel.Normal(mean=jnp.where(x > 3, 4.0, 0.0), std=1))
    problem = rel.Problem(lambda y: 5 - y, {"x": rel.Normal(mean=0, std=1), "y": load})
    assert rel.form(problem).beta == pytest.approx(10**0.5, abs=1e-6)


def evaluate_piecewise(u, normals, limits, planes, heights):
    index = ((normals @ u > limits) * 2 ** jnp.arange(len(limits))).sum()
    return heights[index] - planes[index] @ u


def enumerate_branches(normals, limits, planes, heights):
    side, best = np.sign(heights[((limits < 0) * 2 ** np.arange(len(limits))).sum()]), np.inf
    for index, bits in enumerate(itertools.product((-1, 1), repeat=len(limits))):
        signs = np.array(bits[::-1])
        A = np.vstack([signs[:, None] * normals, side * planes[index]])
        b = np.append(signs * limits, side * heights[index])
        start = optimize.linprog(np.zeros(A.shape[1]), -A, -b, bounds=(-30, 30))
        if start.success:
            inside = optimize.LinearConstraint(A, b)
            end = optimize.minimize(lambda u: (u @ u, 2 * u), start.x, jac=True, constraints=inside, tol=1e-11)
            best = min(best, np.linalg.norm(end.x))
    return side * best


@pytest.mark.parametrize("seed", range(20))
def test_random_piecewise_planes_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    numbers = {
        "normals": rng.standard_normal((4, 5)) / 5**0.5,
        "limits": rng.uniform(-1, 3, 4),
        "planes": rng.standard_normal((16, 5)) / 5**0.5 * (rng.random((16, 1)) < 0.7),
        "heights": rng.uniform(-1, 7, 16) * (-1) ** seed,
    }
    result = rel.form(build_problem(evaluate_piecewise, 5, **numbers))
    assert result.beta == pytest.approx(enumerate_branches(**numbers), abs=1e-5)


def test_continuous_problems_are_not_searched():
    distributions = [
        rel.Gumbel(mean=1, std=0.2), rel.Weibull(mean=1, std=0.2), rel.Gamma(mean=1, std=0.2),
        rel.Uniform(low=0, high=1), rel.LogNormal(mean=1, std=0.2), rel.Truncated(rel.Normal(mean=1, std=1), low=0),
    ]  # fmt: skip
    variables = dict(zip("abcdef", distributions, strict=True))
    variables["h"] = rel.Conditional(lambda a: rel.LogNormal(mean=a, std=1))
    kinks = rel.Problem(lambda a, b, c: jnp.clip(a, 0, 2) + jnp.minimum(abs(b), jnp.hypot(a, c)), variables)
    system = rel.Problem(rel.series(one=lambda a: 2 - a, two=lambda b: 2 - b), variables)
    assert not any(jumps.may_jump(each.model.build_evaluator()) for each in (kinks, system))


def test_the_edge_of_a_functions_domain_is_no_jump():
    def may_jump(g):
        return jumps.may_jump(build_problem(g, 2).model.build_evaluator())

    assert not may_jump(lambda u: math.log(9 + u[0]) - math.sqrt(9 + u[1]) / (9 + u[0]) ** 1.5)
    for select in (lax.select, jnp.where):
        functions = [lambda u, c=c, select=select: select(u[0] > 3, c, 2 - u[1]) for c in (math.nan, -1.0)]
        assert list(map(may_jump, functions)) == [False, True]


def test_only_the_conditions_of_stepped_distributions_are_read():
    normal, discrete = rel.Normal(mean=1, std=0.2), rel.Discrete([0, 1], [0.5, 0.5])
    inputs = [rel.Maximum(normal, 3), rel.Maximum(discrete, 3), rel.Mixture([normal, discrete], [0.5, 0.5])]
    problems = [rel.Problem(lambda x: 3 - x, {"x": each}) for each in inputs]
    assert [jumps.may_jump(each.model.build_evaluator()) for each in problems] == [False, True, True]


def test_a_continuous_join_is_neither_a_jump_nor_a_design_point():
    result = rel.form(build_problem(lambda u: 3 - u[0] - jnp.where(u[1] > 0.5, 2 * u[1] - 0.5, u[1]), 2))
    assert [point.beta for point in result.design_points] == pytest.approx([3.5 / 5**0.5]) and not result.warnings


def test_a_condition_on_a_parameter_changes_nothing():
    result = rel.form(build_problem(lambda u, a: jnp.where(a > 1, 3.0, 2.0) - u[0], 2, a=2.0))
    assert result.beta == pytest.approx(3) and not result.warnings


def evaluate_curved(u, normals, bends, limits, planes, heights):
    """The second condition depends on the outcome of the first."""
    x = jnp.expm1(0.3 * u) / 0.3
    first = normals[0] @ x + bends[0] @ u**2 > limits[0]
    index = first + 2 * (jnp.where(first, normals[1] @ x, normals[2] @ u) + bends[1] @ u**2 > limits[1])
    return heights[index] - planes[index] @ x + bends[2] @ u**2


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(each, marks=pytest.mark.slow) for each in range(3, 10))])
def test_random_curved_branches_against_a_grid(seed):
    rng = np.random.default_rng(seed)
    numbers = {
        "normals": rng.normal(0, 0.7, (3, 2)),
        "bends": rng.normal(0, 0.15, (3, 2)),
        "limits": rng.uniform(-0.5, 3, 2),
        "planes": rng.normal(0, 0.7, (4, 2)),
        "heights": rng.uniform(0.5, 4, 4),
    }
    grid = np.mgrid[-8:8:0.025, -8:8:0.025].reshape(2, -1).T
    fails = np.asarray(jax.jit(jax.vmap(evaluate_curved, (0, *[None] * 5)))(grid, *numbers.values())) <= 0
    problem = build_problem(evaluate_curved, 2, **numbers)
    result = rel.form(problem)
    # The point fails, and no node that fails is nearer. A sliver can lie between the nodes.
    assert problem.g(result.u) < 1e-9 and result.beta <= np.linalg.norm(grid[fails], axis=1).min(initial=np.inf)
    assert jumps.UNFINISHED not in result.warnings


def test_a_jump_in_a_system():
    system = rel.series(plane=lambda u: 4 - u[0], step=lambda u: jnp.where(u[1] > 3, 1.0, 9.0) - u[2])
    assert rel.form(build_problem(system, 20)).beta == pytest.approx(10**0.5, abs=1e-6)


@pytest.mark.slow
def test_a_thousand_conditions_take_bounded_work_and_warn():
    limits = np.linspace(1, 4, 1000)
    result = rel.form(build_problem(lambda u: 499.5 - (u[0] > limits).sum() + 0.0 * u[1], 2))
    assert result.beta == pytest.approx(limits[499], abs=1e-6) and result.calls < 20_000
    assert jumps.UNFINISHED in result.warnings


@pytest.mark.parametrize("max_calls", [4, 30, 100, 300, 1000, 3000])
def test_budgets_hold(max_calls):
    assert run_budgeted_form(build_problem(CASES["three of eight"][0], 8), max_calls, 0).calls <= max_calls


def test_other_methods_are_right_or_say_that_they_cannot():
    # The failing branch's gradient points along u, as it does at a smooth design point.
    problem = build_problem(lambda u, a: jnp.where(u[0] > a, -u[0], 5 - u[1]), 2, a=2.0)
    with pytest.raises(rel.ConvergenceError, match="jumps"):
        rel.sorm(problem)
    assert any("jumps" in each for each in rel.sensitivity(problem).warnings)
    assert rel.sweep(problem, "a", [2.0, 3.0, 6.0], method="form").beta == pytest.approx([2, 3, 5], abs=1e-6)
    assert rel.solve_for(problem, "a", beta=3, method="form").value == pytest.approx(3, abs=1e-4)
    assert rel.importance_sampling(problem).pf == pytest.approx(special.ndtr(-2), rel=0.15)
    assert jax.jit(lambda problem: rel.form(problem).beta)(problem) == pytest.approx(rel.form(problem).beta)
