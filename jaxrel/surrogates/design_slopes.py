"""The derivatives of beta in a design's parameters, which tell a network of pf far more than beta alone."""

from collections.abc import Sequence

import jax
import numpy as np
import scipy
from scipy.special import softmax

from jaxrel.design_point.form.envelope import compute_beta_gradient
from jaxrel.design_point.form.method import form
from jaxrel.model.problem import Problem
from jaxrel.results.base import Result
from jaxrel.surrogates.settings import SETTINGS


def compute_beta_slopes(design: Problem, result: Result, names: Sequence[str], seed: int) -> tuple[np.ndarray, int]:
    """To first order, and NaN where there are none; and the calls that they took beyond `result`'s own.

    Failure modes add their probabilities, so each design point counts by the normal density there.
    """
    points, calls = getattr(result, "design_points", ()), 0
    unknown = np.full(len(names), np.nan)
    if not points:
        try:
            found = form(design, starts=SETTINGS.form_starts, strict=False, seed=seed)
        except ValueError:  # the user's method may serve a problem that FORM refuses
            return unknown, 0
        points, calls = found.design_points if found.converged else (), found.calls
    if result.method == "form":
        points = points[:1]  # its pf counts only the nearest
    if not points or not np.isfinite([point.beta for point in points]).all():
        return unknown, calls
    positions = {id(leaf): index for index, leaf in enumerate(jax.tree.leaves(design))}
    expected = tuple(positions[id(design.model.parameters[name])] for name in names)
    each = [compute_beta_gradient(design, point.u, point.beta, expected) for point in points]
    shares = softmax([-(point.beta**2) / 2 for point in points])
    return shares @ np.array([slopes.leaves for slopes in each]), calls + sum(slopes.calls for slopes in each)


def are_slopes_consistent(x: np.ndarray, beta: np.ndarray, slopes: np.ndarray) -> bool:
    """Whether the slopes explain how beta changes between neighbouring designs, by the trapezoidal rule.

    They do not if FORM is far from the method that gave beta, or if the designs are so close that noise dominates.
    """
    z = x / x.std(axis=0)
    near = scipy.spatial.KDTree(z).query(z, min(2 * x.shape[1] + 1, len(x)))[1]
    changes = beta[near] - beta[:, None]
    explained = ((slopes[near] + slopes[:, None]) / 2 * (x[near] - x[:, None])).sum(axis=-1)
    return bool(abs(changes - explained).sum() < SETTINGS.unexplained_share * abs(changes).sum())
