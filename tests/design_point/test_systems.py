import inspect
import itertools
import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import bdtrc, ndtr

import jaxrel as rel
from jaxrel.design_point.systems.fault_tree import build_gate
from jaxrel.design_point.systems.first_order import analyse_system
from jaxrel.design_point.systems.half_spaces import compute_ditlevsen_bounds, compute_probability
from jaxrel.model.systems import k_of_n, parallel, series

STANDARD = rel.Normal(mean=0, std=1)
BEAM = {"fy": rel.LogNormal(mean=40, std=5), "W": rel.Normal(mean=50, std=2.5), "M": rel.Gumbel(mean=1000, std=200)}


def bending(fy, W, M):
    return fy * W - M


def joint(fy, M, /, lever=45):
    return lever * fy - M


def bearing(**values):
    return 1700 - values["M"]


def build_beam(system):
    return rel.Problem(system, BEAM, normal_correlation={("fy", "W"): 0.4})


def build_components(count):
    return [lambda x, i=i: x[i] for i in range(count)]


@pytest.mark.parametrize(("k", "n"), [(1, 5), (2, 5), (3, 5), (4, 5), (5, 5), (12, 24)])
def test_k_of_n_is_the_kth_least_margin(k, n):
    for x in np.random.default_rng(0).standard_normal((3, n)).astype("float32"):
        assert k_of_n(k, *build_components(n))(x=x) == np.sort(x)[k - 1]


@pytest.mark.parametrize("k", [1, 2, 3])
def test_a_system_is_undefined_exactly_where_an_undefined_component_could_decide(k):
    system = k_of_n(k, *build_components(3))
    for x in map(np.array, itertools.product([-1.0, 0.0, 2.0, np.nan], repeat=3)):
        g = float(system(x=x))
        assert (g <= 0) == ((x <= 0).sum() >= k) and (g > 0) == ((~(x > 0)).sum() < k)


def test_arguments_are_the_union_and_each_component_keeps_its_own_default():
    system = parallel(lambda a, c=1.0: a - c, lambda b, c=5.0, d=0.0: b - c - d, series(lambda d: d))
    arguments = inspect.signature(system).parameters
    assert {name: each.default is each.empty for name, each in arguments.items()} == dict(a=1, c=0, b=1, d=1)
    assert system(a=0, b=10, d=0) == 5 and system(a=0, b=10, d=0, c=2) == 8
    with pytest.raises(ValueError, match="argument 'b'"):
        rel.Problem(system, {"a": STANDARD, "d": STANDARD})


def test_components_are_named_once_each_and_survive_pickling():
    system = series(parallel(bending, joint), support=parallel(joint, pad=bearing))
    copy = pickle.loads(pickle.dumps(build_beam(system))).limit_state
    assert repr(copy) == "series(parallel(bending, joint), parallel(joint, support.pad))"
    assert copy(fy=40.0, W=50.0, M=1000.0) == 800
    assert len(series(bending, *build_components(2), bending=joint, g2=bearing).components) == 5


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: series(), ValueError, "at least one"),
        (lambda: series([bending, joint]), TypeError, "Unpack"),
        (lambda: build_beam(k_of_n(3, bending, joint)), ValueError, "from 1 to 2"),
        (lambda: k_of_n(bending, joint), TypeError, "whole number"),
        (lambda: build_beam(series(bending, crack=lambda M: M > 3)), TypeError, "'crack'.*boolean"),
        (lambda: build_beam(series(bending, crack=lambda M: M * jnp.ones(0))), ValueError, "'crack'.*empty"),
        (lambda: build_beam(series(bending, crack=lambda M: (M, 1.0))), TypeError, "'crack'.*tuple"),
        (lambda: build_beam(series(lambda M: M * jnp.ones(100_001))), ValueError, "up to 100,000"),
    ],
)
def test_bad_systems_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_changed_closure_is_noticed_and_its_new_value_is_not_analysed():
    limit = 3.0
    problem = rel.Problem(series(parallel(lambda x: limit - x), lambda x, limit=4: limit + x), {"x": STANDARD})
    assert not problem.model.list_warnings()
    limit = 2.0
    assert "has changed since" in problem.model.list_warnings()[0]
    result = analyse_system(problem, 10**5, 0)
    assert not result.converged and np.isnan(result.pf) and "Build it again" in result.warnings[0]


