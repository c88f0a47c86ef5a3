import itertools
import pickle

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special, stats

import jaxrel as rel

N = rel.Normal(mean=0, std=1)
BAR = rel.LogNormal(mean=150, cov=0.15)
FAR = np.array(list(itertools.product([-9, -5, -0.7, 0, 2, 6, 9.0], repeat=2)))
PAIRS = [
    ("clayton", 0.5, None),
    ("gumbel", 0.5, None),
    ("frank", 0.5, None),
    ("frank", -0.8, None),
    ("student", 0.4, 3),
]


def total(a, b):
    return a + b - 190


def pair(family, tau, dof=None, flipped=False, marginal=N, g=total):
    copula = rel.Copula(family, ["a", "b"], tau=tau, dof=dof, flipped=flipped)
    return rel.Problem(g, {"a": marginal, "b": marginal}, copulas=[copula])


def log_density(family, tau, dof, a, b):
    """Of the copula, from the textbooks, at normal scores."""
    x, y = -special.log_ndtr(a), -special.log_ndtr(b)
    if family == "clayton":
        theta = 2 * tau / (1 - tau)
        return (
            np.log1p(theta) + (1 + theta) * (x + y) - (2 + 1 / theta) * np.log(np.exp(theta * x) + np.expm1(theta * y))
        )
    if family == "gumbel":
        theta = 1 / (1 - tau)
        z = (x**theta + y**theta) ** (1 / theta)
        return x + y - z + (theta - 1) * np.log(x * y) + (1 - 2 * theta) * np.log(z) + np.log(z + theta - 1)
    if family == "frank":
        theta = {0.5: 5.736282707019972, -0.8: -18.191539750851576}[tau]
        u, v = np.exp(-theta * special.ndtr(a)), np.exp(-theta * special.ndtr(b))
        return np.log(-theta * np.expm1(-theta) * u * v / (u + v - u * v - np.exp(-theta)) ** 2)
    t, rho = np.sign([a, b]) * stats.t(dof).isf(special.ndtr(-np.abs([a, b]))), np.sin(np.pi * tau / 2)
    return stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=dof).logpdf(t.T) - stats.t(dof).logpdf(t).sum(axis=0)


@pytest.mark.parametrize(("family", "tau", "dof"), PAIRS)
def test_the_map_and_its_slope_give_the_density_in_both_tails(family, tau, dof):
    problem = pair(family, tau, dof, g=lambda b: b)
    x = problem.to_physical(FAR)
    slopes = problem.model.build_evaluator().evaluate_with_gradients(FAR)[1]
    found = (x["b"] ** 2 - FAR[:, 1] ** 2) / 2 - np.log(slopes[:, 1])
    np.testing.assert_allclose(found, log_density(family, tau, dof, x["a"], x["b"]), atol=2e-6)
    np.testing.assert_allclose(problem.to_standard(x), FAR, atol=1e-9)
    step = np.array([1e-5, 0])
    np.testing.assert_allclose(slopes[:, 0], (problem.g(FAR + step) - problem.g(FAR - step)) / 2e-5, atol=1e-6)
    assert np.isfinite(problem.g(7 * FAR)).all()
    np.testing.assert_allclose(pair(family, tau, dof, True).to_physical(-FAR)["b"], -x["b"], atol=1e-12)


@pytest.mark.parametrize("family", ["clayton", "gumbel", "frank"])
@pytest.mark.parametrize("tau", [0, 0.005, 0.3, 0.95])
def test_kendalls_tau(family, tau):
    problem = pair(family, tau)
    x = problem.to_physical(special.ndtri(stats.qmc.Sobol(2, seed=0).random(2**13)))
    assert stats.kendalltau(x["a"], x["b"]).statistic == pytest.approx(tau, abs=1e-3)
    np.testing.assert_allclose(problem.to_standard(problem.to_physical(FAR)), FAR, atol=1e-10)


