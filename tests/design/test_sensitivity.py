import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxrel as rel
from jaxrel.design_point.form.method import SIGN_HINT

STANDARD = rel.Normal(mean=0, std=1)
PLANE = {"x": STANDARD, "y": STANDARD}


def compute_central_difference(build, step):
    """The slope of FORM's beta in the argument of `build`, at 0."""
    return (rel.form(build(step)).beta - rel.form(build(-step)).beta) / (2 * step)


def check_moments(problem, result, families):
    """`families` maps a name to (a function of mean and std, its mean, its std)."""
    for name, (family, mean, std) in families.items():
        for exact, (a, b) in ((result.dbeta_dmean, (1, 0)), (result.dbeta_dstd, (0, 1))):

            def build_shifted(h, name=name, family=family, mean=mean, std=std, a=a, b=b):
                return problem.replace(variables={name: family(mean=mean + a * h, std=std + b * h)})

            assert exact[name] == pytest.approx(compute_central_difference(build_shifted, 1e-4 * std), rel=1e-5), (
                name,
                a,
                b,
            )


def build_margin_problem(d=1.0, R=(300, 30), S=(150, 40)):
    variables = {"R": rel.Normal(mean=R[0], std=R[1]), "S": rel.Normal(mean=S[0], std=S[1])}
    return rel.Problem(lambda R, S, d: d * R - S, variables, parameters={"d": d})


@pytest.mark.parametrize("load", [150, 300, 400])  # the origin is safe, on g = 0, and failed
def test_a_linear_margin_has_its_closed_form(load):
    result, beta = rel.sensitivity(build_margin_problem(S=(load, 40))), (300 - load) / 50
    assert result.dbeta_dmean == pytest.approx({"R": 1 / 50, "S": -1 / 50}, rel=1e-7)
    assert result.dbeta_dstd == pytest.approx({"R": -beta * 30 / 2500, "S": -beta * 40 / 2500}, rel=1e-7)
    assert result.dbeta_dparameter["d"] == pytest.approx(6 - beta * 900 / 2500, rel=1e-7)
    assert result.dpf_dmean["S"] == pytest.approx(scipy.stats.norm.pdf(beta) / 50, rel=1e-7)
    assert result.warnings == ((SIGN_HINT,) if beta < 0 else ())


def test_partial_factors_against_means_and_quantiles():
    design = 300 - 3 * 0.6 * 30
    assert rel.sensitivity(build_margin_problem()).partial_factors == pytest.approx(
        {"R": 300 / design, "S": design / 150}
    )
    result = rel.sensitivity(build_margin_problem(), quantiles={"R": 0.05})
    assert result.partial_factors["R"] == pytest.approx(scipy.stats.norm.ppf(0.05, 300, 30) / design)
    assert result.is_load == {"R": False, "S": True}
    assert "partial factor" in repr(result) and "dbeta/dstd" in result._repr_html_()
    assert json.loads(json.dumps(result.to_dict()))["is_load"]["S"] is True
    # Mirrored, R is the load, though it does harm by falling.
    assert rel.sensitivity(build_margin_problem(R=(-150, 40), S=(-300, 30))).partial_factors["R"] == pytest.approx(
        design / 150
    )


