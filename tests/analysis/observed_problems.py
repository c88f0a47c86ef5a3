"""Problems with observations, each with its exact pf. `bench/coverage_updating.py` uses some too."""

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

import jaxrel as rel


def normal(mean=0.0, std=1.0):
    return rel.Normal(mean=mean, std=std)


def integral(function, low, high, *points):
    return quad(function, low, high, epsabs=0, points=points or None)[0]


def three_cores():
    """A lognormal strength, read three times with a normal error: pf is near 1e-7."""
    strength, readings = rel.LogNormal(mean=30, cov=0.2), np.array([31.0, 34.5, 29.0])
    problem = rel.Problem(lambda R, S: R - S, {"R": strength, "S": normal(17, 2.2)})
    sigma = np.sqrt(np.log(1.04))

    def density(r):
        return norm.pdf(np.log(r), np.log(30) - sigma**2 / 2, sigma) / r * norm.pdf(readings, r, 3).prod()

    exact = integral(lambda r: density(r) * ndtr((17 - r) / 2.2), 5, 60, 25, 31) / integral(density, 5, 60, 31)
    return problem.given(rel.Measured(lambda R: R, value=readings, std=3)), exact


def proof_load():
    problem = rel.Problem(lambda R, S: R - S, {"R": normal(10, 2), "S": normal(4, 1)})
    exact = integral(lambda r: norm.pdf(r, 10, 2) * ndtr(4 - r), 7.5, 20) / ndtr(1.25)
    return problem.given(rel.Survived(lambda R: R - 7.5)), exact


def thin_wedge():
    """The load is nearly certain and just below the proof load, so that failure is a sliver."""
    problem = rel.Problem(lambda x, y: x + 2.02 - 0.005 * y, {"x": normal(), "y": normal()})
    exact = integral(lambda x: norm.pdf(x) * ndtr(-(x + 2.02) / 0.005), -2, -1.95) / ndtr(2)
    return problem.given(rel.Survived(lambda x: x + 2)), exact


def curved_ridge():
    """A product, measured to 1e-5 of its scatter."""
    problem = rel.Problem(lambda x, S: x - S, {"x": normal(10, 2), "y": normal(5, 1), "S": normal(3.5, 0.7)})

    def density(x):
        return norm.pdf(x, 10, 2) * norm.pdf(52 / x, 5, 1) / x

    exact = integral(lambda x: density(x) * ndtr((3.5 - x) / 0.7), 1, 25, 5, 7, 10) / integral(density, 1, 25)
    return problem.given(rel.Measured(lambda x, y: x * y, value=52, std=1e-4)), exact


def failure_in_the_minor_mode():
    """x is 4 or, a million times less likely, -4. Nearly all of pf comes from there."""
    problem = rel.Problem(lambda x, y: x + 6 - y, {"x": normal(1.75), "y": normal()})
    weights = norm.pdf([4, -4], 1.75)
    exact = weights @ ndtr([-10, -2]) / weights.sum()
    return problem.given(rel.Measured(lambda x: x * x, value=16, std=1e-3)), exact


def two_failure_modes():
    """In units so different that the slope of g leads to only one."""
    system = rel.series(lambda x: 1e6 * (3.6 - x), lambda y: 1e-3 * (5 + y))
    problem = rel.Problem(system, {"x": normal(), "y": normal()})
    return problem.given(rel.Measured(lambda x: x, value=0, std=1)), ndtr(-3.6 * 2**0.5) + ndtr(-5)


def heavy_tail():
    """Towards 0 the likelihood levels off, so Laplace's approximation has almost nothing where g fails."""
    size = rel.LogNormal(mean=np.exp(0.5), std=np.sqrt((np.e - 1) * np.e))

    def density(u):
        return norm.pdf(u) * norm.pdf(np.exp(u), 0.3, 0.06)

    exact = integral(density, -12, np.log(0.02)) / integral(density, -12, 2, -1.2)
    return rel.Problem(lambda x: x - 0.02, {"x": size}).given(rel.Measured(lambda x: x, value=0.3, std=0.06)), exact


def unknown_grade():
    grades, chances = np.arange(3), np.array([0.01, 0.49, 0.5])
    variables = {"k": rel.Discrete(grades, chances), "x": normal(), "y": normal()}
    problem = rel.Problem(lambda k, x, y: k + x + 2 - y, variables)
    weights = chances * norm.pdf(2.5 - 2 * grades)
    exact = weights @ ndtr(grades - 4.5) / weights.sum()
    return problem.given(rel.Measured(lambda k, x: 2 * k + x, value=2.5, std=1e-3)), exact


def forty_readings_of_a_field():
    x, places = np.linspace(0, 1, 81), np.arange(1, 81, 2)
    readings, covariance = np.sin(5 * x[places]), np.exp(-abs(x[:, None] - x) / 0.3)
    gain = np.linalg.solve(covariance[np.ix_(places, places)] + 1e-6 * np.eye(40), covariance[places]).T
    mean, std = (gain @ readings).mean(), np.sqrt((covariance - gain @ covariance[places]).mean())
    problem = rel.Problem(lambda a: mean + 5 * std - np.mean(a), {"a": rel.Field(normal(), x, length=0.3, terms=81)})
    return problem.given(rel.Measured(lambda a: a[places], value=readings, std=1e-3)), ndtr(-5)


def gauged_ageing_member(reading=440.0, std=3.0):
    """Measured at 30 years. It fails by fast decay, far along a curved ridge, or by one high yearly load."""
    years = np.arange(1, 61)
    R, k = rel.LogNormal(mean=500, cov=0.1), rel.LogNormal(mean=0.004, cov=0.5)
    life = rel.over_time(lambda R, k, S: R * (1 - k * np.maximum(years - 10, 0)) - S, years, continuous=False)
    problem = rel.Problem(life, {"R": R, "k": k, "S": rel.Gumbel(mean=np.full(60, 180.0), std=22)})
    rates, errors = np.meshgrid(np.linspace(1e-4, 0.04, 400), np.linspace(-7, 7, 57))
    strengths, scale = (reading + std * errors) / (1 - 20 * rates), 22 * 6**0.5 / np.pi
    weights = R.pdf(strengths) * k.pdf(rates) * norm.pdf(errors) / (1 - 20 * rates)
    left = strengths[..., None] * (1 - rates[..., None] * np.maximum(years - 10, 0))
    failure = -np.expm1(-np.exp((180 - left) / scale - np.euler_gamma).sum(axis=-1))
    measured = rel.Measured(lambda R, k: R * (1 - 20 * k), value=reading, std=std)
    return problem.given(measured), (weights * failure).sum() / weights.sum()
