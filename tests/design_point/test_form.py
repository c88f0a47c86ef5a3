import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxrel as rel
from jaxrel.design_point.form import corner
from jaxrel.design_point.local_search import run_descent


def build_problem(g, dimension, **parameters):
    return rel.Problem(g, {"u": rel.Normal(mean=np.zeros(dimension), std=1)}, parameters=parameters)


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("parabola", [(-2.7408, 0.9648), (2.9158, 1.0355)]),
        ("exponential-1", [(-2.5397, 0.9454)]),
        ("exponential-2", [(-1.6798, 2.8981)]),
        ("cantilever", [(0.5928, -2.2543)]),
        ("axial-bar", [(-1.4797, 0.8789, -1.4797)]),
        ("cone", [(-1.7693, -4.0428, 0.3944, -0.5624, 1.5757, 0.7600)]),
        ("cubic", [(-1.6629, -1.5864)]),
    ],
)
def test_the_papers_design_points(name, points):
    result = rel.form(rel.examples.load(name))
    assert result.beta == pytest.approx(rel.examples.info(name).beta, abs=1e-5)
    np.testing.assert_allclose([point.u for point in result.design_points], points, atol=1e-4)


def test_what_a_result_holds():
    variables = {"R": rel.Normal(mean=20, std=3), "S": rel.Normal(mean=10, std=4)}
    result = rel.form(rel.Problem(lambda R, S: R - S, variables))
    assert (result.beta, result.pf) == pytest.approx((2, special.ndtr(-2)))
    assert result.x == pytest.approx({"R": 16.4, "S": 16.4})
    assert result.alpha == pytest.approx({"R": -0.6, "S": 0.8})
    assert result.importance == pytest.approx({"R": 0.36, "S": 0.64})
    assert result.converged and not result.warnings


def test_importance_does_not_depend_on_the_order_of_correlated_variables():
    variables = {"R": rel.Normal(mean=20, std=3), "S": rel.Normal(mean=10, std=4)}
    for order in (variables, dict(reversed(variables.items()))):
        result = rel.form(rel.Problem(lambda R, S: R - S, order, correlation={("R", "S"): 0.5}))
        assert result.importance == pytest.approx({"R": 0.36, "S": 0.64})


@pytest.mark.parametrize(
    ("dimension", "planes"), [(2, 2), (3, 3), (10, 4), pytest.param(40, 6, marks=pytest.mark.slow)]
)
def test_corners_of_parallel_planes_at_any_scale(dimension, planes):
    zeros = {"normals": np.zeros((planes, dimension)), "offsets": np.zeros(planes)}
    problem = build_problem(lambda u, normals, offsets: jnp.max(offsets - normals @ u), dimension, **zeros)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        normals = rng.standard_normal((planes, dimension)) + 2 / dimension**0.5
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        offsets, scales = rng.uniform(1.5, 2.5, planes), 10 ** rng.uniform(-3, 3, planes) ** (seed % 2)
        constraint = optimize.LinearConstraint(normals, offsets)
        exact = optimize.minimize(lambda u: u @ u, normals.sum(0), constraints=constraint, tol=1e-12).fun ** 0.5
        scaled = problem.replace(parameters={"normals": normals * scales[:, None], "offsets": offsets * scales})
        assert rel.form(scaled).beta == pytest.approx(exact, rel=1e-5), seed


@pytest.mark.parametrize(("dimension", "planes"), [(2, 4), (6, 8), (50, 10)])
def test_the_nearest_of_series_planes_at_any_scale(dimension, planes):
    zeros = {"normals": np.zeros((planes, dimension)), "offsets": np.zeros(planes)}
    problem = build_problem(lambda u, normals, offsets: jnp.min(offsets - normals @ u), dimension, **zeros)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        normals = rng.standard_normal((planes, dimension))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        offsets, scales = rng.uniform(3, 5, planes), 10 ** rng.uniform(-3, 3, planes)
        scaled = problem.replace(parameters={"normals": normals * scales[:, None], "offsets": offsets * scales})
        assert rel.form(scaled).beta == pytest.approx(offsets.min(), rel=1e-7), seed


