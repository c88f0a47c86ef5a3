"""The parameters that are optimised, as one vector y in which units do not matter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.tracing.names import normalize_keys
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import format_value
from jaxrel.model.problem import Problem

_LINEAR_SHARE = 0.1  # of a typical value: smaller resolves an optimum nearer to zero, and crosses zero more slowly
_ON_BOUND = 1e-9  # in y: the optimiser's rounding


class DesignSpace:
    """y = asinh(x / unit) / width: the logarithm of a size, and linear in a value that may pass through zero.

    A step of 1 changes a parameter by a factor of about e, or crosses its bounds if they are closer than that.

    Attributes:
        bounds: Each parameter's (low, high), in its own shape.
        low, high, start: In y. The start is the parameters' present values, moved inside the bounds.
    """

    def __init__(self, problems: Mapping[Any, Problem], bounds: Any) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise TypeError(f"bounds names the parameters to vary, as in {{'b': (5, 15)}}, and cannot be {bounds!r}.")
        known = dict.fromkeys(name for each in problems.values() for name in each.parameters)
        self.bounds: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        present = []
        for name, pair in normalize_keys(bounds, known).items():
            owner = _find_owner(problems, name, known)
            self.bounds[name] = _check_bounds(owner, name, pair)
            present.append(np.ravel(owner.parameters[name]))
        self._low_values, self._high_values = (
            np.concatenate([np.ravel(each[i]) for each in self.bounds.values()]) for i in (0, 1)
        )
        x, span = (
            np.clip(np.concatenate(present), self._low_values, self._high_values),
            self._high_values - self._low_values,
        )
        typical = np.where(
            self._low_values * self._high_values > 0, np.minimum(abs(self._low_values), abs(self._high_values)), abs(x)
        )
        self._unit = _LINEAR_SHARE * np.where(typical > 0, typical, np.where(span > 0, span, 1))
        low, start, high = (np.arcsinh(each / self._unit) for each in (self._low_values, x, self._high_values))
        self._width = np.where(span > 0, np.minimum(high - low, 1), 1)
        self.low, self.start, self.high = low / self._width, start / self._width, high / self._width
        self.size = len(x)

    def get_values(self, y: np.ndarray) -> dict[str, Any]:
        """Return the parameters by name. One on a bound is exactly that bound."""
        x = np.where(y <= self.low + _ON_BOUND, self._low_values, self._unit * np.sinh(y * self._width))
        x = np.where(y >= self.high - _ON_BOUND, self._high_values, x)
        pieces = np.split(x, np.cumsum([low.size for low, _ in self.bounds.values()])[:-1])
        shaped = (piece.reshape(low.shape) for piece, (low, _) in zip(pieces, self.bounds.values(), strict=True))
        return {name: each if each.ndim else float(each) for name, each in zip(self.bounds, shaped, strict=True)}

    def build_problem(self, problem: Problem, y: np.ndarray) -> Problem:
        """Return the problem with those of the parameters that it has."""
        return problem.replace(parameters={k: v for k, v in self.get_values(y).items() if k in problem.parameters})

    def convert_slopes(self, y: np.ndarray, by_name: Mapping[str, Any]) -> np.ndarray:
        """Return derivatives in y from those in the parameters. A parameter that is not named has derivative 0."""
        pieces = [np.ravel(by_name.get(name, np.zeros(low.shape))) for name, (low, _) in self.bounds.items()]
        dx_dy = self._unit * self._width * np.cosh(y * self._width)
        return np.where(self.low < self.high, np.concatenate(pieces), 0) * dx_dy

    def get_mask(self, names: Any) -> np.ndarray:
        """Return which coordinates belong to these parameters."""
        return np.concatenate([np.full(low.size, name in names) for name, (low, _) in self.bounds.items()])

    def compute_differences(self, function: Any, y: np.ndarray, step: float, used: np.ndarray) -> np.ndarray:
        """Return the central differences of a function of y, which stay inside the bounds."""
        slopes = np.zeros(self.size)
        for i in np.flatnonzero(used & (self.low < self.high)):
            ahead, behind = y.copy(), y.copy()
            ahead[i], behind[i] = min(y[i] + step, self.high[i]), max(y[i] - step, self.low[i])
            slopes[i] = (float(function(ahead)) - float(function(behind))) / (ahead[i] - behind[i])
        return slopes


def _find_owner(problems: Mapping[Any, Problem], name: Any, known: Mapping[str, Any]) -> Problem:
    """Return the first problem that has this parameter."""
    for each in problems.values():
        if name in each.variables or (name not in known and str(name).rpartition(".")[0] in each.variables):
            raise ValueError(
                f"bounds names {name!r}, which is a random variable or its moment. To choose a mean, "
                "make that a parameter: Conditional(lambda m: Normal(mean=m, cov=0.1)) with parameters={'m': ...}."
            )
    owners = [each for each in problems.values() if name in each.parameters]
    if not owners:
        raise ValueError(
            f"bounds names {name!r}, which is among no problem's parameters ({format_names(known)})."
            + (suggest_name(name, known) or " Give it a starting value, as in Problem(..., parameters={'b': 10.0}).")
        )
    if len(shapes := {np.shape(each.parameters[name]) for each in owners}) > 1:
        raise ValueError(f"The problems share the parameter {name!r}, but give it the shapes {format_names(shapes)}.")
    return owners[0]


def _check_bounds(owner: Problem, name: str, pair: Any) -> tuple[np.ndarray, np.ndarray]:
    shape = np.shape(owner.parameters[name])
    rule = f"The bounds of {name!r} are one pair (low, high)"
    rule += f", each a number or an array of shape {shape}" if shape else " of numbers"
    is_pair = isinstance(pair, tuple | list | np.ndarray) and getattr(pair, "shape", None) != () and len(pair) == 2
    if not is_pair or any(end is None for end in pair):
        raise ValueError(f"{rule}, not {pair!r}.")
    if shape == (2,) and all(isinstance(end, tuple) for end in pair):
        raise ValueError(f"{rule}. {pair!r} could also be a pair for each element, so write ([lows], [highs]).")
    ends = []
    for end in pair:
        if hasattr(end, "iloc") and np.shape(end) == shape:  # pandas data is paired with the parameter by label
            end = owner.replace(parameters={name: end}).parameters[name]
        end = np.asarray(check_number(f"A bound of {name!r}", end))
        if end.shape not in ((), shape):
            raise ValueError(f"{rule}, but one has shape {end.shape}.")
        ends.append(np.broadcast_to(end, shape))
    if (ends[0] > ends[1]).any():
        raise ValueError(f"{rule}, but {format_value(ends[0])} is above {format_value(ends[1])}.")
    return ends[0], ends[1]
