import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.surrogates import network
from jaxrel.surrogates.design_slopes import are_slopes_consistent, compute_beta_slopes

BAR = rel.examples.load("axial-bar")


@pytest.fixture(scope="module")
def surrogate():
    return rel.fit_surrogate(BAR, samples=200, hidden=6)


@pytest.mark.slow
def test_its_problem_runs_in_every_method_and_says_what_it_is(surrogate):
    problem = surrogate.problem
    results = [
        rel.form(problem),
        rel.search(problem, rel.PSO(iterations=50)),
        rel.analyze(problem),
        rel.cornell(problem),
    ]
    for result, true in zip(results, [2.2697, 2.2697, rel.analyze(BAR).beta, rel.cornell(BAR).beta], strict=True):
        assert result.beta == pytest.approx(true, abs=2e-3)
        assert len(result.warnings) == 1 and "surrogate, whose RMSE near g = 0" in result.warnings[0]
    screened = rel.monte_carlo(BAR, 1e6, screen=surrogate)
    assert screened.pf == rel.monte_carlo(BAR, 1e6).pf and screened.calls < 12_000 and not screened.warnings


@pytest.mark.slow
def test_errors_are_in_physical_units_and_describe_new_points(surrogate):
    u = np.random.default_rng(1).standard_normal((500, 3))
    fresh = np.sqrt(np.mean((surrogate(**BAR.to_physical(u)) - BAR.g(u)) ** 2))
    assert surrogate.errors["rmse"] / 10 < fresh < 3 * surrogate.errors["rmse"] < 0.1
    assert (surrogate.calls, surrogate.gradient_calls, surrogate.hidden) == (200, 200, (6,))
    scaled = rel.fit_surrogate(BAR.replace(lambda x1, x2, x3: 2.0**-27 * (x1 - x2 / x3)), samples=200, hidden=6)
    assert scaled.errors["mae"] * 2**27 == pytest.approx(surrogate.errors["mae"], rel=1e-6)


def test_another_network_of_the_same_size_compiles_nothing(surrogate, compilations):
    rel.monte_carlo(surrogate.problem, 10)
    with compilations() as seen:
        other = rel.fit_surrogate(BAR, samples=200, hidden=6, seed=1)
        rel.monte_carlo(other.problem, 10)
    assert not seen and other.errors != surrogate.errors == rel.fit_surrogate(BAR, samples=200, hidden=6).errors


@pytest.mark.slow
def test_the_default_design_reaches_a_far_failure_region_and_others_are_flagged():
    problem = rel.examples.load("cone")
    reached = rel.form(rel.fit_surrogate(problem, samples=200, hidden=6).problem)
    assert reached.beta == pytest.approx(4.79654, abs=5e-3) and len(reached.warnings) == 1
    missed = rel.fit_surrogate(problem, samples=200, hidden=6, design="lhs").problem
    assert "outside the surrogate's training data" in rel.form(missed).warnings[1]


def test_the_default_design_refines_around_the_design_point_of_each_mode():
    problem = rel.Problem(
        lambda x: 2.5 - abs(x[0]) + 0.3 * (x[1] ** 2 + x[2] ** 2), {"x": rel.Normal(mean=np.zeros(3), std=1)}
    )
    fitted = rel.fit_surrogate(problem, samples=200, hidden=6)
    last = fitted._training_points[-20:]
    assert np.linalg.norm(abs(last) - [2.5, 0, 0], axis=1).max() < 1.2 and 0 < np.sum(last[:, 0] > 0) < 20
    assert fitted.calls == 200 and rel.form(fitted.problem).beta == pytest.approx(2.5, abs=0.02)


@pytest.mark.parametrize("design", ["adaptive", "uniform", "random", "lhs", "sobol"])
def test_a_quadratic_is_recovered_exactly_from_every_design(design):
    fitted = rel.fit_surrogate(rel.examples.load("rp22"), model="quadratic", design=design, samples=30)
    assert fitted.errors["rmse"] < 1e-10 and fitted(x1=3, x2=-1) == pytest.approx(2.5 - 2**0.5 + 1.6)
    assert (fitted.calls, fitted.gradient_calls) == (30, 0)


