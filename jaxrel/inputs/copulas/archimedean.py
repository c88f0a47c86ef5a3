"""Clayton's, Gumbel's and Frank's copulas, as Rosenblatt's maps between independent u and dependent normal scores.

All work with logarithms of probabilities, in forms that subtract no nearly equal numbers, so both tails stay exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.engine.kernels.probabilities import NormalScore, Probability, TailPair

_MIN_THETA = 1e-14  # stands for independence, where the formulas are 0 / 0
_HALLEY_STEPS = 3  # for Gumbel's quantile: the fewest after which two of Newton's reach rounding, out to |u| = 12


class Clayton(NamedTuple):
    """C = (1 + sum(v^-theta - 1))^(-1/theta)."""

    theta: Any

    @classmethod
    def of(cls, tau: Any) -> "Clayton":
        return cls(2 * tau / (1 - tau) + _MIN_THETA)

    def to_scores(self, p: Probability) -> jax.Array:
        rises = _exponential(p) * self._rates(p.lower)  # of log(1 + sum(v^-theta - 1)), by each variable
        later = _softplus(sum_preceding(rises)[1:] + _log_expm1(rises[1:])) / self.theta
        return jnp.concatenate([p.u[:1], _exponential_to_score(later)])

    def to_standard(self, scores: jax.Array) -> jax.Array:
        terms = _log_expm1(self.theta * _exponential(NormalScore(scores)))
        before = _softplus(lax.cumlogsumexp(terms[:-1]))
        later = _softplus(terms[1:] - before) / self._rates(scores)[1:]
        return jnp.concatenate([scores[:1], _exponential_to_score(later)])

    def _rates(self, like: jax.Array) -> jax.Array:
        return self.theta / (1 + self.theta * jnp.arange(len(like), dtype=self.theta.dtype))


class Gumbel(NamedTuple):
    """C = exp(-(x^theta + y^theta)^(1/theta)), with x and y the two -log v.

    With d = log(-log(C) / x), the second variable's conditional probability w has -log w = x expm1(d) + (theta - 1) d.
    """

    theta: Any

    @classmethod
    def of(cls, tau: Any) -> "Gumbel":
        return cls(1 / (1 - tau))

    def to_scores(self, p: Probability) -> jax.Array:
        x, target = _exponential(p)
        d = _solve_gumbel(x, target, self.theta - 1)
        y = jnp.exp(jnp.log(x) + _log_expm1(self.theta * d) / self.theta)
        return jnp.stack([p.u[0], _exponential_to_score(y)])

    def to_standard(self, scores: jax.Array) -> jax.Array:
        x, y = _exponential(NormalScore(scores))
        d = _softplus(self.theta * (jnp.log(y) - jnp.log(x))) / self.theta
        return jnp.stack([scores[0], _exponential_to_score(x * jnp.expm1(d) + (self.theta - 1) * d)])


def _solve_gumbel(x: jax.Array, target: jax.Array, slope: jax.Array) -> jax.Array:
    """The root of x expm1(d) + slope d = target. Only the last two steps carry derivatives, exactly to third order."""

    def miss_and_growth(d: jax.Array, x: jax.Array, target: jax.Array, slope: jax.Array) -> tuple[Any, Any]:
        rise = x * jnp.expm1(d)
        return rise + slope * d - target, rise + x

    fixed = lax.stop_gradient((x, target, slope))
    d = lax.stop_gradient(jnp.minimum(jnp.log1p(target / x), target / (x + slope)))  # both lie above the root
    for _ in range(_HALLEY_STEPS):
        residual, growth = miss_and_growth(d, *fixed)
        first = growth + fixed[2]
        d = lax.optimization_barrier(d - residual / (first - residual * (growth / first) / 2))
    for _ in range(2):
        residual, growth = miss_and_growth(d, x, target, slope)
        d = lax.optimization_barrier(d - residual / (growth + slope))
    return d


class Frank(NamedTuple):
    """C = -log(1 + expm1(-theta v1) expm1(-theta v2) / expm1(-theta)) / theta.

    A negative theta is the positive one with the first variable mirrored.
    """

    theta: Any

    @classmethod
    def of(cls, tau: Any) -> "Frank":
        sign = get_namespace(tau).where(tau < 0, -1.0, 1.0)
        return cls(sign * (_solve_frank_theta(sign * tau) + _MIN_THETA))

    def to_scores(self, p: Probability) -> jax.Array:
        theta, first = self._undo_mirroring(p)
        # The copula is symmetric about its centre, so one formula serves whichever tail the second variable is in.
        lean = lax.optimization_barrier(_bounded(-p.log_sf)[1] - _exponential(p)[1] + theta * (first - 0.5))
        tail = _softplus(_log_expm1(theta) - _softplus(jnp.where(lean < 0, -lean, lean) + theta / 2)) / theta
        second = Probability()
        second.lower, second.tail = lean < 0, _positive(tail)
        return jnp.stack([p.u[0], second.u])

    def to_standard(self, scores: jax.Array) -> jax.Array:
        p = NormalScore(scores)
        theta, first = self._undo_mirroring(p)
        odds = _log_expm1(theta * p.cdf[1]) - theta * first - jnp.log(-jnp.expm1(-theta * p.sf[1]))
        return jnp.stack([scores[0], _score(jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds))])

    def _undo_mirroring(self, p: Probability) -> tuple[jax.Array, jax.Array]:
        return jnp.abs(self.theta), jnp.where(self.theta < 0, p.sf[0], p.cdf[0])


def _solve_frank_theta(tau: Any) -> Any:
    """The root of tau = 1 - 4 / theta + 4 / theta^2 * (the integral of t / expm1(t) up to theta), for tau >= 0."""
    xp, (nodes, weights) = get_namespace(tau), np.polynomial.legendre.leggauss(48)
    is_small = tau < 0.01  # where that difference loses its digits, and the series has them all
    expected, series = xp.where(is_small, 0.01, tau), 9 * tau
    theta = 4 * expected / (1 - expected) + 5 * expected
    for _ in range(8):
        end = xp.minimum(theta, 40)  # the integrand has died out
        t = end * (nodes + 1) / 2
        integral = end / 2 * (weights * t / xp.expm1(t)).sum()
        slope = 4 / theta**2 * (1 - 2 * integral / theta + end / xp.expm1(end))
        theta = theta - (1 - 4 / theta + 4 * integral / theta**2 - expected) / slope
        series = xp.minimum(9 * tau + series**3 / 100 - series**5 / 5880, 1)
    return xp.where(is_small, series, theta)


def sum_preceding(values: jax.Array) -> jax.Array:
    """For each element, the sum of the earlier ones. As a product, since XLA does not vectorise `cumsum`."""
    return jnp.matmul(jnp.tri(len(values), k=-1, dtype=values.dtype), values, precision="highest")


def _positive(x: jax.Array) -> jax.Array:
    """A search may step so far out that a probability underflows. The map then levels off, and stays finite."""
    return jnp.maximum(x, 1e6 * jnp.finfo(x.dtype).tiny)


def _exponential(p: Probability) -> jax.Array:
    """-log(cdf)."""
    return _bounded(-p.log_cdf)


def _bounded(exponential: jax.Array) -> jax.Array:
    return _positive(jnp.minimum(exponential, 700))


def _score(cdf: jax.Array, sf: jax.Array) -> jax.Array:
    return TailPair(_positive(cdf), _positive(sf)).u


def _exponential_to_score(y: jax.Array) -> jax.Array:
    return _score(jnp.exp(-y), -jnp.expm1(-y))


def _softplus(x: jax.Array) -> jax.Array:
    """log(1 + exp(x)). JAX's own loses the relative accuracy of its derivative."""
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def _log_expm1(x: jax.Array) -> jax.Array:
    return x + jnp.log(_positive(-jnp.expm1(-x)))