@pytest.mark.parametrize(
    ("g", "dimension", "beta"),
    [
        (lambda u: 3 - u[0] + 2 * abs(u[1]), 2, 3),
        (lambda u: 3 - u[0] + jnp.abs(u[1:]).sum(), 5, 3),
        (lambda u: 3 - u[0] + jnp.linalg.norm(u[1:]), 3, 3),
        (lambda u: 3 - u[0] - abs(u[1]), 2, 3 / 2**0.5),
        (lambda u: jnp.maximum(2 - u[0] - 0.1 * u[1] ** 2, 3 - u[1]), 2, np.hypot(1.1, 3)),
        (lambda u: jnp.minimum(u[0] - 2, u[1] - 1), 2, -(5**0.5)),
        (lambda u: jnp.minimum(1e6 * (3 - u[0] + 0.3 * (u[1:] @ u[1:])), 3.3 + u[1]), 6, 3),
        (lambda u: jnp.maximum(3 - u[0] - u[1], 0), 2, 3 / 2**0.5),
        (lambda u: jnp.minimum(3 - u[0] - u[1], 1), 2, 3 / 2**0.5),
        (lambda u: 3 - u[0] + jnp.sum(np.geomspace(0.01, 30, 9) * u[1:] ** 2), 10, 3),
        (lambda u: 3 - u[0] - 0.166 * u[1] ** 2, 2, 3),
        (lambda u: 16 - u @ u, 4, 4),
        (lambda u: jnp.sum((u - 2) ** 2) - 0.01, 4, 3.9),
        (lambda u: 8 - u[0] ** 3, 1, 2),
        (lambda u: jnp.exp(30 - 10 * u[0]) - 1 + 0 * u[1], 2, 3),
        (lambda u: jnp.arctan(50 * (3 - u[0] - u[1])), 2, 3 / 2**0.5),
        (lambda u: jnp.log(3 - u[0]) + 3 + 0 * u[1], 2, 3 - np.exp(-3)),
        (lambda u: (3 - u[0] - u[1] + 0.1 * (u[0] - u[1]) ** 2).astype(jnp.float32), 2, 3 / 2**0.5),
        (lambda u: 3 - u[0] - 0.01 * jnp.sqrt(jnp.maximum(u[1] - 1, 0)), 2, 3),
        (lambda u: 2 - jax.lax.while_loop(lambda a: a > 50, lambda a: a / 2, u[0]), 1, 2),
        (lambda u: 1e-200 * (3 - u[0]), 2, 3),
        (lambda u: 1e200 * (3 - u[0]), 2, 3),
        (lambda u: 1e-5 - u[0], 2, 1e-5),
        (lambda u: 4 * 1000**0.5 - u.sum(), 1000, 4),
    ],
    ids=[
        "ridge", "pyramid", "cone", "valley", "concave corner", "corner of a failing origin",
        "hidden by units", "clipped at zero",
        "flat at the origin", "ill-conditioned", "nearly a sphere", "sphere", "small ball", "one variable",
        "steep", "saturating", "NaN just beyond", "rounded", "NaN gradient", "while loop",
        "tiny", "huge", "nearly at the origin", "1000 variables",
    ],
)  # fmt: skip
def test_awkward_surfaces(g, dimension, beta):
    problem = build_problem(g, dimension)
    for seed in range(4):
        assert rel.form(problem, seed=seed).beta == pytest.approx(beta, rel=2e-5)


def test_a_saddle_is_not_a_design_point():
    betas = [point.beta for point in rel.form(build_problem(lambda u: 3 - u[0] - u[1] ** 2, 2)).design_points]
    assert betas == pytest.approx([2.75**0.5] * 2)
    assert rel.form(build_problem(lambda u: 3 - u[0] - u[1] ** 2, 2), starts=1).beta == pytest.approx(2.75**0.5)