@pytest.mark.slow
def test_many_variables_in_any_order_beside_a_correlation():
    tau = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
    variables = {"a": N, "q": rel.Normal(mean=np.zeros(3), std=1), "b": N, "c": N, "d": N, "e": N}
    copulas = [rel.Copula("student", ["c", "e", "a"], tau=tau, dof=2.5), rel.Copula("clayton", "q", tau=0.5)]
    problem = rel.Problem(lambda a: a, variables, copulas=copulas, rank_correlation={("b", "d"): 0.6})
    u = np.random.default_rng(0).uniform(-7, 7, (50, 8))
    np.testing.assert_allclose(problem.to_standard(problem.to_physical(u)), u, atol=1e-8)

    table = problem.sample(100_000)
    np.testing.assert_allclose(table[:20_000][["c", "e", "a"]].corr("kendall"), tau, atol=0.015)
    assert table["b"].corr(table["d"], "spearman") == pytest.approx(0.6, abs=0.01)
    assert (table[["q[0]", "q[1]", "q[2]"]] < -1).all(axis=1).mean() == pytest.approx(
        (3 * special.ndtr(-1) ** -2 - 2) ** -0.5, abs=0.003
    )
    t = stats.t(2.5).ppf(special.ndtr(table[["c", "e", "a"]][:5000]))
    radii = (t @ np.linalg.inv(np.sin(np.pi * tau / 2)) * t).sum(axis=1) / 3
    assert stats.kstest(radii, stats.f(3, 2.5).cdf).pvalue > 0.001


@pytest.mark.slow
def test_two_bars_that_are_weak_together(tmp_path):
    def failing(x):  # the density of one bar, times Clayton's probability that the other is too weak
        bar = stats.lognorm(BAR.log_std, scale=np.exp(BAR.log_mean))
        return bar.pdf(x) * (1 + bar.cdf(x) ** 2 * (bar.cdf(190 - x) ** -2 - 1)) ** -1.5

    problem = pair("clayton", 0.5, marginal=BAR)
    result = rel.analyze(problem)
    assert result.pf == pytest.approx(integrate.quad(failing, 30, 160, points=[95])[0], rel=0.03)
    assert result.form.importance["a"] == pytest.approx(0.5, abs=0.03)
    assert not result.warnings
    result.report(tmp_path / "report.html")
    assert "Clayton copula" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Copula('clayton', ['a', 'b'], tau=0.5)" in repr(problem)


@pytest.mark.parametrize(
    ("family", "tau", "dof"), [PAIRS[2], *(pytest.param(*PAIRS[i], marks=pytest.mark.slow) for i in (0, 1, 4))]
)
@pytest.mark.slow
def test_compiled_sampling_counts_the_failures_of_the_plain_map(family, tau, dof, compiled):
    problem = pair(family, tau, dof, True, rel.Gumbel(mean=120, std=20))
    result = rel.monte_carlo(problem, 20_000)
    assert result.pf == pytest.approx((problem.sample(20_000)["g"] <= 0).mean(), abs=1e-4)
    assert not result.warnings


@pytest.mark.parametrize("box", [False, True])
def test_sensitivities_and_cornell(box):
    def problem(mean):
        variables = {"b": rel.LogNormal(mean=mean, std=20), "a": BAR}
        copulas = [rel.Copula("gumbel", ["a", "b"], tau=0.4)]
        return rel.Problem(rel.BlackBox(total) if box else total, variables, copulas=copulas)

    slope = (rel.form(problem(150.5)).beta - rel.form(problem(149.5)).beta) / 1.0
    result = rel.sensitivity(problem(150))
    assert result.dbeta_dmean["b"] == pytest.approx(slope, rel=2e-3)
    assert not any(result.is_load.values())
    g = pair("gumbel", 0.4, marginal=BAR).replace(variables={"b": rel.LogNormal(mean=150, std=20)}).sample(2e5)["g"]
    assert rel.cornell(problem(150)).beta == pytest.approx(110 / g.std(), rel=0.005)


def test_a_black_box_is_differenced_in_the_variables_that_lead_to_its_own():
    assert rel.form(pair("clayton", 0.5, g=rel.BlackBox(lambda b: 3 + b))).beta == pytest.approx(
        rel.form(pair("clayton", 0.5, g=lambda b: 3 + b)).beta, abs=1e-4
    )


def test_a_systems_components_keep_the_copula():
    problem = pair("clayton", 0.5, g=rel.parallel(first=lambda a: 3 + a, second=lambda b: 3 + b))
    result = rel.analyze(problem, target_cov=0.03)
    assert result.pf == pytest.approx((2 * special.ndtr(-3) ** -2 - 1) ** -0.5, rel=0.1)
    assert result.system.correlation[0, 1] > 0.9


