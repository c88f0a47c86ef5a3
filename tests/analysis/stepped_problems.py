"""Problems with a `Discrete` or a `Mixture`, each with its pf by quadrature or in closed form."""

import numpy as np
from scipy import stats
from scipy.special import ndtr

import jaxrel as rel

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def normal(mean, std):
    return rel.Normal(mean=mean, std=std)


def _lognormal_nodes(mean, cov):
    return mean / np.sqrt(1 + cov**2) * np.exp(np.sqrt(np.log1p(cov**2)) * _NODES)


def _gumbel_sf(x, mean, std):
    scale = std * np.sqrt(6) / np.pi
    return stats.gumbel_r.sf(x, mean - np.euler_gamma * scale, scale)


def _absent_load(R, G, Q, present):
    load = rel.Mixture([0, rel.Gumbel(mean=Q[0], std=Q[1])], [1 - present, present])
    variables = {"R": rel.LogNormal(mean=R[0], cov=R[1]), "G": normal(*G), "Q": load}
    strength = _lognormal_nodes(*R)
    without = _WEIGHTS @ ndtr((G[0] - strength) / G[1])
    with_load = _WEIGHTS @ _gumbel_sf(strength[:, None] - G[0] - G[1] * _NODES, *Q) @ _WEIGHTS
    return rel.Problem(lambda R, G, Q: R - G - Q, variables), (1 - present) * without + present * with_load


def a_load_that_is_usually_absent():
    return _absent_load((6, 0.025), (4.5, 0.2), (0.5, 0.2), 0.1)


def a_load_once_in_ten_thousand():
    return _absent_load((300, 0.1), (120, 12), (170, 30), 1e-4)


def broken_strands():
    broken, n = stats.binom(8, 0.03), np.arange(9)
    variables = {"R": rel.LogNormal(mean=300, cov=0.1), "n": rel.from_scipy(broken), "S": rel.Gumbel(mean=130, std=20)}
    pf = broken.pmf(n) @ _gumbel_sf(np.outer(8 - n, _lognormal_nodes(300, 0.1)) / 8, 130, 20) @ _WEIGHTS
    return rel.Problem(lambda R, n, S: R * (8 - n) / 8 - S, variables), pf


def a_rare_bad_batch():
    variables = {"R": rel.Mixture([normal(300, 20), normal(170, 15)], [1 - 1e-4, 1e-4]), "S": normal(150, 20)}
    return rel.Problem(lambda R, S: R - S, variables), (1 - 1e-4) * ndtr(-150 / 800**0.5) + 1e-4 * ndtr(-20 / 25)


def a_rare_load_among_twenty():
    """The load is bounded and cannot cause failure alone, so no ray from the origin points to it."""
    variables = {"r": normal(np.full(20, 15.0), 3), "Q": rel.Mixture([0, 270], [1 - 1e-4, 1e-4])}
    return rel.Problem(lambda r, Q: r.sum() - Q, variables), 1e-4 * ndtr(-30 / 180**0.5)


def loads_that_seldom_meet():
    variables = {"R": normal(300, 20), "Q": rel.Mixture([0, normal(np.full(4, 130.0), 15)], [0.99, 0.01])}
    n = np.arange(5)
    pf = stats.binom.pmf(n, 4, 0.01) @ ndtr((130 * n - 300) / np.sqrt(400 + 225 * n))
    return rel.Problem(lambda R, Q: R - Q.sum(), variables), pf


STEPPED = {
    build.__name__: build
    for build in (
        a_load_that_is_usually_absent,
        a_load_once_in_ten_thousand,
        broken_strands,
        a_rare_bad_batch,
        a_rare_load_among_twenty,
        loads_that_seldom_meet,
    )
}