def test_a_copy_with_other_numbers_gets_its_own_betas_without_tracing_again():
    traces = []

    def total(x, y, limit):
        traces.append(None)
        return limit - x - y

    system, variables = series(total=total, single=lambda x, limit: limit + x), {"x": STANDARD, "y": STANDARD}
    problem = rel.Problem(system, variables, parameters={"limit": 3.0}, rank_correlation={("x", "y"): 0.8})
    analyse_system(problem, 10**5, 0)
    traced, wider = len(traces), {"x": rel.Normal(mean=0, std=2)}
    for correlation, variance in ((None, 5), ({("x", "y"): 0.5}, 7)):
        copy = problem.replace(variables=wider, parameters={"limit": 5.0}, rank_correlation=None)
        copy = copy.replace(correlation=correlation)
        betas = [each.beta for each in analyse_system(copy, 10**5, 0).components.values()]
        assert betas == pytest.approx([5 / np.sqrt(variance), 2.5], rel=1e-6)
    assert len(traces) == traced


def test_a_copy_with_other_labels_keeps_its_own_order():
    problem = rel.Problem(series(lambda x: 6 - x[0], lambda x: 6 - x[1]), {"x": rel.Normal(mean=np.zeros(2), std=1)})
    copies = [
        problem.replace(variables={"x": rel.Normal(mean=pd.Series([1.0, 2.0], index=list(labels)), std=1)})
        for labels in ("ab", "ba")
    ]
    for copy in copies:
        betas = [each.beta for each in analyse_system(copy, 10**5, 0).components.values()]
        assert betas == pytest.approx([5, 4], rel=1e-6)


# From running SystemFORM of OpenTURNS 1.27 with AbdoRackwitz at tolerances of 1e-9.
@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (series(bending, joint, bearing), 1.0551396e-2),
        (parallel(bending, joint, bearing), 2.0424587e-3),
        (series(parallel(bending, joint), parallel(joint, bearing)), 5.3266272e-3),
    ],
    ids=repr,
)
def test_first_order_systems_agree_with_openturns(system, expected):
    result = analyse_system(build_beam(system), 10**5, 0)
    assert result.pf == pytest.approx(expected, rel=1e-3) and result.converged and not result.warnings
    assert [each.beta for each in result.components.values()] == pytest.approx([2.6651859, 2.4186210, 2.4956194])
    assert (result.bounds is not None) == (system.parts == (bending, joint, bearing) and system.k == 1)
    assert "bearing" in repr(result) and json.dumps(result.to_dict())


@pytest.mark.parametrize("budget", [10, 60, 200, 3000])
def test_the_budget_is_kept(budget):
    result = analyse_system(build_beam(series(bending, joint, bearing)), budget, 0)
    assert result.calls <= budget and result.converged == np.isfinite(result.pf)
    assert result.converged == (budget > 10) or budget == 60
    assert analyse_system(build_beam(bending), budget, 0) is None


def test_components_with_two_sides_a_failing_origin_or_no_failure(compilations):
    system = series(sway=lambda x, a, b: a - b * abs(x), lift=lambda y, c: c - y)
    problem = rel.Problem(system, {"x": STANDARD, "y": STANDARD}, parameters={"a": 2, "b": 1, "c": 3})
    both_sides = analyse_system(problem, 10**5, 0)
    assert both_sides.pf == pytest.approx(1 - (1 - 2 * ndtr(-2)) * ndtr(3), rel=5e-4) and not both_sides.warnings
    assert both_sides.correlation == pytest.approx(np.eye(2))
    with compilations() as seen:
        band = analyse_system(problem.replace(parameters={"a": -0.1, "b": -1}), 10**5, 0)
    assert band.pf == pytest.approx(1 - 2 * ndtr(-0.1) * ndtr(3), rel=5e-4) and not seen
    never = analyse_system(problem.replace(parameters={"b": -1}), 10**5, 0)
    assert not never.converged and np.isnan(never.pf) and "'sway'" in never.warnings[-1]
    assert never.components["lift"].beta == pytest.approx(3)


