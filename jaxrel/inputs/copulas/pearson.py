"""Pearson's correlation of the variables that a copula joins."""

from collections.abc import Mapping

import jax
import numpy as np
import scipy
from scipy.special import ndtri

from jaxrel.engine import routes
from jaxrel.inputs.copulas.copula import JoinedCopula
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.quadrature import QUADRATURE_NODES
from jaxrel.inputs.layout import Layout

_POINTS = 2**16  # of Sobol's sequence: about four digits for a pair, against the time and memory


def compute_pearson_matrix(copula: JoinedCopula, layout: Layout, marginals: Mapping[str, Distribution]) -> np.ndarray:
    """The matrix, in the order of `copula.at`."""
    u = ndtri(scipy.stats.qmc.Sobol(len(copula.at), seed=0).random(_POINTS) + 2.0**-31)  # off the grid's 0
    scores = routes.evaluate(_scores, copula, u)
    quantiles: dict[int, np.ndarray] = {}
    for name, at in layout.coordinates.items():
        if np.isin(at, copula.at).any():
            quantiles.update(zip(at.flat, marginals[name]._tabulate_quantiles().reshape(at.size, -1), strict=True))
    values = [np.interp(z, QUADRATURE_NODES, quantiles[i]) for i, z in zip(copula.at, scores.T, strict=True)]
    return np.asarray(np.corrcoef(values))


def _scores(copula: JoinedCopula, u: jax.Array) -> jax.Array:
    return jax.vmap(copula.to_scores)(u)
