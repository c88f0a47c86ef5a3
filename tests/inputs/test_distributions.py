import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrel as rel

U = np.concatenate([np.linspace(-9, 9, 181) + 0.00137, [-9, 0, 9]])

PAIRS = {
    "normal": (rel.Normal(mean=-3, cov=0.5), stats.norm(-3, 1.5)),
    "lognormal": (rel.LogNormal(log_mean=1, log_std=0.7), stats.lognorm(0.7, scale=np.e)),
    "gumbel": (rel.Gumbel(loc=10, scale=2), stats.gumbel_r(10, 2)),
    "gumbel-min": (rel.GumbelMin(loc=10, scale=2), stats.gumbel_l(10, 2)),
    "weibull": (rel.Weibull(shape=2.5, scale=3), stats.weibull_min(2.5, scale=3)),
    "frechet": (rel.Frechet(shape=5, scale=3), stats.invweibull(5, scale=3)),
    "exponential": (rel.Exponential(rate=4), stats.expon(scale=0.25)),
    "gamma": (rel.Gamma(shape=3.3, scale=2), stats.gamma(3.3, scale=2)),
    "gamma-skewed": (rel.Gamma(shape=0.2, scale=2), stats.gamma(0.2, scale=2)),
    "gamma-narrow": (rel.Gamma(shape=1e4, scale=2), stats.gamma(1e4, scale=2)),
    "beta": (rel.Beta(a=3, b=5, low=39, high=69), stats.beta(3, 5, 39, 30)),
    "beta-u-shaped": (rel.Beta(a=0.5, b=0.7), stats.beta(0.5, 0.7)),
    "beta-lopsided": (rel.Beta(a=2, b=3000), stats.beta(2, 3000)),
    "uniform": (rel.Uniform(low=0, high=3), stats.uniform(0, 3)),
    "triangular": (rel.Triangular(low=0, mode=1, high=4), stats.triang(0.25, 0, 4)),
    "truncated": (rel.Truncated(rel.Normal(mean=1, std=2), low=-1, high=6), stats.truncnorm(-1, 2.5, 1, 2)),
    "truncated-far": (rel.Truncated(rel.Normal(mean=0, std=1), low=10, high=11), stats.truncnorm(10, 11)),
    "truncated-gamma": (rel.Truncated(rel.Gamma(shape=1, scale=1), low=2), stats.expon(2)),
    "truncated-past-its-bound": (rel.Truncated(rel.Exponential(mean=1), low=-5), stats.expon()),
    "half-normal": (rel.Truncated(rel.Normal(mean=0, std=1), low=0), stats.chi(1)),
    "scipy": (rel.from_scipy(stats.t(5, loc=10, scale=2)), stats.t(5, 10, 2)),
}
each_pair = pytest.mark.parametrize(("ours", "theirs"), PAIRS.values(), ids=PAIRS)


def quantile(frozen, u):
    return np.where(u < 0, frozen.ppf(special.ndtr(u)), frozen.isf(special.ndtr(-u)))


def resolved(frozen, x):
    """Where float64 can tell x from the bounds to many digits."""
    return np.all([abs(x - bound) > 1e-6 * abs(bound) for bound in frozen.support() if np.isfinite(bound)], axis=0)


@each_pair
def test_quantiles_out_to_nine_sigma(ours, theirs):
    x = ours.to_physical(U)
    assert x.dtype == np.float64
    np.testing.assert_allclose(x, quantile(theirs, U), rtol=2e-8)


@each_pair
def test_the_maps_invert_each_other(ours, theirs):
    x = ours.to_physical(U)
    keep = np.broadcast_to(resolved(theirs, x), U.shape)
    np.testing.assert_allclose(ours.to_standard(x)[keep], U[keep], atol=2e-8)
    low, high = theirs.support()
    assert list(ours.to_standard([low - 1, high + 1])) == [-np.inf, np.inf]
    assert np.isnan(ours.to_standard(np.nan)) and np.isnan(ours.to_physical(np.nan))