def test_sampling_sees_the_combined_margin():
    system = k_of_n(2, *[lambda x, i=i: 1 - x[i] for i in range(3)])
    low, high = rel.monte_carlo(rel.Problem(system, {"x": rel.Normal(mean=np.zeros(3), std=1)}), 1e5).ci
    assert low < bdtrc(1, 3, ndtr(-1)) < high


@pytest.mark.parametrize(
    ("k", "n", "beta", "rho", "tolerance"),
    [(1, 5, 7, 0.9, 2e-3), (5, 5, 5, 0.5, 1e-3), (3, 5, 5, 0.4, 2e-3), (9, 9, -0.1, 0.1, 2e-3), (7, 14, 2, 0.4, 0.1)],
)
def test_equally_correlated_planes_match_their_single_integral(k, n, beta, rho, tolerance):
    z = np.linspace(-15, 15, 3001)
    given_z = bdtrc(k - 1, n, ndtr((rho**0.5 * z - beta) / (1 - rho) ** 0.5))
    exact = np.trapezoid(np.exp(-(z**2) / 2) * given_z, z) / np.sqrt(2 * np.pi)
    normals = np.c_[np.full(n, rho**0.5), (1 - rho) ** 0.5 * np.eye(n)]
    found = compute_probability(build_gate(k, tuple(range(n))), normals, np.full(n, float(beta)), seed=0)
    assert found.value == pytest.approx(exact, rel=tolerance, abs=0)


@pytest.mark.parametrize("seed", range(6))
def test_more_planes_than_variables_match_an_integral_over_the_angle(seed):
    rng = np.random.default_rng(seed)
    angles, betas = rng.uniform(0, 2.2, 6), rng.uniform(3, 7, 6)
    gate = build_gate(1, (), build_gate(2, (0, 1, 2)), build_gate(2, (), build_gate(1, (3, 0)), build_gate(2, (4, 5))))
    cosines = np.cos(np.linspace(0, 2 * np.pi, 200_000, endpoint=False) - angles[:, None])
    r = betas[:, None] / np.maximum(cosines, 1e-9)
    radius = np.minimum(np.median(r[:3], axis=0), np.maximum(np.minimum(r[3], r[0]), r[4:].max(axis=0)))
    found = compute_probability(gate, np.c_[np.cos(angles), np.sin(angles)], betas, seed)
    assert found.value == pytest.approx(np.exp(-(radius**2) / 2).mean(), rel=1e-3, abs=0)


def test_equal_and_opposite_planes_and_near_certain_failure():
    normals, both = np.array([[1.0, 0], [-1, 0]]), build_gate(2, (0, 1))
    assert compute_probability(both, normals, np.array([3.0, 3]), 0).value == 0
    assert compute_probability(both, normals, np.array([6.0, -6.1]), 0).value == pytest.approx(
        ndtr(-6) - ndtr(-6.1), 1e-9, 0
    )
    assert compute_probability(build_gate(1, (0, 1)), normals[[0, 0]], np.array([3.0, 3]), 0).value == pytest.approx(
        ndtr(-3)
    )
    assert ndtr(compute_probability(build_gate(1, (0, 1)), np.eye(2), np.array([-7.0, -7]), 0).beta) == pytest.approx(
        ndtr(-7) ** 2, 1e-6, 0
    )


@pytest.mark.parametrize("betas", [(1, 1.5, 2), (0, 0, 2), (-0.5, 0, 1), (7, 7, 7.1)])
def test_ditlevsens_bounds_of_independent_planes(betas):
    a, b, c = ndtr(-np.array(betas, float))
    expected = (a + b * (1 - a) + max(c * (1 - a - b), 0), a + (b + c) * (1 - a))
    assert compute_ditlevsen_bounds(np.eye(3), np.array(betas, float)[::-1]) == pytest.approx(
        expected, rel=1e-10, abs=0
    )
