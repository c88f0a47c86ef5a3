import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import kstest, norm, truncnorm

import jaxrel as rel
from jaxrel.model.likelihood import Likelihood
from jaxrel.sampling.posterior import proposals
from jaxrel.sampling.posterior.atlas import Atlas

cases = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("observed_problems.py"))))
integral, normal = cases.integral, cases.normal

PLAIN = rel.Problem(lambda x, y: 3 - x - y, {"x": normal(), "y": normal()})
READ = PLAIN.given(rel.Measured(lambda x: x, value=1.0, std=1.0))  # x is then N(1/2, 1/2)
READ_PF = ndtr(-2.5 / 1.5**0.5)


def assert_agrees(estimate, exact):
    assert estimate.converged
    assert estimate.pf == pytest.approx(exact, rel=4 * estimate.cov)


@pytest.mark.parametrize(
    "build",
    [
        cases.three_cores,
        cases.proof_load,
        cases.thin_wedge,
        cases.curved_ridge,
        cases.failure_in_the_minor_mode,
        cases.two_failure_modes,
        cases.heavy_tail,
        cases.unknown_grade,
        cases.forty_readings_of_a_field,
    ],
)
def test_exact_answers(build):
    problem, exact = build()
    estimate = rel.analyze(problem, target_cov=0.03)
    assert_agrees(estimate, exact)
    assert estimate.cov <= 0.03 and not estimate.warnings


@pytest.mark.parametrize(
    ("life", "pf", "error"), [(5e6, 0.1835, 0.005), (2e6, 3.944e-2, 0.006), (1.2e6, 1.235e-3, 0.04)]
)
def test_crack_growth(life, pf, error):
    estimate = rel.analyze(rel.examples.load("crack-growth", life=life), target_cov=0.02)
    assert estimate.pf == pytest.approx(pf, rel=3 * np.hypot(estimate.cov, error))
    assert estimate.evidence * 2 * np.pi == pytest.approx(0.09053, rel=0.05)
    assert not estimate.warnings


@pytest.mark.parametrize("method", [rel.analyze, lambda problem: rel.monte_carlo(problem, 1e5)])
def test_the_evidence_is_a_density_times_a_probability(method):
    estimate = method(READ.given(rel.Survived(lambda y: 1 - y)))
    assert estimate.evidence == pytest.approx(norm.pdf(1, 0, 2**0.5) * ndtr(1), rel=0.02)
    assert_agrees(estimate, integral(lambda y: norm.pdf(y) * ndtr((y - 2.5) / 0.5**0.5), -8, 1) / ndtr(1))


def test_units_do_not_matter():
    scaled = PLAIN.replace(lambda x, y: 1e-8 * (3 - x - y)).given(rel.Measured(lambda x: 1e9 * x, value=1e9, std=1e9))
    one, other = (rel.analyze(each, target_cov=0.02) for each in (READ, scaled))
    assert other.pf == pytest.approx(one.pf, rel=1e-6)
    assert other.evidence == pytest.approx(one.evidence / 1e9, rel=1e-6)


def test_an_evidence_beyond_the_range_of_floats():
    estimate = rel.analyze(PLAIN.given(rel.Measured(lambda x: 1e9 * x, value=np.zeros(50), std=1e8)), target_cov=0.05)
    exact = 50 * norm.logpdf(0, 0, 1e8) - np.log(1 + 50 * 100) / 2
    assert estimate.log_evidence == pytest.approx(exact, abs=0.01)


def test_the_interval_holds_the_error_of_the_evidence():
    """Over the seeds, on a run in which the evidence is the less certain of the two means."""
    problem = PLAIN.replace(lambda x, y: 2.5 - x).given(rel.Survived(lambda x: x - 2))
    runs, exact = [rel.monte_carlo(problem, 10_000, seed=seed) for seed in range(60)], ndtr(-2.5) / ndtr(-2)
    assert np.std([each.pf for each in runs]) / exact == pytest.approx(np.mean([each.cov for each in runs]), rel=0.25)
    assert sum(each.ci[0] <= exact <= each.ci[1] for each in runs) >= 53