@pytest.mark.slow
def test_gradients_help_and_lbfgs_trains_a_deep_ensemble(monkeypatch):
    monkeypatch.setattr(network, "SETTINGS", network.SETTINGS._replace(marquardt_step_work=0))
    problem = rel.Problem(lambda x: 3 - jnp.sin(x.sum() / 3), {"x": rel.Normal(mean=np.zeros(10), std=1)})
    options = {"samples": 60, "hidden": (6, 4), "design": "sobol", "ensemble": 3}
    with_slopes, without = (rel.fit_surrogate(problem, gradients=each, **options) for each in (True, False))
    assert with_slopes.errors["rmse"] < min(0.03, without.errors["rmse"] / 3)
    assert with_slopes.spread(x=np.full(10, 6.0)) > 3 * with_slopes.spread(x=np.zeros(10))


def test_undefined_training_points_are_reported():
    problem = rel.examples.load("r-s").replace(lambda R, S: R - S + 0 * jnp.sqrt(S))
    fitted = rel.fit_surrogate(problem, model="quadratic")
    assert "undefined at" in rel.monte_carlo(fitted.problem, 100).warnings[0]


@pytest.mark.slow
def test_a_response_from_a_file_is_called_by_name_inside_a_limit_state(tmp_path):
    load, depth = np.random.default_rng(0).uniform([5, 0.2], [15, 0.4], (150, 2)).T
    table = pandas.DataFrame(
        {"case": "a", "load": load, "depth": depth, "sag": 1e-5 * load / depth**3, "stress": 1e6 * load / depth**2}
    )
    table.to_csv(tmp_path / "runs.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    response = rel.fit_response(tmp_path / "runs.csv", inputs=["load", "depth"], outputs=["sag", "stress"], hidden=8)
    assert response(load=10, depth=0.3) == pytest.approx({"sag": 1e-4 / 0.027, "stress": 1e7 / 0.09}, rel=1e-3)
    with jax.enable_x64(True):
        assert jax.grad(lambda load: response(load=load, depth=0.3)["sag"])(10.0) == pytest.approx(
            1e-5 / 0.027, rel=1e-2
        )

    variables = {"P": rel.Normal(mean=10, std=1)}
    problem = rel.Problem(
        lambda P, limit: limit - response(load=P, depth=0.3)["stress"], variables, parameters={"limit": 13e6 / 0.09}
    )
    inside, outside = rel.form(problem), rel.form(problem.replace(parameters={"limit": 16e6 / 0.09}))
    assert inside.beta == pytest.approx(3, abs=0.01) and len(inside.warnings) == 1 and "in stress" in inside.warnings[0]
    assert "outside" in outside.warnings[1]
    with pytest.raises(TypeError, match="takes 'load', 'depth' by name"):
        response(load=1, width=1)


@pytest.mark.slow
def test_a_network_from_parameters_to_pf():
    variables = {"R": rel.Normal(mean=10, std=1), "S": rel.Normal(mean=5, std=1)}
    problem = rel.Problem(lambda R, S, a, b: a * R - b * S, variables, parameters={"a": 1, "b": 1})
    a, b = np.random.default_rng(0).uniform(0.8, 1.2, (2, 60))
    fitted = rel.fit_probability(problem, {"a": a, "b": b}, method=rel.cornell, gradients=False)
    assert fitted(a=1.0, b=1.1) == pytest.approx(ndtr(-4.5 / np.hypot(1, 1.1)), rel=2e-3)
    assert fitted.errors["relative"] < 0.01 and fitted.calls == 60 and fitted.hidden in [(6,), (12,), (24,)]
    with pytest.raises(ValueError, match=r"design a=.* has no usable pf"):
        rel.fit_probability(problem, {"a": 9 * a}, method=lambda each: rel.monte_carlo(each, 100))


@pytest.mark.slow
def test_a_network_of_pf_checks_its_table_and_passes_on_warnings():
    problem = rel.Problem(lambda x, a, b: a - b * abs(x), {"x": rel.Normal(mean=0, std=1)}, parameters={"a": 1, "b": 1})
    a = np.linspace(2, 3, 12)
    with pytest.raises(ValueError, match="'b' never varies"):
        rel.fit_probability(problem, {"a": a, "b": np.ones(12)}, method=rel.form)
    with pytest.raises(ValueError, match="linear function of the others"):
        rel.fit_probability(problem, {"a": a, "b": a / 2}, method=rel.form)
    with pytest.warns(UserWarning, match="12 of the 12 designs came with warnings. At a=2: There are 2 design points"):
        rel.fit_probability(problem, {"a": a}, method=rel.form, hidden=2)


TWO_SIDED = rel.Problem(
    lambda x, a, b: jnp.minimum(a - x, b + x), {"x": rel.Normal(mean=0, std=1)}, parameters={"a": 2.0, "b": 2.5}
)


def test_the_slopes_of_beta_count_every_failure_mode():
    sampled = rel.monte_carlo(TWO_SIDED, 1e4)
    slopes, calls = compute_beta_slopes(TWO_SIDED, sampled, ["b", "a"], seed=0)
    densities = np.exp(-np.square([2.5, 2.0]) / 2)
    assert slopes == pytest.approx(densities / densities.sum()) and calls > 0
    assert compute_beta_slopes(TWO_SIDED, rel.form(TWO_SIDED), ["b", "a"], seed=0)[0] == pytest.approx([0, 1])


def test_slopes_that_do_not_explain_the_betas_are_not_trained_on():
    x = np.random.default_rng(0).uniform(1, 2, (30, 2)) * [1, 1e6]
    beta, slopes = x.prod(axis=1), x[:, ::-1]
    assert are_slopes_consistent(x, beta, slopes) and not are_slopes_consistent(x, beta, slopes / 2)


def test_a_network_of_pf_learns_from_the_derivatives_of_few_designs():
    problem = rel.Problem(lambda x, a: a**2 - x, {"x": rel.Normal(mean=0, std=1)}, parameters={"a": 1})
    designs, between = {"a": np.linspace(1, 2, 12)}, np.linspace(1.1, 1.9, 7)
    fitted = rel.fit_probability(problem, designs, method=rel.cornell, hidden=2)
    assert fitted(a=between) == pytest.approx(ndtr(-(between**2)), rel=2e-3)
    assert fitted.gradient_calls == 12 < fitted.calls
    jumping = problem.replace(lambda x, a: jnp.where(x > a, -1.0, 1.0))
    with pytest.raises(ValueError, match="no derivative at the design a=1"):
        rel.fit_probability(jumping, designs, method=lambda each: rel.monte_carlo(each, 1000), gradients=True)


COLUMNS = {"x": np.arange(12.0), "y": np.arange(12.0) ** 2}


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: rel.fit_surrogate(BAR, samples=5), "samples"),
        (lambda: rel.fit_surrogate(BAR, hidden=0), "hidden"),
        (lambda: rel.fit_surrogate(BAR, design="grid"), "design"),
        (lambda: rel.fit_surrogate(BAR, bound=3), "design='uniform'"),
        (lambda: rel.fit_surrogate(BAR, model="quadratic", hidden=3), "does not use hidden"),
        (lambda: rel.fit_response(COLUMNS | {"x": [1, 2, 3] * 4}, inputs="x", outputs="y"), "Only 3 distinct"),
        (lambda: rel.fit_response(COLUMNS | {"h": 2 * COLUMNS["x"]}, inputs=["x", "h"], outputs="y"), "told apart"),
        (
            lambda: rel.fit_response(COLUMNS | {"h": [0, 1] * 6}, inputs=["x", "h"], outputs="y", model="quadratic"),
            "do not determine a quadratic",
        ),
        (lambda: rel.fit_response(COLUMNS, inputs="X", outputs="y"), "Did you mean 'x'"),
        (lambda: rel.fit_response(COLUMNS, inputs="x", outputs="x"), "twice"),
        (lambda: rel.fit_response(COLUMNS | {"x": [1] * 12}, inputs="x", outputs="y"), "never varies"),
        (lambda: rel.fit_response(COLUMNS | {"y": [1, np.nan] * 6}, inputs="x", outputs="y"), "Row 2 of column 'y'"),
        (lambda: rel.fit_response(COLUMNS, inputs="x", outputs="y", model="quadratic").problem, "Call it inside"),
    ],
)
def test_bad_input(fit, message):
    with pytest.raises(ValueError, match=message):
        fit()
