import jax
import numpy as np
import pytest
from scipy import optimize

import jaxrel as rel
from jaxrel.structures import Truss

TEN_BARS = rel.examples.load("truss-10-bar")


def build_two_bars(rise):
    return Truss(
        {"left": (-1, 0), "top": (0, rise), "right": (1, 0)},
        {"a": ("left", "top", "bars"), "b": ("right", "top", "bars")},
        {"left": "pinned", "right": "pinned"},
        loads={"down": {"top": {"fy": -1}}},
    )


RISE, SHALLOW = 0.1, build_two_bars(0.1)
LENGTH = np.hypot(1, RISE)


def compute_snap_load(w, EA):
    """The load on two Green-strain bars whose apex has moved down by w."""
    return EA * w * (RISE - w) * (2 * RISE - w) / LENGTH**3


@pytest.mark.slow
def test_the_path_passes_both_limit_points_of_a_snap_through():
    w = np.linspace(0, 0.25, 26)
    np.testing.assert_allclose(SHALLOW.load_path("top", "y", -w, E=2e5, A=3), compute_snap_load(w, 6e5), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.02, 0.05, 0.3, 100])
@pytest.mark.parametrize("E", [2e-6, 2e11])
def test_the_ultimate_load_is_the_first_peak_or_the_load_at_the_limit(limit, E):
    exact = compute_snap_load(min(limit, RISE * (1 - 3**-0.5)), 3 * E)
    assert SHALLOW.ultimate_load(E=E, A=3, max_displacement=limit) == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.slow
def test_peaks_and_their_derivatives_where_yield_or_snap_through_ends_the_path(x64):
    def compute_exact(x):
        E, A, fy = x
        height = jax.numpy.sqrt(jax.numpy.maximum(RISE**2 - 2 * LENGTH**2 * fy / E, RISE**2 / 3))
        return compute_snap_load(RISE - height, E * A)

    ours = jax.jit(jax.value_and_grad(lambda x: SHALLOW.ultimate_load(E=x[0], A=x[1], fy=x[2], max_displacement=1)))
    for fy in (200.0, 500.0, 5000.0):
        x = np.array([2e5, 3, fy])
        value, gradient = ours(x)
        assert value == pytest.approx(float(compute_exact(x)), rel=1e-9)
        np.testing.assert_allclose(gradient * x, jax.grad(compute_exact)(x) * x, atol=1e-4 * value)


@pytest.mark.slow
def test_a_tall_truss_sways_before_it_snaps():
    rise = 3.0
    height = np.sqrt(rise**2 - 2)  # where the sideways stiffness vanishes
    exact = height * (rise**2 - height**2) / np.hypot(1, rise) ** 3
    assert build_two_bars(rise).ultimate_load(E=1, A=1, max_displacement=3) == pytest.approx(exact, rel=1e-8)


@pytest.mark.slow
def test_hardening_unloading_and_reverse_yield_of_one_bar():
    bar = Truss({0: (0, 0), 1: (1, 0)}, {"bar": (0, 1)}, {0: "pinned", 1: "y"}, loads={"pull": {1: {"fx": 1}}})
    strains = np.array([5e-4, 3e-3, 2e-3, -3e-3])
    stretches = np.sqrt(1 + 2 * strains)
    loads = bar.load_path(1, "x", stretches - 1, E=1000, A=2, fy=1, hardening=0.1)
    # Yield at 1, harden to 1.2, unload, and yield again at -1.2 when the strain is 6e-4.
    np.testing.assert_allclose(loads, 2 * stretches * [0.5, 1.2, 0.2, -1.56], rtol=1e-9)


@pytest.mark.parametrize("points", [2, *(pytest.param(count, marks=pytest.mark.slow) for count in (4, 9))])
def test_bars_that_yield_and_then_unload_do_not_depend_on_the_requested_points(points):
    E, fy, hardening, shortest = 2e8, 3.55e5, 0.05, RISE**2 / (2 * LENGTH**2)
    peak = fy + hardening * (E * shortest - fy)
    stress = peak + hardening * (E * shortest - 2 * peak)
    loads = SHALLOW.load_path("top", "y", np.linspace(0, -0.2, points), E=E, A=1, fy=fy, hardening=hardening)
    assert loads[-1] == pytest.approx(2 * stress * RISE / LENGTH, rel=1e-6)


