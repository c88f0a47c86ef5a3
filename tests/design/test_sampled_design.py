import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.cli import main

NORMAL = rel.Normal(mean=0, std=1)


def build_problem(g, a=3.0):
    return rel.Problem(g, {"x": NORMAL, "y": NORMAL}, parameters={"a": a})


PLANE = build_problem(lambda x, y, a: a - 0.6 * x - 0.8 * y)


def solve_by_sampling(problem, name="a", **options):
    return rel.solve_for(problem, name, method="analyze", **{"target_cov": 0.03} | options)


def assert_near(design, exact, width):
    """Within four standard deviations, by an interval no wider than this."""
    low, high = design.interval
    assert design.converged and low < design.value < high and abs(design.value - exact) < high - low < width


def test_it_meets_the_true_pf_where_form_is_far_off(tmp_path):
    circle, exact = build_problem(lambda x, y, a: a - x * x - y * y, a=10.0), stats.chi2.isf(1e-5, 2)
    design = solve_by_sampling(circle, pf=1e-5)
    assert_near(design, exact, 0.3)
    assert rel.solve_for(circle, "a", pf=1e-5, method="form").value == pytest.approx(stats.norm.isf(1e-5) ** 2)
    assert design.ci[0] < design.pf == pytest.approx(1e-5) and design.form.beta == pytest.approx(design.value**0.5)
    assert design.problem.parameters["a"] == float(design) and json.dumps(design.to_dict()["curve"]["pf"])
    design.report(tmp_path / "design.html")
    assert "Beta around the solution" in (tmp_path / "design.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("g", "start", "exact", "width"),
    [
        (lambda x, y, a: 1e-9 * (1e7 * a - x), 1e-9, 4e-7, 4e-9),
        (lambda x, y, a: a - 1e4 - x, 1e4 + 1, 1e4 + 4, 0.04),
        (lambda x, y, a: jnp.where(x > a, -1.0, 1.0), 3.0, 4, 0.04),
    ],
    ids=["tiny units", "large offset", "no slope for FORM"],
)
def test_extreme_scales_and_a_stepped_g(g, start, exact, width):
    assert_near(solve_by_sampling(build_problem(g, start), beta=4), exact, width)


def test_a_moment_by_both_methods():
    exact = np.sqrt(1.44 - 0.64) / 0.6
    by_form = rel.solve_for(PLANE, "x.std", pf=ndtr(-2.5), method="form")
    assert by_form.value == pytest.approx(exact) and by_form.problem.variables["x"].std == by_form.value
    assert_near(solve_by_sampling(PLANE, "x.std", beta=2.5), exact, 0.1)
    with pytest.raises(rel.ConvergenceError, match=r"nearest was beta = 3\.75"):  # and never a negative std
        rel.solve_for(PLANE, "x.std", beta=4, method="form")


def test_a_proof_load_and_a_black_box():
    proved = build_problem(lambda x, y, a: a - x).given(rel.Survived(lambda x, q: q - x), parameters={"q": 4.0})
    assert_near(solve_by_sampling(proved, "q", pf=1e-3), stats.norm.ppf(ndtr(3) / (1 - 1e-3)), 0.15)
    design = solve_by_sampling(build_problem(rel.BlackBox(lambda x, y, a: a - 0.6 * x - 0.8 * y)), beta=3.5)
    assert design.value == pytest.approx(3.5, abs=0.02) and design.calls < 1000


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (build_problem(lambda x, y, a: jnp.minimum(a - x, 3 - y)), {}, r"nearest was beta = (2\.9|3).*may limit beta"),
        (PLANE, {"bounds": (1, 2)}, "at 2. Widen the bounds"),
        (build_problem(lambda x, y, a: jnp.floor(a) - x), {}, "it jumps there"),
        (PLANE, {"max_calls": 10}, "max_calls ran out"),
    ],
    ids=["another mode", "bounds", "jump", "budget"],
)
def test_an_unreachable_target_raises_with_its_cause(problem, options, message):
    with pytest.raises(rel.ConvergenceError, match=message) as raised:
        solve_by_sampling(problem, beta=3.5, **options)
    assert not raised.value.result.converged


def test_the_interval_is_open_where_beta_levels_off_at_the_target():
    design = solve_by_sampling(build_problem(lambda x, y, a: jnp.minimum(a, 3.5) - x), beta=3.49)
    assert not design.converged and design.interval[0] < 3.49 and design.interval[1] == np.inf
    assert design.warnings[-1].code == "interval_open"


def test_trials_near_an_analysis_reuse_its_sampler():
    design = rel.solve_for(build_problem(lambda x, y, a: a - x - 0.02 * y**2), "a", beta=4)
    assert design.basis == "sampled" and len(design.curve.values) >= 4
    assert design.calls < 3 * design.curve.samples + rel.analyze(design.problem).calls


def test_a_small_budget_is_kept_and_flagged_and_undefined_g_widens_the_interval():
    design = solve_by_sampling(PLANE, beta=3.5, max_calls=2e4)
    assert design.calls <= 2e4 and not design.converged and design.value == pytest.approx(3.5, abs=0.15)
    with_nan = solve_by_sampling(build_problem(lambda x, y, a: jnp.where(y > 3.3, jnp.nan, a - x)), beta=3)
    assert (
        with_nan.interval[0] < 3.02
        and with_nan.value == pytest.approx(3.134, abs=0.03)
        and "undefined" in with_nan.warnings[0]
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "as beta or as pf"),
        ({"beta": 3, "pf": 0.1}, TypeError, "not both"),
        ({"pf": 3.8}, ValueError, "between 0 and 1"),
    ],
)
def test_bad_targets(options, error, message):
    with pytest.raises(error, match=message):
        rel.solve_for(PLANE, "a", **options)


def test_the_command(capsys):
    assert main(["solve", "r-s", "R.mean", "--beta", "3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(2 + 3 * 2**0.5)
    assert main(["solve", "r-s", "R.mean", "--pf", "1e-6", "--bounds", "3", "4"]) == 1
    assert "Widen the bounds" in capsys.readouterr().err
