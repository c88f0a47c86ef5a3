"""Checking a distribution's arguments: plain numbers raise an error, traced ones turn into NaN."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import as_float, is_traced
from jaxrel.inputs.distributions.base import Distribution, Shiftable, format_value
from jaxrel.inputs.distributions.fractile import solve_mean
from jaxrel.inputs.distributions.labels import align_arguments
from jaxrel.results.diagnostics import Diagnostic

MOMENTS = ("mean std", "mean cov")


def check_number(label: str, value: Any, *, infinite: bool = False) -> Any:
    """`value` as floats, refusing text, booleans, NaN and empty arrays."""
    if is_traced(value):
        return as_float(value)
    try:
        if np.asarray(value).dtype.kind not in "iufO":
            raise TypeError
        array = as_float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{label} must be a number or an array of numbers, not {value!r}.") from None
    if array.size == 0:
        raise ValueError(f"{label} is an empty array.")
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise ValueError(f"{label} must be finite, not {format_value(array)}.")
    array.flags.writeable = False
    return array


class Arguments:
    """The keywords given to one constructor, which must make up exactly one of its `forms`."""

    def __init__(self, family: Distribution, forms: tuple[str, ...], **keywords: Any) -> None:
        self._family = type(family).__name__
        given = {name: value for name, value in keywords.items() if value is not None}
        self._check_form(family, forms, given, "quantile" in keywords)
        family._store(_keywords=dict(given))
        if "quantile" in given:
            pair = given.pop("quantile")
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(f"{self._family}: quantile is a pair (p, value), such as (0.05, 355), not {pair!r}.")
            given = {"value": pair[1], "p": pair[0], **given}
        given, axes = align_arguments(self._family, given)
        family._store_axes(axes)
        self._values = {name: check_number(f"{self._family}: {name}", value) for name, value in given.items()}
        shapes = {name: np.shape(value) for name, value in self._values.items()}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{self._family}: the arguments' shapes do not match: {shapes}.") from None
        if "cov" in self and not is_traced(self["cov"]) and (cov := self["cov"].max()) > family._usual_cov:
            text = (
                f"{self._family}: cov={cov:g} is a standard deviation of {cov:g} times the mean. For {cov:g} %, write "
                f"cov={cov / 100:g}. If so wide a scatter is meant, give std instead."
            )
            warnings.warn(Diagnostic("cov_may_be_percentage", text), stacklevel=3)
        if "p" in self and ("std" in self or "cov" in self):
            self._values["mean"] = solve_mean(type(family), self)

    def _check_form(self, family: Distribution, forms: tuple[str, ...], given: Any, takes_quantile: bool) -> None:
        names = sorted("mean" if name == "quantile" else name for name in given)
        notes = " A quantile may stand in place of the mean." * takes_quantile
        if isinstance(family, Shiftable):
            names, notes = [name for name in names if name != "low"], f"{notes} Any of these may have low."
        if names not in [sorted(form.split()) for form in forms]:
            choices = " or ".join(f"({', '.join(form.split())})" for form in forms)
            raise TypeError(f"{self._family} takes {choices}, but got ({', '.join(given)}).{notes}")

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def require(self, value: Any, holds: Any, rule: str) -> Any:
        if is_traced(holds):
            return jnp.where(holds, value, jnp.nan)
        if not np.all(holds):
            given = ", ".join(f"{name}={format_value(value)}" for name, value in self._values.items())
            raise ValueError(f"{self._family}({given}): {rule}.")
        return value

    def positive(self, name: str) -> Any:
        rule = f"{name} must be positive"
        if name in ("std", "cov"):
            rule += "; give a quantity with no scatter in the problem's `parameters`"
        return self.require(self[name], self[name] > 0, rule)

    def std(self) -> Any:
        if "std" in self:
            return self.positive("std")
        mean = self.require(self["mean"], self["mean"] != 0, "cov needs a mean other than zero, so give std")
        return self.positive("cov") * abs(mean)

    def level(self) -> Any:
        rule = "quantile is (p, value), with p between 0 and 1, such as (0.05, 355)"
        return self.require(self["p"], (self["p"] > 0) & (self["p"] < 1), rule)

    def low(self) -> Any:
        return self["low"] if "low" in self else np.zeros(())

    def above_low(self) -> tuple[Any, Any]:
        """The mean and the c.o.v. of the distance from the lower bound."""
        if "low" not in self:
            mean = self.positive("mean")
            return mean, self.positive("cov") if "cov" in self else self.positive("std") / mean
        mean = self.require(self["mean"] - self["low"], self["mean"] > self["low"], "the mean must be above low")
        return mean, self.std() / mean

    def bounds(self) -> tuple[Any, Any]:
        return self["low"], self.require(self["high"], self["low"] < self["high"], "low must be below high")
