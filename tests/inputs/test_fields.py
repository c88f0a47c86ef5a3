"""Fields and processes by themselves: each expansion against the correlation that it should have."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrel as rel
from jaxrel.engine import routes

UNIT = rel.Normal(mean=0, std=1)
RNG = np.random.default_rng(0)


def line(count, end=1.0):
    return np.linspace(0, end, count)


def rows_of(*axes):
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def _pull_back(field, weights):
    return jax.grad(lambda u: jnp.sum(weights * field.scores(u)))(jnp.zeros(field.terms))


def correlation_with(field, index):
    """One row of B B': the transpose by JAX, and then the map by NumPy."""
    weights = np.eye(1, math.prod(field.shape), index).reshape(field.shape)
    return field.scores(routes.evaluate(_pull_back, field, weights)).ravel()


def matern(nu):
    return lambda d: np.where(
        d > 0, 2 * (nu / 2) ** (nu / 2) * d**nu * special.kv(nu, (2 * nu) ** 0.5 * d + 1e-30) / special.gamma(nu), 1
    )


def exponential(d):
    return np.exp(-d)


def gaussian(d):
    return np.exp(-(d**2))


@pytest.mark.parametrize(
    ("at", "length", "kernel", "expected", "expansion"),
    [
        (RNG.random(5000).round(3), 0.1, "exponential", exponential, "Markov"),  # unsorted, and with repeats
        (line(60), 0.2, "matern1.0", matern(1), "Dense"),
        (line(60, 1e-6), 2e-7, lambda d: max(1 - d, 0), lambda d: (1 - d).clip(0), "Dense"),
        (line(20_000), 0.5, "gaussian", gaussian, "Dense"),
        (line(20_000).astype("float32"), 0.01, "matern52", matern(2.5), "Circulant"),
        ((line(80), line(70)), (1.0, 0.2), "exponential", exponential, "Circulant"),
        (rows_of(line(90), line(80))[RNG.permutation(7200)[:6000]], 0.1, "matern32", matern(1.5), "Circulant"),
        ((line(20), line(18), line(16)), 0.3, "exponential", exponential, "Circulant"),
        (rows_of(line(30) ** 2, line(20), line(10)), (0.2, 0.4, 2), "gaussian", gaussian, "Separable"),
        (RNG.random((1250, 2)), 0.2, "exponential", exponential, "Dense"),
        (RNG.random((6000, 2)), 0.5, "gaussian", gaussian, "Dense"),
    ],
)
def test_the_correlation_is_the_kernels(at, length, kernel, expected, expansion):
    field = rel.Field(UNIT, at, length=length, kernel=kernel)
    points = field.at.reshape(math.prod(field.shape), -1) / length
    assert type(field.expansion).__name__ == expansion and field.variance_kept > 0.9999
    for index in (0, len(points) // 3):
        distances = np.linalg.norm(points - points[index], axis=1)
        np.testing.assert_allclose(correlation_with(field, index), expected(distances), atol=1e-4)


@pytest.mark.parametrize("cells", [400, 4000])
def test_terms_keep_the_leading_modes(cells):
    # The eigenvalues of exp(-|x| / L) on (0, 1) are 2 L / (1 + (L w)^2), where w + 2 atan(L w) is a multiple of pi.
    w = np.pi * np.arange(1, 21)
    for _ in range(50):
        w = np.pi * np.arange(1, 21) - 2 * np.arctan(0.1 * w)
    field = rel.Field(UNIT, (np.arange(cells) + 0.5) / cells, length=0.1, terms=20)
    assert field.terms == 20 and field.variance_kept == pytest.approx(np.sum(0.2 / (1 + (0.1 * w) ** 2)), abs=5e-4)


def test_a_seed_gives_the_same_samples_whatever_the_rounding():
    """A square's modes come in pairs of equal eigenvalues, among which LAPACK's choice is arbitrary."""
    one, other = (rel.Field(UNIT, (line(8, k), line(8, k)), length=0.4 * k).sample(2) for k in (1, 0.3048))
    np.testing.assert_allclose(one, other, atol=1e-7)


@pytest.mark.parametrize(
    "distribution",
    [
        rel.Gumbel(mean=np.array([1.0, 5, 9]), std=2),
        rel.Truncated(UNIT, low=0),
        rel.from_scipy(stats.t(5)),
        rel.Mixture([0, rel.Exponential(rate=1)], [0.3, 0.7]),
    ],
)
def test_any_marginal(distribution):
    samples = rel.Field(distribution, [0, 1, 5], length=2).sample(2000)
    for level in (0.5, 0.9):
        np.testing.assert_allclose((samples <= distribution.ppf(level)).mean(axis=0), level, atol=0.04)


def narrow(w):
    return 1 / ((w**2 - 25) ** 2 + (0.1 * w) ** 2)


@pytest.mark.parametrize(
    ("spectrum", "times", "expansion"),
    [
        (lambda w: 0.3, 5 + line(1500, 60), "Harmonics"),
        (narrow, line(100, 10), "Dense"),
        (lambda w: math.exp(-w) if 2 < w < 5 else 0, np.sort(RNG.random(80)) * 20, "Dense"),
    ],
)
def test_a_process_has_its_spectrums_covariance(spectrum, times, expansion):
    process, shown = rel.Process(spectrum, times, cutoff=20), np.linspace(0, len(times) - 1, 12).astype(int)
    exact = [
        sum(integrate.quad(spectrum, *ends, weight="cos", wvar=lag, limit=200)[0] for ends in [(0, 2), (2, 5), (5, 20)])
        for lag in times[shown] - times[0]
    ]
    assert type(process.expansion).__name__ == expansion
    assert process.std[0] ** 2 == pytest.approx(exact[0], rel=1e-3)
    np.testing.assert_allclose(correlation_with(process, 0)[shown], np.divide(exact, exact[0]), atol=1.2e-3)
    assert correlation_with(process, len(times) - 1)[-1] == pytest.approx(1)


def test_neighbours_are_those_across_the_widest_gap():
    assert rel.Field(UNIT, [0, 3, 1], length=4).neighbour_correlation == pytest.approx(np.exp(-0.5))
    assert rel.Process(1, line(11), cutoff=10).neighbour_correlation == pytest.approx(np.sin(1), abs=1e-6)


@pytest.mark.parametrize(
    ("variable", "text"),
    [
        (lambda: rel.Field(UNIT, line(50), length=0.1, terms=5), r"'a' keeps 6\d.\d% of its variance"),
        (lambda: rel.Process(1, line(200, 20), cutoff=10, terms=20), "'a' repeats"),
        (lambda: rel.Process(1, line(21, 20), cutoff=10), "too coarse for its cutoff: 69%"),
    ],
)
def test_results_warn_of_a_poor_expansion(variable, text):
    (warning,) = rel.form(rel.Problem(lambda a: 3 - a[0], {"a": variable()})).warnings
    assert re.search(text, warning)


def test_a_kernel_that_divides_by_the_length_itself_is_questioned():
    with pytest.warns(UserWarning, match="seems to divide by 3"):
        rel.Field(UNIT, line(20, 30), length=3, kernel=lambda d: np.exp(-d / 3))
    assert rel.Field(UNIT, [0, 3], kernel=lambda d: np.exp(-d / 3)).neighbour_correlation == pytest.approx(1 / np.e)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"distribution": 3.0}, "needs a distribution"),
        ({"distribution": rel.Normal(mean=np.ones(4), std=1)}, "one for each point"),
        ({"at": np.ones((5, 4))}, "shape"),
        ({"at": [0, np.nan]}, "finite"),
        ({"at": (RNG.random(9), RNG.random(9))}, "column_stack"),
        ({"at": (line(1000), line(1000))}, "limited to 300,000 points"),
        ({"at": (line(400), line(400))}, "more than 300,000 terms"),
        ({"at": RNG.random((6000, 2))}, "limited to 5,000 points"),
        ({"length": None}, "needs length"),
        ({"length": 0}, "positive"),
        ({"length": (1, 2)}, "one for each"),
        ({"kernel": "gauss"}, "Did you mean 'gaussian'"),
        ({"kernel": lambda d: 4 * np.exp(-d)}, "variance belongs in the distribution"),
        ({"kernel": lambda d: 1.0 * (d < 1)}, "not positive definite"),
        ({"kernel": lambda d: np.exp(-(d**3)), "at": line(50_000)}, "not positive definite"),
        ({"terms": 31}, "from 1 to 30"),
    ],
)
def test_a_bad_field_is_refused(changes, text):
    with pytest.raises((TypeError, ValueError), match=text):
        rel.Field(**{"distribution": UNIT, "at": line(30), "length": 0.3} | changes)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"spectrum": np.cos}, "negative"),
        ({"spectrum": lambda w: 1 / w}, "no finite integral"),
        ({"spectrum": lambda w: 0}, "rad/s"),
        ({"spectrum": np.ones(5)}, "np.interp"),
        ({"at": np.ones((5, 2))}, "use Field"),
        ({"cutoff": -1}, "positive"),
        ({"cutoff": 1e7}, "limit"),
        ({"terms": 7}, "even"),
    ],
)
def test_a_bad_process_is_refused(changes, text):
    with pytest.raises((TypeError, ValueError), match=text):
        rel.Process(**{"spectrum": 1.0, "at": line(30), "cutoff": 10} | changes)
