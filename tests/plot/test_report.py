import dataclasses
import html
import re

import numpy as np
import pandas
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.plot.report import page
from jaxrel.plot.report.verdict import read_target
from jaxrel.results.diagnostics import Diagnostic

MARKUP = "<script>$x$ & </pre>"
STANDARD = rel.Normal(mean=0, std=1)
LIMIT = 3.0
PLAIN = rel.Problem(lambda x: LIMIT - x, {"x": STANDARD})


@pytest.fixture
def write_report(tmp_path, monkeypatch):
    """Return the page's text, with cells separated by `|`. Figures are left out: they take most of the time."""
    monkeypatch.setattr(page, "render_image", lambda description, draw: f"<p>figure: {html.escape(description)}</p>")

    def write(result, **options):
        result.report(tmp_path / "report.html", **options)
        body = (tmp_path / "report.html").read_text(encoding="utf-8").partition("</h1>")[2]
        assert "<script" not in body
        return html.unescape(re.sub("<[^>]*>", "", re.sub("</t[dh]>", "|", body))).strip()

    return write


@pytest.fixture(scope="module")
def estimate():
    return rel.analyze(PLAIN)


@pytest.mark.parametrize(
    ("target", "changes", "headline"),
    [
        (None, {}, "No verdict: no target was given"),
        (2.9, {}, "Target metTarget: β ≥ 2.9 (pf ≤ 0.00187) for a period of 50 years."),
        (3.1, {}, "Target not metTarget"),
        (2.9, {"ci": (1e-3, 2e-3)}, "Target not shown to be met"),
        (2.9, {"converged": False}, "No verdict: the analysis did not converge"),
        (2.9, {"warnings": (Diagnostic("coarse_times", "pf is too low."),)}, "Target met, subject to the warnings"),
        (2.9, {"warnings": (Diagnostic("surrogate_error", "From a surrogate."),)}, "Not verified"),
    ],
)
def test_the_page_opens_with_the_verdict(estimate, write_report, target, changes, headline):
    text = write_report(dataclasses.replace(estimate, **changes), target_beta=target, period="50 years")
    assert text.startswith(headline)


def test_form_is_never_a_plain_pass(write_report):
    text = write_report(rel.form(PLAIN), target_beta=2.5)
    assert text.startswith("Not verified") and "approximation by FORM" in text and "period that is not stated" in text
    assert write_report(rel.form(PLAIN), target_beta=3.5).startswith("Target not met by an approximation")


def test_no_failed_sample_gives_only_a_bound(write_report):
    text = write_report(rel.monte_carlo(PLAIN, 10, seed=1), target_beta=2.9)
    assert not text.startswith("Target met") and "as no sample failed" in text


def test_a_constant_that_changed_after_the_analysis_withdraws_the_verdict(estimate, write_report, monkeypatch):
    monkeypatch.setitem(globals(), "LIMIT", 5.0)
    assert write_report(estimate, target_beta=2.9).startswith("No verdict: the model has changed")


