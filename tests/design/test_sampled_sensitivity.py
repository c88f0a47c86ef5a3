import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxrel as rel

STANDARD = rel.Normal(mean=0, std=1)
PLANE = {"x": STANDARD, "y": STANDARD}
MARGIN = {"R": rel.Normal(mean=10, std=2), "S": rel.Normal(mean=4, std=1)}


def sample_sensitivity(problem, **options):
    return rel.sensitivity(problem, method="analyze", **{"target_cov": 0.04} | options)


def compute_slope(function, at):
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


def assert_derivative(result, field, name, exact, max_half_width=0.15):
    """Within two half-widths, or about four standard errors, of an interval that is itself narrow."""
    value, (low, high) = getattr(result, field)[name], getattr(result, f"{field}_ci")[name]
    assert np.all(abs(value - exact) <= high - low) and np.all(
        (high - low) / 2 <= max_half_width * np.max(np.abs(exact))
    )


@pytest.mark.parametrize("unit", [1, 1e-8])
def test_a_linear_margin_in_any_unit(unit):
    problem = rel.Problem(lambda R, S, a: unit * (a * R - S), MARGIN, parameters={"a": 1.0})
    result, beta = sample_sensitivity(problem, characteristic={"R": 7}), 6 / 5**0.5
    for field, name, exact in [("mean", "R", 5**-0.5), ("std", "R", -2 * beta / 5), ("parameter", "a", 5.2 / 5**0.5)]:
        assert_derivative(result, f"dbeta_d{field}", name, exact)
        assert_derivative(result, f"dpf_d{field}", name, -norm.pdf(beta) * exact)
    assert result.converged and not result.warnings and result.pf == rel.analyze(problem, target_cov=0.04).pf
    assert result.partial_factors == pytest.approx({"R": 7 / 5.2, "S": 5.2 / 4})
    assert "+/-" in repr(result) and len(json.loads(json.dumps(result.to_dict()))["dpf_dstd_ci"]["S"]) == 2


@pytest.mark.parametrize(
    ("g", "pf"),
    [
        (lambda x, y, a: jnp.minimum(a - abs(x), 3.2 - y), lambda a: 1 - (1 - 2 * norm.sf(a)) * norm.cdf(3.2)),
        (lambda x, y, a: jnp.maximum(a - x, 1 - y), lambda a: norm.sf(a) * norm.sf(1)),
        (lambda x, y, a: -1.0 if x > a else 3 - y, lambda a: 1 - norm.cdf(a) * norm.cdf(3)),
        (lambda x, y, a: jnp.floor(a - x) + 0.5, norm.sf),
        (lambda x, y, a: jnp.maximum(a - x, 0), norm.sf),
        (lambda x, y, a: abs(x - 1) - a / 100, lambda a: norm.cdf(1 + a / 100) - norm.cdf(1 - a / 100)),
        (lambda x, y, a: x - a, norm.cdf),
    ],
    ids=["three modes", "corner", "jump", "stairs", "plateau", "thin", "rare survival"],
)
def test_surfaces_of_every_shape(g, pf):
    assert_derivative(
        sample_sensitivity(rel.Problem(g, PLANE, parameters={"a": 3.0})), "dpf_dparameter", "a", compute_slope(pf, 3.0)
    )


def test_bounds_move_with_the_moments():
    result = sample_sensitivity(rel.Problem(lambda x: 1.98 - jnp.sum(x), {"x": rel.Uniform(low=np.zeros(2), high=1)}))
    assert_derivative(result, "dpf_dmean", "x", np.full(2, 0.02))
    assert_derivative(result, "dpf_dstd", "x", np.full(2, 0.02 * 0.49 * 12**0.5))


def test_pearsons_correlation_is_held():
    """Two lognormals make a plane in u, for which FORM is exact."""
    variables = {"R": rel.LogNormal(mean=30, std=20), "S": rel.LogNormal(mean=6, std=4)}
    problem = rel.Problem(lambda R, S: R - S, variables, correlation={("R", "S"): 0.6})
    result, exact = sample_sensitivity(problem, target_cov=0.02), rel.sensitivity(problem)
    for name in variables:
        assert_derivative(result, "dpf_dmean", name, exact.dpf_dmean[name])
        assert_derivative(result, "dpf_dstd", name, exact.dpf_dstd[name])


def test_the_weight_of_a_discrete_load():
    load = rel.Conditional(lambda p: rel.Discrete([0, 3], jnp.array([1 - p, p])))
    result = sample_sensitivity(rel.Problem(lambda x, Q: 4 - x - Q, {"x": STANDARD, "Q": load}, parameters={"p": 0.1}))
    assert_derivative(result, "dpf_dparameter", "p", norm.sf(1) - norm.sf(4))
    assert_derivative(result, "dpf_dmean", "x", 0.1 * norm.pdf(1) + 0.9 * norm.pdf(4), max_half_width=0.5)