def test_monte_carlo_owns_up_to_a_measurement_that_is_too_precise():
    estimate = rel.monte_carlo(PLAIN.given(rel.Measured(lambda x: x, value=1.0, std=1e-5)), 1e4)
    assert not estimate.converged and estimate.ci == (0, 1) and "Use analyze" in estimate.warnings[-1]


def test_data_that_contradict_the_prior_are_reported_and_still_used():
    problem = PLAIN.replace(lambda x, y: 12 - x - y).given(rel.Measured(lambda x: x, value=8.0, std=0.01))
    estimate = rel.analyze(problem, target_cov=0.03)
    assert_agrees(estimate, ndtr(-(12 - 8 / 1.0001)))
    assert "contradict the prior" in estimate.warnings[0] and "1e-15" in estimate.warnings[0]
    with pytest.warns(UserWarning, match="contradict the prior"):
        problem.sample(10)


def test_readings_that_contradict_each_other():
    problem = PLAIN.given(rel.Measured(lambda x: x, value=[0.0, 1.0], std=0.1))
    assert "contradict" in rel.analyze(problem, target_cov=0.05).warnings[0]


def test_impossible_observations_are_refused():
    problem = PLAIN.given(rel.Survived(lambda x: x - 1), rel.Survived(lambda x: -x))
    with pytest.raises(ValueError, match="agrees with the observations"):
        rel.analyze(problem, max_calls=1e5)


def test_failure_that_the_proof_load_rules_out_gives_a_bound():
    estimate = rel.analyze(PLAIN.given(rel.Survived(lambda x, y: 2 - x - y)), max_calls=1e5)
    assert estimate.pf == 0 and 0 < estimate.ci[1] < 1e-3 and not estimate.converged


def test_certain_failure():
    estimate = rel.analyze(PLAIN.given(rel.Survived(lambda x, y: x + y - 3)), target_cov=0.05)
    assert estimate.pf == 1 and 0.9 < estimate.ci[0] < 1


@pytest.mark.parametrize("method", [rel.analyze, lambda problem: rel.monte_carlo(problem, 1e5)])
def test_an_undefined_observation_widens_the_interval_and_an_infinite_one_does_not(method):
    def run(beyond):
        return method(PLAIN.given(rel.Measured(lambda x: jnp.where(x < 2, x, beyond), value=0.0, std=1.0)))

    ruled_out, unknown = run(jnp.inf), run(jnp.nan)
    assert not ruled_out.warnings and not ruled_out.undefined
    assert unknown.pf == pytest.approx(ruled_out.pf, rel=4 * unknown.cov)
    assert unknown.undefined and "undefined (NaN)" in unknown.warnings[0] and not unknown.converged
    kept = ndtr(2) * unknown.pf + integral(lambda x: norm.pdf(x) * ndtr(x - 3), 2, 9)
    assert unknown.ci[1] == pytest.approx(kept, rel=0.2)


def test_an_undefined_g_counts_as_failure():
    estimate = rel.analyze(READ.replace(lambda x, y: jnp.where(y < -2, jnp.nan, 3 - x - y)), target_cov=0.02)
    assert estimate.pf == pytest.approx(READ_PF + ndtr(-2), rel=0.08)
    assert estimate.undefined and 0.85 * READ_PF < estimate.ci[0] < 1.03 * READ_PF


def test_samples_follow_the_posterior():
    table = READ.given(rel.Survived(lambda y: y - 1)).sample(3000, seed=1)
    assert kstest(table["x"], norm(0.5, 0.5**0.5).cdf).pvalue > 0.001
    assert kstest(table["y"], truncnorm(1, np.inf).cdf).pvalue > 0.001
    assert np.allclose(table["g"], 3 - table["x"] - table["y"]) and table["x"].is_unique


def test_modes_are_sampled_in_proportion():
    problem = PLAIN.replace(variables={"x": normal(0.5)}).given(rel.Measured(lambda x: x * x, value=1.0, std=1e-3))
    assert (problem.sample(4000)["x"] > 0).mean() == pytest.approx(1 / (1 + np.exp(-1)), abs=0.025)


def test_failures_follow_the_posterior_given_failure():
    table = rel.analyze(READ.replace(lambda x, y: 6 - x - y), target_cov=0.05).failures(2000)
    total = (table["x"] + table["y"] - 0.5) / 1.5**0.5
    assert kstest(total, truncnorm(5.5 / 1.5**0.5, np.inf).cdf).pvalue > 0.001
    assert (2 * table["x"] - table["y"]).mean() == pytest.approx(1, abs=0.15)  # which is independent of the sum