def test_the_origin_on_the_surface():
    result = rel.form(build_problem(lambda u: 3 * u[0] - 4 * u[1], 2))
    assert (result.beta, result.pf) == (0, 0.5)
    np.testing.assert_allclose(result.alpha["u"], [-0.6, 0.8])


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda u: 1 + u @ u, "impossible"),
        (lambda u: jnp.exp(u[0]), "impossible"),
        (lambda u: (u[0] - 3.1) ** 2, "impossible"),
        (lambda u: -1 - u @ u, "certain"),
        (lambda u: jnp.sqrt(u[0] - 1), "NaN"),
        (lambda u: jax.lax.fori_loop(0, 2, lambda _, g: jnp.where(u[0] > 2, -1.0, g), 2.2 - u[1]), "may jump"),
    ],
)
def test_no_answer_is_better_than_a_wrong_one(g, message):
    problem = build_problem(g, 2)
    with pytest.raises(rel.ConvergenceError, match=message) as raised:
        rel.form(problem)
    flagged = rel.form(problem, strict=False)
    assert not raised.value.result.converged and not flagged.converged
    assert flagged.warnings[-1] == str(raised.value) and "NO" in repr(flagged)


def test_running_out_of_steps_is_not_convergence():
    with pytest.raises(rel.ConvergenceError, match="max_iterations") as raised:
        rel.form(rel.examples.load("cubic"), starts=1, max_iterations=2)
    assert np.isfinite(raised.value.result.u).all()


def test_warnings_about_several_points_and_corners():
    assert "2 design points" in rel.form(rel.examples.load("parabola")).warnings[0]
    assert "corner" in rel.form(rel.examples.load("rp25")).warnings[0]


def test_cornell():
    variables = {"R": rel.LogNormal(mean=20, std=3), "S": rel.Gumbel(mean=10, std=4)}
    problem = rel.Problem(lambda R, S: R - S, variables)
    assert rel.cornell(problem).beta == pytest.approx(2)
    assert rel.cornell(problem.replace(lambda R, S: R / S - 1)).beta == pytest.approx(1 / np.hypot(0.3, 0.8))
    assert rel.cornell(problem.replace(correlation={("R", "S"): 0.5})).beta == pytest.approx(10 / 13**0.5)
    with pytest.raises(rel.ConvergenceError, match="no slope"):
        rel.cornell(rel.examples.load("rp75"))
    with pytest.raises(ValueError, match="'S' has none"):
        rel.cornell(problem.replace(variables={"S": rel.Frechet(shape=1.5, scale=1)}))


def test_searches_end_early_at_a_design_point_that_another_has_found():
    evaluator = build_problem(lambda u: 3 - u[0] + 0.1 * u[1] ** 2 + 0.02 * u[1] ** 3, 2).model.build_evaluator()
    starts = np.array([[3.0, 0.0], [2.0, 1.5]])
    run_descent(evaluator, starts[1:], 1.0)
    calls_alone = evaluator.calls
    u, _, _, is_design_point = run_descent(evaluator, starts, 1.0)
    assert is_design_point.all() and u == pytest.approx(starts[[0, 0]], abs=1e-9)
    assert evaluator.calls - calls_alone < calls_alone


def test_a_thin_failure_band_is_flagged():
    problem = rel.Problem(lambda x: abs(x - 2.5) - 0.002, {"x": rel.Normal(mean=0, std=1)})
    assert any("thin" in warning for warning in rel.form(problem).warnings)


def test_a_corner_search_stops_early_at_a_known_point_and_at_no_other():
    problem = rel.Problem(lambda x, y: jnp.maximum(3 - x, 2 - y), dict.fromkeys("xy", rel.Normal(mean=0, std=1)))

    def search_corner(known):
        evaluator, rng = problem.model.build_evaluator(), np.random.default_rng(0)
        return corner.search_corner(evaluator, np.array([3.5, 2.7]), 1.0, 100, rng, known), evaluator.calls

    (u, is_corner), calls = search_corner([np.array([3.05, 2.0])])
    assert u == pytest.approx([3, 2]) and is_corner
    again, fewer_calls = search_corner([u])
    assert again is None and fewer_calls < calls


@pytest.mark.parametrize(("max_calls", "search_count"), [(1e6, 2), (np.inf, 4)])
def test_a_budgeted_run_abandons_corner_searches_that_time_out(max_calls, search_count):
    evaluator = build_problem(lambda u: 9 - abs(u).max(), 2).model.build_evaluator()
    stalled = np.concatenate([np.eye(2), -np.eye(2)])
    corner.add_corners(evaluator, stalled[:0], stalled, 1.0, 2, max_calls, np.random.default_rng(0))
    assert evaluator.calls == search_count * 2 * corner.SETTINGS.sample_count
