import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import bdtrc, ndtr

import jaxrel as rel
from jaxrel.analysis import rare_event_route
from jaxrel.examples import benchmarks
from jaxrel.sampling.search import discovery, selection
from jaxrel.sampling.search.refinement import FittedProposal
from jaxrel.sampling.simulation import Simulation

HARD = runpy.run_path(str(Path(__file__).with_name("hard_problems.py")))["HARD"]


def test_the_main_job():
    result = rel.analyze(rel.examples.load("cantilever"))
    assert result.form.beta == result.design_points[0].beta == pytest.approx(2.33092, abs=1e-5)
    assert result.pf == pytest.approx(9.52e-3, rel=0.035) and result.cov <= 0.01
    assert result.converged and not result.warnings
    assert result.to_dict() == rel.analyze(rel.examples.load("cantilever")).to_dict()


@pytest.mark.parametrize("budget", [1, 39, 40, 300, 2000, 5000, 20_000])
def test_the_budget_covers_both_stages(budget):
    result = rel.analyze(rel.examples.load("rp25"), max_calls=budget)
    assert result.calls <= budget and not result.converged and result.warnings


def test_sampling_answers_when_form_cannot():
    step = rel.BlackBox(lambda x: 0.5 - (x > 1), vectorized=True)  # whose condition cannot be read
    result = rel.analyze(rel.Problem(step, {"x": rel.Normal(mean=0, std=1)}), max_calls=1e6)
    assert result.pf == pytest.approx(0.158655, rel=0.035) and result.converged
    assert result.form is None and result.design_points == () and "FORM" in result.notes[0]


def test_form_on_the_unsafe_side_is_called_so():
    assert "too low (unsafe)" in str(result := rel.analyze(rel.examples.load("rp75"))) and not result.warnings


@pytest.mark.parametrize("name", [*(each.name for each in benchmarks.EXAMPLES), "cone"])
def test_the_benchmarks_with_default_arguments(name):
    result = rel.analyze(rel.examples.load(name))
    assert result.pf == pytest.approx(rel.examples.info(name).pf, rel=0.05) and result.converged and result.reason


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_problems_with_default_arguments(name):
    problem, pf = HARD[name]()
    result = rel.analyze(problem)
    assert result.pf == pytest.approx(pf, rel=0.05, abs=0) and result.converged


def test_a_rare_event_is_cross_checked():
    result = rel.analyze(rel.examples.load("rp107"))
    assert (result.method, result.cross_check.method) == ("importance_sampling", "subset_simulation")
    assert result.cross_check.pf == pytest.approx(result.pf, rel=0.5) and not result.warnings
    assert "cross-check" in repr(result) and result.to_dict()["cross_check"]["pf"] == result.cross_check.pf


def test_a_cross_check_that_is_led_astray_is_reported():
    def g(a, b):  # uncompiled, so the condition cannot be read, and subset simulation follows the slope
        return -1.0 if b > 4.8 else 5.5 - a

    problem = rel.Problem(g, dict.fromkeys("ab", rel.Normal(mean=0, std=1)), compile=False)
    result = rel.analyze(problem, target_cov=0.03, max_calls=1e7)
    assert result.pf == pytest.approx(HARD["cliff_behind_a_slope"]()[1], rel=0.1)
    assert any("methods disagree" in warning for warning in result.warnings)


def test_subset_simulation_takes_over_when_no_mixture_fits(monkeypatch):
    for module in (selection, discovery):
        monkeypatch.setattr(module, "refine_proposal", lambda *_, **__: FittedProposal([], 0.0, 1e300))
    result = rel.analyze(rel.examples.load("rp107"), target_cov=0.05)
    assert result.method == "subset_simulation" and result.pf == pytest.approx(2.8665e-7, rel=0.2)


def test_a_system_shows_its_components_beside_the_sampled_value():
    variables = {name: rel.Normal(mean=0, std=1) for name in "ab"}
    result = rel.analyze(rel.Problem(rel.series(bending=lambda a: 4 - a, shear=lambda b: 4.2 - b), variables))
    assert result.system.components["shear"].beta == pytest.approx(4.2)
    assert result.pf == pytest.approx(result.system.pf, rel=0.04) and "Ditlevsen" in repr(result)


def test_remarks_on_a_systems_planes_are_facts_and_no_warnings():
    system = rel.series(plane=lambda a: 3 - a, corner=lambda a, b: jnp.maximum(2 - a, 2 - b))
    result = rel.analyze(rel.Problem(system, dict.fromkeys("ab", rel.Normal(mean=0, std=1))))
    assert "too" in dict(result.facts())["system FORM"] and result.notes[0].startswith("Component 'corner'")
    assert not result.warnings


@pytest.mark.slow
def test_a_systems_cut_sets_lead_to_a_corner_too_narrow_for_any_scan():
    bolts = rel.parallel(*(lambda x, i=i: 1e3 * (0.8 - x[i]) for i in range(1, 15)))
    problem = rel.Problem(rel.series(lambda x: 6.5 - x[0], bolts), {"x": rel.Normal(mean=np.zeros(15), std=1)})
    assert rel.analyze(problem, target_cov=0.03).pf == pytest.approx(ndtr(-6.5) + ndtr(-0.8) ** 14, rel=0.1, abs=0)


def test_a_system_of_many_cut_sets_gets_a_component_on_each():
    system = rel.k_of_n(3, *(lambda x, i=i: 3 - x[i] for i in range(8)))
    result = rel.analyze(rel.Problem(system, {"x": rel.Normal(mean=np.zeros(8), std=1)}), target_cov=0.02)
    assert result.pf == pytest.approx(bdtrc(2, 8, ndtr(-3)), rel=0.07)
    assert result.method == "importance_sampling" and result.calls < 5e5


def test_an_unconverged_estimate_is_not_recommended_over_form():
    warnings = rel.analyze(rel.examples.load("rp25"), max_calls=5000).warnings
    assert "Either may be wrong" in warnings[-1] and not any("Rely on the sampled" in each for each in warnings)


def test_a_region_that_only_the_final_samples_meet_is_added(monkeypatch):
    monkeypatch.setattr(discovery, "extend_by_scan", lambda run, refined, hints: refined)
    variables = dict.fromkeys("ab", rel.Normal(mean=0, std=1))
    problem = rel.Problem(lambda a, b: jnp.where(b > 4, -1.0, 6 - a), variables)
    run = Simulation(problem, 0.01, None, 0, 1)
    result = rare_event_route.estimate_rare_event(run, np.array([[6.0, 0]]), np.empty(0))
    assert result.pf == pytest.approx(ndtr(-4), rel=0.05) and result.converged and result.calls < 1e6


@pytest.mark.parametrize("wrap", [lambda g: g, rel.BlackBox])
def test_a_reversed_sign_gets_a_hint(wrap):
    variables = {"R": rel.Normal(mean=4, std=1), "S": rel.Normal(mean=2, std=1)}
    for g, is_reversed in ((lambda R, S: S - R, True), (lambda R, S: R - S, False)):
        warnings = rel.analyze(rel.Problem(wrap(g), variables)).warnings
        assert any("the sign of g" in warning for warning in warnings) == is_reversed
