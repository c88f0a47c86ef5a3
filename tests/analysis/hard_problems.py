"""Problems that mislead rare-event methods, each with a pf that is known in closed form or by quadrature.

All are written in randomly rotated coordinates, and in units far from 1.
"""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxrel as rel

tail = stats.norm.sf


def rotated(g, dimension, units):
    rotation = np.linalg.qr(np.random.default_rng(dimension).standard_normal((dimension, dimension)))[0]
    return rel.Problem(
        lambda x: units * g(jnp.matmul(rotation, (x - 50) / 4, precision="highest")),
        {"x": rel.Normal(mean=np.full(dimension, 50.0), std=4)},
    )


def integral(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-9, limit=500)[0]


def any_of(*probabilities):
    return -np.expm1(np.log1p(-np.array(probabilities)).sum())


def paraboloid(beta, bend, curved, dimension, units):
    problem = rotated(lambda u: beta - u[0] + bend * jnp.sum(u[1 : curved + 1] ** 2), dimension, units)
    return problem, integral(lambda q: stats.chi2.pdf(q, curved) * tail(beta + bend * q), 0, 400)


def far_plane():
    return rotated(lambda u: 7 - u[0], 300, 1e8), tail(7)


def six_modes_in_unlike_units():
    betas, units = np.array([5.5, 5.5, 5.6, 5.7, 5.8, 6.0]), 10.0 ** np.arange(-3, 3)
    return rotated(lambda u: jnp.min(units * (betas - u[:6])), 12, 1e-6), any_of(*tail(betas))


def forty_modes():
    return rotated(lambda u: 5 - jnp.max(u[:40]), 60, 1e3), any_of(*[tail(5)] * 40)


def thin_wedge():
    problem = rotated(lambda u: abs(u[1]) - 0.01 * (u[0] - 4), 3, 1e5)
    return problem, integral(lambda t: stats.norm.pdf(t) * (1 - 2 * tail(0.01 * (t - 4))), 4, 12)


def corner_of_five():
    return rotated(lambda u: jnp.max(2.5 - u[:5]), 10, 1e-8), tail(2.5) ** 5


def pure_jump():
    problem = rotated(lambda u: jnp.where((u[0] > 5) | (u[1] < -5.2), -1.0, 1.0), 4, 7.0)
    return problem, any_of(tail(5), tail(5.2))


def cliff_behind_a_slope():
    problem = rotated(lambda u: jnp.where(u[1] > 4.8, -1.0, 5.5 - u[0]), 6, 1e4)
    return problem, any_of(tail(5.5), tail(4.8))


def cone_behind_a_slope():
    problem = rotated(lambda u: jnp.minimum(5.5 - u[0], 1e3 * jnp.max(1.5 - u[1:7])), 7, 1e-2)
    return problem, any_of(tail(5.5), tail(1.5) ** 6)


def cliff_in_many_variables():
    problem = rotated(lambda u: jnp.where(u[1] > 4.8, -1.0, 5 - u[0]), 100, 1e2)
    return problem, any_of(tail(5), tail(4.8))


def sphere():
    return rotated(lambda u: 90 - jnp.sum(u**2), 20, 1e-3), stats.chi2.sf(90, 20)


def failing_origin():
    return rotated(lambda u: jnp.sum(u**2) - 12, 50, 1e2), stats.chi2.cdf(12, 50)


def island():
    centre = np.array([4.5, 0, 0])
    return rotated(lambda u: jnp.sum((u - centre) ** 2) - 0.09, 3, 1e6), stats.ncx2.cdf(0.09, 3, 4.5**2)


def bowl():
    return paraboloid(5, 0.5, 9, 30, 1e-4)


def dome():
    return paraboloid(7.5, -0.12, 5, 8, 1e7)


def gamma_sum():
    problem = rel.Problem(lambda x: 1e-5 * (190 - jnp.sum(x)), {"x": rel.Exponential(mean=np.ones(100))})
    return problem, stats.gamma.sf(190, 100)


HARD = {
    each.__name__: each
    for each in (
        far_plane,
        six_modes_in_unlike_units,
        forty_modes,
        thin_wedge,
        corner_of_five,
        pure_jump,
        cliff_behind_a_slope,
        cone_behind_a_slope,
        cliff_in_many_variables,
        sphere,
        failing_origin,
        island,
        bowl,
        dome,
        gamma_sum,
    )
}