def test_figures_show_the_variables_of_the_copula():
    problem = pair("clayton", 0.5, marginal=BAR)
    assert "tau 0.5" in rel.plot.dependence(problem, ax=Figure().subplots()).get_title("left")
    region = rel.plot.limit_state(problem, physical=True, grid=40, samples=0, ax=Figure().subplots()).collections[0]
    assert any(path.contains_point((80, 108)) and path.contains_point((108, 80)) for path in region.get_paths())


@pytest.mark.slow
def test_tau_is_a_number_of_the_problem(x64):
    assert pair("frank", 0.2).model.code is pair("frank", -0.7).model.code

    def b(tau):
        return pair("frank", tau).to_physical(np.array([1.0, -2.0]))["b"]

    assert jax.jit(jax.grad(b))(0.3) == pytest.approx((b(0.30001) - b(0.29999)) / 2e-5, rel=1e-6)


def test_copies_and_files_keep_the_copula(tmp_path):
    problem, u = pair("student", 0.4, 4, marginal=BAR), np.array([-2.0, 1.0])
    surrogate = rel.fit_surrogate(problem, samples=30, model="quadratic", design="sobol")
    surrogate.save(tmp_path / "g.npz")
    loaded = rel.load_surrogate(tmp_path / "g.npz").problem
    for other in (loaded, pickle.loads(pickle.dumps(problem)), problem.replace(variables={"a": BAR})):
        assert other.to_physical(u) == problem.to_physical(u)
    assert problem.replace(copulas=None).to_physical(u)["b"] == BAR.to_physical(1.0)


def test_a_checkpoint_notices_another_copula(tmp_path):
    rel.monte_carlo(pair("clayton", 0.5), 1000, checkpoint=tmp_path / "run.json")
    rel.monte_carlo(pair("clayton", 0.5), 2000, checkpoint=tmp_path / "run.json")
    for other in (pair("clayton", 0.51), pair("clayton", 0.5, flipped=True), pair("gumbel", 0.5)):
        with pytest.raises(ValueError, match="of 'b' differs"):
            rel.monte_carlo(other, 3000, checkpoint=tmp_path / "run.json")


def test_variables_may_have_the_names_of_the_keywords():
    variables = dict.fromkeys(["copulas", "rank_correlation"], N)
    problem = rel.Problem(lambda copulas, rank_correlation: 3 - copulas - rank_correlation, variables)
    assert rel.form(problem.replace(variables={"copulas": N})).beta == pytest.approx(3 / 2**0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(family="claytn"), "Did you mean 'clayton'"),
        (dict(tau=1), "below 1, not 1. For perfect"),
        (dict(tau=-0.2), "at least 0.*'frank'"),
        (dict(family="frank", tau=-1), "above -1"),
        (dict(tau=np.nan), "finite"),
        (dict(tau=[0.1, 0.2]), "one number"),
        (dict(dof=4), "no other takes it"),
        (dict(family="student"), "needs dof"),
        (dict(family="student", dof=0), "at least 1"),
        (dict(family="student", dof=4, tau=np.eye(3)), "a row and a column for each of 'a', 'b'"),
        (dict(family="student", dof=4, names=["a", "q"], tau=-0.6), "not positive definite"),
        (dict(names=["a", "B"]), "Did you mean 'b'"),
        (dict(names=["a"]), "holds 1"),
        (dict(names={"a", "b"}), "are a list"),
        (dict(family="gumbel", names=["a", "q"]), "joins two variables"),
        (dict(names=["q", "q[1]"]), r"'q\[1\]' is named twice"),
        (dict(names=["a", "x"]), "'x' is named twice.*overlap"),
        (dict(names=["a", "r"]), "'r' has both a correlation and a copula"),
        (dict(names=["a", "t"]), "'t' is Conditional"),
    ],
)
def test_bad_copulas(arguments, message):
    variables = dict.fromkeys("abrsxy", N) | {"q": rel.Normal(mean=[0, 0], std=1), "t": rel.Conditional(lambda a: N)}

    def build():
        copula = rel.Copula(**dict(family="clayton", names=["a", "b"], tau=0.5) | arguments)
        copulas = [rel.Copula("frank", ["x", "y"], tau=0.1), copula]
        rel.Problem(lambda a: a, variables, copulas=copulas, correlation={("r", "s"): 0.3})

    with pytest.raises((ValueError, TypeError), match=message):
        build()