YEARS = np.arange(1.0, 51)
LIFE = rel.Problem(
    rel.over_time(lambda R, S: R - S, YEARS, continuous=False), {"R": normal(6, 1.2), "S": normal(np.zeros(50))}
)
IN_SERVICE = LIFE.given(rel.Survived(rel.over_time(lambda R, S: R - S[:20], YEARS[:20])))


@pytest.mark.parametrize("route", ["half-spaces", pytest.param("levels", marks=pytest.mark.slow), "crude"])
def test_the_curve_after_twenty_years_of_service(route, monkeypatch):
    if route == "levels":  # as if no proposal fitted
        monkeypatch.setattr(proposals, "fit_half_spaces", lambda *_: None)
        monkeypatch.setattr(proposals.PosteriorProposals, "_refit_proposal", lambda *_, **__: ([], 0.0))
    problem = IN_SERVICE.replace(variables={"R": normal(mean := 5 if route == "crude" else 7, 1.2)})
    estimate = rel.monte_carlo(problem, 4e4) if route == "crude" else rel.analyze(problem, target_cov=0.08)
    alive = np.array([integral(lambda r, t=t: norm.pdf(r, mean, 1.2) * ndtr(r) ** t, -2, 16) for t in (20, 35, 50)])
    curve, exact = estimate.cumulative.set_index("time"), 1 - alive / alive[0]
    assert (estimate.method == "subset_simulation") == (route == "levels")
    assert_agrees(estimate, exact[2])
    assert (estimate.failures(20)["g"] <= 0).all()
    assert curve["pf"][20] == 0 and curve["pf"][35] == pytest.approx(exact[1], rel=6 * estimate.cov)


@pytest.mark.parametrize(("reading", "std"), [(440, 3), (480, 10)])
@pytest.mark.slow
def test_half_spaces_serve_a_life_after_a_curved_measurement(reading, std):
    problem, exact = cases.gauged_ageing_member(reading, std)
    assert_agrees(rel.analyze(problem, target_cov=0.05, max_calls=3e5), exact)


def test_gradients_in_a_bent_chart_agree_with_differences():
    problem, rng = cases.curved_ridge()[0], np.random.default_rng(0)
    with jax.enable_x64():
        atlas, evaluator = Atlas(Likelihood(problem.model), rng), problem.prior.model.build_evaluator()
        chart, v = atlas.charts[0], rng.standard_normal((5, 3))
        slopes = atlas.differentiate(chart, evaluator.evaluate_with_gradients, v)[1]
        sides = [
            [evaluator.evaluate(atlas.map_points(chart, v + sign * h)) for h in 0.01 * np.eye(3)] for sign in (1, -1)
        ]
    assert chart.bent
    np.testing.assert_allclose(slopes, np.subtract(*sides).T / 0.02, atol=1e-3)


@pytest.mark.parametrize("max_calls", [1, 50, 2000, 40_000])
def test_a_black_box_keeps_to_its_budget(max_calls, monkeypatch):
    monkeypatch.setattr("jaxrel.learning.settings.MAX_INPUTS", 1)  # so that g itself is sampled
    box = rel.BlackBox(lambda x, y: 6 - x - y, vectorized=True)
    estimate = rel.analyze(READ.replace(box), max_calls=max_calls, target_cov=0.05)
    assert box.calls <= estimate.calls <= max_calls
    assert estimate.ci[0] / 1.1 <= ndtr(-5.5 / 1.5**0.5) <= 1.1 * estimate.ci[1]
    assert estimate.converged == (max_calls == 40_000)


def test_the_figure_and_the_report(tmp_path):
    def gauge(x):
        return x

    estimate = rel.analyze(PLAIN.given(rel.Measured(gauge, value=[1.25, 0.75], std=0.1)), target_cov=0.05)
    before, after = (each.get_data() for each in rel.plot.posterior(estimate, samples=500).patches)
    assert np.ptp(before.edges) > 4 and 0.6 < after.edges[0] < after.edges[-1] < 1.4
    estimate.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("<h2>Observations", "def gauge", "1.25", "posterior std", "evidence"))
