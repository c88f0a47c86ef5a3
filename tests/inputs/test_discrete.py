"""`Discrete` and `Mixture` as distributions, against SciPy and closed forms."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import jaxrel as rel

U = np.linspace(-9, 9, 361) + 1e-3
GUMBEL, SCIPY_GUMBEL = rel.Gumbel(loc=10, scale=2), stats.gumbel_r(10, 2)
COIN = rel.Discrete([0, 1], [0.5, 0.5])


def normal(mean, std):
    return rel.Normal(mean=mean, std=std)


def assert_is_quantile(x, u, cdf, sf, tolerance):
    """Phi(u) lies between the probabilities just below x and just above it, judged in the nearer tail."""
    before, after = x - 1e-13 * abs(x) - 1e-300, x + 1e-13 * abs(x)
    low, high = np.where(u < 0, cdf(before), sf(after)), np.where(u < 0, cdf(after), sf(before))
    assert np.all(low <= ndtr(-abs(u)) * (1 + tolerance))
    assert np.all(ndtr(-abs(u)) <= high * (1 + tolerance))


@pytest.mark.parametrize(
    "theirs",
    [
        stats.binom(8, 0.03),
        stats.poisson(400, loc=-3),
        stats.geom(0.01),
        stats.dlaplace(0.5),
        stats.rv_discrete(values=([-1.5, 2, 7], [0.2, 0.7, 0.1])),
    ],
)
def test_a_discrete_scipy_distribution_keeps_both_tails(theirs):
    ours = rel.from_scipy(theirs)
    x = ours.to_physical(U)
    support = np.arange(-300.0, 9000) if hasattr(theirs, "dist") else theirs.xk
    mass = theirs.pmf(support)

    def cdf(x):
        return (support <= x[:, None]) @ mass

    def sf(x):
        return (support > x[:, None]) @ mass

    assert_is_quantile(x, U, cdf, sf, 1e-9)
    for name, exact in (("cdf", cdf), ("sf", sf), ("pmf", theirs.pmf)):
        np.testing.assert_allclose(getattr(ours, name)(x), exact(x), rtol=1e-9)
    np.testing.assert_allclose([ours.mean, ours.std], [theirs.mean(), theirs.std()], rtol=1e-9, atol=1e-12)


def test_a_probability_on_a_step_belongs_to_the_value_below():
    ours = rel.Discrete([3, 1, 2, 9], [0.1, 0.7, 0.2, 0])
    assert ours.ppf([0, 0.7, 0.7 + 1e-9, 0.9, 0.95, 1]).tolist() == [1, 1, 2, 2, 3, 3]
    assert ours.isf([0.3, 0.1, 0.09]).tolist() == [1, 2, 3]
    assert ours.pdf([1, 1.5, 9]).tolist() == [np.inf, 0, 0]
    assert ours.to_physical(ours.to_standard([1.0, 2, 3])).tolist() == [1, 2, 3]
    assert np.isnan(ours.to_physical(np.nan))


MIXTURES = {
    "absent": ([(0, None), (GUMBEL, SCIPY_GUMBEL)], [0.9, 0.1]),
    "rare": ([(0, None), (normal(400, 30), stats.norm(400, 30))], [1 - 1e-12, 1e-12]),
    "values inside": ([(11, None), (GUMBEL, SCIPY_GUMBEL), (-50, None), (11, None)], [0.2, 0.5, 0.1, 0.2]),
    "two populations": ([(normal(5, 1), stats.norm(5, 1)), (GUMBEL, SCIPY_GUMBEL)], [0.7, 0.3]),
    "far apart": ([(normal(90, 1), stats.norm(90, 1)), (normal(0, 0.01), stats.norm(0, 0.01))], [1e-5, 1 - 1e-5]),
    "gaps": (
        [
            (rel.Uniform(low=0, high=1), stats.uniform()),
            (3, None),
            (rel.Exponential(rate=2, low=5), stats.expon(5, 0.5)),
            (rel.LogNormal(log_mean=2, log_std=0.1), stats.lognorm(0.1, scale=np.exp(2))),
        ],
        [0.4, 0.3, 0.2, 0.1],
    ),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_a_mixture_is_the_weighted_sum_of_its_parts(name):
    pairs, weights = MIXTURES[name]
    ours = rel.Mixture([part for part, _ in pairs], weights)
    parts = [theirs or stats.rv_discrete(values=([part], [1])) for part, theirs in pairs]

    def total(function):
        return lambda *x: sum(w * getattr(part, function)(*x) for part, w in zip(parts, weights, strict=True))

    x = ours.to_physical(U)
    assert np.all(np.diff(x) >= 0)
    assert_is_quantile(x, U, total("cdf"), total("sf"), 1e-6)
    np.testing.assert_allclose(ours.cdf(x), total("cdf")(x), rtol=1e-9)
    np.testing.assert_allclose(ours.sf(x), total("sf")(x), rtol=1e-9)
    np.testing.assert_allclose([ours.mean, ours.std**2 + ours.mean**2], [total("mean")(), total("moment")(2)])
    density = sum(w * theirs.pdf(x) for (_, theirs), w in zip(pairs, weights, strict=True) if theirs)
    is_single = np.isin(x, [part for part, theirs in pairs if not theirs])
    np.testing.assert_allclose(ours.pdf(x), np.where(is_single, np.inf, density), rtol=1e-8)


@pytest.mark.slow
def test_traced_parts_give_the_same_quantiles_and_exact_derivatives(x64):
    def quantile(mean, weight):
        return rel.Mixture([normal(5, 1), normal(mean, 2)], [1 - weight, weight]).to_physical(U[::20])

    np.testing.assert_allclose(jax.jit(quantile)(9.0, 0.3), quantile(9.0, 0.3), rtol=1e-8, atol=1e-8)
    in_mean, in_weight = jax.jit(jax.jacfwd(quantile, (0, 1)))(9.0, 0.3)
    np.testing.assert_allclose(in_mean, (quantile(9.001, 0.3) - quantile(8.999, 0.3)) / 0.002, atol=1e-4)
    np.testing.assert_allclose(in_weight, (quantile(9.0, 0.3005) - quantile(9.0, 0.2995)) / 0.001, atol=1e-3)


@pytest.mark.slow
def test_samples_follow_the_weights_and_never_fall_between_the_parts():
    x = rel.Mixture([normal(0, 1), 1e6, rel.Discrete([50, 60], [0.5, 0.5])], [0.5, 0.3, 0.2]).sample(40_000)
    counts = [np.sum(abs(x) < 6), np.sum(x == 50), np.sum(x == 60), np.sum(x == 1e6)]
    assert stats.chisquare(counts, np.array([0.5, 0.1, 0.1, 0.3]) * len(x)).pvalue > 1e-3
    assert stats.kstest(x[abs(x) < 6], "norm").pvalue > 1e-3


def test_a_mixture_within_a_mixture_is_opened():
    nested = rel.Mixture([rel.Mixture([0, GUMBEL], [0.5, 0.5]), 4, normal(0, 1)], [0.8, 0.2, 0])
    assert repr(nested) == "Mixture([Discrete([0, 4], [0.666667, 0.333333]), Gumbel(loc=10, scale=2)], [0.6, 0.4])"
    np.testing.assert_allclose(pickle.loads(pickle.dumps(nested)).pmf([0, 4, 10]), [0.4, 0.2, 0])


def test_array_parameters_make_independent_elements_and_labels_pair_them():
    means, present = pd.Series({"a": 10.0, "b": 20.0}), pd.Series({"b": 0.5, "a": 0.1})
    loads = rel.Mixture([normal(means, 1), normal(means + 9, 1), 0], [present / 2, present / 2, 1 - present])
    np.testing.assert_allclose(loads.mean, [1.45, 12.25])
    np.testing.assert_allclose(loads.ppf([0.925, 0.625]), [10, 20])
    counts = rel.from_scipy(stats.binom([2, 40], 0.5))
    assert counts.to_physical([[0], [9]]).tolist() == [[1, 20], [2, 40]]


@pytest.mark.slow
def test_truncation_keeps_a_value_on_either_bound():
    theirs = stats.poisson(3)
    for low in (1, 0.5):
        ours, values = rel.Truncated(rel.from_scipy(theirs), low=low, high=4), np.arange(1.0, 5)
        mass = theirs.pmf(values) / theirs.pmf(values).sum()
        np.testing.assert_allclose(ours.pmf([0, *values, 5]), [0, *mass, 0], atol=1e-14)
        assert np.unique(ours.to_physical(U)).tolist() == values.tolist()
    assert ours.mean == pytest.approx(values @ mass, rel=1e-4)
    capped = rel.Truncated(rel.Mixture([0, GUMBEL], [0.9, 0.1]), low=0, high=12)
    assert capped.pmf(0) == pytest.approx(0.9 / (0.9 + 0.1 * SCIPY_GUMBEL.cdf(12)))
    assert capped.to_physical([-9, 9]) == pytest.approx([0, 12])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rel.Discrete([0, 1], [90, 10]), ValueError, "must sum to 1.*sum to 100"),
        (lambda: rel.Discrete([0, 1], [1.1, -0.1]), ValueError, "must not be negative"),
        (lambda: rel.Discrete([0, np.nan], [0.5, 0.5]), ValueError, "values must be finite"),
        (lambda: rel.Discrete([0, 1, 2], [0.5, 0.5]), ValueError, "one probability for each"),
        (lambda: rel.Discrete(["dry", "wet"], [0.5, 0.5]), TypeError, "must be a number"),
        (lambda: rel.Mixture([0, GUMBEL], [0.9, 0.2]), ValueError, "must sum to 1.*sum to 1.1"),
        (lambda: rel.Mixture([0, GUMBEL], [1.5, -0.5]), ValueError, "must not be negative"),
        (lambda: rel.Mixture([0, GUMBEL], [np.nan, 1]), ValueError, "must be finite"),
        (lambda: rel.Mixture([np.nan, GUMBEL], [0.5, 0.5]), ValueError, r"parts\[0\] must be finite"),
        (lambda: rel.Mixture([0, GUMBEL], [1]), ValueError, "one weight for each part"),
        (lambda: rel.Mixture(GUMBEL, 0.1), TypeError, "a list of parts"),
        (lambda: rel.Mixture([0, SCIPY_GUMBEL], [0.5, 0.5]), TypeError, "from_scipy"),
        (lambda: rel.Mixture([0, rel.Truncated(COIN, low=0)], [0.5, 0.5]), ValueError, "a Truncated of a Discrete"),
        (lambda: rel.from_scipy(stats.binom(8, 3)), ValueError, "not valid"),
        (lambda: rel.from_scipy(stats.poisson), ValueError, "lacks mu"),
        (lambda: rel.from_scipy(stats.zipf(2)), ValueError, "values that matter"),
    ],
)
def test_bad_input_is_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("keyword", ["correlation", "rank_correlation"])
def test_a_correlation_that_would_be_converted_wrongly_is_refused(keyword):
    variables = {"a": COIN, "b": GUMBEL, "c": GUMBEL}
    rel.Problem(lambda a, b, c: a - b - c, variables, **{keyword: {("b", "c"): 0.3}})
    with pytest.raises(ValueError, match=r"'a' is a Discrete.*normal_correlation"):
        rel.Problem(lambda a, b, c: a - b - c, variables, **{keyword: {("a", "b"): 0.3}})


def test_values_map_back_to_finite_points_under_correlation():
    variables = {"a": COIN, "b": normal(0, 1)}
    problem = rel.Problem(lambda a, b: a - b, variables, normal_correlation={("a", "b"): 0.5})
    assert problem.to_physical(problem.to_standard({"a": 1, "b": 2})) == pytest.approx({"a": 1, "b": 2})


def test_the_figure_has_a_stem_for_each_single_value():
    from matplotlib import pyplot

    figure = rel.Mixture([0, GUMBEL], [0.9, 0.1]).plot().figure
    (curve,), (stem,) = (ax.lines for ax in figure.axes)
    assert stem.get_xydata().ravel() == pytest.approx([0, 0.9])
    assert np.nanmax(curve.get_ydata()) == pytest.approx(0.1 * SCIPY_GUMBEL.pdf(10), rel=1e-3)
    pyplot.close(figure)
