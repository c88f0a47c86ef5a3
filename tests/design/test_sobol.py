import json
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxrel as rel
from jaxrel.cli import main

STANDARD = rel.Normal(mean=0, std=1)
PLANE = {"x": STANDARD, "y": STANDARD}


def assert_indices(result, first, total, max_half_width=0.011):
    """Within two half-widths, or about four standard errors, of intervals that are themselves narrow."""
    for values, intervals, exact in ((result.first, result.first_ci, first), (result.total, result.total_ci, total)):
        widths = np.ptp(list(intervals.values()), axis=1)
        assert (
            np.all(abs(np.array(list(values.values())) - exact) <= widths + 1e-12)
            and widths.max() <= 2 * max_half_width
        )


def test_ishigami(monkeypatch):
    angles = dict.fromkeys("xyz", rel.Uniform(low=-math.pi, high=math.pi))
    problem = rel.Problem(lambda x, y, z: math.sin(x) * (1 + 0.1 * z**4) + 7 * math.sin(y) ** 2, angles)
    x, y, xz = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
    assert_indices(
        result := rel.sobol(problem), np.divide([x, y, 0], x + y + xz), np.divide([x + xz, y, xz], x + y + xz)
    )
    assert result.converged and not result.warnings and result.calls == 4 * result.samples
    monkeypatch.setenv("JAXREL_THREADS", "1")
    assert rel.sobol(problem).total_ci == result.total_ci != rel.sobol(problem, seed=1).total_ci


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-200, 0), (1, 1e9)])
def test_the_g_function_in_any_unit(unit, offset):
    a, units = np.array([0, 1, 4.5, 9]), dict.fromkeys("wxyz", rel.Uniform(low=0, high=1))

    def g(w, x, y, z):
        return offset + unit * jnp.prod((abs(4 * jnp.array([w, x, y, z]) - 2) + a) / (1 + a))

    whole = np.prod(1 + (parts := 1 / (3 * (1 + a) ** 2)))
    assert_indices(rel.sobol(rel.Problem(g, units)), parts / (whole - 1), parts * whole / (1 + parts) / (whole - 1))


@pytest.mark.parametrize("beta", [-1.0, 1.0, 4.75])
def test_failure_however_rare(beta):
    problem = rel.Problem(lambda x, y, b: b - 0.8 * x - 0.6 * y, PLANE | {"unused": STANDARD}, parameters={"b": beta})
    pf = norm.sf(beta)
    both = [
        quad(lambda z, a=a, b=b: norm.pdf(z) * norm.sf((beta - a * z) / b) ** 2, -9, 12, epsabs=0)[0]
        for a, b in ((0.8, 0.6), (0.6, 0.8))
    ]
    x, y = (np.array(both) - pf**2) / (pf * (1 - pf))
    assert_indices(result := rel.sobol(problem, of="failure"), [x, y, 0], [1 - y, 1 - x, 0])
    assert result.converged and result.pf == pytest.approx(pf, rel=0.08)


@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: rel.BlackBox(g, vectorized=True)])
def test_vectors_fields_and_dependent_variables_are_groups(wrap):
    variables = {
        "a": STANDARD,
        "q": rel.Normal(mean=np.zeros(2), std=1),
        "f": rel.Field(STANDARD, np.arange(3.0), length=1e-3),
        "b": STANDARD,
        "c": STANDARD,
        "d": rel.Conditional(lambda c: rel.Normal(mean=c, std=1)),
    }
    g = wrap(lambda a, q, f, b, d: a + b + q.sum(-1) + 2 * f.sum(-1) + d)
    result = rel.sobol(rel.Problem(g, variables, correlation={("a", "b"): 0.5}), samples=20_000)
    assert result.groups == {"a+b": ("a", "b"), "q": ("q",), "f": ("f",), "c+d": ("c", "d")}
    assert_indices(result, *[np.array([3, 2, 12, 2]) / 19] * 2, max_half_width=0.04)
    assert "'a+b', 'c+d'" in result.warnings[0]


def test_a_copula_makes_a_group():
    copula = rel.Copula("clayton", ["x", "z"], tau=0.5)
    problem = rel.Problem(lambda x, y: x + y, PLANE | {"z": STANDARD}, copulas=[copula])
    assert rel.sobol(problem).first == pytest.approx({"x+z": 0.5, "y": 0.5}, abs=0.02)


def test_an_infinite_variance_is_flagged():
    result = rel.sobol(rel.Problem(lambda x, y: y + 1 / abs(x) ** 0.6, PLANE))
    assert not result.converged and "may be infinite" in result.warnings[0]


@pytest.mark.parametrize(
    ("g", "options", "message"),
    [
        (lambda x, y: 0 * x + 3, {}, "g is 3 in all"),
        (lambda x, y: jnp.log(x + 3), {}, "undefined"),
        (lambda x, y: 1 + x * x, {"of": "failure", "max_calls": 1e4}, "No sample failed"),
        (lambda x, y: x, {"of": "pf"}, "'g' or 'failure'"),
        (lambda x, y: x, {"samples": 10}, "samples must be"),
        (rel.BlackBox(lambda x, y: x), {}, "Give samples or max_calls"),
    ],
)
def test_what_has_no_indices_is_refused(g, options, message):
    with pytest.raises(ValueError, match=message):
        rel.sobol(rel.Problem(g, PLANE), **options)


def test_observations_are_refused():
    with pytest.raises(ValueError, match=r"problem\.prior"):
        rel.sobol(rel.Problem(lambda x, y: x + y, PLANE).given(rel.Survived(lambda x: x)))


def test_a_small_budget_is_kept_and_flagged():
    result = rel.sobol(rel.Problem(lambda x, y: x + y, PLANE), max_calls=1000)
    assert result.calls <= 1000 and not result.converged and "widest interval" in result.warnings[0]


def test_a_costly_black_box_is_called_only_for_its_samples():
    result = rel.sobol(rel.Problem(rel.BlackBox(lambda x, y: 3 - x + 0 * y), PLANE), of="failure", samples=400)
    assert result.calls < 400 * 5 + 500 and result.first["x"] > 0.8 and result.total["y"] == 0


def test_the_flood_model():
    flood, example = rel.examples.load("flood"), rel.examples.info("flood")
    assert rel.monte_carlo(flood, 3e5).pf == pytest.approx(example.pf, rel=0.27)  # four standard errors


@pytest.mark.slow
def test_the_command_line_with_figures_and_reports(tmp_path, capsys):
    page = tmp_path / "page.html"
    assert main(["run", "r-s", "--method", "sobol", "--samples", "1e4", "--json", "--report", str(page)]) == 0
    assert json.loads(capsys.readouterr().out)["first"] == pytest.approx({"R": 0.5, "S": 0.5}, abs=0.05)
    assert 'alt="Sobol' in page.read_text(encoding="utf-8")
    assert main(["run", "r-s", "--method", "sensitivity", "--by", "analyze", "--report", str(page)]) == 0
    assert "+/-" in capsys.readouterr().out and "Derivatives of beta" in page.read_text(encoding="utf-8")
    assert main(["run", "r-s", "--by", "analyze"]) == 1 and "does not use --by" in capsys.readouterr().err


def test_an_input_that_alone_decides_failure_has_a_narrow_interval():
    problem = rel.Problem(lambda X, Y: 4 - X + 0 * Y, dict.fromkeys("XY", rel.Normal(mean=0, std=1)))
    result = rel.sobol(problem, of="failure")
    assert result.converged and result.first_ci["X"] == pytest.approx((1, 1), abs=0.01)
