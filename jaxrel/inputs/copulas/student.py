"""Student's copula, as Rosenblatt's map between independent u and dependent normal scores.

Given k earlier ones, an uncorrelated t variable is again a t variable, with k more degrees of freedom and a wider
scale. A t variable with n degrees of freedom is handled as b = sign(t) sqrt(n log(1 + t^2 / n)), which is close to its
normal score even far out, so that a short table links the two in either direction.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from jaxrel.engine.kernels.probabilities import Probability
from jaxrel.inputs.copulas.archimedean import sum_preceding
from jaxrel.inputs.distributions import table

_CELLS_PER_UNIT = 64  # of the tables, two for each variable: an error of 1e-10 against their size
_SERIES_BELOW = 1e-4  # where three terms are exact, and the quotients that they replace near 0 / 0


class Student(NamedTuple):
    factor: Any  # Cholesky's, of the correlation of the t variables
    dofs: Any  # of each variable, given the earlier ones
    from_score: Any  # a table for each of `dofs`
    to_score: Any

    @classmethod
    def of(cls, factor: Any, dof: float) -> "Student":
        dofs = dof + np.arange(len(factor))
        from_score, to_score = map(np.array, zip(*map(_tabulate, dofs.tolist()), strict=True))
        return cls(factor, dofs, from_score, to_score)

    def to_scores(self, p: Probability) -> jax.Array:
        # Each barrier keeps XLA from repeating that step in every loop that reads it.
        ratios, logs = _expand(lax.optimization_barrier(table.look_up(self.from_score, p.u)), self.dofs)
        before = lax.optimization_barrier(sum_preceding(logs))
        uncorrelated = ratios * jnp.exp(_clip_exponent(before + logs) / 2 - logs / 2)
        later = lax.optimization_barrier(jnp.matmul(self.factor[1:], uncorrelated, precision="highest"))
        b = lax.optimization_barrier(_compress(later, self.dofs[0]))
        return jnp.concatenate([p.u[:1], lax.optimization_barrier(table.look_up(self.to_score[0], b))])

    def to_standard(self, scores: jax.Array) -> jax.Array:
        ratios, _ = _expand(table.look_up(self.from_score[0], scores), self.dofs[0])
        uncorrelated = jax.scipy.linalg.solve_triangular(self.factor, ratios, lower=True)
        own = uncorrelated / jnp.sqrt(1 + sum_preceding(uncorrelated**2))
        return table.look_up(self.to_score, _compress(own, self.dofs))


def _clip_exponent(exponent: jax.Array) -> jax.Array:
    """So that a search that steps very far out meets no overflow."""
    return jnp.minimum(exponent, 0.9 * np.log(jnp.finfo(exponent.dtype).max).item())


def _expand(b: jax.Array, dof: jax.Array) -> tuple[jax.Array, jax.Array]:
    """t / sqrt(dof), and log(1 + t^2 / dof)."""
    q = _clip_exponent(b * b / dof)
    safe = jnp.maximum(q, _SERIES_BELOW / 2)
    stretch = jnp.where(q < _SERIES_BELOW, 1 + q * (1 / 2 + q / 6), jnp.expm1(safe) / safe)
    return b * jnp.sqrt(stretch / dof), q


def _compress(ratio: jax.Array, dof: jax.Array) -> jax.Array:
    """b, from t / sqrt(dof)."""
    square = ratio * ratio
    safe = jnp.maximum(square, _SERIES_BELOW / 2)
    near = ratio * (1 - square * (1 / 4 - jnp.minimum(square, 1) * 13 / 96))
    far = jnp.sign(ratio) * jnp.sqrt(jnp.log1p(safe))
    return jnp.sqrt(dof) * jnp.where(square < _SERIES_BELOW, near, far)


@functools.lru_cache(maxsize=64)
def _tabulate(dof: float) -> tuple[np.ndarray, np.ndarray]:
    """b against the normal score, and the reverse. Both are odd, so only the positive half is computed."""
    grid = table.grid(_CELLS_PER_UNIT)
    nodes, log_peak = grid[grid > 0], np.log(special.poch(dof / 2, 0.5)) - np.log(np.pi * dof) / 2

    def score_and_slope(b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = np.sqrt(dof * np.expm1(b * b / dof))
        score = -special.ndtri(special.stdtr(dof, -t))
        log_density = log_peak + b * b * (1 / dof - 1) / 2 + np.log(b / t)
        return score, np.exp(log_density - table.log_normal_density(score))

    def whole(values: np.ndarray, slopes: np.ndarray, at_zero: float) -> np.ndarray:
        return np.array([np.r_[-values[::-1], 0, values], np.r_[slopes[::-1], at_zero, slopes]])

    forward, at_zero = score_and_slope(nodes), np.exp(log_peak) * np.sqrt(2 * np.pi)
    b = np.interp(nodes, np.r_[0, forward[0]], np.r_[0, nodes])
    for _ in range(3):
        score, slope = score_and_slope(b)
        b = b - (score - nodes) / slope
    return whole(b, 1 / slope, 1 / at_zero), whole(*forward, at_zero)