@pytest.mark.slow
@each_pair
def test_derivatives_are_ratios_of_densities(ours, theirs, x64):
    x = quantile(theirs, U)
    keep = np.broadcast_to(resolved(theirs, x), U.shape)
    slope = jax.jit(jax.vmap(jax.grad(ours.to_physical)))(U)
    assert np.isfinite(slope).all()
    keep = keep & ((U < 6) | (theirs.dist.name != "triang"))  # SciPy's own upper tail is inexact
    np.testing.assert_allclose(slope[keep], stats.norm.pdf(U[keep]) / theirs.pdf(x[keep]), rtol=2e-6)
    inverse_slope = jax.jit(jax.vmap(jax.grad(ours.to_standard)))(x)
    np.testing.assert_allclose((slope * inverse_slope)[keep], 1, rtol=2e-6)


@pytest.mark.parametrize("name", [name for name in PAIRS if not name.startswith(("truncated-gamma", "beta", "scipy"))])
def test_scipys_questions_get_scipys_answers_in_both_tails(name):
    """Gamma stands for all that use tables, which are slow to compile."""
    (ours, theirs), q = PAIRS[name], special.ndtr(-abs(U))
    np.testing.assert_allclose(x := np.where(U < 0, ours.ppf(q), ours.isf(q)), quantile(theirs, U), rtol=2e-8)
    keep = np.broadcast_to(resolved(theirs, x), U.shape) & ((U < 6) | (theirs.dist.name != "triang"))
    np.testing.assert_allclose(np.where(U < 0, ours.cdf(x), ours.sf(x))[keep], q[keep], rtol=1e-6)
    edges = np.array([*theirs.support(), theirs.support()[0] - 1, theirs.support()[1] + 1, np.nan])
    found = ours.pdf(np.concatenate([edges, x[len(edges) :]]))
    np.testing.assert_allclose(found[len(edges) :][keep[len(edges) :]], theirs.pdf(x[5:][keep[5:]]), rtol=2e-6)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found[:5], np.where(np.isinf(edges), 0, theirs.pdf(edges)), rtol=1e-5)
    np.testing.assert_allclose(ours.ppf([0, 1, -0.1, 1.1]), [*theirs.support(), np.nan, np.nan], rtol=1e-12)


def test_a_sample_follows_its_distribution_and_its_seed():
    loads = rel.Gumbel(loc=[10, 20, 30], scale=2)
    x = loads.sample(2001, seed=3)
    assert x.shape == (2001, 3) and abs(np.corrcoef(x.T) - np.eye(3)).max() < 0.08
    assert stats.kstest(loads.cdf(x).ravel(), "uniform").pvalue > 1e-3
    np.testing.assert_allclose(loads.sample(1e5, seed=3)[:2001], x, rtol=1e-6)
    assert rel.Normal(mean=0, std=1).sample(1).shape == (1,) and (loads.sample(5) != x[:5]).all()
    with pytest.raises(ValueError, match=r"x\[:, None\]"):
        loads.cdf(np.arange(5))
    with pytest.raises(AttributeError, match="depends on other variables"):
        rel.Conditional(lambda a: loads).cdf(1)


