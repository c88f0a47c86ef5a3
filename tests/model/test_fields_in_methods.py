"""A field has other coordinates than values. Each method meets one beside correlated variables, in a linear g."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr

import jaxrel as rel

X = np.linspace(0, 10, 40)
FIELD_VARIANCE = np.exp(-(((X[:, None] - X) / 3) ** 2)).mean()
STD = (2 - 2 * 0.3 + FIELD_VARIANCE) ** 0.5
BETA = 5 / STD
VERSION_3 = Path(__file__).parent.parent / "surrogates/fixtures/version-3.npz"


def normal(mean):
    return rel.Normal(mean=mean, std=1)


def load(distribution, length=3):
    return rel.Field(distribution, X, length=length, kernel="gaussian")


def margin(q, R, S, k):
    return k * R - S - q.mean()


@pytest.fixture(scope="module")
def problem():
    variables = {"q": load(normal(2)), "R": normal(10), "S": normal(3)}
    return rel.Problem(margin, variables, correlation={("R", "S"): 0.3}, parameters={"k": 1.0})


def every_expansion():
    """The problem of the fixture of version 3."""
    line, unit = np.linspace(0, 1, 40), normal(0)
    variables = {
        "markov": rel.Field(rel.LogNormal(mean=1, cov=0.2), line[::-1], length=0.3),
        "dense": rel.Field(unit, line, length=0.3, terms=3),
        "separable": rel.Field(unit, (line[:4], line[:3]), length=0.3, kernel="gaussian"),
        "circulant": rel.Field(unit, np.linspace(0, 1, 1300), length=0.01, kernel="gaussian"),
        "harmonics": rel.Process(0.1, np.linspace(0, 20, 600), cutoff=50),
    }
    return rel.Problem(lambda **fields: 4 - sum(each.ravel()[7] for each in fields.values()), variables)


def test_a_field_has_one_importance_and_one_row(problem):
    result = rel.form(problem)
    assert result.beta == pytest.approx(BETA, rel=1e-5)
    assert result.importance["q"] == pytest.approx(FIELD_VARIANCE / (2 + FIELD_VARIANCE), rel=1e-4)
    assert [row[0] for row in result.table()[1:]] == ["q", "R", "S"] and float(result.table()[1][3]) > 0
    assert result.labels[:3] == ["R", "S", "q term 0"] and len(result.labels) == problem.dimension < len(X)
    assert pickle.loads(pickle.dumps(result)).variance_kept["q"] > 0.9999 and "variance kept" in str(result)
    assert json.loads(json.dumps(result.to_dict()))["fields"]["q"]["at"] == X.tolist()


def test_the_other_design_point_methods(problem):
    assert rel.sorm(problem).beta == pytest.approx(BETA, rel=1e-5)
    assert rel.cornell(problem).beta == pytest.approx(BETA, rel=1e-5)
    slopes = rel.sensitivity(problem)
    assert slopes.dbeta_dmean["q"] == pytest.approx(-1 / STD, rel=1e-5)
    assert slopes.dbeta_dstd["q"] == pytest.approx(-BETA * FIELD_VARIANCE / STD**2, rel=1e-4)
    assert [len(table) for table in slopes.tables()] == [4, 2, 4]
    np.testing.assert_allclose(rel.sweep(problem, "q.mean", [1, 3], method="form").beta, [6 / STD, 4 / STD], rtol=1e-5)


def test_calibration_with_a_field_among_the_loads(problem):
    companions, values = {"q": load(normal(1)), "S": normal(2)}, {"R": 8, "S": 4, "q": 3}
    result = rel.calibrate(problem, "k", beta=4, characteristic=values, companions=companions, method="form")
    assert np.shape(result.partial_factors["q"]) == X.shape and np.all(result.combination_factors["q"] < 1)


def test_cornell_knows_a_lognormal_fields_covariance():
    field = rel.Field(rel.LogNormal(mean=1, cov=0.5), X, length=3)
    covariance = 1.25 ** np.exp(-abs(X[:, None] - X) / 3) - 1
    result = rel.cornell(rel.Problem(lambda q: 2 - q.mean(), {"q": field}))
    assert result.beta == pytest.approx(covariance.mean() ** -0.5, rel=1e-6)


def test_sampling(problem):
    result = rel.analyze(problem, target_cov=0.05)
    assert result.pf == pytest.approx(ndtr(-BETA), rel=4 * result.cov)
    table = result.failures(5)
    assert list(table.columns[[0, 39, 40, -1]]) == ["q[0]", "q[39]", "R", "g"]
    np.testing.assert_allclose(table.R - table.S - table.iloc[:, :40].mean(axis=1), table.g, atol=1e-9)


@pytest.mark.slow
def test_every_expansion_counts_alike_when_fused(request):
    problem = every_expansion()
    failures = (problem.sample(2000).g <= 0).mean()
    request.getfixturevalue("compiled")
    for dtype in ("float64", "float32"):
        result = rel.monte_carlo(problem, 2000, dtype=dtype)
        assert result.pf == failures > 0.03 and not any("fault" in text for text in result.warnings)


@pytest.mark.slow
def test_the_maps_invert_and_differentiate(problem):
    u = np.random.default_rng(0).standard_normal((3, problem.dimension))
    np.testing.assert_allclose(problem.to_standard(x := problem.to_physical(u)), u, atol=1e-8)
    with pytest.raises(ValueError, match="No u gives these values of 'q'"):
        problem.to_standard(x | {"q": np.sin(20 * X)})
    assert np.linalg.norm(jax.jit(jax.grad(problem.g))(u[0])) == pytest.approx(STD, rel=1e-4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(problem)).g(u), problem.g(u))
    waves = rel.Problem(lambda a: a[0], {"a": rel.Process(1, X, cutoff=3)})
    with pytest.raises(ValueError, match="Many points u"):
        waves.to_standard({"a": 0 * X})


@pytest.mark.parametrize(
    "field", [load(rel.Conditional(lambda k: normal(2 * k))), rel.Conditional(lambda k: load(normal(2 * k)))]
)
def test_a_conditional_field(problem, field):
    changed = problem.replace(variables={"q": field}).replace(parameters={"k": 2.0})
    assert rel.form(changed).beta == pytest.approx(13 / (5 - 4 * 0.3 + FIELD_VARIANCE) ** 0.5, rel=1e-5)


def test_what_cannot_join_a_field(problem):
    for keywords in (
        {"correlation": {("R", "q[2]"): 0.3}},
        {"rank_correlation": {"q": 0.3}},
        {"copulas": [rel.Copula("clayton", ["q"], tau=0.3)]},
    ):
        with pytest.raises(ValueError, match="cannot join 'q'"):
            problem.replace(**keywords)
    with pytest.raises(TypeError, match="length decides the expansion"):
        rel.Problem(lambda q: q[0], {"L": normal(9), "q": rel.Conditional(lambda L: load(normal(2), L))})


def test_a_black_box_and_its_journal(problem, tmp_path):
    box = problem.replace(rel.BlackBox(margin, journal=tmp_path / "calls.csv"))
    assert rel.form(box).beta == pytest.approx(BETA, rel=1e-4)
    assert "q[39]" in (tmp_path / "calls.csv").read_text()
    with pytest.raises(ValueError, match="each value of 'q'"):
        rel.sensitivity(box)


def test_a_checkpoint_knows_another_length(problem, tmp_path):
    rel.monte_carlo(problem, 1000, checkpoint=(path := tmp_path / "run.json"))
    with pytest.raises(ValueError, match="correlation of 'q' differs"):
        rel.monte_carlo(problem.replace(variables={"q": load(normal(2), 3.01)}), 2000, checkpoint=path)


def test_a_surrogates_file_of_version_3_keeps_every_expansion(tmp_path):
    rel.load_surrogate(VERSION_3).save(again := tmp_path / "again.npz")
    assert json.loads(np.load(again)["header"].tobytes())["version"] > 3
    loaded, problem = rel.load_surrogate(again).problem, every_expansion()
    u = np.random.default_rng(0).standard_normal(problem.dimension)
    for name, values in loaded.to_physical(u).items():
        np.testing.assert_allclose(values, problem.to_physical(u)[name], atol=1e-6)
        assert repr(loaded.variables[name]) == repr(problem.variables[name])


def test_the_figures_show_the_design_point(problem, tmp_path):
    result = rel.form(problem)
    np.testing.assert_array_equal(rel.plot.field(result, ax=Figure().subplots()).lines[0].get_ydata(), result.x["q"])
    result.report(tmp_path / "report.html")
    assert "A field at the design point" in (page := (tmp_path / "report.html").read_text()) and "variance kept" in page
    for at in ((X[:5], X[:4]), np.random.default_rng(0).random((20, 2)), (X[:5], X[:4], X[:3])):
        result = rel.form(rel.Problem(lambda E: E.ravel()[7] + 3, {"E": rel.Field(normal(0), at, length=1)}))
        assert rel.plot.field(result, ax=Figure().subplots()).collections[0].get_array().min() == pytest.approx(-3)


@pytest.mark.parametrize(("terms", "pf"), [(None, 1.883e-4), (150, 1.580e-4)])
def test_diffusion(terms, pf):
    result = rel.line_sampling(rel.examples.load("diffusion", terms=terms), target_cov=0.01)
    assert result.pf == pytest.approx(pf, rel=0.04)
    assert result.design_points[0].beta == pytest.approx(rel.examples.info("diffusion").beta, abs=6e-4)
