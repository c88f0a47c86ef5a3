"""The distribution of the next test result, when the location and the scale are known only from a sample."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.kernels.probabilities import Probability
from jaxrel.engine.messages import format_names
from jaxrel.inputs.distributions import table
from jaxrel.inputs.distributions.base import Distribution, format_value
from jaxrel.inputs.distributions.posterior import Posterior, Repetitions
from jaxrel.inputs.distributions.scipy_bridge import ScipyTable
from jaxrel.results.diagnostics import Diagnostic

# A traced n is interpolated between tables at the Chebyshev nodes of asinh(log(n) / _LOG_N_SCALE) over this range.
_TRACED_N_RANGE, _LOG_N_SCALE, _TRACED_N_NODES = (1e-2, 1e9), 3.0, 20


class Predictive(ScipyTable):
    """`_name` is that of the family that was fitted."""

    # No part of the pytree, nor of a saved surrogate:
    _posterior: Posterior | None = None
    _repetitions: Repetitions = ()
    distribution: Any = None  # of which this is the `Maximum` or the `Minimum`, with its `n`
    n: Any = None

    def repeat(self, side: int, n: Any) -> "Predictive":
        """The largest (`side` 1) or the smallest of n values that share the unknown parameters."""
        posterior, earlier, total = self._posterior, self._repetitions, n
        if earlier and earlier[-1][0] == side:
            earlier, total = earlier[:-1], earlier[-1][1] * n
        if posterior is None or any(is_traced(count) or np.ndim(count) for _, count in earlier):
            raise ValueError(
                "Of a Maximum and a Minimum around a predictive fit, the inner one needs a single fixed n."
            )
        is_log, fields = isinstance(self, LogPredictive), {"_low": np.zeros(np.shape(total)), "_high": np.ones(())}
        earlier = tuple((each, float(count)) for each, count in earlier)
        if is_traced(total):
            kind: type[Predictive] = _LogTracedRepeat if is_log else _TracedRepeat
            counts = _TracedRepeat.counts
            fields["_total"] = total
        else:
            kind, counts = type(self), np.asarray(total)
        tables = [posterior.tabulate((*earlier, (side, float(count)))) for count in counts.ravel()]
        fields |= {"_table": np.reshape(tables, (*counts.shape, 2, -1)), "_repetitions": (*earlier, (side, total))}
        return kind(**vars(self) | fields | {"fit": None, "distribution": self, "n": n})

    def __repr__(self) -> str:
        if self.distribution is not None:
            name = "Maximum" if self._repetitions[-1][0] > 0 else "Minimum"
            return f"{name}({self.distribution!r}, n={format_value(self.n)})"
        median, low, high = (format_value(self.ppf(q)) for q in (0.5, 0.05, 0.95))
        return f"predictive {self._name}(median={median}, 5 %={low}, 95 %={high})"


class LogPredictive(Predictive):
    """One whose table, location and scale are those of log x."""

    def _with_moments(self, mean: Any, std: Any) -> Distribution:
        def cov(scale: jax.Array) -> jax.Array:
            own_mean, own_std = self._copy_with(scale=scale)._moments()
            return own_std / own_mean

        own, slope = jax.jvp(cov, (self.scale,), (jnp.ones_like(self.scale),))
        moved = self._copy_with(scale=self.scale + (std / mean - own) / slope)  # exact to first order
        return moved._copy_with(loc=self.loc + jnp.log(mean / moved.mean))

    def _quantile(self, p: Probability) -> jax.Array:
        return jnp.exp(super()._quantile(p))

    def _probability(self, x: jax.Array) -> Probability:
        return super()._probability(jnp.log(jnp.maximum(x, 0)))


class _TracedRepeat(Predictive):
    """A repetition whose n varies. `_table` has a row for each of `counts`. NaN outside `_TRACED_N_RANGE`."""

    _parameters = (*Predictive._parameters, "_total")
    _total: Any
    _ends = np.arcsinh(np.log(_TRACED_N_RANGE) / _LOG_N_SCALE)
    _nodes = np.polynomial.chebyshev.chebpts1(_TRACED_N_NODES)
    counts = np.exp(_LOG_N_SCALE * np.sinh(_ends.mean() + _nodes * np.ptp(_ends) / 2))

    def _look_up(self, u: jax.Array) -> jax.Array:
        t = (jnp.arcsinh(jnp.log(self._total) / _LOG_N_SCALE) - self._ends.mean()) / (np.ptp(self._ends) / 2)
        is_other = ~np.eye(_TRACED_N_NODES, dtype=bool)
        gaps = np.where(is_other, self._nodes[:, None] - self._nodes, 1)
        weights = jnp.where(is_other, (t[..., None, None] - self._nodes) / gaps, 1).prod(-1)  # Lagrange's
        y = (weights * table.look_up(self._table, u[..., None])).sum(-1)
        return jnp.where(jnp.abs(t) <= 1 + 1e-6, y, jnp.nan)


class _LogTracedRepeat(_TracedRepeat, LogPredictive):
    pass


def find_predictives(distribution: Any) -> list[Predictive]:
    """The distribution itself if it is predictive, or else those that it is made from."""
    parts = jax.tree.leaves(distribution, is_leaf=lambda each: isinstance(each, Predictive))
    return [each for each in parts if isinstance(each, Predictive)]


def describe_shared_fits(marginals: Mapping[str, Distribution], shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """A warning for each predictive fit that is the distribution of more than one value."""
    users: dict[Posterior, list[str]] = {}
    for name, marginal in marginals.items():
        may_hold_one = marginal._extra_leaves  # which spares a problem of many plain variables the search
        for posterior in {each._posterior for each in find_predictives(marginal)} if may_hold_one else ():
            if posterior:
                users.setdefault(posterior, []).append(name)
    return [
        Diagnostic(
            "predictive_parameters_not_shared",
            f"One predictive fit gives several values, in {format_names(names)}, but they do not share its unknown "
            "parameters. Use its Maximum or Minimum, or make its mean and deviation variables and the values a "
            "Conditional.",
        )
        for names in users.values()
        if sum(math.prod(shapes[name]) for name in names) > 1
    ]
