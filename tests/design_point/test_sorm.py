import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.design_point.sorm import paraboloid
from jaxrel.design_point.sorm.method import sorm

# One compilation serves every test that only changes these numbers.
SURFACE = rel.Problem(
    lambda x, y, beta, k, quartic, kink, scale: scale * (beta - x + k * y**2 / 2 + quartic * y**4 + kink * abs(y)),
    {"x": rel.Normal(mean=0, std=1), "y": rel.Normal(mean=0, std=1)},
    parameters={"beta": 3, "k": 0.4, "quartic": 0, "kink": 0, "scale": 1},
)


def build_surface(**parameters):
    return SURFACE.replace(parameters=parameters)


def integrate_pf(beta, k, quartic=0):
    y = np.linspace(-12, 12, 4801)
    return np.trapezoid(np.exp(-(y**2) / 2) * ndtr(-beta - k * y**2 / 2 - quartic * y**4), y) / np.sqrt(2 * np.pi)


@pytest.mark.parametrize("scale", [1, 1e-8, 1e8])
@pytest.mark.parametrize(("beta", "k"), [(3, 0.4), (7, -0.05), (2, 0)])
def test_a_parabola_gives_its_curvature_and_probability_in_any_units(beta, k, scale):
    result = sorm(build_surface(beta=beta, k=k, scale=scale))
    assert result.curvatures == pytest.approx([k], abs=1e-6)
    assert result.breitung == pytest.approx(ndtr(-beta) / np.sqrt(1 + beta * k), rel=1e-5, abs=0)
    assert result.pf == result.tvedt == pytest.approx(integrate_pf(beta, k), rel=5e-3, abs=0)
    assert ndtr(-result.beta) == pytest.approx(result.pf, rel=1e-9, abs=0)
    assert result.design_points[0].beta == pytest.approx(beta)
    assert result.converged and not result.warnings


def test_all_three_formulas_agree_with_openturns():
    problem = rel.Problem(
        lambda fy, W, M: fy * W - M,
        {"fy": rel.LogNormal(mean=40, std=5), "W": rel.Normal(mean=50, std=2.5), "M": rel.Gumbel(mean=1000, std=200)},
        normal_correlation={("fy", "W"): 0.4},
    )
    result = sorm(problem, formula="hohenbichler")
    # From running SORM of OpenTURNS 1.27 with AbdoRackwitz at tolerances of 1e-9.
    expected = [3.97761791e-3, 3.99341618e-3, 3.99268458e-3]
    assert [result.breitung, result.hohenbichler, result.tvedt] == pytest.approx(expected, rel=2e-6)
    assert result.curvatures == pytest.approx([-0.0203128, -0.0040939], abs=1e-6)
    assert result.pf == result.hohenbichler and "(chosen)" in repr(result)
    assert json.loads(json.dumps(result.to_dict()))["formula"] == "hohenbichler"


def test_a_failing_origin_corrects_the_probability_of_survival():
    result = sorm(build_surface(scale=-1))
    assert 1 - result.pf == pytest.approx(integrate_pf(3, 0.4), rel=5e-3)
    assert result.beta < -3 and result.curvatures == pytest.approx([0.4])


def test_an_origin_on_the_surface_is_served():
    assert sorm(build_surface(beta=0, k=0.05)).pf == pytest.approx(integrate_pf(0, 0.05), rel=5e-3)


def test_two_design_points_either_side_of_a_saddle_are_both_counted():
    result = sorm(build_surface(beta=5, k=-1))
    assert len(result.design_points) == 2 and not result.warnings
    assert result.pf == pytest.approx(integrate_pf(5, -1), rel=0.02)


def test_overlapping_design_points_are_counted_once():
    result = sorm(build_surface(beta=2, k=0, kink=-0.3))
    y = np.linspace(0, 12, 24001)
    exact = 2 * np.trapezoid(np.exp(-(y**2) / 2) * ndtr(0.3 * y - 2), y) / np.sqrt(2 * np.pi)
    assert result.pf == pytest.approx(exact, rel=1e-6)
    assert sum(ndtr(-point.beta) for point in result.design_points) > 1.2 * exact


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"k": -0.32}, "as a sphere does"),
        ({"k": -0.27}, "singular.*formula='breitung'"),
        ({"k": 0, "kink": 0.5}, "corner"),
        ({"beta": 0.1, "k": -0.9}, "too large for this beta"),
    ],
)
def test_a_formula_that_does_not_hold_is_refused(parameters, message):
    with pytest.raises(rel.ConvergenceError, match=message):
        sorm(build_surface(**parameters))
    flagged = sorm(build_surface(**parameters), strict=False)
    assert not flagged.converged and np.isnan([flagged.pf, flagged.beta, flagged.tvedt]).all()
    assert flagged.design_points and "does not hold" in repr(flagged)


def test_without_a_design_point_the_reason_is_forms():
    with pytest.raises(rel.ConvergenceError, match="no design point") as caught:
        sorm(build_surface(beta=1e9))
    assert np.isnan(caught.value.result.pf) and caught.value.result.method == "sorm"


def test_a_surface_that_is_no_paraboloid_is_warned_of():
    result = sorm(build_surface(k=0, quartic=0.1))
    assert result.pf > 1.2 * integrate_pf(3, 0, 0.1)
    assert any("leaves the paraboloid" in warning for warning in result.warnings)


def test_wrong_or_missing_second_derivatives_give_way_to_differences():
    @jax.custom_jvp
    def square(y, fraction):
        return y**2

    @square.defjvp
    def differentiate_square(primals, tangents):
        y, fraction = primals
        return y**2, 2 * (jax.lax.stop_gradient(y) + fraction * (y - jax.lax.stop_gradient(y))) * tangents[0]

    def g(x, y, fraction, power):
        zero = y - jax.lax.stop_gradient(y)  # with a power of 1.5, its slope is 0 and its curvature infinite
        return 3 - x + 0.2 * square(y, fraction) + zero**power

    problem = rel.Problem(g, SURFACE.variables, parameters={"fraction": 0.9, "power": 4})
    wrong, missing = sorm(problem), sorm(problem.replace(parameters={"fraction": 1, "power": 1.5}))
    assert [*wrong.curvatures, *missing.curvatures] == pytest.approx([0.4, 0.4], rel=1e-5)
    assert "from the differences" in wrong.warnings[0] and not missing.warnings


@pytest.mark.parametrize(("beta", "k"), [(0, 1), (0.5, -1), (3, -0.33), (8, 2), (20, 0.1)])
def test_the_integral_that_judges_the_formulas_is_exact(beta, k):
    assert paraboloid.integrate_paraboloid(beta, np.array([k])) == pytest.approx(integrate_pf(beta, k), rel=1e-6, abs=0)


def test_one_variable_has_no_curvature():
    result = sorm(rel.Problem(lambda x: 3 - jnp.abs(x), {"x": rel.Normal(mean=0, std=1)}))
    assert result.pf == pytest.approx(2 * ndtr(-3)) and result.curvatures.shape == (0,)


def test_an_unknown_formula_is_named():
    with pytest.raises(ValueError, match="Did you mean 'breitung'"):
        sorm(SURFACE, formula="Breitung")