def test_a_curve_has_a_verdict_for_each_stretch(write_report):
    problem = rel.Problem(lambda x, limit: limit - x, {"x": STANDARD}, parameters={"limit": 3.0})
    text = write_report(rel.sweep(problem, "limit", [2, 3, 4, 5], method="form"), target_beta=3.5)
    assert "limit = 2 to 3: Target not met" in text and "limit = 4 to 5: Not verified" in text


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"target_beta": "3.8"}, TypeError),
        ({"target_beta": 1e-4}, ValueError),
        ({"target_beta": np.nan}, ValueError),
        ({"period": -1}, ValueError),
        ({"notes": {"a": "b"}}, TypeError),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(estimate, tmp_path, options, error):
    with pytest.raises(error, match=next(iter(options))):
        estimate.report(tmp_path / "report.html", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_optimum_is_judged_by_the_sampling_that_confirmed_it(write_report):
    problem = rel.Problem(lambda x, size: size - x, {"x": STANDARD}, parameters={"size": 3.0})
    for method, headline in {"auto": "Target metAt the design", "form": "Not verified"}.items():
        best = rel.optimize(lambda size: LIMIT * size, problem, {"size": (1, 6)}, beta=3.2, method=method)
        text = write_report(best, target_beta=3)
        assert text.startswith(headline) and "LIMIT = 3.0" in text


def test_users_text_stays_text(write_report):
    problem = PLAIN.replace(units={"x": f"unit {MARKUP}"}, sources={"x": f"source {MARKUP}"})
    text = write_report(rel.form(problem), target_beta=2, period=f"period {MARKUP}", notes=["first", f"note {MARKUP}"])
    assert all(f"{kind} {MARKUP}" in text for kind in ("unit", "source", "period", "note"))


@pytest.mark.slow
def test_a_predictive_input_shows_its_data_and_its_closed_form(write_report):
    data = [41.2, 38.5, 44.1, 36.9, 40.3, 42.8]
    strength = rel.fit_distribution(data, rel.LogNormal, predictive=True)
    problem = rel.Problem(lambda fc: fc - 30, {"fc": strength}, units={"fc": "MPa"})
    text = write_report(result := rel.form(problem))
    assert "The data of fc" in text and str(sorted(data)) in text and not re.search(r"\binf\b", text + repr(problem))
    loc, scale, count = map(float, re.search(r"ln fc = (\S+) \+ (\S+) sqrt\(1 \+ 1/(\d+)\) T", text).groups())
    assert stats.t(count - 1, loc, scale * (1 + 1 / count) ** 0.5).cdf(np.log(30)) == pytest.approx(result.pf, rel=1e-4)


def test_long_vectors_are_summarised_and_given_whole_in_the_appendix(write_report):
    means = np.random.default_rng(0).uniform(1, 2, 200)
    weights = np.where(np.arange(200) < 2, 1, 1e-3)
    problem = rel.Problem(lambda q: 9 - weights @ q, {"q": rel.Normal(mean=means, std=1)}, correlation={"q": 0.01})
    body, _, appendix = write_report(rel.form(problem)).rpartition("Appendix")
    assert "Normal(mean=array1, std=1)" in body and "q[198 others]" in body and "q|its other elements|0.01" in body
    assert "|0.0%" not in body and len(body) < 3000 and f"{means[77]:.10g}" in appendix


@pytest.mark.slow
def test_an_update_stands_beside_the_prior_and_lists_only_what_changed(write_report):
    problem = rel.Problem(lambda x, y: 3 - x - y[0], {"x": STANDARD, "y": rel.Normal(mean=np.zeros(30), std=1)})
    text = write_report(rel.analyze(problem.given(rel.Measured(lambda x: x, value=-1.0, std=1.0)), target_cov=0.05))
    prior, updated = (float(re.search(rf"{name}\|(\S+?)\|", text)[1]) for name in ("prior", "updated"))
    assert [prior, updated] == pytest.approx(stats.norm.sf([3 / 2**0.5, 3.5 / 1.5**0.5]), rel=0.2)
    changed = text.partition("posterior std|")[2].partition("figure")[0]
    assert changed.startswith("x|") and "y[" not in changed


YEARS = np.arange(1.0, 31)


def build_ageing_problem(**keywords):
    ageing = rel.over_time(lambda x: 4.5 - 0.05 * YEARS - x, YEARS, continuous=False)
    return rel.Problem(ageing, {"x": rel.Normal(mean=np.zeros(30), std=1)}, **keywords)


@pytest.mark.parametrize(
    ("unit", "period", "expected"),
    [
        ("years", 1, ("1 year", 1)),
        ("years", "1 year", ("1 year", 1)),
        ("years", None, ("30 years", None)),
        ("", "30 years", ("30 years", None)),
        ("", "1 year", ValueError),
        ("days", "30 years", ValueError),
        ("years", 50, ValueError),
    ],
)
def test_a_period_over_time_is_a_length_within_the_times(unit, period, expected):
    problem = build_ageing_problem(units={"time": unit})
    if expected is ValueError:
        with pytest.raises(ValueError, match="period"):
            read_target(problem, 3.8, period)
    else:
        assert read_target(problem, 3.8, period)[1:] == expected


@pytest.mark.slow
def test_each_year_must_meet_a_yearly_target(write_report):
    estimate = rel.analyze(build_ageing_problem(units={"time": "years"}), target_cov=0.03)
    text = write_report(estimate, target_beta=3.5, period=1)  # the beta of year t is 4.5 - 0.05 t
    assert text.startswith("Target not met") and "figure: Beta of each period" in text
    assert float(re.search(r"Remaining life after time 0: (\S+) years", text)[1]) == pytest.approx(20, abs=0.7)
    text = write_report(estimate, target_beta=2.8, period=1)
    assert text.startswith("Target metTarget") and "more than 30 years" in text
    assert write_report(estimate, target_beta=2.8).startswith("Target not met")  # all 30 years together
    assert "after time 0: none" in write_report(estimate, target_beta=4.8, period=1)


@pytest.mark.slow
def test_the_governing_modes_and_sections_come_first(write_report):
    crests = pandas.Series([9.0] * 18 + [3.0, 9.0], index=[f"km {index}" for index in range(20)])
    piping = rel.parallel(uplift=lambda h, crest: crest - 9 - h, erosion=lambda h, crest: crest - h, elementwise=True)
    system = rel.series(sliding=lambda h: 8 - h, piping=piping)
    problem = rel.Problem(system, {"h": STANDARD, "crest": rel.Normal(mean=crests, std=0.1)})
    modes = write_report(rel.analyze(problem, target_cov=0.05)).partition("Governing modes")[2].partition("Inputs")[0]
    assert "own β|piping|100.0%" in modes and "own β|piping[km 18]|100.0%" in modes
    assert "uplift[" not in modes and "|0.0%" not in modes and "'sliding'" in modes


def test_a_hazard_takes_the_place_of_the_swept_value(write_report):
    capacity = rel.LogNormal(mean=0.6, cov=0.3)
    problem = rel.Problem(lambda R, pga: R - pga, {"R": capacity}, parameters={"pga": 0.123}, units={"pga": "g"})
    curve = rel.sweep(problem, "pga", np.geomspace(0.1, 3, 12), method="form")
    assert "pga|||g|varies along the curve" in write_report(curve)
    hazard = rel.Tabulated([0.1, 0.2, 0.4], return_periods=[100, 500, 2500])
    text = write_report(curve.integrate_hazard(hazard), target_beta=3, period="1 year")
    assert "pga|||g|Tabulated([0.1, 0.2, 0.4], exceedance=[0.01, 0.002, 0.0004])" in text and "P(X > x) =" in text
    assert text.startswith("Not verified") and "0.123" not in text
