"""The Cholesky factor of a correlation matrix, also of one that is singular or a little short of valid."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.messages import format_names
from jaxrel.results.diagnostics import Diagnostic


class _Settings(NamedTuple):
    min_variance: float = 1e-10  # for a direction with none: less would drown in rounding, more would show in beta
    noise: float = 1e-6  # in a coefficient: covers float32, and a smaller change is not worth a warning
    largest_change: float = 0.02  # in a coefficient: admits a smooth field's matrix to two decimals, and little more


_SETTINGS = _Settings()


def cholesky(matrix: Any, labels: list[str], description: str, *, adjusted: bool = False) -> tuple[Any, list[str]]:
    """The factor, and what results must say of it.

    A matrix that has none is moved to a valid one close by, if rounding or Nataf's adjustment (`adjusted`) explains it.
    A variable that is perfectly correlated with an earlier one, its leader, repeats that one's row and has no column.
    """
    if is_traced(matrix):
        return jnp.linalg.cholesky(matrix), []
    leaders = np.argmax((abs(matrix) == 1) | np.eye(len(matrix), dtype=bool), axis=1)
    if len(own := np.unique(leaders)) < len(matrix) and np.all(leaders[own] == own):
        signs = np.sign(matrix[np.arange(len(matrix)), leaders])
        change = abs(np.outer(signs, signs) * matrix[np.ix_(leaders, leaders)] - matrix).max()
        if change <= (_SETTINGS.largest_change if adjusted else _SETTINGS.noise):
            inner, matrix_warnings = cholesky(
                matrix[np.ix_(own, own)], [labels[i] for i in own], description, adjusted=adjusted
            )
            factor = np.zeros_like(matrix)
            factor[:, own] = signs[:, None] * inner[np.searchsorted(own, leaders)]
            return factor, matrix_warnings or _warn_of_repair(
                f"{description} differs among perfectly dependent variables", change
            )
    try:
        return np.linalg.cholesky(matrix), []
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    valid = (vectors * np.maximum(values, _SETTINGS.min_variance)) @ vectors.T
    valid /= np.sqrt(np.outer(np.diag(valid), np.diag(valid)))
    change = abs(valid - matrix).max()
    # Errors of h off the diagonal lower the variance along a unit vector v by at most h (|v|_1^2 - 1).
    is_rounding = np.all(-values <= _estimate_rounding(matrix) * (abs(vectors).sum(0) ** 2 - 1))
    if change > _SETTINGS.largest_change or not (is_rounding or adjusted):
        weights = abs(vectors[:, 0])
        involved = [labels[i] for i in np.flatnonzero(weights > 0.2 * weights.max())]
        advice = "Weaken them, or give normal_correlation." if adjusted else (
            "Weaken them, add the ones that they imply, or give more digits if they were rounded."
        )  # fmt: skip
        raise ValueError(
            f"{description} is not positive definite (smallest eigenvalue {values[0]:.3g}): the correlations "
            f"among {format_names(involved)} contradict each other. {advice}"
        )
    fault = f"{description} is not quite positive definite (smallest eigenvalue {values[0]:.3g})"
    return np.linalg.cholesky(valid), _warn_of_repair(fault, change)


def _warn_of_repair(fault: str, change: float) -> list[str]:
    advice = f"A valid matrix is used whose coefficients differ by up to {change:.2g}; see problem.normal_correlation."
    return [Diagnostic("correlation_repaired", f"{fault}. {advice}")] if change > _SETTINGS.noise else []


def find_duplicate_coordinates(factor: Any) -> np.ndarray:
    """The coordinates that are perfectly correlated with an earlier one."""
    return np.empty(0, int) if factor is None or is_traced(factor) else np.flatnonzero(np.diag(factor) == 0)


def make_invertible(factor: Any) -> Any:
    """With a column for each follower, in which a score that does not follow its leader shows as an enormous u."""
    xp = get_namespace(factor)
    return factor + xp.diag(xp.where(xp.diag(factor) == 0, _SETTINGS.min_variance**0.5, 0).astype(factor.dtype))


def rebuild_matrix(factor: Any) -> Any:
    """The correlation, in which rounding leaves a perfect one perfect."""
    matrix = factor @ factor.T
    return (
        np.where(abs(matrix) > 1 - 1e-13, np.sign(matrix), matrix)
        if len(find_duplicate_coordinates(factor))
        else matrix
    )


def _estimate_rounding(matrix: np.ndarray) -> float:
    """Half a unit in the last decimal of the leading coefficients. Those of one decimal were chosen, not rounded."""
    leading = matrix[abs(matrix) >= 0.1]
    for decimals in range(1, 6):
        if np.all(abs(leading - leading.round(decimals)) < _SETTINGS.noise / 10):
            return 0.5 * 10.0**-decimals if decimals > 1 else _SETTINGS.noise
    return _SETTINGS.noise


def is_singular(factor: Any) -> bool:
    """Whether some combination of the variables has about as little variance as `cholesky` leaves it."""
    if factor is None or is_traced(factor):
        return False
    inverse, _ = scipy.linalg.lapack.dtrtri(make_invertible(np.asarray(factor)), lower=1)
    return bool((inverse**2).sum() > 0.5 / _SETTINGS.min_variance)  # the sum of 1 / eigenvalue
