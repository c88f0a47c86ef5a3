"""Any SciPy distribution, inside `jit`."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrel.engine.kernels.probabilities import NormalScore, Probability
from jaxrel.inputs.distributions import links, scipy_discrete, table
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import Distribution, LocationScale
from jaxrel.inputs.distributions.bounded import Histogram
from jaxrel.inputs.distributions.discrete import Discrete
from jaxrel.inputs.distributions.labels import Axes, align_arguments
from jaxrel.inputs.distributions.scipy_table import ScipyFunctions, Tabulator


class ScipyTable(LocationScale):
    """loc + scale * (a standard form held as a table)."""

    _parameters: ClassVar[tuple[str, ...]] = ("loc", "scale", "_low", "_high")
    _extra_leaves = ("_table",)
    _static = ("_name", "_bounded")
    _log_exact_tails = table.LOG_TAILS
    loc: Any
    scale: Any
    _low: Any
    _high: Any
    _table: Any
    _name: str
    _bounded: str

    def _look_up(self, u: jax.Array) -> jax.Array:
        return table.look_up(self._table, u)

    def _quantile(self, p: Probability) -> jax.Array:
        y = self._look_up(p.u)
        return self.loc + self.scale * links.from_linked(jnp, self._bounded, y, self._low, self._high)

    def _probability(self, x: jax.Array) -> Probability:
        y = links.to_linked(jnp, self._bounded, (x - self.loc) / self.scale, self._low, self._high)
        return NormalScore(table.solve(self._look_up, y, self._shape))

    def __repr__(self) -> str:
        return f"from_scipy({self._name}, {self._describe(('mean', 'std'))})"


def from_scipy(distribution: Any) -> Distribution:
    """A frozen SciPy distribution, such as `scipy.stats.t(5, loc=10, scale=2)`, or a new-style one.

    Its quantile is tabulated here, so that sampling and derivatives never call back to SciPy. A discrete one, such as
    `scipy.stats.binom(8, 0.03)`, becomes a `Discrete`. An `rv_histogram` keeps its bins, and is exact.

    Args:
        distribution: Its parameters may be arrays.

    Returns:
        A distribution to use like any other.

    Raises:
        TypeError: If it is not a SciPy distribution.
        ValueError: If its parameters are invalid, or its tails cannot be computed.

    Example:
        >>> import jaxrel as rel
        >>> import scipy.stats
        >>> print(f"{rel.from_scipy(scipy.stats.t(5, loc=10, scale=2)).std:.2f}")
        2.58
    """
    family = getattr(distribution, "dist", distribution)
    is_new_style = hasattr(distribution, "iccdf") and not isinstance(distribution, type)
    is_unfrozen = isinstance(distribution, scipy.stats.rv_continuous) and distribution.shapes
    if is_unfrozen or not (is_new_style or isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete)):
        raise TypeError(
            "from_scipy needs a frozen SciPy distribution, such as scipy.stats.t(5, loc=10, scale=2), "
            f"not {distribution!r}."
        )
    name = type(distribution).__name__ if is_new_style else family.name
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # the far tails are probed on purpose
            arguments, axes = ({}, ()) if is_new_style else _read_arguments(distribution, family)
            loc, scale = check_number("loc", arguments.pop("loc", 0)), check_number("scale", arguments.pop("scale", 1))
            if scipy_discrete.is_discrete(family):
                values, probabilities = scipy_discrete.list_values(family, arguments)
                result: Distribution = Discrete(values + loc[..., None], probabilities)
            elif not np.all(scale > 0):
                raise ValueError("its parameters are not valid")
            elif isinstance(family, scipy.stats.rv_histogram):
                result = _convert_histogram(family, loc, scale)
            else:
                result = ScipyTable(loc=loc, scale=scale, _name=name, **_tabulate_elements(family, arguments))
    except ValueError as error:
        raise ValueError(f"from_scipy cannot use this {name} distribution: {error}.") from error
    result._store_axes(axes)
    return result


def _read_arguments(distribution: Any, family: Any) -> tuple[dict[str, Any], Axes]:
    """The arguments of a frozen distribution by name, and their labels."""
    names = (family.shapes or "").replace(",", " ").split()
    arguments = dict(zip([*names, "loc", "scale"], getattr(distribution, "args", ()), strict=False))
    arguments |= getattr(distribution, "kwds", {})
    if missing := [name for name in names if name not in arguments]:
        raise ValueError(f"it lacks {', '.join(missing)}; give its parameters, as in scipy.stats.binom(8, 0.03)")
    arguments, axes = align_arguments("from_scipy", arguments)
    return {name: np.asarray(value) for name, value in arguments.items()}, axes


def _convert_histogram(family: Any, loc: Any, scale: Any) -> Histogram:
    edges = np.array(family._hbins, float)  # SciPy has no public accessor
    masses = family.pdf((edges[:-1] + edges[1:]) / 2) * np.diff(edges)
    if not (np.all(np.diff(edges) > 0) and np.all(masses >= 0) and np.isfinite(masses).all()):
        raise ValueError("its bins must be finite and increasing, and none may have a negative count")
    return Histogram(loc=loc, scale=scale, _edges=edges, _masses=masses)


def _tabulate_elements(family: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `ScipyTable`, with a table for each element of the shape parameters."""
    lows, highs, *shapes = np.broadcast_arrays(*family.support(**arguments), *arguments.values())
    if np.isnan([lows, highs]).any():
        raise ValueError("its parameters are not valid")
    tabulators = []
    for index in np.ndindex(lows.shape):
        if hasattr(family, "iccdf"):
            ppf, isf, logpdf = (_select_element(each, index) for each in (family.icdf, family.iccdf, family.logpdf))
        else:
            element = family(**{name: each[index] for name, each in zip(arguments, shapes, strict=True)})
            ppf, isf, logpdf = element.ppf, element.isf, element.logpdf
        tabulators.append(Tabulator(ScipyFunctions(ppf, isf, logpdf, (lows[index], highs[index]))))
    if len({each.bounded for each in tabulators}) > 1:
        raise ValueError("its elements are bounded on different sides; make them separate variables")
    tables = [each.build() for each in tabulators]
    if len({values.shape for values in tables}) > 1:
        tables = [each.build(fine=True) for each in tabulators]
    return {
        "_low": np.reshape([each.low for each in tabulators], lows.shape),
        "_high": np.reshape([each.high for each in tabulators], lows.shape),
        "_table": np.reshape(tables, (*lows.shape, 2, -1)),
        "_bounded": tabulators[0].bounded,
    }


def _select_element(function: Callable[[Any], Any], index: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
    """A new-style distribution with array parameters cannot be split, so evaluate all elements and select one."""
    element: Any = (..., *index)
    return lambda x: np.asarray(function(np.reshape(x, np.shape(x) + (1,) * len(index))))[element]
