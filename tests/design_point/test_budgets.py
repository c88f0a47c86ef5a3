"""`max_calls` on the design-point methods, `form(start=)`, and differences of a solver that prints few digits."""

import contextlib

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.results.diagnostics import has_code

VARIABLES = {"load": rel.Gumbel(mean=10, std=2), "E": rel.LogNormal(mean=200, cov=0.1)}
EXACT = rel.Problem(lambda load, E, a: 0.11 - load / (E * a), VARIABLES, parameters={"a": 1.0})
STANDARD = {"x": rel.Normal(mean=0, std=1), "y": rel.Normal(mean=0, std=1)}


def build_problem(digits=17):
    box = rel.BlackBox(lambda load, E, a: {"drift": float(f"{load / (E * a):.{digits}g}")})
    return rel.Problem(lambda drift: 0.11 - drift, VARIABLES, parameters={"a": 1.0}, solver=box)


METHODS = {
    "form": rel.form,
    "sorm": rel.sorm,
    "cornell": rel.cornell,
    "sensitivity": rel.sensitivity,
    "search": lambda problem, **options: rel.search(problem, rel.PSO(population=10, iterations=10), **options),
    "solve_for": lambda problem, **options: rel.solve_for(problem, "a", beta=3.5, method="form", **options),
    "sweep": lambda problem, **options: rel.sweep(problem, "a", [1.0, 1.1], method="form", **options),
    "optimize": lambda problem, **options: rel.optimize(
        lambda a: a, problem, {"a": (0.5, 2)}, beta=3.5, method="form", **options
    ),
    "monte_carlo": lambda problem, **options: rel.monte_carlo(problem, 1000, **options),
}


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "search")) for x in METHODS])
def test_max_calls_is_never_exceeded(name):
    for max_calls in (4, 20, 70, 250):
        problem = build_problem(6)
        with contextlib.suppress(rel.ConvergenceError):
            assert METHODS[name](problem, max_calls=max_calls).calls <= max_calls
        assert problem.solver.calls <= max_calls + 4  # the first run, and the verification of the stored ones


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_sufficient_max_calls_gives_the_exact_result(name):
    result, expected = METHODS[name](build_problem(), max_calls=20_000), METHODS[name](EXACT)
    assert result.beta == pytest.approx(expected.beta, abs=2e-3)


def test_max_calls_lowers_the_samples_of_a_surrogate():
    assert rel.fit_surrogate(EXACT, model="quadratic", design="sobol", max_calls=30).calls == 30


def test_form_says_what_its_budget_cost():
    assert has_code(rel.form(build_problem(), max_calls=100).warnings, "few_starts")
    with pytest.raises(rel.ConvergenceError, match="within max_calls=6") as caught:
        rel.form(build_problem(), max_calls=6)
    assert not caught.value.result.converged
    assert not rel.sorm(build_problem(), max_calls=6, strict=False).converged


def test_start_selects_the_design_point_of_a_single_search():
    problem = rel.Problem(rel.BlackBox(lambda x, y: min(3 - x, 2 * (2.5 + y))), STANDARD)
    assert rel.form(problem, starts=1).beta == pytest.approx(3)
    assert rel.form(problem, starts=1, start={"y": -2.0}).beta == pytest.approx(2.5)


def test_start_at_an_earlier_design_point_saves_calls():
    first = rel.form(build_problem(), starts=1)
    second = rel.form(build_problem(), starts=1, start=first.x)
    assert second.beta == pytest.approx(first.beta, abs=1e-4) and second.calls < first.calls / 2


@pytest.mark.parametrize(
    ("start", "message"), [({"lod": 1.0}, "Did you mean 'load'"), ({"E": -1.0}, "range"), ([1.0, 2.0], "by name")]
)
def test_invalid_start_is_refused(start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rel.form(EXACT, start=start)


@pytest.mark.parametrize(("digits", "tolerance"), [(6, 1e-4), (4, 5e-3)])
def test_steps_follow_the_printed_digits(digits, tolerance):
    problem = build_problem(digits)
    assert rel.form(problem, starts=1).beta == pytest.approx(rel.form(EXACT).beta, abs=tolerance)
    loads = problem.model.solver.get_runs().inputs["load"]
    assert np.diff(np.unique(loads)).min() > 1e-4  # no run is spent on a step that the digits cannot resolve
    design, expected = METHODS["solve_for"](problem), METHODS["solve_for"](EXACT)
    assert design.value == pytest.approx(expected.value, rel=2e-3) and design.calls < 8 * rel.form(problem).calls


def test_round_output_at_round_inputs_is_not_taken_for_few_digits():
    box = rel.BlackBox(lambda x, y: 3.125 - x - x**3 + 0 * y)
    assert rel.cornell(rel.Problem(box, STANDARD)).beta == pytest.approx(3.125, rel=1e-6)