@pytest.mark.parametrize(
    ("quantiles", "message"), [({"r": 0.05}, "Did you mean 'R'"), ({"R": 5}, "between 0 and 1"), (0.05, "dictionary")]
)
def test_bad_quantiles_are_refused(quantiles, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rel.sensitivity(build_margin_problem(), quantiles=quantiles)


def test_characteristic_values_as_numbers():
    result = rel.sensitivity(build_margin_problem(), characteristic={"R": 260}, quantiles={"S": 0.5})
    assert result.partial_factors == pytest.approx({"R": 260 / 246, "S": 246 / 150}) and not result.warnings
    slip = rel.sensitivity(build_margin_problem(), characteristic={"R": 0.05})
    assert slip.characteristic["R"] == 0.05 and "not probabilities" in slip.warnings[0]
    for given, message in [({"S": 1}, "both"), ({"R": [1, 2]}, "shape"), ({"R": "5%"}, "number"), ({"r": 1}, "'R'")]:
        with pytest.raises((ValueError, TypeError), match=message):
            rel.sensitivity(build_margin_problem(), characteristic=given, quantiles={"S": 0.5})


def build_triangle(mean, std):
    stretch = std / math.sqrt(7 / 18)  # that of the triangle (0, 1, 3), whose mean is 4 / 3
    low, mode, high = mean + stretch * (np.array([0, 1, 3]) - 4 / 3)
    return rel.Triangular(low=low, mode=mode, high=high)


FAMILIES = {
    **{each.__name__: each for each in (rel.Frechet, rel.Exponential, rel.Uniform)},
    "Beta": lambda **moments: rel.Beta(**moments, low=4, high=20),
    "Triangular": build_triangle,
    "logistic": lambda mean, std: rel.from_scipy(scipy.stats.logistic(mean, std * 3**0.5 / math.pi)),
    "cut": lambda **moments: rel.Truncated(rel.Gamma(**moments), low=9),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)  # the other families are in other tests, or mirror these
def test_each_family_agrees_with_differences(name):
    def compute_beta(mean, std):  # of g = 12 - x
        return FAMILIES[name](mean=mean, std=std).to_standard(12)

    result, h = (
        rel.sensitivity(rel.Problem(lambda x: 12 - x, {"x": FAMILIES[name](mean=10.0, std=2.0)}), starts=1),
        1e-4,
    )
    assert result.dbeta_dmean["x"] == pytest.approx(
        (compute_beta(10 + h, 2) - compute_beta(10 - h, 2)) / (2 * h), rel=1e-5
    )
    assert result.dbeta_dstd["x"] == pytest.approx(
        (compute_beta(10, 2 + h) - compute_beta(10, 2 - h)) / (2 * h), rel=1e-5
    )
    assert any("before truncation" in text for text in result.warnings) == (name == "cut")


def test_pearsons_correlation_is_held_through_natafs_adjustment():
    variables = {"R": rel.LogNormal(log_mean=2, log_std=0.4), "S": rel.Gamma(shape=3, scale=0.7)}
    problem = rel.Problem(lambda R, S: R - S, variables, correlation={("R", "S"): -0.5})
    families = {name: (type(each), each.mean, each.std) for name, each in variables.items()}
    check_moments(problem, rel.sensitivity(problem), families)


@pytest.mark.slow
def test_a_vector_may_share_one_tabulated_shape(x64):
    gamma = rel.Gamma(shape=3, scale=[1, 2])
    leaves, structure = jax.tree.flatten(gamma)
    slope = jax.grad(lambda shapes: jax.tree.unflatten(structure, [shapes, *leaves[1:]]).to_physical(1.0).sum())
    above, below = (rel.Gamma(shape=3 + h, scale=[1, 2]).to_physical(1.0) for h in (1e-4, -1e-4))
    assert np.array(slope(jnp.full(2, 3.0))) == pytest.approx((above - below) / 2e-4, rel=1e-6)


@pytest.mark.slow
def test_through_a_finite_element_model():
    problem = rel.examples.load("frame-12-storey")
    families = {name: (type(each), each.mean, each.std) for name, each in problem.variables.items()}
    check_moments(problem, rel.sensitivity(problem), families)


def test_each_element_of_a_vector_has_its_own_derivative():
    weights = np.array([1.0, 2.0, 2.0])
    variables = {"q": rel.Normal(mean=np.ones(3), std=1), "c": rel.Conditional(lambda m: rel.Normal(mean=m, std=4))}
    parameters = {"w": weights, "m": 20, "switch": 1}
    result = rel.sensitivity(
        rel.Problem(lambda q, c, w, switch: c - (switch == 1) * w @ q, variables, parameters=parameters)
    )
    assert result.beta == pytest.approx(3)
    assert result.dbeta_dmean["q"] == pytest.approx(-weights / 5)
    assert result.dbeta_dstd["q"] == pytest.approx(-3 * weights**2 / 25)
    assert result.dbeta_dparameter["w"] == pytest.approx(-1 / 5 - 3 * weights / 25)
    assert result.dbeta_dparameter["m"] == pytest.approx(1 / 5)
    assert "c" not in result.dbeta_dmean and "Conditional" in result.warnings[0]


def test_a_corner_blends_its_pieces():
    problem = rel.Problem(lambda x, y, a, b: jnp.maximum(a - x, 100 * (b - y)), PLANE, parameters={"a": 3, "b": 2})
    result = rel.sensitivity(problem)
    assert result.dbeta_dparameter == pytest.approx({"a": 3 / 13**0.5, "b": 2 / 13**0.5}, rel=1e-5)
    assert result.dbeta_dstd == pytest.approx({"x": -9 / 13**0.5, "y": -4 / 13**0.5}, rel=1e-5)


def test_a_kink_of_beta_is_nan_and_the_other_derivatives_survive():
    problem = rel.Problem(lambda x, y, a, b: jnp.minimum(a, b) - abs(x), PLANE, parameters={"a": 3, "b": 4})
    tied = rel.sensitivity(problem)
    assert math.isnan(tied.dbeta_dmean["x"]) and any("kink in 'mean of x'" in text for text in tied.warnings)
    assert (tied.dbeta_dstd["x"], tied.dbeta_dparameter["a"]) == pytest.approx((-3, 1))

    one_point = problem.replace(variables={"x": rel.Normal(mean=0.5, std=1)}, parameters={"b": 3})
    equal = rel.sensitivity(one_point)
    assert np.isnan(list(equal.dbeta_dparameter.values())).all()
    assert equal.dbeta_dmean["x"] == pytest.approx(-1)