@pytest.mark.slow
def test_a_path_that_its_displacement_does_not_decide_is_undefined():
    chain = Truss(
        {0: (0, 0), 1: (1, 0), 2: (2, 0)},
        {"strong": (0, 1), "weak": (1, 2)},
        {0: "pinned", 1: "y", 2: "y"},
        loads={"push": {2: {"fx": -1}}},
    )
    loads = chain.load_path(1, "x", [-1e-4, -5e-3, -6e-3], E=1000, A=1, fy=[9, 1])
    assert loads[0] == pytest.approx(0.1, rel=1e-3) and np.isnan(loads[1:]).all()
    assert chain.ultimate_load(E=1000, A=1, fy=[9, 1], max_displacement=0.5) == pytest.approx(0.998**0.5, rel=1e-8)


def compute_ten_bar_capacity(areas):
    return TEN_BARS.replace(parameters=dict(zip(("Ah", "Av", "Ad"), areas, strict=True))).g(np.zeros(3)) + 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("areas", "load"), [((13.9, 8.13, 12.2), 146.33), ((20.3, 8.13, 9.4), 139.56), ((15.5, 5.69, 11.4), 163.14)]
)
def test_ten_bars_against_an_independent_green_strain_analysis(areas, load):
    assert compute_ten_bar_capacity(areas) == pytest.approx(load, abs=0.006)


@pytest.mark.slow
def test_a_mechanism_that_needs_a_bar_to_unload_does_not_end_the_path():
    problem = TEN_BARS.replace(parameters={"Ah": 13.9, "Av": 8.13, "Ad": 10.1})
    assert problem.g([-2.8, -1.6365, 0]) + 100 == pytest.approx((21 - 1.6365) * 13.9 / 2, rel=0.005)


@pytest.mark.slow
def test_ten_bars_against_the_collapse_formula():
    for Ah, Av, Ad in np.random.default_rng(0).uniform(1.74, 20.3, (300, 3)):
        assert compute_ten_bar_capacity((Ah, Av, Ad)) == pytest.approx(21 * min(Ah / 2, Ad / 2**0.5), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_stiff_random_trusses_reach_the_load_of_limit_analysis(dimension):
    rng = np.random.default_rng(dimension)
    points = rng.uniform(0, 5, (dimension + 4, dimension))
    ends = [(a, b) for b in range(dimension, len(points)) for a in range(b)]
    forces = rng.normal(size=(4, dimension))
    loads = {
        dimension + i: {f"f{axis}": size for axis, size in zip("xyz", row, strict=False)}
        for i, row in enumerate(forces)
    }
    truss = Truss(
        dict(enumerate(points)), dict(enumerate(ends)), dict.fromkeys(range(dimension), "pinned"), loads={"": loads}
    )
    equilibrium = np.zeros((len(points), dimension, len(ends)))
    for bar, (a, b) in enumerate(ends):
        axis = (points[b] - points[a]) / np.linalg.norm(points[b] - points[a])
        equilibrium[a, :, bar], equilibrium[b, :, bar] = -axis, axis
    constraints = np.column_stack([equilibrium[dimension:].reshape(-1, len(ends)), -forces.ravel()])
    for areas in rng.uniform(1, 3, (30, len(ends))):
        bounds = [*zip(-areas, areas, strict=True), (0, None)]
        exact = -optimize.linprog([0] * len(ends) + [-1], A_eq=constraints, b_eq=0 * forces.ravel(), bounds=bounds).fun
        assert truss.ultimate_load(E=1e8, A=areas, fy=1, max_displacement=1e-4) == pytest.approx(exact, rel=2e-3)


@pytest.mark.slow
def test_ten_bar_gradient_agrees_with_differences(x64):
    u, steps = np.array([0.3, -1.0, 2.0]), 1e-3 * np.eye(3)
    differences = (TEN_BARS.g(u + steps) - TEN_BARS.g(u - steps)) / 2e-3
    np.testing.assert_allclose(jax.grad(TEN_BARS.g)(u), differences, atol=1e-5)


@pytest.mark.slow
def test_invalid_samples_and_arguments():
    assert np.isnan(SHALLOW.ultimate_load(E=1, A=1, fy=-1, max_displacement=1))
    assert np.isnan(SHALLOW.ultimate_load(E=1, A=1, max_displacement=1, loads={"down": 0}))
    with pytest.raises(ValueError, match="fraction of E"):
        SHALLOW.ultimate_load(E=1, A=1, fy=1, hardening=2000, max_displacement=1)
    with pytest.raises(TypeError, match=r"needs float64.*enable_x64"):
        jax.jit(TEN_BARS.g)(np.zeros(3))
