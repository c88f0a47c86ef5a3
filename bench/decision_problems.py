"""Ten problems whose pf is known exactly as a function of their one parameter `a`, by formula or by quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr

import jaxrel as rel

Z = np.linspace(-12, 12, 4801)  # the trapezoidal rule is exact to rounding for a smooth function times a Gaussian
NORMAL = rel.Normal(mean=0, std=1)


class Case(NamedTuple):
    problem: rel.Problem  # at a value of `a` where failure is rare
    pf: Callable[[float], float]
    span: tuple[float, float]  # of `a`, over which pf is monotone

    def value_for(self, pf: float) -> float:
        return optimize.brentq(lambda a: np.log(self.pf(a) / pf), *self.span, xtol=1e-12)

    def slope(self) -> float:
        """d pf / d a at the problem's own value."""
        a = float(self.problem.parameters["a"])
        return (self.pf(a * (1 + 1e-5)) - self.pf(a * (1 - 1e-5))) / (2e-5 * a)


def normals(g: Callable[..., object], names: str, a: float) -> rel.Problem:
    return rel.Problem(g, dict.fromkeys(names, NORMAL), parameters={"a": a})


def mean_over_normal(values: np.ndarray) -> float:
    return float(np.trapezoid(stats.norm.pdf(Z) * values, Z))


def linear() -> Case:
    variables = {"R": rel.Normal(mean=30, std=3), "S": rel.Normal(mean=15, std=3)}
    problem = rel.Problem(lambda R, S, a: a * R - S, variables, parameters={"a": 1.0})
    return Case(problem, lambda a: ndtr(-(30 * a - 15) / (3 * np.hypot(a, 1))), (0.25, 1.55))


def lognormal_and_gumbel() -> Case:
    variables = {"R": rel.LogNormal(mean=300, cov=0.1), "S": rel.Gumbel(mean=150, std=30)}
    spread, scale = np.sqrt(np.log(1.01)), 30 * np.sqrt(6) / np.pi
    strengths, load = 300 * np.exp(spread * Z - spread**2 / 2), stats.gumbel_r(150 - np.euler_gamma * scale, scale)
    problem = rel.Problem(lambda R, S, a: a * R - S, variables, parameters={"a": 1.2})
    return Case(problem, lambda a: mean_over_normal(load.sf(a * strengths)), (0.4, 2.0))


def convex_parabola() -> Case:
    problem = normals(lambda x, y, a: a - x + 0.5 * y**2, "xy", 3.5)
    return Case(problem, lambda a: mean_over_normal(ndtr(-a - 0.5 * Z**2)), (0.0, 5.0))


def concave_parabola() -> Case:
    """It has one design point for a below 2, and two above."""
    problem = normals(lambda x, y, a: a - x - 0.25 * y**2, "xy", 5.0)
    return Case(problem, lambda a: mean_over_normal(ndtr(0.25 * Z**2 - a)), (1.0, 8.0))


def changing_mode() -> Case:
    """The governing mode changes at a = 3.5."""
    problem = normals(rel.series(steep=lambda x, a: 2 * a - 3.5 - x, flat=lambda y, a: 1.75 + a / 2 - y), "xy", 3.5)
    return Case(problem, lambda a: 1 - ndtr(2 * a - 3.5) * ndtr(1.75 + a / 2), (1.5, 7.0))


def four_modes() -> Case:
    problem = normals(lambda x, y, a: jnp.minimum(a - jnp.abs(x), 1.1 * a - jnp.abs(y)), "xy", 3.8)
    return Case(problem, lambda a: 1 - (1 - 2 * ndtr(-a)) * (1 - 2 * ndtr(-1.1 * a)), (1.0, 5.5))


def parallel_corner() -> Case:
    problem = normals(rel.parallel(one=lambda x, a: a - x, two=lambda y, a: 0.8 * a - y), "xy", 2.5)
    return Case(problem, lambda a: ndtr(-a) * ndtr(-0.8 * a), (0.0, 3.8))


def sphere() -> Case:
    """Every direction is a design point."""
    problem = normals(lambda x, y, z, a: a**2 - x**2 - y**2 - z**2, "xyz", 4.5)
    return Case(problem, lambda a: stats.chi2.sf(a**2, 3), (2.0, 6.0))


def sum_of_exponentials() -> Case:
    problem = rel.Problem(lambda x, a: jnp.sum(x) - a, {"x": rel.Exponential(mean=np.ones(10))}, parameters={"a": 2.5})
    return Case(problem, lambda a: stats.gamma.cdf(a, 10), (1.2, 9.0))


def discrete_load() -> Case:
    levels, chances = np.array([0.0, 1.5, 3.0]), np.array([0.9, 0.09, 0.01])
    variables = {"x": NORMAL, "Q": rel.Discrete(levels, chances)}
    problem = rel.Problem(lambda x, Q, a: a - x - Q, variables, parameters={"a": 5.0})
    return Case(problem, lambda a: float(chances @ ndtr(levels - a)), (1.0, 7.0))


CASES: dict[str, Callable[[], Case]] = {
    build.__name__.replace("_", " "): build
    for build in (
        linear, lognormal_and_gumbel, convex_parabola, concave_parabola, changing_mode, four_modes, parallel_corner,
        sphere, sum_of_exponentials, discrete_load,
    )
}  # fmt: skip