def test_a_field_over_time():
    times = np.arange(5.0)
    load = rel.Field(STANDARD, times, length=1e-3)  # so short that the times are independent
    result = sample_sensitivity(rel.Problem(rel.over_time(lambda load: 3 - load, times), {"load": load}))
    assert_derivative(result, "dpf_dmean", "load", exact := 5 * norm.pdf(3) * norm.cdf(3) ** 4)
    assert_derivative(result, "dpf_dstd", "load", 3 * exact)


def test_given_a_measurement_and_a_proof_load():
    def compute_pf(mean=10.0, proof=6.0):
        def integrate_over_strength(factor):
            return quad(lambda r: norm.pdf(r, mean, 2) * norm.pdf(r, 8, 1.5) * factor(r), proof, 25, epsabs=0)[0]

        return integrate_over_strength(lambda r: norm.sf(r - 4)) / integrate_over_strength(lambda r: 1)

    seen = rel.Measured(lambda R: R, value=8.0, std=1.5), rel.Survived(lambda R, proof: R - proof)
    problem = rel.Problem(lambda R, S: R - S, MARGIN).given(*seen, parameters={"proof": 6.0})
    result = sample_sensitivity(problem, target_cov=0.02)
    assert_derivative(result, "dpf_dmean", "R", compute_slope(compute_pf, 10.0), max_half_width=0.3)
    assert_derivative(result, "dpf_dparameter", "proof", compute_slope(lambda proof: compute_pf(proof=proof), 6.0))
    with pytest.raises(ValueError, match="observations"):
        rel.sensitivity(problem)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda x, y: jnp.sqrt(x + 2) + 5 - y, "no usable slope"),
        (lambda x, y: jax.lax.fori_loop(0, 2, lambda _, g: jnp.where(x > 2, -1.0, g), 5 - y), "no usable slope"),
        (lambda x, y: 1 + x * x + y * y, "No failure was found"),
    ],
)
def test_no_number_where_none_was_found(g, message):
    result = sample_sensitivity(rel.Problem(g, PLANE), max_calls=1e5)
    assert np.isnan([result.dpf_dmean["x"], *result.dbeta_dstd_ci["y"]]).all() and not result.converged
    assert message in " ".join(result.warnings) and result.calls <= 1e5


def test_kinks_and_steps_in_parameters_are_named():
    parameters = {"a": 2.0, "b": 2.0, "n": 1.5}
    result = sample_sensitivity(
        rel.Problem(lambda x, a, b, n: min(a, b) - jnp.floor(n) * x, PLANE, parameters=parameters)
    )
    assert np.isnan(result.dpf_dparameter["a"]) and result.dpf_dparameter["n"] == 0
    assert "kink in 'a', 'b'" in result.warnings[0] and "for 'y', 'n' are 0" in result.warnings[1]
    assert_derivative(result, "dpf_dmean", "x", norm.pdf(2))


def test_what_cannot_be_served_is_refused():
    problem = rel.Problem(lambda R, S: R - S, MARGIN)
    for options, message in [
        ({"method": "sorm"}, "'form' or 'analyze'"),
        ({"target_cov": 0.1}, "only for method='analyze'"),
        ({"method": "analyze", "starts": 4}, "only for method='form'"),
        ({"method": "analyze", "max_calls": 100}, "max_calls"),
    ]:
        with pytest.raises(ValueError, match=message):
            rel.sensitivity(problem, **options)
    with pytest.raises(ValueError, match="uncompiled g"):
        sample_sensitivity(problem.replace(compile=False))


def test_derivatives_and_indices_start_from_the_sampler_of_the_estimate(monkeypatch):
    def refuse_refit(*args, **kwargs):
        raise AssertionError("The proposal was fitted again.")

    monkeypatch.setattr("jaxrel.sampling.reuse.fit_audited_proposal", refuse_refit)
    monkeypatch.setattr("jaxrel.design.derivatives.posterior_slopes.PosteriorProposals", refuse_refit)
    problem = rel.Problem(lambda x, y, a: a - x - y, PLANE, parameters={"a": 6.0})
    assert_derivative(sample_sensitivity(problem), "dbeta_dparameter", "a", 0.5**0.5)
    assert rel.sobol(problem, of="failure", tolerance=0.05).converged
    observed = problem.given(rel.Measured(lambda x: x, value=0.0, std=1.0))
    assert_derivative(sample_sensitivity(observed), "dbeta_dparameter", "a", 1.5**-0.5)
