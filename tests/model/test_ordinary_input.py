"""Input as engineers write it: labelled, rounded, in percent, in Greek, and in other libraries' spellings."""

import functools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrel as rel

MEAN = pd.Series({"dead": 70.0, "live": 80.0, "snow": 20.0})
STD = pd.Series({"live": 30.0, "snow": 5.0, "dead": 10.0})
IN_ORDER = [10, 30, 5]
UNIT = rel.Normal(mean=0, std=1)
MICRO, MU, PHI_SYMBOL, PHI = "\u00b5", "\u03bc", "\u03d5", "\u03c6"


@pytest.mark.parametrize("family", [rel.Normal, rel.LogNormal, rel.Gumbel, rel.Weibull, rel.Gamma, rel.Uniform])
def test_arguments_are_paired_by_label(family):
    np.testing.assert_allclose(family(mean=MEAN, std=STD).std, IN_ORDER)


def test_other_labelled_arguments():
    np.testing.assert_allclose(rel.from_scipy(stats.norm(MEAN, scale=STD)).std, IN_ORDER, rtol=1e-6)
    assert rel.Truncated(rel.Normal(mean=MEAN, std=9), low=STD).low.tolist() == IN_ORDER
    table = pd.DataFrame([MEAN, 2 * MEAN], index=["roof", "floor"])
    np.testing.assert_allclose(rel.Normal(mean=table, std=table.iloc[::-1, ::-1] / 10).std, table / 10)
    np.testing.assert_allclose(rel.Normal(mean=table, std=STD).std, [IN_ORDER] * 2)
    numbered = pd.Series([3.0, 1.0, 2.0])
    assert rel.Normal(mean=numbered, std=numbered.sort_values()).std.tolist() == [3, 1, 2]
    assert rel.Normal(mean=MEAN, std=numbered).std.tolist() == [3, 1, 2]
    np.testing.assert_allclose(rel.Normal(mean=MEAN, std=STD).to_standard((MEAN + STD).iloc[::-1]), 1)


@pytest.mark.parametrize("labels", [["dead", "live", "wind"], ["dead", "dead", "live"]])
def test_other_labels_are_refused(labels):
    with pytest.raises(ValueError, match=r"Normal: std has the labels.*to_numpy"):
        rel.Normal(mean=MEAN, std=STD.set_axis(labels))


def test_arrays_that_meet_only_in_g_must_share_an_order():
    loads = rel.Normal(mean=MEAN, std=STD)
    with pytest.raises(ValueError, match=r"'q' has the labels.*'r' has them in the order"):
        rel.Problem(lambda q, r: jnp.min(r - q), {"q": loads, "r": rel.Normal(mean=STD, cov=0.1)})
    with pytest.raises(ValueError, match="'r' has them in the order"):
        rel.Problem(lambda q, r: jnp.min(r - q), {"q": loads}, parameters={"r": STD})
    following = rel.Conditional(lambda q: rel.Normal(mean=q, std=STD))
    with pytest.raises(ValueError, match="'r' has them in the order"):
        rel.Problem(lambda r: r.sum(), {"q": loads, "r": following})


def test_replacements_and_points_follow_the_problems_labels():
    variables = {"q": rel.Normal(mean=MEAN, std=STD), "x": UNIT}
    problem = rel.Problem(lambda q, w: 500 - w @ q, variables, parameters={"w": MEAN / 70})
    again = problem.replace(parameters={"w": np.ones(3)}).replace(parameters={"w": STD})
    assert again.parameters["w"].tolist() == IN_ORDER
    new, same = (rel.Truncated(rel.Normal(mean=each, std=3), low=each / 2) for each in (STD, STD[MEAN.index]))
    replaced = problem.replace(variables={"q": new}).variables["q"]
    np.testing.assert_allclose(replaced.to_physical(0.5), same.to_physical(0.5))
    with pytest.raises(ValueError, match="The new 'w' has the labels"):
        problem.replace(parameters={"w": STD.rename({"snow": "wind"})})

    np.testing.assert_allclose(problem.to_standard({"q": (MEAN + STD).iloc[::-1], "x": 2}), [1, 1, 1, 2])
    cases = pd.DataFrame([MEAN, MEAN + STD], index=["a", "b"]).iloc[:, ::-1]
    u = problem.to_standard({"q": cases, "x": pd.Series({"b": 2.0, "a": 3.0})})
    np.testing.assert_allclose(u, [[0, 0, 0, 3], [1, 1, 1, 2]], atol=1e-12)
    assert problem.to_physical(pd.Series({"x": 2, "q[0]": 0, "q[1]": 0, "q[2]": 0}))["x"] == 2


