import jax
import numpy as np
import pytest
from scipy import optimize

import jaxrel as rel

NAMES = ["plane", "convex", "concave", "ridge", "modes", "corner", "plateau", "noise"]


def build_documented_constraints(name, parameters):
    """Return the failure region of the docstring as a union of intersections of smooth constraints c(u) <= 0."""
    normal, tangents = parameters["design_point"] / 3, parameters["tangents"]
    curvatures = np.geomspace(10, 0.01, len(tangents))
    terms = {
        "convex": lambda w: 0.1 * w @ w,
        "concave": lambda w: -0.15 * w @ w,
        "ridge": lambda w: curvatures @ w**2 / 2,
        "corner": lambda w: np.append(w[:3], -w[:3]),
        "noise": lambda w: 0.1 * np.mean(np.sin(50 * w) ** 2),
    }
    modes = [lambda u: 3 - normal @ u + terms.get(name, lambda w: 0)(tangents @ u)]
    planes = zip((3.1, 3.2, 3.3, 3.4), parameters["mode_normals"], strict=True) if name == "modes" else ()
    return modes + [lambda u, beta=beta, normal=normal: beta - normal @ u for beta, normal in planes]


@pytest.mark.parametrize("dimension", [2, 20, pytest.param(100, marks=pytest.mark.slow)])
def test_a_constrained_minimisation_finds_the_stated_design_points(dimension):
    suite, rng = rel.examples.build_suite(dimension, seed=1), np.random.default_rng(0)
    assert list(suite) == NAMES
    for name, problem in suite.items():
        expected, modes = problem.parameters["design_point"], build_documented_constraints(name, problem.parameters)
        points = 2 * rng.standard_normal((20, dimension))
        g = np.array([min(np.max(mode(u)) for mode in modes) for u in points])
        np.testing.assert_allclose(problem.g(points), g.clip(-0.5, 0.5) if name == "plateau" else g, atol=1e-9)
        ends = []
        for mode in modes:
            for start in points[:3]:
                constraint = {"type": "ineq", "fun": lambda u, mode=mode: -mode(u)}
                options = {"jac": "3-point", "constraints": constraint, "tol": 1e-12, "options": {"maxiter": 300}}
                end = optimize.minimize(lambda u: u @ u, start, method="SLSQP", **options).x
                ends += [end] if np.max(mode(end)) < 1e-7 else []
        nearest = min(ends, key=np.linalg.norm)
        assert np.linalg.norm(nearest) > 3 - 1e-6, name
        if name != "noise":  # there SLSQP ends at local design points, and only the bound above applies
            np.testing.assert_allclose(nearest, expected, atol=1e-3, err_msg=name)
        assert problem.g(expected) == pytest.approx(0, abs=1e-12) and np.linalg.norm(expected) == pytest.approx(3)


def test_the_seed_decides_the_rotations_and_each_problem_has_its_own():
    first, again, other = (
        np.array([each.parameters["design_point"] for each in rel.examples.build_suite(3, seed).values()])
        for seed in (0, 0, 1)
    )
    assert (first == again).all() and len(np.unique([*first, *other], axis=0)) == 16
    with pytest.raises(ValueError, match="dimension"):
        rel.examples.build_suite(1)


@pytest.mark.slow
def test_the_reference_is_exact_until_the_variables_are_replaced():
    plane = rel.examples.build_suite(2)["plane"]
    wider = plane.replace(variables={"u": rel.Normal(mean=np.zeros(2), std=2)})
    table = rel.compare({"plane": plane, "wider": wider}, rel.RandomSearch(), runs=2, calls=1000)
    assert list(table["reference"]) == pytest.approx([3, 1.5])


def test_random_search_is_uniform_in_the_box():
    optimizer = rel.RandomSearch(population=20_000)
    state = optimizer.init(jax.random.key(0), np.array([0.0, -6]), np.array([1.0, 2]))
    points, _ = optimizer.ask(jax.random.key(1), state)
    quantiles = np.quantile(points, [0, 0.25, 0.5, 1], axis=0)
    np.testing.assert_allclose(quantiles, [[0, -6], [0.25, -4], [0.5, -2], [1, 2]], rtol=0.04, atol=0.01)


@pytest.mark.slow
def test_in_20_dimensions_random_search_solves_nothing_and_the_optimisers_differ():
    optimizers = [rel.RandomSearch(), rel.PSO(), rel.ABC(), rel.EVPS()]
    table = rel.compare(rel.examples.build_suite(20), optimizers, runs=5, calls=20_000)
    is_random = table["optimizer"] == "RandomSearch"
    assert table["success_rate"][is_random].max() == 0 < table["success_rate"].max()
    assert table[~is_random].run_friedman_test().p_value < 0.05
