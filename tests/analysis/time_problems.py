"""Problems over time, each with its exact pf(t) by quadrature."""

import numpy as np
from scipy import stats

import jaxrel as rel


def ageing_member():
    """A resistance that loses 0.6 % a year, under independent yearly maxima."""
    years = np.arange(1.0, 51)
    left, load = 1 - 0.006 * years, stats.gumbel_r(3, 0.3)
    variables = {"R": rel.LogNormal(mean=10, cov=0.1), "S": rel.Gumbel(mean=np.full(50, load.mean()), std=load.std())}
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    resistances = 10 / np.sqrt(1.01) * np.exp(np.sqrt(np.log(1.01)) * z)
    exact = -np.expm1(np.cumsum(load.logcdf(left[:, None] * resistances), axis=0)) @ weights / weights.sum()
    return rel.Problem(rel.over_time(lambda R, S: left * R - S, years, continuous=False), variables), exact


def narrowing_band(steps=60, memory=0.9):
    """A Gaussian Markov chain must stay between two barriers, which close in from 7 to 4 standard deviations."""
    times, barrier = np.arange(float(steps)), np.linspace(7, 4, steps)
    chain = np.linalg.cholesky(memory ** abs(times[:, None] - times))
    limit_state = rel.over_time(lambda w: barrier - abs(chain @ w), times, continuous=False)
    # The density of the paths that have survived, carried from each time to the next.
    (nodes, weights), fresh = np.polynomial.legendre.leggauss(200), np.sqrt(1 - memory**2)
    x, failing = barrier[0] * nodes, [2 * stats.norm.sf(barrier[0])]
    mass = stats.norm.pdf(x) * barrier[0] * weights
    for b in barrier[1:]:
        failing.append(2 * mass @ stats.norm.sf(b, memory * x, fresh))
        x, mass = b * nodes, stats.norm.pdf(b * nodes[:, None], memory * x, fresh) @ mass * b * weights
    return rel.Problem(limit_state, {"w": rel.Normal(mean=np.zeros(steps), std=1)}), np.cumsum(failing)


OVER_TIME = {"ageing_member": ageing_member, "narrowing_band": narrowing_band}