def test_a_correlation_table_is_read_by_label_on_both_axes():
    matrix = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    table = pd.DataFrame(matrix, MEAN.index, MEAN.index)
    scalars, vector = dict.fromkeys(MEAN.index, UNIT), {"q": rel.Normal(mean=MEAN, std=1)}
    shuffled = table.iloc[[2, 0, 1], [2, 0, 1]]
    one_axis = (shuffled.reset_index(drop=True), shuffled.set_axis(range(3), axis=1))
    for variables in (scalars, vector):
        for given in (table.iloc[[2, 0, 1], [1, 0, 2]], *one_axis, pd.DataFrame(matrix).iloc[::-1]):
            problem = rel.Problem(lambda **x: 1.0, variables, correlation=given)
            np.testing.assert_allclose(problem.normal_correlation, matrix)
    with pytest.raises(ValueError, match=r"has rows.*'wind'"):
        rel.Problem(lambda **x: 1.0, scalars, correlation=table.rename({"snow": "wind"}))


@pytest.mark.parametrize(
    "name", ["Normal", "LogNormal", "Gumbel", "GumbelMin", "Weibull", "Frechet", "Gamma", "Exponential", "Uniform"]
)
def test_a_percentage_as_cov_warns_and_a_heavy_tail_does_not(name):
    family = getattr(rel, name)
    with pytest.warns(UserWarning, match="cov=0.2") as caught:
        family(mean=100, cov=[0.1, 20])
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        family(mean=100, cov=3 if name in ("LogNormal", "Weibull", "Frechet", "Gamma") else 1.5)
        family(mean=100, std=2000)


def build_smooth_matrix(points=60):
    at = np.linspace(0, 10, points)
    return np.exp(-(((at[:, None] - at) / 3) ** 2))


def margin_of_mean(c):
    return c.mean() - 32


def build_field_problem(family, correlation, g=margin_of_mean, mean=50.0, std=10.0):
    return rel.Problem(g, {"c": family(mean=np.full(len(correlation), mean), std=std)}, correlation=correlation)


def test_a_matrix_that_is_singular_by_rounding():
    problem, spread = build_field_problem(rel.Normal, build_smooth_matrix()), 10 * build_smooth_matrix().mean() ** 0.5
    result = rel.sensitivity(problem)
    assert result.beta == pytest.approx(18 / spread, rel=1e-8) == pytest.approx(2.7263, abs=1e-4)
    assert not result.warnings
    np.testing.assert_allclose(result.importance["c"], 1 / 60, rtol=1e-4)
    np.testing.assert_allclose(result.dbeta_dmean["c"], 1 / 60 / spread, rtol=1e-6)
    np.testing.assert_allclose(problem.to_standard(result.x), result.u, atol=1e-6)
    with pytest.raises(ValueError, match=r"singular.*occur together"):
        problem.to_standard({"c": 50 + np.arange(60) % 2})
    boxed = problem.replace(rel.BlackBox(margin_of_mean))
    assert any("`importance`" in text for text in rel.form(boxed).warnings)
    with pytest.raises(ValueError, match=r"singular.*BlackBox"):
        rel.sensitivity(boxed)


def test_a_singular_matrix_of_lognormal_variables():
    def compute_beta(std):
        return rel.form(build_field_problem(rel.LogNormal, build_smooth_matrix(), std=std)).beta

    problem = build_field_problem(rel.LogNormal, build_smooth_matrix(), std=15)
    result = rel.sensitivity(problem)
    assert any("Nataf" in text and "differ by up to" in text for text in result.warnings)
    np.testing.assert_allclose(
        problem.normal_correlation, np.log1p(0.09 * build_smooth_matrix()) / np.log1p(0.09), atol=2e-4
    )
    assert result.dbeta_dstd["c"].sum() == pytest.approx((compute_beta(15.01) - compute_beta(14.99)) / 0.02, rel=1e-3)


@pytest.mark.parametrize(
    "given", [build_smooth_matrix(20).round(2), build_smooth_matrix().round(4), build_smooth_matrix().astype("float32")]
)
def test_a_rounded_matrix_is_repaired_and_a_visible_change_is_reported(given):
    problem = rel.Problem(margin_of_mean, {"c": rel.Normal(mean=[50] * len(given), std=10)}, normal_correlation=given)
    change = abs(problem.normal_correlation - given).max()
    assert change < 0.01
    assert bool(problem.replace().model.list_warnings()) == (change > 1e-6) == (given.dtype == float)


@pytest.mark.parametrize("ab, ac, bc", [(0.9, 0.9, 0.6), (-0.51, -0.51, -0.51), (-0.501, -0.501, -0.501)])
def test_a_slight_contradiction_is_no_rounding(ab, ac, bc):
    with pytest.raises(ValueError, match="contradict"):
        build_field_problem(rel.Normal, np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]]))


def test_a_valid_matrix_keeps_its_factor_to_the_last_bit():
    assert np.array_equal(
        build_field_problem(rel.Normal, build_smooth_matrix(12)).model.joint.cholesky,
        np.linalg.cholesky(build_smooth_matrix(12)),
    )


def test_a_solver_that_calls_back_is_told_of_throw():
    def g(x):
        return jax.lax.cond(x > 9, lambda: jax.pure_callback(abs, x, x), lambda: x)

    with pytest.raises(TypeError, match=r"calls back.*throw=False"):
        rel.Problem(lambda x: g(jnp.asarray(x)), {"x": UNIT}, compile=True)


