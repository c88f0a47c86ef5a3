"""A random field with any marginal distribution."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.engine.options import check_integer
from jaxrel.inputs.conditional import Conditional
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.base import format_value
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.fields.choice import choose
from jaxrel.inputs.fields.functions import KERNELS, read_kernel, warn_if_scaled_twice
from jaxrel.inputs.fields.points import Grid, check_static_number, compute_gaps, read_points
from jaxrel.inputs.fields.settings import SETTINGS

_KERNEL_TABLE_SIZE = 401


class Field(RandomFunction):
    """A quantity that varies at random over space or time. g receives it as an array over `at`.

        x(p) = F^-1(Phi(z(p))),    corr(z(p), z(q)) = kernel(|p - q| / length)

    The normal scores z are a sum of terms, each with a coordinate of u. By default they hold all but 1e-4 or less of
    the variance.

    Args:
        distribution: F, of the value at each point. Its parameters may be arrays over `at`. A `Conditional` makes them
            depend on parameters and earlier variables.
        at: n positions or times; n points, with shape (n, 2) or (n, 3); or a grid's axes as a tuple `(x, y)`, for
            which g receives shape (len(x), len(y)).
        length: The correlation length, in the units of `at`: one number, or one for each axis.
        kernel: With d the distance divided by `length`: "exponential" is exp(-d), and "gaussian" exp(-d^2).
            "matern32" and "matern52" lie between them. A function is given this d, or the distance itself if `length`
            is left out.
        terms: Keep only so many of the leading Karhunen-Loève modes. The variance of the rest is lost, which
            usually lowers pf.

    Raises:
        ValueError: If the kernel is not positive definite, or the field is past the limits of its size.

    Example:
        >>> import jaxrel as rel
        >>> E = rel.Field(rel.LogNormal(mean=30, cov=0.1), [0, 1, 2, 3], length=2)
        >>> print(E.shape, f"{E.neighbour_correlation:.3f}")
        (4,) 0.607
    """

    def __init__(
        self,
        distribution: Distribution | Conditional,
        at: Any,
        *,
        length: Any = None,
        kernel: str | Callable[..., Any] = "exponential",
        terms: int | None = None,
    ) -> None:
        if not isinstance(distribution, Distribution | Conditional):
            raise TypeError(
                f"Field needs a distribution first, such as LogNormal(mean=1, cov=0.1), not {distribution!r}. "
                "Wrap a SciPy one in from_scipy."
            )
        vars(self).update(distribution=distribution, at=read_points(at))
        self.check_fit(distribution._shape if isinstance(distribution, Distribution) else ())
        name, function = read_kernel(kernel)
        points = self.at.reshape(math.prod(self.shape), -1)
        lengths = _read_length(length, name, points.shape[1])
        terms = None if terms is None else check_integer("terms", terms, 1, len(points))
        points = (points - points.min(axis=0)) / lengths
        if name == "function":
            warn_if_scaled_twice(function, lengths, float(np.linalg.norm(points.max(axis=0))))
        distances = compute_gaps(points, grid := Grid.through(points))
        near, far = function(np.array([np.median(distances), distances.max()]))
        expansion, kept, order = choose(name, function, points, grid, terms, near)
        shown = repr(name) if name != "function" else getattr(kernel, "__name__", name)
        steps = np.linspace(0, np.linalg.norm(points.max(axis=0)), _KERNEL_TABLE_SIZE)
        vars(self).update(
            definition=(("d", steps), ("kernel(d)", function(steps))) if name not in KERNELS else (),
            expansion=expansion,
            order=order,
            variance_kept=np.float64(min(kept, 1)),
            neighbour_correlation=far,
            settings=f"length={format_value(lengths)}, " * (length is not None) + f"kernel={shown}",
            warnings=_list_warnings(expansion.terms, kept),
        )

    def __repr__(self) -> str:
        return self._describe(repr(self.distribution) if isinstance(self.distribution, Distribution) else "Conditional")


def _read_length(length: Any, kernel: str, axes: int) -> np.ndarray:
    if length is None and kernel != "function":
        raise TypeError("Field needs length=, the correlation length in the units of at.")
    lengths = check_static_number("length", 1 if length is None else length)
    if lengths.shape not in ((), (axes,)):
        raise ValueError(
            f"length must be one number, or one for each of at's {axes} axes, not {format_value(lengths)}."
        )
    if (lengths <= 0).any():
        raise ValueError(
            f"length must be positive, not {format_value(lengths)}. For independent values, give a distribution with "
            "array parameters in place of the Field."
        )
    return lengths


def _list_warnings(terms: int, kept: float) -> tuple[str, ...]:
    if 1 - kept <= SETTINGS.noted_loss:
        return ()
    return (
        f"keeps {kept:.1%} of its variance in {terms:,} terms. The rest is in no interval, and pf is usually too low "
        "without it. Leave `terms` out to see how much.",
    )