@each_pair
def test_moments(ours, theirs):
    np.testing.assert_allclose([ours.mean, ours.std], [theirs.mean(), theirs.std()], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_sampled_values_follow_each_distribution(dtype):
    """All families in one compiled problem; a parameter picks the variable and the threshold."""
    variables = {name: ours for name, (ours, _) in PAIRS.items()}

    def g(pick, threshold, **x):
        return jnp.stack(list(x.values())) @ pick - threshold

    problem = rel.Problem(g, variables, parameters={"pick": np.zeros(len(PAIRS)), "threshold": 0})
    for pick, (name, (_, theirs)) in zip(np.eye(len(PAIRS)), PAIRS.items(), strict=True):
        for share in (0.002, 0.4, 0.998):
            chosen = problem.replace(parameters={"pick": pick, "threshold": theirs.ppf(share)})
            result = rel.monte_carlo(chosen, 1e5, dtype=dtype)
            assert abs(result.pf - share) < 4.5 * (share * (1 - share) / 1e5) ** 0.5, name


FAMILIES = [rel.Normal, rel.LogNormal, rel.Gumbel, rel.GumbelMin, rel.Weibull, rel.Frechet, rel.Gamma,
            rel.Exponential, rel.Uniform, rel.Triangular]  # fmt: skip


@pytest.mark.filterwarnings("ignore:.*is a standard deviation of")
@pytest.mark.parametrize("family", FAMILIES)
@given(mean=st.floats(-6, 9).map(lambda power: 10**power), cov=st.floats(-4, 0.7).map(lambda power: 10**power))
def test_moments_given_are_moments_kept(family, mean, cov):
    for distribution in (family(mean=mean, cov=cov), family(mean=mean, std=mean * cov)):
        np.testing.assert_allclose([distribution.mean, distribution.std], [mean, mean * cov], rtol=1e-7)


def beta_on_wide_bounds(**moments):
    return rel.Beta(**moments, low=0, high=30)


def truncated_gumbel(**moments):
    return rel.Truncated(rel.Gumbel(**moments), low=8)


@pytest.mark.slow
@pytest.mark.parametrize("family", [*FAMILIES, beta_on_wide_bounds, truncated_gumbel])
def test_derivatives_with_respect_to_the_moments(family, x64):
    def values(moments):
        return family(mean=moments[0], std=moments[1]).to_physical(np.array([-6, -1.0, 0.3, 7]))

    at = np.array([10.0, 2.0])
    differences = np.stack([(values(at + step) - values(at - step)) / 2e-4 for step in 1e-4 * np.eye(2)], axis=1)
    np.testing.assert_allclose(jax.jit(jax.jacrev(values))(at), differences, rtol=2e-5, atol=1e-7)


@functools.partial(jax.jit, static_argnums=0)  # compiled once for each family
def compute_traced_quantiles(family, parameters):
    return family(**parameters).to_physical(U)


@pytest.mark.parametrize("name", [name for name in PAIRS if name.startswith(("gamma", "beta"))])
def test_traced_shapes_give_what_the_tables_give(name, x64):
    ours = PAIRS[name][0]
    traced = compute_traced_quantiles(type(ours), {key: np.array(getattr(ours, key)) for key in ours._parameters})
    np.testing.assert_allclose(traced, ours.to_physical(U), rtol=1e-8)


@pytest.mark.slow
def test_a_tabulated_distribution_is_differentiable_as_a_pytree(x64):
    slope = jax.grad(lambda gamma: gamma.to_physical(2.0))(rel.Gamma(shape=3, scale=2)).shape
    above, below = (stats.gamma(3 + step, scale=2).isf(special.ndtr(-2)) for step in (1e-5, -1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-7)


@pytest.mark.parametrize("family", [*FAMILIES, beta_on_wide_bounds, truncated_gumbel])
def test_array_parameters_make_a_vector(family):
    vector, u = family(mean=[10, 12, 15], std=[1, 2, 3]), np.array([-2.0, 0.5, 4.0])
    scalars = [family(mean=mean, std=std) for mean, std in [(10, 1), (12, 2), (15, 3)]]
    expected = [each.to_physical(value) for each, value in zip(scalars, u, strict=True)]
    np.testing.assert_allclose(vector.to_physical(u), expected, rtol=1e-13)
    np.testing.assert_allclose(vector.to_standard(expected), u, atol=1e-8)
    np.testing.assert_allclose(vector.std, [each.std for each in scalars])


@pytest.mark.parametrize("mode", [0, 1])
def test_a_triangle_with_its_mode_on_a_bound(mode):
    ours = rel.Triangular(low=0, mode=mode, high=1)
    expected = quantile(stats.beta(1 + mode, 2 - mode), U)
    np.testing.assert_allclose(ours.to_physical(U), expected, rtol=1e-12)
    np.testing.assert_allclose(ours.to_standard(expected)[U < 5], U[U < 5], atol=1e-8)


SCIPY_CASES = [
    stats.cauchy(), stats.chi2(4), stats.genextreme(0.3), stats.genextreme(-0.2, 5, 2), stats.pareto(3),
    stats.beta(0.3, 0.4), stats.logistic(), stats.rayleigh(scale=3), stats.fisk(4),
    stats.uniform(2, 3), stats.genpareto(-0.2), stats.lognorm(s=2, loc=1), stats.nakagami(2),
]  # fmt: skip


@pytest.mark.parametrize("frozen", SCIPY_CASES, ids=lambda frozen: frozen.dist.name)
def test_from_scipy(frozen):
    np.testing.assert_allclose(rel.from_scipy(frozen).to_physical(U), quantile(frozen, U), rtol=3e-8, atol=1e-300)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.laplace(),
        stats.triang(0.3),
        stats.dweibull(2),
        stats.rv_histogram(([1, 0, 3, 2], np.arange(5.0)), density=False),
    ],
    ids=["laplace", "triangle", "zero density", "histogram with a gap"],
)
def test_from_scipy_with_kinks(frozen):
    u = np.linspace(-5, 5, 20_001)
    x = rel.from_scipy(frozen).to_physical(u)
    error = abs(special.ndtri(frozen.cdf(x)) - u)
    assert np.all(np.diff(x) >= 0) and error.max() < 1e-3 and np.quantile(error, 0.99) < 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_a_histogram_is_exact_in_its_tail(seed):
    rng = np.random.default_rng(seed)
    edges, exceedance = np.cumsum(rng.uniform(0.05, 1, 6)), [1, *np.cumprod(10 ** -rng.uniform(0.5, 3, 4)), 0]
    histogram = stats.rv_histogram((-np.diff(exceedance), edges), density=False)
    variable, x = rel.from_scipy(histogram(loc=1, scale=2)), np.linspace(edges[0], edges[-1], 500)[1:-1]
    expected = np.interp(x, edges, exceedance)
    np.testing.assert_allclose(variable.sf(1 + 2 * x), expected, rtol=1e-9)
    np.testing.assert_allclose(variable.isf(expected), 1 + 2 * x, rtol=1e-9)
    np.testing.assert_allclose(variable.pdf(1 + 2 * x), histogram.pdf(x) / 2, rtol=1e-9)
    np.testing.assert_allclose([variable.mean, variable.std], [1 + 2 * histogram.mean(), 2 * histogram.std()])