NORMAL = stats.Normal(mu=100, sigma=10)


def test_new_style_scipy_distributions():
    u = np.array([-4.0, 0.0, 4.0])
    p = stats.norm.cdf(u)
    for given, quantiles in [
        (stats.order_statistic(NORMAL, r=50, n=50), stats.norm.ppf(p ** (1 / 50), 100, 10)),
        (stats.truncate(NORMAL, lb=90), stats.truncnorm.ppf(p, -1, np.inf, 100, 10)),
        (stats.exp(stats.Normal()), np.exp(u)),
        (stats.abs(stats.Normal()), stats.halfnorm.ppf(p)),
        (1 / stats.make_distribution(stats.weibull_min)(c=3.0), stats.invweibull.ppf(p, 3)),
        (stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=2)]), 2 * p),
        (stats.Normal(mu=[1, 2, 3], sigma=2), [-7, 2, 11]),
    ]:
        np.testing.assert_allclose(rel.from_scipy(given).to_physical(u), quantiles, rtol=1e-6)
    assert rel.from_scipy(stats.Binomial(n=5, p=0.5)).pmf(5) == pytest.approx(1 / 32)


def greek(μ, φ):  # as Python reads them, however they were typed
    return φ - μ


@pytest.mark.parametrize(
    "g", [greek, rel.BlackBox(greek), rel.series(greek, lambda **x: 9 - x[MICRO])], ids=["traced", "box", "system"]
)
def test_names_match_as_python_reads_them(g):
    problem = rel.Problem(g, {MICRO: UNIT}, parameters={PHI_SYMBOL: 2})
    result = rel.form(problem.replace(parameters={PHI: 3}, variables={MU: rel.Normal(mean=0, std=2)}))
    assert result.beta == pytest.approx(1.5)
    assert result.x == {MICRO: pytest.approx(3)}


def test_greek_names_in_dependence():
    variables = {MICRO: UNIT, PHI_SYMBOL: rel.Conditional(lambda μ: rel.Normal(mean=μ, std=1))}
    np.testing.assert_allclose(rel.Problem(greek, variables).to_standard({MU: 1, PHI: 3}), [1, 2])
    table = pd.DataFrame([[1, 0.5], [0.5, 1]], [PHI, MU], [PHI, MU])
    for given in ({(MU, PHI): 0.5}, table):
        problem = rel.Problem(greek, dict.fromkeys(variables, UNIT), correlation=given)
        assert problem.normal_correlation[0, 1] == 0.5
    with pytest.raises(ValueError, match="one name to Python"):
        rel.Problem(greek, {MICRO: UNIT, PHI: UNIT}, parameters={MU: 1})


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: rel.Normal(mu=1, sigma=2), "no argument 'mu'. Did you mean 'mean'"),
        (lambda: rel.LogNormal(mean=1, sigma=2), "'std' or 'log_std'"),
        (lambda: rel.Weibull(k=1, scale=2), "Did you mean 'shape'"),
        (lambda: rel.Uniform(a=1, b=2), "Did you mean 'low'"),
        (lambda: rel.Gumbel(mean=1, COV=0.1), "Did you mean 'cov'"),
        (lambda: rel.Truncated(distribution=UNIT, upper=2), "Did you mean 'high'"),
    ],
)
def test_other_spellings_of_arguments(build, message):
    with pytest.raises(TypeError, match=message):
        build()


@pytest.mark.parametrize(
    "g, message",
    [
        (lambda x, n, k: x ^ 2, r"R\*\*2"),
        (lambda x, n, k: 2 ^ x, r"R\*\*2"),
        (lambda x, n, k: math.factorial(x) - n * k, "integer"),
        (lambda x, n, k: {"bending": x, "shear": k}, "dictionary of 'bending', 'shear'.*series"),
        (lambda x, n, k: (x, {"stress": k}), "tuple of several things"),
        (lambda x, n, k: None, "`return` missing"),
        (lambda x, n, k: x < k, "boolean"),
    ],
)
def test_mistakes_in_g_are_named(g, message):
    with pytest.raises(TypeError, match=message):
        rel.Problem(g, {"x": UNIT}, parameters={"n": 3, "k": 2.0})


@pytest.mark.parametrize(
    "g",
    [
        lambda x, n: 4 - sum(x for _ in range(n)),
        lambda x, n: 4 - x * jnp.ones(n).sum(),
        lambda x, n: 4 - x * [0, 1, 2, 3][n],
        lambda x, n: 4 - x * np.ones(5)[:n].sum(),
        lambda x, n: 4 - x * math.factorial(n) / 2,
    ],
)
def test_a_parameter_that_must_be_an_integer(g):
    assert rel.Problem(g, {"x": UNIT}, parameters={"n": 3}).g([1.0]) == 1


def test_the_advice_on_whole_numbers_works():
    def g(x, n, i):
        return jnp.asarray([1, 6])[i.astype(int)] - sum(x for _ in range(n))

    assert rel.Problem(functools.partial(g, n=3), {"x": UNIT}, parameters={"i": 1}).g([1.0]) == 3