def test_a_hazard_table_gives_its_own_pf():
    table = stats.rv_histogram((-np.diff([1, 1e-2, 1e-4, 1e-6, 0]), [0, 0.1, 0.3, 0.8, 2]), density=False)
    assert rel.form(rel.Problem(lambda A: 0.78 - A, {"A": rel.from_scipy(table)})).pf == pytest.approx(
        4.96e-6, rel=1e-5
    )


@pytest.mark.parametrize("masses", [[1e-2, 1e-4, 1e-6], [1e-5, 1e-7, 1e-10], [1e-5, 0, 1e-7]], ids=str)
def test_a_tabulated_tail_follows_jumps_of_the_density(masses):
    edges, masses = np.array([0, 0.1, 0.3, 0.8, 2]), np.append(1 - sum(masses), masses)
    source = stats.rv_histogram((masses, edges), density=False)

    class Stepped(stats.rv_continuous):
        _pdf, _cdf, _ppf = (staticmethod(each) for each in (source.pdf, source.cdf, source.ppf))

    u = np.linspace(0, 8, 20_001)
    x = rel.from_scipy(Stepped(a=0, b=2)).to_physical(u)
    exact = -special.ndtri(np.interp(x, edges, np.append(np.cumsum(masses[::-1])[::-1], 0)))
    assert np.all(np.diff(x) >= 0) and abs(exact - u).max() < 1e-3


def test_from_scipy_bounded_above():
    mirrored = -quantile(stats.weibull_min(2), -U)
    np.testing.assert_allclose(rel.from_scipy(stats.weibull_max(2)).to_physical(U), mirrored, rtol=3e-8)


def test_from_scipy_is_right_where_scipys_own_tail_is_not():
    class Logistic(stats.rv_continuous):
        def _pdf(self, x):
            return special.expit(x) * special.expit(-x)

        def _cdf(self, x):
            return special.expit(x)

    exact = float(mpmath.log(1 / mpmath.ncdf(-9) - 1))
    assert Logistic()().isf(special.ndtr(-9)) != pytest.approx(exact, rel=1e-3)
    assert rel.from_scipy(Logistic()()).to_physical(9) == pytest.approx(exact, rel=1e-9)


def test_from_scipy_with_arrays_new_style_objects_and_infinite_moments():
    frozen = stats.gamma([2, 3], scale=[[1], [5]])
    np.testing.assert_allclose(rel.from_scipy(frozen).to_physical(1.0), frozen.ppf(special.ndtr(1)), rtol=1e-9)
    assert rel.from_scipy(stats.Normal(mu=3, sigma=2)).to_physical(8) == pytest.approx(19, rel=1e-9)
    assert rel.from_scipy(stats.t(2)).std == np.inf == rel.Frechet(shape=2, scale=1).std


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rel.Normal(mean=1, std=-1), ValueError, "std must be positive"),
        (lambda: rel.Normal(mean=1, std=[1, 0]), ValueError, "std must be positive.*parameters"),
        (lambda: rel.Normal(1, 2), TypeError, r"keywords only.*Normal\(mean="),
        (lambda: rel.Normal(mean=0, cov=0.1), ValueError, "give std"),
        (lambda: rel.Normal(mean=1, std=1, cov=1), TypeError, r"\(mean, std\) or \(mean, cov\)"),
        (lambda: rel.Normal(mean="1", std=1), TypeError, "mean must be a number"),
        (lambda: rel.Normal(mean=np.nan, std=1), ValueError, "mean must be finite"),
        (lambda: rel.Normal(mean=[], std=1), ValueError, "empty"),
        (lambda: rel.Normal(mean=[1, 2], std=[1, 2, 3]), ValueError, "shapes do not match"),
        (lambda: rel.Gumbel(mean=1, scale=1), TypeError, r"\(loc, scale\)"),
        (lambda: rel.LogNormal(mean=-1, cov=0.1), ValueError, "mean must be positive"),
        (lambda: rel.Exponential(mean=1, low=2), ValueError, "above the lower bound"),
        (lambda: rel.Uniform(low=1, high=1), ValueError, "low must be below high"),
        (lambda: rel.Triangular(low=0, mode=2, high=1), ValueError, "mode must lie"),
        (lambda: rel.Beta(mean=5, std=1), ValueError, "between low and high"),
        (lambda: rel.Beta(mean=0.5, std=0.6), ValueError, "std must be below"),
        (lambda: rel.Gamma(shape=np.arange(1, 3000), scale=1), ValueError, "at most 2000"),
        (lambda: rel.Truncated(rel.Uniform(low=0, high=1), low=2), ValueError, "no probability"),
        (lambda: rel.Truncated(stats.norm(), low=2), TypeError, "from_scipy"),
        (lambda: rel.from_scipy(stats.gamma), TypeError, "frozen SciPy"),
        (lambda: rel.from_scipy(stats.gamma(-1)), ValueError, "not valid"),
        (lambda: rel.from_scipy(stats.norm(0, -1)), ValueError, "not valid"),
        (lambda: setattr(rel.Gumbel(loc=0, scale=1), "loc", 2), AttributeError, "cannot be changed"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()
